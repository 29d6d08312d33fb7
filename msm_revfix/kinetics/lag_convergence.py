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
from scipy.special import ndtri

from msm_revfix.core.chains.frames import Frames
from msm_revfix.kinetics.bootstrap.projection import FixedProjection
from msm_revfix.kinetics.bootstrap.resampling import BootstrapBlocks, Resampling, frames_behind
from msm_revfix.msm.barrier_starts import (
    ACCURACY,
    delay_lost_on_barrier,
    first_lag_share,
    started_on_barrier,
)
from msm_revfix.msm.chain import relaxation_times
from msm_revfix.msm.delay.correction import delay_choice, estimate_at, is_hidden
from msm_revfix.msm.delay.two_lags import N_GROUPS, SIGNIFICANT, TOLERANCE, TwoLagEstimate
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.fit import Fit, KnownFits
from msm_revfix.msm.settings import Settings

# The multiples of the lag at which the timescales must be the same. The second catches a drift
# that is too slow to show in one doubling.
JUDGED_MULTIPLES = (2, 4)
# The slowest timescales, which a study follows from lag to lag. Each costs an eigenvector.
N_TIMESCALES = 3
# A pass promises 30%, so a change by this factor is no convergence, even within its noise.
_LARGEST_CHANGE = 1.3
# The rule allows for the growth of a timescale to the end of its 95% interval, which leaves this
# probability outside. It is fixed, so that the lag does not depend on the options of error bars.
_OUTSIDE = 0.05
# The share of their way down that runs from a barrier may make within one lag. Beyond it the model
# hardly sees them on the barrier, and may come out too slow.
_MOST_DESCENT = 0.8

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
    """The slow timescales at one lag and delay.

    Attributes:
        times: in frames, slowest first.
        influence: how much each group of frames (a row) moves the logarithm of each timescale.
            The groups are the same at every lag, so the norm of a column, or of the difference
            between those of two lags, is a standard error.
    """

    times: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, estimate: TwoLagEstimate, plain: TwoLagEstimate) -> "SlowTimes":
        """A process that the delay cannot correct keeps its plain timescale, as in the model."""
        n = len(estimate.rates)
        rates = np.where(estimate.usable, estimate.rates, plain.rates[:n])
        influence = np.where(estimate.usable, estimate.influence, plain.influence[:, :n])
        order = np.argsort(rates)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = np.nan_to_num(1 / np.maximum(rates, 0), nan=0, posinf=np.inf)
            return cls(times[order], np.nan_to_num(influence / rates)[:, order])

    @classmethod
    def of_flux(cls, fit: Fit) -> "SlowTimes":
        """The model's own timescales, with the noise of its flux.

        They serve where the estimate from two lags does not describe the model's slowest process.
        """
        values, right = fit.chain().slow(1 + N_TIMESCALES, ACCURACY)
        groups = BootstrapBlocks(frames_behind(fit).even_cuts(None, N_GROUPS))
        projection = FixedProjection(fit, groups, Resampling.check(0, 0.95, None, "auto", 0))
        energies = np.einsum("gkk->gk", projection.block_sums(right[:, 1:], right[:, 1:])[1])
        influence = (energies - energies.mean(axis=0)) / energies.sum(axis=0)
        return cls(relaxation_times(values[1:], fit.settings.lagtime), influence)

    def change_to(self, other: "SlowTimes", n: int) -> tuple[float, bool]:
        """The largest relative change that counts among the `n` slowest processes, and True.

        If none counts, it is the change of the slowest, and False.
        """
        n = min(n, len(self.times), len(other.times))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.nan_to_num(np.log(other.times[:n] / self.times[:n]), posinf=50, neginf=-50)
        errors = np.linalg.norm(other.influence[:, :n] - self.influence[:, :n], axis=0)
        counts = (np.abs(np.expm1(logs)) > TOLERANCE) & (np.abs(logs) > SIGNIFICANT * errors)
        k = np.argmax(np.where(counts, np.abs(logs), 0))
        return float(np.expm1(logs[k])), bool(counts[k])


