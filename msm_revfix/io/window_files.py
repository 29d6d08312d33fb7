"""The list of umbrella windows that WHAM programs call a metadata file.

A line is `file centre k` in one coordinate and `file x0 y0 kx ky` in two. A correlation time in
frames may follow, and after that a temperature.
"""

import os
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from msm_revfix.io.delimited import (
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)
from msm_revfix.io.streams import as_text, open_input

_FORMAT = "Write 'file centre k', or 'file x0 y0 kx ky' for two coordinates"
_MOST_NUMBERS = 6


@dataclass(frozen=True)
class WindowList:
    """`numbers` has a row for each window, with NaN for the optional ones that a line lacks."""

    paths: list[str]
    numbers: np.ndarray
    notes: list[str]

    @property
    def dimensions(self) -> list[int]:
        """How many coordinates the lines can stand for. Four numbers may be for one or for two."""
        counts = np.count_nonzero(~np.isnan(self.numbers), axis=1)
        fits_one = counts.max() <= 4 and not (self.numbers[:, 1:] < 0).any()
        if counts.min() < 4:
            return [1]
        return [1, 2] if fits_one and (self.numbers[:, 3] > 0).all() else [2]

    def split(self, d: int) -> list[np.ndarray]:
        """The centres, the force constants, the correlation times and the temperatures."""
        return [*np.hsplit(self.numbers[:, : 2 * d], 2), *self.numbers[:, 2 * d : 2 * d + 2].T]


def read_window_list(path: str) -> WindowList:
    """The names of the series are relative to the list's folder, or else to the current one."""
    folders = [os.path.dirname(path), ""]
    with open_input(path) as (stream, kind):
        if kind != "text":
            raise ValueError(f"a list of windows is text. {_FORMAT}.")
        lines = list(content_lines(as_text(stream), "#"))
        entries, notes = _entries(lines, folders)
        names = [name for _, name, _ in entries]
        folder = max(folders, key=lambda f: sum(bool(_located(name, [f])) for name in names))
        paths, numbers = [], np.full((len(entries), _MOST_NUMBERS), np.nan)
        for row, (line, name, values) in zip(numbers, entries, strict=True):
            if (found := _located(name, [folder])) is None:
                raise ValueError(
                    f"line {line} names {name!r}, and there is no file "
                    f"{os.path.join(folder, name)!r}. Write its path from this file's folder."
                )
            paths.append(found)
            row[: len(values)] = values
        _require_one_format(entries)
    return WindowList(paths, numbers, [f"{path}: {note}" for note in notes])


Entry = tuple[int, str, np.ndarray]  # the number of a line, its file and its numbers


def _entries(lines: list[Line], folders: list[str]) -> tuple[list[Entry], list[str]]:
    entries: list[Entry] = []
    notes = []
    delimiter = find_delimiter(lines) if lines else None
    for number, text in lines:
        name, values = _name_and_numbers(text, delimiter, folders)
        if not entries and len(values) < 2 and not _located(name.split()[0], folders):
            notes.append(f"line {number} is taken as a title or header: {text[:40]!r}")
            continue
        if not 2 <= len(values) <= _MOST_NUMBERS:
            raise ValueError(f"line {number} is {text.strip()[:60]!r}. {_FORMAT}.")
        if not np.isfinite(numbers := to_numbers(values, [number] * len(values))).all():
            raise ValueError(f"line {number} has a number that is not finite. {_FORMAT}.")
        entries.append((number, name, numbers))
    if not entries:
        raise ValueError(f"it lists no window. {_FORMAT}.")
    return entries, notes


def _name_and_numbers(
    text: str, delimiter: str | None, folders: list[str]
) -> tuple[str, list[str]]:
    """A name may hold blanks, and tabs and blanks may be mixed between the fields."""
    fields = split_fields(text, None if delimiter == "\t" else delimiter)
    fields = list(dropwhile(lambda field: not field, fields)) or ["?"]
    first = len(fields)
    while first > 1 and is_number(fields[first - 1].replace("D", "e")):
        first -= 1
    ends = range(first, len(fields) - 1)
    first = next((k for k in ends if _located(" ".join(fields[:k]), folders)), first)
    return " ".join(fields[:first]), fields[first:]


def _located(name: str, folders: list[str]) -> str | None:
    spellings = (name, name.replace("\\", "/"), os.path.expanduser(name))
    paths = (os.path.join(folder, spelt) for folder in folders for spelt in spellings)
    return next(filter(os.path.isfile, paths), None)


def _require_one_format(entries: list[Entry]) -> None:
    """Only a correlation time may be left out of some lines: WHAM takes the temperature of all."""
    (first, _, some), *others = entries
    for line, _, values in others:
        if len(values) != len(some) and {len(values), len(some)} not in ({2, 3}, {4, 5}):
            raise ValueError(
                f"line {line} has {len(values)} numbers, but line {first} has {len(some)}. "
                f"{_FORMAT}."
            )
