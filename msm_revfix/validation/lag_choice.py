"""The shortest lag, with a delay if that helps, from which the slow timescales are level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, takewhile

import numpy as np

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.data import count_for
from msm_revfix.msm.estimation import fit_counts
from msm_revfix.msm.losses import dropped_traffic
from msm_revfix.msm.settings import Settings
from msm_revfix.validation.resampling import Estimate, Resampling
from msm_revfix.validation.scanning import Scan
from msm_revfix.validation.slow_times import CORRECTED, PLAIN, Timescales
from msm_revfix.validation.study import longest_lag

_N_TIMESCALES, _N_LATER = 3, 2
_NEGLIGIBLE = 0.05  # a change this small is level, however narrow the error bars
# Estimates at two lags share most of their noise, so half an error bar is tried first.
_STRICT, _WITHIN_ERROR_BARS = 0.5, 1.0


@dataclass(frozen=True, order=True)
class LagChoice:
    """`drift` is the largest change at the next two lags, in units of the 95% error bars."""

    drift: float
    lagtime: int
    delay: int

    @property
    def is_level(self) -> bool:
        return self.drift <= _WITHIN_ERROR_BARS


def choose_lag(frames: Frames, settings: Settings, free_delay: bool, seed: int) -> LagChoice:
    """Go up through 1, 2, 5, 10 and so on. With `free_delay`, also try a delay of one lag.

    If no lag is level, the result is the one that comes nearest.
    """
    ladder, choices = _Ladder(frames, settings, free_delay, seed), []
    for row in range(len(ladder.lags)):
        if ladder.has_relaxed(row):
            break
        found = ladder.choices(row)
        if strict := [choice for choice in found if choice.drift <= _STRICT]:
            return strict[0]
        choices += found
    choices = [choice for choice in choices if choice.drift < np.inf]
    level = (choice for choice in choices if choice.is_level)
    return next(level, min(choices, default=LagChoice(np.inf, 1, settings.delay)))


def gap_warnings(frames: Frames, settings: Settings) -> list[Warning]:
    """Whether skipping the unassigned frames does harm, as seen at lag 1. Long lags hide that."""
    if not frames.has_gaps or not settings.check_kinetics:
        return []
    settings = replace(settings, lagtime=1, delay=0, weights="counts")
    counts = count_for(frames, settings)
    try:
        fit = fit_counts(counts, replace(settings, check_kinetics=False))
    except ValueError:  # no two assigned frames are neighbours, which longer lags may get past
        return []
    return dropped_traffic(fit, counts.bridged or counts.raw)


def _round_lags() -> Iterator[int]:
    return (digit * 10**power for power in count() for digit in (1, 2, 5))


class _Ladder:
    """The timescales at each lag, measured when first needed."""

    def __init__(self, frames: Frames, settings: Settings, free_delay: bool, seed: int) -> None:
        weights = "counts" if settings.weights == "auto" else settings.weights
        settings = replace(settings, weights=weights, check_kinetics=False)
        self._scan = Scan(frames, settings, Resampling.usual(None, "projected", seed))
        self._delay, self._free_delay = settings.delay, free_delay
        most = max(longest_lag(frames, settings.delay), 1)
        self.lags = list(takewhile(lambda lag: lag <= most, _round_lags()))
        self._measured: dict[int, Estimate] = {}

    def has_relaxed(self, row: int) -> bool:
        """Whether nothing is left at this lag. A slow process can hide in a small amplitude."""
        lag = self.lags[row]
        plain, corrected = self._at(lag).value[:, 0]
        return not plain > lag / 3 or (self._free_delay and corrected < lag)

    def choices(self, row: int) -> list[LagChoice]:
        """Without a delay first. There are none if the next lag does not resolve a process."""
        lag, own = self.lags[row], CORRECTED if self._delay else PLAIN
        here = self._at(lag)
        slowest = np.fmax.reduce(here.value[:, 0])
        later = [k for k in self.lags[row + 1 : row + 1 + _N_LATER] if not k >= slowest]
        if not later:
            return []

        def drift(kind: int) -> float:
            return max(_drift(here.value[kind], self._at(k).part(kind), k) for k in later)

        if not self._free_delay:
            return [LagChoice(drift(own), lag, self._delay)]
        # Plain timescales can creep up too slowly to see. The corrected ones show where they end.
        known = [k for k in (lag, *later) if not np.isnan(self._at(k).value[CORRECTED, 0])]
        bias = [_drift(here.value[PLAIN], self._at(k).part(CORRECTED), later[0]) for k in known]
        return [
            LagChoice(max([drift(PLAIN), *bias]), lag, 0),
            LagChoice(drift(CORRECTED), lag, lag),
        ]

    def _at(self, lag: int) -> Estimate:
        if lag not in self._measured:
            quantity = Timescales(_N_TIMESCALES, trial_delay=lag * self._free_delay)
            found = self._scan.at(None, (lag, {"timescales": quantity})).measured.estimates
            missing = Estimate.bare(np.full((2, _N_TIMESCALES), np.nan))
            self._measured[lag] = found.get("timescales", missing)
        return self._measured[lag]


def _drift(times: np.ndarray, later: Estimate, lag: int) -> float:
    """The largest change of a process that `lag` resolves, over the error bar on that side."""
    if not 0 < times[0] < np.inf or not 0 < later.value[0] < np.inf:
        return np.inf
    slow = np.r_[True, ((times > lag) & (later.value > lag))[1:]]
    times, later = times[slow], later.part(slow)
    with np.errstate(divide="ignore"):
        bar = np.abs(np.log(np.where(times < later.value, later.low, later.high) / later.value))
    return float(np.max(np.abs(np.log(times / later.value)) / np.fmax(bar, _NEGLIGIBLE / _STRICT)))
