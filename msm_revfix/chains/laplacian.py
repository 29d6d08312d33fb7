"""Linear systems in the Laplacian of a network of conductances, accurate across high barriers."""

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from msm_revfix.chains.matrices import Matrix, as_csr, entry_rows, keep_entries, restrict, row_sums
from msm_revfix.chains.stationary.elimination import (
    EliminationPlan,
    plan_elimination,
    sparse_panels,
)


class Laplacian:
    """Solves `sum_j c_ij (x_i - x_j) = b_i` on the free states, with `x = 0` on the grounded ones.

    The conductances `c` are symmetric and not negative; their diagonal is ignored. A piece of the
    network that holds no grounded state is grounded at its busiest one. Where `b` sums to zero
    over such a piece, that state's equation holds too.

    Attributes:
        floating: whether each state lies in such a piece.
    """

    def __init__(self, conductances: Matrix, grounded: np.ndarray | None = None) -> None:
        links = as_csr(conductances)
        links = keep_entries(links, (entry_rows(links) != links.indices) & (links.data > 0))
        fixed = np.zeros(links.shape[0], dtype=bool)
        if grounded is not None:
            fixed[grounded] = True
        piece = connected_components(links, connection="strong")[1]
        self.floating = ~np.isin(piece, piece[fixed])
        busiest = np.argsort(-row_sums(links), kind="stable")
        busiest = busiest[np.unique(piece[busiest], return_index=True)[1]]
        fixed[busiest[self.floating[busiest]]] = True
        self._free = np.flatnonzero(~fixed)
        self._panels = []
        if n := len(self._free):
            inner, ground = restrict(links, self._free), (links @ fixed)[self._free]
            plan = plan_elimination(inner)
            plan = EliminationPlan(np.r_[plan.order, n], np.r_[plan.joins, 0], 0, 0)
            parts = [[inner, csr_array(ground[:, None])], [csr_array((1, n)), None]]
            panels = sparse_panels(block_array(parts, format="csr"), plan)
            self._panels = [panel[:4] for panel in panels]

    def solve(self, rhs: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
        """`x` for a vector `b`, or for each column of a matrix.

        Where `b` has one sign, each entry is right to the relative `tolerance`, however small it
        is. Otherwise the error is relative to the largest entry.
        """
        x = np.zeros((len(self._free) + 1, *rhs.shape[1:]))
        x[:-1] = rhs[self._free]
        for removed, kept, _, visits in self._panels:
            x[kept] += visits @ x[removed]
        x[-1] = 0
        for removed, kept, stays, visits in reversed(self._panels):
            x[removed] = stays @ x[removed] + visits.T @ x[kept]
        result = np.zeros(rhs.shape)
        result[self._free] = x[:-1]
        return result

    def estimate(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """`x` to about `tolerance` in the energy norm, unverified: enough for a Newton step."""
        return self.solve(rhs, tolerance)
