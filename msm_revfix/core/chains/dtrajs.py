"""State trajectories as users pass them, checked without copying the data."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

from msm_revfix.core.chains.checks import MAX_LABEL
from msm_revfix.core.messages import InputError, OptionError, either, option, warn_caller
from msm_revfix.core.units import FrameTime

# The frames that are handled at a time, so that temporary arrays stay at a few megabytes.
CHUNK = 1 << 18
# A table with an entry for every label is cheap up to this size, however few the frames are.
_SPARE = 1 << 16
# A table of 0 and 1 needs this many rows and columns before it is suspected of holding contacts. In
# a smaller one, the pattern could be chance.
_LEAST_CONTACTS = 10
_bad_dtrajs = partial(InputError, argument="dtrajs")


@dataclass(frozen=True)
class Dtrajs:
    """Checked 1-D trajectories, still in the user's dtype, and the largest label plus one."""

    arrays: list[np.ndarray]
    n_labels: int
    has_gaps: bool = True  # whether an unassigned frame may follow an assigned one

    @cached_property
    def longest(self) -> int:
        return max(map(len, self.arrays))

    @cached_property
    def n_frames(self) -> int:
        return sum(map(len, self.arrays))

    @property
    def is_spread(self) -> bool:
        """Whether a table with an entry for every label would outweigh the frames."""
        return self.n_labels > self.n_frames + _SPARE

    def visited(self) -> np.ndarray:
        """The labels that occur, in order."""
        if self.is_spread:
            labels = np.unique(np.concatenate(self.arrays, dtype=np.int64, casting="unsafe"))
            return labels[labels >= 0]
        seen = np.zeros(self.n_labels + 1, dtype=bool)
        for array in self.arrays:
            for start in range(0, len(array), CHUNK):
                seen[array[start : start + CHUNK].astype(np.intp)] = True
        return np.flatnonzero(seen[:-1])

    def bridged(self) -> "Dtrajs":
        """A copy in which each unassigned frame has the last state visited, if there was one."""
        if not self.has_gaps:
            return self
        return Dtrajs(list(map(_bridged, self.arrays)), self.n_labels, has_gaps=False)

    def require_pairs(self, lagtime: int, delay: int = 0) -> None:
        """Raise an error unless a trajectory is longer than the lag plus the delay."""
        if lagtime + delay < self.longest:
            return
        lag = option("lagtime", lagtime)
        longest = self.longest
        if delay:
            message = (
                f"{lag} with {option('delay', delay)} needs trajectories of at least "
                f"{lagtime + delay + 1} frames, and the longest has {longest}. Shorten either, or "
                "use longer trajectories."
            )
        else:
            message = (
                f"{lag} leaves no pair of frames: the longest trajectory has {longest} frames. "
                f"Use a shorter {option('lagtime')} or longer trajectories."
            )
        if lagtime >= longest:
            raise InputError(message, argument="lagtime", value=lagtime)
        raise InputError(message, argument="delay", value=delay)


class HoldsDtrajs:
    """The base of `Dataset`, by which the packages that cannot import it recognise one.

    It is accepted wherever state trajectories are.
    """

    dtrajs: list[np.ndarray]

    @property
    def frame_time(self) -> float:
        raise NotImplementedError

    @property
    def time_unit(self) -> str:
        raise NotImplementedError

    @property
    def stationary_distribution(self) -> np.ndarray | None:
        raise NotImplementedError


def frame_time_of(data: Any, frame_time: Any) -> FrameTime:
    """The time between frames: that of `data` if it is a dataset, or else `frame_time`."""
    time = FrameTime.parse(frame_time)
    if not isinstance(data, HoldsDtrajs):
        return time
    own = FrameTime(data.frame_time, data.time_unit)
    if frame_time is not None and time != own:
        message = "A Dataset has its own frame time. Give frame_time when you make it."
        raise OptionError(message, argument="frame_time", value=frame_time)
    return own


def with_pi_of(data: Any, params: dict[str, Any]) -> dict[str, Any]:
    """The estimator's parameters, with the stationary distribution of a dataset's biased runs."""
    name = "stationary_distribution_constraint"
    pi = data.stationary_distribution if isinstance(data, HoldsDtrajs) else None
    if pi is None:
        return params
    if params.get(name) is not None and not np.array_equal(params[name], pi):
        message = f"The biased runs give the stationary distribution. Leave out {option(name)}."
        raise OptionError(message, argument=name)
    return params | {name: pi}


def _bridged(array: np.ndarray) -> np.ndarray:
    if not len(array) or array.min() >= 0:
        return array
    last = np.where(array >= 0, np.arange(len(array)), 0)
    return array[np.maximum.accumulate(last, out=last)]


def check_dtrajs(dtrajs: Any) -> Dtrajs:
    """Check one trajectory or a collection of them."""
    if isinstance(dtrajs, Dtrajs):
        return dtrajs
    items, _ = split_collection(dtrajs)
    arrays = [_as_vector(item, f"Trajectory {k}") for k, item in enumerate(items)]
    ranges = [_label_range(array, f"Trajectory {k}", "dtrajs") for k, array in enumerate(arrays)]
    lows, highs = zip(*ranges, strict=True)
    if len(getattr(dtrajs, "shape", ())) == 2 and len(arrays) > 1:
        _warn_of_other_meaning(np.asarray(dtrajs))
    return Dtrajs(arrays, max(highs) + 1, has_gaps=min(lows) < 0)


