"""Readers of XTC, TRR, NetCDF and the other formats that mdtraj reads in chunks."""

import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, BinaryIO

import numpy as np
from scipy.io import netcdf_file

from msm_revfix.md.box import WALL_STRETCH, box_vectors
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import (
    FrameRequest,
    MDFileError,
    last_bytes,
    library_warnings_ignored,
    truncated,
)
from msm_revfix.md.units import degrees_per, nm_per, ps_per

# Every frame of these GROMACS formats begins with its magic number.
XTC_MAGIC = struct.pack(">i", 1995)
TRR_MAGIC = struct.pack(">i", 1993)
# The header of a TRR frame: the magic number, a title, the sizes in bytes of the box, virial,
# pressure, positions, velocities and forces (among four unused sizes), the atoms, and the step.
_TRR_HEADER = struct.Struct(">4s20x8x3i8x3i2i4x")
# Amber writes these NetCDF variables only in a run with replica exchange.
_REPLICA_VARIABLES = {"remd_indices", "remd_values", "remd_repidx", "remd_crdidx"}
# A value above this was never written. NetCDF fills with 9.97e36, which may have been scaled.
_NEVER_WRITTEN = 1e30


def read_xtc(request: FrameRequest) -> Iterator[Coordinates]:
    from mdtraj.formats import XTCTrajectoryFile

    n_frames = 0
    last_step = b""
    with XTCTrajectoryFile(request.path) as file:
        for start, size in request.spans(None if request.wanted is None else len(file)):
            if request.wanted is not None:
                file.seek(start)
            xyz, times, steps, boxes = file.read(size)
            if not len(xyz):
                break
            n_frames = start + len(xyz)
            last_step = struct.pack(">2if", xyz.shape[1], steps[-1], times[-1])
            yield Coordinates.starting_at(start, xyz, boxes, times, steps)
    if n_frames and request.wanted is None and not _xtc_ends_with(request, XTC_MAGIC + last_step):
        raise truncated(n_frames)


def _xtc_ends_with(request: FrameRequest, header: bytes) -> bool:
    """Whether the frame with this header ends the file. mdtraj passes over some partial frames."""
    n_atoms = request.topology.n_atoms
    tail = last_bytes(request.path, 16 * n_atoms + 200)  # more than any frame takes
    _, found, rest = tail.rpartition(header)
    frame = found + rest
    if not found:
        return False
    if n_atoms <= 9:  # so few are stored as plain floats, after a header of 56 bytes
        return len(frame) == 56 + 12 * n_atoms
    # The header of 92 bytes ends with the size of the compressed data, which are padded to four.
    n_bytes = int.from_bytes(frame[88:92], "big")
    return len(frame) == 92 + n_bytes + -n_bytes % 4


def read_trr(request: FrameRequest) -> Iterator[Coordinates]:
    """Not through mdtraj, which returns uninitialised memory for a frame without positions."""
    with open(request.path, "rb") as file:
        for (width, has_box, _), frames in groupby(_trr_frames(file, request), itemgetter(0)):
            while batch := list(islice(frames, request.size)):
                _, numbers, steps, data = zip(*batch, strict=True)
                values = np.frombuffer(b"".join(data), f">f{width}").reshape(len(batch), -1)
                xyz = values[:, -3 * request.topology.n_atoms :].astype(np.float32)
                boxes = values[:, 2:11].astype(float).reshape(-1, 3, 3) if has_box else None
                stamps = values[:, 0].astype(float), np.array(steps)
                yield Coordinates(np.array(numbers), xyz.reshape(len(batch), -1, 3), boxes, *stamps)


def _trr_frames(file: BinaryIO, request: FrameRequest) -> Iterator[tuple[Any, ...]]:
    """For each frame with positions: its layout, number and step, and its data up to their end."""
    wanted = None if request.wanted is None else set(request.wanted)
    length = os.fstat(file.fileno()).st_size
    end = number = n_skipped = 0
    while end < length:
        file.seek(end)
        header = file.read(_TRR_HEADER.size)
        if len(header) < _TRR_HEADER.size:
            raise truncated(number)
        magic, box, virial, pressure, x, v, f, n_atoms, step = _TRR_HEADER.unpack(header)
        width = box // 9 or (x or v or f) // max(3 * n_atoms, 1)
        if magic != TRR_MAGIC or width not in (4, 8) or min(box, virial, pressure, x, v, f) < 0:
            raise MDFileError(f"is damaged at frame {number}, or is no TRR file. Copy it again.")
        before = 2 * width + box + virial + pressure  # the time and lambda come first
        end += _TRR_HEADER.size + before + x + v + f
        if end > length:
            raise truncated(number)
        if not x:
            n_skipped += 1
        elif wanted is None or number in wanted:
            request.require_atoms(n_atoms)
            yield (width, box, before), number, step, file.read(before + x)
        number += 1
    if number and n_skipped == number:
        raise MDFileError("holds no positions, only velocities or forces. Use the run's XTC file.")
    request.note_skipped(n_skipped)


