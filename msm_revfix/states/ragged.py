"""Lists of trajectories of different lengths, and what the transformers on them share."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from msm_revfix.core.chains.checks import require_finite, whole_number
from msm_revfix.core.messages import InputError, InputWarning, warn_caller
from msm_revfix.core.plain_output import PlainOutput

# The frames that are worked on at a time, which bounds the size of temporary arrays.
CHUNK = 1 << 14
# Wide frames come fewer at a time, with at most this many values.
_CHUNK_VALUES = 1 << 22


def chunk_size(frames: np.ndarray) -> int:
    """The number of these frames to work on at a time."""
    return int(np.clip(_CHUNK_VALUES // max(frames[:1].size, 1), 1, CHUNK))


def in_chunks(frames: np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive views of the frames. An array without frames gives one empty chunk."""
    size = chunk_size(frames)
    return (frames[k : k + size] for k in range(0, max(len(frames), 1), size))


def take_columns(frames: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These columns of the frames, without a copy if they are all the columns."""
    return frames if len(columns) == frames.shape[1] else frames.take(columns, axis=1)


def exhaust(chunks: Iterable[np.ndarray]) -> None:
    """Read all the chunks, for the sake of whatever watches them pass."""
    for _ in chunks:
        pass


def split_trajectory(trajectory: Any, n_blocks: int) -> list[Any]:
    """Cut one trajectory into consecutive blocks of nearly equal length, for cross-validation.

    Pairs of frames across a cut are lost to the counts.

    Args:
        trajectory: an array with one row a frame, or an mdtraj trajectory.
        n_blocks: the number of blocks.

    Returns:
        The blocks, in their order in time.

    Example:
        >>> mr.split_trajectory(np.arange(5), 2)
        [array([0, 1]), array([2, 3, 4])]
    """
    if isinstance(trajectory, str) or not hasattr(trajectory, "__len__"):
        raise InputError("Pass an array or an mdtraj trajectory. Load a file first.")
    n_blocks = whole_number(n_blocks, "n_blocks")
    n_frames = len(trajectory)
    if n_blocks > n_frames:
        raise InputError(f"Cannot cut {n_frames} frames into {n_blocks} blocks. Use fewer blocks.")
    cuts = [k * n_frames // n_blocks for k in range(n_blocks + 1)]
    return [trajectory[start:stop] for start, stop in pairwise(cuts)]


def warn_if_periodic(X: Any) -> None:
    """Warn if `X` comes from `read_features` with periodic features that are not encoded."""
    if isinstance(X, list) and np.any(getattr(X, "periods", 0)):
        text = "Some features are periodic, but are treated as if not. Pass features.encoded()."
        warn_caller(InputWarning(text))


def feature_list(
    X: Any, n_features: int | None = None, allow_nan: bool = False
) -> tuple[list[np.ndarray], bool]:
    """Checked (frames, features) arrays, and whether `X` was one trajectory and not a list."""
    if hasattr(X, "__array__") and np.asarray(X).dtype != object:
        single = np.ndim(X) < 3
    elif isinstance(X, Iterable) and not isinstance(X, str) and not hasattr(X, "xyz"):
        X = list(X)
        single = bool(X) and isinstance(X[0], Real)
    else:
        single = True
    arrays = []
    for k, item in enumerate([X] if single else X):
        array = np.asarray(None if hasattr(item, "xyz") else item)
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
            raise InputError(
                f"Trajectory {k} is not an array of numbers with one row a frame. For MD "
                "trajectories, start with DihedralFeatures or DistanceFeatures."
            )
        arrays.append(array if array.ndim == 2 else array[:, None])
    if not arrays:
        raise InputError("Got no trajectories. Pass at least one.")
    width = n_features or max(arrays, key=len).shape[1]
    for k, array in enumerate(arrays):
        if len(array) and array.shape[1] != width:
            raise InputError(
                f"Trajectory {k} has {array.shape[1]} features, but {width} are expected. "
                "Compute the same features for all."
            )
        if not allow_nan:
            require_finite(array, f"Trajectory {k}")
    return [array.reshape(len(array), width) for array in arrays], single


class RaggedTransformer(PlainOutput, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Takes a list of feature trajectories and returns a list; one array gives one array."""

    n_features_in_: int

    @property
    def _allows_nan(self) -> bool:
        return False

    def _to_fit(self, X: Any) -> list[np.ndarray]:
        """The checked trajectories, whose number of features is recorded."""
        arrays = feature_list(X, allow_nan=self._allows_nan)[0]
        if not any(map(len, arrays)):
            raise InputError("The trajectories hold no frames.")
        if not arrays[0].shape[1]:
            raise InputError("The frames have no features. Give at least one column.")
        self.n_features_in_ = arrays[0].shape[1]
        return arrays

    def _each(self, X: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Apply `function` to each checked trajectory."""
        check_is_fitted(self)
        arrays, single = feature_list(X, self.n_features_in_, self._allows_nan)
        # scikit-learn refuses an array without rows, so the shape comes from a stand-in frame.
        results = [function(a if len(a) else self._stand_in())[: len(a)] for a in arrays]
        return results[0] if single else results

    def _stand_in(self) -> np.ndarray:
        return np.zeros((1, self.n_features_in_))
