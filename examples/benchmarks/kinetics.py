"""The delay correction beside deeptime's estimators, where the states hide part of the kinetics."""

import logging
import warnings
from pathlib import Path

import lattices
import numpy as np
import systems
from deeptime.markov import TransitionCountModel, hmm
from deeptime.markov.msm import MaximumLikelihoodMSM, OOMReweightedMSM
from joblib import Parallel, delayed
from measure import table
from scipy import stats

import msm_revfix as mr

N_FRAMES, LAG, DELAY = 50, 25, 15
MLE_LAGS = (1, 2, 5, 10, 25, 35, 45, 49)
PEER_LAG = 15  # the OOM needs two lags within a run, and the HMM several steps
MEASURES = ("slowest", "passage", "prediction")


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


def mle(runs, lag):
    counts = mr.count_transitions(runs, lag).toarray()
    largest = TransitionCountModel(counts, lagtime=lag).submodel_largest()
    return MaximumLikelihoodMSM().fit_fetch(largest)


def oom(runs, n_slow):
    estimator = OOMReweightedMSM(PEER_LAG, rank_mode="bootstrap_counts", nbs=100)
    return -PEER_LAG / np.log(np.sort(np.abs(estimator.fit_fetch(runs).oom_eigenvalues))[-2])


def hidden_markov(runs, n_slow):
    """It is told the true number of wells."""
    guess = hmm.init.discrete.metastable_from_data(runs, n_slow + 1, PEER_LAG)
    estimator = hmm.MaximumLikelihoodHMM(guess, lagtime=PEER_LAG, stride=PEER_LAG, maxit=100)
    return estimator.fit_fetch(runs).transition_model.timescales(1)[0]


def trial(name, n_runs, with_peers, seed):
    """The errors of ours and of the MLE at each lag; and of the OOM's and the HMM's timescale."""
    system, peers = lattices.hidden(name), []
    runs = system.runs(n_runs, N_FRAMES, np.random.default_rng(seed))
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        models = [mr.RiemannianReversibleMSM(LAG, delay=DELAY).fit_fetch(runs)]
        models += [mle(runs, lag) for lag in MLE_LAGS]
        for peer in (oom, hidden_markov) if with_peers else ():
            try:
                peers.append(abs(peer(runs, 1 + name.startswith("three")) / system.slowest - 1))
            except (ValueError, RuntimeError, IndexError):
                peers.append(np.inf)
        return [errors_of(model, system) for model in models], peers


def medians(name, n_runs, options, with_peers=False):
    """In percent: ours, the MLE's at its best lag for each measure, those lags, and the peers'."""
    n_seeds, n_jobs = (1, 1) if options.quick else (20, -1)
    tasks = (delayed(trial)(name, n_runs, with_peers and k < 8, k) for k in range(n_seeds))
    errors, peers = zip(*Parallel(n_jobs)(tasks), strict=True)
    ours, *mles = 100 * np.median(errors, axis=0)
    peers = 100 * np.median(peers[:8], axis=0) if with_peers else []
    return ours, np.min(mles, axis=0), np.take(MLE_LAGS, np.argmin(mles, axis=0)), peers


def beside(ours, theirs):
    return f"{ours:.1f} / {theirs:.1f}"


def hidden_states(options):
    names = list(lattices.HIDDEN)[: 1 if options.quick else None]
    many, few = (500, 300) if options.quick else (20_000, 2000)
    found = {name: medians(name, many, options, with_peers=True) for name in names}
    rows = [
        [
            name,
            f"{lattices.hidden(name).slowest:,.0f}",
            f"{ours[0]:.1f}",
            f"{best[0]:.1f} ({lags[0]})",
        ]
        + [f"{error:.1f}" for error in peers]
        for name, (ours, best, lags, peers) in found.items()
    ]
    means = stats.gmean([[ours[0], best[0], *peers] for ours, best, _, peers in found.values()])
    rows.append(["geometric mean", "", *(f"**{mean:.1f}**" for mean in means)])
    yield (
        "delay",
        table(["states", "truth (frames)", "delay", "MLE (best lag)", "OOM", "HMM"], rows),
    )

    found |= {name: medians(name, many, options) for name in lattices.MARKOV}
    rows = []
    for name, (ours, best, *_) in found.items():
        scarce = medians(name, few, options)
        markov = beside(ours[0], best[0]) if name in lattices.MARKOV else "above"
        rows.append(
            [name, markov, *map(beside, ours[1:], best[1:]), beside(scarce[0][0], scarce[1][0])]
        )
    header = ["states", "slowest timescale", "passage time", "prediction"]
    yield "delay-costs", table([*header, "slowest timescale, a tenth of the runs"], rows)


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
