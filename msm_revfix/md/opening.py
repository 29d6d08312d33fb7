"""What the readers of MD files share: the request, its errors, and a file that mdtraj can open."""

import io
import json
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.streams import open_input
from msm_revfix.md.frames import StoredPositions
from msm_revfix.md.log import FileLog

NM_PER_ANGSTROM = 0.1
_PACKED_ENDINGS = (".gz", ".bz2", ".xz")
# The bytes by which a file is judged. They must reach past the header of any format.
_HEAD_BYTES = 1 << 16
# In these formats, mdtraj takes a blank line at the end for the start of another frame.
_NO_BLANK_END = (".gro", ".xyz", ".mdcrd", ".crd", ".trj")
# Frames whose positions stay in the file take no room, so they come at least this many at a time.
# The pages of the file that they touch count as memory, and that sets the limit.
_STORED_FRAMES = 256
# Python's warning filters are global, so only one thread at a time may change them.
_WARNINGS_LOCK = threading.RLock()


@dataclass(frozen=True)
class FrameRequest:
    """How one file is to be read."""

    path: str
    topology: Any
    size: int  # the most frames to yield at a time
    log: FileLog

    @property
    def stored_size(self) -> int:
        """The same for a reader that leaves the positions in the file."""
        return max(self.size, _STORED_FRAMES)

    @contextmanager
    def named_faults(self) -> Iterator[None]:
        """Put the user's name for the file in front of any fault that is found in it."""
        try:
            yield
        except MDFileError as fault:
            raise InputError(f"{self.log.name} {fault}", file=self.log.file) from None

    def stored(self, read: Callable, places: np.ndarray) -> StoredPositions:
        """The positions that `read` will get from these places in the file."""
        return StoredPositions(self.named_faults()(read), places, self.topology.n_atoms)

    def require_atoms(self, n_atoms: int) -> None:
        if n_atoms != self.topology.n_atoms:
            raise MDFileError(
                f"does not match the topology: it has {n_atoms} atoms, and the topology has "
                f"{self.topology.n_atoms} atoms. Use a topology with exactly the atoms that "
                "were saved."
            )

    def other_atoms(self) -> "MDFileError":
        """The error for a wrong number of atoms in a file that does not state that number."""
        return MDFileError(
            f"does not match the topology, which has {self.topology.n_atoms} atoms. Use a "
            "topology with exactly the atoms that were saved."
        )

    def note_skipped(self, n_frames: int) -> None:
        if n_frames:
            self.log.note("frames without positions are skipped.", f"{n_frames} frames")


class MDFileError(Exception):
    """A fault in an MD file. It becomes an `InputError`, with the file's name put in front."""


def truncated(n_frames: int | None = None) -> MDFileError:
    where = "" if n_frames is None else f" after {n_frames} whole frames"
    return MDFileError(
        f"is truncated{where}. Copy it again, or save its whole frames as a new file with the "
        "tools of the program that wrote it."
    )


def ends_within_a_number(path: str) -> bool:
    """Whether text stops without a line end, in a number with fewer decimals than those before."""
    tail = last_bytes(path, 100)
    decimals = [len(word.partition(b".")[2]) for word in tail.split()[-3:]]
    if tail[-1:].isspace() or len(decimals) < 3:
        return False
    return decimals[0] == decimals[1] > decimals[2]


def require_file(path: Any, name: Any) -> None:
    """Refuse a file that is missing, or is WESTPA's, which only has the ending of an MD file."""
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no file {name}.")
    head = first_bytes(path) if ending(path) in (".h5", ".hdf5") else b""
    if b"west_file_format_version" in head or (b"iterations\0" in head and b"summary\0" in head):
        raise InputError(
            f"{name} is from a weighted ensemble of WESTPA, whose walkers have weights and are "
            "recycled. Counting them as plain runs would give wrong rates, so such data are not "
            "read. Use WESTPA's own tools, such as w_direct.",
            file=os.fspath(name),
        )


def ending(path: Any) -> str:
    """The ending that names the format, such as ".pdb", also for "A.PDB.gz"."""
    name = Path(Path(path).name.lower())
    return (Path(name.stem) if name.suffix in _PACKED_ENDINGS else name).suffix


