"""Exact and multigrid inverses of a network's Laplacian, accurate down to its weakest link.

`Factor` solves exactly, by an elimination that subtracts nothing. In the multigrid cycle,
relaxation removes the local part of an error, and a coarse network of *aggregates*, which are
groups of strongly linked states, removes the rest. The links between aggregates are plain sums, so
the coarse network is again a Laplacian. Smoothed aggregation and classical multigrid subtract, and
so lose a high barrier.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg.lapack import dgetrs
from scipy.sparse import block_array, csc_array, csr_array

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.elimination import (
    EliminationPlan,
    Panel,
    dense_panels,
    factor_in_place,
    plan_elimination,
    sparse_panels,
)
from msm_revfix.core.linalg.matrices import CsrParts, csr_parts
from msm_revfix.core.linalg.network import Network

# A link is strong if it has this share of the strongest link of both its states. A larger share
# keeps barriers out of the aggregates more surely, but makes those smaller.
_STRONG = 0.1
# A network of at most this many states is solved exactly, which ends the recursion.
_COARSEST = 200
# The factor on the coarse correction. Its steps between aggregates overstate the energy of a smooth
# error, so it falls short. From 2 on, the cycle would not be positive definite.
_STRETCH = 1.7


class Factor:
    """`L^-1`, with the ground as a last state that stays. Without a `plan` the work is dense."""

    def __init__(self, network: Network, plan: EliminationPlan | None = None) -> None:
        self._steps = []
        for removed, kept, stays, visits, exits in _panels(network, plan):
            # The share of each removed state's right-hand side that moves on to each kept state.
            onward = visits if network.symmetric else (stays @ exits).T
            self._steps.append((removed, kept, stays, visits, onward))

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
    """Eliminate every state of the network, with the ground added as a last state."""
    n = len(network)
    rates = network.links if network.symmetric else network.links.T
    if plan is None:
        matrix = np.zeros((n + 1, n + 1))
        matrix[:n, :n] = rates.toarray()
        matrix[:n, n] = network.ground
        return dense_panels(matrix)
    parts = [[rates, csr_array(network.ground[:, None])], [None, csr_array((1, 1))]]
    grounded = EliminationPlan(np.r_[plan.order, n], np.r_[plan.joins, 0], plan.work, plan.storage)
    return sparse_panels(block_array(parts, format="csr"), grounded)


def _small_inverse(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """`L^-1` by substitution, state by state, for right-hand sides that nearly sum to zero.

    A product with an inverse, even a panel's, would multiply their rounding by the passage time.
    """
    factors = -network.links.T.toarray(order="C")
    factor_in_place(factors, network.ground.copy())
    order = np.arange(len(network), dtype=np.int32)
    return lambda rhs: np.ascontiguousarray(dgetrs(factors.T, order, rhs)[0])


def _coarsened(network: Network) -> tuple[np.ndarray, Network]:
    """Each state's aggregate, and the network of those, which is at most half as large."""
    parts = csr_parts(network.links)
    strength, partner = _strongest(parts)
    partner[partner < 0] = partner.argmin()  # states without links share one aggregate
    aggregate, count = _aggregates(parts, strength, partner)
    members = np.argsort(aggregate, kind="stable")
    links = csr_array(_sum_links(parts, aggregate, members, count), shape=(count, count), copy=True)
    ground = np.bincount(aggregate, network.ground)
    return aggregate, Network(links, ground, symmetric=network.symmetric)


@compiled()
def _strongest(links: CsrParts) -> tuple[np.ndarray, np.ndarray]:
    """Each state's strongest link, and where it leads: -1 for a state without links."""
    indptr, columns, values = links
    n = len(indptr) - 1
    strength = np.empty(n)
    partner = np.empty(n, dtype=np.int32)
    for state in range(n):
        best = 0.0
        other = -1
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            if values[entry] > best and columns[entry] != state:
                best = values[entry]
                other = columns[entry]
        strength[state] = best
        partner[state] = other
    return strength, partner


