"""Reading just the needed bytes of a binary MD file."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msm_revfix.md.opening import MDFileError

# Atoms that are closer than this in a file are read as one span, as they share a few pages of it.
_GAP = 1000


def mapped(path: str) -> np.ndarray:
    """The bytes of the file, which are fetched as they are touched.

    Touched pages count as the process's memory until the array is dropped, so keep it briefly.
    """
    return np.asarray(np.memmap(path, np.uint8, "r"))


def values_at(path: str, offsets: np.ndarray, dtype: str, count: int) -> np.ndarray:
    """The `count` numbers that start at each of these bytes, along a new last axis."""
    n_bytes = count * np.dtype(dtype).itemsize
    return sliding_window_view(mapped(path), n_bytes)[offsets].view(dtype)


def by_spans(read: Callable[[int, int], np.ndarray], atoms: np.ndarray) -> np.ndarray:
    """The positions of these atoms, from a function that reads all from a start up to a stop."""
    groups = np.split(atoms, np.flatnonzero(np.diff(atoms) > _GAP) + 1)
    parts = []
    for own in groups:
        span = read(own[0], own[-1] + 1)
        parts.append(span if len(own) == span.shape[1] else span.take(own - own[0], axis=1))
    return np.concatenate(parts, axis=1, dtype=np.float32)


def plain_positions(path: str, width: int, offsets: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Positions as GROMACS stores them without compression, in numbers of `width` bytes."""

    def read(start: int, stop: int) -> np.ndarray:
        values = values_at(path, offsets + 3 * width * start, f">f{width}", 3 * (stop - start))
        return values.reshape(len(offsets), -1, 3)

    return by_spans(read, atoms)


def in_batches(frames: Iterator[Any], size: int) -> Iterator[list[Any]]:
    """Lists of so many frames. Those before a fault still come, as a run may be writing there."""
    batch = []
    try:
        for frame in frames:
            batch.append(frame)
            if len(batch) == size:
                yield batch
                batch = []
    except MDFileError:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def damaged(number: int) -> MDFileError:
    return MDFileError(
        f"is damaged at frame {number}, or is not of the format that its name says. Copy it again."
    )
