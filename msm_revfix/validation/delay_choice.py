"""The shortest delay past which the slowest timescale stops growing."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.msm.delay.correction import estimate_gaps
from msm_revfix.msm.fit import Fit
from msm_revfix.validation.unit_counts import frames_behind

_LEVEL = 0.1
_DOUBLINGS = 3


@dataclass(frozen=True)
class DelayAdvice:
    """`factor` is what `delay` makes of the slowest timescale at the first delay tried."""

    delay: int
    factor: float


def advise_delay(plain: Fit, delay: int) -> DelayAdvice | None:
    """Double the delay, from that given or else the lag, while that changes the slowest process."""
    lagtime = plain.settings.lagtime
    room = (frames_behind(plain).runs.longest - lagtime) * 3 // 4
    delay = delay or min(lagtime, room)
    if delay < 1 or len(plain.labels) < 2 or plain.diagnostics["n_pieces"][0] > 1:
        return None
    first = rate = _slowest(plain, delay)[0]
    for _ in range(_DOUBLINGS):
        later, error = _slowest(plain, 2 * delay) if 2 * delay <= room else (np.nan, np.nan)
        # The two estimates share much of their noise, so one standard error is a strict test.
        if not rate / later - 1 > max(_LEVEL, error):
            break
        delay, rate = 2 * delay, later
    return DelayAdvice(delay, first / rate)


def _slowest(plain: Fit, delay: int) -> tuple[float, float]:
    """The rate of the slowest process and its relative error; NaN if the delay cannot tell."""
    estimate = plain.trials[delay] = estimate_gaps(plain, delay)
    if not estimate.usable[0]:
        return np.nan, np.nan
    k = np.argmin(np.where(estimate.usable, estimate.gaps, np.inf))
    rate = -np.log1p(-estimate.gaps[k])
    return rate, estimate.errors[k] / (1 - estimate.gaps[k]) / rate
