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
from msm_revfix.trajectories.md.molecules import REFERENCE_FRAMES, Molecules
from msm_revfix.trajectories.md.placement import Placement
from msm_revfix.trajectories.md.residues import element_of
from msm_revfix.trajectories.md.topology import is_path, load_topology

_ATOMS_AT_ONCE = 10_000_000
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
    """Write each (file, frame of the file) as one model of a PDB file, with a remark a line."""
    write_models(path, read_structures(frames, topology, solvent=solvent, align=align), remarks)


def read_structures(
    frames: Sequence[tuple[Any, int]], topology: Any, *, solvent: bool = False, align: bool = False
) -> Any:
    """Each (file, frame of the file) as a frame of an mdtraj trajectory.

    Molecules are whole and a complex is together. With `align`, the frames are superposed on the
    first. They have no box, which would not turn with them.
    """
    from mdtraj import Trajectory

    if not len(frames):
        raise ValueError("Give at least one frame to write.")
    topology, parts, molecules = load_topology(topology), [], None
    size = max(_ATOMS_AT_ONCE // topology.n_atoms, 1)
    for start in range(0, len(frames), size):
        found = _gather(frames[start : start + size], topology)
        molecules = molecules or Molecules(topology, found[:REFERENCE_FRAMES])
        atoms = np.flatnonzero(~molecules.solvent | solvent)
        placement = Placement(molecules, atoms, together=True)
        parts.append(placement(found, FileLog("A frame to write"))[0])
    assert molecules is not None
    models = Trajectory(np.concatenate(parts), _by_molecule(topology, molecules, atoms))
    if align:
        models.superpose(models[0], atom_indices=_core(topology, molecules, atoms))
    return models


def write_models(path: Any, models: Any, remarks: Sequence[str] | None = None) -> None:
    """Write the frames of an mdtraj trajectory as the models of a PDB file."""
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
    # Trajectories in memory go by their identity, as hashing one reads all of it.
    keys = [source if is_path(source) else id(source) for source, _ in frames]
    sources, wanted = {}, defaultdict(list)
    for key, (source, number) in zip(keys, frames, strict=True):
        sources[key] = source
        wanted[key].append(int(number))
    found = {
        key: read_frames(source, topology, source_name(source, k), wanted[key])
        for k, (key, source) in enumerate(sources.items())
    }
    pairs = zip(keys, frames, strict=True)
    return Coordinates.joined([found[key][int(number)] for key, (_, number) in pairs])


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
