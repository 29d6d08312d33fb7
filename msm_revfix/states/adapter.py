"""Any scikit-learn transformer or clusterer, on lists of trajectories."""

from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import clone, is_clusterer
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import get_tags

from msm_revfix.core.messages import InputError
from msm_revfix.states.ragged import RaggedTransformer


class FramewiseAdapter(RaggedTransformer):
    """Fit `estimator` on all frames together, and apply it trajectory by trajectory.

    A transformer gives dense features; a clusterer or a mixture model gives labels. With an
    estimator that cannot take new frames, such as DBSCAN or TSNE, a frame gets the result of the
    nearest fitted frame. A clusterer's noise label, -1, is the label of unassigned frames.

    Args:
        estimator: a scikit-learn transformer, clusterer, mixture model or pipeline.

    Attributes:
        estimator_: the fitted copy of `estimator`.

    Example:
        >>> from sklearn.decomposition import PCA
        >>> [run.shape for run in mr.FramewiseAdapter(PCA(1)).fit_transform([np.eye(3), np.eye(3)])]
        [(3, 1), (3, 1)]
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a copy of the estimator on the frames of all trajectories.

        Args:
            X: a (frames, features) array, or a list with one for each trajectory.
            y: the targets of a supervised estimator, with one array for each trajectory.

        Returns:
            This transformer.
        """
        arrays = self._to_fit(X)
        estimator = clone(self.estimator)
        frames = np.concatenate(arrays)
        self._example = frames[:1].copy()
        self._neighbours = None
        if y is not None and np.ndim(y[0]) and len(y) == len(arrays):
            y = np.concatenate(y)
        given = (frames,) if y is None else (frames, y)
        if hasattr(estimator, "transform") or hasattr(estimator, "predict"):
            estimator.fit(*given)
        else:
            self._neighbours = NearestNeighbors(n_neighbors=1).fit(frames.copy())
            self._fitted = _results_of_fit(estimator, given)
        self.estimator_ = estimator
        return self

    def transform(self, X: Any) -> Any:
        """Apply the fitted estimator to each frame.

        Args:
            X: a (frames, features) array, or a list of them.

        Returns:
            An array of features or labels, or a list of such arrays if `X` is a list.
        """
        return self._each(X, self._apply)

    @property
    def _allows_nan(self) -> bool:
        steps = getattr(self.estimator, "steps", None)
        first = steps[0][1] if steps else self.estimator
        return hasattr(first, "__sklearn_tags__") and get_tags(first).input_tags.allow_nan

    def _stand_in(self) -> np.ndarray:
        return self._example

    def _apply(self, frames: np.ndarray) -> np.ndarray:
        if self._neighbours is not None:
            return self._fitted[self._neighbours.kneighbors(frames, return_distance=False)[:, 0]]
        # Copied, as some transformers work in place. k-means needs the dtype that it was fitted on.
        frames = frames.astype(
            self._example.dtype if self._example.dtype.kind == "f" else frames.dtype
        )
        estimator = self.estimator_
        if hasattr(estimator, "predict") and (
            is_clusterer(estimator) or not hasattr(estimator, "transform")
        ):
            return estimator.predict(frames)
        return _dense(estimator.transform(frames))


def _results_of_fit(estimator: Any, given: tuple) -> np.ndarray:
    """The labels or features of the fitted frames, from an estimator that takes no new frames."""
    if hasattr(estimator, "fit_predict"):
        return np.maximum(estimator.fit_predict(*given), -1)
    if hasattr(estimator, "fit_transform"):
        return _dense(estimator.fit_transform(*given))
    raise InputError(
        f"{type(estimator).__name__} gives neither features nor labels. Use an estimator that has "
        "transform, predict, fit_transform or fit_predict."
    )


def _dense(features: Any) -> np.ndarray:
    return features.toarray() if issparse(features) else np.asarray(features)
