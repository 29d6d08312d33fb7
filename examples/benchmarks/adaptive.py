"""Adaptive sampling: how its data are read, and how well the next runs are chosen."""

import logging
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from campaigns import LENGTH, ROUNDS, Valley, campaign, least_counts
from deeptime.markov.msm import MaximumLikelihoodMSM
from joblib import Parallel, delayed
from measure import duration, table, timed

import msm_revfix as mr

# The constants were chosen on lower seeds. Whoever changes one takes new seeds here.
FIRST_SEED = 1000
RUNS = 100  # of a round
MLE_LAGS = (1, 2, 5, 10, 20)


def quietly(function):
    def call(*args):
        logging.disable(logging.WARNING)  # deeptime reports each state that it leaves out
        with warnings.catch_warnings(action="ignore"):
            return function(*args)

    return call


def over_seeds(trial, n_seeds, options, *args):
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if options.quick else n_seeds))
    return Parallel(1 if options.quick else -1)(delayed(quietly(trial))(s, *args) for s in seeds)


def studied(data):
    summary = mr.run_study(data).to_dict()
    times = [summary[f"timescales{end}"][0] or np.inf for end in ("", "_low", "_high")]
    return np.array(times), summary["verdict"]


def reading_trial(seed, n_runs):
    """For each way to read one campaign: the timescale and its interval over the exact one."""
    system, rng = Valley.drawn(seed), np.random.default_rng(seed)
    sites = campaign(system, least_counts, n_runs, 12, rng)
    plain, noisy = (system.features(sites, n_more, rng) for n_more in (0, 6))
    labels = list(np.unique(system.states(sites, 12), return_inverse=True)[1].reshape(sites.shape))
    found = {
        "2 features, nothing set": studied(mr.Dataset.from_features(plain)),
        "with 6 more of noise": studied(mr.Dataset.from_features(noisy)),
        '2 features, `tica="none"`': studied(mr.Dataset.from_features(plain, tica="none")),
        "labels of a 12 x 12 grid": studied(labels),
    }
    for lag in MLE_LAGS:
        time = MaximumLikelihoodMSM(lagtime=lag).fit_fetch(labels).timescales(1)[0]
        found[f"the MLE on those, lag {lag}"] = np.array([time, np.nan, np.nan]), ""
    return {name: (times / system.slowest, level) for name, (times, level) in found.items()}


def reading(options):
    trials, rows = over_seeds(reading_trial, 24, options, 10 if options.quick else RUNS), []
    for name in trials[0]:
        (value, low, high), levels = (
            np.transpose([t[name][0] for t in trials]),
            [t[name][1] for t in trials],
        )
        factor = np.exp(np.median(np.abs(np.log(np.maximum(value, 1e-9)))))
        passed = Counter(
            abs(x - 1) > 0.3 for x, level in zip(value, levels, strict=True) if level == "pass"
        )
        judged = [f"{np.mean((low < 1) & (high > 1)):.0%}", f"{passed.total()} ({passed[True]})"]
        rows.append(
            [name, f"{np.median(value):.2f}", f"{factor:.2f}", *(judged if levels[0] else "--")]
        )
    header = ["median / exact", "median factor off", "covered", "pass (of which over 30% off)"]
    yield "campaigns", table(["read from", *header], rows)


def ours(dtrajs, n_runs, rng):
    return mr.next_runs(dtrajs, n_runs, LENGTH, lagtime=1, random_state=rng).frames


def fewest_first(dtrajs, n_runs, rng):
    """One run from each of the states with the fewest visits."""
    labels = np.concatenate(dtrajs)
    order = rng.permutation(len(labels))
    first, visits = np.unique(labels[order], return_index=True, return_counts=True)[1:]
    chosen = np.resize(order[first[np.argsort(visits + rng.random(len(visits)))]], n_runs)
    return np.column_stack(np.divmod(chosen, LENGTH))


def on_macrostates(dtrajs, n_runs, rng):
    """As in HTMD: up to eight metastable sets, drawn by one over their frames."""
    model = mr.RiemannianReversibleMSM(lagtime=1, check_kinetics=False).fit_fetch(dtrajs)
    sets = mr.metastable_sets(model, min(8, model.n_states))
    of_label = np.full(np.max(dtrajs) + 1, len(sets))  # the states outside the model are one more
    of_label[sets.labels] = sets.assignment
    return least_counts(list(of_label[dtrajs]), n_runs, rng)


