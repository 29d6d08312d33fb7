"""Inverse-variance weights from counts."""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import row_sums
from msm_revfix.nearest.blocks import PairValues
from msm_revfix.nearest.pairs import Pairs


def count_weights(
    pairs: Pairs, counts: csr_array, pi: np.ndarray, bounds: np.ndarray
) -> PairValues:
    """`w_ij = c_i pi_i / F_ij`: one over the variance of `A_ij`, had it the pooled flux `F_ij`.

    `F_ij = (C_ij + C_ji) / (c_i / pi_i + c_j / pi_j)`. A pair or a row that was never counted
    is given the smallest positive count of its block.
    """
    smallest = np.minimum.reduceat(counts.data, counts.indptr[bounds[:-1]])
    smallest = np.repeat(smallest, np.diff(bounds))
    totals = np.maximum(row_sums(counts), smallest)
    pooled = np.maximum(np.add(*pairs.values(counts)), pairs.at_rows(smallest))
    c_i, c_j = pairs.at_rows(totals), pairs.at_columns(totals)
    ratio = pairs.at_rows(pi) / pairs.at_columns(pi)
    forward = c_i * (c_i + c_j * ratio) / pooled
    backward = c_j * (c_j + c_i / ratio) / pooled
    forward[pairs.diagonal] /= 2
    backward[pairs.diagonal] = 0
    return forward, backward