def read_netcdf(request: FrameRequest) -> Iterator[Coordinates]:
    """Amber's format, through netCDF4 if it is installed, and else through SciPy."""
    with _open_netcdf(request.path, check=True) as file:
        if "coordinates" not in file.variables:
            raise MDFileError(
                "holds no positions. Use the file to which the run wrote its coordinates."
            )
        shape = file.variables["coordinates"].shape
        is_restart = len(shape) == 2
        if not is_restart:
            _report_replicas(file, request)
    request.require_atoms(shape[-2])
    n_skipped = 0
    for start, size in request.spans(1 if is_restart else shape[0]):
        rows = None if is_restart else slice(start, start + size)
        # The file is opened for each chunk, so that the pages read do not stay in memory.
        with _open_netcdf(request.path) as file:
            xyz, lengths, angles, times = (
                _netcdf_values(file, name, rows, factor)
                for name, factor in _netcdf_factors(file, request).items()
            )
        boxes = _netcdf_boxes(lengths, angles)
        frames = Coordinates.starting_at(start, xyz, boxes, None if is_restart else times)
        is_blank = xyz[:, -1, -1] > _NEVER_WRITTEN
        n_skipped += int(is_blank.sum())
        yield frames[~is_blank] if is_blank.any() else frames
    request.note_skipped(n_skipped)


def _report_replicas(file: Any, request: FrameRequest) -> None:
    """Tell the log of replica exchange. A plain run may record its one target temperature too."""
    targets = _netcdf_values(file, "temp0", slice(None), 1.0)
    targets = np.empty(0) if targets is None else targets[targets < _NEVER_WRITTEN]
    if len(np.unique(targets)) > 1 or file.variables.keys() & _REPLICA_VARIABLES:
        request.log.see_replicas(targets)


def _netcdf_factors(file: Any, request: FrameRequest) -> dict[str, float | None]:
    """The factor that takes each variable to our units. LAMMPS writes other units than Amber."""

    def unit(name: str) -> str:
        text = getattr(file.variables.get(name), "units", "")
        return text.decode(errors="replace") if isinstance(text, bytes) else str(text)

    return {
        "coordinates": nm_per(unit("coordinates") or unit("cell_lengths"), request.log),
        "cell_lengths": nm_per(unit("cell_lengths") or unit("coordinates"), request.log),
        "cell_angles": degrees_per(unit("cell_angles")),
        "time": ps_per(unit("time")),
    }


def _netcdf_values(file: Any, name: str, rows: slice | None, factor: float | None) -> Any:
    """A copy of these rows of a variable, in our units; for a restart file, all as one row."""
    if name not in file.variables or not file.variables[name].shape or factor is None:
        return None
    variable = file.variables[name]
    values = variable[:][None] if rows is None else variable[rows]
    # netCDF4 has applied the scale factor, and masked what was never written.
    scale = getattr(variable, "scale_factor", 1) if isinstance(file, netcdf_file) else 1
    with np.errstate(over="ignore"):
        return np.ma.filled(values * (float(scale) * factor), np.inf).astype(np.float32)


def _netcdf_boxes(lengths: Any, angles: Any) -> np.ndarray | None:
    """The box vectors. A side that is not periodic has the length 0, and its angles may be 0."""
    if lengths is None or angles is None:
        return None
    far = WALL_STRETCH * np.minimum(lengths.max(axis=1, keepdims=True), _NEVER_WRITTEN)
    has_wall = (lengths == 0).any(axis=1, keepdims=True)
    return box_vectors(
        np.where(lengths, lengths, far), np.where(has_wall & (angles == 0), 90, angles)
    )


@contextmanager
def _open_netcdf(path: str, check: bool = False) -> Iterator[Any]:
    """Open the file. `check` refuses a truncated one, which netCDF4 would pad with zeros."""
    # The lock that comes with this also serves netCDF4, which is not safe in threads.
    with library_warnings_ignored(), open(path, "rb") as raw:
        magic = raw.read(4)
        raw.seek(0)
        if magic in (b"CDF\x01", b"CDF\x02") and (check or not find_spec("netCDF4")):
            file = _through_scipy(raw)
        else:
            from netCDF4 import Dataset

            if check and magic == b"CDF\x05":
                _require_last_frame(raw)
            file = Dataset(path)
        with file:
            yield file


def _through_scipy(raw: Any) -> Any:
    with suppress(ValueError, IndexError, TypeError):  # the data do not fill the header's shapes
        return netcdf_file(raw, mmap=True)
    raise truncated()


def _require_last_frame(raw: Any) -> None:
    """Refuse a truncated CDF-5 file, a form that SciPy cannot read.

    netCDF4 notices the end of the data only when it reads from memory, so the file is mapped.
    """
    from netCDF4 import Dataset

    memory = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        with Dataset("mapped", memory=memory) as file:
            for variable in file.variables.values():
                variable[-1:]
    except (OSError, RuntimeError):
        raise truncated() from None


def read_in_chunks(request: FrameRequest) -> Iterator[Coordinates]:
    """Any format that mdtraj reads a chunk at a time, and that needs no check of ours."""
    import mdtraj

    chunks = mdtraj.iterload(request.path, chunk=request.size, top=request.topology)
    start = 0
    while True:
        with library_warnings_ignored():
            chunk = next(chunks, None)
        if chunk is None:
            return
        yield Coordinates.of(chunk, start)
        start += len(chunk)


def read_desmond(request: FrameRequest) -> Iterator[Coordinates]:
    """Desmond's trajectory is a folder, whose name need not have an ending."""
    from mdtraj.formats import DTRTrajectoryFile

    with DTRTrajectoryFile(request.path) as file:
        for start in range(0, len(file), request.size):
            yield Coordinates.of(file.read_as_traj(request.topology, request.size), start)
