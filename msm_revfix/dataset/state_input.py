"""Trajectories that are state labels already, in files or in arrays."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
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
from msm_revfix.states.streaming import Runner
from msm_revfix.tables.state_files import read_state_series, read_timed_states

_File = list[tuple[Part, np.ndarray]]  # each of its trajectories, and their labels


def record_of(data: Any, frame_time: Any = None) -> DataRecord:
    """That of a `Dataset`, or a new one of plain state trajectories."""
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
) -> DataRecord:
    """What `Dataset.from_states` does."""
    time = strided_time(frame_time_of(files, frame_time), stride)
    files, groups = flattened(files, 1)
    given, are_paths = listed_paths(files)
    table = table_options(column, rows, run_column, are_paths)
    given = given if are_paths else state_arrays(given)
    layout = run_layout(len(given), groups, join, skip, stride)
    data = DataRecord.to_read(given, time, stride, Recipe("states", bool(join), layout.skip, table))
    if isinstance(files, HoldsDtrajs):
        data = replace(data, equilibrium=record_of(files).equilibrium)
    if not are_paths:
        return read_state_arrays(data, given, layout)
    run = partial(run_tasks, n_jobs=n_jobs, progress=progress)
    return read_state_files(data, given, layout, table, run)


def table_options(column: Any, rows: bool, run_column: Any, are_paths: bool) -> dict[str, Any]:
    """The arguments of `read_state_series`, checked."""
    columns = {"column": column, "run_column": run_column}
    for name, value in columns.items():
        if rows and value is not None:
            message = f"{option(name)} and {option('rows')} exclude each other."
            raise OptionError(message, argument=name)
    for name, value in (columns | {"rows": rows or None}).items():
        needs(name, value, are_paths, "files, and these are arrays")
    return {name: None if v is None else str(v) for name, v in columns.items()} | {"rows": rows}


def state_arrays(given: Any) -> list[np.ndarray]:
    return [array.astype(np.int32) for array in check_dtrajs(given).arrays]


def read_state_arrays(data: DataRecord, arrays: list[np.ndarray], layout: RunLayout) -> DataRecord:
    files = [[(Part(source_name(a, k), len(a)), a)] for k, a in enumerate(arrays)]
    return _arranged(data, files, layout)


def read_state_files(
    data: DataRecord, given: list[Any], layout: RunLayout, table: dict[str, Any], run: Runner
) -> DataRecord:
    refuse_md_files(given, partial(read_state_series, **table))
    names = [(for_workers(name), os.fspath(name)) for name in given]
    found = list(run(partial(_read, table, bool(layout.groups)), names, "Reading"))
    steps = [
        (name[1], step) for name, (_, own, _) in zip(names, found, strict=True) for step in own
    ]
    notes = [note for *_, own in found for note in own]
    data = _arranged(data.with_remarks(notes), [file for file, *_ in found], layout)
    return at_one_spacing(data, steps)


def _read(
    table: dict[str, Any], joins: bool, names: tuple[str, str]
) -> tuple[_File, list[float], list[str]]:
    arrays, times, steps, notes = read_timed_states(names[0], **table)
    return (
        [
            (Part(names[1], len(array), span_of(stamps), stamps if joins else None), array)
            for array, stamps in zip(arrays, times, strict=True)
        ],
        steps,
        notes,
    )


def _arranged(data: DataRecord, files: Sequence[_File], layout: RunLayout) -> DataRecord:
    runs = layout.arrange([[part for part, _ in file] for file in files])
    labels = {part: array for file in files for part, array in file}
    starts: dict[Part, int] = {}
    for file in files:  # the parts of one run follow each other in their file
        before = accumulate((len(array) * bool(layout.groups) for _, array in file), initial=0)
        starts |= dict(zip((part for part, _ in file), before, strict=False))
    dtrajs, origins = [], []
    for run in runs.pieces:
        arrays = [labels[part][rows.start : rows.stop : rows.step] for part, rows in run]
        is_whole = len(run) == 1 and layout.stride == 1
        dtrajs.append(arrays[0] if is_whole else np.concatenate(arrays))
        origins.append([Stretch(part.name, _moved(rows, starts[part])) for part, rows in run])
    return data.with_runs(dtrajs, origins).with_remarks(runs.notes, runs.warnings)


def _moved(rows: range, by: int) -> range:
    return range(rows.start + by, rows.stop + by, rows.step)
