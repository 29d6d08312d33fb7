"""Quantities of one fit with their error bars, by projection or by refitting."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msm_revfix.msm.estimation import fit_counts
from msm_revfix.msm.fit import Fit, Guess
from msm_revfix.msm.settings import Settings
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.validation.events import Bounds, can_project
from msm_revfix.validation.projection import project
from msm_revfix.validation.quantities import Quantity
from msm_revfix.validation.resampled_delay import full_data_estimates, resampled_delays
from msm_revfix.validation.resampling import Estimate, Resampling, Units
from msm_revfix.validation.unit_counts import UnitCounts, frames_behind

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
    units: Units | None = None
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
        if resampling.method == "projected" or can_project(projection):
            samples = {k: q.projected(projection, values[k])[1:] for k, q in quantities.items()}
            return Measured(estimates | intervals.estimates(samples), "projected", units)
    settings = replace(fit.settings, check_kinetics=False, auto_delay=False)
    intervals = replace(intervals, resampling=resampling.for_refits(fit.sets.counts.nnz))
    delays = resampled_delays(fit, units, intervals.resampling.draws(units)).tolist()
    trials = [q.trial_delay for q in quantities.values() if q.trial_delay]
    guess = replace(Guess.of(fit), precedents=full_data_estimates(fit, delays + trials))
    refits = Refits(UnitCounts.of(fit, units), settings, delays, guess, quantities, intervals)
    return Measured(estimates, "refit", units, refits)


@dataclass(frozen=True, eq=False)
class Intervals:
    """All but the samples that is needed to put intervals on `values`."""

    values: Values
    resampling: Resampling
    units: Units
    least: dict[str, Bounds]

    @classmethod
    def of(
        cls, fit: Fit, quantities: Quantities, values: Values, resampling: Resampling, units: Units
    ) -> "Intervals":
        # With twice the tails, these bind only where the resamples are too narrow. They never are
        # under a prescribed pi, where a rate follows the counts against a fixed exposure.
        tail, bounded = min(1 - resampling.confidence, 0.5), fit.settings.pi is None
        least = {
            k: q.least_interval(fit, values[k], tail) for k, q in quantities.items() if bounded
        }
        return cls(values, resampling, units, least)

    def estimates(self, samples: Values) -> dict[str, Estimate]:
        found = {
            k: self.resampling.estimate(v, samples[k], self.units) for k, v in self.values.items()
        }
        return found | {name: found[name].stretched(*bounds) for name, bounds in self.least.items()}


@dataclass(frozen=True, eq=False)
class Refits:
    counts: UnitCounts
    settings: Settings
    delays: list[int]  # of each resample
    guess: Guess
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
            settings = replace(self.settings, delay=self.delays[number])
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
