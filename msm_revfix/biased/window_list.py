"""The list of umbrella windows: a metadata file as WHAM programs read it, or a Python list.

A line is `file centre k` in one coordinate and `file x0 y0 kx ky` in two. A correlation time in
frames may follow, and after that a temperature. Under a header, the columns may have any order.
"""

import os
import re
from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any

import numpy as np

from msm_revfix.biased.series_files import SeriesSource
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import as_text, is_path, open_input
from msm_revfix.tables.delimited import (
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)
from msm_revfix.tables.headers import comment_names

# The advice that ends each message about a malformed list.
_FORMAT = "Write 'file centre k', or 'file x0 y0 kx ky' for two coordinates"
_EMPTY = f"it lists no window. {_FORMAT}."
# The most numbers in a line. Those of three coordinates are read, so that a message can say why
# they are refused.
_MOST_NUMBERS = 8
# The most windows. MBAR holds several dense matrices with an entry for each pair of them.
_MOST_WINDOWS = 5000
# Temperatures within so many kelvin count as one, so that 298 may stand for 298.15.
_SAME_TEMPERATURE = 0.5
# The ending of a heading that names a coordinate, as in "centre_x" or "k2".
_AXIS = r"[ _.]?[xy012]?"
# The unit in brackets that may end a heading.
_UNIT = re.compile(r"\s*[(\[].*")
# The headings that each kind of column may have, in lower case. The first match counts.
_HEADINGS = {
    "file": r"(\w+[ _])?(file[ _]?(name|path)?|path|(time ?)?series|traj(ectory)?|colvar)",
    "centre": rf"([xy][ _])?(cent(re|er)|position|ref(erence)?|at){_AXIS}|(?!k|t_?0)[a-z]+_?0",
    "k": rf"([xy][ _])?(k|kappa|force[ _]?const(ant)?|spring([ _]?const(ant)?)?){_AXIS}|k_\w+",
    "correlation": r"corr\w*([ _]time)?|tau",
    "temperature": r"temp(erature)?|t",
}


# The number of a line, the file that it names, and its numbers.
Entry = tuple[int, str, np.ndarray]
# The entries of a file, notes on it, and the number of coordinates or 0 if that is open.
Parsed = tuple[list[Entry], list[str], int]


@dataclass(frozen=True)
class WindowList:
    """The windows as they were listed.

    Attributes:
        name: what messages call the list.
        numbers: a row for each window, with NaN for the optional numbers that a line lacks.
        n_coordinates: how many are restrained, if a header or the caller says so; otherwise 0.
    """

    name: str
    sources: list[SeriesSource]
    numbers: np.ndarray
    notes: list[str]
    n_coordinates: int

    @property
    def dimensions(self) -> list[int]:
        """How many coordinates the lines can stand for. Four numbers may be for one or for two."""
        if self.n_coordinates:
            return [self.n_coordinates]
        counts = np.count_nonzero(~np.isnan(self.numbers), axis=1)
        *fewer, most = [d for d in (1, 2, 3) if 2 * d <= counts.min() and counts.max() <= 2 * d + 2]
        return [*filter(self._has_right_signs, fewer), most]

    def _has_right_signs(self, d: int) -> bool:
        """Force constants and correlation times are not negative, and temperatures are positive."""
        return not ((self.numbers[:, d:] < 0).any() or (self.numbers[:, 2 * d + 1] <= 0).any())

    def split(self, d: int) -> list[np.ndarray]:
        """The centres, force constants, correlation times and temperatures, for `d` coordinates."""
        return [*np.hsplit(self.numbers[:, : 2 * d], 2), *self.numbers[:, 2 * d : 2 * d + 2].T]

    def temperature(self, column: np.ndarray, given: float | None) -> float | None:
        """The one temperature that the list's `column` and the user's agree on, if there is any."""
        column = column[~np.isnan(column)]
        if not len(column):
            return given
        if np.ptp(column) > _SAME_TEMPERATURE:
            raise InputError(
                f"{self.name} has temperatures from {column.min():g} to {column.max():g} K in its "
                "last column. Only windows at one temperature can be combined: list only those.",
                argument="windows",
            )
        if given and abs(given - column[0]) > _SAME_TEMPERATURE:
            raise InputError(
                f"{self.name} has the temperature {column[0]:g} K in its last column, against "
                f"{option('temperature', given)}. Give the one that the windows were run at.",
                argument="temperature",
                value=given,
            )
        return given or float(column[0])


