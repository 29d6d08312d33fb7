"""MBAR beside TRAM as the source of `pi`, on lattices whose exact answers are known."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import systems
from measure import table
from scipy import sparse
from scipy.special import logsumexp

import msm_revfix as mr
from msm_revfix.biased.mbar import solve_mbar
from msm_revfix.biased.tram_weights import best_for_states, solve_tram

SHAPE = (60, 12)
X, Y = (
    a.ravel() for a in np.meshgrid(*(np.linspace(-1.35, 1.35, n) for n in SHAPE), indexing="ij")
)
CENTRES, STIFFNESS, BARRIER = np.linspace(-1.2, 1.2, 21), 150, 14
BIASES = np.r_[STIFFNESS / 2 * (X - CENTRES[:, None]) ** 2, [0 * X]]  # the last is no bias
STRIDE, LAG = 4, 5  # Metropolis steps in a frame, and frames in a lag
N_SHOTS, SHOT_LENGTH = 300, 60  # the unbiased runs from the top of the barrier


def metropolis(energy):
    """The walk that tries one of the four neighbours at each step."""
    index = np.arange(energy.size).reshape(SHAPE)
    low, high = (
        np.r_[index[:-1].ravel(), index[:, :-1].ravel()],
        np.r_[index[1:].ravel(), index[:, 1:].ravel()],
    )
    i, j = np.r_[low, high], np.r_[high, low]
    moves = sparse.csr_array((np.exp(np.minimum(energy[i] - energy[j], 0)) / 4, (i, j)))
    return moves + sparse.diags_array(1 - moves.sum(axis=1))


@dataclass(frozen=True)
class Case:
    name: str
    n_frames: int  # in each window
    start: str = "equilibrium"  # or "behind", three windows to the left; or "low", at y < 0
    y_barrier: float = 0
    bins: tuple = (30, 1)

    @cached_property
    def energy(self):
        across = self.y_barrier * (Y**2 - 1) ** 2 - 1.5 * X * Y if self.y_barrier else 2 * Y**2
        return BARRIER * (X**2 - 1) ** 2 + X + across

    @cached_property
    def chains(self):
        return [metropolis(self.energy + bias) for bias in BIASES]

    @cached_property
    def labels(self):
        x, y = (
            i * n // size for i, n, size in zip(np.indices(SHAPE), self.bins, SHAPE, strict=True)
        )
        return (x * self.bins[1] + y).ravel()

    @cached_property
    def truth(self):
        """The states' log populations, and the slowest timescale in frames."""
        chain = self.chains[-1].toarray()
        second = np.linalg.eigvalsh(np.sqrt(chain * chain.T))[-2]
        weights = np.bincount(self.labels, np.exp(-self.energy))
        return np.log(weights / weights.sum()), -1 / np.log(second) / STRIDE

    def simulate(self, rng):
        """The lattice points of each window, and of each unbiased run."""

        def runs(k, start_energy, n_runs, n_frames):
            starts = rng.choice(len(X), n_runs, p=np.exp(-start_energy - logsumexp(-start_energy)))
            return list(systems.walks(self.chains[k], starts, n_frames * STRIDE, rng)[:, ::STRIDE])

        windows = []
        for k in range(len(CENTRES)):
            held = BIASES[max(k - 3, 0) if self.start == "behind" else k]
            wall = 1e3 * (Y > 0) * (self.start == "low")
            windows += runs(k, self.energy + held + wall, 1, self.n_frames)
        return windows, runs(-1, self.energy + 1e3 * (np.abs(X) > 0.05), N_SHOTS, SHOT_LENGTH)


CASES = [
    Case("in equilibrium", 3000),
    Case("in equilibrium, short", 200),
    Case("short, started three windows behind", 200, "behind"),
    Case("slow `y`, resolved by the states", 3000, "low", 5, (30, 4)),
    Case("slow `y`, not resolved", 3000, "low", 5),
    Case("in equilibrium, 10 states", 3000, bins=(10, 1)),
    Case("in equilibrium, 360 states", 1000, bins=(60, 6)),
]
METHODS = ["MBAR", "TRAM on the windows", "TRAM on all runs"]


def timescale(shots, log_pi, objective):
    """Of the unbiased runs with `pi` prescribed. The likelihood gives TRAM's own unbiased MSM."""
    shots = [np.where(np.isfinite(log_pi[run]), run, -1) for run in shots]
    pi = np.exp(log_pi[: np.max(shots) + 1])
    estimator = mr.RiemannianReversibleMSM(
        LAG, stationary_distribution_constraint=pi, objective=objective
    )
    return estimator.fit(shots).fetch_model().timescales(1)[0]


def errors(case, seed):
    """The errors of the free energies and of the log timescale, and the error bars' coverage."""
    (log_pi, exact), (windows, shots) = case.truth, case.simulate(np.random.default_rng(seed))
    runs, n = windows + shots, len(windows)
    dtrajs = [case.labels[run] for run in runs]

    def bias(run, others):
        return BIASES[np.ix_(others, runs[run])]

    mbar = solve_mbar(bias, [case.n_frames] * n)
    chosen = best_for_states(bias, dtrajs[:n], mbar)
    joint = solve_tram(bias, dtrajs, LAG, np.minimum(np.arange(len(runs)), n))
    frames = np.concatenate(dtrajs)
    estimates = [
        found.log_populations(frames[: len(found.log_weights)], len(log_pi))
        for found in (mbar, chosen, joint)
    ]
    judged = np.isfinite(estimates).all(axis=0) & (log_pi > log_pi.max() - BARRIER - 3)
    misses = [np.abs(estimate - log_pi)[judged] for estimate in estimates]
    response = chosen.response(frames[: n * case.n_frames], len(log_pi), 5)
    covered = np.mean(misses[1] < 1.96 * np.linalg.norm(response[:, judged], axis=0))
    fits = [(pi, "frobenius") for pi in (log_pi, *estimates)] + [(estimates[2], "likelihood")]
    ratios = [timescale(dtrajs[n:], *fit) / exact for fit in fits]
    return [np.sqrt(np.mean(miss**2)) for miss in misses], np.log(ratios), covered


def mbar_or_tram(options):
    energy_rows, time_rows = [], []
    for case in CASES[2:3] if options.quick else CASES:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            results = [errors(case, seed) for seed in range(1 if options.quick else 30)]
        energies, logs, covered = map(np.array, zip(*results, strict=True))
        cells = [f"{rms:.2f}" for rms in np.sqrt(np.mean(energies**2, axis=0))]
        energy_rows.append([case.name, f"{case.n_frames:,}", *cells, f"{covered.mean():.0%}"])
        low, middle, high = np.exp(np.percentile(logs, [10, 50, 90], axis=0))
        time_rows.append([case.name, *map("{:.2f} ({:.2f} to {:.2f})".format, middle, low, high)])
    header = ["windows", "frames in each", *METHODS, "inside the 95% interval"]
    yield "biased-energies", table(header, energy_rows)
    header = ["windows", "exact `pi`", *METHODS, "TRAM's own MSM"]
    yield "biased-timescales", table(header, time_rows)
