"""From files or arrays of features to labels: one set of columns, then the two passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from msm_revfix.io.feature_files import (
    ColumnChoice,
    FeatureTable,
    SharedColumns,
    array_features,
    read_feature_tables,
    shared_columns,
    table_warnings,
)
from msm_revfix.presentation.tables import listed
from msm_revfix.runtime.messages import InputError, InputWarning, option
from msm_revfix.trajectories.md.log import FileLog, review
from msm_revfix.trajectories.states.periodic import PeriodicEncoder
from msm_revfix.trajectories.states.plane import Plane, feature_plane
from msm_revfix.trajectories.streaming import (
    Discretized,
    Discretizer,
    FeatureSample,
    Source,
    Trajectories,
    file_groups,
)

_UNEVEN_SPREAD = 20


@dataclass(frozen=True)
class _File:
    path: str
    tables: list[FeatureTable]
    notes: list[str]

    @property
    def held(self) -> int:
        return sum(table.values.array.nbytes for table in self.tables if table.values)


def discretize_features(
    paths: Sequence[Any], request: ColumnChoice, discretizer: Discretizer, forced: bool
) -> tuple[Discretized, list[str], list[str], list[InputWarning]]:
    """The labels, the file of each trajectory, notes and warnings.

    `forced` says that the user called them features, whatever their values.
    """
    files = _scan_all(paths, request, discretizer)
    if not forced:
        _require_fractions(files)
    tables = [table for file in files for table in file.tables]
    columns = shared_columns(tables, by_position=bool(request.columns))
    names, tica = columns.encoder.names(columns.titles), discretizer.tica
    found = replace(discretizer, cache_bytes=0).label(_sources(files, request, columns), names)

    reason = "" if forced else "The values are not whole numbers, so they are taken as features. "
    notes = [f"{reason}Features: {listed(columns.titles, 8)}.", *columns.notes]
    notes += review(FileLog(file.path, notes=dict.fromkeys(file.notes, "")) for file in files)[0]
    warnings = table_warnings(tables)
    warnings += [] if tica else map(InputWarning, _spread_warnings(found.sample))
    frames = [rows for table in tables for rows in table.runs]
    origins = [table.path for table in tables for _ in table.runs]
    return found.in_files(frames, _plane(found.sample, columns, tica)), origins, notes, warnings


def _scan_all(paths: Sequence[Any], request: ColumnChoice, discretizer: Discretizer) -> list[_File]:
    """Check every file, and hold the values of those that fit in the cache."""
    files, room = [], discretizer.cache_bytes
    for wave, label in file_groups(list(enumerate(paths)), len(paths)):
        for file in discretizer.run(partial(_scan, request, room // len(wave)), wave, label):
            files.append(file)
            room -= file.held
    return files


def _scan(request: ColumnChoice, room: int, numbered: tuple[int, Any]) -> _File:
    number, path = numbered
    if not isinstance(path, str):
        return _File(name := f"Trajectory {number}", [array_features(name, path, request)], [])
    file = _File(path, *read_feature_tables(path, request))
    if file.held <= room:
        return file
    return replace(file, tables=[replace(table, values=None) for table in file.tables])


def _sources(files: list[_File], request: ColumnChoice, columns: SharedColumns) -> list[Source]:
    sources, number, orders = [], 0, iter(columns.orders)
    for file in files:
        own = list(islice(orders, len(file.tables)))
        sources.append(Source(number, partial(_read, file, request, own, columns.encoder)))
        number += sum(len(table.runs) for table in file.tables)
    return sources


def _read(
    file: _File,
    request: ColumnChoice,
    orders: list[list[int]],
    encoder: PeriodicEncoder,
    log: FileLog,
) -> Trajectories:
    tables = file.tables if file.tables[0].values else read_feature_tables(file.path, request)[0]
    for table, first_seen, order in zip(tables, file.tables, orders, strict=True):
        # The rows of the first reading, as a running simulation may have added more.
        for rows in first_seen.runs:
            yield map(encoder.encode, table.chunks(rows, order))


def _require_fractions(files: list[_File]) -> None:
    for file in files:
        if all(table.whole for table in file.tables):
            raise InputError(
                f"{files[0].path} holds features, but {file.path} only whole numbers, as a state "
                f"file does. If it holds features too, pass {option('features', 'columns')}.",
                file=file.path,
            )


def _plane(sample: FeatureSample, columns: SharedColumns, tica: Any) -> Plane | None:
    if len(columns.titles) > 2:
        return feature_plane(sample.values, sample.labels, sample.names, tica)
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
