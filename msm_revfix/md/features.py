"""Features of MD frames: dihedral angles and distances."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.md.base import LEAST_RESIDUES, MDTransformer, index_pairs, named_items
from msm_revfix.md.box import nearest_distances
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.placement import Placement
from msm_revfix.md.residues import NUCLEOTIDE_CENTRES, atom_names, residue_names
from msm_revfix.md.torsions import NUCLEIC, PROTEIN, dihedral_angles, side_by_side, torsions

# The dihedrals that can be asked for by name, and the default ones.
ANGLES = (*PROTEIN, *NUCLEIC)
USUAL_ANGLES = ("phi", "psi", *NUCLEIC)
# The most atoms whose distances are all taken. They give 124,750 features, or 0.5 MB a frame.
MAX_DISTANCE_ATOMS = 500


class DihedralFeatures(MDTransformer):
    """MD trajectories to the sines of their dihedral angles, followed by the cosines.

    No angle of a backbone spans two molecules or a gap in a chain. Phi and psi are found by the
    bonds where the atoms have other names, as in CHARMM's caps. The angle of a symmetric group is
    multiplied by its symmetry, so that a phenyl ring that has turned over has the same features.

    Args:
        angles: for proteins, any of "phi", "psi", "omega" and "chi1" to "chi5". For nucleic acids,
            any of "alpha", "beta", "gamma", "delta", "epsilon", "zeta" and the glycosidic "chi".
            By default phi, psi and those of nucleic acids, or none if `atoms` is given.
        atoms: your own dihedrals, as a list or as a dict by name. Each is four atoms, and an atom
            is an index from 0 or a selection that matches one. They come after the `angles`.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        selection: keep the angles whose four atoms all match this mdtraj selection.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        atom_indices_: the four atoms of each angle.
        angle_names_: such as "phi ALA2", or "phi B:ALA2" where several chains have an ALA2.
        symmetries_: for each angle, how many times in a full turn the molecule looks the same.
        feature_names_: such as "sin phi ALA2", one for each column.

    Example:
        >>> dihedrals = mr.DihedralFeatures(top="examples/data/alanine.pdb", stride=100)
        >>> features = dihedrals.fit_transform("examples/data/alanine-1.xtc")
        >>> dihedrals.feature_names_
        ['sin phi ALA2', 'sin psi ALA2', 'cos phi ALA2', 'cos psi ALA2']
        >>> own = dihedrals.set_params(atoms={"theta": (5, 4, 6, 8)})
        >>> own.fit("examples/data/alanine-1.xtc").feature_names_
        ['sin theta', 'cos theta']
    """

    def __init__(
        self,
        angles: Sequence[str] | None = None,
        *,
        atoms: Any = None,
        top: Any = None,
        selection: str | None = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.angles = angles
        self.atoms = atoms
        self.top = top
        self.selection = selection
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _periods(self) -> dict[str, tuple[float, float]]:
        pairs = zip(self.angle_names_, self.symmetries_.tolist(), strict=True)
        return {name: (360 / n, 0.0) for name, n in pairs if n > 1}

    def _check_arguments(self) -> None:
        if self.angles is not None and not (self._kinds and set(self._kinds) <= set(ANGLES)):
            message = f"{option('angles')} must be among {', '.join(ANGLES)}; got {self.angles!r}."
            raise InputError(message, argument="angles", value=self.angles)
        if self.atoms is not None and self.angles is None and self.selection is not None:
            raise InputError("Give either a selection or atoms, not both.", argument="atoms")

    @property
    def _kinds(self) -> list[str]:
        if self.angles is None:
            return list(USUAL_ANGLES) if self.atoms is None else []
        return [self.angles] if isinstance(self.angles, str) else list(self.angles)

    def _default_atoms(self) -> np.ndarray:
        return np.arange(self.topology_.n_atoms)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        found = self._named_angles(atoms) if self._kinds else []
        if self.atoms is not None:
            found += self._own_angles()
        self.angle_names_ = [name for name, _ in found]
        self.feature_names_ = [f"{f} {name}" for f in ("sin", "cos") for name in self.angle_names_]
        indices = np.array([four for _, four in found])
        self.symmetries_ = np.array(list(map(self._molecules.chemistry.symmetry, indices.tolist())))
        used, self._rows = np.unique(indices, return_inverse=True)
        self._place = Placement(self._molecules, used)
        self._between = np.flatnonzero(np.ptp(self._molecules.molecule[indices], axis=1))
        return indices

    def _named_angles(self, atoms: np.ndarray) -> list[tuple[str, list[int]]]:
        """The name and the atoms of each standard dihedral that lies within these atoms."""
        molecules = self._molecules
        selected = set(atoms.tolist())
        found = [
            (kind, four)
            for kind, four in torsions(self.topology_, molecules, self._kinds)
            if selected.issuperset(four)
        ]
        if self.angles is None:  # a bound ATP is a ligand, and no nucleic acid
            found = [(k, f) for k, f in found if k in PROTEIN or molecules.nucleic[f[1]]] or found
        if not found:
            raise self._no_angles()
        has_strands = molecules.nucleic[[four[1] for _, four in found]].any()
        if self.selection is None and molecules.nucleic.any() and not has_strands:
            self._warnings.append(
                f"The nucleic acid in {self._origin} has none of the angles "
                f"{', '.join(self._kinds)}, so it is left out. Its own are {', '.join(NUCLEIC)}, "
                f"and need all heavy atoms. To leave it out on purpose, give "
                f"{option('selection', 'not nucleic')}."
            )
        names = residue_names(self.topology_)
        titles = [f"{kind} {names[molecules.residue[four[1]]]}" for kind, four in found]
        copies = Counter(titles)  # a whole peptide may be one residue
        return [
            (title if copies[title] == 1 else f"{title} {self.topology_.atom(four[1]).name}", four)
            for title, (_, four) in zip(titles, found, strict=True)
        ]

    def _no_angles(self) -> InputError:
        if self._molecules.bead.any():
            return self._error(
                f"The system in {self._origin} is coarse-grained, and its beads have no backbone "
                "dihedrals. Use contacts or distances."
            )
        kinds = ["phi", "psi"] if self.angles is None else self._kinds
        message = (
            f"The selected atoms of {self._origin} hold no whole {' or '.join(kinds)} angle. "
            "Select more atoms, or use distances."
        )
        if self._molecules.nucleic.any():
            message += f" Those of nucleic acids are {', '.join(NUCLEIC)}."
        return self._error(message)

    def _own_angles(self) -> list[tuple[str, list[int]]]:
        """The name and the atoms of each dihedral that the user gave as `atoms`."""
        found = []
        for name, four in named_items(self.atoms, "atoms", "[(4, 6, 8, 14)]"):
            if isinstance(four, str) or not isinstance(four, Collection) or len(four) != 4:
                message = "Each dihedral needs four atoms, as in atoms=[(4, 6, 8, 14)]"
                raise self._error(f"{message}; got {four!r}.", "atoms")
            indices = [self._one_atom(atom) for atom in four]
            if len(set(indices)) < 4:
                raise self._error(f"The dihedral {indices} has an atom twice. Change it.", "atoms")
            own = name or " - ".join(atom_names(self.topology_, indices).values())
            found.append((own, indices))
        return found

    def _one_atom(self, atom: Any) -> int:
        atoms = self._atoms_of(atom if isinstance(atom, str) else [atom], "atoms")
        if len(atoms) > 1:
            message = f"The selection {atom!r} matches {len(atoms)} atoms of {self._origin}"
            raise self._error(f"{message}. Narrow it to one atom of the dihedral.", "atoms")
        return int(atoms[0])

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        xyz, cells = self._place(frames, log)
        angles = dihedral_angles(xyz, self._rows)
        if cells[:, :3].any():
            for k in self._between:  # the dihedrals that span molecules
                molecule = self._molecules.molecule[self.atom_indices_[k]]
                four = side_by_side(xyz[:, self._rows[k]], molecule, cells).astype(np.float32, "C")
                angles[:, k] = dihedral_angles(four, np.array([[0, 1, 2, 3]]))[:, 0]
        angles *= self.symmetries_.astype(angles.dtype)
        return np.hstack((np.sin(angles), np.cos(angles)))


class DistanceFeatures(MDTransformer):
    """MD trajectories to the distances, in nm, between all pairs of the selected atoms.

    Within a molecule they are those of the whole molecule. Between molecules they are to the
    nearest periodic image. Selected atoms that a turn of their group exchanges, such as CD1 and CD2
    of a phenylalanine, are not told apart: the first name gets the shorter distance.

    Args:
        selection: an mdtraj selection of at most 500 atoms. By default the alpha carbons and the
            C1' of each nucleotide. With fewer than five alpha carbons, all heavy atoms or beads
            but the solvent's; or if they are too many, one of each residue.
        pairs: instead of a selection, the pairs themselves, as atom indices from 0.
        periodic: False ignores the box, and takes the coordinates as they are.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        atom_indices_: the two atoms of each distance.
        feature_names_: such as "ALA2 CA - GLY7 CA", one for each column.

    Example:
        >>> distances = mr.DistanceFeatures("name O", top="examples/data/alanine.pdb", stride=100)
        >>> features = distances.fit_transform("examples/data/alanine-1.xtc")
        >>> distances.feature_names_
        ['ACE1 O - ALA2 O']
    """

    _unit = "nm"

    def __init__(
        self,
        selection: str | None = None,
        *,
        pairs: Any = None,
        periodic: bool = True,
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.selection = selection
        self.pairs = pairs
        self.periodic = periodic
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    def _default_atoms(self) -> np.ndarray:
        atoms = super()._default_atoms()
        molecules = self._molecules
        if self.pairs is not None or len(atoms) <= MAX_DISTANCE_ATOMS:
            return atoms
        protein = self._one_a_residue(molecules.amino, ["CA", "BB", "BAS"])
        both = np.union1d(protein, self._one_a_residue(molecules.nucleic, NUCLEOTIDE_CENTRES))
        limit = f"Distances are limited to {MAX_DISTANCE_ATOMS} atoms"
        if LEAST_RESIDUES <= len(both) <= MAX_DISTANCE_ATOMS:
            self._notes.append(f"{limit}, so one of each amino acid and nucleotide is used.")
            return both
        if LEAST_RESIDUES <= len(protein) <= MAX_DISTANCE_ATOMS:
            self._warnings.append(
                f"{limit}, so the nucleic acid in {self._origin} is left out. To describe it too, "
                f"use contacts, or choose the atoms with {option('selection')}."
            )
            return protein
        return atoms

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        if self.pairs is None:
            pairs = self._all_pairs(atoms)
            measured, self._alike = self._with_twins(pairs)
        else:
            pairs = measured = self._given_pairs()
            self._alike = []
        used, self._rows = np.unique(measured, return_inverse=True)
        self._place = Placement(self._molecules, used)
        self._between = np.flatnonzero(np.ptp(self._molecules.molecule[measured], axis=1))
        names = atom_names(self.topology_, used)
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in pairs.tolist()]
        return pairs

    def _with_twins(self, pairs: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The pairs to measure, and the groups of their columns that symmetry makes alike.

        The given pairs come first, and then those of the atoms that can take their places. Groups
        of one size share an array, with a row of columns for each.
        """
        twins = self._molecules.chemistry.twins
        columns = {pair: k for k, pair in enumerate(map(tuple, pairs.tolist()))}
        groups = defaultdict(set)
        for i, j in list(columns):
            if len(twins(i)) * len(twins(j)) > 1:
                alike = sorted(
                    {(min(p), max(p)) for p in product(twins(i), twins(j)) if p[0] != p[1]}
                )
                groups[len(alike)].add(tuple(columns.setdefault(p, len(columns)) for p in alike))
        return np.array(list(columns)), [np.array(sorted(own)) for own in groups.values()]

    def _all_pairs(self, atoms: np.ndarray) -> np.ndarray:
        if not 2 <= len(atoms) <= MAX_DISTANCE_ATOMS:
            raise self._error(
                f"Distances need from 2 to {MAX_DISTANCE_ATOMS} atoms, and the selection has "
                f"{len(atoms)} in {self._origin}. Change the selection, or use contacts."
            )
        return atoms[np.column_stack(np.triu_indices(len(atoms), 1))]

    def _given_pairs(self) -> np.ndarray:
        if self.selection is not None:
            raise InputError("Give either a selection or pairs, not both.", argument="pairs")
        return index_pairs(self.pairs, self.topology_.n_atoms, "atom")

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        from mdtraj import Trajectory, compute_distances

        if not self.periodic:  # so a split molecule is no cause for a warning
            frames = replace(frames, boxes=None)
            log = FileLog(log.name)
        xyz, cells = self._place(frames, log)
        distances = compute_distances(Trajectory(xyz, None), self._rows, periodic=False)
        if len(self._between) and cells[:, :3].any():
            distances[:, self._between] = nearest_distances(xyz, cells, self._rows[self._between])
        for columns in self._alike:
            distances[:, columns] = np.sort(distances[:, columns], axis=2)
        return distances[:, : self._width]
