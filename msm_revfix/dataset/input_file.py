"""An input file that is read again: where it lies, and whether it is still the same file."""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.streams import is_path

# The checksum reads so many blocks of so many bytes, spread evenly over the file. That notices
# another trajectory under the same name, and takes no time however large the file is.
_BLOCKS = 16
_BLOCK = 1 << 14
# The first bytes are left out, since DCD, NetCDF and NumPy files count their frames there, and a
# file may grow.
_HEADER = 128


@dataclass(frozen=True)
class InputFile:
    """A file that was read.

    Attributes:
        places: the whole paths at which it may lie, the likeliest first.
        size, checksum: its fingerprint. Folders of older releases have none.
    """

    places: tuple[str, ...]
    size: int | None = None
    checksum: int | None = None

    @classmethod
    def of(cls, path: Any) -> "InputFile":
        """The file at this path, with the fingerprint that it has now."""
        whole = os.path.abspath(path)
        if not os.path.isfile(whole):  # a folder, or a mistake that its reader will name
            return cls((whole,))
        size = os.path.getsize(whole)
        return cls((whole,), size, _checksum(whole, size))

    def locate(self, advice: str = "") -> str:
        """The path of the file, if it is unchanged or has only grown."""
        existing = list(filter(os.path.exists, self.places))
        for path in existing:
            if self.size is None or _checksum(path, self.size) == self.checksum:
                return path
        if existing:
            raise InputError(
                f"{existing[0]} has changed since it was read, so its frames are no longer those "
                f"of the model. Restore it, or fit again{advice}.",
                file=existing[0],
            )
        raise InputError(
            f"{self.places[-1]} has to be read again, and is gone. Restore it{advice}.",
            file=self.places[-1],
        )

    def recorded(self, folder: Path) -> dict[str, Any]:
        """Plain values for a results folder. With the relative path, a project can move whole."""
        path = self.places[-1]
        relative = None
        with suppress(InputError):
            path = self.locate()
        with suppress(ValueError):  # it lies on another drive
            relative = Path(os.path.relpath(os.path.realpath(path), folder.resolve())).as_posix()
        return {"path": path, "relative": relative, "size": self.size, "checksum": self.checksum}

    @classmethod
    def from_record(cls, record: dict[str, Any], folder: Path) -> "InputFile":
        """The inverse of `recorded`, for the folder where it lies now."""
        places = [os.path.abspath(record["path"])]
        if record["relative"] is not None:
            places.insert(0, os.path.normpath(folder.resolve() / record["relative"]))
        return cls(tuple(dict.fromkeys(places)), record["size"], record["checksum"])


def as_input(source: Any) -> Any:
    """An `InputFile` for a file name. An array or a trajectory stays as it is."""
    return InputFile.of(source) if is_path(source) else source


def reopened(source: Any, name: str, advice: str = "") -> Any:
    """The checked path of an `InputFile`; or the array or trajectory that the caller gave."""
    if source is None:
        raise InputError(
            f"{name} has to be read again, but was given in memory, and a folder keeps only files. "
            f"Make the dataset again{advice}."
        )
    return source.locate(advice) if isinstance(source, InputFile) else source


def paths_of(sources: Iterable[Any]) -> list[str]:
    """All the paths at which any of these sources may lie."""
    return [path for one in sources if isinstance(one, InputFile) for path in one.places]


def _checksum(path: str, size: int) -> int | None:
    """The checksum of the first `size` bytes; None if the file is shorter now."""
    if not os.path.isfile(path) or os.path.getsize(path) < size:
        return None
    first = _HEADER if size > 2 * _HEADER else 0
    checksum = 0
    with open(path, "rb") as file:
        for start in np.unique(np.linspace(first, max(size - _BLOCK, first), _BLOCKS).astype(int)):
            file.seek(start)
            checksum = zlib.crc32(file.read(min(_BLOCK, size - start)), checksum)
    return checksum
