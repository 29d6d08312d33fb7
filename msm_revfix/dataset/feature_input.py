"""From files or arrays of features to labels: one set of columns, then the two passes."""

from collections.abc import Iterable, Iterator, Sequence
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
from msm_revfix.core.streams import open_input
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.input_files import for_workers, listed_paths, refuse_md_files, typed_names
from msm_revfix.dataset.recipe import EARLIER, far_warnings, require_same
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.spacing import at_one_spacing
from msm_revfix.md.log import FileLog, notes_and_warnings
from msm_revfix.md.topology import is_path
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.plane import Plane, feature_plane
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
from msm_revfix.tables.state_files import read_state_series
from msm_revfix.tables.tables import Rows, named_array

_UNEVEN_SPREAD = 20
_ROUNDED = 1.01  # printed angles overshoot their period


class FurtherRuns(Protocol):
    """Runs that are clustered with the others, but whose transitions do not count: biased ones."""

    @property
    def origins(self) -> list[list[Stretch]]: ...

    def as_table(self, like: FeatureTable) -> FeatureTable: ...

    def arrays(self, like: FeatureTable) -> list[np.ndarray]: ...

    def added_to(self, data: DataRecord, dtrajs: list[np.ndarray]) -> DataRecord:
        """The data with what these runs say, given their labels."""


@dataclass(frozen=True, eq=False)
class _File:
    path: str
    tables: list[FeatureTable]
    notes: list[str]
    parts: list[Part]  # one for each run of each table

    @property
    def held(self) -> int:
        return sum(table.values.array.nbytes for table in self.tables if table.values)


@dataclass(frozen=True, eq=False)
class _Piece:
    """Rows of one table that follow each other in a trajectory."""

    file: _File
    table: int
    rows: Rows  # of the first reading, as a running simulation may have added more
    order: list[int]  # where the features stand in the table


def feature_sources(files: Any) -> list[Any]:
    """File names, and arrays with a row for each frame."""
    files = listed_paths(files)[0]
    is_one = np.ndim(files) < 3 if hasattr(files, "__array__") else False
    if not is_one and (not isinstance(files, Iterable) or not len(files := list(files))):
        message = "Give a file name or an array, or a list of at least one."
        raise InputError(message, argument="files")
    if is_one or (np.isscalar(files[0]) and not is_path(files[0])):
        files = [files]
    return [source if is_path(source) else _frames(source, k) for k, source in enumerate(files)]


def _frames(source: Any, number: int) -> Any:
    """A data frame stays one, for the names of its columns."""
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
) -> DataRecord:
    """Label the runs of these files and arrays. The stride is the layout's, not the request's.

    `forced` says that the user called them features, whatever their values.
    """
    steps = options.discretizer(may_choose=further is None)  # the states must resolve those too
    files, layout, thinned = _scanned(given, layout, request, steps, forced)
    tables = [table for file in files for table in file.tables]
    more = [] if further is None else [further.as_table(tables[0])]
    columns = shared_columns(tables + more, by_position=bool(request.columns))
    reason = "" if forced else "The values are not whole numbers, so they are taken as features. "
    data = data.with_remarks([f"{reason}Features: {listed(columns.titles, 8)}.", *columns.notes])
    data = data.with_details(_details(request, tables, columns))
    data = data.with_remarks(_notes(files), table_warnings(tables))
    data = data.with_remarks([], list(map(InputWarning, columns.warnings)))
    data, found = _labelled(data, given, files, layout, thinned, columns, steps, further)
    data = at_one_spacing(data, _spacings(given, tables))
    if found.state_map.components is None and not steps.open:
        data = data.with_remarks([], list(map(InputWarning, _spread_warnings(found.sample))))
    if further is not None:
        data = further.added_to(data, found.dtrajs[len(data.dtrajs) :])
    return options.with_remarks(data, steps)


