"""The linear systems of the two Newton methods."""

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.linalg import cg

from msm_revfix.chains.laplacian import Laplacian
from msm_revfix.chains.matrices import factor_positive_definite
from msm_revfix.chains.stationary.elimination import plan_elimination
from msm_revfix.nearest.likelihood.links import Links
from msm_revfix.runtime.compiled import compiled

SMALL_BLOCK = 200  # blocks up to this size are always factored
_ACCURACY = 1e-6  # of a Newton step, which the next step mends
_VISIBLE = 1e11  # all weights over the least, up to which a residual shows every link
_PATIENCE = 400  # conjugate-gradient steps before factoring is considered
_AFFORDABLE = 2e10  # multiplications in a factorization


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
            solution, unfinished = cg(matrix, scale * rhs, rtol=_ACCURACY, maxiter=_PATIENCE)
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
        steps = _PATIENCE if self._direct is None else 30 * _PATIENCE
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
