"""Reading a topology, and selecting its atoms."""

import os
import re
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.plain import (
    ending,
    first_bytes,
    library_warnings_ignored,
    plain_file,
    reason,
    require_file,
)

_KNOWN = ".pdb .gro .psf .prmtop .cif .mmcif .pdbx .mol2 .h5 .lh5 .arc .hoomdxml .gsd".split()  # noqa: SIM905
_ALIASES = {".ent": ".pdb", ".parm7": ".prmtop", ".prm7": ".prmtop", ".hdf5": ".h5"}
_ADVICE = "Give a PDB, GRO, PSF or PRMTOP file as top."
_FROM_GROMACS = (
    "Make a usable topology with 'gmx editconf -f {tpr} -o top.pdb', and give that as top. If the "
    "trajectory holds only a group of the atoms, use 'gmx trjconv -s {tpr} -f run.xtc -dump 0 -o "
    "top.pdb' and choose that group."
)
_PSF_INSERTION_CODE = re.compile(rb"(?m)^( *\d+ +\S+ +-?\d+)[A-Za-z](?= )")
_AMBER_BOX = re.compile(rb"%FLAG BOX_DIMENSIONS\s+(?:%.*\s+)+(\S+)")


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def load_topology(given: Any) -> Any:
    """A file, an mdtraj trajectory or an mdtraj topology, as the last."""
    import mdtraj

    topology = _parted(_read(given)) if is_path(given) else getattr(given, "topology", given)
    if not isinstance(topology, mdtraj.Topology) or topology.n_atoms == 0:
        raise ValueError(f"Found no atoms in {given}. {_ADVICE}")
    return topology


def select_atoms(topology: Any, text: str, origin: str) -> np.ndarray:
    try:
        atoms = topology.select(text)
    except Exception:  # the selection is parsed and then run, and either step can fail
        raise ValueError(
            f"Cannot understand the selection {text!r}. Use mdtraj's language, such as "
            "'protein and name CA'."
        ) from None
    if len(atoms) == 0:
        raise ValueError(
            f"The selection {text!r} matches no atom of {origin}. Check its atom and residue names."
        )
    return atoms


def box_angle(topology: Any) -> float:
    """The angle of an Amber box, which its text trajectories do not record."""
    return getattr(topology, "_amber_box_angle", 90.0)


def _read(path: Any) -> Any:
    import mdtraj

    require_file(path, path)
    if os.path.getsize(path) == 0:
        raise ValueError(f"Found no atoms in {path}: it is empty. {_ADVICE}")
    try:
        if (suffix := _format(path)) in _KNOWN:
            with plain_file(path, suffix) as plain, library_warnings_ignored():
                if suffix == ".gro":  # without reading its frames
                    with mdtraj.open(plain) as file:
                        return file.topology
                if suffix == ".psf":
                    return _read_psf(plain)
                topology = mdtraj.load_topology(plain)
                if suffix == ".prmtop" and (box := _AMBER_BOX.search(Path(plain).read_bytes())):
                    topology._amber_box_angle = float(box[1])
                return topology
    except Exception as error:  # each of mdtraj's parsers fails in its own way
        raise ValueError(
            f"Cannot read a topology from {path}: {reason(error)} {_ADVICE}"
        ) from error
    raise ValueError(f"Cannot read a topology from {path}: {_unusable(path, suffix)}")


def _read_psf(path: str) -> Any:
    """mdtraj refuses the insertion codes that CHARMM writes, as in 82A."""
    from mdtraj import load_psf

    text, n_codes = _PSF_INSERTION_CODE.subn(rb"\1 ", Path(path).read_bytes())
    if not n_codes:
        return load_psf(path)
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.psf")).write_bytes(text)
        return load_psf(str(copy))


def _parted(topology: Any) -> Any:
    """With its own residue for each amino acid.

    A GRO file has no insertion codes, so SER82 and SER82A come as one residue with two backbones.
    """
    from mdtraj import Topology

    starts = {index for residue in topology.residues for index in _later_starts(residue)}
    if not starts:
        return topology
    parted, copies = Topology(), {}
    for source in topology.chains:
        chain = parted.add_chain(source.chain_id)
        for old in source.residues:
            for k, atom in enumerate(old.atoms):
                if k == 0 or atom.index in starts:
                    residue = parted.add_residue(old.name, chain, old.resSeq, old.segment_id)
                copies[atom.index] = parted.add_atom(atom.name, atom.element, residue, atom.serial)
    for first, second in topology.bonds:
        parted.add_bond(copies[first.index], copies[second.index])
    return parted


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


def _format(path: Any) -> str:
    head, suffix = first_bytes(path), ending(path)
    if head.startswith((b"%VERSION", b"%FLAG")):
        return ".prmtop"
    return _ALIASES.get(suffix, suffix)


def _unusable(path: Any, suffix: str) -> str:
    if suffix == ".tpr":
        return "mdtraj cannot read GROMACS's run input. " + _FROM_GROMACS.format(tpr=path)
    if suffix in (".top", ".itp"):
        return (
            "it is not Amber's current format, and mdtraj cannot read a GROMACS topology. "
            + _FROM_GROMACS.format(tpr="topol.tpr")
        )
    return (
        f"the format {suffix or 'without an ending'} is unknown, or holds none. {_ADVICE} VMD, "
        "ParmEd or MDAnalysis can convert it."
    )
