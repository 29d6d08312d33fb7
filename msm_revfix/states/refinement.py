"""Finer states on a barrier, for runs that are far shorter than the process that crosses it.

Such runs are restarted out of equilibrium within coarse states, and end before any delay has
forgotten that. So the states must be about as small as a frame's step along the slow coordinate.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.rough import RoughChain
from msm_revfix.core.printing import several
from msm_revfix.states.ivac import SlowSpace
from msm_revfix.states.kmeans import rough_centres
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.thinned import Series

# How the description of refined states ends.
REFINED = "refined along the slow coordinate"
# States are refined only if the slowest process takes so many times the length of a run, and the
# runs make so many times as many steps along it as runs in equilibrium would. Otherwise the usual
# states and a delay do as well, with more counts.
_LONGER = 10
_ENRICHED = 3
# The numbers of states that are tried in turn, as far as each state has `_FRAMES_A_STATE` frames.
_SIZES = (100, 200, 400, 800, 1600)
_FRAMES_A_STATE = 50
# Refinement ends when only this share of the steps from the barrier stay in their state. Still
# finer states have so few counts that the model comes out too slow.
_STAYS = 0.06
# The clustering sees the slow coordinate, stretched by this factor so that the states are thin
# along it, and beside it so many directions, which keep parallel channels apart.
_STRETCH = 2.3
_DIMENSIONS = 3
# The frames that are drawn for each clustering, enough for 30 in each of the most states.
_DRAWN = 50_000

# For each candidate: its description, its score in frames, and whether it was chosen.
Tried = list[tuple[str, float, bool]]


@dataclass(frozen=True, eq=False)
class _Slowest:
    """The slowest process of a rough model on some states.

    Attributes:
        time: its timescale, in rows of the series.
        right: the value of its eigenvector in each frame.
        flux: each frame's share of the flux along it, which is large on the barrier.
        enrichment: the steps along it that the runs make, over those of runs in equilibrium.
        stays: the probability that a state on the barrier is not left in one step.
    """

    time: float
    right: np.ndarray
    flux: np.ndarray
    enrichment: float = 0.0
    stays: float = 1.0

    @classmethod
    def of(cls, state_map: StateMap, series: Series) -> "_Slowest":
        labels = state_map.assign(series.frames)[0]
        starts = np.flatnonzero(series.frames_after > 0)
        n = labels.max() + 1
        counts = csr_array((np.ones(len(starts)), (labels[starts], labels[starts + 1])), (n, n))
        right, flux = np.zeros((2, n))
        chain = RoughChain.of(counts)
        if chain is None:
            return cls(0.0, right[labels], flux[labels])
        gap = chain.modes[0][0]
        mode = chain.modes[1][:, 0]
        squares = chain.squared_steps(mode) / (2 * gap)
        right[chain.states] = mode
        flux[chain.states] = chain.pi * squares
        enrichment = chain.starts @ squares / (chain.starts @ mode**2)
        stays = flux[chain.states] @ chain.matrix.diagonal()
        flux_by_frame = flux[labels] / np.bincount(labels)[labels]
        return cls(1 / gap, right[labels], flux_by_frame, enrichment, stays)

    def direction(self, points: np.ndarray) -> np.ndarray:
        """The slope of the eigenvector over `points` on the barrier, with the length `_STRETCH`."""
        root = np.sqrt(self.flux)
        design = np.c_[np.ones(len(points)), points] * root[:, None]
        slope = np.linalg.lstsq(design, self.right * root, rcond=1e-6)[0][1:]
        return _STRETCH * slope / max(np.linalg.norm(slope), 1e-300)


def refined(
    start: StateMap,
    description: str,
    series: Series,
    space: SlowSpace,
    columns: np.ndarray,
    seed: int,
) -> tuple[StateMap, Tried] | None:
    """Finer states than `start`, and all that were tried; None if no finer ones are needed.

    `series` has the features that `start` takes, which are these `columns` of `space`. The score of
    each candidate is its slowest timescale, and `description` is that of `start`.
    """
    bulk = start.bulk
    is_clustered = bulk.is_bound(series.frames) if bulk else np.ones(len(series.frames), dtype=bool)
    sizes = [n for n in _SIZES if n * _FRAMES_A_STATE <= is_clustered.sum()]
    if series.typical_length < 3 or not sizes or not space.outlasts_runs():
        return None
    rng = np.random.default_rng(seed)
    rows = space.in_steps()[:, columns]
    in_steps = replace(start, mean=space.mean[columns], components=rows)

    def clustered(components: np.ndarray, weights: Any, n_states: int) -> StateMap:
        weights = weights * is_clustered
        drawn = rng.choice(len(weights), _DRAWN, p=weights / weights.sum())
        projection = replace(in_steps, components=components)
        points = projection.project(series.frames)
        centres = rough_centres(drawn, points.__getitem__, n_states - bool(bulk), seed)
        return replace(projection, centres=centres)

    # The barrier may show only on states that are measured in steps, so those are tried too.
    first = _Slowest.of(start, series)
    other = _Slowest.of(clustered(rows[:_DIMENSIONS], 1.0, sizes[0]), series)
    found = max(first, other, key=lambda one: one.time)
    if found.time < _LONGER * series.typical_length or found.enrichment < _ENRICHED:
        return None

    points = in_steps.project(series.frames)
    best = start
    scores = {description: first.time}
    for n_states in sizes:
        components = np.vstack([found.direction(points) @ rows, rows[:_DIMENSIONS]])
        # With these weights, half of the frames that are clustered come from the barrier.
        new = clustered(components, found.flux + 1 / len(points), n_states)
        time_before = found.time
        found = _Slowest.of(new, series)
        if found.time < time_before / 2:
            break  # The barrier has come apart.
        best = new
        description = f"{several(n_states, 'state')} {REFINED}"
        scores[description] = found.time
        if found.stays < _STAYS:
            break
    if best is start:
        return None
    return best, [
        (name, time * series.stride, name == description) for name, time in scores.items()
    ]
