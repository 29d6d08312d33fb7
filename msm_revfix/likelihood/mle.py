"""The reversible MLE of block-diagonal counts: large blocks one by one, small ones together.

The reversible MLE when `pi` is free.

With `S = C + C^T`, row sums `c` and `y_i = log(c_i / pi_i)`, it minimises the convex

    sum_{i<j} S_ij log(exp(y_i) + exp(y_j)) - sum_i (c_i - C_ii) y_i,

whose Hessian is a graph Laplacian. State `i` gets the share `expit(y_i - y_j)` of `S_ij`.

The reversible MLE under a prescribed `pi`, by a primal-dual Newton method.

With `S = C + C^T`, the fluxes `F_ij = pi_i P_ij` and the multipliers `mu >= 0` of the row sums
are optimal when

    F_ij (mu_i + mu_j) = S_ij,    F_ii mu_i = C_ii,    sum_j F_ij = pi_i.

Where `C_ii = 0`, either `mu_i` or `F_ii` vanishes. A pseudocount on the diagonal, which falls
with each step, keeps both positive until it is clear which.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import block_diag, csr_array
from scipy.special import expit

from msm_revfix.likelihood.newton import (
    SMALL_BLOCK,
    LaplacianHessian,
    LikelihoodSolution,
    Links,
    Problem,
    SignlessHessian,
    Step,
    iterate,
)
from msm_revfix.linalg.matrices import block
from msm_revfix.runtime.compiled import compiled

_TINY = 1e-300
# The gradient's own rounding would otherwise swamp links 1e16 times weaker than the rest.
_FREE_RIDGE = 1e-15

_SWEEPS = 8  # of the fixed-point iteration, which finds each multiplier's order of magnitude
_FIRST_PSEUDOCOUNT = 0.02  # as a share of a state's counts
_RIDGE = 1e-14  # the multipliers of a bipartite chain without a diagonal are not unique
_ROUNDING = 2e-15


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
    share, parts = tol / np.sqrt(len(bounds) - 1), []
    for first, last in pairwise(_group_bounds(np.diff(bounds))):
        start, stop = bounds[first], bounds[last]
        links = Links(block(counts, start, stop), bounds[first : last + 1] - start)
        problem: Problem
        if pi is None:
            problem = FreeProblem(links, None if start_pi is None else start_pi[start:stop])
        else:
            problem = PrescribedProblem(links, pi[start:stop])
        parts.append(iterate(problem, share, max_iter))
    return parts[0] if len(parts) == 1 else _joined(parts)


def _group_bounds(sizes: np.ndarray) -> list[int]:
    large = np.flatnonzero(sizes > SMALL_BLOCK)
    return np.unique(np.r_[0, large, large + 1, len(sizes)]).tolist()


def _joined(parts: list[LikelihoodSolution]) -> LikelihoodSolution:
    names = ("pi", "converged", "n_iter", "error_bound")
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return LikelihoodSolution(csr_array(block_diag([part.matrix for part in parts])), **arrays)


class FreeProblem:
    def __init__(self, links: Links, start_pi: np.ndarray | None) -> None:
        self.links = links
        self._totals = links.state_sums(links.forward, links.backward) + links.stays
        self._hessian = LaplacianHessian(links)
        self._y = np.zeros(links.n)
        if start_pi is not None:
            self._y = np.log(self._totals.clip(_TINY)) - np.log(start_pi.clip(_TINY))
            self._y -= links.over_states(np.minimum, self._y)[links.owner]

    def advance(self, active: np.ndarray) -> Step:
        links = self.links
        at_i, at_j = self._shares()
        descent = _divergence(
            links.i, links.j, links.forward * at_j - links.backward * at_i, links.n
        )
        descent *= active[links.owner]
        weights = np.maximum(links.both * at_i * at_j, _TINY)
        step = self._hessian.solve(weights, _FREE_RIDGE * np.abs(descent), descent)
        across = step[links.i] - step[links.j]
        self._y += _damping(links.over_links(np.maximum, np.abs(across)))[links.owner] * step
        moved = weights * across
        rows = self._totals
        return Step(
            size=links.frobenius(moved / rows[links.i], moved / rows[links.j], np.zeros(links.n)),
            relative=links.over_states(np.maximum, step) - links.over_states(np.minimum, step),
        )

    def chain(self) -> tuple[csr_array, np.ndarray]:
        links = self.links
        at_i, at_j = (links.both * share for share in self._shares())
        rows = links.state_sums(at_i, at_j) + links.stays
        stays = np.where(rows > 0, links.stays, 1.0)  # a lone state without a count
        rows = np.where(rows > 0, rows, 1.0)
        pi = rows * np.exp(links.over_states(np.minimum, self._y)[links.owner] - self._y)
        pi /= links.over_states(np.add, pi)[links.owner]
        return links.matrix(at_i / rows[links.i], at_j / rows[links.j], stays / rows), pi.clip(
            _TINY
        )

    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        difference = self._y[self.links.i] - self._y[self.links.j]
        return expit(difference), expit(-difference)


def _damping(reach: np.ndarray) -> np.ndarray:
    """A step length that is sure to descend, when no link's `y_i - y_j` moves beyond `reach`.

    A link's curvature grows by at most `exp(t)` over a move of `t`. Whole steps descend up to a
    reach of 1.79, and `log(1 + reach) / reach` minimises the resulting bound.
    """
    far = np.maximum(reach, 1.0)
    return np.where(reach <= 1.5, 1.0, np.log1p(far) / far)


@compiled()
def _divergence(i: np.ndarray, j: np.ndarray, flow: np.ndarray, n: int) -> np.ndarray:
    """What flows out of each state. Rounding is carried along, or it would cross weak links."""
    total, lost = np.zeros(n), np.zeros(n)
    for link in range(len(flow)):
        for state, term in ((i[link], flow[link]), (j[link], -flow[link])):
            new = total[state] + term
            taken = new - total[state]
            lost[state] += (total[state] - (new - taken)) + (term - taken)
            total[state] = new
    return total + lost


class PrescribedProblem:
    def __init__(self, links: Links, pi: np.ndarray) -> None:
        self.links, self._pi = links, pi
        self._hessian = SignlessHessian(links)
        visits = links.state_sums(links.both, links.both) / 2 + links.stays
        visits[visits == 0] = 1.0
        self._pseudocounts = _FIRST_PSEUDOCOUNT * visits
        self._mu = visits / pi
        for _ in range(_SWEEPS):
            self._mu *= self._row_sums(*self._implied()) / pi
        self._flux, self._stay = self._implied()
        self._settled = np.zeros(len(links.sizes), dtype=bool)

    def advance(self, active: np.ndarray) -> Step:
        links, mu, pi = self.links, self._mu, self._pi
        flux, stay = self._implied()
        at_i, at_j = (mu[end] / (mu[links.i] + mu[links.j]) for end in (links.i, links.j))
        # Every unknown is a relative change, so that no product leaves the range of a float.
        growth = self._hessian.solve(
            self._flux * (mu[links.i] + mu[links.j]),
            (at_i, at_j),
            (self._stay + _RIDGE * pi) * mu,
            (self._row_sums(flux, stay) - pi) * mu * active[links.owner],
        )
        flux_growth = flux / self._flux - 1 - at_i * growth[links.i] - at_j * growth[links.j]
        stay_growth = stay / self._stay - 1 - growth
        step = self._measure(flux_growth, stay_growth)
        self._move(active, growth, flux_growth, stay_growth)
        return step

    def chain(self) -> tuple[csr_array, np.ndarray]:
        links, pi = self.links, self._pi
        counted = np.where(links.stays > 0, self._stay, 0)
        excess = np.maximum(self._row_sums(self._flux, counted) / pi, 1)
        flux, counted = self._flux / np.maximum(excess[links.i], excess[links.j]), counted / excess
        slack = 1 - self._row_sums(flux, counted) / pi
        diagonal = counted / pi + np.where(slack > _ROUNDING, slack, 0)
        return links.matrix(flux / pi[links.i], flux / pi[links.j], diagonal), pi

    def _implied(self) -> tuple[np.ndarray, np.ndarray]:
        """The fluxes, off and on the diagonal, that the multipliers call for."""
        links, mu = self.links, self._mu
        stays = np.maximum(links.stays, self._pseudocounts)
        return links.both / (mu[links.i] + mu[links.j]), stays / mu

    def _row_sums(self, flux: np.ndarray, stay: np.ndarray) -> np.ndarray:
        return self.links.state_sums(flux, flux) + stay

    def _measure(self, flux_growth: np.ndarray, stay_growth: np.ndarray) -> Step:
        links, pi = self.links, self._pi
        change, stay_change = self._flux * flux_growth, self._stay * stay_growth
        # What an inexact solve leaves in the row sums is an error too.
        missing = pi - self._row_sums(self._flux + change, self._stay + stay_change)
        diagonal = (np.abs(stay_change) + np.abs(missing)) / pi
        size = links.frobenius(change / pi[links.i], change / pi[links.j], diagonal)
        relative = links.over_links(np.maximum, np.abs(flux_growth))
        # A small step proves nothing while pseudocounts are held up.
        return Step(size, np.where(self._settled, relative, np.inf))

    def _move(
        self,
        active: np.ndarray,
        growth: np.ndarray,
        flux_growth: np.ndarray,
        stay_growth: np.ndarray,
    ) -> None:
        links = self.links
        fall = np.maximum(
            links.over_links(np.maximum, -flux_growth),
            links.over_states(np.maximum, -np.minimum(growth, stay_growth)),
        )
        length = active * np.minimum(1, 0.999 / np.maximum(fall, 0.5))
        self._mu *= 1 + length[links.owner] * growth
        self._stay *= 1 + length[links.owner] * stay_growth
        self._flux *= 1 + length[links.link_owner] * flux_growth
        self._settled = length > 0.8
        self._pseudocounts *= np.maximum(1 - length, 0.02)[links.owner]
