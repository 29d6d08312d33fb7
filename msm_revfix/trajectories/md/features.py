"""Features of MD frames: dihedral angles and distances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.base import MDTransformer
from msm_revfix.trajectories.md.names import residue_names

ANGLES = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4", "chi5")
MAX_DISTANCE_ATOMS = 500


class DihedralFeatures(MDTransformer):
    """MD trajectories to the sines of their dihedral angles, followed by the cosines.

    Args:
        angles: any of "phi", "psi", "omega" and "chi1" to "chi5".
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        selection: keep the angles whose four atoms all match this mdtraj selection.
        stride: use every `stride`-th frame.
        n_jobs: trajectories to work on at a time, through joblib.

    Attributes:
        atom_indices_: the four atoms of each angle.
        angle_names_: such as "phi ALA2".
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
            raise ValueError(f"angles must be among {', '.join(ANGLES)}; got {self.angles!r}.")
        selected = set(atoms.tolist())
        found = [
            (kind, four)
            for kind in kinds
            for four in getattr(dihedral, f"indices_{kind}")(self.topology_)
            if selected.issuperset(four.tolist())
        ]
        if not found:
            raise ValueError(
                f"The selected atoms of {self._origin} hold no whole {' or '.join(kinds)} angle. "
                "Select more atoms, or use distances."
            )
        names, atom = residue_names(self.topology_), self.topology_.atom
        self.angle_names_ = [f"{k} {names[atom(four[1]).residue.index]}" for k, four in found]
        self.feature_names_ = [f"{f} {name}" for f in ("sin", "cos") for name in self.angle_names_]
        return np.array([four for _, four in found])

    def _features(self, chunk: Any) -> np.ndarray:
        from mdtraj import compute_dihedrals

        angles = compute_dihedrals(chunk, self.atom_indices_)
        return np.hstack((np.sin(angles), np.cos(angles)))


class DistanceFeatures(MDTransformer):
    """MD trajectories to the distances, in nm, between all pairs of the selected atoms.

    Args:
        selection: an mdtraj selection of at most 500 atoms. By default the alpha carbons, or
            the heavy atoms of a molecule with fewer than five residues.
        periodic: use the nearest periodic image, where the frames have a box.
        top, stride, n_jobs: as for `DihedralFeatures`.

    Attributes:
        atom_indices_: the two atoms of each distance.
    """

    def __init__(
        self,
        selection: str | None = None,
        *,
        periodic: bool = True,
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.selection = selection
        self.periodic = periodic
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _width(self) -> int:
        return len(self.atom_indices_)

    def _choose(self, atoms: np.ndarray) -> np.ndarray:
        if not 2 <= len(atoms) <= MAX_DISTANCE_ATOMS:
            raise ValueError(
                f"Distances need from 2 to {MAX_DISTANCE_ATOMS} atoms, and the selection has "
                f"{len(atoms)} in {self._origin}. Change the selection."
            )
        pairs = atoms[np.column_stack(np.triu_indices(len(atoms), 1))]
        residues = residue_names(self.topology_)
        names = [f"{residues[a.residue.index]} {a.name}" for a in self.topology_.atoms]
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in pairs]
        return pairs

    def _features(self, chunk: Any) -> np.ndarray:
        from mdtraj import compute_distances

        return compute_distances(chunk, self.atom_indices_, periodic=self.periodic)
