"""The *support*, or the entries that may be positive, stored as its unordered pairs of states.

The loops over pairs in this package index with unsigned integers. That spares numba's check for
negative indices, which can halve their time.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import square_matrix
from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import CsrParts, csr_parts
from msm_revfix.core.messages import InputError, option

# The supports that have a name: the pairs seen in either direction, or all pairs.
SUPPORTS = ("observed", "full")
# Full support on this many states has 12.5 million pairs, so each vector over them takes 100 MB.
MAX_FULL_SUPPORT = 5_000

PairValues = tuple[np.ndarray, np.ndarray]  # `forward` and `backward`; see `Pairs`


@compiled(inline="always")
def row_range(indptr: np.ndarray, i: int) -> range:
    """In a compiled loop, the positions of the entries or pairs of row `i`."""
    return range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))


@compiled(inline="always")
def off_diagonal_range(indptr: np.ndarray, i: int) -> range:
    """In a compiled loop, the positions of the pairs of row `i` that come after `(i, i)`."""
    return range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1]))


def check_mask(mask: Any, n: int) -> csr_array:
    """A user's support mask for `n` states, checked."""
    fault = partial(InputError, argument="support", value=mask)
    result = square_matrix(mask, "The support mask")
    if result.shape[0] != n:
        raise fault(f"The support mask has shape {result.shape}, but there are {n} states.")
    if np.any(result.data != 1):
        raise fault("The support mask must hold only True and False. Pass mask != 0.")
    if (result != result.T).nnz:
        raise fault("The support mask must be symmetric. Pass mask | mask.T.")
    if not result.diagonal().all():
        raise fault("The support mask must include the diagonal. Set it to True.")
    return result


