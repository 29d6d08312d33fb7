"""Exact solves with a network, by an elimination that subtracts nothing."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg.lapack import dgetrs
from scipy.sparse import block_array, csr_array

from msm_revfix.chains.multilevel.network import Network
from msm_revfix.chains.stationary.elimination import (
    EliminationPlan,
    Panel,
    dense_panels,
    sparse_panels,
)
from msm_revfix.runtime.compiled import compiled


class Factor:
    """`L^-1`, with the ground as a last state that stays. Without a `plan` the work is dense."""

    def __init__(self, network: Network, plan: EliminationPlan | None = None) -> None:
        self._steps = [
            (*panel[:4], panel.visits if network.symmetric else (panel.stays @ panel.exits).T)
            for panel in _panels(network, plan)
        ]

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        x = np.zeros((len(rhs) + 1, *rhs.shape[1:]))
        x[:-1] = rhs
        for removed, kept, _, _, onward in self._steps:
            x[kept] += onward @ x[removed]
        x[-1] = 0
        for removed, kept, stays, visits, _ in reversed(self._steps):
            x[removed] = stays.T @ x[removed] + visits.T @ x[kept]
        return x[:-1]


def _panels(network: Network, plan: EliminationPlan | None) -> Iterable[Panel]:
    n, rates = len(network), network.links if network.symmetric else network.links.T
    if plan is None:
        matrix = np.zeros((n + 1, n + 1))
        matrix[:n, :n], matrix[:n, n] = rates.toarray(), network.ground
        return dense_panels(matrix)
    parts = [[rates, csr_array(network.ground[:, None])], [csr_array((1, n)), csr_array((1, 1))]]
    grounded = EliminationPlan(np.r_[plan.order, n], np.r_[plan.joins, 0], plan.work, plan.storage)
    return sparse_panels(block_array(parts, format="csr"), grounded)


def small_inverse(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """`L^-1` by substitution, state by state, for right-hand sides that nearly sum to zero.

    A product with an inverse, even a panel's, would multiply their rounding by the passage time.
    """
    factors = -network.links.T.toarray(order="C")
    _factor_in_place(factors, network.ground.copy())
    order = np.arange(len(network), dtype=np.int32)
    return lambda rhs: np.ascontiguousarray(dgetrs(factors.T, order, rhs)[0])


@compiled(error_model="numpy", fastmath={"reassoc"})
def _factor_in_place(columns: np.ndarray, ground: np.ndarray) -> None:
    """LAPACK's LU factors, each pivot taken as the sum of the ways out of its state."""
    for k in range(len(ground)):
        below, pivot = columns[k, k + 1 :], ground[k]
        for i in range(len(below)):
            pivot -= below[i]
        columns[k, k] = pivot
        for i in range(len(below)):
            below[i] /= pivot
        for j in range(k + 1, len(ground)):
            link, rest = columns[j, k], columns[j, k + 1 :]
            if link != 0:
                ground[j] -= link * (ground[k] / pivot)
                for i in range(len(rest)):
                    rest[i] -= link * below[i]
