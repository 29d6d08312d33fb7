"""The closest distance between two groups of atoms, periodic images included."""

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.md.box import lattice_vector, nearest_image

_FAR = 1e15  # fast math knows no infinity


def closest_distances(
    xyz: np.ndarray,
    cells: np.ndarray,
    bounds: np.ndarray,
    molecule: np.ndarray,
    pairs: np.ndarray,
    limit: float,
) -> np.ndarray:
    """The closest distance between two groups of atoms, for each frame and pair of groups.

    Group k is the atoms from `bounds[k]` to `bounds[k + 1]`. Between molecules, the distance is to
    the nearest periodic image. A distance beyond `limit` may be returned as any value beyond it,
    which saves looking at the atoms of most pairs. The arrays of the compiled loops have the
    frames last, so that the innermost loops run over them and are vectorised.
    """
    at = np.ascontiguousarray(xyz.transpose(1, 2, 0))
    periodic = (molecule[pairs[:, 0]] != molecule[pairs[:, 1]]) & cells[:, :3].any()
    squares = np.full((len(pairs), len(xyz)), _FAR**2, np.float32)
    spheres = np.zeros((len(bounds) - 1, 4, len(xyz)), np.float32)
    _bounding_spheres(at, bounds, spheres)
    _fill_squares(squares, at, spheres, cells, bounds, pairs, periodic, min(limit, _FAR))
    return np.sqrt(squares.T, order="C")


@compiled(fastmath=True)
def _bounding_spheres(at: np.ndarray, bounds: np.ndarray, spheres: np.ndarray) -> None:
    """For each group, the three coordinates of its centre, and its radius."""
    for k in range(len(spheres)):
        sphere, share = spheres[k], np.float32(1 / (bounds[k + 1] - bounds[k]))
        for atom in range(bounds[k], bounds[k + 1]):
            for axis in range(3):
                for f in range(at.shape[2]):
                    sphere[axis, f] += share * at[atom, axis, f]
        for atom in range(bounds[k], bounds[k + 1]):
            for f in range(at.shape[2]):
                x, y = at[atom, 0, f] - sphere[0, f], at[atom, 1, f] - sphere[1, f]
                z = at[atom, 2, f] - sphere[2, f]
                sphere[3, f] = max(sphere[3, f], np.sqrt(x * x + y * y + z * z))


@compiled()
def _fill_squares(
    squares: np.ndarray,
    at: np.ndarray,
    spheres: np.ndarray,
    cells: np.ndarray,
    bounds: np.ndarray,
    pairs: np.ndarray,
    periodic: np.ndarray,
    limit: float,
) -> None:
    n_frames = at.shape[2]
    shifts, unmoved = np.zeros((3, n_frames), np.float32), np.zeros((3, n_frames), np.float32)
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        one, two, moved = spheres[i], spheres[j], shifts if periodic[k] else unmoved
        if periodic[k]:
            _nearest_shifts(one, two, cells, limit, shifts)
        if not _may_come_within(limit, one, two, moved):
            continue
        first, second = at[bounds[i] : bounds[i + 1]], at[bounds[j] : bounds[j + 1]]
        _lower_minimum(squares[k], first, second, moved)
        if periodic[k]:
            _try_other_images(squares[k], first, second, one, two, cells, limit, shifts)


@compiled()
def _nearest_shifts(
    one: np.ndarray, two: np.ndarray, cells: np.ndarray, limit: float, shifts: np.ndarray
) -> None:
    """What to subtract from the second sphere to bring its centre nearest to the first's."""
    for f in range(len(cells)):
        x, y = float(two[0, f] - one[0, f]), float(two[1, f] - one[1, f])
        z = float(two[2, f] - one[2, f])
        reach = (limit + one[3, f] + two[3, f]) ** 2
        shifts[0, f], shifts[1, f], shifts[2, f], _ = nearest_image(cells[f], x, y, z, reach)


@compiled(fastmath=True)
def _may_come_within(limit: float, one: np.ndarray, two: np.ndarray, shifts: np.ndarray) -> bool:
    near = 0
    for f in range(one.shape[1]):
        x, y = two[0, f] - shifts[0, f] - one[0, f], two[1, f] - shifts[1, f] - one[1, f]
        z, reach = two[2, f] - shifts[2, f] - one[2, f], np.float32(limit) + one[3, f] + two[3, f]
        near += x * x + y * y + z * z <= reach * reach
    return near > 0


@compiled(fastmath=True)
def _lower_minimum(
    best: np.ndarray, first: np.ndarray, second: np.ndarray, shifts: np.ndarray
) -> None:
    """Lower each frame's `best` to the least squared distance between the two groups."""
    for i in range(len(first)):
        for j in range(len(second)):
            for f in range(len(best)):
                x = second[j, 0, f] - shifts[0, f] - first[i, 0, f]
                y = second[j, 1, f] - shifts[1, f] - first[i, 1, f]
                z = second[j, 2, f] - shifts[2, f] - first[i, 2, f]
                best[f] = min(best[f], x * x + y * y + z * z)


@compiled()
def _try_other_images(
    best: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    one: np.ndarray,
    two: np.ndarray,
    cells: np.ndarray,
    limit: float,
    shifts: np.ndarray,
) -> None:
    """Near half a box apart, the image with the nearest centre may not have the nearest atom."""
    for f in range(len(best)):
        reach = (min(np.sqrt(best[f]), limit) + one[3, f] + two[3, f]) ** 2
        if reach < cells[f, 6, 0]:
            continue
        cell = cells[f]
        for n in range(27):
            u, v, w = lattice_vector(cell, n // 9 - 1.0, n // 3 % 3 - 1.0, n % 3 - 1.0)
            u, v, w = u + shifts[0, f], v + shifts[1, f], w + shifts[2, f]
            x, y = two[0, f] - u - one[0, f], two[1, f] - v - one[1, f]
            z = two[2, f] - w - one[2, f]
            if n == 13 or x * x + y * y + z * z > reach:  # 13 is the image already tried
                continue
            for i in range(len(first)):
                for j in range(len(second)):
                    x = second[j, 0, f] - u - first[i, 0, f]
                    y = second[j, 1, f] - v - first[i, 1, f]
                    z = second[j, 2, f] - w - first[i, 2, f]
                    best[f] = min(best[f], x * x + y * y + z * z)
