"""Frames of MD files as structures to look at."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import count, cycle, groupby
from pathlib import Path
from string import ascii_letters, ascii_uppercase, digits
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.files import read_frames, source_name
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.md.molecules import Molecules
from msm_revfix.trajectories.md.placement import Placement
from msm_revfix.trajectories.md.residues import element_of
from msm_revfix.trajectories.md.topology import load_topology

_CHAIN_NAMES = ascii_letters.swapcase() + digits


def write_structures(
    path: Any,
    frames: Sequence[tuple[Any, int]],
    topology: Any,
    *,
    solvent: bool = False,
    align: bool = True,
    remarks: Sequence[str] | None = None,
) -> None:
    """Write each (file, frame of the file) as one model of a PDB file, with a remark a line.

    Molecules are whole and a complex is together. With `align`, the models are superposed on the
    first. The file has no box, which would not turn with them.
    """
    from mdtraj import Trajectory

    if not len(frames):
        raise ValueError("Give at least one frame to write.")
    topology = load_topology(topology)
    found = _gather(frames, topology)
    molecules = Molecules(topology, found)
    atoms = np.flatnonzero(~molecules.solvent | solvent)
    xyz = Placement(molecules, atoms, together=True)(found, FileLog("A frame to write"))[0]
    models = Trajectory(xyz, _by_molecule(topology, molecules, atoms))
    if align:
        models.superpose(models[0], atom_indices=_core(topology, molecules, atoms))
    models.save_pdb(str(path))
    lines = (line for remark in remarks or () for line in remark.splitlines())
    head = "".join(f"REMARK   1 {line}\n" for line in lines)
    numbers = count(1)  # the format counts models from 1, and mdtraj from 0
    body = re.sub(r"(?m)^MODEL .*", lambda _: f"MODEL {next(numbers):8}", Path(path).read_text())
    body = _with_insertion_codes(body, models.topology)
    Path(path).write_bytes((head + body).encode("ascii", "backslashreplace"))


def _with_insertion_codes(text: str, topology: Any) -> str:
    """mdtraj keeps no codes, and a viewer would merge the residues 82, 82A and 82B."""
    codes = []
    for _, alike in groupby(topology.residues, lambda r: (r.chain.index, r.resSeq)):
        for residue, code in zip(alike, cycle(" " + ascii_uppercase)):
            codes += [code] * residue.n_atoms
    if set(codes) == {" "}:
        return text
    each = cycle(codes)
    return re.sub(r"(?m)^((?:ATOM  |HETATM).{20}).", lambda line: line[1] + next(each), text)


def _gather(frames: Sequence[tuple[Any, int]], topology: Any) -> Coordinates:
    wanted = defaultdict(list)
    for file, number in frames:
        wanted[file].append(int(number))
    found = {
        file: read_frames(file, topology, source_name(file, k), numbers)
        for k, (file, numbers) in enumerate(wanted.items())
    }
    return Coordinates.joined([found[file][int(number)] for file, number in frames])


def _core(topology: Any, molecules: Molecules, atoms: np.ndarray) -> np.ndarray:
    """The rows of `atoms` to superpose: the alpha carbons, or else the heavy atoms, or else all."""
    alpha = molecules.amino & [atom.name == "CA" for atom in topology.atoms]
    for chosen, least in ((alpha, 5), (molecules.heavy & ~molecules.solvent, 3)):
        if np.count_nonzero(chosen[atoms]) >= least:
            return np.flatnonzero(chosen[atoms])
    return np.arange(len(atoms))


def _by_molecule(topology: Any, molecules: Molecules, atoms: np.ndarray) -> Any:
    """The topology of these atoms, with a chain for each protein molecule and only true bonds."""
    from mdtraj import Topology

    taken = {chain.chain_id for chain in topology.chains}
    spare = [name for name in _CHAIN_NAMES if name not in taken] or list(_CHAIN_NAMES)
    names = (spare[k % len(spare)] for k in count())
    last: tuple[Any, Any] = None, None
    result, copies, last_residue = Topology(), {}, None
    for atom in map(topology.atom, atoms):
        if (source := atom.residue) is not last_residue:
            key = (
                source.chain,
                molecules.molecule[atom.index] if molecules.amino[atom.index] else -1,
            )
            if key != last:
                keeps_name = source.chain is not last[0] or key[1] == -1
                own = (source.chain.chain_id or "").strip() if keeps_name else ""
                chain = result.add_chain(own or next(names))
            residue = result.add_residue(source.name, chain, source.resSeq, source.segment_id)
            last, last_residue = key, source
        copies[atom.index] = result.add_atom(atom.name, element_of(atom), residue)
    for first, second in topology.bonds:
        i, j = first.index, second.index
        if i in copies and j in copies and molecules.molecule[i] == molecules.molecule[j]:
            result.add_bond(copies[i], copies[j])
    return result
