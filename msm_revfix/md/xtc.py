"""Reading XTC files, of which only the needed frames and atoms are decoded.

A frame is a header that gives its length, and a stream of bits that decodes from the front. So
frames can be stepped over, and decoding can stop before the water, which usually comes last. The
format is that of GROMACS's xdrfile library (Frans van Hoesel).
"""

import os
import struct
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from msm_revfix.core.compiled import compiled
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import FrameRequest, truncated
from msm_revfix.md.seeking import damaged, in_batches, mapped, plain_positions

# Each frame begins with one of these. They have the byte at which the stream of bits starts, as
# GROMACS 2023 gave the length of the stream eight bytes in place of four.
XTC_MAGIC = {struct.pack(">i", 1995): 92, struct.pack(">i", 2023): 96}
# A frame of at most this many atoms is not compressed, and its positions start at this byte.
_MOST_PLAIN_ATOMS = 9
_PLAIN_START = 56
# Frames are told apart by their headers, and by so many bytes from each end of their streams.
_MARK = 16
_HEAD_BYTES = 96 + _MARK
_RECORD = np.dtype(
    [
        ("magic_and_atoms", "V8"),
        ("step", ">i4"),
        ("time", ">f4"),
        ("box", ">f4", (3, 3)),
        ("atoms_again", "V4"),
        ("precision", ">f4"),  # grid points in a nm
        ("grid", ">i4", 7),  # its lowest and its highest corner, and the bits of the first step
        ("length_and_both_ends", f"V{8 + 2 * _MARK}"),
    ]
)

# A step to a nearby atom is three numbers below `_STEP_RANGES[k]`, packed into k bits. The format's
# table is the cube root of 2^k but for three entries, and is used from nine bits on.
_FEWEST_BITS = 9
_STEP_RANGES = np.floor(2 ** (np.arange(73) / 3)).astype(np.int64)
_STEP_RANGES[[37, 57, 69]] = 5060, 524287, 8388607
# Three numbers are packed into one only if each has at most this many bits.
_PACKED_BITS = 24


