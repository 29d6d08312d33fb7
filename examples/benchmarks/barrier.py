"""The slowest timescale across a barrier of 14 kT, from biased runs and short runs on its top.

The free energy along x is a tilted double well, and the diffusion constant is 1. In some cases x
drags a second coordinate y along, which the windows do not restrain.
"""

import warnings
from dataclasses import dataclass

import lattices
import numpy as np
import systems
from joblib import Parallel, delayed
from measure import table
from scipy import sparse
from scipy.sparse.linalg import spsolve

import msm_revfix as mr

HEIGHT, TILT, COUPLING = 14.0, 0.5, 50.0  # in kT
STEP, DURATION = 5e-4, 0.25  # of the integrator, and of an unbiased run
CENTRES, STIFFNESS = np.linspace(-1.3, 1.3, 27), 300.0
WINDOW_FRAMES, WINDOW_SPACING = 2000, 0.01
FLATTENED = 0.9  # the share of the free energy that a static bias removes


def energy(x):
    return HEIGHT * (x**2 - 1) ** 2 + TILT * x


def slope(x):
    return 4 * HEIGHT * x * (x**2 - 1) + TILT


@dataclass(frozen=True)
class Case:
    name: str
    spacing: float = 0.005  # of the unbiased frames
    n_runs: int = 200
    coupling: float = 0.0
    n_features: int = 1
    friction: float | None = None  # the unbiased runs then have inertia, with unit mass
    has_windows: bool = True


CASES = [
    Case("one coordinate"),
    Case("20 runs", n_runs=20),
    Case("frames 5 times closer", spacing=0.001),
    Case("frames 4 times further apart", spacing=0.02),
    Case("a flattening bias for the windows", has_windows=False),
    Case("two coordinates", coupling=COUPLING, n_features=2),
    Case("two coordinates, one hidden", coupling=COUPLING),
    Case("inertia, friction 30", spacing=0.1, friction=30.0),
    Case("inertia, friction 10", spacing=0.05, friction=10.0),
]


def exact_timescale(case):
    """From the flux between the wells on a fine grid; with inertia, by Kramers' factor."""
    n, width = 201, 2.0
    x, y = np.meshgrid(*[np.linspace(-width, width, n)] * 2, indexing="ij")
    pi = np.exp(-np.minimum(energy(x) + case.coupling / 2 * (y - x) ** 2, 60)).ravel()
    pi, x, line = pi / pi.sum(), x.ravel(), sparse.eye_array(n, k=1)
    grid = sparse.kronsum(line, line).tocoo()
    links = np.sqrt(pi[grid.row] * pi[grid.col]) * ((n - 1) / (2 * width)) ** 2
    flux = sparse.csr_array((links, (grid.row, grid.col)), grid.shape)
    laplacian = sparse.csgraph.laplacian(flux + flux.T).tocsr()
    committor, free = (x > 0).astype(float), np.abs(x) < 0.9
    committor[free] = spsolve(
        laplacian[free][:, free], -laplacian[free][:, ~free] @ committor[~free]
    )
    right = pi @ committor
    time = right * (1 - right) / (links @ (committor[grid.row] - committor[grid.col]) ** 2)
    if case.friction is None:
        return time
    return time * (case.friction / 2 + np.sqrt(case.friction**2 / 4 + 4 * HEIGHT))


def diffuse(starts, n_frames, spacing, case, rng, bias_slope=lambda x: 0):
    """Brownian dynamics by Heun's method. The result is (runs, frames, features)."""

    def force(z):
        pull = case.coupling * (z[1] - z[0])
        return np.array([pull - slope(z[0]) - bias_slope(z[0]), -pull])

    z = np.array([starts, starts + rng.normal(size=len(starts)) / np.sqrt(COUPLING)])
    frames = np.empty((n_frames, *z.shape))
    for frame in frames:
        frame[:] = z
        for noise in np.sqrt(2 * STEP) * rng.normal(size=(round(spacing / STEP), *z.shape)):
            first = force(z)
            z = z + STEP * (first + force(z + STEP * first + noise)) / 2 + noise
    return frames.transpose(2, 0, 1)[:, :, : case.n_features]


def coast(case, rng, step=0.01):
    """Langevin dynamics from the top, by the BAOAB splitting."""
    x, v, kept = np.zeros(case.n_runs), rng.normal(size=case.n_runs), np.exp(-case.friction * step)
    frames = np.empty((60, case.n_runs))
    for frame in frames:
        frame[:] = x
        for noise in rng.normal(size=(round(case.spacing / step), case.n_runs)):
            v = v - step / 2 * slope(x)
            after = kept * v + np.sqrt(1 - kept**2) * noise
            x = x + step / 2 * (v + after)
            v = after - step / 2 * slope(x)
    return frames.T[:, :, None]


