"""Whether the slow timescales have converged at a lag: the one rule of every command and check.

They have if they are the same at two and at four times the lag, and if no longer delay would
change the slowest. Nor may it grow much at 10 and 40 times the lag. A change counts if it is over
10% and clear of its noise. The noise is that of the difference, to first order, so the rule needs
no bootstrap and does not depend on one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import count, takewhile
from typing import Literal

import numpy as np

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.barrier_starts import (
    ACCURACY,
    first_lag_share,
    restarted_on_barrier,
    started_on_barrier,
)
from msm_revfix.msm.chain import relaxation_times
from msm_revfix.msm.delay.correction import delay_ladder, estimate_at, searched_ladder
from msm_revfix.msm.delay.pencil import N_GROUPS, SIGNIFICANT, TwoLagEstimate
from msm_revfix.msm.estimation import count_for, fit_counts
from msm_revfix.msm.fit import Fit, KnownFits
from msm_revfix.msm.settings import Settings
from msm_revfix.validation.projection import FixedProjection
from msm_revfix.validation.resampling import BootstrapBlocks, Resampling, frames_behind

_TOLERANCE = 0.1
_MULTIPLES = (2, 4)
FAR_MULTIPLES = (10, 40)  # at which only growth counts, as they are noisy
_FAR_TOLERANCE, _FAR_NOISE = 0.3, 1.5  # growth that counts there, if clear of its noise or not
_LARGEST_NOISE = 2  # a change by this factor is no convergence, even if it is within its noise
_MOST_DESCENT = 0.8  # of the way down a barrier, beyond which a lag is too long for the runs
_RESTARTED_NOISE = 1.3  # for restarted runs, whose bias at a short lag is known to be large
_N_JUDGED = 3
_SLOW_SHARE = 1 / 3  # of the slowest timescale, from which a process is judged too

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
        values, right = fit.chain().slow(1 + _N_JUDGED, ACCURACY)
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
        counts = (np.abs(np.expm1(logs)) > _TOLERANCE) & (np.abs(logs) > SIGNIFICANT * errors)
        k = int(np.argmax(np.abs(logs) * counts)) if counts.any() else 0
        return float(np.expm1(logs[k])), bool(counts[k])


@dataclass(frozen=True, eq=False)
class LagEvidence:
    """What the rule needs of one lag: the times with the model's delay, and with the chosen one."""

    own: SlowTimes
    delay: int
    automatic: SlowTimes
    automatic_delay: int
    delay_has_converged: bool
    descent: float = 0.0  # the `first_lag_share` of runs that start on a barrier
    is_behind: bool = False  # without a delay, faster processes seem slower than the slowest
    is_restarted: bool = False

    @property
    def is_too_long(self) -> bool:
        """Restarts supply the transitions that begin below the top, which other runs lack."""
        return self.descent > _MOST_DESCENT and not self.is_restarted

    @classmethod
    def of(cls, fit: Fit, is_judged: bool = True) -> "LagEvidence | None":
        """None if no process relaxes. The fit need not have been corrected yet.

        A lag that is only compared with needs no automatic delay, unless its model has one.
        """
        if started_on_barrier(fit):
            found = SlowTimes.of_flux(fit)
            descent, is_restarted = first_lag_share(fit), fit.settings.is_restarted
            return cls(found, 0, found, 0, True, descent, is_restarted=is_restarted)
        if (own := delay_ladder(fit)) is None:
            return None
        delay = own.delay if fit.settings.auto_delay else fit.settings.delay
        times = SlowTimes.of((delay and estimate_at(fit, delay)) or own.at(0), own.at(0))
        if not is_judged and not fit.settings.auto_delay:
            return cls(times, delay, times, delay, True)
        ladder, automatic = searched_ladder(fit) or own, times
        if ladder.delay != delay or ladder is not own:
            chosen = replace(fit.plain, settings=replace(fit.settings, auto_delay=True))
            estimate = estimate_at(chosen, ladder.delay) if ladder.delay else None
            automatic = SlowTimes.of(estimate or ladder.at(0), ladder.at(0))
        grows = ladder.delay > 0 and not ladder.has_converged
        is_behind = ladder.chosen.is_hidden or ladder.chosen.slowest > 0
        return cls(times, delay, automatic, ladder.delay, not grows, is_behind=is_behind)


@dataclass(frozen=True)
class LagFinding:
    """The rule's answer for one lag.

    Attributes:
        status: "converged"; "unresolved" if every process is faster than the lag; "untested" if
            no longer lag could be compared; "drifting" if one differs; "noisy" if one differs by
            much, but within its noise; "short delay" if a longer delay changes the slowest
            timescale; "short runs" if the longest delay still does;
            "too long" if runs that start on a barrier leave it within the lag.
        change: the relative change that the status is about, or the share of the descent.
        other: the longer lag or delay, in frames, at which that change was found.
    """

    status: Status
    change: float = np.nan
    other: int = 0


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
    change, counts = here.own.change_to(here.automatic, 1)
    if counts and change > 0 and here.automatic_delay > here.delay:
        return LagFinding("short delay", change, here.automatic_delay)
    if (slowest := here.own.times[0]) <= lag:
        return LagFinding("unresolved")
    n_judged = np.count_nonzero(here.own.times[:_N_JUDGED] >= _SLOW_SHARE * slowest)
    changes: list[tuple[float, bool, int]] = []
    for multiple in _MULTIPLES:
        later = next((k for k in lags if k >= multiple * lag), None)
        if later is not None and (later < slowest or not changes) and (there := evidence(later)):
            if there.is_too_long:
                break
            n_resolved = max(int(np.sum(here.own.times[:n_judged] > later)), 1)
            changes.append((*here.own.change_to(there.own, n_resolved), later))
    if not changes:
        return LagFinding("untested")
    change, counts, later = max(changes, key=lambda found: (found[1], abs(found[0])))
    if counts:
        return LagFinding("drifting", change, later)
    most = _RESTARTED_NOISE if here.is_restarted else _LARGEST_NOISE
    for found, _, other in changes:
        if not 1 / most <= 1 + found <= most:
            return LagFinding("noisy", found, other)
    for multiple in () if here.descent else FAR_MULTIPLES:
        far = next((k for k in lags if k >= multiple * lag), None)
        if far is not None and multiple * lag < slowest and (there := evidence(far)):
            growth, counts = here.own.change_to(there.own, 1)
            if growth > (_FAR_TOLERANCE if counts else _FAR_NOISE):
                return LagFinding("drifting" if counts else "noisy", growth, far)
    if not here.delay_has_converged:
        return LagFinding("short runs", other=here.automatic_delay)
    return LagFinding("converged", change, later)


def round_lags(longest: int) -> list[int]:
    """1, 2, 5, 10 and so on, up to `longest`."""
    lags = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return list(takewhile(lambda lag: lag <= longest, lags))


def longest_lag(frames: Frames, delay: int) -> int:
    """The longest lag worth testing: it leaves half of the longest run to start from."""
    return (frames.runs.longest - delay) // 2
