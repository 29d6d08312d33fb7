"""Arrays of `Decimal` on a support. The precision is that of the current context."""

from collections.abc import Iterator
from decimal import Decimal
from heapq import heappop, heappush
from typing import Any

import numpy as np

from msm_revfix.nearest.pairs import Pairs

ZERO: Any = Decimal(0)  # NumPy's annotations know no decimals
_WORK = 100_000_000  # multiplications


def as_decimals(values: np.ndarray) -> np.ndarray:
    """The same numbers, exactly."""
    return np.frompyfunc(Decimal, 1, 1)(values)


def state_sums(pairs: Pairs, forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
    """The row sums of a matrix on `pairs`. The diagonal of `backward` is not read."""
    sums = np.add.reduceat(forward, pairs.diagonal)
    off = pairs.i != pairs.j
    np.add.at(sums, pairs.j[off], backward[off])
    return sums


class TooMuchWork(Exception):
    """An `Eliminator` would pass its budget."""


class Eliminator:
    """Gaussian elimination in order of fewest links, with one budget of work for all its solves."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs, self._budget = pairs, _WORK

    def solve(self, curvature: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The `m` with `sum_j curvature_ij (m_i + m_j) = rhs_i`.

        The diagonal's term is `curvature_ii m_i`.
        """
        pivots, x = state_sums(self._pairs, curvature, curvature).tolist(), rhs.tolist()
        rows, order = self._links(curvature), []
        for k in _fewest_links_first(rows):
            links = list(rows[k].items())
            if len(links) ** 3 / 6 > self._budget:  # at least this much is still to come
                raise TooMuchWork
            self._budget -= len(links) ** 2 // 2
            order.append(k)
            for place, (i, value) in enumerate(links):
                row, factor = rows[i], value / pivots[k]
                del row[k]
                pivots[i] -= factor * value
                x[i] -= factor * x[k]
                for j, other in links[:place]:
                    row[j] = rows[j][i] = row.get(j, ZERO) - factor * other
        for k in reversed(order):
            x[k] = (x[k] - sum(value * x[i] for i, value in rows[k].items())) / pivots[k]
        return np.array(x, dtype=object)

    def _links(self, curvature: np.ndarray) -> list[dict[int, Decimal]]:
        i, j = self._pairs.i, self._pairs.j
        rows: list[dict[int, Decimal]] = [{} for _ in range(self._pairs.n)]
        linked = (curvature != ZERO) & (i != j)
        for a, b, value in zip(*(v[linked].tolist() for v in (i, j, curvature)), strict=True):
            rows[a][b] = rows[b][a] = value
        return rows


def _fewest_links_first(rows: list[dict[int, Decimal]]) -> Iterator[int]:
    """Each state once. The caller changes its neighbours' rows before it asks for the next."""
    queue, done = sorted((len(row), i) for i, row in enumerate(rows)), set()
    while queue:
        degree, k = heappop(queue)
        if k not in done and degree == len(rows[k]):
            done.add(k)
            yield k
            for i in rows[k]:
                heappush(queue, (len(rows[i]), i))
