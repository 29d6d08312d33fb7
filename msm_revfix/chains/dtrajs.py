"""State trajectories as users pass them, checked without copying the data."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from msm_revfix.chains.checks import MAX_LABEL

CHUNK = 1 << 18


@dataclass(frozen=True)
class Dtrajs:
    """Checked 1-D trajectories, still in the user's dtype, and the largest label plus one."""

    arrays: list[np.ndarray]
    n_labels: int

    @property
    def longest(self) -> int:
        return max(map(len, self.arrays))

    def require_pairs(self, lagtime: int) -> None:
        if lagtime >= self.longest:
            raise ValueError(
                f"lagtime {lagtime} leaves no pair of frames: the longest trajectory has "
                f"{self.longest} frames. Use a shorter lagtime or longer trajectories."
            )


def check_dtrajs(dtrajs: Any) -> Dtrajs:
    """Check one trajectory or a collection of them."""
    if isinstance(dtrajs, Dtrajs):
        return dtrajs
    items, _ = split_collection(dtrajs)
    arrays = [_as_vector(item, f"Trajectory {k}") for k, item in enumerate(items)]
    largest = max(largest_label(array, f"Trajectory {k}") for k, array in enumerate(arrays))
    return Dtrajs(arrays, largest + 1)


def split_collection(dtrajs: Any) -> tuple[list[Any], bool]:
    """The trajectories in `dtrajs`, and whether it was a single one."""
    if issparse(dtrajs):
        raise ValueError("Got a sparse matrix, not trajectories. For counts use fit_from_counts.")
    if isinstance(dtrajs, str | bytes | os.PathLike | Mapping) or not isinstance(dtrajs, Iterable):
        raise ValueError(
            "dtrajs must be a sequence of state labels or a list of such sequences, got "
            f"{type(dtrajs).__name__}."
        )
    if hasattr(dtrajs, "__array__"):
        array = np.asanyarray(dtrajs)
        if array.ndim == 0:
            raise ValueError("dtrajs must be a sequence of state labels, got a single number.")
        if array.dtype != object and (array.ndim == 1 or array.shape[1:] == (1,)):
            return [array], True
        dtrajs = array
    items = list(dtrajs)
    if not items:
        raise ValueError("dtrajs is empty. Pass at least one trajectory of state labels.")
    if not isinstance(items[0], Iterable) or all(
        isinstance(item, list) and len(item) == 1 and np.isscalar(item[0]) for item in items
    ):
        return [items], True
    return items, False


def _as_vector(item: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(item):
        raise ValueError(f"{name} has masked frames. Mark them as unassigned: .filled(-1).")
    try:
        array = np.asarray(item)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(f"{name} mixes labels and sequences. Give one label a frame.") from None
    if array.size == 0:
        return np.empty(0, dtype=np.int32)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {array.dtype} values, not state labels. Labels are whole numbers "
            f"from 0 to {MAX_LABEL:,}, or -1 for an unassigned frame."
        )
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(
            f"{name} has shape {array.shape}, not one label a frame. If these are features, "
            "discretize them first, for example with KMeansStates."
        )
    return array if array.ndim == 1 else array[:, 0]


def largest_label(array: np.ndarray, name: str) -> int:
    """The largest label of a numeric vector (-1 if it has none), which must hold only labels."""
    largest = -1
    for start in range(0, len(array), CHUNK):
        chunk = array[start : start + CHUNK]
        low, high = chunk.min().item(), chunk.max().item()
        whole = chunk.dtype.kind != "f" or np.array_equal(chunk, np.floor(chunk))
        if not (whole and low >= -1 and high <= MAX_LABEL):
            raise ValueError(f"{name} {_first_fault(chunk, start)}")
        largest = max(largest, int(high))
    return largest


def _first_fault(chunk: np.ndarray, start: int) -> str:
    values = chunk.astype(np.float64)
    frame = int(np.argmin((values == np.floor(values)) & (values >= -1) & (values <= MAX_LABEL)))
    value = values[frame]
    if not np.isfinite(value):
        problem = "NaN and infinity are not labels; mark unassigned frames with -1"
    elif value != np.floor(value):
        problem = "labels are whole numbers, so discretize continuous data first"
    elif value < 0:
        problem = "the only negative label is -1, for an unassigned frame"
    else:
        problem = (
            f"the largest label allowed is {MAX_LABEL:,}; renumber the states, for example "
            "with numpy.unique(..., return_inverse=True)"
        )
    return f"holds {chunk[frame]} at frame {start + frame}: {problem}."


def labels_to_indices(arrays: list[np.ndarray], symbols: np.ndarray) -> list[np.ndarray]:
    """The position of each checked label among `symbols`, or -1."""
    beyond = int(symbols.max()) + 1
    table = np.full(beyond + 1, -1, dtype=np.int32)
    table[symbols] = np.arange(len(symbols))
    return [table[np.minimum(labels.astype(np.int32, copy=False), beyond)] for labels in arrays]
