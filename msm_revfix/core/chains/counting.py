"""Sparse counts of pairs of frames, made a chunk at a time and kept for the visited labels.

While counting, tables are indexed by the label plus one, so that unassigned frames need no branch.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.dtrajs import CHUNK, Dtrajs
from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import csr_from_dense, embed, restrict

# The most cells of a dense count table, which then takes 16 MB. Larger ones are counted sparsely.
_DENSE_CELLS = 1 << 21
# The fewest pairs that are sorted and added to a sparse total at once. It trades memory for time.
_BATCH = 1 << 20
# Short trajectories are joined up to this many frames, so that the cost of a call does not matter.
_SHORT = 1 << 13


@dataclass(frozen=True, eq=False)
class SparseCounts:
    """Transition counts and frames for each state, kept only for the labels that occur.

    `pairs` and `visits` have a row for each of `labels`, which ascend and lie below `n_labels`.
    """

    labels: np.ndarray
    n_labels: int
    pairs: csr_array
    visits: np.ndarray

    @classmethod
    def compact(cls, pairs: csr_array, visits: np.ndarray) -> "SparseCounts":
        """From counts that are indexed by label."""
        used = (visits > 0) | (np.diff(pairs.indptr) > 0)
        used[pairs.indices] = True
        labels = np.flatnonzero(used)
        return cls(labels, len(visits), restrict(pairs, labels), visits[labels])

    @cached_property
    def pairs_by_label(self) -> csr_array:
        return embed(self.pairs, self.labels, self.n_labels)

    @cached_property
    def visits_by_label(self) -> np.ndarray:
        visits = np.zeros(self.n_labels, dtype=self.visits.dtype)
        visits[self.labels] = self.visits
        return visits

    def on(self, labels: np.ndarray) -> csr_array:
        """The pairs among `labels`, in their order; empty where one was never visited."""
        _, theirs, mine = np.intersect1d(labels, self.labels, True, return_indices=True)
        return embed(restrict(self.pairs, mine), theirs, len(labels))

    def __add__(self, other: "SparseCounts") -> "SparseCounts":
        labels = np.union1d(self.labels, other.labels)
        pairs = self.on(labels) + other.on(labels)
        visits = np.zeros(len(labels), dtype=np.result_type(self.visits, other.visits))
        for term in (self, other):
            visits[labels.searchsorted(term.labels)] += term.visits
        return SparseCounts(labels, max(self.n_labels, other.n_labels), pairs, visits)


def count_pairs(
    dtrajs: Dtrajs, lagtime: int, *, sliding: bool = True
) -> tuple[csr_array, np.ndarray]:
    """Counts of the pairs `lagtime` frames apart, and the frames in each state, both by label.

    Without `sliding`, pairs start only at multiples of the lag.
    """
    size = max(dtrajs.n_labels, 1) + 1
    n_frames = dtrajs.n_frames
    count = _count_densely if size**2 <= min(_DENSE_CELLS, 4 * n_frames) else _count_sparsely
    pairs = count(_pair_chunks(dtrajs, lagtime, sliding), size)
    # When sliding, every frame but the last few starts one pair.
    histogram = pairs.sum(axis=1).astype(np.int64) if sliding else np.zeros(size, dtype=np.int64)
    for chunk in _chunks(array[-lagtime:] if sliding else array for array in dtrajs.arrays):
        np.add.at(histogram, chunk + 1, 1)
    return pairs[1:, 1:], histogram[1:]


def _pair_chunks(dtrajs: Dtrajs, lagtime: int, sliding: bool) -> Iterator[tuple[np.ndarray, ...]]:
    """Chunks of the first frames of all pairs, each with the chunk of their second frames."""
    runs = dtrajs.arrays
    if not sliding:
        runs = [run[::lagtime] for run in runs]
        lagtime = 1
    sources = (run[:-lagtime] for run in runs)
    targets = (run[lagtime:] for run in runs)
    return zip(_chunks(sources), _chunks(targets), strict=True)


def _chunks(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The frames of all the arrays in chunks, with long arrays cut and short ones joined."""
    parts = []
    size = 0
    for array in arrays:
        for start in range(0, len(array), CHUNK):
            parts.append(array[start : start + CHUNK])
            size += len(parts[-1])
            if size >= _SHORT:
                yield _joined(parts)
                parts = []
                size = 0
    if parts:
        yield _joined(parts)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """One read-only int32 array, so that one compiled loop serves every dtype and layout."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=np.int32, casting="unsafe")
    chunk = np.ascontiguousarray(whole, dtype=np.int32).view()
    chunk.flags.writeable = False
    return chunk


def _count_densely(chunks: Iterator[tuple[np.ndarray, ...]], size: int) -> csr_array:
    cells = np.zeros(size * size, dtype=np.int64)
    for sources, targets in chunks:
        _add_to_cells(cells, size, sources, targets)
    return csr_from_dense(cells.reshape(size, size))


@compiled()
def _add_to_cells(cells: np.ndarray, size: int, sources: np.ndarray, targets: np.ndarray) -> None:
    for t in range(len(sources)):
        cells[np.uint64(sources[t] * size + targets[t] + size + 1)] += 1


def _count_sparsely(chunks: Iterator[tuple[np.ndarray, ...]], size: int) -> csr_array:
    """Sort a batch of pairs by row, and add it to the total one row at a time.

    SciPy's conversion from COO sorts within the rows too, and is several times slower.
    """
    total = (np.empty(0), np.empty(0, dtype=np.int32), np.zeros(size + 1, dtype=np.int32))
    batch = []
    n_pairs = 0
    for chunk in chain(chunks, [None]):  # None marks the end, where the last batch is added.
        if chunk is not None:
            batch.append(chunk)
            n_pairs += len(chunk[0])
        # Adding rewrites the total, so a batch is at least as large as that.
        if batch and (chunk is None or n_pairs >= max(_BATCH, size, len(total[0]))):
            sources, targets = (np.concatenate(side) for side in zip(*batch, strict=True))
            total = _add_rows(*total, *_by_row(sources, targets, size))
            batch = []
            n_pairs = 0
    return csr_array(total, shape=(size, size)).tocsc().tocsr()  # the quickest way to sort rows


@compiled()
def _by_row(sources: np.ndarray, targets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order of their rows, and where each row starts."""
    starts = np.zeros(size + 2, dtype=np.uint64)
    for source in sources:
        starts[np.uint32(source + 3)] += np.uint64(1)
    for row in range(size + 1):
        starts[row + 1] += starts[row]
    columns = np.empty(len(sources), dtype=np.uint32)
    for t in range(len(sources)):
        cursor = np.uint32(sources[t] + 2)
        columns[starts[cursor]] = targets[t] + 1
        starts[cursor] += np.uint64(1)
    return columns, starts


@compiled()
def _add_rows(
    counts: np.ndarray, columns: np.ndarray, indptr: np.ndarray, new: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the pairs from `_by_row` to a CSR matrix, and return the arrays of the sum.

    The columns within each row are left unsorted.
    """
    size = len(indptr) - 1
    room = len(counts) + len(new)
    sums = np.empty(room)
    places = np.empty(room, dtype=np.int32)
    ends = np.zeros(size + 1, dtype=np.int32)
    row_counts = np.zeros(size)
    used = np.uint64(0)
    for row in range(size):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            places[used] = columns[entry]
            row_counts[np.uint32(columns[entry])] = counts[entry]
            used += np.uint64(1)
        for entry in range(starts[row], starts[row + 1]):
            places[used] = new[entry]
            used += np.uint64(row_counts[new[entry]] == 0)
            row_counts[new[entry]] += 1
        for entry in range(np.uint64(ends[row]), used):
            column = np.uint32(places[entry])
            sums[entry] = row_counts[column]
            row_counts[column] = 0
        ends[row + 1] = used
    return sums[:used], places[:used], ends
