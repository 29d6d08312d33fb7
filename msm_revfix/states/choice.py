"""Choosing the features and the projection on which the states resolve the slowest process best.

Each candidate clusters the frames, and is scored by how slowly the slowest function of its states
decays. `docs/theory/states.md` has the rules.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from msm_revfix.core.printing import several
from msm_revfix.states.bulk import Bulk, visible_features
from msm_revfix.states.ivac import (
    N_FOLDS,
    Correlations,
    SlowFeatures,
    SlowSpace,
    decay_times,
    folds,
    n_levels,
)
from msm_revfix.states.ragged import take_columns
from msm_revfix.states.refinement import Tried, refined
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.thinned import Series

# The default number of states: enough to resolve a barrier, and few enough for each to have counts.
USUAL_STATES = 100
# Each projection is also tried with only so many coordinates, on which the states are a fine grid.
_FEW_DIMENSIONS = 2
# The most features that are tried without a projection. With more, k-means follows their noise.
_RAW_DIMENSIONS = 30


@dataclass(frozen=True)
class OpenChoices:
    """What the user has left for the data to choose.

    Attributes:
        n_states: the number that was asked for, or None if it may be chosen too.
        must_project: clustering the features themselves is no candidate.
        groups: the name and the width of each group of features, if there are some to try. The
            first is always read.
        systems: the number of the first run of each system, if the runs are of several. Only what
            is slow within a system then counts as slow.
    """

    n_states: int | None = None
    must_project: bool = False
    groups: dict[str, int] = field(default_factory=dict)
    systems: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Features:
    """The features that a candidate is made from.

    Attributes:
        columns: those that are read, which always include the first group.
        groups: the names of the groups in those columns.
        used: the names of the groups that the slow coordinates are combinations of.
        space: their slow directions; None if none of them ever changes.
    """

    columns: np.ndarray
    groups: list[str]
    used: list[str]
    space: SlowSpace | None = None


@dataclass(frozen=True, eq=False)
class Choice:
    """The states that won. `is_refined` says that they were then made finer on a barrier."""

    state_map: StateMap
    features: Features
    tried: Tried
    is_refined: bool = False


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One way to make states. Its `state_map` has no centres until it is `clustered`."""

    features: Features
    state_map: StateMap

    def on_all_features(self, frames: np.ndarray) -> StateMap:
        """The map for these frames, which spares a copy of the columns that it reads."""
        return self.state_map.among(self.features.columns, frames.shape[1])

    def clustered(self, frames: np.ndarray, n_clusters: int, seed: int) -> "_Candidate":
        centres = self.on_all_features(frames).clustered(frames, n_clusters, seed).centres
        return _Candidate(self.features, replace(self.state_map, centres=centres))

    @property
    def description(self) -> str:
        *others, last = self.features.used or ["the features"]
        features = f"{', '.join(others)} and {last}" if others else last
        components = self.state_map.components
        if components is not None:
            features = f"{several(len(components), 'slow coordinate')} of {features}"
        return f"{several(self.state_map.n_states, 'state')} on {features}"


def choose_states(
    series: Series,
    frames: np.ndarray,
    n_clusters: int,
    bulk: Bulk | None,
    asked: OpenChoices,
    seed: int,
    each: Callable[[Callable, Sequence], Iterable],
) -> Choice:
    """The best candidate with so many clusters. `frames` are those to cluster, in random order.

    `each` is a `map` that may use several threads.
    """
    systems, centred, shifts = _by_system(series, asked.systems)
    feature_sets = _feature_sets(centred, asked.groups, bulk, each)
    candidates = _candidates(feature_sets, bulk, asked.must_project, shifts)
    spaces = [features.space for features in feature_sets if features.space]
    if not spaces:  # No feature ever changes, so there is nothing to compare.
        only = candidates[0].clustered(frames, n_clusters, seed)
        return Choice(only.state_map, only.features, [])

    # All are scored at the lags of the slowest process that any features hold.
    level = max(spaces, key=lambda space: space.slowest_time).correlations.top_level
    best, tried = _best_candidate(candidates, frames, n_clusters, systems, level, seed, each)
    if asked.n_states is None and (finer := _refined(best, series, seed)):
        return finer
    return Choice(best.state_map, best.features, tried)


def _best_candidate(
    candidates: list[_Candidate],
    frames: np.ndarray,
    n_clusters: int,
    systems: list[Series],
    level: int,
    seed: int,
    each: Callable,
) -> tuple[_Candidate, Tried]:
    """The one with the highest mean score over the systems, and the scores of all.

    To save time they are compared with at most the usual number of states.
    """
    n_compared = min(n_clusters, USUAL_STATES)
    candidates = list(each(lambda one: one.clustered(frames, n_compared, seed), candidates))
    scores = list(each(partial(_mean_score, systems, level), candidates))
    winner = int(np.argmax(scores))
    if n_clusters > n_compared:
        candidates[winner] = candidates[winner].clustered(frames, n_clusters, seed)
    tried = [(one.description, scores[k], k == winner) for k, one in enumerate(candidates)]
    return candidates[winner], tried


