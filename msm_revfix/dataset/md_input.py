"""From MD files to labels, with the structure at the centre of each state."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.parts import (
    ArrangedRuns,
    Part,
    RunLayout,
    Stretch,
    running_on,
    span_of,
)
from msm_revfix.core.streams import is_path
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.input_file import as_input
from msm_revfix.dataset.input_files import for_workers, name_as_typed, needs
from msm_revfix.dataset.jumps import cut_at_jumps
from msm_revfix.dataset.md_features import (
    TriedFeatures,
    description_of,
    featurizer_from,
    own_code_in,
)
from msm_revfix.dataset.md_sources import MDSources
from msm_revfix.dataset.recipe import far_warnings, require_same
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.spacing import at_one_spacing
from msm_revfix.md.base import Job, MDTransformer
from msm_revfix.md.features import DihedralFeatures
from msm_revfix.md.files import frame_hashes, read_chunks, source_list, source_name, workers_for
from msm_revfix.md.left_out import left_out_notes
from msm_revfix.md.log import FileLog, Segment, notes_and_warnings
from msm_revfix.md.residues import atom_names
from msm_revfix.md.structures import solvent_in_features
from msm_revfix.md.topology import load_topology, topology_as_lists
from msm_revfix.states.bulk import DISTANCE_NAME, Bulk
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.plane import Plane, feature_plane, plane_of, structure_plane
from msm_revfix.states.rmsd import RMSDStates
from msm_revfix.states.streaming import (
    Assigner,
    Discretizer,
    Labelled,
    Runner,
    Source,
    Trajectories,
)

# The most atoms in the central structures of all states, which is 240 MB of coordinates. With more,
# none is kept, and they are read from the files when needed.
_KEPT_ATOMS = 20_000_000

Run = dict[int, Segment]  # the parts of one run, by the number of each file


def md_sources(files: Any, top: Any) -> list[Any]:
    """The files and trajectories, with each array of coordinates made an mdtraj trajectory."""
    if is_path(files) or hasattr(files, "xyz") or not isinstance(files, Iterable):
        return source_list(files)[0]
    files = [files] if isinstance(files, np.ndarray) and files.ndim == 3 else list(files)
    if any(isinstance(source, np.ndarray) for source in files):
        from mdtraj import Trajectory

        needs("files", files, top is not None, f"{option('top')} for arrays of coordinates")
        topology = load_topology(top)
        files = [Trajectory(s, topology) if isinstance(s, np.ndarray) else s for s in files]
    return source_list(files)[0]


def read_md(
    data: DataRecord,
    given: list[Any],
    layout: RunLayout,
    featurizer: Any,
    options: ClusteringOptions,
    bulk: Bulk | None = None,
) -> tuple[DataRecord, dict[str, float]]:
    """Fit the featurizer in place, and label the runs. Also returns each file's box volume."""
    steps = _steps(featurizer, replace(options, prefer=workers_for(given)), bulk)
    data, found = _labelled(data, given, layout, featurizer, steps)
    spacing = data.details["spacing"]
    used = _used(featurizer)
    details = recipe_details(used) | {"chosen": used is not featurizer}
    data = data.with_details(details if details["featurizer"] else None)
    notes = left_out_notes(used, has_ligand=bool(bulk))
    if data.time_unit == "frames" and spacing:
        given_as = option("frame_time", f"{spacing:.6g}ps")
        notes.append(
            f"Times are in frames. By the files' time stamps, give {given_as} for real times."
        )
    return options.with_remarks(data.with_remarks(notes), steps, found), _volumes(given, found)


def assign_md(
    data: DataRecord, given: list[Any], layout: RunLayout, top: Any, steps: Assigner, own: Sequence
) -> DataRecord:
    """Label further runs by the recipe of `data`, whose atoms and features they must have.

    `own` is the user's code that the recipe needs.
    """
    featurizer = featurizer_from(data.details["featurizer"], iter(own))
    featurizer.set_params(top=top, stride=layout.stride)
    data, found = _labelled(data, given, layout, featurizer, steps, data.details)
    if data.ligand is not None:
        data = replace(data, ligand=data.ligand.with_boxes(featurizer, _volumes(given, found)))
    return data.with_details(_names_in(featurizer))


