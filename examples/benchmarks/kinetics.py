"""The delay correction beside deeptime's estimators, where the states hide part of the kinetics."""

import logging
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import lattices
import numpy as np
import systems
from deeptime.markov import TransitionCountModel, hmm
from deeptime.markov.msm import MaximumLikelihoodMSM, OOMReweightedMSM
from joblib import Parallel, delayed
from measure import table
from scipy import stats

import msm_revfix as mr
from msm_revfix.core.chains.dtrajs import check_dtrajs  # to check many runs once, for all lags

N_FRAMES, LAG = 50, 10
MLE_LAGS = (LAG, 1, 2, 5, 25, 35, 45, 49)
OOM_LAG, HMM_LAG = 20, 10  # the OOM needs two lags within a run, and the HMM several steps
PEER_SEEDS = 3  # as an HMM takes about a minute
MEASURES = ["slowest timescale", "passage time", "population"]


def errors_of(model, system):
    """The relative errors of the three measures."""
    labels, pi = model.count_model.state_symbols, model.stationary_distribution
    source, target = (np.flatnonzero(np.isin(labels, end)) for end in system.ends)
    if not len(source) or not len(target):  # too few runs to connect the two
        return np.full(3, np.inf)
    found = model.timescales(1)[0], model.mfpt(source, target), pi[source].sum()
    truth = system.slowest, system.passage, system.populations[system.ends[0]].sum()
    return np.divide(found, truth) - 1


def ours(runs, lag, delay="auto", **options):
    return mr.RiemannianReversibleMSM(lag, delay=delay, **options).fit_fetch(runs)


def mle(runs, lag):
    counts = mr.count_transitions(runs, lag).toarray()
    largest = TransitionCountModel(counts, lagtime=lag).submodel_largest()
    return MaximumLikelihoodMSM().fit_fetch(largest)


def oom(runs, n_slow):
    # The same sums in a better order; as deeptime writes them, 100 states take minutes.
    with mock.patch("numpy.einsum", partial(np.einsum, optimize=True)):
        model = OOMReweightedMSM(OOM_LAG, rank_mode="bootstrap_trajs", nbs=100).fit_fetch(runs)
    return -OOM_LAG / np.log(np.sort(np.abs(model.oom_eigenvalues))[-2])


def hidden_markov(runs, n_slow):
    """It is told the true number of wells."""
    guess = hmm.init.discrete.metastable_from_data(runs, n_slow + 1, HMM_LAG)
    estimator = hmm.MaximumLikelihoodHMM(guess, lagtime=HMM_LAG, stride=HMM_LAG, maxit=100)
    return estimator.fit_fetch(runs).transition_model.timescales(1)[0]


def trial(name, n_runs, estimators, seed):
    system = lattices.hidden(name)
    runs = check_dtrajs(system.runs(n_runs, N_FRAMES, np.random.default_rng(seed)))
    with warnings.catch_warnings(action="ignore"):
        return [errors_of(estimator(runs), system) for estimator in estimators]


def rms_errors(name, n_runs, estimators, options, n_seeds=20):
    """In percent, with a row for each estimator and a column for each measure."""
    n_runs, n_seeds, n_jobs = (1000, 1, 1) if options.quick else (n_runs, n_seeds, -1)
    tasks = (delayed(trial)(name, n_runs, estimators, seed) for seed in range(n_seeds))
    return 100 * np.sqrt(np.mean(np.square(Parallel(n_jobs)(tasks)), axis=0))


def hidden_states(options):
    estimators = {
        'lag 10, `delay="auto"`': partial(ours, lag=LAG),
        "the same with `correct_populations=False`": partial(
            ours, lag=LAG, correct_populations=False
        ),
        'lag 1, `delay="auto"`': partial(ours, lag=1),
    }
    calls = [*estimators.values(), *(partial(mle, lag=lag) for lag in MLE_LAGS)]
    names, n = list(lattices.HIDDEN)[: 1 if options.quick else None], len(estimators)
    many, few = (
        np.array([rms_errors(k, size, calls, options) for k in names]) for size in (20_000, 2000)
    )

    def means(errors):
        return stats.gmean(
            np.concatenate([errors[:, : n + 1], errors[:, n:].min(1, keepdims=True)], 1)
        )

    titles = [*estimators, "MLE, lag 10", "MLE, the best lag for each system and measure"]
    cells = (
        [f"{a:.1f} ({b:.1f})" for a, b in zip(*both, strict=True)]
        for both in zip(means(many), means(few), strict=True)
    )
    yield (
        "delay",
        table(["estimator", *MEASURES], [[t, *c] for t, c in zip(titles, cells, strict=True)]),
    )

    rows = [
        [name, f"{lattices.hidden(name).slowest:,.0f}", *pairs(errors[0], errors[n:].min(axis=0))]
        for name, errors in zip(names, many, strict=True)
    ]
    yield "delay-systems", table(["states", "timescale (frames)", *MEASURES], rows)


