"""The positions of chosen atoms, with molecules whole and, if asked, a complex together."""

import numpy as np

from msm_revfix.core.chains.checks import require_finite
from msm_revfix.core.compiled import compiled
from msm_revfix.md.box import nearest_image, offset
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.molecules import Molecules

# Molecules are gathered by the closest approach of a few probe atoms, as the cost grows with the
# square of their number. These are the most for one molecule, and for all large ones together.
_PROBES = 64
_ALL_PROBES = 2000
# More solvent molecules than this are bulk. Each of those just goes nearest to the solute's centre.
_FEW_SOLVENTS = 200
# The four diagonals of a box, in its own vectors.
_DIAGONALS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])
# How far beyond a corner of the box a gathered molecule may lie, in nm. The box may have been
# centred on other atoms than ours.
_MARGIN = 0.5


class Placement:
    """Makes molecules whole. Atoms move by lattice vectors, so a whole molecule does not move.

    With `together`, each molecule goes to the image in which it comes closest to the large
    molecules already placed. Closeness is that of the atoms, because the centres of a long dimer
    can be over half a box apart.

    Attributes:
        needed: the atoms that the frames must hold, in rising order.
    """

    def __init__(self, molecules: Molecules, atoms: np.ndarray, *, together: bool = False) -> None:
        self._molecules = molecules
        self._labels = np.unique(molecules.molecule[atoms], return_inverse=True)[1]
        self._together = together and self._labels.any()
        bulk = np.unique(molecules.molecule[atoms[molecules.solvent[atoms]]])
        is_bulk = np.isin(molecules.molecule[atoms], bulk) & (len(bulk) > _FEW_SOLVENTS)
        probed = atoms[~is_bulk]
        groups, self._n_large = _probe_atoms(molecules, probed) if self._together else ([], 0)
        self._tree = _with_ancestors(molecules, np.concatenate([atoms, *groups]))
        self.needed = np.sort(self._tree)
        if molecules.fits_placeholder:  # Then all the atoms are needed to tell if the box is one.
            self.needed = np.arange(len(molecules.parent))
        elif self._labels.any():
            self.needed = np.union1d(self.needed, molecules.largest)
        row = np.zeros(len(molecules.parent), np.int64)
        row[self._tree] = np.arange(len(self._tree))
        self._rows = row[atoms]
        self._parents = row[molecules.parent[self._tree]]
        self._longest = molecules.longest[self._tree].astype(np.float64) ** 2  # squared
        if self._together:
            probes = np.concatenate(groups)
            self._bounds = np.cumsum([0, *map(len, groups)])
            first = np.unique(molecules.molecule[atoms[is_bulk]], return_index=True)[1]
            of_bulk = atoms[is_bulk][first]  # one atom of each molecule
            self._rows = row[np.r_[atoms, probes, of_bulk]]
            leaders = np.r_[probes[self._bounds[:-1]], of_bulk]
            group = np.zeros(molecules.molecule.max() + 1, np.int64)
            group[molecules.molecule[leaders]] = np.arange(len(leaders))
            self._groups = group[molecules.molecule[atoms]]

    def __call__(self, frames: Coordinates, log: FileLog) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the atoms in each frame, and the frames' cells."""
        xyz, columns = frames.holding(self._tree)
        xyz = np.ascontiguousarray(xyz, np.float32)
        if not np.isfinite(xyz).all():
            for number, positions in zip(frames.numbers, xyz[:, columns], strict=True):
                require_finite(positions.reshape(1, -1), log.name, int(number), log.file)
        cells = self._molecules.cells(frames, log)
        whole = np.empty((len(xyz), len(self._rows), 3), np.float32)
        room = np.empty((len(columns), 3), np.float32)
        links = self._parents, self._longest
        broken = _make_whole(xyz, columns, cells, *links, self._rows, whole, room)
        if broken >= 0:
            log.warn(
                "bonded atoms are far apart, and no box in the file brings them together. The "
                "molecule is split by a box that was not saved, or was superposed while split, or "
                "the topology is of other atoms. Check the topology, or make the molecules whole "
                "where the box is known.",
                f"frame {frames.numbers[broken]}",
            )
        placed, guides = np.split(whole, [len(self._labels)], axis=1)
        if frames.stale_box is not None and self._labels.any():
            self._report_stale_box(placed, frames, log)
        if self._together and np.isfinite(cells[:, 6, 0]).any():
            placed = placed - self._shifts(guides, cells).take(self._groups, axis=1)
        return np.ascontiguousarray(placed), cells

    def _shifts(self, guides: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """What to subtract from each molecule that has probes, and then from each of the bulk.

        `guides` has the positions of the probes, and then of one atom of each molecule of the bulk.
        """
        probes = np.ascontiguousarray(guides[:, : self._bounds[-1]])
        shifts = gathering_shifts(probes, cells, self._bounds, self._n_large)
        gathered = probes - shifts.repeat(np.diff(self._bounds), axis=1)
        centres = gathered[:, : self._bounds[self._n_large]].mean(axis=1, keepdims=True)
        points = np.hstack([centres, guides[:, self._bounds[-1] :]], dtype=np.float32)
        of_bulk = gathering_shifts(points, cells, np.arange(points.shape[1] + 1), 1)[:, 1:]
        return np.hstack([shifts, of_bulk], dtype=np.float32)

    def _report_stale_box(self, placed: np.ndarray, frames: Coordinates, log: FileLog) -> None:
        """Note that the box is ignored, and warn if the molecules were not gathered before the fit.

        A gathered molecule is no further from the largest one than the corners of the box are,
        however the frame was turned.
        """
        log.note(
            "the box does not fit the atoms, as when frames were superposed and it was not turned "
            "with them. It is ignored, so distances between molecules are right only if the "
            "molecules were gathered around the protein first."
        )
        centres = frames.positions(self._molecules.largest).mean(axis=1, keepdims=True)
        order = np.argsort(self._labels, kind="stable")
        distances = np.linalg.norm(placed[:, order] - centres, axis=2)
        starts = np.unique(self._labels[order], return_index=True)[1]
        corner = np.linalg.norm(_DIAGONALS @ frames.stale_box, axis=1).max() / 2
        if np.minimum.reduceat(distances, starts, axis=1).max() > corner + _MARGIN:
            log.warn(
                "the frames were superposed before the molecules were gathered, so a molecule that "
                "touches another across the box's edge looks far from it. Give the trajectory as "
                "it was before the superposition; none is needed."
            )


def _with_ancestors(molecules: Molecules, atoms: np.ndarray) -> np.ndarray:
    """These atoms and all between them and the roots of their trees, each after its parent."""
    parent = molecules.parent.tolist()
    needed = np.zeros(len(parent), bool)
    for atom in atoms.tolist():
        while not needed[atom]:
            needed[atom] = True
            atom = parent[atom]
    return molecules.depth_order[needed[molecules.depth_order]]


def _probe_atoms(molecules: Molecules, atoms: np.ndarray) -> tuple[list[np.ndarray], int]:
    """Some atoms of each molecule to place, the large molecules first, and how many are large.

    A large molecule is placed even if none of its atoms is wanted, as it may join two that are.
    """
    label = molecules.molecule
    members = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
    sizes = np.bincount(label, ~molecules.solvent)
    is_polymer = np.bincount(label, molecules.amino | molecules.nucleic) > 0
    large = (sizes >= sizes.max() / 4) | is_polymer
    first = np.flatnonzero(large)[np.argsort(-sizes[large], kind="stable")]
    most = int(np.clip(_ALL_PROBES // len(first), 3, _PROBES))

    def spread(k: int) -> np.ndarray:
        heavy = members[k][molecules.heavy[members[k]]]
        pool = heavy if len(heavy) else members[k]
        return pool[np.linspace(0, len(pool) - 1, min(len(pool), most)).astype(int)]

    return [spread(k) for k in (*first, *np.setdiff1d(label[atoms], first))], len(first)


@compiled(allocates=False)
def _make_whole(
    xyz: np.ndarray,
    columns: np.ndarray,
    cells: np.ndarray,
    parents: np.ndarray,
    most: np.ndarray,
    rows: np.ndarray,
    whole: np.ndarray,
    at: np.ndarray,
) -> int:
    """Move the atom of each of these columns next to its parent, and put those `rows` into `whole`.

    `at` has room for the atoms of one frame. Returns the first frame with a broken link, or -1.
    """
    broken = -1
    for frame in range(len(xyz)):
        cell = cells[frame]
        _copy_rows(xyz[frame], columns, at)
        for atom in range(len(parents)):
            x, y, z = offset(at, parents[atom], atom)
            square = x * x + y * y + z * z
            if square > cell[6, 0]:
                u, v, w, square = nearest_image(cell, x, y, z, np.inf)
                at[atom, 0] -= u
                at[atom, 1] -= v
                at[atom, 2] -= w
            if broken < 0 and square > most[atom]:
                broken = frame
        _copy_rows(at, rows, whole[frame])
    return broken


@compiled(allocates=False)
def _copy_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    """NumPy's `take` is several times slower on rows that are so short."""
    for k in range(len(rows)):
        row = np.uint64(rows[k])
        target[k, 0], target[k, 1], target[k, 2] = source[row, 0], source[row, 1], source[row, 2]


@compiled()
def gathering_shifts(
    probes: np.ndarray, cells: np.ndarray, bounds: np.ndarray, n_large: int
) -> np.ndarray:
    """What to subtract from each molecule: Prim's algorithm on their closest approaches."""
    n = len(bounds) - 1
    shifts = np.zeros((len(probes), n, 3))
    gaps = np.empty(n)  # squared, to the molecules placed; -1 once placed
    for frame in range(len(probes)):
        at, cell, own = probes[frame], cells[frame], shifts[frame]
        gaps[:] = np.inf
        last = 0
        while last >= 0:
            gaps[last] = -1
            for other in range(n):
                if gaps[other] >= 0:
                    _approach(at, cell, bounds, last, other, gaps, own)
            last = -1
            for other in range(n_large):
                if gaps[other] >= 0 and (last < 0 or gaps[other] < gaps[last]):
                    last = other
    return shifts


@compiled(inline="always")
def _approach(
    at: np.ndarray,
    cell: np.ndarray,
    bounds: np.ndarray,
    placed: int,
    other: int,
    gaps: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Update the gap and the shift of `other`, if an image of it comes closer to `placed`."""
    for i in range(bounds[placed], bounds[placed + 1]):
        for j in range(bounds[other], bounds[other + 1]):
            x, y, z = offset(at, i, j)
            u, v, w, square = nearest_image(cell, x, y, z, gaps[other])
            if square < gaps[other]:
                gaps[other] = square
                shifts[other, 0] = shifts[placed, 0] + u
                shifts[other, 1] = shifts[placed, 1] + v
                shifts[other, 2] = shifts[placed, 2] + w
