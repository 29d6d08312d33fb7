"""Iterative solves with `G = I - J`, for the jump matrix `J` of a sparse chain."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from msm_revfix.chains.stationary.elimination import plan_elimination
from msm_revfix.runtime.compiled import compiled

_RELAXATION = 1.4
_PATIENCE = 20  # steps after which a coarse level is worth building


class JumpSystem:
    """`G` is singular: constants are its right null vector, and `outflow` is its left one."""

    def __init__(self, jumps: csr_array, outflow: np.ndarray, max_iter: int) -> None:
        self.jumps, self.outflow, self._max_iter = jumps, outflow, max_iter
        self._slow = False

    def apply(self, y: np.ndarray) -> np.ndarray:
        return y - self.jumps @ y

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """A solution, and whether it was reached within the steps allowed."""
        y = np.zeros(len(rhs))
        if np.abs(rhs).max() <= tolerance:
            return y, True
        if not self._slow:
            y, solved = self._relaxed(rhs, tolerance, _PATIENCE)
            if solved or not np.isfinite(y).all():
                return y, solved
            self._slow, rhs = True, rhs - self.apply(y)
        if self._coarse is None:
            step, solved = self._relaxed(rhs, tolerance, self._max_iter)
        else:
            step, solved = _bicgstab(self.apply, rhs, tolerance, self._max_iter, self._two_level)
        return y + step, solved

    def _relaxed(self, rhs: np.ndarray, tolerance: float, max_iter: int) -> tuple[np.ndarray, bool]:
        """Preconditioned by symmetric over-relaxation, which in Eisenstat's form costs nothing."""

        def preconditioned(v: np.ndarray) -> np.ndarray:
            back = self._backward(v)
            return back + self._forward(v - (2 / _RELAXATION - 1) * back)

        y, solved = _bicgstab(preconditioned, self._forward(rhs), tolerance, max_iter)
        return self._backward(y), solved

    @cached_property
    def _triangles(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        parts = (self.jumps.indptr, self.jumps.indices, self.jumps.data)
        return [_triangle(*parts, mirror) for mirror in (False, True)]

    def _forward(self, rhs: np.ndarray) -> np.ndarray:
        return _substitute(*self._triangles[0], _RELAXATION * rhs, _RELAXATION)

    def _backward(self, rhs: np.ndarray) -> np.ndarray:
        return _substitute(*self._triangles[1], _RELAXATION * rhs[::-1], _RELAXATION)[::-1]

    def _two_level(self, v: np.ndarray) -> np.ndarray:
        """Relaxation carries an error only a few neighbours a step; the lumps carry it far."""
        assert self._coarse is not None
        y = (2 / _RELAXATION - 1) * self._backward(self._forward(v))
        return y + self._coarse(v, y)

    @cached_property
    def _coarse(self) -> Callable | None:
        """The correction to `y` from an exact solve between lumps of states, if that is cheap."""
        jumps, n = self.jumps, len(self.outflow)
        lump = _lumps(jumps.indptr, jumps.indices, jumps.data)
        weight, states = np.bincount(lump, self.outflow), np.arange(n + 1, dtype=np.int32)
        average = csr_array((self.outflow / weight[lump], (lump, states[:-1])))
        averaged = average - average @ jumps
        coarse = averaged @ csr_array((np.ones(n), lump, states))
        if plan_elimination(coarse).work > 100 * jumps.nnz:
            return None
        pinned = diags_array((np.arange(len(weight)) == weight.argmax()).astype(float))
        try:
            solve = splu((coarse + pinned).tocsc(), "MMD_AT_PLUS_A", 0.0).solve
        except RuntimeError:  # singular up to rounding, across a very high barrier
            return None
        return lambda rhs, y: solve(average @ rhs - averaged @ y)[lump]


def _bicgstab(
    apply: Callable,
    rhs: np.ndarray,
    tolerance: float,
    max_iter: int,
    precondition: Callable | None = None,
) -> tuple[np.ndarray, bool]:
    scale, shape = np.linalg.norm(rhs), (len(rhs), len(rhs))
    if scale == 0:
        return rhs, True
    A, M = (f and LinearOperator(shape, matvec=f, dtype=float) for f in (apply, precondition))
    y, status = bicgstab(A, rhs / scale, rtol=tolerance / scale, maxiter=max_iter, M=M)
    return y * scale, status <= 0  # after a breakdown, the caller's next round is a restart


@compiled()
def _lumps(indptr: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each state that is still free gathers its free likely neighbours, or joins the likeliest."""
    lump, count = np.full(len(indptr) - 1, -1, dtype=np.int32), 0
    for state in range(len(lump)):
        if lump[state] >= 0:
            continue
        best, gathered = indptr[state], 0
        for entry in range(indptr[state], indptr[state + 1]):
            best = entry if values[entry] > values[best] else best
        for entry in range(indptr[state], indptr[state + 1]):
            if lump[columns[entry]] < 0 and values[entry] > 0.05 * values[best]:
                lump[columns[entry]] = count
                gathered += 1
        lump[state] = count if gathered or lump[columns[best]] < 0 else lump[columns[best]]
        count += lump[state] == count
    return lump


@compiled()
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


@compiled(fastmath={"reassoc"})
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
