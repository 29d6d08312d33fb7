"""Which residues are made of coarse-grained beads.

A bead's name says nothing of an element: mdtraj takes Martini's ROH and GL1 for virtual sites, and
D2A for deuterium. So a coarse-grained system is told by its backbone beads, or else by how far
apart the particles of its residues are.
"""

from collections import Counter
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from msm_revfix.md.residues import is_amino_acid, is_nucleotide, waters_in

# Particles further apart than this, in nm, are beads. Heavy atoms are bonded at about 0.15 nm, and
# the smallest beads at 0.25 nm.
_LEAST_SPACING = 0.2
# A particle named H with a neighbour within this many nm is a hydrogen, whose bond is about 0.1 nm.
_LONGEST_TO_HYDROGEN = 0.125
# Particles closer than this, in nm, count as one. A Go model puts a site on each backbone bead.
_SAME_PLACE = 0.02
# The particles of a residue that are measured. The cost grows as the square of their number.
_MOST_MEASURED = 40
# The names of the backbone bead in the versions of Martini.
_BACKBONE_BEADS = {"BB", "BAS"}


def bead_residues(topology: Any, lengths: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For each residue, whether it is of beads. `lengths` measures pairs of atoms.

    In a coarse-grained system these are all but the residues that show real atoms.
    """
    kinds = [(r.name, r.n_atoms) for r in topology.residues]
    copies = Counter(kinds)
    samples = dict(zip(kinds, topology.residues, strict=True))
    atomic = {}
    has_backbone = False
    majority = 0  # the particles that are spaced like beads, less those that are not
    for kind, residue in samples.items():
        spacings = _spacings(residue, lengths)
        atomic[kind] = _shows_atoms(residue, spacings)
        measured = len(spacings) > 0
        wide = not atomic[kind] and (not measured or np.median(spacings) > _LEAST_SPACING)
        named = any(atom.name in _BACKBONE_BEADS for atom in residue.atoms)
        if named and (wide or residue.is_protein):
            has_backbone = True
        if measured and wide and is_nucleotide(residue):
            has_backbone = True
        if measured and not waters_in(residue, coarse=True):
            n_particles = copies[kind] * residue.n_atoms
            majority += n_particles if wide else -n_particles
    coarse = has_backbone or majority > 0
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
    atoms = [atom.index for atom in residue.atoms][:_MOST_MEASURED]
    if len(atoms) < 2:
        return np.empty(0)
    apart = lengths(np.array(list(product(atoms, atoms)))).reshape(len(atoms), -1)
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
