"""Reading DCD files, whose six numbers for the box mean different things to different programs.

a, cos gamma, b, cos beta, cos alpha, c   NAMD, OpenMM, LAMMPS, old cpptraj; some write degrees
a symmetric matrix of the box's vectors   CHARMM from version 22, and cpptraj as version 35
a, b, c, alpha, beta, gamma               cpptraj from 2024, as version 21
"""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msm_revfix.md.box import box_vectors
from msm_revfix.md.box_checks import likeliest_box
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import NM_PER_ANGSTROM, FrameRequest, truncated
from msm_revfix.md.seeking import by_spans, damaged, values_at

# The header names a version of CHARMM, which hints at the program that wrote the file.
_FIRST_VERSION_WITH_MATRIX = 22
_USUAL_VERSION = 24  # claimed by all programs but CHARMM and cpptraj
_CPPTRAJ_VERSION = 35
# The record of a box is six numbers in double precision.
_BOX_BYTES = 48

BoxReading = Callable[[np.ndarray], np.ndarray]  # from the six numbers of each frame to its vectors


def read_dcd(request: FrameRequest) -> Iterator[Coordinates]:
    """From CHARMM, NAMD, OpenMM, LAMMPS or cpptraj. The time step is too often wrong to be used."""
    layout = _Layout(request.path)
    request.require_atoms(layout.n_atoms)
    if layout.is_truncated:
        raise truncated(layout.n_frames)
    if layout.n_promised > layout.n_frames:
        request.log.note(
            "the DCD header promises more frames than the file holds, as when a run stops early "
            "or a copy is truncated. The frames that it holds are whole, and are read.",
            f"{layout.n_frames} of {layout.n_promised} frames",
        )
    if not layout.n_frames:
        return
    reading = _box_reading(layout, request) if layout.has_box else None
    for start in range(0, layout.n_frames, request.stored_size):
        numbers = np.arange(start, min(start + request.stored_size, layout.n_frames))
        boxes = reading(layout.box_records(numbers)) * NM_PER_ANGSTROM if reading else None
        yield Coordinates(numbers, request.stored(layout.positions, numbers), boxes)


