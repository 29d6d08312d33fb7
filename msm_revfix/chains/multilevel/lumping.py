"""Lumping strongly linked states.

Lumped links are plain sums, so a coarse network is again a Laplacian with every digit of its
weakest link. Smoothed and classical multigrid subtract, and lose a high barrier.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.multilevel.network import Network
from msm_revfix.runtime.compiled import compiled

_STRONG = 0.1  # the share of the strongest link at either end that makes a link strong


def lumped(network: Network) -> tuple[np.ndarray, Network]:
    """The lump of each state, and the network of the lumps, which is at most half as large."""
    parts = (network.links.indptr, network.links.indices, network.links.data)
    strength, partner = _strongest(*parts)
    partner[partner < 0] = partner.argmin()  # states without links share one lump
    lump, count = _lumps(*parts, strength, partner)
    members = np.argsort(lump, kind="stable")
    links = csr_array(_sum_links(*parts, lump, members, count), shape=(count, count), copy=True)
    return lump, Network(links, np.bincount(lump, network.ground), symmetric=network.symmetric)


@compiled()
def _strongest(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's strongest link, and where it leads: -1 for a state without links."""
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
def _lumps(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    strength: np.ndarray,
    partner: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Free states gather their free strong neighbours, and the rest join their partners.

    A link must be strong for both of its ends, or a state on a barrier would tie two wells.
    """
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
def _sum_links(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    lump: np.ndarray,
    members: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays of the links between lumps. `members` lists the states lump by lump."""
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
