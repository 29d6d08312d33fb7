"""The Newton iteration that both problems share, and its measure of convergence.

Block-diagonal counts as a list of links, each pair of states once.

The linear systems of the two Newton methods.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import cg

from msm_revfix.linalg.elimination import plan_elimination
from msm_revfix.linalg.laplacian import Laplacian
from msm_revfix.linalg.matrices import entry_rows, factor_positive_definite, keep_entries
from msm_revfix.runtime.compiled import compiled

SMALL_BLOCK = 200  # blocks up to this size are always factored
_ACCURACY = 1e-6  # of a Newton step, which the next step mends
_VISIBLE = 1e11  # all weights over the least, up to which a residual shows every link
_CG_STEPS = 400  # conjugate-gradient steps before factoring is considered
_AFFORDABLE = 2e10  # multiplications in a factorization

_NEAR = 0.1  # a relative change below which Newton's step is the error, to first order
_PATIENCE = 8  # steps near the optimum without progress, after which only rounding is left


class Links:
    """The pairs `i < j` with a count either way, and sums over them by state and by block.

    Attributes:
        forward, backward, both: the counts `C_ij`, `C_ji` and their sum, for each link.
        stays: the counts `C_ii`.
        owner, link_owner: the block of each state, and of each link.
    """

    def __init__(self, counts: csr_array, bounds: np.ndarray) -> None:
        self.n, self.bounds, self.sizes = counts.shape[0], bounds, np.diff(bounds)
        self.stays = counts.diagonal().astype(float)
        rows, counted = entry_rows(counts), counts.data > 0
        above = keep_entries(counts, counted & (rows < counts.indices))
        below = keep_entries(counts, counted & (rows > counts.indices))
        pairs = csr_array(above + 1j * below.T)  # one sum puts both on the same pattern
        self._indptr, self.i = pairs.indptr.astype(np.int32), entry_rows(pairs)
        self.j = pairs.indices.astype(np.int32, copy=False)
        self.forward, self.backward = pairs.data.real.copy(), pairs.data.imag.copy()
        self.both = self.forward + self.backward
        self.owner = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        self.link_owner = self.owner[self.i]

    def state_sums(self, at_i: np.ndarray, at_j: np.ndarray) -> np.ndarray:
        """For each state, the sum of the values at its end of its links."""
        return np.bincount(self.i, at_i, self.n) + np.bincount(self.j, at_j, self.n)

    def over_states(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each block, from one for each state."""
        return reduce.reduceat(values, self.bounds[:-1])

    def over_links(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each block, from one for each link; 0 for a block of one state."""
        result, linked = np.zeros(len(self.sizes)), self.sizes > 1
        result[linked] = reduce.reduceat(values, self._indptr[self.bounds[:-1][linked]])
        return result

    def frobenius(self, at_i: np.ndarray, at_j: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """The norm of each block of `matrix(at_i, at_j, diagonal)`."""
        squares = self.over_links(np.add, at_i**2 + at_j**2)
        return np.sqrt(squares + self.over_states(np.add, diagonal**2))

    def matrix(self, at_i: np.ndarray, at_j: np.ndarray, diagonal: np.ndarray) -> csr_array:
        """The matrix with `at_i` in the places (i, j), and `at_j` in (j, i)."""
        above, below = (
            csr_array((values, self.j, self._indptr), shape=(self.n, self.n))
            for values in (at_i, at_j)
        )
        return csr_array(above + below.T + diags_array(diagonal, format="csr"))


class LaplacianHessian:
    """A weighted graph Laplacian plus a diagonal, with the busiest state of each block held.

    Conjugate gradients come first, since few chains need more. They would overlook a very weak
    link, and are given up for good once they run long.
    """

    def __init__(self, links: Links) -> None:
        self._links = links
        traffic = links.state_sums(links.both, links.both)
        busiest = np.lexsort((traffic, links.owner))[links.bounds[1:] - 1]
        self._anchor = np.zeros(links.n)
        self._anchor[busiest] = np.where(traffic[busiest] > 0, traffic[busiest], 1)
        self._iterative = True

    def solve(self, weights: np.ndarray, ridge: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        links, ground = self._links, ridge + self._anchor
        if links.sizes.max() <= SMALL_BLOCK:
            return _eliminate(links.bounds, links.i, links.j, weights, ground, rhs.copy())
        visible = weights.sum() < _VISIBLE * weights.min()
        if self._iterative and visible:
            scale = links.state_sums(weights, weights) ** -0.5
            coupling = -weights * scale[links.i] * scale[links.j]
            matrix = links.matrix(coupling, coupling, np.ones(links.n))
            solution, unfinished = cg(matrix, scale * rhs, rtol=_ACCURACY, maxiter=_CG_STEPS)
            if not unfinished:
                return scale * solution
            self._iterative = False
        earth = csr_array(ground[:, None])  # one more state, held at 0, stands for the diagonal
        network = links.matrix(weights, weights, np.zeros(links.n))
        network = block_array([[network, earth], [earth.T, None]], format="csr")
        laplacian = Laplacian(network, np.array([links.n]))
        solve = laplacian.estimate if visible else laplacian.solve
        return solve(np.r_[rhs, 0], _ACCURACY)[:-1]


class SignlessHessian:
    """The form `sum weights (at_i x_i + at_j x_j)^2 + sum diagonal x^2`.

    It is well conditioned after scaling unless the chain is nearly bipartite, so conjugate
    gradients come first.
    """

    def __init__(self, links: Links) -> None:
        self._links = links
        self._direct: bool | None = True if links.sizes.max() <= SMALL_BLOCK else None

    def solve(
        self,
        weights: np.ndarray,
        shares: tuple[np.ndarray, np.ndarray],
        diagonal: np.ndarray,
        rhs: np.ndarray,
    ) -> np.ndarray:
        links, (at_i, at_j) = self._links, shares
        scale = (links.state_sums(weights * at_i**2, weights * at_j**2) + diagonal) ** -0.5
        coupling = weights * (at_i * scale[links.i]) * (at_j * scale[links.j])
        return scale * self._solve(links.matrix(coupling, coupling, np.ones(links.n)), scale * rhs)

    def _solve(self, matrix: csr_array, rhs: np.ndarray) -> np.ndarray:
        if self._direct:
            return factor_positive_definite(matrix)(rhs)
        steps = _CG_STEPS if self._direct is None else 30 * _CG_STEPS
        solution, unfinished = cg(matrix, rhs, rtol=1e-8, maxiter=steps)
        if not unfinished or self._direct is not None:
            return solution
        self._direct = plan_elimination(matrix).work < _AFFORDABLE
        return self._solve(matrix, rhs)


@compiled(error_model="numpy")
def _eliminate(
    bounds: np.ndarray,
    i: np.ndarray,
    j: np.ndarray,
    weights: np.ndarray,
    ground: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Gaussian elimination in which each pivot is a sum of weights, so that nothing cancels."""
    link = 0
    for block in range(len(bounds) - 1):
        start, size = bounds[block], bounds[block + 1] - bounds[block]
        upper = np.zeros((size, size))
        while link < len(i) and i[link] < start + size:
            upper[i[link] - start, j[link] - start] = weights[link]
            link += 1
        for k in range(size):
            upper[k, k] = ground[start + k] + upper[k, k + 1 :].sum()
            for row in range(k + 1, size):
                share = upper[k, row] / upper[k, k]
                if share > 0:
                    ground[start + row] += share * ground[start + k]
                    x[start + row] += share * x[start + k]
                    for column in range(row + 1, size):
                        upper[row, column] += share * upper[k, column]
        for k in range(size - 1, -1, -1):
            for column in range(k + 1, size):
                x[start + k] += upper[k, column] * x[start + column]
            x[start + k] /= upper[k, k]
    return x


@dataclass(frozen=True)
class Step:
    """What a whole Newton step would do to each block.

    Attributes:
        size: the Frobenius norm of the change in the transition matrix.
        relative: the largest relative change of a transition probability, or of `pi`.
    """

    size: np.ndarray
    relative: np.ndarray


@dataclass(frozen=True, eq=False)
class LikelihoodSolution:
    """The reversible MLE of each block, with one entry a block in each diagnostic.

    Attributes:
        matrix: stochastic and reversible to rounding, also where it has not converged.
        pi: its stationary vector, which sums to 1 in each block.
        error_bound: an estimate, not a proof, of the Frobenius distance from the exact MLE:
            twice the size of the last Newton step, which was then taken. Where the iteration
            stopped far from the optimum, it is the most that two chains can differ by.
    """

    matrix: csr_array
    pi: np.ndarray
    converged: np.ndarray
    n_iter: np.ndarray
    error_bound: np.ndarray


class Problem(Protocol):
    links: Links

    def advance(self, active: np.ndarray) -> Step:
        """Take a damped Newton step in the `active` blocks."""

    def chain(self) -> tuple[csr_array, np.ndarray]:
        """A valid matrix at the present point, and its stationary vector."""


def iterate(problem: Problem, tol: float, max_iter: int) -> LikelihoodSolution:
    """Stop each block once its step is within `tol`, and its relative step within `sqrt(tol)`.

    The second test reaches the rare transitions, which the Frobenius norm does not see. Newton's
    method squares the error, so that step leaves them a relative error of about `tol`.
    """
    sizes = problem.links.sizes
    rounding, widest = 4e-15 * np.sqrt(sizes), np.sqrt(2.0 * sizes)
    goal = np.maximum(tol, 2 * rounding)
    error, best = np.where(sizes > 1, widest, 0.0), widest
    converged, active = sizes == 1, sizes > 1
    n_iter, idle = np.zeros((2, len(sizes)), dtype=int)
    while active.any() and n_iter.max() < max_iter:
        step = problem.advance(active)
        n_iter += active
        near = step.relative <= _NEAR
        error = np.where(active, np.where(near, 2 * step.size + rounding, widest), error)
        converged |= active & near & (error <= goal) & (step.relative <= np.sqrt(goal))
        progress = np.maximum(error, step.relative**2)
        idle = np.where(near & (progress > 0.9 * best), idle + 1, 0)
        best = np.where(near, np.minimum(best, progress), widest)
        active &= ~converged & (idle < _PATIENCE)
    return LikelihoodSolution(*problem.chain(), converged, n_iter, error)
