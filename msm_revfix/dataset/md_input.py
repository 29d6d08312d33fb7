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
    fingerprints,
    running_on,
    span_of,
)
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.input_file import as_input
from msm_revfix.dataset.input_files import for_workers, needs, typed_names
from msm_revfix.dataset.jumps import cut_at_jumps
from msm_revfix.dataset.md_features import TriedFeatures, description_of, featurizer_from
from msm_revfix.dataset.md_sources import MDSources
from msm_revfix.dataset.recipe import far_warnings, require_same
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.spacing import at_one_spacing
from msm_revfix.md.base import Job, MDTransformer
from msm_revfix.md.features import DihedralFeatures
from msm_revfix.md.files import read_chunks, source_list, source_name
from msm_revfix.md.left_out import left_out_notes
from msm_revfix.md.log import FileLog, Segment, notes_and_warnings
from msm_revfix.md.residues import atom_names
from msm_revfix.md.structures import read_structures, solvent_in_features
from msm_revfix.md.topology import described, is_path, load_topology
from msm_revfix.states.bulk import DISTANCE_NAME, Bulk
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.plane import Plane, feature_plane, structure_plane
from msm_revfix.states.rmsd import RMSDStates
from msm_revfix.states.streaming import (
    Assigner,
    Discretizer,
    Labelled,
    Runner,
    Source,
    Trajectories,
)

_KEPT_ATOMS = 20_000_000  # over the structures of all states, beyond which none is kept
Run = dict[int, Segment]  # by the number of each file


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
    steps = _steps(featurizer, options, bulk)
    data, volumes = _labelled(data, given, layout, featurizer, steps)
    was_chosen = isinstance(featurizer, TriedFeatures)
    featurizer = featurizer.chosen if was_chosen else featurizer
    assert data.recipe is not None
    spacing = data.recipe.details["spacing"]
    details = recipe_details(featurizer) | {"chosen": was_chosen}
    data = data.with_details(details if details["featurizer"] else None)
    notes = left_out_notes(featurizer, has_ligand=bool(steps.bulk))
    if data.time_unit == "frames" and spacing:
        given_as = option("frame_time", f"{spacing:.6g}ps")
        notes.append(
            f"Times are in frames. By the files' time stamps, give {given_as} for real times."
        )
    return options.with_remarks(data.with_remarks(notes), steps), volumes


def assign_md(
    data: DataRecord, given: list[Any], layout: RunLayout, top: Any, steps: Assigner
) -> DataRecord:
    """The same by the recipe of `data`, whose atoms and features the new runs must have."""
    assert data.recipe is not None
    featurizer = featurizer_from(data.recipe.details["featurizer"])
    featurizer.set_params(top=top, stride=layout.stride)
    data, volumes = _labelled(data, given, layout, featurizer, steps, data.recipe.details)
    if data.ligand is not None:
        data = replace(data, ligand=data.ligand.with_boxes(featurizer, volumes))
    return data.with_details(_names_in(featurizer))


def recipe_details(featurizer: MDTransformer) -> dict[str, Any]:
    """What it takes to make this fitted featurizer again."""
    details = {"featurizer": description_of(featurizer), "choices": featurizer._choices}
    return details | _names_in(featurizer)


def units_of(featurizer: MDTransformer, names: list[str]) -> dict[str, str]:
    """Those of the features that have one. A ligand's distance may follow the featurizer's own."""
    units = zip(names, [*featurizer._units, "nm"], strict=False)
    known = {name: unit for name, unit in units if unit}
    return known | dict.fromkeys(featurizer._periods, "degrees")


def _names_in(featurizer: MDTransformer) -> dict[str, Any]:
    used = np.unique(featurizer.atom_indices_)
    atoms = list(atom_names(featurizer.topology_, used).values())
    features = list(featurizer.feature_names_)
    return {"topology": described(featurizer.topology_), "atoms": atoms, "features": features}


def _steps(featurizer: Any, options: ClusteringOptions, bulk: Bulk | None) -> Discretizer:
    if not isinstance(featurizer, RMSDStates):
        return options.discretizer(bulk=bulk)
    condition = f"features, and {option('features', 'rmsd')} makes none"
    needs("tica", options.tica, options.tica == "none", condition)
    steps = options.discretizer(may_choose=False)
    return replace(steps, clusterer=featurizer.set_params(**steps.clusterer.get_params()))


