"""The tables in a file of features. A plain `.npy` file stays on disk, whatever its size."""

import io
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
    """One run in a `.npy` file. To keep memory low, each read maps the file anew."""

    path: str
    run: int
    shape: tuple[int, ...]  # The numbers of frames and of features.
    nbytes = 0  # It takes no memory.

    def __getitem__(self, rows: Any) -> np.ndarray:
        runs = _as_runs(np.load(self.path, mmap_mode="r"))
        return np.array(runs[self.run][rows], order="C")


def feature_tables(
    path: str, stream: Any, kind: str, columns: list[str] | None, run_column: str | None = None
) -> Tables:
    """Return the tables of an open file, and notes on how they were found."""
    if kind == "text":
        return _from_text(as_text(stream), columns, run_column)
    runs: list = []
    advice = ""
    if kind == "npy" and isinstance(stream, io.BufferedReader):  # It is not compressed.
        _require_features(*read_npy_header(stream))
        try:
            mapped = _as_runs(np.load(path, mmap_mode="r"))
        except ValueError:
            raise EOFError("the array ends early") from None
        runs += [DiskArray(path, k, mapped.shape[1:]) for k in range(len(mapped))]
    else:
        arrays = read_arrays(stream, kind)
        for array in arrays.values():
            _require_features(array.shape, array.dtype)
            runs.extend(_as_runs(array))
        # Vectors of one length may be the columns of one table, and not one run each.
        if {array.shape for array in arrays.values()} == {(array.size,)}:
            if any(name in (columns or ()) or names_a_time(name) for name in arrays):
                return [ArrayTable(np.hstack(runs), list(arrays))], []
            advice = f" If its arrays are features of one run, name them with {option('columns')}."
    notes = [f"it is read as {len(runs):,} runs.{advice}"] if len(runs) > 1 else []
    return map(ArrayTable, runs), notes


def _from_text(text: TextIO, columns: list[str] | None, run_column: str | None) -> Tables:
    layout = read_layout(text)
    if layout.one_line and not any(layout.names):  # The line is a series of one feature.
        return [ArrayTable(read_rows(text, layout)[0][:, None])], layout.notes()
    table, notes = text_table(text, layout, columns, run_column)
    return [table], layout.notes() + notes


def _as_runs(array: np.ndarray) -> np.ndarray:
    """View an array of one, two or three axes as one of shape (runs, frames, features)."""
    return array[None] if array.ndim == 2 else np.atleast_3d(array)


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
