"""How many slow events the data hold, and the intervals that so few events imply.

The number decides whether resamples can be projected. It also puts a floor under the width of an
interval, since resamples understate the error of a process that was seen only a few times.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import fdtri, gammaincinv

from msm_revfix.core.chains.passage import committor
from msm_revfix.core.linalg.matrices import entry_rows, restrict, row_sums, with_data
from msm_revfix.kinetics.bootstrap.projection import MODE_ACCURACY, Projection
from msm_revfix.kinetics.bootstrap.resampling import pair_step, unscaled_counts
from msm_revfix.msm.barrier_starts import squared_steps
from msm_revfix.msm.delay.correction import is_hidden
from msm_revfix.msm.fit import Fit

# Projection is right to first order, so it needs resamples that stay near the data. They do not if
# a process has fewer events than this, or is seen in fewer bootstrap blocks. Higher limits would
# make more error bars wait for refits.
FEW_EVENTS = 5
_FEW_BLOCKS = 3
# Projection follows the counts and not the fit. So the fit's slowest gap must agree with that of
# the counts to within this share.
_GAP_TOLERANCE = 0.25
# From this many events on, the resamples alone are trusted to give the interval.
_MANY_EVENTS = 30

Bounds = tuple[np.ndarray, np.ndarray]  # the lower and the upper ends of intervals


def can_project(projection: Projection) -> bool:
    """Whether the slowest process is that of the counts, and was seen often and in many blocks."""
    fit = projection.fit
    values, right = projection.chain.slow(2, MODE_ACCURACY)
    if fit.two_lag and is_hidden(fit):
        return False
    sums = np.reshape(projection.block_sums(right[:, 1:], right[:, 1:]), (2, -1))
    mass, energy = totals = sums.sum(axis=1)
    # The effective number of blocks that share each of the two sums.
    n_blocks = totals**2 / np.maximum(np.sum(sums**2, axis=1), 1e-300)
    return bool(
        abs(energy - mass * (1 - values[1])) < _GAP_TOLERANCE * energy
        and n_blocks.min() >= min(_FEW_BLOCKS, len(projection.blocks) / 2)
        and _crossings(projection, right[:, 1]) >= FEW_EVENTS
    )


def _crossings(projection: Projection, slowest: np.ndarray) -> float:
    """The crossings between the two wells of the `slowest` eigenvector, in either direction.

    They are the summed squared steps along it, over the squared distance between the wells. That
    also counts the crossings that many short runs make only in parts.
    """
    chain = projection.chain
    fit = projection.fit
    starts = projection.starts * pair_step(fit) / fit.settings.lagtime
    upper, lower = (
        np.average(slowest[side], weights=chain.pi[side]) for side in (slowest > 0, slowest <= 0)
    )
    recrossings = fit.corrections[0].factors[0] if fit.corrections else 1.0
    return starts @ squared_steps(chain.matrix, slowest) / (upper - lower) ** 2 / recrossings


def equivalent_events(fit: Fit, times: np.ndarray) -> np.ndarray:
    """For each timescale, the number of independent events that would fix a rate as well.

    That is one over the relative variance of its gap, had the model made the data. `times` has a
    row of plain timescales and one of corrected ones. A timescale that the correction lengthened
    rests on fewer events. The number is infinite for a process that is faster than the lag.
    """
    chain = fit.plain.chain()
    events = np.full(times.shape[1], np.inf)
    values, right = chain.slow(1 + len(events), MODE_ACCURACY)
    starts = row_sums(_independent_counts(fit))
    for k in np.flatnonzero(values[1:] > np.exp(-1)):
        gap = 1 - values[1 + k]
        mode = right[:, 1 + k]
        step_variances = squared_steps(chain.matrix, mode) - (gap * mode) ** 2
        variance = np.sum((chain.pi * mode) ** 2 * step_variances / starts)
        if gap > 1e-13 and variance > 0:
            events[k] = gap**2 / variance
    with np.errstate(divide="ignore", invalid="ignore"):
        return events * np.minimum(times[0] / times, 1)


def passage_events(fit: Fit, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The independent passages, there and back, that would fix each rate as well as the data do.

    That is one over the rate's relative variance, had the model made each row of the counts. Unlike
    a count of whole passages, it credits those that many short runs make only in parts.
    """
    chain = fit.chain()
    matrix = chain.matrix
    forward = committor(matrix, chain.pi, source, target)
    expected = matrix @ forward
    steps = (forward[matrix.indices] - expected[entry_rows(matrix)]) ** 2
    noise = row_sums(with_data(matrix, matrix.data * steps)) / row_sums(_independent_counts(fit))
    variances = np.array([(chain.pi * side) ** 2 @ noise for side in (1 - forward, forward)])
    return (chain.pi * expected)[source].sum() ** 2 / np.maximum(variances, 1e-300)


def boundary_events(fit: Fit, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each macrostate, a column of `members`, was left, and how often it was entered.

    No passage from it, or to it, can have been seen more often than that.
    """
    counts = _independent_counts(fit)
    left, entered = (np.sum((m @ ~members) * members, axis=0) for m in (counts, counts.T))
    return left, entered


def _independent_counts(fit: Fit) -> csr_array:
    """The counts of the largest connected set, scaled to steps of one lag that do not overlap."""
    counts = restrict(unscaled_counts(fit), fit.sets.members(0))
    return counts * (pair_step(fit) / fit.settings.lagtime)


def wait_interval(mean: np.ndarray, events: np.ndarray, tail: float) -> Bounds:
    """The exact interval for the mean of so many exponential waiting times.

    `tail` is the probability beyond each end. With many events, both ends are `mean` itself.
    """
    few = events < _MANY_EVENTS
    n = np.clip(np.nan_to_num(events), 1, _MANY_EVENTS)
    low, high = (np.where(few, mean * n / gammaincinv(n, p), mean) for p in (1 - tail, tail))
    return low, high


def ratio_interval(ratio: Any, below: Any, above: Any, tail: float) -> Bounds:
    """The interval for a ratio of two mean waiting times, by the F distribution.

    Its numerator rests on `above` events, and its denominator on `below`. With many of both, each
    end is `ratio` itself.
    """
    many = np.minimum(below, above) >= _MANY_EVENTS
    freedoms = 2 * np.clip([above, below], 1, 1e6)
    low, high = (ratio / np.where(many, 1, fdtri(*freedoms, p)) for p in (1 - tail, tail))
    return low, high


def share_interval(share: np.ndarray, events: np.ndarray, tail: float) -> Bounds:
    """The interval for a population, whose odds are a ratio of two mean waiting times."""
    low, high = (end / (end + (1 - share)) for end in ratio_interval(share, events, events, tail))
    return low, high
