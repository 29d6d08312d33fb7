"""The slow timescales as a quantity: before and after the delay correction."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.chains import spectra
from msm_revfix.msm.delay.correction import estimate_at
from msm_revfix.msm.delay.pencil import TwoLagEstimate
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.modes import Modes
from msm_revfix.msm.timescales import relaxation_times
from msm_revfix.validation.events import Bounds, equivalent_events, wait_interval
from msm_revfix.validation.projection import MODE_ACCURACY, SPARE_MODES, Projection
from msm_revfix.validation.quantities import Quantity
from msm_revfix.validation.unit_counts import frames_behind

PLAIN, CORRECTED = 0, 1


@dataclass(frozen=True, eq=False)
class Timescales(Quantity):
    """In frames: a row of plain timescales, and one with the delay, if any. NaN marks none.

    Attributes:
        oscillations: order the eigenvalues by size, as deeptime does, and not by sign.
        trial_delay: for a fit without a delay, fill the second row with what this one estimates.
    """

    n: int
    oscillations: bool = False
    trial_delay: int = 0

    def of(self, fit: Fit) -> np.ndarray:
        times, lagtime = np.full((2, self.n), np.nan), fit.settings.lagtime
        rows = [self._values(fit.plain.chain(), SPARE_MODES)[0][1:]]
        if not self.trial_delay:
            rows.append(self._values(fit.chain())[0][1:] if fit.settings.delay else rows[PLAIN])
        elif trial := self._trial(fit):
            rows.append(1 - _in_order(trial.gaps(lagtime)))
        for row, values in zip(times, rows, strict=False):
            row[: len(values)] = self._times(values[: self.n], lagtime)
        return times

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        fit, (values, right) = projection.fit, self._values(projection.chain, SPARE_MODES)
        found = projection.gaps(right)
        gaps = [np.sort(1 - values[1:]) * _relative(found)]
        if not self.trial_delay:
            moved = projection.two_lag_gaps()[:, : found.shape[1]]
            gaps.append(gaps[PLAIN].copy())
            np.copyto(gaps[CORRECTED][:, : moved.shape[1]], moved, where=~np.isnan(moved))
        elif self._trial(fit):
            gaps.append(projection.two_lag_gaps(self.trial_delay))
        times = np.full((len(found), 2, self.n), np.nan)
        for row, some in enumerate(gaps):
            some = self._times(1 - np.maximum(some, 0), fit.settings.lagtime)
            some = -_in_order(-some)[:, : self.n]
            times[:, row, : some.shape[1]] = some
        return np.where(np.isfinite(value) & (value > 0), value * _relative(times), times)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        return wait_interval(value, equivalent_events(fit, value), tail)

    def _values(self, chain: Modes, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
        return (chain.leading if self.oscillations else chain.slow)(
            1 + self.n + spare, MODE_ACCURACY
        )

    def _times(self, values: np.ndarray, lagtime: int) -> np.ndarray:
        return (spectra.timescales if self.oscillations else relaxation_times)(values, lagtime)

    def _trial(self, fit: Fit) -> TwoLagEstimate | None:
        span = self.trial_delay + fit.settings.lagtime
        return (
            estimate_at(fit, self.trial_delay) if span < frames_behind(fit).runs.longest else None
        )


def _in_order(values: np.ndarray) -> np.ndarray:
    """Sorted along the last axis, with the processes that the first row lacks left in place."""
    result, known = values.copy(), ~np.isnan(np.atleast_2d(values)[0])
    result[..., known] = np.sort(values[..., known], axis=-1)
    return result


def _relative(rows: np.ndarray) -> np.ndarray:
    """Each row over the first, where that is positive and finite."""
    usable = np.isfinite(rows[0]) & (rows[0] > 0)
    return np.divide(rows, rows[0], np.ones(rows.shape), where=usable)
