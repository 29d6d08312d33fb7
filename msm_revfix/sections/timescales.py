"""The slow timescales at several lags, whether they have converged, and what the delay did."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msm_revfix.chains.checks import one_of, whole_number
from msm_revfix.chains.dtrajs import frame_time_of, with_pi_of
from msm_revfix.msm.delay.correction import delay_ladder
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import DelayWarning, raise_warnings
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.axes import axes_or_new, log_axis, time_axis, to_edge
from msm_revfix.presentation.tables import Table, Tabulated, as_json, rounded, with_interval
from msm_revfix.presentation.units import LONGEST_UNIT, FrameTime, literal, suited
from msm_revfix.report.blocks import Folded, Part, Picture, in_words
from msm_revfix.report.verdict import Check, level_of
from msm_revfix.runtime.messages import option
from msm_revfix.runtime.parallel import one_thread
from msm_revfix.sections.lag_choice import LagChoice
from msm_revfix.sections.section import Headline, Section, interval_span
from msm_revfix.validation.lag_convergence import evidence_by_lag, judge_lag
from msm_revfix.validation.measuring import Quantities, Scan, Scanned, Workers
from msm_revfix.validation.quantities import CORRECTED, PLAIN, SlowestTimes
from msm_revfix.validation.resampling import Estimate, Resampling

_N_TIMESCALES = 3
_DRIFT = (0, 0.5)  # of a change that counts, by the rule of `lag_convergence`
_DESCENT = (0, 0.9)  # of the way down a barrier in one lag, where that rule finds it too much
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
    return _timescales_of(found, settings, 0, time)


def _timescales_of(
    found: Scanned, settings: Settings, trial_delay: int, time: FrameTime
) -> ImpliedTimescales:
    lags, both = np.array(list(found.by_lag)), found.stacked("timescales").scaled(time.value)
    plain, corrected = (both.part(slice(None), row) for row in (PLAIN, CORRECTED))
    delay = "auto" if settings.auto_delay else settings.delay
    fitted = corrected if delay else plain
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
        corrected=corrected if delay or trial_delay else None,
        delay=delay or trial_delay,
        weights=found.weights,
        methods=found.methods,
        delays=np.array([at.delay for at in found.by_lag.values()]),
        converged=np.array([found.finding(lag).status == "converged" for lag in found.by_lag]),
    )


class Timescales(Section):
    def measure(self) -> None:
        # A model that was fitted without a delay is drawn with the one that the data would choose.
        lacks_delay = not (self.context.on_barrier or self.fit.settings.wants_delay)
        ladder = delay_ladder(self.fit) if lacks_delay else None
        self._trial_delay = ladder.delay if ladder else 0

    def quantities(self, lag: int) -> Quantities:
        return {"timescales": SlowestTimes(_N_TIMESCALES, trial_delay=self._trial_delay)}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        context, options = self.context, self.context.options
        self.scan = _timescales_of(context.scanned, options.settings, self._trial_delay, self.time)
        self.finding, self.row = (
            context.scanned.finding(context.lag),
            context.lags.index(context.lag),
        )
        # The choice is told from the Lag check's own finding, so that the two always agree.
        chosen = context.lag, self.fit.settings.delay, self.finding, self.time, context.on_barrier
        self.lag_choice = LagChoice._of(*chosen) if options.auto_lag else None

    @cached_property
    def judged_scan(self) -> ImpliedTimescales:
        """With `converged` right at every lag, which without a delay takes a ladder for each."""
        context, asked = self.context, self.context.options.settings
        if asked.auto_delay:
            return self.scan
        settings = replace(asked, weights=self.fit.settings.weights, check_kinetics=False)
        with one_thread():
            evidence = evidence_by_lag(context.frames, settings, None)
            found = [judge_lag(lag, context.lags, evidence).status for lag in context.lags]
        return replace(self.scan, converged=np.array(found) == "converged")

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
        if self.finding.status == "short delay":
            return f" Use {option('delay', 'auto')}."
        return self.context.advice("Try finer states, or better features.")

    def headlines(self) -> Iterator[Headline]:
        slowest = self.slowest, self.scan.low[self.row, 0], self.scan.high[self.row, 0]
        said = []
        if 0 < self.slowest < np.inf:
            time, interval = in_words(self.time.unit, *slowest)
            said = ["The slowest process relaxes in ", time, f"{interval}."]
        yield Headline("slowest timescale", interval_span(*slowest[1:]), said)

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
        level, text = self._convergence()
        if warning := self.context.warned(DelayWarning):
            repeats = self.finding.status == "short runs" and self.scan.delay == "auto"
            level = "fail" if level == "fail" else "caution"
            text = warning if repeats else f"{text} {warning}"
        return Check("Lag", level, text)

    def _convergence(self) -> tuple[str, str]:
        found, other, lag = self.finding, self.time.show(self.finding.other), self.context.lag
        match found.status:
            case "converged":
                noise = ", which is within its noise" * (abs(found.change) > 0.1)
                change = f"at a lag of {other} the slowest changes by {found.change:+.1%}{noise}"
                return "pass", f"The slow timescales have converged: {change}."
            case "short delay":
                return level_of(found.change, _DRIFT), (
                    f"With a delay of {other} the slowest timescale is {found.change:.0%} longer, "
                    f"so the model is too fast: use {option('delay', 'auto')}, which chooses "
                    f"{option('delay', found.other)}."
                )
            case "drifting":
                text = f"At a lag of {other} a slow timescale changes by {found.change:+.1%}."
                advice = self.context.advice("Try a longer lag, or finer states.")
                return level_of(abs(found.change), _DRIFT), text + advice
            case "noisy":
                return "caution", (
                    f"At a lag of {other} the slowest timescale changes by {found.change:+.0%}. "
                    f"That is within its noise, so the data cannot show convergence. "
                    + self.context.against_noise
                )
            case "short runs":
                return "caution", (
                    f"The slowest timescale still grows at a delay of {other}, the longest that "
                    "the data allow, so it may be too short. Use longer runs, or finer states."
                )
            case "unresolved":
                advice = "Use a shorter one." if lag > 1 else "Try other states."
                return "caution", f"Every process of the model is faster than the lag. {advice}"
            case "too long":
                advice = "Use a shorter lag." if lag > 1 else "Save frames more often."
                text = "The runs leave the barrier within about one lag, so the model may be"
                return level_of(found.change, _DESCENT), f"{text} too slow. {advice}"
        if self.context.on_barrier:
            text = "The runs end, or leave the barrier, too soon to test a longer lag."
            return "caution", f"{text} Save frames more often, if it is the latter."
        return "caution", "The runs are too short to test a longer lag."

    def values(self) -> dict[str, Any]:
        known, record = np.s_[self.row, : self.model.n_states - 1], self.model.delay_correction
        return {
            "timescales": self.scan.timescales[known],
            "timescales_low": self.scan.low[known],
            "timescales_high": self.scan.high[known],
            "error_bars": self.scan.methods[self.row],
            "delay_correction": self.corrections,
            "population_shift": record.population_shift if record else 0.0,
        }

    def parts(self) -> Iterator[Part]:
        scan, text = self.scan, "The lag is long enough where the curves have converged."
        if scan.corrected and (scan.delay != "auto" or scan.delays.any()):
            without = scan.delay != "auto" and not self.model.delay_correction
            text += (
                " Dashed curves have the delay correction, which takes out the recrossings of "
                f"state borders{'; this model was fitted without it' * without}."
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
    legend = 1.9 + 0.075 * min(len(unit), LONGEST_UNIT)
    description, margins = "Implied timescales against the lag", (0.78, 0.5, legend, 0.1)
    return Picture("timescales", description, scan.plot, numbers, (4.8 + legend, 3.4), margins)
