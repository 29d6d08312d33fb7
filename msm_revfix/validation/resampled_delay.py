"""The delay correction in each resample: the delay that it would choose, and its estimates.

`times` has a row for each resample, which says how often it holds each unit.
"""

import numpy as np

from msm_revfix.msm.delay.correction import delay_ladder, estimate_at
from msm_revfix.msm.delay.pencil import TwoLagEstimate
from msm_revfix.msm.fit import Fit
from msm_revfix.validation.resampling import Units
from msm_revfix.validation.unit_counts import frames_behind

_RUNGS = 3


def resampled_delays(fit: Fit, units: Units, times: np.ndarray) -> np.ndarray:
    """An automatic delay is chosen anew in each resample, from its slowest rates to first order.

    The chosen delay can keep a bias that is too small to detect but as large as the noise. So a
    third of the resamples go one rung further and a third two, where less of that bias is left.
    """
    ladder = delay_ladder(fit) if fit.settings.auto_delay else None
    if ladder is None:
        return np.full(len(times), fit.settings.delay)
    rates = np.array([_slowest_rates(fit, rung, units, times) for rung in ladder.rungs])
    return np.array([ladder.resampled_delay(row, k % _RUNGS) for k, row in enumerate(rates.T)])


def _slowest_rates(fit: Fit, rung: TwoLagEstimate, units: Units, times: np.ndarray) -> np.ndarray:
    if not rung.left.size:
        return np.full(len(times), np.nan)
    left, right = (rung.basis @ side[:, [rung.slowest]] for side in (rung.left, rung.right))
    mass, change = frames_behind(fit).lagged_sums(
        fit.sets.members(0), left, right, rung.lags, units.cuts, rung.step
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return -np.log1p(-(times @ change.ravel()) / (times @ mass.ravel())) / rung.span


def full_data_estimates(fit: Fit, delays: list[int]) -> dict[int, TwoLagEstimate]:
    """What all the data estimate at each delay, which settles what a resample corrects there."""
    found = {
        delay: fit.two_lag if delay == fit.settings.delay else estimate_at(fit, delay)
        for delay in set(delays) - {0}
    }
    return {delay: estimate for delay, estimate in found.items() if estimate is not None}


def resampled_estimates(
    fit: Fit, units: Units, times: np.ndarray, delays: np.ndarray
) -> list[TwoLagEstimate | None]:
    """The estimate of each resample at its own delay; None where that corrects nothing."""
    found: list[TwoLagEstimate | None] = [None] * len(times)
    for delay, estimate in full_data_estimates(fit, delays.tolist()).items():
        if not estimate.usable.any():
            continue
        rows, basis = np.flatnonzero(delays == delay), estimate.basis
        sums = frames_behind(fit).lagged_sums(
            fit.sets.members(0), basis, basis, estimate.lags, units.cuts
        )
        masses, changes = (np.tensordot(times[rows], part, 1) for part in sums)
        for row, mass, change in zip(rows, masses, changes, strict=True):
            found[row] = estimate.resampled(mass, change)
    return found
