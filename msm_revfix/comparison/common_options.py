"""What the studies of several systems share: the unit of time, the lag and the macrostates."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import eye_array

from msm_revfix.comparison.common_macrostates import Labels, WithinSystems
from msm_revfix.core.messages import InputError, InputWarning, as_template, warn_caller
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.units import SAME_SPACING, FrameTime
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.given_macrostates import GivenMacrostates
from msm_revfix.kinetics.lag_choice import shortest_converged_lag
from msm_revfix.kinetics.lag_convergence import with_starts_detected
from msm_revfix.kinetics.options import StudyOptions
from msm_revfix.kinetics.partition import numbered_names
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import ConnectedSets, Fit, KnownFits
from msm_revfix.msm.settings import Settings
from msm_revfix.states.feature_sample import FeatureValues

# States that are not connected to the others are a macrostate of their own if they hold this share
# of some system's frames. Smaller groups are more likely stray frames than a conformation.
_OWN_MACROSTATE = 0.05
# Only so many of the largest connected sets are looked at, as each costs a pass over the frames.
_MOST_CONNECTED_SETS = 10
# The macrostates are clear if, before any delay, the next process is so many times as fast as the
# last one between them.
_CLEAR = 2


def in_one_time_unit(datasets: dict[str, DataRecord]) -> dict[str, DataRecord]:
    """The data sets in the first one's unit. Time stamps stand in for a missing frame time."""
    times = {name: _frame_time(data) for name, data in datasets.items()}
    if _may_stay_in_frames(list(datasets.values())):
        return datasets
    first = next(iter(times.values()))
    found = {}
    for name, time in times.items():
        if time.picoseconds and first.picoseconds:
            value = time.picoseconds / first.picoseconds * first.value
            time = FrameTime(float(f"{value:.12g}"), first.unit)
        if time.unit != first.unit:
            said = ", ".join(f"{time.show(1)} in {name}" for name, time in times.items())
            message = f"The frame times differ: {said}. Give each system its frame time."
            raise InputError(message, argument="systems")
        found[name] = replace(datasets[name], time=time)
    return found


def _may_stay_in_frames(datasets: list[DataRecord]) -> bool:
    """Whether no frame time was given, and all time stamps show one spacing and one stride.

    The unit "frames" counts those of the files, so equal times after the strides are not enough.
    """
    if any(data.time_unit != "frames" for data in datasets):
        return False
    stamped = [(spacing, data.stride) for data in datasets if (spacing := _spacing(data))]
    return np.allclose(stamped, stamped[:1], SAME_SPACING)


def _spacing(data: DataRecord) -> float | None:
    """The time between the frames of the files, by their stamps."""
    return data.details.get("spacing")


def _frame_time(data: DataRecord) -> FrameTime:
    """The frame time that was given, or else the one that the time stamps show."""
    spacing = _spacing(data)
    if data.time_unit != "frames" or not spacing:
        return data.time
    return FrameTime(spacing * data.stride, "ps" if data.md and not data.md.ties else "time units")


