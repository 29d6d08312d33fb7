"""The optimum in decimal arithmetic, for the blocks that cannot be certified in floating point.

This solves the dual problem in the fluxes `f = pi_i P_ij`. For any potentials `m`, the fluxes
`max(t + g (m_i + m_j), 0)` are the exact optimum for their own row sums. Two optima differ by flows
that start at the rows whose sums differ, so the error of a row's fluxes is at most twice the total
residual of all rows, whatever the weights.

Full Newton steps continue from the floating-point solution, and an interior-point method takes
over if they cycle. Each is a generator that moves the `Dual` one step at a time. The precision is
that of the current decimal context.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Context, Decimal, getcontext, localcontext
from heapq import heappop, heappush
from itertools import chain
from typing import Any

import numpy as np

from msm_revfix.nearest.gram import SMALL_BLOCK, Gram
from msm_revfix.nearest.pairs import Pairs, PairValues
from msm_revfix.nearest.problem import Constraints, NearestProblem

ZERO: Any = Decimal(0)  # NumPy's annotations know no decimals
_WORK = 100_000_000  # multiplications
Exact = tuple[PairValues, PairValues]
ACCURACY = 1e-18  # of the result, before it is rounded to floats
_MAX_PAIRS = 2_000_000  # a pair takes about 1 kB
_MAX_PAIR_STEPS = 20_000_000
_PATIENCE = 8  # Newton steps that may fail to reduce the residuals or the changes of sign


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


class RoundedWeights(tuple[np.ndarray, np.ndarray]):
    """`(forward, backward)`, for weights that were computed along with `A`.

    Wide weights magnify the rounding of both. `exact(start, stop)` computes `A` and the weights
    of one block again, as decimals.
    """

    exact: Callable[[int, int], Exact]


@dataclass(frozen=True)
class Batch:
    """Consecutive blocks of a chain, with a `source` of their values before rounding.

    Their states are numbered from 0. `where` and `offset` place the pairs and states in the whole.
    """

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
    """The cost is the sum of `(f - t)^2 / 2g`, with `g` as `compliance`, and weights over `unit`.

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
        self.compliance = Decimal(unit) / stiffness
        self.z = self._target = (w_ij * a_ij + w_ji * a_ji) / stiffness
        self.potentials = ZERO * self.pi
        self._size = self.pi.sum() + np.abs(self._target).sum()
        self._reach = state_sums(pairs, self.compliance, self.compliance)

    def spread(self, potentials: np.ndarray) -> np.ndarray:
        """`g (m_i + m_j)`."""
        both = self.pairs.at_rows(potentials) + self.pairs.at_columns(potentials)
        both[self.pairs.diagonal] = potentials
        return self.compliance * both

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


def solve_precisely(
    block: Batch, problem: NearestProblem, multipliers: np.ndarray, max_iter: int
) -> tuple[PairValues | None, int]:
    """The optimum of one block, or None if the steps or the work run out, and the steps taken."""
    if max_iter == 0 or len(block.pairs) > _MAX_PAIRS:
        return None, 0
    max_iter, n_iter = min(max_iter, _MAX_PAIR_STEPS // len(block.pairs)), 0
    with localcontext(Context(prec=digits_needed(block))):
        dual, eliminator = Dual(block, problem.unit[0]), Eliminator(block.pairs)
        dual.move_to(as_decimals(np.nan_to_num(multipliers, posinf=0, neginf=0)) / dual.pi)
        steps = chain(_newton(dual, eliminator, problem), _central_path(dual, eliminator))
        while dual.error_bound() > ACCURACY:
            if n_iter == max_iter:
                return None, n_iter
            try:
                next(steps)
            except TooMuchWork:
                return None, n_iter
            n_iter += 1
        return dual.entries(), n_iter


def _newton(dual: Dual, eliminator: Eliminator, problem: NearestProblem) -> Iterator[None]:
    """There is no line search: across wide scales it would free one pair at a time."""
    in_floats = dual.pairs.n > SMALL_BLOCK and problem.faithful[0]
    ridge = dual.compliance.min().scaleb(-25)  # for rows that the free pairs cannot balance
    free, fewest, failures = dual.z > ZERO, len(dual.z) + 1, 0
    missing = dual.missing(dual.z.clip(ZERO))
    while failures < _PATIENCE:
        in_floats = in_floats and _step_in_floats(dual, problem.constraints, free, missing)
        if not in_floats:
            curvature = np.where(free, dual.compliance, ZERO)
            curvature[dual.pairs.diagonal] += ridge
            dual.move_to(dual.potentials + eliminator.solve(curvature, missing))
        yield
        changed = int(np.count_nonzero(free != (dual.z > ZERO)))
        before = np.abs(missing / dual.pi).max()
        free, missing = dual.z > ZERO, dual.missing(dual.z.clip(ZERO))
        if 0 < changed < fewest:
            fewest, failures = changed, 0
        elif changed or np.abs(missing / dual.pi).max() > before / 100:
            failures += 1


def _step_in_floats(
    dual: Dual, constraints: Constraints, free: np.ndarray, missing: np.ndarray
) -> bool:
    """Take a step of iterative refinement, unless it gains too little."""
    shares = missing / dual.pi
    worst, before = np.abs(shares).max() or Decimal(1), dual.potentials
    system = Gram(constraints, free.astype(np.float64))
    step = system.solve((shares / worst).astype(np.float64), 1e-14)
    if not np.isfinite(step).all():
        return False
    dual.move_to(before + as_decimals(step) * worst / dual.pi)
    gained = np.abs(dual.missing(np.where(free, dual.z, ZERO)) / dual.pi).max() < worst / 1000
    if not gained:
        dual.move_to(before)
    return gained


def _central_path(dual: Dual, eliminator: Eliminator) -> Iterator[None]:
    """A primal-dual interior-point method: `z = flux - slack`, and `flux slack / g` falls to 0."""
    flux = _start_inside(dual)
    slack, centring = flux - dual.z, Decimal("0.1")
    while True:
        aim = centring * (flux * slack / dual.compliance).sum() / len(flux)
        share = flux / (flux + slack)
        centre = (aim * dual.compliance - flux * slack) / (flux + slack)
        step = eliminator.solve(share * dual.compliance, dual.missing(flux + centre))
        shift = dual.spread(step)
        change = centre + share * shift
        fastest_fall = max((-change / flux).max(), ((shift - change) / slack).max())
        length = 1 / max(fastest_fall / Decimal("0.99"), Decimal(1))
        flux, slack = flux + length * change, slack + length * (change - shift)
        dual.move_to(dual.potentials + length * step)
        centring = max((1 - length) ** 2 / 2, Decimal("0.01"))
        yield


def _start_inside(dual: Dual) -> np.ndarray:
    """Even fluxes, and potentials so low that every `flux slack / g` is about the same."""
    pairs, ones = dual.pairs, np.ones(len(dual.pairs))
    even = dual.pi / as_decimals(state_sums(pairs, ones, ones))
    flux = np.minimum(pairs.at_rows(even), pairs.at_columns(even))
    dual.move_to(ZERO * even)
    depth = 2 * ((flux + np.abs(dual.z)) / dual.spread(1 / even)).max()
    dual.move_to(-depth / even)
    return flux
