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
    library_warnings_ignored,
    truncated,
)
from msm_revfix.md.units import degrees_per, nm_per, ps_per

XTC_MAGIC, TRR_MAGIC = struct.pack(">i", 1995), struct.pack(">i", 1993)
# After the magic number and a title: the bytes of the box, virial, pressure, positions, velocities
# and forces, among four unused sizes; the atoms and the step.
_TRR_HEADER = struct.Struct(">4s20x8x3i8x3i2i4x")
_OF_REPLICAS = {"temp0", "remd_indices", "remd_values", "remd_repidx", "remd_crdidx"}
_NEVER_WRITTEN = 1e30  # NetCDF fills with 9.97e36, which may have been scaled


def read_xtc(request: FrameRequest) -> Iterator[Coordinates]:
    from mdtraj.formats import XTCTrajectoryFile

    n_frames, last_step = 0, b""
    with XTCTrajectoryFile(request.path) as file:
        for start, size in request.spans(None if request.wanted is None else len(file)):
            if request.wanted is not None:
                file.seek(start)
            xyz, times, steps, boxes = file.read(size)
            if not len(xyz):
                break
            n_frames = start + len(xyz)
            last_step = struct.pack(">2if", xyz.shape[1], steps[-1], times[-1])
            yield Coordinates(np.arange(start, n_frames), xyz, boxes, times, steps)
    if n_frames and request.wanted is None and not _xtc_ends_with(request, XTC_MAGIC + last_step):
        raise truncated(n_frames)


def _xtc_ends_with(request: FrameRequest, header: bytes) -> bool:
    """Whether the frame with this header ends the file. mdtraj passes over some partial frames."""
    n_atoms = request.topology.n_atoms
    with open(request.path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 16 * n_atoms - 200, 0))
        tail = file.read()
    if (start := tail.rfind(header)) < 0:
        return False
    if n_atoms <= 9:  # these are not compressed
        return len(tail) - start == 56 + 12 * n_atoms
    n_bytes = int.from_bytes(tail[start + 88 : start + 92], "big")
    return len(tail) - start == 92 + n_bytes + -n_bytes % 4


def read_trr(request: FrameRequest) -> Iterator[Coordinates]:
    """mdtraj returns uninitialised memory for a frame that has only velocities or forces."""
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
    """For each frame with positions: its layout, number and step, and its bytes up to them."""
    wanted = None if request.wanted is None else set(request.wanted)
    length, end, number, n_skipped = os.fstat(file.fileno()).st_size, 0, 0, 0
    while end < length:
        file.seek(end)
        if len(header := file.read(_TRR_HEADER.size)) < _TRR_HEADER.size:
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
        shape = file.variables["coordinates"].shape if "coordinates" in file.variables else None
        if shape and len(shape) == 3 and file.variables.keys() & _OF_REPLICAS:
            targets = _netcdf_values(file, "temp0", slice(None), 1.0)
            targets = np.empty(0) if targets is None else targets[targets < _NEVER_WRITTEN]
            if len(np.unique(targets)) > 1 or file.variables.keys() & _OF_REPLICAS - {"temp0"}:
                request.log.see_replicas(targets)
    if shape is None:
        raise MDFileError(
            "holds no positions. Use the file to which the run wrote its coordinates."
        )
    request.require_atoms(shape[-2])
    is_restart, n_skipped = len(shape) == 2, 0
    for start, size in request.spans(1 if is_restart else shape[0]):
        rows = None if is_restart else slice(start, start + size)
        with _open_netcdf(
            request.path
        ) as file:  # anew, so that the pages read do not stay in memory
            xyz, lengths, angles, times = (
                _netcdf_values(file, name, rows, factor)
                for name, factor in _netcdf_factors(file, request).items()
            )
        numbers, written = start + np.arange(len(xyz)), ~(xyz[:, -1, -1] > _NEVER_WRITTEN)
        frames = Coordinates(
            numbers, xyz, _netcdf_boxes(lengths, angles), None if is_restart else times
        )
        n_skipped += int(np.count_nonzero(~written))
        yield frames if written.all() else frames[written]
    request.note_skipped(n_skipped)


def _netcdf_factors(file: Any, request: FrameRequest) -> dict[str, float | None]:
    """What takes each variable to our units. Amber's are usual, but LAMMPS writes its own."""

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
    """A side that is not periodic has the length 0, and its angles may be 0 too."""
    if lengths is None or angles is None:
        return None
    far = WALL_STRETCH * np.minimum(lengths.max(axis=1, keepdims=True), _NEVER_WRITTEN)
    has_wall = (lengths == 0).any(axis=1, keepdims=True)
    return box_vectors(
        np.where(lengths, lengths, far), np.where(has_wall & (angles == 0), 90, angles)
    )


@contextmanager
def _open_netcdf(path: str, check: bool = False) -> Iterator[Any]:
    """With `check`, the file's length is checked: netCDF4 pads a truncated file with zeros."""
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
    """For the form that SciPy cannot read. From memory, netCDF4 fails at the end of the data."""
    from netCDF4 import Dataset

    memory = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        with Dataset("mapped", memory=memory) as file:
            for variable in file.variables.values():
                variable[-1:]
    except (OSError, RuntimeError):
        raise truncated() from None


def read_in_chunks(request: FrameRequest) -> Iterator[Coordinates]:
    import mdtraj

    start = 0
    chunks = mdtraj.iterload(request.path, chunk=request.size, top=request.topology)
    while (chunk := _next_quietly(chunks)) is not None:
        yield Coordinates.of(chunk, start)
        start += len(chunk)


def read_desmond(request: FrameRequest) -> Iterator[Coordinates]:
    """The path is a folder, whose name need not have an ending."""
    from mdtraj.formats import DTRTrajectoryFile

    with DTRTrajectoryFile(request.path) as file:
        for start in range(0, len(file), request.size):
            yield Coordinates.of(file.read_as_traj(request.topology, request.size), start)


def _next_quietly(chunks: Iterator[Any]) -> Any:
    with library_warnings_ignored():
        return next(chunks, None)
