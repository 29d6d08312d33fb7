"""The delay correction beside deeptime's estimators, where the states hide part of the kinetics."""

import logging
import warnings
from functools import partial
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
from msm_revfix.chains.dtrajs import check_dtrajs  # to check many runs once, for all lags

N_FRAMES, LAG, DELAY = 50, 10, 20  # the best of twelve pairs on seeds 100 to 119
MLE_LAGS = (1, 2, 5, 10, 25, 35, 45, 49)
OOM_LAG, HMM_LAG = 20, 10  # the OOM needs two lags within a run, and the HMM several steps
HMM_SEEDS = 3  # as a fit takes about a minute


def errors_of(model, system):
    """Of the slowest timescale, of the passage time, and of the state one timescale later."""
    labels, pi = model.count_model.state_symbols, model.stationary_distribution
    source, target = (np.flatnonzero(np.isin(labels, end)) for end in system.ends)
    if not len(source) or not len(target):  # too few runs to connect the two
        return np.full(3, np.inf)
    n_lags, start = round(system.slowest / model.lagtime), np.zeros(len(pi))
    start[source] = pi[source] / pi[source].sum()
    later = start @ np.linalg.matrix_power(model.transition_matrix, n_lags)
    truth = system.relaxed(n_lags * model.lagtime)
    return (
        abs(model.timescales(1)[0] / system.slowest - 1),
        abs(model.mfpt(source, target) / system.passage - 1),
        np.abs(np.bincount(labels, later, len(truth)) - truth).sum() / 2,
    )


def mle(runs, lag, pi=None):
    counts = mr.count_transitions(runs, lag, n_states=None if pi is None else len(pi)).toarray()
    largest = TransitionCountModel(counts, lagtime=lag).submodel_largest()
    return MaximumLikelihoodMSM(stationary_distribution_constraint=pi).fit_fetch(largest)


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


def trial(name, n_runs, peers, seed):
    """The errors of ours and of the MLE at each lag; and that of each peer's slowest timescale."""
    system, found = lattices.hidden(name), dict.fromkeys((oom, hidden_markov), np.nan)
    runs = system.runs(n_runs, N_FRAMES, np.random.default_rng(seed))
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        free, known = (
            [errors_of(model, system) for model in models(runs, pi)]
            for pi in (None, system.populations)
        )
        for peer in peers:
            try:
                found[peer] = abs(peer(runs, 1 + name.startswith("three")) / system.slowest - 1)
            except (ValueError, RuntimeError, IndexError):
                found[peer] = np.inf
    return np.c_[free, np.array(known)[:, 1]], list(found.values())


def models(runs, pi):
    pi = None if pi is None else pi[: np.max(runs) + 1]
    ours = mr.RiemannianReversibleMSM(LAG, delay=DELAY, stationary_distribution_constraint=pi)
    return [ours.fit_fetch(runs), *(mle(runs, lag, pi) for lag in MLE_LAGS)]


def medians(name, n_runs, options, with_peers=False):
    """In percent: ours, the MLE's at its best lag for each measure, those lags, and the peers'."""
    n_seeds, n_jobs = (1, 1) if options.quick else (20, -1)
    peers = [[oom, hidden_markov][: with_peers * (1 + (k < HMM_SEEDS))] for k in range(n_seeds)]
    tasks = (delayed(trial)(name, n_runs, some, k) for k, some in enumerate(peers))
    errors, theirs = zip(*Parallel(n_jobs)(tasks), strict=True)
    ours, *mles = 100 * np.median(errors, axis=0)
    theirs = 100 * np.nanmedian(theirs, axis=0) if with_peers else []
    return ours, np.min(mles, axis=0), np.take(MLE_LAGS, np.argmin(mles, axis=0)), theirs


