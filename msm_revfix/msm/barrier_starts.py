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

# The accuracy asked of the eigensolver for the slowest process, whose gap can be tiny.
ACCURACY = 1e-8
# Under a prescribed `pi`, runs count as started on a barrier above this `_enrichment`. Runs from
# equilibrium have about 1, and the margin allows for noise and for uneven starts.
_ENRICHED = 5
# With or without one, a lower enrichment suffices if two more conditions hold. The runs are
# shorter than `_SHORT_RUNS` times the slowest timescale, and the rate from a delay is unconfirmed
# or has a relative standard error of at least `_MAX_RELATIVE_ERROR`.
_MILDLY_ENRICHED = 3
_SHORT_RUNS = 0.1
_MAX_RELATIVE_ERROR = 0.4


def started_on_barrier(fit: Fit) -> bool:
    """Whether the runs move along the slowest process far more than its rate explains."""
    settings = fit.settings
    if settings.is_on_barrier or settings.pi is None:
        return settings.is_on_barrier
    return _enrichment(fit.plain) > _ENRICHED or (
        settings.auto_delay and delay_lost_on_barrier(fit.plain)
    )


def delay_lost_on_barrier(fit: Fit) -> bool:
    """Whether the runs lean to a barrier, and are too short for a delay to be measured.

    The lean shows best at lag 1, so a study that finds it there takes it to hold at every lag.
    """
    if _enrichment(fit) < _MILDLY_ENRICHED:
        return False
    frames = fit.sets.frames
    assert frames is not None
    gap, _ = _slowest_process(fit)
    if gap * frames.typical_length > _SHORT_RUNS:
        return False
    choice = delay_choice(fit)
    if choice is None:
        return False
    chosen = choice.chosen
    is_confirmed = chosen.delay == choice.delay and chosen is not choice.grid[-1]
    return not (
        is_confirmed and not chosen.is_floor and chosen.relative_error < _MAX_RELATIVE_ERROR
    )


def _slowest_process(fit: Fit) -> tuple[float, np.ndarray]:
    """`1 - eigenvalue` and the eigenvector of the slowest process, before any delay correction."""
    values, right = fit.plain.chain().slow(2, ACCURACY)
    return max(1 - values[1], 0), right[:, 1]


def _enrichment(fit: Fit) -> float:
    """The squared steps counted along the slowest process, over those that its rate explains."""
    if len(fit.labels) < 2 or fit.diagnostics["n_pieces"][0] > 1:
        return 0.0
    gap, slowest = _slowest_process(fit)
    counts = fit.sets.block(fit.sets.counts, 0)
    expected = 2 * gap * row_sums(counts) @ slowest**2
    return float(squared_steps(counts, slowest).sum() / max(expected, 1e-300))


def without_delay(fit: Fit) -> Fit:
    """The same fit with a delay of 0, and with a warning if the user gave the delay as a number."""
    delay = fit.settings.delay
    fit = replace(fit, settings=replace(fit.settings, delay=0))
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
    steps = squared_steps(counts, _slowest_process(fit)[1])
    each = steps / np.maximum(row_sums(counts), 1e-300)
    return float(1 - counts.sum(axis=0) @ each / steps.sum())


def descents(fit: Fit) -> float:
    """The number of runs from the top of the barrier that the data are worth.

    Each such run adds 1/4 to the summed squared steps of the committor, for which the slowest
    eigenvector stands in.
    """
    slowest = _slowest_process(fit)[1]
    steps = squared_steps(fit.sets.block(fit.sets.counts, 0), slowest / np.ptp(slowest))
    overlap = fit.settings.lagtime if fit.settings.count_mode == "sliding" else 1
    return float(4 * steps.sum() / overlap)


def squared_steps(pairs: csr_array, function: np.ndarray) -> np.ndarray:
    """For each state, the sum over its pairs of the squared change of `function`."""
    changes = function[pairs.indices] - function[entry_rows(pairs)]
    return row_sums(with_data(pairs, pairs.data * changes**2))
