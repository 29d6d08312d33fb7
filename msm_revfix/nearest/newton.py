"""The solver with exact zeros: semismooth Newton on the dual equation `B max(a + B^T l, 0) = 1`.

`l` holds the multipliers of the row sums, and `z = a + B^T l`. A pair is *free* if its `z` is
positive. The other pairs are zero.
"""

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.problem import (
    FEASIBLE,
    NearestProblem,
    PairSolution,
    dot,
    gap_root,
    has_stalled,
)

# The solver has stalled if the worst row does not improve by half within this many steps. A step
# that only changes which pairs are free may improve nothing, so the number is generous.
_PATIENCE = 15


def solve_newton(
    problem: NearestProblem, tol: float, max_iter: int, start: np.ndarray | None = None
) -> PairSolution:
    """Iterate from the multipliers `start` until the rows sum to 1, so zeros need no repair."""
    constraints = problem.constraints
    own_scale = constraints.forward[constraints.pairs.diagonal] ** 2
    multipliers = np.zeros(constraints.pairs.n) if start is None else start.copy()
    # Updated in place: recomputing z would put fresh cancellation into every row sum.
    z = problem.shifted(multipliers)
    residuals = []
    for n_iter in range(max_iter + 1):
        missing = 1 - constraints.row_sums(z, floor=0.0)
        worst = np.abs(missing).max()
        residuals.append(worst)
        if worst <= FEASIBLE or n_iter == max_iter or has_stalled(residuals, _PATIENCE):
            break
        # The ridge acts as a slightly free diagonal, for rows that have no positive entry.
        ridge = 1e-6 * min(worst, 1.0) * own_scale
        accuracy = worst * min(1e-3, worst) if worst > 1e-6 else 0.0
        step = Gram(constraints, (z > 0).astype(np.float64), ridge).solve(
            missing, max(accuracy, FEASIBLE / 4)
        )
        change = constraints.spread(step)
        length = _step_length(z, change, dot(missing, step))
        if length == 0:
            break
        multipliers += length * step
        change *= length
        z += change
    x = constraints.repair(np.fmax(z, 0))
    return PairSolution(x, multipliers, n_iter, gap_root(x, z) <= tol)


def _step_length(z: np.ndarray, change: np.ndarray, ascent: float) -> float:
    """A step length at which the dual's slope, which starts at `ascent`, is nearly zero.

    The slope is piecewise linear and falling. Newton's method finds its root, and bisection takes
    over where that leaves the bracket from `low` to `high`.
    """
    if not 0 < ascent < np.inf:
        return 0.0
    low = 0.0
    high = np.inf
    length = 1.0
    for _ in range(100):
        loss, curvature = _loss_of_slope(z, change, length)
        slope = ascent - loss
        if abs(slope) <= 0.1 * ascent:
            return length
        if slope > 0:
            low = length
        else:
            high = length
        length += slope / curvature if curvature > 0 else np.inf
        if not low < length < high:
            length = 10 * low if high == np.inf else (low + high) / 2
    return low


@compiled(fastmath={"reassoc"})
def _loss_of_slope(z: np.ndarray, change: np.ndarray, length: float) -> tuple[float, float]:
    """How far the dual's slope has fallen after a step of this length, and how fast it falls."""
    loss = curvature = 0.0
    for pair in range(len(z)):
        move = length * change[pair]
        free = z[pair] + move > 0
        loss += change[pair] * (move + min(z[pair], 0.0) if free else -max(z[pair], 0.0))
        curvature += change[pair] ** 2 if free else 0.0
    return loss, curvature
