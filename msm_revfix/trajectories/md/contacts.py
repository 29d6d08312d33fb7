"""Features of MD frames: how close residues come to each other."""

from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from typing import Any, Self

import numpy as np

from msm_revfix.trajectories.md.base import Job, MDTransformer, index_pairs, jobs
from msm_revfix.trajectories.md.contact_distances import closest_distances
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.md.placement import Placement
from msm_revfix.trajectories.md.residues import residue_names
from msm_revfix.trajectories.ragged import at_least

MAX_CANDIDATES = 5_000_000
_CUTOFF, _CUTOFF_FOR_BEADS = 0.45, 0.8  # nm
_BROKEN = 1.25  # times the cutoff, so that trembling about the cutoff is not breaking
_LEAST_SEPARATION = 3  # along a chain


class ContactFeatures(MDTransformer):
    """MD trajectories to the closest distance, in nm, between the heavy atoms of two residues.

    `fit` reads the trajectories, and keeps the pairs of residues whose contact forms and breaks in
    them. The periodic box is treated as in `DistanceFeatures`.

    Args:
        selection: an mdtraj selection; only its heavy atoms count. By default all amino acids, or
            if there are none, all but the solvent. Pairs within it are at least three residues
            apart, or in two molecules.
        other: a second selection, such as a ligand. Each pair then has a residue of either. An atom
            in both belongs to `other`.
        pairs: "all" keeps every pair. Or give the pairs, as residue indices from 0.
        cutoff: a contact is formed below this distance, and broken beyond 1.25 times it. By default
            0.45 nm, or 0.8 nm if the residues are single beads, such as alpha carbons.
        max_pairs: if more form and break, keep those whose rarer state has the most frames.
        top, stride, n_jobs: as for `DihedralFeatures`.

    Attributes:
        residue_pairs_: the indices of the two residues of each column.
        feature_names_: such as "ALA2 - GLY7", one a column.
        atom_indices_: the heavy atoms of those residues.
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
        at_least(self.max_pairs, "max_pairs")
        if self.cutoff is not None and not (isinstance(self.cutoff, Real) and 0 < self.cutoff < 10):
            raise ValueError(f"cutoff must be a distance in nm, such as 0.45; got {self.cutoff!r}.")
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
            amino[self._select(self.other)] = False
        return np.flatnonzero(amino if amino.any() else solute)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        if self._has_given_pairs:
            return self._use(*self._given_pairs(atoms))
        other = None if self.other is None else self._select(self.other)
        groups = self._by_residue(
            atoms if other is None else np.setdiff1d(atoms, other), "selection"
        )
        partners = groups if other is None else self._by_residue(other, "other selection")
        if len(groups) * len(partners) > MAX_CANDIDATES * (2 if other is None else 1):
            raise ValueError(
                f"Contacts are limited to {MAX_CANDIDATES:,} pairs of residues. Select fewer."
            )
        if other is None:
            pairs, least = np.column_stack(np.triu_indices(len(groups), 1)), _LEAST_SEPARATION
        else:
            pairs = np.argwhere(np.ones((len(groups), len(partners)), bool)) + np.array(
                [0, len(groups)]
            )
            groups, least = groups + partners, 1
        ends = np.array([group[0] for group in groups])[pairs]
        apart = np.ptp(self._molecules.residue[ends], axis=1) >= least
        pairs = pairs[apart | (np.ptp(self._molecules.molecule[ends], axis=1) > 0)]
        if not len(pairs):
            raise ValueError(
                f"The selection has no two residues of {self._origin} that are {least} or more "
                "apart. Select more, or use dihedrals or distances."
            )
        return self._use(groups, pairs)

    def _given_pairs(self, atoms: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        if self.other is not None:
            raise ValueError("Give either other or a list of pairs, not both.")
        pairs = index_pairs(self.pairs, self.topology_.n_residues, "residue")
        groups = self._by_residue(atoms, "selection")
        residues = self._molecules.residue[[group[0] for group in groups]]
        if len(missing := np.setdiff1d(pairs, residues)):
            raise ValueError(
                f"Residue {missing[0]} of the pairs has no selected heavy atom. Leave it out."
            )
        return groups, np.searchsorted(residues, pairs)

    def _by_residue(self, atoms: np.ndarray, what: str) -> list[np.ndarray]:
        atoms = atoms[self._molecules.heavy[atoms]]
        if not len(atoms):
            raise ValueError(
                f"The {what} has no heavy atom of its own in {self._origin}. Change it."
            )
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
                raise ValueError(f"{cause}. Check the selection, or use distances.")
            kept = "all pairs" if score.all() else "pairs in contact"
            self._warnings.append(f"{cause}, so {kept} are kept. They may show no slow process.")
        return np.sort(np.argsort(-score, kind="stable")[: min(most, np.count_nonzero(score))])

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        xyz, cells = self._place(frames, log)
        return closest_distances(xyz, cells, self._bounds, self._molecule, self._pairs, self._limit)