def pairs(first, second):
    return [f"{a:.1f} / {b:.1f}" for a, b in zip(first, second, strict=True)]


def markov_chain(options):
    (name,), rows = lattices.MARKOV, []
    for n_runs, lag in product((20_000, 2000), (1, LAG)):
        both = [partial(ours, lag=lag, delay=delay) for delay in ("auto", 0)]
        rows.append([f"{n_runs:,}", lag, *pairs(*rms_errors(name, n_runs, both, options, 100))])
    yield "delay-markov", table(["runs", "lag", *MEASURES], rows)


def peer_errors(name, n_runs, seed):
    system, found = lattices.hidden(name), []
    runs = system.runs(n_runs, N_FRAMES, np.random.default_rng(seed))
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        found.append(ours(runs, LAG).timescales(1)[0])
        for peer in (oom, hidden_markov):
            try:
                found.append(peer(runs, system.cores.shape[1] - 1))
            except (ValueError, RuntimeError, IndexError):
                found.append(np.inf)
    return 100 * np.abs(np.array(found) / system.slowest - 1)


def peers(options):
    n_systems, n_runs, n_seeds = (1, 300, 1) if options.quick else (5, 20_000, PEER_SEEDS)
    names = list(lattices.HIDDEN)[:n_systems]
    tasks = (delayed(peer_errors)(name, n_runs, k) for name in names for k in range(n_seeds))
    found = np.reshape(Parallel(1 if options.quick else -1)(tasks), (n_systems, n_seeds, -1))
    errors = np.median(found, axis=1)
    named = zip([*names, "geometric mean"], [*errors, stats.gmean(errors)], strict=True)
    rows = [[name, *(f"{error:.1f}" for error in row)] for name, row in named]
    yield "delay-peers", table(["states", "ours", "OOM", "HMM"], rows)


def alanine(options):
    grid, fine = systems.alanine_grid(options.alanine), systems.alanine(options.alanine, 200)
    fits = {
        "3 x 3 grid, MLE, lag 5": mle(grid, 5),
        "3 x 3 grid, MLE, lag 100": mle(grid, 100),
        "3 x 3 grid, lag 1, automatic delay": ours(grid, 1),
        "3 x 3 grid, lag 5, automatic delay": ours(grid, 5),
        "200 k-means states, MLE, lag 50": mle(fine, 50),
    }
    rows = [[name, f"{model.timescales(1)[0]:.0f}"] for name, model in fits.items()]
    yield "delay-alanine", table(["model", "slowest timescale (ps)"], rows)


def picture(path=Path(__file__).parents[2] / "docs" / "images" / "delay.png"):
    """The README's picture, from the example data."""
    from matplotlib.figure import Figure

    grid, lags = systems.alanine_grid(None), [1, 2, 3, 4, 5, 6, 8, 10]
    options = {"n_timescales": 1, "delay": "auto", "n_samples": 200, "random_state": 0}
    scan = mr.implied_timescales(grid, lags, **options)
    fine = mle(systems.alanine(None, 50), 10).timescales(1)[0]
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.axhline(fine, color="0.35", ls=":", label="50 states, lag 10 ps")
    ax.fill_between(lags, scan.low[:, 0], scan.high[:, 0], color="C0", alpha=0.15, lw=0)
    ax.plot(lags, scan.timescales[:, 0], "o-", color="C0", label="msm_revfix, automatic delay")
    times = [mle(grid, lag).timescales(1)[0] for lag in lags]
    ax.plot(lags, times, "s-", color="C1", label="deeptime's MLE")
    ax.set(xlabel="lag (ps)", ylabel="slowest timescale (ps)", ylim=(0, None))
    ax.set_title("Alanine dipeptide in a 3 by 3 grid", loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    picture()
