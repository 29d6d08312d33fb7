"""The linear system `B diag(d) B^T`, which has the sparsity of the support.

Both solvers of the nearest chain need it at every step, and so does the MLE with a prescribed `pi`.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.elimination import plan_elimination
from msm_revfix.core.linalg.matrices import factor_positive_definite
from msm_revfix.nearest.pairs import off_diagonal_range, row_range
from msm_revfix.nearest.problem import Constraints, Operator

# Blocks of up to this many states are factored by one compiled loop, since a call of LAPACK for
# each would cost more than its arithmetic.
SMALL_BLOCK = 64
# Up to this many states a dense factor is always affordable. It takes 18 MB.
_ALWAYS_DENSE = 1500
# Factoring is considered after this many conjugate-gradient steps. It is chosen if it takes under
# `_AFFORDABLE` multiplications, which is a matter of seconds.
_CG_STEPS = 200
_AFFORDABLE = 2e10
# The diagonal is raised by this share, just above rounding. That keeps the system regular on a
# bipartite support whose diagonal has vanished.
_SHIFT = 1e-14

_System = tuple[np.ndarray, ...]  # the pairs' `indptr` and `j`, the diagonal, and the couplings


class Gram:
    """`B diag(d) B^T + diag(ridge)`, ready to solve with.

    Away from bipartite supports it is well conditioned after diagonal scaling, and conjugate
    gradients beat a factorization. Pass `many_solves` when one factor would serve many times.
    """

    def __init__(
        self,
        constraints: Constraints,
        d: np.ndarray,
        ridge: np.ndarray | float = 0.0,
        *,
        many_solves: bool = False,
    ) -> None:
        self._constraints = constraints
        pairs = self._pairs = constraints.pairs
        diagonal, self._coupling = _assemble(constraints.arrays, d)
        self._diagonal = (diagonal + ridge) * (1 + _SHIFT) + 1e-300
        self._system = (pairs.indptr, pairs.j, self._diagonal, self._coupling)
        self._small = constraints.largest_block <= SMALL_BLOCK
        self._direct = self._small or (many_solves and pairs.n <= _ALWAYS_DENSE)

    def solve(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """A solution that aims at a residual of at most `tolerance` in every row."""
        constraints = self._constraints
        if self._direct or constraints.needs_factor:
            return self._factor(rhs)
        steps = _CG_STEPS if constraints.needs_factor is None else 25 * _CG_STEPS
        solution, converged = conjugate_gradients(self._system, rhs, tolerance, steps)
        if converged or constraints.needs_factor is not None:
            return solution
        pattern = self._pairs.matrix(constraints.forward, constraints.backward)
        constraints.needs_factor = self._is_dense or plan_elimination(pattern).work < _AFFORDABLE
        return self.solve(rhs, tolerance)

    @property
    def _is_dense(self) -> bool:
        """Whether over a tenth of all pairs are in the support, so a sparse factor saves little."""
        return 20 * len(self._pairs) > self._pairs.n**2

    @cached_property
    def _factor(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves the system by its Cholesky factor."""
        pairs = self._pairs
        if self._small:
            bounds = self._constraints.bounds
            blocks = _factor_blocks(bounds, self._constraints.largest_block, self._system)
            return lambda rhs: _solve_blocks(bounds, blocks, rhs)
        scale = 1 / np.sqrt(self._diagonal)
        coupling = self._coupling * pairs.at_rows(scale) * pairs.at_columns(scale)
        upper = coupling.copy()
        upper[pairs.diagonal] = 1 + 1e-16 * pairs.n**0.5
        if self._direct or self._is_dense:
            dense = np.zeros((pairs.n, pairs.n))
            dense[pairs.i, pairs.j] = upper
            factor = cho_factor(dense.T, lower=True, overwrite_a=True, check_finite=False)
            solve: Callable = partial(cho_solve, factor, check_finite=False)
        else:
            solve = factor_positive_definite(pairs.matrix(upper, coupling))
        return lambda rhs: scale * solve(scale * rhs)


