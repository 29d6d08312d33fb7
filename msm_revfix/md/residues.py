"""What a residue is, judged by its atoms, and names that tell residues apart."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from msm_revfix.core.printing import listed

# The residue names of a calcium ion, whose one atom CA is no alpha carbon.
_CALCIUM = {"CA", "CAL", "CA2", "CA2+", "CA+2", "CA+", "C0", "ION"}
# These count as solvent however few there are.
_IONS_OF_SEVERAL_ATOMS = {"SO4", "PO4", "NO3", "CO3", "NH4", "CLO4"}
# The atom names of metals whose element mdtraj may miss.
_METAL = re.compile(r"(ZN|MG|MN|LI|RB|AG|AU)[\d+]*")
# The atom names of GROMACS's virtual sites for CH3 and NH3.
_DUMMY_MASS = re.compile(r"M[CN][A-Z]?\d")
# The residue names that a nucleotide may have, and those that nothing else has.
_NUCLEOTIDE = re.compile(r"[DR]?[ACGTUI][35N]?|ADE|CYT|GUA|THY|URA")
_ONLY_NUCLEOTIDE = re.compile(r"(D[ACGT]|R[ACGU])[35NX]?")
# A residue with these atoms is a nucleotide whatever its name.
_SUGAR = {"C1'", "C3'", "C4'", "O3'"}
# Residue names of water, in addition to those that mdtraj knows.
_WATER_MODELS = {"T3P", "T4P", "T5P", "TP3", "TP4", "TIP5", "SPC", "SPCE", "OPC", "OPC3", "SWM4"}
# The water molecules in each solvent residue of Martini and SIRAH.
_WATERS_IN_A_BEAD = {"W": 4, "WF": 4, "WN": 4, "PW": 4, "SW": 3, "TW": 2, "WT4": 11}
# The first of these that is there stands for a nucleotide: in atoms, Martini, 3SPN, SIRAH, a trace.
NUCLEOTIDE_CENTRES = ("C1'", "C4'", "BB2", "DS", "S", "C1X", "P")
# A molecule is a cosolvent if it has at least this many copies, and at most this many heavy atoms.
# The first limit keeps a few copies of a ligand in the solute, and the second keeps lipids there.
_SOLVENT_COPIES = 20
_SOLVENT_HEAVY_ATOMS = 12


def element_of(atom: Any) -> Any:
    """The element, where mdtraj's guess from a name or a repartitioned mass may be wrong.

    It takes HG for mercury in a PDB file without elements, and ZN for no element in a GRO file.
    """
    name = atom.name.lstrip("0123456789").upper()
    guess = atom.element
    if guess is not None and guess.symbol == name[:1]:
        return guess
    from mdtraj import element

    residue = atom.residue
    if name.startswith(("H", "C", "N", "O", "S")) and not name.startswith(("CL", "SE")):
        has_hydrogen = name[0] == "H" and any(a.element is element.hydrogen for a in residue.atoms)
        if has_hydrogen or is_amino_acid(residue):
            return element.get_by_symbol(name[0])
    elif _DUMMY_MASS.fullmatch(name) and is_amino_acid(residue):
        return element.virtual
    elif (metal := _METAL.fullmatch(name)) and (residue.n_atoms == 1 or name in ("ZN", "MG")):
        return element.get_by_symbol(metal[1])
    return guess or element.virtual


def is_heavy(atom: Any) -> bool:
    """Whether the atom is not hydrogen, a virtual site, or helium.

    Helium is what mdtraj guesses for a hydrogen with a repartitioned mass.
    """
    return element_of(atom).atomic_number > 2


def is_amino_acid(residue: Any) -> bool:
    """Whether the residue has N, CA and C, or the bead that stands for them in a reduced model."""
    names = {atom.name for atom in residue.atoms}
    if names <= {"CA", "CB"}:
        return "CA" in names and residue.name.upper() not in _CALCIUM
    return residue.is_protein or "BB" in names or names >= {"N", "CA", "C"}


def named_atoms(residue: Any) -> dict[str, int]:
    """The index of each atom by its name, with a sugar's C1* spelled C1'."""
    return {atom.name.replace("*", "'"): atom.index for atom in residue.atoms}


def first_named(atoms: dict[str, int], names: Iterable[str], default: Any = None) -> Any:
    """The index of the first of these names that is among a residue's `named_atoms`."""
    return next((atoms[name] for name in names if name in atoms), default)


