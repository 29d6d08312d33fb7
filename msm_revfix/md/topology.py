"""Reading a topology, selecting its atoms, and matching them to those of a trajectory."""

import os
import re
from collections.abc import Callable
from itertools import chain, count, pairwise, repeat
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.streams import is_path
from msm_revfix.md.opening import (
    MDFileError,
    ending,
    first_bytes,
    library_warnings_ignored,
    plain_file,
    reason,
    require_file,
)
from msm_revfix.md.residues import is_heavy
from msm_revfix.md.universes import is_universe, universe_as_lists

# The formats from which mdtraj reads a topology, and other endings that they go by.
_KNOWN = ".pdb .gro .psf .prmtop .cif .mmcif .pdbx .mol2 .h5 .lh5 .arc .hoomdxml .gsd".split()  # noqa: SIM905
_ALIASES = {".ent": ".pdb", ".parm7": ".prmtop", ".prm7": ".prmtop", ".hdf5": ".h5"}
# The advice that ends an error about a topology.
_USUAL_FORMATS = "Give a PDB, GRO, PSF or PRMTOP file as {top}."
_FROM_GROMACS = (
    "Make a usable topology with 'gmx editconf -f {tpr} -o top.pdb', and give that as {top}. If "
    "the trajectory holds only a group of the atoms, use 'gmx trjconv -s {tpr} -f run.xtc -dump 0 "
    "-o top.pdb' and choose that group. In Python, an MDAnalysis universe serves too."
)
# The words of a selection that mean a protein, and what each keeps of an amino acid.
_PROTEIN = re.compile(r"\b(is_)?(protein|backbone|sidechain)\b")
_PROTEIN_PARTS = {
    "protein": "",
    "backbone": " and name N CA C O",
    "sidechain": " and not name N CA C O H HA",
}
_NUCLEIC = re.compile(r"\b(is_)?nucleic\b")
# An atom's number, its segment and its residue's number, and then a letter.
_PSF_INSERTION_CODE = re.compile(rb"(?m)^( *\d+ +\S+ +-?\d+)[A-Za-z](?= )")
# An atom's number, a blank segment, and then a residue's number and three names before the charge.
_PSF_NO_SEGMENT = re.compile(rb"(?m)^( *\d+) {5,}(-?\d+[A-Za-z]?(?: +\S+){3} +-?\d*\.\d)")
# What identifies a residue in two topologies, the stricter way first.
_RESIDUE_KEYS: tuple[Callable[[Any], tuple], ...] = (
    lambda residue: (residue.chain.chain_id, residue.resSeq, residue.name),
    lambda residue: (residue.resSeq, residue.name),
)


def load_topology(given: Any) -> Any:
    """The mdtraj topology of a file, a trajectory or a universe; or that of a topology itself."""
    import mdtraj

    if is_path(given):
        topology = _split_merged_residues(_read(given))
    elif is_universe(given):
        topology = topology_from(universe_as_lists(given))
    else:
        topology = getattr(given, "topology", given)
    if not isinstance(topology, mdtraj.Topology) or topology.n_atoms == 0:
        raise _topology_error(f"Found no atoms in {given}.", given)
    return topology


def topology_as_lists(topology: Any) -> dict[str, Any]:
    """A topology as plain lists."""
    return {
        "chains": [chain.chain_id for chain in topology.chains],
        "residues": [
            (r.name, r.chain.index, int(r.resSeq), r.segment_id) for r in topology.residues
        ],
        "atoms": [
            (a.name, getattr(a.element, "symbol", "VS"), a.residue.index) for a in topology.atoms
        ],
        "bonds": [(first.index, second.index) for first, second in topology.bonds],
        "box_angle": box_angle(topology),
    }


def topology_from(parts: dict[str, Any]) -> Any:
    """The inverse of `topology_as_lists`."""
    from mdtraj import Topology, element

    topology = Topology()
    topology._amber_box_angle = parts.get("box_angle", 90.0)
    chains = [topology.add_chain(name) for name in parts["chains"]]
    residues = [topology.add_residue(name, chains[k], *ids) for name, k, *ids in parts["residues"]]
    atoms = [
        topology.add_atom(name, element.get_by_symbol(symbol), residues[k])
        for name, symbol, k in parts["atoms"]
    ]
    for first, second in parts["bonds"]:
        topology.add_bond(atoms[first], atoms[second])
    return topology


