"""Whether the data give the slowest timescale, or only a lower bound on it."""

from dataclasses import replace
from typing import Literal

import numpy as np

from msm_revfix.kinetics.bootstrap.events import passage_events, wait_interval
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.msm.barrier_starts import ACCURACY, started_on_barrier
from msm_revfix.msm.delay.correction import delay_choice, is_rising, reweight_to_means
from msm_revfix.msm.fit import Fit

Cause = Literal["", "rising", "few events"]

# A process counts as seen once if its rarer direction is worth under this many passages: halfway
# between one and two, as the number is an estimate and not a count.
_ONCE = 1.5


def lower_bound_cause(fit: Fit) -> Cause:
    """Why the fit's slowest timescale is only a lower bound; "" if it is an estimate.

    It is "rising" if longer delays or lags still make it slower, and "few events" if the process
    was seen once or in one direction.
    """
    if fit.sets.frames is None or started_on_barrier(fit) or not delay_choice(fit):
        return ""
    if fit.settings.pi is None and _is_seen_once(fit):
        return "few events"
    return "rising" if is_rising(fit, fit.two_lag) else ""


def bounded(slowest: Estimate, cause: Cause) -> Estimate:
    """The interval of the slowest timescale, with no upper end if it is only a lower bound."""
    if not cause:
        return slowest
    low = slowest.low
    if cause == "few events":
        # Resamples that lack the one event show another process, so their interval is of no use.
        # This is the bound that one exponential waiting time gives with 95% confidence.
        low = wait_interval(slowest.value, np.array(1), 0.05)[0]
    return replace(slowest, low=low, high=np.array(np.inf))


def _is_seen_once(fit: Fit) -> bool:
    """Whether the slowest process was seen only once, or only in one direction."""
    chain = fit.chain()
    estimate = fit.two_lag
    if estimate is not None and estimate.usable[0] and not np.isnan(estimate.means[0]):
        has_equilibrium = reweight_to_means(chain.pi, estimate.basis[:, 1:2], estimate.means[:1])[1]
        if not has_equilibrium:  # the runs drift to one side, and nothing shows where that ends
            return True
    slowest = chain.slow(2, ACCURACY)[1][:, 1]
    # Each well has the states that lie beyond the mean of their side of the eigenvector.
    wells = []
    for outward in (slowest, -slowest):
        mean = np.average(outward[outward > 0], weights=chain.pi[outward > 0])
        wells.append(np.flatnonzero(outward >= min(mean, outward.max())))
    return bool(passage_events(fit, *wells).min() < _ONCE)
