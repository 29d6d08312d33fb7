"""States as the cells of a regular grid."""

import math
from typing import Any, Self

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError
from msm_revfix.states.ragged import RaggedTransformer

# The largest grid. More cells are surely a mistake, and their centres alone would fill the memory.
_MAX_CELLS = 10_000_000


class GridStates(RaggedTransformer):
    """Features to the labels of grid cells, numbered with the last feature running fastest.

    Args:
        n_bins: the number of bins along a feature: one number for all, or one for each feature.
        bounds: `(low, high)`, or one such pair for each feature. A frame outside gets label -1.
            By default the bounds are those of the fitted data, and the outer bins are open.
        periodic: whether a feature wraps around from `high` to `low`: one flag, or one for each
            feature. It needs `bounds`.

    Attributes:
        edges_: the bin edges of each feature.
        cluster_centers_: the centre of each cell, with one row for each label.

    Example:
        >>> mr.GridStates(4, bounds=(0, 1)).fit_transform(np.array([0.1, 0.6, 1.5])).tolist()
        [0, 2, -1]
    """

    def __init__(self, n_bins: Any = 30, *, bounds: Any = None, periodic: Any = False) -> None:
        self.n_bins = n_bins
        self.bounds = bounds
        self.periodic = periodic

    def fit(self, X: Any, y: Any = None) -> Self:
        """Lay out the grid.

        Args:
            X: a (frames, features) array, or a list with one for each trajectory.
            y: ignored.

        Returns:
            This transformer.
        """
        arrays = [array for array in self._to_fit(X) if len(array)]
        bins = [whole_number(n, "n_bins") for n in self._by_feature(self.n_bins, "n_bins").tolist()]
        if math.prod(bins) > _MAX_CELLS:
            raise InputError(
                f"The grid would have more than {_MAX_CELLS:,} cells. Use fewer bins or "
                "features, or KMeansStates."
            )
        self._wraps = self._by_feature(self.periodic, "periodic").astype(bool)
        self._open = self.bounds is None
        if self._open and self._wraps.any():
            raise InputError("A periodic grid needs its bounds, such as bounds=(-pi, pi).")
        if self._open:
            low = np.min([array.min(axis=0) for array in arrays], axis=0).astype(float)
            high = np.max([array.max(axis=0) for array in arrays], axis=0).astype(float)
            high = np.where(high > low, high, low + 1)
        else:
            low, high = self._by_feature(self.bounds, "bounds", (2,)).astype(float).T
        if not np.all((low < high) & np.isfinite(high - low)):
            raise InputError(f"bounds must be finite, with low below high; got {self.bounds!r}.")
        self.edges_ = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, bins, strict=True)]
        return self

    @property
    def cluster_centers_(self) -> np.ndarray:
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in self.edges_]
        return np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1).reshape(-1, len(middles))

    def transform(self, X: Any) -> Any:
        """Assign each frame to its cell.

        Args:
            X: a (frames, features) array, or a list of them.

        Returns:
            An array of labels, or a list of such arrays if `X` is a list.
        """
        return self._each(X, self._cells)

    def _by_feature(self, value: Any, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """An argument that was given once, or once for each feature, with an entry for each."""
        if np.shape(value) not in (shape, (1, *shape), (self.n_features_in_, *shape)):
            raise InputError(
                f"Give {name} once, or once for each of the {self.n_features_in_} features; got "
                f"{value!r}."
            )
        return np.broadcast_to(value, (self.n_features_in_, *shape))

    def _cells(self, frames: np.ndarray) -> np.ndarray:
        labels = np.zeros(len(frames), dtype=np.int32)
        outside = np.zeros(len(frames), dtype=bool)
        for values, edges, wraps in zip(frames.T, self.edges_, self._wraps, strict=True):
            n = len(edges) - 1
            low, high = edges[0], edges[-1]
            bins = np.floor((values - low) * (n / (high - low)))
            if wraps:
                bins -= n * np.floor(bins / n)
            elif not self._open:
                outside |= (values < low) | (values > high)
            labels = labels * n + np.clip(bins, 0, n - 1).astype(np.int32)
        labels[outside] = -1
        return labels
