"""Finer states on a barrier, for runs that are far shorter than the process that crosses it.

Such runs are restarted out of equilibrium within coarse states, and end before any delay has
forgotten that. So the states must be about as small as a frame's step along the slow coordinate.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.rough import RoughChain
from msm_revfix.core.printing import several
from msm_revfix.states.ivac import SlowSpace
from msm_revfix.states.kmeans import rough_centres
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.thinned import Series

REFINED = "refined along the slow coordinate"
_LONGER, _ENRICHED = 10, 3  # times a run's length; and times the steps that equilibrium would make
_SIZES, _FRAMES_A_STATE = (100, 200, 400, 800, 1600), 50
# Of the steps from the barrier, those that may stay in their state. Still finer states have so few
# counts that the model comes out too slow.
_STAYS = 0.06
_STRETCH, _DIMENSIONS = 2.3, 3
_DRAWN = 50_000


@dataclass(frozen=True, eq=False)
class _Slowest:
    """The slowest process of some labels. `right` and `flux` have an entry for each frame."""

    time: float  # in rows of the series
    right: np.ndarray  # the eigenvector
    flux: np.ndarray  # the share of the flux along it
    enrichment: float = 0.0
    stays: float = 1.0  # the probability that a state on the barrier is not left in one step

    @classmethod
    def of(cls, labels: np.ndarray, series: Series) -> "_Slowest":
        starts, n = np.flatnonzero(series.room > 0), labels.max() + 1
        counts = csr_array((np.ones(len(starts)), (labels[starts], labels[starts + 1])), (n, n))
        right, flux = np.zeros((2, n))
        if (chain := RoughChain.of(counts)) is None:
            return cls(0.0, right[labels], flux[labels])
        gap, mode = chain.modes[0][0], chain.modes[1][:, 0]
        squares = chain.squared_steps(mode) / (2 * gap)
        right[chain.states], flux[chain.states] = mode, chain.pi * squares
        enrichment = chain.starts @ squares / (chain.starts @ mode**2)
        stays = (chain.pi * squares) @ chain.matrix.diagonal()
        return cls(
            1 / gap, right[labels], flux[labels] / np.bincount(labels)[labels], enrichment, stays
        )


def refined(
    start: StateMap, series: Series, space: SlowSpace, columns: np.ndarray, seed: int
) -> tuple[StateMap, list[tuple[str, float]]] | None:
    """Finer states, and each that was tried with its timescale in frames; None if none is needed.

    `series` has the features that `start` takes, which are these `columns` of `space`. The first
    that was tried is `start`, and has no name.
    """
    length, bulk, tried = np.median(np.repeat(series.lengths, series.lengths)), start.bulk, []
    is_clustered = bulk.lacks(series.frames) if bulk else np.ones(len(series.frames), dtype=bool)
    sizes = [n for n in _SIZES if n * _FRAMES_A_STATE <= is_clustered.sum()]
    if length < 3 or not sizes or not space.outlasts_runs():
        return None
    rng, mean, rows = np.random.default_rng(seed), space.mean[columns], space.in_steps()[:, columns]

    def clustered(components: np.ndarray, weights: np.ndarray, n_states: int) -> StateMap:
        new, weights = replace(start, mean=mean, components=components), weights * is_clustered
        drawn = series.frames[rng.choice(len(weights), _DRAWN, p=weights / weights.sum())]
        return replace(new, centres=rough_centres(drawn, new.project, n_states - bool(bulk), seed))

    plain = clustered(rows[:_DIMENSIONS], np.ones(len(series.frames)), sizes[0])
    first, other = (_Slowest.of(one.assign(series.frames)[0], series) for one in (start, plain))
    found = max(first, other, key=lambda one: one.time)
    if found.time < _LONGER * length or found.enrichment < _ENRICHED:
        return None
    points, best = replace(plain, components=rows).project(series.frames), start
    for n_states in sizes:
        design = np.c_[np.ones(len(points)), points] * (root := np.sqrt(found.flux))[:, None]
        slope = np.linalg.lstsq(design, found.right * root, rcond=1e-6)[0][1:]
        along = _STRETCH * slope / max(np.linalg.norm(slope), 1e-300) @ rows
        # Half of the frames that are clustered come from the barrier.
        new = clustered(
            np.vstack([along, rows[:_DIMENSIONS]]), found.flux + 1 / len(points), n_states
        )
        before, found = found, _Slowest.of(new.assign(series.frames)[0], series)
        if found.time < before.time / 2:
            break  # the barrier has come apart
        best = new
        tried.append((f"{several(n_states, 'state')} {REFINED}", found.time * series.stride))
        if found.stays < _STAYS:
            break
    return (best, [("", first.time * series.stride), *tried]) if tried else None
