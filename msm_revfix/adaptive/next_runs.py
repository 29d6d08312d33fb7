"""Adaptive sampling: the frames from which the next runs should start."""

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
from msm_revfix.kinetics.lag_convergence import N_TIMESCALES, knowing_restarts
from msm_revfix.kinetics.lower_bound import bounded, lower_bound_cause
from msm_revfix.kinetics.partition import MOST_SETS, Partition, by_pcca
from msm_revfix.kinetics.section import PASSING_SPAN
from msm_revfix.kinetics.sections.pathways import ends_on, find_paths
from msm_revfix.kinetics.source_and_target import GivenEnds
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.counts import Counts
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import Fit, KnownFits
from msm_revfix.states.sample import seed_from

_UNSEEN = 0.1  # the count of a step whose reverse alone was seen
_EXPLORING, _WHILE_APART = 0.15, 0.5  # of the runs: always, and while frames lie outside the chain
_APART = 0.05  # of the frames
_SLOW = 5  # times a run's length, below which plain runs would do, and the search goes on
_NORMAL = 1.96
_MOST_RUNS, _SHOWN = 1_000_000, 30
_LEAST_SEEN, _OUTSIDE = "seen least", "not yet connected"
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
            ligand it is the passage time from the bulk to the pocket.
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

    def _table(self) -> Table:
        rows = []
        for k, (number, row) in enumerate(self.frames[:_SHOWN].tolist()):
            file, frame = self._data.place(number, row)
            source = file or self._data.sources[number]
            rows.append((k, number, source, frame, self.states[k], self.reasons[k]))
        notes = [f"The first {_SHOWN} of {len(self.frames):,} runs are shown."] * (
            len(self.frames) > _SHOWN
        )
        if not np.isnan(self.value):
            now, then = (
                " to ".join(show_time(end, self.time_unit, rounded) for end in ends)
                for ends in (self.interval, self.expected_interval)
            )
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
    data: DataRecord
    n_runs: int
    length: int
    rng: np.random.Generator

    @classmethod
    def check(cls, data: DataRecord, n_runs: Any, length: Any, random_state: Any) -> "Request":
        if (n_runs := whole_number(n_runs, "n_runs")) > _MOST_RUNS:
            raise OptionError(
                f"{option('n_runs')} is limited to {_MOST_RUNS:,}.", argument="n_runs"
            )
        rng = np.random.default_rng(seed_from(random_state))
        return cls(data, n_runs, _in_frames(length, data.time), rng)

    def ends(self, source: Any, target: Any, most_sets: int) -> GivenEnds:
        """Checked, but for whether any frame has reached them."""
        ends = GivenEnds.parse(source, target, most_sets)
        ends_on(self.data, replace(ends, conditions={}))
        for part in (part for own in ends.conditions.values() for part in own.alternatives):
            for one in part:
                self.data.feature(one.name)
        return ends


