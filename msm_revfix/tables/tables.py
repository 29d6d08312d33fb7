"""Tables with one row a frame, from text or from an array, behind one interface."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, TextIO

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import MAX_BYTES, MAX_TEXT_FRAMES, text_limit_error
from msm_revfix.tables.delimited import is_number
from msm_revfix.tables.dialects import Dialect
from msm_revfix.tables.headers import names_a_run, names_a_total, plumed_periods
from msm_revfix.tables.text_tables import Separator, TextBlock, TextLayout, read_blocks

Rows = range | np.ndarray
_CHUNK_VALUES = 2_000_000
_HEAD_VALUES = 200_000


@dataclass(frozen=True)
class Columns:
    """Some columns of an array, which may still be on disk."""

    array: Any
    indices: list[int]

    def choose(self, places: list[int]) -> "Columns":
        return Columns(self.array, [self.indices[k] for k in places])

    def chunks(self, rows: Rows) -> Iterator[np.ndarray]:
        size = max(_CHUNK_VALUES // self.array.shape[1], 1)
        every = self.indices == list(range(self.array.shape[1]))
        for start in range(0, len(rows), size):
            part: Any = rows[start : start + size]
            if isinstance(part, range):
                part = slice(part.start, part.stop, part.step)
            chunk = self.array[part]
            yield chunk if every else chunk[:, self.indices]

    def vector(self, rows: Rows) -> np.ndarray:
        """The first of the columns."""
        return np.concatenate([chunk[:, 0] for chunk in self.chunks(rows)] or [np.empty(0)])


@dataclass(frozen=True)
class LoadedColumns:
    """The columns that were asked for, and the separators that stand before certain rows."""

    values: Columns
    clocks: dict[int, np.ndarray]
    keys: dict[int, np.ndarray]
    separators: dict[int, Separator] = field(default_factory=dict)
    lines: Sequence[Sequence[int]] = ()  # the line numbers of text, in pieces

    def __len__(self) -> int:
        return self.values.array.shape[0]

    def place(self, row: int) -> str:
        """Where a row is in the file, for a message."""
        for piece in self.lines:
            if row < len(piece):
                return f"line {piece[row]}"
            row -= len(piece)
        return f"row {row} (from 0)"


class FrameTable:
    """A table with one row a frame, which `load` reads once.

    Until then `head` holds its first rows, with NaN in the cells that are not numbers.
    """

    names: list[str]
    head: np.ndarray
    text_columns: Sequence[int] = ()  # the columns that start with no number
    dialect: Dialect | None = None  # if the program that wrote it is known

    def periods(self) -> dict[int, float]:
        """The periods that the file declares, by column."""
        return {}

    def load(self, values: list[int], clocks: list[int], keys: list[int]) -> LoadedColumns:
        """Read the data (all numbers), the times (gaps allowed) and the runs' names or numbers."""
        raise NotImplementedError

    def coded_head(self, column: int) -> np.ndarray:
        """A column of `head`, with a number for each word."""
        return self.head[:, column]

    def is_whole(self, columns: int | list[int]) -> bool:
        """Whether these columns start without fractions."""
        return not np.any(np.nan_to_num(self.head[:, columns]) % 1)

    def title(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def find(self, column: str, argument: str) -> int:
        """The index of a column that is given by its number from 1, or by its name."""
        width = len(self.names)
        if column.isdecimal() and 1 <= int(column) <= width:
            return int(column) - 1
        for spell in (str, str.casefold, lambda name: name.casefold().strip("# ")):
            names = list(map(spell, self.names))
            if column and names.count(spell(column)) == 1:
                return names.index(spell(column))
        names = [repr(name) for name in self.names if name]
        known = f", or one of the names {listed(names, 30)}" if names else ""
        message = f"there is no column {column!r}. Give a number from 1 to {width}{known}."
        raise InputError(message, argument=argument, value=column)


class ArrayTable(FrameTable):
    def __init__(
        self, array: Any, names: list[str] | None = None, dialect: Dialect | None = None
    ) -> None:
        self._array, self.dialect, width = array, dialect, array.shape[1]
        self.names = names or [""] * width

    @cached_property
    def head(self) -> np.ndarray:  # type: ignore[override]
        n_rows = min(max(_HEAD_VALUES // self._array.shape[1], 50), 10_000)
        return np.asarray(self._array[:n_rows], dtype=np.float64)

    def load(self, values: list[int], clocks: list[int], keys: list[int]) -> LoadedColumns:
        rows = range(self._array.shape[0])
        whole = {k: Columns(self._array, [k]).vector(rows).astype(float) for k in {*clocks, *keys}}
        return LoadedColumns(
            Columns(self._array, values), {k: whole[k] for k in clocks}, {k: whole[k] for k in keys}
        )


def named_array(given: Any) -> tuple[np.ndarray, list[str] | None]:
    """The numbers of an array or a data frame, and the names of its columns if they are words.

    A named column of other things, such as the names of runs, gets a number for each value.
    """
    names = getattr(given, "columns", None)
    if names is None and isinstance(given, np.ndarray) and given.ndim == 1:
        names = given.dtype.names
    if names is None or not all(isinstance(name, str) for name in names) or not len(names):
        return np.asarray(given), None
    if (array := np.asarray(given)).dtype.kind in "biuf":
        return array, list(names)
    return np.column_stack([_numbers(given[name], name) for name in names]), list(names)


def _numbers(column: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(column, dtype=float)
    except (TypeError, ValueError):
        if not names_a_run(name):
            message = f"The column {name!r} does not hold numbers. Leave it out."
            raise InputError(message, argument="files") from None
        return np.unique(np.asarray(column, dtype=str), return_inverse=True)[1]


class TextTable(FrameTable):
    def __init__(self, text: TextIO, layout: TextLayout, taken: list[str]) -> None:
        self.names, self.dialect, self._comments = layout.names, layout.dialect, layout.comments
        blocks, first = read_blocks(text, layout, taken), []
        for block in blocks:
            first.append(block)
            if block.lines[-1] - layout.first[0] >= 200:
                break
        self._first, self._blocks = first, chain(first, blocks)
        self.head = np.vstack([block.all_lenient() for block in first])
        blank = np.flatnonzero(np.isnan(self.head).all(axis=0)).tolist()
        cells = {k: [row[k].strip() for row in first[0].cells[:50]] for k in blank}
        self.text_columns = [k for k in blank if cells[k] and not any(map(is_number, cells[k]))]

    def coded_head(self, column: int) -> np.ndarray:
        codes: dict[str, float] = {}
        return np.concatenate([block.lenient(column, codes) for block in self._first])

    def periods(self) -> dict[int, float]:
        return plumed_periods(self._comments, self.names)

    def load(self, values: list[int], clocks: list[int], keys: list[int]) -> LoadedColumns:
        numbers, times, names, lines = [], [], [], []
        separators: dict[int, Separator] = {}
        codes: dict[str, float] = {}
        n_rows = 0
        for block in self._blocks:
            if block.mark:
                separators[n_rows] = block.mark
            n_rows += len(block.lines)
            if n_rows > MAX_TEXT_FRAMES or 8 * n_rows * len(values) > MAX_BYTES:
                raise text_limit_error()
            lines.append(block.lines)
            numbers.append(block.strict(values))
            times.append([block.lenient(k) for k in clocks])
            names.append([block.lenient(k, codes) for k in keys])
        _refuse_totals(block)
        columns = Columns(np.concatenate(numbers), list(range(len(values))))
        return LoadedColumns(
            columns, _joined(clocks, times), _joined(keys, names), separators, lines
        )


def _refuse_totals(last: TextBlock) -> None:
    firsts = [row[0].strip() for row in last.cells[-2:]]
    if firsts and names_a_total(firsts[-1]) and firsts.count(firsts[-1]) == 1:
        raise ValueError(f"line {last.lines[-1]} holds totals, and is no frame. Remove it.")


def _joined(columns: list[int], blocks: list[list[np.ndarray]]) -> dict[int, np.ndarray]:
    return {k: np.concatenate([block[j] for block in blocks]) for j, k in enumerate(columns)}
