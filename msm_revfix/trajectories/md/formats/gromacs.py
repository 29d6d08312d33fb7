"""GROMACS's XTC, TRR and GRO."""

import os
import struct
from collections.abc import Iterator
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, BinaryIO

import numpy as np

from msm_revfix.trajectories.md.formats.request import (
    Refusal,
    Request,
    ends_within_a_number,
    truncated,
)
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.plain import library_warnings_ignored

XTC_MAGIC, TRR_MAGIC = struct.pack(">i", 1995), struct.pack(">i", 1993)
# After the magic number and a title: the bytes of the box, virial, pressure, positions, velocities
# and forces, among four unused sizes; the atoms and the step.
_TRR_HEADER = struct.Struct(">4s20x8x3i8x3i2i4x")


def read_xtc(request: Request) -> Iterator[Coordinates]:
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


def _xtc_ends_with(request: Request, header: bytes) -> bool:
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


def read_trr(request: Request) -> Iterator[Coordinates]:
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


def _trr_frames(file: BinaryIO, request: Request) -> Iterator[tuple[Any, ...]]:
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
            raise Refusal(f"is damaged at frame {number}, or is no TRR file. Copy it again.")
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
        raise Refusal("holds no positions, only velocities or forces. Use the run's XTC file.")
    request.note_skipped(n_skipped)


def read_gro(request: Request) -> Iterator[Coordinates]:
    from mdtraj.formats import GroTrajectoryFile

    with library_warnings_ignored():
        file = GroTrajectoryFile(request.path)
    with file:
        start = 0
        while len((part := file.read(request.size))[0]):
            xyz, times, boxes = part
            yield Coordinates(start + np.arange(len(xyz)), xyz, boxes, times, None, file.topology)
            start += len(xyz)
    if ends_within_a_number(request.path):
        raise truncated(start - 1)
