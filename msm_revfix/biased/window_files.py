"""The list of umbrella windows that WHAM programs call a metadata file.

A line is `file centre k` in one coordinate and `file x0 y0 kx ky` in two. A correlation time in
frames may follow, and after that a temperature. Under a header, the columns may have any order.
"""

import os
import re
from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from msm_revfix.core.printing import listed
from msm_revfix.core.streams import as_text, open_input
from msm_revfix.tables.delimited import (
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)
from msm_revfix.tables.headers import comment_names

_FORMAT = "Write 'file centre k', or 'file x0 y0 kx ky' for two coordinates"
_MOST_NUMBERS = 8  # those of three coordinates, which are refused by name
_AXIS = r"[ _.]?[xy012]?"
_HEADINGS = {
    "file": r"(\w+[ _])?(file[ _]?(name|path)?|path|(time ?)?series|traj(ectory)?|colvar)",
    "centre": rf"([xy][ _])?(cent(re|er)|position|ref(erence)?|at){_AXIS}|(?!k|t_?0)[a-z]+_?0",
    "k": rf"([xy][ _])?(k|kappa|force[ _]?const(ant)?|spring([ _]?const(ant)?)?){_AXIS}|k_\w+",
    "correlation": r"corr\w*([ _]time)?|tau",
    "temperature": r"temp(erature)?|t",
}


@dataclass(frozen=True)
class WindowList:
    """`numbers` has a row for each window, with NaN for the optional ones that a line lacks."""

    paths: list[str]
    numbers: np.ndarray
    notes: list[str]
    n_coordinates: int = 0  # if a header or the caller says so

    @property
    def dimensions(self) -> list[int]:
        """How many coordinates the lines can stand for. Four numbers may be for one or for two."""
        counts = np.count_nonzero(~np.isnan(self.numbers), axis=1)
        fits = [d for d in (1, 2, 3) if 2 * d <= counts.min() and counts.max() <= 2 * d + 2]
        return (
            [self.n_coordinates]
            if self.n_coordinates
            else [*filter(self._may_be, fits[:-1]), fits[-1]]
        )

    def _may_be(self, d: int) -> bool:
        """Force constants and correlation times are not negative, and temperatures are positive."""
        return not ((self.numbers[:, d:] < 0).any() or (self.numbers[:, 2 * d + 1] <= 0).any())

    def split(self, d: int) -> list[np.ndarray]:
        """The centres, the force constants, the correlation times and the temperatures."""
        return [*np.hsplit(self.numbers[:, : 2 * d], 2), *self.numbers[:, 2 * d : 2 * d + 2].T]


def read_window_list(path: str) -> WindowList:
    """The names of the series are relative to the list's folder, or else to the current one."""
    folders = [os.path.dirname(path), ""]
    with open_input(path) as (stream, kind):
        if kind != "text":
            raise ValueError(f"a list of windows is text. {_FORMAT}.")
        text = list(as_text(stream))
        lines = list(content_lines(text, "#"))
        by_header = _entries_by_header(text, lines)
        entries, notes, d = by_header or (*_entries(lines, folders), 0)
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
    return WindowList(paths, numbers, [f"{path}: {note}" for note in notes], d)


Entry = tuple[int, str, np.ndarray]  # the number of a line, its file and its numbers


def _entries_by_header(
    text: list[str], lines: list[Line]
) -> tuple[list[Entry], list[str], int] | None:
    """Also the number of coordinates. None unless a header names the file, centre and constant."""
    if not lines:
        return None
    delimiter = find_delimiter(lines)
    start, names = _header(text[: lines[:5][-1][0]], delimiter, lines[-1][1])
    rows = [(number, split_fields(line, delimiter)) for number, line in lines if number > start]
    if not (names and rows) or (not delimiter and any(len(row) != len(names) for _, row in rows)):
        return None  # as for names with blanks, or a remark that only looks like a header

    def places(kind: str) -> list[int]:
        found = [k for k, name in enumerate(names) if _heading(name) == kind]
        return sorted(found, key=lambda k: _axis(names[k]))

    needed, optional = places("centre") + places("k"), places("correlation")[:1] or [-1]
    entries = []
    for number, row in rows:
        row += [""] * (len(names) + 1 - len(row))
        values = [row[k] for k in needed] + [row[optional[0]] or "0"]
        values += [row[k] for k in places("temperature")[:1]]
        entries.append(_entry(number, row[places("file")[0]], values))
    left = [name for name in names if name and not _heading(name)]
    notes = [f"these columns are not used: {listed(left)}."] * bool(left)
    return entries, notes, len(needed) // 2


def _header(text: list[str], delimiter: str | None, example: str) -> tuple[int, list[str]]:
    """The number and the names of the line, which may be a comment; no names if there is none."""
    width = len(split_fields(example, delimiter))
    for number, line in enumerate(map(str.rstrip, text), 1):
        names = comment_names(line, delimiter, width) or split_fields(line, delimiter)
        counts = Counter(map(_heading, names))
        if counts["file"] == 1 and 0 < counts["centre"] == counts["k"] < 4:
            return number, names
    return 0, []


def _heading(name: str) -> str:
    bare = re.sub(r"\s*[(\[].*", "", name).strip("# \ufeff").lower()
    return next((kind for kind, form in _HEADINGS.items() if re.fullmatch(form, bare)), "")


def _axis(name: str) -> str:
    """What tells a heading from that of the other coordinate, as "x" does in "kx" and in "x0"."""
    mark = re.search(r"^[xy](?=[0_ ])|[xy12]$", re.sub(r"\s*[(\[].*", "", name).lower())
    return mark[0] if mark else ""


def _entry(number: int, name: str, values: list[str]) -> Entry:
    if not np.isfinite(numbers := to_numbers(values, [number] * len(values))).all():
        raise ValueError(f"line {number} has a number that is not finite. {_FORMAT}.")
    return number, name, numbers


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
        entries.append(_entry(number, name, values))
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
