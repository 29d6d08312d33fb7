"""From the files on a command line to state trajectories."""

import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from msm_revfix.chains.dtrajs import Dtrajs, check_dtrajs
from msm_revfix.cli.console import warn
from msm_revfix.cli.feature_inputs import discretize_features
from msm_revfix.cli.input_checks import (
    check_input_options,
    feature_request,
    features_are_forced,
    input_kind,
)
from msm_revfix.cli.options import Options, was_given
from msm_revfix.io.columns import read_state_series
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.trajectories.from_md import discretize_md
from msm_revfix.trajectories.md.contacts import ContactFeatures
from msm_revfix.trajectories.md.features import DihedralFeatures, DistanceFeatures
from msm_revfix.trajectories.md.log import review
from msm_revfix.trajectories.states.kmeans import KMeansStates
from msm_revfix.trajectories.states.rmsd import RMSDStates
from msm_revfix.trajectories.states.tica import TICAFeatures
from msm_revfix.trajectories.streaming import Discretized, Discretizer, Runner

__all__ = ["Data", "check_input_options", "read_data"]

_PICOSECONDS = {
    ("fs", "femtosecond"): 1e-3,
    ("ps", "picosecond"): 1.0,
    ("ns", "nanosecond"): 1e3,
    ("us", "\u00b5s", "\u03bcs", "microsecond"): 1e6,
    ("ms", "millisecond"): 1e9,
    ("s", "second"): 1e12,
}


@dataclass(frozen=True)
class Data:
    """`md` is None for state files, and `topology` for all but MD files.

    With `md`, `files` names the source of each trajectory. The `warnings` are already shown.
    """

    files: list[str]
    dtrajs: Dtrajs
    time: FrameTime
    notes: list[str]
    md: Discretized | None = None
    topology: Any = None
    warnings: list[str] = field(default_factory=list)


def read_data(options: Options, lag: int | None, n_jobs: int | None, progress: bool) -> Data:
    """Read, and discretize if need be. `lag` is None while it is still to be chosen."""
    files = list(options["files"])
    paths = [os.path.join(os.getcwd(), name) for name in files]  # workers have their own folder
    as_typed = _respelling(dict(zip(paths, files, strict=True)))
    try:
        data = _read(paths, options, lag, partial(run_tasks, n_jobs=n_jobs, progress=progress))
    except ValueError as error:
        raise ValueError(as_typed(str(error))) from error
    repeated = [name for name, n in Counter(map(os.path.normpath, files)).items() if n > 1]
    notes = [f"{name} is given more than once, and counted each time." for name in repeated]
    notes += map(as_typed, data.notes)
    arrays = data.dtrajs.arrays
    if lag is not None and (short := sum(len(array) <= lag for array in arrays)):
        notes.append(f"{short} of {len(arrays)} trajectories are too short for lag {lag}.")
    warnings = list(map(as_typed, data.warnings))
    for text in warnings:
        warn(text)
    return replace(data, files=list(map(as_typed, data.files)), notes=notes, warnings=warnings)


def _respelling(names: dict[str, str]) -> Callable[[str], str]:
    """Puts back the names that the user typed for the paths in a text."""
    paths = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))
    return partial(paths.sub, lambda match: names[match[0]])


def _read(paths: list[str], options: Options, lag: int | None, run: Runner) -> Data:
    given = FrameTime.parse(options["frame_time"])
    time, kind = FrameTime(given.value * options["stride"], given.unit), input_kind(options)
    if kind == "states":
        layout = {name: options[name] for name in ("column", "rows", "run_column")}
        read = list(run(partial(_read_states, layout, options["stride"]), paths, "Reading"))
        dtrajs = check_dtrajs([array for arrays, _ in read for array in arrays])
        return Data(paths, dtrajs, time, [note for _, notes in read for note in notes])
    tica = options["tica"] and TICAFeatures(options["tica_lag"] or lag or 0, options["tica"])
    clusterer = KMeansStates(options["states"], random_state=options["seed"])
    # Sending features to a cluster and back costs more than reading them again there.
    megabytes = 0 if options.get("scheduler") and not was_given("cache") else options["cache"]
    discretizer, topology = Discretizer(tica, clusterer, run, megabytes * 10**6), None
    if kind == "md":
        featurizer = _featurizer(options, clusterer)
        if isinstance(featurizer, RMSDStates):
            discretizer = replace(discretizer, clusterer=featurizer)
        found, logs = discretize_md(paths, featurizer, discretizer)
        topology, (notes, warnings) = featurizer.topology_, review(logs, _in_picoseconds(given))
    else:
        request, forced = feature_request(options), features_are_forced(options)
        found, paths, notes, warnings = discretize_features(paths, request, discretizer, forced)
    if tica and not (options["tica_lag"] or lag):
        notes.append(f"TICA's lag is {tica.lagtime}, as no lag is given. --tica-lag changes it.")
    return Data(paths, check_dtrajs(found.dtrajs), time, notes, found, topology, warnings)


def _read_states(layout: dict[str, Any], stride: int, path: str) -> tuple[list, list[str]]:
    arrays, notes = read_state_series(path, **layout)
    return [array[::stride].copy() if stride > 1 else array for array in arrays], notes


def _featurizer(options: Options, clusterer: KMeansStates) -> Any:
    reading = {"top": options["top"], "selection": options["select"], "stride": options["stride"]}
    if options["features"] == "rmsd":
        return RMSDStates(**reading, **clusterer.get_params())
    if options["features"] == "contacts":
        return ContactFeatures(other=options["other"], **reading)
    if options["features"] == "distances":
        return DistanceFeatures(**reading)
    return DihedralFeatures(options["angles"].replace(",", " ").split(), **reading)


def _in_picoseconds(time: FrameTime) -> float | None:
    unit = time.unit.lower().replace("seconds", "second")
    return next((time.value * size for names, size in _PICOSECONDS.items() if unit in names), None)
