"""How often the bootstrap's 95% interval holds the truth."""

import warnings

import numpy as np
import systems
from deeptime.markov.msm import MarkovStateModel
from joblib import Parallel, delayed
from measure import table

import msm_revfix as mr

FLUX = systems.two_wells((12,), 3).toarray()
TRUTH = MarkovStateModel(systems.normalised(FLUX))
LAYOUTS = [(1, 100_000), (20, 5000), (10, 10_000), (1, 10_000)]  # trajectories, frames


def passage(model):
    return model.mfpt(model.indices(range(3)), model.indices(range(9, 12)))


def covered(n_trajectories, n_frames, n_samples, seed):
    rng, pi = np.random.default_rng(seed), FLUX.sum(axis=1)
    starts = rng.choice(len(pi), n_trajectories, p=pi)
    dtrajs = systems.walks(TRUTH.transition_matrix, starts, n_frames, rng)
    with warnings.catch_warnings(action="ignore"):
        result = mr.bootstrap(dtrajs, 1, statistic=passage, n_samples=n_samples, random_state=rng)
    pairs = [
        (result.timescales, TRUTH.timescales(3)),
        (result.populations, pi[result.labels]),
        (result.statistic, TRUTH.mfpt([0, 1, 2], [9, 10, 11])),
    ]
    times, populations, time = ((e.low <= truth) & (truth <= e.high) for e, truth in pairs)
    return times[0], populations.mean(), time


def coverage(options):
    n_runs, n_samples, n_jobs = (2, 10, 1) if options.quick else (300, 200, -1)
    rows = []
    for layout in LAYOUTS:
        found = Parallel(n_jobs)(delayed(covered)(*layout, n_samples, k) for k in range(n_runs))
        length = layout[0] * layout[1] / TRUTH.timescales(1)[0]
        shares = (f"{share:.1%}" for share in np.mean(found, axis=0))
        rows.append([f"{layout[0]} x {layout[1]:,}", f"{length:.0f}", *shares])
    header = ["trajectories x frames", "in slowest timescales", "slowest timescale"]
    yield "coverage", table([*header, "populations", "passage time"], rows)
