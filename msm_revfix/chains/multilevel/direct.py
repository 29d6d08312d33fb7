"""Exact solves with a network, by an elimination that subtracts nothing."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import block_array, csr_array

from msm_revfix.chains.multilevel.network import Network
from msm_revfix.chains.stationary.elimination import (
    EliminationPlan,
    Panel,
    dense_panels,
    sparse_panels,
)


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
