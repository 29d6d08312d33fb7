"""From files to labels in two passes, with no step holding all the features.

The first pass draws a sample, and the moments for TICA, from each file. The second assigns each
file's frames. Both are one task a file, run by whatever `Runner` the caller brings. Features that
fit in a budget are kept between the passes, in the chunks that they were read in, so that even
their rounding is the same.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.log import FileLog
from msm_revfix.trajectories.states.feature_sample import FeatureSample
from msm_revfix.trajectories.states.kmeans import new_sample
from msm_revfix.trajectories.states.plane import Plane
from msm_revfix.trajectories.states.sample import FrameSample
from msm_revfix.trajectories.states.tica import LaggedMoments, TICAFeatures

# (function, items, description) -> the results, in the order of the items
Runner = Callable[[Callable, Sequence, str], Iterable]
Trajectories = Iterable[Iterable[np.ndarray]]  # each in chunks of (frames, features)

CACHE_MEGABYTES = 250
_MOMENT_BYTES = 10**9  # of the files in one wave
_USUAL_TICA_LAG = 10


@dataclass(frozen=True)
class Discretized:
    """The labels of each trajectory, and for each label the frame nearest to its centre."""

    dtrajs: list[np.ndarray]
    central_file: np.ndarray  # the number of its trajectory
    central_frame: np.ndarray  # counted in the file, before any stride
    plane: Plane | None
    sample: FeatureSample | None  # RMSD has no features
    frames: Sequence[Any]  # for each trajectory, the file's frame of each row

    def file_frame(self, number: int, row: int) -> int:
        """The frame of its file, counted from 0, that a row of trajectory `number` stands for."""
        return int(self.frames[number][row])


@dataclass(frozen=True)
class Source:
    """One file. `read` notes in the log what it finds on the way."""

    number: int  # of its first trajectory
    read: Callable[[FileLog], Trajectories]


@dataclass(frozen=True)
class Labelled:
    dtrajs: list[np.ndarray]
    central: np.ndarray  # for each label, the trajectory and the row nearest to its centre, or -1
    sample: FeatureSample
    logs: list[FileLog]

    def in_files(self, frames: Sequence[Any], plane: Plane | None) -> Discretized:
        """The result with each row traced back to its file. `frames` gives each row's frame."""
        central = [frames[number][row] if row >= 0 else -1 for number, row in self.central]
        numbers = self.central[:, 0]
        return Discretized(self.dtrajs, numbers, np.array(central), plane, self.sample, frames)


