"""The reversible MLE under a prescribed `pi`, by a primal-dual Newton method.

With `S = C + C^T`, the fluxes `F_ij = pi_i P_ij` and the multipliers `mu >= 0` of the row sums
are optimal when

    F_ij (mu_i + mu_j) = S_ij,    F_ii mu_i = C_ii,    sum_j F_ij = pi_i.

Where `C_ii = 0`, either `mu_i` or `F_ii` vanishes. A pseudocount on the diagonal, which falls
with each step, keeps both positive until it is clear which.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.nearest.likelihood.hessians import SignlessHessian
from msm_revfix.nearest.likelihood.links import Links
from msm_revfix.nearest.likelihood.newton import Step

_SWEEPS = 8  # of the fixed-point iteration, which finds each multiplier's order of magnitude
_FIRST_PSEUDOCOUNT = 0.02  # as a share of a state's counts
_RIDGE = 1e-14  # the multipliers of a bipartite chain without a diagonal are not unique
_ROUNDING = 2e-15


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
