"""How often the verdict is green, against how wrong the headline figures truly are."""

import warnings
from collections import Counter
from itertools import product

import lattices
import numpy as np
from joblib import Parallel, delayed
from measure import table

import msm_revfix as mr

# The number of runs, and their frames as a function of the slowest timescale.
SAMPLING = {
    "20,000 short runs": (20_000, lambda slowest: 50),
    "2,000 short runs": (2000, lambda slowest: 50),
    "600 runs of one timescale": (600, lambda slowest: slowest),
    "4 long runs": (4, lambda slowest: 250 * slowest),
    "one run, few events": (1, lambda slowest: 25 * slowest),
}
# The lag as a function of the longest that the data allow, and the delay.
SETTINGS = {
    "default": (lambda longest: "auto", "auto"),
    "lag 2, no delay": (lambda longest: 2, 0),
    "long lag, no delay": (lambda longest: longest, 0),
}
RIGHT, WRONG = 0.15, 0.3


def errors(study, system):
    """Of the slowest timescale, and of the passage time between the wells at the study's ends."""
    summary = study.to_dict()
    found = [(summary["timescales"][0] or np.inf) / system.slowest, np.inf]
    if (paths := summary["paths"]) is not None:
        source, target = (system.core_sites(paths[end]) for end in ("source", "target"))
        if source.any() and target.any() and not (source & target).any():
            found[1] = paths["mfpt"] / system.passage_between(source, target)
    return np.abs(np.array(found) - 1)


def trial(name, sampling, settings, seed):
    """The errors, the verdict, and the checks that did not pass."""
    system, (n_runs, length), (lag, delay) = (
        lattices.hidden(name),
        SAMPLING[sampling],
        SETTINGS[settings],
    )
    # A trap's own timescale is beyond any run, so those of the other wells set the lengths.
    slowest = -1 / np.log(system.modes[0][1 + (name in lattices.TRAPS)])
    n_frames = int(length(slowest))
    rng, deepest = np.random.default_rng(seed), system.populations.argmax()
    runs = system.runs(n_runs, n_frames, rng)
    while name in lattices.TRAPS and deepest not in np.array(runs):  # no check sees the unvisited
        runs = system.runs(n_runs, n_frames, rng)
    with warnings.catch_warnings(action="ignore"):
        longest = int(min(slowest / 3, n_frames / 5))
        study = mr.run_study(runs, lag(longest), delay=delay, random_state=seed)
    failed = [check for check in study.verdict.checks if check.level in ("caution", "fail")]
    return errors(study, system), study.verdict.level, failed


def calibration(options):
    names, n_seeds = [*lattices.HIDDEN, *lattices.MARKOV, *lattices.TRAPS], 3
    cases = list(product(names, SAMPLING, SETTINGS)) * n_seeds
    if options.quick:
        cases = [(names[0], "2,000 short runs", "default")]
    tasks = (delayed(trial)(*case, seed) for seed, case in enumerate(cases, 9000))
    found, levels, _ = zip(*Parallel(1 if options.quick else -1)(tasks), strict=True)
    yield "verdicts", summary(np.max(found, axis=1), np.array(levels), np.array(cases)[:, 2])


def summary(worst, levels, settings):
    bands = {
        "within 15%": worst <= RIGHT,
        "15 to 30%": (worst > RIGHT) & (worst <= WRONG),
        "over 30%": ~(worst <= WRONG),
    }
    rows = []
    for kind, chosen in (("all", settings != ""), ("default", settings == "default")):
        for name, inside in bands.items():
            counts = Counter(levels[inside & chosen])
            rows.append([kind, name, *(counts[level] for level in ("pass", "caution", "fail"))])
    return table(["settings", "the worse of the two errors", "pass", "caution", "fail"], rows)
