"""Which residues are made of coarse-grained beads.

A bead's name says nothing of an element: mdtraj takes Martini's ROH and GL1 for virtual sites, and
D2A for deuterium. So a coarse-grained system is told by its backbone beads, or else by how far
apart the particles of its residues are.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from msm_revfix.md.residues import is_amino_acid, is_nucleotide, waters_in

_LEAST_SPACING = 0.2  # nm: heavy atoms are bonded at about 0.15, and the smallest beads at 0.25
_LONGEST_TO_HYDROGEN = 0.125
_SAME_PLACE = 0.02  # a Go model puts a site on top of each backbone bead
_MOST_MEASURED = 40  # particles of one residue
_BACKBONE_BEADS = {"BB", "BAS"}


def bead_residues(topology: Any, lengths: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For each residue, whether it is of beads. `lengths` measures pairs of atoms.

    In a coarse-grained system these are all but the residues that show real atoms.
    """
    kinds = [(r.name, r.n_atoms) for r in topology.residues]
    copies, samples = Counter(kinds), dict(zip(kinds, topology.residues, strict=True))
    spacings = {kind: _spacings(residue, lengths) for kind, residue in samples.items()}
    atomic = {kind: _shows_atoms(residue, spacings[kind]) for kind, residue in samples.items()}
    votes = {True: 0, False: 0}  # particles, by whether they are as far apart as beads
    has_backbone = False
    for kind, residue in samples.items():
        measured = len(spacings[kind]) > 0
        wide = not atomic[kind] and (not measured or np.median(spacings[kind]) > _LEAST_SPACING)
        named = any(atom.name in _BACKBONE_BEADS for atom in residue.atoms)
        has_backbone |= named and bool(wide or residue.is_protein)
        has_backbone |= measured and bool(wide) and is_nucleotide(residue)
        if measured and not waters_in(residue, coarse=True):
            votes[bool(wide)] += copies[kind] * residue.n_atoms
    coarse = has_backbone or votes[True] > votes[False]
    return np.array([coarse and not atomic[kind] for kind in kinds], bool)


def go_sites(topology: Any) -> np.ndarray:
    """For each atom, whether it is a site that a Martini Go model adds on top of a backbone bead.

    These are listed after the protein, as residues of their own. They take no room.
    """
    atoms = list(topology.atoms)
    if not any(atom.name == "BB" for atom in atoms):
        return np.zeros(len(atoms), bool)
    return np.array(
        [a.name == "CA" and a.residue.n_atoms == 1 and is_amino_acid(a.residue) for a in atoms]
    )


def _spacings(residue: Any, lengths: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """How far each of the first particles is from its nearest; empty if that cannot be told."""
    atoms = np.array([atom.index for atom in residue.atoms][:_MOST_MEASURED], np.int64)
    if len(atoms) < 2:
        return np.empty(0)
    pairs = np.column_stack((np.repeat(atoms, len(atoms)), np.tile(atoms, len(atoms))))
    apart = lengths(pairs).reshape(len(atoms), -1)
    nearest = np.where(apart < _SAME_PLACE, np.inf, apart).min(axis=1)
    return nearest if np.isfinite(nearest).all() else np.empty(0)


def _shows_atoms(residue: Any, spacings: np.ndarray) -> bool:
    """Whether it has a backbone of atoms, or a hydrogen."""
    names = [atom.name.lstrip("0123456789") for atom in residue.atoms]
    if _BACKBONE_BEADS.intersection(names):
        return False
    hydrogen = np.array([name.startswith("H") for name in names])
    if "CA" in names and (hydrogen.any() or "N" in names or "C" in names or "O" in names):
        return True
    return bool((hydrogen[: len(spacings)] & (spacings < _LONGEST_TO_HYDROGEN)).any())