def plain_runs(dtrajs, n_runs, rng):
    return np.c_[np.arange(len(dtrajs) - n_runs, len(dtrajs)), np.full(n_runs, LENGTH - 1)]


POLICIES = {
    "`next_runs`, a third of the frames": (ours, RUNS // 3),
    "`next_runs`, half": (ours, RUNS // 2),
    "`next_runs`": (ours, RUNS),
    "least counts, drawn by one over them": (least_counts, RUNS),
    "least counts, fewest first": (fewest_first, RUNS),
    "least counts on macrostates": (on_macrostates, RUNS),
    "plain runs, continued": (plain_runs, RUNS),
}
# The sites along a side of the lattice, the bins along it, and the lag of the final model.
VIEWS = {"every site": (30, 30, 1), "four sites a state": (60, 30, 2)}


def slowest(dtrajs, lag):
    return mr.RiemannianReversibleMSM(lagtime=lag).fit_fetch(dtrajs).timescales(1)[0]


def policy_trial(seed, view, rounds):
    side, n_bins, lag = VIEWS[view]
    system, errors = replace(Valley.drawn(seed), side=side), []
    for policy, n_runs in POLICIES.values():
        sites = campaign(system, policy, n_runs, n_bins, np.random.default_rng(seed), rounds)
        errors.append(
            np.log(max(slowest(list(system.states(sites, n_bins)), lag), 1) / system.slowest)
        )
    return errors


def _factors(errors):
    median, high = (
        f"{x:.2f}" if x < 10 else "over 10" for x in np.exp(np.percentile(errors, [50, 90]))
    )
    return f"{median} ({high})"


def policies(options):
    rounds = 2 if options.quick else ROUNDS
    errors = [np.abs(over_seeds(policy_trial, 100, options, view, rounds)) for view in VIEWS]
    cells = [[_factors(own) for own in e.T] for e in errors]
    yield "policies", table(["restarts", *VIEWS], zip(POLICIES, *cells, strict=True))


def promise_trial(seed, rounds, n_repeats):
    """The log widths of the interval: before, as promised, and as found once the runs are added.

    Last is the true error afterwards, in the promised standard errors.
    """
    system, rng = replace(Valley.drawn(seed), side=30), np.random.default_rng(seed)
    sites = campaign(system, ours, RUNS, 30, rng, rounds)
    plan = mr.next_runs(list(sites), n_repeats * RUNS, LENGTH, lagtime=1)
    sites = np.vstack([sites, system.runs(sites[*plan.frames.T], rng)])
    after = mr.next_runs(list(sites), 1, LENGTH, lagtime=1)
    widths = [
        np.log(high / low) for low, high in (plan.interval, plan.expected_interval, after.interval)
    ]
    return *widths, abs(np.log(after.value / system.slowest)) < widths[1] / 2


def promises(options):
    found = np.array(over_seeds(promise_trial, 40, options, 2 if options.quick else 10, 10))
    found = found[np.isfinite(found).all(axis=1)]
    spans = [f"{span:.2f}" for span in np.exp(np.median(found[:, :3], axis=0))]
    header = ["before", "expected", "found afterwards", "exact value within the expected width"]
    yield "promises", table(header, [[*spans, f"{found[:, 3].mean():.0%}"]])


def speed(options):
    rows = []
    for side in [10] if options.quick else [32, 317]:
        rng = np.random.default_rng(0)
        steps = rng.integers(-1, 2, (2, 2 * side**2, LENGTH)).cumsum(axis=2)
        x, y = (steps + rng.integers(side, size=(2, 2 * side**2, 1))) % side
        labels = list(x * side + y)
        seconds, _ = timed(lambda runs=labels: quietly(ours)(runs, RUNS, 0), budget=1)
        rows.append([f"{side**2:,}", f"{x.size:,}", duration(seconds)])
    yield "next-speed", table(["states", "frames", "100 runs are chosen in"], rows)