def select_atoms(topology: Any, text: str, origin: str, nucleic: Any, amino: Any) -> np.ndarray:
    """The atoms of an mdtraj selection. `origin` names the topology in errors.

    The word `nucleic` selects the residues with the indices `nucleic`. The residues `amino` count
    as protein, although mdtraj does not know their names.
    """

    def with_amino(word: re.Match) -> str:
        return f"({word[0]} or {_residue_term(amino)}{_PROTEIN_PARTS[word[2]]})"

    full = _NUCLEIC.sub(lambda _: _residue_term(nucleic), text)
    try:
        atoms = topology.select(_PROTEIN.sub(with_amino, full) if len(amino) else full)
    except Exception:  # the selection is parsed and then run, and either step can fail
        raise InputError(
            f"Cannot understand the selection {text!r}. Use mdtraj's language, such as "
            "'protein and name CA'. A name with a prime or a sign, or that starts with a digit, "
            """needs quotes of its own, as in: name "C1'"."""
        ) from None
    if len(atoms) == 0:
        raise InputError(
            f"The selection {text!r} matches no atom of {origin}. Check its atom and residue names."
        )
    return atoms


def _residue_term(residues: Any) -> str:
    """A selection of these residues. It has no brackets, which take mdtraj's parser much stack."""
    if not len(residues):
        return "none"
    if residues[-1] - residues[0] == len(residues) - 1:
        return f"resid {residues[0]} to {residues[-1]}"
    return f"resid {' '.join(map(str, residues))}"


def box_angle(topology: Any) -> float:
    """The angle of an Amber box, which its text trajectories do not record."""
    return getattr(topology, "_amber_box_angle", 90.0)


def _read(path: Any) -> Any:
    require_file(path, path)
    if os.path.getsize(path) == 0:
        raise _topology_error(f"Found no atoms in {path}: it is empty.", path)
    try:
        suffix = topology_format(path)
        if suffix in _KNOWN:
            with plain_file(path, suffix) as plain, library_warnings_ignored():
                return _read_plain(plain, suffix)
    except Exception as error:  # each of mdtraj's parsers fails in its own way
        cause = f"Cannot read a topology from {path}: {reason(error)}"
        raise _topology_error(cause, path) from error
    raise _unusable_format(path, suffix)


def _read_plain(path: str, suffix: str) -> Any:
    import mdtraj

    if suffix == ".gro":  # without reading its frames
        with mdtraj.open(path) as file:
            return file.topology
    if suffix == ".psf":
        return _read_psf(path)
    topology = mdtraj.load_topology(path)
    if suffix == ".prmtop":
        return _completed(topology, Path(path).read_text("ascii", "replace"))
    return topology


def amber_section(text: str, flag: str) -> list[str]:
    """The entries of one section of an Amber topology, or none if it lacks that."""
    pattern = rf"%FLAG {flag}\s+(?:%COMMENT.*\n)*%FORMAT *\(\d*[A-Za-z](\d+).*\n([^%]*)"
    found = re.search(pattern, text)
    if found is None:
        return []
    width = int(found[1])
    lines = found[2].splitlines()
    return [line[k : k + width].strip() for line in lines for k in range(0, len(line), width)]


def _completed(topology: Any, text: str) -> Any:
    """An Amber topology with what mdtraj leaves out: the box, and the PDB's own numbering.

    tleap numbers residues from 1. ParmEd's addPDB records their original numbers and chains.
    """
    numbers = [int(number) for number in amber_section(text, "RESIDUE_NUMBER") if number]
    if numbers:
        # The solvent that was added afterwards has no entry, or the number 0.
        all_numbers = chain(np.trim_zeros(numbers, "b"), count(max(numbers) + 1))
        all_chains = chain(amber_section(text, "RESIDUE_CHAINID"), repeat(""))
        chains: list[str] = []
        residues = []
        for residue, number, name in zip(topology.residues, all_numbers, all_chains, strict=False):
            if chains[-1:] != [name]:
                chains.append(name)
            residues.append((residue.name, len(chains) - 1, number, residue.segment_id))
        topology = topology_from(
            topology_as_lists(topology) | {"chains": chains, "residues": residues}
        )
    topology._amber_box_angle = float(next(iter(amber_section(text, "BOX_DIMENSIONS")), 90))
    return topology


def _read_psf(path: str) -> Any:
    """Read a PSF file, mended if it has insertion codes or blank segments, which mdtraj refuses."""
    from mdtraj import load_psf

    given = Path(path).read_bytes()
    text = _PSF_INSERTION_CODE.sub(rb"\1 ", _PSF_NO_SEGMENT.sub(rb"\1 SYS \2", given))
    if text == given:
        return load_psf(path)
    with TemporaryDirectory() as folder:
        copy = Path(folder, "copy.psf")
        copy.write_bytes(text)
        return load_psf(str(copy))


def _split_merged_residues(topology: Any) -> Any:
    """The topology with a residue of its own for each amino acid.

    A GRO file has no insertion codes, so SER82 and SER82A come as one residue with two backbones.
    """
    from mdtraj import Topology

    starts = {index for residue in topology.residues for index in _later_starts(residue)}
    if not starts:
        return topology
    split = Topology()
    copies = {}
    for source in topology.chains:
        new_chain = split.add_chain(source.chain_id)
        for old in source.residues:
            for k, atom in enumerate(old.atoms):
                if k == 0 or atom.index in starts:
                    residue = split.add_residue(old.name, new_chain, old.resSeq, old.segment_id)
                copies[atom.index] = split.add_atom(atom.name, atom.element, residue, atom.serial)
    for first, second in topology.bonds:
        split.add_bond(copies[first.index], copies[second.index])
    return split