def window_list(windows: Any, run_column: str | None) -> WindowList:
    """The windows from the path of a metadata file, or from triples `(series, centre, k)`."""
    if is_path(windows):
        found = _from_file(os.fspath(windows), run_column)
    else:
        found = _from_triples(windows, run_column)
    if len(found.sources) > _MOST_WINDOWS:
        message = f"{found.name} is limited to {_MOST_WINDOWS:,} windows."
        raise InputError(message, argument="windows")
    return found


def _from_triples(windows: Any, run_column: str | None) -> WindowList:
    name = option("windows")
    try:
        series, centres, constants = zip(*windows, strict=True)
        centre = np.array(centres, dtype=float).reshape(len(series), -1)
        constant = np.array(constants, dtype=float).reshape(len(series), -1)
        numbers = np.c_[centre, np.broadcast_to(constant, centre.shape)]
        if centre.shape[1] > 2 or not np.isfinite(numbers).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a metadata file, or a list of (series, centre, force constant), with "
            "finite numbers for one or for two coordinates.",
            argument="windows",
        ) from None
    sources = [
        SeriesSource.of(one, f"Window {k}", "windows", run_column) for k, one in enumerate(series)
    ]
    padded = np.c_[numbers, np.full((len(series), 2), np.nan)]
    return WindowList(name, sources, padded, [], centre.shape[1])


def _from_file(path: str, run_column: str | None) -> WindowList:
    """Read a metadata file. Its paths start from its own folder, or else from the current one."""
    folders = [os.path.dirname(path), ""]
    with open_input(path) as (stream, kind):  # This puts the path in front of any ValueError.
        if kind != "text":
            raise ValueError(f"a list of windows is text. {_FORMAT}.")
        text = list(as_text(stream))
        lines = list(content_lines(text, "#"))
        if not lines:
            raise ValueError(_EMPTY)
        delimiter = find_delimiter(lines)
        parsed = _entries_by_header(text, lines, delimiter)
        entries, notes, d = parsed or _entries_in_order(lines, delimiter, folders)
        folder = max(folders, key=lambda f: sum(bool(_located(e[1], [f])) for e in entries))
        sources = []
        numbers = np.full((len(entries), _MOST_NUMBERS), np.nan)
        for row, (line, name, values) in zip(numbers, entries, strict=True):
            found = _located(name, [folder])
            if found is None:
                raise ValueError(
                    f"line {line} names {name!r}, and there is no file "
                    f"{os.path.join(folder, name)!r}. Write its path from this file's folder."
                )
            sources.append(SeriesSource(found, run_column=run_column))
            row[: len(values)] = values
        _require_one_format(entries)
    return WindowList(path, sources, numbers, [f"{path}: {note}" for note in notes], d)


def _entries_by_header(text: list[str], lines: list[Line], delimiter: str | None) -> Parsed | None:
    """Read the `lines` that are no comments by the header in `text`; None if it has none."""
    # A header is looked for up to the fifth line that is no comment.
    start, names = _header(text[: lines[:5][-1][0]], delimiter, lines[-1][1])
    rows = [(number, split_fields(line, delimiter)) for number, line in lines if number > start]
    if not (names and rows) or (not delimiter and any(len(row) != len(names) for _, row in rows)):
        return None  # The file names may hold blanks, or a remark may only look like a header.

    def places(kind: str) -> list[int]:
        found = [k for k, name in enumerate(names) if _heading(name) == kind]
        return sorted(found, key=lambda k: _axis(names[k]))

    needed = places("centre") + places("k")
    entries = []
    for number, row in rows:
        row += [""] * (len(names) - len(row))
        correlation = "".join(row[k] for k in places("correlation")[:1]) or "0"
        values = [row[k] for k in needed] + [correlation]
        values += [row[k] for k in places("temperature")[:1]]
        entries.append(_entry(number, row[places("file")[0]], values))
    unused = [name for name in names if name and not _heading(name)]
    notes = [f"these columns are not used: {listed(unused)}."] if unused else []
    return entries, notes, len(needed) // 2


