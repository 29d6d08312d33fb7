"""Newton's method on the dual in decimal arithmetic, for the blocks that floats cannot settle.

The unknowns are the fluxes `f = pi_i P_ij`. For any potentials `m`, the fluxes
`max(t + g (m_i + m_j), 0)` are the exact optimum for their own row sums. Two optima differ by
flows that start at the rows whose sums differ, so the fluxes of a row are off by at most twice
the total miss of all rows, whatever the weights.
"""

from decimal import Context, Decimal, getcontext, localcontext

import numpy as np

from msm_revfix.nearest.batch import Batch
from msm_revfix.nearest.decimals import ZERO, Eliminator, as_decimals, state_sums
from msm_revfix.nearest.gram import SMALL_BLOCK, Gram
from msm_revfix.nearest.pairs import PairValues
from msm_revfix.nearest.problem import Problem

ACCURACY = 1e-18  # of the result, before it is rounded to floats
MAX_PAIRS = 2_000_000  # a pair takes about 1 kB


def solve_precisely(
    block: Batch, problem: Problem, multipliers: np.ndarray, max_iter: int
) -> tuple[PairValues | None, int]:
    """The optimum of one block, or None if the steps or the work run out, and the steps taken."""
    with localcontext(Context(prec=_digits(block))):
        dual = _Dual(block, problem, multipliers)
        free = _FreePairs(dual.z > ZERO)
        for n_iter in range(max_iter + 1):
            if dual.error_bound() <= ACCURACY:
                return dual.entries(), n_iter
            free.update(dual.z > ZERO)
            if n_iter == max_iter or not dual.balance(free.mask):
                break
    return None, n_iter


def _digits(block: Batch) -> int:
    """Enough for the range of `g`, which is `pi^2 / w`, and for a miss far below every `pi`."""

    def orders(values: np.ndarray) -> float:
        return float(np.ptp(np.log10(values.clip(1e-308, 1e308))))

    if block.weights is None:
        return int(80 + 3 * orders(block.pi))
    forward, backward = block.weights
    weights = np.concatenate((forward, np.delete(backward, block.pairs.diagonal)))
    return int(80 + 3 * orders(block.pi) + orders(weights))


class _FreePairs:
    """The pairs that the next step lets be positive.

    Steps are taken whole: across wide scales a line search frees one pair at a time. Whole steps
    can cycle, so when the wrong pairs stop getting fewer, only about half of them change sides.
    """

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask
        self._fewest, self._failures = len(mask) + 1, 0
        self._coins = np.random.default_rng(0)  # they choose the path, not where it ends

    def update(self, wanted: np.ndarray) -> None:
        wrong = np.flatnonzero(self.mask != wanted)
        self._failures += 1
        if 0 < len(wrong) < self._fewest:
            self._fewest, self._failures = len(wrong), 0
        if self._failures > 3 and len(wrong) > 1:
            coins = self._coins.random(len(wrong))
            wrong = wrong[coins <= max(coins.min(), 0.5)]
        self.mask[wrong] = wanted[wrong]


class _Dual:
    """Potentials, and `z = t + g (m_i + m_j)` for them. A diagonal has `m_i` once."""

    def __init__(self, block: Batch, problem: Problem, multipliers: np.ndarray) -> None:
        pairs = self._pairs = block.pairs
        self._constraints, self._pi = problem.constraints, as_decimals(block.pi)
        self._give, self._target = self._in_fluxes(block, Decimal(problem.unit[0]))
        self._size = self._pi.sum() + np.abs(self._target).sum()
        self._reach = state_sums(pairs, self._give, self._give)
        self._ridge = self._give.min().scaleb(-25)  # for rows that the free pairs cannot balance
        self._floats_suffice = pairs.n > SMALL_BLOCK and problem.faithful[0]
        self._eliminator = Eliminator(pairs)
        self._potentials = ZERO * self._pi
        self._move(as_decimals(np.nan_to_num(multipliers, posinf=0, neginf=0)) / self._pi)

    def _in_fluxes(self, block: Batch, unit: Decimal) -> PairValues:
        """`g` and `t`, for which the cost is the sum of `(f - t)^2 / 2g`."""
        (a_ij, a_ji), (w_ij, w_ji) = block.exact()
        inverse = 1 / self._pi
        per_i, per_j = self._pairs.at_rows(inverse), self._pairs.at_columns(inverse)
        per_j[self._pairs.diagonal] = ZERO
        w_ij, w_ji = w_ij * per_i, w_ji * per_j
        stiffness = w_ij * per_i + w_ji * per_j
        return unit / stiffness, (w_ij * a_ij + w_ji * a_ji) / stiffness

    def _move(self, step: np.ndarray) -> None:
        self._potentials = self._potentials + step
        both = self._pairs.at_rows(self._potentials) + self._pairs.at_columns(self._potentials)
        both[self._pairs.diagonal] = self._potentials
        self.z = self._target + self._give * both

    def _missing(self, free: np.ndarray) -> np.ndarray:
        flux = np.where(free, self.z, ZERO)
        return self._pi - state_sums(self._pairs, flux, flux)

    def error_bound(self) -> Decimal:
        terms = self._size + self._reach @ np.abs(self._potentials)
        miss = np.abs(self._missing(self.z > ZERO)).sum() + terms.scaleb(10 - getcontext().prec)
        return 2 * miss * (1 / self._pi**2).sum().sqrt()

    def balance(self, free: np.ndarray) -> bool:
        """Move to where the `free` pairs alone meet the row sums. False if that costs too much."""
        self._floats_suffice = self._floats_suffice and self._balance_in_floats(free)
        if self._floats_suffice:
            return True
        curvature = np.where(free, self._give, ZERO)
        curvature[self._pairs.diagonal] += self._ridge
        step = self._eliminator.solve(curvature, self._missing(free))
        if step is not None:
            self._move(step)
        return step is not None

    def _balance_in_floats(self, free: np.ndarray) -> bool:
        """A step of iterative refinement. False if it gains too little."""
        missing = self._missing(free) / self._pi
        worst = np.abs(missing).max() or Decimal(1)
        system = Gram(self._constraints, free.astype(np.float64))
        step = system.solve((missing / worst).astype(np.float64), 1e-14)
        if not np.isfinite(step).all():
            return False
        before = self._potentials, self.z
        self._move(as_decimals(step) * worst / self._pi)
        gained = np.abs(self._missing(free) / self._pi).max() < worst / 1000
        if not gained:
            self._potentials, self.z = before
        return gained

    def entries(self) -> PairValues:
        flux = self.z.clip(ZERO)
        forward = (flux / self._pairs.at_rows(self._pi)).astype(np.float64)
        backward = (flux / self._pairs.at_columns(self._pi)).astype(np.float64)
        backward[self._pairs.diagonal] = 0
        return forward, backward