def _later_starts(residue: Any) -> list[int]:
    """The atoms at which a residue's names start to repeat, if each part has one backbone."""
    atoms = list(residue.atoms)
    names = [atom.name for atom in atoms]
    if names.count("CA") < 2:
        return []
    starts = [0]
    for k, name in enumerate(names):
        if name in names[starts[-1] : k]:
            starts.append(k)
    parts = [names[a:b] for a, b in pairwise([*starts, len(names)])]
    whole = all(part.count(name) == 1 for part in parts for name in ("N", "CA", "C"))
    return [atoms[k].index for k in starts[1:]] if whole else []


def topology_format(path: Any) -> str:
    """The usual ending of the file's format."""
    if first_bytes(path).startswith((b"%VERSION", b"%FLAG")):
        return ".prmtop"
    suffix = ending(path)
    return _ALIASES.get(suffix, suffix)


def _unusable_format(path: Any, suffix: str) -> InputError:
    fix = _FROM_GROMACS
    if suffix == ".tpr":
        cause = "mdtraj cannot read GROMACS's run input."
    elif suffix in (".top", ".itp"):
        cause = "it is not Amber's current format, and mdtraj cannot read a GROMACS topology."
    else:
        cause = f"the format {suffix or 'without an ending'} is unknown, or holds none."
        fix = _USUAL_FORMATS + " VMD, ParmEd or MDAnalysis can convert it."
    tpr = path if suffix == ".tpr" else "topol.tpr"
    return _topology_error(f"Cannot read a topology from {path}: {cause}", path, fix, tpr)


def _topology_error(cause: str, given: Any, fix: str = _USUAL_FORMATS, tpr: Any = "") -> InputError:
    message = f"{cause} {fix.format(top=option('top'), tpr=tpr)}"
    file = os.fspath(given) if is_path(given) else None
    return InputError(message, argument="top", value=given, file=file)


def atom_order(own: Any, topology: Any) -> np.ndarray | None:
    """For each atom of `topology`, its index in `own`; None if they are in the same order."""
    if own is None or own is topology:
        return None
    if own.n_residues != topology.n_residues:
        if [atom.name for atom in own.atoms] == [atom.name for atom in topology.atoms]:
            return None
        raise _mismatch(f"it has {own.n_residues} residues, not {topology.n_residues}")
    order = np.empty(topology.n_atoms, np.int64)
    for wanted, found in zip(topology.residues, _residues_in_order(own, topology), strict=True):
        atoms = _matched_atoms(found, wanted)
        if atoms is None:
            raise _mismatch(f"its residue {found} does not have the atoms of {wanted}")
        order[[atom.index for atom in wanted.atoms]] = [atom.index for atom in atoms]
    return None if np.array_equal(order, np.arange(len(order))) else order


def _residues_in_order(own: Any, topology: Any) -> list[Any]:
    """The residues of `own` in the order of those of `topology`.

    They are matched by chain, number and name where these tell all apart, and else as they come.
    """
    for key in _RESIDUE_KEYS:
        found = {key(residue): residue for residue in own.residues}
        wanted = [key(residue) for residue in topology.residues]
        if len(found) == len(wanted) and found.keys() == set(wanted):
            return [found[k] for k in wanted]
    return list(own.residues)


def _matched_atoms(found: Any, wanted: Any) -> list[Any] | None:
    """The atoms of the residue `found` in the order of those of `wanted`."""
    atoms = list(found.atoms)
    targets = list(wanted.atoms)
    if len(atoms) != len(targets) or _are_different_amino_acids(found, wanted):
        return None
    if len(atoms) == 1 or [atom.name for atom in atoms] == [atom.name for atom in targets]:
        return atoms
    by_name = {atom.name: atom for atom in atoms}
    names = {target.name for target in targets}
    if len(by_name) == len(atoms) and by_name.keys() == names:
        return [by_name[target.name] for target in targets]
    # Force fields name some atoms in their own ways, and number hydrogens from 1 or from 2. The
    # order is then trusted, unless a heavy atom's name or element contradicts it.
    for atom, target in zip(atoms, targets, strict=True):
        if atom.name != target.name and (is_heavy(atom) or is_heavy(target)):
            elsewhere = atom.name in names or target.name in by_name
            if elsewhere or atom.name[:1] != target.name[:1]:
                return None
    return atoms


def _are_different_amino_acids(first: Any, second: Any) -> bool:
    if first.name == second.name or not (first.is_protein and second.is_protein):
        return False
    codes = {first.code, second.code}
    return len(codes) == 2 and not codes & {None, "X"}


def _mismatch(cause: str) -> MDFileError:
    return MDFileError(
        f"does not match the topology: {cause}. Use trajectories of one system, with the same "
        "names for its atoms."
    )
