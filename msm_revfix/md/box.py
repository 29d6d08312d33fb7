"""Periodic boxes of any shape, and the nearest image in them.

A cell is a box made ready for that search, as seven rows: the three shortest vectors of its
lattice, their three reciprocal vectors, and the square of half its least height. Rounding finds
every image nearer than that half height, and in a rectangular box every image. So the last row also
has the square beyond which to search. A frame without a box has zeros, and an infinite height.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from msm_revfix.core.compiled import compiled

# The steps from a cell to itself and to its 26 neighbours, in lattice vectors.
NEIGHBOUR_CELLS = np.array(list(product((-1, 0, 1), repeat=3)))
# A side that is not periodic is made this many times as long, to put its images out of reach.
WALL_STRETCH = 1000

Vector = tuple[float, float, float]


def box_vectors(lengths: Any, angles: Any) -> Any:
    """The rows a, b and c of each box, with a along x and b in the xy plane.

    `angles` are in degrees, for each box or once for all. An impossible box has NaN. Without
    lengths or angles the result is None.
    """
    if lengths is None or angles is None:
        return None
    lengths = np.asarray(lengths, np.float64)
    angles = np.asarray(angles, np.float64)
    units = np.zeros((len(lengths), 3, 3))
    with np.errstate(all="ignore"):
        alpha, beta, gamma = np.where(angles == 90, 0, np.cos(np.radians(angles))).T
        sine = np.sqrt(1 - gamma**2)
        lean = (alpha - beta * gamma) / sine
        units[:, 0, 0] = 1
        units[:, 1, 0] = gamma
        units[:, 1, 1] = sine
        units[:, 2] = np.column_stack((beta, lean, np.sqrt(1 - beta**2 - lean**2)))
        boxes = units * np.where(lengths < 0, np.nan, lengths)[:, :, None]
    boxes[~lengths.any(axis=1)] = 0
    return boxes


def usable_cells(
    boxes: np.ndarray | None, xyz: np.ndarray, least_height: float, least_volume: float
) -> tuple[np.ndarray, int]:
    """Each frame's cell, and how many boxes were ignored as placeholders or as impossible."""
    cells = np.zeros((len(xyz), 7, 3))
    cells[:, 6] = np.inf
    if boxes is None or not boxes.any():
        return cells, 0
    boxes = np.array(boxes, np.float64, order="C")
    given = boxes.any(axis=(1, 2))
    # Some programs write a cube of 1 nm for no box. A real one would hold the atoms.
    unit = np.flatnonzero((np.abs(boxes - np.eye(3)) < 1e-6).all(axis=(1, 2)))
    boxes[unit[np.ptp(xyz[unit], axis=1).max(axis=1) > 1.01]] = 0
    _fill_cells(boxes, least_height, least_volume, cells)
    return cells, int(np.count_nonzero(given & np.isinf(cells[:, 6, 0])))


def close_pairs(xyz: np.ndarray, cell: np.ndarray | None, distance: float) -> np.ndarray:
    """The pairs of points that are this close in one frame, images included, and some more."""
    if cell is not None and np.isfinite(cell[6, 0]):
        # The tree's periodic box is upright, so it is given the depths below three faces of ours.
        heights = 1 / np.linalg.norm(cell[3:6], axis=1)
        depths = xyz @ cell[3:6].T * heights
        if (np.ptp(depths, axis=0) + distance >= heights).any():  # or no image is near
            tree = KDTree(depths % heights % heights, boxsize=heights)  # twice, as it may round up
            return tree.query_pairs(distance, p=np.inf, output_type="ndarray")
    return KDTree(xyz).query_pairs(distance, output_type="ndarray")


@compiled(allocates=False)
def _fill_cells(boxes: np.ndarray, height: float, volume: float, cells: np.ndarray) -> None:
    """Fill in the cell of each box that has at least this height and volume. Changes `boxes`."""
    for frame in range(len(boxes)):
        box, cell = boxes[frame], cells[frame]
        if not volume < abs(_volume(box)) < np.inf:
            continue
        while _shorten(box, 0) or _shorten(box, 1) or _shorten(box, 2):
            pass
        size = _volume(box)
        least = np.inf  # the square of the least height
        for k in range(3):
            x, y, z = _normal(box, k)
            least = min(least, size * size / (x * x + y * y + z * z))
        if least < height * height:
            continue
        for k in range(3):
            normal = _normal(box, k)
            for axis in range(3):
                cell[k, axis], cell[3 + k, axis] = box[k, axis], normal[axis] / size
        cell[6, 0] = least / 4
        if box[0, 1] or box[0, 2] or box[1, 0] or box[1, 2] or box[2, 0] or box[2, 1]:
            cell[6, 1] = least / 4


