"""Some frames of a trajectory, whose positions are arrays or are still in their file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.md.box import box_vectors

# Atoms times frames that are loaded at a time. That is 12 MB, which bounds a worker's memory.
CHUNK_ATOMS = 1_000_000


@dataclass(frozen=True)
class StoredPositions:
    """Positions that have not been read yet, so that only those which are used need to be.

    `read(places, atoms)` gives those of some atoms, in rising order, in the frames at these places.
    """

    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    places: np.ndarray
    n_atoms: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.places), self.n_atoms, 3

    def __getitem__(self, rows: Any) -> "StoredPositions":
        return replace(self, places=self.places[rows])


@dataclass(frozen=True)
class Coordinates:
    """Lengths are in nm and times in ps. The arrays may be the caller's: never write to them."""

    numbers: np.ndarray  # in the file, from 0
    xyz: Any  # an array, or `StoredPositions` until the frames are `loaded`
    boxes: np.ndarray | None = None  # three row vectors a frame, as the file has them
    times: np.ndarray | None = None
    steps: np.ndarray | None = None  # of the integrator
    topology: Any = None  # the file's own
    # If the atoms were superposed without their box, `boxes` is None, and this is one of them.
    stale_box: np.ndarray | None = None
    atoms: np.ndarray | None = None  # those that `xyz` holds, in rising order, unless it holds all
    marks: np.ndarray | None = None  # numbers that tell frames apart more cheaply than positions do

    @classmethod
    def starting_at(cls, start: int, xyz: Any, *fields: Any, **named: Any) -> "Coordinates":
        """Consecutive frames, of which the first has the number `start`."""
        return cls(start + np.arange(xyz.shape[0]), xyz, *fields, **named)

    @classmethod
    def of(cls, trajectory: Any, start: int = 0) -> "Coordinates":
        """An mdtraj trajectory whose first frame has the number `start`."""
        boxes = box_vectors(trajectory.unitcell_lengths, trajectory.unitcell_angles)
        return cls.starting_at(
            start, trajectory.xyz, boxes, trajectory.time, topology=trajectory.topology
        )

    @classmethod
    def joined(cls, parts: list["Coordinates"]) -> "Coordinates":
        """The positions, boxes and times of all the parts, which hold the same atoms."""
        numbers = np.concatenate([part.numbers for part in parts])
        xyz = np.concatenate([part.xyz for part in parts])
        boxes = [np.zeros((len(p), 3, 3)) if p.boxes is None else p.boxes for p in parts]
        times = [part.times for part in parts if part.times is not None]
        all_times = np.concatenate(times) if len(times) == len(parts) else None
        return cls(numbers, xyz, np.concatenate(boxes), all_times, atoms=parts[0].atoms)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> "Coordinates":
        by_frame = ("numbers", "xyz", "boxes", "times", "steps", "marks")
        arrays = {name: getattr(self, name) for name in by_frame}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def positions(self, atoms: np.ndarray) -> np.ndarray:
        """A new array with these atoms of each frame."""
        xyz, columns = self.holding(atoms)
        return xyz if isinstance(self.xyz, StoredPositions) else xyz.take(columns, axis=1)

    def holding(self, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array that holds at least these atoms, and their columns in it."""
        if isinstance(self.xyz, StoredPositions):
            if not len(self):
                return np.empty((0, len(atoms), 3), np.float32), np.arange(len(atoms))
            return self.xyz.read(self.xyz.places, atoms), np.arange(len(atoms))
        if self.atoms is None:
            return self.xyz, atoms
        columns = np.searchsorted(self.atoms, atoms)
        assert np.array_equal(self.atoms[columns], atoms)
        return self.xyz, columns

    def loaded(self, atoms: np.ndarray | None = None) -> "Coordinates":
        """The frames with an array of these atoms, in rising order; by default of all."""
        if atoms is None:
            return replace(self, xyz=self.positions(np.arange(self.xyz.shape[1])))
        return replace(self, xyz=self.positions(atoms), atoms=atoms)

    def in_chunks(
        self, atoms: np.ndarray | None, most: int = CHUNK_ATOMS
    ) -> Iterator["Coordinates"]:
        """The frames `loaded` a few at a time, and never more than `most`."""
        n_atoms = self.xyz.shape[1] if atoms is None else len(atoms)
        size = min(max(CHUNK_ATOMS // n_atoms, 2), most)
        for start in range(0, len(self), size):
            yield self[start : start + size].loaded(atoms)