@dataclass(frozen=True)
class Discretizer:
    """TICA and clustering, which `label` fits in place. A TICA lag of 0 is chosen there too."""

    tica: TICAFeatures | None
    clusterer: Any
    run: Runner
    cache_bytes: int = CACHE_MEGABYTES * 10**6

    def label(self, sources: Sequence[Source], names: list[str]) -> Labelled:
        if self.tica and not self.tica.lagtime:
            self.tica.lagtime = _default_tica_lag(sources[0])
        sample, moments, logs, sources = self._first_pass(sources, len(names))
        frames, origins = sample.drawn()
        del sample
        tica = self.tica and self.tica._fit_moments(moments)
        self.clusterer._fit_frames(tica._project(frames) if tica else frames)

        dtrajs, central = [], _CentralFrames(self.clusterer.n_states)
        for labels, found in self.run(partial(_assign, tica, self.clusterer), sources, "Assigning"):
            dtrajs += labels
            central.merge(found)
        starts = np.cumsum([0, *map(len, dtrajs)])
        sampled = np.concatenate(dtrajs)[starts[origins[:, 0]] + origins[:, 1]]
        return Labelled(dtrajs, central.places, FeatureSample(frames, sampled, names), logs)

    def _first_pass(
        self, sources: Sequence[Source], width: int
    ) -> tuple[FrameSample, LaggedMoments, list[FileLog], list[Source]]:
        """The first pass. The sources that come back read from memory where they can."""
        clusterer, room = self.clusterer, self.cache_bytes
        sample = new_sample(clusterer.n_states, clusterer.max_frames, clusterer.random_state)
        moments = LaggedMoments(self.tica.lagtime if self.tica else 0)
        logs, again = [], []
        most = max(_MOMENT_BYTES // (16 * width**2), 4) if self.tica else len(sources)
        # Each group of files starts from the sample so far, and so returns only the frames that
        # can still enter it: about three times its size.
        for wave, label in file_groups(sources, most):
            task = partial(_sample_file, sample.empty_copy(), moments.lagtime, room // len(wave))
            for source, found in zip(wave, self.run(task, wave, label), strict=True):
                file_sample, file_moments, log, cache = found
                sample.merge(file_sample)
                moments.merge(file_moments)
                logs.append(log)
                again.append(replace(source, read=cache.read) if cache.is_whole else source)
                room -= cache.size * cache.is_whole
        return sample, moments, logs, again


def file_groups(files: Sequence, most: int) -> Iterator[tuple[Sequence, str]]:
    """The files in growing groups, each with the text for its progress bar.

    A group's results all wait in memory until they are merged, which is why groups are bounded.
    """
    done = 0
    while wave := files[done : done + min(max(3 * done, 4), most)]:
        yield wave, f"Reading {done + 1}-{done + len(wave)} of {len(files)}"
        done += len(wave)


def _default_tica_lag(source: Source) -> int:
    """A TICA lag that outlasts the fastest motions, but at most 1/20 of the first trajectory."""
    n_frames = 0
    for chunk in next(iter(source.read(FileLog()))):
        if (n_frames := n_frames + len(chunk)) >= 20 * _USUAL_TICA_LAG:
            return _USUAL_TICA_LAG
    return max(n_frames // 20, 1)


class _Cache:
    """A file's features, which are dropped as soon as they exceed `room` bytes."""

    def __init__(self, room: int) -> None:
        self._room, self.size = room, 0
        self._trajectories: list[list[np.ndarray]] = []

    @property
    def is_whole(self) -> bool:
        return self.size < self._room

    def watch(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        self._trajectories.append([])
        for chunk in chunks:
            self.size += chunk.nbytes
            if self.is_whole:
                self._trajectories[-1].append(chunk)
            else:
                self._trajectories.clear()
            yield chunk

    def read(self, log: FileLog) -> Trajectories:
        return self._trajectories


def _sample_file(
    empty: FrameSample, tica_lag: int, room: int, source: Source
) -> tuple[FrameSample, LaggedMoments, FileLog, _Cache]:
    sample, moments = empty.empty_copy(), LaggedMoments(tica_lag)
    log, cache = FileLog(), _Cache(room)
    for number, chunks in enumerate(source.read(log), source.number):
        sample.add(number, cache.watch(moments.watch(chunks) if tica_lag else chunks))
    return sample, moments, log, cache


class _CentralFrames:
    """For each label, the first of the frames nearest to its centre."""

    def __init__(self, n_states: int) -> None:
        self.distances, self.places = np.full(n_states, np.inf), np.full((n_states, 2), -1)

    def see(self, number: int, offset: int, labels: np.ndarray, distances: np.ndarray) -> None:
        closer = np.flatnonzero(distances < self.distances[labels])
        np.minimum.at(self.distances, labels[closer], distances[closer])
        best = closer[distances[closer] == self.distances[labels[closer]]]
        found, first = np.unique(labels[best], return_index=True)
        self.places[found, 0], self.places[found, 1] = number, offset + best[first]

    def merge(self, other: "_CentralFrames") -> None:
        closer = other.distances < self.distances
        self.distances[closer], self.places[closer] = other.distances[closer], other.places[closer]


def _assign(
    tica: TICAFeatures | None, clusterer: Any, source: Source
) -> tuple[list[np.ndarray], _CentralFrames]:
    dtrajs, central = [], _CentralFrames(clusterer.n_states)
    for number, chunks in enumerate(source.read(FileLog()), source.number):
        parts, offset = [np.empty(0, dtype=np.int32)], 0
        for chunk in chunks:
            labels, distances = clusterer._assign(tica._project(chunk) if tica else chunk)
            central.see(number, offset, labels, distances)
            parts.append(labels)
            offset += len(labels)
        dtrajs.append(np.concatenate(parts))
    return dtrajs, central
