"""The fitted way from a frame's features to its label, as plain arrays."""

from dataclasses import dataclass, replace

import numpy as np

from msm_revfix.states.bulk import Bulk, visible_features
from msm_revfix.states.kmeans import nearest_by_distance, rough_centres
from msm_revfix.states.ragged import in_chunks
from msm_revfix.states.rmsd import nearest_by_rmsd
from msm_revfix.states.tica import projected

# The reach is a multiple of a high quantile of the known frames' distances from their centres. The
# quantile ignores a few outliers, and the factor leaves room for further runs of the same kind.
_USUAL_QUANTILE = 0.999
_BEYOND = 1.25


@dataclass(frozen=True, eq=False)
class StateMap:
    """A projection, if there is one, and then the nearest centre.

    Attributes:
        centres: a row for each state; or for RMSD, a structure for each.
        mean, components: of the projection, as in `TICAFeatures`.
        unbound_distance: beyond it a ligand is unbound, and has the label after the centres'.
        reach: a frame that is further than this from every centre is unlike those that made them.
        limits: likewise for a frame with a feature outside these two rows. The projection leaves
            out what was fast in those frames, and that is where a new conformation may lie.
    """

    centres: np.ndarray
    mean: np.ndarray | None = None
    components: np.ndarray | None = None
    unbound_distance: float | None = None
    reach: float = np.inf
    limits: np.ndarray | None = None

    @property
    def bulk(self) -> Bulk | None:
        return None if self.unbound_distance is None else Bulk(self.unbound_distance)

    @property
    def n_states(self) -> int:
        return len(self.centres) + bool(self.bulk)

    def project(self, frames: np.ndarray) -> np.ndarray:
        """The coordinates in which the centres lie."""
        seen = visible_features(frames, self.bulk)
        return seen if self.components is None else projected(seen, self.mean, self.components)

    def clustered(self, frames: np.ndarray, n_clusters: int, seed: int) -> "StateMap":
        """The same projection, with centres from a quick k-means on frames in random order."""
        return replace(self, centres=rough_centres(frames, self.project, n_clusters, seed))

    def assign(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's label, and its distance from that centre."""
        nearest = nearest_by_rmsd if self.centres.ndim == 3 else nearest_by_distance
        labels, distances = nearest(self.project(frames), self.centres)
        if self.bulk:
            unbound = self.bulk.is_unbound(frames)
            labels[unbound] = len(self.centres)
            # So the frame that stands for the unbound state is the one with the farthest ligand.
            distances[unbound] = -frames[unbound, -1]
        return labels, distances

    def among(self, columns: np.ndarray, width: int) -> "StateMap":
        """The same map for frames of `width` features, of which it reads these columns."""
        if np.array_equal(columns, np.arange(width)):
            return self
        seen = columns[:-1] if self.bulk else columns
        own = np.eye(len(seen)) if self.components is None else self.components
        mean = np.zeros(width - bool(self.bulk))
        if self.mean is not None:
            mean[seen] = self.mean
        components = np.zeros((len(own), len(mean)))
        components[:, seen] = own
        limits = np.repeat([[-np.inf], [np.inf]], width, axis=1)
        if self.limits is not None:
            limits[:, columns] = self.limits
        return replace(self, mean=mean, components=components, limits=limits)

    def n_far(self, frames: np.ndarray, distances: np.ndarray) -> int:
        """How many of the frames, with their distances from `assign`, are unlike the known ones."""
        is_far = distances > self.reach
        if self.limits is not None:
            is_outside = ((frames < self.limits[0]) | (frames > self.limits[1])).any(axis=1)
            if self.bulk:
                is_outside &= self.bulk.is_bound(frames)
            is_far |= is_outside
        return int(is_far.sum())

    def reaching(self, frames: np.ndarray) -> "StateMap":
        """With the reach and the limits of these frames, from which the centres were made."""
        rounding = 1e-4 * np.ptp(self.centres)
        reach = _BEYOND * np.quantile(self.assign(frames)[1], _USUAL_QUANTILE) + rounding
        if self.components is None:
            return replace(self, reach=reach)
        low, high = frames.min(axis=0), frames.max(axis=0)
        mean = frames.mean(axis=0, dtype=float)
        squares = sum(np.square(chunk - mean).sum(axis=0) for chunk in in_chunks(frames))
        margin = (_BEYOND - 1) * (high - low) + np.sqrt(squares / len(frames)) + 1e-4 * np.abs(high)
        return replace(self, reach=reach, limits=np.array([low - margin, high + margin]))
