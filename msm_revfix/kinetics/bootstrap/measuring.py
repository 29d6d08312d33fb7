"""Quantities with their error bars, by projection or by refitting: of one fit, or at many lags."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.messages import FactWarning
from msm_revfix.core.parallel import one_thread, run_tasks
from msm_revfix.kinetics.bootstrap.events import Bounds, can_project
from msm_revfix.kinetics.bootstrap.projection import project
from msm_revfix.kinetics.bootstrap.quantities import Quantity
from msm_revfix.kinetics.bootstrap.resampling import (
    BootstrapBlocks,
    Estimate,
    Resampling,
    UnitCounts,
    frames_behind,
)
from msm_revfix.kinetics.lag_convergence import LagEvidence, LagFinding, judge_lag
from msm_revfix.kinetics.lower_bound import Cause, lower_bound_cause
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.delay.correction import delay_choice
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.fit import Fit, KnownFits, WarmStart
from msm_revfix.msm.settings import Settings

_BATCHES = 32

Quantities = dict[str, Quantity]
Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None = None
    progress: bool = False


@dataclass(frozen=True, eq=False)
class Measured:
    """`method` is "projected" or "refit", or None without error bars."""

    estimates: dict[str, Estimate]
    method: str | None = None
    units: BootstrapBlocks | None = None
    pending: "Refits | None" = None

    def finished(self, workers: Workers) -> "Measured":
        """With the refits done, if any are needed."""
        if self.pending is None:
            return self
        return replace(self, estimates=self.estimates | self.pending.run(workers), pending=None)


def measure(fit: Fit, quantities: Quantities, resampling: Resampling) -> Measured:
    """The values and any projected error bars. Refits are left pending, for many workers."""
    estimates = {name: Estimate.bare(quantity.of(fit)) for name, quantity in quantities.items()}
    quantities = {name: q for name, q in quantities.items() if q.has_error_bars}
    values = {name: estimates[name].value for name in quantities}
    units = resampling.units(frames_behind(fit), fit.settings.lagtime)
    if not resampling.n_samples or len(units) < 2:
        return Measured(estimates, units=units)
    intervals = Intervals.of(fit, quantities, values, resampling, units)
    if resampling.method != "refit" and len(fit.labels) > 1:
        projection = project(fit, units, resampling)
        is_rare = any(quantity.needs_refits(fit) for quantity in quantities.values())
        if resampling.method == "projected" or (not is_rare and can_project(projection)):
            samples = {k: q.projected(projection, values[k])[1:] for k, q in quantities.items()}
            return Measured(estimates | intervals.estimates(samples), "projected", units)
    settings = replace(fit.settings, check_kinetics=False, auto_delay=False)
    intervals = replace(intervals, resampling=resampling.for_refits(fit.sets.counts.nnz))
    guess = replace(WarmStart.of(fit), full_data=fit.two_lag)
    refits = Refits(UnitCounts.of(fit, units), settings, guess, quantities, intervals)
    return Measured(estimates, "refit", units, refits)


@dataclass(frozen=True, eq=False)
class Intervals:
    """All but the samples that is needed to put intervals on `values`."""

    values: Values
    resampling: Resampling
    units: BootstrapBlocks
    least: dict[str, Bounds]

    @classmethod
    def of(
        cls,
        fit: Fit,
        quantities: Quantities,
        values: Values,
        resampling: Resampling,
        units: BootstrapBlocks,
    ) -> "Intervals":
        # With twice the tails, these bind only where the resamples are too narrow. They never are
        # under a prescribed pi, where a rate follows the counts against a fixed exposure.
        tail, bounded = min(1 - resampling.confidence, 0.5), fit.settings.pi is None
        least = {
            k: q.least_interval(fit, values[k], tail) for k, q in quantities.items() if bounded
        }
        if fit.settings.auto_delay and not started_on_barrier(fit):
            for name, quantity in quantities.items():
                low, high = least.get(name, (values[name], values[name]))
                least[name] = low, np.fmax(high, _at_most(fit, quantity, values[name], tail))
        return cls(values, resampling, units, least)

    def estimates(self, samples: Values) -> dict[str, Estimate]:
        found = {
            k: self.resampling.estimate(v, samples[k], self.units) for k, v in self.values.items()
        }
        return found | {name: found[name].stretched(*bounds) for name, bounds in self.least.items()}


def _at_most(fit: Fit, quantity: Quantity, value: np.ndarray, tail: float) -> np.ndarray:
    """How long the slow times may be, where the runs are too short for the delay that they need."""
    if (choice := delay_choice(fit)) is None:
        return value
    # A time that the slowest process makes is about as long as its timescale, or longer.
    is_slow = quantity.is_time & (2 * value * choice.chosen.rate > 1)
    return np.where(is_slow, choice.possible_growth(-ndtri(tail / 2)) * value, value)


@dataclass(frozen=True, eq=False)
class Refits:
    counts: UnitCounts
    settings: Settings
    guess: WarmStart
    quantities: Quantities
    intervals: Intervals

    def run(self, workers: Workers) -> dict[str, Estimate]:
        # In batches, as each task carries the counts with it.
        n_samples = self.intervals.resampling.n_samples
        batches = np.array_split(np.arange(n_samples), min(n_samples, _BATCHES))
        task = partial(_refit_batch, self)
        drawn = [
            v for batch in run_tasks(task, batches, "Bootstrap", **vars(workers)) for v in batch
        ]
        return self.intervals.estimates(
            {k: np.array([d[k] for d in drawn]) for k in self.quantities}
        )

    def sample(self, number: int) -> Values:
        """NaN where the resample gives no model, or a quantity fails on it."""
        found = {name: value * np.nan for name, value in self.intervals.values.items()}
        times = self.intervals.resampling.draw(self.counts.units, number)
        try:
            settings = self.intervals.resampling.settings(self.settings, number)
            fit = fit_counts(self.counts.counts(times), settings, self.guess)
        except ValueError:
            return found
        for name, quantity in self.quantities.items():
            try:
                value = quantity.of(fit)
            except (ValueError, LookupError, ArithmeticError):  # it worked on all the data
                continue
            if value.shape == found[name].shape:
                found[name] = value
        return found


def _refit_batch(refits: Refits, numbers: np.ndarray) -> list[Values]:
    return [refits.sample(number) for number in numbers]


@dataclass(frozen=True, eq=False)
class AtLag:
    """`n_states` is 0, and nothing is measured, where the lag could not be fitted."""

    measured: Measured
    n_states: int = 0
    weights: str | None = None
    warnings: list[Warning] = field(default_factory=list)
    delay: int = 0
    evidence: LagEvidence | None = None  # this and the next only where timescales were asked for
    lower_bound: Cause = ""


@dataclass(frozen=True, eq=False)
class Scanned:
    by_lag: dict[int, AtLag]

    def stacked(self, name: str) -> Estimate:
        """One entry a lag, NaN where there is none."""
        found = [at.measured.estimates.get(name) for at in self.by_lag.values()]
        missing = Estimate.bare(next(filter(None, found)).value * np.nan)
        return Estimate.stack([estimate or missing for estimate in found])

    def finding(self, lag: int) -> LagFinding:
        """Whether the slow timescales have converged at one of the lags."""
        return judge_lag(lag, list(self.by_lag), lambda other: self.by_lag[other].evidence)

    @property
    def weights(self) -> str | None:
        return "counts" if any(at.weights for at in self.by_lag.values()) else None

    @property
    def methods(self) -> list[str | None]:
        return [at.measured.method for at in self.by_lag.values()]

    @property
    def warnings(self) -> list[Warning]:
        lags = self.by_lag.items()
        return [
            w.at_lag(lag) if isinstance(w, FactWarning) else type(w)(f"Lag {lag}: {w}")
            for lag, at in lags
            for w in at.warnings
        ]


@dataclass(frozen=True, eq=False)
class Scan:
    frames: Frames
    settings: Settings
    resampling: Resampling
    workers: Workers = field(default_factory=Workers)
    known: KnownFits | None = None

    def run(self, wanted: dict[int, Quantities]) -> Scanned:
        """If one lag needs count weights, all get them."""
        found = Scanned(self._each(wanted, None))
        if not any(at.n_states for at in found.by_lag.values()):
            raise ValueError(f"No lag could be fitted. {found.warnings[0]}")
        if self.settings.weights == "auto" and found.weights:
            again = {lag: wanted[lag] for lag, at in found.by_lag.items() if not at.weights}
            weighted = replace(self, settings=replace(self.settings, weights="counts"))
            found.by_lag.update(weighted._each(again, None))
        return self._finished(found.by_lag)

    def around(self, fit: Fit, wanted: dict[int, Quantities], elsewhere: str = "") -> Scanned:
        """With the weights of `fit`, which serves for its own lag and as a start for the others.

        `elsewhere` is another method for the error bars at those.
        """
        lagtime = fit.settings.lagtime
        with one_thread():
            own = self._measure(fit, wanted[lagtime])
        settings = replace(self.settings, weights=fit.settings.weights)
        resampling = replace(self.resampling, method=elsewhere or self.resampling.method)
        scan = replace(self, settings=settings, resampling=resampling)
        others = scan._each({k: v for k, v in wanted.items() if k != lagtime}, WarmStart.of(fit))
        return self._finished(dict(sorted((others | {lagtime: own}).items())))

    def _each(self, wanted: dict[int, Quantities], guess: WarmStart | None) -> dict[int, AtLag]:
        results = run_tasks(
            partial(self.at, guess), list(wanted.items()), "Lags", **vars(self.workers)
        )
        return dict(zip(wanted, results, strict=True))

    def _finished(self, by_lag: dict[int, AtLag]) -> Scanned:
        lags = by_lag.items()
        return Scanned(
            {k: replace(at, measured=at.measured.finished(self.workers)) for k, at in lags}
        )

    def at(self, guess: WarmStart | None, job: tuple[int, Quantities]) -> AtLag:
        settings = replace(self.settings, lagtime=job[0], sparse=True)
        try:
            fit = fit_counts(count_for(self.frames, settings), settings, guess, self.known)
            return self._measure(fit, job[1])
        except ValueError as error:
            return AtLag(Measured({}), warnings=[UserWarning(f"not fitted. {error}")])

    def _measure(self, fit: Fit, quantities: Quantities) -> AtLag:
        measured, warnings = measure(fit, quantities, self.resampling), list(fit.warnings)
        if self.resampling.n_samples and measured.method is None:
            warnings.append(UserWarning("no error bars, as there is only one block to resample."))
        found = AtLag(measured, len(fit.labels), fit.settings.weights, warnings, fit.settings.delay)
        if "timescales" not in quantities:
            return found
        return replace(found, evidence=LagEvidence.of(fit), lower_bound=lower_bound_cause(fit))
