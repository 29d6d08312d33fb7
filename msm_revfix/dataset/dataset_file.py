"""The dataset in a results folder: named values, as plain arrays and JSON in a NumPy archive.

`docs/reference/results.md` describes the file. Its keys are written out here, and are part of the
format: to change one, raise `VERSION` and add a migration.
"""

import json
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.parts import Stretch, places_of
from msm_revfix.core.results_folder import DATASET
from msm_revfix.core.streams import open_input, read_npz
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.input_file import InputFile, paths_of
from msm_revfix.dataset.match import MATCH_NOT_KEPT, Match, was_matched
from msm_revfix.dataset.md_sources import MDSources, Tie
from msm_revfix.dataset.recipe import Recipe
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.state_input import read_states
from msm_revfix.md.topology import topology_as_lists, topology_from
from msm_revfix.msm.model_file import load
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.ivac import SlowCoordinates
from msm_revfix.states.plane import Plane
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.streaming import Clustering

# What the file calls itself, and the version of its keys.
FORMAT = "msm-revfix-dataset"
VERSION = 3

Values = dict[str, Any]

# For each kind of record: how its keys start, and for each of its fields how the key ends.
_KEYS: dict[type, tuple[str, dict[str, str]]] = {
    FrameTime: ("", {"value": "frame_time", "unit": "time_unit"}),
    Recipe: ("read_", {"kind": "as", "join": "joined", "skip": "skipping", "details": "details"}),
    StateMap: (
        "map_",
        {
            "centres": "centres",
            "mean": "mean",
            "components": "components",
            "reach": "reach",
            "unbound_distance": "unbound_nm",
            "limits": "limits",
        },
    ),
    SlowCoordinates: (
        "slow_{}_",
        {
            "values": "values",
            "numbers": "runs",
            "lengths": "lengths",
            "stride": "stride",
            "carriers": "features",
        },
    ),
    Plane: ("plane_", {"points": "points", "labels": "labels", "names": "axes"}),
    FeatureSample: (
        "sample_",
        {
            "values": "values",
            "labels": "labels",
            "names": "features",
            "units": "units",
            "periods": "periods",
        },
    ),
    Match: (
        "match_",
        {
            "pi": "pi",
            "error_factor": "log_pi_errors",
            "degrees_of_freedom": "degrees_of_freedom",
            "agreement": "agreement",
        },
    ),
}


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """As `numpy.savez_compressed` does, but quickly, and not for fractions, which hardly shrink."""
    with zipfile.ZipFile(path, "w", compresslevel=1) as archive:
        for name, array in arrays.items():
            archive.compression = (
                zipfile.ZIP_STORED if array.dtype.kind == "f" else zipfile.ZIP_DEFLATED
            )
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array)


def write_dataset(path: Path, data: DataRecord, folder: Path) -> None:
    """Write the file at `path`. It will end up in `folder`, from which its inputs are found."""
    values = _values(data) | _of_inputs(data, folder)
    arrays = {key: values.pop(key) for key in list(values) if isinstance(values[key], np.ndarray)}
    header = {"format": FORMAT, "version": VERSION, "about": json.dumps(values).encode()}
    write_arrays(path, {name: np.array(value) for name, value in header.items()} | arrays)


def read_folder(folder: Path, subjects: dict[str, Any]) -> DataRecord:
    """The data set of a results folder of any release.

    `subjects` has the class of each further field of the record, which reads its own keys.
    """
    if (folder / DATASET).is_file():
        return _read_file(folder / DATASET, subjects)
    return _from_labels(folder)


def _from_labels(folder: Path) -> DataRecord:
    """The data set of one of the first results folders, which had no dataset file."""
    labels = folder / "dtrajs.npz"
    if not labels.is_file() or not (folder / "model.npz").is_file():
        raise InputError(
            f"{folder} does not hold the trajectories of an earlier study. Give the folder "
            "that one wrote, or the original files.",
            file=str(folder),
        )
    about = load(folder / "model.npz").metadata
    data = read_states(labels)
    note = f"{folder} is from an older release, and keeps no maps, structures or warnings."
    time = FrameTime(about.get("frame_time", 1.0), about.get("time_unit", "frames"))
    # Those folders recorded the stride only as a part of the command line.
    given = re.search(r" --stride (\d+)", about.get("command", ""))
    stride = int(given[1]) if given else 1
    origins = [
        [Stretch(name, range(0, stride * len(run), stride))]
        for name, run in zip(data.sources, data.dtrajs, strict=True)
    ]
    return replace(data, notes=[note], time=time, stride=stride, origins=origins, recipe=None)


