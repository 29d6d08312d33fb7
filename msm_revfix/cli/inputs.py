"""From the files on a command line to state trajectories."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click

from msm_revfix.chains.dtrajs import Dtrajs, check_dtrajs
from msm_revfix.cli.options import Options, refuse
from msm_revfix.io.columns import read_dtrajs
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.trajectories.md.features import DihedralFeatures, DistanceFeatures
from msm_revfix.trajectories.states.kmeans import KMeansStates
from msm_revfix.trajectories.states.rmsd import RMSDStates
from msm_revfix.trajectories.states.tica import TICAFeatures
from msm_revfix.trajectories.streaming import Discretized, discretize_files

_MD_SUFFIXES = {".dcd", ".xtc", ".trr", ".nc", ".ncdf", ".h5", ".pdb", ".gro", ".xyz", ".mdcrd"}
_MAX_CLUSTERS = 100_000


@dataclass(frozen=True)
class Data:
    """`md` is None for state files, and `topology` for all but MD files.

    With `md`, `files` names the source of each trajectory.
    """

    files: list[str]
    dtrajs: Dtrajs
    time: FrameTime
    notes: list[str]
    md: Discretized | None = None
    topology: Any = None


def check_input_options(options: Options) -> None:
    """Refuse, before any work, options that do not go together."""
    FrameTime.parse(options["frame_time"])
    if options["top"] is None:
        md_only = ["features", "angles", "select", "tica", "tica_lag", "states"]
        refuse(md_only, "is for MD trajectories. Add --top, or leave it out.")
        for name in options["files"]:
            if Path(name).suffix.lower() in _MD_SUFFIXES:
                raise click.UsageError(f"{name} is an MD file. Give its topology with --top.")
    else:
        refuse(["column", "rows"], "is for state files, and --top for MD files. Use one of them.")
    if options["rows"]:
        refuse(["column"], "and --rows exclude each other.")
    if options["features"] != "dihedrals":
        refuse(["angles"], "needs --features dihedrals.")
    if options["features"] == "rmsd":
        refuse(["tica"], "needs --features dihedrals or distances.")
    if options["tica"] is None:
        refuse(["tica_lag"], "needs --tica.")
    if options["states"] > _MAX_CLUSTERS:
        raise click.UsageError(f"--states is limited to {_MAX_CLUSTERS:,}.")


def read_data(options: Options, lag: int, n_jobs: int | None, progress: bool) -> Data:
    files, stride = list(options["files"]), options["stride"]
    # A cluster's workers have their own working folder.
    paths = list(map(os.path.abspath, files)) if options["scheduler"] else files
    run = partial(run_tasks, n_jobs=n_jobs, progress=progress)
    time = FrameTime.parse(options["frame_time"])
    time = FrameTime(time.value * stride, time.unit)
    repeated = [name for name, n in Counter(map(os.path.normpath, files)).items() if n > 1]
    notes = [f"{name} is given more than once, and counted each time." for name in repeated]
    if options["top"] is not None:
        md, topology = _discretize(paths, options, lag, run)
        arrays = md.dtrajs
    else:
        md, topology, arrays = None, None, []
        read = partial(_read_states, options["column"], options["rows"], stride)
        for found, file_notes in run(read, paths, "Reading"):
            arrays += found
            notes += file_notes
    if short := sum(len(array) <= lag for array in arrays):
        notes.append(f"{short} of {len(arrays)} trajectories are too short for lag {lag}.")
    return Data(files, check_dtrajs(arrays), time, notes, md, topology)


def _read_states(column: str | None, rows: bool, stride: int, path: str) -> tuple[list, list[str]]:
    arrays, notes = read_dtrajs(path, column, rows)
    return [array[::stride].copy() if stride > 1 else array for array in arrays], notes


def _discretize(
    paths: list[str], options: Options, lag: int, run: Callable
) -> tuple[Discretized, Any]:
    reading = {"top": options["top"], "selection": options["select"], "stride": options["stride"]}
    featurizer: Any
    clusterer: Any = KMeansStates(options["states"], random_state=options["seed"])
    if options["features"] == "rmsd":
        featurizer = clusterer = RMSDStates(**reading, **clusterer.get_params())
    elif options["features"] == "distances":
        featurizer = DistanceFeatures(**reading)
    else:
        featurizer = DihedralFeatures(options["angles"].replace(",", " ").split(), **reading)
    tica = options["tica"] and TICAFeatures(options["tica_lag"] or lag, options["tica"])
    return discretize_files(paths, featurizer, tica, clusterer, run), featurizer.topology_
