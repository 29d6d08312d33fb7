"""How often a 95% interval holds the truth, and what each kind of error bar costs."""

import warnings
from functools import cache, partial

import lattices
import numpy as np
import systems
from deeptime.markov.msm import MarkovStateModel
from joblib import Parallel, delayed
from measure import beside, duration, table, timed

import msm_revfix as mr

SETS = [[0, 1, 2], [9, 10, 11]]
BIASED = [name for name in lattices.HIDDEN if "20 bins" in name]
LAYOUTS = [(5, 1), (10, 1), (10, 20), (20, 1), (20, 500), (200, 1)]  # slow events, trajectories


@cache
def chain(name):
    """Twelve states: a walk over a barrier, or two blocks with rare jumps between them."""
    if name == "barrier":
        return MarkovStateModel(systems.normalised(systems.two_wells((12,), 3).toarray()))
    flux = np.random.default_rng(0).random((12, 12))
    flux = (flux + flux.T) * np.kron([[4, 2e-3], [2e-3, 1]], np.ones((6, 6)))
    return MarkovStateModel(systems.normalised(flux))


def holds(estimate, truth):
    return (estimate.low <= truth) & (truth <= estimate.high)


def covered(name, n_events, n_trajectories, n_samples, seed):
    """NaN for the few data sets that miss one of the sets, and so have no estimate."""
    truth, rng = chain(name), np.random.default_rng(seed)
    pi, n_frames = (
        truth.stationary_distribution,
        n_events / truth.reactive_flux(*SETS).total_flux / 2,
    )
    starts = rng.choice(len(pi), n_trajectories, p=pi)
    runs = systems.walks(truth.transition_matrix, starts, int(n_frames / n_trajectories) + 1, rng)
    options = {"n_samples": n_samples, "random_state": seed, "solver": "newton"}
    with warnings.catch_warnings(action="ignore"):
        labels = mr.RiemannianReversibleMSM().fit(list(runs)).state_symbols_
        if not all(np.isin(members, labels).any() for members in SETS):
            return np.full(5, np.nan)
        result = mr.bootstrap(list(runs), 1, sets=SETS, n_timescales=1, **options)
        test = mr.chapman_kolmogorov(list(runs), 1, n_multiples=2, **options)
    start = test.memberships[:, 0] * result.model.stationary_distribution
    moves = np.linalg.matrix_power(truth.transition_matrix, 2)[np.ix_(labels, labels)]
    stay = start @ systems.normalised(moves) @ test.memberships[:, 0] / start.sum()
    return (
        result.method == "refit",
        holds(result.timescales, truth.timescales(1))[0],
        holds(result.set_populations, pi[SETS[0]].sum())[0],
        holds(result.passage_times, truth.mfpt(*SETS))[0, 1],
        holds(test, stay)[1, 0, 0],
    )


def covered_with_delay(name, n_runs, n_frames, n_samples, seed):
    """Whether each interval holds the truth. `n_frames` of None is fifty slowest timescales."""
    system, rng = lattices.hidden(name), np.random.default_rng(seed)
    runs = system.runs(n_runs, n_frames or int(50 * system.slowest), rng)
    options = {"n_samples": n_samples, "random_state": seed, "n_timescales": 1}
    with warnings.catch_warnings(action="ignore"):
        result = mr.bootstrap(runs, 1, delay="auto", sets=system.ends, **options)
    return (
        holds(result.timescales, system.slowest)[0],
        holds(result.passage_times, system.passage)[0, 1],
        holds(result.set_populations, system.populations[system.ends[0]].sum())[0],
    )


def coverage_with_delay(options):
    n_sets, n_samples, n_jobs = (1, 5, 1) if options.quick else (30, 100, -1)
    names, rows = [*lattices.HIDDEN, *lattices.MARKOV][: 1 if options.quick else None], []
    layouts = {
        "10,000 short runs": (10_000, 50),
        "2,000 short runs": (2000, 50),
        "4 long runs": (4, None),
    }
    for layout, size in layouts.items():
        tasks = (
            delayed(covered_with_delay)(k, *size, n_samples, seed)
            for k in names
            for seed in range(n_sets)
        )
        shares = np.reshape(Parallel(n_jobs)(tasks), (len(names), n_sets, 3)).mean(axis=1)
        hard = np.isin(names, BIASED)
        groups = {"all ten": np.ones_like(hard), "the two with a slow hidden process": hard}
        rows += [
            [layout, group, *(f"{share:.0%}" for share in shares[part].mean(axis=0))]
            for group, part in groups.items()
            if part.any()
        ]
    yield (
        "coverage-delay",
        table(["data", "systems", "slowest timescale", "passage time", "population"], rows),
    )


def coverage(options):
    n_sets, n_samples, n_jobs = (2, 5, 1) if options.quick else (300, 100, -1)
    cases = {
        (name, events, f"{runs:,}"): partial(covered, name, events, runs)
        for name in ("barrier", "blocks")
        for events, runs in LAYOUTS[-1 if options.quick else 0 :]
    }
    rows = []
    for case, trial in cases.items():
        found = Parallel(n_jobs)(delayed(trial)(n_samples, seed) for seed in range(n_sets))
        shares = np.ma.masked_invalid(found).mean(axis=0).tolist()
        rows.append([*case, *("" if share is None else f"{share:.0%}" for share in shares)])
    header = ["chain", "slow events", "runs", "refitted", "slowest timescale", "population"]
    yield "coverage", table([*header, "passage time", "Chapman-Kolmogorov"], rows)


def cost(options):
    data = {"alanine, 100 states": systems.alanine(options.alanine, 20 if options.quick else 100)}
    if not options.quick:
        data["2-D walk, 2,500 states"] = systems.random_walk((50, 50), 2_000_000)
    rows, n_samples = [], 5 if options.quick else 100
    for name, dtrajs in data.items():
        run = partial(mr.bootstrap, dtrajs, 5, sets=2, n_samples=n_samples, random_state=0)
        (slow, refit), (fast, projected) = (
            timed(partial(run, method=m), 3) for m in ("refit", "projected")
        )
        ends = (
            f"{r.timescales.low[0]:.0f} to {r.timescales.high[0]:.0f}" for r in (refit, projected)
        )
        rows.append([name, duration(slow), beside(fast, slow), *ends])
    yield (
        "error-bars",
        table(["data", "refit", "projected", "t1 by refit", "t1 by projection"], rows),
    )
