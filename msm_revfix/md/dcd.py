"""Reading DCD files, whose six numbers for the box mean different things to different programs.

    a, cos gamma, b, cos beta, cos alpha, c   NAMD, OpenMM, LAMMPS, old cpptraj; some write degrees
    a symmetric matrix of the box's vectors   CHARMM from version 22, and cpptraj as version 35
    a, b, c, alpha, beta, gamma               cpptraj from 2024, as version 21

mdtraj knows only the first.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from msm_revfix.md.box import box_vectors
from msm_revfix.md.box_checks import likeliest_box
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import NM_PER_ANGSTROM, FrameRequest, truncated

# All threads share one standard output, so only one at a time may redirect it.
_STDOUT_LOCK = threading.Lock()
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
    if layout.is_truncated:  # mdtraj would read on silently
        raise truncated(layout.n_frames)
    if layout.n_promised > layout.n_frames:
        request.log.note(
            "the DCD header promises more frames than the file holds, as when a run stops early "
            "or a copy is truncated. The frames that it holds are whole, and are read.",
            f"{layout.n_frames} of {layout.n_promised} frames",
        )
    if not layout.n_frames:
        return
    reading = _box_reading(layout, request)
    with _opened(request.path) as file:
        for start, size in request.spans(layout.n_frames):
            if request.wanted is not None:
                file.seek(start)
            xyz, lengths, angles = file.read(size)
            xyz *= NM_PER_ANGSTROM
            numbers = start + np.arange(len(xyz))
            if reading:
                boxes = reading(layout.box_records(numbers))
            else:
                boxes = box_vectors(lengths, angles)
            yield Coordinates(numbers, xyz, None if boxes is None else boxes * NM_PER_ANGSTROM)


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
            if n_fixed:
                record()  # the indices of the atoms that move
            self._start = file.tell()
        self.has_box = bool(self.version and control[10])
        n_axes = 4 if self.version and control[11] == 1 else 3
        marks = 2 * self._mark
        # These are the bytes of a frame. Only the first one holds the fixed atoms.
        self._first = n_axes * (4 * self.n_atoms + marks)
        if self.has_box:
            self._first += _BOX_BYTES + marks
        self._later = self._first - n_axes * 4 * n_fixed
        n_later, rest = divmod(length - self._start - self._first, self._later)
        self.n_frames = max(n_later + 1, 0)
        self.is_truncated = rest != 0

    def box_records(self, frames: np.ndarray) -> np.ndarray:
        """The six numbers that stand for the box in each of these frames."""
        offsets = self._start + np.where(frames, self._first + (frames - 1) * self._later, 0)
        records = []
        with open(self._path, "rb", buffering=0) as file:
            for place in offsets.tolist():
                file.seek(place + self._mark)
                records.append(file.read(_BOX_BYTES))
        return np.frombuffer(b"".join(records), f"{self._order}f8").reshape(-1, 6).astype(float)


def _box_reading(layout: _Layout, request: FrameRequest) -> BoxReading | None:
    """How to read the six numbers, judged by the first frame. None leaves it to mdtraj."""
    if not layout.has_box:
        return None
    record = layout.box_records(np.zeros(1, int))
    first = record[0]
    tilts = first[[1, 3, 4]]  # cosines, angles, or the matrix's entries off its diagonal
    if layout.version < _FIRST_VERSION_WITH_MATRIX and (tilts > 1).all():
        is_interleaved = first[1] == first[3] == first[4] == 90 != first[5]
        return None if is_interleaved else _lengths_then_angles
    if layout.version <= _USUAL_VERSION or (tilts >= 60).all():
        return None
    if layout.version != _CPPTRAJ_VERSION or layout.title.startswith(b"*"):
        return _matrix
    if (np.abs(tilts) <= 1).all():
        return None
    # cpptraj wrote the matrix beside atoms that it had not turned to match, from 2016 to 2021.
    is_cpptraj = b"cpptraj" in layout.title.lower()
    readings = (_matrix_along_x, _matrix) if is_cpptraj else (_matrix, _matrix_along_x)
    with _opened(request.path) as file:
        xyz = file.read(1)[0][0] * NM_PER_ANGSTROM
    best = likeliest_box(xyz, [reading(record)[0] * NM_PER_ANGSTROM for reading in readings])
    if best is None and is_cpptraj:
        request.log.note(
            "cpptraj does not record how a tilted box lies in a DCD file. Its first side is taken "
            "to be along x, which is right unless the frames came from CHARMM. If they did, give "
            "CHARMM's own file."
        )
    return readings[best or 0]


def _lengths_then_angles(records: np.ndarray) -> Any:
    return box_vectors(records[:, :3], records[:, 3:])


def _matrix(records: np.ndarray) -> np.ndarray:
    return records[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]


def _matrix_along_x(records: np.ndarray) -> np.ndarray:
    """The same cell, turned so that a lies along x and b in the xy plane."""
    upper: Any = np.linalg.qr(_matrix(records), mode="r")
    return upper.transpose(0, 2, 1) * np.sign(upper.diagonal(axis1=1, axis2=2))[:, None, :]


def _opened(path: str) -> Any:
    from mdtraj.formats import DCDTrajectoryFile

    with _c_stdout_discarded():
        return DCDTrajectoryFile(path)


@contextmanager
def _c_stdout_discarded() -> Iterator[None]:
    """Silence standard output, where mdtraj's C code prints whenever it opens a DCD file."""
    with _STDOUT_LOCK, open(os.devnull, "wb") as nowhere:
        _flush_c_streams()
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            _flush_c_streams()
            os.dup2(saved, 1)
            os.close(saved)


def _flush_c_streams() -> None:
    with suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
