"""Small operations on sparse matrices in CSR format.

A block-diagonal matrix is held as one CSR matrix and its *bounds*: the row at which each block
starts, and then the number of rows.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import splu

Matrix: TypeAlias = np.ndarray | csr_array
CsrParts = tuple[np.ndarray, np.ndarray, np.ndarray]


def csr_from_dense(matrix: np.ndarray) -> csr_array:
    """Convert to float64 CSR, several times faster than SciPy's route through COO."""
    stored = matrix != 0
    indptr = np.concatenate(([0], np.cumsum(np.count_nonzero(stored, axis=1))))
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=np.int32), matrix.shape)[stored]
    data = matrix[stored].astype(np.float64, copy=False)
    return csr_array((data, columns, indptr.astype(np.int32)), shape=matrix.shape)


def as_csr(matrix: Matrix) -> csr_array:
    return csr_array(matrix) if issparse(matrix) else csr_from_dense(matrix)


def csr_parts(matrix: csr_array) -> CsrParts:
    """`indptr`, `indices` and `data`, as compiled loops take them."""
    return matrix.indptr, matrix.indices, matrix.data


def as_dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def row_sums(matrix: Matrix) -> np.ndarray:
    return matrix @ np.ones(matrix.shape[1])


def entry_rows(matrix: csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def locate(matrix: csr_array, entry: int) -> tuple[int, int]:
    """The row and column of one stored entry."""
    return int(entry_rows(matrix)[entry]), int(matrix.indices[entry])


def with_data(matrix: csr_array, data: np.ndarray) -> csr_array:
    """A matrix that shares the pattern of `matrix` and holds `data`."""
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def scale_rows(matrix: csr_array, factors: np.ndarray) -> csr_array:
    return with_data(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def normalise_rows(matrix: csr_array) -> csr_array:
    """Divide each row by its sum. Empty rows stay empty."""
    return with_data(matrix, matrix.data / np.repeat(row_sums(matrix), np.diff(matrix.indptr)))


def keep_entries(matrix: csr_array, keep: np.ndarray) -> csr_array:
    """A new matrix with the stored entries for which `keep` is true."""
    indptr = np.concatenate(([0], np.cumsum(keep)))[matrix.indptr].astype(matrix.indices.dtype)
    return csr_array((matrix.data[keep], matrix.indices[keep], indptr), shape=matrix.shape)


def restrict(matrix: csr_array, states: np.ndarray) -> csr_array:
    """The rows and columns `states`, in that order. All states in order give `matrix` itself."""
    if len(states) == matrix.shape[0] and np.all(np.diff(states) > 0):
        return matrix
    result = matrix[states][:, states]
    result.sort_indices()
    return result


def embed(matrix: csr_array, states: np.ndarray, size: int) -> csr_array:
    """The inverse of `restrict`: place `matrix` on `states` in a matrix of `size` states."""
    if len(states) == size and np.all(np.diff(states) > 0):
        return matrix
    index = states.astype(np.int32)
    places = (index[entry_rows(matrix)], index[matrix.indices])
    return csr_array((matrix.data, places), shape=(size, size))


def factor_positive_definite(matrix: csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves with a sparse symmetric positive definite matrix."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, panel_size=2, options=options).solve


def block_bounds(classes: list[np.ndarray]) -> np.ndarray:
    """Where each class starts, and the last ends, once the classes are laid end to end."""
    return np.cumsum([0, *map(len, classes)])


def class_numbers(classes: list[np.ndarray]) -> np.ndarray:
    """The number of each state's class, once the classes are laid end to end."""
    return np.repeat(np.arange(len(classes), dtype=np.int32), [len(c) for c in classes])


def block_diagonal(matrix: csr_array, classes: list[np.ndarray]) -> csr_array:
    """Lay the classes end to end and drop every entry that leaves its class."""
    ordered = restrict(matrix, np.concatenate(classes))
    if len(classes) == 1:
        return ordered
    owner = class_numbers(classes)
    return keep_entries(ordered, owner[entry_rows(ordered)] == owner[ordered.indices])


def block(matrix: csr_array, start: int, stop: int) -> csr_array:
    """One block of a block-diagonal matrix."""
    if stop - start == matrix.shape[0]:
        return matrix
    first = matrix.indptr[start]
    last = matrix.indptr[stop]
    columns = matrix.indices[first:last] - int(start)
    parts = (matrix.data[first:last], columns, matrix.indptr[start : stop + 1] - first)
    return csr_array(parts, shape=(stop - start, stop - start))


def dense_block(matrix: csr_array, start: int, stop: int) -> np.ndarray:
    """One block as an array, without the cost of making a sparse matrix on the way."""
    if stop - start == matrix.shape[0]:
        return matrix.toarray()
    indptr = matrix.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    result = np.zeros((stop - start, stop - start))
    rows = np.arange(stop - start).repeat(indptr[1:] - indptr[:-1])
    result[rows, matrix.indices[entries] - start] = matrix.data[entries]
    return result
