"""From files to labels in two passes, with no step holding all the features.

The first pass draws a sample, the thinned runs and the moments for TICA from each file. The second
assigns each file's frames. Both are one task a file, or a run that is in several files, and the
caller brings the `Runner`. Features that fit in a budget are kept between the passes, in the chunks
that they were read in, so that even their rounding is the same. States that exist already need one
pass.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from msm_revfix.core.parts import Stretch, places_of
from msm_revfix.md.log import FileLog
from msm_revfix.states.bulk import Bulk
from msm_revfix.states.choice import Features, Open, Tried, choose_states, taken
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.ivac import SlowCoordinates, SlowSpace
from msm_revfix.states.kmeans import new_sample, require_frames
from msm_revfix.states.plane import Plane
from msm_revfix.states.sample import MAX_FRAMES, FrameSample, seed_from
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.thinned import Series, ThinnedRuns
from msm_revfix.states.tica import LaggedMoments, TICAFeatures

# (function, items, description) -> the results, in the order of the items
Runner = Callable[[Callable, Sequence, str], Iterable]
Trajectories = Iterable[Iterable[np.ndarray]]  # each in chunks of (frames, features)

CACHE_MEGABYTES = 250
_MOMENT_BYTES = 10**9  # of the files in one wave
_USUAL_TICA_LAG = 10
_FRAMES_A_STATE = 30  # that the states have on average, where their number is chosen
_REACH_FRAMES = 20_000
_UNBOUND_FRAMES = 2_000  # sampled apart, so that they take no room from the frames to cluster


@dataclass(frozen=True)
class Discretized:
    """What is kept of a clustering, beside the labels."""

    central: list[tuple[str, int] | None]  # the file and the frame nearest to each centre
    plane: Plane | None
    sample: FeatureSample | None  # RMSD has no features
    state_map: StateMap | None = None  # older releases saved none
    slow: Sequence[SlowCoordinates] = ()  # one for each group of runs that was read together
    tried: Sequence[Sequence[Any]] = ()  # as in `Chosen`


@dataclass(frozen=True)
class Source:
    """What one task reads. `read` adds to a list the log of each MD file that it goes through."""

    number: int  # of its first trajectory
    read: Callable[[list[FileLog]], Trajectories]
    is_unbiased: bool = True


@dataclass(frozen=True)
class Labelled:
    dtrajs: list[np.ndarray]
    central: np.ndarray  # for each label, the trajectory and the row nearest to its centre, or -1
    sample: FeatureSample
    logs: list[FileLog]
    state_map: StateMap
    n_far: list[int]  # the frames of each trajectory that are beyond the map's reach
    slow: Sequence[SlowCoordinates]
    tried: Sequence[Sequence[Any]] = ()

    @property
    def axis(self) -> str:
        """What the coordinates of the projection are called."""
        return "slow coordinate" if self.tried else "TICA"

    def kept(
        self,
        origins: Sequence[Sequence[Stretch]],
        plane: Plane | None,
        sample: FeatureSample | None,
    ) -> Discretized:
        central = places_of(origins, self.central)
        return Discretized(central, plane, sample, self.state_map, self.slow, self.tried)


@dataclass(frozen=True)
class Assigner:
    """Labels frames by a map that exists already."""

    state_map: StateMap
    run: Runner
    cache_bytes: int = CACHE_MEGABYTES * 10**6

    @property
    def bulk(self) -> Bulk | None:
        return self.state_map.bulk

    def label(self, sources: Sequence[Source], names: list[str]) -> Labelled:
        drawn, found = (
            _Drawn.empty(new_sample(self.state_map.n_states, MAX_FRAMES, 0), self.bulk),
            [],
        )
        for wave, label in file_groups(sources, len(sources)):
            task = partial(_sample_and_assign, self.state_map, drawn.empty_copy())
            for more, assigned in self.run(task, wave, label):
                drawn.merge(more)
                found.append(assigned)
        slow = _slow(drawn.space(self.state_map), names)
        return _labelled(self.state_map, found, *drawn.all_frames(), drawn.logs, names, slow)


@dataclass(frozen=True)
class Discretizer:
    """TICA and clustering, which `label` fits in place. A TICA lag of 0 is chosen there too.

    With `bulk`, the unbound frames are not clustered, and get the label after the clusters'.
    """

    tica: TICAFeatures | None
    clusterer: Any
    run: Runner
    cache_bytes: int = CACHE_MEGABYTES * 10**6
    bulk: Bulk | None = None
    open: Open | None = None
    narrow: Callable[[list[str]], Sequence[Source]] | None = None  # to some of the open groups

    def label(self, sources: Sequence[Source], names: list[str]) -> Labelled:
        if self.tica and not self.tica.lagtime:
            self.tica.lagtime = _default_tica_lag(sources[0])
        drawn, cached = self._first_pass(sources, len(names))
        logs, (frames, origins) = drawn.logs, drawn.all_frames()
        columns, tried = np.arange(len(names)), Tried()
        if self.open is None:
            state_map = self._fit(drawn)
            space = drawn.space(state_map)
        else:
            series, seed = drawn.runs.series(), seed_from(self.clusterer.random_state)
            state_map, won, tried = self._choose(drawn, series, self.open, seed)
            columns, space = won.columns, won.space
            if len(columns) > frames.shape[1]:  # the sample has only the first group
                frames, origins = series.shuffled(columns, seed)
            sources = self.narrow(won.groups) if self.narrow else sources
            del series, won
        slow = _slow(space, names)
        reaching = state_map.reaching(
            (drawn.sample.frames if self.bulk else frames)[:_REACH_FRAMES]
        )
        del drawn, space
        sources = [
            replace(source, read=partial(cache.read, columns)) if cache.is_whole else source
            for source, cache in zip(sources, cached, strict=True)
        ]
        found = self.run(partial(_assign, state_map), sources, "Assigning")
        names = [names[k] for k in columns]
        return replace(_labelled(reaching, found, frames, origins, logs, names, slow), tried=tried)

    def _first_pass(self, sources: Sequence[Source], width: int) -> tuple["_Drawn", list["_Cache"]]:
        clusterer, room, again = self.clusterer, self.cache_bytes, []
        sample = new_sample(clusterer.n_states, clusterer.max_frames, clusterer.random_state)
        drawn = _Drawn.empty(sample, self.bulk, self.tica.lagtime if self.tica else 0)
        drawn.runs = ThinnedRuns(10 * clusterer.n_states)
        drawn.width = next(iter(self.open.groups.values()), None) if self.open else None
        most = max(_MOMENT_BYTES // (16 * width**2), 4) if self.tica else len(sources)
        # Each group of files starts from the sample so far, and so returns only the frames that
        # can still enter it: about three times its size.
        for wave, label in file_groups(sources, most):
            task = partial(_sample_file, drawn.empty_copy(), room // len(wave))
            for found, cache in self.run(task, wave, label):
                drawn.merge(found)
                again.append(cache)
                room -= cache.size * cache.is_whole
        return drawn, again

    def _choose(
        self, drawn: "_Drawn", series: Series, asked: Open, seed: int
    ) -> tuple[StateMap, Features, Tried]:
        n_clusters, sampled = self.clusterer.n_states, drawn.sample.frames
        if asked.n_states is None:
            n_clusters = min(n_clusters, max(len(sampled) // _FRAMES_A_STATE, min(len(sampled), 2)))
        if self.bulk:
            self.bulk.require_bound(len(sampled), max(n_clusters, 1))
        require_frames(sampled, n_clusters)
        frames = series.shuffled(np.arange(series.frames.shape[1]), seed)[0]
        if self.bulk:  # where the ligand is seldom bound, the thinned runs have too few such frames
            frames = frames[self.bulk.lacks(frames)]
            frames = frames if len(frames) >= _FRAMES_A_STATE * n_clusters else sampled
        return choose_states(series, frames, n_clusters, self.bulk, asked, seed)

    def _fit(self, drawn: "_Drawn") -> StateMap:
        frames, distance = drawn.sample.frames, self.bulk.distance if self.bulk else None
        if self.bulk:
            self.bulk.require_bound(len(frames), self.clusterer.n_states)
        tica = self.tica and self.tica._fit_moments(drawn.moments)
        mean, components = (tica.mean_, tica.components_) if tica else (None, None)
        state_map = StateMap(np.empty(0), mean, components, distance)
        centres = self.clusterer._fit_frames(state_map.project(frames)).cluster_centers_
        return replace(state_map, centres=centres)


def _slow(space: SlowSpace | None, names: list[str]) -> list[SlowCoordinates]:
    return [space.held_out_coordinates(names)] if space else []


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
    for chunk in next(iter(source.read([]))):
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

    def read(self, columns: np.ndarray, logs: list[FileLog]) -> Trajectories:
        for chunks in self._trajectories:
            yield (taken(chunk, columns) for chunk in chunks)


@dataclass
class _Drawn:
    """What the first pass takes from the files."""

    sample: FrameSample  # of the frames to cluster
    unbound: FrameSample
    moments: LaggedMoments
    bulk: Bulk | None
    runs: ThinnedRuns = field(default_factory=ThinnedRuns)  # the unbiased ones
    width: int | None = None  # of the sample, if it takes only the first features
    logs: list[FileLog] = field(default_factory=list)

    @classmethod
    def empty(cls, sample: FrameSample, bulk: Bulk | None, tica_lag: int = 0) -> "_Drawn":
        return cls(sample, FrameSample(_UNBOUND_FRAMES, 0), LaggedMoments(tica_lag), bulk)

    def empty_copy(self) -> "_Drawn":
        samples = self.sample.empty_copy(), self.unbound.empty_copy()
        moments = LaggedMoments(self.moments.lagtime)
        return _Drawn(*samples, moments, self.bulk, self.runs.empty_copy(), self.width)

    def space(self, state_map: StateMap) -> SlowSpace | None:
        """The slow directions of the features; None for structures, which are none."""
        if state_map.centres.ndim == 3:
            return None
        series = self.runs.series()
        return SlowSpace.of(
            series._replace(frames=self.bulk.contacts(series.frames)) if self.bulk else series
        )

    def watch(
        self, number: int, chunks: Iterable[np.ndarray], is_unbiased: bool = True
    ) -> Iterator[np.ndarray]:
        """Pass on the chunks of the trajectory with this number, and sample them."""
        chunks = self.runs.watch(number, chunks) if is_unbiased else chunks
        if not self.bulk:
            return self.sample.watch(number, (chunk[:, : self.width] for chunk in chunks))
        chunks = self.unbound.watch(number, chunks, self.bulk.holds)
        return self.sample.watch(number, chunks, self.bulk.lacks)

    def add(self, number: int, chunks: Iterable[np.ndarray], is_unbiased: bool) -> None:
        """Sample them, and add their moments."""
        chunks = self.watch(number, chunks, is_unbiased)
        chunks = map(self.bulk.contacts, chunks) if self.bulk else chunks
        for _ in self.moments.watch(chunks) if self.moments.lagtime else chunks:
            pass

    def all_frames(self) -> tuple[np.ndarray, np.ndarray]:
        """All sampled frames in random order, and their trajectory and row."""
        frames, origins = self.sample.drawn()
        if not self.bulk:
            return frames, origins
        more, places = self.unbound.drawn()
        order = np.random.default_rng(0).permutation(len(frames) + len(more))
        return np.concatenate((frames, more))[order], np.concatenate((origins, places))[order]

    def merge(self, other: "_Drawn") -> None:
        self.sample.merge(other.sample)
        self.unbound.merge(other.unbound)
        self.moments.merge(other.moments)
        self.runs.merge(other.runs)
        self.logs += other.logs


def _sample_file(empty: _Drawn, room: int, source: Source) -> tuple[_Drawn, _Cache]:
    drawn, cache = empty.empty_copy(), _Cache(room)
    for number, chunks in enumerate(source.read(drawn.logs), source.number):
        drawn.add(number, cache.watch(chunks), source.is_unbiased)
    return drawn, cache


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


_Assigned = tuple[list[np.ndarray], list[int], _CentralFrames]  # as in `Labelled`


def _assign(state_map: StateMap, source: Source) -> _Assigned:
    dtrajs, n_far, central = [], [], _CentralFrames(state_map.n_states)
    for number, chunks in enumerate(source.read([]), source.number):
        parts, offset, far = [np.empty(0, dtype=np.int32)], 0, 0
        for chunk in chunks:
            labels, distances = state_map.assign(chunk)
            central.see(number, offset, labels, distances)
            parts.append(labels)
            offset, far = offset + len(labels), far + state_map.n_far(chunk, distances)
        dtrajs.append(np.concatenate(parts))
        n_far.append(far)
    return dtrajs, n_far, central


def _sample_and_assign(
    state_map: StateMap, empty: _Drawn, source: Source
) -> tuple[_Drawn, _Assigned]:
    drawn = empty.empty_copy()
    runs = starmap(drawn.watch, enumerate(source.read(drawn.logs), source.number))
    return drawn, _assign(state_map, Source(source.number, lambda _: runs))


def _labelled(
    state_map: StateMap,
    found: Iterable[_Assigned],
    frames: np.ndarray,
    origins: np.ndarray,
    logs: list[FileLog],
    names: list[str],
    slow: list[SlowCoordinates],
) -> Labelled:
    dtrajs, n_far, central = [], [], _CentralFrames(state_map.n_states)
    for labels, far, nearest in found:
        dtrajs += labels
        n_far += far
        central.merge(nearest)
    starts = np.cumsum([0, *map(len, dtrajs)])
    sample = FeatureSample(
        frames, np.concatenate(dtrajs)[starts[origins[:, 0]] + origins[:, 1]], names
    )
    return Labelled(dtrajs, central.places, sample, logs, state_map, n_far, slow)
