"""Observables, the match to experiment, and two halves of the same data as two systems."""

import numpy as np
import systems
from adaptive import over_seeds, quietly
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import AugmentedMSMEstimator
from lattices import HIDDEN, SIDE, Lattice, X, Y, bins, metropolis, three_wells
from measure import duration, table, timed

import msm_revfix as mr

SAMPLINGS = {"20 long runs": (20, 20_000), "2,000 short runs": (2000, 200)}
COARSE = (
    "three wells, 8 k-means states",
    "four wells, 15 k-means states",
    "bent valley, 3 x 3 grid",
)
N_MEASURED, ERROR = 6, 0.03  # of as many further observables, the averages are only predicted


def curve_trial(seed, system, n_runs, n_frames):
    """For the mean of x, its correlation and its relaxation: the error, and if it is covered."""
    rng, lag = np.random.default_rng(seed), round(system.slowest)
    sites = np.array(Lattice(system.step, system.pi, np.arange(len(X))).runs(n_runs, n_frames, rng))
    study, x = mr.run_study(list(system.state[sites])), list(X[sites])
    later, mean = np.linalg.matrix_power(system.step, lag) @ X, system.pi @ X
    start = system.pi * np.isin(system.state, system.ends[0])
    pairs = [
        (study.average(x), mean, 1),
        (study.correlation(x, lag), system.pi @ (X * later) - mean**2, 2),
        (study.relaxation(x, system.ends[0], lag), start @ later / start.sum(), 1),
    ]
    spread = np.sqrt(system.pi @ X**2 - mean**2)
    return [(abs(e.value - v) / spread**power, e.low <= v <= e.high) for e, v, power in pairs]


def curves(options):
    rows, lattices = [], [HIDDEN[name]() for name in COARSE[: 1 if options.quick else None]]
    for name, size in list(SAMPLINGS.items())[: 1 if options.quick else None]:
        found = np.vstack([over_seeds(curve_trial, 20, options, one, *size) for one in lattices])
        errors, covered = np.median(found[..., 0], axis=0), found[..., 1].mean(axis=0)
        rows.append([name, *(f"{e:.1%} ({c:.0%})" for e, c in zip(errors, covered, strict=True))])
    yield "observables", table(["sampling", "average", "correlation", "relaxation"], rows)


def wrong_force_field(seed, n_bins, n_frames):
    """Three wells, each simulated up to 1.5 kT too deep or too shallow; and the right lattice."""
    rng, (step, pi) = np.random.default_rng(seed), three_wells()
    places = zip((-0.9, 0.9, 0.1), (-0.6, -0.6, 0.9), rng.uniform(-1.5, 1.5, 3), strict=True)
    fault = sum(size * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.45) for x, y, size in places)
    wrong, starts = metropolis(fault - np.log(pi), (SIDE, SIDE), 8)
    sites = systems.walks(wrong, rng.choice(len(X), 20, p=starts), n_frames, rng)
    # Like J-couplings, each observable is a cosine of the coordinates.
    waves, phases = rng.normal(0, 1.2, (2, 2 * N_MEASURED)), rng.uniform(0, 7, 2 * N_MEASURED)
    observables = np.cos(np.c_[X, Y] @ waves + phases)
    return sites, Lattice(step, pi, bins(X, n_bins) * n_bins + bins(Y, n_bins)), observables, rng


def match_trial(seed, n_bins, n_frames):
    """For each model: three errors, and its seconds. Both have one lag, and no error bars."""
    sites, true, observables, rng = wrong_force_field(seed, n_bins, n_frames)
    seen, labels = np.unique(true.state[sites], return_inverse=True)
    labels, values = list(labels.reshape(sites.shape)), observables[sites]
    exact = true.pi @ observables
    measured, fitted = rng.normal(exact[:N_MEASURED], ERROR), list(values[..., :N_MEASURED])
    study = mr.run_study(labels, 5, delay=0, n_samples=0)
    counts = TransitionCountEstimator(5, "sliding").fit_fetch(labels).submodel_largest()

    def ours():
        return mr.match_experiment(study, fitted, measured, ERROR).model

    def peer(scale=1):
        return AugmentedMSMEstimator.estimator_from_feature_trajectories(
            labels, fitted, len(seen), measured, np.full(N_MEASURED, scale * ERROR)
        ).fit_fetch(counts)

    def best_peer():
        """Its step grows with the weights of the measurements, and may be too long for it."""
        models = map(peer, (1, 3, 10, 30, 100))
        return min(models, key=lambda one: np.sum((one.optimizer_state.m_hat - measured) ** 2))

    flat = np.ravel(labels)
    means = np.transpose([np.bincount(flat, x.ravel()) for x in np.moveaxis(values, -1, 0)])
    means, found = means / np.bincount(flat)[:, None], []
    for seconds, model in [(np.nan, study.model), *(timed(f, 1) for f in (ours, peer, best_peer))]:
        pi = np.bincount(model.count_model.state_symbols, model.stationary_distribution, len(seen))
        held_out = np.sqrt(np.mean((pi @ means - exact)[N_MEASURED:] ** 2))
        factor = np.exp(abs(np.log(model.timescales(1)[0] / true.slowest)))
        found.append([1 - np.minimum(pi, true.populations[seen]).sum(), held_out, factor, seconds])
    return found


def against_amm(options):
    rows, names = [], ["unmatched", "`match_experiment`", "`AugmentedMSMEstimator`"]
    names.append("the same, best of five weights")
    for n_bins, n_seeds in [(5, 1)] if options.quick else [(10, 20), (15, 5)]:
        size = n_bins, 1000 if options.quick else 20_000
        found = np.median([quietly(match_trial)(1000 + k, *size) for k in range(n_seeds)], axis=0)
        for name, (moved, held_out, factor, seconds) in zip(names, found, strict=True):
            time = "-" if np.isnan(seconds) else duration(seconds)
            rows.append([n_bins**2, name, f"{moved:.1%}", f"{held_out:.3f}", f"{factor:.2f}", time])
    header = ["population misplaced", "error of other averages", "timescale off by", "time"]
    yield "experiment", table(["states", "model", *header], rows)


def halves_trial(seed, system, n_runs, n_frames):
    """Whether each change of a free energy, and each ratio of rates, seems real."""
    runs = system.runs(2 * n_runs, n_frames, np.random.default_rng(seed))
    found = mr.compare_systems({"a": runs[::2], "b": runs[1::2]}, random_state=seed)
    change, ratio = found.free_energy_changes["b"], found.rate_ratios["b"]
    seems_other = (ratio.low > 1) | (ratio.high < 1)
    return ((change.low > 0) | (change.high < 0))[1:], seems_other[np.isfinite(ratio.value)]


def halves(options):
    rows, lattices = [], [HIDDEN[name]() for name in COARSE[: 1 if options.quick else None]]
    for name, size in list(SAMPLINGS.items())[: 1 if options.quick else None]:
        found = [t for one in lattices for t in over_seeds(halves_trial, 50, options, one, *size)]
        tests = (np.concatenate(column) for column in zip(*found, strict=True))
        rows.append([name, *(f"{own.mean():.1%} of {len(own):,}" for own in tests)])
    yield "halves", table(["each half", "free energies that differ", "rates that differ"], rows)
