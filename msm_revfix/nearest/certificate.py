"""Proven bounds on the distance from the exact optimum, which allow for every rounding error.

The first bound is the duality gap, which needs exact data and an exactly feasible point. Rounding
in `z` amounts to a change of the target `a`, and moves the optimum, a projection, by no more than
its own length. Rounding in the row sums is undone by a correction, of which only the size matters.

The second serves where the weights span so many orders of magnitude that rounding swamps the gap.
Take a box around the multipliers. If each row sums to more than 1 all over its upper face, and to
less all over its lower face, the exact multipliers lie inside. The half-widths come from the
Newton system, with the sign of every coupling reversed as the worst case.
"""

from dataclasses import replace

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.pairs import row_range
from msm_revfix.nearest.problem import Constraints, NearestProblem, Operator, PairSolution, dot
from msm_revfix.nearest.rounding_correction import routed_squares

# The largest relative error of one operation in float64.
ROUNDOFF = 2.0**-53
# Bounds on relative errors, from counting roundoffs to first order and rounding the count up. The
# count includes 11 for computing and scaling a weight. The first bound is for an entry of `P` or a
# row sum, and the second for each term of `z = a + B^T multipliers`.
ENTRY_ERROR = 16 * ROUNDOFF
SHIFT_ERROR = 32 * ROUNDOFF
# Each bound is multiplied by this, which covers the rounding in computing the bound itself.
_SAFETY = 1.000001


def normalising_error(problem: NearestProblem) -> np.ndarray:
    """For each block, the relative error of an `A` made by dividing counts by rounded sums."""
    pairs = problem.constraints.pairs
    bounds = problem.constraints.bounds
    sums = Constraints(pairs, *problem.values, bounds).row_sums(np.ones(len(pairs)))
    of_sums = np.minimum(np.maximum.reduceat(np.abs(sums - 1), bounds[:-1]), pairs.n * ROUNDOFF)
    return 3 * of_sums + 16 * ROUNDOFF  # the row of a state never left meets three such sums


def error_bounds(
    problem: NearestProblem, solution: PairSolution, z: np.ndarray, input_error: np.ndarray
) -> np.ndarray:
    """A bound on the Frobenius error of each block. `input_error` is the relative one of `A`."""
    constraints = problem.constraints
    bounds = constraints.bounds
    residuals = np.abs(1 - constraints.row_sums(solution.x)) + ENTRY_ERROR
    routed = routed_squares(constraints, solution.x, z, residuals)
    point = (solution.x, z, solution.multipliers, problem.magnitude)
    found = _block_bounds(constraints.arrays, bounds, point, (residuals, routed, input_error))
    # No two stochastic matrices are further apart than this.
    return np.fmin(np.where(problem.faithful, found, np.inf), np.sqrt(2.001 * np.diff(bounds)))


@compiled(error_model="numpy")
def _block_bounds(
    operator: Operator, bounds: np.ndarray, point: tuple, errors: tuple
) -> np.ndarray:
    """For each block, the root of the duality gap plus the three terms for rounding.

    The rounded row sums can be corrected in two ways, and the smaller counts. One is along the
    routes of `routed_squares`. The other shrinks `x`, and lets the diagonal take the rest.
    """
    indptr, j, forward, backward = operator
    x, z, multipliers, magnitude = point
    residuals, routed, input_error = errors
    result = np.empty(len(bounds) - 1)
    for k in range(len(result)):
        gap = 0.0  # twice the duality gap
        moved = 0.0  # the squared change of `a` that the rounding of `z` amounts to
        length = 0.0  # the squared length of `x`
        along_routes = 0.0  # the squared length of the correction along the routes
        worst = 0.0  # the largest error of a row sum
        stiffness = 0.0  # the squared change of `x` that adds 1 to each diagonal entry of `P`
        pull = 0.0  # what that change adds to `gap`, where `z` is negative
        softest = 0.0  # the largest coefficient of a diagonal entry
        relative = SHIFT_ERROR + input_error[k]
        for i in range(bounds[k], bounds[k + 1]):
            for pair in row_range(indptr, i):
                z_error = magnitude[pair] + forward[pair] * abs(multipliers[i])
                z_error += backward[pair] * abs(multipliers[np.uint32(j[pair])])
                z_error *= relative
                below = max(-z[pair], 0.0)
                gap += (x[pair] - max(z[pair], 0.0)) ** 2 + 2 * x[pair] * below
                # Where z is surely negative, its error only widens the gap.
                gap += 2 * x[pair] * z_error * (below > z_error)
                moved += z_error**2 * (below <= z_error)
                length += x[pair] ** 2
            own = forward[indptr[i]]
            along_routes += routed[i]
            worst = max(worst, residuals[i])
            softest = max(softest, own)
            stiffness += 1 / own**2
            pull += 2 * max(-z[indptr[i]], 0.0) / own
        root = np.sqrt(bounds[k + 1] - bounds[k])
        top_up = worst * (2 + worst)
        by_diagonal = worst * np.sqrt(length) + top_up * np.sqrt(stiffness)
        correction = min(2 * by_diagonal + np.sqrt(2 * top_up * pull), 2 * np.sqrt(along_routes))
        # The diagonal of a state that is never left is 1 minus a sum, so its error is absolute.
        target = np.sqrt(moved) + input_error[k] * root / softest
        result[k] = _SAFETY * (np.sqrt(gap) + correction + target + ENTRY_ERROR * root)
    return result


@np.errstate(over="ignore", invalid="ignore")  # a singular system fails the test of the faces
def enclosure_bound(
    problem: NearestProblem, solution: PairSolution, z: np.ndarray, input_error: float
) -> float:
    """A bound on the Frobenius error of a single block, or infinity if no box is found."""
    constraints = problem.constraints
    diagonal = constraints.pairs.diagonal
    z_error = constraints.spread(np.abs(solution.multipliers), onto=problem.magnitude.copy())
    z_error *= SHIFT_ERROR + input_error
    z_error[diagonal] += input_error / constraints.forward[diagonal]  # for states never left
    residuals = np.abs(1 - constraints.row_sums(z, floor=0.0)) + ENTRY_ERROR
    residuals += constraints.row_sums(z_error * (z > -z_error))
    if not (problem.faithful[0] and residuals.max() < 1):
        return np.inf

    # The half-widths of the box, and how far each `z` can move within it.
    opposed = replace(constraints, backward=-constraints.backward)
    widths = np.abs(
        Gram(opposed, (z > z_error).astype(np.float64)).solve(4 * residuals, residuals.min())
    )
    reach = constraints.spread(widths)
    free = z > z_error + 2 * reach
    at_zero = z < -z_error - 2 * reach
    reach[at_zero] = z_error[at_zero] = 0
    # The box holds the exact multipliers if each row sum passes 1 on the way to its own faces.
    push = _least_push(constraints, opposed.spread(widths) * ~at_zero, reach, free)
    if not np.all(push > 1.01 * residuals):
        return np.inf

    errors = np.abs(solution.x - np.maximum(z, 0)) + reach + z_error
    errors *= np.hypot(constraints.forward, constraints.backward)
    return _SAFETY * (np.sqrt(dot(errors, errors)) + ENTRY_ERROR * np.sqrt(len(diagonal)))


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
