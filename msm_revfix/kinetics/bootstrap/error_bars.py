"""The public `bootstrap`: a study's error bars, for one model and any function of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.core.messages import warn_caller
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.core.units import suited
from msm_revfix.kinetics.bootstrap.measuring import Quantities, Workers, measure
from msm_revfix.kinetics.bootstrap.quantities import (
    CORRECTED,
    MacrostatePopulations,
    PassageTimes,
    Populations,
    SlowestTimes,
    Statistic,
    Transition,
)
from msm_revfix.kinetics.bootstrap.resampling import Estimate, Resampling, without_samples
from msm_revfix.kinetics.macrostates import MetastableSets, metastable_sets
from msm_revfix.kinetics.paths import TransitionPaths, transition_paths
from msm_revfix.msm.estimation import assemble, count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import DroppedStatesWarning, raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.report.axes import axes_or_new, draw_log_intervals, finish_process_axes

# A resample that loses more than this share of the population has lost part of the kinetics, and
# counts towards a warning. Losing a few rare states is usual, and does no harm.
_LOST = 0.05
# The states, and the entries of a statistic, that are printed, so that the table fits a screen.
_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult(Tabulated):
    """What `bootstrap` returns.

    Attributes:
        model: the model of all the data.
        labels: the label of each of its states.
        timescales: an `Estimate` with `value`, `low`, `high` and `samples`, in `time_unit`.
        populations: the same for each of `labels`. A state that a resample lost counts as 0.
        statistic: the same for your function, or None.
        confidence: that of the intervals, such as 0.95.
        n_units: how many trajectories or blocks were resampled.
        resampled: which of the two they were: "trajectories" or "blocks".
        n_incomplete: the resamples that lost states.
        n_failed: the resamples that gave no model, or in which `statistic` failed. They are NaN in
            `samples`, and left out of the intervals.
        time_unit: the unit of the times.
        method: "projected" or "refit".
        sets: with `sets`, what `metastable_sets` gives for the model; else None.
        set_populations: with `sets`, an `Estimate` for each macrostate.
        passage_times: with `sets`, an `Estimate` of the mean first-passage time from macrostate
            `i` to macrostate `j`.
        paths: with a `source` or a `target`, what `transition_paths` gives for the model, with the
            intervals of its passage time and its rate.
    """

    model: ReversibleMSM
    labels: np.ndarray
    timescales: Estimate
    populations: Estimate
    statistic: Estimate | None
    confidence: float
    n_units: int
    resampled: str
    n_incomplete: int
    n_failed: int
    time_unit: str
    method: str = "refit"
    sets: MetastableSets | None = None
    set_populations: Estimate | None = None
    passage_times: Estimate | None = None
    paths: TransitionPaths | None = None

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.timescales.value)
        rows = []

        def add(name: str, estimate: Estimate, index: Any, scale: float = 1) -> None:
            numbers = without_samples(estimate).values()
            rows.append((name, *(scale * array[index] for array in numbers)))

        for k in np.flatnonzero(~np.isnan(self.timescales.value)):
            add(f"timescale {k + 1} ({unit})", self.timescales, k, factor)
        for k in np.sort(np.argsort(-self.populations.value, kind="stable")[:_SHOWN]):
            add(f"population of {self.labels[k]}", self.populations, k)
        if self.sets and self.set_populations and self.passage_times:
            names = self.sets.names
            for number, name in enumerate(names):
                add(f"population of {name}", self.set_populations, number)
            for i, j in np.argwhere(~np.isnan(self.passage_times.value)):
                add(f"{names[i]} to {names[j]} ({unit})", self.passage_times, (i, j), factor)
        if self.statistic is not None:
            for index in list(np.ndindex(self.statistic.value.shape))[:_SHOWN]:
                add(f"statistic{list(index) or ''}", self.statistic, index)
        paths = self.paths
        if paths is not None:
            passage = factor * np.array([paths.mfpt, paths.mfpt_low, paths.mfpt_high])
            rows.append((f"{paths.description} ({unit})", *passage))
        notes = [
            f"{self.confidence:.0%} intervals from {len(self.timescales.samples)} resamples of "
            f"{self.n_units} {self.resampled} ({self.method}); {self.n_incomplete} lost states and "
            f"{self.n_failed} failed."
        ]
        if len(self.labels) > _SHOWN:
            notes.append(f"The {_SHOWN} most populated of {len(self.labels)} states are shown.")
        return Table(("quantity", "estimate", "low", "high"), rows, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the timescales with their intervals.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        times = self.timescales
        numbers = np.arange(1, len(times.value) + 1)
        label = f"{self.confidence:.0%} interval"
        draw_log_intervals(ax, numbers, times.value, times.low, times.high, label=label)
        ax.plot(numbers, times.value, "o", label="estimate")
        return finish_process_axes(ax, times.value, self.time_unit)


def bootstrap(
    dtrajs: Any,
    lagtime: int,
    *,
    statistic: Callable[[ReversibleMSM], Any] | None = None,
    sets: Any = None,
    source: Any = None,
    target: Any = None,
    method: str = "auto",
    n_samples: int = 200,
    n_timescales: int = 3,
    confidence: float = 0.95,
    block_length: int | str | None = "auto",
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    random_state: Any = None,
    **params: Any,
) -> BootstrapResult:
    """Error bars from resampling the trajectories, or blocks of them.

    Args:
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        lagtime: the lag in frames.
        statistic: a function from a model to a number or an array of fixed shape. A resample
            can lose states, so look them up by label: `model.indices([3, 7])`.
        sets: adds the populations of macrostates, and the mean first-passage times between them.
            Give their number for PCCA+, or their labels as `metastable_sets` takes or returns
            them.
        source: adds the passage time and the rate from here, given as to `transition_paths`.
        target: where that passage ends.
        method: "refit" fits a model to each resample. "projected" resamples a few sums over the
            frames, which is the same to first order, and far faster. "auto" projects, unless
            there is a `statistic`, or the slowest process was seen too rarely.
        n_samples: the number of resamples.
        n_timescales: how many of the slowest timescales to follow.
        confidence: the probability that an interval should hold the true value.
        block_length: frames a block, or None for whole trajectories. "auto" takes whole ones if
            they weigh as much as ten of equal length, and else cuts the data into 40 blocks. Over
            2,000 trajectories make 200 blocks of whole ones.
        frame_time: the time between frames, such as "2 ps".
        n_jobs: joblib workers. The result does not depend on it.
        progress: show a progress bar.
        random_state: seeds the resampling.
        **params: any other parameter of `RiemannianReversibleMSM`.

    Returns:
        The model of all the data, and an interval for each quantity.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(50_000) < 0.01) % 2
        >>> slowest = mr.bootstrap(path, 1, random_state=0).timescales
        >>> bool(slowest.low[0] < -1 / np.log(0.98) < slowest.high[0])
        True
    """
    settings = settings_from(lagtime, with_pi_of(dtrajs, params))
    time = frame_time_of(dtrajs, frame_time)
    n_samples = whole_number(n_samples, "n_samples", 2)
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    if isinstance(resampling.block_length, int):
        whole_number(block_length, "block_length", settings.lagtime, unless="'auto' or None")
    times = SlowestTimes(whole_number(n_timescales, "n_timescales"), oscillations=True)
    quantities: Quantities = {"timescales": times}
    if statistic is not None:
        quantities["statistic"] = Statistic(statistic)

    frames = frames_of(dtrajs, settings)
    counts = count_for(frames, settings)
    with one_thread():
        fit = fit_counts(counts, settings)
        model = assemble(fit, counts.full, counts.mode)
        quantities["populations"] = Populations(fit.labels)
        found = None
        if sets is not None:
            found = metastable_sets(model, sets, frame_time=time)
            quantities["set_populations"] = MacrostatePopulations(found)
            quantities["passage_times"] = PassageTimes(found)
        paths = None
        if source is not None or target is not None:
            paths = transition_paths(model, source, target, sets=found, frame_time=time)
            quantities["transition"] = Transition.between(paths)
        measured = measure(fit, quantities, resampling)
    if measured.method is None:
        raise ValueError(
            "There is only one trajectory or block to resample. Use a shorter block_length or "
            "lagtime, or more data."
        )
    raise_warnings(model.fit_warnings)
    estimates = measured.finished(Workers(n_jobs, progress)).estimates

    populations = estimates["populations"]
    passage = estimates.get("passage_times")
    lost = populations.samples == 0
    n_failed = _n_failed(estimates)
    _warn_if_rough(int(np.sum(lost @ populations.value > _LOST)), n_failed, resampling)
    blocks = resampling.blocks(frames, settings.lagtime)
    are_whole_runs = np.array_equal(blocks.cuts, frames.blocks(settings.lagtime, np.inf))
    return BootstrapResult(
        model=model,
        labels=model.state_symbols(),
        timescales=estimates["timescales"].part(CORRECTED).scaled(time.value),
        populations=populations,
        statistic=estimates.get("statistic"),
        confidence=resampling.confidence,
        n_units=len(blocks),
        resampled="trajectories" if are_whole_runs else "blocks",
        n_incomplete=int(lost.any(axis=1).sum()),
        n_failed=n_failed,
        time_unit=time.unit,
        method=measured.method,
        sets=found,
        set_populations=estimates.get("set_populations"),
        passage_times=passage and passage.scaled(time.value),
        paths=paths and Transition.with_intervals(paths, estimates["transition"]),
    )


def _n_failed(estimates: dict[str, Estimate]) -> int:
    """The number of resamples that gave no model, or in which the statistic failed."""
    failed = np.isnan(estimates["populations"].samples[:, 0])
    statistic = estimates.get("statistic")
    if statistic and not np.isnan(statistic.value).all():
        failed |= np.isnan(statistic.samples).reshape(len(failed), -1).all(axis=1)
    return int(failed.sum())


def _warn_if_rough(n_incomplete: int, n_failed: int, resampling: Resampling) -> None:
    """Warn if enough resamples lost states, or failed, to move an end of an interval."""
    n_samples = resampling.n_samples
    n_in_tail = n_samples * (1 - resampling.confidence) / 2
    causes = []
    if n_incomplete > n_in_tail:
        causes.append(f"{n_incomplete} lost more than {_LOST:.0%} of the population")
    if n_failed > n_in_tail:
        causes.append(f"{n_failed} failed and are left out")
    if causes:
        message = (
            f"Of {n_samples} resamples, {' and '.join(causes)}. Some states or transitions occur "
            "in very few trajectories or blocks, so the intervals are rough. Sample them more."
        )
        warning = DroppedStatesWarning(
            message, cause="resamples", n_incomplete=n_incomplete, n_failed=n_failed
        )
        warn_caller(warning)
