"""What the readers of MD files share: the request, its errors, and a file that mdtraj can open."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from msm_revfix.core.messages import InputError
from msm_revfix.md.log import FileLog

NM_PER_ANGSTROM = 0.1
_COMPRESSION: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PACKED_ENDINGS = (".gz", ".bz2", ".xz")
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD = 1 << 16
_NO_BLANK_END = (".gro", ".xyz", ".mdcrd", ".crd", ".trj")  # mdtraj would expect another frame
_WARNINGS_LOCK = threading.RLock()


@dataclass(frozen=True)
class FrameRequest:
    """The frames to read from one file. A reader that cannot seek ignores `wanted`."""

    path: str
    topology: Any
    size: int  # the most frames to yield at a time
    log: FileLog
    wanted: Sequence[int] | None = None  # in ascending order

    def spans(self, n_frames: int | None = None) -> Iterator[tuple[int, int]]:
        """The first frame and the length of each piece to read."""
        starts = count(0, self.size) if self.wanted is None else self.wanted
        for start in starts:
            if n_frames is not None and start >= n_frames:
                return
            yield start, self.size if self.wanted is None else 1

    def require_atoms(self, n_atoms: int) -> None:
        if n_atoms != self.topology.n_atoms:
            raise MDFileError(
                f"does not match the topology: it has {n_atoms} atoms, and the topology has "
                f"{self.topology.n_atoms} atoms. Use a topology with exactly the atoms that "
                "were saved."
            )

    def other_atoms(self) -> "MDFileError":
        """For a file that does not say how many atoms it has."""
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
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 100, 0))
        tail = file.read()
    decimals = [len(word.partition(b".")[2]) for word in tail.split()[-3:]]
    return (
        not tail[-1:].isspace() and len(decimals) == 3 and decimals[0] == decimals[1] > decimals[2]
    )


def require_file(path: Any, name: Any) -> None:
    """One that exists, and is not of a kind that only has the ending of an MD file."""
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
    """Such as ".pdb", also for "A.PDB.gz"."""
    name = Path(Path(path).name.lower())
    return (Path(name.stem) if name.suffix in _PACKED_ENDINGS else name).suffix


def first_bytes(path: Any) -> bytes:
    """How the file begins once it is unpacked; text with a byte-order mark comes as UTF-8."""
    if Path(path).is_dir():
        return b""
    with _opener(path)(path, "rb") as file:
        head = file.read(_HEAD)
    encoding = _marked_encoding(head)
    return head.decode(encoding, "replace").encode() if encoding else head


@contextmanager
def plain_file(path: Any, suffix: str | None = None) -> Iterator[str]:
    """The file, or a copy that is unpacked, ends in `suffix`, and if it is text, is tidy ASCII.

    mdtraj takes a byte-order mark for part of the first line, and silently drops that atom.
    """
    if Path(path).is_dir():
        with _plain_name(path, Path(path).suffix) as name:
            yield name
        return
    opener, trim = _opener(path), ending(path) in _NO_BLANK_END
    with opener(path, "rb") as file:
        head = file.read(_HEAD)
        encoding = _marked_encoding(head)
        is_text = encoding is not None or b"\0" not in head
        is_tidy = opener is open and (not is_text or _is_tidy(head, file, trim))
        if suffix is None:  # any will do, but mdtraj would unpack a file that ends in .gz
            own = Path(path).suffix
            suffix = own if own.isascii() and own.lower() not in _PACKED_ENDINGS else ""
        if is_tidy:
            with _plain_name(path, suffix) as name:
                yield name
            return
        file.seek(0)
        with _ascii_folder() as folder:
            copy = os.path.join(folder, "copy" + suffix)
            with open(copy, "wb") as target:
                if is_text:
                    target.writelines(_tidy_lines(file, encoding or "utf-8", trim))
                else:
                    shutil.copyfileobj(file, target)
            yield copy


@contextmanager
def _plain_name(path: Any, suffix: str) -> Iterator[str]:
    """A name of the file that is ASCII and ends in `suffix`: its own, or else that of a link.

    mdtraj opens XTC and DCD files by an ASCII name only, and takes "ftp:a.pdb" for an address.
    """
    name, whole = os.fspath(path), os.fspath(Path(path).absolute())
    name = whole if ":" in name else name
    if name.isascii() and Path(name).suffix == suffix:
        yield name
        return
    with _ascii_folder() as folder:
        link = os.path.join(folder, "link" + suffix)
        for make in (os.symlink, os.link):  # Windows may allow neither
            with suppress(OSError):
                make(whole, link)
                break
        else:
            (shutil.copytree if os.path.isdir(whole) else shutil.copyfile)(whole, link)
        yield link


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


def _opener(path: Any) -> Any:
    with open(path, "rb") as file:
        head = file.read(6)
    return next((opener for magic, opener in _COMPRESSION.items() if head.startswith(magic)), open)


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _is_tidy(head: bytes, file: Any, trim: bool) -> bool:
    file.seek(max(file.seek(0, os.SEEK_END) - 256, 0))
    tail = file.read()
    ends_plainly = tail[len(tail.rstrip()) :].lstrip(b" ") in (b"", b"\n", b"\r\n")
    return head.isascii() and b"\n" in head and (ends_plainly or not trim)


def _tidy_lines(file: Any, encoding: str, trim: bool) -> Iterator[bytes]:
    """With each character one byte, so that columns stay. `trim` drops blank lines at the end."""
    blank = b""
    with io.TextIOWrapper(file, encoding, "replace") as text:
        for line in text:
            if line.strip() or not trim:
                yield blank + line.replace("\xa0", " ").encode("ascii", "replace")
                blank = b""
            else:
                blank += b"\n"
