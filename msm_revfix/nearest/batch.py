"""What the solvers are given: blocks of a chain, and a way to their values before rounding."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msm_revfix.nearest.pairs import Pairs, PairValues
from msm_revfix.nearest.precise.decimals import as_decimals

Exact = tuple[PairValues, PairValues]


class RoundedWeights(tuple[np.ndarray, np.ndarray]):
    """`(forward, backward)`, for weights that were computed along with `A`.

    Wide weights magnify the rounding of both. `exact(start, stop)` computes `A` and the weights
    of one block again, as decimals.
    """

    exact: Callable[[int, int], Exact]


@dataclass(frozen=True)
class Batch:
    """Consecutive blocks, numbered from 0. `where` and `offset` place their pairs and states."""

    pairs: Pairs
    values: PairValues
    pi: np.ndarray
    bounds: np.ndarray
    weights: PairValues | None
    source: Callable[[int, int], Exact] | None
    where: slice
    offset: int = 0

    def part(self, first: int, last: int) -> "Batch":
        """The blocks from `first` up to `last` of a whole chain."""
        start, stop = int(self.bounds[first]), int(self.bounds[last])
        pairs, where = self.pairs.block(start, stop)
        values = self.values[0][where], self.values[1][where]
        weights = self.weights and (self.weights[0][where], self.weights[1][where])
        bounds = self.bounds[first : last + 1] - start
        return Batch(pairs, values, self.pi[start:stop], bounds, weights, self.source, where, start)

    def exact(self) -> Exact:
        """`A` and the weights of a single block, as decimals."""
        if self.source is not None:
            return self.source(self.offset, self.offset + self.pairs.n)
        w_ij, w_ji = map(as_decimals, self.weights or (np.ones(1), np.ones(1)))
        return (as_decimals(self.values[0]), as_decimals(self.values[1])), (w_ij, w_ji)
