"""Choosing the features and the projection on which the states resolve the slowest process best.

Each candidate clusters the frames, and is scored by how slowly the slowest function of its states
decays. `docs/theory/states.md` has the rules.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from msm_revfix.core.printing import several
from msm_revfix.states.bulk import Bulk
from msm_revfix.states.ivac import (
    N_FOLDS,
    Correlations,
    SlowSpace,
    decay_times,
    n_levels,
    stretches,
)
from msm_revfix.states.kmeans import rough_centres
from msm_revfix.states.refinement import refined
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.thinned import Series

USUAL_STATES = 100  # enough to resolve a barrier, and few enough for every state to have counts
_FEW_DIMENSIONS = 2  # slow coordinates, on which that many states are a fine grid
_RAW_DIMENSIONS = 30  # features, beyond which k-means on them follows only their noise

Tried = list[tuple[str, float, bool]]  # each candidate's description, its score, and whether it won


@dataclass(frozen=True)
class Open:
    """What the user left open.

    Attributes:
        n_states: None if that is open too.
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
    """The columns and groups that a candidate reads, and the groups that its states are made of."""

    columns: np.ndarray
    groups: list[str]
    used: list[str]
    space: SlowSpace | None = None


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`state_map` has the projection, and gets its centres from `clustered`."""

    features: Features
    state_map: StateMap

    def clustered(self, frames: np.ndarray, n_clusters: int, seed: int) -> "_Candidate":
        own = taken(frames, self.features.columns)
        centres = rough_centres(own, self.state_map.project, n_clusters, seed)
        return replace(self, state_map=replace(self.state_map, centres=centres))

    @property
    def description(self) -> str:
        *others, last = self.features.used or ["the features"]
        features = f"{', '.join(others)} and {last}" if others else last
        if (components := self.state_map.components) is not None:
            features = f"{several(len(components), 'slow coordinate')} of {features}"
        return f"{several(self.state_map.n_states, 'state')} on {features}"


def choose_states(
    series: Series, frames: np.ndarray, n_clusters: int, bulk: Bulk | None, asked: Open, seed: int
) -> tuple[StateMap, Features, Tried]:
    """The best candidate with so many clusters. `frames` are those to cluster, in random order."""
    parts, centred, shifts = _by_system(series, asked.systems)
    feature_sets = _feature_sets(centred, asked.groups, bulk)
    candidates = _candidates(feature_sets, bulk, asked.must_project, shifts)
    spaces = [features.space for features in feature_sets if features.space]
    if not spaces:  # no feature ever changes
        return candidates[0].clustered(frames, n_clusters, seed).state_map, feature_sets[0], []

    # All are scored at the lags of the slowest process that any features hold.
    level = max(spaces, key=lambda space: space.slowest_time).correlations.top_level
    n_compared = min(n_clusters, USUAL_STATES)
    candidates = [candidate.clustered(frames, n_compared, seed) for candidate in candidates]
    scores = [float(np.mean([_score(one, part, level) for part in parts])) for one in candidates]
    winner = int(np.argmax(scores))
    if n_clusters > n_compared:
        candidates[winner] = candidates[winner].clustered(frames, n_clusters, seed)
    best = candidates[winner]
    tried = [
        (candidate.description, score, candidate is best)
        for candidate, score in zip(candidates, scores, strict=True)
    ]
    if asked.n_states is None and (finer := _refined(best, series, seed)):
        return finer[0], best.features, finer[1]
    return best.state_map, best.features, tried


def taken(frames: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Without a copy, if those are all the columns."""
    return frames if len(columns) == frames.shape[1] else frames.take(columns, axis=1)


def _by_system(
    series: Series, first_runs: tuple[int, ...]
) -> tuple[list[Series], Series, np.ndarray | None]:
    """The series of each system; that of all with the systems' means made equal; and the shifts."""
    if not first_runs:
        return [series], series, None
    system = np.unique(np.searchsorted(first_runs, series.numbers, "right"), return_inverse=True)[1]
    parts = [series.of_runs(system == k) for k in range(system.max() + 1)]
    means = np.array([part.frames.mean(axis=0, dtype=float) for part in parts])
    shifts = means - series.frames.mean(axis=0, dtype=float)
    offsets = shifts.astype(series.frames.dtype)[np.repeat(system, series.lengths)]
    return parts, series._replace(frames=series.frames - offsets), shifts


