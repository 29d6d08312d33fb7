"""Which atoms hold a molecule together.

A topology's bonds are not enough. A GRO file is one chain to mdtraj, with a peptide bond guessed
between any two residues in a row; a ligand or a trace of alpha carbons may have no bonds at all.
So links are confirmed, and completed, by their lengths in a few frames. Lengths are in nm.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from msm_revfix.trajectories.md.box import nearest_distances
from msm_revfix.trajectories.md.residues import is_heavy

LONGEST_GAP = 2.0
_BACKBONE = 0.25  # a peptide bond is 0.13, and one missing residue leaves 0.3
_BETWEEN_BEADS = 0.5
_LISTED = 0.7  # a coarse-grained bond
_WITHIN_RESIDUE = 1.2
_COVALENT = (0.11, 0.19)
_DISULFIDE = 0.23
_PER_RESIDUE = 0.38
_JOINING = {"C": "N", "O3'": "P"}  # in proteins and in nucleic acids
_TERMINAL = {"OXT", "OT2", "OC2", "O2"}


class Links:
    """Finds the links of a topology, given some frames and their cells. There may be no frames."""

    def __init__(self, topology: Any, amino: np.ndarray, xyz: np.ndarray, cells: np.ndarray):
        self._topology, self._amino, self._xyz, self._cells = topology, amino, xyz, cells
        self._atoms = list(topology.atoms)
        self._residue = np.array([atom.residue.index for atom in self._atoms])
        self._named = [{atom.name: atom.index for atom in r.atoms} for r in topology.residues]

    def lengths(self, pairs: np.ndarray) -> np.ndarray:
        """The median over the frames; with no frames, 0, so that the topology is believed."""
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
        return self._shorter(pairs, max(_BACKBONE, 1.6 * float(usual)))

    def others(self) -> np.ndarray:
        """All links but the backbone's. Most are redundant."""
        kinds = self._within_residues(), self._listed(), self._covalent(), self._along_chains()
        return np.vstack((*kinds, self._strings_of_beads()))

    def _within_residues(self) -> np.ndarray:
        """Each atom and the few before it, one of which is near even where a branch begins."""
        atoms = np.argsort(self._residue, kind="stable")
        pairs = np.vstack([np.column_stack((atoms[:-k], atoms[k:])) for k in range(1, 7)])
        return self._shorter(pairs[self._in_one_residue(pairs)], _WITHIN_RESIDUE)

    def _listed(self) -> np.ndarray:
        """The topology's own bonds, but not the guessed backbone, nor those that hold an ion."""
        bonds = _pairs((first.index, second.index) for first, second in self._topology.bonds)
        inside = self._in_one_residue(bonds)
        between = _pairs(pair for pair in bonds[~inside] if self._may_join(*pair))
        return np.vstack((bonds[inside], self._shorter(between, _LISTED)))

    def _may_join(self, i: int, j: int) -> bool:
        first, second = self._atoms[min(i, j)], self._atoms[max(i, j)]
        in_a_row = second.residue.index - first.residue.index == 1
        if in_a_row and _JOINING.get(first.name) == second.name:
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

    def _strings_of_beads(self) -> np.ndarray:
        """Residues of one carbon or phosphorus, where nearly all of a chain's are next in line."""
        found = [_pairs([])]
        for chain in self._topology.chains:
            lone = [
                r.atom(0) for r in chain.residues if r.n_atoms == 1 and not self._amino[r.index]
            ]
            beads = [a.index for a in lone if a.element and a.element.symbol in ("C", "P")]
            close = self._shorter(_pairs(pairwise(beads)), _LISTED)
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