@compiled(allocates=False)
def _normal(box: np.ndarray, k: int) -> Vector:
    """The cross product of the two rows after row `k`."""
    i, j = (k + 1) % 3, (k + 2) % 3
    return (
        box[i, 1] * box[j, 2] - box[i, 2] * box[j, 1],
        box[i, 2] * box[j, 0] - box[i, 0] * box[j, 2],
        box[i, 0] * box[j, 1] - box[i, 1] * box[j, 0],
    )


@compiled(allocates=False)
def _volume(box: np.ndarray) -> float:
    x, y, z = _normal(box, 0)
    return x * box[0, 0] + y * box[0, 1] + z * box[0, 2]


@compiled(allocates=False)
def _shorten(box: np.ndarray, k: int) -> bool:
    """Shorten row `k` by a multiple of another row, or of their sum or difference, if one does."""
    i, j = (k + 1) % 3, (k + 2) % 3
    for p, q in ((1, 0), (0, 1), (1, 1), (1, -1)):
        along = square = 0.0
        for axis in range(3):
            step = p * box[i, axis] + q * box[j, axis]
            along += step * box[k, axis]
            square += step * step
        if abs(along) > 0.5001 * square:  # just over a half, so that a tie cannot loop for ever
            for axis in range(3):
                box[k, axis] -= np.rint(along / square) * (p * box[i, axis] + q * box[j, axis])
            return True
    return False


@compiled(allocates=False)
def lattice_vector(cell: np.ndarray, i: float, j: float, k: float) -> Vector:
    return (
        i * cell[0, 0] + j * cell[1, 0] + k * cell[2, 0],
        i * cell[0, 1] + j * cell[1, 1] + k * cell[2, 1],
        i * cell[0, 2] + j * cell[1, 2] + k * cell[2, 2],
    )


@compiled(allocates=False)
def neighbour_vector(cell: np.ndarray, n: int) -> Vector:
    """The lattice vector of row `n` of `NEIGHBOUR_CELLS`. Row 13 is the cell itself."""
    return lattice_vector(cell, n // 9 - 1.0, n // 3 % 3 - 1.0, n % 3 - 1.0)


@compiled(allocates=False)
def nearest_image(
    cell: np.ndarray, x: float, y: float, z: float, within: float
) -> tuple[float, float, float, float]:
    """The lattice vector to subtract from (x, y, z) to make it shortest, and the squared length.

    Where no image has a squared length below `within`, any image may be returned.
    """
    u, v, w = lattice_vector(
        cell,
        np.rint(x * cell[3, 0] + y * cell[3, 1] + z * cell[3, 2]),
        np.rint(x * cell[4, 0] + y * cell[4, 1] + z * cell[4, 2]),
        np.rint(x * cell[5, 0] + y * cell[5, 1] + z * cell[5, 2]),
    )
    best = (x - u) ** 2 + (y - v) ** 2 + (z - w) ** 2
    searching = min(best, within) > cell[6, 1]
    while searching:  # in a reduced lattice, an image that no neighbour beats is the nearest
        searching = False
        for n in range(27):
            a, b, c = neighbour_vector(cell, n)
            square = (x - (u + a)) ** 2 + (y - (v + b)) ** 2 + (z - (w + c)) ** 2
            if square < best * (1 - 1e-12):
                u, v, w = u + a, v + b, w + c
                best = square
                searching = True
    return u, v, w, best


@compiled()
def nearest_distances(xyz: np.ndarray, cells: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each frame and pair of atoms, the distance to the nearest image."""
    distances = np.empty((len(xyz), len(pairs)), np.float32)
    for frame in range(len(xyz)):
        at, cell = xyz[frame], cells[frame]
        for k in range(len(pairs)):
            x, y, z = offset(at, pairs[k, 0], pairs[k, 1])
            distances[frame, k] = np.sqrt(nearest_image(cell, x, y, z, np.inf)[3])
    return distances


@compiled(inline="always")
def offset(at: np.ndarray, start: int, end: int) -> Vector:
    """The vector from one atom to another, in double precision."""
    return (
        np.float64(at[end, 0]) - at[start, 0],
        np.float64(at[end, 1]) - at[start, 1],
        np.float64(at[end, 2]) - at[start, 2],
    )  # type: ignore[return-value]
