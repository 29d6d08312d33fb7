"""Whether the slow timescales have converged at a lag: the one rule of every command and check.

They have if they are the same at two and at four times the lag, and if no longer delay would
change the slowest. A change counts if it is over 10% and clear of its noise. The noise is that of
the difference, to first order, so the rule needs no bootstrap and does not depend on one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count, takewhile
from typing import Literal

import numpy as np

from msm_revfix.core.chains.frames import Frames
from msm_revfix.kinetics.bootstrap.projection import FixedProjection
from msm_revfix.kinetics.bootstrap.resampling import BootstrapBlocks, Resampling, frames_behind
from msm_revfix.msm.barrier_starts import (
    ACCURACY,
    first_lag_share,
    restarted_on_barrier,
    started_on_barrier,
)
from msm_revfix.msm.chain import relaxation_times
from msm_revfix.msm.delay.correction import delay_choice, estimate_at, is_hidden
from msm_revfix.msm.delay.two_lags import N_GROUPS, SIGNIFICANT, TOLERANCE, TwoLagEstimate
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.fit import Fit, KnownFits
from msm_revfix.msm.settings import Settings

JUDGED_MULTIPLES = (2, 4)  # of the lag, at which the timescales must be the same
N_TIMESCALES = 3  # the slowest, which are followed from lag to lag
# A pass promises 30%, so a change by this factor is no convergence, even within its noise.
_LARGEST_CHANGE = 1.3
_ERRORS = 1.96  # standard errors to the end of a 95% interval
_MOST_DESCENT = 0.8  # of the way down a barrier, beyond which a lag is too long for the runs

Status = Literal[
    "converged",
    "noisy",
    "unresolved",
    "untested",
    "drifting",
    "short delay",
    "short runs",
    "too long",
]


@dataclass(frozen=True, eq=False)
class SlowTimes:
    """The slow timescales in frames, slowest first, and each group's influence on their logs."""

    times: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, estimate: TwoLagEstimate, plain: TwoLagEstimate) -> "SlowTimes":
        """A process that the delay cannot correct keeps its plain timescale, as in the model."""
        n, corrected = len(estimate.rates), estimate.usable
        rates = np.where(corrected, estimate.rates, plain.rates[:n])
        influence = np.where(corrected, estimate.influence, plain.influence[:, :n])
        order = np.argsort(rates)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = np.nan_to_num(1 / np.maximum(rates, 0), nan=0, posinf=np.inf)
            return cls(times[order], np.nan_to_num(influence / rates)[:, order])

    @classmethod
    def of_flux(cls, fit: Fit) -> "SlowTimes":
        """The model's own, for runs in which nothing slow relaxes. Their noise is the flux's."""
        values, right = fit.chain().slow(1 + N_TIMESCALES, ACCURACY)
        groups = BootstrapBlocks(frames_behind(fit).even_cuts(None, N_GROUPS), "blocks")
        projection = FixedProjection(fit, groups, Resampling.check(0, 0.95, None, "auto", 0))
        energies = np.einsum("gkk->gk", projection.unit_forms(right[:, 1:], right[:, 1:])[1])
        influence = (energies - energies.mean(axis=0)) / energies.sum(axis=0)
        return cls(relaxation_times(values[1:], fit.settings.lagtime), influence)

    def change_to(self, other: "SlowTimes", n: int) -> tuple[float, bool]:
        """The largest relative change among `n` processes, and whether it counts."""
        n = min(n, len(self.times), len(other.times))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.nan_to_num(np.log(other.times[:n] / self.times[:n]), posinf=50, neginf=-50)
        errors = np.linalg.norm(other.influence[:, :n] - self.influence[:, :n], axis=0)
        counts = (np.abs(np.expm1(logs)) > TOLERANCE) & (np.abs(logs) > SIGNIFICANT * errors)
        k = int(np.argmax(np.abs(logs) * counts)) if counts.any() else 0
        return float(np.expm1(logs[k])), bool(counts[k])


@dataclass(frozen=True, eq=False)
class LagEvidence:
    """What the rule needs of one lag.

    Attributes:
        own, delay: the timescales of the model, and its delay.
        longer, longer_delay: the timescales at the automatic delay, if that is longer than the
            model's. Otherwise they are those at twice the model's delay.
        descent: the `first_lag_share` of runs that start on a barrier.
        is_hidden: without a delay, faster processes seem slower than the slowest.
        possible_growth: of the slowest timescale, at delays for which the runs are too short.
    """

    own: SlowTimes
    delay: int
    longer: SlowTimes
    longer_delay: int
    descent: float = 0.0
    is_hidden: bool = False
    is_restarted: bool = False
    possible_growth: float = 1.0

    @property
    def is_too_long(self) -> bool:
        """Restarts supply the transitions that begin below the top, which other runs lack."""
        return self.descent > _MOST_DESCENT and not self.is_restarted

    @classmethod
    def of(cls, fit: Fit) -> "LagEvidence | None":
        """None if no process relaxes. The fit need not have been corrected yet."""
        if started_on_barrier(fit):
            found = SlowTimes.of_flux(fit)
            return cls(found, 0, found, 0, first_lag_share(fit), False, fit.settings.is_restarted)
        if (choice := delay_choice(fit)) is None:
            return None
        plain, delay = choice.at(0), choice.delay if fit.settings.auto_delay else fit.settings.delay
        own = SlowTimes.of((delay and estimate_at(fit, delay)) or plain, plain)
        if not delay and is_hidden(fit):
            own = SlowTimes.of_flux(fit)
        longer = choice.at(choice.delay) if choice.delay > delay else None
        longer = longer or (choice.after(delay) if delay else None)
        later = (own, delay) if longer is None else (SlowTimes.of(longer, plain), longer.delay)
        growth = choice.possible_growth(_ERRORS) if fit.settings.auto_delay else 1.0
        return cls(own, delay, *later, is_hidden=is_hidden(fit), possible_growth=growth)