def recipe_details(featurizer: MDTransformer) -> dict[str, Any]:
    """What it takes to make this fitted featurizer again."""
    details = {"featurizer": description_of(featurizer), "choices": featurizer._choices}
    return details | _names_in(featurizer)


def column_names(featurizer: MDTransformer, has_ligand: bool) -> list[str]:
    """The names of the features, with a ligand's distance after the featurizer's own."""
    names = list(featurizer.feature_names_)
    return [*names, DISTANCE_NAME] if has_ligand else names


def units_of(featurizer: MDTransformer, names: list[str]) -> dict[str, str]:
    """The unit of each of the `column_names` that has one."""
    units = zip(names, [*featurizer._units, "nm"], strict=False)
    known = {name: unit for name, unit in units if unit}
    return known | dict.fromkeys(featurizer._periods, "degrees")


def _used(featurizer: MDTransformer) -> MDTransformer:
    """The featurizer that the states were made from, after the data have chosen."""
    return featurizer.chosen if isinstance(featurizer, TriedFeatures) else featurizer


def _volumes(given: list[Any], found: Labelled) -> dict[str, float]:
    typed = name_as_typed(given)
    return {typed(log.name): log.volume for log in found.logs}


def _names_in(featurizer: MDTransformer) -> dict[str, Any]:
    """The topology, atoms and features of a fitted featurizer, by which new runs are checked."""
    used = np.unique(featurizer.atom_indices_)
    atoms = list(atom_names(featurizer.topology_, used).values())
    features = list(featurizer.feature_names_)
    return {
        "topology": topology_as_lists(featurizer.topology_),
        "atoms": atoms,
        "features": features,
    }


def _steps(featurizer: Any, options: ClusteringOptions, bulk: Bulk | None) -> Discretizer:
    """How the features become states. RMSD is its own clusterer."""
    if not isinstance(featurizer, RMSDStates):
        return options.discretizer(bulk=bulk)
    condition = f"features, and {option('features', 'rmsd')} makes none"
    needs("tica", options.tica, options.tica == "none", condition)
    steps = options.discretizer(may_choose=False)
    return replace(steps, clusterer=featurizer.set_params(**steps.clusterer.get_params()))


def with_centres(data: DataRecord, md: MDSources) -> DataRecord:
    """The data with `md`, and the solute at the centre of each state unless that is too large."""
    assert data.clustering is not None and md.known is not None
    central = data.clustering.central
    files = {name: k for k, name in enumerate(md.sources)}
    n_atoms = np.count_nonzero(~md.known.solvent) + len(md.solvent_used)
    if len(central) * n_atoms > _KEPT_ATOMS:
        return replace(data, md=md)
    # In this order each file is read only once.
    places = sorted(filter(None, central), key=lambda place: (files[place[0]], place[1]))
    structures = md.structures(places, solvent=False)
    rows: dict = {place: row for row, place in enumerate(places)}
    # A state without frames gets the first structure, which is never asked for.
    centres = structures[[rows.get(place, 0) for place in central]]
    return replace(data, md=replace(md, centres=centres))


