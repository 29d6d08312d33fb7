"""Series of numbers from a file: one column, one line, or the arrays of NumPy's formats."""

from collections.abc import Iterator
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from msm_revfix.chains.dtrajs import largest_label
from msm_revfix.io.delimited import (
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)
from msm_revfix.io.streams import as_text, open_input, read_npy, read_npz

MAX_TEXT_VALUES = 200_000_000
_HEAD = 50  # lines from which the layout is told
_BLOCK = 100_000


def read_dtrajs(
    path: str, column: str | None = None, rows: bool = False
) -> tuple[list[np.ndarray], list[str]]:
    """The state trajectories of a file, and notes on what was skipped.

    `column` is a number from 1 or a name in the header. With `rows`, each row is a trajectory.
    """
    with open_input(path) as (stream, kind):
        series, notes = _series(stream, kind, column, rows)
        for k, labels in enumerate(series):
            largest_label(labels, "the trajectory" if len(series) == 1 else f"trajectory {k}")
            if len(labels) > 10 and np.all(labels[1:] > labels[:-1]):
                raise ValueError(
                    "these numbers only rise, as times do. Choose the column of the states with "
                    "--column; the first is 1."
                )
    return [labels.astype(np.int32) for labels in series], [f"{path}: {note}" for note in notes]


def read_vector(path: str) -> np.ndarray:
    """The one series of numbers in a file."""
    with open_input(path) as (stream, kind):
        try:
            series = _series(stream, kind, None, False)[0]
        except _AmbiguousError:
            series = []
        if len(series) != 1:
            raise ValueError("it must hold one column or one line of numbers, one for each state.")
    return series[0]


class _AmbiguousError(ValueError):
    def __init__(self, width: int, example: str) -> None:
        super().__init__(
            f"there are {width} columns ({example}), and it is unclear which holds the states. "
            f"Choose one with --column, from 1 to {width}, or pass --rows if each row is a "
            "trajectory."
        )


def _series(
    stream: Any, kind: str, column: str | None, rows: bool
) -> tuple[list[np.ndarray], list[str]]:
    if kind == "text":
        return _from_text(content_lines(as_text(stream), "#@%"), column, rows)
    arrays = {"": read_npy(stream)} if kind == "npy" else read_npz(stream) if kind == "npz" else {}
    if not arrays or "format" in arrays:
        raise ValueError("this is a matrix or a saved model. Give trajectories as .npy or text.")
    return [s for array in arrays.values() for s in _from_array(array, column, rows)], []


def _from_array(array: np.ndarray, column: str | None, rows: bool) -> list[np.ndarray]:
    if array.ndim == 3 and array.shape[2] == 1:
        array, rows = array[:, :, 0], True
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(
            f"it holds a {array.dtype} array of shape {array.shape}. Save numbers, one a frame."
        )
    table = array if array.ndim == 2 else array[:, None]
    length, width = table.shape
    if column is not None or width == 1:
        return [table[:, _column_index(column, width, [])]]
    if rows or length < width:
        return list(table)
    raise _AmbiguousError(width, f"shape {array.shape}")


def _column_index(column: str | None, width: int, header: list[str]) -> int:
    if column is None:
        return 0
    if column.isdecimal() and 1 <= int(column) <= width:
        return int(column) - 1
    names = [name.casefold() for name in header]
    if names.count(column.casefold()) == 1:
        return names.index(column.casefold())
    known = f", or one of the names {', '.join(map(repr, header))}" if header else ""
    raise ValueError(f"there is no column {column!r}. Give a number from 1 to {width}{known}.")


def _from_text(
    lines: Iterator[Line], column: str | None, rows: bool
) -> tuple[list[np.ndarray], list[str]]:
    head = list(islice(lines, _HEAD))
    if not head:
        raise ValueError("it holds no numbers. Leave it out.")
    delimiter = find_delimiter(head)
    parsed = [split_fields(text, delimiter) for _, text in head]
    start = _first_data_line(parsed)
    notes = [f"line {n} is taken as a title or header: {text[:40]!r}" for n, text in head[:start]]
    body, first = chain(head[start:], lines), parsed[start]
    header = parsed[start - 1] if start and len(parsed[start - 1]) == len(first) else []
    if rows or (column is None and start == len(head) - 1 and not header):
        return [to_numbers(split_fields(t, delimiter), repeat(n)) for n, t in body], notes
    filled = [k for k, field in enumerate(first) if field]
    if column is None and len(filled) > 1:
        raise _AmbiguousError(len(first), f"line {head[start][0]} is {head[start][1][:40]!r}")
    index = filled[0] if column is None else _column_index(column, len(first), header)
    parts: list[np.ndarray] = []
    while block := list(islice(body, _BLOCK)):
        if len(parts) * _BLOCK >= MAX_TEXT_VALUES:
            raise ValueError(f"text is limited to {MAX_TEXT_VALUES:,} frames a file. Use .npy.")
        parts.append(_read_column(block, delimiter, len(first), index))
    return [np.concatenate(parts)], notes


def _first_data_line(parsed: list[list[str]]) -> int:
    """The first line of only numbers, or with numbers just where the last line has them."""
    patterns = [list(map(is_number, fields)) for fields in parsed]
    for k, pattern in enumerate(patterns):
        if all(pattern) or (any(pattern) and pattern == patterns[-1]):
            return k
    raise ValueError(
        f"it holds no line of numbers; it starts with {' '.join(parsed[0])[:40]!r}. States must "
        "be numbered, and MD files need --top."
    )


def _read_column(block: list[Line], delimiter: str | None, width: int, index: int) -> np.ndarray:
    try:  # the usual file, at the speed of C
        table = np.loadtxt([text for _, text in block], delimiter=delimiter, comments=None, ndmin=2)
        if table.shape[1] == width:
            return table[:, index].copy()
    except ValueError:
        pass
    chosen = []
    for number, text in block:
        fields = split_fields(text, delimiter)
        if len(fields) != width:
            raise ValueError(
                f"line {number} has {len(fields)} fields, but the first data line has {width}: "
                f"{text[:40]!r}. Mend it, or start it with # to skip it."
            )
        chosen.append(fields[index])
    return to_numbers(chosen, (number for number, _ in block))