def assign_features(
    data: DataRecord, given: list[Any], layout: RunLayout, steps: Assigner
) -> DataRecord:
    """The same by the recipe of `data`, whose columns the new runs must have."""
    assert data.recipe is not None
    details = data.recipe.details
    periodic = tuple((column, period or np.nan) for column, period in details["periodic"])
    request = ColumnChoice(details["columns"], periodic, details["run_column"])
    files, layout, request = _scanned(given, layout, request, steps, True)
    tables = [table for file in files for table in file.tables]
    earlier = replace(tables[0], path=EARLIER, titles=details["titles"], named=details["named"])
    for table in tables:
        if table.named and earlier.named:
            old, new = (sorted(map(str.casefold, t.titles)) for t in (earlier, table))
            require_same("columns", old, new, table.path)
        elif len(table.titles) != len(earlier.titles):
            raise InputError(
                f"{table.path} has {several(len(table.titles), 'feature')}, but {EARLIER} had "
                f"{len(earlier.titles)}: {listed(earlier.titles, 8)}. Give the same columns.",
                file=table.path,
            )
    periods, middles = np.array(details["periods"]), np.array(details["middles"])
    earlier = replace(earlier, periods=periods, low=middles, high=middles, biases=[], wild=None)
    columns = shared_columns([earlier, *tables], by_position=False)
    _require_same_periods(columns, tables, periods)
    columns = replace(columns, orders=columns.orders[1:], middles=middles)
    data = data.with_remarks(_notes(files), table_warnings([earlier, *tables]))
    data, found = _labelled(data, given, files, layout, request, columns, steps)
    data = data.with_remarks([], far_warnings(data.sources, data.dtrajs, found.n_far))
    return at_one_spacing(data, _spacings(given, tables), details["spacing"])


def _require_same_periods(
    columns: SharedColumns, tables: list[FeatureTable], periods: np.ndarray
) -> None:
    """An angle in degrees would wrap around the period of one in radians, and look ordinary."""
    for table, order in zip(tables, columns.orders[1:], strict=True):
        spans = (table.high - table.low)[order]
        wraps = np.isnan(table.periods[order]) & (spans > _ROUNDED * periods)
        for k in np.flatnonzero(wraps | (columns.encoder.periods != periods))[:1]:
            was = f"the period {periods[k]:.6g}" if periods[k] else "no period"
            raise InputError(
                f"{columns.titles[k]} had {was} in {EARLIER}, but has another in {table.path}. "
                "Give it the same unit.",
                file=table.path,
            )


def _details(
    request: ColumnChoice, tables: list[FeatureTable], columns: SharedColumns
) -> dict[str, Any]:
    """Files that named their columns differently were matched by position, as new ones will be."""
    names = {frozenset(map(str.casefold, table.titles)) for table in tables if table.named}
    details = {"columns": request.columns, "periodic": request.periodic}
    return as_json(
        details
        | {
            "run_column": request.run_column,
            "titles": columns.titles,
            "named": tables[0].named and len(names) == 1,
            "periods": columns.encoder.periods,
            "middles": columns.middles,
            "spacing": next((step for table in tables for step in table.time_steps), None),
        }
    )


def _scanned(
    given: list[Any],
    layout: RunLayout,
    request: ColumnChoice,
    steps: Discretizer | Assigner,
    forced: bool,
) -> tuple[list[_File], RunLayout, ColumnChoice]:
    refuse_md_files(given, _look_at_table if forced else read_state_series)
    if layout.groups is None and not layout.skip:  # rows between the strides may then hold NaN
        request, layout = replace(request, stride=layout.stride), RunLayout()
    files = _scan_all(list(map(for_workers, given)), request, bool(layout.groups), steps)
    if not forced:
        _require_fractions(files)
    return files, layout, request


def _spacings(given: list[Any], tables: list[FeatureTable]) -> list[tuple[str, float]]:
    typed = typed_names(given)
    return [(typed.get(t.path, t.path), step) for t in tables for step in t.time_steps]


def _notes(files: list[_File]) -> list[str]:
    logs = (FileLog(file.path, notes=dict.fromkeys(file.notes, "")) for file in files)
    return list(map(str, notes_and_warnings(logs)[0]))


