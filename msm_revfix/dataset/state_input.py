"""Trajectories that are state labels already, in files or in arrays."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from msm_revfix.core.chains.dtrajs import HoldsDtrajs, check_dtrajs, frame_time_of
from msm_revfix.core.messages import OptionError, option
from msm_revfix.core.parallel import run_tasks
from msm_revfix.core.parts import Part, RunLayout, Stretch, span_of
from msm_revfix.dataset.input_files import (
    flattened,
    for_workers,
    listed_paths,
    needs,
    refuse_md_files,
    run_layout,
    strided_time,
)
from msm_revfix.dataset.recipe import Recipe
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.spacing import at_one_spacing
from msm_revfix.md.files import source_name
from msm_revfix.tables.state_files import read_timed_states

_File = list[tuple[Part, np.ndarray]]  # each of its trajectories, and their labels


def record_of(data: Any, frame_time: Any = None) -> DataRecord:
    """The record of a `Dataset`, or a new one of plain state trajectories."""
    if isinstance(data, HoldsDtrajs):
        return getattr(data, "_record", data)  # type: ignore[arg-type]
    return read_states(data, frame_time=frame_time)


def read_states(
    files: Any,
    *,
    column: int | str | None = None,
    rows: bool = False,
    run_column: int | str | None = None,
    join: bool = False,
    skip: int = 0,
    stride: int = 1,
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    spacing: float | None = None,
) -> DataRecord:
    """Read state labels from files or arrays. `Dataset.from_states` describes the arguments.

    `spacing` is the time between the stamped frames of the earlier runs that these are to join.
    """
    time = strided_time(frame_time_of(files, frame_time), stride)
    files, groups = flattened(files, 1)
    given, are_paths = listed_paths(files)
    table = _table_options(column, rows, run_column, are_paths)
    if not are_paths:
        given = [array.astype(np.int32) for array in check_dtrajs(given).arrays]
    layout = run_layout(len(given), groups, join, skip, stride)
    data = DataRecord.empty_for(
        given, time, stride, Recipe("states", bool(join), layout.skip, table)
    )
    if isinstance(files, HoldsDtrajs):
        data = replace(data, equilibrium=record_of(files).equilibrium)
    if not are_paths:
        parts = [[(Part(source_name(run, k), len(run)), run)] for k, run in enumerate(given)]
        return _arranged(data, parts, layout)

    refuse_md_files(given, partial(read_timed_states, **table))
    names = [(for_workers(name), os.fspath(name)) for name in given]
    read = partial(_read, table, bool(layout.groups))
    found = run_tasks(read, names, "Reading", n_jobs=n_jobs, progress=progress)
    contents, spacings, notes = zip(*found, strict=True)
    data = _arranged(data.with_remarks(list(chain(*notes))), contents, layout)
    stamped = list(chain(*spacings))
    data = data.with_details({"spacing": spacing or (stamped[0][1] if stamped else None)})
    return at_one_spacing(data, stamped, spacing)


def _table_options(column: Any, rows: bool, run_column: Any, are_paths: bool) -> dict[str, Any]:
    """The arguments of `read_timed_states`, checked."""
    columns = {"column": column, "run_column": run_column}
    for name, value in columns.items():
        if rows and value is not None:
            message = f"{option(name)} and {option('rows')} exclude each other."
            raise OptionError(message, argument=name)
    for name, value in (columns | {"rows": rows or None}).items():
        needs(name, value, are_paths, "files, and these are arrays")
    return {name: None if v is None else str(v) for name, v in columns.items()} | {"rows": rows}


def _read(
    table: dict[str, Any], joins: bool, names: tuple[str, str]
) -> tuple[_File, list[tuple[str, float]], list[str]]:
    """A file's trajectories, its spacings, and notes. `names` are the workers' and the user's."""
    path, name = names
    arrays, times, steps, notes = read_timed_states(path, **table)
    file = [
        (Part(name, len(array), span_of(stamps), stamps if joins else None), array)
        for array, stamps in zip(arrays, times, strict=True)
    ]
    return file, [(name, step) for step in steps], notes


def _arranged(data: DataRecord, files: Sequence[_File], layout: RunLayout) -> DataRecord:
    """The data with the runs that the layout makes of these files."""
    runs = layout.arrange([[part for part, _ in file] for file in files])
    labels = {}
    numbers = {}  # of each part's frames in its file
    for file in files:
        start = 0
        for part, array in file:
            labels[part] = array
            numbers[part] = range(start, start + len(array))
            if layout.groups:  # The parts of one run follow each other in their file.
                start += len(array)
    dtrajs = []
    origins = []
    for run in runs.pieces:
        pieces = [(part, slice(rows.start, rows.stop, rows.step)) for part, rows in run]
        arrays = [labels[part][rows] for part, rows in pieces]
        needs_no_copy = len(run) == 1 and layout.stride == 1
        dtrajs.append(arrays[0] if needs_no_copy else np.concatenate(arrays))
        origins.append([Stretch(part.name, numbers[part][rows]) for part, rows in pieces])
    return data.with_runs(dtrajs, origins).with_remarks(runs.notes, runs.warnings)
