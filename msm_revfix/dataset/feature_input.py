"""From files or arrays of features to labels: one set of columns, then the two passes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from msm_revfix.core.messages import InputError, InputWarning, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.parts import (
    ArrangedRuns,
    Part,
    RunLayout,
    Stretch,
    fingerprints,
    span_of,
)
from msm_revfix.core.periodic import PeriodicEncoder
from msm_revfix.core.printing import as_json, listed, several
from msm_revfix.core.streams import is_path, open_input
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.input_files import for_workers, listed_paths, name_as_typed, refuse_md_files
from msm_revfix.dataset.recipe import EARLIER, far_warnings, require_same
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.spacing import at_one_spacing
from msm_revfix.dataset.tied_md import GivenMD, TableRun, TiedMD
from msm_revfix.md.files import source_name
from msm_revfix.md.log import FileLog, notes_and_warnings
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.plane import Plane, feature_plane, plane_of
from msm_revfix.states.streaming import (
    Assigner,
    Discretizer,
    Labelled,
    Source,
    Trajectories,
    file_groups,
)
from msm_revfix.tables.feature_files import (
    ColumnChoice,
    FeatureTable,
    SharedColumns,
    array_features,
    read_feature_tables,
    shared_columns,
    table_warnings,
)
from msm_revfix.tables.feature_tables import feature_tables
from msm_revfix.tables.state_files import read_timed_states
from msm_revfix.tables.tables import Rows, named_array

# A feature whose spread is so many times below the widest hardly counts in k-means' distances.
_UNEVEN_SPREAD = 20
# Printed angles are rounded, so their range may exceed their period by up to this factor.
_ROUNDED = 1.01


class FurtherRuns(Protocol):
    """Runs that are clustered with the others, but whose transitions do not count: biased ones."""

    @property
    def origins(self) -> list[list[Stretch]]:
        """The files and frames of each run."""

    def as_table(self, like: FeatureTable) -> FeatureTable:
        """The titles, periods and ranges of their features, to match with those of `like`."""

    def arrays(self, like: FeatureTable) -> list[np.ndarray]:
        """The features of each run, in the order of those of `like`."""

    def added_to(self, data: DataRecord, dtrajs: list[np.ndarray]) -> DataRecord:
        """The data with what these runs say, given their labels."""


@dataclass(frozen=True, eq=False)
class _File:
    """A file or an array that was checked. Its tables lack their values if those did not fit."""

    path: str
    tables: list[FeatureTable]
    notes: list[str]
    parts: list[Part]  # one for each run of each table

    @property
    def held(self) -> int:
        """The bytes of the values that are in memory."""
        return sum(table.values.array.nbytes for table in self.tables if table.values)


@dataclass(frozen=True, eq=False)
class _Piece:
    """Rows of one table that follow each other in a trajectory."""

    file: _File
    table: int
    rows: Rows  # of the first reading, as a running simulation may have added more
    order: list[int]  # where the features stand in the table


@dataclass(frozen=True, eq=False)
class _Scan:
    """All the files after a first reading, which checks them and holds those that fit in the cache.

    Attributes:
        layout, request: how they are to be read. Only one of the two has the stride.
        typed: gives the name by which the user knows a file.
        md: the MD frames that the rows stand for, if the user gave them.
    """

    files: list[_File]
    layout: RunLayout
    request: ColumnChoice
    typed: Callable[[str], str]
    md: TiedMD | None = None

    @classmethod
    def of(
        cls,
        given: list[Any],
        layout: RunLayout,
        request: ColumnChoice,
        steps: Discretizer | Assigner,
        forced: bool = True,
        reads_all: bool = False,
    ) -> "_Scan":
        refuse_md_files(given, _look_at_table if forced else read_timed_states)
        if layout.groups is None and not layout.skip and not reads_all:
            # If the reader applies the stride, the rows that it leaves out may hold NaN.
            request = replace(request, stride=layout.stride)
            layout = RunLayout()
        files = []
        room = steps.cache_bytes
        for group, text in file_groups(list(enumerate(map(for_workers, given))), len(given)):
            task = partial(_scan_file, request, bool(layout.groups), room // len(group))
            for file in steps.run(task, group, text):
                files.append(file)
                room -= file.held
        if not forced:
            _require_fractions(files)
        return cls(files, layout, request, name_as_typed(given))

    def tied(
        self, data: DataRecord, md: GivenMD | None, steps: Discretizer | Assigner
    ) -> tuple[DataRecord, "_Scan"]:
        """The data and this scan, thinned to the rows that have a frame in `md`."""
        if md is None:
            return data, self
        runs = []
        for file in self.files:
            parts = iter(file.parts)
            source = data.tables[self.typed(file.path)]
            for k, table in enumerate(file.tables):
                runs += [TableRun(next(parts), source, k, run) for run in range(len(table.runs))]
        tied = TiedMD(md, runs, steps.run)
        data, layout = tied.thinned(data, self.layout)
        return data, replace(self, layout=layout, md=tied)

    @property
    def tables(self) -> list[FeatureTable]:
        return [table for file in self.files for table in file.tables]

    @property
    def spacings(self) -> list[tuple[str, float]]:
        """Each time between frames that a file's stamps show, with the name of that file."""
        if self.md is not None:
            return self.md.spacings()
        return [(self.typed(own.path), step) for own in self.tables for step in own.time_steps]

    @property
    def notes(self) -> list[str]:
        """The notes of the files, with those that several have said only once."""
        logs = (FileLog(file.path, notes=dict.fromkeys(file.notes, "")) for file in self.files)
        return list(map(str, notes_and_warnings(logs)[0]))