def _read_file(path: Path, subjects: dict[str, Any]) -> DataRecord:
    """Read and migrate a dataset file. `open_input` adds the file's name to any error."""
    with open_input(path) as (stream, kind):
        arrays = read_npz(stream) if kind == "npz" else {}
        if str(arrays.get("format")) != FORMAT:
            raise ValueError("this is not a dataset of msm_revfix, or its start is damaged.")
        try:
            if arrays["version"] > VERSION:
                raise ValueError("it is from a newer release. Upgrade msm_revfix.")
            values = json.loads(arrays["about"].item()) | arrays
            if values["version"] == 1:
                values = _from_version_1(values)
            if values["version"] <= 2:
                values = _from_version_2(values, path.parent)
            more = {name: kind.from_saved(values) for name, kind in subjects.items()}
            return replace(_dataset(values, path.parent), **more)
        except (LookupError, TypeError, json.JSONDecodeError) as error:
            raise EOFError(f"{type(error).__name__}: {error}") from None


def _values(data: DataRecord) -> Values:
    """All that is saved of the data, by key, except where its input files lie."""
    labels = np.concatenate(data.dtrajs, dtype=np.int32, casting="unsafe")
    values = {
        "labels": labels.astype(np.int16) if labels.max(initial=0) < 2**15 else labels,
        "lengths": np.array(list(map(len, data.dtrajs))),
        "stride": data.stride,
        "files": data.files,
        "notes": data.notes,
        "warnings": data.warnings,
    } | _of_origins(data.runs)
    records: list[Any] = [data.time, data.recipe, data.match]
    for subject in filter(None, (data.ligand, data.equilibrium)):
        values |= subject.saved()
    found = data.clustering
    if found is not None:
        values |= {"central_frames": found.central, "candidates": found.tried}
        records += [found.state_map, found.plane, found.sample and found.sample.thinned()]
        for number, slow in enumerate(found.slow):
            values |= _of_record(slow, number)
    for record in filter(None, records):
        values |= _of_record(record)
    md = data.md
    if md is not None:
        values["md_solvent_atoms"] = md.solvent_used
        values["md_rows"] = md.ties
        if md.centres is not None:
            values |= {
                "structures": md.centres.xyz,
                "topology": topology_as_lists(md.centres.topology),
            }
    return values


def _of_record(record: Any, number: int = 0) -> Values:
    """The fields of a record by their keys. `number` tells several of one kind apart."""
    start, ends = _KEYS[type(record)]
    return {start.format(number) + end: getattr(record, field) for field, end in ends.items()}


def _of_inputs(data: DataRecord, folder: Path) -> Values:
    """The values that say where the input files lie. What was given in memory is None."""

    def recorded(source: Any) -> Any:
        return source.recorded(folder) if isinstance(source, InputFile) else None

    values = {"table_files": {name: recorded(source) for name, source in data.tables.items()}}
    md = data.md
    if md is not None:
        values["md_files"] = {name: recorded(source) for name, source in md.sources.items()}
        values["md_topology_file"] = recorded(md.top)
    return values


def _record_from(values: Values, kind: type, number: int = 0) -> Any:
    """The inverse of `_of_record`; None if no such record was saved."""
    start, ends = _KEYS[kind]
    keys = {field: start.format(number) + end for field, end in ends.items()}
    if values.keys().isdisjoint(keys.values()):
        return None
    return kind(**{field: values[key] for field, key in keys.items()})


def _clustering(values: Values) -> Clustering | None:
    central = [place and tuple(place) for place in values.get("central_frames", ())]
    if not central:
        return None
    record = partial(_record_from, values)
    slow = list(takewhile(bool, (record(SlowCoordinates, number) for number in count())))
    tried = values.get("candidates", ())
    return Clustering(central, record(Plane), record(FeatureSample), record(StateMap), slow, tried)


def _dataset(values: Values, folder: Path) -> DataRecord:
    """The record that these values of the present version stand for."""
    tables = {name: _input(own, folder) for name, own in values["table_files"].items()}
    inputs = list(tables.values())
    md = None
    if "md_files" in values:
        md = _md(values, folder)
        inputs += [md.top, *md.sources.values()]
    dtrajs = np.split(values["labels"].astype(np.int32), np.cumsum(values["lengths"])[:-1])
    return DataRecord(
        [],
        [],
        values["notes"],
        values["warnings"],
        time=_record_from(values, FrameTime),
        stride=values["stride"],
        files=values["files"],
        recipe=_record_from(values, Recipe),
        clustering=_clustering(values),
        inputs=paths_of(inputs),
        tables=tables,
        match=_record_from(values, Match),
        md=md,
    ).with_runs(dtrajs, _origins(values)[: len(dtrajs)])


def _input(record: Values | None, folder: Path) -> InputFile | None:
    return None if record is None else InputFile.from_record(record, folder)


def _md(values: Values, folder: Path) -> MDSources:
    from mdtraj import Trajectory

    xyz = values.get("structures")
    centres = None if xyz is None else Trajectory(xyz, topology_from(values["topology"]))
    files = {name: _input(record, folder) for name, record in values["md_files"].items()}
    top = _input(values["md_topology_file"], folder)
    details = values.get("read_details", {})
    if top is None and "topology" in details:
        top = topology_from(details["topology"])
    ties = {name: Tie(*own) for name, own in values.get("md_rows", {}).items()}
    return MDSources(files, top, values["md_solvent_atoms"], centres, ties=ties)