def _feature_sets(series: Series, widths: dict[str, int], bulk: Bulk | None) -> list[Features]:
    """Each group of features by itself, and then all of them together.

    A process that is not linear in a few features is drowned when many others stand beside them.
    """
    names, everything = list(widths), np.arange(series.frames.shape[1])
    if len(names) < 2:
        seen = series._replace(frames=bulk.contacts(series.frames)) if bulk else series
        return [Features(everything, names, names, SlowSpace.of(seen))]
    first, *others = np.split(everything, np.cumsum(list(widths.values()))[:-1])
    found = [Features(first, names[:1], names[:1], SlowSpace.of(series, first))]
    for name, own in zip(names[1:], others, strict=True):
        found.append(
            Features(np.r_[first, own], [names[0], name], [name], SlowSpace.of(series, own))
        )
    return [*found, Features(everything, names, names, SlowSpace.of(series))]


def _candidates(
    feature_sets: list[Features], bulk: Bulk | None, must_project: bool, shifts: np.ndarray | None
) -> list[_Candidate]:
    raw = StateMap(np.empty(0), unbound_distance=bulk.distance if bulk else None)
    found = []
    for features in feature_sets:
        if (space := features.space) is None:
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


def _score(candidate: _Candidate, series: Series, level: int) -> float:
    """The decay time of the slowest function of the states, in frames.

    It is the geometric mean of that on held-out data and that on all the data. The first alone
    would miss a process that only one fold holds, and the second alone would reward overfitting.
    """
    labels = candidate.state_map.assign(taken(series.frames, candidate.features.columns))[0]
    labels = np.unique(labels, return_inverse=True)[1]
    if not labels.any():
        return 0.0
    level = min(level, n_levels(series) - 1)
    root, fold = np.sqrt(np.bincount(labels) / len(labels)), stretches(len(labels)) % N_FOLDS
    correlations = _of_labels(labels, root, series, level)
    whole = correlations.leading(level, 1)[1][:, 0]
    vectors = np.array([correlations.leading(level, 1, k)[1][:, 0] for k in range(N_FOLDS)])
    functions = np.stack([vectors / root, np.tile(whole / root, (N_FOLDS, 1))], axis=-1)

    def values(starts: np.ndarray, lag: int) -> np.ndarray:
        return functions[fold[starts], labels[starts + lag]]

    return float(np.sqrt(decay_times(values, series, level).prod()) * series.stride)


def _of_labels(labels: np.ndarray, root: np.ndarray, series: Series, top: int) -> Correlations:
    """Those of the states' indicators, without the constant. `root` is that of their shares."""
    n, room = len(root), series.room
    rows = (stretches(len(labels)) % N_FOLDS * n + labels) * n
    by_level = np.zeros((top + 1, N_FOLDS, n, n))
    for k in range(top + 1):
        starts = np.flatnonzero(room >= 2**k)
        counts = np.bincount(rows[starts] + labels[starts + 2**k], minlength=N_FOLDS * n * n)
        by_level[k] = counts.reshape(N_FOLDS, n, n) / max(len(starts), 1)
    by_level = (by_level + by_level.transpose(0, 1, 3, 2)) / (2 * np.outer(root, root))
    along = by_level @ root
    along -= (along @ root)[..., None] * root / 2
    by_level -= along[..., None] * root + root[:, None] * along[..., None, :]
    return Correlations(by_level)


def _refined(best: _Candidate, series: Series, seed: int) -> tuple[StateMap, Tried] | None:
    """Finer states on the barrier, if the runs are far shorter than the slowest process."""
    features = best.features
    if features.space is None:
        return None
    own = series._replace(frames=taken(series.frames, features.columns))
    columns = _projected_columns(features, best.state_map.bulk)
    if (finer := refined(best.state_map, own, features.space, columns, seed)) is None:
        return None
    state_map, times = finer
    last = len(times) - 1
    return state_map, [
        (name or best.description, time, k == last) for k, (name, time) in enumerate(times)
    ]
