"""The links between atoms that hold a molecule together.

A topology's bonds are not enough. A GRO file is one chain to mdtraj, with a peptide bond guessed
between any two residues in a row; a ligand or a trace of alpha carbons may have no bonds at all.
So bonds are confirmed, and completed, by their lengths in a few frames. Lengths are in nm.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from msm_revfix.md.box import close_pairs, nearest_distances
from msm_revfix.md.chemistry import Chemistry
from msm_revfix.md.residues import NUCLEOTIDE_CENTRES, element_of, first_named, named_atoms

# The longest link across missing residues. A longer one might join two different molecules.
LONGEST_GAP = 2.0
# The longest bond of a backbone. A peptide bond is 0.13, and one missing residue leaves 0.3.
_LONGEST_BACKBONE = 0.25
# The distance between alpha carbons in a row, and so the most that a missing residue can span.
_PER_RESIDUE = 0.38
# The longest links between residues in a row of a reduced model. Each leaves some room above the
# usual distance, for amino acids and for nucleotides.
_BETWEEN_BEADS = 0.5
_BETWEEN_NUCLEOTIDES = 0.85
# The longest bond of a topology that is believed. It allows for those of coarse-grained models.
_LONGEST_LISTED_BOND = 0.7
# The longest link within a residue. It is generous, as these atoms need not be bonded.
_WITHIN_RESIDUE = 1.2
# The range of covalent bonds between heavy atoms, from a triple bond to one with sulfur.
_SHORTEST_COVALENT = 0.11
_LONGEST_COVALENT = 0.19
# The longest bond to a hydrogen, which is that of sulfur. A hydrogen bond is 0.16 or more.
_TO_HYDROGEN = 0.14
# The longest disulfide bond, whose usual length is 0.205.
_DISULFIDE = 0.23
# The atoms that join a residue to the next, in proteins and in nucleic acids.
_JOINING = {"C": "N", "O3'": "P"}
# The names of the oxygen that only the last residue of a protein has.
_TERMINAL = {"OXT", "OT2", "OC2", "O2"}


class BondFinder:
    """Finds the links of a topology, as arrays with a row of two atoms for each.

    Args:
        residue, heavy: for each atom, its residue's index, and whether it is a heavy atom.
        amino, nucleotide: for each residue, whether it is one.
        xyz, cells: a few frames, or none, and their cells as in `box`.
    """

    def __init__(
        self,
        topology: Any,
        residue: np.ndarray,
        heavy: np.ndarray,
        amino: np.ndarray,
        nucleotide: np.ndarray,
        xyz: np.ndarray,
        cells: np.ndarray,
    ) -> None:
        self._topology = topology
        self._residue = residue
        self._heavy = heavy
        self._amino = amino
        self._nucleotide = nucleotide
        self._xyz = xyz
        self._cells = cells
        self._atoms = list(topology.atoms)
        self._named = [named_atoms(residue) for residue in topology.residues]

    def lengths(self, pairs: np.ndarray) -> np.ndarray:
        """Each pair's median distance. Without frames it is 0, so that the topology is trusted."""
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
        atoms = np.array(list(symbols), np.int64)
        bonds = _pairs([])
        directions = np.empty((0, 3))
        if len(self._xyz) and len(atoms):
            pairs = self._close_pairs(atoms, _LONGEST_COVALENT + 0.02)
            n_heavy = self._heavy[pairs].sum(axis=1)
            bonds = self._shorter(pairs, np.array([0, _TO_HYDROGEN, _LONGEST_COVALENT])[n_heavy])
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
            *self._strings_of_beads(),
        )
        return np.vstack(kinds)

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
        """Whether a listed bond between two residues is evidence that they are one molecule."""
        first = self._atoms[min(i, j)]
        second = self._atoms[max(i, j)]
        in_a_row = second.residue.index - first.residue.index == 1
        if in_a_row and _JOINING.get(first.name.replace("*", "'")) == second.name:
            return False
        residues = first.residue, second.residue
        lone = [r.n_atoms == 1 and not self._amino[r.index] for r in residues]
        return lone[0] == lone[1] and not any(r.is_water for r in residues)

    def _covalent(self) -> np.ndarray:
        """Heavy atoms that are a bond apart in every frame, other than ions and water."""
        may_bond = np.array([r.n_atoms > 1 and not r.is_water for r in self._topology.residues])
        atoms = np.flatnonzero(self._heavy & may_bond[self._residue])
        if not len(self._xyz) or not len(atoms):
            return _pairs([])
        pairs = self._close_pairs(atoms, _DISULFIDE)
        sulfur = np.array([atom.name == "SG" for atom in self._atoms])[pairs].all(axis=1)
        lengths = nearest_distances(self._xyz, self._cells, pairs)
        longest = np.where(sulfur, _DISULFIDE, _LONGEST_COVALENT)
        return pairs[((lengths > _SHORTEST_COVALENT) & (lengths < longest)).all(axis=0)]

    def _in_a_row(self, is_kind: np.ndarray) -> Iterator[tuple[dict, dict, int]]:
        """For neighbours of one kind in a chain: their atoms, and the step in their numbers."""
        for first, second in pairwise(self._topology.residues):
            i, j = first.index, second.index
            if is_kind[i] and is_kind[j] and first.chain is second.chain:
                yield self._named[i], self._named[j], second.resSeq - first.resSeq

    def _along_chains(self) -> np.ndarray:
        """Amino acids in a row that lack backbone atoms, or the residues between them."""
        pairs, limits = [], []
        # A link must stay well within half the box's height, or its nearest image is in doubt.
        reach = min(LONGEST_GAP, 0.8 * np.sqrt(self._cells[:, 6, 0].min(initial=np.inf)))
        for before, after, step in self._in_a_row(self._amino):
            if step > 1 and not _TERMINAL & before.keys():
                limits.append(max(min(_PER_RESIDUE * step, reach), _BETWEEN_BEADS))
            elif "C" not in before or "N" not in after:
                limits.append(_BETWEEN_BEADS)
            else:
                continue
            pairs.append([first_named(r, ("CA", "BB"), min(r.values())) for r in (before, after)])
        return self._shorter(_pairs(pairs), limits)

    def _along_strands(self) -> np.ndarray:
        """Nucleotides in a row in a reduced model, which has no phosphodiester bonds."""
        pairs = []
        for before, after, _ in self._in_a_row(self._nucleotide):
            shared = [n for n in (*NUCLEOTIDE_CENTRES, *before) if n in before and n in after]
            if shared and "O3'" not in before:
                pairs.append((before[shared[0]], after[shared[0]]))
        return self._shorter(_pairs(pairs), _BETWEEN_NUCLEOTIDES)

    def _strings_of_beads(self) -> Iterator[np.ndarray]:
        """Links of consecutive residues of one C or P bead, if nearly all in a chain are close."""
        for chain in self._topology.chains:
            lone = [
                r.atom(0) for r in chain.residues if r.n_atoms == 1 and not self._amino[r.index]
            ]
            beads = [a.index for a in lone if a.element and a.element.symbol in ("C", "P")]
            close = self._shorter(_pairs(pairwise(beads)), _LONGEST_LISTED_BOND)
            if len(close) >= max(3, 0.8 * len(beads)):
                yield close

    def _close_pairs(self, atoms: np.ndarray, distance: float) -> np.ndarray:
        """The pairs of these atoms that are this close in the first frame, and some more."""
        return atoms[close_pairs(self._xyz[0, atoms], self._cells[0], distance)]

    def _in_one_residue(self, pairs: np.ndarray) -> np.ndarray:
        return self._residue[pairs[:, 0]] == self._residue[pairs[:, 1]]

    def _shorter(self, pairs: np.ndarray, limit: Any) -> np.ndarray:
        return pairs[self.lengths(pairs) < limit]


def _pairs(pairs: Any) -> np.ndarray:
    return np.array(list(pairs), dtype=np.int64).reshape(-1, 2)
