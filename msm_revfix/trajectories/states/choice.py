"""Choosing the features, the projection and the number of states by held-out kinetics.

A candidate's *score* is the integrated autocorrelation time of its slowest process, found on seven
folds of the data and measured on the eighth. `docs/states.md` has the rules.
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
class Chosen:
    """`tried` has a row for each candidate: its description, score, and whether it was chosen."""

    state_map: StateMap
    groups: list[str]
    columns: np.ndarray  # of all the features, those that the map takes
    tried: list[tuple[str, float, bool]]


@dataclass(frozen=True, eq=False)
class _Candidate:
    state_map: StateMap
    columns: np.ndarray
    correlations: Correlations


def choose_states(
    plain: StateMap, series: Series, frames: np.ndarray, asked: Open, seed: int
) -> tuple[Chosen, SlowSpace | None]:
    """`plain` clusters the first group of features as they are, of which `frames` are a sample.

    Also returns the slow directions of the features that were chosen.
    """
    seen = series._replace(frames=plain.bulk.contacts(series.frames)) if plain.bulk else series
    names, own = list(asked.groups)[:1], np.arange(frames.shape[1])
    space, groups, columns = _slowest_groups(seen, asked.groups, own)
    if space is None:
        return Chosen(plain, names, own, []), None

    def candidate(state_map: StateMap, used: np.ndarray) -> _Candidate:
        labels = state_map.assign(
            series.frames if len(used) == series.frames.shape[1] else series.frames[:, used]
        )[0]
        return _Candidate(state_map, used, _of_labels(labels, series, level))

    def clustered(start: StateMap, used: np.ndarray, n_states: int) -> _Candidate:
        some = (
            frames
            if used is own
            else series.frames[:, used][np.random.default_rng(seed).permutation(len(series.frames))]
        )
        centres = rough_centres(some, start.project, n_states - bool(plain.bulk), seed)
        return candidate(replace(start, centres=centres), used)

    level = None
    best = first = candidate(plain, own)
    level = max(space.correlations.top_level, first.correlations.top_level)
    kept = columns[: len(columns) - bool(plain.bulk)]
    components = space.components(space.correlations.top_level)[1][:, kept]
    slow, n_states = replace(plain, mean=space.mean[kept], components=components), plain.n_states
    tried = [] if asked.must_project else [first]

    def consider(start: StateMap, used: np.ndarray, n_states: int) -> None:
        nonlocal best
        tried.append(new := clustered(start, used, n_states))
        if len(tried) == 1 or _is_better(new.correlations, best.correlations, level):
            best = new

    consider(slow, columns, n_states)
    if len(components) > _FEW_DIMENSIONS:
        consider(replace(slow, components=components[:_FEW_DIMENSIONS]), columns, n_states)
    if asked.n_states is None and len(frames) >= _FRAMES_A_STATE * _FINE:
        if best is not first or len(own) <= _RAW_DIMENSIONS:
            consider(best.state_map, best.columns, _FINE)
    elif asked.n_states is None and n_states > _COARSE and len(frames) < _FRAMES_A_STATE * n_states:
        consider(best.state_map, best.columns, _COARSE)

    rows = [
        (
            _described(c.state_map, names if c.columns is own else groups),
            float(c.correlations.held_out(level).mean() * series.stride),
            c is best,
        )
        for c in tried
    ]
    if best.columns is own and columns is not own:
        return Chosen(best.state_map, names, own, rows), SlowSpace.of(seen, own)
    return Chosen(best.state_map, groups, best.columns, rows), space


def _slowest_groups(
    series: Series, widths: dict[str, int], own: np.ndarray
) -> tuple[SlowSpace | None, list[str], np.ndarray]:
    """The first group, whose columns are `own`, and each other that holds a slower process."""
    space, names = SlowSpace.of(series, own[: series.frames.shape[1]]), list(widths)
    groups, columns, bounds = names[:1], own, np.cumsum(list(widths.values()))
    for name, start, stop in zip(names[1:], bounds, bounds[1:], strict=False):
        more = np.r_[columns, start:stop]
        if (wider := SlowSpace.of(series, more)) is None:
            continue
        level = max(s.correlations.top_level for s in (space or wider, wider))
        if space is None or _is_better(
            wider.correlations, space.correlations, level, confirmed=True
        ):
            space, groups, columns = wider, [*groups, name], more
    return space, groups, columns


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


def _described(state_map: StateMap, groups: list[str]) -> str:
    features = " and ".join(filter(None, [", ".join(groups[:-1]), *groups[-1:]])) or "the features"
    if state_map.components is not None:
        features = f"{several(len(state_map.components), 'slow coordinate')} of {features}"
    return f"{several(state_map.n_states, 'state')} on {features}"
