"""The DCD files of CHARMM, NAMD, OpenMM and LAMMPS. Their time step is too often wrong to use."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from msm_revfix.trajectories.md.box import box_vectors
from msm_revfix.trajectories.md.formats.request import NM_PER_ANGSTROM, Request, truncated
from msm_revfix.trajectories.md.frames import Coordinates

_STDOUT_LOCK = threading.Lock()
_LAST_VERSION_WITH_ANGLES = 24  # which is what all programs but CHARMM and cpptraj claim to be


def read_dcd(request: Request) -> Iterator[Coordinates]:
    from mdtraj.formats import DCDTrajectoryFile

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
    with _c_stdout_discarded():
        file = DCDTrajectoryFile(request.path)
    with file:
        for start, size in request.spans(layout.n_frames):
            if request.wanted is not None:
                file.seek(start)
            xyz, lengths, angles = file.read(size)
            numbers = start + np.arange(len(xyz))
            boxes = layout.shape_matrices(numbers)
            boxes = box_vectors(lengths, angles) if boxes is None else boxes
            xyz *= NM_PER_ANGSTROM
            yield Coordinates(numbers, xyz, None if boxes is None else boxes * NM_PER_ANGSTROM)


class _Layout:
    """Where the frames lie. The file is Fortran records, each between two copies of its size."""

    def __init__(self, path: str) -> None:
        self._path = path
        with open(path, "rb") as file:
            head, length = file.read(12), os.fstat(file.fileno()).st_size
            self._mark = 4 if head[4:8] == b"CORD" else 8
            self._order = "<" if head[:1] == b"T" else ">"  # the first record has 84 bytes
            if head[self._mark : self._mark + 4] != b"CORD":
                raise OSError("it does not begin as a DCD file does")
            file.seek(0)

            def record() -> np.ndarray:
                size = int.from_bytes(file.read(self._mark), "little" if head[0] else "big")
                if not 0 < size <= length - file.tell() - self._mark:
                    raise truncated(0)
                return np.frombuffer(file.read(size + self._mark), f"{self._order}i4", size // 4)

            control, _, atoms = record()[1:].tolist(), record(), record()
            self.n_promised, n_fixed, self._version = control[0], control[8], control[19]
            if n_fixed:
                record()
            self._start, self.n_atoms = file.tell(), int(atoms[0])
        self._has_box = bool(self._version and control[10])
        n_axes = 4 if self._version and control[11] == 1 else 3
        marks = 2 * self._mark
        self._first = self._has_box * (48 + marks) + n_axes * (4 * self.n_atoms + marks)
        self._later = self._first - n_axes * 4 * n_fixed  # only the first frame has fixed atoms
        n_later, rest = divmod(length - self._start - self._first, self._later)
        self.n_frames, self.is_truncated = max(n_later + 1, 0), rest != 0

    def shape_matrices(self, frames: np.ndarray) -> np.ndarray | None:
        """CHARMM's boxes: symmetric matrices, whose entries mdtraj takes for lengths and angles."""
        if not self._has_box or self._version <= _LAST_VERSION_WITH_ANGLES:
            return None
        offsets = self._start + np.where(frames, self._first + (frames - 1) * self._later, 0)
        values = np.empty((len(frames), 6))
        with open(self._path, "rb") as file:
            for row, place in zip(values, offsets.tolist(), strict=True):
                file.seek(place + self._mark)
                row[:] = np.frombuffer(file.read(48), f"{self._order}f8")
        could_be_angles = (values[:, [1, 3, 4]] >= 60).all()
        return None if could_be_angles else values[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]


@contextmanager
def _c_stdout_discarded() -> Iterator[None]:
    """mdtraj's C code prints a banner whenever it opens a DCD file."""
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