def read_xtc(request: FrameRequest) -> Iterator[Coordinates]:
    n_atoms = request.topology.n_atoms
    with open(request.path, "rb") as file:
        for batch in in_batches(_frames(file, request), request.stored_size):
            heads, *columns = zip(*batch, strict=True)
            numbers, starts, stops = map(np.array, columns)
            records = np.frombuffer(b"".join(heads), _RECORD)
            if n_atoms <= _MOST_PLAIN_ATOMS:
                xyz = request.stored(partial(plain_positions, request.path, 4), starts)
                marks = None
            else:
                read = partial(_positions, request, records, numbers, starts, stops)
                xyz = request.stored(read, np.arange(len(batch)))
                marks = records.view(">u4").reshape(len(batch), -1)[:, _PLAIN_START // 4 :]
            boxes = records["box"].astype(np.float32)
            stamps = records["time"].astype(np.float32), records["step"].astype(int)
            yield Coordinates(numbers, xyz, boxes, *stamps, marks=marks)


def _frames(file: BinaryIO, request: FrameRequest) -> Iterator[tuple[bytes, int, int, int]]:
    """For each frame: its `_RECORD`, its number, and where its positions start and stop."""
    length = os.fstat(file.fileno()).st_size
    n_atoms = request.topology.n_atoms
    atoms = struct.pack(">i", n_atoms)
    end = number = 0
    while end < length:
        head = file.read(_HEAD_BYTES)
        if len(head) < _PLAIN_START:
            raise truncated(number)
        if head[:4] not in XTC_MAGIC or head[4:8] != head[52:56]:
            raise damaged(number)
        if head[4:8] != atoms:
            request.require_atoms(int.from_bytes(head[4:8]))
        if n_atoms <= _MOST_PLAIN_ATOMS:
            start = end + _PLAIN_START
            stop = start + 12 * n_atoms
        else:
            start = end + XTC_MAGIC[head[:4]]
            stop = start + int.from_bytes(head[88 : start - end])
        end = stop + -stop % 4  # The stream is padded to whole words.
        if end > length:
            raise truncated(number)
        file.seek(end - _MARK)
        yield head.ljust(_HEAD_BYTES) + file.read(_MARK), number, start, stop
        number += 1


def _positions(
    request: FrameRequest,
    records: np.ndarray,
    numbers: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    atoms: np.ndarray,
) -> np.ndarray:
    """These atoms in the frames of these rows of a batch."""
    grids = records["grid"][rows].astype(np.int64)
    with np.errstate(all="ignore"):
        spacings = 1 / records["precision"][rows].astype(np.float32)
    columns = np.full(atoms[-1] + 1, -1)
    columns[atoms] = np.arange(len(atoms))
    xyz = np.empty((len(rows), len(atoms), 3), np.float32)
    words = mapped(request.path)[: stops[-1] + -stops[-1] % 4].view("<u4")
    n_atoms = request.topology.n_atoms
    wrong = _decode(words, starts[rows], stops[rows], grids, spacings, n_atoms, columns, xyz)
    if wrong >= 0:
        raise damaged(numbers[rows][wrong])
    return xyz


@compiled(allocates=False, error_model="numpy")
def _decode(
    words: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    grids: np.ndarray,
    spacings: np.ndarray,
    n_atoms: int,
    columns: np.ndarray,
    xyz: np.ndarray,
) -> int:
    """Put each of the first atoms into its column of `xyz`, unless that is -1.

    The stream is a series of groups. Each is one atom's place on the grid, and then a run of small
    steps to further atoms. Returns the first frame that leaves its grid, its stream or its atoms,
    or -1 if all are sound.
    """
    for frame in range(len(starts)):
        x0, y0, z0 = grids[frame, 0], grids[frame, 1], grids[frame, 2]
        nx, ny, nz = grids[frame, 3] - x0 + 1, grids[frame, 4] - y0 + 1, grids[frame, 5] - z0 + 1
        step_bits = grids[frame, 6]
        at = 8 * starts[frame]  # the next bit to read
        stop = 8 * stops[frame]
        spacing = spacings[frame]
        sound = nx > 0 and ny > 0 and nz > 0 and 0 < spacing < np.inf
        is_packed = (nx | ny | nz) >> _PACKED_BITS == 0
        # The bits of nx * ny * nz, which may be too many for one integer.
        high = (nx * ny >> _PACKED_BITS) * nz + ((nx * ny & 0xFFFFFF) * nz >> _PACKED_BITS)
        place_bits = _PACKED_BITS + _bit_length(high) if high else _bit_length(nx * ny * nz)
        atom = n_steps = 0
        while sound and atom < len(columns):
            if is_packed:
                x, y, z = _three_numbers(words, at, place_bits, ny, nz)
                at += place_bits
            else:
                x = _bits(words, at, _bit_length(nx))
                at += _bit_length(nx)
                y = _bits(words, at, _bit_length(ny))
                at += _bit_length(ny)
                z = _bits(words, at, _bit_length(nz))
                at += _bit_length(nz)
            # A set bit announces a new length of the runs, and a change in the size of the steps.
            code = _bits(words, at, 6)
            change = 0
            at += 1
            if code >= 32:
                n_steps = (code - 32) // 3
                change = (code - 32) % 3 - 1
                at += 5
            if n_steps and not _FEWEST_BITS <= step_bits < len(_STEP_RANGES):
                return frame
            for k in range(n_steps + 1):
                if k:
                    size = _STEP_RANGES[step_bits]
                    u, v, w = _three_numbers(words, at, step_bits, size, size)
                    at += step_bits
                    x, y, z = x + u - size // 2, y + v - size // 2, z + w - size // 2
                sound &= 0 <= x < nx and 0 <= y < ny and 0 <= z < nz
                # The first two atoms of a run are swapped, which packs water better.
                own = atom + (1 - k if n_steps and k < 2 else k)
                if own < len(columns) and columns[own] >= 0:
                    xyz[frame, columns[own], 0] = np.float32(x0 + x) * spacing
                    xyz[frame, columns[own], 1] = np.float32(y0 + y) * spacing
                    xyz[frame, columns[own], 2] = np.float32(z0 + z) * spacing
            atom += n_steps + 1
            step_bits += change
            sound &= at <= stop
        if not sound or atom > n_atoms or (atom == n_atoms and stop - at >= 8):
            return frame
    return -1


@compiled()
def _bit_length(number: int) -> int:
    length = 0
    while number >> length > 0:
        length += 1
    return length


@compiled()
def _swapped(word: int) -> int:
    """A number of four bytes with their order reversed."""
    return (word & 0xFF) << 24 | (word & 0xFF00) << 8 | word >> 8 & 0xFF00 | word >> 24


@compiled(allocates=False, forceinline=True)
def _bits(words: np.ndarray, at: int, count: int) -> int:
    """The number in up to 33 bits. Reading past the last word repeats it."""
    last = np.uint64(len(words) - 1)
    first = min(np.uint64(at >> 5), last)
    second = min(first + np.uint64(1), last)
    window = _swapped(np.int64(words[first])) << 32 | _swapped(np.int64(words[second]))
    return window >> (64 - (at & 31) - count) & (1 << count) - 1


@compiled(allocates=False, forceinline=True)
def _lowest_byte_first(words: np.ndarray, at: int, count: int) -> int:
    """The number in up to 32 bits, which are its whole bytes from the lowest up, and the rest."""
    bits = _bits(words, at, count)
    n_rest = count & 7
    n_whole = count - n_rest
    return _swapped(bits >> n_rest << (32 - n_whole)) | (bits & (1 << n_rest) - 1) << n_whole


@compiled(allocates=False, forceinline=True, error_model="numpy")
def _three_numbers(words: np.ndarray, at: int, count: int, ny: int, nz: int) -> tuple:
    """x, y and z from the number (x * ny + y) * nz + z, which has up to 72 bits."""
    number = np.uint64(_lowest_byte_first(words, at, min(count, 32)))
    carried = 0
    if count > 32:
        high = _lowest_byte_first(words, at + 32, min(count - 32, 32))
        if count > 64:  # That is too many for one integer, so the upper part is divided first.
            carried, high = divmod(high | _bits(words, at + 64, count - 64) << 32, nz)
        number |= np.uint64(high << 32)
    quotient = np.int64(number // np.uint64(nz))
    rest = (carried << 32) + quotient
    x = np.int64(np.uint64(rest) // np.uint64(ny))
    return x, rest - x * ny, np.int64(number) - quotient * nz
