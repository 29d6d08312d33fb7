"""Choosing the features, the projection and the number of states by held-out kinetics.

A candidate's *score* is the integrated autocorrelation time of its slowest process, found on seven
folds of the data and measured on the eighth. `docs/theory/states.md` has the rules.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from msm_revfix.presentation.tables import several
from msm_revfix.trajectories.states.ivac import (
    N_FOLDS,
    Correlations,
    SlowSpace,
    lower_end,
    n_levels,
    stretches,
)
from msm_revfix.trajectories.states.kmeans import rough_centres
from msm_revfix.trajectories.states.refinement import refined
from msm_revfix.trajectories.states.state_map import StateMap
from msm_revfix.trajectories.states.thinned import Series

USUAL_STATES, _FINE, _COARSE = 100, 300, 30
_FRAMES_A_STATE = 100  # from which finer states are tried, and below which coarser ones are
_GAIN, _ERRORS = 0.15, 2  # what a candidate must gain, as a share and in standard errors
_RARE_GAIN = 0.5  # or in the sample, for a process that is too rare to be confirmed
_FEW_DIMENSIONS, _RAW_DIMENSIONS = 2, 30


@dataclass(frozen=True)
class Open:
    """What the user left open.

    Attributes:
        n_states: None if that is open too.
        must_project: clustering the features themselves is no candidate.
        groups: the name and the width of each group of features, if there are some to try. The
            first is always used.
    """

    n_states: int | None = None
    must_project: bool = False
    groups: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Features:
    """The columns and groups that a candidate reads, and the groups that its states are made of."""

    columns: np.ndarray
    groups: list[str]
    used: list[str]
    space: SlowSpace | None = None


@dataclass(frozen=True, eq=False)
class _Candidate:
    state_map: StateMap
    features: Features
    correlations: Correlations


def choose_states(
    plain: StateMap, series: Series, frames: np.ndarray, asked: Open, seed: int
) -> tuple[StateMap, Features, list[tuple[str, float, bool]]]:
    """`plain` clusters the first group of features as they are, of which `frames` are a sample.

    Returns the winner, and each candidate's description, score, and whether it won.
    """
    seen = series._replace(frames=plain.bulk.contacts(series.frames)) if plain.bulk else series
    names, columns = list(asked.groups)[:1], np.arange(frames.shape[1])
    own = Features(columns, names, names, SlowSpace.of(seen, columns[: seen.frames.shape[1]]))
    joined, alone = _other_groups(seen, asked.groups, own)
    if joined.space is None:
        return plain, own, []

    def candidate(state_map: StateMap, features: Features, level: int | None) -> _Candidate:
        labels = state_map.assign(taken(series.frames, features.columns))[0]
        return _Candidate(state_map, features, _of_labels(labels, series, level))

    def projected(features: Features) -> StateMap:
        space = features.space
        assert space is not None
        kept = features.columns[: len(features.columns) - bool(plain.bulk)]
        components = space.components(space.correlations.top_level)[1][:, kept]
        return replace(plain, mean=space.mean[kept], components=components)

    best = first = candidate(plain, own, None)
    level = max(joined.space.correlations.top_level, first.correlations.top_level)
    tried, n_states = [] if asked.must_project else [first], plain.n_states

    def consider(start: StateMap, features: Features, n_states: int) -> None:
        nonlocal best
        some = frames if features is own else series.shuffled(features.columns, seed)[0]
        centres = rough_centres(some, start.project, n_states - bool(plain.bulk), seed)
        tried.append(new := candidate(replace(start, centres=centres), features, level))
        if len(tried) == 1 or _is_better(new.correlations, best.correlations, level):
            best = new

    consider(slow := projected(joined), joined, n_states)
    if slow.components is not None and len(slow.components) > _FEW_DIMENSIONS:
        consider(replace(slow, components=slow.components[:_FEW_DIMENSIONS]), joined, n_states)
    for features in alone:  # a process that is not linear in them is drowned among the others
        consider(projected(features), features, n_states)
    if asked.n_states is None and len(frames) >= _FRAMES_A_STATE * _FINE:
        if best is not first or len(columns) <= _RAW_DIMENSIONS:
            consider(best.state_map, best.features, _FINE)
    elif asked.n_states is None and n_states > _COARSE and len(frames) < _FRAMES_A_STATE * n_states:
        consider(best.state_map, best.features, _COARSE)

    won = best.features
    if asked.n_states is None and won.space is not None:
        taken_series = series._replace(frames=taken(series.frames, won.columns))
        kept = won.columns[: len(won.columns) - bool(plain.bulk)]
        if finer := refined(best.state_map, taken_series, won.space, kept, seed):
            times = [(name or _described(best), time) for name, time in finer[1]]
            return finer[0], won, [(*row, row is times[-1]) for row in times]
    rows = [
        (_described(c), float(c.correlations.held_out(level).mean() * series.stride), c is best)
        for c in tried
    ]
    return best.state_map, won, rows


def taken(frames: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Without a copy, if those are all the columns."""
    return frames if len(columns) == frames.shape[1] else frames.take(columns, axis=1)


