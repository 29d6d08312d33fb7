"""Tables with one row a frame: what those from text and from arrays share, and the latter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import listed
from msm_revfix.tables.dialects import Dialect
from msm_revfix.tables.headers import names_a_run

Rows = range | np.ndarray

# The numbers that are taken from an array at a time: 16 MB, however large the file is.
_CHUNK_VALUES = 2_000_000
# The numbers in the head of an array, so that a wide one is as quick to look at as a narrow one.
_HEAD_VALUES = 200_000


def as_index(rows: Rows) -> slice | np.ndarray:
    """Turn a range into a slice, with which NumPy makes a view and no copy."""
    return slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


@dataclass(frozen=True)
class Columns:
    """Some columns of an array, which may still be on disk."""

    array: Any
    indices: list[int]

    def choose(self, places: list[int]) -> "Columns":
        """Return some of these columns, by their places among them."""
        return Columns(self.array, [self.indices[k] for k in places])

    def chunks(self, *runs: Rows) -> Iterator[tuple[Rows, np.ndarray]]:
        """Go through these runs a few rows at a time, and yield the rows with their values."""
        width = self.array.shape[1]
        size = max(_CHUNK_VALUES // width, 1)
        takes_all = self.indices == list(range(width))
        for run in runs:
            for start in range(0, len(run), size):
                rows = run[start : start + size]
                chunk = self.array[as_index(rows)]
                yield rows, chunk if takes_all else chunk[:, self.indices]

    def vector(self, rows: Rows | None = None) -> np.ndarray:
        """Return the first of the columns, in these rows or else in all."""
        if rows is None:
            rows = range(self.array.shape[0])
        return np.concatenate([chunk[:, 0] for _, chunk in self.chunks(rows)] or [np.empty(0)])


@dataclass(frozen=True)
class LoadedColumns:
    """The columns of a table that were asked for.

    Attributes:
        values: the data.
        clocks: the columns of times, by their index.
        keys: the columns that may name the runs, by their index.
        set_starts: the rows that follow the end of a Grace data set.
        header_starts: the rows that follow a repeated header.
        lines: for text, the line number of each row, block by block.
    """

    values: Columns
    clocks: dict[int, np.ndarray]
    keys: dict[int, np.ndarray]
    set_starts: Sequence[int] = ()
    header_starts: Sequence[int] = ()
    lines: Sequence[Any] = ()

    def __len__(self) -> int:
        return self.values.array.shape[0]

    def place(self, row: int) -> str:
        """Say where a row is in the file, for a message."""
        for block in self.lines:
            if row < len(block):
                return f"line {block[row]}"
            row -= len(block)
        return f"row {row} (from 0)"


class FrameTable:
    """A table with one row a frame, which `load` reads once.

    Attributes:
        names: the name of each column, which is empty if it has none.
        head: the first rows, with NaN in the cells that are not numbers.
        text_columns: the columns that have no number in those rows.
        dialect: the rules of the program that wrote the table, if that is known.
        may_be_decimals: whether its two columns may as well be one with decimal commas.
    """

    names: list[str]
    head: np.ndarray
    text_columns: Sequence[int] = ()
    dialect: Dialect | None = None
    may_be_decimals = False

    @property
    def program(self) -> str | None:
        """The program that wrote the table, if that is known."""
        return self.dialect.program if self.dialect else None

    def periods(self) -> dict[int, float]:
        """Return the periods that the file declares, by column."""
        return {}

    def load(self, values: list[int], clocks: list[int], keys: list[int]) -> LoadedColumns:
        """Read the data (all numbers), the times (gaps allowed) and the runs' names or numbers."""
        raise NotImplementedError

    def coded_head(self, column: int) -> np.ndarray:
        """Return a column of `head`, with a number for each word."""
        return self.head[:, column]

    def is_whole(self, columns: int | list[int]) -> bool:
        """Tell whether these columns have no fractions in the first rows."""
        return not np.any(np.nan_to_num(self.head[:, columns]) % 1)

    def title(self, column: int) -> str:
        """Return what a message calls this column."""
        return self.names[column] or f"column {column + 1}"

    def find(self, column: str, argument: str) -> int:
        """Find the index of a column that `argument` gives by its number from 1 or its name."""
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
    """A table in an array of shape (frames, columns), which may still be on disk."""

    def __init__(
        self, array: Any, names: list[str] | None = None, dialect: Dialect | None = None
    ) -> None:
        self._array = array
        self.names = names or [""] * array.shape[1]
        self.dialect = dialect

    @cached_property
    def head(self) -> np.ndarray:  # type: ignore[override]
        n_rows = np.clip(_HEAD_VALUES // self._array.shape[1], 50, 10_000)
        return np.asarray(self._array[:n_rows], float)

    def load(self, values: list[int], clocks: list[int], keys: list[int]) -> LoadedColumns:
        return LoadedColumns(Columns(self._array, values), self._read(clocks), self._read(keys))

    def _read(self, columns: list[int]) -> dict[int, np.ndarray]:
        return {k: Columns(self._array, [k]).vector().astype(float) for k in columns}


def named_array(given: Any) -> tuple[np.ndarray, list[str] | None]:
    """Return the numbers of an array or a data frame, and its columns' names if they are words.

    A column that names the runs with words gets a number for each word.
    """
    array = np.asarray(given)
    names = getattr(given, "columns", None)
    if names is None and array.ndim == 1:
        names = array.dtype.names
    if names is None or not len(names) or not all(isinstance(name, str) for name in names):
        return array, None
    if array.dtype.kind not in "biuf":
        array = np.column_stack([_numbers(given[name], name) for name in names])
    return array, list(names)


def _numbers(column: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(column, float)
    except (TypeError, ValueError):
        if not names_a_run(name):
            message = f"The column {name!r} does not hold numbers. Leave it out."
            raise InputError(message, argument="files") from None
        return np.unique(np.asarray(column, str), return_inverse=True)[1]
