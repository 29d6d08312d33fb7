"""From MD files to labels, with the structure at the centre of each state."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from msm_revfix.chains.checks import whole_number
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.input_file import as_input
from msm_revfix.dataset.input_files import for_workers, needs, typed_names
from msm_revfix.dataset.jumps import cut_at_jumps
from msm_revfix.dataset.md_features import TriedFeatures, description_of, featurizer_from
from msm_revfix.dataset.md_sources import MDSources
from msm_revfix.dataset.recipe import far_warnings, require_same
from msm_revfix.dataset.spacing import at_one_spacing
from msm_revfix.runtime.messages import InputError, InputWarning, OptionError, as_template, option
from msm_revfix.runtime.parallel import one_thread
from msm_revfix.trajectories.ligand_states import (
    DISTANCE_NAME,
    UNBOUND_DISTANCE,
    Bulk,
    LigandStates,
    mean_contacts,
)
from msm_revfix.trajectories.md.base import Job, MDTransformer
from msm_revfix.trajectories.md.features import DihedralFeatures
from msm_revfix.trajectories.md.files import read_chunks, source_list, source_name
from msm_revfix.trajectories.md.left_out import left_out_notes
from msm_revfix.trajectories.md.ligand import LigandFeatures
from msm_revfix.trajectories.md.log import FileLog, Segment, notes_and_warnings
from msm_revfix.trajectories.md.residues import atom_names
from msm_revfix.trajectories.md.structures import read_structures, solvent_in_features
from msm_revfix.trajectories.md.topology import described, is_path, load_topology
from msm_revfix.trajectories.parts import (
    ArrangedRuns,
    Part,
    RunLayout,
    Stretch,
    fingerprints,
    running_on,
    span_of,
)
from msm_revfix.trajectories.states.feature_sample import FeatureSample
from msm_revfix.trajectories.states.plane import Plane, feature_plane, structure_plane
from msm_revfix.trajectories.states.rmsd import RMSDStates
from msm_revfix.trajectories.streaming import (
    Assigner,
    Discretizer,
    Labelled,
    Runner,
    Source,
    Trajectories,
)

if TYPE_CHECKING:
    from msm_revfix.dataset.dataset import Dataset

_KEPT_ATOMS = 20_000_000  # over the structures of all states, beyond which none is kept
_FARTHEST = 100  # nm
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
    data: "Dataset",
    given: list[Any],
    layout: RunLayout,
    featurizer: Any,
    unbound_distance: float | None,
    options: ClusteringOptions,
) -> "Dataset":
    """Fit the featurizer in place, and label the runs. `LigandFeatures` gives an unbound state."""
    steps = _steps(featurizer, unbound_distance, options)
    data, found = _labelled(data, given, layout, featurizer, steps)
    was_chosen = isinstance(featurizer, TriedFeatures)
    featurizer = featurizer.chosen if was_chosen else featurizer
    assert data._recipe is not None
    spacing = data._recipe.details["spacing"]
    details = recipe_details(featurizer) | {"chosen": was_chosen}
    data = data._with_details(details if details["featurizer"] else None)
    data = _with_ligand(data, featurizer, steps.bulk, found) if steps.bulk else data
    notes = left_out_notes(featurizer, has_ligand=bool(steps.bulk))
    if data.time_unit == "frames" and spacing:
        given_as = option("frame_time", f"{spacing:.6g}ps")
        notes.append(
            f"Times are in frames. By the files' time stamps, give {given_as} for real times."
        )
    return options.with_remarks(data._with_remarks(notes), steps)


def assign_md(
    data: "Dataset", given: list[Any], layout: RunLayout, top: Any, steps: Assigner
) -> "Dataset":
    """The same by the recipe of `data`, whose atoms and features the new runs must have."""
    assert data._recipe is not None
    featurizer = featurizer_from(data._recipe.details["featurizer"])
    featurizer.set_params(top=top, stride=layout.stride)
    data, found = _labelled(data, given, layout, featurizer, steps, data._recipe.details)
    if (ligand := data._ligand) is not None:
        box = _box(data, featurizer, ligand.unbound_distance, found)
        data = replace(data, _ligand=replace(ligand, **box))
    return data._with_details(_names_in(featurizer))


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


def _box(data: "Dataset", featurizer: Any, distance: float, found: Labelled) -> dict[str, Any]:
    """What the boxes add to the `LigandStates`."""
    names = typed_names(data._files)
    return {
        "concentration": featurizer.concentration_,
        "concentration_origin": featurizer.concentration_source_,
        "bulk_volume": featurizer._bulk_volume(distance),
        "box_volume": featurizer._molecules.volume,
        "file_volumes": {names.get(log.name, log.name): log.volume for log in found.logs},
    }


def _steps(featurizer: Any, distance: float | None, options: ClusteringOptions) -> Discretizer:
    is_rmsd, has_ligand = isinstance(featurizer, RMSDStates), isinstance(featurizer, LigandFeatures)
    needs(
        "tica",
        options.tica,
        not is_rmsd or options.tica == "none",
        f"features, and {option('features', 'rmsd')} makes none",
    )
    needs("unbound_distance", distance, has_ligand, option("ligand"))
    steps = options.discretizer(may_choose=not is_rmsd)
    if is_rmsd:
        return replace(steps, clusterer=featurizer.set_params(**steps.clusterer.get_params()))
    if not has_ligand:
        return steps
    distance = UNBOUND_DISTANCE if distance is None else distance
    if isinstance(distance, bool) or not (isinstance(distance, Real) and 0 < distance < _FARTHEST):
        message = f"{option('unbound_distance')} must be in nm, such as 1.2; got {distance!r}."
        raise OptionError(message, argument="unbound_distance", value=distance)
    steps.clusterer.set_params(n_states=whole_number(steps.clusterer.n_states, "n_states", 2) - 1)
    return replace(steps, bulk=Bulk(float(distance)))


def _with_ligand(
    data: "Dataset", featurizer: LigandFeatures, bulk: Bulk, found: Labelled
) -> "Dataset":
    assert data._clustering is not None and data._clustering.sample is not None
    n_states, sample = len(data._clustering.central), data._clustering.sample
    residues, contacts = mean_contacts(sample, n_states, featurizer.residue_names_)
    known: Any = {"residues": residues, "contacts": contacts} | _box(
        data, featurizer, bulk.distance, found
    )
    ligand = LigandStates(featurizer.ligand, n_states - 1, bulk.distance, **known)
    share = np.mean(np.concatenate(data.dtrajs) == ligand.unbound_label)
    beyond = f"over {bulk.distance:g} nm from the receptor"
    notes, faults = [], []
    if featurizer._membrane:
        beyond += " and from the membrane"
        notes.append(
            f"The system has a membrane, of {featurizer._membrane}. The ligand has states of its "
            "own there, and the constants of binding are those from water."
        )
    if share:
        notes.append(
            f"The ligand is {beyond} in {100 * share:.3g}% of the frames. They form the unbound "
            f"state, {ligand.unbound_label}. {option('unbound_distance')} changes the distance."
        )
    else:
        faults.append(
            f"The ligand is never {beyond}, but at most about {sample.values[:, -1].max():.2g} nm, "
            f"so there is no unbound state. Lower {option('unbound_distance')}, which is in nm, or "
            "add runs in which the ligand is free."
        )
    if bulk.distance <= featurizer.cutoff_:
        faults.append(
            f"The unbound state starts at {bulk.distance:g} nm, where the ligand still touches the "
            f"receptor. Raise {option('unbound_distance')} well over {featurizer.cutoff_:g} nm."
        )
    warnings = [InputWarning(as_template(text), files=()) for text in faults]
    return replace(data, _ligand=ligand)._with_remarks(notes, warnings)


def _central_structures(data: "Dataset", md: MDSources, featurizer: Any) -> Any:
    """The frame at the centre of each state, without solvent; None if they are too large."""
    assert data._clustering is not None
    central, files = data._clustering.central, {name: k for k, name in enumerate(md.sources)}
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
    data: "Dataset",
    given: list[Any],
    layout: RunLayout,
    featurizer: MDTransformer,
    steps: Discretizer | Assigner,
    earlier: dict[str, Any] | None = None,
) -> tuple["Dataset", Labelled]:
    """Fit all steps in place, and label every run. `earlier` has the details of a recipe."""
    sources, typed, top = list(map(for_workers, given)), typed_names(given), featurizer.top
    featurizer.set_params(top=for_workers(top))
    inputs = {source_name(source, k): as_input(source) for k, source in enumerate(given)}
    top_file = as_input(top)
    if isinstance(featurizer, LigandFeatures):
        featurizer._sees_membrane = True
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
        data._with_runs(cut.dtrajs, origins), _clustering=replace(clustering, slow=cut.slow)
    )
    data = data._with_remarks(cuts + (joined.notes if layout.groups else _running_on(found.logs)))
    data = _with_clocks(data, [log.after_cuts() for log in found.logs], earlier is not None)
    data = data._with_remarks([], joined.warnings + far)
    own_top = top_file if is_path(top) else featurizer.topology_
    md = MDSources(inputs, own_top, solvent_in_features(featurizer))
    return replace(data, _md=replace(md, centres=_central_structures(data, md, featurizer))), found


def _with_clocks(data: "Dataset", logs: list[FileLog], is_new: bool) -> "Dataset":
    """At one spacing, and with what the logs say. `is_new` is for further runs of known states."""
    assert data._recipe is not None
    typed, picoseconds = typed_names(data._files), data._time.picoseconds
    spacings = [(typed.get(log.name, log.name), log.spacing) for log in logs if log.spacing]
    earlier = data._recipe.details.get("spacing") if is_new else None
    if not is_new:
        data = data._with_details({"spacing": spacings[0][1] if spacings else None})
    spaced = at_one_spacing(data, spacings, earlier)
    if spaced is not data:  # it has said all that there is to say of the spacings
        logs = [replace(log, clock=log.clock and replace(log.clock, spacing=None)) for log in logs]
    notes, warnings = notes_and_warnings(logs, picoseconds and picoseconds / data._stride)
    return spaced._with_remarks(list(map(str, notes)), warnings)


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


def with_distance(featurizer: LigandFeatures, contacts: np.ndarray) -> np.ndarray:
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
