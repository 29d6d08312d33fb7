"""Exact and multigrid inverses of a network's Laplacian, which keep the digits of its weakest link.

`Factor` solves exactly, by an elimination that subtracts nothing. In the multigrid cycle,
relaxation removes the local part of an error, and a coarse network of *lumps*, or aggregates of
strongly linked states, removes the rest. Lumped links are plain sums, so the coarse network is
again a Laplacian. Smoothed and classical multigrid subtract, and so lose a high barrier.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg.lapack import dgetrs
from scipy.sparse import block_array, csr_array

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg import elimination
from msm_revfix.core.linalg.elimination import EliminationPlan, Panel, plan_elimination
from msm_revfix.core.linalg.matrices import CsrParts, csr_parts
from msm_revfix.core.linalg.network import Network

_STRONG = 0.1  # the share of the strongest link at either end that makes a link strong

_COARSEST = 200
_STRETCH = 1.7  # steps between lumps overstate the energy of a smooth error, and so undercorrect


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
        return elimination.dense_panels(matrix)
    parts = [[rates, csr_array(network.ground[:, None])], [csr_array((1, n)), csr_array((1, 1))]]
    grounded = EliminationPlan(np.r_[plan.order, n], np.r_[plan.joins, 0], plan.work, plan.storage)
    return elimination.sparse_panels(block_array(parts, format="csr"), grounded)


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


def lumped(network: Network) -> tuple[np.ndarray, Network]:
    """The lump of each state, and the network of the lumps, which is at most half as large."""
    parts = csr_parts(network.links)
    strength, partner = _strongest(parts)
    partner[partner < 0] = partner.argmin()  # states without links share one lump
    lump, count = _lumps(parts, strength, partner)
    members = np.argsort(lump, kind="stable")
    links = csr_array(_sum_links(parts, lump, members, count), shape=(count, count), copy=True)
    return lump, Network(links, np.bincount(lump, network.ground), symmetric=network.symmetric)


@compiled()
def _strongest(links: CsrParts) -> tuple[np.ndarray, np.ndarray]:
    """Each state's strongest link, and where it leads: -1 for a state without links."""
    indptr, columns, values = links
    n = len(indptr) - 1
    strength, partner = np.empty(n), np.empty(n, dtype=np.int32)
    for state in range(n):
        best, other = 0.0, -1
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            if values[entry] > best and columns[entry] != state:
                best, other = values[entry], columns[entry]
        strength[state], partner[state] = best, other
    return strength, partner


@compiled()
def _lumps(links: CsrParts, strength: np.ndarray, partner: np.ndarray) -> tuple[np.ndarray, int]:
    """Free states gather their free strong neighbours, and the rest join their partners.

    A link must be strong for both of its ends, or a state on a barrier would tie two wells.
    """
    indptr, columns, values = links
    lump, count = np.empty_like(partner), 0
    lump[:] = -1
    for state in range(len(lump)):
        if lump[state] >= 0:
            continue
        for entry in range(indptr[state], indptr[state + 1]):
            other = columns[entry]
            strong = values[entry] > _STRONG * max(strength[state], strength[other])
            if strong and lump[other] < 0 and other != state:
                lump[state] = lump[other] = count
        count += lump[state] >= 0
    for state in range(len(lump)):
        if lump[state] < 0:
            other = partner[state]
            if lump[other] < 0:
                lump[other] = count
                count += 1
            lump[state] = lump[other]
    return lump, count


@compiled()
def _sum_links(links: CsrParts, lump: np.ndarray, members: np.ndarray, count: int) -> tuple:
    """The CSR arrays of the links between lumps. `members` lists the states lump by lump."""
    indptr, columns, values = links
    starts, place = np.zeros(count + 1, dtype=np.int32), np.empty(count, dtype=np.int32)
    place[:] = -1
    others, sums, size = np.empty(len(columns), dtype=np.int32), np.empty(len(columns)), 0
    for state in members:
        first = starts[lump[state]]
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            other = np.uint32(lump[np.uint32(columns[entry])])
            if place[other] < first:
                place[other], others[size], sums[size] = size, other, 0.0
                size += 1
            sums[np.uint64(place[other])] += values[entry]
        starts[lump[state] + 1] = size
    return sums[:size], others[:size], starts


def approximate_inverse(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """A linear map near `L^-1`, positive definite if `L` is symmetric.

    A network without any ground gets one at its coarsest level, which picks one of the solutions.
    """
    if len(network) <= _COARSEST:
        return small_inverse(_grounded(network))
    if network.links.nnz < 4.5 * len(network):  # a line lumps badly, and is quick to eliminate
        plan = plan_elimination(network.links)
        if plan.work < 1000 * len(network):
            return Factor(_grounded(network), plan)
    return _Cycle(network)


def _grounded(network: Network) -> Network:
    if network.ground.any():
        return network
    ground = np.zeros(len(network))
    ground[network.diagonal.argmax()] = network.diagonal.max() or 1
    return Network(network.links, ground, symmetric=network.symmetric)


class _Cycle:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._x: np.ndarray = np.empty(0)  # kept between calls, as fresh memory is slow
        self._lump, self._coarse = lumped(network)
        self._below = approximate_inverse(self._coarse)
        exact = not isinstance(self._below, _Cycle)
        # A second visit keeps the quality from falling with each level, and is cheap if few remain.
        self._twice = not exact and 2.5 * self._coarse.links.nnz < network.links.nnz
        # One visit may overshoot already, and a total past 2 would make the map indefinite.
        self._stretch = _STRETCH if exact or self._twice else 1.0

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        if self._x.shape != rhs.shape:
            self._x = np.empty(rhs.shape)
        x, work = self._x, np.empty(rhs.shape)
        self._network.relax_forward(rhs, x, work)
        coarse_rhs = np.zeros((len(self._coarse), *rhs.shape[1:]))
        _collect(self._lump, _columns(work), _columns(coarse_rhs))
        correction = self._below(coarse_rhs)
        if self._twice:
            correction += self._below(coarse_rhs - self._coarse.apply(correction))
        x += np.take(self._stretch * correction, self._lump, axis=0, out=work, mode="clip")
        self._network.relax_backward(rhs, x, out=work)
        return work


def _columns(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1)


@compiled()
def _collect(lump: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> None:
    for state in range(len(lump)):
        for k in range(fine.shape[1]):
            coarse[lump[state], k] += fine[state, k]
