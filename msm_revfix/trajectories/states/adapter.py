"""Any scikit-learn transformer or clusterer, on lists of trajectories."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone, is_clusterer
from sklearn.neighbors import NearestNeighbors

from msm_revfix.trajectories.ragged import RaggedTransformer


class FramewiseAdapter(RaggedTransformer):
    """Fit `estimator` on all frames together, and apply it trajectory by trajectory.

    A transformer gives features; a clusterer or a mixture model gives labels. With a clusterer
    that cannot `predict`, such as DBSCAN, a frame takes the label of the nearest fitted frame.
    Its noise label, -1, is the label of unassigned frames.

    Attributes:
        estimator_: the fitted copy of `estimator`.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any = None) -> Self:
        frames, estimator = np.concatenate(self._to_fit(X)), clone(self.estimator)
        self._neighbours = None
        if hasattr(estimator, "transform") or hasattr(estimator, "predict"):
            estimator.fit(frames)
        elif hasattr(estimator, "fit_predict"):
            self._labels = np.maximum(estimator.fit_predict(frames.copy()), -1)
            self._neighbours = NearestNeighbors(n_neighbors=1).fit(frames)
        else:
            raise ValueError(
                f"{type(estimator).__name__} cannot be applied to new frames. Use an estimator "
                "that has transform, predict or fit_predict."
            )
        self.estimator_ = estimator
        return self

    def transform(self, X: Any) -> Any:
        """The features or the label of each frame."""
        return self._each(X, self._apply)

    def _apply(self, frames: np.ndarray) -> np.ndarray:
        if self._neighbours is not None:
            return self._labels[self._neighbours.kneighbors(frames, return_distance=False)[:, 0]]
        frames = frames.copy()  # some transformers work in place
        if is_clusterer(self.estimator_) or not hasattr(self.estimator_, "transform"):
            return self.estimator_.predict(frames)
        return np.asarray(self.estimator_.transform(frames))
