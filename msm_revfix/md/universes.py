"""MDAnalysis's universes and atom groups, which are known by their attributes alone."""

import os
import threading
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from msm_revfix.md.frames import Coordinates, StoredPositions
from msm_revfix.md.opening import NM_PER_ANGSTROM, library_warnings_ignored

# A universe has one current frame, so only one thread at a time may move it.
_LOCK = threading.RLock()
# Frames are told apart by about so many of their atoms.
_MARKED_ATOMS = 8


@dataclass(frozen=True, eq=False)
class UniverseRun:
    """The frames that an atom group has in one file. Their positions are read when needed."""

    topology: Any
    frames: Coordinates
    file: str  # its name without the folder; empty if there is none, or several

    @property
    def xyz(self) -> Any:
        """By this attribute, a trajectory in memory is told from other inputs."""
        return self.frames.xyz


def is_universe(given: Any) -> bool:
    return hasattr(given, "universe") and hasattr(given, "atoms")


def universe_as_lists(given: Any) -> dict[str, Any]:
    """The topology of the atoms, as `topology_from` takes it."""
    from mdtraj.core.element import Element

    atoms = given.atoms.unique

    def column(name: str, default: Any) -> list[Any]:
        return np.broadcast_to(getattr(atoms, name, default), len(atoms)).tolist()

    names = column("names", "X")
    segments = column("segids", "")
    chain_ids = column("chainIDs", "")
    residue_names = column("resnames", "UNK")
    numbers = column("resids", 1)
    is_new_chain = np.diff(atoms.segindices, prepend=-1) != 0
    is_new_chain[1:] |= np.not_equal(chain_ids[1:], chain_ids[:-1])
    is_new_residue = is_new_chain | (np.diff(atoms.resindices, prepend=-1) != 0)
    chain = (np.cumsum(is_new_chain) - 1).tolist()
    # Without a known element, a name's first letter stands for it, as it does in a GRO file.
    symbols = []
    for name, symbol in zip(names, column("elements", ""), strict=True):
        guesses = symbol.upper(), name.lstrip("0123456789")[:1].upper()
        symbols.append(next((own for own in guesses if own in Element._elements_by_symbol), "VS"))
    bonds = atoms.intra_bonds.indices if hasattr(atoms, "bonds") else []
    return {
        "chains": [chain_ids[k][:1] for k in np.flatnonzero(is_new_chain)],
        "residues": [
            (residue_names[k], chain[k], numbers[k], segments[k])
            for k in np.flatnonzero(is_new_residue)
        ],
        "atoms": list(zip(names, symbols, (np.cumsum(is_new_residue) - 1).tolist(), strict=True)),
        "bonds": np.searchsorted(atoms.indices, bonds).tolist(),
    }


def universe_runs(given: Any, topology: Any) -> list[UniverseRun]:
    """A run for each file of the universe, or one for all if MDAnalysis made them continuous."""
    atoms = given.universe.atoms[given.atoms.unique.indices]  # An updating group is held fixed.
    reader = given.universe.trajectory
    marked = atoms[:: max(len(atoms) // _MARKED_ATOMS, 1)]

    def about(step: Any) -> tuple[Any, ...]:
        box = step.triclinic_dimensions
        return np.zeros((3, 3)) if box is None else box.copy(), step.time, marked.positions

    numbers = np.arange(len(reader))
    boxes, times, marks = map(np.array, zip(*_visit(reader, numbers, about), strict=True))
    xyz = StoredPositions(partial(_positions, atoms), numbers, len(atoms))
    frames = Coordinates(numbers, xyz, NM_PER_ANGSTROM * boxes, times, None, topology, marks=marks)
    parts = getattr(reader, "readers", [reader])
    if sum(map(len, parts)) != len(reader):
        return [UniverseRun(topology, frames, "")]
    cuts = pairwise(np.cumsum([0, *map(len, parts)]))
    return [
        UniverseRun(topology, frames[start:stop], os.path.basename(str(part.filename or "")))
        for part, (start, stop) in zip(parts, cuts, strict=True)
    ]


def _positions(group: Any, numbers: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    own = group[atoms]
    found = _visit(group.universe.trajectory, numbers, lambda _: own.positions)
    return np.array(found, np.float32) * np.float32(NM_PER_ANGSTROM)


def _visit(reader: Any, numbers: np.ndarray, take: Any) -> list[Any]:
    """`take` of each of these frames. The universe is left at the frame where it was."""
    with _LOCK, library_warnings_ignored():
        before = reader.frame
        try:
            return [take(reader[number]) for number in numbers.tolist()]
        finally:
            reader[before]
