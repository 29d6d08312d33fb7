"""The features that best tell sets apart."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.analysis.partition import Partition
from msm_revfix.msm.chain import Chain
from msm_revfix.trajectories.states.feature_sample import FeatureSample

_MOST = 6
_FRAMES_A_SET = 2_000
_COLUMNS = 1_000  # at a time, so that no copy of all the features is made
_BINS = 40


@dataclass(frozen=True, eq=False)
class TellingFeature:
    """One feature, or the angle in degrees behind a pair "sin x" and "cos x".

    Attributes:
        separation: the share of its variance that lies between sets, with the sets weighed alike.
        marks: the sets that no other feature tells better from the rest.
        means, densities: for each set, at equilibrium; NaN for a set without frames.
        edges: of the bins of `densities`.
    """

    name: str
    is_angle: bool
    separation: float
    marks: list[int]
    means: np.ndarray
    edges: np.ndarray
    densities: np.ndarray


def telling_features(chain: Chain, sets: Partition, sample: FeatureSample) -> list[TellingFeature]:
    """From frames in random order: each set's best feature and the best of all, best first."""
    frames, weights = _frames_by_set(chain, sets, sample.labels)
    present = np.flatnonzero(weights.any(axis=1))
    if len(present) < 2:
        return []
    values, columns = sample.values, sample.columns
    overall, by_set = _scores(values, frames, weights[present], list(columns.values()))
    best = by_set.argmax(axis=1)
    ranked = np.argsort(-overall, kind="stable")
    chosen = list(dict.fromkeys([*best, *ranked[:_MOST]]))[: max(_MOST, len(set(best)))]
    found, titles = [], list(columns)
    for k in sorted(chosen, key=lambda k: -overall[k]):
        own = values[:, columns[titles[k]]][frames].astype(float)
        marks, is_angle = present[best == k].tolist(), own.shape[1] == 2
        found.append(TellingFeature(titles[k], is_angle, overall[k], marks, *_spread(own, weights)))
    return [feature for feature in found if feature.separation > 0]


def _frames_by_set(
    chain: Chain, sets: Partition, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some frames of each set, and for each set a row of weights on them that sums to 1."""
    rows = chain.rows_of(labels)
    owner = np.where(rows < 0, -1, sets.assignment[rows])
    frames = np.concatenate([np.flatnonzero(owner == k)[:_FRAMES_A_SET] for k in range(len(sets))])
    weights = (owner[frames] == np.arange(len(sets))[:, None]) * chain.weights(rows[frames])
    return frames, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _scores(
    values: np.ndarray, frames: np.ndarray, weights: np.ndarray, groups: list[list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Of each group of columns: how well it parts all sets, and each set from the others."""
    n_sets = len(weights)
    means, variances = np.empty((2, n_sets, values.shape[1]))
    for start in range(0, values.shape[1], _COLUMNS):
        part = slice(start, start + _COLUMNS)
        centred = values[frames, part].astype(float) - values[frames[0], part]
        means[:, part] = weights @ centred
        variances[:, part] = np.maximum(weights @ centred**2 - means[:, part] ** 2, 0)
    members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])

    def share(between: np.ndarray, within: np.ndarray) -> np.ndarray:
        between, within = (np.add.reduceat(a[..., members], starts, -1) for a in (between, within))
        return between / np.maximum(between + within, 1e-300)

    others = (1 - np.eye(n_sets)) / (n_sets - 1)
    spread_of_others = np.maximum(others @ (variances + means**2) - (others @ means) ** 2, 0)
    overall = share(means.var(axis=0), variances.mean(axis=0))
    return overall, share((means - others @ means) ** 2, variances + spread_of_others)


def _spread(own: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, the edges of the bins, and the densities, of one column or a sine and cosine."""
    means = weights @ own
    if own.shape[1] == 2:
        values, means = (np.degrees(np.arctan2(*pair.T)) for pair in (own, means))
        edges = np.linspace(-180, 180, _BINS + 1)
    else:
        values, means = own[:, 0], means[:, 0]
        edges = np.histogram_bin_edges(values, _BINS)
    densities = np.array([np.histogram(values, edges, weights=row)[0] for row in weights])
    absent = np.where(weights.any(axis=1), 0, np.nan)
    return means + absent, edges, densities / np.diff(edges) + absent[:, None]
