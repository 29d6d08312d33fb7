"""Frames of MD files as structures to look at: whole, in named chains, and superposed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from msm_revfix.md.files import each_frame, source_name
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.molecules import REFERENCE_FRAMES, Molecules
from msm_revfix.md.residues import element_of, is_amino_acid, is_heavy
from msm_revfix.md.structure_files import INSERTION_CODES, chain_names, is_polymer
from msm_revfix.md.superposition import superposed
from msm_revfix.md.topology import is_path, load_topology
from msm_revfix.md.whole import WholeFrames

_ATOMS_AT_ONCE = 10_000_000
_FEWEST_RESIDUES = 5  # to superpose on one atom of each
_LOOSE = 0.5  # nm: the shift beyond which a chain does not move with the others
_CHAIN_END = {"OXT", "OT2", "OC2"}


def solvent_in_features(featurizer: Any) -> list[int]:
    """The atoms of the ions and solvent molecules that a fitted featurizer uses."""
    molecules = featurizer._molecules
    used = np.isin(molecules.residue, molecules.residue[np.ravel(featurizer.atom_indices_)])
    return np.flatnonzero(used & molecules.solvent).tolist()


def read_structures(frames: Sequence[tuple[Any, int]], topology: Any, solvent: Any = ()) -> Any:
    """Each (file, frame of the file) as a frame of an mdtraj trajectory, by `WholeFrames`.

    The frames have no box, which would not turn with them when they are superposed.
    """
    from mdtraj import Trajectory

    if not len(frames):
        raise ValueError("Give at least one frame to write.")
    topology, parts, whole = load_topology(topology), [], None
    size = max(_ATOMS_AT_ONCE // topology.n_atoms, 1)
    for start in range(0, len(frames), size):
        found = _gather(frames[start : start + size], topology)
        whole = whole or WholeFrames(topology, found[:REFERENCE_FRAMES], solvent)
        parts.append(whole(found, "A frame to write")[0])
    assert whole is not None
    return Trajectory(np.concatenate(parts), in_chains(topology, whole.molecules, whole.atoms))


def aligned(models: Any) -> Any:
    """The frames that `read_structures` gave, superposed on the first.

    The fit is on all chains if they move as one. If not, as when a peptide binds, it is on the
    longest, so that the poses of the others can be compared.
    """
    from mdtraj import Trajectory

    chains = _anchors(models.topology)
    xyz = superposed(models.xyz, np.concatenate(chains))
    shifts = (xyz[:, chain].mean(axis=1) - xyz[0, chain].mean(axis=0) for chain in chains)
    longest = max(chains, key=len)
    if len(longest) >= _FEWEST_RESIDUES and any(
        np.linalg.norm(shift, axis=1).max() > _LOOSE for shift in shifts
    ):
        xyz = superposed(models.xyz, longest)
    return Trajectory(xyz, models.topology)


def _anchors(topology: Any) -> list[list[int]]:
    """For each chain, the atoms to superpose: of the protein, a nucleic acid, or a small solute."""
    residues = list(topology.residues)
    for names, pool in (
        (("CA", "BB"), filter(is_amino_acid, residues)),
        (("C4'", "BB1"), (r for c in filter(is_polymer, topology.chains) for r in c.residues)),
    ):
        atoms = [atom for residue in pool for atom in residue.atoms if atom.name in names]
        if len(atoms) >= _FEWEST_RESIDUES:
            by_chain = groupby(atoms, lambda atom: atom.residue.chain.index)
            return [[atom.index for atom in chain] for _, chain in by_chain]
    solutes = [list(chain.atoms) for chain in filter(is_polymer, topology.chains)]
    solutes = solutes or [list(residue.atoms) for residue in residues]
    heavy = max(([atom.index for atom in atoms if is_heavy(atom)] for atoms in solutes), key=len)
    return [heavy if len(heavy) >= 3 else list(range(topology.n_atoms))]


def _gather(frames: Sequence[tuple[Any, int]], topology: Any) -> Coordinates:
    # Trajectories in memory go by their identity, as hashing one reads all of it.
    keys = [source if is_path(source) else id(source) for source, _ in frames]
    sources, wanted = {}, defaultdict(list)
    for key, (source, number) in zip(keys, frames, strict=True):
        sources[key] = source
        wanted[key].append(int(number))
    found = {
        (key, int(frame.numbers[0])): frame
        for k, (key, source) in enumerate(sources.items())
        for frame in each_frame(source, topology, source_name(source, k), wanted[key])
    }
    pairs = zip(keys, frames, strict=True)
    return Coordinates.joined([found[key, int(number)] for key, (_, number) in pairs])


def in_chains(topology: Any, molecules: Molecules, atoms: np.ndarray) -> Any:
    """The topology of these atoms, with a chain for each polymer, and only true bonds."""
    from mdtraj import Topology, element

    result, copies, is_kept = Topology(), {}, set(atoms.tolist())
    pieces = list(_pieces(topology, molecules, atoms))
    for (residues, _), name in zip(pieces, _names(topology, pieces), strict=True):
        chain = result.add_chain(name)
        for source in residues:
            residue = result.add_residue(source.name, chain, source.resSeq, source.segment_id)
            for atom in source.atoms:
                if atom.index in is_kept:
                    kind = element.virtual if molecules.bead[atom.index] else element_of(atom)
                    copies[atom.index] = result.add_atom(atom.name, kind, residue)
    for first, second in topology.bonds:
        i, j = first.index, second.index
        if i in copies and j in copies and molecules.molecule[i] == molecules.molecule[j]:
            result.add_bond(copies[i], copies[j])
    return result


Piece = tuple[list[Any], bool]  # residues in a row, and whether they are one molecule


def _pieces(topology: Any, molecules: Molecules, atoms: np.ndarray) -> Iterator[Piece]:
    """The user's chains, cut where a polymer begins or ends, and where a number would repeat."""
    indices, first = np.unique(molecules.residue[atoms], return_index=True)
    labels = molecules.molecule[atoms[first]]
    is_linked = (np.bincount(labels)[labels] > 1) | molecules.amino[atoms[first]]
    residues, labels = map(topology.residue, indices), np.where(is_linked, labels, -1)
    pairs = zip(residues, labels.tolist(), strict=True)
    for (_, label), group in groupby(pairs, lambda pair: (pair[0].chain.index, pair[1])):
        piece: list[Any] = []
        seen: Counter[int] = Counter()
        for residue, _ in group:
            times = seen[residue.resSeq]
            if times and (piece[-1].resSeq != residue.resSeq or times == len(INSERTION_CODES)):
                yield piece, label >= 0
                piece, seen = [], Counter()
            piece.append(residue)
            seen[residue.resSeq] += 1
        yield piece, label >= 0


def _names(topology: Any, pieces: list[Piece]) -> Iterator[str]:
    """The user's name for each piece, unless two polymers or two residues would then be alike."""
    given = [(chain.chain_id or "").strip() for chain in topology.chains]
    taken = set(given)
    spare = (name for name in chain_names() if name not in taken)
    numbers: dict[str, set[int]] = defaultdict(set)
    ends: dict[str, Any] = {}  # the last residue of the polymer that has each name
    for residues, is_molecule in pieces:
        name, own = given[residues[0].chain.index], {residue.resSeq for residue in residues}
        is_second = is_molecule and name in ends and not _follows_gap(ends[name], residues[0])
        if not name or is_second or own & numbers[name]:
            name = next(spare)
        numbers[name] |= own
        if is_molecule:
            ends[name] = residues[-1]
        yield name


def _follows_gap(last: Any, first: Any) -> bool:
    """Whether residues are missing between two pieces of one chain."""
    has_ended = any(atom.name in _CHAIN_END for atom in last.atoms)
    return first.chain is last.chain and first.resSeq > last.resSeq + 1 and not has_ended