def _other_groups(
    series: Series, widths: dict[str, int], own: Features
) -> tuple[Features, list[Features]]:
    """`own` with each further group that holds a slower process, and each further group alone."""
    joined, alone, bounds = own, [], np.cumsum(list(widths.values()))
    for name, start, stop in zip(list(widths)[1:], bounds, bounds[1:], strict=False):
        if (space := SlowSpace.of(series, np.arange(start, stop))) is None:
            continue
        alone.append(Features(np.r_[own.columns, start:stop], [*own.groups, name], [name], space))
        columns, groups = np.r_[joined.columns, start:stop], [*joined.groups, name]
        wider, old = SlowSpace.of(series, columns) or space, joined.space
        level = max(s.correlations.top_level for s in (old or wider, wider))
        if old is None or _is_better(wider.correlations, old.correlations, level, confirmed=True):
            joined = Features(columns, groups, groups, wider)
    return joined, alone


def _is_better(new: Correlations, old: Correlations, level: int, confirmed: bool = False) -> bool:
    """Unless it must be `confirmed`, a process may count that too few folds hold for that."""
    now, before = new.held_out(level), old.held_out(level)
    gain = now - before
    if gain.mean() > _GAIN * abs(before.mean()) and lower_end(gain, _ERRORS) > 0:
        return True
    values = [correlations.leading(level, 1)[0][0] for correlations in (new, old)]
    return not confirmed and gain.mean() > 0 and values[0] > (1 + _RARE_GAIN) * values[1]


def _of_labels(labels: np.ndarray, series: Series, top: int | None) -> Correlations:
    """Those of the states' indicators, without the constant. Up to the level `top`, if given."""
    labels = np.unique(labels, return_inverse=True)[1]
    shares, n, room = np.bincount(labels) / len(labels), labels.max() + 1, series.room
    rows = (stretches(len(labels)) % N_FOLDS * n + labels) * n
    levels = range(n_levels(series) if top is None else top + 1)
    by_level = np.zeros((len(levels), N_FOLDS, n, n), np.float32)
    for k in levels:
        starts = np.flatnonzero(room >= 2**k)
        counts = np.bincount(rows[starts] + labels[starts + 2**k], minlength=N_FOLDS * n * n)
        by_level[k] = counts.reshape(N_FOLDS, n, n) / max(len(starts), 1)
    root = np.sqrt(shares).astype(np.float32)
    by_level = (by_level + by_level.transpose(0, 1, 3, 2)) / (2 * np.outer(root, root))
    along = by_level @ root
    along -= (along @ root)[..., None] * root / 2
    by_level -= along[..., None] * root + root[:, None] * along[..., None, :]
    return Correlations(by_level)


def _described(candidate: _Candidate) -> str:
    state_map, groups = candidate.state_map, candidate.features.used
    features = " and ".join(filter(None, [", ".join(groups[:-1]), *groups[-1:]])) or "the features"
    if state_map.components is not None:
        features = f"{several(len(state_map.components), 'slow coordinate')} of {features}"
    return f"{several(state_map.n_states, 'state')} on {features}"
