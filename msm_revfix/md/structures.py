"""Frames of MD files as structures to look at: whole, in named chains, and superposed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from msm_revfix.core.streams import is_path
from msm_revfix.md.files import each_frame, source_name
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.residues import element_of, is_amino_acid, is_heavy
from msm_revfix.md.structure_files import INSERTION_CODES, chain_names, is_polymer
from msm_revfix.md.superposition import superposed
from msm_revfix.md.whole import WholeFrames

# Atoms times frames that are read at a time. That is 120 MB of coordinates.
_ATOMS_AT_ONCE = 10_000_000
# The fewest residues that are superposed on one atom of each. Fewer fix the orientation poorly.
_FEWEST_RESIDUES = 5
# A chain whose centre still shifts by more nm than this after a fit does not move with the others.
# The limit is well above the trembling of a bound chain.
_LOOSE = 0.5
# The names of the oxygen that only the last residue of a protein has.
_CHAIN_END = {"OXT", "OT2", "OC2"}


def solvent_in_features(featurizer: Any) -> list[int]:
    """The atoms of the ions and solvent molecules that a fitted featurizer uses."""
    molecules = featurizer._molecules
    used = np.isin(molecules.residue, molecules.residue[featurizer.atom_indices_])
    return np.flatnonzero(used & molecules.solvent).tolist()


def read_structures(
    frames: Sequence[tuple[Any, int]], molecules: Molecules, solvent: Any = ()
) -> Any:
    """Each (file, frame of the file) as a frame of an mdtraj trajectory, by `WholeFrames`.

    `solvent` is True for all of it, or else the atoms of it to keep. The frames have no box,
    which would not turn with them when they are superposed.
    """
    from mdtraj import Trajectory

    if not len(frames):
        raise ValueError("Give at least one frame to write.")
    topology = molecules.topology
    atoms = None
    if solvent is not True:
        atoms = np.union1d(np.flatnonzero(~molecules.solvent), np.array(solvent, int))
    whole = WholeFrames(molecules, atoms)
    parts = []
    size = max(_ATOMS_AT_ONCE // len(whole.needed), 1)
    for start in range(0, len(frames), size):
        found = _gather(frames[start : start + size], topology, whole.needed)
        parts.append(whole(found, "A frame to write")[0])
    return Trajectory(np.concatenate(parts), in_chains(topology, molecules, whole.atoms))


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
    is_loose = any(np.linalg.norm(shift, axis=1).max() > _LOOSE for shift in shifts)
    if is_loose and len(longest) >= _FEWEST_RESIDUES:
        xyz = superposed(models.xyz, longest)
    return Trajectory(xyz, models.topology)


def _anchors(topology: Any) -> list[list[int]]:
    """For each chain, the atoms to superpose: of the protein, a nucleic acid, or a small solute."""
    residues = list(topology.residues)
    polymers = list(filter(is_polymer, topology.chains))
    protein = ("CA", "BB"), filter(is_amino_acid, residues)
    nucleic = ("C4'", "BB1"), (residue for chain in polymers for residue in chain.residues)
    for names, pool in (protein, nucleic):
        atoms = [atom for residue in pool for atom in residue.atoms if atom.name in names]
        if len(atoms) >= _FEWEST_RESIDUES:
            by_chain = groupby(atoms, lambda atom: atom.residue.chain.index)
            return [[atom.index for atom in chain] for _, chain in by_chain]
    solutes = polymers or residues
    heavy = max(([a.index for a in solute.atoms if is_heavy(a)] for solute in solutes), key=len)
    return [heavy if len(heavy) >= 3 else list(range(topology.n_atoms))]


def _gather(frames: Sequence[tuple[Any, int]], topology: Any, atoms: np.ndarray) -> Coordinates:
    """These atoms of these frames in their order, from one pass over each trajectory."""
    sources, wanted, order = {}, defaultdict(list), []
    for source, number in frames:
        # A trajectory in memory goes by its identity, as hashing one reads all of it.
        key = source if is_path(source) else id(source)
        sources[key] = source
        wanted[key].append(int(number))
        order.append((key, int(number)))
    found = {}
    for k, (key, source) in enumerate(sources.items()):
        for frame in each_frame(source, topology, source_name(source, k), wanted[key], atoms):
            found[key, frame.numbers[0]] = frame
    return Coordinates.joined([found[place] for place in order])


def in_chains(topology: Any, molecules: Molecules, atoms: np.ndarray) -> Any:
    """The topology of these atoms, with a chain for each polymer, and only true bonds."""
    from mdtraj import Topology, element

    result = Topology()
    copies = {}
    is_kept = set(atoms.tolist())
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
    labels = np.where(is_linked, labels, -1)  # ligands and solvent in a row share a piece
    pairs = zip(map(topology.residue, indices), labels.tolist(), strict=True)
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
    last_residues: dict[str, Any] = {}  # of the polymer that has each name
    for residues, is_molecule in pieces:
        name = given[residues[0].chain.index]
        own = {residue.resSeq for residue in residues}
        is_second = (
            is_molecule
            and name in last_residues
            and not _follows_gap(last_residues[name], residues[0])
        )
        if not name or is_second or own & numbers[name]:
            name = next(spare)
        numbers[name] |= own
        if is_molecule:
            last_residues[name] = residues[-1]
        yield name


def _follows_gap(last: Any, first: Any) -> bool:
    """Whether residues are missing between two pieces of one chain."""
    has_ended = any(atom.name in _CHAIN_END for atom in last.atoms)
    return first.chain is last.chain and first.resSeq > last.resSeq + 1 and not has_ended
