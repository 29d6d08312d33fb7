"""Features of MD frames: distances between the centres of groups of atoms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import one_of
from msm_revfix.md.base import MDTransformer, index_pairs, named_items
from msm_revfix.md.box import nearest_distances
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.placement import Placement
from msm_revfix.md.residues import element_of

# The mass of a regular Martini bead in daltons. It matters only in a group that also has atoms.
_BEAD_MASS = 72.0


class CenterDistanceFeatures(MDTransformer):
    """MD trajectories to the distances, in nm, between the centres of groups of atoms.

    Molecules are made whole first, and a group that spans several has them put together. Two groups
    that share a molecule are measured within it. Others are measured to the nearest periodic image.

    Args:
        groups: two or more, as a list or as a dict by name. Each is an mdtraj selection, or a list
            of atom indices from 0.
        pairs: the pairs to measure, as positions in `groups` from 0. By default all pairs.
        center: "mass" weighs each atom by its element's mass, and all coarse-grained beads alike.
            "geometry" takes the plain mean.
        top: a topology or its file, for formats that hold none, such as DCD and XTC.
        stride: use every `stride`-th frame.
        n_jobs: the number of trajectories to work on at a time, through joblib.

    Attributes:
        feature_names_: such as "lid - core", one for each column.
        atom_indices_: the atoms of all groups, one group after another.

    Example:
        >>> groups = {"start": "resname ACE", "end": "resname NME"}
        >>> centers = mr.CenterDistanceFeatures(groups, top="examples/data/alanine.pdb")
        >>> features = centers.fit_transform("examples/data/alanine-1.xtc")
        >>> centers.feature_names_
        ['start - end']
    """

    _unit = "nm"

    def __init__(
        self,
        groups: Any,
        *,
        pairs: Any = None,
        center: str = "mass",
        top: Any = None,
        stride: int = 1,
        n_jobs: int | None = None,
    ) -> None:
        self.groups = groups
        self.pairs = pairs
        self.center = center
        self.top = top
        self.stride = stride
        self.n_jobs = n_jobs

    @property
    def _working_width(self) -> int:
        return max(self._width, 3 * len(self.atom_indices_))

    def _check_arguments(self) -> None:
        one_of(self.center, "center", ("mass", "geometry"))

    def _prepare_features(self, sources: Sequence, run: Callable) -> None:
        given = named_items(self.groups, "groups", "['chainid 0', 'resname LIG']")
        if len(given) < 2:
            raise self._error("A distance needs two groups. Give another.", "groups")
        groups = [self._atoms_of(group, "groups") for _, group in given]
        if self.pairs is None:
            self._pairs = np.column_stack(np.triu_indices(len(groups), 1))
        else:
            self._pairs = index_pairs(self.pairs, len(groups), "group")
        names = [
            name or (group if isinstance(group, str) else f"group {k}")
            for k, (name, group) in enumerate(given)
        ]
        self.feature_names_ = [f"{names[i]} - {names[j]}" for i, j in self._pairs.tolist()]
        self.atom_indices_ = np.concatenate(groups)
        self._starts = np.cumsum([0, *map(len, groups[:-1])])
        self._weights = np.concatenate([self._shares(group) for group in groups])
        spanned = [set(self._molecules.molecule[group].tolist()) for group in groups]
        self._between = np.flatnonzero([spanned[i].isdisjoint(spanned[j]) for i, j in self._pairs])
        together = max(map(len, spanned)) > 1
        self._place = Placement(self._molecules, self.atom_indices_, together=together)

    def _shares(self, group: np.ndarray) -> np.ndarray:
        """Each atom's weight in its group's centre."""
        masses = np.array([element_of(self.topology_.atom(k)).mass for k in group.tolist()])
        masses[self._molecules.bead[group]] = _BEAD_MASS
        if self.center == "geometry" or not masses.any():
            masses = np.ones(len(group))
        return masses / masses.sum()

    def _features(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        xyz, cells = self._place(frames, log)
        weighted = xyz * self._weights[:, None]
        centers = np.add.reduceat(weighted, self._starts, axis=1).astype(np.float32)
        first, second = self._pairs.T
        distances = np.linalg.norm(centers[:, first] - centers[:, second], axis=2)
        if len(self._between) and cells[:, :3].any():
            pairs = self._pairs[self._between]
            distances[:, self._between] = nearest_distances(centers, cells, pairs)
        return distances
