"""Implied timescales over a range of lags."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.chains.checks import whole_number
from msm_revfix.chains.dtrajs import check_dtrajs
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.timescales import slowest
from msm_revfix.presentation.axes import axes_or_new
from msm_revfix.presentation.tables import Table, Tabulated, with_interval
from msm_revfix.presentation.units import FrameTime
from msm_revfix.validation.fitting import settings_from
from msm_revfix.validation.scanning import Scan


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedTimescales(Tabulated):
    """What `implied_timescales` returns.

    Attributes:
        lagtimes: the lags in frames, ascending.
        times: the lags in `time_unit`.
        timescales, low, high: one row a lag and one column a process, in `time_unit`. NaN marks
            a lag that failed, a process that a model lacks, and intervals not asked for.
        n_states: the size of the largest set at each lag; 0 where it failed.
        notes: what went wrong at which lag.
    """

    lagtimes: np.ndarray
    times: np.ndarray
    timescales: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n_states: np.ndarray
    time_unit: str
    notes: list[str]

    def _table(self) -> Table:
        processes = np.flatnonzero(~np.isnan(self.timescales).all(axis=0))
        timed = self.time_unit != "frames"
        header = ["lag (frames)", *[f"lag ({self.time_unit})"] * timed, "states"]
        header += [f"t{k + 1} ({self.time_unit})" for k in processes]
        columns = (self.timescales[:, processes], self.low[:, processes], self.high[:, processes])
        rows = [
            [lag, *[time] * timed, n, *map(with_interval, *values)]
            for lag, time, n, *values in zip(
                self.lagtimes, self.times, self.n_states, *columns, strict=True
            )
        ]
        return Table(header, rows, self.notes)

    def plot(self, ax: Any = None) -> Any:
        """Timescales against the lag. Those in the grey area are not resolved. Returns the axes."""
        ax, time = axes_or_new(ax), FrameTime(unit=self.time_unit)
        for k in np.flatnonzero(np.isfinite(self.timescales).any(axis=0)):
            (line,) = ax.plot(self.times, self.timescales[:, k], "o-", ms=4, label=f"t{k + 1}")
            bounds = (self.low[:, k], self.high[:, k])
            ax.fill_between(self.times, *bounds, color=line.get_color(), alpha=0.2, lw=0)
        ax.set(xlabel=time.label("lag"), ylabel=time.label("timescale"), yscale="log")
        bottom = max(ax.get_ylim()[0], self.times[0] / 10)
        lags = np.geomspace(self.times[0], self.times[-1], 200)
        ax.fill_between(
            lags, min(bottom, lags[0]), lags, color="0.85", zorder=0, label="below the lag"
        )
        ax.set_ylim(bottom=min(bottom, lags[0]))
        if self.times[-1] > 20 * self.times[0]:
            ax.set_xscale("log")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def implied_timescales(
    dtrajs: Any,
    lagtimes: Any,
    *,
    n_timescales: int = 5,
    n_samples: int = 0,
    confidence: float = 0.95,
    block_length: int | str | None = "auto",
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    random_state: Any = None,
    **params: Any,
) -> ImpliedTimescales:
    """The slowest timescales at each of `lagtimes`. Choose the lag from which they are level.

    A lag that cannot be fitted gives a warning and a row of NaN. `n_samples` above 0 adds
    bootstrap intervals. The other arguments are those of `bootstrap`.
    """
    lags = sorted({whole_number(lag, "Each lag") for lag in np.ravel(lagtimes).tolist()})
    if not lags:
        raise ValueError("lagtimes is empty. Give at least one lag.")
    settings, time = settings_from(lags[0], params), FrameTime.parse(frame_time)
    n_timescales = whole_number(n_timescales, "n_timescales")
    scan = Scan.check(check_dtrajs(dtrajs), n_samples, confidence, block_length, random_state)
    measure = partial(slowest, n_timescales=n_timescales)
    every = [replace(settings, lagtime=lag) for lag in lags]
    found = scan.run(every, measure, (n_timescales,), n_jobs, progress)
    raise_warnings(found.trouble)
    return ImpliedTimescales(
        lagtimes=np.array(lags),
        times=np.array(lags) * time.value,
        timescales=found.values * time.value,
        low=found.low * time.value,
        high=found.high * time.value,
        n_states=found.n_states,
        time_unit=time.unit,
        notes=list(map(str, found.trouble)),
    )
