"""The slow timescales at several lags, whether they have converged, and what the delay did."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from msm_revfix.kinetics.bootstrap.resampling import Estimate, Resampling
from msm_revfix.kinetics.lag_choice import LagChoice
from msm_revfix.kinetics.lag_convergence import N_TIMESCALES, LagFinding
from msm_revfix.kinetics.lower_bound import bounded
from msm_revfix.kinetics.section import Headline, Section, interval_span
from msm_revfix.msm.delay.two_lags import TOLERANCE
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import DelayWarning, raise_warnings
from msm_revfix.msm.settings import Settings
from msm_revfix.report.axes import axes_or_new, log_axis, time_axis, to_edge
from msm_revfix.report.blocks import Folded, Part, Picture, in_words
from msm_revfix.report.verdict import AdvisedCheck, Check, level_of

_DRIFT = (0, 0.5)  # of a change that counts, by the rule of `lag_convergence`
_DESCENT = (0, 0.9)  # of the way down a barrier in one lag, where that rule finds it too much
_NO_TIME_ORDER = (
    "Each frame is nearly independent of the one before, so the data hold populations but no "
    "rates. One temperature of a replica exchange looks like this, as do shuffled frames and "
    "frames that were saved too seldom. For rates, use plain runs with frames closer in time."
)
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
        for name, e in (("plain", self.plain), ("corrected", self.corrected)):
            found[name] = e and {"value": e.value, "low": e.low, "high": e.high}
        return as_json(found)

    @property
    def _delay_name(self) -> str:
        time = FrameTime(self.times[0] / self.lagtimes[0], self.time_unit)
        return (
            "automatic delay" if isinstance(self.delay, str) else f"delay {time.show(self.delay)}"
        )

    @property
    def _typical(self) -> float:
        """A slowest timescale, whose unit the table and the plot have."""
        slowest = self.timescales[np.isfinite(self.timescales[:, 0]), 0]
        return float(np.median(slowest)) if len(slowest) else np.nan

    def _curves(self) -> list[tuple[int, Estimate, bool]]:
        """Each process that has a timescale, and whether that is a corrected one."""
        never_chosen = self.delay == "auto" and not self.delays.any()
        return [
            (k, estimate.part(slice(None), k), estimate is self.corrected)
            for k in range(self.timescales.shape[1])
            for estimate in (self.plain, None if never_chosen else self.corrected)
            if estimate is not None and not np.isnan(estimate.value[:, k]).all()
        ]

    def _table(self) -> Table:
        curves, timed = self._curves(), self.time_unit != "frames"
        factor, unit = suited(self.time_unit, self._typical)
        lag_factor, lag_unit = suited(self.time_unit, self.times)
        header = ["lag (frames)", *[f"lag ({lag_unit})"] * timed, "states"]
        header += [f"t{k + 1}{' corrected' * moved} ({unit})" for k, _, moved in curves]
        scaled = [estimate.scaled(factor) for _, estimate, _ in curves]
        columns = [map(with_interval, e.value, e.low, e.high) for e in scaled]
        chosen = [self.delays] * (self.delay == "auto")
        header[1 + timed : 1 + timed] = ["delay (frames)"] * len(chosen)
        rows = zip(
            self.lagtimes,
            *[self.times * lag_factor] * timed,
            *chosen,
            self.n_states,
            *columns,
            strict=True,
        )
        notes = [f"Corrected: with {self._delay_name}, as far as that could correct them."] * (
            any(moved for *_, moved in curves)
        )
        return Table(header, list(rows), notes + self.notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the timescales against the lag. Those in the grey area are not resolved.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        bottom, top = self._range()
        for k, curve, moved in self._curves():
            style = {"marker": "D", "ls": "--", "mfc": "white"} if moved else {"marker": "o"}
            label = literal(f"t{k + 1}, {self._delay_name}", 32) if moved else f"t{k + 1}"
            shown = np.where(curve.value > 0, curve.value, np.nan)
            ax.plot(self.times, shown, color=f"C{k}", ms=4, label=label, **style)
            ends = to_edge(curve.low, curve.high, bottom, top)
            ax.fill_between(self.times, *ends, color=f"C{k}", alpha=0.15, lw=0)
        if (bounds := self.is_lower_bound).any():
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
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax

    def _range(self) -> tuple[float, float]:
        """Of the times drawn. An interval that runs off towards infinity does not set it."""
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
    settings, time = (
        settings_from(lags[0], with_pi_of(dtrajs, params)),
        frame_time_of(dtrajs, frame_time),
    )
    by_size = one_of(order, "order", ("size", "sign")) == "size"
    quantity = SlowestTimes(whole_number(n_timescales, "n_timescales"), oscillations=by_size)
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    scan = Scan(frames_of(dtrajs, settings), settings, resampling, Workers(n_jobs, progress))
    found = scan.run({lag: {"timescales": quantity} for lag in lags})
    raise_warnings(found.warnings)
    return _timescales_of(found, settings, time)


def _timescales_of(found: Scanned, settings: Settings, time: FrameTime) -> ImpliedTimescales:
    lags, both = np.array(list(found.by_lag)), found.stacked("timescales").scaled(time.value)
    plain, corrected = (both.part(slice(None), row) for row in (PLAIN, CORRECTED))
    delay = "auto" if settings.auto_delay else settings.delay
    fitted = corrected if delay else plain
    is_lower_bound = np.array([bool(at.lower_bound) for at in found.by_lag.values()])
    for row, at in enumerate(found.by_lag.values()):
        slowest = bounded(fitted.part(row, 0), at.lower_bound)
        fitted.low[row, 0], fitted.high[row, 0] = slowest.low, slowest.high
    return ImpliedTimescales(
        lagtimes=lags,
        times=lags * time.value,
        timescales=fitted.value,
        low=fitted.low,
        high=fitted.high,
        n_states=np.array([at.n_states for at in found.by_lag.values()]),
        time_unit=time.unit,
        notes=list(map(str, found.warnings)),
        plain=plain,
        corrected=corrected if delay else None,
        delay=delay,
        weights=found.weights,
        methods=found.methods,
        delays=np.array([at.delay for at in found.by_lag.values()]),
        converged=np.array([found.finding(lag).status == "converged" for lag in found.by_lag])
        & ~is_lower_bound,
        is_lower_bound=is_lower_bound,
    )


class Timescales(Section):
    def quantities(self, lag: int) -> Quantities:
        return {"timescales": SlowestTimes(N_TIMESCALES)}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        context, options = self.context, self.context.options
        self.scan = _timescales_of(context.scanned, options.settings, self.time)
        self.finding, self.row = (
            context.scanned.finding(context.lag),
            context.lags.index(context.lag),
        )
        self.lower_bound = context.scanned.by_lag[context.lag].lower_bound
        self._resampled = estimates["timescales"].part(CORRECTED, 0).scaled(self.time.value)
        # The choice is told from the Lag check's own finding, so that the two always agree.
        finding = LagFinding("noisy") if self.lower_bound else self.finding
        chosen = context.lag, self.fit.settings.delay, finding, self.time, context.on_barrier
        self.lag_choice = LagChoice._of(*chosen) if options.auto_lag else None

    @property
    def at_least(self) -> float | None:
        """The lower bound on the slowest timescale, if the data give no more than that."""
        if not self.lower_bound or self.context.lacks_time_order:
            return None
        return float(np.fmin(self.scan.low[self.row, 0], self.slowest))

    @property
    def slowest(self) -> float:
        return self.scan.timescales[self.row, 0]

    @property
    def corrections(self) -> list[dict[str, Any]]:
        """A record for each process that the delay correction examined, slowest first."""
        if (found := self.model.delay_correction) is None:
            return []
        times = (found.before * self.time.value, found.after * self.time.value)
        keys = ("process", "before", "after", "corrected", "factor", "reason")
        rows = zip(
            found._numbers, *times, found.corrected, found.factors, found.reasons, strict=True
        )
        return [dict(zip(keys, row, strict=True)) for row in sorted(rows)]

    @property
    def better_model(self) -> str:
        """The step that makes the model itself more accurate."""
        if self.finding.status == "short delay" and not self.fit.settings.auto_delay:
            return f"Use {option('delay', 'auto')}."
        return self.context.advice("Try finer states, or better features.")

    def headlines(self) -> Iterator[Headline]:
        low, high = float(self._resampled.low), float(self._resampled.high)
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
        if self.context.relaxes:
            yield self._lag()
            if not self.context.on_barrier and (value := self.model.eigenvalues(2)[1]) <= -np.exp(
                -1
            ):
                text = (
                    f"The chain has the eigenvalue {value:.3g}: some states alternate from one lag "
                    "to the next. That is no slow process, and is left out here. Check the states, "
                    "or the lag."
                )
                yield Check("Oscillation", "caution", text)
        elif self.model.n_states > 1:
            text = "The chain is periodic or falls apart, so its slowest process never relaxes."
            yield Check("Timescales", "fail", text)

    def _lag(self) -> Check:
        if self.context.lacks_time_order:
            return Check("Lag", "fail", _NO_TIME_ORDER)
        check = AdvisedCheck("Lag", *self._convergence())
        if self.lower_bound and check.level != "fail":
            return self._bound()
        if warning := self.context.warned(DelayWarning):
            level = "fail" if check.level == "fail" else "caution"
            return replace(check, level=level, text=f"{check.text} {warning}")
        return check

    def _bound(self) -> Check:
        least = in_words(self.time.unit, self.at_least or 0)[0]
        bound = f"so the data show only that it takes at least {least}."
        if self.lower_bound == "few events":
            text = f"The slowest process was seen only once, or in one direction, {bound}"
            return AdvisedCheck("Lag", "caution", text, self.context.sample_more)
        text = f"The slowest process still seems slower at longer lags and delays, {bound}"
        advice = "Use longer runs, or finer states."
        if not self.fit.settings.auto_delay:
            advice = f"Use {option('delay', 'auto')}."
        return AdvisedCheck("Lag", "caution", text, advice)

    def _convergence(self) -> tuple[str, ...]:
        """The level, the text, and any advice that other checks may share."""
        found, lag = self.finding, self.context.lag
        where = f"a {found.varied} of {self.time.show(found.other)}"
        change = change_in_words(found.change)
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
                advice = self.context.advice("Try a longer lag, or finer states.")
                return level_of(abs(found.change), _DRIFT), text, advice
            case "noisy":
                text = (
                    f"At {where} the slowest timescale changes {change}. That is within its noise, "
                    "so the data cannot show convergence."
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
        known, record = np.s_[self.row, : self.model.n_states - 1], self.model.delay_correction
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
        scan, text = self.scan, "The lag is long enough where the curves have converged."
        if scan.corrected and (scan.delay != "auto" or scan.delays.any()):
            text += (
                " Dashed curves have the delay correction, which takes out the recrossings of "
                "state borders."
            )
        if (method := scan.methods[self.row]) is None:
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
        rows = [
            (
                r["process"],
                rounded(r["before"] * factor),
                rounded(r["after"] * factor),
                f"{r['factor']:.2f}" if r["corrected"] else "-",
            )
            for r in records
        ]
        notes = [
            f"Process {r['process']} was not corrected: {r['reason']}."
            for r in records
            if r["reason"]
        ]
        return Table(("process", f"before ({unit})", f"after ({unit})", "factor"), rows, notes)


def _picture(scan: ImpliedTimescales) -> Picture:
    row, process = np.indices(scan.timescales.shape)
    unit = scan.time_unit
    numbers = {f"lag ({unit})": scan.times[row], "process": process + 1}
    for kind, found in (("timescale", scan.plain), ("corrected timescale", scan.corrected)):
        if found is not None:
            names = (f"{kind} ({unit})", f"{kind}, 95% low", f"{kind}, 95% high")
            numbers |= dict(zip(names, (found.value, found.low, found.high), strict=True))
    numbers["is a lower bound"] = scan.is_lower_bound[row] & (process == 0)
    legend = 1.9 + 0.075 * min(len(unit), LONGEST_UNIT)
    description, margins = "Implied timescales against the lag", (0.78, 0.5, legend, 0.1)
    return Picture("timescales", description, scan.plot, numbers, (4.8 + legend, 3.4), margins)
