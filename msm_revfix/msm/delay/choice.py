"""Choosing the delay from the scales of the problem, and the floor under the slowest timescale.

A protein has processes on every scale, so its timescale creeps up with the delay in steps that are
each within their noise. The delay is therefore a fixed share of the timescale or of a run, and a
test can only make it longer. `docs/theory/delay.md` has the rule and the reasons for it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msm_revfix.msm.delay.two_lags import (
    ENOUGH_STARTS,
    SIGNIFICANT,
    TOLERANCE,
    Pencils,
    TwoLagEstimate,
)

# The delay reaches the lesser of these shares of the slowest timescale and of a run.
_OF_TIMESCALE, _OF_RUN = 1 / 15, 1 / 6
# No pair of frames spans more than this share of a run, so that each run still has some pairs.
LONGEST_SPAN = 0.8
_FLOOR_ERRORS = 2  # standard errors from a plain estimate to the lower end of its 95% interval


class DelayChoice:
    """The estimates of one connected set at any delay, and the delay that the data choose."""

    def __init__(self, pencils: Pencils) -> None:
        self.pencils = pencils
        self._estimates: dict[int, TwoLagEstimate] = {}

    def at(self, delay: int) -> TwoLagEstimate:
        """The estimate from every frame. With a delay, it is never faster than the floor."""
        if delay not in self._estimates:
            estimate = self.pencils.estimate(delay)
            self._estimates[delay] = self._floored(estimate) if delay else estimate
        return self._estimates[delay]

    @cached_property
    def floor(self) -> float:
        """The highest rate that the plain estimates at longer lags allow, given their noise.

        By the variational principle, no function decays more slowly than the slowest process. The
        lags double until the runs end, or until the correlation is lost in its noise.
        """
        pencils, lowest = self.pencils, np.inf
        longest = min(LONGEST_SPAN * pencils.frames.typical_length, len(pencils.frames) / 4)
        lag = pencils.lagtime
        while lag < int(longest):
            lag = int(min(2 * lag, longest)) | 1  # odd, as states that alternate are not slow
            correlation, error = pencils.plain_correlation(lag, self._step(lag))
            if not correlation > (SIGNIFICANT + _FLOOR_ERRORS) * error:
                break
            least = min(correlation, 1) - _FLOOR_ERRORS * error
            if 0 < least < 1:
                lowest = min(lowest, -np.log(least) / lag)
        return lowest

    def _floored(self, estimate: TwoLagEstimate) -> TwoLagEstimate:
        k = estimate.slowest
        own = estimate if estimate.usable[k] else self.at(0)
        if own.rates[k] <= self.floor or self.floor == np.inf:
            return estimate
        rates, reasons = estimate.rates.copy(), list(estimate.reasons)
        rates[k], reasons[k] = self.floor, ""
        return replace(estimate, rates=rates, reasons=reasons, is_floor=True)

    def _step(self, span: int) -> int:
        """The frames between starts. Those within half a span say much the same."""
        return max(min(span // 2, len(self.pencils.frames) // ENOUGH_STARTS), 1)

    @cached_property
    def grid(self) -> list[TwoLagEstimate]:
        """The estimates at the delays 0, 1, 2, 3, 5, 8, 12, 18 and so on.

        Those that say nothing are left out. The grid ends with the runs,
        or where the delay passes half of the slowest timescale.
        """
        pencils, grid, delay = self.pencils, [self.at(0)], 1
        longest = LONGEST_SPAN * pencils.frames.typical_length - pencils.lagtime
        longest = min(longest, len(pencils.frames) / 4)
        while delay <= longest and (delay == 1 or 2 * delay * grid[-1].rate < 1):
            width = grid[-1].basis.shape[1] + 1 if len(grid) > 1 else None
            estimate = pencils.estimate(delay, self._step(pencils.span(delay)), width)
            if estimate.usable[estimate.slowest]:
                grid.append(self._floored(estimate))
            delay = (3 * delay + 1) // 2
        return grid

    @cached_property
    def chosen(self) -> TwoLagEstimate:
        """The estimate on the grid at the automatic delay."""
        plain, *delayed = self.grid
        is_markovian = not any(self._is_slower(later, plain) for later in delayed)
        if not delayed or (is_markovian and not self._is_too_fast):
            return plain  # a delay would only add noise
        run = self.pencils.frames.typical_length
        for k, estimate in enumerate(delayed):
            is_long_enough = estimate.delay >= round(
                min(_OF_TIMESCALE / estimate.rate, _OF_RUN * run)
            )
            is_overruled = any(self._is_slower(later, estimate) for later in delayed[k + 1 :])
            if is_long_enough and not is_overruled and not estimate.is_floor:
                return estimate
        return delayed[-1]

    @cached_property
    def delay(self) -> int:
        """The automatic delay. Where no delay can be measured, 1 still brings in the floor."""
        has_room = self.pencils.frames.runs.longest > self.pencils.lagtime + 1
        return self.chosen.delay or int(self._is_too_fast and has_room)

    @property
    def _is_too_fast(self) -> bool:
        return self.at(0).rate > (1 + TOLERANCE) * self.floor

    @property
    def is_rising(self) -> bool:
        """Whether the timescale grows clearly over a doubling of the delay, at the grid's end."""
        chosen, last = self.chosen, self.grid[-1]
        if not chosen.delay or last.delay >= 2 * chosen.delay:
            return False
        half = [estimate for estimate in self.grid if 2 * estimate.delay <= last.delay][-1]
        return any(
            self._is_slower(later, half) and half.rate > (1 + TOLERANCE) * later.rate
            for later in (chosen, last)
        )

    def possible_growth(self, n_errors: float) -> float:
        """The factor by which the slowest timescale may exceed the chosen one for want of longer
        runs. It reaches `n_errors` standard errors above the estimate at the longest delay."""
        chosen, last = self.chosen, self.grid[-1]
        run = self.pencils.frames.typical_length
        if _OF_RUN * run * chosen.rate >= _OF_TIMESCALE or not last.rate > 0:
            return 1.0
        growth = max(chosen.rate / last.rate, 1)  # a fall is noise, and rules out nothing
        return float(growth * np.exp(n_errors * np.nan_to_num(last.relative_error)))

    def after(self, delay: int) -> TwoLagEstimate | None:
        """The first on the grid with at least twice this delay, or else the last longer one."""
        longer = [estimate for estimate in self.grid if estimate.delay > delay]
        doubled = (estimate for estimate in longer if estimate.delay >= 2 * delay)
        return next(doubled, longer[-1] if longer else None)

    @staticmethod
    def _is_slower(new: TwoLagEstimate, old: TwoLagEstimate) -> bool:
        """Whether the slowest rate falls by more than the noise of the ratio."""
        if not (old.rate > new.rate > 0):
            return False
        influences = [own.influence[:, own.slowest] / own.rate for own in (old, new)]
        error = np.linalg.norm(influences[0] - influences[1])
        return bool(np.log(old.rate / new.rate) > SIGNIFICANT * error)
