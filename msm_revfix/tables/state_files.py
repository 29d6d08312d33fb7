"""Series of numbers from a file: one column, one line, or the arrays of NumPy's formats."""

import os
from itertools import chain
from typing import Any, TextIO

import numpy as np

from msm_revfix.core.chains.dtrajs import largest_label, may_be_contacts
from msm_revfix.core.messages import InputError, either, option
from msm_revfix.core.streams import (
    MAX_TEXT_FRAMES,
    as_text,
    bounded_lines,
    open_input,
    read_arrays,
    text_limit_error,
)
from msm_revfix.tables.grace_sets import text_table
from msm_revfix.tables.runs import NO_RUN_COLUMN, load_runs
from msm_revfix.tables.tables import ArrayTable, FrameTable
from msm_revfix.tables.text_tables import TextLayout, data_lines, read_layout, row_numbers

# The series, the time stamps of each if it has any, the times between rows, and notes.
Series = tuple[list[np.ndarray], list[np.ndarray | None], list[float], list[str]]


def read_state_series(
    path: str, column: str | None = None, rows: bool = False, run_column: str | None = None
) -> tuple[list[np.ndarray], list[str]]:
    """The state trajectories of a file, and notes on what was skipped.

    `column` and `run_column` are numbers from 1 or names in the header. With `rows`, each row is
    a trajectory.
    """
    series, *_, notes = read_timed_states(path, column, rows, run_column)
    return series, notes


def read_timed_states(
    path: str, column: str | None = None, rows: bool = False, run_column: str | None = None
) -> Series:
    """As `read_state_series`, with the time stamps of each trajectory and their steps."""
    with open_input(path) as (stream, kind):
        series, times, steps, notes = _series(stream, kind, column, rows, run_column)
        for k, labels in enumerate(series):
            _require_labels(labels, "the trajectory" if len(series) == 1 else f"trajectory {k}")
    dtrajs = [np.require(labels, np.int32, ["C", "W"]) for labels in series]
    return dtrajs, times, steps, [f"{path}: {note}" for note in notes]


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
            series = _series(stream, kind, None, False, NO_RUN_COLUMN)[0]
        except _AmbiguousError:
            series = []
        if len(series) != 1:
            raise ValueError("it must hold one column or one line of numbers, one for each state.")
    return series[0]


class _AmbiguousError(InputError):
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
    try:
        largest_label(labels, name)
    except ValueError as error:
        if np.isfinite(labels).all():
            flags = f"{option('features', 'columns')} or {option('columns')}"
            fix = either("read_features or Dataset.from_features", flags)
            raise InputError(f"{error} For features, use {fix}.") from None
        raise
    if len(labels) > 10 and all(np.all(part[1:] > part[:-1]) for part in (labels[:11], labels)):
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
    arrays = read_arrays(stream, kind, item_bytes=4).values()  # as labels, they are int32
    found = [_from_array(array, column, rows, run_column) for array in arrays]
    series, times, steps, notes = (
        list(chain.from_iterable(part)) for part in zip(*found, strict=True)
    )
    return series, times, steps, list(dict.fromkeys(notes))


def _untimed(series: list[np.ndarray], notes: list[str]) -> Series:
    return series, [None] * len(series), [], notes


def _from_array(
    array: np.ndarray, column: str | None, rows: bool, run_column: str | None
) -> Series:
    if array.ndim == 3 and array.shape[2] == 1:
        array, rows = array[:, :, 0], True
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(
            f"it holds a {array.dtype} array of shape {array.shape}. Save numbers, one a frame."
        )
    array = array if array.ndim == 2 else array[:, None]
    length, width = array.shape
    if width == 1 and column is None and run_column in (None, NO_RUN_COLUMN):
        return _untimed([array[:, 0]], [])
    if column is not None or width == 1:
        table = ArrayTable(array)
        return _from_table(table, table.find(column or "1", "column"), run_column)
    if (rows or length < width) and run_column in (None, NO_RUN_COLUMN):
        return _untimed(list(array), [] if rows else _doubts_about_rows(array))
    raise _AmbiguousError(width, f"shape {array.shape}")


def _doubts_about_rows(array: np.ndarray) -> list[str]:
    """A wide array of 0 and 1 may hold runs of two states, or the contacts of a short run."""
    if (is_likely := may_be_contacts(array)) is None:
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


def _each_line(text: TextIO, layout: TextLayout, taken: list[str]) -> list[np.ndarray]:
    series, n_frames = [], 0
    for line in data_lines(chain(taken, bounded_lines(text)), layout.first[0]):
        series.append(row_numbers(line, layout.delimiter))
        if (n_frames := n_frames + len(series[-1])) > MAX_TEXT_FRAMES:
            raise text_limit_error()
    return series


def _from_text(text: TextIO, column: str | None, rows: bool, run_column: str | None) -> Series:
    layout, taken = read_layout(text)
    number, first = layout.first
    if rows or (column is None and layout.one_line):
        return _untimed(_each_line(text, layout, taken), layout.notes)
    if column is None and len(layout.filled) > 1:
        raise _AmbiguousError(len(layout.names), f"line {number} is {first[:40]!r}")
    table, set_notes = text_table(text, layout, taken, [column] if column else None, run_column)
    index = layout.filled[0] if column is None else table.find(column, "column")
    series, times, steps, notes = _from_table(table, index, run_column)
    # A header in which the user chose a column by its name was read, and not skipped.
    by_name = column is not None and not column.isdecimal()
    return (
        series,
        times,
        steps,
        (layout.title_notes if by_name else layout.notes + set_notes) + notes,
    )


def _from_table(table: FrameTable, index: int, run_column: str | None) -> Series:
    runs = load_runs(table, [index], run_column, chosen=True)
    series = [runs.loaded.values.vector(rows) for rows in runs.rows]
    return series, list(map(runs.times, runs.rows)), runs.steps, runs.notes
