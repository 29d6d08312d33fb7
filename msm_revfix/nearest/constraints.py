"""The row-sum operator `B` of reversible chains, in coordinates with one unknown a pair."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.nearest.pairs import Pairs
from msm_revfix.runtime.compiled import compiled

FEASIBLE = 2e-14  # a row sum this close to 1 is 1 up to the rounding of a long sum


@dataclass
class Constraints:
    """`P[i, j] = forward * x` and `P[j, i] = backward * x`: detailed balance holds for any `x`.

    `bounds` marks blocks of states that share no pair.
    """

    pairs: Pairs
    forward: np.ndarray
    backward: np.ndarray
    bounds: np.ndarray
    needs_factor: bool | None = None  # unknown until conjugate gradients first stall

    @classmethod
    def build(
        cls,
        pairs: Pairs,
        pi: np.ndarray,
        bounds: np.ndarray,
        weights: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> "Constraints":
        """Scale the coordinates so that the Euclidean norm of `x` is the weighted norm of `P`."""
        pi_i, pi_j = pairs.at_rows(pi), pairs.at_columns(pi)
        larger = np.maximum(pi_i, pi_j)
        forward, backward = pi_j / larger, pi_i / larger
        backward[pairs.diagonal] = 0
        w_forward, w_backward = weights or (1.0, 1.0)
        length = np.sqrt(w_forward * forward**2 + w_backward * backward**2)
        return cls(pairs, forward / length, backward / length, bounds)

    def row_sums(self, x: np.ndarray) -> np.ndarray:
        """`B x`."""
        return _row_sums(self.pairs.indptr, self.pairs.j, self.forward, self.backward, x)

    def spread(self, multipliers: np.ndarray) -> np.ndarray:
        """`B^T multipliers`."""
        return _spread(self.pairs.indptr, self.pairs.j, self.forward, self.backward, multipliers)

    def repair(self, x: np.ndarray) -> np.ndarray:
        """A feasible point near `x >= 0`: shrink overfull rows, and top up on the diagonal."""
        pairs = self.pairs
        sums = self.row_sums(x)
        if np.abs(sums - 1).max() <= FEASIBLE:
            return x
        overfull = np.where(sums > 1 + FEASIBLE, sums, 1.0)
        x = x / np.maximum(pairs.at_rows(overfull), pairs.at_columns(overfull))
        missing = 1 - self.row_sums(x)
        x[pairs.diagonal] += np.where(missing > FEASIBLE, missing, 0) / self.forward[pairs.diagonal]
        return x


@compiled()
def _row_sums(
    indptr: np.ndarray, j: np.ndarray, forward: np.ndarray, backward: np.ndarray, x: np.ndarray
) -> np.ndarray:
    # Compensated, so that the sum of a row of thousands of entries is still good to 1e-15.
    sums = np.zeros(len(indptr) - 1)
    lost = np.zeros(len(sums))
    for i in range(len(sums)):
        total, error = sums[i], lost[i]
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            term = forward[pair] * x[pair]
            new = total + term
            error += term - (new - total)
            total = new
            other, term = np.uint32(j[pair]), backward[pair] * x[pair]
            new = sums[other] + term
            lost[other] += term - (new - sums[other])
            sums[other] = new
        sums[i] = total + error
    return sums


@compiled()
def _spread(
    indptr: np.ndarray, j: np.ndarray, forward: np.ndarray, backward: np.ndarray, y: np.ndarray
) -> np.ndarray:
    result = np.empty(len(j))
    for i in range(len(y)):
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            result[pair] = forward[pair] * y[i] + backward[pair] * y[np.uint32(j[pair])]
    return result
