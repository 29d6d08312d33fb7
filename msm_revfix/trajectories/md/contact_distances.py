"""The closest approach of two groups of atoms, for many pairs of groups."""

import numpy as np

from msm_revfix.runtime.compiled import compiled
from msm_revfix.trajectories.md.box import lattice_vector, nearest_image, offset

_FAR = np.float32(1e30)  # fast math knows no infinity


@compiled()
def closest_distances(
    xyz: np.ndarray,
    cells: np.ndarray,
    bounds: np.ndarray,
    molecule: np.ndarray,
    pairs: np.ndarray,
    limit: float,
) -> np.ndarray:
    """For each frame and pair. Group k is the atoms from `bounds[k]` to `bounds[k + 1]`.

    Groups of two molecules meet their nearest images. A distance past `limit` may come out as any
    other past it, which saves looking at the atoms of most pairs.
    """
    distances = np.empty((len(xyz), len(pairs)), np.float32)
    spheres = np.empty((len(bounds) - 1, 4))
    for frame in range(len(xyz)):
        at, cell = xyz[frame], cells[frame]
        _enclose(at, bounds, spheres)
        for k in range(len(pairs)):
            i, j = pairs[k, 0], pairs[k, 1]
            x, y, z = offset(spheres, i, j)
            radii, u, v, w, square = (
                spheres[i, 3] + spheres[j, 3],
                0.0,
                0.0,
                0.0,
                x * x + y * y + z * z,
            )
            reach, periodic = (limit + radii) ** 2, molecule[i] != molecule[j]
            if periodic:
                u, v, w, square = nearest_image(cell, x, y, z, reach)
            if square > reach:
                distances[frame, k] = np.inf
                continue
            best = _closest(at, bounds[i], bounds[i + 1], bounds[j], bounds[j + 1], u, v, w)
            if periodic and (best + radii) ** 2 > cell[6, 0]:  # another image may come closer
                for n in range(27):
                    a, b, c = lattice_vector(cell, n // 9 - 1.0, n // 3 % 3 - 1.0, n % 3 - 1.0)
                    a, b, c = a + u, b + v, c + w
                    if n != 13 and (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < (best + radii) ** 2:
                        other = _closest(
                            at, bounds[i], bounds[i + 1], bounds[j], bounds[j + 1], a, b, c
                        )
                        best = min(best, other)
            distances[frame, k] = best
    return distances


@compiled()
def _enclose(at: np.ndarray, bounds: np.ndarray, spheres: np.ndarray) -> None:
    """Each group's centre and radius."""
    for k in range(len(spheres)):
        for axis in range(3):
            total = 0.0
            for atom in range(bounds[k], bounds[k + 1]):
                total += at[atom, axis]
            spheres[k, axis] = total / (bounds[k + 1] - bounds[k])
        most = 0.0
        for atom in range(bounds[k], bounds[k + 1]):
            square = 0.0
            for axis in range(3):
                square += (at[atom, axis] - spheres[k, axis]) ** 2
            most = max(most, square)
        spheres[k, 3] = np.sqrt(most)


@compiled(fastmath=True)
def _closest(
    at: np.ndarray, start: int, stop: int, begin: int, end: int, u: float, v: float, w: float
) -> float:
    """Between two ranges of atoms, with (u, v, w) subtracted from the second."""
    best = _FAR
    for i in range(np.uint64(start), np.uint64(stop)):
        x, y, z = np.float32(at[i, 0] + u), np.float32(at[i, 1] + v), np.float32(at[i, 2] + w)
        for j in range(np.uint64(begin), np.uint64(end)):
            a, b, c = at[j, 0] - x, at[j, 1] - y, at[j, 2] - z
            best = min(best, a * a + b * b + c * c)
    return np.sqrt(best)
