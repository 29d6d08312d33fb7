"""Counting, fitting and measuring each of several lags once."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.data import count_for
from msm_revfix.msm.estimation import fit_counts
from msm_revfix.msm.fit import Fit, Guess
from msm_revfix.msm.settings import Settings
from msm_revfix.runtime.parallel import one_thread, run_tasks
from msm_revfix.validation.lag_convergence import LagEvidence, LagFinding, judge_lag
from msm_revfix.validation.measuring import Measured, Quantities, Workers, measure
from msm_revfix.validation.resampling import Estimate, Resampling


@dataclass(frozen=True, eq=False)
class AtLag:
    """`n_states` is 0, and nothing is measured, where the lag could not be fitted."""

    measured: Measured
    n_states: int = 0
    weights: str | None = None
    trouble: list[Warning] = field(default_factory=list)
    delay: int = 0
    evidence: LagEvidence | None = None  # where the timescales were asked for


@dataclass(frozen=True, eq=False)
class Scanned:
    by_lag: dict[int, AtLag]

    def __getitem__(self, lags: list[int]) -> "Scanned":
        return Scanned({lag: self.by_lag[lag] for lag in lags})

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
    def trouble(self) -> list[Warning]:
        lags = self.by_lag.items()
        return [type(w)(f"Lag {lag}: {w}") for lag, at in lags for w in at.trouble]


@dataclass(frozen=True, eq=False)
class Scan:
    frames: Frames
    settings: Settings
    resampling: Resampling
    workers: Workers = field(default_factory=Workers)

    def run(self, wanted: dict[int, Quantities]) -> Scanned:
        """If one lag needs count weights, all get them."""
        found = Scanned(self._each(wanted, None))
        if not any(at.n_states for at in found.by_lag.values()):
            raise ValueError(f"No lag could be fitted. {found.trouble[0]}")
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
        others = scan._each({k: v for k, v in wanted.items() if k != lagtime}, Guess.of(fit))
        return self._finished(dict(sorted((others | {lagtime: own}).items())))

    def _each(self, wanted: dict[int, Quantities], guess: Guess | None) -> dict[int, AtLag]:
        results = run_tasks(
            partial(self.at, guess), list(wanted.items()), "Lags", **vars(self.workers)
        )
        return dict(zip(wanted, results, strict=True))

    def _finished(self, by_lag: dict[int, AtLag]) -> Scanned:
        lags = by_lag.items()
        return Scanned(
            {k: replace(at, measured=at.measured.finished(self.workers)) for k, at in lags}
        )

    def at(self, guess: Guess | None, job: tuple[int, Quantities]) -> AtLag:
        settings = replace(self.settings, lagtime=job[0], sparse=True)
        try:
            return self._measure(
                fit_counts(count_for(self.frames, settings), settings, guess), job[1]
            )
        except ValueError as error:
            return AtLag(Measured({}), trouble=[UserWarning(f"not fitted. {error}")])

    def _measure(self, fit: Fit, quantities: Quantities) -> AtLag:
        measured, trouble = measure(fit, quantities, self.resampling), list(fit.trouble)
        if self.resampling.n_samples and measured.method is None:
            trouble.append(UserWarning("no error bars, as there is only one block to resample."))
        evidence = LagEvidence.of(fit) if "timescales" in quantities else None
        return AtLag(
            measured, len(fit.labels), fit.settings.weights, trouble, fit.settings.delay, evidence
        )
