"""Features of MD frames: how close residues come to each other."""

from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from typing import Any, Self

import numpy as np

from msm_revfix.chains.checks import whole_number
from msm_revfix.runtime.compiled import compiled
from msm_revfix.runtime.messages import (
    InputError,
    option,
)
from msm_revfix.trajectories.md.base import Job, MDTransformer, index_pairs, jobs
from msm_revfix.trajectories.md.box import lattice_vector, nearest_image
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.md.placement import Placement
from msm_revfix.trajectories.md.residues import residue_names

MAX_CANDIDATES = 5_000_000
_CUTOFF, _CUTOFF_FOR_BEADS = 0.45, 0.8  # nm
_BROKEN = 1.25  # times the cutoff, so that fluctuations about the cutoff do not count as breaking
_LEAST_SEPARATION = 3  # along a chain
_FAR = 1e15  # fast math knows no infinity


class ContactFeatures(MDTransformer):
    """MD trajectories to the closest distance, in nm, between the heavy atoms of two residues.

    `fit` reads the trajectories, and keeps the pairs of residues whose contact forms and breaks in
    them. The periodic box is treated as in `DistanceFeatures`.

    Args:
        selection: an mdtraj selection; only its heavy atoms count. By default all amino acids, or
            if there are none, all but the solvent. Pairs within it are at least three residues
            apart, or in two molecules.
        other: a second selection, such as a ligand. Each pair then has one residue from each
            selection. An atom that is in both belongs to `other`.
        pairs: "all" keeps every pair. Or give the pairs, as residue indices from 0.
        cutoff: a contact is formed below this distance, and broken beyond 1.25 times it. By default
            0.45 nm, or 0.8 nm if the residues are single beads, such as alpha carbons.
        max_pairs: the most pairs to keep. If more form and break, those are kept that spend the
            most frames in the rarer of these two states.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        residue_pairs_: the indices of the two residues of each column.
        feature_names_: such as "ALA2 - GLY7", one for each column.
        atom_indices_: the heavy atoms of those residues.

    Example:
        >>> contacts = mr.ContactFeatures(pairs=[(0, 2)], top="examples/data/alanine.pdb")
        >>> features = contacts.fit_transform("examples/data/alanine-1.xtc")
        >>> contacts.feature_names_
        ['ACE1 - NME3']
    """

    def __init__(
        self,
        selection: str | None = None,
        other: str | None = None,
        *,
        pairs: Any = None,
        cutoff: float | None = None,
        max_pairs: int = 1000,
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.selection = selection
        self.other = other
        self.pairs = pairs
        self.cutoff = cutoff
        self.max_pairs = max_pairs
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _width(self) -> int:
        return len(self._pairs)

    @property
    def _has_given_pairs(self) -> bool:
        return not (self.pairs is None or (isinstance(self.pairs, str) and self.pairs == "all"))

    def _prepare_all(self, sources: Sequence, run: Callable) -> Self:
        whole_number(self.max_pairs, "max_pairs")
        if self.cutoff is not None and not (isinstance(self.cutoff, Real) and 0 < self.cutoff < 10):
            message = f"cutoff must be a distance in nm, such as 0.45; got {self.cutoff!r}."
            raise InputError(message, argument="cutoff", value=self.cutoff)
        super()._prepare_all(sources, run)
        if self.pairs is None:
            beads = len(self.atom_indices_) < 1.5 * len(self._groups)
            self._cutoff = float(self.cutoff or (_CUTOFF_FOR_BEADS if beads else _CUTOFF))
            self._limit = _BROKEN * self._cutoff
            formed, broken = reduce(np.add, run(self._count, jobs(sources), "Finding contacts"))
            self.atom_indices_ = self._use(self._groups, self._pairs[self._keep(formed, broken)])
        residues = self._molecules.residue[[group[0] for group in self._groups]]
        self.residue_pairs_, names = residues[self._pairs], residue_names(self.topology_)
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in self.residue_pairs_.tolist()]
        return self

    def _default_atoms(self) -> np.ndarray:
        amino, solute = self._molecules.amino, ~self._molecules.solvent
        if self._has_given_pairs:
            return np.arange(len(amino))
        if self.other is not None:  # a peptide may be the ligand of a nucleic acid
            amino = amino.copy()
            amino[self._select(self.other, "other")] = False
        return np.flatnonzero(amino if amino.any() else solute)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        if self._has_given_pairs:
            return self._use(*self._given_pairs(atoms))
        other = None if self.other is None else self._select(self.other, "other")
        groups = self._by_residue(atoms if other is None else np.setdiff1d(atoms, other))
        partners = groups if other is None else self._by_residue(other, "other")
        if len(groups) * len(partners) > MAX_CANDIDATES * (2 if other is None else 1):
            raise self._error(
                f"Contacts are limited to {MAX_CANDIDATES:,} pairs of residues. Select fewer."
            )
        if other is None:
            pairs, least = np.column_stack(np.triu_indices(len(groups), 1)), _LEAST_SEPARATION
        else:
            pairs = np.argwhere(np.ones((len(groups), len(partners)), bool))
            pairs[:, 1] += len(groups)
            groups, least = groups + partners, 1
        ends = np.array([group[0] for group in groups])[pairs]
        apart = np.ptp(self._molecules.residue[ends], axis=1) >= least
        pairs = pairs[apart | (np.ptp(self._molecules.molecule[ends], axis=1) > 0)]
        if not len(pairs):
            raise self._error(
                f"The selection has no two residues of {self._origin} that are {least} or more "
                "apart. Select more, or use dihedrals or distances."
            )
        return self._use(groups, pairs)

    def _given_pairs(self, atoms: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        if self.other is not None:
            raise self._error(
                f"Give either {option('other')} or a list of pairs, not both.", "other"
            )
        pairs = index_pairs(self.pairs, self.topology_.n_residues, "residue")
        groups = self._by_residue(atoms)
        residues = self._molecules.residue[[group[0] for group in groups]]
        if len(missing := np.setdiff1d(pairs, residues)):
            raise self._error(
                f"Residue {missing[0]} of the pairs has no selected heavy atom. Leave it out.",
                "pairs",
            )
        return groups, np.searchsorted(residues, pairs)

    def _by_residue(self, atoms: np.ndarray, argument: str = "selection") -> list[np.ndarray]:
        atoms = atoms[self._molecules.heavy[atoms]]
        if not len(atoms):
            what = "other selection" if argument == "other" else "selection"
            message = f"The {what} has no heavy atom of its own in {self._origin}. Change it."
            raise self._error(message, argument)
        atoms = atoms[np.argsort(self._molecules.residue[atoms], kind="stable")]
        return np.split(atoms, np.flatnonzero(np.diff(self._molecules.residue[atoms])) + 1)

    def _use(self, groups: list[np.ndarray], pairs: np.ndarray) -> np.ndarray:
        """Make these pairs of groups the features. Returns their atoms."""
        used, self._pairs = np.unique(pairs, return_inverse=True)
        self._groups, self._limit = [groups[k] for k in used], np.inf
        self._bounds = np.cumsum([0, *map(len, self._groups)])
        atoms = np.concatenate(self._groups)
        self._place = Placement(self._molecules, atoms)
        self._molecule = self._molecules.molecule[atoms[self._bounds[:-1]]]
        return atoms

    def _count(self, job: Job) -> np.ndarray:
        """For each pair, the frames in which it is formed, and those in which it is broken."""
        source, number, name = job
        counts = np.zeros((2, self._width), np.int64)
        for distances in self._feature_chunks(source, number, FileLog(name)):
            counts[0] += (distances < self._cutoff).sum(axis=0, dtype=np.int32)
            counts[1] += (distances > self._limit).sum(axis=0, dtype=np.int32)
        return counts

    def _keep(self, formed: np.ndarray, broken: np.ndarray) -> np.ndarray:
        """The pairs to keep, in their order."""
        most, score = int(self.max_pairs), np.minimum(formed, broken)
        if n_changing := np.count_nonzero(score):
            self._notes.append(
                f"Of {len(score):,} pairs of residues, {n_changing:,} form and break a contact"
                + (f"; the {most:,} that change most are kept." if n_changing > most else ".")
            )
        else:
            cause = f"No contact both forms (below {self._cutoff:g} nm) and breaks in the data"
            score = formed + (len(score) <= most)
            if not score.any():
                raise self._error(f"{cause}. Check the selection, or use distances.")
            kept = "all pairs" if score.all() else "pairs in contact"
            self._warnings.append(f"{cause}, so {kept} are kept. They may show no slow process.")
        return np.sort(np.argsort(-score, kind="stable")[: min(most, np.count_nonzero(score))])

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        xyz, cells = self._place(frames, log)
        return closest_distances(xyz, cells, self._bounds, self._molecule, self._pairs, self._limit)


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
