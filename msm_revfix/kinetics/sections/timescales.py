"""The implied timescales at several lags, the Lag check, and what the delay did to them.

`implied_timescales` and a study's section both make their result from a `Scan`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import one_of, whole_number
from msm_revfix.core.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.core.messages import option
from msm_revfix.core.printing import (
    Table,
    Tabulated,
    as_json,
    change_in_words,
    rounded,
    with_interval,
)
from msm_revfix.core.units import LONGEST_UNIT, FrameTime, literal, suited
from msm_revfix.kinetics.bootstrap.measuring import Quantities, Scan, Scanned, Workers
from msm_revfix.kinetics.bootstrap.quantities import CORRECTED, PLAIN, SlowestTimes
from msm_revfix.kinetics.bootstrap.resampling import Estimate, Resampling, without_samples
from msm_revfix.kinetics.lag_choice import LagChoice
from msm_revfix.kinetics.lag_convergence import N_TIMESCALES, LagFinding
from msm_revfix.kinetics.lower_bound import bounded
from msm_revfix.kinetics.section import Headline, Section, interval_span
from msm_revfix.msm.delay.two_lags import TOLERANCE
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import DelayWarning, raise_warnings
from msm_revfix.msm.settings import Settings
from msm_revfix.report.axes import axes_or_new, legend_beside, log_axis, time_axis
from msm_revfix.report.blocks import Folded, Part, Picture, in_words
from msm_revfix.report.verdict import AdvisedCheck, Check, level_of

# The limits of the Lag check. They apply only where the lag has not converged, so nothing passes.
# A timescale that changes by over half is well outside the 30% that a pass promises, and fails.
_DRIFT = (0, 0.5)
# Runs from a barrier fail if they make over this share of their way down within one lag, as the
# model then sees next to nothing of the barrier.
_DESCENT = (0, 0.9)
# A timescale that falls by more than this share has vanished: its eigenvalue is zero or negative,
# or so near to it that the change would be printed as -100%.
_VANISHED = 0.999
# The text of the Lag check for data that hold no kinetics.
_NO_TIME_ORDER = (
    "Each frame is nearly independent of the one before, so the data hold populations but no "
    "rates. One temperature of a replica exchange looks like this, as do shuffled frames and "
    "frames that were saved too seldom. For rates, use plain runs with frames closer in time."
)
# How the report describes each method of the error bars.
_ERROR_BARS = {
    "projected": "resamples of the data, projected on the model's slow eigenvectors",
    "refit": "resamples of the data, each fitted anew",
}


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedTimescales(Tabulated):
    """What `implied_timescales` returns.

    Attributes:
        lagtimes: the lags in frames, ascending.
        times: the lags in `time_unit`.
        timescales: those of the fitted models, so corrected if they have a delay, with a row for
            each lag and a column for each process. NaN marks a lag that failed, or a process that a
            model lacks.
        low: the lower ends of their intervals; NaN without error bars.
        high: the upper ends.
        n_states: the size of the largest connected set at each lag; 0 where the fit failed.
        time_unit: the unit of the times and the timescales.
        notes: what went wrong at which lag.
        plain: an `Estimate` of the timescales without the delay correction.
        corrected: an `Estimate` of them with it, or None if `delay` is 0.
        delay: the delay as it was asked for, so perhaps "auto".
        weights: the norm of every fit: None or "counts".
        methods: how the error bars were found at each lag: "projected", "refit" or None.
        delays: the delay of each lag's model, in frames.
        converged: whether the slow timescales have converged at each lag, by the rule of
            `docs/theory/validation.md`. It is False at the last lags, which have no longer one
            to be compared with.
        is_lower_bound: whether the data at each lag give only a lower bound on the slowest
            timescale. Its interval then has no upper end.
    """

    lagtimes: np.ndarray
    times: np.ndarray
    timescales: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_states: np.ndarray
    time_unit: str
    notes: list[str]
    plain: Estimate
    corrected: Estimate | None
    delay: int | str
    weights: str | None
    methods: list[str | None]
    delays: np.ndarray
    converged: np.ndarray
    is_lower_bound: np.ndarray

    @property
    def suggested_lag(self) -> int | None:
        """The shortest lag at which the slow timescales have converged, if there is one."""
        return int(self.lagtimes[self.converged][0]) if self.converged.any() else None

    def to_dict(self) -> dict[str, Any]:
        """What `msm-revfix timescales --json` prints.

        Returns:
            Plain values, with None for what is missing or infinite.
        """
        found = vars(self) | {"suggested_lag": self.suggested_lag}
        found["plain"] = without_samples(self.plain)
        found["corrected"] = self.corrected and without_samples(self.corrected)
        return as_json(found)

    @property
    def _delay_name(self) -> str:
        time = FrameTime(self.times[0] / self.lagtimes[0], self.time_unit)
        return (
            "automatic delay" if isinstance(self.delay, str) else f"delay {time.show(self.delay)}"
        )

    @property
    def _typical(self) -> float:
        """The median of the slowest timescale, which sets the unit of the table and the plot."""
        slowest = self.timescales[np.isfinite(self.timescales[:, 0]), 0]
        return float(np.median(slowest)) if len(slowest) else np.nan

    @property
    def _shows_correction(self) -> bool:
        """Whether a delay was given, or was chosen at some lag."""
        return bool(self.delays.any() if self.delay == "auto" else self.delay)

    def _curves(self) -> list[tuple[int, Estimate, bool]]:
        """For each curve that has a timescale: its process, its values, and if it is corrected."""
        return [
            (k, estimate.part(slice(None), k), estimate is self.corrected)
            for k in range(self.timescales.shape[1])
            for estimate in (self.plain, self.corrected if self._shows_correction else None)
            if estimate is not None and not np.isnan(estimate.value[:, k]).all()
        ]

    def _table(self) -> Table:
        lag_factor, lag_unit = suited(self.time_unit, self.times)
        columns: dict[str, Any] = {"lag (frames)": self.lagtimes}
        if self.time_unit != "frames":
            columns[f"lag ({lag_unit})"] = self.times * lag_factor
        if self.delay == "auto":
            columns["delay (frames)"] = self.delays
        columns["states"] = self.n_states
        factor, unit = suited(self.time_unit, self._typical)
        notes = self.notes
        for k, curve, is_corrected in self._curves():
            name = f"t{k + 1}"
            if is_corrected:
                name += " corrected"
                remark = f"Corrected: with {self._delay_name}, as far as that could correct them."
                notes = [remark, *self.notes]
            curve = curve.scaled(factor)
            columns[f"{name} ({unit})"] = map(with_interval, curve.value, curve.low, curve.high)
        return Table(list(columns), list(zip(*columns.values(), strict=True)), notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the timescales against the lag. Those in the grey area are not resolved.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        bottom, top = self._range()
        for k, curve, is_corrected in self._curves():
            label = f"t{k + 1}"
            style = {"marker": "o"}
            if is_corrected:
                label = literal(f"{label}, {self._delay_name}", 32)
                style = {"marker": "D", "ls": "--", "mfc": "white"}
            shown = np.where(curve.value > 0, curve.value, np.nan)
            ax.plot(self.times, shown, color=f"C{k}", ms=4, label=label, **style)
            ends = np.clip([curve.low, curve.high], bottom, top)  # an infinite one is not drawn
            ax.fill_between(self.times, *ends, color=f"C{k}", alpha=0.15, lw=0)
        bounds = self.is_lower_bound
        if bounds.any():
            arrows = self.times[bounds], np.clip(1.15 * self.timescales[bounds, 0], bottom, top)
            ax.plot(*arrows, "^", color="C0", ms=5, label="t1 is a lower bound")
        lags = np.geomspace(self.times[0], self.times[-1], 200)
        ax.fill_between(lags, bottom, lags, color="0.85", zorder=0, label="below the lag")
        ax.set_ylim(bottom, top)
        log_axis(ax, "y")
        if self.times[-1] > 20 * self.times[0]:
            log_axis(ax, "x")
        time_axis(ax, "x", "lag", self.time_unit, self.times)
        time_axis(ax, "y", "timescale", self.time_unit, self._typical)
        return legend_beside(ax)

    def _range(self) -> tuple[float, float]:
        """The limits of the plot. An interval that runs off towards infinity does not set them."""
        parts = [(e.value, e.low, np.minimum(e.high, 5 * e.value)) for _, e, _ in self._curves()]
        times = np.r_[np.ravel(parts), self.times]
        times = times[np.isfinite(times)]
        return max(times.min(), self.times[0] / 10) / 1.3, times.max() * 1.3


def implied_timescales(
    dtrajs: Any,
    lagtimes: Any,
    *,
    n_timescales: int = 5,
    order: str = "size",
    n_samples: int | str = 0,
    method: str = "auto",
    confidence: float = 0.95,
    block_length: int | str | None = "auto",
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    random_state: Any = None,
    **params: Any,
) -> ImpliedTimescales:
    """The slowest implied timescales at each of `lagtimes`, and where they have converged.

    With a `delay`, the result has the plain timescales beside the corrected ones. If one lag needs
    count weights, all get them. A lag that cannot be fitted gives a warning and a row of NaN.

    Args:
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        lagtimes: the lags, in frames.
        n_timescales: how many of the slowest timescales to follow.
        order: "size" orders the eigenvalues by their absolute value, as deeptime does. "sign" puts
            the negative ones, which are oscillations, last.
        n_samples: the number of resamples for intervals, or 0 for none.
        method: of the error bars, as in `bootstrap`.
        confidence: the probability that an interval should hold the true value.
        block_length: the frames of each resampled block, as in `bootstrap`.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.
        n_jobs: joblib workers. The result does not depend on it.
        progress: show progress bars.
        random_state: seeds the resampling.
        **params: any other parameter of `RiemannianReversibleMSM`.

    Returns:
        The timescales at each lag.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(50_000) < 0.01) % 2
        >>> scan = mr.implied_timescales(path, [1, 2, 5], n_timescales=1)
        >>> scan.timescales[:, 0].round(-1).tolist(), scan.suggested_lag
        ([50.0, 50.0, 50.0], 1)
    """
    lags = sorted({whole_number(lag, "Each lag") for lag in np.ravel(lagtimes).tolist()})
    if not lags:
        raise ValueError("lagtimes is empty. Give at least one lag.")
    settings = settings_from(lags[0], with_pi_of(dtrajs, params))
    time = frame_time_of(dtrajs, frame_time)
    by_size = one_of(order, "order", ("size", "sign")) == "size"
    quantity = SlowestTimes(whole_number(n_timescales, "n_timescales"), oscillations=by_size)
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    scan = Scan(frames_of(dtrajs, settings), settings, resampling, Workers(n_jobs, progress))
    found = scan.run({lag: {"timescales": quantity} for lag in lags})
    raise_warnings(found.warnings)
    return _timescales_of(found, settings, time)


def _timescales_of(found: Scanned, settings: Settings, time: FrameTime) -> ImpliedTimescales:
    """The public result of a scan that measured "timescales" with these settings."""
    lags = np.array(list(found.by_lag))
    at_lags = found.by_lag.values()
    both = found.stacked("timescales").scaled(time.value)
    plain, corrected = (both.part(slice(None), row) for row in (PLAIN, CORRECTED))
    delay = "auto" if settings.auto_delay else settings.delay
    fitted = corrected if delay else plain
    for row, at in enumerate(at_lags):
        slowest = bounded(fitted.part(row, 0), at.lower_bound)
        fitted.low[row, 0] = slowest.low
        fitted.high[row, 0] = slowest.high
    is_lower_bound = np.array([bool(at.lower_bound) for at in at_lags])
    is_level = np.array([found.finding(lag).status == "converged" for lag in found.by_lag])
    return ImpliedTimescales(
        lagtimes=lags,
        times=lags * time.value,
        timescales=fitted.value,
        low=fitted.low,
        high=fitted.high,
        n_states=np.array([at.n_states for at in at_lags]),
        time_unit=time.unit,
        notes=list(map(str, found.warnings)),
        plain=plain,
        corrected=corrected if delay else None,
        delay=delay,
        weights="counts" if any(at.weights for at in at_lags) else None,
        methods=[at.measured.method for at in at_lags],
        delays=np.array([at.delay for at in at_lags]),
        converged=is_level & ~is_lower_bound,
        is_lower_bound=is_lower_bound,
    )


class Timescales(Section):
    """The slowest timescale of the headline, and the Lag and Oscillation checks.

    Attributes:
        scan: the timescales at all of the study's lags.
        row: the row of `scan` that has the model's own lag.
        finding: whether they have converged there.
        lower_bound: why the slowest is only a lower bound there, or "".
        lag_choice: the automatic lag in words, or None if the lag was given.
    """

    def quantities(self, lag: int) -> Quantities:
        return {"timescales": SlowestTimes(N_TIMESCALES)}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        context = self.context
        scanned = context.scanned
        lag = context.lag
        self.scan = _timescales_of(scanned, context.options.settings, self.time)
        self.row = context.lags.index(lag)
        self.finding = scanned.finding(lag)
        self.lower_bound = scanned.by_lag[lag].lower_bound
        # This is the bootstrap's own interval, which keeps its upper end even for a lower bound.
        self._resampled = estimates["timescales"].part(CORRECTED, 0).scaled(self.time.value)
        self.lag_choice = None
        if context.options.auto_lag:
            # The choice is worded from the Lag check's own finding, so that the two always agree.
            finding = LagFinding("noisy") if self.lower_bound else self.finding
            delay = self.fit.settings.delay
            self.lag_choice = LagChoice._of(lag, delay, finding, self.time, context.on_barrier)

    @property
    def at_least(self) -> float | None:
        """The lower bound on the slowest timescale, if the data give no more than that."""
        if not self.lower_bound or self.context.lacks_time_order:
            return None
        return float(np.fmin(self.scan.low[self.row, 0], self.slowest))

    @property
    def slowest(self) -> float:
        """The model's slowest timescale, in the dataset's unit."""
        return self.scan.timescales[self.row, 0]

    @property
    def corrections(self) -> list[dict[str, Any]]:
        """A record for each process that the delay correction examined, slowest first."""
        found = self.model.delay_correction
        if found is None:
            return []
        times = (found.before * self.time.value, found.after * self.time.value)
        keys = ("process", "before", "after", "corrected", "factor", "reason")
        rows = zip(found._ranks, *times, found.corrected, found.factors, found.reasons, strict=True)
        return [dict(zip(keys, row, strict=True)) for row in sorted(rows)]

    @property
    def better_model(self) -> str:
        """The advice that would make the model itself more accurate."""
        if self.finding.status == "short delay" and not self.fit.settings.auto_delay:
            return f"Use {option('delay', 'auto')}."
        return self.context.advice("Try finer states, or better features.")

    def headlines(self) -> Iterator[Headline]:
        low = float(self._resampled.low)
        high = float(self._resampled.high)
        said = []
        if self.context.lacks_time_order:
            said = ["The frames hold ", "no kinetics", "."]
        elif self.at_least is not None:
            time = in_words(self.time.unit, self.at_least)[0]
            said = ["The slowest process takes ", f"at least {time}", " to relax."]
        elif 0 < self.slowest < np.inf:
            time, interval = in_words(self.time.unit, self.slowest, low, high)
            said = ["The slowest process relaxes in ", time, f"{interval}."]
        yield Headline("slowest timescale", interval_span(low, high), said)

    def checks(self) -> Iterator[Check]:
        if not self.context.relaxes:
            if self.model.n_states > 1:
                text = "The chain is periodic or falls apart, so its slowest process never relaxes."
                yield Check("Timescales", "fail", text)
            return
        yield self._lag_check()
        value = self.model.eigenvalues(2)[1]  # the largest in size, after 1
        if value <= -np.exp(-1) and not self.context.on_barrier:
            text = (
                f"The chain has the eigenvalue {value:.3g}: some states alternate from one lag to "
                "the next. That is no slow process, and is left out here. Check the states, or the "
                "lag."
            )
            yield Check("Oscillation", "caution", text)

    def _lag_check(self) -> Check:
        if self.context.lacks_time_order:
            return Check("Lag", "fail", _NO_TIME_ORDER)
        level, text, *advice = self._convergence()
        warning = self.context.warned(DelayWarning)
        if self.lower_bound and level != "fail":
            return AdvisedCheck("Lag", "caution", *self._why_only_a_bound())
        if warning:
            text += f" {warning}"
            if level == "pass":
                level = "caution"
        return AdvisedCheck("Lag", level, text, *advice)

    def _why_only_a_bound(self) -> tuple[str, str]:
        """The text and the advice for a slowest timescale that is only a lower bound."""
        least = in_words(self.time.unit, self.at_least or 0)[0]
        bound = f"so the data show only that it takes at least {least}."
        if self.lower_bound == "few events":
            text = f"The slowest process was seen only once, or in one direction, {bound}"
            return text, self.context.sample_more
        text = f"The slowest process still seems slower at longer lags and delays, {bound}"
        if self.fit.settings.auto_delay:
            return text, "Use longer runs, or finer states."
        return text, f"Use {option('delay', 'auto')}."

    def _convergence(self) -> tuple[str, ...]:
        """The level, the text, and any advice that other checks may share."""
        found = self.finding
        lag = self.context.lag
        where = f"a {found.varied} of {self.time.show(found.other)}"
        change = change_in_words(found.change)
        has_vanished = found.change < -_VANISHED
        match found.status:
            case "converged":
                noise = ", which is within its noise" if abs(found.change) > TOLERANCE else ""
                text = (
                    f"The slow timescales have converged: at {where} the slowest changes {change}"
                )
                return "pass", f"{text}{noise}."
            case "short delay":
                text = (
                    f"At {where} the slowest timescale changes {change}, so the model is too fast."
                )
                level = (
                    "caution" if self.fit.settings.auto_delay else level_of(found.change, _DRIFT)
                )
                return level, text, self.better_model
            case "drifting":
                text = f"At {where} a slow timescale changes {change}."
                if has_vanished:
                    text = f"At {where} a slow timescale cannot be measured."
                advice = self.context.advice("Try a longer lag, or finer states.")
                return level_of(abs(found.change), _DRIFT), text, advice
            case "noisy":
                text = (
                    f"At {where} the slowest timescale changes {change}. That is within its noise, "
                    "so the data cannot show convergence."
                )
                if has_vanished:
                    text = (
                        f"At {where} the slowest timescale cannot be measured, so the data cannot "
                        "show convergence."
                    )
                return "caution", text, self.context.against_noise
            case "short runs":
                text = (
                    "The runs are too short to show that the recrossings have died out. Within "
                    f"their noise, longer ones could change the slowest timescale {change}."
                )
                return "caution", text, "Use longer runs, or more of them."
            case "unresolved":
                advice = "Use a shorter one." if lag > 1 else "Try other states."
                return "caution", "Every process of the model is faster than the lag.", advice
            case "too long":
                advice = "Use a shorter lag." if lag > 1 else "Save frames more often."
                text = "The runs leave the barrier within about one lag, so the model may be"
                return level_of(found.change, _DESCENT), f"{text} too slow.", advice
        if self.context.on_barrier:
            text = "The runs end, or leave the barrier, too soon to test a longer lag."
            return "caution", text, "Save frames more often, if it is the latter."
        return "caution", "The runs are too short to test a longer lag."

    def values(self) -> dict[str, Any]:
        known = np.s_[self.row, : self.model.n_states - 1]
        record = self.model.delay_correction
        return {
            "timescales": self.scan.timescales[known],
            "timescales_low": self.scan.low[known],
            "timescales_high": self.scan.high[known],
            "slowest_at_least": self.at_least,
            "error_bars": self.scan.methods[self.row],
            "delay_correction": self.corrections,
            "population_shift": record.population_shift if record else 0.0,
        }

    def parts(self) -> Iterator[Part]:
        scan = self.scan
        text = "The lag is long enough where the curves have converged."
        if scan._shows_correction:
            text += (
                " Dashed curves have the delay correction, which takes out the recrossings of "
                "state borders."
            )
        method = scan.methods[self.row]
        if method is None:
            text += f" No error bars were computed; ask for them with {option('n_samples')}."
        else:
            how = f"{self.context.n_samples} {_ERROR_BARS[method]}"
            text += f" Intervals are 95%. At the model's lag they are from {how}."
        is_drawn = np.any(np.isfinite(scan.timescales) & (scan.timescales > 0))
        blocks: list[Any] = [
            text,
            _picture(scan) if is_drawn else None,
            Folded("The numbers", [scan._table()]),
        ]
        if self.corrections:
            text = (
                "The delay changed the timescales of this model as follows. Its populations, "
                "passage times and pathways have the correction too."
            )
            blocks += [text, self._corrections_table()]
        yield Part(80, "Implied timescales", blocks)

    def _corrections_table(self) -> Table:
        records = self.corrections
        factor, unit = suited(self.time.unit, [record["after"] for record in records])
        rows = []
        notes = []
        for process, before, after, is_corrected, ratio, reason in map(dict.values, records):
            shown = f"{ratio:.2f}" if is_corrected else "-"
            rows.append((process, rounded(before * factor), rounded(after * factor), shown))
            if reason:
                notes.append(f"Process {process} was not corrected: {reason}.")
        return Table(("process", f"before ({unit})", f"after ({unit})", "factor"), rows, notes)


def _picture(scan: ImpliedTimescales) -> Picture:
    """The figure of the report, with the numbers for its CSV file."""
    row, process = np.indices(scan.timescales.shape)
    unit = scan.time_unit
    numbers = {f"lag ({unit})": scan.times[row], "process": process + 1}
    for kind, found in (("timescale", scan.plain), ("corrected timescale", scan.corrected)):
        if found is not None:
            names = (f"{kind} ({unit})", f"{kind}, 95% low", f"{kind}, 95% high")
            numbers |= dict(zip(names, (found.value, found.low, found.high), strict=True))
    numbers["is a lower bound"] = scan.is_lower_bound[row] & (process == 0)
    legend = 1.9 + 0.075 * min(len(unit), LONGEST_UNIT)  # its width in inches
    return Picture(
        "timescales",
        "Implied timescales against the lag",
        scan.plot,
        numbers,
        size=(4.8 + legend, 3.4),
        margins=(0.78, 0.5, legend, 0.1),
    )
