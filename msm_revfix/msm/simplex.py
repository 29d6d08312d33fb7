"""PCCA+ memberships from slow eigenvectors (Röblitz and Weber, 2013).

The memberships are `right @ A`. The search for the crispest `A` is Nelder-Mead from the inner
simplex, as in deeptime, so that both give the same sets.
"""

import numpy as np
from scipy.optimize import fmin

_AFFORDABLE = 2e9  # multiplications in a search over all states
_PROBES = 200  # directions for each set, in which the outermost states are looked for


def memberships(right: np.ndarray) -> np.ndarray:
    """One column a set. `right` is orthonormal under `pi`, with the constant first."""
    n_states, n_sets = right.shape
    if n_sets == 1:
        return np.ones((n_states, 1))
    points = np.ascontiguousarray(right[:, 1:].T)
    free = np.linalg.inv(right[_corners(points)])[1:, 1:]
    if n_sets > 2:  # two sets leave nothing to choose
        affordable = 200 * n_sets**2 * (n_sets - 1) ** 2 * n_states <= _AFFORDABLE
        judged = points if affordable else _outermost(points, free)
        found = fmin(_fuzziness, free.ravel(), args=(judged,), disp=False)
        free = min(found, free.ravel(), key=lambda candidate: _fuzziness(candidate, points))
    faces, offsets = _faces(free, points)
    result = np.maximum(points.T @ faces.T + offsets, 0)
    return result / result.sum(axis=1, keepdims=True)


def _corners(points: np.ndarray) -> list[int]:
    """The state farthest out, then each time the one farthest from the span of those so far."""
    corners = [int(np.argmax(np.sum(points**2, axis=0)))]
    rest = points - points[:, corners]
    for _ in range(len(points)):
        corners.append(int(np.argmax(np.sum(rest**2, axis=0))))
        direction = rest[:, corners[-1]] / np.linalg.norm(rest[:, corners[-1]])
        rest -= np.outer(direction, direction @ rest)
    return corners


def _faces(free: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A normal for each set, summing to zero, and the least offsets that enclose the points."""
    faces = np.empty((len(points) + 1, len(points)))
    faces[1:] = free.reshape(len(points), -1).T
    faces[0] = -faces[1:].sum(axis=0)
    return faces, -(faces @ points).min(axis=1)


def _fuzziness(free: np.ndarray, points: np.ndarray) -> float:
    """Minus the sum over sets of the mean squared membership over the mean membership."""
    faces, offsets = _faces(free, points)
    return -1 - ((faces * faces).sum(axis=1) / offsets).sum() / offsets.sum()


def _outermost(points: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The points that a face is likely to touch as it tilts. Only those steer the search."""
    faces = _faces(free, points)[0]
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    coarse, touched = points.astype(np.float32), []
    shape = (_PROBES, len(faces), len(faces))
    scatter = np.cos(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)
    for number, tilt in enumerate(np.geomspace(1e-3, 1, _PROBES)):
        tilted = faces + tilt * scatter[number] @ faces
        touched.append((tilted.astype(np.float32) @ coarse).argmin(axis=1))
    return np.ascontiguousarray(points[:, np.unique(touched)])
