"""The one place that knows a system's molecules, and which boxes can hold them."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from msm_revfix.trajectories.md.box import usable_cells
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.links import LONGEST_GAP, Links
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.md.residues import is_amino_acid, is_heavy, solvent_residues

REFERENCE_FRAMES = 7
_HEIGHT, _HEIGHT_FOR_BEADS = 0.45, 0.85  # nm: twice the longest bond
_ATOM_VOLUME, _RESIDUE_VOLUME = 0.0025, 0.03  # nm^3: a quarter of what they take in a protein
_BROKEN = 1.2  # nm


class Molecules:
    """The molecules of a topology, told from it and from a few frames.

    Attributes, with one entry an atom:
        residue, molecule: the index of each.
        heavy, amino, solvent: whether it is a heavy atom, in an amino acid, in solvent or an ion.
        parent: the atom that it hangs on, in a tree of short links; a root hangs on itself.
        longest: the length past which that link is broken.
        depth_order: all atoms, each after its parent.
    """

    def __init__(self, topology: Any, frames: Coordinates) -> None:
        atoms = list(topology.atoms)
        amino = np.array([is_amino_acid(residue) for residue in topology.residues])
        self.residue = np.array([atom.residue.index for atom in atoms])
        self.heavy = np.array([is_heavy(atom) for atom in atoms])
        self.amino = amino[self.residue]
        beads = amino.any() and not any(atom.name in ("N", "C") for atom in atoms)
        self._least_height = _HEIGHT_FOR_BEADS if beads else _HEIGHT
        self._least_volume = max(_ATOM_VOLUME * len(atoms), _RESIDUE_VOLUME * amino.sum())

        frames = frames[np.isfinite(frames.xyz).all(axis=(1, 2))][:REFERENCE_FRAMES]
        xyz = np.ascontiguousarray(frames.xyz, np.float32)
        links = Links(topology, amino, xyz, self.cells(frames, FileLog()))
        backbone = links.backbone()
        self._backbone = set(map(tuple, backbone.tolist()))
        pairs = np.unique(np.sort(np.vstack((backbone, links.others())), axis=1), axis=0)
        self._grow_trees(pairs, links)
        ends = self.residue[pairs]
        linked = np.isin(np.arange(len(amino)), ends[ends[:, 0] != ends[:, 1]])
        self.solvent = solvent_residues(topology, amino, linked)[self.residue]

    def cells(self, frames: Coordinates, log: FileLog) -> np.ndarray:
        """The cell of each frame, as in `box`, without the boxes that cannot hold the system."""
        limits = self._least_height, float(self._least_volume)
        cells, n_ignored = usable_cells(frames.boxes, frames.xyz, *limits)
        if n_ignored:
            log.note("the periodic box is a placeholder, or cannot hold the atoms. It is ignored.")
        return cells

    def follow_backbone(self, atoms: list[int]) -> bool:
        """Whether each of the atoms is in the residue of the one before, or bonded to that one."""
        steps = pairwise(atoms)
        return all(self.residue[i] == self.residue[j] or (i, j) in self._backbone for i, j in steps)

    def _grow_trees(self, pairs: np.ndarray, links: Links) -> None:
        n = len(self.residue)
        graph = coo_array((links.lengths(pairs) + 1.0, pairs.T.astype(np.int32)), shape=(n, n))
        forest = minimum_spanning_tree(graph).tocoo()
        self.molecule = connected_components(forest, directed=False)[1]
        # One search covers all the trees, from an extra node that holds their roots.
        roots = np.unique(self.molecule, return_index=True)[1]
        ends = np.array([np.r_[forest.row, np.full(len(roots), n)], np.r_[forest.col, roots]])
        tree = coo_array((np.ones(ends.shape[1]), ends.astype(np.int32)), shape=(n + 1, n + 1))
        order, parent = breadth_first_order(tree, n, directed=False)
        self.depth_order, self.parent = order[1:].astype(np.int64), parent[:n].astype(np.int64)
        self.parent[roots] = roots
        lengths = links.lengths(np.column_stack((np.arange(n), self.parent)))
        self.longest = np.maximum(np.where(lengths < LONGEST_GAP, 2.0 * lengths, 0), _BROKEN)