def _warn_of_other_meaning(table: np.ndarray) -> None:
    """Warn if a 2-D array looks like something other than one trajectory in each row."""
    n_rows, n_columns = table.shape
    corner = table[:1000, :1000]
    if n_rows == n_columns:
        meaning = "If it is a count matrix, give it to fit_from_counts"
    elif n_rows > n_columns > 0 and (
        n_columns <= 5
        or np.mean(corner[1:] == corner[:-1]) > np.mean(corner.T[1:] == corner.T[:-1])
    ):
        meaning = "If its rows are frames, pass the column of labels, or its transpose for them all"
    elif may_be_contacts(table):
        meaning = "If its rows are frames of contacts, cluster them into states first"
    else:
        return
    warn_caller(
        f"The array of shape {table.shape} is read as {n_rows} trajectories of {n_columns} frames, "
        f"one a row. {meaning}. If that reading is right, pass list(array) to avoid this warning."
    )


def may_be_contacts(table: np.ndarray) -> bool | None:
    """Whether a table of 0 and 1 looks like frames of contacts; None for any other table.

    A trajectory of two states changes far less often along its row than from one row to the next.
    """
    corner = table[:1000, :10_000]
    if min(table.shape) < _LEAST_CONTACTS or not np.all((corner == 0) | (corner == 1)):
        return None
    along = np.mean(corner[:, 1:] != corner[:, :-1])
    across = np.mean(corner[1:] != corner[:-1])
    return bool(along > 0.75 * across)


def split_collection(dtrajs: Any) -> tuple[list[Any], bool]:
    """The trajectories in `dtrajs`, and whether it was a single one."""
    if isinstance(dtrajs, HoldsDtrajs):
        return list(dtrajs.dtrajs), False
    if issparse(dtrajs):
        raise _bad_dtrajs("Got a sparse matrix, not trajectories. For counts use fit_from_counts.")
    if isinstance(dtrajs, str | bytes | os.PathLike | Mapping) or not isinstance(dtrajs, Iterable):
        raise _bad_dtrajs(
            "dtrajs must be a sequence of state labels or a list of such sequences, got "
            f"{type(dtrajs).__name__}."
        )
    if hasattr(dtrajs, "__array__"):
        array = np.asanyarray(dtrajs)
        if array.ndim == 0:
            raise _bad_dtrajs("dtrajs must be a sequence of state labels, got a single number.")
        if array.dtype != object and (array.ndim == 1 or array.shape[1:] == (1,)):
            return [array], True
        dtrajs = array
    items = list(dtrajs)
    if not items:
        raise _bad_dtrajs("dtrajs is empty. Pass at least one trajectory of state labels.")
    if not isinstance(items[0], Iterable) or all(
        isinstance(item, list) and len(item) == 1 and np.isscalar(item[0]) for item in items
    ):
        return [items], True
    return items, False


def _as_vector(item: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(item):
        raise _bad_dtrajs(f"{name} has masked frames. Mark them as unassigned: .filled(-1).")
    try:
        array = np.asarray(item)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:
        raise _bad_dtrajs(f"{name} mixes labels and sequences. Give one label a frame.") from None
    if array.size == 0:
        return np.empty(0, dtype=np.int32)
    if array.dtype.kind not in "biuf":
        raise _bad_dtrajs(
            f"{name} holds {array.dtype} values, not state labels. Labels are whole numbers "
            f"from 0 to {MAX_LABEL:,}, or -1 for an unassigned frame."
        )
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise _bad_dtrajs(
            f"{name} has shape {array.shape}, not one label a frame. If these are features, "
            f"discretize them first{either(', for example with KMeansStates')}."
        )
    return array if array.ndim == 1 else array[:, 0]


def largest_label(array: np.ndarray, name: str) -> int:
    """The largest label of a numeric vector (-1 if it has none), which must hold only labels."""
    return _label_range(array, name)[1]


def _label_range(array: np.ndarray, name: str, argument: str | None = None) -> tuple[int, int]:
    """The smallest label or 0, and the largest or -1. Anything but a label is an error."""
    smallest = 0
    largest = -1
    for start in range(0, len(array), CHUNK):
        chunk = array[start : start + CHUNK]
        low = chunk.min().item()
        high = chunk.max().item()
        whole = chunk.dtype.kind != "f" or np.array_equal(chunk, np.floor(chunk))
        if not (whole and low >= -1 and high <= MAX_LABEL):
            raise InputError(f"{name} {_first_fault(chunk, start)}", argument=argument)
        smallest = min(smallest, int(low))
        largest = max(largest, int(high))
    return smallest, largest


def _first_fault(chunk: np.ndarray, start: int) -> str:
    """The end of a sentence that names the first value of a chunk that is no label."""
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
        how = either(", for example with numpy.unique(..., return_inverse=True)")
        problem = f"the largest label allowed is {MAX_LABEL:,}; renumber the states{how}"
    return f"holds {chunk[frame]} at frame {start + frame}: {problem}."


def labels_to_indices(arrays: list[np.ndarray], symbols: np.ndarray) -> list[np.ndarray]:
    """The position of each checked label among `symbols`, or -1."""
    beyond = int(symbols.max(initial=-1)) + 1
    if Dtrajs(arrays, beyond - len(symbols)).is_spread:
        order = np.argsort(symbols).astype(np.int32)
        places = [order[np.searchsorted(symbols[order][:-1], labels)] for labels in arrays]
        return [np.where(symbols[k] == a, k, -1) for k, a in zip(places, arrays, strict=True)]
    table = np.full(beyond + 1, -1, dtype=np.int32)
    table[symbols] = np.arange(len(symbols))
    return [table[np.minimum(labels.astype(np.int32, copy=False), beyond)] for labels in arrays]