class Pairs:
    """The pairs `i <= j` of a support, row by row as in CSR. Each row starts with `(i, i)`.

    A matrix on the support is two vectors: `forward` holds `M[i, j]` and `backward` `M[j, i]`.
    The diagonal counts once: there `backward` is zero.
    """

    def __init__(self, indptr: np.ndarray, j: np.ndarray) -> None:
        self.indptr = indptr.astype(np.int64, copy=False)
        self.j = j.astype(np.int32, copy=False)
        self.n = len(indptr) - 1
        self.diagonal = self.indptr[:-1]

    def __len__(self) -> int:
        return len(self.j)

    @cached_property
    def i(self) -> np.ndarray:
        return self.at_rows(np.arange(self.n, dtype=np.int32))

    def at_rows(self, by_state: np.ndarray) -> np.ndarray:
        """The value at state `i`, for each pair."""
        return np.repeat(by_state, np.diff(self.indptr))

    def at_columns(self, by_state: np.ndarray) -> np.ndarray:
        """The value at state `j`, for each pair."""
        return by_state.take(self.j)

    def divide_rows(self, forward: np.ndarray, backward: np.ndarray, by: np.ndarray) -> PairValues:
        """The matrix with each row divided by its state's entry of `by`."""
        return forward / self.at_rows(by), backward / self.at_columns(by)

    @classmethod
    def named(cls, support: str, matrix: csr_array, bounds: np.ndarray) -> "Pairs":
        """One of `SUPPORTS`, for a block-diagonal matrix."""
        return cls.full(bounds) if support == "full" else cls.observed(matrix)

    @classmethod
    def observed(cls, matrix: csr_array) -> "Pairs":
        """The pairs that `matrix` stores in either direction, and the diagonal.

        SciPy's sum with the transpose, cut to its upper triangle, is up to seven times slower.
        """
        pattern = _sorted(matrix)[:2]
        return cls(*_merge(*pattern, *_transpose_lower(*pattern)))

    @classmethod
    def full(cls, bounds: np.ndarray) -> "Pairs":
        """Every pair within each block of states."""
        sizes = np.diff(bounds)
        n_pairs = int(np.sum(sizes * (sizes + 1) // 2))
        if n_pairs > MAX_FULL_SUPPORT * (MAX_FULL_SUPPORT + 1) // 2:
            raise InputError(
                f"Full support is limited to {MAX_FULL_SUPPORT:,} states, or as many pairs over "
                f"all classes; here it has {n_pairs:,} pairs, with {sizes.max():,} states in the "
                f"largest class. Use {option('support', 'observed')}.",
                argument="support",
                value="full",
            )
        states = np.arange(bounds[-1])
        lengths = np.repeat(bounds[1:], sizes) - states
        indptr = np.concatenate(([0], np.cumsum(lengths)))
        return cls(indptr, np.arange(n_pairs) - np.repeat(indptr[:-1] - states, lengths))

    def block(self, start: int, stop: int) -> tuple["Pairs", slice]:
        """The pairs of a range of states that has no pair with the rest, and where they lie."""
        where = slice(self.indptr[start], self.indptr[stop])
        if stop - start == self.n:
            return self, where
        return Pairs(self.indptr[start : stop + 1] - where.start, self.j[where] - int(start)), where

    def values(self, matrix: csr_array) -> PairValues:
        """`forward` and `backward` of a CSR matrix. Entries off the support are left out."""
        return _gather(self.indptr, self.j, *_sorted(matrix))

    def matrix(self, forward: np.ndarray, backward: np.ndarray) -> csr_array:
        """The matrix that has these `values`, without stored zeros."""
        pattern = (self.j, self.indptr.astype(np.int32))
        shape = (self.n, self.n)
        return csr_array((forward, *pattern), shape) + csr_array((backward, *pattern), shape).T


def _sorted(matrix: csr_array) -> CsrParts:
    return csr_parts(matrix if matrix.has_sorted_indices else matrix.sorted_indices())


@compiled()
def _transpose_lower(ptr: np.ndarray, col: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern below the diagonal, transposed by a counting sort."""
    n = len(ptr) - 1
    ends = np.zeros(n + 2, dtype=np.int64)
    for i in range(n):
        for entry in row_range(ptr, i):
            ends[np.uint32(col[entry] + 2)] += col[entry] < i
    for i in range(n):
        ends[i + 2] += ends[i + 1]
    rows = np.empty(ends[-1], dtype=np.int32)
    for i in range(n):
        for entry in row_range(ptr, i):
            if col[entry] >= i:
                break
            slot = np.uint32(col[entry] + 1)
            rows[np.uint64(ends[slot])] = i
            ends[slot] += 1
    return ends[:-1], rows


@compiled()
def _merge(
    ptr_a: np.ndarray, col_a: np.ndarray, ptr_b: np.ndarray, col_b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The union of two sorted patterns above the diagonal, with the diagonal put first."""
    n = len(ptr_a) - 1
    indptr = np.zeros(n + 1, dtype=np.int64)
    columns = np.empty(n + len(col_a), dtype=np.int32)
    count = 0
    for i in range(n):
        a = ptr_a[i]
        b = ptr_b[i]
        j = i
        while j < n:
            columns[count] = j
            count += 1
            while a < ptr_a[i + 1] and col_a[a] <= j:
                a += 1
            while b < ptr_b[i + 1] and col_b[b] <= j:
                b += 1
            j = min(col_a[a] if a < ptr_a[i + 1] else n, col_b[b] if b < ptr_b[i + 1] else n)
        indptr[i + 1] = count
    return indptr, columns[:count]


@compiled()
def _gather(
    indptr: np.ndarray, j: np.ndarray, ptr: np.ndarray, col: np.ndarray, data: np.ndarray
) -> PairValues:
    """Read a CSR matrix with sorted rows into `forward` and `backward`, in one pass."""
    forward = np.zeros(len(j))
    backward = np.zeros(len(j))
    reached = indptr[:-1].copy()  # how far each row of pairs has been filled from below
    row = np.zeros(len(reached))  # the present row from its diagonal on, as a dense vector
    for i in range(len(row)):
        for entry in row_range(ptr, i):
            other = np.uint32(col[entry])
            if other >= i:
                row[other] = data[entry]
                continue
            pair = reached[other]
            last = indptr[other + 1] - 1
            while pair < last and j[np.uint64(pair)] < i:
                pair += 1
            found = j[np.uint64(pair)] == i
            if found:
                backward[np.uint64(pair)] = data[entry]
            reached[other] = min(pair + found, last)
        for place in row_range(indptr, i):
            forward[place] = row[np.uint32(j[place])]
        for entry in row_range(ptr, i):
            row[np.uint32(col[entry])] = 0.0
    return forward, backward
