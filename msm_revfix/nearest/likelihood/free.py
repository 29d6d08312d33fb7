"""The reversible MLE when `pi` is free.

With `S = C + C^T`, row sums `c` and `y_i = log(c_i / pi_i)`, it minimises the convex

    sum_{i<j} S_ij log(exp(y_i) + exp(y_j)) - sum_i (c_i - C_ii) y_i,

whose Hessian is a graph Laplacian. State `i` gets the share `expit(y_i - y_j)` of `S_ij`.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from msm_revfix.nearest.likelihood.hessians import LaplacianHessian
from msm_revfix.nearest.likelihood.links import Links
from msm_revfix.nearest.likelihood.newton import Step
from msm_revfix.runtime.compiled import compiled

_TINY = 1e-300
# The gradient's own rounding would otherwise swamp links 1e16 times weaker than the rest.
_RIDGE = 1e-15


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
        step = self._hessian.solve(weights, _RIDGE * np.abs(descent), descent)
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
