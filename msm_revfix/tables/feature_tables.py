"""The tables in a file of features. A plain `.npy` file stays on disk, whatever its size."""

import io
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.core.streams import as_text, read_arrays, read_npy_header
from msm_revfix.tables.grace_sets import text_table
from msm_revfix.tables.headers import names_a_time
from msm_revfix.tables.tables import ArrayTable, FrameTable
from msm_revfix.tables.text_layout import read_layout
from msm_revfix.tables.text_tables import read_rows

# Tables and notes. The tables are made one at a time, as each keeps its first rows in memory.
Tables = tuple[Iterable[FrameTable], list[str]]


@dataclass(frozen=True)
class DiskArray:
    """An array of shape (frames, features) in a `.npy` file. To keep memory low, each read maps
    the file anew."""

    path: str
    run: int | None  # The index along the first axis, if the file has three.
    shape: tuple[int, ...]
    nbytes = 0  # It takes no memory.

    def __getitem__(self, rows: Any) -> np.ndarray:
        array = np.load(self.path, mmap_mode="r")
        if self.run is not None:
            array = array[self.run]
        return np.array(array.reshape(self.shape)[rows], order="C")


def feature_tables(
    path: str, stream: Any, kind: str, columns: list[str] | None, run_column: str | None = None
) -> Tables:
    """Return the tables of an open file, and notes on how they were found."""
    if kind == "text":
        return _from_text(as_text(stream), columns, run_column)
    if kind == "npy" and isinstance(stream, io.BufferedReader):
        return _from_disk(path, stream)
    arrays = read_arrays(stream, kind)
    if _are_columns(arrays, columns):
        _require_features((len(arrays),), np.result_type(*arrays.values()))
        return [ArrayTable(np.column_stack(list(arrays.values())), list(arrays))], []
    runs: list[np.ndarray] = []
    for array in arrays.values():
        _require_features(array.shape, array.dtype)
        if array.ndim == 3:
            runs.extend(array)
        else:
            runs.append(array if array.ndim == 2 else array[:, None])
    notes = _runs_note(len(runs))
    if len(arrays) > 1 and _have_one_length(arrays):
        notes[0] += f" If its arrays are features of one run, name them with {option('columns')}."
    return map(ArrayTable, runs), notes


def _from_text(text: TextIO, columns: list[str] | None, run_column: str | None) -> Tables:
    layout = read_layout(text)
    if layout.one_line and not any(layout.names):  # The line is a series of one feature.
        return [ArrayTable(read_rows(text, layout)[0][:, None])], layout.notes()
    table, notes = text_table(text, layout, columns, run_column)
    return [table], layout.notes() + notes


def _from_disk(path: str, stream: Any) -> Tables:
    shape, dtype = read_npy_header(stream)
    _require_features(shape, dtype)
    if os.path.getsize(path) < stream.tell() + math.prod(shape) * dtype.itemsize:
        raise EOFError("the array ends early")
    if len(shape) < 3:
        return [ArrayTable(DiskArray(path, None, (shape[0], math.prod(shape[1:]))))], []
    runs = [DiskArray(path, k, shape[1:]) for k in range(shape[0])]
    return map(ArrayTable, runs), _runs_note(len(runs))


def _runs_note(n_runs: int) -> list[str]:
    return [f"it is read as {n_runs:,} runs."] if n_runs > 1 else []


def _have_one_length(arrays: dict[str, np.ndarray]) -> bool:
    shapes = {array.shape for array in arrays.values()}
    return len(shapes) == 1 and len(shapes.pop()) == 1


def _are_columns(arrays: dict[str, np.ndarray], columns: list[str] | None) -> bool:
    """Tell whether an archive's arrays are the columns of one table, and not one run each."""
    named = any(name in (columns or ()) or names_a_time(name) for name in arrays)
    return named and _have_one_length(arrays)


def _require_features(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that holds no numbers, or whose shape does not say what a frame is."""
    if dtype.kind not in "biuf" or len(shape) not in (1, 2, 3) or 0 in shape[1:]:
        raise ValueError(
            f"it holds a {dtype} array of shape {shape}. Save numbers of shape (frames, features)."
        )
    if len(shape) == 3 and shape[2] == 3 and shape[0] > shape[1]:
        raise ValueError(
            f"its shape {shape} may be (frames, atoms, 3) or (runs, frames, features). Align "
            "coordinates and save them as (frames, features), or save one array a run in .npz."
        )
