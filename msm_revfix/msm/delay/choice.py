"""Choosing the delay from the scales of the problem, and the floor under the slowest timescale.

A protein has processes on every scale, so its timescale creeps up with the delay in steps that are
each within their noise. The delay is therefore a fixed share of the timescale or of a run, and a
test can only make it longer. `docs/theory/delay.md` has the rule and the reasons for it.

A *plain* estimate is one from a single lag, without a delay. The *floor* is the lower bound that
plain estimates at long lags put on the slowest timescale.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msm_revfix.msm.delay.two_lags import (
    ENOUGH_STARTS,
    SIGNIFICANT,
    TOLERANCE,
    TwoLagEstimate,
    TwoLagEstimator,
)

# The delay reaches the lesser of these shares of the slowest timescale and of a run. A longer delay
# outlasts more recrossings, but leaves less signal and fewer pairs of frames.
_SHARE_OF_TIMESCALE = 1 / 15
_SHARE_OF_RUN = 1 / 6
# No pair of frames spans more than this share of a run, so that each run still has some pairs.
_LONGEST_LAG = 0.8
# The standard errors from a plain estimate to the lower end of its 95% interval.
_FLOOR_ERRORS = 2


class DelayChoice:
    """The estimates of one connected set at any delay, and the delay that the data choose."""

    def __init__(self, estimator: TwoLagEstimator) -> None:
        self.estimator = estimator
        self._frames = estimator.frames
        self._estimates: dict[int, TwoLagEstimate] = {}

    def at(self, delay: int) -> TwoLagEstimate:
        """The estimate from every frame. With a delay, its timescale is never below the floor."""
        if delay not in self._estimates:
            estimate = self.estimator.estimate(delay)
            self._estimates[delay] = self._floored(estimate) if delay else estimate
        return self._estimates[delay]

    @cached_property
    def floor(self) -> float:
        """The floor as a rate: the highest that the plain estimates at longer lags allow.

        By the variational principle, no function decays more slowly than the slowest process. The
        lags double until the runs end, or until the correlation is lost in its noise.
        """
        lowest = np.inf
        longest = min(_LONGEST_LAG * self._frames.typical_length, len(self._frames) / 4)
        lag = self.estimator.lagtime
        while lag < int(longest):
            # The lag is made odd, because states that alternate look slow at any even lag.
            lag = int(min(2 * lag, longest)) | 1
            correlation, error = self.estimator.plain_correlation(lag, self._step(lag))
            if not correlation > (SIGNIFICANT + _FLOOR_ERRORS) * error:
                break
            least = min(correlation, 1) - _FLOOR_ERRORS * error
            if 0 < least < 1:
                lowest = min(lowest, -np.log(least) / lag)
        return lowest

    def _floored(self, estimate: TwoLagEstimate) -> TwoLagEstimate:
        """Lower the slowest rate to `floor`, if it is higher.

        If that rate is unusable, the plain one is compared in its place.
        """
        k = estimate.slowest
        own = estimate if estimate.usable[k] else self.at(0)
        if own.rates[k] <= self.floor or self.floor == np.inf:
            return estimate
        rates = estimate.rates.copy()
        rates[k] = self.floor
        reasons = estimate.reasons.copy()
        reasons[k] = ""
        return replace(estimate, rates=rates, reasons=reasons, is_floor=True)

    def _step(self, span: int) -> int:
        """The frames between the starts of pairs. Starts within half a span add little."""
        return max(min(span // 2, len(self._frames) // ENOUGH_STARTS), 1)

    @cached_property
    def grid(self) -> list[TwoLagEstimate]:
        """The estimates on the grid of delays 0, 1, 2, 3, 5, 8, 12, 18 and so on.

        Delays whose slowest rate is unusable are left out. The grid ends with the runs, or where
        the delay passes half of the slowest timescale.
        """
        longest = _LONGEST_LAG * self._frames.typical_length - self.estimator.lagtime
        longest = min(longest, len(self._frames) / 4)
        grid = [self.at(0)]
        delay = 1
        while delay <= longest and (delay == 1 or 2 * delay * grid[-1].rate < 1):
            # Modes fade as the delay grows, so only one more is tried than the last delay kept.
            width = grid[-1].basis.shape[1] + 1 if len(grid) > 1 else None
            estimate = self.estimator.estimate(delay, self._step(self.estimator.span(delay)), width)
            if estimate.usable[estimate.slowest]:
                grid.append(self._floored(estimate))
            delay = (3 * delay + 1) // 2
        return grid

    @cached_property
    def chosen(self) -> TwoLagEstimate:
        """The estimate on the grid at the automatic delay."""
        plain, *delayed = self.grid
        is_markovian = not any(self._is_slower(later, plain) for later in delayed)
        if not delayed or (is_markovian and not self._plain_is_below_floor):
            return plain  # a delay would only add noise
        share_of_run = _SHARE_OF_RUN * self._frames.typical_length
        for k, estimate in enumerate(delayed):
            wanted = round(min(_SHARE_OF_TIMESCALE / estimate.rate, share_of_run))
            is_overruled = any(self._is_slower(later, estimate) for later in delayed[k + 1 :])
            if estimate.delay >= wanted and not is_overruled and not estimate.is_floor:
                return estimate
        return delayed[-1]

    @cached_property
    def delay(self) -> int:
        """The automatic delay. Where none can be measured, it is 1 if that brings in the floor."""
        has_room = self._frames.runs.longest > self.estimator.lagtime + 1
        return self.chosen.delay or int(self._plain_is_below_floor and has_room)

    @property
    def _plain_is_below_floor(self) -> bool:
        """Whether the plain timescale at the model's own lag is clearly below the floor."""
        return self.at(0).rate > (1 + TOLERANCE) * self.floor

    @property
    def is_rising(self) -> bool:
        """Whether the timescale grows clearly over a doubling of the delay, at the grid's end."""
        chosen = self.chosen
        last = self.grid[-1]
        if not chosen.delay or last.delay >= 2 * chosen.delay:
            return False
        half = [estimate for estimate in self.grid if 2 * estimate.delay <= last.delay][-1]
        return any(
            self._is_slower(later, half) and half.rate > (1 + TOLERANCE) * later.rate
            for later in (chosen, last)
        )

    def possible_growth(self, n_errors: float) -> float:
        """The factor by which the slowest timescale might still grow if the runs were longer.

        It reaches `n_errors` standard errors above the estimate at the longest delay. It is 1 if
        the runs are long enough for the delay that the timescale asks for.
        """
        chosen = self.chosen
        last = self.grid[-1]
        share_of_run = _SHARE_OF_RUN * self._frames.typical_length
        if share_of_run * chosen.rate >= _SHARE_OF_TIMESCALE or not last.rate > 0:
            return 1.0
        growth = max(chosen.rate / last.rate, 1)  # a fall is noise, and rules out nothing
        return float(growth * np.exp(n_errors * np.nan_to_num(last.relative_error)))

    def after(self, delay: int) -> TwoLagEstimate | None:
        """The first estimate on the grid at twice this delay or more, else the last longer one."""
        longer = None
        for estimate in self.grid:
            if estimate.delay > delay:
                longer = estimate
                if estimate.delay >= 2 * delay:
                    break
        return longer

    @staticmethod
    def _is_slower(new: TwoLagEstimate, old: TwoLagEstimate) -> bool:
        """Whether `new` has a lower slowest rate than `old`, beyond the noise of their ratio."""
        if not (old.rate > new.rate > 0):
            return False
        of_old, of_new = (each.influence[:, each.slowest] / each.rate for each in (old, new))
        error = np.linalg.norm(of_old - of_new)
        return bool(np.log(old.rate / new.rate) > SIGNIFICANT * error)
