"""Files of features: which columns hold them, and which rows make a run."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from msm_revfix.io.clocks import clock_columns
from msm_revfix.io.feature_tables import feature_tables
from msm_revfix.io.headers import bias_columns
from msm_revfix.io.runs import NO_RUN_COLUMN, key_columns, load_runs
from msm_revfix.io.streams import open_input
from msm_revfix.io.tables import ArrayTable, Columns, Loaded, Rows, Table

ALL = "all"
_RANGE = re.compile(r"(\d{1,7})-(\d{1,7})")


@dataclass(frozen=True)
class ColumnChoice:
    """What the user asks of every file. Columns go by number from 1, by range or by name."""

    columns: list[str] | None = None
    periodic: tuple[tuple[str, float], ...] = ()  # columns and their period, or NaN if not given
    run_column: str | None = None
    stride: int = 1


@dataclass(frozen=True)
class FeatureTable:
    """The checked features of one table. Each array has an entry a feature."""

    path: str
    values: Columns | None  # None while they are not held
    runs: list[Rows]
    titles: list[str]
    named: bool
    periods: np.ndarray  # 0 where there is none, and NaN where it is still to be found
    low: np.ndarray
    high: np.ndarray
    whole: bool  # no value has a fraction
    time_steps: list[float]
    biases: list[str]  # the columns that hold PLUMED's bias

    def chunks(self, rows: Rows, order: list[int]) -> Iterator[np.ndarray]:
        """These rows as floats, with the features in this order."""
        assert self.values is not None
        for chunk in self.values.choose(order).chunks(rows):
            yield chunk if chunk.dtype == np.float32 else chunk.astype(np.float64, copy=False)


def holds_features(path: str) -> bool:
    """Whether the first values of a file, apart from times, are too often fractions for labels."""
    if os.path.isfile(path):  # a look would use up a pipe
        with suppress(ValueError), open_input(path) as (stream, kind):
            return any(map(_has_fractions, islice(feature_tables(path, stream, kind, None)[0], 10)))
    return False


def read_feature_tables(path: str, request: ColumnChoice) -> tuple[list[FeatureTable], list[str]]:
    """The tables of a file, and notes on what was left out."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is a pipe, and features may be read twice. Save it as a file.")
    with open_input(path) as (stream, kind):
        tables, notes = feature_tables(path, stream, kind, request.columns)
        read = [_read_table(path, table, request) for table in tables if len(table.head)]
        if not read:
            raise ValueError("it holds no frames. Leave it out.")
    return [table for table, _ in read], [*notes, *(note for _, more in read for note in more)]


def array_features(name: str, array: np.ndarray, request: ColumnChoice) -> FeatureTable:
    """An array of one run, with a row a frame. By default every column is a feature."""
    columns = request.columns or [f"1-{array.shape[1]}"]
    request = replace(request, columns=columns, run_column=request.run_column or NO_RUN_COLUMN)
    try:
        return _read_table(name, ArrayTable(array), request)[0]
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _has_fractions(table: Table) -> bool:
    head = np.nan_to_num(table.head, posinf=0, neginf=0)
    often = 10 * np.count_nonzero(head % 1, axis=0) > len(head)
    return bool(often.any() and np.delete(often, clock_columns(table)).any())


def _read_table(path: str, table: Table, request: ColumnChoice) -> tuple[FeatureTable, list[str]]:
    chosen = _expand(table, request.columns) if request.columns else _unclaimed(table, request)
    runs = load_runs(table, chosen, request.run_column, chosen=bool(request.columns))
    places = [j for j, k in enumerate(chosen) if k not in runs.keys]
    chosen, values = [chosen[j] for j in places], runs.loaded.values.choose(places)
    titles, rows = list(map(table.title, chosen)), [run[:: request.stride] for run in runs.rows]
    low, high, whole = _checked_range(replace(runs.loaded, values=values), rows, titles)
    periods, notes = _periods(table, chosen, request), runs.notes
    if not request.columns and (left := sorted(set(range(len(table.names))) - set(chosen))):
        notes.append(f"not taken as features: {', '.join(map(table.title, left[:10]))}.")
    if len(runs.loaded) < len(chosen):
        notes.append("it has more features than frames. Each row must be a frame.")
    named = all(table.names[k] for k in chosen)
    biases = [table.names[k] for k in bias_columns(table.names)]
    found = FeatureTable(
        path, values, rows, titles, named, periods, low, high, whole, runs.steps, biases
    )
    return found, notes


def _expand(table: Table, columns: list[str]) -> list[int]:
    found: list[int] = []
    for column in columns:
        ends = None if column in table.names else _RANGE.fullmatch(column)
        if ends and int(ends[1]) <= int(ends[2]):
            found += range(table.find(ends[1]), table.find(ends[2]) + 1)
        else:
            found.append(table.find(column))
    return list(dict.fromkeys(found))


def _unclaimed(table: Table, request: ColumnChoice) -> list[int]:
    """Every column but those of times, runs, words and biases."""
    claimed = {*clock_columns(table), *key_columns(table, request.run_column), *table.worded}
    claimed.update(bias_columns(table.names))
    if not (columns := [k for k in range(len(table.names)) if k not in claimed]):
        raise ValueError("it holds only times, runs or words. Choose features with --columns.")
    return columns


def _periods(table: Table, chosen: list[int], request: ColumnChoice) -> np.ndarray:
    periods = table.periods()
    for column, period in request.periodic:
        for k in chosen if column == ALL else _expand(table, [column]):
            if k not in chosen:
                raise ValueError(f"--periodic names {table.title(k)}, which is not a feature.")
            periods[k] = periods.get(k, period) if np.isnan(period) else period
    return np.array([periods.get(k, 0.0) for k in chosen])


def _checked_range(
    loaded: Loaded, runs: list[Rows], titles: list[str]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each feature's least and greatest value, which must be finite, and if all are whole."""
    low, high, whole = np.full(len(titles), np.inf), np.full(len(titles), -np.inf), True
    for rows in runs:
        done = 0
        for chunk in loaded.values.chunks(rows):
            if not np.isfinite(chunk).all():
                row, column = np.argwhere(~np.isfinite(chunk))[0]
                fault = "NaN" if np.isnan(chunk[row, column]) else "infinity"
                raise ValueError(
                    f"{loaded.place(rows[done + row])} has {fault} in {titles[column]}. If the "
                    "simulation blew up there, cut the file; or choose others with --columns."
                )
            low, high = np.minimum(low, chunk.min(axis=0)), np.maximum(high, chunk.max(axis=0))
            whole = whole and not np.any(chunk % 1)
            done += len(chunk)
    return low, high, whole
