"""The closest distance between two groups of atoms, periodic images included."""

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.md.box import close_pairs, nearest_image, neighbour_vector

# A distance in nm that stands for infinity, which fast math does not allow. Its square still fits
# single precision.
_FAR = 1e15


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


def neighbouring_groups(
    xyz: np.ndarray, cells: np.ndarray | None, bounds: np.ndarray, limit: float
) -> np.ndarray:
    """The pairs of groups that may come within the limit in some frame, by a neighbour search.

    Each is a row i < j, and the rows are sorted. Without `cells` there are no images.
    """
    n = len(bounds) - 1
    spheres = np.zeros((n, 4, len(xyz)), np.float32)
    _bounding_spheres(np.ascontiguousarray(xyz.transpose(1, 2, 0)), bounds, spheres)
    found = []
    for frame, own in enumerate(spheres.transpose(2, 0, 1)):
        cell = None if cells is None else cells[frame]
        found.append(close_pairs(own[:, :3], cell, limit + 2 * own[:, 3].max()) @ [n, 1])
    keys = np.sort(np.concatenate(found))  # Sorting is several times as fast as `np.unique` here.
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], n))


@compiled(allocates=False, fastmath=True)
def _bounding_spheres(at: np.ndarray, bounds: np.ndarray, spheres: np.ndarray) -> None:
    """For each group, the three coordinates of its centre, and its radius."""
    for k in range(len(spheres)):
        sphere = spheres[k]
        share = np.float32(1 / (bounds[k + 1] - bounds[k]))
        for atom in range(bounds[k], bounds[k + 1]):
            for axis in range(3):
                for f in range(at.shape[2]):
                    sphere[axis, f] += share * at[atom, axis, f]
        for atom in range(bounds[k], bounds[k + 1]):
            for f in range(at.shape[2]):
                x = at[atom, 0, f] - sphere[0, f]
                y = at[atom, 1, f] - sphere[1, f]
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
    """Lower `squares` to the squared distance of each pair that may come within the limit."""
    shifts = np.zeros((3, len(cells)), np.float32)
    unmoved = shifts.copy()
    for k in range(len(pairs)):
        i, j = pairs[k, 0], pairs[k, 1]
        moved = unmoved
        if periodic[k]:
            _nearest_shifts(spheres[i], spheres[j], cells, limit, shifts)
            moved = shifts
        if not _may_come_within(limit, spheres, i, j, moved):
            continue
        first = at[bounds[i] : bounds[i + 1]]
        second = at[bounds[j] : bounds[j + 1]]
        _lower_minimum(squares[k], first, second, moved)
        if periodic[k]:
            _try_other_images(squares[k], first, second, spheres, i, j, cells, limit, shifts)


@compiled(inline="always")
def _squared_gap(
    first: np.ndarray, i: int, second: np.ndarray, j: int, f: int, u: float, v: float, w: float
) -> float:
    """The squared distance in frame `f` from `first[i]` to `second[j]` less the shift (u, v, w)."""
    x = second[j, 0, f] - u - first[i, 0, f]
    y = second[j, 1, f] - v - first[i, 1, f]
    z = second[j, 2, f] - w - first[i, 2, f]
    return x * x + y * y + z * z


@compiled(allocates=False)
def _nearest_shifts(
    one: np.ndarray, two: np.ndarray, cells: np.ndarray, limit: float, shifts: np.ndarray
) -> None:
    """What to subtract from the second sphere to bring its centre nearest to the first's."""
    for f in range(len(cells)):
        x = float(two[0, f] - one[0, f])
        y = float(two[1, f] - one[1, f])
        z = float(two[2, f] - one[2, f])
        reach = (limit + one[3, f] + two[3, f]) ** 2
        shifts[0, f], shifts[1, f], shifts[2, f], _ = nearest_image(cells[f], x, y, z, reach)


@compiled(allocates=False, fastmath=True)
def _may_come_within(limit: float, spheres: np.ndarray, i: int, j: int, shifts: np.ndarray) -> bool:
    """Whether the spheres `i` and `j` are within the limit of each other in some frame."""
    near = 0
    for f in range(shifts.shape[1]):
        square = _squared_gap(spheres, i, spheres, j, f, shifts[0, f], shifts[1, f], shifts[2, f])
        reach = np.float32(limit) + spheres[i, 3, f] + spheres[j, 3, f]
        near += square <= reach * reach
    return near > 0


@compiled(allocates=False, fastmath=True)
def _lower_minimum(
    best: np.ndarray, first: np.ndarray, second: np.ndarray, shifts: np.ndarray
) -> None:
    """Lower each frame's `best` to the least squared distance between the two groups."""
    for i in range(len(first)):
        for j in range(len(second)):
            for f in range(len(best)):
                square = _squared_gap(
                    first, i, second, j, f, shifts[0, f], shifts[1, f], shifts[2, f]
                )
                best[f] = min(best[f], square)


@compiled(allocates=False)
def _try_other_images(
    best: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    spheres: np.ndarray,
    one: int,
    two: int,
    cells: np.ndarray,
    limit: float,
    shifts: np.ndarray,
) -> None:
    """Lower `best` by the neighbouring images of the second group, whose sphere is `two`.

    Near half a box apart, the image with the nearest centre may not have the nearest atom.
    """
    for f in range(len(best)):
        reach = (min(np.sqrt(best[f]), limit) + spheres[one, 3, f] + spheres[two, 3, f]) ** 2
        if reach < cells[f, 6, 0]:
            continue
        cell = cells[f]
        for n in range(27):
            u, v, w = neighbour_vector(cell, n)
            u, v, w = u + shifts[0, f], v + shifts[1, f], w + shifts[2, f]
            is_tried = n == 13
            if is_tried or _squared_gap(spheres, one, spheres, two, f, u, v, w) > reach:
                continue
            for i in range(len(first)):
                for j in range(len(second)):
                    best[f] = min(best[f], _squared_gap(first, i, second, j, f, u, v, w))
