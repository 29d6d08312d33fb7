"""Reading TRR files. mdtraj would return uninitialised memory for a frame without positions."""

import os
import struct
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, BinaryIO

import numpy as np

from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import FrameRequest, MDFileError, truncated
from msm_revfix.md.seeking import damaged, in_batches, plain_positions

# Every frame begins with this number.
TRR_MAGIC = struct.pack(">i", 1993)
# The header of a frame: the magic number, a title, the sizes in bytes of the box, virial, pressure,
# positions, velocities and forces (among four unused sizes), the atoms, and the step.
_HEADER = struct.Struct(">4s20x8x3i8x3i2i4x")


def read_trr(request: FrameRequest) -> Iterator[Coordinates]:
    with open(request.path, "rb") as file:
        for batch in in_batches(_frames(file, request), request.stored_size):
            for (width, has_box), alike in groupby(batch, itemgetter(0)):
                _, numbers, steps, starts, data = zip(*alike, strict=True)
                values = np.frombuffer(b"".join(data), f">f{width}").astype(float)
                values = values.reshape(len(data), -1)
                read = partial(plain_positions, request.path, width)
                xyz = request.stored(read, np.array(starts))
                boxes = values[:, 2:].reshape(-1, 3, 3) if has_box else None
                yield Coordinates(np.array(numbers), xyz, boxes, values[:, 0], np.array(steps))


def _frames(file: BinaryIO, request: FrameRequest) -> Iterator[tuple[Any, ...]]:
    """For each frame with positions: its layout, number and step, and where its positions start.

    Last come the bytes of its time, its lambda and its box.
    """
    length = os.fstat(file.fileno()).st_size
    end = number = n_skipped = 0
    while end < length:
        file.seek(end)
        header = file.read(_HEADER.size)
        if len(header) < _HEADER.size:
            raise truncated(number)
        magic, box, virial, pressure, x, v, f, n_atoms, step = _HEADER.unpack(header)
        width = box // 9 or (x or v or f) // max(3 * n_atoms, 1)
        are_sizes_right = (
            width in (4, 8)
            and {box, virial, pressure} <= {0, 9 * width}
            and {x, v, f} <= {0, 3 * max(n_atoms, 0) * width}
        )
        if magic != TRR_MAGIC or not are_sizes_right:
            raise damaged(number)
        start = end + _HEADER.size + 2 * width + box + virial + pressure
        end = start + x + v + f
        if end > length:
            raise truncated(number)
        if x:
            request.require_atoms(n_atoms)
            yield (width, box), number, step, start, file.read(2 * width + box)
        else:
            n_skipped += 1
        number += 1
    if number and n_skipped == number:
        raise MDFileError("holds no positions, only velocities or forces. Use the run's XTC file.")
    request.note_skipped(n_skipped)
