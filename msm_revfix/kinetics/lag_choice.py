"""The shortest lag at which the slow timescales have converged."""

from collections.abc import Callable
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
    LagEvidence,
    LagFinding,
    evidence_by_lag,
    judge_lag,
    knowing_restarts,
    longest_lag,
    round_lags,
)
from msm_revfix.msm.dropped_data import dropped_traffic
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.estimator import frames_of, settings_from
from msm_revfix.msm.fit import KnownFits
from msm_revfix.msm.settings import Settings

_FINAL = ("converged", "noisy", "short runs")  # no longer lag would improve on these findings
_DESCENT = 0.5  # of the way down a barrier, the most that the automatic lag may span
_RESTARTED_DESCENT = 0.75  # from which a longer lag only adds noise to restarted runs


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
        chosen = option("lagtime", lagtime) + f"{either(', ', ' ')}{option('delay', delay)}" * (
            delay > 0
        )
        chosen += f" ({time.show(lagtime)}{f', with a delay of {time.show(delay)}' * (delay > 0)})"
        text = f"The slow timescales converge at no lag. Going on with {chosen}."
        if finding.status in ("noisy", "short runs"):
            text = f"The data are too few to show convergence at any lag. Going on with {chosen}."
        if converged := finding.status == "converged":
            text = f"Chose {chosen}: the shortest at which the slow timescales have converged."
        if converged and on_barrier:
            text = (
                f"Chose {chosen}: the slow timescales have converged there, and it is short beside "
                "the runs' way down the barrier."
            )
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
    frames, known = frames_of(data.dtrajs, settings), KnownFits()
    with one_thread():
        settings = knowing_restarts(frames, settings, known)
    return shortest_converged_lag(frames, settings, data.time, known)


@one_thread()
def shortest_converged_lag(
    frames: Frames, settings: Settings, time: FrameTime, known: KnownFits | None = None
) -> LagChoice:
    """If no lag has converged, the best of them."""
    frames.runs.require_pairs(1, settings.delay)
    lags = round_lags(max(longest_lag(frames, settings.delay), 1))
    evidence = evidence_by_lag(frames, settings, known)
    findings: dict[int, LagFinding] = {}
    for lag in lags:
        here = evidence(lag)
        if here and (here.longer.times[0] < lag or here.is_too_long):
            break
        if here and here.is_hidden and lag < here.delay and lag != lags[-1]:
            continue  # the eigenvectors of a longer lag describe that process better
        findings[lag] = judge_lag(lag, lags, evidence)
        if settings.is_restarted and findings[lag].status != "converged":
            findings = {lag: replace(findings[lag], other=findings[lag].other or lag)}
            if here and here.descent < _RESTARTED_DESCENT:
                continue  # the bias of coarse states falls as the lag grows
            break
        has_longest_delay = settings.auto_delay and findings[lag].status == "short delay"
        if findings[lag].status in _FINAL or has_longest_delay:
            lag = _longest_on_barrier(lag, lags, evidence)
            findings = {lag: judge_lag(lag, lags, evidence)}
            break
    sizes = {k: np.nan_to_num(abs(f.change), nan=np.inf) for k, f in findings.items() if f.other}
    lag = min(sizes, key=sizes.__getitem__, default=1)
    delay = here.delay if (here := evidence(lag)) else settings.delay
    return LagChoice._of(
        lag, delay, findings.get(lag, LagFinding("untested")), time, bool(here and here.descent)
    )


def _longest_on_barrier(
    lag: int, lags: list[int], evidence: Callable[[int], LagEvidence | None]
) -> int:
    """Runs that start on a barrier have no delay to remove the bias of a short lag. So they take
    the longest converged lag within which they make at most half of their descent."""
    if not (here := evidence(lag)) or not here.descent:
        return lag
    for later in lags[lags.index(lag) + 1 :]:
        if not (there := evidence(later)) or not 0 < there.descent <= _DESCENT:
            break
        if judge_lag(later, lags, evidence).status == "converged":
            lag = later
    return lag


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
