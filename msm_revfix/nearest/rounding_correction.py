"""The size of a correction that makes the rounded row sums of a solution exactly 1.

The error bound needs an exactly feasible point near the computed one. A state can absorb the error
of its row in its diagonal, or in a triangle of positive entries of which it is a corner. Any other
state changes one pair, which passes the error to a neighbour, and so on along a *route*.

Three arrays describe the `routes`, each with an entry for every state. `via` is the pair that the
state changes, or -1 if it has no route. `onward` is the state that then gets the error, or the
state itself if it absorbs it. `cost` is the squared change of `x` for an error of 1.
"""

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.pairs import off_diagonal_range
from msm_revfix.nearest.problem import Constraints

# A smaller entry of `P` is not asked to take a correction, which might make it negative.
_MIN_ENTRY = 1e-10
# The most sweeps in the search for routes, and the first sides tried for each state's triangle.
# They limit only the time: if a state gets no route, the certificate uses its other correction.
_MAX_SWEEPS = 200
_TRIANGLE_TRIES = 4

# The fields of `Constraints`, and which pairs are positive and large enough to be changed.
_Graph = tuple[np.ndarray, ...]
_Routes = tuple[np.ndarray, ...]  # `cost`, `via` and `onward`


@np.errstate(all="ignore")  # a change that overflows has no room
def routed_squares(
    constraints: Constraints, x: np.ndarray, z: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """By state, the squared length of a change to `x` that undoes any errors up to `residuals`.

    It is infinite where there is no route, or where the change could make an entry negative.
    """
    pairs = constraints.pairs
    usable = (z > 0) & (np.maximum(constraints.forward, constraints.backward) * x > _MIN_ENTRY)
    graph = (*constraints.arrays, usable)
    absorbs = usable[pairs.diagonal]
    cost = np.where(absorbs, constraints.forward[pairs.diagonal] ** -2, np.inf)
    via = np.where(absorbs, pairs.diagonal, -1)
    routes = (cost, via, np.arange(pairs.n))
    _extend_routes(graph, routes)
    if via.min() < 0:
        return _with_triangles(graph, routes, x, residuals)
    return _squares(_pass_on(graph, routes, residuals), x[via])


def _with_triangles(
    graph: _Graph, routes: _Routes, x: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Finish `routed_squares` when some states can reach no diagonal, and so need triangles."""
    indptr, _, forward, backward, _ = graph
    cost, via, onward = routes
    sides = _triangles(graph, via)
    corners = np.flatnonzero(sides[0] >= 0)
    via[corners] = sides[0, corners]
    cost[corners] = forward[via[corners]] ** -2
    _extend_routes(graph, routes)
    changes = _pass_on(graph, routes, residuals)
    # Half of a corner's flux goes on each of its two sides, and comes off the side opposite.
    corners = corners[onward[corners] == corners]
    first, second, opposite = sides[:, corners]
    changes[corners] /= 2
    by_pair = np.bincount(via.clip(0), changes, len(x))
    np.add.at(by_pair, second, changes[corners] * forward[first] / forward[second])
    np.add.at(by_pair, opposite, changes[corners] * backward[first] / forward[opposite])
    return np.where(via >= 0, np.add.reduceat(_squares(by_pair, x), indptr[:-1]), np.inf)


def _squares(changes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The squared changes, or infinity where a change is over half of its entry."""
    return np.where(2 * changes <= x, changes**2, np.inf)


def _extend_routes(graph: _Graph, routes: _Routes) -> None:
    """Give states a cheap pair `via` to a state `onward` that has a route, by Bellman and Ford."""
    _, via, _ = routes
    for sweep in range(_MAX_SWEEPS):
        if via.min() >= 0 or not _sweep(graph, routes, sweep % 2 == 1):
            return


@compiled(error_model="numpy")
def _sweep(graph: _Graph, routes: _Routes, backwards: bool) -> bool:
    """Move each state to any route that costs under a quarter of its own. Return if any moved."""
    indptr, j, forward, backward, usable = graph
    cost, via, onward = routes
    changed = False
    for step in range(len(via)):
        i = len(via) - 1 - step if backwards else step
        for pair in off_diagonal_range(indptr, i):
            other = np.uint32(j[pair])
            ahead = forward[pair] * forward[pair]
            back = backward[pair] * backward[pair]
            outward = 1 + cost[other] * back
            inward = 1 + cost[i] * ahead
            if 4 * outward < cost[i] * ahead and usable[pair]:
                cost[i] = outward / ahead
                via[i] = pair
                onward[i] = other
                changed = True
            elif 4 * inward < cost[other] * back and usable[pair]:
                cost[other] = inward / back
                via[other] = pair
                onward[other] = i
                changed = True
    return changed


@compiled(error_model="numpy")
def _triangles(graph: _Graph, via: np.ndarray) -> np.ndarray:
    """For states `i` without a route, the pairs `ij`, `ik` and `jk` with `i < j < k`, or -1."""
    indptr, j, _, _, usable = graph
    sides = np.full((3, len(via)), -1)
    for i in range(len(via)):
        for first in range(indptr[i] + 1, min(indptr[i] + 1 + _TRIANGLE_TRIES, indptr[i + 1])):
            if via[i] >= 0 or sides[0, i] >= 0 or not usable[first]:
                continue
            # Walk along the two sorted rows together, in search of a state `k` that both have.
            second = first + 1
            third = indptr[j[first]] + 1
            while second < indptr[i + 1] and third < indptr[j[first] + 1]:
                if j[second] == j[third] and usable[second] and usable[third]:
                    sides[0, i] = first
                    sides[1, i] = second
                    sides[2, i] = third
                    break
                if j[second] <= j[third]:
                    second += 1
                else:
                    third += 1
    return sides


@compiled(error_model="numpy")
def _pass_on(graph: _Graph, routes: _Routes, residuals: np.ndarray) -> np.ndarray:
    """The change to each state's pair `via` that takes up its own error and all that reach it.

    A state passes its `load` on once no other state is `waiting` to add to it.
    """
    _, _, forward, backward, _ = graph
    _, via, onward = routes
    load = residuals.copy()
    changes = np.empty(len(via))
    waiting = np.zeros(len(via), dtype=np.int64)
    for i in range(len(via)):
        changes[i] = 0.0 if via[i] < 0 else np.inf
        waiting[onward[i]] += onward[i] != i
    for i in range(len(via)):
        while waiting[i] == 0 and via[i] >= 0:
            pair = via[i]
            other = onward[i]
            changes[i] = load[i] / (forward[pair] if i <= other else backward[pair])
            load[other] += changes[i] * (backward[pair] if i <= other else forward[pair])
            waiting[i] = -1
            waiting[other] -= 1
            i = other
    return changes