def first_bytes(path: Any) -> bytes:
    """How the file begins once it is unpacked. Text with a byte-order mark comes as UTF-8."""
    if Path(path).is_dir():
        return b""
    with open_input(path) as (stream, _):
        head = stream.read(_HEAD_BYTES)
    encoding = _marked_encoding(head)
    return head.decode(encoding, "replace").encode() if encoding else head


def last_bytes(path: Any, n_bytes: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(max(os.path.getsize(path) - n_bytes, 0))
        return file.read()


@contextmanager
def plain_file(path: Any, suffix: str | None = None) -> Iterator[str]:
    """A name under which mdtraj reads the file correctly: its own, a link's, or a copy's.

    The name is ASCII, as mdtraj opens XTC and DCD files by no other, and it ends in `suffix`. The
    content is unpacked, and text is ASCII: mdtraj takes a byte-order mark for part of the first
    line, and silently drops that atom.
    """
    name = os.fspath(path)
    absolute = os.fspath(Path(path).absolute())
    if ":" in name:  # mdtraj takes "ftp:a.pdb" for an address
        name = absolute
    own = Path(name).suffix
    if suffix is None:  # any will do, but mdtraj would unpack a file that ends in .gz
        suffix = own if own.isascii() and own.lower() not in _PACKED_ENDINGS else ""
    is_plain = os.path.isdir(path) or _is_plain(path)
    if is_plain and name.isascii() and own == suffix:
        yield name
        return
    with _ascii_folder() as folder:
        substitute = os.path.join(folder, "copy" + suffix)
        if is_plain:
            _link(absolute, substitute)
        else:
            _write_plain_copy(path, substitute)
        yield substitute


def _is_plain(path: Any) -> bool:
    """Whether mdtraj can read the file's bytes as they are."""
    head = first_bytes(path)
    with open(path, "rb") as file:
        if file.read(_HEAD_BYTES) != head:  # it is compressed, or has a byte-order mark
            return False
    if b"\0" in head:  # it is binary
        return True
    if ending(path) in _NO_BLANK_END:
        tail = last_bytes(path, 256)
        if tail[len(tail.rstrip()) :].lstrip(b" ") not in (b"", b"\n", b"\r\n"):
            return False
    return head.isascii() and b"\n" in head


def _link(source: str, link: str) -> None:
    """Make a link, or a copy where links are not allowed, as they may not be on Windows."""
    for make_link in (os.symlink, os.link):
        with suppress(OSError):
            return make_link(source, link)
    copy = shutil.copytree if os.path.isdir(source) else shutil.copyfile
    copy(source, link)


def _write_plain_copy(path: Any, copy: str) -> None:
    with open_input(path) as (stream, _), open(copy, "wb") as target:
        head = stream.read(_HEAD_BYTES)
        stream.seek(0)
        encoding = _marked_encoding(head)
        if encoding is None and b"\0" in head:
            shutil.copyfileobj(stream, target)
        else:
            trim = ending(path) in _NO_BLANK_END
            target.writelines(_ascii_lines(stream, encoding or "utf-8", trim))


def _ascii_folder() -> tempfile.TemporaryDirectory[str]:
    """A temporary folder. The usual place may lie in the home folder of a user called José."""
    for place in (tempfile.gettempdir(), "/tmp", os.environ.get("PUBLIC")):
        if place and place.isascii():
            with suppress(OSError):
                return tempfile.TemporaryDirectory(dir=place)
    return tempfile.TemporaryDirectory()


@contextmanager
def library_warnings_ignored() -> Iterator[None]:
    """mdtraj warns at every opening, about things that are checked here or do not matter."""
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        yield


def reason(error: Exception) -> str:
    """The first sentence of a library's error message."""
    text = " ".join(str(error).split()).split(". ")[0][:200] or type(error).__name__
    return text.rstrip(".") + "."


def _marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark names, as Windows programs put before a text.

    The library's guesses for text without a mark are not taken, as they also fit binary files.
    """
    encoding = json.detect_encoding(head)
    return encoding if encoding in ("utf-8-sig", "utf-16") else None


def _ascii_lines(file: Any, encoding: str, trim: bool) -> Iterator[bytes]:
    """The lines with one byte for each character, so that fixed columns stay in place.

    With `trim`, blank lines at the end are dropped.
    """
    blank = b""
    with io.TextIOWrapper(file, encoding, "replace") as text:
        for line in text:
            if line.strip() or not trim:
                yield blank + line.replace("\xa0", " ").encode("ascii", "replace")
                blank = b""
            else:
                blank += b"\n"
