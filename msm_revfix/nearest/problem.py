"""The reduced problem, `min |x - a|^2 / 2` with `B x = 1` and `x >= 0`, and its duality gap."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.nearest.constraints import Constraints
from msm_revfix.nearest.pairs import Pairs, PairValues
from msm_revfix.runtime.compiled import compiled

_WIDEST = 1e100  # weights that span more would overflow


@dataclass(frozen=True)
class Solution:
    """A feasible point, and the multipliers of the row sums that certify it."""

    x: np.ndarray
    multipliers: np.ndarray
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Problem:
    """The weights of each block are divided by its `unit`, so that the smallest is 1.

    `magnitude` is what `a` would be if no entry of `A` were negative: the scale of its rounding.
    `faithful` is false for a block whose weights had to be cut to the range of floats.
    """

    constraints: Constraints
    a: np.ndarray
    magnitude: np.ndarray
    values: PairValues
    unit: np.ndarray
    faithful: np.ndarray

    @classmethod
    def build(
        cls,
        pairs: Pairs,
        values: PairValues,
        pi: np.ndarray,
        bounds: np.ndarray,
        weights: PairValues | None = None,
    ) -> "Problem":
        """From `A` and its weights, each as `(forward, backward)` on `pairs`."""
        unit, faithful = np.ones(len(bounds) - 1), np.ones(len(bounds) - 1, dtype=bool)
        if weights is not None:
            weights, unit, faithful = _scale_weights(pairs.indptr, bounds, *weights)
        constraints = Constraints.build(pairs, pi, bounds, weights)
        scales = (constraints.forward, constraints.backward, *(weights or (None, None)))
        a = magnitude = _project(*values, *scales)
        if min(values[0].min(), values[1].min()) < 0:
            magnitude = _project(*map(np.abs, values), *scales)
        return cls(constraints, a, magnitude, values, unit, faithful)

    def shifted(self, multipliers: np.ndarray) -> np.ndarray:
        """`z = a + B^T multipliers`. At the optimum, `x = max(z, 0)`."""
        return self.constraints.spread(multipliers, onto=self.a.copy())


@compiled(error_model="numpy")
def _scale_weights(
    indptr: np.ndarray, bounds: np.ndarray, forward: np.ndarray, backward: np.ndarray
) -> tuple[PairValues, np.ndarray, np.ndarray]:
    ahead, back = np.empty(len(forward)), backward.copy()
    unit, faithful = np.empty(len(bounds) - 1), np.empty(len(bounds) - 1, dtype=np.bool_)
    for pair in indptr[:-1]:
        back[pair] = forward[pair]
    for k in range(len(unit)):
        block = range(np.uint64(indptr[bounds[k]]), np.uint64(indptr[bounds[k + 1]]))
        least, most = np.inf, 0.0
        for pair in block:
            least = min(least, min(forward[pair], back[pair]))
            most = max(most, max(forward[pair], back[pair]))
        unit[k] = min(max(least, 1e-300), 1e300)
        faithful[k] = unit[k] == least and most / least <= _WIDEST
        for pair in block:
            ahead[pair] = min(max(forward[pair] / unit[k], 1.0), _WIDEST)
            back[pair] = min(max(back[pair] / unit[k], 1.0), _WIDEST)
    return (ahead, back), unit, faithful


@compiled()
def _project(
    a_ij: np.ndarray,
    a_ji: np.ndarray,
    c_ij: np.ndarray,
    c_ji: np.ndarray,
    w_ij: np.ndarray | None,
    w_ji: np.ndarray | None,
) -> np.ndarray:
    a = np.empty(len(c_ij))
    for pair in range(len(a)):
        ahead = c_ij[pair] * (1.0 if w_ij is None else w_ij[pair])
        back = c_ji[pair] * (1.0 if w_ji is None else w_ji[pair])
        a[pair] = ahead * a_ij[pair] + back * a_ji[pair]
    return a


@compiled(fastmath={"reassoc"})
def gap_root(x: np.ndarray, z: np.ndarray) -> float:
    """The root of twice the duality gap, which bounds `|x - x*|` in exact arithmetic."""
    total = 0.0
    for pair in range(len(x)):
        positive = max(z[pair], 0.0)
        total += (x[pair] - positive) ** 2 + 2 * x[pair] * max(-z[pair], 0.0)
    return np.sqrt(total)


def has_stalled(errors: list[float], patience: int) -> bool:
    """Whether the last `patience` errors have all failed to halve the best one before them."""
    if len(errors) <= patience:
        return False
    return not min(errors[-patience:]) < min(errors[:-patience]) / 2


def dot(u: np.ndarray, v: np.ndarray) -> float:
    """An inner product that neither wakes BLAS threads nor depends on how many there are."""
    return float(np.einsum("i,i", u, v))