def _labelled(
    data: DataRecord,
    given: list[Any],
    layout: RunLayout,
    featurizer: MDTransformer,
    steps: Discretizer | Assigner,
    earlier: dict[str, Any] | None = None,
) -> tuple[DataRecord, Labelled]:
    """Fit all steps in place, and label every run. `earlier` has the details of a recipe."""
    # The fingerprints are taken first, since a running simulation may add to its files.
    inputs = {source_name(source, k): as_input(source) for k, source in enumerate(given)}
    top_file = as_input(featurizer.top) if is_path(featurizer.top) else None
    featurizer.set_params(top=for_workers(featurizer.top))
    featurizer._sees_membrane = bool(steps.bulk)  # type: ignore[attr-defined]
    with one_thread():
        runs, joined = _prepare(featurizer, given, layout, steps.run, earlier)
        found = _label(featurizer, runs, steps)
        featurizer = _used(featurizer)
        data = _with_labels(data, runs, found, featurizer)
    far = far_warnings(data.sources, data.dtrajs, found.n_far)
    data = cut_at_jumps(data, found.logs, layout.skip // layout.stride)
    data = data.with_remarks(joined.notes if layout.groups else _running_on(found.logs))
    data = _with_clocks(data, [log.after_cuts() for log in found.logs], earlier is not None)
    data = data.with_remarks([], joined.warnings + far)
    top = top_file or featurizer.topology_
    md = MDSources(inputs, top, solvent_in_features(featurizer), known=featurizer._molecules)
    return with_centres(data, replace(md, own=own_code_in(featurizer))), found


def _prepare(
    featurizer: MDTransformer,
    given: list[Any],
    layout: RunLayout,
    run: Runner,
    earlier: dict[str, Any] | None,
) -> tuple[list[Run], ArrangedRuns]:
    """Arrange the files into runs, and fit the featurizer on the frames of those."""
    sources = list(map(for_workers, given))
    featurizer._prepare_system(sources, earlier)
    runs, joined = _runs(sources, layout, featurizer.topology_, run)
    segments = {number: segment for own in runs for number, segment in own.items()}
    featurizer._prepare_features(sources, partial(_run_on_segments, run, segments))
    if earlier is not None:
        new = _names_in(featurizer)
        for what in ("atoms", "features"):
            require_same(what, earlier[what], new[what], source_name(given[0], 0))
    return runs, joined


def _label(featurizer: MDTransformer, runs: list[Run], steps: Any) -> Labelled:
    """Label the runs with a `Discretizer` or an `Assigner`. The former may choose the features."""
    has_ligand = bool(steps.bulk)

    def sources_of(used: MDTransformer) -> list[Source]:
        return [Source(k, partial(_read, used, has_ligand, run)) for k, run in enumerate(runs)]

    if isinstance(featurizer, TriedFeatures):
        steps = steps.choosing_among(
            featurizer.groups, lambda kept: sources_of(featurizer.keep(kept))
        )
    return steps.label(sources_of(featurizer), column_names(featurizer, has_ligand))


def _with_labels(
    data: DataRecord, runs: list[Run], found: Labelled, featurizer: MDTransformer
) -> DataRecord:
    """The data with these labels, the frames that they stand for, and their clustering."""
    typed = name_as_typed(data.files)
    stretches = (Stretch(typed(log.name), log.used_frames()) for log in found.logs)
    origins = [[next(stretches) for _ in run] for run in runs]
    clustering = found.kept(origins, *_plane_and_sample(found, featurizer))
    return replace(data.with_runs(found.dtrajs, origins), clustering=clustering)


def _with_clocks(data: DataRecord, logs: list[FileLog], is_new: bool) -> DataRecord:
    """The data at one spacing, with what the logs say. `is_new` is for runs on known states."""
    typed = name_as_typed(data.files)
    picoseconds = data.time.picoseconds
    spacings = [(typed(log.name), log.spacing) for log in logs if log.spacing]
    earlier = data.details.get("spacing")
    if not is_new:
        data = data.with_details({"spacing": spacings[0][1] if spacings else None})
    spaced = at_one_spacing(data, spacings, earlier)
    if spaced is not data:  # It has said all that there is to say of the spacings.
        logs = [replace(log, clock=log.clock and replace(log.clock, spacing=None)) for log in logs]
    notes, warnings = notes_and_warnings(logs, picoseconds and picoseconds / data.stride)
    return spaced.with_remarks(list(map(str, notes)), warnings)


def _runs(
    sources: Sequence, layout: RunLayout, topology: Any, run: Runner
) -> tuple[list[Run], ArrangedRuns]:
    """The parts of each run, and what was noticed in joining them.

    Joining takes a pass of its own, as where a part ends depends on the part that follows.
    """
    if layout.groups is None:
        alone = [{k: Segment(source, layout.skip)} for k, source in enumerate(sources)]
        return alone, ArrangedRuns()
    scan = partial(_part, topology)
    parts = list(run(scan, list(enumerate(sources)), "Reading time stamps"))
    joined = layout.arrange([[part] for part in parts])
    numbers = {part: k for k, part in enumerate(parts)}
    runs = [
        {numbers[p]: Segment(sources[numbers[p]], rows.start, rows.stop) for p, rows in pieces}
        for pieces in joined.pieces
    ]
    return runs, joined


def _part(topology: Any, numbered: tuple[int, Any]) -> Part:
    """Read a file for its time stamps and the fingerprints of its frames."""
    number, source = numbered
    name = source_name(source, number)
    hashes = [np.empty(0, np.uint64)]
    stamps = []
    for frames in read_chunks(source, topology, FileLog(name)):
        hashes.append(frame_hashes(frames))
        stamps.append(frames.steps if frames.times is None else frames.times)
    known = [np.asarray(chunk, float) for chunk in stamps if chunk is not None]
    clock = np.concatenate(known) if known and len(known) == len(stamps) else None
    n_frames = sum(map(len, hashes))
    return Part(name, n_frames, span_of(clock), clock, np.concatenate(hashes), is_md=True)


def _run_on_segments(
    run: Runner, segments: Run, function: Callable, jobs: Sequence[Job], description: str
) -> Any:
    """A `Runner` that shows a featurizer only the frames that are used, to choose its features."""
    used = [(replace(segments[k], source=s), k, name) for s, k, name in jobs if k in segments]
    return run(function, used, description)


def _read(featurizer: Any, has_ligand: bool, run: Run, logs: list[FileLog]) -> Trajectories:
    chunks = _chunks(featurizer, run, logs)
    return [map(partial(with_distance, featurizer), chunks) if has_ligand else chunks]


def _chunks(featurizer: MDTransformer, run: Run, logs: list[FileLog]) -> Iterator[np.ndarray]:
    for number, segment in run.items():
        log = FileLog(source_name(segment.source, number))
        logs.append(log)
        for chunk in featurizer._feature_chunks(segment, number, log):
            if log.objection:
                raise InputError(log.objection, file=log.file)
            yield chunk


def with_distance(featurizer: Any, contacts: np.ndarray) -> np.ndarray:
    """A ligand's contacts, with its least distance from the receptor as a last column."""
    return np.column_stack((contacts, featurizer.least_distance(contacts).astype(contacts.dtype)))


def _running_on(logs: list[FileLog]) -> list[str]:
    """A note if the files' time stamps suggest that they are the parts of one run."""
    return running_on([(log.name, log.clock.span) for log in logs if log.clock])


def _plane_and_sample(
    found: Labelled, featurizer: Any
) -> tuple[Plane | None, FeatureSample | None]:
    """The plane in which the states are drawn, and the sample with its units."""
    sample = found.sample
    if isinstance(featurizer, RMSDStates):
        return structure_plane(sample.values, sample.labels), None
    sample = replace(sample, units=units_of(featurizer, sample.names), periods=featurizer._periods)
    if not isinstance(featurizer, DihedralFeatures) or len(featurizer.angle_names_) > 2:
        return feature_plane(sample, found.state_map, found.axis), sample
    angles = np.transpose([sample.decoded(name, sample.values) for name in featurizer.angle_names_])
    names = [f"{name} (degrees)" for name in featurizer.angle_names_]
    return plane_of(angles, sample.labels, names), sample
