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
from msm_revfix.states.bulk import Bulk, visible_features
from msm_revfix.states.choice import Choice, Features, OpenChoices, choose_states
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.ivac import Piece, SlowCoordinates, SlowFeatures, SlowSpace, slow_in_pieces
from msm_revfix.states.kmeans import new_sample, require_frames
from msm_revfix.states.plane import Plane
from msm_revfix.states.ragged import exhaust, take_columns
from msm_revfix.states.sample import MAX_FRAMES, FrameSample, seed_from
from msm_revfix.states.state_map import StateMap
from msm_revfix.states.thinned import Series, ThinnedRuns
from msm_revfix.states.tica import LaggedMoments, TICAFeatures

# As `run_tasks`: from a function, items and a description to the results in their order.
Runner = Callable[..., Iterable]
Trajectories = Iterable[Iterable[np.ndarray]]  # each in chunks of (frames, features)

# The features that are kept between the passes. Larger data are read twice, to spare the memory.
CACHE_MEGABYTES = 250
# The memory for the TICA moments of the files that are read at one time.
_MOMENT_BYTES = 10**9
# TICA's default lag in frames, long enough to outlast the fastest motions.
_USUAL_TICA_LAG = 10
# Where the number of states is chosen, they have at least so many frames on average.
_FRAMES_A_STATE = 30
# The frames from which the reach of the states is measured, enough for a quantile of 0.999.
_REACH_FRAMES = 20_000
# A ligand's unbound frames are sampled apart, so that they take no room from the frames to cluster.
# They only show the bulk in pictures and averages, so a few are enough.
_UNBOUND_FRAMES = 2_000


@dataclass(frozen=True)
class Clustering:
    """What is kept of a clustering, beside the labels.

    Attributes:
        central: for each state, the file and the frame nearest to its centre.
        plane: two coordinates in which to draw the states.
        sample: the features of some frames; None for RMSD, which has no features.
        state_map: None in the folders of older releases.
        slow: the slowest coordinates, for each group of runs that was read together.
        tried: the description and the score of each candidate, and whether it was chosen.
    """

    central: list[tuple[str, int] | None]
    plane: Plane | None
    sample: FeatureSample | None
    state_map: StateMap | None = None
    slow: Sequence[SlowCoordinates] = ()
    tried: Sequence[Sequence[Any]] = ()

    def of_pieces(self, pieces: Sequence[Piece]) -> "Clustering":
        """The same for a data set whose runs are these pieces of the present ones."""
        return replace(self, slow=slow_in_pieces(self.slow, pieces))


@dataclass(frozen=True)
class Source:
    """What one task reads. `read` adds to a list the log of each MD file that it goes through."""

    number: int  # of its first trajectory
    read: Callable[[list[FileLog]], Trajectories]
    is_unbiased: bool = True


@dataclass(frozen=True)
class Labelled:
    """The labels of all runs, with what was learnt in making them.

    Attributes:
        central: for each label, the trajectory and the row nearest to its centre, or -1.
        logs: one for each MD file that was read.
        n_far: the number of frames in each trajectory that are beyond the map's reach.
        slow, tried: as in `Clustering`.
        is_refined: whether the chosen states were made finer on a barrier.
    """

    dtrajs: list[np.ndarray]
    central: np.ndarray
    sample: FeatureSample
    logs: list[FileLog]
    state_map: StateMap
    n_far: list[int]
    slow: Sequence[SlowCoordinates]
    tried: Sequence[Sequence[Any]] = ()
    is_refined: bool = False

    @property
    def axis(self) -> str:
        """What the coordinates of the projection are called."""
        return "slow coordinate" if self.tried else "TICA"

    def kept(
        self,
        origins: Sequence[Sequence[Stretch]],
        plane: Plane | None,
        sample: FeatureSample | None,
    ) -> Clustering:
        """What a data set keeps of this, given the files and frames that each run is made of."""
        central = places_of(origins, self.central)
        return Clustering(central, plane, sample, self.state_map, self.slow, self.tried)


