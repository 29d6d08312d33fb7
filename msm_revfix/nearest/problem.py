"""The reduced problem, `min |x - a|^2 / 2` with `B x = 1` and `x >= 0`, and its certificate."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.nearest.constraints import Constraints
from msm_revfix.nearest.pairs import Pairs


@dataclass(frozen=True)
class Solution:
    """A feasible point, and the multipliers of the row sums that certify it."""

    x: np.ndarray
    multipliers: np.ndarray
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Problem:
    constraints: Constraints
    a: np.ndarray
    balanced: np.ndarray  # A with each P_ij + P_ji kept and split as detailed balance demands

    @classmethod
    def build(
        cls,
        pairs: Pairs,
        values: tuple[np.ndarray, np.ndarray],
        pi: np.ndarray,
        bounds: np.ndarray,
        weights: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> "Problem":
        """From `A` and its weights, each as `(forward, backward)` on `pairs`."""
        constraints = Constraints.build(pairs, pi, bounds, weights)
        c_ij, c_ji = constraints.forward, constraints.backward
        a_ij, a_ji = values
        w_ij, w_ji = weights or (1.0, 1.0)
        balanced = np.maximum(a_ij + a_ji, 0) / (c_ij + c_ji)
        return cls(constraints, w_ij * c_ij * a_ij + w_ji * c_ji * a_ji, balanced)

    def shifted(self, multipliers: np.ndarray) -> np.ndarray:
        """`z = a + B^T multipliers`. At the optimum, `x = max(z, 0)`."""
        z = self.constraints.spread(multipliers)
        z += self.a
        return z


def squared_errors(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Twice the duality gap of a feasible `x`, by pair. The sum bounds `|x - x*|^2`."""
    positive = np.maximum(z, 0)
    return (x - positive) ** 2 + 2 * x * (positive - z)


def error_bound(x: np.ndarray, z: np.ndarray) -> float:
    return float(np.sqrt(squared_errors(x, z).sum()))


def dot(u: np.ndarray, v: np.ndarray) -> float:
    """An inner product that neither wakes BLAS threads nor depends on how many there are."""
    return float(np.einsum("i,i", u, v))
