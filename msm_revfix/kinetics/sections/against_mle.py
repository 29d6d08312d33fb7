"""The model beside deeptime's maximum-likelihood estimate, and whether their kinetics agree."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import (
    detailed_balance_residual,
    stationarity_residual,
    stochasticity_residual,
    whole_number,
)
from msm_revfix.core.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.core.chains.stationary import stationary_blocks
from msm_revfix.core.compiled import timed
from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.matrices import as_csr, entry_rows, normalise_rows
from msm_revfix.core.parallel import run_tasks
from msm_revfix.core.printing import Table, Tabulated, change_in_words
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.lag_convergence import N_TIMESCALES
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.timescales import Timescales
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.counts import given_counts, is_count_model
from msm_revfix.msm.estimation import estimate
from msm_revfix.msm.estimator import counts_at, settings_from
from msm_revfix.msm.fit import observed_chain
from msm_revfix.msm.fit_warnings import KineticsWarning, raise_warnings
from msm_revfix.msm.maximum_likelihood import fit_mle
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.report.axes import axes_or_new, finish_process_axes
from msm_revfix.report.blocks import Part
from msm_revfix.report.verdict import Check, level_of

# The rows of the printed tables, and the attribute of `FitSummary` that each shows.
_ROWS = {
    "distance from the counts' matrix": "distance",
    "log-likelihood": "log_likelihood",
    "shift of pi (total variation)": "pi_shift",
    "detailed-balance residual": "detailed_balance_residual",
    "stationarity residual": "stationarity_residual",
    "row-sum residual": "stochasticity_residual",
    "run time (s)": "seconds",
}
# The relative difference from the MLE's slowest timescale that still passes. It leaves room for
# noise within the 30% that a pass promises. No difference fails, as the MLE may be at fault.
_FROM_MLE = (0.2, np.inf)
# The attributes of `FitSummary` that are too large for a study's JSON.
_MATRICES = ("transition_matrix", "stationary_distribution")


@dataclass(frozen=True, eq=False, repr=False)
class FitSummary(Tabulated):
    """One estimator's chain on the largest connected set. If the fit failed, the numbers are NaN.

    Below, `C` is the count matrix, `A` the row-normalised counts, and `P` the fitted matrix.

    Attributes:
        status: "converged", "not converged", or "failed: " and the reason.
        timescales: those of the slowest processes; 0 for an eigenvalue that is not positive.
        stationary_distribution: that of `P`.
        transition_matrix: `P`, or None if the fit failed.
        distance: the Frobenius distance from `A` to `P`.
        log_likelihood: `sum(C * log(P))`; minus infinity if a counted transition has probability 0.
        n_zeroed: the counted transitions that get less than a millionth of their probability in
            `A`.
        pi_shift: the total variation from the stationary vector of `A`, or from the prescribed one.
        detailed_balance_residual: how far `P` is from detailed balance.
        stationarity_residual: how far its stationary vector is from being stationary.
        stochasticity_residual: how far its rows are from summing to 1.
        seconds: the time from counts to model. In `compare_with_mle`, ours leaves out the check of
            the kinetics.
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
    _outcome: str = "failed"  # the status without any reason

    def _table(self) -> Table:
        rows = [(f"timescale {k}", time) for k, time in enumerate(self.timescales, 1)]
        rows += [(name, getattr(self, key)) for name, key in _ROWS.items()]
        return Table(("status", self.status), rows)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated):
    """What `compare_with_mle` returns.

    Attributes:
        nearest: the `FitSummary` of our model, whatever its objective and delay.
        mle: that of deeptime's reversible maximum-likelihood estimate.
        labels: the label of each row of the two.
        time_unit: the unit of their timescales.
        mle_cut_off: the iterations after which deeptime's solver was stopped, and our Newton solver
            finished its fit; None if it ended by itself.
    """

    nearest: FitSummary
    mle: FitSummary
    labels: np.ndarray
    time_unit: str
    mle_cut_off: int | None = None
    _objective: str = "frobenius"
    _delay: str = ""  # with its unit, if it corrected a process

    @property
    def titles(self) -> tuple[str, str]:
        """The names of the two fits, as the table has them."""
        ours = "Newton MLE" if self._objective == "likelihood" else "nearest reversible"
        theirs = "deeptime MLE" if self.mle_cut_off is None else "deeptime MLE, finished"
        return f"{ours}, delay {self._delay}" if self._delay else ours, theirs

    def _table(self) -> Table:
        fits = (self.nearest, self.mle)
        factor, unit = suited(self.time_unit, self.nearest.timescales)
        rows: list[Any] = [("status", *(fit._outcome for fit in fits))]
        rows += [
            (f"timescale {k + 1} ({unit})", *(fit.timescales[k] * factor for fit in fits))
            for k in range(len(self.nearest.timescales))
        ]
        for name, key in _ROWS.items():
            values = [getattr(fit, key) for fit in fits]
            if key == "log_likelihood":  # the difference lies in the last digits
                values = [v if np.isnan(v) else f"{v:.1f}" for v in values]
            rows.append((name, *values))
        return Table(("", *self.titles), rows, self._notes())

    def _notes(self) -> list[str]:
        notes = []
        if self.mle._outcome == "failed":
            notes.append(f"The MLE {self.mle.status}")
        if self.mle_cut_off is not None:
            notes.append(
                f"deeptime's MLE had not converged after {self.mle_cut_off:,} iterations, so our "
                "Newton solver finished it. Its run time is the sum; alone it would take longer."
            )
        if self.mle._outcome == "not converged":
            notes.append("The MLE stopped short of the optimum; its figures are not final.")
        if self._objective == "likelihood":
            before = "Before the delay correction, our" if self._delay else "Our"
            notes.append(f"{before} model is the same MLE, found by Newton's method.")
        if self._delay:
            notes.append(
                f"Our slow timescales are corrected with a delay of {self._delay}, and the "
                "MLE's are not. The correction gives up some distance and likelihood at this lag."
            )
        if self.nearest.n_zeroed and self._objective != "likelihood":
            notes.append(
                f"The nearest chain sets {self.nearest.n_zeroed} of the counted transitions to "
                "zero, at a cost in likelihood. The likelihood objective never does."
            )
        return notes

    def plot(self, ax: Any = None) -> Any:
        """Draw the timescales of both estimators.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        numbers = np.arange(1, len(self.nearest.timescales) + 1)
        ax.plot(numbers, self.nearest.timescales, "o", label=self.titles[0])
        ax.plot(numbers, self.mle.timescales, "x", ms=9, label=self.titles[1])
        return finish_process_axes(ax, self.nearest.timescales, self.time_unit)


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
        dtrajs: a `Dataset`, state trajectories, or deeptime's count model.
        lagtime: the lag in frames.
        n_timescales: how many of the slowest timescales to compare.
        frame_time: the time between frames, such as "2 ps".
        mle_max_iter: deeptime's `maxiter`. If it gets there, our Newton solver finishes its fit.
        **params: any other parameter of `RiemannianReversibleMSM`.

    Returns:
        The figures of both fits, side by side.

    Example:
        >>> both = mr.compare_with_mle([0, 0, 1, 2, 0, 1, 1, 2, 2, 0, 2, 1, 0])
        >>> both.nearest.distance <= both.mle.distance
        True
    """
    settings = settings_from(lagtime, with_pi_of(dtrajs, params))
    time = frame_time_of(dtrajs, frame_time)
    n_timescales = whole_number(n_timescales, "n_timescales")
    mle_max_iter = whole_number(mle_max_iter, "mle_max_iter")
    if is_count_model(dtrajs):
        counts = given_counts(dtrajs, settings.lagtime)
    else:
        counts = counts_at(dtrajs, settings)
    model = estimate(counts, settings)
    # That fit chose the weights. This one is only timed, without the check.
    chosen = replace(settings, check_kinetics=False, weights=model.settings["weights"])
    seconds = timed(partial(estimate, counts, chosen))[1]
    raise_warnings(model.fit_warnings)
    return compare_model(model, n_timescales, time, seconds, mle_max_iter)


