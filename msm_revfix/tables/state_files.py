"""Series of numbers from a file: one column, one line, or the arrays of NumPy's formats."""

import os
from itertools import chain
from typing import Any, NamedTuple, TextIO

import numpy as np

from msm_revfix.core.chains.dtrajs import largest_label, may_be_contacts
from msm_revfix.core.messages import InputError, either, option
from msm_revfix.core.streams import as_text, open_input, read_arrays
from msm_revfix.tables.grace_sets import text_table
from msm_revfix.tables.runs import NO_RUN_COLUMN, load_runs
from msm_revfix.tables.tables import ArrayTable, FrameTable
from msm_revfix.tables.text_layout import read_layout
from msm_revfix.tables.text_tables import read_rows


class Series(NamedTuple):
    """The series of a file, the time stamps of each or None, the times between rows, and notes."""

    values: list[np.ndarray]
    times: list[np.ndarray | None]
    steps: list[float]
    notes: list[str]


def read_timed_states(
    path: str, column: str | None = None, rows: bool = False, run_column: str | None = None
) -> Series:
    """Read the state trajectories of a file, with their time stamps and notes on what was skipped.

    `column` and `run_column` are numbers from 1 or names in the header. With `rows`, each row is
    a trajectory.
    """
    with open_input(path) as (stream, kind):
        series, times, steps, notes = _series(stream, kind, column, rows, run_column)
        for k, labels in enumerate(series):
            _require_labels(labels, "the trajectory" if len(series) == 1 else f"trajectory {k}")
    dtrajs = [np.require(labels, np.int32, ["C", "W"]) for labels in series]
    return Series(dtrajs, times, steps, [f"{path}: {note}" for note in notes])


def read_vector(path: str | os.PathLike[str]) -> np.ndarray:
    """Read one column or one line of numbers, such as a stationary vector.

    Args:
        path: a text, `.npy` or `.npz` file.

    Returns:
        The numbers.

    Example:
        >>> np.savetxt("pi.txt", [0.25, 0.75])
        >>> mr.read_vector("pi.txt").tolist()
        [0.25, 0.75]
    """
    with open_input(path) as (stream, kind):
        try:
            series = _series(stream, kind, None, False, NO_RUN_COLUMN).values
        except _AmbiguousError:
            series = []
        if len(series) != 1:
            raise ValueError("it must hold one column or one line of numbers, one for each state.")
    return series[0]


class _AmbiguousError(InputError):
    """A table has several columns, and none was chosen."""

    def __init__(self, width: int, example: str) -> None:
        features = either("use read_features", option("features", "columns"))
        super().__init__(
            f"there are {width} columns ({example}), and it is unclear which holds the states. "
            f"Choose one with {option('column')}, from 1 to {width}, or pass "
            f"{either('rows=True', option('rows'))} if each row is a trajectory, or {features} if "
            "they are features.",
            argument="column",
        )


def _require_labels(labels: np.ndarray, name: str) -> None:
    """Refuse numbers that are no state labels, such as features or times."""
    try:
        largest_label(labels, name)
    except ValueError as error:
        if np.isfinite(labels).all():
            flags = f"{option('features', 'columns')} or {option('columns')}"
            fix = either("read_features or Dataset.from_features", flags)
            raise InputError(f"{error} For features, use {fix}.") from None
        raise
    if len(labels) > 10 and np.all(labels[1:] > labels[:-1]):
        raise InputError(
            "these numbers only rise, as times do. Choose the column of the states with "
            f"{option('column')}; the first is 1.",
            argument="column",
        )


def _series(
    stream: Any, kind: str, column: str | None, rows: bool, run_column: str | None
) -> Series:
    if kind == "text":
        return _from_text(as_text(stream), column, rows, run_column)
    arrays = read_arrays(stream, kind, item_bytes=4)  # Labels become int32.
    found = [_from_array(array, column, rows, run_column) for array in arrays.values()]
    series, times, steps, notes = (list(chain(*parts)) for parts in zip(*found, strict=True))
    return Series(series, times, steps, list(dict.fromkeys(notes)))


def _untimed(series: list[np.ndarray], notes: list[str]) -> Series:
    return Series(series, [None] * len(series), [], notes)


def _from_array(
    array: np.ndarray, column: str | None, rows: bool, run_column: str | None
) -> Series:
    if array.shape[2:] == (1,):  # The shape (runs, frames, 1) has a run in each row.
        array = array[:, :, 0]
        rows = True
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(
            f"it holds a {array.dtype} array of shape {array.shape}. Save numbers, one a frame."
        )
    if array.ndim == 1:
        array = array[:, None]
    length, width = array.shape
    if column is None and run_column in (None, NO_RUN_COLUMN):
        if width == 1:
            return _untimed([array[:, 0]], [])
        if rows or length < width:
            return _untimed(list(array), [] if rows else _doubts_about_rows(array))
    if column is None and width != 1:
        raise _AmbiguousError(width, f"shape {array.shape}")
    table = ArrayTable(array)
    return _from_table(table, table.find(column or "1", "column"), run_column, [])


def _doubts_about_rows(array: np.ndarray) -> list[str]:
    """Note or refuse a wide array of 0 and 1, which may hold contacts and not two states."""
    is_likely = may_be_contacts(array)
    if is_likely is None:
        return []
    features = either("use read_features", f"give {option('features', 'columns')}")
    rows = either("rows=True", option("rows"))
    if is_likely:
        raise InputError(
            f"its array of shape {array.shape} holds only 0 and 1, and may be {len(array):,} "
            f"frames of contacts or as many trajectories of two states. For contacts {features}, "
            f"and for trajectories give {rows}.",
            argument="rows",
        )
    return [
        f"its 0 and 1 are read as {len(array):,} trajectories of two states, one a row, which "
        f"{rows} confirms. If each row is a frame of contacts, {features}."
    ]


def _from_text(text: TextIO, column: str | None, rows: bool, run_column: str | None) -> Series:
    layout = read_layout(text)
    if rows or (column is None and layout.one_line):
        return _untimed(read_rows(text, layout), layout.notes())
    if column is None and len(layout.filled) > 1:
        number, line = layout.first
        raise _AmbiguousError(len(layout.names), f"line {number} is {line[:40]!r}")
    table, set_notes = text_table(text, layout, [column] if column else None, run_column)
    index = layout.filled[0] if column is None else table.find(column, "column")
    if column is None or column.isdecimal():
        notes = layout.notes() + set_notes
    else:  # A header in which the user chose a column by its name was read, and not skipped.
        notes = layout.notes(with_header=False)
    return _from_table(table, index, run_column, notes)


def _from_table(table: FrameTable, index: int, run_column: str | None, notes: list[str]) -> Series:
    runs = load_runs(table, [index], run_column, chosen=True)
    series = list(map(runs.loaded.values.vector, runs.rows))
    return Series(series, list(map(runs.times, runs.rows)), runs.steps, notes + runs.notes)
