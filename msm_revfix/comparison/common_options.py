"""What the studies of several systems share: the unit of time, the lag and the macrostates."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.comparison.common_sets import Labels, WithinSystems
from msm_revfix.core.messages import InputError
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.record import DataRecord
from msm_revfix.kinetics.options import StudyOptions
from msm_revfix.kinetics.section import Context
from msm_revfix.study.study import checked_request, study_of

# States that are not connected to the others are a macrostate of their own if they hold this share
# of some system's frames. Smaller groups are more likely stray frames than a conformation.
_OWN_MACROSTATE = 0.05
# The macrostates are clear if, before any delay, the next process is so many times as fast as the
# last one between them.
_CLEAR = 2
# Times between frames that agree within this share are the same, as time stamps are rounded.
_SAME_TIME = 0.01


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
    return np.allclose(stamped, stamped[:1], _SAME_TIME)


def _spacing(data: DataRecord) -> float | None:
    """The time between the frames of the files, by their stamps."""
    return data.details.get("spacing")


def _frame_time(data: DataRecord) -> FrameTime:
    """The frame time that was given, or else the one that the time stamps show."""
    spacing = _spacing(data)
    if data.time_unit != "frames" or not spacing:
        return data.time
    return FrameTime(spacing * data.stride, "ps" if data.md else "time units")


@dataclass(frozen=True, eq=False)
class CommonOptions:
    """The lag and the macrostates of the studies of all the systems.

    Attributes:
        lag: as a time. It is the same for all, as mean first-passage times grow with the lag.
        sets, cores: the labels of each macrostate and of its core. The first is the one that
            every system visits most.
        are_clear: whether the processes between the macrostates are clearly slower than all others.
    """

    lag: float
    sets: Labels
    cores: Labels
    are_clear: bool

    @classmethod
    def of(cls, datasets: list[DataRecord], keywords: dict[str, Any]) -> "CommonOptions":
        """From quick studies of each system and of all runs together, with these `keywords`."""
        first = datasets[0]
        given = keywords.get("lagtime", "auto")
        own = []
        for data in datasets:
            lagtime = given if given == "auto" else _in_frames(given * first.frame_time, data)
            own.append((_quick_study(data.dtrajs, lagtime, keywords), data.frame_time))
        lag = max(study.lag * frame_time for study, frame_time in own)
        runs = [run for data in datasets for run in data.dtrajs]
        pooled = _quick_study(runs, _in_frames(lag, first), keywords)

        fits = [(study.fit, frame_time / first.frame_time) for study, frame_time in own]
        within = WithinSystems(pooled.fit.chain(), [(fit.chain(), step) for fit, step in fits])
        sets, cores = within.sets_and_cores(keywords.get("n_sets"))
        plain = [(fit.plain.chain(), step) for fit, step in fits]
        gaps = 1 - WithinSystems(pooled.fit.plain.chain(), plain).slow(len(sets) + 1)[0]
        are_clear = len(gaps) <= len(sets) or gaps[-1] > _CLEAR * gaps[len(sets) - 1]
        return cls(lag, *_completed(sets, cores, pooled, datasets), are_clear)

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
        return replace(options, sets=self.sets, settings=settings, auto_lag=False)


def _in_frames(time: float, data: DataRecord) -> int:
    return max(round(time / data.frame_time), 1)


def _quick_study(runs: list[np.ndarray], lagtime: Any, keywords: dict[str, Any]) -> Context:
    """A study without error bars. Its warnings are left to the studies of the systems."""
    quick = keywords | {"n_samples": 0, "n_sets": None, "lagtime": lagtime}
    with warnings.catch_warnings(action="ignore"):
        return study_of(*checked_request(runs, quick))._context


def _completed(
    sets: Labels, cores: Labels, pooled: Context, datasets: list[DataRecord]
) -> tuple[Labels, Labels]:
    """The macrostates and their cores, with the large connected sets that the model left out.

    They are ordered by their share of the frames in the system that visits them least.
    """
    frames = [np.concatenate(data.dtrajs) for data in datasets]

    def shares(labels: np.ndarray) -> list[float]:
        return [np.isin(own, labels).mean() for own in frames]

    found = list(zip(sets, cores, strict=True))
    for model in pooled.model.count_models[1:10]:
        labels = model.state_symbols
        if max(shares(labels)) > _OWN_MACROSTATE:
            found.append((labels, labels))
    found.sort(key=lambda pair: -min(shares(pair[0])))
    return [whole for whole, _ in found], [core for _, core in found]
