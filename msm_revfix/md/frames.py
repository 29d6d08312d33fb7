"""Some frames of a trajectory, as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.md.box import box_vectors


@dataclass(frozen=True)
class Coordinates:
    """Lengths are in nm and times in ps. The arrays may be the caller's: never write to them."""

    numbers: np.ndarray  # in the file, from 0
    xyz: np.ndarray
    boxes: np.ndarray | None = None  # three row vectors a frame, as the file has them
    times: np.ndarray | None = None
    steps: np.ndarray | None = None  # of the integrator
    topology: Any = None  # the file's own
    # If the atoms were superposed without their box, `boxes` is None, and this is one of them.
    stale_box: np.ndarray | None = None

    @classmethod
    def starting_at(cls, start: int, xyz: np.ndarray, *fields: Any, **named: Any) -> "Coordinates":
        """Consecutive frames, of which the first has the number `start`."""
        return cls(start + np.arange(len(xyz)), xyz, *fields, **named)

    @classmethod
    def of(cls, trajectory: Any, start: int = 0) -> "Coordinates":
        """An mdtraj trajectory whose first frame has the number `start`."""
        boxes = box_vectors(trajectory.unitcell_lengths, trajectory.unitcell_angles)
        return cls.starting_at(
            start, trajectory.xyz, boxes, trajectory.time, topology=trajectory.topology
        )

    @classmethod
    def joined(cls, parts: list["Coordinates"]) -> "Coordinates":
        """The positions and boxes of all the parts."""
        boxes = [np.zeros((len(p), 3, 3)) if p.boxes is None else p.boxes for p in parts]
        numbers, xyz = [p.numbers for p in parts], [p.xyz for p in parts]
        return cls(np.concatenate(numbers), np.concatenate(xyz), np.concatenate(boxes))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: Any) -> "Coordinates":
        boxes, times, steps = (
            None if array is None else array[key] for array in (self.boxes, self.times, self.steps)
        )
        numbers, xyz = self.numbers[key], self.xyz[key]
        return Coordinates(numbers, xyz, boxes, times, steps, self.topology, self.stale_box)