@dataclass(frozen=True)
class Assigner:
    """Labels frames by a map that exists already."""

    state_map: StateMap
    run: Runner
    cache_bytes: int = 0

    @property
    def bulk(self) -> Bulk | None:
        return self.state_map.bulk

    def label(self, sources: Sequence[Source], names: list[str]) -> Labelled:
        """Read the sources once, to label and to sample them. `names` are their features."""
        drawn = _Drawn(new_sample(self.state_map.n_states, MAX_FRAMES, 0), self.bulk)
        found = []
        for group, text in file_groups(sources, len(sources)):
            task = partial(_sample_and_assign, self.state_map, drawn.empty_copy())
            for more, assigned in self.run(task, group, text):
                drawn.merge(more)
                found.append(assigned)
        slow = _slow(drawn.space(self.state_map), names)
        fitted = _Fitted(self.state_map, *drawn.all_frames(), names, drawn.logs, slow)
        return fitted.with_labels(found)


@dataclass(frozen=True)
class Discretizer:
    """Makes new states, and labels the frames with them.

    Attributes:
        tica, clusterer: `label` fits them in place, and chooses a TICA lag that is 0.
        bulk: a ligand's unbound frames are not clustered, and get the label after the clusters'.
        open: what the data are to choose, in place of `tica`; None if nothing.
        narrow: gives the sources again, with only the named groups of features.
    """

    tica: TICAFeatures | None
    clusterer: Any
    run: Runner
    cache_bytes: int
    bulk: Bulk | None = None
    open: OpenChoices | None = None
    narrow: Callable[[list[str]], Sequence[Source]] | None = None

    def label(self, sources: Sequence[Source], names: list[str]) -> Labelled:
        """Make the states in one pass, and assign in a second. `names` name the features."""
        if self.tica and not self.tica.lagtime:
            self.tica.lagtime = _default_tica_lag(sources[0])
        fitted, sources = self._make_states(sources, names)
        # The frames that made the states are not checked against the reach of those states.
        state_map = replace(fitted.state_map, reach=np.inf, limits=None)
        return fitted.with_labels(self.run(partial(_assign, state_map), sources, "Assigning"))

    def choosing_among(self, groups: dict[str, int], narrow: Callable) -> "Discretizer":
        """The same steps, which also choose among groups of features with these widths."""
        assert self.open is not None
        return replace(self, open=replace(self.open, groups=groups), narrow=narrow)

    def _make_states(
        self, sources: Sequence[Source], names: list[str]
    ) -> tuple["_Fitted", list[Source]]:
        """The states, and the sources of the features that they are made of."""
        drawn, caches = self._first_pass(sources, len(names))
        frames, origins = drawn.all_frames()
        if self.open is None:
            choice = self._fit(drawn, len(names))
        else:
            series = drawn.runs.series()
            seed = seed_from(self.clusterer.random_state)
            choice = self._choose(drawn, series, self.open, seed)
            if len(choice.features.columns) > frames.shape[1]:  # The sample has only one group.
                frames, origins = series.shuffled(choice.features.columns, seed)
            if self.narrow:
                sources = self.narrow(choice.features.groups)
        columns = choice.features.columns
        slow = _slow(choice.features.space, names)
        clustered = drawn.sample.frames if self.bulk else frames
        state_map = choice.state_map.reaching(clustered[:_REACH_FRAMES])
        used = [names[k] for k in columns]
        fitted = _Fitted(
            state_map, frames, origins, used, drawn.logs, slow, choice.tried, choice.is_refined
        )
        return fitted, [
            replace(source, read=partial(cache.read, columns)) if cache.is_whole else source
            for source, cache in zip(sources, caches, strict=True)
        ]

    def _first_pass(self, sources: Sequence[Source], width: int) -> tuple["_Drawn", list["_Cache"]]:
        """Sample the frames, which have `width` features, and cache the files that fit."""
        clusterer = self.clusterer
        drawn = _Drawn(
            new_sample(clusterer.n_states, clusterer.max_frames, clusterer.random_state),
            self.bulk,
            moments=LaggedMoments(self.tica.lagtime if self.tica else 0),
            runs=ThinnedRuns(10 * clusterer.n_states),
            width=next(iter(self.open.groups.values()), None) if self.open else None,
        )
        most_files = max(_MOMENT_BYTES // (16 * width**2), 4) if self.tica else len(sources)
        room = self.cache_bytes
        caches = []
        # Each group of files starts from the sample so far, and so returns only the frames that
        # can still enter it: about three times its size.
        for group, text in file_groups(sources, most_files):
            task = partial(_sample_file, drawn.empty_copy(), room // len(group))
            for found, cache in self.run(task, group, text):
                drawn.merge(found)
                caches.append(cache)
                if cache.is_whole:
                    room -= cache.size
        return drawn, caches

    def _choose(self, drawn: "_Drawn", series: Series, asked: OpenChoices, seed: int) -> Choice:
        """Let the data choose the features and the projection."""
        n_clusters = self.clusterer.n_states
        sampled = drawn.sample.frames
        if asked.n_states is None:
            n_clusters = min(n_clusters, max(len(sampled) // _FRAMES_A_STATE, 2), len(sampled))
        if self.bulk:
            self.bulk.require_bound(len(sampled), max(n_clusters, 1))
        require_frames(sampled, n_clusters)
        frames = series.shuffled(np.arange(series.frames.shape[1]), seed)[0]
        if self.bulk:
            frames = frames[self.bulk.is_bound(frames)]
            if len(frames) < _FRAMES_A_STATE * n_clusters:  # The ligand is seldom bound.
                frames = sampled
        in_threads = partial(self.run, description="Choosing states", require="sharedmem")
        return choose_states(series, frames, n_clusters, self.bulk, asked, seed, in_threads)

    def _fit(self, drawn: "_Drawn", width: int) -> Choice:
        """Fit TICA, if it was asked for, and the clusterer on all the features."""
        frames = drawn.sample.frames
        state_map = StateMap(np.empty(0))
        if self.bulk:
            self.bulk.require_bound(len(frames), self.clusterer.n_states)
            state_map = replace(state_map, unbound_distance=self.bulk.distance)
        if self.tica:
            tica = self.tica._fit_moments(drawn.moments)
            state_map = replace(state_map, mean=tica.mean_, components=tica.components_)
        centres = self.clusterer._fit_frames(state_map.project(frames)).cluster_centers_
        state_map = replace(state_map, centres=centres)
        return Choice(state_map, Features(np.arange(width), [], [], drawn.space(state_map)), [])


def _slow(space: SlowSpace | None, names: list[str]) -> list[SlowCoordinates]:
    return [space.held_out_coordinates(names)] if space else []


def file_groups(files: Sequence, most: int) -> Iterator[tuple[Sequence, str]]:
    """The files in growing groups, each with the text for its progress bar.

    A group's results all wait in memory until they are merged, which is why groups are bounded.
    """
    done = 0
    while group := files[done : done + min(max(3 * done, 4), most)]:
        yield group, f"Reading {done + 1}-{done + len(group)} of {len(files)}"
        done += len(group)


def _default_tica_lag(source: Source) -> int:
    """A TICA lag that outlasts the fastest motions, but at most 1/20 of the first trajectory."""
    n_frames = 0
    for chunk in next(iter(source.read([]))):
        n_frames += len(chunk)
        if n_frames >= 20 * _USUAL_TICA_LAG:
            return _USUAL_TICA_LAG
    return max(n_frames // 20, 1)


class _Cache:
    """A file's features, which are dropped as soon as they exceed `room` bytes."""

    def __init__(self, room: int) -> None:
        self._room = room
        self.size = 0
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
            yield (take_columns(chunk, columns) for chunk in chunks)


@dataclass
class _Drawn:
    """What the first pass takes from the files.

    Attributes:
        sample: of the frames to cluster.
        unbound: a sample of the frames in the `bulk`.
        moments: those for TICA, which are left empty if their lag is 0.
        runs: the unbiased runs, thinned.
        width: the number of leading features that `sample` takes; None for all.
    """

    sample: FrameSample
    bulk: Bulk | None
    unbound: FrameSample = field(default_factory=lambda: FrameSample(_UNBOUND_FRAMES, 0))
    moments: LaggedMoments = field(default_factory=lambda: LaggedMoments(0))
    runs: ThinnedRuns = field(default_factory=ThinnedRuns)
    width: int | None = None
    logs: list[FileLog] = field(default_factory=list)

    def empty_copy(self) -> "_Drawn":
        """One for a task to fill, which can then be merged into this one."""
        return _Drawn(
            self.sample.empty_copy(),
            self.bulk,
            self.unbound.empty_copy(),
            LaggedMoments(self.moments.lagtime),
            self.runs.empty_copy(),
            self.width,
        )

    def space(self, state_map: StateMap) -> SlowSpace | None:
        """The slow directions of the features; None for RMSD, whose frames are structures."""
        if state_map.centres.ndim == 3:
            return None
        series = self.runs.series()
        return SlowFeatures(
            series._replace(frames=visible_features(series.frames, self.bulk))
        ).space()

    def watch(
        self, number: int, chunks: Iterable[np.ndarray], is_unbiased: bool = True
    ) -> Iterator[np.ndarray]:
        """Pass on the chunks of the trajectory with this number, and sample them."""
        if is_unbiased:
            chunks = self.runs.watch(number, chunks)
        if not self.bulk:
            return self.sample.watch(number, (chunk[:, : self.width] for chunk in chunks))
        chunks = self.unbound.watch(number, chunks, self.bulk.is_unbound)
        return self.sample.watch(number, chunks, self.bulk.is_bound)

    def add(self, number: int, chunks: Iterable[np.ndarray], is_unbiased: bool) -> None:
        """Sample the chunks of a trajectory, and add their moments."""
        chunks = self.watch(number, chunks, is_unbiased)
        if self.moments.lagtime:
            chunks = self.moments.watch(visible_features(chunk, self.bulk) for chunk in chunks)
        exhaust(chunks)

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
    drawn = empty.empty_copy()
    cache = _Cache(room)
    for number, chunks in enumerate(source.read(drawn.logs), source.number):
        drawn.add(number, cache.watch(chunks), source.is_unbiased)
    return drawn, cache


class _CentralFrames:
    """For each label, the first of the frames nearest to its centre."""

    def __init__(self, n_states: int) -> None:
        self.distances = np.full(n_states, np.inf)
        self.places = np.full((n_states, 2), -1)

    def see(self, number: int, offset: int, labels: np.ndarray, distances: np.ndarray) -> None:
        closer = np.flatnonzero(distances < self.distances[labels])
        np.minimum.at(self.distances, labels[closer], distances[closer])
        best = closer[distances[closer] == self.distances[labels[closer]]]
        found, first = np.unique(labels[best], return_index=True)
        self.places[found, 0] = number
        self.places[found, 1] = offset + best[first]

    def merge(self, other: "_CentralFrames") -> None:
        closer = other.distances < self.distances
        self.distances[closer] = other.distances[closer]
        self.places[closer] = other.places[closer]


# What one task finds: the `dtrajs`, `n_far` and `central` of `Labelled`, for its own runs.
_Assigned = tuple[list[np.ndarray], list[int], _CentralFrames]


def _assign(state_map: StateMap, source: Source) -> _Assigned:
    dtrajs = []
    n_far = []
    central = _CentralFrames(state_map.n_states)
    for number, chunks in enumerate(source.read([]), source.number):
        parts = [np.empty(0, dtype=np.int32)]
        offset = far = 0
        for chunk in chunks:
            labels, distances = state_map.assign(chunk)
            central.see(number, offset, labels, distances)
            parts.append(labels)
            offset += len(labels)
            far += state_map.n_far(chunk, distances)
        dtrajs.append(np.concatenate(parts))
        n_far.append(far)
    return dtrajs, n_far, central


def _sample_and_assign(
    state_map: StateMap, empty: _Drawn, source: Source
) -> tuple[_Drawn, _Assigned]:
    drawn = empty.empty_copy()
    runs = starmap(drawn.watch, enumerate(source.read(drawn.logs), source.number))
    return drawn, _assign(state_map, Source(source.number, lambda _: runs))


@dataclass(frozen=True, eq=False)
class _Fitted:
    """A `Labelled` that lacks its labels. `origins` has the run and row of each sampled frame."""

    state_map: StateMap
    frames: np.ndarray
    origins: np.ndarray
    names: list[str]
    logs: list[FileLog]
    slow: list[SlowCoordinates]
    tried: Sequence[Sequence[Any]] = ()
    is_refined: bool = False

    def with_labels(self, found: Iterable[_Assigned]) -> Labelled:
        """Put together what the tasks have assigned."""
        dtrajs = []
        n_far = []
        central = _CentralFrames(self.state_map.n_states)
        for labels, far, nearest in found:
            dtrajs += labels
            n_far += far
            central.merge(nearest)
        starts = np.cumsum([0, *map(len, dtrajs)])
        runs, rows = self.origins.T
        sample = FeatureSample(self.frames, np.concatenate(dtrajs)[starts[runs] + rows], self.names)
        return Labelled(
            dtrajs,
            central.places,
            sample,
            self.logs,
            self.state_map,
            n_far,
            self.slow,
            self.tried,
            self.is_refined,
        )
