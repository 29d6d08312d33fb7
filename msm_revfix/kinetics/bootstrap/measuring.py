"""Measuring quantities with their error bars, for one fit or at many lags.

`measure` chooses between projection and refits. `Scan` does so at each of several lags. Studies,
`bootstrap` and `implied_timescales` all get their error bars from here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib.parallel import get_active_backend

from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.messages import FactWarning
from msm_revfix.core.parallel import one_thread, run_tasks
from msm_revfix.kinetics.bootstrap.events import can_project
from msm_revfix.kinetics.bootstrap.projection import project
from msm_revfix.kinetics.bootstrap.quantities import Quantity
from msm_revfix.kinetics.bootstrap.resampling import (
    BlockCounts,
    BootstrapBlocks,
    Estimate,
    Resampling,
    frames_behind,
)
from msm_revfix.kinetics.lag_convergence import LagEvidence, LagFinding, judge_lag, standard_errors
from msm_revfix.kinetics.lower_bound import Cause, lower_bound_cause
from msm_revfix.msm.barrier_starts import started_on_barrier
from msm_revfix.msm.delay.correction import delay_choice
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.fit import Fit, KnownFits, WarmStart
from msm_revfix.msm.settings import Settings

# The tasks that the refits are split into. Each carries a copy of the counts to its worker, so
# more tasks would cost more copying, and fewer would leave workers idle.
_BATCHES = 32
# Smaller models spend their time in Python itself, where threads only get in each other's way.
_STATES_FOR_THREADS = 400

Quantities = dict[str, Quantity]
Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Workers:
    """How many joblib workers share the tasks, and whether a progress bar is shown."""

    n_jobs: int | None = None
    progress: bool = False

    def map(self, function: Callable, items: Sequence, description: str, n_states: int) -> Iterator:
        """Run tasks on models with about so many states."""
        in_threads = getattr(get_active_backend()[0], "uses_threads", False)
        n_jobs = 1 if in_threads and n_states < _STATES_FOR_THREADS else self.n_jobs
        return run_tasks(function, items, description, n_jobs=n_jobs, progress=self.progress)


@dataclass(frozen=True, eq=False)
class Measured:
    """The estimate of each quantity, by its name.

    Attributes:
        method: "projected" or "refit"; or None if there are no error bars.
        pending: refits that have yet to be run. Until then the estimates have no error bars.
    """

    estimates: dict[str, Estimate]
    method: str | None = None
    pending: "Refits | None" = None

    def finished(self, workers: Workers) -> "Measured":
        """Run the pending refits, if there are any."""
        if self.pending is None:
            return self
        return Measured(self.estimates | self.pending.run(workers), self.method)


def measure(fit: Fit, quantities: Quantities, resampling: Resampling) -> Measured:
    """Measure the quantities, and project their error bars where that is sound.

    Refits are left pending, so that a caller that measures within a worker can later spread them
    over all the workers.
    """
    estimates = {name: Estimate.bare(quantity.of(fit)) for name, quantity in quantities.items()}
    blocks = resampling.blocks(frames_behind(fit), fit.settings.lagtime)
    if not resampling.n_samples or len(blocks) < 2:
        return Measured(estimates)
    quantities = {name: q for name, q in quantities.items() if q.has_error_bars}
    least = {
        name: _least_interval(fit, quantity, estimates[name], resampling.confidence)
        for name, quantity in quantities.items()
    }
    if resampling.method != "refit" and len(fit.labels) > 1:
        projection = project(fit, blocks, resampling)
        needs_refits = any(quantity.needs_refits(fit) for quantity in quantities.values())
        if resampling.method == "projected" or (not needs_refits and can_project(projection)):
            for name, quantity in quantities.items():
                samples = quantity.projected(projection, least[name].value)[1:]
                estimates[name] = _widened(least[name], samples, resampling, blocks)
            return Measured(estimates, "projected")
    return Measured(estimates, "refit", Refits(fit, quantities, least, resampling, blocks))


def _least_interval(fit: Fit, quantity: Quantity, bare: Estimate, confidence: float) -> Estimate:
    """The value with the range that its interval must hold, for what no resample can show."""
    # With twice the usual tails, this range binds only where the resamples are too narrow.
    tail = min(1 - confidence, 0.5)
    low = high = value = bare.value
    # Under a prescribed pi, a rate follows the counts against a fixed exposure. Resamples show
    # that noise in full, however few the events are.
    if fit.settings.pi is None:
        low, high = quantity.least_interval(fit, value, tail)
    # The runs may be too short for the delay that they need. The slowest process could then be
    # slower, and with it every time that is about as long as its timescale, or longer.
    choice = fit.settings.auto_delay and not started_on_barrier(fit) and delay_choice(fit)
    if choice:
        is_slow = quantity.is_time & (2 * value * choice.chosen.rate > 1)
        growth = choice.possible_growth(standard_errors(tail))
        high = np.fmax(high, np.where(is_slow, growth * value, value))
    return replace(bare, low=low, high=high)


def _widened(
    least: Estimate, samples: np.ndarray, resampling: Resampling, blocks: BootstrapBlocks
) -> Estimate:
    """The estimate from these samples, with an interval that also holds the `least` one."""
    return resampling.estimate(least.value, samples, blocks).stretched(least.low, least.high)


class Refits:
    """Error bars from a new fit to each resample, with the weights and the delay of the data's.

    `least` has each quantity's value on all the data, and the range that its interval must hold.
    """

    def __init__(
        self,
        fit: Fit,
        quantities: Quantities,
        least: dict[str, Estimate],
        resampling: Resampling,
        blocks: BootstrapBlocks,
    ) -> None:
        self._quantities = quantities
        self._least = least
        self._n_states = len(fit.labels)
        self._resampling = resampling.for_refits(fit.sets.counts.nnz)
        self._blocks = blocks
        self._counts = BlockCounts(fit, blocks)
        self._settings = replace(fit.settings, check_kinetics=False, auto_delay=False)
        self._guess = replace(WarmStart.of(fit), full_data=fit.two_lag)

    def run(self, workers: Workers) -> dict[str, Estimate]:
        n_samples = self._resampling.n_samples
        batches = np.array_split(np.arange(n_samples), min(n_samples, _BATCHES))
        done = workers.map(self._batch, batches, "Bootstrap", self._n_states)
        drawn = [one for batch in done for one in batch]
        estimates = {}
        for name, least in self._least.items():
            samples = np.array([one[name] for one in drawn])
            estimates[name] = _widened(least, samples, self._resampling, self._blocks)
        return estimates

    def _batch(self, numbers: np.ndarray) -> list[Values]:
        return [self._sample(number) for number in numbers]

    def _sample(self, number: int) -> Values:
        """The values in one resample. They are NaN if it gives no model, or a quantity fails."""
        found = {name: least.value * np.nan for name, least in self._least.items()}
        multiplicities = self._resampling.draw(self._blocks, number)
        try:
            settings = self._resampling.settings(self._settings, number)
            fit = fit_counts(self._counts.resampled(multiplicities), settings, self._guess)
        except ValueError:
            return found
        for name, quantity in self._quantities.items():
            try:
                value = quantity.of(fit)
            except (ValueError, LookupError, ArithmeticError):
                continue  # it worked on all the data, so the fault lies with this resample
            if value.shape == found[name].shape:
                found[name] = value
        return found


@dataclass(eq=False)
class AtLag:
    """What a scan found at one lag. If that could not be fitted, there are only `warnings`."""

    measured: Measured
    warnings: list[Warning]
    n_states: int = 0
    weights: str | None = None
    delay: int = 0
    evidence: LagEvidence | None = None
    lower_bound: Cause = ""


@dataclass(frozen=True, eq=False)
class Scanned:
    """What a scan found at each of its lags, in ascending order."""

    by_lag: dict[int, AtLag]

    def stacked(self, name: str) -> Estimate:
        """One quantity, with the lags along a new first axis. What a lag lacks is NaN."""
        found = [at.measured.estimates.get(name) for at in self.by_lag.values()]
        missing = Estimate.bare(next(filter(None, found)).value * np.nan)
        parts = [estimate or missing for estimate in found]
        value, low, high = np.stack([[p.value, p.low, p.high] for p in parts], axis=1)
        samples = np.full((max(len(part.samples) for part in parts), *value.shape), np.nan)
        for k, part in enumerate(parts):
            samples[: len(part.samples), k] = part.samples
        return Estimate(value, low, high, samples)

    def finding(self, lag: int) -> LagFinding:
        """Whether the slow timescales have converged at one of the lags."""
        return judge_lag(lag, list(self.by_lag), lambda other: self.by_lag[other].evidence)

    @property
    def warnings(self) -> list[Warning]:
        """The warnings of all the lags, each of which names its lag."""
        return [
            w.at_lag(lag) if isinstance(w, FactWarning) else type(w)(f"Lag {lag}: {w}")
            for lag, at in self.by_lag.items()
            for w in at.warnings
        ]


@dataclass(frozen=True, eq=False)
class Scan:
    """Fits a model at each of several lags, and measures the quantities wanted there."""

    frames: Frames
    settings: Settings
    resampling: Resampling
    workers: Workers
    known: KnownFits | None = None

    def run(self, wanted: dict[int, Quantities]) -> Scanned:
        """Scan lags of equal standing. If one needs count weights, all get them."""
        by_lag = self._each(wanted)
        if not any(at.n_states for at in by_lag.values()):
            raise ValueError(f"No lag could be fitted. {Scanned(by_lag).warnings[0]}")
        if self.settings.weights == "auto" and any(at.weights for at in by_lag.values()):
            weighted = replace(self, settings=replace(self.settings, weights="counts"))
            by_lag |= weighted._each({k: wanted[k] for k, at in by_lag.items() if not at.weights})
        return self._finished(by_lag)

    def around(self, fit: Fit, wanted: dict[int, Quantities]) -> Scanned:
        """Scan the lag of a study's `fit`, and others, which get its weights and start from it."""
        lagtime = fit.settings.lagtime
        with one_thread():
            own = self._measure(fit, wanted[lagtime])
        settings = replace(self.settings, weights=fit.settings.weights, check_kinetics=False)
        resampling = self.resampling
        if resampling.method == "auto":
            # The error bars of the other lags are only drawn, so they are not worth any refits.
            resampling = replace(resampling, method="projected")
        scan = replace(self, settings=settings, resampling=resampling)
        others = scan._each({k: v for k, v in wanted.items() if k != lagtime}, WarmStart.of(fit))
        return self._finished(others | {lagtime: own})

    def _each(
        self, wanted: dict[int, Quantities], guess: WarmStart | None = None
    ) -> dict[int, AtLag]:
        task = partial(self._at, guess)
        results = self.workers.map(task, list(wanted.items()), "Lags", len(self.frames.labels))
        return dict(zip(wanted, results, strict=True))

    def _finished(self, by_lag: dict[int, AtLag]) -> Scanned:
        for at in by_lag.values():
            at.measured = at.measured.finished(self.workers)
        return Scanned(dict(sorted(by_lag.items())))

    def _at(self, guess: WarmStart | None, job: tuple[int, Quantities]) -> AtLag:
        lag, quantities = job
        settings = replace(self.settings, lagtime=lag, sparse=True)
        try:
            fit = fit_counts(count_for(self.frames, settings), settings, guess, self.known)
            return self._measure(fit, quantities)
        except ValueError as error:
            return AtLag(Measured({}), [UserWarning(f"not fitted. {error}")])

    def _measure(self, fit: Fit, quantities: Quantities) -> AtLag:
        measured = measure(fit, quantities, self.resampling)
        warnings = list(fit.warnings)
        if self.resampling.n_samples and measured.method is None:
            warnings.append(UserWarning("no error bars, as there is only one block to resample."))
        return AtLag(
            measured,
            warnings,
            n_states=len(fit.labels),
            weights=fit.settings.weights,
            delay=fit.settings.delay,
            evidence=LagEvidence.of(fit),
            lower_bound=lower_bound_cause(fit),
        )
