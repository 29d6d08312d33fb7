"""Reading the time series of biased runs, for umbrella windows and PLUMED runs alike.

A `SeriesSource` is one file or array. `read_series` cuts it into pieces wherever its time starts
again, and `whole_runs` joins the pieces that are restarts. `BiasedFrames` holds the result.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from msm_revfix.biased.bias_terms import restraint_settings
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parts import Stretch, place_of
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import is_path, open_input
from msm_revfix.dataset.input_files import repeated_files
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

# About so many rows make a sample of a file, which is enough for a median and a variance.
_SAMPLE = 1000
# The fewest frames of a run. Its error bars need five blocks of more than one frame.
_FEWEST_FRAMES = 10
# The notes on reading that are shown. Hundreds of windows tend to repeat the same one.
_MOST_NOTES = 3
# The names that PLUMED and Colvars give to the positions of fictitious particles.
_FICTITIOUS = re.compile(r".+_fict|r_.+")


@dataclass(frozen=True)
class SeriesSource:
    """A file, or an array with a row for each frame. Its columns are counted from 0."""

    name: str
    array: np.ndarray | None = None
    names: list[str] | None = None  # The names of the array's columns, if it has any.
    run_column: str | None = None

    @classmethod
    def of(cls, given: Any, name: str, argument: str, run_column: str | None) -> "SeriesSource":
        """Check a path or an array from the user. Messages call an array by `name`."""
        if is_path(given):
            return cls(os.fspath(given), run_column=run_column)
        array, names = named_array(given)
        if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
            message = f"{name} must be a file's name, or numbers with a row for each frame."
            raise InputError(message, argument=argument)
        return cls(name, array.reshape(len(array), -1), names, run_column)

    @contextmanager
    def _opened(self) -> Iterator[FrameTable]:
        if self.array is not None:
            yield ArrayTable(self.array, self.names)
            return
        with open_input(self.name) as (stream, kind):
            table = next(iter(feature_tables(self.name, stream, kind, None, self.run_column)[0]))
            if not len(table.head):
                raise ValueError("it holds no frames. Leave it out.")
            yield table

    @cached_property
    def table(self) -> FrameTable:
        """The names of the columns and the first rows. The file is closed again."""
        with self._opened() as table:
            return table

    def sample(self) -> np.ndarray:
        """Rows from after the first fifth, with all columns, and NaN for what is no number."""
        with self._opened() as table:
            every = list(range(len(table.names)))
            columns = table.load([], every, []).clocks
        n = len(columns[0])
        return np.column_stack([columns[k][n // 5 :: max(n // _SAMPLE, 1)] for k in every])

    def clocks(self) -> list[int]:
        """The columns that hold the time or the run. An array without names has none."""
        if self.array is not None and not self.names:
            return []
        table = self.table
        with self.naming_faults():
            return [*time_columns(table), *run_columns(table, self.run_column)]

    def coordinates(self) -> list[int]:
        """Every column but those of times, runs, words and biases."""
        table = self.table
        others = {*biased_columns(table), *table.text_columns, *self.clocks()}
        return [k for k in range(len(table.names)) if k not in others]

    def variables(self) -> list[int]:
        """The columns that a bias may act on: fictitious particles, but no velocities or forces."""
        table = self.table
        own = set(self.coordinates()) - set(table.dialect.derived if table.dialect else ())
        return sorted(own | {k for k, n in enumerate(table.names) if _FICTITIOUS.fullmatch(n)})

    def finite(self, columns: list[int]) -> list[int]:
        """Those of the columns whose first rows are all finite numbers."""
        return [k for k in columns if np.isfinite(self.table.head[:, k]).all()]

    def find(self, columns: list[str] | None, argument: str = "columns") -> list[int]:
        """The columns that the user asked for by name or by number."""
        table = self.table
        with self.naming_faults():
            return expand_columns(table, columns or [], argument)

    def spelled(self, columns: Sequence[int]) -> list[str]:
        """The inverse of `find`. It prefers names, since other files may have another order."""
        names = self.table.names
        is_usable = [n and not n.isdecimal() and names.count(n) == 1 for n in names]
        return [names[k] if is_usable[k] else str(k + 1) for k in columns]

    def choosing(
        self, choice: ColumnChoice, kept: list[int], angles: list[int], turn: float = np.nan
    ) -> ColumnChoice:
        """The choice that reads the `kept` columns of this source from any file.

        Args:
            angles: the columns that `periodic="all"` stands for.
            turn: the period of a periodic column that was given none.
        """
        periodic = tuple(
            (name, turn if np.isnan(period) else period)
            for column, period in choice.periodic
            for name in (self.spelled(angles) if column == ALL else [column])
        )
        return replace(choice, columns=self.spelled(kept), periodic=periodic)

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        """Put the name of this source in front of any `InputError`."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}", **vars(error) | {"file": self.name}) from None


