"""Choosing the delay: the first of a ladder at which the slowest rate has stopped falling.

This is Lepski's method. A short delay leaves a bias and a long one adds noise, so each delay is
compared with all the longer ones, in units of the error of the difference.
"""

from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from msm_revfix.msm.delay.pencil import IN_BASIS, N_GROUPS, SIGNIFICANT, Pencils, TwoLagEstimate

_LONGEST, _FURTHEST = 0.7, 0.8  # of the runs' length: the delay, and the delay with the lag
_FALSE_ALARM = 0.005  # the probability that noise alone makes some longer delay overrule a rung
_NEGLIGIBLE = 0.02  # a relative fall of the rate that is no reason for a longer delay
_LAST_GROWTH = 0.1  # of the timescale between the last two rungs, beyond which it has not converged
_NOISIER, _STEADY = 2, 0.15  # a rung may have so many times the error of another, or this error
_LOST = 0.4  # the relative standard error of a rate that is lost in noise
_SHORT_RUNS = 0.25  # the longest delay that they allow, over the slowest timescale
_QUIETER = 0.9  # of the standard error, for a longer delay to be taken for its lower noise alone
_STARTS = 500_000  # that a rung needs at most, as starts within half a span say much the same


class DelayLadder:
    """The delays 0, 1, 2, 3, 5, 8, 12, 18 and so on, measured when they are first needed."""

    def __init__(self, pencils: Pencils) -> None:
        self.pencils = pencils
        self._estimates: dict[int, TwoLagEstimate] = {}

    def at(self, delay: int) -> TwoLagEstimate:
        """The estimate from every frame, at any delay."""
        if delay not in self._estimates:
            self._estimates[delay] = self.pencils.estimate(delay)
        return self._estimates[delay]

    @cached_property
    def rungs(self) -> list[TwoLagEstimate]:
        """The estimate at each delay, until the runs end or the slowest process has decayed."""
        pencils, rungs = self.pencils, [self.at(0)]
        length, lagtime = pencils.frames.typical_length, pencils.lagtime
        delay, most_step = 1, max(len(pencils.frames) // _STARTS, 1)
        while 5 * delay < lagtime:
            delay = _next(delay)
        while delay <= min(_LONGEST * length, _FURTHEST * length - lagtime):
            step = int(np.clip(pencils.span(delay) // 2, 1, most_step))
            rung = pencils.estimate(delay, step, rungs[-1].basis.shape[1] + 1)
            is_early = 2 * delay * rungs[-1].rates[rungs[-1].slowest] < 1
            if rung.persistence <= (SIGNIFICANT if is_early else IN_BASIS):
                break
            rungs.append(rung)
            delay = _next(delay)
        return rungs

    @cached_property
    def rates(self) -> np.ndarray:
        """The slowest rate at each rung."""
        return np.array([rung.rates[rung.slowest] for rung in self.rungs])

    @cached_property
    def delay(self) -> int:
        """The delay that the data choose."""
        first = self._first_converged(self.rates)
        return self._delay_from(first, self._last_steady(first))

    def resampled_delay(self, rates: np.ndarray, further: int) -> int:
        """The delay for a resample with these slowest rates: its own choice, or so many rungs on.

        A resample holds the noise of the data and its own, and so finds falls that are not there.
        Its choice is therefore kept near that of the data.
        """
        own = self._first_converged(self.rates)
        first = int(np.clip(self._first_converged(rates), own - 1, own + 2))
        most = self._last_steady(own)
        return self._delay_from(min(first + further * (own > 0), most), most)

    def _delay_from(self, first: int, most: int) -> int:
        """A rung that only just passes is still biased, so the choice is one further, unless it is
        0. It goes on from there while that also lessens the noise, as it does with noisy labels."""
        if first <= 0:
            return 0
        errors, last = self._errors, min(first + 1, most)
        for later in range(last + 1, len(errors)):
            if errors[later] < (_QUIETER if later == last + 1 else 1 / _NOISIER) * errors[last]:
                last = later
        usable = (rung for rung in self.rungs[last:0:-1] if rung.usable[rung.slowest])
        return next(usable, self.rungs[first]).delay

    def _last_steady(self, first: int) -> int:
        """The last rung from `first` on before the noise jumps, as when the basis degenerates.

        With short runs it is the last of all, as their bias is the greater risk.
        """
        if first >= len(self.rungs) - 2 or self.rungs[-1].delay * self.rates[first] < _SHORT_RUNS:
            return len(self.rungs) - 1
        limit = max(_NOISIER * self._errors[first], _STEADY)
        return first + int(
            np.argmin([*(error <= limit for error in self._errors[first + 1 :]), False])
        )

    @cached_property
    def _errors(self) -> np.ndarray:
        """The relative standard error of each rung's slowest rate."""
        errors = [np.linalg.norm(rung.influence[:, rung.slowest]) for rung in self.rungs]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(errors / self.rates)

    @property
    def chosen(self) -> TwoLagEstimate:
        return next(rung for rung in self.rungs if rung.delay == self.delay)

    @property
    def is_clear(self) -> bool:
        """Whether the slowest process relaxes, up to the rung after the chosen one."""
        n = 1 + [rung.delay for rung in self.rungs].index(self.delay)
        return bool(np.all(self.rates[: n + 1] > 0) and self._errors[n - 1] < _LOST)

    @property
    def last_clear(self) -> TwoLagEstimate:
        """The last rung that has several modes and little noise, or else the chosen one."""
        pairs = zip(self.rungs[::-1], self._errors[::-1], strict=True)
        clear = (rung for rung, error in pairs if rung.basis.shape[1] > 2 and error < _STEADY)
        return next(clear, self.chosen)

    @property
    def has_converged(self) -> bool:
        """Whether a longer delay was there to confirm the choice, or the last two agree.

        The last rung is the noisiest, so that it may fail to overrule one that is far too fast.
        """
        rates = self.rates
        if self._first_converged(rates) < len(rates) - 2:
            return True
        return bool(len(rates) > 1 and rates[-1] * (1 + _LAST_GROWTH) > rates[-2])

    def _first_converged(self, rates: np.ndarray) -> int:
        """Recrossings only ever make a rate too high, so only a fall counts."""
        spans = np.array([rung.span for rung in self.rungs])
        # Compared as eigenvalues at the later rung, whose noise is normal however small they are.
        with np.errstate(over="ignore", invalid="ignore"):
            excess = np.exp(-rates * spans) - np.exp(-np.outer(rates, spans))
        falls = (excess > self._allowed) & (rates < (1 - _NEGLIGIBLE) * rates[:, None])
        return int(np.argmin(np.triu(falls, 1).any(axis=1)))

    @cached_property
    def _allowed(self) -> np.ndarray:
        """Entry `[i, j]`: how far noise may lift rung `j`'s eigenvalue over what `i` predicts.

        That is 2.7 standard errors for a rung that one other tests, and 3.5 where eight do.
        """
        spans = np.array([rung.span for rung in self.rungs])
        influence = np.array([rung.influence[:, rung.slowest] for rung in self.rungs])
        slopes = spans * np.exp(-np.outer(np.maximum(self.rates, 0), spans))
        predicted = slopes[:, :, None] * influence[:, None]
        errors = np.linalg.norm(predicted - np.diag(slopes)[:, None] * influence, axis=2)
        n_tests = np.maximum(np.arange(len(spans))[::-1], 1)
        return stdtrit(N_GROUPS - 1, 1 - _FALSE_ALARM / n_tests)[:, None] * errors


def _next(delay: int) -> int:
    return (3 * delay + 1) // 2
