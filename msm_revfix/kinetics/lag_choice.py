"""The automatic lag: the shortest at which the slow timescales have converged.

The rule for convergence is in `lag_convergence.py`. This module goes up the round lags with it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.core.chains.dtrajs import with_pi_of
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.messages import either, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.state_input import record_of
from msm_revfix.kinetics.lag_convergence import (
    Evidence,
    LagFinding,
    evidence_by_lag,
    judge_lag,
    longest_lag,
    round_lags,
    with_starts_detected,
)
from msm_revfix.msm.dropped_data import dropped_traffic
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import KnownFits
from msm_revfix.msm.settings import Settings

# The findings that no longer lag would improve on, so that the search ends there.
_FINAL = ("converged", "noisy", "short runs")
# The share of their way down that runs from a barrier may make within the automatic lag. A longer
# lag has less bias from coarse states, but sees less of the barrier.
_DESCENT = 0.5
# The same share for restarted runs, from which on a longer lag only adds noise.
_RESTARTED_DESCENT = 0.75


@dataclass(frozen=True, repr=False)
class LagChoice(Tabulated):
    """What `choose_lag` returns.

    Attributes:
        lagtime: the lag in frames.
        delay: the delay to use with it, in frames.
        converged: whether the slow timescales have converged there. If not, it is the lag at which
            they move least.
        text: the choice in a sentence.
    """

    lagtime: int
    delay: int
    converged: bool
    text: str

    @classmethod
    def _of(
        cls, lagtime: int, delay: int, finding: LagFinding, time: FrameTime, on_barrier: bool
    ) -> "LagChoice":
        chosen = option("lagtime", lagtime)
        times = time.show(lagtime)
        if delay:
            chosen += either(", ", " ") + option("delay", delay)
            times += f", with a delay of {time.show(delay)}"
        chosen += f" ({times})"
        converged = finding.status == "converged"
        if converged and on_barrier:
            text = (
                f"Chose {chosen}: the slow timescales have converged there, and it is short beside "
                "the runs' way down the barrier."
            )
        elif converged:
            text = f"Chose {chosen}: the shortest at which the slow timescales have converged."
        elif finding.status in ("noisy", "short runs"):
            text = f"The data are too few to show convergence at any lag. Going on with {chosen}."
        else:
            text = f"The slow timescales converge at no lag. Going on with {chosen}."
        return cls(lagtime, delay, converged, text)

    def _table(self) -> Table:
        row = (self.lagtime, self.delay, self.converged)
        return Table(("lag (frames)", "delay (frames)", "converged"), [row], [self.text])


def choose_lag(data: Any, *, delay: int | str = "auto", **params: Any) -> LagChoice:
    """The shortest of the lags 1, 2, 5, 10 and so on at which the slow timescales have converged.

    Args:
        data: a `Dataset`, or state trajectories.
        delay: as for `RiemannianReversibleMSM`. Without one, the lag is usually far longer.
        **params: any other parameter of that estimator.

    Returns:
        The lag, the delay that goes with it, and whether it has converged.

    Example:
        >>> path = np.cumsum(np.random.default_rng(0).random(20_000) < 0.02) % 2
        >>> choice = mr.choose_lag(path)
        >>> choice.lagtime, choice.delay, choice.converged
        (1, 0, True)
    """
    data = record_of(data)
    settings = settings_from(1, with_pi_of(data, params) | {"delay": delay})
    frames = frames_of(data.dtrajs, settings)
    known: KnownFits = {}
    with one_thread():
        settings = with_starts_detected(frames, settings, known)
    return shortest_converged_lag(frames, settings, data.time, known)


@one_thread()
def shortest_converged_lag(
    frames: Frames, settings: Settings, time: FrameTime, known: KnownFits | None = None
) -> LagChoice:
    """The lag of a study. If none has converged, it is that at which the timescales move least."""
    frames.runs.require_pairs(1, settings.delay)
    evidence = evidence_by_lag(frames, settings, known)
    lags = round_lags(max(longest_lag(frames, settings.delay), 1))
    findings = _candidates(lags, evidence, settings)
    changes = {k: np.nan_to_num(abs(f.change), nan=np.inf) for k, f in findings.items() if f.other}
    lag = min(changes, key=changes.__getitem__, default=1)
    here = evidence(lag)
    delay = here.delay if here else settings.delay
    finding = findings.get(lag, LagFinding("untested"))
    return LagChoice._of(lag, delay, finding, time, on_barrier=bool(here and here.descent))


def _candidates(lags: list[int], evidence: Evidence, settings: Settings) -> dict[int, LagFinding]:
    """Go up the lags until one settles the choice, and return it alone; or else all those tried."""
    findings: dict[int, LagFinding] = {}
    for lag in lags:
        here = evidence(lag)
        if here and (here.longer.times[0] < lag or here.is_too_long):
            break
        if here and here.is_hidden and lag < here.delay and lag != lags[-1]:
            continue  # the eigenvectors of a longer lag describe that process better
        finding = findings[lag] = judge_lag(lag, lags, evidence)
        has_longest_delay = settings.auto_delay and finding.status == "short delay"
        if settings.is_restarted and finding.status != "converged":
            # The bias of coarse states falls as the lag grows, so each lag replaces the one before,
            # even if it could not be compared with another.
            findings = {lag: replace(finding, other=finding.other or lag)}
            if not here or here.descent >= _RESTARTED_DESCENT:
                break
        elif finding.status in _FINAL or has_longest_delay:
            if here and here.descent:
                lag = _longest_on_barrier(lag, lags, evidence)
            return {lag: judge_lag(lag, lags, evidence)}
    return findings


def _longest_on_barrier(lag: int, lags: list[int], evidence: Evidence) -> int:
    """The longest converged lag, from `lag` on, that is short beside the runs' way down a barrier.

    Runs that start on a barrier have no delay, so only a longer lag lessens their bias.
    """
    for later in lags[lags.index(lag) + 1 :]:
        there = evidence(later)
        if there is None or not 0 < there.descent <= _DESCENT:
            break
        if judge_lag(later, lags, evidence).status == "converged":
            lag = later
    return lag


def gap_warnings(frames: Frames, settings: Settings) -> list[Warning]:
    """Warnings that skipping unassigned frames does harm. Lag 1 shows what longer lags hide."""
    if not frames.has_gaps or not settings.check_kinetics:
        return []
    settings = replace(settings, lagtime=1, delay=0, auto_delay=False, weights="counts")
    counts = count_for(frames, settings)
    try:
        fit = fit_counts(counts, replace(settings, check_kinetics=False))
    except ValueError:  # no two assigned frames are neighbours, which longer lags may get past
        return []
    return dropped_traffic(fit, counts.bridged or counts.raw)
