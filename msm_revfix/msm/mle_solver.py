"""The reversible maximum-likelihood estimate (MLE) of block-diagonal counts, by Newton's method.

Let `S = C + C^T`, and let `c` be the row sums of the counts `C`. When `pi` is free, the unknowns
are `y_i = log(c_i / pi_i)`, and the MLE minimises the convex function

    sum_{i<j} S_ij log(exp(y_i) + exp(y_j)) - sum_i (c_i - C_ii) y_i,

whose Hessian is a graph Laplacian. State `i` gets the share `expit(y_i - y_j)` of `S_ij`.

When `pi` is prescribed, the fluxes `F_ij = pi_i P_ij` and the multipliers `mu >= 0` of the row sums
are found together, from the optimality conditions

    F_ij (mu_i + mu_j) = S_ij,    F_ii mu_i = C_ii,    sum_j F_ij = pi_i.

Where `C_ii = 0`, either `mu_i` or `F_ii` vanishes. A pseudocount on the diagonal, which falls
with each step, keeps both positive until it is clear which.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, diags_array
from scipy.sparse.linalg import cg
from scipy.special import expit

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.elimination import plan_elimination
from msm_revfix.core.linalg.laplacian import Laplacian
from msm_revfix.core.linalg.matrices import (
    block,
    entry_rows,
    factor_positive_definite,
    keep_entries,
)
from msm_revfix.core.linalg.network import net_outflow

# Blocks of up to this many states are solved together and by factoring, which is cheap for them.
SMALL_BLOCK = 200
# The relative accuracy of a Newton step. It can be modest, as the next step corrects its error.
_ACCURACY = 1e-6
# If the sum of the weights is over this many times the least, a residual cannot show the weakest
# link, and conjugate gradients are not used.
_MAX_WEIGHT_RANGE = 1e11
# Factoring is considered after this many conjugate-gradient steps, since few chains need more. It
# is chosen if it takes under `_AFFORDABLE` multiplications, which is a matter of seconds.
_CG_STEPS = 400
_AFFORDABLE = 2e10

# Below this relative change, Newton's step is the error to first order.
_NEAR_CHANGE = 0.1
# After this many steps near the optimum without progress, only rounding is left.
_PATIENCE = 8
# A floor that keeps logarithms and quotients finite.
_TINY = 1e-300
# The gradient's own rounding would swamp links 1e16 times weaker than the rest. So this multiple of
# the gradient is added to the Hessian's diagonal.
_FREE_RIDGE = 1e-15

# The rest are for a prescribed `pi`. A few sweeps of the fixed-point iteration come first, which
# need only find each multiplier's order of magnitude.
_SWEEPS = 8
# The first pseudocount, as a share of a state's counts. A larger one is safer and takes more steps.
_FIRST_PSEUDOCOUNT = 0.02
# The multipliers of a bipartite chain without a diagonal are not unique. A ridge just above
# rounding keeps the system regular.
_PRESCRIBED_RIDGE = 1e-14
# A row sum that misses 1 by less than this is off only by rounding, and gets no diagonal entry.
_ROUNDING = 2e-15


@dataclass(frozen=True)
class NewtonStep:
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


def maximise_likelihood(
    counts: csr_array,
    bounds: np.ndarray,
    pi: np.ndarray | None,
    tol: float,
    max_iter: int,
    *,
    start_pi: np.ndarray | None = None,
) -> LikelihoodSolution:
    """The reversible chain that maximises `sum(C * log(P))`, in each block of `counts`.

    Args:
        counts: block-diagonal. Each block is strongly connected, or weakly if `pi` is given.
        bounds: where each block starts, and the last ends.
        pi: the prescribed stationary vector, positive and summing to 1 in each block; or None.
        tol: the Frobenius error to stop at, for the whole matrix.
        max_iter: the most Newton steps for a block.
        start_pi: a guess at a free `pi`. The default is the counts' row sums.
    """
    bounds = np.asarray(bounds, dtype=np.int64)
    share = tol / np.sqrt(len(bounds) - 1)  # of each block, so that the whole matrix meets `tol`
    parts = []
    for first, last in pairwise(_group_bounds(np.diff(bounds))):
        start = bounds[first]
        stop = bounds[last]
        links = CountedPairs(block(counts, start, stop), bounds[first : last + 1] - start)
        problem: FreeProblem | PrescribedProblem
        if pi is None:
            problem = FreeProblem(links, None if start_pi is None else start_pi[start:stop])
        else:
            problem = PrescribedProblem(links, pi[start:stop])
        parts.append(_iterate(problem, share, max_iter))
    return parts[0] if len(parts) == 1 else _joined(parts)


def _group_bounds(sizes: np.ndarray) -> list[int]:
    """The bounds of the groups of blocks that are solved together. A large block is alone."""
    large = np.flatnonzero(sizes > SMALL_BLOCK)
    return np.unique(np.r_[0, large, large + 1, len(sizes)]).tolist()


def _joined(parts: list[LikelihoodSolution]) -> LikelihoodSolution:
    names = ("pi", "converged", "n_iter", "error_bound")
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return LikelihoodSolution(csr_array(block_diag([part.matrix for part in parts])), **arrays)


def _iterate(
    problem: "FreeProblem | PrescribedProblem", tol: float, max_iter: int
) -> LikelihoodSolution:
    """Stop each block once its step is within `tol`, and its relative step within `sqrt(tol)`.

    The second test reaches the rare transitions, which the Frobenius norm does not see. Newton's
    method squares the error, so that step leaves them a relative error of about `tol`.
    """
    sizes = problem.links.sizes
    rounding = 4e-15 * np.sqrt(sizes)
    widest = np.sqrt(2.0 * sizes)  # no two stochastic matrices are further apart
    goal = np.maximum(tol, 2 * rounding)
    active = sizes > 1
    converged = ~active
    error = np.where(active, widest, 0.0)
    best = widest
    n_iter, idle = np.zeros((2, len(sizes)), dtype=int)
    while active.any() and n_iter.max() < max_iter:
        step = problem.advance(active)
        n_iter += active
        near = step.relative <= _NEAR_CHANGE
        error = np.where(active, np.where(near, 2 * step.size + rounding, widest), error)
        converged |= active & near & (error <= goal) & (step.relative <= np.sqrt(goal))
        progress = np.maximum(error, step.relative**2)
        idle = np.where(near & (progress > 0.9 * best), idle + 1, 0)
        best = np.where(near, np.minimum(best, progress), widest)
        active &= ~converged & (idle < _PATIENCE)
    return LikelihoodSolution(*problem.chain(), converged, n_iter, error)


class CountedPairs:
    """The *links*, or pairs `i < j` with a count either way, and sums over them.

    Attributes:
        forward, backward, both: the counts `C_ij`, `C_ji` and their sum, for each link.
        stays: the counts `C_ii`.
        owner, link_owner: the block of each state, and of each link.
    """

    def __init__(self, counts: csr_array, bounds: np.ndarray) -> None:
        self.n = counts.shape[0]
        self.bounds = bounds
        self.sizes = np.diff(bounds)
        self.stays = counts.diagonal().astype(float)
        rows = entry_rows(counts)
        counted = counts.data > 0
        above = keep_entries(counts, counted & (rows < counts.indices))
        below = keep_entries(counts, counted & (rows > counts.indices))
        pairs = csr_array(above + 1j * below.T)  # one sum puts both on the same pattern
        self._indptr = pairs.indptr.astype(np.int32)
        self.i = entry_rows(pairs)
        self.j = pairs.indices.astype(np.int32, copy=False)
        self.forward = pairs.data.real.copy()
        self.backward = pairs.data.imag.copy()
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
        result = np.zeros(len(self.sizes))
        linked = self.sizes > 1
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
    """A weighted graph Laplacian plus a diagonal, with the most visited state of each block fixed.

    Conjugate gradients come first, since few chains need more. They would overlook a very weak
    link, and are given up for good once they run long.
    """

    def __init__(self, links: CountedPairs) -> None:
        self._links = links
        traffic = links.state_sums(links.both, links.both)
        busiest = np.lexsort((traffic, links.owner))[links.bounds[1:] - 1]
        self._anchor = np.zeros(links.n)
        self._anchor[busiest] = np.where(traffic[busiest] > 0, traffic[busiest], 1)
        self._iterative = True

    def solve(self, weights: np.ndarray, ridge: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Solve with these `weights` on the links, and with `ridge` added to the diagonal."""
        links = self._links
        ground = ridge + self._anchor
        if links.sizes.max() <= SMALL_BLOCK:
            return _eliminate(links.bounds, links.i, links.j, weights, ground, rhs.copy())
        visible = weights.sum() < _MAX_WEIGHT_RANGE * weights.min()
        if self._iterative and visible:
            scale = links.state_sums(weights, weights) ** -0.5
            coupling = -weights * scale[links.i] * scale[links.j]
            matrix = links.matrix(coupling, coupling, np.ones(links.n))
            solution, unfinished = cg(matrix, scale * rhs, rtol=_ACCURACY, maxiter=_CG_STEPS)
            if not unfinished:
                return scale * solution
            self._iterative = False
        to_ground = csr_array(ground[:, None])  # one more state, held at 0, stands for the diagonal
        network = links.matrix(weights, weights, np.zeros(links.n))
        network = block_array([[network, to_ground], [to_ground.T, None]], format="csr")
        laplacian = Laplacian(network, np.array([links.n]))
        solve = laplacian.estimate if visible else laplacian.solve
        return solve(np.r_[rhs, 0], _ACCURACY)[:-1]