def compare_model(
    model: ReversibleMSM,
    n_timescales: int,
    time: FrameTime,
    seconds: float,
    mle_max_iter: int | None = None,
) -> Comparison:
    """Fit the MLE to the counts of a model, whose own fit took `seconds`, and compare the two.

    Without `mle_max_iter`, deeptime's solver gets about half a second before ours takes over.
    """
    chain = Chain.of(model)
    counts = as_csr(model.count_model.count_matrix)
    objective = model.settings["objective"]
    values, modes = chain.slow(n_timescales + 1)
    prescribed = None if model.settings["stationary_distribution_constraint"] is None else chain.pi
    observed = observed_chain(counts, chain.pi)
    # Shifts of pi are measured from the prescribed one, or else from that of the counts. The
    # nearest chain has it already, but the MLE does not.
    reference = chain.pi
    if prescribed is None and objective == "likelihood":
        reference = stationary_blocks(observed, np.array([0, model.n_states]), guess=chain.pi)[0]

    def summary(
        matrix: csr_array, pi: np.ndarray, values: np.ndarray, converged: bool, seconds: float
    ) -> FitSummary:
        status = "converged" if converged else "not converged"
        probabilities = matrix[entry_rows(counts), counts.indices]
        with np.errstate(divide="ignore"):
            log_likelihood = counts.data @ np.log(probabilities)
        return FitSummary(
            status=status,
            timescales=relaxation_times(values[1:], model.lagtime * time.value),
            stationary_distribution=pi.copy(),
            transition_matrix=matrix.copy(),
            distance=float(np.linalg.norm((matrix - observed).data)),
            log_likelihood=float(log_likelihood),
            n_zeroed=int(np.count_nonzero(probabilities < 1e-6 * normalise_rows(counts).data)),
            pi_shift=float(np.abs(pi - reference).sum() / 2),
            detailed_balance_residual=detailed_balance_residual(matrix, pi),
            stationarity_residual=stationarity_residual(matrix, pi),
            stochasticity_residual=stochasticity_residual(matrix),
            seconds=seconds,
            _outcome=status,
        )

    converged = model.solver_results[model.current_model].converged
    ours = summary(chain.matrix, chain.pi, values, converged, seconds)
    cut_off = None
    try:
        mle, mle_seconds = timed(partial(fit_mle, counts, prescribed, mle_max_iter))
        values = spectra.slow_modes(mle.matrix, mle.pi, len(values), start=modes, accuracy=1e-12)[0]
        theirs = summary(mle.matrix, mle.pi, values, mle.converged, mle_seconds)
        cut_off = mle.cut_off
    except (ValueError, RuntimeError, AssertionError, MemoryError) as error:
        reason = " ".join(str(error).split())[:200]
        theirs = FitSummary(f"failed: {reason}", ours.timescales * np.nan, chain.pi * np.nan)
    record = model.delay_correction
    delay = time.show(record.delay) if record and record.corrected.any() else ""
    return Comparison(ours, theirs, model.state_symbols(), time.unit, cut_off, objective, delay)


