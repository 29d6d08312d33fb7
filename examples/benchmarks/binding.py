"""Binding constants against exact ones: a walker around a sticky site in a periodic box.

The walker tries a step to one of six neighbours on a cubic lattice every picosecond. It enters the
site with a low probability, and lingers in a shallow patch nearby. Neither the site's depth nor
the patch changes the flux between two cells at equilibrium, so the constants have closed forms.
"""

import warnings

import mdtraj
import numpy as np
from joblib import Parallel, delayed
from measure import table
from numba import njit

import msm_revfix as mr

SPACING, STRIDE = 1.0, 20  # nm between cells, and steps between frames
ENTRY, SITE_WEIGHT, PATCH_WEIGHT, PATCH = 0.05, 1000.0, 200.0, 2  # the patch lies at x = 2
UNBOUND_DISTANCE, TEMPERATURE = 2.0, 300
WATSON = 1.516386  # the visits that a free walk on this lattice pays to its first cell
PER_MOLAR = SPACING**3 / 1.660539  # a cell's volume, in 1/M

K_ON = PER_MOLAR * 1e12 / (1 / ENTRY + WATSON - 1)
K_D = 1 / (SITE_WEIGHT * PER_MOLAR)
EXACT = {
    "k_on": K_ON,
    "k_off": K_ON * K_D,
    "delta_g": 8.314462e-3 * TEMPERATURE * np.log(K_D),
}


@njit(cache=True)
def _walk(side, n_frames, rng):
    cells, at = np.empty((n_frames, 3)), np.zeros(3, dtype=np.int64)
    if rng.random() > SITE_WEIGHT / (SITE_WEIGHT + side**3):
        at[:] = side // 2
    for frame in range(n_frames):
        for _ in range(STRIDE):
            move = rng.integers(0, 6)
            axis, on_line = move // 2, at[1] == 0 and at[2] == 0
            before, accept = at[axis], 1.0
            if on_line and at[0] == 0:
                accept = ENTRY / SITE_WEIGHT
            elif on_line and at[0] == PATCH:
                accept = 1 / PATCH_WEIGHT
            at[axis] = (before + 2 * (move % 2) - 1) % side
            if at[0] == 0 and at[1] == 0 and at[2] == 0:
                accept *= ENTRY
            if accept < 1 and rng.random() > accept:
                at[axis] = before
        cells[frame] = at
    return cells


def simulate(side, n_events, seed):
    """A run that holds about so many bindings, with an atom at the site and one at the patch."""
    rng, topology = np.random.default_rng(seed), mdtraj.Topology()
    for name in ("ASP", "TRP", "LIG"):
        residue = topology.add_residue(name, topology.add_chain(), topology.n_residues + 1)
        topology.add_atom("C1" if name == "LIG" else "CA", mdtraj.element.carbon, residue)
    cycle = (side**3 + SITE_WEIGHT + PATCH_WEIGHT) * (1 / ENTRY + WATSON - 1) / STRIDE
    cells = _walk(side, int(n_events * cycle), rng)
    is_held = ~cells[:, 1:].any(axis=1) & np.isin(cells[:, 0], (0, PATCH))
    xyz = np.zeros((len(cells), 3, 3))
    xyz[:, 1, 0] = PATCH
    xyz[:, 2] = cells + rng.uniform(-0.5, 0.5, cells.shape) * np.where(is_held, 0.1, 1)[:, None]
    box = np.full((len(cells), 3), side * SPACING), np.full((len(cells), 3), 90.0)
    return mdtraj.Trajectory(xyz * SPACING, topology, None, *box)


def study(side, n_events, seed, n_samples="auto"):
    """From coordinates, with the default lag and delay. The site is named by its contact."""
    data = mr.Dataset.from_md(
        simulate(side, n_events, seed),
        ligand="resname LIG",
        unbound_distance=UNBOUND_DISTANCE,
        cutoff=0.2,
        n_states=12,
        frame_time=f"{STRIDE} ps",
    )
    return mr.run_study(
        data, target="ASP1 > 0.9", temperature=TEMPERATURE, n_samples=n_samples, random_state=seed
    )


def trial(side, n_events, seed, n_samples):
    """Each constant with its interval, then the usual k_on and delta_g. NaN without any rates."""
    with warnings.catch_warnings(action="ignore"):
        try:
            found = study(side, n_events, seed, n_samples)
        except mr.OptionError:  # the walker never found the site
            return np.full((4, 3), np.nan)
    if (binding := found.binding) is None:
        return np.full((4, 3), np.nan)
    given = {"concentration": binding.concentration, "temperature": TEMPERATURE}
    usual = mr.binding_kinetics(
        found.model, binding.bound, binding.unbound, frame_time=f"{STRIDE} ps", **given
    )
    rows = [[getattr(binding, name + end) for end in ("", "_low", "_high")] for name in EXACT]
    return np.array([*rows, [usual.k_on, usual.delta_g, np.nan]])


def against_exact(options):
    n_sets, n_samples, n_jobs = (1, 5, 1) if options.quick else (100, "auto", -1)
    cases = [(7, 10)] if options.quick else [(7, 2), (7, 10), (7, 50), (14, 50)]
    rows = [row(side, events, n_sets, n_samples, n_jobs) for side, events in cases]
    header = ["box", "bindings", "data sets", "k_on / exact", "delta_g - exact (kJ/mol)"]
    yield "binding", table([*header, *(f"{name} covered" for name in EXACT)], rows)


def row(side, n_events, n_sets, n_samples, n_jobs):
    tasks = (delayed(trial)(side, n_events, seed, n_samples) for seed in range(n_sets))
    found = np.array(Parallel(n_jobs)(tasks))
    found, exact = found[~np.isnan(found[:, 0, 0])], np.array(list(EXACT.values()))
    covered = ((found[:, :3, 1] <= exact) & (exact <= found[:, :3, 2])).mean(axis=0)
    (k_on, _, delta_g), usual = np.median(found[:, :3, 0], axis=0), np.median(found[:, 3], axis=0)
    return [
        f"{side * SPACING:g} nm",
        n_events,
        len(found),
        f"{k_on / K_ON:.2f} ({usual[0] / K_ON:.2f})",
        f"{delta_g - exact[2]:+.2f} ({usual[1] - exact[2]:+.2f})",
        *(f"{share:.0%}" for share in covered),
    ]
