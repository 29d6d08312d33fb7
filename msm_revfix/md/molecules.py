"""The molecules of a system, a tree of bonds that holds each together, and its usable boxes.

Lengths are in nm.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from msm_revfix.md.beads import bead_residues, go_sites
from msm_revfix.md.bonds import LONGEST_GAP, BondFinder
from msm_revfix.md.box import usable_cells
from msm_revfix.md.files import first_frames
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.residues import is_amino_acid, is_heavy, is_nucleotide, solvent_residues
from msm_revfix.md.topology import load_topology

# The frames in which bonds are measured. The median of a few is safe from one distorted frame.
REFERENCE_FRAMES = 7
# The least height of a usable box is twice the longest bond, between atoms or between beads.
_HEIGHT = 0.45
_HEIGHT_FOR_BEADS = 0.85
# A usable box has this many nm^3 for each atom and for each amino acid, which is a quarter of what
# they take in a protein.
_ATOM_VOLUME = 0.0025
_RESIDUE_VOLUME = 0.03
# A link counts as broken beyond twice its usual length, but never below this, which no bond nears.
_BROKEN = 1.2


class Molecules:
    """The molecules of a topology, inferred from it and from a few frames.

    Attributes, with one entry an atom:
        residue, molecule: the index of each.
        heavy, bead: whether it is a heavy atom or a coarse-grained bead, and whether the latter.
        amino, nucleic, solvent: whether it is in an amino acid, in a strand of DNA or RNA, and in
            solvent or an ion.
        parent: its parent in a spanning tree of the molecule's bonds. A root is its own parent.
        longest: the length beyond which the bond to its parent counts as broken.
        depth_order: all atoms, each after its parent.

    `chemistry` has the covalent bonds of the solute. With `by_names` it has none, which gives the
    features that dataset files before format 3 were made with. `volume` is that of the box in nm^3,
    and `boxed_frame` the positions and box vectors of the first frame that has a box. Without one,
    both are None.
    """

    def __init__(self, topology: Any, frames: Coordinates, by_names: bool = False) -> None:
        self.topology = topology
        atoms = list(topology.atoms)
        amino = np.array([is_amino_acid(residue) for residue in topology.residues])
        self.residue = np.array([atom.residue.index for atom in atoms])
        self.heavy = np.array([is_heavy(atom) for atom in atoms])
        self.amino = amino[self.residue]
        has_only_beads = amino.any() and not any(atom.name in ("N", "C") for atom in atoms)
        self._least_height = _HEIGHT_FOR_BEADS if has_only_beads else _HEIGHT
        self._least_volume = max(_ATOM_VOLUME * len(atoms), _RESIDUE_VOLUME * amino.sum())

        frames = frames[np.isfinite(frames.xyz).all(axis=(1, 2))][:REFERENCE_FRAMES]
        xyz = np.ascontiguousarray(frames.xyz, np.float32)
        cells = self.cells(frames, FileLog())
        self._measure_box(frames)
        nucleotide = np.array([is_nucleotide(residue) for residue in topology.residues]) & ~amino
        links = BondFinder(topology, self.residue, self.heavy, amino, nucleotide, xyz, cells)
        self.bead = bead_residues(topology, links.lengths)[self.residue]
        self.heavy = (self.heavy | self.bead) & ~go_sites(topology)

        backbone = links.backbone()
        self._backbone = set(map(tuple, backbone.tolist()))
        pairs = np.unique(np.sort(np.vstack((backbone, links.others())), axis=1), axis=0)
        self._grow_trees(pairs, links)

        joined = self.residue[pairs]  # the pairs of residues that have a link between them
        joined = joined[joined[:, 0] != joined[:, 1]]
        in_polymer = amino.copy()
        in_polymer[joined] = True
        self.solvent = solvent_residues(topology, in_polymer, self.bead.any())[self.residue]
        self.nucleic = np.isin(self.residue, joined[nucleotide[joined].all(axis=1)])
        self.chemistry = links.chemistry(np.flatnonzero(~(self.solvent | self.bead | by_names)))

    @classmethod
    def of(cls, top: Any, sources: Sequence, by_names: bool = False) -> "Molecules":
        """Those of a topology or its file, by the first frames of these trajectories."""
        topology = load_topology(top)
        return cls(topology, first_frames(sources, topology, REFERENCE_FRAMES), by_names)

    @property
    def largest(self) -> np.ndarray:
        """The atoms of the largest molecule."""
        return np.flatnonzero(self.molecule == np.bincount(self.molecule).argmax())

    @property
    def fits_placeholder(self) -> bool:
        """Whether there are so few atoms that a cube of 1 nm could be their real box."""
        return self._least_volume < 1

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

    def _measure_box(self, frames: Coordinates) -> None:
        """Set `volume` and `boxed_frame`."""
        if frames.stale_box is not None:  # superposing the atoms left its size and shape right
            frames = replace(frames, boxes=np.tile(frames.stale_box, (len(frames), 1, 1)))
        boxes = self.cells(frames, FileLog())[:, :3]
        volumes = np.abs(np.linalg.det(boxes))
        usable = np.flatnonzero(volumes)
        self.volume = float(np.median(volumes[usable])) if len(usable) else None
        self.boxed_frame = (frames.xyz[usable[0]].copy(), boxes[usable[0]]) if len(usable) else None

    def _grow_trees(self, pairs: np.ndarray, links: BondFinder) -> None:
        """Find the molecules, and in each the spanning tree of its shortest links."""
        n = len(self.residue)
        # One is added to each length, because SciPy takes a weight of zero for no link.
        graph = coo_array((links.lengths(pairs) + 1.0, pairs.T.astype(np.int32)), shape=(n, n))
        forest = minimum_spanning_tree(graph).tocoo()
        self.molecule = connected_components(forest, directed=False)[1]
        # One search covers all the trees, from an extra node that holds their roots.
        roots = np.unique(self.molecule, return_index=True)[1]
        edges = np.array([np.r_[forest.row, np.full(len(roots), n)], np.r_[forest.col, roots]])
        tree = coo_array((np.ones(edges.shape[1]), edges.astype(np.int32)), shape=(n + 1, n + 1))
        order, parent = breadth_first_order(tree, n, directed=False)
        self.depth_order = order[1:].astype(np.int64)
        self.parent = parent[:n].astype(np.int64)
        self.parent[roots] = roots
        lengths = links.lengths(np.column_stack((np.arange(n), self.parent)))
        self.longest = np.maximum(np.where(lengths < LONGEST_GAP, 2.0 * lengths, 0), _BROKEN)
