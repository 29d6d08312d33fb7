"""The time series of biased runs: their coordinates, and a bias or the columns that it acts on."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.io.feature_files import (
    ALL,
    ColumnChoice,
    FeatureTable,
    array_features,
    expand_columns,
    read_feature_tables,
    shared_columns,
)
from msm_revfix.io.feature_tables import feature_tables
from msm_revfix.io.headers import bias_columns
from msm_revfix.io.runs import run_columns, time_columns
from msm_revfix.io.streams import open_input
from msm_revfix.io.tables import ArrayTable, FrameTable
from msm_revfix.runtime.messages import InputError, option
from msm_revfix.trajectories.md.topology import is_path
from msm_revfix.trajectories.parts import Stretch
from msm_revfix.trajectories.umbrellas import wrapped

_LOOKED_AT = 7  # windows, whose first rows show which columns are restrained
_CLOSER = 3


@dataclass(frozen=True)
class SeriesSource:
    """A file, or an array with a row for each frame."""

    name: str
    array: np.ndarray | None = None

    @classmethod
    def of(cls, given: Any, name: str, argument: str) -> "SeriesSource":
        if is_path(given):
            return cls(os.fspath(given))
        array = np.asarray(given)
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
            message = f"{name} must be a file's name, or numbers with a row for each frame."
            raise InputError(message, argument=argument)
        return cls(name, array.reshape(len(array), -1))

    def look(self) -> FrameTable:
        """The names and the first rows."""
        if self.array is not None:
            return ArrayTable(self.array)
        with open_input(self.name) as (stream, kind):
            if not len(
                (table := next(iter(feature_tables(self.name, stream, kind, None)[0]))).head
            ):
                raise ValueError("it holds no frames. Leave it out.")
            return table

    def coordinates(self, table: FrameTable) -> list[int]:
        """Every column but those of times, runs, words and biases."""
        others = {*bias_columns(table.names), *table.text_columns}
        if self.array is None:
            others.update(time_columns(table), run_columns(table, None))
        return [k for k in range(len(table.names)) if k not in others]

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


def restrained_columns(sources: list[SeriesSource], centres: np.ndarray) -> tuple[list[int], bool]:
    """The column of each coordinate of `centres`, and whether they all stay near those centres.

    WHAM has them first, after the time. But a COLVAR file may list others before them, so a
    column that lies far closer to the centres is taken in their place.
    """
    picked = np.unique(np.linspace(0, len(sources) - 1, _LOOKED_AT).astype(int))
    tables = [sources[k].look() for k in picked]
    free, width = sources[0].coordinates(tables[0]), min(len(t.names) for t in tables)
    free, follows = [k for k in free if k < width], True
    found: list[int] = []
    for own in centres.T:
        if not free:
            return found, False
        turn = np.array(360.0 if np.abs(own).max() > 7 else 2 * np.pi)
        heads = [np.nan_to_num(t.head[:, free], nan=1e9, posinf=1e9, neginf=1e9) for t in tables]
        offsets = [head - centre for head, centre in zip(heads, own[picked], strict=True)]
        sizes = np.median([np.sqrt(np.mean(wrapped(x, turn) ** 2, axis=0)) for x in offsets], 0)
        best = int(sizes.argmin()) if sizes[0] > _CLOSER * sizes.min() else 0
        scores = [abs(x[:, best].mean()) <= 5 * x[:, best].std() for x in offsets]
        follows &= bool(np.mean(scores) > 0.4)
        found.append(free.pop(best))
    return found, follows


@dataclass(frozen=True, eq=False)
class FileSeries:
    """The runs of one file. `extra` has the further columns that were asked for."""

    source: SeriesSource
    tables: list[FeatureTable]
    runs: list[np.ndarray]
    extra: list[np.ndarray]
    origins: list[Stretch]
    notes: list[str]


def read_series(
    source: SeriesSource, choice: ColumnChoice, discard: float, extra: Sequence[str] = ()
) -> FileSeries:
    """`choice.columns` has one item a column. The first `discard` of each run is left out."""
    n = len(choice.columns or ())
    choice = replace(choice, columns=[*(choice.columns or ()), *extra])
    if source.array is None:
        tables, notes = read_feature_tables(source.name, choice)
    else:
        tables, notes = [array_features(source.name, source.array, choice)], []
    every = list(range(len(tables[0].titles)))
    kept = [(table, rows[int(discard * len(rows)) :]) for table in tables for rows in table.runs]
    runs = [np.concatenate(list(table.chunks(rows, every)), dtype=float) for table, rows in kept]
    origins = [Stretch(source.name, rows) for _, rows in kept]
    bare = [
        replace(
            t,
            values=None,
            titles=t.titles[:n],
            periods=t.periods[:n],
            low=t.low[:n],
            high=t.high[:n],
        )
        for t in tables
    ]
    notes = [f"{source.name}: {note}" for note in dict.fromkeys(notes)]
    return FileSeries(
        source, bare, [r[:, :n] for r in runs], [r[:, n:] for r in runs], origins, notes
    )


def with_periodic(choice: ColumnChoice, every: list[str], turn: float = np.nan) -> ColumnChoice:
    """With "all" spelled out as `every`, and with `turn` for a period that was not given."""
    periodic = [
        (name, turn if np.isnan(period) else period)
        for column, period in choice.periodic
        for name in (every if column == ALL else [column])
    ]
    return replace(choice, periodic=tuple(periodic))


def shared_coordinates(series: list[FileSeries]) -> tuple[list[str], np.ndarray, list[str]]:
    """The names and periods of the columns of all files, and notes."""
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
    return shared.titles, shared.encoder.periods, [*shared.notes, *notes[:3], *more]