@compiled()
def _assemble(operator: Operator, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of `B diag(d) B^T`, and its entry for each pair, which is called a coupling."""
    indptr, j, forward, backward = operator
    diagonal = np.zeros(len(indptr) - 1)
    coupling = np.empty(len(j))
    for i in range(len(diagonal)):
        total = 0.0
        for pair in row_range(indptr, i):
            total += d[pair] * forward[pair] * forward[pair]
            diagonal[np.uint32(j[pair])] += d[pair] * backward[pair] * backward[pair]
            coupling[pair] = d[pair] * forward[pair] * backward[pair]
        diagonal[i] += total
    return diagonal, coupling


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def conjugate_gradients(
    system: _System, rhs: np.ndarray, tolerance: float, max_steps: int
) -> tuple[np.ndarray, bool]:
    """The solution, preconditioned by the diagonal, and whether every row has met `tolerance`."""
    indptr, j, diagonal, coupling = system
    n = len(rhs)
    solution = np.zeros(n)
    direction = np.zeros(n)
    image = np.zeros(n)  # holds the preconditioned residual, and then the matrix times `direction`
    residual = rhs.copy()
    previous = 1.0
    for _ in range(max_steps):
        energy = 0.0
        unsolved = 0
        for i in range(n):
            image[i] = residual[i] / diagonal[i]
            energy += image[i] * residual[i]
            unsolved += abs(residual[i]) > tolerance
        if unsolved == 0:
            return solution, True
        for i in range(n):
            direction[i] = image[i] + energy / previous * direction[i]
            image[i] = diagonal[i] * direction[i]
        curvature = 0.0
        for i in range(n):
            total = 0.0
            own = direction[i]
            for pair in off_diagonal_range(indptr, i):
                other = np.uint32(j[pair])
                total += coupling[pair] * direction[other]
                image[other] += coupling[pair] * own
            image[i] += total
            curvature += image[i] * own
        if not curvature > 0:
            break
        for i in range(n):
            solution[i] += energy / curvature * direction[i]
            residual[i] -= energy / curvature * image[i]
        previous = energy
    return solution, False


@compiled(error_model="numpy")
def _factor_blocks(bounds: np.ndarray, width: int, system: _System) -> np.ndarray:
    """The upper Cholesky factors of all blocks, stacked in an array of `width` columns.

    Column 0 stands for the first state of each block.
    """
    indptr, j, diagonal, coupling = system
    upper = np.zeros((len(diagonal), width))
    for k in range(len(bounds) - 1):
        start = bounds[k]
        size = bounds[k + 1] - start
        for row in range(size):
            i = start + row
            for pair in off_diagonal_range(indptr, i):
                upper[i, j[pair] - start] = coupling[pair]
            upper[i, row] = diagonal[i]
            for above in range(start, i):
                factor = upper[above, row]
                if factor != 0.0:
                    for column in range(row, size):
                        upper[i, column] -= factor * upper[above, column]
            upper[i, row] = max(upper[i, row], _SHIFT * diagonal[i])
            root = np.sqrt(upper[i, row])
            for column in range(row, size):
                upper[i, column] /= root
    return upper


@compiled(error_model="numpy")
def _solve_blocks(bounds: np.ndarray, upper: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve by forward and back substitution with the factors of `_factor_blocks`."""
    x = rhs.copy()
    for k in range(len(bounds) - 1):
        start = bounds[k]
        stop = bounds[k + 1]
        for i in range(start, stop):
            x[i] /= upper[i, i - start]
            for later in range(i + 1, stop):
                x[later] -= upper[i, later - start] * x[i]
        for i in range(stop - 1, start - 1, -1):
            for later in range(i + 1, stop):
                x[i] -= upper[i, later - start] * x[later]
            x[i] /= upper[i, i - start]
    return x
