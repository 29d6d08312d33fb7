"""`MaximumLikelihoodMSM` beside deeptime's class of that name, in the same run."""

from functools import partial
from time import perf_counter

import numpy as np
import systems
from deeptime.markov import TransitionCountModel, msm
from measure import beside, duration, table, timed
from scipy.sparse import issparse

import msm_revfix as mr

ACCURACY = 1e-6  # of every entry
LAG = 5


def fit(estimator, counts, pi, **params):
    params |= {"sparse": issparse(counts.count_matrix), "stationary_distribution_constraint": pi}
    return estimator(**params).fit_fetch(counts)


def short_runs(shape, n_frames):
    """Runs of 200 frames from uniformly drawn states, far from equilibrium."""
    chain, rng = systems.normalised(systems.two_wells(shape, 3)), np.random.default_rng(0)
    return systems.walks(chain, rng.integers(chain.shape[0], size=n_frames // 200), 200, rng)


def cases(quick):
    """Names, counts and a prescribed pi. Sparse is the fastest setting, and dense the default."""
    plane, box, n = ((9, 9), (5, 4, 4), 10**5) if quick else ((71, 71), (18, 17, 17), 10**7)
    one_run = mr.count_transitions(systems.random_walk(plane, n), LAG)
    yield "2-D walk, one run", one_run, None
    yield "2-D walk, short runs", mr.count_transitions(short_runs(plane, n), LAG), None
    yield "3-D walk, one run", mr.count_transitions(systems.random_walk(box, n), LAG), None
    yield "2-D walk, one run, dense arrays", one_run.toarray(), None
    yield "2-D walk, one run, prescribed `pi`", one_run, systems.two_wells(plane, 3).sum(axis=1)


def at_equal_accuracy(counts, pi, ours):
    """deeptime's time at the loosest `maxerr` that meets ACCURACY, that, and its difference."""
    for maxerr in 10.0 ** -np.arange(6, 14):
        call = partial(fit, msm.MaximumLikelihoodMSM, counts, pi, maxerr=maxerr)
        start = perf_counter()
        difference = abs(call().transition_matrix - ours.transition_matrix).max()
        seconds = perf_counter() - start
        if difference <= ACCURACY:
            break
    return seconds if seconds > 2 else timed(call)[0], maxerr, difference


def against_deeptime(options):
    rows = []
    for name, matrix, pi in cases(options.quick):
        counts = TransitionCountModel(matrix)
        seconds, ours = timed(partial(fit, mr.MaximumLikelihoodMSM, counts, pi), budget=1.0)
        peer, maxerr, difference = at_equal_accuracy(counts, pi, ours)
        times = [duration(peer), f"{maxerr:.0e}", beside(seconds, peer)]
        rows.append([name, f"{ours.n_states:,}", *times, f"{difference:.0e}"])
    header = ["counts", "states", "deeptime", "its `maxerr`", "ours", "largest difference"]
    yield "likelihood", table(header, rows)
