"""From MD files to labels in two passes, with no step holding all the features.

The first pass draws a sample, and the moments for TICA, from each file. The second assigns each
file's frames. Both are one task a file, run by whatever `Runner` the caller brings.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.base import MDTransformer
from msm_revfix.trajectories.md.features import DihedralFeatures
from msm_revfix.trajectories.states.kmeans import KMeansStates, new_sample
from msm_revfix.trajectories.states.plane import Plane, principal_plane
from msm_revfix.trajectories.states.rmsd import RMSDStates
from msm_revfix.trajectories.states.sample import FrameSample
from msm_revfix.trajectories.states.tica import LaggedMoments, TICAFeatures

# (function, items, description) -> the results, in the order of the items
Runner = Callable[[Callable, Sequence, str], Iterable]
_MOMENT_BYTES = 10**9  # of the files in one wave


@dataclass(frozen=True)
class FeatureSample:
    """A uniform sample of frames: their features before TICA, and their labels."""

    values: np.ndarray
    labels: np.ndarray
    names: list[str]  # one a feature


@dataclass(frozen=True)
class Discretized:
    """The labels of each file, and for each label the file and frame nearest to its centre."""

    dtrajs: list[np.ndarray]
    central_file: np.ndarray
    central_frame: np.ndarray  # counted in the file, before any stride
    plane: Plane | None
    sample: FeatureSample | None = None  # RMSD has no features
    stride: int = 1

    def file_frame(self, number: int, row: int) -> int:
        """The frame of file `number`, counted from 0, that a row of its labels stands for."""
        return int(row) * self.stride


def discretize_files(
    paths: Sequence[str],
    featurizer: MDTransformer,
    tica: TICAFeatures | None,
    clusterer: KMeansStates | RMSDStates,
    run: Runner,
) -> Discretized:
    """Fit the three steps in place and label every file. `RMSDStates` is its own featurizer."""
    sample = new_sample(clusterer.n_states, clusterer.max_frames, clusterer.random_state)
    featurizer._prepare(paths[0])
    files, moments = list(enumerate(paths)), LaggedMoments(tica.lagtime if tica else 0)
    # Results wait here until they are merged, so the files go out in waves. Each wave knows which
    # frames can still enter the sample, and brings back only about three samples' worth.
    done, most = 0, max(_MOMENT_BYTES // (16 * featurizer._width**2), 4) if tica else len(files)
    while wave := files[done : done + min(max(3 * done, 4), most)]:
        survey = partial(_survey, featurizer, sample.empty_copy(), moments.lagtime)
        label = f"Reading {done + 1}-{done + len(wave)} of {len(files)}"
        for file_sample, file_moments in run(survey, wave, label):
            sample.merge(file_sample)
            moments.merge(file_moments)
        done += len(wave)
    frames, origins = sample.drawn()
    clusterer._fit_frames(tica._fit_moments(moments)._project(frames) if tica else frames)

    dtrajs, nearest = [], np.full(clusterer.n_states, np.inf)
    central = np.full((2, clusterer.n_states), -1)
    assign = partial(_assign, featurizer, tica, clusterer)
    for number, (labels, present, distance, frame) in enumerate(run(assign, files, "Assigning")):
        dtrajs.append(labels)
        closer = distance < nearest[present]
        nearest[present[closer]] = distance[closer]
        central[0, present[closer]] = number
        central[1, present[closer]] = frame[closer] * featurizer.stride
    sampled_labels = np.array([dtrajs[number][frame] for number, frame in origins])
    plane = _plane(frames, sampled_labels, featurizer, tica)
    features = None
    if not isinstance(featurizer, RMSDStates):
        numbered = [f"feature {k + 1}" for k in range(frames.shape[1])]
        names = list(getattr(featurizer, "feature_names_", numbered))
        features = FeatureSample(frames, sampled_labels, names)
    return Discretized(dtrajs, central[0], central[1], plane, features, featurizer.stride)


def _survey(
    featurizer: MDTransformer, empty: FrameSample, tica_lag: int, file: tuple[int, str]
) -> tuple[FrameSample, LaggedMoments]:
    number, path = file
    sample, moments = empty.empty_copy(), LaggedMoments(tica_lag)
    chunks = featurizer._feature_chunks(path, number)
    sample.add(number, moments.watch(chunks) if tica_lag else chunks)
    return sample, moments


def _assign(
    featurizer: MDTransformer, tica: TICAFeatures | None, clusterer: Any, file: tuple[int, str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The labels; and of those present, the most central frame's distance and number."""
    number, path = file
    parts = [
        clusterer._assign(tica._project(chunk) if tica else chunk)
        for chunk in featurizer._feature_chunks(path, number)
    ]
    labels, distances = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(distances, kind="stable")
    present, first = np.unique(labels[order], return_index=True)
    return labels, present, distances[order[first]], order[first]


def _plane(
    frames: np.ndarray, labels: np.ndarray, featurizer: MDTransformer, tica: TICAFeatures | None
) -> Plane | None:
    if isinstance(featurizer, DihedralFeatures) and len(featurizer.angle_names_) == 2:
        first, second = (f"{name} (degrees)" for name in featurizer.angle_names_)
        return Plane(np.degrees(np.arctan2(frames[:, :2], frames[:, 2:])), labels, (first, second))
    if tica is not None and len(tica.components_) >= 2:
        return Plane(tica._project(frames)[:, :2], labels, ("TICA 1", "TICA 2"))
    return None if isinstance(featurizer, RMSDStates) else principal_plane(frames, labels)
