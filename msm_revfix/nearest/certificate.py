"""A bound on the distance from the exact optimum that allows for every rounding.

The duality gap needs exact data and an exactly feasible point. Rounding in `z` is a change of the
target `a`, which moves the optimum, a projection, by no more than its own length. Rounding in the
row sums is undone by a correction to `x`, of which only the size is needed.
"""

import numpy as np

from msm_revfix.nearest.constraints import Constraints
from msm_revfix.nearest.problem import Problem, Solution
from msm_revfix.nearest.routes import routed_squares
from msm_revfix.runtime.compiled import compiled

ROUNDOFF = 2.0**-53
# Relative errors, counted to first order and rounded up. A scaled weight has 11 roundoffs.
ENTRY_ERROR = 16 * ROUNDOFF  # of an entry of P, or a row sum
SHIFT_ERROR = 32 * ROUNDOFF  # of each term of z


def normalising_error(problem: Problem) -> np.ndarray:
    """For each block, the relative error of an `A` made by dividing counts by rounded sums."""
    pairs, bounds = problem.constraints.pairs, problem.constraints.bounds
    sums = Constraints(pairs, *problem.values, bounds).row_sums(np.ones(len(pairs)))
    of_sums = np.minimum(np.maximum.reduceat(np.abs(sums - 1), bounds[:-1]), pairs.n * ROUNDOFF)
    return 3 * of_sums + 16 * ROUNDOFF  # the row of a state never left meets three such sums


def error_bounds(
    problem: Problem, solution: Solution, z: np.ndarray, input_error: np.ndarray
) -> np.ndarray:
    """A bound on the Frobenius error of each block. `input_error` is the relative one of `A`."""
    constraints, x = problem.constraints, solution.x
    pairs, bounds = constraints.pairs, constraints.bounds
    system = (pairs.indptr, pairs.j, constraints.forward, constraints.backward)
    misses = np.abs(1 - constraints.row_sums(x)) + ENTRY_ERROR
    routed = routed_squares(constraints, x, z, misses)
    point = (x, z, solution.multipliers, problem.magnitude)
    found = _block_bounds(*system, bounds, *point, misses, routed, input_error)
    # No two stochastic matrices are further apart than this.
    return np.fmin(np.where(problem.faithful, found, np.inf), np.sqrt(2.001 * np.diff(bounds)))


@compiled(error_model="numpy")
def _block_bounds(
    indptr: np.ndarray,
    j: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    bounds: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    multipliers: np.ndarray,
    magnitude: np.ndarray,
    misses: np.ndarray,
    routed: np.ndarray,
    input_error: np.ndarray,
) -> np.ndarray:
    """Takes the better of two corrections: along the routes, or shrinking and topping up."""
    result = np.empty(len(bounds) - 1)
    for k in range(len(result)):
        gap = moved = length = along_routes = worst = stiffness = pull = softest = 0.0
        relative = SHIFT_ERROR + input_error[k]
        for i in range(bounds[k], bounds[k + 1]):
            for pair in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                doubt = magnitude[pair] + forward[pair] * abs(multipliers[i])
                doubt = relative * (doubt + backward[pair] * abs(multipliers[np.uint32(j[pair])]))
                below = max(-z[pair], 0.0)
                gap += (x[pair] - max(z[pair], 0.0)) ** 2 + 2 * x[pair] * below
                # Where z is surely negative, its error only widens the gap.
                gap += 2 * x[pair] * doubt * (below > doubt)
                moved += doubt**2 * (below <= doubt)
                length += x[pair] ** 2
            own = forward[indptr[i]]
            along_routes += routed[i]
            worst, softest = max(worst, misses[i]), max(softest, own)
            stiffness += 1 / own**2
            pull += 2 * max(-z[indptr[i]], 0.0) / own
        root = np.sqrt(bounds[k + 1] - bounds[k])
        top_up = worst * (2 + worst)
        by_diagonal = worst * np.sqrt(length) + top_up * np.sqrt(stiffness)
        correction = min(2 * by_diagonal + np.sqrt(2 * top_up * pull), 2 * np.sqrt(along_routes))
        # A state never left has the lightest diagonal, 1 minus a sum, whose error is absolute.
        target = np.sqrt(moved) + input_error[k] * root / softest
        result[k] = 1.000001 * (np.sqrt(gap) + correction + target + ENTRY_ERROR * root)
    return result