def _header(text: list[str], delimiter: str | None, example: str) -> tuple[int, list[str]]:
    """The number and the headings of the first line that names a file, centres and constants.

    That line may be a comment. If there is none, there are no headings.
    """
    width = len(split_fields(example, delimiter))
    for number, line in enumerate(map(str.rstrip, text), 1):
        names = comment_names(line, delimiter, width) or split_fields(line, delimiter)
        counts = Counter(map(_heading, names))
        if counts["file"] == 1 and 0 < counts["centre"] == counts["k"] < 4:
            return number, names
    return 0, []


def _heading(name: str) -> str:
    """The kind of column that a heading names, whatever its unit in brackets; or else nothing."""
    bare = _UNIT.sub("", name).strip("# \ufeff").lower()
    return next((kind for kind, form in _HEADINGS.items() if re.fullmatch(form, bare)), "")


def _axis(name: str) -> str:
    """The mark of a heading's coordinate, such as the "x" of "kx" and of "x0"."""
    mark = re.search(r"^[xy](?=[0_ ])|[xy12]$", _UNIT.sub("", name).lower())
    return mark[0] if mark else ""


def _entry(number: int, name: str, values: list[str]) -> Entry:
    numbers = to_numbers(values, [number] * len(values))
    if not np.isfinite(numbers).all():
        raise ValueError(f"line {number} has a number that is not finite. {_FORMAT}.")
    return number, name, numbers


def _entries_in_order(lines: list[Line], delimiter: str | None, folders: list[str]) -> Parsed:
    """Read lines in WHAM's own order of columns. The notes are on skipped titles."""
    entries: list[Entry] = []
    notes = []
    for number, text in lines:
        name, values = _name_and_numbers(text, delimiter, folders)
        if not entries and len(values) < 2 and not _located(name.split()[0], folders):
            notes.append(f"line {number} is taken as a title or header: {text[:40]!r}")
            continue
        if not 2 <= len(values) <= _MOST_NUMBERS:
            raise ValueError(f"line {number} is {text.strip()[:60]!r}. {_FORMAT}.")
        entries.append(_entry(number, name, values))
    if not entries:
        raise ValueError(_EMPTY)
    return entries, notes, 0


def _name_and_numbers(
    text: str, delimiter: str | None, folders: list[str]
) -> tuple[str, list[str]]:
    """Split a line into the name of a file and the numbers after it.

    A name may hold blanks and may end in a number, so a name that exists on disk is preferred.
    """
    fields = split_fields(text, None if delimiter == "\t" else delimiter)
    fields = list(dropwhile(lambda field: not field, fields)) or ["?"]
    first = len(fields)
    while first > 1 and is_number(fields[first - 1].replace("D", "e")):  # Fortran writes 1D3.
        first -= 1
    splits = range(first, len(fields) - 1)
    first = next((k for k in splits if _located(" ".join(fields[:k]), folders)), first)
    return " ".join(fields[:first]), fields[first:]


def _located(name: str, folders: list[str]) -> str | None:
    """The path of the file in the first folder that has it. The name may come from Windows."""
    spellings = (name, name.replace("\\", "/"), os.path.expanduser(name))
    paths = (os.path.join(folder, spelt) for folder in folders for spelt in spellings)
    return next(filter(os.path.isfile, paths), None)


def _require_one_format(entries: list[Entry]) -> None:
    """Refuse lines of different lengths, unless they differ only by a correlation time."""
    (first, _, some), *others = entries
    for line, _, values in others:
        if len(values) != len(some) and {len(values), len(some)} not in ({2, 3}, {4, 5}):
            raise ValueError(
                f"line {line} has {len(values)} numbers, but line {first} has {len(some)}. "
                f"{_FORMAT}."
            )
