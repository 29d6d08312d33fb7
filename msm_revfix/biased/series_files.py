"""The time series of biased runs: their coordinates, and a bias or the columns that it acts on."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parts import Stretch
from msm_revfix.core.streams import open_input
from msm_revfix.md.topology import is_path
from msm_revfix.tables.feature_files import (
    ALL,
    ColumnChoice,
    FeatureTable,
    array_features,
    biased_columns,
    expand_columns,
    read_feature_tables,
    shared_columns,
)
from msm_revfix.tables.feature_tables import feature_tables
from msm_revfix.tables.runs import run_columns, time_columns
from msm_revfix.tables.tables import ArrayTable, FrameTable, Rows, named_array

_SAMPLE = 1000  # rows
_FICTITIOUS = re.compile(r".+_fict|r_.+")  # extended coordinates of PLUMED and Colvars


@dataclass(frozen=True)
class SeriesSource:
    """A file, or an array with a row for each frame."""

    name: str
    array: np.ndarray | None = None
    names: list[str] | None = None  # of the array's columns
    run_column: str | None = None

    @classmethod
    def of(cls, given: Any, name: str, argument: str, run_column: str | None) -> "SeriesSource":
        if is_path(given):
            return cls(os.fspath(given), run_column=run_column)
        array, names = named_array(given)
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
            message = f"{name} must be a file's name, or numbers with a row for each frame."
            raise InputError(message, argument=argument)
        return cls(name, array.reshape(len(array), -1), names, run_column)

    def look(self) -> FrameTable:
        """The names and the first rows."""
        with self._table() as table:
            return table

    def sample(self) -> np.ndarray:
        """Rows from after the first fifth, with all columns, and NaN for what is no number."""
        with self._table() as table:
            every = list(range(len(table.names)))
            columns = table.load([], every, []).clocks
        n = len(columns[0])
        return np.column_stack([columns[k][n // 5 :: max(n // _SAMPLE, 1)] for k in every])

    @contextmanager
    def _table(self) -> Iterator[FrameTable]:
        if self.array is not None:
            yield ArrayTable(self.array, self.names)
            return
        with open_input(self.name) as (stream, kind):
            table = next(iter(feature_tables(self.name, stream, kind, None, self.run_column)[0]))
            if not len(table.head):
                raise ValueError("it holds no frames. Leave it out.")
            yield table

    def clocks(self, table: FrameTable) -> list[int]:
        """The columns of times and of runs. An array without names has none."""
        if self.array is not None and not self.names:
            return []
        with self.naming_faults():
            return [*time_columns(table), *run_columns(table, self.run_column)]

    def coordinates(self, table: FrameTable) -> list[int]:
        """Every column but those of times, runs, words and biases."""
        others = {*biased_columns(table), *table.text_columns, *self.clocks(table)}
        return [k for k in range(len(table.names)) if k not in others]

    def variables(self, table: FrameTable) -> list[int]:
        """The columns that a bias may act on: no velocities or forces, but extended coordinates."""
        own = set(self.coordinates(table)) - set(table.dialect.derived if table.dialect else ())
        return sorted(own | {k for k, n in enumerate(table.names) if _FICTITIOUS.fullmatch(n)})

    def find(self, table: FrameTable, columns: list[str], argument: str) -> list[int]:
        with self.naming_faults():
            return expand_columns(table, columns, argument)

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}", **vars(error) | {"file": self.name}) from None


def as_asked(table: FrameTable, columns: Sequence[int]) -> list[str]:
    """By name where there is one, so that other files may order their columns differently."""
    names = table.names
    is_usable = [bool(n) and not n.isdecimal() and names.count(n) == 1 for n in names]
    return [names[k] if is_usable[k] else str(k + 1) for k in columns]


@dataclass(frozen=True, eq=False)
class Run:
    """Frames in their order in time. `extra` has further columns, by name."""

    values: np.ndarray
    extra: dict[str, np.ndarray]
    origins: list[Stretch]
    times: np.ndarray | None = None

    @classmethod
    def joined(cls, runs: Sequence["Run"]) -> "Run":
        names = [name for name in runs[0].extra if all(name in run.extra for run in runs)]
        extra = {name: np.concatenate([run.extra[name] for run in runs]) for name in names}
        origins = [stretch for run in runs for stretch in run.origins]
        return cls(np.concatenate([run.values for run in runs]), extra, origins)

    def only(self, is_kept: np.ndarray) -> "Run":
        if is_kept.all():
            return self
        parts = np.split(is_kept, np.cumsum([len(stretch.frames) for stretch in self.origins]))
        origins = [
            Stretch(stretch.file, _kept_rows(stretch.frames, kept))
            for stretch, kept in zip(self.origins, parts, strict=False)
            if kept.any()
        ]
        extra = {name: values[is_kept] for name, values in self.extra.items()}
        return Run(
            self.values[is_kept], extra, origins or [Stretch(self.origins[0].file, range(0))]
        )

    def goes_on(self, before: "Run") -> bool:
        """Whether it was restarted from the end of that one, or in one file from a checkpoint."""
        if self.times is None or before.times is None or len(before.times) < 2:
            return False
        first, last, step = before.times[0], before.times[-1], np.median(np.diff(before.times))
        is_same_file = self.origins[0].file == before.origins[0].file
        earliest = (first + last) / 2 if is_same_file else last - 1.5 * step
        return bool(earliest < self.times[0] < last + 1.5 * step)


def _kept_rows(rows: Rows, is_kept: np.ndarray) -> Rows:
    first = int(is_kept.argmax())
    return rows[first:] if is_kept[first:].all() else np.asarray(rows)[is_kept]


def whole_runs(pieces: Sequence[Run], discard: float) -> list[Run]:
    """Each run with its restarts, and then without the first `discard` of its frames."""
    starts = [k for k in range(len(pieces)) if not (k and pieces[k].goes_on(pieces[k - 1]))]
    runs = (Run.joined(pieces[a:b]) for a, b in pairwise([*starts, len(pieces)]))
    return [run.only(np.arange(n := len(run.values)) >= int(discard * n)) for run in runs]


@dataclass(frozen=True, eq=False)
class FileSeries:
    """What one file holds, cut wherever its time starts again."""

    tables: list[FeatureTable]
    pieces: list[Run]
    notes: list[str]


def read_series(source: SeriesSource, choice: ColumnChoice, extra: list[int]) -> FileSeries:
    """`choice.columns` has one item a column. The `extra` columns may be among them."""
    n, head = len(choice.columns or ()), source.look()
    chosen = source.find(head, choice.columns or [], "columns")
    every = list(dict.fromkeys([*chosen, *extra]))
    choice = replace(choice, columns=as_asked(head, every))
    if source.array is None:
        tables, notes = read_feature_tables(source.name, choice)
    else:
        table, notes = array_features(source.name, source.array, choice, source.names)
        tables = [table]
    pieces = []
    for table in tables:
        for rows, times in zip(table.runs, table.times, strict=True):
            values = np.concatenate(list(table.chunks(rows, list(range(len(every))))), dtype=float)
            more = {head.title(k): values[:, every.index(k)] for k in extra}
            pieces.append(Run(values[:, :n], more, [Stretch(source.name, rows)], times))
    if any(later.goes_on(before) for before, later in pairwise(pieces)):
        notes.append("where its time goes on after a restart, the runs are joined again.")
    bare = [
        replace(
            t,
            values=None,
            titles=t.titles[:n],
            periods=t.periods[:n],
            low=t.low[:n],
            high=t.high[:n],
            times=[],
        )
        for t in tables
    ]
    return FileSeries(bare, pieces, [f"{source.name}: {note}" for note in dict.fromkeys(notes)])


def with_periodic(choice: ColumnChoice, every: list[str], turn: float = np.nan) -> ColumnChoice:
    """With "all" spelled out as `every`, and with `turn` for a period that was not given."""
    periodic = [
        (name, turn if np.isnan(period) else period)
        for column, period in choice.periodic
        for name in (every if column == ALL else [column])
    ]
    return replace(choice, periodic=tuple(periodic))


def shared_coordinates(
    series: list[FileSeries],
) -> tuple[list[str], np.ndarray, list[str], list[str]]:
    """The names and periods of the columns of all files, notes, and warnings."""
    tables = [table for one in series for table in one.tables]
    shared = shared_columns(tables, by_position=True)
    for table, order in zip(tables, shared.orders, strict=True):
        if order != sorted(order):
            raise InputError(
                f"{table.path} orders its columns differently from {tables[0].path}. Give "
                f"{option('columns')} by name.",
                argument="columns",
                file=table.path,
            )
    notes = [note for one in series for note in one.notes]
    more = [f"{len(notes) - 3:,} more such notes on reading are left out."] * (len(notes) > 3)
    notes = [*shared.notes, *notes[:3], *more]
    return shared.titles, shared.encoder.periods, notes, shared.warnings