@compiled()
def _aggregates(
    links: CsrParts, strength: np.ndarray, partner: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the aggregate of each state, and the number of aggregates.

    First each free state gathers the free neighbours to which it has a strong link. Then the rest
    join their partners. A link must be strong for both of its states, or a state on a barrier would
    tie two wells together.
    """
    indptr, columns, values = links
    aggregate = np.empty_like(partner)
    count = 0
    aggregate[:] = -1
    for state in range(len(aggregate)):
        if aggregate[state] >= 0:
            continue
        for entry in range(indptr[state], indptr[state + 1]):
            other = columns[entry]
            strong = values[entry] > _STRONG * max(strength[state], strength[other])
            if strong and aggregate[other] < 0 and other != state:
                aggregate[state] = aggregate[other] = count
        count += aggregate[state] >= 0
    for state in range(len(aggregate)):
        if aggregate[state] < 0:
            other = partner[state]
            if aggregate[other] < 0:
                aggregate[other] = count
                count += 1
            aggregate[state] = aggregate[other]
    return aggregate, count


@compiled()
def _sum_links(links: CsrParts, aggregate: np.ndarray, members: np.ndarray, count: int) -> tuple:
    """The CSR arrays of the links between aggregates.

    `members` lists the states in the order of their aggregates.
    """
    indptr, columns, values = links
    starts = np.zeros(count + 1, dtype=np.int32)
    place = np.empty(count, dtype=np.int32)
    place[:] = -1
    others = np.empty(len(columns), dtype=np.int32)
    sums = np.empty(len(columns))
    size = 0
    for state in members:
        first = starts[aggregate[state]]
        for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            other = np.uint32(aggregate[np.uint32(columns[entry])])
            if place[other] < first:
                place[other] = size
                others[size] = other
                sums[size] = 0.0
                size += 1
            sums[np.uint64(place[other])] += values[entry]
        starts[aggregate[state] + 1] = size
    return sums[:size], others[:size], starts


def approximate_inverse(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    """A linear map near `L^-1`, positive definite if `L` is symmetric.

    A network without any ground gets one at its coarsest level, which picks one of the solutions.
    """
    if len(network) <= _COARSEST:
        return _small_inverse(_grounded(network))
    if network.links.nnz < 4.5 * len(network):  # A line aggregates badly, but is easily eliminated.
        plan = plan_elimination(network.links)
        if plan.work < 1000 * len(network):
            return Factor(_grounded(network), plan)
    return _Cycle(network)


def _grounded(network: Network) -> Network:
    """The network itself if it has a ground, or else with one at its busiest state."""
    if network.ground.any():
        return network
    ground = np.zeros(len(network))
    ground[network.diagonal.argmax()] = network.diagonal.max() or 1
    return Network(network.links, ground, symmetric=network.symmetric)


class _Cycle:
    """One multigrid cycle: a sweep, a correction from the coarse network, and a sweep back."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._x: np.ndarray = np.empty(0)  # kept between calls, as fresh memory is slow
        self._aggregate, self._coarse = _coarsened(network)
        # A product with this matrix sums the values of the states in each aggregate.
        n = len(network)
        starts = np.arange(n + 1, dtype=np.int32)
        self._collect = csc_array((np.ones(n), self._aggregate, starts))
        self._below = approximate_inverse(self._coarse)
        exact = not isinstance(self._below, _Cycle)
        # A second visit keeps the quality from falling with each level, and is cheap if few remain.
        self._twice = not exact and 2.5 * self._coarse.links.nnz < network.links.nnz
        # One visit may overshoot already, and a total past 2 would make the map indefinite.
        self._stretch = _STRETCH if exact or self._twice else 1.0

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        if self._x.shape != rhs.shape:
            self._x = np.empty(rhs.shape)
        x = self._x
        work = np.empty(rhs.shape)
        self._network.relax_forward(rhs, x, work)
        coarse_rhs = self._collect @ work
        correction = self._below(coarse_rhs)
        if self._twice:
            correction += self._below(coarse_rhs - self._coarse.apply(correction))
        x += np.take(self._stretch * correction, self._aggregate, axis=0, out=work, mode="clip")
        self._network.relax_backward(rhs, x, out=work)
        return work