def feature_sources(files: Any) -> list[Any]:
    """The argument `files` as a list of file names and of arrays with a row for each frame."""
    files = listed_paths(files)[0]
    if hasattr(files, "__array__") and np.ndim(files) < 3:
        return [_frames(files, 0)]
    files = list(files) if isinstance(files, Iterable) else []
    if not files:
        message = "Give a file name or an array, or a list of at least one."
        raise InputError(message, argument="files")
    if np.isscalar(files[0]) and not is_path(files[0]):  # It is one run, written out.
        return [_frames(files, 0)]
    return [source if is_path(source) else _frames(source, k) for k, source in enumerate(files)]


def _frames(source: Any, number: int) -> Any:
    """A checked array with a row for each frame. A data frame stays one, to keep its names."""
    array, names = named_array(source)
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"Trajectory {number} is a {array.dtype} array of shape {array.shape}. Give numbers, "
            "with a row for each frame.",
            argument="files",
        )
    return source if names else array.reshape(len(array), -1)


def read_features_input(
    data: DataRecord,
    given: list[Any],
    layout: RunLayout,
    request: ColumnChoice,
    options: ClusteringOptions,
    forced: bool = True,
    further: FurtherRuns | None = None,
    md: GivenMD | None = None,
) -> DataRecord:
    """Label the runs of these files and arrays. The stride is the layout's, not the request's.

    `forced` says that the user called them features, whatever their values.
    """
    # The states must cover the further runs too, so they cannot be chosen for the others' kinetics.
    steps = options.discretizer(may_choose=further is None)
    data, scan = _Scan.of(given, layout, request, steps, forced, bool(md)).tied(data, md, steps)
    tables = scan.tables
    more = [] if further is None else [further.as_table(tables[0])]
    columns = shared_columns(tables + more, by_position=bool(request.columns))
    reason = "" if forced else "The values are not whole numbers, so they are taken as features. "
    data = data.with_details(_details(request, tables, columns)).with_remarks(
        [f"{reason}Features: {listed(columns.titles, 8)}.", *columns.notes, *scan.notes],
        [*table_warnings(tables), *map(InputWarning, columns.warnings)],
    )
    data, found = _labelled(data, scan, columns, steps, further)
    data = at_one_spacing(data, scan.spacings)
    if found.state_map.components is None and not steps.open:
        data = data.with_remarks([], _spread_warnings(found.sample))
    if further is not None:
        data = further.added_to(data, found.dtrajs[len(data.dtrajs) :])
    return options.with_remarks(data, steps, found)


def assign_features(
    data: DataRecord, given: list[Any], layout: RunLayout, steps: Assigner, md: GivenMD | None
) -> DataRecord:
    """Label further runs by the recipe of `data`, whose columns they must have."""
    details = data.details
    periodic = tuple((column, period or np.nan) for column, period in details["periodic"])
    request = ColumnChoice(details["columns"], periodic, details["run_column"])
    data, scan = _Scan.of(given, layout, request, steps, True, bool(md)).tied(data, md, steps)
    tables = scan.tables
    # This table stands for the files that made the states, so that the new ones are matched to it.
    middles = np.array(details["middles"])
    earlier = replace(
        tables[0],
        path=EARLIER,
        titles=details["titles"],
        named=details["named"],
        periods=np.array(details["periods"]),
        low=middles,
        high=middles,
        biases=[],
        outliers=None,
    )
    for table in tables:
        _require_same_columns(earlier, table)
    columns = shared_columns([earlier, *tables], by_position=False)
    columns = replace(columns, orders=columns.orders[1:], middles=middles)
    _require_same_periods(columns, tables, earlier.periods)
    data = data.with_remarks(scan.notes, table_warnings([earlier, *tables]))
    data, found = _labelled(data, scan, columns, steps)
    data = data.with_remarks([], far_warnings(data.sources, data.dtrajs, found.n_far))
    return at_one_spacing(data, scan.spacings, details["spacing"])