class SignlessHessian:
    """The Hessian under a prescribed `pi`, whose couplings are positive unlike a Laplacian's.

    Its quadratic form is `sum weights (at_i x_i + at_j x_j)^2 + sum diagonal x^2`. It is well
    conditioned after scaling unless the chain is nearly bipartite, so conjugate gradients come
    first.
    """

    def __init__(self, links: CountedPairs) -> None:
        self._links = links
        # Whether to factor. For a large block that is unknown until conjugate gradients stall.
        self._direct: bool | None = True if links.sizes.max() <= SMALL_BLOCK else None

    def solve(
        self,
        weights: np.ndarray,
        at_i: np.ndarray,
        at_j: np.ndarray,
        diagonal: np.ndarray,
        rhs: np.ndarray,
    ) -> np.ndarray:
        links = self._links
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
    """Solve each block's Laplacian, plus the diagonal `ground`, for the right-hand side `x`.

    This is Gaussian elimination in which each pivot is a sum of weights, so that nothing cancels.
    It overwrites `ground` and `x`.
    """
    link = 0
    for b in range(len(bounds) - 1):
        start = bounds[b]
        size = bounds[b + 1] - start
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


class FreeProblem:
    """The MLE with a free `pi`. `advance` takes a damped Newton step in the `active` blocks."""

    def __init__(self, links: CountedPairs, start_pi: np.ndarray | None) -> None:
        self.links = links
        self._totals = links.state_sums(links.forward, links.backward) + links.stays
        self._hessian = LaplacianHessian(links)
        self._y = np.zeros(links.n)
        if start_pi is not None:
            self._y = np.log(self._totals.clip(_TINY)) - np.log(start_pi.clip(_TINY))
            self._y -= links.over_states(np.minimum, self._y)[links.owner]

    def advance(self, active: np.ndarray) -> NewtonStep:
        links = self.links
        at_i, at_j = self._shares()
        descent = net_outflow(
            links.i, links.j, links.forward * at_j - links.backward * at_i, links.n
        )
        descent *= active[links.owner]
        weights = np.maximum(links.both * at_i * at_j, _TINY)
        step = self._hessian.solve(weights, _FREE_RIDGE * np.abs(descent), descent)
        across = step[links.i] - step[links.j]
        self._y += _damping(links.over_links(np.maximum, np.abs(across)))[links.owner] * step
        moved = weights * across
        rows = self._totals
        return NewtonStep(
            size=links.frobenius(moved / rows[links.i], moved / rows[links.j], np.zeros(links.n)),
            relative=links.over_states(np.maximum, step) - links.over_states(np.minimum, step),
        )

    def chain(self) -> tuple[csr_array, np.ndarray]:
        """The transition matrix and its `pi` at the present step."""
        links = self.links
        at_i, at_j = (links.both * share for share in self._shares())
        rows = links.state_sums(at_i, at_j) + links.stays
        stays = np.where(rows > 0, links.stays, 1.0)  # a lone state without a count
        rows = np.where(rows > 0, rows, 1.0)
        pi = rows * np.exp(links.over_states(np.minimum, self._y)[links.owner] - self._y)
        pi /= links.over_states(np.add, pi)[links.owner]
        matrix = links.matrix(at_i / rows[links.i], at_j / rows[links.j], stays / rows)
        return matrix, pi.clip(_TINY)

    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For each link, the shares of its counts that go to state `i` and to state `j`."""
        difference = self._y[self.links.i] - self._y[self.links.j]
        return expit(difference), expit(-difference)


def _damping(reach: np.ndarray) -> np.ndarray:
    """A step length that is sure to descend, when no link's `y_i - y_j` moves beyond `reach`.

    A link's curvature grows by at most `exp(t)` over a move of `t`. Whole steps descend up to a
    reach of 1.79, and `log(1 + reach) / reach` minimises the resulting bound.
    """
    far = np.maximum(reach, 1.0)
    return np.where(reach <= 1.5, 1.0, np.log1p(far) / far)


class PrescribedProblem:
    """The MLE with a prescribed `pi`. `chain` gives a valid matrix and that `pi` at any step.

    The unknowns are the multipliers `_mu`, the flux `_flux` on each link, and the flux `_stay` on
    each diagonal entry.
    """

    def __init__(self, links: CountedPairs, pi: np.ndarray) -> None:
        self.links = links
        self._pi = pi
        self._hessian = SignlessHessian(links)
        visits = links.state_sums(links.both, links.both) / 2 + links.stays
        visits[visits == 0] = 1.0
        self._pseudocounts = _FIRST_PSEUDOCOUNT * visits
        self._mu = visits / pi
        for _ in range(_SWEEPS):
            self._mu *= self._row_sums(*self._implied()) / pi
        self._flux, self._stay = self._implied()
        self._took_full_step = np.zeros(len(links.sizes), dtype=bool)

    def advance(self, active: np.ndarray) -> NewtonStep:
        links = self.links
        mu = self._mu
        flux, stay = self._implied()
        mu_sums = mu[links.i] + mu[links.j]
        at_i = mu[links.i] / mu_sums
        at_j = mu[links.j] / mu_sums
        # Every unknown is a relative change, so that no product leaves the range of a float.
        growth = self._hessian.solve(
            self._flux * mu_sums,
            at_i,
            at_j,
            (self._stay + _PRESCRIBED_RIDGE * self._pi) * mu,
            (self._row_sums(flux, stay) - self._pi) * mu * active[links.owner],
        )
        flux_growth = flux / self._flux - 1 - at_i * growth[links.i] - at_j * growth[links.j]
        stay_growth = stay / self._stay - 1 - growth
        step = self._measure(flux_growth, stay_growth)
        self._move(active, growth, flux_growth, stay_growth)
        return step

    def chain(self) -> tuple[csr_array, np.ndarray]:
        links = self.links
        pi = self._pi
        counted = np.where(links.stays > 0, self._stay, 0)
        excess = np.maximum(self._row_sums(self._flux, counted) / pi, 1)
        flux = self._flux / np.maximum(excess[links.i], excess[links.j])
        counted /= excess
        slack = 1 - self._row_sums(flux, counted) / pi
        diagonal = counted / pi + np.where(slack > _ROUNDING, slack, 0)
        return links.matrix(flux / pi[links.i], flux / pi[links.j], diagonal), pi

    def _implied(self) -> tuple[np.ndarray, np.ndarray]:
        """The fluxes, off and on the diagonal, that the multipliers call for."""
        links = self.links
        stays = np.maximum(links.stays, self._pseudocounts)
        return links.both / (self._mu[links.i] + self._mu[links.j]), stays / self._mu

    def _row_sums(self, flux: np.ndarray, stay: np.ndarray) -> np.ndarray:
        return self.links.state_sums(flux, flux) + stay

    def _measure(self, flux_growth: np.ndarray, stay_growth: np.ndarray) -> NewtonStep:
        """The size of the step that makes these relative changes to the fluxes."""
        links = self.links
        pi = self._pi
        change = self._flux * flux_growth
        stay_change = self._stay * stay_growth
        # What an inexact solve leaves in the row sums is an error too.
        missing = pi - self._row_sums(self._flux + change, self._stay + stay_change)
        diagonal = (np.abs(stay_change) + np.abs(missing)) / pi
        size = links.frobenius(change / pi[links.i], change / pi[links.j], diagonal)
        relative = links.over_links(np.maximum, np.abs(flux_growth))
        # A small step proves nothing while damped steps keep the pseudocounts from falling.
        return NewtonStep(size, np.where(self._took_full_step, relative, np.inf))

    def _move(
        self,
        active: np.ndarray,
        growth: np.ndarray,
        flux_growth: np.ndarray,
        stay_growth: np.ndarray,
    ) -> None:
        """Take as much of the step as keeps every unknown positive, and lower the pseudocounts."""
        links = self.links
        fall = np.maximum(
            links.over_links(np.maximum, -flux_growth),
            links.over_states(np.maximum, -np.minimum(growth, stay_growth)),
        )
        length = active * np.minimum(1, 0.999 / np.maximum(fall, 0.5))
        self._mu *= 1 + length[links.owner] * growth
        self._stay *= 1 + length[links.owner] * stay_growth
        self._flux *= 1 + length[links.link_owner] * flux_growth
        self._took_full_step = length > 0.8
        self._pseudocounts *= np.maximum(1 - length, 0.02)[links.owner]