def hidden_states(options):
    names = list(lattices.HIDDEN)[: 1 if options.quick else None]
    many = 300 if options.quick else 20_000
    found, rows = {name: medians(name, many, options, with_peers=True) for name in names}, []
    for name, (ours, best, lags, peers) in found.items():
        truth, errors = lattices.hidden(name).slowest, [f"{error:.1f}" for error in peers]
        rows.append(
            [name, f"{truth:,.0f}", f"{ours[0]:.1f}", f"{best[0]:.1f} ({lags[0]})", *errors]
        )
    means = stats.gmean([[ours[0], best[0], *peers] for ours, best, _, peers in found.values()])
    rows.append(["geometric mean", "", *(f"**{mean:.1f}**" for mean in means)])
    header = ["states", "truth (frames)", "delay", "MLE (best lag)", "OOM", "HMM"]
    yield "delay", table(header, rows)

    found |= {name: medians(name, many, options) for name in lattices.MARKOV}
    rows = [[name, *pairs(ours, best)[1:]] for name, (ours, best, *_) in found.items()]
    yield (
        "delay-costs",
        table(["states", "passage time", "prediction", "passage time, `pi` known"], rows),
    )


def pairs(ours, theirs):
    return [f"{a:.1f} / {b:.1f}" for a, b in zip(ours, theirs, strict=True)]


def slowest_errors(name, n_runs, seed):
    """Of ours, and of the MLE at each lag."""
    system = lattices.hidden(name)
    runs = check_dtrajs(system.runs(n_runs, N_FRAMES, np.random.default_rng(seed)))
    with warnings.catch_warnings(action="ignore"):
        return [abs(model.timescales(1)[0] / system.slowest - 1) for model in models(runs, None)]


def amounts_of_data(options):
    sizes, n_seeds, n_jobs = ((300,), 1, 1) if options.quick else ((2000, 100_000), 20, -1)
    found = {}
    for name in lattices.HIDDEN | lattices.MARKOV:
        tasks = (delayed(slowest_errors)(name, n, k) for k in range(n_seeds) for n in sizes)
        errors = 100 * np.median(
            np.reshape(Parallel(n_jobs)(tasks), (n_seeds, len(sizes), -1)), axis=0
        )
        found[name] = errors[:, 0], errors[:, 1:].min(axis=1)
    rows = [[name, *pairs(*errors)] for name, errors in found.items()]
    means = pairs(*stats.gmean([found[name] for name in lattices.HIDDEN]))
    rows.insert(-1, ["geometric mean", *(f"**{mean}**" for mean in means)])
    yield "delay-data", table(["states", *(f"{n:,} runs" for n in sizes)], rows)


def alanine(options):
    grid, fine = systems.alanine_grid(options.alanine), systems.alanine(options.alanine, 200)
    fits = {
        "3 x 3 grid, MLE, lag 5": mle(grid, 5),
        "3 x 3 grid, MLE, lag 100": mle(grid, 100),
        "3 x 3 grid, lag 5, delay 5": mr.RiemannianReversibleMSM(5, delay=5).fit_fetch(grid),
        "3 x 3 grid, lag 5, delay 10": mr.RiemannianReversibleMSM(5, delay=10).fit_fetch(grid),
        "200 k-means states, MLE, lag 50": mle(fine, 50),
    }
    rows = [[name, f"{model.timescales(1)[0]:.0f}"] for name, model in fits.items()]
    yield "delay-alanine", table(["model", "slowest timescale (ps)"], rows)


def picture(path=Path(__file__).parents[2] / "docs" / "images" / "delay.png"):
    """The README's picture, from the example data."""
    from matplotlib.figure import Figure

    grid, lags = systems.alanine_grid(None), [1, 2, 3, 4, 5, 6, 8, 10]
    scan = mr.implied_timescales(grid, lags, n_timescales=1, delay=2, n_samples=200, random_state=0)
    fine = mle(systems.alanine(None, 50), 10).timescales(1)[0]
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.axhline(fine, color="0.35", ls=":", label="50 states, lag 10 ps")
    ax.fill_between(lags, scan.low[:, 0], scan.high[:, 0], color="C0", alpha=0.15, lw=0)
    ax.plot(lags, scan.timescales[:, 0], "o-", color="C0", label="msm_revfix, delay 2 ps")
    times = [mle(grid, lag).timescales(1)[0] for lag in lags]
    ax.plot(lags, times, "s-", color="C1", label="deeptime's MLE")
    ax.set(xlabel="lag (ps)", ylabel="slowest timescale (ps)", ylim=(0, None))
    ax.set_title("Alanine dipeptide in a 3 by 3 grid", loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    picture()
