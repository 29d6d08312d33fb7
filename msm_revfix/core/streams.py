"""Opening a user's file, whatever its name, and the limits on how much of it is read."""

import bz2
import gzip
import io
import json
import lzma
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np
from numpy.lib import format as npy

from msm_revfix.core.messages import InputError

# The most that one file may put in memory. A small compressed file can unpack to any size, so it
# is refused before it exhausts the memory of an ordinary workstation.
MAX_BYTES = 4 * 10**9
# The most frames in a text file. While it is read, each takes 8 bytes a column, twice over.
MAX_TEXT_FRAMES = 200_000_000
# A line of this many characters is longer than any row of a table, so it is a whole trajectory.
LONG_LINE = 1 << 24

# The bytes that each kind of compressed file starts with, and the function that unpacks it.
_COMPRESSION: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# The errors with which the standard library reports a file that is cut short or garbled.
_DAMAGE = (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, UnicodeError)


@contextmanager
def open_input(path: Any) -> Iterator[tuple[Any, str]]:
    """Yield the decompressed bytes of a file, and their format: "npy", "npz", "mat" or "text".

    A `ValueError` raised within the block becomes an `InputError` that names the file.
    """
    with open(path, "rb") as raw:
        stream: Any = raw
        try:
            if not raw.seekable():  # A pipe cannot be rewound, so it is held in memory.
                stream = io.BytesIO(raw.read(MAX_BYTES))
                if raw.read(1):
                    raise ValueError(f"a pipe is limited to {MAX_BYTES // 10**9} GB. Use a file.")
            for magic, unpack in _COMPRESSION.items():
                if _peek(stream).startswith(magic):
                    stream = unpack(stream)
                    break
            yield stream, _format(_peek(stream))
        except _DAMAGE as error:
            message = f"{path} is truncated or damaged ({error}). Copy it again."
            raise InputError(message, file=path) from None
        except ValueError as error:
            facts = vars(error) if isinstance(error, InputError) else {}
            raise InputError(f"{path}: {error}", **facts | {"file": path}) from None


def _peek(stream: Any) -> bytes:
    head = stream.read(512)
    stream.seek(0)
    return head


def _format(head: bytes) -> str:
    if head.startswith(npy.MAGIC_PREFIX):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    # A title line may begin with the word MATLAB too, but has no mark of the byte order.
    if head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI"):
        return "mat"
    return "text"


class _BorrowedText(io.TextIOWrapper):
    def __del__(self) -> None:
        """Leave the file open, without a `ResourceWarning`: `open_input` closes it."""


def as_text(stream: Any, encoding: str | None = None) -> io.TextIOWrapper:
    """Decode a stream as `encoding`, or else as Unicode. Undecodable bytes become U+FFFD."""
    head = _peek(stream)
    # This function tells UTF-8, UTF-16 and UTF-32 apart in any text that starts in ASCII.
    encoding = encoding or json.detect_encoding(head)
    try:
        if "\0" in head.decode(encoding, "replace"):
            raise ValueError("this is a binary file of a format that cannot be read here.")
        return _BorrowedText(stream, encoding, errors="replace")
    except LookupError:
        message = f"there is no encoding {encoding!r}. Try cp1252 or utf-8."
        raise InputError(message, argument="encoding", value=encoding) from None


def bounded_lines(text: TextIO, most_fields: int | None = None) -> Iterator[str]:
    """Yield the lines of a text. Very long ones are held to the limits while they are read.

    With `most_fields`, a very long line is refused at once, as it has more fields than that.
    """
    n_characters = n_fields = 0
    while line := text.readline(LONG_LINE):
        pieces = [line]
        while len(pieces[-1]) == LONG_LINE and not pieces[-1].endswith("\n"):
            if most_fields:
                raise ValueError(f"a line is past the limit of {most_fields:,} columns.")
            n_characters += LONG_LINE
            n_fields += _count_fields(pieces[-1])
            require_text_size(n_fields, n_characters)
            pieces.append(text.readline(LONG_LINE))
        yield "".join(pieces)


def _count_fields(text: str) -> int:
    """Count the fields that end in this text. A comma parts them only if nothing else does."""
    marks = b" \t;|" if any(mark in text for mark in " \t;|") else b","
    is_mark = np.isin(np.frombuffer(text.encode(), np.uint8), list(marks))
    return int(np.count_nonzero(is_mark[1:] > is_mark[:-1]))


def require_text_size(n_frames: int, n_bytes: int = 0) -> None:
    """Refuse a text file once it has given too many frames, or too many bytes of numbers."""
    if n_frames > MAX_TEXT_FRAMES or n_bytes > MAX_BYTES:
        raise ValueError(
            f"text is limited to {MAX_TEXT_FRAMES:,} frames and {MAX_BYTES // 10**9} GB of numbers "
            "a file. Use .npy."
        )


def read_arrays(stream: Any, kind: str, item_bytes: int = 1) -> dict[str, np.ndarray]:
    """Read the trajectories in a file that is not text, by their names.

    For the limit on their size, a number counts as at least `item_bytes`.
    """
    if kind == "npy":
        return {"": read_npy(stream, item_bytes)}
    if kind == "npz":
        arrays = read_npz(stream, item_bytes)
        if "format" not in arrays:
            return arrays
    raise ValueError("this is a matrix or a saved model. Give trajectories as .npy or text.")


def read_npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    """Read the shape and type of an array that is not pickled. The stream is left at its data."""
    if npy.read_magic(stream) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are unsafe to read. Save plain arrays; for a "
            "list of trajectories, use numpy.savez(file, *dtrajs)."
        )
    return shape, dtype


def _require_array_size(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"its numbers take {n_bytes:,} bytes, past the limit of {MAX_BYTES // 10**9} GB."
        )


def read_npy(stream: Any, item_bytes: int = 1) -> np.ndarray:
    """Read one array, unless its header shows that it is pickled or too large."""
    shape, dtype = read_npy_header(stream)
    _require_array_size(math.prod(shape) * max(dtype.itemsize, item_bytes))
    stream.seek(0)
    try:
        return npy.read_array(stream, allow_pickle=False)
    except ValueError:
        raise EOFError("the array ends early") from None


def read_npz(stream: Any, item_bytes: int = 1) -> dict[str, np.ndarray]:
    """Read all arrays of an archive, in their stored order."""
    try:
        with zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
            if not members or not all(member.filename.endswith(".npy") for member in members):
                raise ValueError(
                    "this archive is not NumPy's. Unpack it; save a spreadsheet as CSV."
                )
            _require_array_size(sum(member.file_size for member in members))
            # The checksums are tested before the header of any array is trusted.
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            if item_bytes > 1:
                shapes = (read_npy_header(archive.open(member))[0] for member in members)
                _require_array_size(item_bytes * sum(map(math.prod, shapes)))
            return {member.filename[:-4]: read_npy(archive.open(member)) for member in members}
    except (RuntimeError, OSError) as error:  # The directory of the archive is garbled.
        raise zipfile.BadZipFile(error) from None


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)
