"""Linear systems in the Laplacian of a network of conductances, accurate across high barriers."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.chains.matrices import Matrix, as_csr, row_sums
from msm_revfix.chains.multilevel.cycle import approximate_inverse
from msm_revfix.chains.multilevel.direct import Factor
from msm_revfix.chains.multilevel.network import Network
from msm_revfix.chains.multilevel.refinement import estimated_solution, proven_solution
from msm_revfix.chains.stationary.elimination import EliminationPlan, plan_elimination
from msm_revfix.runtime.compiled import compiled

UNSURE = (
    "Passage times or committors could not be verified to a relative {:g}: iteration proved no "
    "such bound, and the chain is too large to eliminate. Those across high barriers may be "
    "wrong. Use fewer states."
)

_SMALL = 400  # states up to which dense elimination beats everything else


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
        self._free = np.ones(links.shape[0], dtype=bool)
        links = _among(links, self._free)[0]
        if grounded is not None:
            self._free[grounded] = False
        piece = connected_components(links, connection="strong")[1]
        self.floating = ~np.isin(piece, piece[~self._free])
        if self.floating.any():
            busiest = np.argsort(-row_sums(links), kind="stable")
            busiest = busiest[np.unique(piece[busiest], return_index=True)[1]]
            self._free[busiest[self.floating[busiest]]] = False
        self._network = Network(*_among(links, self._free), symmetric=True)
        self._factor: Factor | None = None
        self._n_columns = 0

    def solve(self, rhs: np.ndarray, tolerance: float = 1e-8) -> np.ndarray:
        """`x` for a vector `b`, or for each column of a matrix.

        Where `b` has one sign, each entry is right to the relative `tolerance`, however small it
        is. Otherwise the error is relative to the largest entry, as far as the rounding of `b`
        allows. If that cannot be proven for a very large network, a `ConvergenceWarning` says so.
        """
        return self._solve(rhs, tolerance, proven_solution)

    def estimate(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """`x` to about `tolerance` in the energy norm, unverified: enough for a Newton step."""
        return self._solve(rhs, tolerance, estimated_solution)

    def _solve(self, rhs: np.ndarray, tolerance: float, iterate: Callable) -> np.ndarray:
        result, inner = np.zeros(rhs.shape), rhs[self._free].astype(float, copy=False)
        if inner.any():
            columns = inner.reshape(len(inner), -1)
            result[self._free] = self._columns(columns, tolerance, iterate).reshape(inner.shape)
        return result

    def _columns(self, rhs: np.ndarray, tolerance: float, iterate: Callable) -> np.ndarray:
        self._n_columns += rhs.shape[1]
        self._factor = self._factor or self._cheap_factor()
        if self._factor:
            return self._factor(rhs)
        result, sure = np.empty(rhs.shape), True
        for k, column in enumerate(rhs.T):
            with np.errstate(all="ignore"):
                result[:, k], done = iterate(self._network, self._inverse, column, tolerance)
            if not done and self._plan.affordable:
                self._factor = Factor(self._network, self._plan)
                return self._factor(rhs)
            sure = sure and done
        if not sure:
            warnings.warn(UNSURE.format(tolerance), ConvergenceWarning, stacklevel=2)
        return result

    def _cheap_factor(self) -> Factor | None:
        """The exact factor, once it costs less than iterating on all the columns so far."""
        n, entries = len(self._network), self._network.links.nnz
        if n <= _SMALL:
            return Factor(self._network)
        saved = (self._n_columns - 2) * (600 * entries + 30_000 * n)  # in multiplications
        if saved > 0 and self._plan.work < saved and self._plan.storage < max(10 * entries, 1e7):
            return Factor(self._network, self._plan)
        return None

    @cached_property
    def _plan(self) -> EliminationPlan:
        return plan_elimination(self._network.links)

    @cached_property
    def _inverse(self) -> Callable:
        return approximate_inverse(self._network)


def _among(links: csr_array, free: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """The positive links between different `free` states, and the sum of each one's other links."""
    place = np.where(free, np.cumsum(free, dtype=np.int32) - 1, -1)
    *parts, ground = _select(links.indptr, links.indices, links.data, place)
    return csr_array(tuple(parts), shape=(len(ground), len(ground))), ground


@compiled()
def _select(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, place: np.ndarray
) -> tuple:
    starts, ground = np.zeros(len(place) + 1, dtype=np.int32), np.zeros(len(place))
    others, kept, size, n = np.empty(len(values), dtype=np.int32), np.empty(len(values)), 0, 0
    for state in range(len(place)):
        if place[state] < 0:
            continue
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            other = place[columns[entry]]
            if other < 0:
                ground[n] += values[entry]
            elif other != n and values[entry] > 0:
                others[size], kept[size] = other, values[entry]
                size += 1
        n += 1
        starts[n] = size
    return kept[:size], others[:size], starts[: n + 1], ground[:n]
