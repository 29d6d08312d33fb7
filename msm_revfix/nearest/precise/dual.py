"""The dual problem in fluxes `f = pi_i P_ij`, and a bound that does not depend on the weights.

For any potentials `m`, the fluxes `max(t + g (m_i + m_j), 0)` are the exact optimum for their own
row sums. Two optima differ by flows that start at the rows whose sums differ, so the fluxes of a
row are off by at most twice the total miss of all rows.
"""

from decimal import Decimal, getcontext

import numpy as np

from msm_revfix.nearest.batch import Batch
from msm_revfix.nearest.pairs import PairValues
from msm_revfix.nearest.precise.decimals import ZERO, as_decimals, state_sums


def digits_needed(block: Batch) -> int:
    """Enough for the range of `g`, which is `pi^2 / w`, and for a miss far below every `pi`."""

    def orders(values: np.ndarray) -> float:
        return float(np.ptp(np.log10(values.clip(1e-308, 1e308))))

    if block.weights is None:
        return int(80 + 3 * orders(block.pi))
    forward, backward = block.weights
    weights = np.concatenate((forward, np.delete(backward, block.pairs.diagonal)))
    return int(80 + 3 * orders(block.pi) + orders(weights))


class Dual:
    """The cost is the sum of `(f - t)^2 / 2g`, with `g` as `give`, and weights over `unit`.

    `z` is `t + g (m_i + m_j)` for the present potentials. A diagonal has `m_i` once.
    """

    def __init__(self, block: Batch, unit: float) -> None:
        pairs = self.pairs = block.pairs
        self.pi = as_decimals(block.pi)
        (a_ij, a_ji), (w_ij, w_ji) = block.exact()
        per_i, per_j = pairs.at_rows(1 / self.pi), pairs.at_columns(1 / self.pi)
        per_j[pairs.diagonal] = ZERO
        w_ij, w_ji = w_ij * per_i, w_ji * per_j
        stiffness = w_ij * per_i + w_ji * per_j
        self.give = Decimal(unit) / stiffness
        self.z = self._target = (w_ij * a_ij + w_ji * a_ji) / stiffness
        self.potentials = ZERO * self.pi
        self._size = self.pi.sum() + np.abs(self._target).sum()
        self._reach = state_sums(pairs, self.give, self.give)

    def spread(self, potentials: np.ndarray) -> np.ndarray:
        """`g (m_i + m_j)`."""
        both = self.pairs.at_rows(potentials) + self.pairs.at_columns(potentials)
        both[self.pairs.diagonal] = potentials
        return self.give * both

    def move_to(self, potentials: np.ndarray) -> None:
        self.potentials, self.z = potentials, self._target + self.spread(potentials)

    def missing(self, flux: np.ndarray) -> np.ndarray:
        """What each row lacks."""
        return self.pi - state_sums(self.pairs, flux, flux)

    def error_bound(self) -> Decimal:
        """On the Frobenius distance of `entries` from the optimum, before they become floats."""
        terms = self._size + self._reach @ np.abs(self.potentials)
        rounding = terms.scaleb(10 - getcontext().prec)
        miss = np.abs(self.missing(self.z.clip(ZERO))).sum() + rounding
        return 2 * miss * (1 / self.pi**2).sum().sqrt()

    def entries(self) -> PairValues:
        """`P`, as `(forward, backward)`."""
        flux = self.z.clip(ZERO)
        forward = (flux / self.pairs.at_rows(self.pi)).astype(np.float64)
        backward = (flux / self.pairs.at_columns(self.pi)).astype(np.float64)
        backward[self.pairs.diagonal] = 0
        return forward, backward
