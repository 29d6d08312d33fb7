"""A bound entry by entry, for weights so wide that rounding swamps the duality gap.

Take a box around the multipliers. If each row sums to more than 1 all over its upper face, and to
less all over its lower face, the exact multipliers lie inside. The half-widths come from the
Newton system with every coupling turned against its row.
"""

from dataclasses import replace

import numpy as np

from msm_revfix.nearest.certificate import ENTRY_ERROR, ROUNDOFF, SHIFT_ERROR
from msm_revfix.nearest.constraints import Constraints
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.problem import Problem, Solution, dot


@np.errstate(over="ignore", invalid="ignore")  # a singular system fails the test of the faces
def enclosure_bound(
    problem: Problem, solution: Solution, z: np.ndarray, input_error: float
) -> float:
    """A bound on the Frobenius error of a single block, or infinity if no box is found."""
    constraints, diagonal = problem.constraints, problem.constraints.pairs.diagonal
    doubt = constraints.spread(np.abs(solution.multipliers), onto=problem.magnitude.copy())
    doubt *= SHIFT_ERROR + input_error
    doubt[diagonal] += input_error / constraints.forward[diagonal]  # for states never left
    misses = np.abs(1 - constraints.row_sums(z, floor=0.0)) + ENTRY_ERROR
    misses += constraints.row_sums(doubt * (z > -doubt))
    if not (problem.faithful[0] and misses.max() < 1):
        return np.inf

    opposed = replace(constraints, backward=-constraints.backward)
    widths = np.abs(Gram(opposed, (z > doubt).astype(np.float64)).solve(4 * misses, misses.min()))
    reach = constraints.spread(widths)
    free, held = z > doubt + 2 * reach, z < -doubt - 2 * reach
    reach[held] = doubt[held] = 0
    push = _least_push(constraints, opposed.spread(widths) * ~held, reach, free)
    if not np.all(push > 1.01 * misses):
        return np.inf

    errors = np.abs(solution.x - np.maximum(z, 0)) + reach + doubt
    errors *= np.hypot(constraints.forward, constraints.backward)
    return 1.000001 * (np.sqrt(dot(errors, errors)) + ENTRY_ERROR * np.sqrt(len(diagonal)))


def _least_push(
    constraints: Constraints, lean: np.ndarray, reach: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The least that each row sum moves from the centre of the box to one of its own faces.

    `lean` is the least that a pair moves with its row `i`, and `-lean` with `j`. A pair that is
    not surely free may stay at zero, so it counts only against the row.
    """
    rounding = (ENTRY_ERROR + 2 * constraints.pairs.n * ROUNDOFF) * reach
    ahead, back = (np.where(free, v, np.minimum(v, 0)) - rounding for v in (lean, -lean))
    moves = replace(
        constraints, forward=constraints.forward * ahead, backward=constraints.backward * back
    )
    return moves.row_sums(np.ones(len(lean)))
