"""Macrostates by PCCA+ (Röblitz and Weber, 2013), for sparse models too.

The memberships are `right @ A`, for the slow eigenvectors `right`. Geometrically, the states are
*points* in the space of those eigenvectors, enclosed by a simplex with a *face* for each
macrostate. A membership is the distance from that face. The *free* part of `A` holds the normals of
all the faces but the first.

The search for the crispest `A` is Nelder-Mead from the inner simplex, as in deeptime, so that both
give the same macrostates, up to 15 of them.
"""

from typing import Any

import numpy as np
from deeptime.base import Observable
from deeptime.markov import PCCAModel
from scipy.optimize import fmin

from msm_revfix.core.linalg.matrices import Matrix
from msm_revfix.core.messages import warn_caller
from msm_revfix.msm import dynamics

# If a search over all the states would take more multiplications than this, which is a matter of
# seconds, it looks only at the outermost states.
_AFFORDABLE = 2e9
# Those are looked for in this many directions for each macrostate. More find more, and take longer.
_PROBES = 200
# With more macrostates the inner simplex is kept. The search would have over 200 dimensions, in
# which it takes minutes and hardly moves.
_MOST_SEARCHED = 15


def with_warning(sets: PCCAModel) -> PCCAModel:
    """Return the macrostates, after a warning if one of them has no state."""
    empty = sets.n_metastable - len(np.unique(sets.assignments))
    if empty:
        verb = "is" if empty == 1 else "are"
        warn_caller(
            f"{empty} of the {sets.n_metastable} macrostates {verb} empty: every state is more a "
            "member of another. Ask for fewer macrostates."
        )
    return sets


def pcca(matrix: Matrix, pi: np.ndarray, right: np.ndarray) -> PCCAModel:
    """PCCA+ on given eigenvectors. deeptime's are dense, and ordered by magnitude."""
    memberships = crispest_memberships(right)
    weighted = memberships.T * pi
    populations = weighted.sum(axis=1)
    coarse = np.linalg.solve(memberships.T @ memberships, memberships.T @ (matrix @ memberships))
    coarse /= coarse.sum(axis=1, keepdims=True)
    return PCCAModel(coarse, populations, memberships, weighted / populations[:, None])


class SetTransitions(Observable):
    """The probability to be in macrostate `j` some lags after starting in macrostate `i`.

    deeptime's observable reads a state that the tested model lacks as its state 0. Here states
    are matched by label, and the probability is conditional on the states that both models have.
    """

    def __init__(self, symbols: np.ndarray, sets: PCCAModel) -> None:
        self._symbols = symbols
        self._memberships = sets.memberships
        self._starts = sets.metastable_distributions

    def __call__(self, model: Any, mlag: float = 1, **kw: Any) -> np.ndarray:
        n_sets = len(self._starts)
        if model is None or mlag == 0:
            return np.eye(n_sets)
        model = getattr(model, "prior", model)
        _, mine, theirs = np.intersect1d(
            self._symbols, model.count_model.state_symbols, return_indices=True
        )
        starts = np.zeros((n_sets, model.n_states))
        starts[:, theirs] = self._starts[:, mine]
        starts[starts.sum(axis=1) <= 0.5] = np.nan  # that model has lost the macrostate
        arrived = np.real(_propagate(model, starts, mlag))[:, theirs]
        shared = arrived.sum(axis=1, keepdims=True)
        return arrived @ self._memberships[mine] / np.where(shared > 0, shared, np.nan)


def _propagate(model: Any, starts: np.ndarray, k: float) -> np.ndarray:
    if k % 1 == 0 or model.reversible:
        return dynamics.propagate(model.transition_matrix, model.stationary_distribution, starts, k)
    return starts @ model._transition_matrix_power(k)


def crispest_memberships(right: np.ndarray) -> np.ndarray:
    """The memberships, with a column for each macrostate.

    The columns of `right` are orthonormal under `pi`, and the first is the constant.
    """
    n_states, n_sets = right.shape
    if n_sets == 1:
        return np.ones((n_states, 1))
    points = np.ascontiguousarray(right[:, 1:].T)
    free = np.linalg.inv(right[_corners(points)])[1:, 1:]
    if 2 < n_sets <= _MOST_SEARCHED:  # two macrostates leave nothing to choose
        affordable = 200 * n_sets**2 * (n_sets - 1) ** 2 * n_states <= _AFFORDABLE
        searched = points if affordable else _outermost(points, free)
        found = fmin(_fuzziness, free.ravel(), args=(searched,), disp=False)
        free = min(found, free.ravel(), key=lambda candidate: _fuzziness(candidate, points))
    faces, offsets = _faces(free, points)
    result = np.maximum(points.T @ faces.T + offsets, 0)
    return result / result.sum(axis=1, keepdims=True)


def _corners(points: np.ndarray) -> list[int]:
    """The corners of the inner simplex.

    The first is the state farthest out. Each next one is the farthest from the span of those so
    far.
    """
    corners = [int(np.argmax(np.sum(points**2, axis=0)))]
    rest = points - points[:, corners]
    for _ in range(len(points)):
        corners.append(int(np.argmax(np.sum(rest**2, axis=0))))
        direction = rest[:, corners[-1]] / np.linalg.norm(rest[:, corners[-1]])
        rest -= np.outer(direction, direction @ rest)
    return corners


def _faces(free: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faces' normals, which sum to zero, and the least offsets that enclose the points."""
    faces = np.empty((len(points) + 1, len(points)))
    faces[1:] = free.reshape(len(points), -1).T
    faces[0] = -faces[1:].sum(axis=0)
    return faces, -(faces @ points).min(axis=1)


def _fuzziness(free: np.ndarray, points: np.ndarray) -> float:
    """The cost: minus the sum over macrostates of the mean squared membership over its mean."""
    faces, offsets = _faces(free, points)
    return -1 - ((faces * faces).sum(axis=1) / offsets).sum() / offsets.sum()


def _outermost(points: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The points that a face is likely to touch as it tilts. Only those steer the search."""
    faces = _faces(free, points)[0]
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    coarse = points.astype(np.float32)
    touched = []
    shape = (_PROBES, len(faces), len(faces))
    # These numbers have no structure, and are the same in every call.
    scatter = np.cos(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)
    for number, tilt in enumerate(np.geomspace(1e-3, 1, _PROBES)):
        tilted = faces + tilt * scatter[number] @ faces
        touched.append((tilted.astype(np.float32) @ coarse).argmin(axis=1))
    return np.ascontiguousarray(points[:, np.unique(touched)])
