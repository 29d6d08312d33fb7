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

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array
from scipy.special import expit

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.laplacian import Laplacian
from msm_revfix.core.linalg.matrices import block, keep_entries
from msm_revfix.core.linalg.network import net_outflow
from msm_revfix.nearest.blocks import batches
from msm_revfix.nearest.gram import Gram, conjugate_gradients
from msm_revfix.nearest.pairs import Pairs
from msm_revfix.nearest.problem import Constraints

# Blocks of up to this many states are solved together and by factoring, which is cheap for them.
SMALL_BLOCK = 200
# The relative accuracy of a Newton step. It can be modest, as the next step corrects its error.
_ACCURACY = 1e-6
# If the sum of the weights is over this many times the least, a residual cannot show the weakest
# link, and conjugate gradients are not used.
_MAX_WEIGHT_RANGE = 1e11
# Conjugate gradients are given up after this many steps, since few chains need more.
_CG_STEPS = 400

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
# The largest residual of a Newton system, relative to its right-hand side. It is stricter than
# `_ACCURACY`, because the residual stays in the row sums.
_PRESCRIBED_ACCURACY = 1e-9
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
    for first, last in batches(np.diff(bounds), SMALL_BLOCK, len(bounds)):
        start = bounds[first]
        stop = bounds[last]
        pairs = CountedPairs(block(counts, start, stop), bounds[first : last + 1] - start)
        problem: FreeProblem | PrescribedProblem
        if pi is None:
            problem = FreeProblem(pairs, None if start_pi is None else start_pi[start:stop])
        else:
            problem = PrescribedProblem(pairs, pi[start:stop])
        parts.append(_iterate(problem, share, max_iter))
    return parts[0] if len(parts) == 1 else _joined(parts)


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
    sizes = problem.pairs.sizes
    rounding = 4e-15 * np.sqrt(sizes)
    widest = np.sqrt(2.0 * sizes)  # no two stochastic matrices are further apart
    goal = np.maximum(tol, 2 * rounding)
    active = sizes > 1
    converged = ~active
    error = np.where(active, widest, 0.0)
    best = widest
    n_iter = np.zeros(len(sizes), dtype=int)
    idle = np.zeros_like(n_iter)  # the steps in a row that made no progress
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


