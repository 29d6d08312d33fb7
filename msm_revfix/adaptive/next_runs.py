"""Adaptive sampling: the frames from which the next runs should start.

Some runs are *aimed*: they start where they most shrink the error of one figure, such as the
slowest timescale. The others *explore*, from the states that have been seen least.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.adaptive.allocation import (
    added_counts,
    best_starts,
    least_seen,
    passage_needs,
    timescale_needs,
)
from msm_revfix.adaptive.restart_files import write_restarts
from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import with_pi_of
from msm_revfix.core.chains.rough import RoughChain
from msm_revfix.core.messages import InputError, OptionError, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated, rounded, several
from msm_revfix.core.units import FrameTime, show_time
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.state_input import record_of
from msm_revfix.kinetics.bootstrap.measuring import Workers, measure
from msm_revfix.kinetics.bootstrap.quantities import CORRECTED, SlowestTimes, Transition
from msm_revfix.kinetics.bootstrap.resampling import Resampling
from msm_revfix.kinetics.lag_choice import shortest_converged_lag
from msm_revfix.kinetics.lag_convergence import N_TIMESCALES, with_starts_detected
from msm_revfix.kinetics.lower_bound import bounded, lower_bound_cause
from msm_revfix.kinetics.partition import Partition, by_pcca
from msm_revfix.kinetics.paths import mean_passage_frames
from msm_revfix.kinetics.section import PASSING_SPAN
from msm_revfix.kinetics.sections.pathways import find_paths, regions_on
from msm_revfix.kinetics.source_and_target import GivenRegions, possible_names
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import Fit, KnownFits
from msm_revfix.states.sample import seed_from

# The count given to a transition of which only the reverse was seen. It keeps such states in the
# chain, and weighs far less than a transition that was seen.
_UNSEEN = 0.1
# The share of the runs that always explore, and the share while there is a reason to explore more.
# More exploring finds new states sooner, and shrinks the known errors more slowly.
_EXPLORING = 0.15
_EXPLORING_MORE = 0.5
# If a larger share of the frames lies outside the connected set, the data count as disconnected.
_APART = 0.05
# A process is slow if it takes this many times a run's length. Any runs would sample a faster one,
# so until a slow one is known, the runs search for it.
_SLOW = 5
# The half-width of a normal distribution's 95% interval, in standard errors.
_NORMAL = 1.96
# A larger number of runs is taken for a mistake, and refused before it fills the memory.
_MOST_RUNS = 1_000_000
# The runs that the printed table lists, which is about a screenful.
_SHOWN = 30
# The names of the figures that the runs can aim at.
_TIMESCALE = "the slowest timescale"
_PASSAGE_TIME = "the passage time"
_BOTH_RATES = "k_on and k_off"


@dataclass(frozen=True, eq=False, repr=False)
class NextRuns(Tabulated):
    """What `next_runs` returns.

    Attributes:
        frames: a row for each run, with the number of a trajectory and a frame of it, both from 0.
            They index `dtrajs`; `write` gives the frames of the files.
        states: the label of each of those frames.
        reasons: why each was chosen.
        length: of a run, in frames.
        aim: the figure whose error is to shrink, such as "the slowest timescale".
        value: that figure as it stands, in `time_unit`; NaN if the data do not give it yet. For a
            ligand it is the mean first-passage time from the bulk to the pocket.
        interval: its 95% interval now, as a study of the same data reports it. With a given
            `lagtime`, it is from the counts alone.
        expected_interval: the same once these runs are added, if the value stays.
        notes: on how the runs were shared out.
    """

    frames: np.ndarray
    states: np.ndarray
    reasons: list[str]
    length: int
    aim: str
    value: float
    interval: tuple[float, float]
    expected_interval: tuple[float, float]
    time_unit: str
    notes: list[str]
    _data: DataRecord

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Write `next-runs.csv`, and for MD input a PDB file to start each run from.

        The table has the file, the frame of it and its time, for restarts from checkpoints. A
        structure has the box and all the atoms that were saved, in whole molecules and under your
        own names. If the files name an engine, its own format lies beside each PDB file. If the
        atoms lack the solvent, you get an `InputWarning`.

        Args:
            folder: it is made if need be.
            overwrite: replace an earlier table there, and remove its structures.

        Returns:
            The files that were written, with the table first.
        """
        columns = {"state": self.states, "reason": self.reasons}
        return write_restarts(Path(folder), self._data, self.frames, columns, overwrite)

    def _in_words(self, interval: tuple[float, float]) -> str:
        low, high = (show_time(end, self.time_unit, rounded) for end in interval)
        return f"{low} or more" if interval[1] == np.inf else f"{low} to {high}"

    def _table(self) -> Table:
        rows = []
        for k, (number, row) in enumerate(self.frames[:_SHOWN].tolist()):
            file, frame = self._data.place(number, row)
            source = file or self._data.sources[number]
            rows.append((k, number, source, frame, self.states[k], self.reasons[k]))
        notes = []
        if len(self.frames) > _SHOWN:
            notes.append(f"The first {_SHOWN} of {len(self.frames):,} runs are shown.")
        if not np.isnan(self.value):
            now, then = map(self._in_words, (self.interval, self.expected_interval))
            figure = "the time to bind" if self.aim == _BOTH_RATES else self.aim
            notes.append(
                f"The 95% interval of {figure} is {now}. After "
                f"{several(len(self.frames), 'run')} of {self._data.time.show(self.length)}, "
                f"expect {then}."
            )
        return Table(
            ("run", "trajectory", "from", "frame", "state", "reason"), rows, notes + self.notes
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The runs that the user wants to start. `length` is in frames."""

    data: DataRecord
    n_runs: int
    length: int
    rng: np.random.Generator

    @classmethod
    def check(cls, data: DataRecord, n_runs: Any, length: Any, random_state: Any) -> "Request":
        n_runs = whole_number(n_runs, "n_runs")
        if n_runs > _MOST_RUNS:
            raise OptionError(
                f"{option('n_runs')} is limited to {_MOST_RUNS:,}.", argument="n_runs"
            )
        rng = np.random.default_rng(seed_from(random_state))
        return cls(data, n_runs, _in_frames(length, data.time), rng)

    def steps_at(self, lag: int) -> float:
        """The independent transitions that each run adds at this lag. There must be some."""
        if self.length <= lag:
            show = self.data.time.show
            raise OptionError(
                f"Runs of {show(self.length)} add no transition at a lag of {show(lag)}. "
                f"Raise {option('length')}.",
                argument="length",
            )
        return (self.length - lag) / lag

    def regions(self, source: Any, target: Any, sets: Partition | None) -> GivenRegions:
        """Parse and check a source and a target. No frame need have reached them yet."""
        regions = GivenRegions.parse(source, target, possible_names(sets))
        regions_on(self.data, replace(regions, conditions={}))
        for condition in regions.conditions.values():
            for alternative in condition.alternatives:
                for comparison in alternative:
                    self.data.feature(comparison.name)  # This raises if there is no such feature.
        return regions


def _in_frames(length: Any, time: FrameTime) -> int:
    """The length of a run in frames, from a number of frames or a time such as "50 ns"."""
    if not isinstance(length, str):
        return whole_number(length, "length", 2)
    if length.strip().isdecimal():
        return whole_number(int(length), "length", 2)
    # Whatever cannot be converted becomes NaN, and is refused below.
    try:
        given = FrameTime.parse(length)
    except InputError:
        given = FrameTime(np.nan)
    if given.unit == time.unit:
        frames = given.value / time.value
    elif given.unit == "frames":
        frames = given.value
    else:
        frames = (given.picoseconds or np.nan) / (time.picoseconds or np.nan)
    if not 1.5 <= frames < np.inf:
        raise OptionError(
            f"{option('length')} must be at least two frames: a number of them, or a time such as "
            f"50ns if the data have a frame time. Theirs is {time.show(1)}; got {length!r}.",
            argument="length",
            value=length,
        )
    return round(frames)


def next_runs(
    data: Any,
    n_runs: int,
    length: int | str,
    *,
    lagtime: int | str = "auto",
    source: Any = None,
    target: Any = None,
    random_state: Any = 0,
) -> NextRuns:
    """Choose the frames from which further runs would most shrink the error of a timescale.

    One run in seven starts from the states seen least. Until a process is known that is far slower
    than a run, all do; or half, if the slowest that is known needs more sampling.

    Args:
        data: a `Dataset`, or state trajectories.
        n_runs: how many runs you will start.
        length: of each, in frames of the data, or as a time such as "50 ns".
        lagtime: in frames, or "auto" to choose it and a delay as `run_study` does.
        source: as in `Study.paths`. With a source or a target, the aim is the mean first-passage
            time between them. With neither it is the slowest timescale, or for a ligand both
            `k_on` and `k_off`.
        target: as in `Study.paths`.
        random_state: seeds the choice of frames within their states.

    Returns:
        The frames, and the interval to expect afterwards.

    Example:
        >>> path = np.repeat([0, 1, 2, 1, 0, 1, 2], [500, 2, 500, 2, 500, 2, 500])
        >>> mr.next_runs(path, 3, 10, lagtime=1).states.tolist()
        [1, 1, 1]
    """
    data = record_of(data)
    request = Request.check(data, n_runs, length, random_state)
    regions = request.regions(source, target, None)
    is_auto = isinstance(lagtime, str) and lagtime == "auto"
    lag = 1 if is_auto else whole_number(lagtime, "lagtime", unless="'auto'")
    settings = settings_from(
        lag, with_pi_of(data, {"delay": "auto" if is_auto else 0, "sparse": True})
    )
    frames = frames_of(data.dtrajs, settings)
    known = KnownFits()
    with one_thread():
        if is_auto:
            settings = with_starts_detected(frames, settings, known)
            lag = shortest_converged_lag(frames, settings, data.time, known).lagtime
            settings = replace(settings, lagtime=min(lag, max(request.length // 4, 1)))
        counts = count_for(frames, settings)
        try:
            fit = fit_counts(counts, settings, None, known)
        except InputError:  # no state has been returned to
            fit = None
    resampling = Resampling.check("auto", 0.95, "auto", "auto", 0) if is_auto else None
    return planned(request, counts, fit, None, regions, resampling)


@one_thread()
def planned(
    request: Request,
    counts: Counts,
    fit: Fit | None,
    sets: Partition | None,
    regions: GivenRegions,
    resampling: Resampling | None,
) -> NextRuns:
    """Choose the runs, and forecast the interval that they will give.

    The plan rests on a rough chain, which also has the states that were only entered or only left.
    With `resampling`, the forecast starts from the interval that a study with those error bars
    reports.
    """
    tally = counts.raw
    lag = counts.lagtime
    time = request.data.time
    n_steps = request.steps_at(lag)
    chain = RoughChain.of(tally.pairs / lag, _UNSEEN / lag)
    is_inside = np.isin(np.arange(len(tally.visits)), chain.states if chain else [])
    try:
        aim = _Aim.of(chain, tally.labels, fit, sets, regions, request.data, resampling)
        share, notes = _exploring(aim, tally.visits, is_inside, request.length)
    except ValueError as error:
        aim = None
        share = 1.0
        notes = [f"All runs start from the states seen least, as there is no aim yet. {error}"]

    # The number of exploring runs is rounded at random, so that it is right on average.
    n_exploring = int(share * request.n_runs + request.rng.random())
    rows = least_seen(tally.pairs, tally.visits, n_exploring, n_steps, request.rng)
    reasons = np.where(is_inside[rows], "seen least", "not yet connected").tolist()
    value = np.nan
    spans = np.full((2, 2), np.nan)
    if aim:
        n_aimed = request.n_runs - n_exploring
        if n_aimed:
            rows = np.r_[aim.starts(n_aimed, rows, n_steps), rows]
            reasons = [f"limits {aim.name}"] * n_aimed + reasons
        value = aim.frames * time.value
        spans = aim.forecast(rows, n_steps)
    now, afterwards = ((float(value / down), float(value * up)) for down, up in spans)
    states = tally.labels[rows]
    return NextRuns(
        frames=_frames_in(request.data.dtrajs, states, request.rng),
        states=states,
        reasons=reasons,
        length=request.length,
        aim=aim.name if aim else _TIMESCALE,
        value=value,
        interval=now,
        expected_interval=afterwards,
        time_unit=time.unit,
        notes=notes,
        _data=request.data,
    )


@dataclass(frozen=True, eq=False)
class _Aim:
    """The figure whose error the runs are to shrink.

    Its methods take and give the starts of runs as rows of the count matrix.

    Attributes:
        frames: its value in the model, or NaN if the model does not give it yet.
        reported: the factors from that down and up to the ends of its interval; NaN if unknown.
        rough_frames: the slowest timescale of the rough chain; infinite if the aim is a passage.
        need: for each state, the need that decides where runs start. See `allocation`.
        own_need: the need of the reported figure alone, which forecasts its interval.
    """

    chain: RoughChain
    name: str
    frames: float
    reported: np.ndarray
    rough_frames: float
    need: np.ndarray
    own_need: np.ndarray

    @classmethod
    def of(
        cls,
        chain: RoughChain | None,
        labels: np.ndarray,
        fit: Fit | None,
        sets: Partition | None,
        given: GivenRegions,
        data: DataRecord,
        resampling: Resampling | None,
    ) -> "_Aim":
        """Raises a `ValueError` if there is no model, or the source or target was not reached."""
        if chain is None or fit is None:
            raise ValueError("No two states are connected both ways.")
        regions = regions_on(data, given)
        lag = fit.settings.lagtime
        model = _whole_model(fit, chain)
        # The counts include the recrossings that a delay takes out.
        recrossings = max(fit.corrections[0].factors[:1], default=1.0) if fit.corrections else 1.0
        if not (regions.are_given or regions.ligand):
            gaps = chain.modes[0]
            needs = timescale_needs(chain) * recrossings
            time = float(relaxation_times(model.slow(2)[0][1], lag)) if model else np.nan
            reported = _reported_spans(time, None, fit, resampling)
            # A process that seems nearly as slow may really be the slowest, so it counts too.
            hedged = needs @ (gaps[0] / gaps) ** 2
            return cls(chain, _TIMESCALE, time, reported, lag / gaps[0], hedged, needs[:, 0])

        rough = Chain(chain.matrix, chain.pi, labels[chain.states], lag)
        if model and sets is not None:
            paths = find_paths(regions, model, sets, FrameTime())
        else:
            paths = find_paths(regions, rough, by_pcca(rough, None)[0], FrameTime())
        both = paths.source, paths.target
        source, target = (rough.select(states, "the source or target")[0] for states in both)
        needs = passage_needs(chain, source, target) * recrossings
        time = np.nan
        if model:
            source, target = (rows[rows >= 0] for rows in map(model.rows_of, both))
            if len(source) and len(target):
                time = mean_passage_frames(model, source, target)
        reported = _reported_spans(time, Transition.between(paths), fit, resampling)
        name = _PASSAGE_TIME if regions.are_given else _BOTH_RATES
        need = needs[:, 0] if regions.are_given else needs.sum(axis=1)
        return cls(chain, name, time, reported, np.inf, need, needs[:, 0])

    def starts(self, n_runs: int, others: np.ndarray, n_steps: float) -> np.ndarray:
        """The best starts for so many runs, beside those that start at `others`."""
        counts = self._counts_after(others, n_steps)
        return self.chain.states[best_starts(self.chain, self.need, counts, n_runs, n_steps)]

    def forecast(self, starts: np.ndarray, n_steps: float) -> np.ndarray:
        """The factors down and up to the ends of the interval, in a row for now and one for later.

        The counts give the error of the figure's logarithm, before and after these runs. That says
        by how much the reported interval shrinks, and stands in for an end that is not known.
        """
        error = np.sqrt(np.sum(self.own_need / self.chain.starts))
        later_error = np.sqrt(np.sum(self.own_need / self._counts_after(starts, n_steps)))
        by_counts = np.minimum(_NORMAL * error, 50)
        now = np.where(np.isnan(self.reported), by_counts, np.log(self.reported))
        later = np.where(np.isfinite(now), now, by_counts) * later_error / max(error, 1e-300)
        return np.exp([now, later])

    def _counts_after(self, starts: np.ndarray, n_steps: float) -> np.ndarray:
        """The counts to expect from each state of the chain, once runs from `starts` are added."""
        chain = self.chain
        n_starts = np.bincount(starts, minlength=chain.states.max() + 1)[chain.states]
        return chain.starts + added_counts(chain, n_starts.astype(float), n_steps)


def _reported_spans(
    value: float, passage: Transition | None, fit: Fit, resampling: Resampling | None
) -> np.ndarray:
    """The factors down and up to the ends of a study's interval, or NaN if it has none.

    The interval is that of the `passage`, or without one, that of the slowest timescale.
    """
    if resampling is None or not 0 < value < np.inf:
        return np.full(2, np.nan)
    quantity = passage or SlowestTimes(N_TIMESCALES)
    found = measure(fit, {"aim": quantity}, resampling).finished(Workers()).estimates["aim"]
    found = found.part(0) if passage else bounded(found.part(CORRECTED, 0), lower_bound_cause(fit))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([found.value / found.low, found.high / found.value])


def _whole_model(fit: Fit, chain: RoughChain) -> Chain | None:
    """The fit's chain, if that is connected and has nearly all the frames of the rough one."""
    visits = fit.sets.tally.visits
    is_whole = visits[fit.sets.members(0)].sum() >= (1 - _APART) * visits[chain.states].sum()
    return fit.chain() if is_whole and len(fit.labels) > 1 and fit.chain().connected else None


def _exploring(
    aim: _Aim, visits: np.ndarray, is_inside: np.ndarray, length: int
) -> tuple[float, list[str]]:
    """The share of the runs that start from the states seen least, and any note on that."""
    if np.fmax(aim.rough_frames, aim.frames) < _SLOW * length:
        text = "No process is known that is far slower than a run, so "
        search = "start from the states seen least, in search of one."
        if aim.reported.prod() > PASSING_SPAN:  # the verdict asks for more of the one that is known
            return _EXPLORING_MORE, [f"{text}half of the runs {search}"]
        return 1.0, [f"{text}all runs {search}"]
    if visits[~is_inside].sum() > _APART * visits.sum():
        return _EXPLORING_MORE, [
            "Some runs share no state with the others, so half of the new ones explore."
        ]
    return _EXPLORING, []


def _frames_in(
    dtrajs: list[np.ndarray], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a frame in each of `states`, as rows of a trajectory's number and a frame of it.

    A state that is listed several times gets different frames, as far as it has any. The first
    frames of trajectories are drawn last, as they may be earlier restarts.
    """
    labels = np.concatenate(dtrajs)
    starts = np.cumsum([0, *map(len, dtrajs)])
    # Sort the frames of those states by state, and at random within each.
    places = np.flatnonzero(np.isin(labels, states))
    places = places[np.lexsort((rng.random(len(places)), np.isin(places, starts), labels[places]))]
    first, last = (np.searchsorted(labels[places], states, side) for side in ("left", "right"))
    # The k-th run from a state takes the k-th of its frames.
    order = np.argsort(states, kind="stable")
    rank = np.empty(len(states), dtype=int)
    rank[order] = np.arange(len(states)) - np.searchsorted(states[order], states[order])
    chosen = places[first + rank % (last - first)]
    runs = np.searchsorted(starts, chosen, "right") - 1
    return np.c_[runs, chosen - starts[runs]]
