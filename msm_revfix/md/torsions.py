"""The four atoms of each named dihedral of proteins and nucleic acids.

Those of nucleic acids follow the IUPAC-IUB nomenclature for polynucleotide chains.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.md.box import offset
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.placement import gathering_shifts
from msm_revfix.md.residues import is_nucleotide, named_atoms

# The names of the dihedrals of each kind of polymer.
PROTEIN = ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4", "chi5")
NUCLEIC = ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi")
# Alpha to zeta are the runs of four along these atoms, each with the offset of its residue.
_BACKBONE = (
    *((-1, "O3'"), (0, "P"), (0, "O5'"), (0, "C5'"), (0, "C4'")),
    *((0, "C3'"), (0, "O3'"), (1, "P"), (1, "O5'")),
)


def torsions(
    topology: Any, molecules: Molecules, kinds: Sequence[str]
) -> Iterator[tuple[str, list[int]]]:
    """Each dihedral of these kinds, kind by kind, except those that span a break in a chain."""
    from mdtraj.geometry import dihedral

    solute = np.flatnonzero(~molecules.solvent)
    of_solute = topology.subset(solute)  # mdtraj would search all the water for each kind
    residues = map(topology.residue, np.unique(molecules.residue[solute]))
    nucleotides = {r.index: named_atoms(r) for r in residues if is_nucleotide(r)}
    by_bonds = _backbone_by_bonds(molecules) if {"phi", "psi"} & set(kinds) else []
    for kind in kinds:
        if kind in PROTEIN:
            found = solute[getattr(dihedral, f"indices_{kind}")(of_solute)].tolist()
        elif kind == "chi":
            found = [_glycosidic(atoms, molecules.parent) for atoms in nucleotides.values()]
        else:
            run = _BACKBONE[NUCLEIC.index(kind) :][:4]
            found = [[nucleotides.get(k + d, {}).get(name) for d, name in run] for k in nucleotides]
        found = [four for four in found if None not in four and molecules.follow_backbone(four)]
        named = {(four[1], four[2]) for four in found}
        more = [four for own, four in by_bonds if own == kind and (four[1], four[2]) not in named]
        if more:
            found = sorted(found + more, key=lambda four: four[1])
        for four in found:
            yield kind, four


def _backbone_by_bonds(molecules: Molecules) -> list[tuple[str, list[int]]]:
    """Phi and psi whatever the atoms are called, as in CHARMM's caps or across a ring's closure.

    Beside a protein, a small molecule with such bonds is a ligand, and is left out.
    """
    peptides = set(molecules.molecule[molecules.amino].tolist())
    return [
        (kind, four)
        for kind, four in molecules.chemistry.backbone_dihedrals()
        if not peptides or molecules.molecule[four[1]] in peptides
    ]


def _glycosidic(atoms: dict[str, int], parent: np.ndarray) -> list[int | None]:
    """The atoms of a nucleotide's chi, with None for any that it lacks."""
    sugar = atoms.get("C1'")
    carbon = atoms.get("C5")
    if sugar is None:
        return [None]
    if carbon is not None and (parent[carbon] == sugar or parent[sugar] == carbon):
        base = "C5", "C4"  # pseudouridine
    else:
        base = ("N9", "C4") if "N9" in atoms else ("N1", "C2")
    return [atoms.get(name) for name in ("O4'", "C1'", *base)]


def dihedral_angles(xyz: np.ndarray, fours: np.ndarray) -> np.ndarray:
    """The angle of each four atoms in each frame, in radians. mdtraj's would hold the GIL."""
    sides = np.empty((2, len(xyz), len(fours)), np.float32)
    _fill_sides(xyz, fours, sides)
    return np.arctan2(*sides)


@compiled(allocates=False, fastmath=True)
def _fill_sides(xyz: np.ndarray, fours: np.ndarray, sides: np.ndarray) -> None:
    """The sine and the cosine but for a common factor (Blondel and Karplus, 1996)."""
    for frame in range(len(xyz)):
        at = xyz[frame]
        for k in range(len(fours)):
            ax, ay, az = offset(at, fours[k, 0], fours[k, 1])
            bx, by, bz = offset(at, fours[k, 1], fours[k, 2])
            cx, cy, cz = offset(at, fours[k, 2], fours[k, 3])
            x, y, z = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
            u, v, w = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            sides[0, frame, k] = (ax * x + ay * y + az * z) * np.sqrt(bx * bx + by * by + bz * bz)
            sides[1, frame, k] = u * x + v * y + w * z


def side_by_side(four: np.ndarray, molecule: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The four atoms in each frame, with each new molecule in its image nearest the atom before."""
    four = four.astype(np.float64)
    bounds = np.arange(3)  # two groups of one atom each
    for k in range(1, 4):
        if molecule[k] not in molecule[:k]:
            pair = np.ascontiguousarray(four[:, k - 1 : k + 1], np.float32)
            four[:, molecule == molecule[k]] -= gathering_shifts(pair, cells, bounds, 1)[:, 1:]
    return four