@dataclass(frozen=True, eq=False)
class CommonOptions:
    """The lag and the macrostates of the studies of all the systems.

    Attributes:
        lag: as a time. It is the same for all, as mean first-passage times grow with the lag.
        sets, cores: the labels of each macrostate and of its core. The first is the one that
            every system visits most.
        are_clear: whether the processes between the macrostates are clearly slower than all others.
        own_names: those of the user's own macrostates, which keep their order.
    """

    lag: float
    sets: Labels
    cores: Labels
    are_clear: bool
    own_names: list[str] | None = None

    @classmethod
    def of(cls, datasets: list[DataRecord], asked: StudyOptions) -> "CommonOptions":
        """From a fit to each system and one to all the runs together.

        Of what was `asked` for the first system, they take the lag, the delay and the number of
        macrostates.
        """
        first = datasets[0]
        delay = "auto" if asked.settings.auto_delay else asked.settings.delay
        settings = settings_from(1, {"delay": delay})
        given = asked.settings.lagtime * first.frame_time
        fits = [
            _fit(data.dtrajs, settings, None if asked.auto_lag else _in_frames(given, data))
            for data in datasets
        ]
        frame_times = np.array([data.frame_time for data in datasets])
        lag = float(max(frame_times * [fit.settings.lagtime for fit in fits]))
        runs = [run for data in datasets for run in data.dtrajs]
        pooled = _fit(runs, settings, _in_frames(lag, first))
        lengths = frame_times / first.frame_time
        within = WithinSystems(pooled.chain(), [fit.chain() for fit in fits], lengths)
        if asked.sets:
            defined = asked.sets.on(partial(_in_all_systems, datasets))
            own, doubts = defined.in_model(_all_states(datasets))
            for text in doubts:
                warn_caller(InputWarning(as_template(text)))
            return cls(lag, list(own), within.cores_of(own), False, own.names)
        sets, cores = within.sets_and_cores(asked.n_sets)
        plain = WithinSystems(pooled.plain.chain(), [fit.plain.chain() for fit in fits], lengths)
        gaps = 1 - plain.slow(len(sets) + 1)[0]
        are_clear = len(gaps) <= len(sets) or gaps[-1] > _CLEAR * gaps[len(sets) - 1]
        return cls(lag, *_completed(sets, cores, pooled.sets, datasets), are_clear)

    def options_for(self, data: DataRecord, options: StudyOptions) -> StudyOptions:
        """A system's options, with the common lag and macrostates.

        If the macrostates are clear, a delay corrects no other process. Whether a faster one
        counts as slow depends on the noise, which would move the rates beyond their errors.
        """
        lag = _in_frames(self.lag, data)
        if options.auto_lag:
            lag = min(lag, max(max(map(len, data.dtrajs)) // 2, 1))
        settings = replace(options.settings, lagtime=lag)
        if settings.n_slow == "auto" and self.are_clear:
            labels = np.unique(np.concatenate(data.dtrajs))
            n_visited = sum(bool(np.isin(own, labels).any()) for own in self.sets)
            settings = replace(settings, n_slow=max(n_visited - 1, 1))
        names = self.own_names or numbered_names(len(self.sets))
        sets = GivenMacrostates.of(names, self.sets, bool(self.own_names))
        return replace(options, sets=sets, settings=settings, auto_lag=False)


def _in_all_systems(datasets: list[DataRecord], name: str) -> FeatureValues:
    """A feature in the samples of all the systems, so that a condition means the same states."""
    parts = [data.feature(name) for data in datasets]
    values = np.concatenate([part.values for part in parts])
    return replace(parts[0], values=values, labels=np.concatenate([part.labels for part in parts]))


def _all_states(datasets: list[DataRecord]) -> Chain:
    """A chain that stands still, on every state that a system visits, with its share of frames."""
    frames = np.concatenate([run for data in datasets for run in data.dtrajs])
    labels, visits = np.unique(frames[frames >= 0], return_counts=True)
    return Chain(eye_array(len(labels), format="csr"), visits / visits.sum(), labels)


def _in_frames(time: float, data: DataRecord) -> int:
    return max(round(time / data.frame_time), 1)


@one_thread()
def _fit(runs: list[np.ndarray], settings: Settings, lagtime: int | None) -> Fit:
    """The fit that a study makes at this lag, or with None at its automatic one.

    Its warnings are left to the studies of the systems.
    """
    frames = frames_of(runs, settings)
    known: KnownFits = {}
    settings = with_starts_detected(frames, settings, known)
    if lagtime is None:
        lagtime = shortest_converged_lag(frames, settings, FrameTime(), known).lagtime
    settings = replace(settings, lagtime=lagtime)
    return fit_counts(count_for(frames, settings), settings, None, known)


def _completed(
    sets: Labels, cores: Labels, pooled: ConnectedSets, datasets: list[DataRecord]
) -> tuple[Labels, Labels]:
    """The macrostates and their cores, with the large connected sets that the model left out.

    They are ordered by their share of the frames in the system that visits them least.
    """
    frames = [np.concatenate(data.dtrajs) for data in datasets]

    def shares(labels: np.ndarray) -> list[float]:
        return [np.isin(own, labels).mean() for own in frames]

    found = list(zip(sets, cores, strict=True))
    for k in range(1, min(len(pooled), _MOST_CONNECTED_SETS)):
        labels = pooled.labels(k)
        if max(shares(labels)) > _OWN_MACROSTATE:
            found.append((labels, labels))
    found.sort(key=lambda pair: -min(shares(pair[0])))
    return [whole for whole, _ in found], [core for _, core in found]