@dataclass(frozen=True, eq=False)
class Run:
    """Frames in their order in time.

    Attributes:
        values: the coordinates, with a row for each frame.
        extra: further columns by their names, such as energies.
        origins: the files and rows that the frames come from.
    """

    values: np.ndarray
    extra: dict[str, np.ndarray]
    origins: list[Stretch]
    times: np.ndarray | None = None

    @classmethod
    def joined(cls, runs: Sequence["Run"]) -> "Run":
        """The runs laid end to end, with the extra columns that all of them have."""
        names = [name for name in runs[0].extra if all(name in run.extra for run in runs)]
        extra = {name: np.concatenate([run.extra[name] for run in runs]) for name in names}
        origins = [stretch for run in runs for stretch in run.origins]
        return cls(np.concatenate([run.values for run in runs]), extra, origins)

    def only(self, is_kept: np.ndarray) -> "Run":
        """The run without the frames for which `is_kept` is False."""
        if is_kept.all():
            return self
        parts = np.split(is_kept, np.cumsum([len(stretch.frames) for stretch in self.origins]))
        origins = [
            Stretch(stretch.file, _kept_rows(stretch.frames, kept))
            for stretch, kept in zip(self.origins, parts, strict=False)
            if kept.any()
        ]
        extra = {name: values[is_kept] for name, values in self.extra.items()}
        # A run without frames still names its file, for the message that refuses it.
        origins = origins or [Stretch(self.origins[0].file, range(0))]
        return Run(self.values[is_kept], extra, origins)

    def continues(self, before: "Run") -> bool:
        """Whether this is a restart of the run `before`.

        In a new file, a restart begins where the old one ended. In the same file it may begin at
        an earlier checkpoint, anywhere in the second half of the old run.
        """
        if self.times is None or before.times is None or len(before.times) < 2:
            return False
        last = before.times[-1]
        slack = 1.5 * np.median(np.diff(before.times))
        is_same_file = self.origins[0].file == before.origins[0].file
        earliest = (before.times[0] + last) / 2 if is_same_file else last - slack
        return earliest < self.times[0] < last + slack

    def moving_restraint(self, table: FrameTable) -> str:
        """A message if a restraint's centre or force constant changes in the run, or else ""."""
        for name in map(table.title, restraint_settings(table)):
            changes = np.flatnonzero(np.diff(self.extra.get(name, [])))
            if len(changes):
                file, frame = place_of(self.origins, changes[-1] + 1)
                return (
                    f"{file}: {name} changes, last at frame {frame} (from 0). A moving restraint "
                    "steers the run out of equilibrium, and no weights give its free energy. "
                    f"Leave that part out with {option('discard')}. If replicas exchanged windows, "
                    "sort the frames into a file for each window, and list those for "
                    f"{option('windows')}."
                )
        return ""


def _kept_rows(rows: Rows, is_kept: np.ndarray) -> Rows:
    """The rows that are kept. A range that loses only its start stays a range."""
    first = int(is_kept.argmax())
    return rows[first:] if is_kept[first:].all() else np.asarray(rows)[is_kept]


def whole_runs(pieces: Sequence[Run], discard: float) -> list[Run]:
    """Join each run with its restarts, and leave out the fraction `discard` at its start."""
    groups: list[list[Run]] = []
    for piece in pieces:
        if groups and piece.continues(groups[-1][-1]):
            groups[-1].append(piece)
        else:
            groups.append([piece])
    runs = []
    for run in map(Run.joined, groups):
        n = len(run.values)
        runs.append(run.only(np.arange(n) >= int(discard * n)))
    return runs