def _central_structures(data: DataRecord, md: MDSources, featurizer: Any) -> Any:
    """The frame at the centre of each state, without solvent; None if they are too large."""
    assert data.clustering is not None
    central, files = data.clustering.central, {name: k for k, name in enumerate(md.sources)}
    n_atoms = np.count_nonzero(~featurizer._molecules.solvent) + len(md.solvent_used)
    if len(central) * n_atoms > _KEPT_ATOMS:
        return None
    places = sorted(filter(None, central), key=lambda place: (files[place[0]], place[1]))
    sources = {name: md.trajectory(name) for name in dict.fromkeys(name for name, _ in places)}
    frames = [(sources[name], frame) for name, frame in places]
    rows = {place: row for row, place in enumerate(places)}
    structures = read_structures(frames, featurizer.topology_, md.solvent_used)
    return structures[[rows[place] if place else 0 for place in central]]  # 0 is never asked for


def _labelled(
    data: DataRecord,
    given: list[Any],
    layout: RunLayout,
    featurizer: MDTransformer,
    steps: Discretizer | Assigner,
    earlier: dict[str, Any] | None = None,
) -> tuple[DataRecord, dict[str, float]]:
    """Fit all steps in place, and label every run. `earlier` has the details of a recipe."""
    sources, typed, top = list(map(for_workers, given)), typed_names(given), featurizer.top
    featurizer.set_params(top=for_workers(top))
    inputs = {source_name(source, k): as_input(source) for k, source in enumerate(given)}
    top_file = as_input(top)
    featurizer._sees_membrane = bool(steps.bulk)  # type: ignore[attr-defined]
    with one_thread():
        runs, joined = _runs(sources, layout, featurizer.top, steps.run)
        segments = {number: segment for run in runs for number, segment in run.items()}
        run = partial(_run_on_segments, steps.run, segments)
        featurizer._prepare_all(sources, run, earlier)
        if earlier is not None:
            new = _names_in(featurizer)
            for what in ("atoms", "features"):
                require_same(what, earlier[what], new[what], source_name(given[0], 0))
        names = [*featurizer.feature_names_, *[DISTANCE_NAME] * bool(steps.bulk)]

        def sources_of(used: MDTransformer) -> list[Source]:
            read = partial(_read, used, bool(steps.bulk))
            return [Source(k, partial(read, run)) for k, run in enumerate(runs)]

        if isinstance(tried := featurizer, TriedFeatures) and isinstance(steps, Discretizer):
            groups = replace(steps.open, groups=tried.groups)  # type: ignore[type-var]
            steps = replace(steps, open=groups, narrow=lambda kept: sources_of(tried.keep(kept)))
        found = steps.label(sources_of(featurizer), names)
        featurizer = tried.chosen if isinstance(tried, TriedFeatures) else featurizer
        plane, sample = _plane_and_sample(found, featurizer)

    stretches = (Stretch(typed.get(log.name, log.name), log.used_frames()) for log in found.logs)
    origins = [[next(stretches) for _ in run] for run in runs]
    clustering = found.kept(origins, plane, sample)
    far = far_warnings([run[0].file for run in origins], found.dtrajs, found.n_far)
    cut, origins, cuts = cut_at_jumps(found, origins, layout.skip // layout.stride)
    data = replace(
        data.with_runs(cut.dtrajs, origins), clustering=replace(clustering, slow=cut.slow)
    )
    data = data.with_remarks(cuts + (joined.notes if layout.groups else _running_on(found.logs)))
    data = _with_clocks(data, [log.after_cuts() for log in found.logs], earlier is not None)
    data = data.with_remarks([], joined.warnings + far)
    own_top = top_file if is_path(top) else featurizer.topology_
    md = MDSources(inputs, own_top, solvent_in_features(featurizer))
    volumes = {typed.get(log.name, log.name): log.volume for log in found.logs}
    return replace(data, md=replace(md, centres=_central_structures(data, md, featurizer))), volumes


def _with_clocks(data: DataRecord, logs: list[FileLog], is_new: bool) -> DataRecord:
    """At one spacing, and with what the logs say. `is_new` is for further runs of known states."""
    assert data.recipe is not None
    typed, picoseconds = typed_names(data.files), data.time.picoseconds
    spacings = [(typed.get(log.name, log.name), log.spacing) for log in logs if log.spacing]
    earlier = data.recipe.details.get("spacing") if is_new else None
    if not is_new:
        data = data.with_details({"spacing": spacings[0][1] if spacings else None})
    spaced = at_one_spacing(data, spacings, earlier)
    if spaced is not data:  # it has said all that there is to say of the spacings
        logs = [replace(log, clock=log.clock and replace(log.clock, spacing=None)) for log in logs]
    notes, warnings = notes_and_warnings(logs, picoseconds and picoseconds / data.stride)
    return spaced.with_remarks(list(map(str, notes)), warnings)


def _runs(
    sources: Sequence, layout: RunLayout, top: Any, run: Runner
) -> tuple[list[Run], ArrangedRuns]:
    """Joining takes a pass of its own, as where a part ends depends on the part that follows."""
    if layout.groups is None:
        alone = [{k: Segment(source, layout.skip)} for k, source in enumerate(sources)]
        return alone, ArrangedRuns()
    scan = partial(_part, load_topology(sources[0] if top is None else top))
    parts = list(run(scan, list(enumerate(sources)), "Reading time stamps"))
    joined = layout.arrange([[part] for part in parts])
    numbers = {part: k for k, part in enumerate(parts)}
    runs = [
        {numbers[p]: Segment(sources[numbers[p]], rows.start, rows.stop) for p, rows in pieces}
        for pieces in joined.pieces
    ]
    return runs, joined


def _part(topology: Any, numbered: tuple[int, Any]) -> Part:
    name = source_name(numbered[1], numbered[0])
    hashes, stamps = [np.empty(0, np.uint64)], []
    for frames in read_chunks(numbered[1], topology, FileLog(name)):
        hashes.append(fingerprints([frames.xyz]))
        stamps.append(frames.steps if frames.times is None else frames.times)
    known = [np.asarray(chunk, float) for chunk in stamps if chunk is not None]
    clock = np.concatenate(known) if known and len(known) == len(stamps) else None
    n_frames = sum(map(len, hashes))
    return Part(name, n_frames, span_of(clock), clock, np.concatenate(hashes), is_md=True)


def _run_on_segments(
    run: Runner, segments: Run, function: Callable, jobs: Sequence[Job], description: str
) -> Any:
    """So that a featurizer chooses its features from the frames that are used, and no others."""
    used = [(replace(segments[k], source=s), k, name) for s, k, name in jobs if k in segments]
    return run(function, used, description)


def _read(featurizer: Any, has_ligand: bool, run: Run, logs: list[FileLog]) -> Trajectories:
    chunks = _chunks(featurizer, run, logs)
    return [map(partial(with_distance, featurizer), chunks) if has_ligand else chunks]


def _chunks(featurizer: MDTransformer, run: Run, logs: list[FileLog]) -> Iterator[np.ndarray]:
    for number, segment in run.items():
        logs.append(log := FileLog(source_name(segment.source, number)))
        for chunk in featurizer._feature_chunks(segment, number, log):
            if log.objection:
                raise InputError(log.objection, file=log.file)
            yield chunk


def with_distance(featurizer: Any, contacts: np.ndarray) -> np.ndarray:
    return np.column_stack((contacts, featurizer.least_distance(contacts).astype(contacts.dtype)))


def _running_on(logs: list[FileLog]) -> list[str]:
    return running_on([(log.name, log.clock.span) for log in logs if log.clock])


def _plane_and_sample(
    found: Labelled, featurizer: Any
) -> tuple[Plane | None, FeatureSample | None]:
    sample = found.sample
    if isinstance(featurizer, RMSDStates):
        return structure_plane(sample.values, sample.labels), None
    sample = replace(sample, units=units_of(featurizer, sample.names), periods=featurizer._periods)
    if not isinstance(featurizer, DihedralFeatures) or len(featurizer.angle_names_) > 2:
        return feature_plane(
            sample.values, sample.labels, sample.names, found.state_map, found.axis
        ), sample
    angles = np.transpose([sample.decoded(name, sample.values) for name in featurizer.angle_names_])
    names = [f"{name} (degrees)" for name in featurizer.angle_names_]
    return feature_plane(angles, sample.labels, names), sample
