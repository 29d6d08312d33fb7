"""Opening a user's file: compression, format and text encoding are detected from its bytes."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np
from numpy.lib import format as npy

from msm_revfix.core.messages import InputError

MAX_BYTES = 4 * 10**9
MAX_TEXT_FRAMES = 200_000_000
LONG_LINE = 1 << 24  # characters: more than a row of any table has

_COMPRESSION: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FORMATS = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz", b"MATLAB ": "mat"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DAMAGE = (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, UnicodeError)


@contextmanager
def open_input(path: Any) -> Iterator[tuple[Any, str]]:
    """The decompressed bytes, and their format: "npy", "npz", "mat" or "text".

    A `ValueError` raised within the block becomes an `InputError` that names the file.
    """
    with open(path, "rb") as raw:
        # A pipe cannot be rewound, so it is held in memory.
        stream: Any = raw if raw.seekable() else io.BytesIO(raw.read(MAX_BYTES + 1))
        try:
            if not raw.seekable() and raw.read(1):
                raise ValueError(f"a pipe is limited to {MAX_BYTES // 10**9} GB. Use a file.")
            head = _peek(stream)
            for magic, opener in _COMPRESSION.items():
                if head.startswith(magic):
                    stream = opener(stream)
            head = _peek(stream)
            # A title line may begin with the word MATLAB; its binary files have a byte-order mark.
            kind = next((k for magic, k in _FORMATS.items() if head.startswith(magic)), "text")
            yield stream, "text" if kind == "mat" and head[126:128] not in (b"IM", b"MI") else kind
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


class _BorrowedText(io.TextIOWrapper):
    def __del__(self) -> None:
        """Leave the file open, without a `ResourceWarning`: `open_input` closes it."""


def as_text(stream: Any, encoding: str | None = None) -> io.TextIOWrapper:
    """Decode by the byte-order mark, else as UTF-8. Undecodable bytes become U+FFFD."""
    head = _peek(stream)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if min(even, odd) > len(head) // 16 or max(even, odd) < len(head) // 4:
            raise ValueError("this is a binary file of a format that cannot be read here.")
        marked = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return _BorrowedText(stream, marked or encoding or "utf-8", errors="replace")
    except LookupError:
        message = f"there is no encoding {encoding!r}. Try cp1252 or utf-8."
        raise InputError(message, argument="encoding", value=encoding) from None


def bounded_lines(text: TextIO, most_fields: int | None = None) -> Iterator[str]:
    """The lines of a text. Very long ones are held to the limits piece by piece, as they are read.

    With `most_fields`, a long line is refused, as it has more fields than that.
    """
    n_characters = n_fields = 0
    while line := text.readline(LONG_LINE):
        pieces = [line]
        while len(pieces[-1]) == LONG_LINE and not pieces[-1].endswith("\n"):
            if most_fields is not None:
                raise ValueError(f"a line is past the limit of {most_fields:,} columns.")
            n_characters += LONG_LINE
            n_fields += _count_fields(pieces[-1])
            if n_fields > MAX_TEXT_FRAMES or n_characters > MAX_BYTES:
                raise text_limit_error()
            pieces.append(text.readline(LONG_LINE))
        yield "".join(pieces)


def _count_fields(text: str) -> int:
    """The fields that end in this text. A comma parts them only if nothing else does."""
    marks = b" \t;|" if any(mark in text for mark in " \t;|") else b","
    is_mark = np.zeros(256, dtype=bool)
    is_mark[list(marks)] = True
    marked = is_mark[np.frombuffer(text.encode(errors="replace"), dtype=np.uint8)]
    return int(np.count_nonzero(marked[1:] > marked[:-1]))


def text_limit_error() -> ValueError:
    return ValueError(
        f"text is limited to {MAX_TEXT_FRAMES:,} frames and {MAX_BYTES // 10**9} GB of numbers a "
        "file. Use .npy."
    )


def read_arrays(stream: Any, kind: str, item_bytes: int = 1) -> dict[str, np.ndarray]:
    """The trajectories in a file that is not text, by their names.

    For the limit on their size, a number counts as at least `item_bytes`.
    """
    arrays = read_npz(stream, item_bytes) if kind == "npz" else {}
    arrays = {"": read_npy(stream, item_bytes)} if kind == "npy" else arrays
    if not arrays or "format" in arrays:
        raise ValueError("this is a matrix or a saved model. Give trajectories as .npy or text.")
    return arrays


def read_npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of an array that is not pickled. The stream is left at its data."""
    read_header = npy.read_array_header_1_0
    if npy.read_magic(stream) != (1, 0):
        read_header = npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are unsafe to read. Save plain arrays; for a "
            "list of trajectories, use numpy.savez(file, *dtrajs)."
        )
    return shape, dtype


def read_npy(stream: Any, item_bytes: int = 1) -> np.ndarray:
    """One array, refused from its header if it is pickled or too large."""
    shape, dtype = read_npy_header(stream)
    if math.prod(shape) * (size := max(dtype.itemsize, item_bytes)) > MAX_BYTES:
        raise ValueError(
            f"its array of shape {shape} is past the limit of {MAX_BYTES // 10**9} GB, at {size} "
            "bytes a number."
        )
    stream.seek(0)
    try:
        return npy.read_array(stream, allow_pickle=False)
    except ValueError:
        raise EOFError("the array ends early") from None


def read_npz(stream: Any, item_bytes: int = 1) -> dict[str, np.ndarray]:
    """All arrays of an archive, in their stored order."""
    too_large = ValueError(f"its arrays are past the limit of {MAX_BYTES // 10**9} GB.")
    try:
        with zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
            if not members or not all(member.filename.endswith(".npy") for member in members):
                raise ValueError(
                    "this archive is not NumPy's. Unpack it; save a spreadsheet as CSV."
                )
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise too_large
            for member in members:  # before any header is trusted
                with archive.open(member) as data:
                    while data.read(1 << 24):
                        pass
            if item_bytes > 1:
                shapes = (read_npy_header(archive.open(member))[0] for member in members)
                if item_bytes * sum(map(math.prod, shapes)) > MAX_BYTES:
                    raise too_large
            return {member.filename[:-4]: read_npy(archive.open(member)) for member in members}
    except (NotImplementedError, RuntimeError, OSError) as error:  # from a garbled directory
        raise zipfile.BadZipFile(error) from None