@dataclass(frozen=True)
class LagFinding:
    """The rule's answer for one lag.

    Attributes:
        status: "converged"; "unresolved" if every process is faster than the lag; "untested" if
            no longer lag could be compared; "drifting" if one differs; "noisy" if one differs by
            much, but within its noise; "short delay" if a longer delay makes the slowest timescale
            longer; "short runs" if the runs cannot rule that out; "too long" if runs that start on
            a barrier leave it within the lag.
        change: the relative change that the status is about, or the share of the descent.
        other: the longer lag or delay, in frames, at which that change was found.
        varied: which of the two that is.
    """

    status: Status
    change: float = np.nan
    other: int = 0
    varied: Literal["lag", "delay"] = "lag"


def evidence_by_lag(
    frames: Frames, settings: Settings, known: KnownFits | None
) -> Callable[[int], LagEvidence | None]:
    """It fits each lag when first asked. All get the weights that the first one needs."""
    plain = replace(settings, delay=0, auto_delay=False, sparse=True)

    @cache
    def evidence(lag: int) -> LagEvidence | None:
        nonlocal plain
        at_lag = replace(plain, lagtime=lag)
        try:
            fit = fit_counts(count_for(frames, at_lag), at_lag, None, known)
        except ValueError:
            return None
        plain = replace(plain, weights=fit.settings.weights, check_kinetics=False)
        return LagEvidence.of(replace(fit, settings=replace(settings, lagtime=lag)))

    return evidence


def knowing_restarts(frames: Frames, settings: Settings, known: KnownFits | None) -> Settings:
    """With `is_restarted`, if a delay is to be chosen and the runs are such."""
    plain = replace(settings, lagtime=1, delay=0, auto_delay=False, sparse=True)
    if not settings.auto_delay or settings.pi is not None or frames.runs.longest < 2:
        return settings
    try:
        fit = fit_counts(count_for(frames, plain), plain, None, known)
    except ValueError:
        return settings
    return replace(settings, is_restarted=restarted_on_barrier(fit))


def judge_lag(
    lag: int, lags: Sequence[int], evidence: Callable[[int], LagEvidence | None]
) -> LagFinding:
    """The finding for `lag`, given the ascending `lags` that may be asked for their evidence."""
    if (here := evidence(lag)) is None:
        return LagFinding("untested")
    if here.is_too_long:
        return LagFinding("too long", here.descent)
    growth, is_clear = here.own.change_to(here.longer, 1)
    if is_clear and growth > 0:
        return LagFinding("short delay", growth, here.longer_delay, "delay")
    if (slowest := here.own.times[0]) <= lag:
        return LagFinding("unresolved")
    # Processes that are at least a third as slow as the slowest are judged too.
    judged = here.own.times[:N_TIMESCALES]
    judged = judged[3 * judged >= slowest]
    findings: list[LagFinding] = []
    for multiple in JUDGED_MULTIPLES:
        later = next((k for k in lags if k >= multiple * lag), None)
        if later is not None and (later < slowest or not findings) and (there := evidence(later)):
            if there.is_too_long:
                break
            change, is_clear = here.own.change_to(there.own, max(int(np.sum(judged > later)), 1))
            findings.append(LagFinding("drifting" if is_clear else "converged", change, later))
    if not findings:
        return LagFinding("untested")
    if growth > 0:  # recrossings only ever shorten a timescale, so a fall is noise
        findings.append(LagFinding("converged", growth, here.longer_delay, "delay"))
    worst = max(findings, key=lambda f: (f.status == "drifting", _factor(f.change)))
    is_noisy = worst.status == "converged" and _factor(worst.change) > _LARGEST_CHANGE
    if is_noisy:
        return replace(worst, status="noisy")
    if worst.status == "converged" and here.possible_growth > _LARGEST_CHANGE:
        return replace(worst, status="short runs", change=here.possible_growth - 1)
    return worst


def _factor(change: float) -> float:
    """The factor between two values that differ by this relative change, whichever is larger."""
    return max(1 + change, 1 / max(1 + change, 1e-300))


def lacks_time_order(fit: Fit) -> bool:
    """Whether every process loses most of its correlation from one frame to the next."""

    def is_unresolved(own: Fit) -> bool:
        return len(own.labels) > 1 and own.plain.chain().slow(2, ACCURACY)[0][1] < np.exp(-1)

    if not is_unresolved(fit) or fit.settings.lagtime == 1:
        return is_unresolved(fit)
    settings = replace(fit.settings, lagtime=1, delay=0, auto_delay=False, check_kinetics=False)
    try:
        return is_unresolved(fit_counts(count_for(frames_behind(fit), settings), settings))
    except ValueError:  # no two assigned frames are neighbours
        return False


def round_lags(longest: int) -> list[int]:
    """1, 2, 5, 10 and so on, up to `longest`."""
    lags = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return list(takewhile(lambda lag: lag <= longest, lags))


def longest_lag(frames: Frames, delay: int) -> int:
    """The longest lag worth testing: it leaves half of the longest run to start from."""
    return (frames.runs.longest - delay) // 2
