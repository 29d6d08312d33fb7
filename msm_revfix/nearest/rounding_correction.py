"""The size of a correction that makes the rounded row sums of a solution exactly 1.

The error bound needs an exactly feasible point near the computed one. A state can absorb the error
of its row in its diagonal, or in a triangle of positive entries of which it is a corner. Any other
state changes one pair, which passes the error to a neighbour, and so on along a *route*.
"""

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.problem import Constraints

_ROOM = 1e-10  # a smaller entry of P is not asked to take a correction
_SWEEPS = 200
_TRIES = 4  # first sides that the search for a state's triangle tries

# The fields of `Constraints`, and which pairs are positive and large enough to be changed.
_Graph = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@np.errstate(all="ignore")  # a change that overflows has no room
def routed_squares(
    constraints: Constraints, x: np.ndarray, z: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """By state, the squared length of a change to `x` that undoes any errors up to `residuals`.

    It is infinite where there is no route, or where the change could make an entry negative.
    """
    pairs, forward, backward = constraints.pairs, constraints.forward, constraints.backward
    graph = (*constraints.arrays, (z > 0) & (np.maximum(forward, backward) * x > _ROOM))
    ends = graph[-1][pairs.diagonal]
    cost = np.where(ends, forward[pairs.diagonal] ** -2, np.inf)
    via, onward = np.where(ends, pairs.diagonal, -1), np.arange(pairs.n)
    _extend_routes(graph, cost, via, onward)
    if via.min() < 0:
        return _with_triangles(graph, (cost, via, onward), x, residuals)
    return _squares(_pass_on(graph, via, onward, residuals), x[via])


def _with_triangles(
    graph: _Graph, routes: tuple[np.ndarray, ...], x: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """The same, when some states can reach no diagonal."""
    (indptr, _, forward, backward, _), (cost, via, onward) = graph, routes
    sides = _triangles(graph, via)
    corners = np.flatnonzero(sides[0] >= 0)
    cost[corners], via[corners] = forward[sides[0, corners]] ** -2, sides[0, corners]
    _extend_routes(graph, cost, via, onward)
    changes = _pass_on(graph, via, onward, residuals)
    # Half of a corner's flux goes on each of its two sides, and comes off the side opposite.
    corners = corners[onward[corners] == corners]
    first, second, opposite = sides[:, corners]
    changes[corners] /= 2
    by_pair = np.bincount(via.clip(0), changes, len(x))
    np.add.at(by_pair, second, changes[corners] * forward[first] / forward[second])
    np.add.at(by_pair, opposite, changes[corners] * backward[first] / forward[opposite])
    return np.where(via >= 0, np.add.reduceat(_squares(by_pair, x), indptr[:-1]), np.inf)


def _squares(changes: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.where(2 * changes <= x, changes**2, np.inf)


def _extend_routes(graph: _Graph, cost: np.ndarray, via: np.ndarray, onward: np.ndarray) -> None:
    """Give states a cheap pair `via` to a state `onward` that has a route, by Bellman and Ford."""
    for sweep in range(_SWEEPS):
        if via.min() >= 0 or not _sweep(graph, cost, via, onward, sweep % 2 == 1):
            return


@compiled(error_model="numpy")
def _sweep(
    graph: _Graph, cost: np.ndarray, via: np.ndarray, onward: np.ndarray, backwards: bool
) -> bool:
    indptr, j, forward, backward, usable = graph
    changed = False
    for step in range(len(via)):
        i = len(via) - 1 - step if backwards else step
        for pair in range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1])):
            other = np.uint32(j[pair])
            ahead, back = forward[pair] * forward[pair], backward[pair] * backward[pair]
            outward, inward = 1 + cost[other] * back, 1 + cost[i] * ahead
            if 4 * outward < cost[i] * ahead and usable[pair]:
                cost[i], via[i], onward[i], changed = outward / ahead, pair, other, True
            elif 4 * inward < cost[other] * back and usable[pair]:
                cost[other], via[other], onward[other], changed = inward / back, pair, i, True
    return changed


@compiled(error_model="numpy")
def _triangles(graph: _Graph, via: np.ndarray) -> np.ndarray:
    """For states `i` without a route, the pairs `ij`, `ik` and `jk` with `i < j < k`, or -1."""
    indptr, j, _, _, usable = graph
    sides = np.full((3, len(via)), -1)
    for i in range(len(via)):
        for first in range(indptr[i] + 1, min(indptr[i] + 1 + _TRIES, indptr[i + 1])):
            second, third = first + 1, indptr[j[first]] + 1
            wanted = via[i] < 0 and sides[0, i] < 0 and usable[first]
            while wanted and second < indptr[i + 1] and third < indptr[j[first] + 1]:
                if j[second] == j[third] and usable[second] and usable[third]:
                    sides[0, i], sides[1, i], sides[2, i] = first, second, third
                    break
                second, third = second + (j[second] <= j[third]), third + (j[third] < j[second])
    return sides


def _pass_on(
    graph: _Graph, via: np.ndarray, onward: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """The change to each state's pair `via` that takes up its own error and all that reach it."""
    changes = np.where(via < 0, 0.0, np.inf)
    waiting = np.bincount(onward[onward != np.arange(len(via))], minlength=len(via))
    _from_the_leaves(graph, (via, onward, waiting), residuals.copy(), changes)
    return changes


@compiled(error_model="numpy")
def _from_the_leaves(graph: _Graph, tree: tuple, load: np.ndarray, changes: np.ndarray) -> None:
    (_, _, forward, backward, _), (via, onward, waiting) = graph, tree
    for i in range(len(via)):
        while waiting[i] == 0 and via[i] >= 0:
            pair, other = via[i], onward[i]
            changes[i] = load[i] / (forward[pair] if i <= other else backward[pair])
            load[other] += changes[i] * (backward[pair] if i <= other else forward[pair])
            waiting[i] = -1
            waiting[other] -= 1
            i = other
