"""Stationary vectors by BiCGSTAB, with a proven bound on the relative error of every entry.

A small residual alone proves nothing across a high barrier. Write the answer as `x (1 + y)` for
an estimate `x`. Then `G y = r`, where `r` is each state's relative excess of inflow and `G` is
the identity minus the time-reversed jump chain. With one state pinned, `G` is an M-matrix, so
any `v > 0` with `G v >= 1` turns a residual of at most `e` into an error of at most `e max(v)`.
"""

import numpy as np
from numba import njit
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from msm_revfix.chains.matrices import entry_rows, keep_entries, row_sums, scale_rows

_EPS = float(np.finfo(float).eps)
_ROUNDS = 6
_RELAXATION = 1.4


def iterate_stationary(
    matrix: csr_array, guess: np.ndarray, target: float, max_iter: int
) -> tuple[np.ndarray, float]:
    """An estimate, and a bound on its relative error that is infinite if none could be proven."""
    rates = keep_entries(matrix, entry_rows(matrix) != matrix.indices)
    leaving = row_sums(rates)
    entering = rates.T.tocsr()
    x, bound, amplification = guess / guess.sum(), np.inf, np.inf
    for _ in range(_ROUNDS):
        outflow = x * leaving
        inflow = entering.data * x[entering.indices]
        excess = _net_inflow(entering.indptr, entering.indices, inflow) / outflow
        flows = csr_array((inflow, entering.indices, entering.indptr), shape=matrix.shape)
        system = _JumpSystem(scale_rows(flows, 1 / outflow), max_iter)
        y, solved = system.solve(excess, np.linalg.norm(excess) * 1e-12)
        # The equations leave a multiple of the answer free: keep the total at one.
        if not np.isfinite(y).all() or 1 + x @ y == 0:
            break
        improved = x * (1 + y) / (1 + x @ y)
        if improved.min() <= 0:
            improved = np.maximum(improved, 1e-6 * x)
            for _ in range(20):
                improved = (improved + entering @ improved / leaving) / 2
        elif np.abs(y).max() < 0.9:
            amplification = system.amplification(outflow)
            residual = np.abs(excess - system.apply(y)).max() + system.rounding(y)
            # Rounding the flows changes each rate by eps, and the answer by at most 2 n eps.
            bound = 2 * residual * amplification / (1 + y.min()) + 2 * len(x) * _EPS
            if amplification == np.inf:
                return improved, bound
        x = improved / improved.sum()
        if bound <= target or not solved:
            break
        bound = np.inf
    return x, bound


class _JumpSystem:
    def __init__(self, reversed_jumps: csr_array, max_iter: int) -> None:
        self._jumps = reversed_jumps
        self._max_iter = max_iter
        parts = (reversed_jumps.indptr, reversed_jumps.indices, reversed_jumps.data)
        self._lower, self._mirrored = _triangle(*parts, False), _triangle(*parts, True)

    def apply(self, y: np.ndarray) -> np.ndarray:
        return y - self._jumps @ y

    def rounding(self, y: np.ndarray) -> float:
        return (np.diff(self._jumps.indptr).max() + 4) * 2 * _EPS * np.abs(y).max()

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """Preconditioned by symmetric over-relaxation, which in Eisenstat's form costs nothing."""

        def preconditioned(v: np.ndarray) -> np.ndarray:
            back = self._sweep(v, False)
            return back + self._sweep(v - (2 / _RELAXATION - 1) * back, True)

        rhs = self._sweep(rhs, True)
        scale = np.linalg.norm(rhs)
        if scale == 0:
            return rhs, True
        operator = LinearOperator(self._jumps.shape, matvec=preconditioned, dtype=float)
        y, status = bicgstab(operator, rhs / scale, rtol=tolerance / scale, maxiter=self._max_iter)
        # After a breakdown, the next round is a restart.
        return self._sweep(y * scale, False), status <= 0

    def _sweep(self, rhs: np.ndarray, lower: bool) -> np.ndarray:
        if lower:
            return _substitute(*self._lower, _RELAXATION * rhs, _RELAXATION)
        return _substitute(*self._mirrored, _RELAXATION * rhs[::-1], _RELAXATION)[::-1]

    def amplification(self, outflow: np.ndarray) -> float:
        """A bound on the mean number of jumps to the busiest state, from any other."""
        pinned = int(np.argmax(outflow))
        rhs = np.ones(len(outflow))
        rhs[pinned] -= outflow.sum() / outflow[pinned]
        # Started on a right-hand side that is nearly one spike, BiCGSTAB tends to break down.
        v = np.cos(np.arange(len(rhs)) ** 2.0) * np.sqrt(len(rhs))
        for _ in range(3):
            v += self.solve(rhs - self.apply(v), 0.5)[0]
            gain = np.delete(self.apply(v), pinned).min() - self.rounding(v)
            if gain > 0.1:
                return float((v.max() - v[pinned]) / gain)
        return np.inf


@njit(cache=True, nogil=True)
def _triangle(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, mirror: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of a sorted matrix below the diagonal; with `mirror`, after reversing the states."""
    n, count = len(indptr) - 1, 0
    starts = np.zeros(n + 1, dtype=np.uint64)
    kept_columns, kept_values = np.empty(len(columns), dtype=np.uint32), np.empty(len(columns))
    for row in range(n):
        source = n - 1 - row if mirror else row
        for k in range(indptr[source + 1] - indptr[source]):
            entry = indptr[source + 1] - 1 - k if mirror else indptr[source] + k
            column = n - 1 - columns[entry] if mirror else columns[entry]
            if column >= row:
                break
            kept_columns[count], kept_values[count] = column, values[entry]
            count += 1
        starts[row + 1] = count
    return starts, kept_columns, kept_values


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _substitute(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, rhs: np.ndarray, factor: float
) -> np.ndarray:
    """Solve `x = rhs + factor L x` for a strictly lower triangle `L`."""
    x = np.empty(len(rhs))
    for row in range(len(x)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        x[row] = rhs[row] + factor * total
    return x


@njit(cache=True, nogil=True)
def _net_inflow(indptr: np.ndarray, sources: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Inflow minus outflow of each state, summed with compensation, as the two nearly cancel."""
    total = np.zeros(len(indptr) - 1)
    lost = np.zeros(len(indptr) - 1)
    for target in range(len(total)):
        for entry in range(indptr[target], indptr[target + 1]):
            _accumulate(total, lost, target, flows[entry])
            _accumulate(total, lost, sources[entry], -flows[entry])
    for state in range(len(total)):
        total[state] += lost[state]
    return total


@njit(cache=True, nogil=True, inline="always")
def _accumulate(total: np.ndarray, lost: np.ndarray, state: int, value: float) -> None:
    new = total[state] + value
    added = new - total[state]
    lost[state] += (total[state] - (new - added)) + (value - added)
    total[state] = new