def _of_origins(origins: list[list[Stretch]]) -> Values:
    """Evenly spaced frames are kept as a range, and the others as slices of one array."""
    uneven = [np.empty(0, np.int64)]
    n_uneven = 0
    runs = []
    for run in origins:
        entries: list[list[Any]] = []
        for stretch in run:
            frames = stretch.frames
            if isinstance(frames, range):
                entries.append([stretch.file, *map(int, (frames.start, frames.stop, frames.step))])
            else:
                entries.append([stretch.file, n_uneven, n_uneven + len(frames), None])
                n_uneven += len(frames)
                uneven.append(frames)
        runs.append(entries)
    return {
        "origins": runs,
        "origin_tables": [[stretch.table for stretch in run] for run in origins],
        "frame_steps": np.diff(np.concatenate(uneven), prepend=0),
    }


def _origins(values: Values) -> list[list[Stretch]]:
    """The inverse of `_of_origins`."""
    uneven = np.cumsum(values["frame_steps"])
    return [
        [
            Stretch(file, range(a, b, step) if step else uneven[a:b], table)
            for (file, a, b, step), table in zip(run, tables, strict=True)
        ]
        for run, tables in zip(values["origins"], values["origin_tables"], strict=True)
    ]


def _tables_in_turn(origins: list[list[Any]]) -> list[list[int]]:
    """Before version 3, the runs of a file were taken to be its tables in their order."""
    turns: dict[str, Iterator[int]] = defaultdict(count)
    return [[next(turns[file]) for file, *_ in run] for run in origins]


def _from_version_2(old: Values, folder: Path) -> Values:
    """Version 2 had no fingerprints, one group of slow coordinates, and atoms known by name alone.

    Its first files also lack some keys of ligands and of biased runs.
    """

    def record(path: str | None, relative: str | None = None) -> Values | None:
        return (
            {"path": path, "relative": relative, "size": None, "checksum": None} if path else None
        )

    new = {"table_files": {}, "origin_tables": _tables_in_turn(old["origins"])} | old
    for key in [key for key in old if key.startswith("slow_")]:
        new[key.replace("slow_", "slow_0_")] = new.pop(key)
    if "map_centres" in old:
        new["map_limits"] = None
    if "ligand_selection" in old:
        new = {"ligand_box_nm3": None, "ligand_file_boxes_nm3": {}} | new
    if "biased_pi" in old:
        new = {"biased_filled_share": 0.0} | new
    if "md_files" in old:
        new["md_files"] = {name: record(path) for name, path in old["md_files"].items()}
        new["md_topology_file"] = record(old["md_topology_file"])
    if old.get("read_as") == "md":
        new["read_details"] = old["read_details"] | {"by_names": True}
    if old.get("read_as") == "features":  # a name is relative to an unknown working folder
        new["table_files"] = {name: record(name, os.path.join("..", name)) for name in old["files"]}
    if was_matched(folder):
        new["notes"] = [*old["notes"], MATCH_NOT_KEPT]
    return new


def _from_version_1(old: Values) -> Values:
    """Version 1 had groups of keys, and gave a central frame as a trajectory and a row."""
    for group in ("features", "md", "ligand", "equilibrium"):
        old |= {f"{group}.{key}": value for key, value in old.get(group, {}).items()}
    if "central" in old:
        old["origin_tables"] = _tables_in_turn(old["origins"])
        old["central_frames"] = places_of(_origins(old), old["central"])
    renamed = (pair.split(":") for pair in _RENAMED_IN_VERSION_2.split())
    return old | {new: old[key] for key, new in renamed if key in old}


# Each key of version 1 that was renamed, and after the colon its name since then.
_RENAMED_IN_VERSION_2 = """
    plane:plane_axes features.names:sample_features features.units:sample_units
    features.periods:sample_periods md.sources:md_files md.top:md_topology_file
    md.solvent_used:md_solvent_atoms ligand.selection:ligand_selection
    ligand.unbound_label:ligand_unbound_state ligand.unbound_distance:ligand_unbound_nm
    ligand.residues:ligand_residues ligand.concentration:ligand_molarity
    ligand.concentration_origin:ligand_molarity_from ligand.bulk_volume:ligand_bulk_nm3
    pi:biased_pi wells:biased_wells pi_errors:biased_log_pi_errors
    equilibrium.errors:biased_degrees_of_freedom equilibrium.places:biased_well_places
    equilibrium.description:biased_runs equilibrium.is_linked:biased_overlap
    equilibrium.n_merged:biased_merged_states equilibrium.merged_share:biased_merged_share
"""
