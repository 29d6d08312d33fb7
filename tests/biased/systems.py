"""Biased runs on known free energies."""

import numpy as np
from scipy.signal import lfilter

KT = 2.494338785445972  # kJ/mol at 300 K


def correlated_normal(rng, n, memory=0.0):
    """A stationary series of unit variance, whose neighbours have the correlation `memory`."""
    noise = rng.normal(size=n) * np.r_[1, np.full(n - 1, np.sqrt(1 - memory**2))]
    return lfilter([1], [1, -memory], noise)


def harmonic_windows(centres, k=25.0, n=400, memory=0.0, seed=0):
    """(series, centre, k) in kT, on the free energy x^2."""
    rng = np.random.default_rng(seed)
    return [
        (c * k / (k + 2) + correlated_normal(rng, n, memory) / np.sqrt(k + 2), c, k)
        for c in centres
    ]


def draw(energy, grid, n, rng):
    """Independent frames from exp(-energy) on an even grid."""
    p = np.exp(energy.min() - energy)
    return rng.choice(grid, n, p=p / p.sum()) + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, n)


def binned(energy, edges):
    """The exact free energy of each bin, zero at the lowest."""
    points = np.linspace(edges[:-1], edges[1:], 201)
    values = -np.log(np.trapezoid(np.exp(-energy(points)), axis=0))
    return values - values.min()


def write_windows(folder, windows, more=""):
    """Files as WHAM takes them. Returns the metadata's name."""
    lines = []
    for number, (series, centre, k) in enumerate(windows):
        np.savetxt(folder / f"w{number}.dat", np.c_[0.5 * np.arange(len(series)), series], "%.6f")
        lines.append(" ".join([f"w{number}.dat", *map(str, np.r_[centre, k].tolist()), more]))
    (folder / "metadata.dat").write_text("\n".join(lines) + "\n")
    return folder / "metadata.dat"


def write_colvar(path, **columns):
    """An underscore in a name stands for PLUMED's dot."""
    names = " ".join(name.replace("_", ".", 1) for name in columns)
    table = np.column_stack([np.arange(len(next(iter(columns.values())))), *columns.values()])
    np.savetxt(path, table, "%.6f", header=f"#! FIELDS time {names}", comments="")
    return path
