"""Runs that were started on a barrier, whose rate comes from a prescribed `pi` or from restarts.

Such runs fall into the wells and stay there. So they show no slow relaxation for a delay to
measure, and no passage to count. The model joins their steps on the barrier into a flux.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.linalg.matrices import entry_rows, row_sums, with_data
from msm_revfix.msm.delay.correction import delay_choice
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.fit_warnings import DelayWarning

ACCURACY = 1e-8
_ENRICHED = 5  # times as many steps along the slowest process as runs in the wells would make
_LOST = 0.4  # the relative standard error from which a delayed rate is lost in noise
_ENRICHED_BY_RESTARTS, _SHORT_RUNS = 3, 0.1  # the second is of the slowest timescale


def started_on_barrier(fit: Fit) -> bool:
    """Whether the runs move along the slowest process far more than its rate explains."""
    settings = fit.settings
    return settings.is_restarted or (settings.pi is not None and _enrichment(fit.plain) > _ENRICHED)


def restarted_on_barrier(fit: Fit) -> bool:
    """Whether they are so without a prescribed `pi`, and too short for a delay to be measured.

    That is adaptive sampling. The fit has lag 1, and the answer holds for every other.
    """
    if fit.settings.pi is not None or _enrichment(fit) < _ENRICHED_BY_RESTARTS:
        return False
    length, gap = fit.sets.frames.typical_length, 1 - fit.chain().slow(2, ACCURACY)[0][1]  # type: ignore[union-attr]
    if gap * length > _SHORT_RUNS or (choice := delay_choice(fit)) is None:
        return False
    chosen = choice.chosen
    is_confirmed = chosen.delay == choice.delay and chosen is not choice.grid[-1]
    return not (is_confirmed and not chosen.is_floor and chosen.relative_error < _LOST)


def _enrichment(fit: Fit) -> float:
    if len(fit.labels) < 2 or fit.diagnostics["n_pieces"][0] > 1:
        return 0.0
    values, right = fit.chain().slow(2, ACCURACY)
    counts, gap = fit.sets.block(fit.sets.counts, 0), max(1 - values[1], 0)
    expected = 2 * gap * row_sums(counts) @ right[:, 1] ** 2
    return float(squared_steps(counts, right[:, 1]).sum() / max(expected, 1e-300))


def without_delay(fit: Fit) -> Fit:
    """The same fit, with a warning if a delay was asked for by its length."""
    delay, fit = fit.settings.delay, replace(fit, settings=replace(fit.settings, delay=0))
    if fit.settings.auto_delay:
        return fit
    message = (
        "The delay is not used. The runs start on the barrier and then stay in the wells, so they "
        "show no slow relaxation for it to measure."
    )
    return fit.warned([DelayWarning(message, cause="barrier", delay=delay)])


def first_lag_share(fit: Fit) -> float:
    """How much of the runs' way down the barrier they cover within one lag.

    Where that is most of it, the flux at this lag is carried by transitions that begin below the
    top and cross it. The runs hardly ever make those, so the model comes out too slow.
    """
    counts = fit.sets.block(fit.sets.counts, 0)
    steps = squared_steps(counts, fit.plain.chain().slow(2, ACCURACY)[1][:, 1])
    each = steps / np.maximum(row_sums(counts), 1e-300)
    return float(1 - counts.sum(axis=0) @ each / steps.sum())


def descents(fit: Fit) -> float:
    """How many runs from the top the data are worth: each adds 1/4 to the committor's variance."""
    slowest = fit.plain.chain().slow(2, ACCURACY)[1][:, 1]
    steps = squared_steps(fit.sets.block(fit.sets.counts, 0), slowest / np.ptp(slowest))
    overlap = fit.settings.lagtime if fit.settings.count_mode == "sliding" else 1
    return float(4 * steps.sum() / overlap)


def squared_steps(pairs: csr_array, function: np.ndarray) -> np.ndarray:
    """For each state, the sum over its pairs of the squared change of `function`."""
    changes = function[pairs.indices] - function[entry_rows(pairs)]
    return row_sums(with_data(pairs, pairs.data * changes**2))
