"""Inverse-variance weights from counts."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import block
from msm_revfix.nearest.batch import Exact, RoundedWeights
from msm_revfix.nearest.pairs import Pairs, PairValues
from msm_revfix.nearest.precise.decimals import ZERO, as_decimals, state_sums
from msm_revfix.runtime.compiled import compiled


def count_weights(
    pairs: Pairs, counts: csr_array, pi: np.ndarray, bounds: np.ndarray
) -> PairValues:
    """`w_ij = c_i pi_i / F_ij`: one over the variance of `A_ij`, had it the pooled flux `F_ij`.

    `F_ij = (C_ij + C_ji) / (c_i / pi_i + c_j / pi_j)`. A pair or a row that was never counted
    is given the smallest positive count of its block.

    The result remembers the counts, so give it to `BlockSolution` as it is.
    """
    smallest = np.minimum.reduceat(counts.data, counts.indptr[bounds[:-1]])
    smallest = np.repeat(smallest.astype(np.float64), np.diff(bounds))
    totals = np.maximum(_totals(counts.indptr, counts.data), smallest)
    weights = RoundedWeights(pairs.values(counts))
    _weigh(pairs.indptr, pairs.j, pi, totals, smallest, *weights)
    weights.exact = partial(_exact, pairs, counts, pi)
    return weights


def _weigh_counts(
    indptr: np.ndarray,
    j: np.ndarray,
    pi: np.ndarray,
    totals: np.ndarray,
    smallest: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
) -> None:
    """Overwrite the counts in `forward` and `backward` with their weights."""
    for i in range(len(pi)):
        c_i = totals[i]
        forward[indptr[i]] = c_i * (c_i / max(forward[indptr[i]], smallest[i]))
        for pair in range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1])):
            c_j, ratio = totals[np.uint32(j[pair])], pi[i] / pi[np.uint32(j[pair])]
            pooled = max(forward[pair] + backward[pair], smallest[i])
            forward[pair] = c_i * ((c_i + c_j * ratio) / pooled)
            backward[pair] = c_j * ((c_j + c_i / ratio) / pooled)


_weigh = compiled(error_model="numpy")(_weigh_counts)


@compiled()
def _totals(indptr: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Row sums with the rounding of each addition put back, by Knuth's two-sum."""
    totals = np.empty(len(indptr) - 1)
    for i in range(len(totals)):
        total = lost = 0.0
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            new = total + data[entry]
            added = new - total
            lost += (total - (new - added)) + (data[entry] - added)
            total = new
        totals[i] = total + lost
    return totals


def _exact(pairs: Pairs, counts: csr_array, pi: np.ndarray, start: int, stop: int) -> Exact:
    """The observed chain and the weights of one block, as decimals."""
    pairs, counts = pairs.block(start, stop)[0], block(counts, start, stop)
    pi, smallest = as_decimals(pi[start:stop]), as_decimals(counts.data.astype(np.float64)).min()
    forward, backward = map(as_decimals, pairs.values(counts))
    totals = state_sums(pairs, forward, backward).clip(smallest)
    chain = forward / pairs.at_rows(totals), backward / pairs.at_columns(totals)
    _weigh_counts(pairs.indptr, pairs.j, pi, totals, np.full(pairs.n, smallest), forward, backward)
    return _with_implied_rows(pairs, chain, pi, np.diff(counts.indptr) == 0), (forward, backward)


def _with_implied_rows(
    pairs: Pairs, chain: PairValues, pi: np.ndarray, never_left: np.ndarray
) -> PairValues:
    """Fill the rows of the states never left, as `observed_chain` does in floats."""
    if not never_left.any():
        return chain
    ratio = pairs.at_rows(pi) / pairs.at_columns(pi)
    forward = np.where(pairs.at_rows(never_left), chain[1] / ratio, chain[0])
    backward = np.where(pairs.at_columns(never_left), chain[0] * ratio, chain[1])
    totals = state_sums(pairs, forward, backward)
    forward[pairs.diagonal[never_left]] = (1 - totals[never_left]).clip(ZERO)
    totals = totals.clip(ZERO + 1)
    return forward / pairs.at_rows(totals), backward / pairs.at_columns(totals)
