"""The molecules of a system, the bonds that hold each together, and the boxes that can hold them.

A topology's bonds are not enough. A GRO file is one chain to mdtraj, with a peptide bond guessed
between any two residues in a row; a ligand or a trace of alpha carbons may have no bonds at all.
So bonds are confirmed, and completed, by their lengths in a few frames. Lengths are in nm.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from msm_revfix.md.beads import bead_residues, go_sites
from msm_revfix.md.box import nearest_distances, usable_cells
from msm_revfix.md.chemistry import Chemistry
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.residues import (
    NUCLEOTIDE_CENTRES,
    element_of,
    is_amino_acid,
    is_heavy,
    is_nucleotide,
    named_atoms,
    solvent_residues,
)

REFERENCE_FRAMES = 7
_HEIGHT, _HEIGHT_FOR_BEADS = 0.45, 0.85  # nm: twice the longest bond
_ATOM_VOLUME, _RESIDUE_VOLUME = 0.0025, 0.03  # nm^3: a quarter of what they take in a protein
_BROKEN = 1.2  # nm
LONGEST_GAP = 2.0
_LONGEST_BACKBONE = 0.25  # a peptide bond is 0.13, and one missing residue leaves 0.3
_BETWEEN_BEADS = 0.5
_BETWEEN_NUCLEOTIDES = 0.85
_LONGEST_LISTED_BOND = 0.7  # a coarse-grained bond
_WITHIN_RESIDUE = 1.2
_COVALENT = (0.11, 0.19)
_TO_HYDROGEN = 0.14  # a bond to sulfur is the longest, and a hydrogen bond is 0.16 or more
_DISULFIDE = 0.23
_PER_RESIDUE = 0.38
_JOINING = {"C": "N", "O3'": "P"}  # in proteins and in nucleic acids
_TERMINAL = {"OXT", "OT2", "OC2", "O2"}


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
        cells = self.cells(frames, FileLog())
        self._measure_box(frames)
        nucleotide = np.array([is_nucleotide(residue) for residue in topology.residues]) & ~amino
        links = BondFinder(topology, amino, nucleotide, xyz, cells)
        self.bead = bead_residues(topology, links.lengths)[self.residue]
        self.heavy = (self.heavy | self.bead) & ~go_sites(topology)
        backbone = links.backbone()
        self._backbone = set(map(tuple, backbone.tolist()))
        pairs = np.unique(np.sort(np.vstack((backbone, links.others())), axis=1), axis=0)
        self._grow_trees(pairs, links)
        ends = self.residue[pairs]
        linked = np.isin(np.arange(len(amino)), ends[ends[:, 0] != ends[:, 1]])
        self.solvent = solvent_residues(topology, amino | linked, self.bead.any())[self.residue]
        ends = ends[(ends[:, 0] != ends[:, 1]) & nucleotide[ends].all(axis=1)]
        self.nucleic = np.isin(self.residue, ends)
        self.chemistry = links.chemistry(np.flatnonzero(~(self.solvent | self.bead | by_names)))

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
        if frames.stale_box is not None:  # superposing the atoms left its size and shape right
            frames = replace(frames, boxes=np.tile(frames.stale_box, (len(frames), 1, 1)))
        boxes = self.cells(frames, FileLog())[:, :3]
        volumes = np.abs(np.linalg.det(boxes))
        usable = np.flatnonzero(volumes)
        self.volume = float(np.median(volumes[usable])) if len(usable) else None
        self.boxed_frame = (frames.xyz[usable[0]].copy(), boxes[usable[0]]) if len(usable) else None

    def _grow_trees(self, pairs: np.ndarray, links: "BondFinder") -> None:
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


class BondFinder:
    """Finds the links of a topology, given some frames and their cells. There may be no frames."""

    def __init__(
        self,
        topology: Any,
        amino: np.ndarray,
        nucleotide: np.ndarray,
        xyz: np.ndarray,
        cells: np.ndarray,
    ) -> None:
        self._topology, self._xyz, self._cells = topology, xyz, cells
        self._amino, self._nucleotide = amino, nucleotide
        self._atoms = list(topology.atoms)
        self._residue = np.array([atom.residue.index for atom in self._atoms])
        self._named = [named_atoms(residue) for residue in topology.residues]

    def lengths(self, pairs: np.ndarray) -> np.ndarray:
        """The median over the frames; with no frames, 0, so that the topology is trusted."""
        if not len(self._xyz):
            return np.zeros(len(pairs))
        return np.median(nearest_distances(self._xyz, self._cells, pairs), axis=0)

    def backbone(self) -> np.ndarray:
        """The peptide and phosphodiester bonds between residues in a row."""
        pairs = _pairs(
            (first[tail], second[head])
            for first, second in pairwise(self._named)
            for tail, head in _JOINING.items()
            if tail in first and head in second
        )
        inner = _pairs((r["CA"], r["C"]) for r in self._named if "CA" in r and "C" in r)
        # A toy model has longer bonds throughout.
        usual = np.median(self.lengths(inner)) if len(inner) else 0
        return self._shorter(pairs, max(_LONGEST_BACKBONE, 1.6 * float(usual)))

    def chemistry(self, atoms: np.ndarray) -> Chemistry:
        """The covalent bonds among these atoms, from their distances."""
        elements = {k: element_of(self._atoms[k]) for k in atoms.tolist()}
        symbols = {k: element.symbol for k, element in elements.items() if element.atomic_number}
        atoms, bonds, directions = np.array(list(symbols), np.int64), _pairs([]), np.empty((0, 3))
        if len(self._xyz) and len(atoms):
            pairs = atoms[_close_pairs(self._xyz[0, atoms], self._cells[0], _COVALENT[1] + 0.02)]
            is_light = np.zeros(len(self._atoms), int)
            is_light[atoms] = [not is_heavy(self._atoms[k]) for k in atoms]
            limits = np.array([_COVALENT[1], _TO_HYDROGEN, 0])[is_light[pairs].sum(axis=1)]
            bonds = self._shorter(pairs, limits)
            steps = (self._xyz[0, bonds[:, 1]] - self._xyz[0, bonds[:, 0]]).astype(float)
            steps -= np.rint(steps @ self._cells[0, 3:6].T) @ self._cells[0, :3]
            directions = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9)
        return Chemistry(symbols, self._residue, bonds, directions)

    def others(self) -> np.ndarray:
        """All links but the backbone's. Most are redundant."""
        kinds = (
            self._within_residues(),
            self._listed_bonds(),
            self._covalent(),
            self._along_chains(),
            self._along_strands(),
        )
        return np.vstack((*kinds, self._strings_of_beads()))

    def _within_residues(self) -> np.ndarray:
        """Each atom and the few before it, one of which is near even where a branch begins."""
        atoms = np.argsort(self._residue, kind="stable")
        pairs = np.vstack([np.column_stack((atoms[:-k], atoms[k:])) for k in range(1, 7)])
        return self._shorter(pairs[self._in_one_residue(pairs)], _WITHIN_RESIDUE)

    def _listed_bonds(self) -> np.ndarray:
        """The topology's own bonds, but not the guessed backbone, nor those that hold an ion."""
        bonds = _pairs((first.index, second.index) for first, second in self._topology.bonds)
        inside = self._in_one_residue(bonds)
        between = _pairs(pair for pair in bonds[~inside] if self._may_join(*pair))
        return np.vstack((bonds[inside], self._shorter(between, _LONGEST_LISTED_BOND)))

    def _may_join(self, i: int, j: int) -> bool:
        first, second = self._atoms[min(i, j)], self._atoms[max(i, j)]
        in_a_row = second.residue.index - first.residue.index == 1
        if in_a_row and _JOINING.get(first.name.replace("*", "'")) == second.name:
            return False
        residues = first.residue, second.residue
        lone = [r.n_atoms == 1 and not self._amino[r.index] for r in residues]
        return lone[0] == lone[1] and not any(r.is_water for r in residues)

    def _covalent(self) -> np.ndarray:
        """Heavy atoms that are a bond apart in every frame."""
        atoms = [a for a in self._atoms if a.residue.n_atoms > 1 and not a.residue.is_water]
        heavy = np.array([atom.index for atom in atoms if is_heavy(atom)], dtype=np.int64)
        if not len(self._xyz) or not len(heavy):
            return _pairs([])
        pairs = heavy[_close_pairs(self._xyz[0, heavy], self._cells[0], _DISULFIDE)]
        sulfur = np.array([atom.name == "SG" for atom in self._atoms])[pairs].all(axis=1)
        lengths = nearest_distances(self._xyz, self._cells, pairs)
        longest = np.where(sulfur, _DISULFIDE, _COVALENT[1])
        return pairs[((lengths > _COVALENT[0]) & (lengths < longest)).all(axis=0)]

    def _along_chains(self) -> np.ndarray:
        """Amino acids in a row that lack backbone atoms, or the residues between them."""
        pairs, limits = [], []
        reach = min(LONGEST_GAP, 0.8 * np.sqrt(self._cells[:, 6, 0].min(initial=np.inf)))
        for first, second in pairwise(self._topology.residues):
            if (
                first.chain is not second.chain
                or not self._amino[[first.index, second.index]].all()
            ):
                continue
            before, after = self._named[first.index], self._named[second.index]
            step = second.resSeq - first.resSeq
            if step > 1 and not _TERMINAL & before.keys():
                limits.append(max(min(_PER_RESIDUE * step, reach), _BETWEEN_BEADS))
            elif "C" not in before or "N" not in after:
                limits.append(_BETWEEN_BEADS)
            else:
                continue
            pairs.append((_centre(before), _centre(after)))
        return self._shorter(_pairs(pairs), np.array(limits))

    def _along_strands(self) -> np.ndarray:
        """Nucleotides in a row in a reduced model, which has no phosphodiester bonds."""
        pairs = []
        for first, second in pairwise(self._topology.residues):
            before, after = self._named[first.index], self._named[second.index]
            both = self._nucleotide[first.index] and self._nucleotide[second.index]
            if both and first.chain is second.chain and "O3'" not in before:
                names = [n for n in (*NUCLEOTIDE_CENTRES, *before) if n in before and n in after]
                pairs += [(before[name], after[name]) for name in names[:1]]
        return self._shorter(_pairs(pairs), _BETWEEN_NUCLEOTIDES)

    def _strings_of_beads(self) -> np.ndarray:
        """Link consecutive residues of one C or P bead, if nearly all in the chain are close."""
        found = [_pairs([])]
        for chain in self._topology.chains:
            lone = [
                r.atom(0) for r in chain.residues if r.n_atoms == 1 and not self._amino[r.index]
            ]
            beads = [a.index for a in lone if a.element and a.element.symbol in ("C", "P")]
            close = self._shorter(_pairs(pairwise(beads)), _LONGEST_LISTED_BOND)
            if len(close) >= max(3, 0.8 * len(beads)):
                found.append(close)
        return np.vstack(found)

    def _in_one_residue(self, pairs: np.ndarray) -> np.ndarray:
        return self._residue[pairs[:, 0]] == self._residue[pairs[:, 1]]

    def _shorter(self, pairs: np.ndarray, limit: Any) -> np.ndarray:
        return pairs[self.lengths(pairs) < limit]


def _pairs(pairs: Any) -> np.ndarray:
    return np.array(list(pairs), dtype=np.int64).reshape(-1, 2)


def _centre(named: dict[str, int]) -> int:
    return named.get("CA", named.get("BB", min(named.values())))


def _close_pairs(xyz: np.ndarray, cell: np.ndarray, distance: float) -> np.ndarray:
    """All pairs nearer than `distance`, through the box too, and some more."""
    if np.isinf(cell[6, 0]):
        return KDTree(xyz).query_pairs(distance, output_type="ndarray")
    heights = 1 / np.linalg.norm(cell[3:6], axis=1)
    depths = (xyz @ cell[3:6].T % 1 * heights) % heights  # below each of three faces
    tree = KDTree(depths, boxsize=heights)
    return tree.query_pairs(distance, p=np.inf, output_type="ndarray")