class _Layout:
    """Where the frames lie. The file is Fortran records, each between two copies of its size."""

    def __init__(self, path: str) -> None:
        self._path = path
        with open(path, "rb") as file:
            head = file.read(12)
            length = os.fstat(file.fileno()).st_size
            self._mark = 4 if head[4:8] == b"CORD" else 8  # the bytes of a record's size
            self._order = "<" if head[:1] == b"T" else ">"  # the first record has 84 bytes
            if head[self._mark : self._mark + 4] != b"CORD":
                raise OSError("it does not begin as a DCD file does")
            file.seek(0)

            def record() -> np.ndarray:
                size = int.from_bytes(file.read(self._mark), "little" if head[0] else "big")
                if not 0 < size <= length - file.tell() - self._mark:
                    raise truncated(0)
                return np.frombuffer(file.read(size + self._mark), f"{self._order}i4", size // 4)

            control = record()[1:].tolist()
            self.title = record()[1:].tobytes()
            self.n_atoms = int(record()[0])
            self.n_promised = control[0]
            n_fixed = control[8]
            self.version = control[19]  # 0 for X-PLOR, which has neither of the flags below
            self._moving = record() - 1 if n_fixed else None
            self._start = file.tell()
        self.has_box = bool(self.version and control[10])
        n_axes = 4 if self.version and control[11] == 1 else 3
        marks = 2 * self._mark
        # These are the bytes of a frame. Only the first one holds the fixed atoms.
        self._first = n_axes * (4 * self.n_atoms + marks)
        if self.has_box:
            self._first += _BOX_BYTES + marks
        self._later = self._first - n_axes * 4 * n_fixed
        if n_fixed and not 0 < self.n_atoms - n_fixed == len(self._moving):  # type: ignore[arg-type]
            raise damaged(0)
        n_later, rest = divmod(length - self._start - self._first, self._later)
        self.n_frames = max(n_later + 1, 0)
        self.is_truncated = rest != 0

    def box_records(self, frames: np.ndarray) -> np.ndarray:
        """The six numbers that stand for the box in each of these frames."""
        starts = self._records(frames, np.zeros(1, int), _BOX_BYTES)[:, 0]
        return values_at(self._path, starts, f"{self._order}f8", 6).astype(float)

    def positions(self, frames: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """These atoms in these frames. Fixed atoms have their positions in the first frame."""
        if self._moving is None:
            return self._columns(frames, atoms, self.n_atoms)
        xyz = self._columns(np.zeros(1, int), atoms, self.n_atoms).repeat(len(frames), axis=0)
        later = np.flatnonzero(frames)
        _, moving, columns = np.intersect1d(atoms, self._moving, return_indices=True)
        if len(moving):
            every = self._columns(frames[later], np.arange(columns.max() + 1), len(self._moving))
            xyz[np.ix_(later, moving)] = every[:, columns]
        return xyz

    def _columns(self, frames: np.ndarray, columns: np.ndarray, n_columns: int) -> np.ndarray:
        """Some entries of the records of x, y and z, in frames whose records have so many."""
        marks = 2 * self._mark
        offsets = self.has_box * (_BOX_BYTES + marks) + np.arange(3) * (4 * n_columns + marks)
        starts = self._records(frames, offsets, 4 * n_columns)

        def read(start: int, stop: int) -> np.ndarray:
            axes = values_at(self._path, starts + 4 * start, f"{self._order}f4", stop - start)
            return np.dstack(list(axes.swapaxes(0, 1)))

        return by_spans(read, columns) * np.float32(NM_PER_ANGSTROM)

    def _records(self, frames: np.ndarray, offsets: np.ndarray, size: int) -> np.ndarray:
        """Where the contents start of the records at these offsets in each frame, once checked."""
        starts = self._start + np.where(frames, self._first + (frames - 1) * self._later, 0)
        starts = starts[:, None] + offsets
        sizes = values_at(self._path, starts, f"{self._order}i{self._mark}", 1)
        is_wrong = (sizes != size).any(axis=(1, 2))
        if is_wrong.any():
            raise damaged(frames[is_wrong][0])
        return starts + self._mark


def _box_reading(layout: _Layout, request: FrameRequest) -> BoxReading:
    """How to read the six numbers, judged by the first frame."""
    record = layout.box_records(np.zeros(1, int))
    first = record[0]
    tilts = first[[1, 3, 4]]  # cosines, angles, or the matrix's entries off its diagonal
    if layout.version < _FIRST_VERSION_WITH_MATRIX and (tilts > 1).all():
        is_interleaved = first[1] == first[3] == first[4] == 90 != first[5]
        return _interleaved if is_interleaved else _lengths_then_angles
    if layout.version <= _USUAL_VERSION or (tilts >= 60).all():
        return _interleaved
    if layout.version != _CPPTRAJ_VERSION or layout.title.startswith(b"*"):
        return _matrix
    if (np.abs(tilts) <= 1).all():
        return _interleaved
    # cpptraj wrote the matrix beside atoms that it had not turned to match, from 2016 to 2021.
    is_cpptraj = b"cpptraj" in layout.title.lower()
    readings = (_matrix_along_x, _matrix) if is_cpptraj else (_matrix, _matrix_along_x)
    xyz = layout.positions(np.zeros(1, int), np.arange(layout.n_atoms))[0]
    best = likeliest_box(xyz, [reading(record)[0] * NM_PER_ANGSTROM for reading in readings])
    if best is None and is_cpptraj:
        request.log.note(
            "cpptraj does not record how a tilted box lies in a DCD file. Its first side is taken "
            "to be along x, which is right unless the frames came from CHARMM. If they did, give "
            "CHARMM's own file."
        )
    return readings[best or 0]


def _interleaved(records: np.ndarray) -> Any:
    """Lengths with the angles between them, which are cosines if all of them can be."""
    angles = records[:, [4, 3, 1]]
    are_cosines = (np.abs(angles) <= 1).all(axis=1)
    angles[are_cosines] = 90 - np.degrees(np.arcsin(angles[are_cosines]))
    return box_vectors(records[:, [0, 2, 5]], angles)


def _lengths_then_angles(records: np.ndarray) -> Any:
    return box_vectors(records[:, :3], records[:, 3:])


def _matrix(records: np.ndarray) -> np.ndarray:
    return records[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]


def _matrix_along_x(records: np.ndarray) -> np.ndarray:
    """The same cell, turned so that a lies along x and b in the xy plane."""
    upper: Any = np.linalg.qr(_matrix(records), mode="r")
    return upper.transpose(0, 2, 1) * np.sign(upper.diagonal(axis1=1, axis2=2))[:, None, :]