class CountedPairs(Pairs):
    """The pairs `i <= j` on the diagonal or with a count either way, and sums over them.

    Attributes:
        forward, backward, both: the counts `C_ij`, `C_ji` and their sum. `C_ii` is only in the
            first and the last.
        is_link: whether the pair is off the diagonal.
        owner: the block of each state.
    """

    def __init__(self, counts: csr_array, bounds: np.ndarray) -> None:
        support = Pairs.observed(keep_entries(counts, counts.data > 0))
        super().__init__(support.indptr, support.j)
        self.bounds = bounds
        self.sizes = np.diff(bounds)
        self.owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.is_link = self.i != self.j
        self.forward, self.backward = self.values(counts)
        # A block of one state stays put whatever its count, which may be 0.
        self.forward[self.diagonal[self.sizes[self.owner] == 1]] = 1
        self.both = self.forward + self.backward

    def state_sums(self, at_i: np.ndarray, at_j: np.ndarray) -> np.ndarray:
        """For each state, the sum of the values at its end of its pairs; both on the diagonal."""
        return np.add.reduceat(at_i, self.diagonal) + np.bincount(self.j, at_j)

    def over_states(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each block, from one for each state."""
        return reduce.reduceat(values, self.bounds[:-1])

    def over_pairs(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each block, from one for each pair."""
        return reduce.reduceat(values, self.diagonal[self.bounds[:-1]])

    def frobenius(self, flux: np.ndarray, row_totals: np.ndarray) -> np.ndarray:
        """The norm of each block of a symmetric matrix, with its rows divided by `row_totals`."""
        forward, backward = self.divide_rows(flux, flux * self.is_link, row_totals)
        return np.sqrt(self.over_pairs(np.add, forward**2 + backward**2))


class LaplacianHessian:
    """A weighted graph Laplacian plus a diagonal, with the busiest state of each block fixed.

    Conjugate gradients come first, since few chains need more. They would overlook a very weak
    link, and are given up for good once they run long.
    """

    def __init__(self, pairs: CountedPairs) -> None:
        self._pairs = pairs
        moves = pairs.both * pairs.is_link
        traffic = pairs.state_sums(moves, moves)
        busiest = np.lexsort((traffic, pairs.owner))[pairs.bounds[1:] - 1]
        self._anchor = np.zeros(pairs.n)
        self._anchor[busiest] = np.where(traffic[busiest] > 0, traffic[busiest], 1)
        self._iterative = True

    def solve(self, weights: np.ndarray, ridge: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Solve with these `weights`, which are 0 on the diagonal, and `ridge` added to that."""
        pairs = self._pairs
        ground = ridge + self._anchor
        if pairs.sizes.max() <= SMALL_BLOCK:
            return _eliminate(pairs.bounds, pairs.i, pairs.j, weights, ground, rhs.copy())
        visible = weights.sum() < _MAX_WEIGHT_RANGE * weights[pairs.is_link].min()
        if self._iterative and visible:
            scale = pairs.state_sums(weights, weights) ** -0.5
            coupling = -weights * pairs.at_rows(scale) * pairs.at_columns(scale)
            system = (pairs.indptr, pairs.j, np.ones(pairs.n), coupling)
            scaled = scale * rhs
            tolerance = _ACCURACY * np.abs(scaled).max()
            solution, converged = conjugate_gradients(system, scaled, tolerance, _CG_STEPS)
            if converged:
                return scale * solution
            self._iterative = False
        to_ground = csr_array(ground[:, None])  # one more state, held at 0, stands for the diagonal
        network = pairs.matrix(weights, weights)
        network = block_array([[network, to_ground], [to_ground.T, None]], format="csr")
        laplacian = Laplacian(network, np.array([pairs.n]))
        solve = laplacian.estimate if visible else laplacian.solve
        return solve(np.r_[rhs, 0], _ACCURACY)[:-1]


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

    def __init__(self, pairs: CountedPairs, start_pi: np.ndarray | None) -> None:
        self.pairs = pairs
        self._totals = pairs.state_sums(pairs.forward, pairs.backward)
        self._hessian = LaplacianHessian(pairs)
        self._y = np.zeros(pairs.n)
        if start_pi is not None:
            self._y = np.log(self._totals) - np.log(start_pi.clip(_TINY))
            self._y -= pairs.over_states(np.minimum, self._y)[pairs.owner]

    def advance(self, active: np.ndarray) -> NewtonStep:
        pairs = self.pairs
        at_i, at_j = self._shares()
        descent = net_outflow(
            pairs.i, pairs.j, pairs.forward * at_j - pairs.backward * at_i, pairs.n
        )
        descent *= active[pairs.owner]
        weights = np.maximum(pairs.both * at_i * at_j, _TINY)
        weights[pairs.diagonal] = 0
        step = self._hessian.solve(weights, _FREE_RIDGE * np.abs(descent), descent)
        across = pairs.at_rows(step) - pairs.at_columns(step)
        self._y += _damping(pairs.over_pairs(np.maximum, np.abs(across)))[pairs.owner] * step
        return NewtonStep(
            size=pairs.frobenius(weights * across, self._totals),
            relative=pairs.over_states(np.maximum, step) - pairs.over_states(np.minimum, step),
        )

    def chain(self) -> tuple[csr_array, np.ndarray]:
        """The transition matrix and its `pi` at the present step."""
        pairs = self.pairs
        at_i, at_j = (pairs.both * share for share in self._shares())
        rows = pairs.state_sums(at_i, at_j)
        pi = rows * np.exp(pairs.over_states(np.minimum, self._y)[pairs.owner] - self._y)
        pi /= pairs.over_states(np.add, pi)[pairs.owner]
        return pairs.matrix(*pairs.divide_rows(at_i, at_j, rows)), pi.clip(_TINY)

    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, the shares of its counts that go to state `i` and to state `j`."""
        difference = self.pairs.at_rows(self._y) - self.pairs.at_columns(self._y)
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

    The unknowns are the multipliers `_mu` and the `_flux` of each pair. The operator `_sums` takes
    fluxes to their row sums, and its transpose takes `mu` to `mu_i + mu_j`, or `mu_i` if `i = j`.
    """

    def __init__(self, pairs: CountedPairs, pi: np.ndarray) -> None:
        self.pairs = pairs
        self._pi = pi
        self._sums = Constraints(pairs, np.ones(len(pairs)), 1.0 * pairs.is_link, pairs.bounds)
        if pairs.sizes.max() <= SMALL_BLOCK:
            self._sums.needs_factor = True
        visits = pairs.state_sums(pairs.both, pairs.both) / 2
        self._pseudocounts = _FIRST_PSEUDOCOUNT * visits
        self._mu = visits / pi
        for _ in range(_SWEEPS):
            self._mu *= self._sums.row_sums(self._implied()) / pi
        self._flux = self._implied()
        self._took_full_step = np.zeros(len(pairs.sizes), dtype=bool)

    def advance(self, active: np.ndarray) -> NewtonStep:
        # Every unknown is a relative change, so that no product leaves the range of a float.
        implied = self._implied()
        excess = (self._sums.row_sums(implied) - self._pi) * active[self.pairs.owner]
        growth, sum_growth = self._solve(excess * self._mu)
        flux_growth = implied / self._flux - 1 - sum_growth
        step = self._measure(flux_growth)
        self._move(active, growth, flux_growth)
        return step

    def chain(self) -> tuple[csr_array, np.ndarray]:
        pairs = self.pairs
        pi = self._pi
        flux = self._flux * (pairs.both > 0)  # without what only a pseudocount holds up
        excess = np.maximum(self._sums.row_sums(flux) / pi, 1)
        flux /= np.maximum(pairs.at_rows(excess), pairs.at_columns(excess))
        slack = pi - self._sums.row_sums(flux)
        flux[pairs.diagonal] += np.where(slack > _ROUNDING * pi, slack, 0)
        return pairs.matrix(*pairs.divide_rows(flux, flux * pairs.is_link, pi)), pi

    def _implied(self) -> np.ndarray:
        """The fluxes that the multipliers call for."""
        diagonal = self.pairs.diagonal
        counts = self.pairs.both.copy()
        counts[diagonal] = np.maximum(counts[diagonal], self._pseudocounts)
        return counts / self._sums.spread(self._mu)

    def _solve(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's relative change of each multiplier, and that of each pair's `mu_i + mu_j`.

        The Hessian is a `Gram` matrix. It is scaled to a unit diagonal, so that one tolerance
        suits every row.
        """
        pairs = self.pairs
        mu_sums = self._sums.spread(self._mu)
        at_i = pairs.at_rows(self._mu) / mu_sums
        at_j = pairs.at_columns(self._mu) / mu_sums * pairs.is_link
        weights = self._flux * mu_sums
        weights[pairs.diagonal] += _PRESCRIBED_RIDGE * self._pi * self._mu
        scale = pairs.state_sums(weights * at_i**2, weights * at_j**2) ** -0.5
        at_i *= pairs.at_rows(scale)
        at_j *= pairs.at_columns(scale)
        shares = replace(self._sums, forward=at_i, backward=at_j)
        rhs = scale * rhs
        solution = Gram(shares, weights).solve(rhs, _PRESCRIBED_ACCURACY * np.abs(rhs).max())
        self._sums.needs_factor = shares.needs_factor  # the next step need not find that out again
        return scale * solution, shares.spread(solution)

    def _measure(self, flux_growth: np.ndarray) -> NewtonStep:
        """The size of the step that makes these relative changes to the fluxes."""
        pairs = self.pairs
        change = self._flux * flux_growth
        # What an inexact solve leaves in the row sums is an error too.
        missing = self._pi - self._sums.row_sums(self._flux + change)
        change[pairs.diagonal] = np.abs(change[pairs.diagonal]) + np.abs(missing)
        relative = pairs.over_pairs(np.maximum, np.abs(flux_growth) * pairs.is_link)
        # A small step proves nothing while damped steps keep the pseudocounts from falling.
        relative[~self._took_full_step] = np.inf
        return NewtonStep(pairs.frobenius(change, self._pi), relative)

    def _move(self, active: np.ndarray, growth: np.ndarray, flux_growth: np.ndarray) -> None:
        """Take as much of the step as keeps every unknown positive, and lower the pseudocounts."""
        pairs = self.pairs
        fall = -np.minimum(
            pairs.over_pairs(np.minimum, flux_growth), pairs.over_states(np.minimum, growth)
        )
        length = active * np.minimum(1, 0.999 / np.maximum(fall, 0.5))
        self._took_full_step = length > 0.8
        length = length[pairs.owner]
        self._mu *= 1 + length * growth
        self._flux *= 1 + pairs.at_rows(length) * flux_growth
        self._pseudocounts *= np.maximum(1 - length, 0.02)
