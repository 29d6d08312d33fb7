"""The row-sum operator `B` of reversible chains, in coordinates with one unknown a pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msm_revfix.nearest.pairs import Pairs
from msm_revfix.runtime.compiled import compiled

FEASIBLE = 4e-15  # a row sum this close to 1 is 1 up to rounding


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
        w_forward, w_backward = weights or (None, None)
        forward, backward = _coordinates(pairs.indptr, pairs.j, pi, w_forward, w_backward)
        return cls(pairs, forward, backward, bounds)

    @cached_property
    def largest_block(self) -> int:
        return int((self.bounds[1:] - self.bounds[:-1]).max())

    def row_sums(self, x: np.ndarray, floor: float = -np.inf, *, rough: bool = False) -> np.ndarray:
        """`B max(x, floor)`. `rough` is faster, and lets rounding grow with the length of a row."""
        add = _rough_row_sums if rough else _row_sums
        return add(self.pairs.indptr, self.pairs.j, self.forward, self.backward, x, floor)

    def spread(self, multipliers: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """`B^T multipliers`, added in place to `onto` if that is given."""
        onto = np.zeros(len(self.pairs)) if onto is None else onto
        _spread(self.pairs.indptr, self.pairs.j, self.forward, self.backward, multipliers, onto)
        return onto

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Make `x >= 0` feasible in place: shrink overfull rows, and top up on the diagonal."""
        pairs = self.pairs
        sums = self.row_sums(x)
        if sums.max() > 1 + FEASIBLE:
            _shrink(pairs.indptr, pairs.j, np.where(sums > 1 + FEASIBLE, 1 / sums.clip(1), 1.0), x)
            sums = self.row_sums(x)
        short = np.flatnonzero(sums < 1 - FEASIBLE)
        diagonal = pairs.diagonal[short]
        x[diagonal] += (1 - sums[short]) / self.forward[diagonal]
        return x


@compiled(error_model="numpy")
def _coordinates(
    indptr: np.ndarray,
    j: np.ndarray,
    pi: np.ndarray,
    w_forward: np.ndarray | None,
    w_backward: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    forward, backward = np.empty(len(j)), np.empty(len(j))
    for i in range(len(pi)):
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            forward[pair], backward[pair] = pi[np.uint32(j[pair])], pi[i]
        backward[indptr[i]] = 0.0
    for pair in range(len(j)):
        larger = max(forward[pair], backward[pair])
        ahead, back = forward[pair] / larger, backward[pair] / larger
        square = ahead * ahead * (1.0 if w_forward is None else w_forward[pair])
        square += back * back * (1.0 if w_backward is None else w_backward[pair])
        forward[pair], backward[pair] = ahead / np.sqrt(square), back / np.sqrt(square)
    return forward, backward


@compiled()
def _shrink(indptr: np.ndarray, j: np.ndarray, factors: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(factors)):
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            x[pair] *= min(factors[i], factors[np.uint32(j[pair])])


@compiled()
def _row_sums(
    indptr: np.ndarray,
    j: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    x: np.ndarray,
    floor: float,
) -> np.ndarray:
    # Each term is split into a multiple of 2^-40, which adds exactly, and a small rest. So a
    # sum below 4096 is as good as its terms, however many they are.
    coarse, fine = np.zeros(len(indptr) - 1), np.zeros(len(indptr) - 1)
    for i in range(len(coarse)):
        total, rest = coarse[i], fine[i]
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value, other = max(x[pair], floor), np.uint32(j[pair])
            term = forward[pair] * value
            part = (term + 6144.0) - 6144.0
            total += part
            rest += term - part
            term = backward[pair] * value
            part = (term + 6144.0) - 6144.0
            coarse[other] += part
            fine[other] += term - part
        coarse[i] = total + rest
    return coarse


@compiled(fastmath={"contract"})
def _rough_row_sums(
    indptr: np.ndarray,
    j: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    x: np.ndarray,
    floor: float,
) -> np.ndarray:
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        total = 0.0
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = max(x[pair], floor)
            total += forward[pair] * value
            sums[np.uint32(j[pair])] += backward[pair] * value
        sums[i] += total
    return sums


@compiled()
def _spread(
    indptr: np.ndarray,
    j: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    y: np.ndarray,
    onto: np.ndarray,
) -> None:
    for i in range(len(y)):
        own = y[i]
        for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            onto[pair] += forward[pair] * own + backward[pair] * y[np.uint32(j[pair])]