def _in_frames(length: Any, time: FrameTime) -> int:
    if not isinstance(length, str) or length.strip().isdecimal():
        return whole_number(int(length) if isinstance(length, str) else length, "length", 2)
    try:
        given = FrameTime.parse(length)
    except InputError:
        given = FrameTime(np.nan)
    if given.unit in (time.unit, "frames"):
        frames = given.value / (time.value if given.unit == time.unit else 1)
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
        source: as in `Study.paths`. With either end, the aim is the passage time between them.
            With neither it is the slowest timescale, or for a ligand both `k_on` and `k_off`.
        target: the other end.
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
    ends = request.ends(source, target, MOST_SETS)
    is_auto = isinstance(lagtime, str) and lagtime == "auto"
    lag = 1 if is_auto else whole_number(lagtime, "lagtime", unless="'auto'")
    settings = settings_from(
        lag, with_pi_of(data, {"delay": "auto" if is_auto else 0, "sparse": True})
    )
    frames, known = frames_of(data.dtrajs, settings), KnownFits()
    with one_thread():
        if is_auto:
            settings = knowing_restarts(frames, settings, known)
            lag = shortest_converged_lag(frames, settings, data.time, known).lagtime
            settings = replace(settings, lagtime=min(lag, max(request.length // 4, 1)))
        counts = count_for(frames, settings)
        try:
            fit = fit_counts(counts, settings, None, known)
        except InputError:  # no state has been returned to
            fit = None
    resampling = Resampling.check("auto", 0.95, "auto", "auto", 0) if is_auto else None
    return planned(request, counts, fit, None, ends, resampling)


@one_thread()
def planned(
    request: Request,
    counts: Counts,
    fit: Fit | None,
    sets: Partition | None,
    ends: GivenEnds,
    resampling: Resampling | None,
) -> NextRuns:
    """The plan rests on a rough chain, which also has the states that were only entered or left.

    With `resampling`, it starts from the interval that a study with those error bars reports.
    """
    tally, lag, time = counts.raw, counts.lagtime, request.data.time
    if request.length <= lag:
        raise OptionError(
            f"Runs of {time.show(request.length)} add no transition at a lag of {time.show(lag)}. "
            f"Raise {option('length')}.",
            argument="length",
        )
    visits, n_steps = tally.visits, (request.length - lag) / lag
    chain = RoughChain.of(tally.pairs / lag, _UNSEEN / lag)
    is_inside = np.isin(np.arange(len(visits)), chain.states if chain else [])
    try:
        if chain is None or fit is None:
            raise ValueError("No two states are connected both ways.")
        aim = _Aim.of(chain, tally.labels, fit, sets, ends_on(request.data, ends))
        reported = aim.reported_spans(fit, resampling)
        share, notes = _exploring(aim, reported, visits, is_inside, request.length)
    except ValueError as error:
        aim, share = None, 1.0
        notes = [f"All runs start from the states seen least, as there is no aim yet. {error}"]
    n_exploring = int(share * request.n_runs + request.rng.random())
    rows = least_seen(tally.pairs, visits, n_exploring, n_steps, request.rng)
    reasons = np.where(is_inside[rows], _LEAST_SEEN, _OUTSIDE).tolist()
    value, spans = np.nan, np.full((2, 2), np.nan)
    if chain and aim:

        def with_runs(rows: np.ndarray) -> np.ndarray:
            starts = np.bincount(rows, minlength=len(visits))[chain.states].astype(float)
            return chain.starts + added_counts(chain, starts, n_steps)

        if n_aimed := request.n_runs - n_exploring:
            aimed = best_starts(chain, aim.need, with_runs(rows), n_aimed, n_steps)
            rows, reasons = (
                np.r_[chain.states[aimed], rows],
                [f"limits {aim.name}"] * n_aimed + reasons,
            )
        variances = [np.sum(aim.own_need / n) for n in (chain.starts, with_runs(rows))]
        value, spans = aim.frames * time.value, _spans(reported, *np.sqrt(variances))
    now, then = ((float(value / down), float(value * up)) for down, up in spans)
    states, name = tally.labels[rows], aim.name if aim else "the slowest timescale"
    frames = _frames_in(request.data.dtrajs, states, request.rng)
    return NextRuns(
        frames,
        states,
        reasons,
        request.length,
        name,
        value,
        now,
        then,
        time.unit,
        notes,
        request.data,
    )


@dataclass(frozen=True, eq=False)
class _Aim:
    """`need` decides where runs start, and `own_need` is that of the figure that is reported."""

    name: str
    frames: float  # the model's value; NaN if it has none yet
    rough_frames: float
    need: np.ndarray
    own_need: np.ndarray
    passage: Transition | None = None  # the figure, unless that is the slowest timescale

    def reported_spans(self, fit: Fit, resampling: Resampling | None) -> np.ndarray:
        """The factors from the figure down and up to the ends of its interval; NaN if unknown."""
        if resampling is None or not 0 < self.frames < np.inf:
            return np.full(2, np.nan)
        quantity = self.passage or SlowestTimes(N_TIMESCALES)
        found = measure(fit, {"aim": quantity}, resampling).finished(Workers()).estimates["aim"]
        if self.passage:
            found = found.part(0)
        else:
            found = bounded(found.part(CORRECTED, 0), lower_bound_cause(fit))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([found.value / found.low, found.high / found.value])

    @classmethod
    def of(
        cls,
        chain: RoughChain,
        labels: np.ndarray,
        fit: Fit,
        sets: Partition | None,
        ends: GivenEnds,
    ) -> "_Aim":
        """Raises a `ValueError` if an end has not been reached."""
        lag, gaps = fit.settings.lagtime, chain.modes[0]
        is_whole = (
            fit.sets.tally.visits[fit.sets.members(0)].sum()
            >= (1 - _APART) * fit.sets.tally.visits[chain.states].sum()
        )
        model = fit.chain() if is_whole and len(fit.labels) > 1 and fit.chain().connected else None
        # The counts include the recrossings that a delay takes out.
        recrossings = max(fit.corrections[0].factors[:1], default=1.0) if fit.corrections else 1.0
        if not (ends.are_given or ends.ligand):
            needs = timescale_needs(chain) * recrossings
            time = relaxation_times(model.slow(2)[0][1], lag) if model else np.nan
            hedged = needs @ (gaps[0] / gaps) ** 2  # a process that is nearly as slow may be slower
            return cls("the slowest timescale", float(time), lag / gaps[0], hedged, needs[:, 0])
        rough = Chain(chain.matrix, chain.pi, labels[chain.states], lag)
        within, sets = (
            (model, sets) if sets is not None and model else (rough, by_pcca(rough, None)[0])
        )
        paths = find_paths(ends, within, sets, FrameTime())
        source, target = (rough.select(end, "an end")[0] for end in (paths.source, paths.target))
        needs = passage_needs(chain, source, target) * recrossings
        time = np.nan
        if model and all((model.rows_of(end) >= 0).any() for end in (paths.source, paths.target)):
            start, end = (model.select(end, "an end")[0] for end in (paths.source, paths.target))
            time = np.average(model.passage_frames(end)[start], weights=model.pi[start])
        name, need = (
            ("the passage time", needs[:, 0])
            if ends.are_given
            else (_BOTH_RATES, needs.sum(axis=1))
        )
        return cls(name, float(time), np.inf, need, needs[:, 0], Transition.between(paths))


def _spans(reported: np.ndarray, error: float, error_afterwards: float) -> np.ndarray:
    """The factors down and up to the ends of the interval, in a row for now and one for afterwards.

    The errors are those of the logarithm, by the counts. They say by how much a reported interval
    shrinks, and stand in for an end that is not known.
    """
    by_counts = np.minimum(_NORMAL * error, 50)
    now = np.where(np.isnan(reported), by_counts, np.log(reported))
    afterwards = np.where(np.isfinite(now), now, by_counts) * error_afterwards / max(error, 1e-300)
    return np.exp([now, afterwards])


def _exploring(
    aim: _Aim, reported: np.ndarray, visits: np.ndarray, is_inside: np.ndarray, length: int
) -> tuple[float, list[str]]:
    """The share of the runs that start from the states seen least, and any note on that."""
    if np.fmax(aim.rough_frames, aim.frames) < _SLOW * length:
        text = "No process is known that is far slower than a run, so "
        search = "start from the states seen least, in search of one."
        if reported.prod() > PASSING_SPAN:  # the verdict asks for more of the one that is known
            return _WHILE_APART, [f"{text}half of the runs {search}"]
        return 1.0, [f"{text}all runs {search}"]
    if visits[~is_inside].sum() > _APART * visits.sum():
        return _WHILE_APART, [
            "Some runs share no state with the others, so half of the new ones explore."
        ]
    return _EXPLORING, []


def _frames_in(
    dtrajs: list[np.ndarray], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Different frames as far as there are any. First frames come last, as they may be restarts."""
    labels, starts = np.concatenate(dtrajs), np.cumsum([0, *map(len, dtrajs)])
    places = np.flatnonzero(np.isin(labels, states))
    places = places[np.lexsort((rng.random(len(places)), np.isin(places, starts), labels[places]))]
    first, last = (np.searchsorted(labels[places], states, side) for side in ("left", "right"))
    order = np.argsort(states, kind="stable")
    rank = np.empty(len(states), dtype=int)
    rank[order] = np.arange(len(states)) - np.searchsorted(states[order], states[order])
    chosen = places[first + rank % (last - first)]
    runs = np.searchsorted(starts, chosen, "right") - 1
    return np.c_[runs, chosen - starts[runs]]