def _require_same_columns(earlier: FeatureTable, table: FeatureTable) -> None:
    """Columns are compared by name if both tables have names, and otherwise by their number."""
    if table.named and earlier.named:
        old, new = (sorted(map(str.casefold, own.titles)) for own in (earlier, table))
        require_same("columns", old, new, table.path)
    elif len(table.titles) != len(earlier.titles):
        raise InputError(
            f"{table.path} has {several(len(table.titles), 'feature')}, but {EARLIER} had "
            f"{len(earlier.titles)}: {listed(earlier.titles, 8)}. Give the same columns.",
            file=table.path,
        )


def _require_same_periods(
    columns: SharedColumns, tables: list[FeatureTable], periods: np.ndarray
) -> None:
    """An angle in degrees would wrap around the period of one in radians, and look ordinary."""
    for table, order in zip(tables, columns.orders, strict=True):
        spans = (table.high - table.low)[order]
        wraps = np.isnan(table.periods[order]) & (spans > _ROUNDED * periods)
        for k in np.flatnonzero(wraps | (columns.encoder.periods != periods)):
            was = f"the period {periods[k]:.6g}" if periods[k] else "no period"
            raise InputError(
                f"{columns.titles[k]} had {was} in {EARLIER}, but has another in {table.path}. "
                "Give it the same unit.",
                file=table.path,
            )


def _details(
    request: ColumnChoice, tables: list[FeatureTable], columns: SharedColumns
) -> dict[str, Any]:
    """The details of the recipe. Files with different names were matched by position, and then so
    will new ones be."""
    names = {frozenset(map(str.casefold, table.titles)) for table in tables if table.named}
    return as_json(
        {
            "columns": request.columns,
            "periodic": request.periodic,
            "run_column": request.run_column,
            "titles": columns.titles,
            "named": tables[0].named and len(names) == 1,
            "periods": columns.encoder.periods,
            "middles": columns.middles,
            "spacing": next((step for table in tables for step in table.time_steps), None),
        }
    )


def _labelled(
    data: DataRecord,
    scan: _Scan,
    columns: SharedColumns,
    steps: Discretizer | Assigner,
    further: FurtherRuns | None = None,
) -> tuple[DataRecord, Labelled]:
    """Arrange the files into runs, and label those. The `further` runs are labelled after them."""
    joined = scan.layout.arrange([file.parts for file in scan.files])
    runs = _runs(scan.files, joined, columns)
    encoder = columns.encoder
    sources = _sources(runs, scan.request, encoder)
    with one_thread():
        if further is not None:
            read = partial(_read_arrays, further.arrays(scan.tables[0]), encoder)
            sources.append(Source(len(runs), read, is_unbiased=False))
        # The scan has used the cache already.
        found = replace(steps, cache_bytes=0).label(sources, encoder.names(columns.titles))
        periods = periods_by_name(columns.titles, encoder.periods, columns.middles)
        sample = replace(found.sample, periods=periods)
        plane = _plane(columns, found)
    origins = [[Stretch(scan.typed(p.file.path), p.rows, p.table) for p in run] for run in runs]
    if scan.md is not None:
        origins = [[scan.md.stretch(*piece) for piece in run] for run in joined.pieces]
    clustering = found.kept(origins + (further.origins if further else []), plane, sample)
    data = replace(data.with_runs(found.dtrajs[: len(runs)], origins), clustering=clustering)
    if scan.md is not None:
        data = scan.md.added_to(data)
    return data.with_remarks(joined.notes, joined.warnings), found


def _look_at_table(path: str) -> None:
    """Raise a `ValueError` unless the file starts as a table does."""
    with open_input(path) as (stream, kind):
        feature_tables(path, stream, kind, None)


def read_tables(
    source: Any, name: str, request: ColumnChoice
) -> tuple[list[FeatureTable], list[str]]:
    """The tables of a file, or the one table of an array with this `name`; and notes."""
    if isinstance(source, str):
        return read_feature_tables(source, request)
    array, names = named_array(source)
    table, notes = array_features(name, array, request, names)
    return [table], notes


