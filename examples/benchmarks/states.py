"""States that are chosen from features with known kinetics, and the verdict on them."""

import warnings
from collections import Counter
from itertools import product
from time import perf_counter

import numpy as np
from deeptime.decomposition import TICA
from joblib import Parallel, delayed
from measure import duration, table, timed
from toy_proteins import FAMILIES

import msm_revfix as mr

# The constants were chosen on lower seeds. Whoever changes one takes new seeds here.
SEEDS = range(7000, 7020)
SETTINGS = {"nothing set": {}, '`tica="none"`': {"tica": "none"}, "`tica=3`": {"tica": 3}}
RIGHT, WRONG = 0.25, 0.3


def trial(family, seed, n_events):
    """The events; and for each setting the error, the verdict, and the seconds to make states."""
    system, found = FAMILIES[family](seed, n_events), []
    for settings in SETTINGS.values():
        with warnings.catch_warnings(action="ignore"):
            start = perf_counter()
            data = mr.Dataset.from_features(system.runs, periodic=system.periodic, **settings)
            seconds = perf_counter() - start
            study = mr.run_study(data)
        slowest = study.to_dict()["timescales"][0] or np.inf
        found.append((abs(slowest / system.slowest - 1), study.verdict.level, seconds))
    return system.events, found


def blind(options):
    cases = [
        (family, seed, np.random.default_rng(seed).integers(130, 350))
        for family, seed in product(FAMILIES, SEEDS)
    ]
    cases = [("warped diffusions", 0, 12)] if options.quick else cases
    results = Parallel(1 if options.quick else -1)(delayed(trial)(*case) for case in cases)
    rows = []
    for family, (k, setting) in product(FAMILIES, enumerate(SETTINGS)):
        found = [
            (*each[k][:2], each[k][2] / each[1][2])
            for case, (events, each) in zip(cases, results, strict=True)
            if case[0] == family and (events >= 100 or options.quick)
        ]
        if found:
            right = Counter(level for error, level, _ in found if error <= RIGHT)
            wrong = Counter(level for error, level, _ in found if not error <= WRONG)
            low, middle, high = np.percentile([cost for *_, cost in found], [0, 50, 100])
            cost = "1" if k == 1 else f"{middle:.1f} ({low:.1f} to {high:.1f})"
            counts = (f"{c.total()} ({c['pass']})" for c in (right, wrong))
            rows.append([family, setting, len(found), *counts, cost])
    header = ["within 25% (of which pass)", "over 30% off (of which pass)", "time to make states"]
    yield "states", table(["systems", "options", "studies", *header], rows)


def flips(n_features, n_frames, rng):
    """Five clean flips of 20 frames, and one of 300 frames under noise, mixed into features."""
    times = np.array([300, 20, 20, 20, 20, 20])
    sides = np.cumsum(rng.random((n_frames, 6)) < 0.5 / times, axis=0) % 2
    features = rng.normal(size=(n_frames, n_features)).astype(np.float32)
    features[:, :6] = 2 * sides + features[:, :6] * np.where(times > 20, 1.2, 0.1)
    return features[:, rng.permutation(n_features)], sides[:, 0]


def against_tica(options):
    rows = []
    for n_features in [10] if options.quick else [30, 300, 3000]:
        n_frames = 5000 if options.quick else 30_000
        features, slow = flips(n_features, n_frames, np.random.default_rng(n_features))
        row = [f"{n_features:,}"]
        for method in (mr.IVACFeatures(), mr.TICAFeatures(10, 3), TICA(10, dim=3)):
            with warnings.catch_warnings(action="ignore"):
                seconds, _ = timed(lambda m=method, x=features: m.fit(x), budget=1)
            found = np.abs(np.corrcoef(method.transform(features)[:, 0], slow)[0, 1])
            row.append(f"{duration(seconds)}, {found:.2f}")
        rows.append(row)
    yield "ivac", table(["features", "`IVACFeatures`", "`TICAFeatures`", "deeptime's TICA"], rows)
