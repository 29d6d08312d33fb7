"""The same counts through our estimator and deeptime's reversible MLE."""

from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains import spectra
from msm_revfix.chains.checks import whole_number
from msm_revfix.chains.dtrajs import check_dtrajs
from msm_revfix.chains.matrices import as_csr, entry_rows, normalise_rows
from msm_revfix.chains.residuals import (
    detailed_balance_residual,
    stationarity_residual,
    stochasticity_residual,
)
from msm_revfix.msm.counts import Counts, given_counts, is_count_model
from msm_revfix.msm.estimation import estimate, observed_chain
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.mle import fit_mle
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.axes import axes_or_new, finish_process_axes
from msm_revfix.presentation.tables import Table, Tabulated
from msm_revfix.presentation.units import FrameTime
from msm_revfix.validation.fitting import counts_at, settings_from

_ROWS = {
    "distance from the counts' matrix": "distance",
    "log-likelihood": "log_likelihood",
    "shift of pi (total variation)": "pi_shift",
    "detailed-balance residual": "detailed_balance_residual",
    "stationarity residual": "stationarity_residual",
    "row-sum residual": "stochasticity_residual",
    "run time (s)": "seconds",
}


@dataclass(frozen=True, eq=False)
class FitSummary:
    """One estimator on the largest set. If it failed, the numbers are NaN and the matrix None.

    Attributes:
        status: "converged", "not converged", or "failed: " and the reason.
        distance: the Frobenius distance from the row-normalised counts `A`.
        log_likelihood: `sum(C * log(P))`; minus infinity if a counted transition has chance 0.
        n_zeroed: the counted transitions given less than a millionth of their chance in `A`.
        pi_shift: the total variation from the stationary vector of `A`, or the prescribed one.
        seconds: from counts to model. Ours is without the kinetics check.
    """

    status: str
    timescales: np.ndarray
    stationary_distribution: np.ndarray = field(repr=False)
    transition_matrix: csr_array | None = field(default=None, repr=False)
    distance: float = np.nan
    log_likelihood: float = np.nan
    n_zeroed: int = 0
    pi_shift: float = np.nan
    detailed_balance_residual: float = np.nan
    stationarity_residual: float = np.nan
    stochasticity_residual: float = np.nan
    seconds: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated):
    """What `compare_with_mle` returns: a `FitSummary` of `nearest` and of `mle`, on `labels`."""

    nearest: FitSummary
    mle: FitSummary
    labels: np.ndarray
    time_unit: str

    def _table(self) -> Table:
        fits = (self.nearest, self.mle)
        rows: list[Any] = [("status", *(fit.status.split(":")[0] for fit in fits))]
        rows += [
            (f"timescale {k + 1} ({self.time_unit})", *(fit.timescales[k] for fit in fits))
            for k in range(len(self.nearest.timescales))
        ]
        for name, key in _ROWS.items():
            values = [getattr(fit, key) for fit in fits]
            if key == "log_likelihood":  # the difference lies in the last digits
                values = [v if np.isnan(v) else f"{v:.1f}" for v in values]
            rows.append((name, *values))
        notes = [f"The MLE {self.mle.status}"] * self.mle.status.startswith("failed")
        if self.mle.status == "not converged":
            notes.append("The MLE stopped at its iteration limit; its figures are not final.")
        if self.nearest.n_zeroed:
            notes.append(
                f"The nearest chain sets {self.nearest.n_zeroed} counted transitions to zero, "
                "which ruins its log-likelihood."
            )
        return Table(("", "nearest reversible", "deeptime MLE"), rows, notes)

    def plot(self, ax: Any = None) -> Any:
        """The timescales of both estimators. Returns the axes."""
        ax = axes_or_new(ax)
        numbers = np.arange(1, len(self.nearest.timescales) + 1)
        ax.plot(numbers, self.nearest.timescales, "o", label="nearest reversible")
        ax.plot(numbers, self.mle.timescales, "x", ms=9, label="deeptime MLE")
        return finish_process_axes(ax, numbers, self.time_unit)


def compare_with_mle(
    dtrajs: Any,
    lagtime: int = 1,
    *,
    n_timescales: int = 3,
    frame_time: Any = None,
    mle_max_iter: int = 1_000_000,
    **params: Any,
) -> Comparison:
    """Fit both estimators to the counts of the largest connected set.

    Args:
        dtrajs: state trajectories, or deeptime's count model.
        lagtime: the lag in frames.
        n_timescales: how many of the slowest timescales to compare.
        frame_time: the time between frames, such as "2 ps".
        mle_max_iter: deeptime's `maxiter`.
        **params: any other parameter of `RiemannianReversibleMSM`.
    """
    settings, time = settings_from(lagtime, params), FrameTime.parse(frame_time)
    n_timescales = whole_number(n_timescales, "n_timescales")
    mle_max_iter = whole_number(mle_max_iter, "mle_max_iter")
    if is_count_model(dtrajs):
        counts = given_counts(dtrajs, settings.lagtime)
    else:
        counts = counts_at(check_dtrajs(dtrajs), settings)
    comparison, trouble = compare_counts(counts, settings, n_timescales, time, mle_max_iter)
    raise_warnings(trouble)
    return comparison


def compare_counts(
    counts: Counts, settings: Settings, n_timescales: int, time: FrameTime, mle_max_iter: int
) -> tuple[Comparison, list[Warning]]:
    """The comparison, and the warnings of our fit."""
    # The first fit finds the set and the warnings, and loads the compiled code for the timed one.
    trouble = estimate(counts, settings).fit_warnings
    start = perf_counter()
    model = estimate(counts, replace(settings, check_kinetics=False))
    seconds = perf_counter() - start
    inner, pi = as_csr(model.count_model.count_matrix), model.stationary_distribution
    chain, rank = observed_chain(inner, pi), min(n_timescales + 1, len(pi))

    def summary(
        matrix: csr_array, own_pi: np.ndarray, converged: bool, seconds: float
    ) -> FitSummary:
        values = spectra.eigenvalues(matrix, own_pi, rank)[1:]
        chances = matrix[entry_rows(inner), inner.indices]
        with np.errstate(divide="ignore"):
            log_likelihood = inner.data @ np.log(chances)
        return FitSummary(
            status="converged" if converged else "not converged",
            timescales=spectra.timescales(values, counts.lagtime * time.value),
            stationary_distribution=own_pi,
            transition_matrix=matrix,
            distance=float(np.linalg.norm((matrix - chain).data)),
            log_likelihood=float(log_likelihood),
            n_zeroed=int(np.count_nonzero(chances < 1e-6 * normalise_rows(inner).data)),
            pi_shift=float(np.abs(own_pi - pi).sum() / 2),
            detailed_balance_residual=detailed_balance_residual(matrix, own_pi),
            stationarity_residual=stationarity_residual(matrix, own_pi),
            stochasticity_residual=stochasticity_residual(matrix),
            seconds=seconds,
        )

    ours = summary(as_csr(model.transition_matrix), pi, model.solver_results[0].converged, seconds)
    try:
        start = perf_counter()
        fitted = fit_mle(inner, None if settings.pi is None else pi, mle_max_iter)
        theirs = summary(*fitted, perf_counter() - start)
    except (ValueError, RuntimeError, AssertionError, MemoryError) as error:
        reason = " ".join(str(error).split())[:200]
        theirs = FitSummary(f"failed: {reason}", ours.timescales * np.nan, pi * np.nan)
    return Comparison(ours, theirs, model.state_symbols(), time.unit), trouble
