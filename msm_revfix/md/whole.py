"""Frames with whole molecules, as a person or an MD engine expects them."""

from functools import cached_property
from typing import Any

import numpy as np

from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.placement import Placement


class WholeFrames:
    """Makes molecules whole, and puts each in its image nearest to the solute.

    Attributes:
        atoms: those that are kept, in rising order; by default all.
        needed: those that the frames must hold for that.
    """

    def __init__(self, molecules: Molecules, atoms: np.ndarray | None = None) -> None:
        self._molecules = molecules
        self.atoms = np.arange(molecules.topology.n_atoms) if atoms is None else atoms
        self._place = Placement(molecules, self.atoms, together=True)
        self.needed = self._place.needed

    @cached_property
    def _topology(self) -> Any:
        whole = self._molecules.topology
        return whole if len(self.atoms) == whole.n_atoms else whole.subset(self.atoms)

    def __call__(self, frames: Coordinates, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The positions, and the box vectors unless some frame has no usable box.

        Most formats keep only a box's lengths and angles, and take its first side to lie along x
        and its second in the xy plane. So each frame is turned with its box until that holds.
        """
        xyz, cells = self._place(frames, FileLog(name))
        if frames.boxes is None or not np.linalg.det(cells[:, :3]).all():
            return xyz, None
        boxes = np.array(frames.boxes, float)
        if not np.triu(boxes, 1).any():
            return xyz, boxes
        boxes[np.linalg.det(boxes) < 0] *= -1  # the same lattice, and no mirror image of the atoms
        turned = np.linalg.cholesky(boxes @ boxes.transpose(0, 2, 1))
        return (xyz @ np.linalg.solve(boxes, turned)).astype(np.float32), turned

    def trajectory(self, frames: Coordinates, name: str) -> Any:
        """The same as an mdtraj trajectory."""
        from mdtraj import Trajectory

        xyz, boxes = self(frames, name)
        trajectory = Trajectory(xyz, self._topology, frames.times)
        if boxes is not None:
            trajectory.unitcell_vectors = boxes.astype(np.float32)
        return trajectory
