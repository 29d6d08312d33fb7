"""Counting pairs of frames into a sparse matrix, a chunk at a time."""

import numpy as np
from numba import njit
from scipy.sparse import csr_array

from msm_revfix.chains.dtrajs import CHUNK, Dtrajs

_EMPTY = -1


def count_pairs(
    dtrajs: Dtrajs, lagtime: int, *, sliding: bool = True
) -> tuple[csr_array, np.ndarray]:
    """Counts of the pairs `lagtime` frames apart, and the frames in each state, both by label.

    Without `sliding`, pairs start only at multiples of the lag.
    """
    histogram = np.zeros(max(dtrajs.n_labels, 1), dtype=np.int64)
    for array in dtrajs.arrays:
        for start in range(0, len(array), CHUNK):
            _add_frames(histogram, _chunk(array, start))
    keys, counts = count_keys(dtrajs.arrays, lagtime, sliding=sliding)
    return matrix_from_keys(keys, counts, len(histogram)), histogram


def count_keys(
    arrays: list[np.ndarray], lagtime: int, *, sliding: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct pair of checked labels as one integer, and how often it occurs."""
    # An open-addressing hash table of (key, count) rows: its size follows the distinct pairs.
    table = np.full((1 << 10, 2), _EMPTY, dtype=np.int64)
    used = 0
    for array in arrays:
        frames, lag = (array, lagtime) if sliding else (array[::lagtime], 1)
        sources, targets = frames[:-lag], frames[lag:]
        for start in range(0, len(sources), CHUNK):
            table, used = _add_pairs(table, used, _chunk(sources, start), _chunk(targets, start))
    keys, counts = table[table[:, 0] != _EMPTY].T
    return keys, counts


def matrix_from_keys(keys: np.ndarray, counts: np.ndarray, n_labels: int) -> csr_array:
    places = ((keys >> 32).astype(np.int32), (keys & 0xFFFFFFFF).astype(np.int32))
    return csr_array((counts.astype(np.float64), places), shape=(n_labels, n_labels))


def _chunk(array: np.ndarray, start: int) -> np.ndarray:
    # Always a fresh int32 copy, so that one compiled kernel serves every dtype and layout.
    return array[start : start + CHUNK].astype(np.int32)


@njit(cache=True, nogil=True)
def _add_frames(histogram: np.ndarray, labels: np.ndarray) -> None:
    for label in labels:
        if label >= 0:
            histogram[label] += 1


@njit(cache=True, nogil=True, inline="always")
def _slot(table: np.ndarray, key: int) -> int:
    mask = len(table) - 1
    slot = ((key * 0x2545F4914F6CDD1D) >> 34) & mask
    while table[slot, 0] != key and table[slot, 0] != _EMPTY:
        slot = (slot + 1) & mask
    return slot


def _add_pairs(
    table: np.ndarray, used: int, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, int]:
    done = 0
    while True:
        done, used = _fill(table, used, sources, targets, done)
        if done == len(sources):
            return table, used
        larger = np.full((2 * len(table), 2), _EMPTY, dtype=np.int64)
        _rehash(table, larger)
        table = larger


@njit(cache=True, nogil=True)
def _fill(
    table: np.ndarray, used: int, sources: np.ndarray, targets: np.ndarray, start: int
) -> tuple[int, int]:
    """Add pairs from `start` until they run out or the table is too full."""
    # While it fits the cache, a nearly empty table saves the mispredicted probes.
    room = len(table) // (8 if len(table) < 1 << 18 else 2)
    for t in range(start, len(sources)):
        if sources[t] < 0 or targets[t] < 0:
            continue
        key = (int(sources[t]) << 32) | targets[t]
        slot = _slot(table, key)
        if table[slot, 0] == key:
            table[slot, 1] += 1
        elif used >= room:
            return t, used
        else:
            table[slot, 0] = key
            table[slot, 1] = 1
            used += 1
    return len(sources), used


@njit(cache=True, nogil=True)
def _rehash(table: np.ndarray, larger: np.ndarray) -> None:
    for row in range(len(table)):
        if table[row, 0] != _EMPTY:
            slot = _slot(larger, table[row, 0])
            larger[slot, 0] = table[row, 0]
            larger[slot, 1] = table[row, 1]
