"""Features of MD frames: how close residues come to each other."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import one_of, whole_number
from msm_revfix.core.messages import InputError, option
from msm_revfix.md.base import Job, MDTransformer, index_pairs, jobs
from msm_revfix.md.closest import closest_distances, neighbouring_groups
from msm_revfix.md.files import sampled_frames
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.placement import Placement
from msm_revfix.md.residue_pairs import CandidatePairs
from msm_revfix.md.residues import residue_names

# The most pairs of residues that are all measured, which bounds memory. About 3,000 have so many.
MAX_CANDIDATES = 5_000_000
KINDS = ("distance", "binary", "smooth")
# The default cutoffs in nm. That for heavy atoms is the customary one. Two Martini beads attract
# each other most at 0.53 nm. The last is customary where one atom or bead stands for a residue.
_CUTOFF = 0.45
_CUTOFF_FOR_BEADS = 0.6
_CUTOFF_FOR_RESIDUES = 0.8
# A contact is broken beyond this many times the cutoff, so that trembling about it does not count.
_BROKEN = 1.25
# Contacts are chosen on about this many frames, which show a state that holds 0.2% of the time.
# Each trajectory gives its share of them, but at least a few, so that not only its start is seen.
_SAMPLED_FRAMES = 2000
_SAMPLED_OF_EACH = 8
# The frames whose neighbours are found together. More would share the search's overhead, but have
# more pairs among them to measure.
_SEARCHED_FRAMES = 64
# So many pairs, which 250 residues have, are looked at sooner than their neighbours are found.
_FEW_CANDIDATES = 30_000


class ResidueContacts(MDTransformer):
    """What the featurizers of contacts share: pairs of residues, their distances, and a cutoff."""

    cutoff: float | None
    max_pairs: int

    def _check_arguments(self) -> None:
        whole_number(self.max_pairs, "max_pairs")
        if self.cutoff is not None and not (isinstance(self.cutoff, Real) and 0 < self.cutoff < 10):
            message = f"{option('cutoff')} must be a distance in nm, such as 0.45"
            raise InputError(
                f"{message}; got {self.cutoff!r}.", argument="cutoff", value=self.cutoff
            )

    def _choose_cutoff(self, groups: list[np.ndarray], *, is_used: bool = True) -> float:
        """The user's cutoff, or one that suits what these residues are made of."""
        if self.cutoff is not None:
            return float(self.cutoff)
        atoms = np.concatenate(groups)
        if len(atoms) < 1.5 * len(groups):
            return _CUTOFF_FOR_RESIDUES
        if not self._molecules.bead[atoms].any():
            return _CUTOFF
        if is_used:
            self._notes.append(
                "The system is coarse-grained, so two beads are in contact below "
                f"{_CUTOFF_FOR_BEADS} nm. Set another distance with {option('cutoff')}."
            )
        return _CUTOFF_FOR_BEADS

    def _by_residue(self, atoms: np.ndarray, argument: str = "selection") -> list[np.ndarray]:
        """The heavy ones among these atoms, as one group for each residue."""
        atoms = atoms[self._molecules.heavy[atoms]]
        if not len(atoms):
            what = "other selection" if argument == "other" else argument
            message = f"The {what} has no heavy atom of its own in {self._origin}. Change it."
            raise self._error(message, argument)
        atoms = atoms[np.argsort(self._molecules.residue[atoms], kind="stable")]
        return np.split(atoms, np.flatnonzero(np.diff(self._molecules.residue[atoms])) + 1)

    def _set_pairs(self, groups: list[np.ndarray], pairs: np.ndarray) -> np.ndarray:
        """Make these pairs of groups the features. Returns their atoms."""
        used, self._pairs = np.unique(pairs, return_inverse=True)
        return self._set_groups([groups[k] for k in used])

    def _set_groups(self, groups: list[np.ndarray]) -> np.ndarray:
        self._groups = groups
        self._limit = np.inf  # distances beyond this need not be exact
        self._bounds = np.cumsum([0, *map(len, self._groups)])
        atoms = np.concatenate(self._groups)
        self._place = Placement(self._molecules, atoms)
        self._molecule = self._molecules.molecule[atoms[self._bounds[:-1]]]
        return atoms

    def _summed_over_sample(self, count: Callable, sources: Sequence, run: Callable) -> Any:
        """The sum of `count(frames, log)` over all frames, estimated from a sample of them."""
        most = max(_SAMPLED_FRAMES // len(sources), _SAMPLED_OF_EACH)
        return sum(run(partial(self._sum_in_file, count, most), jobs(sources), "Finding contacts"))

    def _sum_in_file(self, count: Callable, most: int, job: Job) -> Any:
        source, number, name = job
        log = FileLog(name)
        self._describe(log, source, number)
        sample, weight = sampled_frames(source, self.topology_, log, self._needed_atoms, most)
        if not sample:
            return 0
        parts = Coordinates.joined(sample).in_chunks(self._needed_atoms, _SEARCHED_FRAMES)
        return weight * sum(count(frames, log) for frames in parts)

    def _distances(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        xyz, cells = self._place(frames, log)
        return closest_distances(xyz, cells, self._bounds, self._molecule, self._pairs, self._limit)


def smooth_contacts(distances: np.ndarray, cutoff: float) -> np.ndarray:
    """PLUMED's rational switching function with its usual powers: 1 at 0, and 1/2 at the cutoff."""
    squares = np.square(distances / np.float32(cutoff))
    return 1 / (1 + squares * squares * squares)


def contact_distances(contacts: np.ndarray, cutoff: float) -> np.ndarray:
    """The inverse of `smooth_contacts`."""
    with np.errstate(divide="ignore"):
        return cutoff * (1 / np.asarray(contacts, np.float64) - 1) ** (1 / 6)


class ContactFeatures(ResidueContacts):
    """MD trajectories to contacts, from the closest distance of two residues' heavy atoms.

    `fit` reads up to 2,000 evenly spaced frames, and keeps the pairs of residues whose contact
    forms and breaks in them. The periodic box is treated as in `DistanceFeatures`.

    Args:
        selection: an mdtraj selection; only its heavy atoms count. By default all proteins and
            nucleic acids, or without a protein, all but the solvent. Pairs within it are at least
            three residues apart, or in two molecules.
        other: a second selection, such as a ligand. Each pair then has one residue from each
            selection. An atom that is in both belongs to `other`.
        pairs: "all" keeps every pair. Or give the pairs, as residue indices from 0.
        kind: "distance" gives that distance d in nm. "binary" gives 1 where d is below the cutoff
            and 0 elsewhere. "smooth" gives 1 / (1 + (d / cutoff)^6).
        cutoff: a contact is formed below this distance, and broken beyond 1.25 times it. By default
            0.45 nm; 0.6 nm between coarse-grained beads; and 0.8 nm if each residue is a single
            bead, such as an alpha carbon.
        max_pairs: the most pairs to keep. If more form and break, those are kept that spend the
            most frames in the rarer of these two states.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        residue_pairs_: the indices of the two residues of each column.
        feature_names_: such as "ALA2 - GLY7", one for each column.
        atom_indices_: the heavy atoms of those residues.
        cutoff_: the cutoff in use, in nm.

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
        kind: str = "distance",
        cutoff: float | None = None,
        max_pairs: int = 1000,
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.selection = selection
        self.other = other
        self.pairs = pairs
        self.kind = kind
        self.cutoff = cutoff
        self.max_pairs = max_pairs
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _width(self) -> int:
        return len(self._pairs)  # which is known before the features have names

    @property
    def _units(self) -> list[str]:
        return ["nm" if self.kind == "distance" else ""] * self._width

    @property
    def _has_given_pairs(self) -> bool:
        return not (self.pairs is None or (isinstance(self.pairs, str) and self.pairs == "all"))

    def _check_arguments(self) -> None:
        super()._check_arguments()
        one_of(self.kind, "kind", KINDS)

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        super()._prepare_features(sources, run)
        self.cutoff_ = self._choose_cutoff(
            self._groups, is_used=self.pairs is None or self.kind != "distance"
        )
        if self.pairs is None:
            self._limit = _BROKEN * self.cutoff_
            kept = self._chosen(len(self._candidates), partial(self._changing, sources, run))
            self.atom_indices_ = self._set_pairs(self._groups, self._candidates[kept])
        if self.kind == "binary":
            self._limit = self.cutoff_
        residues = self._molecules.residue[[group[0] for group in self._groups]]
        self.residue_pairs_ = residues[self._pairs]
        names = residue_names(self.topology_)
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in self.residue_pairs_.tolist()]

    def _default_atoms(self) -> np.ndarray:
        amino = self._molecules.amino
        if self._has_given_pairs:
            return np.arange(len(amino))
        if self.other is not None:  # a peptide may be the ligand of a nucleic acid
            amino = amino.copy()
            amino[self._select(self.other, "other")] = False
        if amino.any():
            return np.flatnonzero(amino | self._molecules.nucleic)
        return np.flatnonzero(~self._molecules.solvent)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        if self._has_given_pairs:
            return self._set_pairs(*self._given_pairs(atoms))
        other = None if self.other is None else self._select(self.other, "other")
        groups = self._by_residue(atoms if other is None else np.setdiff1d(atoms, other))
        n_first = None
        if other is not None:
            n_first = len(groups)
            groups += self._by_residue(other, "other")
        firsts = [group[0] for group in groups]
        molecules = self._molecules
        found = CandidatePairs(molecules.residue[firsts], molecules.molecule[firsts], n_first)
        if not len(found):
            raise self._error(
                f"The selection has no two residues of {self._origin} that are {found.least} or "
                "more apart. Select more, or use dihedrals or distances."
            )
        if self.pairs is None:
            self._candidates = found
            return self._set_groups(groups)
        if len(found) > MAX_CANDIDATES:
            raise self._error(
                f"Contacts are limited to {MAX_CANDIDATES:,} pairs of residues. Select fewer."
            )
        return self._set_pairs(groups, found[np.arange(len(found))])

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

    def _count(self, frames: Coordinates, log: FileLog) -> csr_array:
        """The frames in which each candidate is formed, and those in which it is not broken.

        A last column counts all the frames.
        """
        xyz, cells = self._place(frames, log)
        if len(self._candidates) <= _FEW_CANDIDATES:
            near = np.arange(len(self._candidates))
        else:
            images = cells if np.ptp(self._molecule) > 0 else None
            found = neighbouring_groups(xyz, images, self._bounds, self._limit)
            near = self._candidates.numbers(found)
        pairs = self._candidates[near]
        distances = closest_distances(xyz, cells, self._bounds, self._molecule, pairs, self._limit)
        counts = np.array([distances < self.cutoff_, distances <= self._limit]).sum(axis=1)
        counts = np.c_[counts, [len(frames)] * 2]
        columns = np.tile(np.r_[near, len(self._candidates)], 2)
        return csr_array((counts.ravel(), columns, counts.shape[1] * np.arange(3)))

    def _changing(self, sources: Sequence, run: Callable) -> np.ndarray:
        """The candidates to keep, in their order: those with most frames in their rarer state."""
        counts = self._summed_over_sample(self._count, sources, run)
        n_candidates = len(self._candidates)
        near = counts.indices[counts.indptr[1] : -1]  # those that are not always broken
        formed, unbroken = counts[:, near].toarray()
        broken = counts[1, n_candidates] - unbroken
        most = int(self.max_pairs)
        score = np.minimum(formed, broken)
        n_changing = np.count_nonzero(score)
        if n_changing:
            note = f"Of {n_candidates:,} pairs of residues, {n_changing:,} form and break a contact"
            if n_changing > most:
                note += f"; the {most:,} that change most are kept"
            self._notes.append(f"{note}.")
        else:
            cause = f"No contact both forms (below {self.cutoff_:g} nm) and breaks in the data"
            score = formed
            if n_candidates <= most:  # all are kept if there is room
                near = np.arange(n_candidates)
                score = np.ones(n_candidates)
            if not score.any():
                raise self._error(f"{cause}. Check the selection, or use distances.")
            kept = "all pairs" if np.count_nonzero(score) == n_candidates else "pairs in contact"
            self._warnings.append(f"{cause}, so {kept} are kept. They may show no slow process.")
        best = np.argsort(-score, kind="stable")[: min(most, np.count_nonzero(score))]
        return np.sort(near[best])

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        distances = self._distances(frames, log)
        if self.kind == "binary":
            return (distances < self.cutoff_).astype(np.float32)
        return smooth_contacts(distances, self.cutoff_) if self.kind == "smooth" else distances