class AgainstMLE(Section):
    """The Kinetics check, and the table of the two estimators."""

    def finish(self, estimates: dict[str, Estimate]) -> None:
        # It runs as a task, so that with workers Ctrl-C need not wait for deeptime's compiled loop.
        compare = partial(compare_model, self.model, N_TIMESCALES, self.time)
        n_jobs = self.context.workers.n_jobs
        (self.comparison,) = run_tasks(compare, [self.context.seconds], "MLE", n_jobs=n_jobs)

    def checks(self) -> list[Check]:
        return [Check("Kinetics", *self._kinetics())]

    def _kinetics(self) -> tuple[str, str]:
        if self.model.n_states == 1:
            return "fail", "The largest connected set is a single state."
        warning = self.context.warned(KineticsWarning)
        if warning:
            return "fail", warning
        mle = self.comparison.mle
        settings = self.fit.settings
        if mle._outcome != "converged" or not 0 < mle.timescales[0] < np.inf:
            if not settings.check_kinetics:
                return "caution", "Not checked. The MLE gave none to compare."
            return "pass", (
                "The fit keeps the slowest timescale of the counts. The MLE gave none to compare."
            )
        times = self.context[Timescales]
        difference = times.scan.plain.value[times.row, 0] / mle.timescales[0] - 1
        subject = "Before the delay correction, the" if settings.delay else "The"
        text = f"{subject} slowest timescale differs from the MLE's {change_in_words(difference)}."
        return level_of(abs(difference), _FROM_MLE), text

    def values(self) -> dict[str, Any]:
        fits = {
            name: {k: v for k, v in fit._attributes().items() if k not in _MATRICES}
            for name, fit in (("nearest", self.comparison.nearest), ("mle", self.comparison.mle))
        }
        return {"mle_cut_off": self.comparison.mle_cut_off, "comparison": fits}

    def printed(self) -> list[Any]:
        return [self.comparison]

    def parts(self) -> Iterator[Part]:
        text = (
            "The same counts through deeptime's reversible estimator, which seeks the highest "
            "likelihood"
        )
        if self.fit.settings.objective != "likelihood":
            text += " where this one seeks the smallest distance"
        heading = "Comparison with the maximum-likelihood estimate"
        yield Part(100, heading, [f"{text}.", self.comparison._table()])
