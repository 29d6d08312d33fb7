"""The shortest lag at which the slow timescales have converged."""

from dataclasses import replace
from functools import cache
from itertools import count, takewhile

import numpy as np

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.dropped_data import dropped_traffic
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.settings import Settings
from msm_revfix.validation.lag_convergence import LagEvidence, LagFinding, judge_lag

_RESOLVED = 1 / 3  # of the lag: a slowest timescale below this leaves nothing for longer lags


def choose_lag(frames: Frames, settings: Settings) -> int:
    """Go up through 1, 2, 5, 10 and so on. If no lag has converged, take the best of them."""
    lags = round_lags(max(longest_lag(frames, settings.delay), 1))
    weights = "counts" if settings.weights == "auto" else settings.weights
    plain = replace(settings, weights=weights, check_kinetics=False, delay=0, auto_delay=False)

    @cache
    def evidence(lag: int) -> LagEvidence | None:
        at_lag = replace(plain, lagtime=lag, sparse=True)
        try:
            fit = fit_counts(count_for(frames, at_lag), at_lag)
        except ValueError:
            return None
        return LagEvidence.of(replace(fit, settings=replace(settings, lagtime=lag)))

    findings: dict[int, LagFinding] = {}
    for lag in lags:
        if (here := evidence(lag)) and here.automatic.times[0] < _RESOLVED * lag:
            break
        findings[lag] = judge_lag(lag, lags, evidence)
        if findings[lag].status == "converged":
            return lag
        if findings[lag].status == "short runs":  # the runs limit a longer lag just the same
            return lag
    changes = {lag: abs(found.change) for lag, found in findings.items() if found.other}
    return min(changes, key=lambda lag: np.nan_to_num(changes[lag], nan=np.inf), default=1)


def round_lags(longest: int) -> list[int]:
    """1, 2, 5, 10 and so on, up to `longest`."""
    lags = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return list(takewhile(lambda lag: lag <= longest, lags))


def longest_lag(frames: Frames, delay: int) -> int:
    """The longest lag worth testing: it leaves half of the longest run to start from."""
    return (frames.runs.longest - delay) // 2


def gap_warnings(frames: Frames, settings: Settings) -> list[Warning]:
    """Whether skipping the unassigned frames does harm, as seen at lag 1. Long lags hide that."""
    if not frames.has_gaps or not settings.check_kinetics:
        return []
    settings = replace(settings, lagtime=1, delay=0, auto_delay=False, weights="counts")
    counts = count_for(frames, settings)
    try:
        fit = fit_counts(counts, replace(settings, check_kinetics=False))
    except ValueError:  # no two assigned frames are neighbours, which longer lags may get past
        return []
    return dropped_traffic(fit, counts.bridged or counts.raw)
