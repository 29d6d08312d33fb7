"""States by k-means."""

from typing import Any, Self

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from msm_revfix.runtime.parallel import one_thread
from msm_revfix.trajectories.ragged import RaggedTransformer, at_least
from msm_revfix.trajectories.states.lloyd import distances, lloyd, nearest_centres
from msm_revfix.trajectories.states.sample import MAX_FRAMES, FrameSample, seed_from
from msm_revfix.trajectories.states.seeding import first_centres

_CHUNK = 1 << 14


def new_sample(n_states: Any, max_frames: Any, random_state: Any) -> FrameSample:
    """An empty sample, with room for at least ten frames a state."""
    least = 10 * at_least(n_states, "n_states")
    return FrameSample(at_least(max_frames, "max_frames"), seed_from(random_state), least)


def require_frames(frames: np.ndarray, n_states: int) -> None:
    if len(frames) < n_states:
        raise ValueError(
            f"Cannot make {n_states} states from {len(frames)} frames. Ask for fewer states, or "
            "use more frames."
        )


class KMeansStates(RaggedTransformer):
    """Features to state labels, by k-means from a k-means++ start, as in scikit-learn.

    Args:
        n_states: the number of clusters.
        max_frames: the centres are fitted on a uniform sample of this many frames, fewer if
            that would pass 5e7 numbers, but at least ten a state.
        random_state: seeds the sample and the start.

    Attributes:
        cluster_centers_: one row a label.
    """

    def __init__(
        self, n_states: int = 100, *, max_frames: int = MAX_FRAMES, random_state: Any = None
    ) -> None:
        self.n_states = n_states
        self.max_frames = max_frames
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        sample = new_sample(self.n_states, self.max_frames, self.random_state)
        for k, array in enumerate(self._to_fit(X)):
            sample.add(k, [array])
        return self._fit_frames(sample.frames)

    def transform(self, X: Any) -> Any:
        """The label of the nearest centre, for each frame."""
        return self._each(X, lambda frames: self._assign(frames)[0])

    def _fit_frames(self, frames: np.ndarray) -> Self:
        require_frames(frames, self.n_states)
        frames, seed = np.array(frames, dtype=np.float64, order="C"), seed_from(self.random_state)
        with one_thread():  # with more, the order of the sums varies from run to run
            self.cluster_centers_ = _centres(frames, int(self.n_states), seed)
        self.n_features_in_ = frames.shape[1]
        return self

    def _assign(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's label, and its distance from that centre."""
        labels, found = np.empty(len(frames), dtype=np.int32), np.empty(len(frames))
        middle = self.cluster_centers_.mean(axis=0)  # about which the products keep their digits
        centres = self.cluster_centers_ - middle
        for start in range(0, len(frames), _CHUNK):
            part = slice(start, start + _CHUNK)
            chunk = frames[part] - middle
            labels[part] = nearest_centres(chunk, centres)
            found[part] = distances(chunk, centres, labels[part])
        return labels, found


def _centres(frames: np.ndarray, n_states: int, seed: int) -> np.ndarray:
    """scikit-learn's centres, by a faster way. `frames` is overwritten."""
    mean = frames.mean(axis=0)
    frames -= mean
    centres = lloyd(frames, first_centres(frames, n_states, seed))
    if centres is None:  # scikit-learn refills a cluster that runs empty
        with threadpool_limits(1):  # its own threads too
            centres = KMeans(n_states, n_init=1, random_state=seed).fit(frames).cluster_centers_
    return centres + mean
