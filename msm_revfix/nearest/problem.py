"""The paper's problem with one unknown for each pair of states, and its duality gap.

Detailed balance ties `P[j, i]` to `P[i, j]`, so one number `x` gives both. With `B` the operator
that sums the rows of `P`, the problem is `min |x - a|^2 / 2` subject to `B x = 1` and `x >= 0`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.pairs import Pairs, PairValues, row_range

# A row sum this close to 1 is 1 up to rounding.
FEASIBLE = 4e-15
# The largest ratio of two weights in a block. With more, their products would overflow.
_MAX_WEIGHT_RANGE = 1e100
# Floats near this number, 1.5 * 2^12, are 2^-40 apart. So adding it to a term and taking it away
# again rounds the term to a multiple of 2^-40.
_SPLITTER = 6144.0

Operator = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # `B`, as compiled loops take it


@dataclass
class Constraints:
    """The operator `B`, which takes `x` to the row sums of `P`.

    `P[i, j] = forward * x` and `P[j, i] = backward * x`, so detailed balance holds for any `x`.
    `bounds` marks blocks of states that share no pair. `needs_factor` says whether `Gram` must
    factor its systems, and is None until conjugate gradients first stall.
    """

    pairs: Pairs
    forward: np.ndarray
    backward: np.ndarray
    bounds: np.ndarray
    needs_factor: bool | None = None

    @classmethod
    def build(
        cls, pairs: Pairs, pi: np.ndarray, bounds: np.ndarray, weights: PairValues | None = None
    ) -> "Constraints":
        """Scale the coordinates so that the Euclidean norm of `x` is the weighted norm of `P`."""
        forward = pairs.at_columns(pi)
        backward = pairs.at_rows(pi)
        backward[pairs.diagonal] = 0
        _normalise(forward, backward, *(weights or np.empty((2, 0))))
        return cls(pairs, forward, backward, bounds)

    @property
    def arrays(self) -> Operator:
        return self.pairs.indptr, self.pairs.j, self.forward, self.backward

    @cached_property
    def largest_block(self) -> int:
        return int(np.diff(self.bounds).max())

    def row_sums(self, x: np.ndarray, floor: float = -np.inf, *, rough: bool = False) -> np.ndarray:
        """`B max(x, floor)`. `rough` is faster, and lets rounding grow with the length of a row."""
        add = _rough_row_sums if rough else _row_sums
        return add(self.arrays, x, floor)

    def spread(self, multipliers: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """`B^T multipliers`, added in place to `onto` if that is given."""
        if onto is None:
            onto = np.zeros(len(self.pairs))
        _spread(self.arrays, multipliers, onto)
        return onto

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Make `x >= 0` feasible in place: shrink overfull rows, and top up on the diagonal."""
        pairs = self.pairs
        sums = self.row_sums(x)
        if sums.max() > 1 + FEASIBLE:
            factors = np.where(sums > 1 + FEASIBLE, 1 / sums.clip(1), 1.0)
            x *= np.minimum(pairs.at_rows(factors), pairs.at_columns(factors))
            sums = self.row_sums(x)
        short = np.flatnonzero(sums < 1 - FEASIBLE)
        diagonal = pairs.diagonal[short]
        x[diagonal] += (1 - sums[short]) / self.forward[diagonal]
        return x


@compiled(error_model="numpy")
def _normalise(c_ij: np.ndarray, c_ji: np.ndarray, w_ij: np.ndarray, w_ji: np.ndarray) -> None:
    """Give each pair of coefficients a weighted norm of 1. Empty weights stand for ones."""
    for pair in range(len(c_ij)):
        larger = max(c_ij[pair], c_ji[pair])
        ahead = c_ij[pair] / larger
        back = c_ji[pair] / larger
        square = ahead * ahead * (w_ij[pair] if len(w_ij) else 1.0)
        square += back * back * (w_ji[pair] if len(w_ji) else 1.0)
        norm = np.sqrt(square)
        c_ij[pair] = ahead / norm
        c_ji[pair] = back / norm