@dataclass(frozen=True, eq=False)
class FileSeries:
    """What one file holds.

    Attributes:
        tables: the names, periods and ranges of the coordinates, without their values.
        pieces: the frames, cut wherever the time starts again.
    """

    tables: list[FeatureTable]
    pieces: list[Run]
    notes: list[str]


def read_series(source: SeriesSource, choice: ColumnChoice, extra: list[int]) -> FileSeries:
    """Read the chosen coordinates, the `extra` columns, and the settings of any restraint."""
    extra = [*extra, *source.finite(restraint_settings(source.table))]
    chosen = source.find(choice.columns)
    n = len(choice.columns or ())
    every = list(dict.fromkeys([*chosen, *extra]))
    choice = replace(choice, columns=source.spelled(every))
    if source.array is None:
        tables, notes = read_feature_tables(source.name, choice)
    else:
        table, notes = array_features(source.name, source.array, choice, source.names)
        tables = [table]
    pieces = []
    for table in tables:
        for rows, times in zip(table.runs, table.times, strict=True):
            values = np.concatenate(list(table.chunks(rows, list(range(len(every))))), dtype=float)
            more = {source.table.title(k): values[:, every.index(k)] for k in extra}
            pieces.append(Run(values[:, :n], more, [Stretch(source.name, rows)], times))
    if any(later.continues(before) for before, later in pairwise(pieces)):
        notes.append("where its time goes on after a restart, the runs are joined again.")
    bare = [
        replace(
            table,
            values=None,
            titles=table.titles[:n],
            periods=table.periods[:n],
            low=table.low[:n],
            high=table.high[:n],
            times=[],
        )
        for table in tables
    ]
    return FileSeries(bare, pieces, [f"{source.name}: {note}" for note in dict.fromkeys(notes)])


class BiasedFrames:
    """The frames of all windows or runs, and all that is known of their coordinates.

    It starts with what the files say of their columns. A reader adds its notes and warnings, and
    hands over the frames with `keep`.

    Args:
        series: what each file holds.
        kept: the columns of the first file that are the coordinates.
        files: the names of all files that were read.

    Attributes:
        arrays, origins, sources: the frames of each window or run, their rows, and their file.
        names, periods: of the coordinates. `named` says whether the files name them.
        shown: the coordinates that a profile is along by default.
        judged: the coordinates whose correlation in time is measured, the most important first.
        inputs: the absolute paths of the files.
        methods: the names of the kinds of bias that the frames are reweighted for.
        period_notes: those of the `notes` that say which coordinates are or may be periodic.
    """

    def __init__(self, series: list[FileSeries], kept: list[int], files: list[str]) -> None:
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
        self.names = shared.titles
        self.named = tables[0].named
        self.methods: list[str] = []
        self.periods = shared.encoder.periods
        self.kept = kept
        self.shown = self.judged = list(range(len(kept)))
        self.inputs = list(map(os.path.abspath, files))

        notes = [note for one in series for note in one.notes]
        self.period_notes = shared.notes
        self.notes = shared.notes + notes[:_MOST_NOTES]
        if len(notes) > _MOST_NOTES:
            self.notes.append(
                f"{len(notes) - _MOST_NOTES:,} more such notes on reading are left out."
            )
        self.warnings = shared.warnings
        if repeated := repeated_files(files):
            self.warnings.append(
                f"{listed(repeated, 3)}: given more than once, and counted each time. Check the "
                "list."
            )

    def keep(self, runs: list[Run]) -> None:
        """Take the frames of these runs, unless one is too short."""
        self.arrays = [run.values for run in runs]
        self.origins = [run.origins for run in runs]
        self.sources = [run.origins[0].file for run in runs]
        for source, array in zip(self.sources, self.arrays, strict=True):
            if len(array) < _FEWEST_FRAMES:
                raise InputError(
                    f"{source} gives a run of only {len(array)} frames, and {_FEWEST_FRAMES} are "
                    f"needed. Leave it out, or lower {option('stride')} or {option('discard')}.",
                    file=source,
                )
