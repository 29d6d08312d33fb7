"""Errors of each estimator on systems whose truth is known."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import systems
from deeptime.data import double_well_discrete
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MaximumLikelihoodMSM
from joblib import Parallel, delayed
from measure import table
from scipy.linalg import expm

import msm_revfix as mr

N_SHORT = 200
OURS = {
    "default": {},
    "`weights=None`": {"weights": None},
    '`weights="counts"`': {"weights": "counts"},
    "full, `None`": {"support": "full", "weights": None},
    'full, `"counts"`': {"support": "full", "weights": "counts"},
}
COLUMNS = [*OURS, "MLE", "(A + A*)/2"]
MEASURES = ("slowest", "second", "populations", "passage")


@dataclass
class System:
    """`flux` is the truth at the lag. `run(starts, n_frames, rng)` gives trajectories."""

    flux: np.ndarray
    run: Callable
    lag: int
    n_frames: int
    source: np.ndarray
    target: np.ndarray


def from_chain(flux, lag, n_frames, source, target):
    step = systems.normalised(flux)
    at_lag = flux @ np.linalg.matrix_power(step, lag - 1)
    return System(at_lag, lambda *run: systems.walks(step, *run), lag, n_frames, source, target)


def grid():
    flux = systems.two_wells((16, 16), 3).toarray()
    return from_chain(flux, 1, 200_000, np.arange(64), np.arange(192, 256))


def blocks():
    rng = np.random.default_rng(0)
    flux, weight = rng.random((20, 20)), rng.uniform(0.3, 1, 20)
    flux *= np.outer(weight, weight) * (np.kron(np.eye(2), np.ones((10, 10))) + 1e-4)
    return from_chain(
        (flux + flux.T) / (2 * flux.sum()), 1, 10**6, np.arange(10), np.arange(10, 20)
    )


def double_well():
    model = double_well_discrete().analytic_msm
    flux = model.stationary_distribution[:, None] * model.transition_matrix
    return from_chain(flux, 10, 100_000, np.arange(40), np.arange(60, 100))


def butane():
    """The data come from the SDE; the truth from its generator on 600 cells, lumped to 30."""
    width, stride, lag = 2 * np.pi / 600, 100, 5
    energy = mr.butane_potential((np.arange(600) + 0.5) * width)
    neighbours = np.roll(np.eye(600), 1, 0) + np.roll(np.eye(600), -1, 0)
    rates = neighbours * np.exp(energy[:, None] - energy) / (2 * width**2)
    step = expm((rates - np.diag(rates.sum(axis=1))) * stride * lag * 1e-3)
    flux = (np.exp(-2 * energy)[:, None] * step).reshape(30, 20, 30, 20).sum(axis=(1, 3))

    def run(starts, n_frames, rng):
        options = {"period": 2 * np.pi, "stride": stride, "random_state": rng}
        angles = [
            mr.simulate_langevin(mr.butane_gradient, x0, n_frames * stride, **options)
            for x0 in (np.asarray(starts) + 0.5) * 20 * width
        ]
        return mr.GridStates(30, bounds=(0, 2 * np.pi)).fit_transform(angles)

    return System(flux / flux.sum(), run, lag, 200_000, np.arange(12, 18), np.arange(3, 7))


def observables(matrix, pi, labels, system):
    """Two timescales, the populations by label, and the passage time from source to target."""
    root = np.sqrt(pi)
    values = np.linalg.eigvalsh(root[:, None] * matrix / root)[[-2, -3]]
    populations = np.bincount(labels, pi, len(system.flux))
    away = ~np.isin(labels, system.target)
    try:
        steps = np.linalg.solve(
            np.eye(away.sum()) - matrix[np.ix_(away, away)], np.ones(away.sum())
        )
    except np.linalg.LinAlgError:
        steps = np.full(away.sum(), np.inf)
    start = (pi * np.isin(labels, system.source))[away]
    with np.errstate(all="ignore"):
        return *(-1 / np.log(values)), populations, start @ steps / start.sum()


def estimates(counts, known):
    """The matrix and `pi` of each of COLUMNS, all on the largest strongly connected set."""
    first = mr.RiemannianReversibleMSM(check_kinetics=False).fit_from_counts(counts)
    labels, C, pi = first.state_symbols_, first.count_matrix_, first.stationary_distribution_
    constraint = {}
    if known is not None:
        pi = known[labels] / known[labels].sum()
        constraint = {"stationary_distribution_constraint": pi}
    estimators = [mr.RiemannianReversibleMSM(**params, **constraint) for params in OURS.values()]
    for estimator in [*estimators, MaximumLikelihoodMSM(**constraint)]:
        model = estimator.fit_from_counts(TransitionCountModel(C)).fetch_model()
        yield model.transition_matrix, model.stationary_distribution, labels
    flux = pi[:, None] * systems.normalised(C)
    mean = (flux + flux.T) / (2 * pi[:, None])
    yield mean + np.diag(1 - mean.sum(axis=1)), pi, labels  # under a known pi its rows miss 1


def errors(system, short, seed):
    """Relative errors, indexed by [pi is known, column, measure]."""
    rng, pi = np.random.default_rng(seed), system.flux.sum(axis=1)
    if short:  # four in five start in the source, and there all likely states are equally so
        ends = (system.source, system.target)
        source, target = (end[pi[end] > 0.01 * pi[end].max()] for end in ends)
        starts = np.r_[rng.choice(source, N_SHORT * 4 // 5), rng.choice(target, N_SHORT // 5)]
    else:
        starts = rng.choice(len(pi), 1, p=pi)
    dtrajs = system.run(starts, system.n_frames // len(starts), rng)
    counts = mr.count_transitions(dtrajs, system.lag)
    truth = observables(systems.normalised(system.flux), pi, np.arange(len(pi)), system)
    result = np.empty((2, len(COLUMNS), len(MEASURES)))
    with warnings.catch_warnings(action="ignore"):
        for k, known in enumerate((None, pi)):
            for column, estimate in enumerate(estimates(counts, known)):
                found = observables(*estimate, system)
                result[k, column] = [
                    np.abs(a - b).sum() / 2 if np.ndim(a) else abs(a / b - 1)
                    for a, b in zip(found, truth, strict=True)
                ]
    return np.where(np.isnan(result), np.inf, result)


def study(options):
    n_seeds, n_jobs = (1, 1) if options.quick else (20, -1)
    medians = {}
    for make in (blocks, butane) if options.quick else (grid, blocks, double_well, butane):
        system = make()
        for short, runs in enumerate(("one long", "many short")):
            found = Parallel(n_jobs)(delayed(errors)(system, short, k) for k in range(n_seeds))
            medians[make.__name__.replace("_", " "), runs] = 100 * np.median(found, axis=0)
    for m, measure in enumerate(MEASURES):
        rows = [
            [*case, ("estimated", "known")[k], *(f"{e:.1f}" for e in medians[case][k, :, m])]
            for k, case in product((0,) if measure == "populations" else (0, 1), medians)
        ]
        yield f"accuracy-{measure}", table(["system", "runs", "pi", *COLUMNS], rows)