def _scan_file(request: ColumnChoice, joins: bool, room: int, numbered: tuple[int, Any]) -> _File:
    """Read one source, and keep its values if they fit in `room` bytes or were in memory anyway."""
    number, source = numbered
    name = source_name(source, number)
    tables, notes = read_tables(source, name, request)
    parts = [part for table in tables for part in _parts(table, joins)]
    file = _File(name, [replace(table, times=[]) for table in tables], notes, parts)
    if file.held <= room or not isinstance(source, str):
        return file
    return replace(file, tables=[replace(table, values=None) for table in file.tables])


def _parts(table: FeatureTable, joins: bool) -> Iterator[Part]:
    """The runs of a table, with the stamps and fingerprints that joining them takes."""
    columns = list(range(len(table.titles)))
    for rows, times in zip(table.runs, table.times, strict=True):
        hashes = fingerprints(table.chunks(rows, columns)) if joins and not table.whole else None
        yield Part(table.path, len(rows), span_of(times), times if joins else None, hashes)


def _runs(files: list[_File], joined: ArrangedRuns, columns: SharedColumns) -> list[list[_Piece]]:
    """For each arranged run, the rows of the tables that it is made of."""
    pieces: dict[Part, _Piece] = {}
    orders = iter(columns.orders)
    for file in files:
        parts = iter(file.parts)
        bare = replace(file, parts=[])  # The workers have no use for the parts.
        for k, (table, order) in enumerate(zip(file.tables, orders, strict=False)):
            pieces |= {next(parts): _Piece(bare, k, rows, order) for rows in table.runs}
    return [
        [replace(pieces[p], rows=pieces[p].rows[r.start : r.stop : r.step]) for p, r in run]
        for run in joined.pieces
    ]


def _sources(
    runs: list[list[_Piece]], request: ColumnChoice, encoder: PeriodicEncoder
) -> list[Source]:
    """The runs of one file are read by one task."""
    sources = []
    number = 0
    for _, group in groupby(runs, lambda run: run[0].file):
        own = list(group)
        sources.append(Source(number, partial(_read, own, request, encoder)))
        number += len(own)
    return sources


def _read(
    runs: list[list[_Piece]], request: ColumnChoice, encoder: PeriodicEncoder, logs: list[FileLog]
) -> Trajectories:
    @lru_cache(maxsize=1)
    def tables(file: _File) -> list[FeatureTable]:
        return file.tables if file.tables[0].values else read_feature_tables(file.path, request)[0]

    for run in runs:
        chunks = (c for p in run for c in tables(p.file)[p.table].chunks(p.rows, p.order))
        yield map(encoder.encode, chunks)


def _read_arrays(
    arrays: list[np.ndarray], encoder: PeriodicEncoder, logs: list[FileLog]
) -> Trajectories:
    return ([encoder.encode(array)] for array in arrays)


def periods_by_name(
    titles: list[str], periods: Any, middles: Any
) -> dict[str, tuple[float, float]]:
    """The period and the middle of each periodic column, as `FeatureSample` has them."""
    each = zip(titles, periods, middles, strict=True)
    return {name: (float(period), float(middle)) for name, period, middle in each if period}


def _require_fractions(files: list[_File]) -> None:
    """Where features were only guessed from the first file, no other may look like labels."""
    for file in files:
        if all(table.whole for table in file.tables):
            raise InputError(
                f"{files[0].path} holds features, but {file.path} only whole numbers, as a state "
                f"file does. If it holds features too, pass {option('features', 'columns')}.",
                file=file.path,
            )


def _plane(columns: SharedColumns, found: Labelled) -> Plane | None:
    """Up to two columns are drawn as they are, with angles in place of their sines and cosines."""
    sample = found.sample
    if len(columns.titles) > 2:
        return feature_plane(sample, found.state_map, found.axis)
    points = columns.encoder.decode(sample.values, columns.middles)
    return plane_of(points, sample.labels, columns.titles)


def _spread_warnings(sample: FeatureSample) -> list[InputWarning]:
    """A warning if the widest feature drowns half of the others or more."""
    spreads = sample.values[:10_000].std(axis=0)
    narrow = np.flatnonzero((spreads > 0) & (_UNEVEN_SPREAD * spreads < spreads.max()))
    if not len(narrow) or 2 * len(narrow) < np.count_nonzero(spreads) - 1:
        return []
    message = (
        f"{sample.names[spreads.argmax()]} spreads over {_UNEVEN_SPREAD} times wider than "
        f"{listed([sample.names[k] for k in narrow])}, which the clustering hardly sees. Add "
        f"{option('tica')}, which does not depend on units, or choose with {option('columns')}."
    )
    return [InputWarning(message)]