@dataclass(frozen=True, eq=False)
class LagEvidence:
    """What the rule needs of one lag.

    Attributes:
        own, delay: the timescales of the model, and its delay.
        longer, longer_delay: the timescales at the automatic delay, if that is longer than the
            model's. Otherwise they are those at twice the model's delay.
        descent: the `first_lag_share` of runs that start on a barrier.
        is_hidden: whether, without a delay, faster processes seem slower than the slowest.
        is_restarted: whether the runs were restarted from frames on a barrier.
        possible_growth: the factor by which the slowest timescale may still grow, at delays for
            which the runs are too short.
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
        """Whether runs that start on a barrier leave it within the lag.

        That does no harm to restarted runs, which also hold transitions from below the top.
        """
        return self.descent > _MOST_DESCENT and not self.is_restarted

    @classmethod
    def of(cls, fit: Fit) -> "LagEvidence | None":
        """The evidence of a fit, which need not be corrected yet; None if no process relaxes."""
        settings = fit.settings
        if started_on_barrier(fit):
            own = SlowTimes.of_flux(fit)
            return cls(own, 0, own, 0, first_lag_share(fit), is_restarted=settings.is_restarted)
        choice = delay_choice(fit)
        if choice is None:
            return None
        plain = choice.at(0)
        hidden = is_hidden(fit)
        delay = choice.delay if settings.auto_delay else settings.delay
        if delay:
            own = SlowTimes.of(estimate_at(fit, delay) or plain, plain)
        elif hidden:
            own = SlowTimes.of_flux(fit)
        else:
            own = SlowTimes.of(plain, plain)
        longer = None
        if choice.delay > delay:
            longer = choice.at(choice.delay)
        elif delay:
            longer = choice.after(delay)
        later = (own, delay) if longer is None else (SlowTimes.of(longer, plain), longer.delay)
        growth = choice.possible_growth(standard_errors(_OUTSIDE)) if settings.auto_delay else 1.0
        return cls(own, delay, *later, is_hidden=hidden, possible_growth=growth)


@dataclass(frozen=True)
class LagFinding:
    """The rule's answer for one lag.

    Attributes:
        status: "converged"; "unresolved" if every process is faster than the lag; "untested" if
            no longer lag could be compared; "drifting" if one differs; "noisy" if one differs by
            much, but within its noise; "short delay" if a longer delay makes the slowest timescale
            longer; "short runs" if the runs cannot rule that out; "too long" if runs that start on
            a barrier leave it within the lag.
        change: the relative change that the status is about, or the share of the descent. It is
            -1 if the timescale cannot be measured at the other lag.
        other: the longer lag or delay, in frames, at which that change was found.
        varied: which of the two that is.
    """

    status: Status
    change: float = np.nan
    other: int = 0
    varied: Literal["lag", "delay"] = "lag"


Evidence = Callable[[int], LagEvidence | None]  # from a lag to its evidence, if it has any


def standard_errors(outside: float) -> float:
    """The standard errors to each end of a normal interval that leaves this probability outside."""
    return -ndtri(outside / 2)


def _plain_fit(
    frames: Frames, settings: Settings, lag: int, known: KnownFits | None = None
) -> Fit | None:
    """The fit at this lag without a delay; None if the data give no model there."""
    plain = replace(settings, lagtime=lag, delay=0, auto_delay=False, sparse=True)
    try:
        return fit_counts(count_for(frames, plain), plain, None, known)
    except ValueError:
        return None


def evidence_by_lag(frames: Frames, settings: Settings, known: KnownFits | None) -> Evidence:
    """A function that fits each lag when first asked. All get the weights of the first."""
    fitted = settings

    @cache
    def evidence(lag: int) -> LagEvidence | None:
        nonlocal fitted
        fit = _plain_fit(frames, fitted, lag, known)
        if fit is None:
            return None
        fitted = replace(settings, weights=fit.settings.weights, check_kinetics=False)
        return LagEvidence.of(replace(fit, settings=replace(settings, lagtime=lag)))

    return evidence


def with_starts_detected(frames: Frames, settings: Settings, known: KnownFits | None) -> Settings:
    """The settings, which now say whether the runs start on a barrier, where a delay is lost.

    That matters only if the delay is to be chosen.
    """
    fit = _plain_fit(frames, settings, 1, known) if settings.auto_delay else None
    return settings if fit is None else replace(settings, is_on_barrier=delay_lost_on_barrier(fit))


def judge_lag(lag: int, lags: Sequence[int], evidence: Evidence) -> LagFinding:
    """The finding for `lag`, given the ascending `lags` that may be asked for their evidence."""
    here = evidence(lag)
    if here is None:
        return LagFinding("untested")
    if here.is_too_long:
        return LagFinding("too long", here.descent)
    growth, is_clear = here.own.change_to(here.longer, 1)
    if is_clear and growth > 0:
        return LagFinding("short delay", growth, here.longer_delay, "delay")
    if here.own.times[0] <= lag:
        return LagFinding("unresolved")
    findings = _at_longer_lags(here.own, lag, lags, evidence)
    if not findings:
        return LagFinding("untested")
    if growth > 0:  # recrossings only ever shorten a timescale, so a fall is noise
        findings.append(LagFinding("converged", growth, here.longer_delay, "delay"))
    worst = max(findings, key=lambda f: (f.status == "drifting", _factor(f.change)))
    if worst.status == "drifting":
        return worst
    if _factor(worst.change) > _LARGEST_CHANGE:
        return replace(worst, status="noisy")
    if here.possible_growth > _LARGEST_CHANGE:
        return replace(worst, status="short runs", change=here.possible_growth - 1)
    return worst


def _at_longer_lags(
    own: SlowTimes, lag: int, lags: Sequence[int], evidence: Evidence
) -> list[LagFinding]:
    """How the timescales `own` of one lag change at each of its `JUDGED_MULTIPLES`."""
    slowest = own.times[0]
    # Processes that are at least a third as slow as the slowest are judged too.
    judged = own.times[:N_TIMESCALES]
    judged = judged[3 * judged >= slowest]
    findings: list[LagFinding] = []
    for multiple in JUDGED_MULTIPLES:
        later = next((k for k in lags if k >= multiple * lag), None)
        # A lag beyond the slowest timescale resolves nothing, and is only a last resort.
        if later is None or (findings and later >= slowest):
            break
        there = evidence(later)
        if there is None:
            continue
        if there.is_too_long:
            break
        change, is_clear = own.change_to(there.own, max(int(np.sum(judged > later)), 1))
        findings.append(LagFinding("drifting" if is_clear else "converged", change, later))
    return findings


def _factor(change: float) -> float:
    """The factor between two values that differ by this relative change, whichever is larger."""
    return max(1 + change, 1 / max(1 + change, 1e-300))


def lacks_time_order(fit: Fit) -> bool:
    """Whether every process loses most of its correlation from one frame to the next."""
    if len(fit.labels) < 2 or fit.plain.chain().slow(2, ACCURACY)[0][1] >= np.exp(-1):
        return False
    if fit.settings.lagtime == 1:
        return True
    at_lag_1 = _plain_fit(frames_behind(fit), replace(fit.settings, check_kinetics=False), 1)
    return at_lag_1 is not None and lacks_time_order(at_lag_1)


def round_lags(longest: int) -> list[int]:
    """1, 2, 5, 10 and so on, up to `longest`."""
    lags = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return list(takewhile(lambda lag: lag <= longest, lags))


def longest_lag(frames: Frames, delay: int) -> int:
    """The longest lag worth testing: it leaves half of the longest run to start from."""
    return (frames.runs.longest - delay) // 2