def _labelled(
    data: DataRecord,
    given: list[Any],
    files: list[_File],
    layout: RunLayout,
    request: ColumnChoice,
    columns: SharedColumns,
    steps: Discretizer | Assigner,
    further: FurtherRuns | None = None,
) -> tuple[DataRecord, Labelled]:
    joined = layout.arrange([file.parts for file in files])
    runs, names = _runs(files, joined, columns), columns.encoder.names(columns.titles)
    with one_thread():
        sources = _sources(runs, request, columns.encoder)
        if further is not None:
            read = partial(_read_arrays, further.arrays(files[0].tables[0]), columns.encoder)
            sources.append(Source(len(runs), read, is_unbiased=False))
        found = replace(steps, cache_bytes=0).label(sources, names)
        sample = replace(found.sample, periods=_periods(columns))
        plane = _plane(sample, columns, found)
    typed = typed_names(given)
    origins = [
        [Stretch(typed.get(p.file.path, p.file.path), p.rows, p.table) for p in run] for run in runs
    ]
    clustering = found.kept(origins + (further.origins if further else []), plane, sample)
    data = data.with_runs(found.dtrajs[: len(runs)], origins)
    data = replace(data, clustering=clustering)
    return data.with_remarks(joined.notes, joined.warnings), found


def _look_at_table(path: str) -> None:
    with open_input(path) as (stream, kind):
        feature_tables(path, stream, kind, None)


def _scan_all(
    paths: Sequence[Any], request: ColumnChoice, joins: bool, discretizer: Discretizer | Assigner
) -> list[_File]:
    """Check every file, and hold the values of those that fit in the cache."""
    files, room = [], discretizer.cache_bytes
    for wave, label in file_groups(list(enumerate(paths)), len(paths)):
        for file in discretizer.run(partial(_scan, request, joins, room // len(wave)), wave, label):
            files.append(file)
            room -= file.held
    return files


def _scan(request: ColumnChoice, joins: bool, room: int, numbered: tuple[int, Any]) -> _File:
    number, source = numbered
    if isinstance(source, str):
        name, (tables, notes) = source, read_feature_tables(source, request)
    else:
        name, (array, names) = f"Trajectory {number}", named_array(source)
        table, notes = array_features(name, array, request, names)
        tables = [table]
    parts = [part for table in tables for part in _parts(table, joins)]
    file = _File(name, [replace(table, times=[]) for table in tables], notes, parts)
    if file.held <= room or not isinstance(source, str):
        return file
    return replace(file, tables=[replace(table, values=None) for table in file.tables])


def _parts(table: FeatureTable, joins: bool) -> Iterator[Part]:
    columns = list(range(len(table.titles)))
    for rows, times in zip(table.runs, table.times, strict=True):
        hashes = fingerprints(table.chunks(rows, columns)) if joins and not table.whole else None
        yield Part(table.path, len(rows), span_of(times), times if joins else None, hashes)


def _runs(files: list[_File], joined: ArrangedRuns, columns: SharedColumns) -> list[list[_Piece]]:
    pieces: dict[Part, _Piece] = {}
    orders = iter(columns.orders)
    for file in files:
        parts, bare = iter(file.parts), replace(file, parts=[])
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
    sources, number = [], 0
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


def _periods(columns: SharedColumns) -> dict[str, tuple[float, float]]:
    each = zip(columns.titles, columns.encoder.periods, columns.middles, strict=True)
    return {name: (float(period), float(middle)) for name, period, middle in each if period}


def _require_fractions(files: list[_File]) -> None:
    for file in files:
        if all(table.whole for table in file.tables):
            raise InputError(
                f"{files[0].path} holds features, but {file.path} only whole numbers, as a state "
                f"file does. If it holds features too, pass {option('features', 'columns')}.",
                file=file.path,
            )


def _plane(sample: FeatureSample, columns: SharedColumns, found: Labelled) -> Plane | None:
    if len(columns.titles) > 2:
        return feature_plane(
            sample.values, sample.labels, sample.names, found.state_map, found.axis
        )
    points = columns.encoder.decode(sample.values, columns.middles)
    return feature_plane(points, sample.labels, columns.titles)


def _spread_warnings(sample: FeatureSample) -> list[str]:
    spreads = sample.values[:10_000].std(axis=0)
    widest, narrow = spreads.argmax(), (spreads > 0) & (_UNEVEN_SPREAD * spreads < spreads.max())
    if 2 * np.count_nonzero(narrow) < np.count_nonzero(spreads) - 1 or not narrow.any():
        return []
    return [
        f"{sample.names[widest]} spreads over {_UNEVEN_SPREAD} times wider than "
        f"{listed([sample.names[k] for k in np.flatnonzero(narrow)])}, which the clustering "
        f"hardly sees. Add {option('tica')}, which does not depend on units, or choose with "
        f"{option('columns')}."
    ]
