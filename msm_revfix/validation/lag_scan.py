"""Implied timescales over a range of lags."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.chains.checks import one_of, whole_number
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.settings import Settings
from msm_revfix.presentation.axes import axes_or_new, log_axis, to_edge
from msm_revfix.presentation.tables import Table, Tabulated, as_json, with_interval
from msm_revfix.presentation.units import FrameTime, literal, suited
from msm_revfix.validation.measuring import Scan, Scanned, Workers
from msm_revfix.validation.quantities import CORRECTED, PLAIN, Timescales
from msm_revfix.validation.resampling import Estimate, Resampling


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
            `docs/validation.md`. It is False at the last lags, which have no longer one to be
            compared with.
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
        factor, unit = suited(self.time_unit, self.timescales)
        header = ["lag (frames)", *[f"lag ({self.time_unit})"] * timed, "states"]
        header += [f"t{k + 1}{' corrected' * moved} ({unit})" for k, _, moved in curves]
        scaled = [estimate.scaled(factor) for _, estimate, _ in curves]
        columns = [map(with_interval, e.value, e.low, e.high) for e in scaled]
        chosen = [self.delays] * (self.delay == "auto")
        header[1 + timed : 1 + timed] = ["delay (frames)"] * len(chosen)
        rows = zip(
            self.lagtimes, *[self.times] * timed, *chosen, self.n_states, *columns, strict=True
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
        ax, time = axes_or_new(ax), FrameTime(unit=self.time_unit)
        bottom, top = self._range()
        for k, curve, moved in self._curves():
            style = {"marker": "D", "ls": "--", "mfc": "white"} if moved else {"marker": "o"}
            label = literal(f"t{k + 1}, {self._delay_name}", 32) if moved else f"t{k + 1}"
            shown = np.where(curve.value > 0, curve.value, np.nan)
            ax.plot(self.times, shown, color=f"C{k}", ms=4, label=label, **style)
            ends = to_edge(curve.low, curve.high, bottom, top)
            ax.fill_between(self.times, *ends, color=f"C{k}", alpha=0.15, lw=0)
        ax.set(xlabel=time.label("lag"), ylabel=time.label("timescale"))
        lags = np.geomspace(self.times[0], self.times[-1], 200)
        ax.fill_between(lags, bottom, lags, color="0.85", zorder=0, label="below the lag")
        ax.set_ylim(bottom, top)
        log_axis(ax, "y")
        if self.times[-1] > 20 * self.times[0]:
            log_axis(ax, "x")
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
        dtrajs: one trajectory of state labels, or a collection of them.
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
    settings, time = settings_from(lags[0], params), FrameTime.parse(frame_time)
    by_size = one_of(order, "order", ("size", "sign")) == "size"
    quantity = Timescales(whole_number(n_timescales, "n_timescales"), oscillations=by_size)
    resampling = Resampling.check(n_samples, confidence, block_length, method, random_state)
    scan = Scan(frames_of(dtrajs, settings), settings, resampling, Workers(n_jobs, progress))
    found = scan.run({lag: {"timescales": quantity} for lag in lags})
    raise_warnings(found.warnings)
    return timescales_of(found, settings, 0, time)


def timescales_of(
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