@compiled()
def _row_sums(operator: Operator, x: np.ndarray, floor: float) -> np.ndarray:
    """`B max(x, floor)`, with a rounding error that does not grow with the length of a row."""
    indptr, j, forward, backward = operator
    # Each term is split into a multiple of 2^-40, which adds exactly, and a small rest. So a
    # sum below 4096 is as good as its terms, however many they are.
    coarse = np.zeros(len(indptr) - 1)
    fine = np.zeros(len(coarse))
    for i in range(len(coarse)):
        total = coarse[i]
        rest = fine[i]
        for pair in row_range(indptr, i):
            value = max(x[pair], floor)
            other = np.uint32(j[pair])
            term = forward[pair] * value
            part = (term + _SPLITTER) - _SPLITTER
            total += part
            rest += term - part
            term = backward[pair] * value
            part = (term + _SPLITTER) - _SPLITTER
            coarse[other] += part
            fine[other] += term - part
        coarse[i] = total + rest
    return coarse


@compiled(fastmath={"contract"})
def _rough_row_sums(operator: Operator, x: np.ndarray, floor: float) -> np.ndarray:
    indptr, j, forward, backward = operator
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        total = 0.0
        for pair in row_range(indptr, i):
            value = max(x[pair], floor)
            total += forward[pair] * value
            sums[np.uint32(j[pair])] += backward[pair] * value
        sums[i] += total
    return sums


@compiled()
def _spread(operator: Operator, y: np.ndarray, onto: np.ndarray) -> None:
    indptr, j, forward, backward = operator
    for i in range(len(y)):
        own = y[i]
        for pair in row_range(indptr, i):
            onto[pair] += forward[pair] * own + backward[pair] * y[np.uint32(j[pair])]


@dataclass(frozen=True)
class PairSolution:
    """A feasible point, and the multipliers of the row sums that certify it."""

    x: np.ndarray
    multipliers: np.ndarray
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class NearestProblem:
    """The problem `min |x - a|^2 / 2` under the `constraints`, for one or more blocks.

    Attributes:
        magnitude: what `a` would be if no entry of `A` were negative, which is the scale of its
            rounding error.
        values: the entries of `A`.
        unit: by block, what the weights were divided by, so that the smallest is 1.
        faithful: by block, false if the weights had to be cut to the range of floats.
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
    ) -> "NearestProblem":
        """From `A` and its weights, each as `(forward, backward)` on `pairs`."""
        unit = np.ones(len(bounds) - 1)
        faithful = np.ones(len(unit), dtype=bool)
        if weights is not None:
            weights, unit, faithful = _scale_weights(pairs, bounds, weights)
        constraints = Constraints.build(pairs, pi, bounds, weights)
        a = magnitude = _unconstrained_optimum(values, constraints, weights)
        if min(values[0].min(), values[1].min()) < 0:
            magnitude = _unconstrained_optimum(
                (np.abs(values[0]), np.abs(values[1])), constraints, weights
            )
        return cls(constraints, a, magnitude, values, unit, faithful)

    def shifted(self, multipliers: np.ndarray) -> np.ndarray:
        """`z = a + B^T multipliers`. At the optimum, `x = max(z, 0)`."""
        return self.constraints.spread(multipliers, onto=self.a.copy())


@np.errstate(all="ignore")  # a block whose weights overflow is marked as not faithful
def _scale_weights(
    pairs: Pairs, bounds: np.ndarray, weights: PairValues
) -> tuple[PairValues, np.ndarray, np.ndarray]:
    """The weights divided by the smallest in their block, then `unit` and `faithful`."""
    forward = weights[0].copy()
    backward = weights[1].copy()
    starts = pairs.indptr[bounds]
    backward[pairs.diagonal] = forward[pairs.diagonal]
    least, most = (
        pick(pick.reduceat(forward, starts[:-1]), pick.reduceat(backward, starts[:-1]))
        for pick in (np.minimum, np.maximum)
    )
    unit = least.clip(1e-300, 1e300)
    divisor = unit if len(unit) == 1 else np.repeat(unit, np.diff(starts))
    for side in (forward, backward):
        np.divide(side, divisor, out=side).clip(1.0, _MAX_WEIGHT_RANGE, out=side)
    return (forward, backward), unit, (unit == least) & (most / least <= _MAX_WEIGHT_RANGE)


def _unconstrained_optimum(
    values: PairValues, constraints: Constraints, weights: PairValues | None
) -> np.ndarray:
    """The `x` nearest to `A` if neither the row sums nor the signs are constrained."""
    ahead = constraints.forward
    back = constraints.backward
    if weights is not None:
        ahead = ahead * weights[0]
        back = back * weights[1]
    return ahead * values[0] + back * values[1]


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
