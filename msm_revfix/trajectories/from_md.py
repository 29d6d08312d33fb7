"""MD files as sources of features for the two passes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msm_revfix.trajectories.md.base import MDTransformer
from msm_revfix.trajectories.md.features import DihedralFeatures
from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.states.plane import Plane, feature_plane, structure_plane
from msm_revfix.trajectories.states.tica import TICAFeatures
from msm_revfix.trajectories.streaming import (
    Discretized,
    Discretizer,
    FeatureSample,
    Source,
    Trajectories,
)


def discretize_md(
    paths: Sequence[str], featurizer: MDTransformer, discretizer: Discretizer
) -> tuple[Discretized, list[FileLog]]:
    """Fit all steps in place, and label every file. `RMSDStates` is its own featurizer."""
    featurizer._prepare_all(paths, discretizer.run)
    sources = [Source(k, partial(_read, featurizer, path, k)) for k, path in enumerate(paths)]
    found = discretizer.label(sources, list(featurizer.feature_names_))
    frames = [_frames(log, len(d)) for log, d in zip(found.logs, found.dtrajs, strict=True)]
    if featurizer is discretizer.clusterer:
        plane = structure_plane(found.sample.values, found.sample.labels)
        return replace(found.in_files(frames, plane), sample=None), found.logs
    return found.in_files(frames, _plane(found.sample, featurizer, discretizer.tica)), found.logs


def _read(featurizer: MDTransformer, path: str, number: int, log: FileLog) -> Trajectories:
    return [featurizer._feature_chunks(path, number, log)]


def _frames(log: FileLog, n_rows: int) -> range | np.ndarray:
    if log.kept is None:
        return range(0, n_rows * log.stride, log.stride)
    return log.file_frames(np.arange(n_rows))


def _plane(
    sample: FeatureSample, featurizer: MDTransformer, tica: TICAFeatures | None
) -> Plane | None:
    if not isinstance(featurizer, DihedralFeatures) or len(featurizer.angle_names_) > 2:
        return feature_plane(sample.values, sample.labels, sample.names, tica)
    angles = np.degrees(np.arctan2(*np.hsplit(sample.values, 2)))
    names = [f"{name} (degrees)" for name in featurizer.angle_names_]
    return feature_plane(angles, sample.labels, names)
