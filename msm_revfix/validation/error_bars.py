"""Bootstrap error bars for timescales, populations and any function of the model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.chains.checks import whole_number
from msm_revfix.chains.dtrajs import check_dtrajs
from msm_revfix.msm.estimation import estimate
from msm_revfix.msm.fit_warnings import DroppedStatesWarning, raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.timescales import slowest
from msm_revfix.presentation.axes import axes_or_new, finish_process_axes
from msm_revfix.presentation.tables import Table, Tabulated
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.parallel import one_thread
from msm_revfix.validation.fitting import for_spectra, settings_from
from msm_revfix.validation.resampling import check_confidence, count_units, interval, resample

_LOST = 0.05  # of the population; a resample that loses more has lost part of the kinetics
_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value from all the data, its interval, and its value in each resample (first axis)."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult(Tabulated):
    """What `bootstrap` returns.

    Attributes:
        model: the model of all the data.
        timescales: an `Estimate` with `value`, `low`, `high` and `samples`, in `time_unit`.
        populations: the same for each of `labels`. A state that a resample lost counts as 0.
        statistic: the same for your function, or None.
        n_units, resampled: how many "trajectories" or "blocks" were resampled.
        n_incomplete: the resamples that lost states.
        n_failed: the resamples that gave no model, or in which `statistic` failed. They are NaN
            in `samples`, and left out of the intervals.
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

    def _table(self) -> Table:
        shown = np.sort(np.argsort(-self.populations.value, kind="stable")[:_SHOWN])
        named: list[tuple[str, Estimate, Any]] = [
            (f"timescale {k + 1} ({self.time_unit})", self.timescales, k)
            for k in np.flatnonzero(~np.isnan(self.timescales.value))
        ]
        named += [(f"population of {self.labels[k]}", self.populations, k) for k in shown]
        if self.statistic is not None:
            places = list(np.ndindex(self.statistic.value.shape))[:_SHOWN]
            named += [(f"statistic{list(k) or ''}", self.statistic, k) for k in places]
        notes = [
            f"{self.confidence:.0%} intervals from {len(self.timescales.samples)} resamples of "
            f"{self.n_units} {self.resampled}; {self.n_incomplete} lost states and "
            f"{self.n_failed} failed."
        ]
        if len(self.labels) > _SHOWN:
            notes.append(f"The {_SHOWN} most populated of {len(self.labels)} states are shown.")
        rows = [(name, e.value[k], e.low[k], e.high[k]) for name, e, k in named]
        return Table(("quantity", "estimate", "low", "high"), rows, notes)

    def plot(self, ax: Any = None) -> Any:
        """The timescales with their intervals. Returns the axes."""
        ax, times = axes_or_new(ax), self.timescales
        numbers = np.arange(1, len(times.value) + 1)
        ax.vlines(numbers, times.low, times.high, label=f"{self.confidence:.0%} interval")
        ax.plot(numbers, times.value, "o", label="estimate")
        return finish_process_axes(ax, numbers, self.time_unit)


def bootstrap(
    dtrajs: Any,
    lagtime: int,
    *,
    statistic: Callable[[ReversibleMSM], Any] | None = None,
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
    """Error bars from refitting the model to resampled trajectories, or blocks of them.

    Args:
        dtrajs, lagtime: as for `RiemannianReversibleMSM`.
        statistic: a function from a model to a number or an array of fixed shape. A resample
            can lose states, so look them up by label: `model.indices([3, 7])`.
        n_samples: the number of resamples.
        n_timescales: how many of the slowest timescales to follow.
        confidence: the level of the intervals.
        block_length: frames a block, or None for whole trajectories. "auto" takes whole ones if
            they weigh as much as ten of equal length, and else cuts the data into 40 blocks.
        frame_time: the time between frames, such as "2 ps".
        n_jobs: joblib workers. The result does not depend on it.
        progress: show a progress bar.
        random_state: seeds the resampling.
        **params: any other parameter of `RiemannianReversibleMSM`.
    """
    settings, time = settings_from(lagtime, params), FrameTime.parse(frame_time)
    n_samples, confidence = whole_number(n_samples, "n_samples", 2), check_confidence(confidence)
    n_timescales = whole_number(n_timescales, "n_timescales")
    seed = int(np.random.default_rng(random_state).integers(2**31))
    fast = settings if statistic else for_spectra(settings)
    units = count_units(check_dtrajs(dtrajs), fast, block_length, n_jobs)
    with one_thread():
        model = estimate(units.whole(), settings)
        labels, pi = model.state_symbols(), model.stationary_distribution
        value = np.asarray(statistic(model) if statistic else 0.0, dtype=float)
        timescales = slowest(model, n_timescales) * time.value
    raise_warnings(model.fit_warnings)

    measure = partial(_measure, labels, n_timescales, statistic, value.shape)
    results = resample(units, measure, n_samples, seed, n_jobs=n_jobs, progress=progress)
    missing = (timescales * np.nan, pi * np.nan, None)
    times, populations, values = zip(*(result or missing for result in results), strict=True)
    lost = np.array(populations) == 0
    n_failed = sum(v is None for v in values)
    _warn(int(np.sum(lost @ pi > _LOST)), n_failed, n_samples, confidence)

    def summary(value: np.ndarray, samples: Any) -> Estimate:
        samples = np.array(samples)
        return Estimate(value, *interval(value, samples, confidence, len(units)), samples)

    filled = [value * np.nan if v is None else v for v in values]
    return BootstrapResult(
        model=model,
        labels=labels,
        timescales=summary(timescales, np.array(times) * time.value),
        populations=summary(pi, populations),
        statistic=summary(value, filled) if statistic else None,
        confidence=confidence,
        n_units=len(units),
        resampled=units.kind,
        n_incomplete=int(lost.any(axis=1).sum()),
        n_failed=n_failed,
        time_unit=time.unit,
    )


def _measure(
    labels: np.ndarray,
    n_timescales: int,
    statistic: Callable | None,
    shape: tuple[int, ...],
    model: ReversibleMSM,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    timescales = slowest(model, n_timescales)
    populations = np.append(model.stationary_distribution, 0.0)[model.transform(labels)]
    try:
        value = np.asarray(statistic(model) if statistic else 0.0, dtype=float)
    except (ValueError, LookupError, ArithmeticError):  # it worked on all the data
        return timescales, populations, None
    return timescales, populations, value if value.shape == shape else None


def _warn(n_broken: int, n_failed: int, n_samples: int, confidence: float) -> None:
    """Warn when there are enough of either to move an end of the interval."""
    tail = n_samples * (1 - confidence) / 2
    causes = [f"{n_broken} lost more than {_LOST:.0%} of the population"] * (n_broken > tail)
    causes += [f"{n_failed} failed and are left out"] * (n_failed > tail)
    if causes:
        warnings.warn(
            f"Of {n_samples} resamples, {' and '.join(causes)}. Some states or transitions occur "
            "in very few trajectories or blocks, so the intervals are rough. Sample them more.",
            DroppedStatesWarning,
            stacklevel=3,
        )
