"""MD files as sources of features for the two passes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.trajectories.ligand_states import DISTANCE_NAME
from msm_revfix.trajectories.md.base import Job, MDTransformer
from msm_revfix.trajectories.md.features import DihedralFeatures
from msm_revfix.trajectories.md.files import read_chunks, source_name
from msm_revfix.trajectories.md.ligand import LigandFeatures
from msm_revfix.trajectories.md.log import FileLog, Segment
from msm_revfix.trajectories.md.topology import load_topology
from msm_revfix.trajectories.parts import (
    ArrangedRuns,
    Part,
    RunLayout,
    Stretch,
    fingerprints,
    running_on,
    span_of,
)
from msm_revfix.trajectories.reading import Reading
from msm_revfix.trajectories.states.feature_sample import FeatureSample
from msm_revfix.trajectories.states.plane import Plane, feature_plane, structure_plane
from msm_revfix.trajectories.streaming import Discretized, Discretizer, Runner, Source, Trajectories

Run = dict[int, Segment]  # by the number of each file


def discretize_md(
    sources: Sequence[Any], layout: RunLayout, featurizer: MDTransformer, steps: Discretizer
) -> tuple[Reading, list[FileLog]]:
    """Fit all steps in place, and label every run. `RMSDStates` is its own featurizer."""
    runs, joined = _runs(sources, layout, featurizer.top, steps.run)
    segments = {number: segment for run in runs for number, segment in run.items()}
    featurizer._prepare_all(sources, partial(_run_on_segments, steps.run, segments))
    names = [*featurizer.feature_names_, *[DISTANCE_NAME] * bool(steps.bulk)]
    read = partial(_read, featurizer, bool(steps.bulk))
    found = steps.label([Source(k, partial(read, run)) for k, run in enumerate(runs)], names)

    logs = iter(found.logs)
    origins = [[Stretch((log := next(logs)).name, log.used_frames()) for _ in run] for run in runs]
    if featurizer is steps.clusterer:
        plane, sample = structure_plane(found.sample.values, found.sample.labels), None
    else:
        units = {
            n: unit for n, unit in zip(names, [*featurizer._units, "nm"], strict=False) if unit
        }
        plane, sample = _plane(found.sample, featurizer, steps), replace(found.sample, units=units)
    notes = joined.notes if layout.groups else _running_on(found.logs)
    clustering = Discretized(found.central, plane, sample)
    return Reading(found.dtrajs, origins, notes, joined.warnings, clustering), found.logs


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


def _read(featurizer: Any, with_distance: bool, run: Run, logs: list[FileLog]) -> Trajectories:
    chunks = _chunks(featurizer, run, logs)
    return [map(partial(_with_distance, featurizer), chunks) if with_distance else chunks]


def _chunks(featurizer: MDTransformer, run: Run, logs: list[FileLog]) -> Iterator[np.ndarray]:
    for number, segment in run.items():
        logs.append(log := FileLog(source_name(segment.source, number)))
        yield from featurizer._feature_chunks(segment, number, log)


def _with_distance(featurizer: LigandFeatures, contacts: np.ndarray) -> np.ndarray:
    return np.column_stack((contacts, featurizer.least_distance(contacts).astype(contacts.dtype)))


def _running_on(logs: list[FileLog]) -> list[str]:
    return running_on([(log.name, log.clock.span) for log in logs if log.clock])


def _plane(sample: FeatureSample, featurizer: MDTransformer, steps: Discretizer) -> Plane | None:
    if steps.bulk:
        contacts = steps.bulk.contacts(sample.values)
        return feature_plane(contacts, sample.labels, sample.names[:-1], steps.tica)
    if not isinstance(featurizer, DihedralFeatures) or len(featurizer.angle_names_) > 2:
        return feature_plane(sample.values, sample.labels, sample.names, steps.tica)
    angles = np.degrees(np.arctan2(*np.hsplit(sample.values, 2)))
    names = [f"{name} (degrees)" for name in featurizer.angle_names_]
    return feature_plane(angles, sample.labels, names)
