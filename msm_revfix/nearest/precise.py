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

# It has the type `Any` because NumPy's annotations know no decimals.
ZERO: Any = Decimal(0)
# The Frobenius error of the result before it is rounded to floats. That rounding is far larger.
ACCURACY = 1e-18
# Decimal steps are hundreds of times slower than the others, so each block has a budget: for the
# multiplications in its eliminations, for its pairs, which take about 1 kB each, and for its pairs
# times its steps.
_WORK = 100_000_000
_MAX_PAIRS = 2_000_000
_MAX_PAIR_STEPS = 20_000_000
# Newton's method is taken to cycle after this many steps that reduce neither the residuals nor the
# changes of sign. The interior-point method that follows is surer, but takes more steps.
_PATIENCE = 8

Exact = tuple[PairValues, PairValues]  # `A` and the weights, as decimals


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
        self._pairs = pairs
        self._budget = _WORK

    def solve(self, curvature: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The `m` with `sum_j curvature_ij (m_i + m_j) = rhs_i`.

        The diagonal's term is `curvature_ii m_i`.
        """
        pivots = state_sums(self._pairs, curvature, curvature).tolist()
        x = rhs.tolist()
        rows = self._links(curvature)
        order = []
        for k in _fewest_links_first(rows):
            links = list(rows[k].items())
            if len(links) ** 3 / 6 > self._budget:  # at least this much is still to come
                raise TooMuchWork
            self._budget -= len(links) ** 2 // 2
            order.append(k)
            for place, (i, value) in enumerate(links):
                row = rows[i]
                factor = value / pivots[k]
                del row[k]
                pivots[i] -= factor * value
                x[i] -= factor * x[k]
                for j, other in links[:place]:
                    row[j] = rows[j][i] = row.get(j, ZERO) - factor * other
        for k in reversed(order):
            x[k] = (x[k] - sum(value * x[i] for i, value in rows[k].items())) / pivots[k]
        return np.array(x, dtype=object)

    def _links(self, curvature: np.ndarray) -> list[dict[int, Decimal]]:
        """For each state, its nonzero entries off the diagonal, by the other state."""
        i = self._pairs.i
        j = self._pairs.j
        rows: list[dict[int, Decimal]] = [{} for _ in range(self._pairs.n)]
        linked = (curvature != ZERO) & (i != j)
        for a, b, value in zip(
            i[linked].tolist(), j[linked].tolist(), curvature[linked], strict=True
        ):
            rows[a][b] = rows[b][a] = value
        return rows


def _fewest_links_first(rows: list[dict[int, Decimal]]) -> Iterator[int]:
    """Each state once. The caller changes its neighbours' rows before it asks for the next."""
    queue = sorted((len(row), i) for i, row in enumerate(rows))
    done = set()
    while queue:
        degree, k = heappop(queue)
        if k not in done and degree == len(rows[k]):
            done.add(k)
            yield k
            for i in rows[k]:
                heappush(queue, (len(rows[i]), i))


@dataclass(frozen=True)
class Batch:
    """Consecutive blocks of a chain, with their states numbered from 0.

    Attributes:
        values: the entries of `A`.
        source: for weights that were computed along with `A`. Wide weights magnify the rounding
            of both, so `source(start, stop)` computes them again for one block, as decimals.
        where, offset: the place of the pairs, and of the first state, in the whole chain.
    """

    pairs: Pairs
    values: PairValues
    pi: np.ndarray
    bounds: np.ndarray
    weights: PairValues | None
    source: Callable[[int, int], Exact] | None = None
    where: slice | None = None
    offset: int = 0

    def part(self, first: int, last: int) -> "Batch":
        """The blocks from `first` up to `last` of a whole chain."""
        start = int(self.bounds[first])
        stop = int(self.bounds[last])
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
    """Enough digits for the range of `g = pi^2 / w`, and for a miss far below every `pi`."""

    def orders(values: np.ndarray) -> float:
        return float(np.ptp(np.log10(values.clip(1e-308, 1e308))))

    digits = 80 + 3 * orders(block.pi)
    if block.weights is not None:
        forward, backward = block.weights
        digits += orders(np.concatenate((forward, np.delete(backward, block.pairs.diagonal))))
    return int(digits)


class Dual:
    """The dual problem of one block, at its present potentials `m`.

    The cost is the sum of `(f - t)^2 / 2g` over the pairs, with the weights divided by `unit`. `t`
    is the flux that each pair would have without constraints, and `g` is its `compliance`. `z` is
    `t + g (m_i + m_j)`, where a diagonal entry has `m_i` only once.
    """

    def __init__(self, block: Batch, unit: float) -> None:
        pairs = self.pairs = block.pairs
        self.pi = as_decimals(block.pi)
        (a_ij, a_ji), (w_ij, w_ji) = block.exact()
        per_i = pairs.at_rows(1 / self.pi)
        per_j = pairs.at_columns(1 / self.pi)
        per_j[pairs.diagonal] = ZERO
        w_ij = w_ij * per_i
        w_ji = w_ji * per_j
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
        self.potentials = potentials
        self.z = self._target + self.spread(potentials)

    def missing(self, flux: np.ndarray) -> np.ndarray:
        """How far each row of these fluxes falls short of its `pi`."""
        return self.pi - state_sums(self.pairs, flux, flux)

    def error_bound(self) -> Decimal:
        """A bound on the Frobenius error of `entries`, before they are rounded to floats."""
        terms = self._size + self._reach @ np.abs(self.potentials)
        rounding = terms.scaleb(10 - getcontext().prec)
        miss = np.abs(self.missing(self.z.clip(ZERO))).sum() + rounding
        return 2 * miss * (1 / self.pi**2).sum().sqrt()

    def entries(self) -> PairValues:
        """`P`, as `(forward, backward)`."""
        flux = self.z.clip(ZERO)
        forward, backward = self.pairs.divide_rows(flux, flux, self.pi)
        backward[self.pairs.diagonal] = 0
        return forward.astype(np.float64), backward.astype(np.float64)


def solve_precisely(
    block: Batch, problem: NearestProblem, multipliers: np.ndarray, max_iter: int
) -> tuple[PairValues | None, int]:
    """The optimum of one block, or None if the steps or the work run out, and the steps taken."""
    if max_iter == 0 or len(block.pairs) > _MAX_PAIRS:
        return None, 0
    max_iter = min(max_iter, _MAX_PAIR_STEPS // len(block.pairs))
    n_iter = 0
    with localcontext(Context(prec=digits_needed(block))):
        dual = Dual(block, problem.unit[0])
        eliminator = Eliminator(block.pairs)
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
    """Take full Newton steps, and end if they cycle.

    There is no line search, because across wide scales it would free only one pair at a time.
    """
    in_floats = dual.pairs.n > SMALL_BLOCK and problem.faithful[0]
    ridge = dual.compliance.min().scaleb(-25)  # for rows that the free pairs cannot balance
    free = dual.z > ZERO
    fewest = len(dual.z) + 1  # the fewest changes of sign in any step so far
    failures = 0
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
        free = dual.z > ZERO
        missing = dual.missing(dual.z.clip(ZERO))
        if 0 < changed < fewest:
            fewest = changed
            failures = 0
        elif changed or np.abs(missing / dual.pi).max() > before / 100:
            failures += 1


def _step_in_floats(
    dual: Dual, constraints: Constraints, free: np.ndarray, missing: np.ndarray
) -> bool:
    """Take a step that is solved in floats, unless it gains too little. Return if it was taken."""
    shares = missing / dual.pi
    worst = np.abs(shares).max() or Decimal(1)
    before = dual.potentials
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
    slack = flux - dual.z
    centring = Decimal("0.1")
    while True:
        aim = centring * (flux * slack / dual.compliance).sum() / len(flux)
        share = flux / (flux + slack)
        centre = (aim * dual.compliance - flux * slack) / (flux + slack)
        step = eliminator.solve(share * dual.compliance, dual.missing(flux + centre))
        shift = dual.spread(step)
        change = centre + share * shift
        fastest_fall = max((-change / flux).max(), ((shift - change) / slack).max())
        length = 1 / max(fastest_fall / Decimal("0.99"), Decimal(1))
        flux += length * change
        slack += length * (change - shift)
        dual.move_to(dual.potentials + length * step)
        centring = max((1 - length) ** 2 / 2, Decimal("0.01"))
        yield


def _start_inside(dual: Dual) -> np.ndarray:
    """Move to a start for the interior-point method, and return its fluxes.

    They are even within each row. The potentials are so low that every `flux slack / g` is about
    the same.
    """
    pairs = dual.pairs
    ones = np.ones(len(pairs))
    even = dual.pi / as_decimals(state_sums(pairs, ones, ones))
    flux = np.minimum(pairs.at_rows(even), pairs.at_columns(even))
    dual.move_to(ZERO * even)
    depth = 2 * ((flux + np.abs(dual.z)) / dual.spread(1 / even)).max()
    dual.move_to(-depth / even)
    return flux