def is_nucleotide(residue: Any) -> bool:
    """Whether the residue has a nucleotide's sugar or name. It may be a free one, such as ATP."""
    names = named_atoms(residue).keys()
    if names >= _SUGAR or _ONLY_NUCLEOTIDE.fullmatch(residue.name):
        return True
    return bool(_NUCLEOTIDE.fullmatch(residue.name) and names & set(NUCLEOTIDE_CENTRES))


def waters_in(residue: Any, coarse: bool) -> int:
    """The water molecules that a residue stands for: several for a Martini or SIRAH bead."""
    if residue.is_water or residue.name in _WATER_MODELS:
        return 1
    return _WATERS_IN_A_BEAD.get(residue.name, 0) if coarse else 0


def solvent_residues(topology: Any, polymer: np.ndarray, coarse: bool) -> np.ndarray:
    """For each residue, whether it is water, an ion, or one of many small or coarse molecules."""
    residues = list(topology.residues)
    copies = Counter(residue.name for residue in residues)

    def is_solvent(residue: Any) -> bool:
        if waters_in(residue, coarse):
            return True
        if polymer[residue.index]:
            return False
        if coarse:
            return residue.n_atoms == 1 or copies[residue.name] >= _SOLVENT_COPIES
        heavy = [element_of(atom).symbol for atom in residue.atoms if is_heavy(atom)]
        return (
            residue.n_atoms == 1
            or heavy == ["O"]
            or residue.name.upper() in _IONS_OF_SEVERAL_ATOMS
            or (copies[residue.name] >= _SOLVENT_COPIES and len(heavy) <= _SOLVENT_HEAVY_ATOMS)
        )

    solvent = np.array([is_solvent(residue) for residue in residues])
    if solvent.all():  # then whatever is not water is the solute
        solvent = np.array([waters_in(residue, coarse) > 0 for residue in residues])
    return solvent & ~solvent.all()


def atom_names(topology: Any, atoms: Iterable[int]) -> dict[int, str]:
    """Such as "ALA2 CA", with the atom's index after # where its residue has two of that name."""
    residues = residue_names(topology)
    names = {}
    for atom in map(topology.atom, atoms):
        name = f"{residues[atom.residue.index]} {atom.name}"
        if sum(other.name == atom.name for other in atom.residue.atoms) > 1:
            name += f"#{atom.index}"
        names[atom.index] = name
    return names


def residue_names(topology: Any) -> list[str]:
    """Such as "ALA2"; "B:ALA2" where another chain has an ALA2; "ALA2#41" if that is not enough.

    The number after # is the residue's index, `resid` in a selection.
    A name that ends in a digit is set off from the number, as in "XK2_263".
    """
    residues = list(topology.residues)
    plain = [f"{r.name}{'_' if r.name[-1:].isdigit() else ''}{r.resSeq}" for r in residues]
    count = Counter(plain)
    chained = [
        name if count[name] == 1 or topology.n_chains == 1 else f"{_chain(residue.chain)}:{name}"
        for residue, name in zip(residues, plain, strict=True)
    ]
    count = Counter(chained)
    return [name if count[name] == 1 else f"{plain[k]}#{k}" for k, name in enumerate(chained)]


def residue_counts(topology: Any, residues: np.ndarray) -> str:
    """Such as "128 POPC, 30 CHL"."""
    counts = Counter(topology.residue(k).name for k in np.unique(residues).tolist())
    return listed([f"{n:,} {name}" for name, n in counts.most_common()], 4)


def _chain(chain: Any) -> str:
    return (chain.chain_id or "").strip() or str(chain.index)