def biased_runs(case, n_frames, rng):
    if case.has_windows:
        runs = diffuse(
            CENTRES, n_frames, WINDOW_SPACING, case, rng, lambda x: STIFFNESS * (x - CENTRES)
        )
        windows = [(run, centre, STIFFNESS) for run, centre in zip(runs, CENTRES, strict=True)]
        return mr.BiasedRuns.from_windows(windows, bias_unit="kT")
    starts = rng.choice([-1.0, 1.0], len(CENTRES))
    runs = diffuse(starts, n_frames, WINDOW_SPACING, case, rng, lambda x: -FLATTENED * slope(x))
    walkers = [np.c_[run, -FLATTENED * energy(run)] for run in runs]
    return mr.BiasedRuns.from_plumed(walkers, bias=2, bias_unit="kT")


def trial(case, biased, rng):
    """The timescale with its interval, and whether a check other than Sampling objects."""
    if case.friction is None:
        n_frames = round(DURATION / case.spacing)
        runs = diffuse(np.zeros(case.n_runs), n_frames, case.spacing, case, rng)
    else:
        runs = coast(case, rng)
    study = mr.run_study(mr.Dataset.from_features(list(runs), biased=biased), random_state=rng)
    found = study.to_dict()
    times = [found[f"timescales{end}"][0] or np.inf for end in ("", "_low", "_high")]
    levels = {check.level for check in study.verdict.checks if check.name != "Sampling"}
    objects = bool(levels & {"caution", "fail"})
    return *np.multiply(times, case.spacing), objects


def trials(cases, n_frames, seed):
    """Cases that differ only in their unbiased runs share the biased ones."""
    rng, biased, found = np.random.default_rng(seed), {}, []
    with warnings.catch_warnings(action="ignore"):
        for case in cases:
            if (key := (case.coupling, case.n_features, case.has_windows)) not in biased:
                biased[key] = biased_runs(case, n_frames, rng)
            found.append(trial(case, biased[key], rng))
    return found


def against_exact(options):
    cases = CASES[:1] if options.quick else CASES
    n_sets, n_frames, n_jobs = (1, 100, 1) if options.quick else (40, WINDOW_FRAMES, -1)
    found = np.array(Parallel(n_jobs)(delayed(trials)(cases, n_frames, k) for k in range(n_sets)))
    header = ["case", "timescale / exact: median (range)", "within 30%", "covered", "warned"]
    yield "barrier", table(header, map(row, cases, found.swapaxes(0, 1)))


def row(case, found):
    value, low, high = found[:, :3].T / exact_timescale(case)
    shares = (np.abs(value - 1) <= 0.3, (low <= 1) & (high >= 1), found[:, 3])
    spread = f"{np.median(value):.2f} ({value.min():.2f} to {value.max():.2f})"
    return [case.name, spread, *(f"{np.mean(share):.0%}" for share in shares)]


def partial_trial(seed, n_runs, n_frames):
    """The timescale and its interval, from plain runs alone and with windows on half the range."""
    rng, x = np.random.default_rng(seed), np.linspace(-2.2, 2.2, 200)
    free = x**4 - 3 * x**2 + 0.8 * x
    step = lattices.metropolis(free, (200,), 20)[0]
    exact = -1 / np.log(np.linalg.eigvalsh(np.sqrt(step * step.T))[-2])

    def sampled(matrix, starts, length):
        sites = systems.walks(matrix, np.searchsorted(x, starts), length, rng)
        return x[sites] + rng.uniform(-0.01, 0.01, sites.shape)

    windows = []
    for centre in np.repeat([-1.3, -0.9, -0.5, -0.1, 0.3], 2):
        held = lattices.metropolis(free + 5 * (x - centre) ** 2, (200,), 20)[0]
        windows.append((sampled(held, [centre], 2000)[0], centre, 10))
    runs, found = list(sampled(step, np.resize([-1.3, 1.1], n_runs), n_frames)[:, :, None]), []
    with warnings.catch_warnings(action="ignore"):
        for biased in (None, mr.BiasedRuns.from_windows(windows, bias_unit="kT")):
            data = mr.Dataset.from_features(runs, biased=biased, n_states=50)
            summary = mr.run_study(data).to_dict()
            found.append(
                [summary[f"timescales{end}"][0] or np.inf for end in ("", "_low", "_high")]
            )
    return np.array(found) / exact


def partial_windows(options):
    rows, n_sets = [], 1 if options.quick else 40
    for n_runs, n_frames in [(10, 2000), (10, 20_000), (10, 200_000)][: 1 if options.quick else 3]:
        tasks = (delayed(partial_trial)(seed, n_runs, n_frames) for seed in range(n_sets))
        value, low, high = np.array(Parallel(1 if options.quick else -1)(tasks)).T
        errors, covered = np.median(np.abs(value - 1), axis=1), np.mean((low < 1) & (high > 1), 1)
        cells = (f"{error:.1%} ({share:.0%})" for error, share in zip(errors, covered, strict=True))
        rows.append([f"{n_runs} of {n_frames:,} frames", *cells])
    yield "partial-windows", table(["plain runs", "alone", "with the windows"], rows)