def _by_system(
    series: Series, first_runs: tuple[int, ...]
) -> tuple[list[Series], Series, np.ndarray | None]:
    """The series of each system, the whole series with their means made equal, and the shifts.

    A system's shift is its mean less that of all the frames. One system alone has none.
    """
    if not first_runs:
        return [series], series, None
    system = np.unique(np.searchsorted(first_runs, series.numbers, "right"), return_inverse=True)[1]
    parts = [series.of_runs(system == k) for k in range(system.max() + 1)]
    means = np.array([part.frames.mean(axis=0, dtype=float) for part in parts])
    shifts = means - series.frames.mean(axis=0, dtype=float)
    offsets = shifts.astype(series.frames.dtype)[np.repeat(system, series.lengths)]
    return parts, series._replace(frames=series.frames - offsets), shifts


def _feature_sets(
    series: Series, widths: dict[str, int], bulk: Bulk | None, each: Callable
) -> list[Features]:
    """Each group of features by itself, and then all of them together.

    A process that is not linear in a few features is drowned when many others stand beside them.
    """
    names = list(widths)
    everything = np.arange(series.frames.shape[1])
    visible = series._replace(frames=visible_features(series.frames, bulk))
    ranking = SlowFeatures(visible, each)
    found = []
    searched = []  # the columns that the slow directions of each are made of
    if len(names) > 1:
        searched = np.split(everything, np.cumsum(list(widths.values()))[:-1])
        for name, own in zip(names, searched, strict=True):
            read = list(dict.fromkeys([names[0], name]))
            found.append(Features(np.union1d(searched[0], own), read, [name]))
    found.append(Features(everything, names, names))
    spaces = each(ranking.space, [*searched, None])
    return [replace(own, space=space) for own, space in zip(found, spaces, strict=True)]


def _candidates(
    feature_sets: list[Features], bulk: Bulk | None, must_project: bool, shifts: np.ndarray | None
) -> list[_Candidate]:
    """Two projections of each set of features, and the first set as it is if that is small."""
    raw = StateMap(np.empty(0), unbound_distance=bulk.distance if bulk else None)
    found = []
    for features in feature_sets:
        space = features.space
        if space is None:
            continue
        columns = _projected_columns(features, bulk)
        components = space.scaled_by_decay(shifts)[:, columns]
        for n in sorted({len(components), min(len(components), _FEW_DIMENSIONS)}, reverse=True):
            projection = replace(raw, mean=space.mean[columns], components=components[:n])
            found.append(_Candidate(features, projection))
    if not found or (not must_project and len(feature_sets[0].columns) <= _RAW_DIMENSIONS):
        found.append(_Candidate(feature_sets[0], raw))
    return found


def _projected_columns(features: Features, bulk: Bulk | None) -> np.ndarray:
    """A ligand's last column is its distance, which only tells whether it is unbound."""
    return features.columns[:-1] if bulk else features.columns


def _mean_score(systems: list[Series], level: int, candidate: _Candidate) -> float:
    return float(np.mean([_score(candidate, series, level) for series in systems]))


def _score(candidate: _Candidate, series: Series, level: int) -> float:
    """The decay time of the slowest function of the states, in frames.

    It is the geometric mean of that on held-out data and that on all the data. The first alone
    would miss a process that only one fold holds, and the second alone would reward overfitting.
    """
    labels = candidate.on_all_features(series.frames).assign(series.frames)[0]
    labels = np.unique(labels, return_inverse=True)[1]
    if not labels.any():
        return 0.0
    level = min(level, n_levels(series) - 1)
    root = np.sqrt(np.bincount(labels) / len(labels))
    fold = folds(len(labels))
    correlations = _label_correlations(labels, root, series, level)
    whole = correlations.slowest(level)
    held_out = np.array([correlations.slowest(level, k) for k in range(N_FOLDS)])
    # Entry [fold, state] has two values: from the other folds, and from all the data.
    functions = np.stack([held_out / root, np.tile(whole / root, (N_FOLDS, 1))], axis=-1)

    def values(starts: np.ndarray, lag: int) -> np.ndarray:
        return functions[fold[starts], labels[starts + lag]]

    return float(np.sqrt(decay_times(values, series, level).prod()) * series.stride)


def _label_correlations(
    labels: np.ndarray, root: np.ndarray, series: Series, top: int
) -> Correlations:
    """The correlations of the states' indicator functions, up to the level `top`.

    `root` has the square root of each state's share of the frames, which whitens the indicators.
    """
    n = len(root)
    frames_after = series.frames_after
    rows = (folds(len(labels)) * n + labels) * n
    by_level = np.zeros((top + 1, N_FOLDS, n, n))
    for k in range(top + 1):
        starts = np.flatnonzero(frames_after >= 2**k)
        counts = np.bincount(rows[starts] + labels[starts + 2**k], minlength=N_FOLDS * n * n)
        by_level[k] = counts.reshape(N_FOLDS, n, n) / max(len(starts), 1)
    by_level = (by_level + by_level.transpose(0, 1, 3, 2)) / (2 * np.outer(root, root))
    # Project out the constant function, which never decays.
    along = by_level @ root
    along -= (along @ root)[..., None] * root / 2
    by_level -= along[..., None] * root + root[:, None] * along[..., None, :]
    return Correlations(by_level)


def _refined(best: _Candidate, series: Series, seed: int) -> Choice | None:
    """Finer states on the barrier, if the runs are far shorter than the slowest process."""
    features = best.features
    if features.space is None:
        return None
    own = series._replace(frames=take_columns(series.frames, features.columns))
    columns = _projected_columns(features, best.state_map.bulk)
    finer = refined(best.state_map, best.description, own, features.space, columns, seed)
    if finer is None:
        return None
    state_map, tried = finer
    return Choice(state_map, features, tried, is_refined=True)
