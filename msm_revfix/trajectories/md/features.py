"""Features of MD frames: dihedral angles and distances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msm_revfix.runtime.messages import (
    InputError,
    option,
)
from msm_revfix.trajectories.md.base import MDTransformer, index_pairs
from msm_revfix.trajectories.md.box import nearest_distances
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.md.placement import Placement
from msm_revfix.trajectories.md.residues import atom_names, residue_names

ANGLES = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4", "chi5")
MAX_DISTANCE_ATOMS = 500


class DihedralFeatures(MDTransformer):
    """MD trajectories to the sines of their dihedral angles, followed by the cosines.

    No angle spans two molecules or a gap in a chain.

    Args:
        angles: any of "phi", "psi", "omega" and "chi1" to "chi5".
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        selection: keep the angles whose four atoms all match this mdtraj selection.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        atom_indices_: the four atoms of each angle.
        angle_names_: such as "phi ALA2", or "phi B:ALA2" where several chains have an ALA2.
        feature_names_: such as "sin phi ALA2", one for each column.

    Example:
        >>> dihedrals = mr.DihedralFeatures(top="examples/data/alanine.pdb", stride=100)
        >>> features = dihedrals.fit_transform("examples/data/alanine-1.xtc")
        >>> dihedrals.feature_names_
        ['sin phi ALA2', 'sin psi ALA2', 'cos phi ALA2', 'cos psi ALA2']
    """

    def __init__(
        self,
        angles: Sequence[str] = ("phi", "psi"),
        *,
        top: Any = None,
        selection: str | None = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.angles = angles
        self.top = top
        self.selection = selection
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _width(self) -> int:
        return 2 * len(self.atom_indices_)

    def _default_atoms(self) -> np.ndarray:
        return np.arange(self.topology_.n_atoms)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        from mdtraj.geometry import dihedral

        kinds = [self.angles] if isinstance(self.angles, str) else list(self.angles)
        if not kinds or not set(kinds) <= set(ANGLES):
            message = f"{option('angles')} must be among {', '.join(ANGLES)}; got {self.angles!r}."
            raise InputError(message, argument="angles", value=self.angles)
        selected = set(atoms.tolist())
        found = [
            (kind, four)
            for kind in kinds
            for four in getattr(dihedral, f"indices_{kind}")(self.topology_)
            if selected.issuperset(four.tolist()) and self._molecules.follow_backbone(four.tolist())
        ]
        if not found:
            raise self._error(
                f"The selected atoms of {self._origin} hold no whole {' or '.join(kinds)} angle. "
                "Select more atoms, or use distances."
            )
        names, atom = residue_names(self.topology_), self.topology_.atom
        self.angle_names_ = [f"{k} {names[atom(four[1]).residue.index]}" for k, four in found]
        self.feature_names_ = [f"{f} {name}" for f in ("sin", "cos") for name in self.angle_names_]
        indices = np.array([four for _, four in found])
        used, self._rows = np.unique(indices, return_inverse=True)
        self._place = Placement(self._molecules, used)
        return indices

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        from mdtraj import Trajectory, compute_dihedrals

        whole = Trajectory(self._place(frames, log)[0], None)
        angles = compute_dihedrals(whole, self._rows, periodic=False)
        return np.hstack((np.sin(angles), np.cos(angles)))


class DistanceFeatures(MDTransformer):
    """MD trajectories to the distances, in nm, between all pairs of the selected atoms.

    Within a molecule they are those of the whole molecule. Between molecules they are to the
    nearest periodic image.

    Args:
        selection: an mdtraj selection of at most 500 atoms. By default the alpha carbons, or
            the heavy atoms of a molecule with fewer than five residues.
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

    @property
    def _width(self) -> int:
        return len(self.atom_indices_)

    @property
    def _units(self) -> list[str]:
        return ["nm"] * self._width

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        pairs = self._all_pairs(atoms) if self.pairs is None else self._given_pairs()
        used, self._rows = np.unique(pairs, return_inverse=True)
        self._place = Placement(self._molecules, used)
        self._between = np.flatnonzero(np.ptp(self._molecules.molecule[pairs], axis=1))
        names = atom_names(self.topology_, used)
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in pairs.tolist()]
        return pairs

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
            frames, log = replace(frames, boxes=None), FileLog(log.name)
        xyz, cells = self._place(frames, log)
        distances = compute_distances(Trajectory(xyz, None), self._rows, periodic=False)
        if len(self._between) and cells[:, :3].any():
            distances[:, self._between] = nearest_distances(xyz, cells, self._rows[self._between])
        return distances
