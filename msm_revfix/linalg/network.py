"""A Laplacian held as its two triangles, for products and Gauss-Seidel sweeps."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.linalg.sweep import sweep
from msm_revfix.runtime.compiled import compiled


class _Triangle(NamedTuple):
    """Rows in the order of a sweep. Unsigned indices spare numba a test of their sign."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    backward: bool


class Network:
    """`L = diag(outflow + ground) - links`, where `links[i, j]` flows from `j` to `i`.

    The diagonal of `links` is ignored. Methods take a vector, or C-ordered columns in
    multiples of `LANES`.
    """

    def __init__(self, links: csr_array, ground: np.ndarray, *, symmetric: bool) -> None:
        self.links, self.ground, self.symmetric = links, ground, symmetric
        # NumPy asks for huge pages and numba does not, which shows at a million states.
        room = np.empty(links.nnz, dtype=np.uint32), np.empty(links.nnz)
        lower, upper, inflow = _split(links.indptr, links.indices, links.data, *room)
        self._lower, self._upper = _Triangle(*lower), _Triangle(*upper)
        outflow = inflow
        if not symmetric:
            outflow = _column_sums(*lower[1:3], len(self)) + _column_sums(*upper[1:3], len(self))
        self.diagonal, self._leak = outflow + ground, outflow - inflow + ground
        self._inverse = 1 / np.where(self.diagonal > 0, self.diagonal, np.inf)
        self._zeros, self._ones = np.zeros(len(self)), np.ones(len(self))

    def __len__(self) -> int:
        return len(self.ground)

    def apply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`L x`, from differences, so that a large constant in `x` costs no accuracy."""
        result, ones = np.empty(x.shape) if out is None else out, self._ones
        sweep(*self._lower, x, 1.0, x, -self._leak, ones, result)
        sweep(*self._upper, x, 1.0, result, ones, -ones, result)
        return result

    def traffic(self, x: np.ndarray) -> np.ndarray:
        """The sum of the sizes of the terms in `L x`, for a vector."""
        links = self.links
        return np.abs(self._leak * x) + _traffic(links.indptr, links.indices, links.data, x)

    def relax_forward(self, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray) -> None:
        """Write one sweep from zero into `x`, and what it leaves into `residual`."""
        sweep(*self._lower, x, 0.0, rhs, self._ones, self._inverse, x)
        sweep(*self._upper, x, 0.0, x, self._zeros, self._ones, residual)

    def relax_backward(self, rhs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """Write one sweep from `x`, in the opposite order, into `out`."""
        sweep(*self._lower, x, 0.0, rhs, self._ones, self._ones, out)
        sweep(*self._upper, out, 0.0, out, self._ones, self._inverse, out)


@compiled()
def _split(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    kept_columns: np.ndarray,
    kept_values: np.ndarray,
) -> tuple:
    """The entries below the diagonal, those above it in reverse, and their sum in each row."""
    n, low, high = len(indptr) - 1, 0, len(kept_columns)
    lower, upper = np.zeros(n + 1, dtype=np.uint64), np.empty(n + 1, dtype=np.uint64)
    sums, upper[n] = np.empty(n), high
    for row in range(n):
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column, value = columns[entry], values[entry]
            if column < row:
                kept_columns[low], kept_values[low] = column, value
                low += 1
            elif column > row:
                high -= 1
                kept_columns[high], kept_values[high] = column, value
            total += value * (column != row)
        lower[row + 1], upper[n - 1 - row], sums[row] = low, high, total
    below = (lower, kept_columns[:low], kept_values[:low], False)
    return below, (upper - upper[0], kept_columns[high:], kept_values[high:], True), sums


@compiled()
def _column_sums(columns: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    sums = np.zeros(n)
    for entry in range(len(columns)):
        sums[columns[entry]] += values[entry]
    return sums


@compiled()
def _traffic(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    sums = np.zeros(len(x))
    for row in range(len(x)):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[row] += values[entry] * abs(x[columns[entry]] - x[row])
    return sums
