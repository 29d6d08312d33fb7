"""How many slow events the data hold: enough to project, or too few for any resample to show."""

import numpy as np
from scipy.special import fdtri, gammaincinv

from msm_revfix.core.chains.passage import committor
from msm_revfix.core.linalg.matrices import entry_rows, restrict, row_sums, scale_rows, with_data
from msm_revfix.kinetics.bootstrap.projection import MODE_ACCURACY, Projection
from msm_revfix.kinetics.bootstrap.resampling import pair_step, whole_pairs
from msm_revfix.msm.delay.correction import is_hidden
from msm_revfix.msm.fit import Fit

FEW_EVENTS, _FEW_UNITS = 5, 3
_MANY_EVENTS = 30
_OFF = 0.25  # how far the fit's slowest gap may lie from that of the counts

Bounds = tuple[np.ndarray, np.ndarray]


def can_project(projection: Projection) -> bool:
    """Whether the slowest process is that of the counts, and was seen often and in many units."""
    values, right = projection.chain.slow(2, MODE_ACCURACY)
    sums = np.array(projection.unit_forms(right[:, 1:], right[:, 1:])).reshape(2, -1)
    mass, energy = totals = sums.sum(axis=1)
    # Among how many units, were they equal, each of the two sums is shared.
    n_units = totals**2 / np.maximum(np.sum(sums**2, axis=1), 1e-300)
    return bool(
        not (projection.fit.two_lag and is_hidden(projection.fit))
        and abs(energy - mass * (1 - values[1])) < _OFF * energy
        and n_units.min() >= min(_FEW_UNITS, len(projection.units) / 2)
        and slow_events(projection, right[:, 1]) >= FEW_EVENTS
    )


def slow_events(projection: Projection, slowest: np.ndarray) -> float:
    """The crossings between the two ends of the slowest process, in either direction.

    It is the summed squared step along the eigenvector, over the squared distance between its
    ends. That also counts the crossings that many short runs make only in parts.
    """
    chain, fit = projection.chain, projection.fit
    counts = scale_rows(chain.matrix, projection.starts * pair_step(fit) / fit.settings.lagtime)
    steps = counts.data @ (slowest[entry_rows(counts)] - slowest[counts.indices]) ** 2
    ends = [
        np.average(slowest[side], weights=chain.pi[side]) for side in (slowest > 0, slowest <= 0)
    ]
    recrossings = fit.corrections[0].factors[0] if fit.corrections else 1.0
    return float(steps / (ends[0] - ends[1]) ** 2 / recrossings)


def equivalent_events(fit: Fit, times: np.ndarray) -> np.ndarray:
    """For each of the timescales, the independent events that would fix a rate as well.

    That is one over the relative variance of its gap, had the model made the data. A row of
    `times` past the first is corrected, and so rests on fewer. Where a resample is judge enough,
    the number is infinite.
    """
    chain, events = fit.plain.chain(), np.full(times.shape[1], np.inf)
    values, right = chain.slow(1 + len(events), MODE_ACCURACY)
    starts, matrix, rows = _independent_starts(fit), chain.matrix, entry_rows(chain.matrix)
    for k in np.flatnonzero(values[1:] > np.exp(-1)):
        gap, r = 1 - values[1 + k], right[:, 1 + k]
        spread = row_sums(with_data(matrix, matrix.data * (r[matrix.indices] - r[rows]) ** 2))
        variance = np.sum((chain.pi * r) ** 2 * (spread - (gap * r) ** 2) / starts)
        events[k] = gap**2 / variance if gap > 1e-13 and variance > 0 else np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        return events * np.minimum(times[0] / times, 1)


def passage_events(fit: Fit, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The independent passages, there and back, that would fix each rate as well as the data do.

    That is one over the rate's relative variance, had the model made each row of the counts. Unlike
    a count of whole passages, it credits those that many short runs make only in parts.
    """
    chain = fit.chain()
    matrix, forward = chain.matrix, committor(chain.matrix, chain.pi, source, target)
    expected = matrix @ forward
    steps = (forward[matrix.indices] - expected[entry_rows(matrix)]) ** 2
    noise = row_sums(with_data(matrix, matrix.data * steps)) / _independent_starts(fit)
    variances = np.array([(chain.pi * side) ** 2 @ noise for side in (1 - forward, forward)])
    return (chain.pi * expected)[source].sum() ** 2 / np.maximum(variances, 1e-300)


def _independent_starts(fit: Fit) -> np.ndarray:
    """How many steps of one lag, laid end to end, begin in each state of the largest set."""
    starts = row_sums(restrict(whole_pairs(fit), fit.sets.members(0)))
    return starts * pair_step(fit) / fit.settings.lagtime


def boundary_events(fit: Fit, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each set, a column of `members`, was left and entered: a cap on its passages."""
    pairs = restrict(whole_pairs(fit), fit.sets.members(0)) * (
        pair_step(fit) / fit.settings.lagtime
    )
    inside = members.astype(float)
    left, entered = (np.sum((m @ (1 - inside)) * inside, axis=0) for m in (pairs, pairs.T))
    return left, entered


def wait_interval(mean: np.ndarray, events: np.ndarray, tail: float) -> Bounds:
    """For the mean of so many exponential waits; `mean` itself where they are many."""
    few, n = events < _MANY_EVENTS, np.clip(np.nan_to_num(events), 1, _MANY_EVENTS)
    low, high = (np.where(few, mean * n / gammaincinv(n, p), mean) for p in (1 - tail, tail))
    return low, high


def ratio_interval(ratio: float, below: float, above: float, tail: float) -> tuple[float, float]:
    """For the ratio of two such means, with so many waits `above` and `below` the line."""
    if min(below, above) >= _MANY_EVENTS:
        return ratio, ratio
    freedoms = 2 * np.clip([above, below], 1, 1e6)
    return ratio / fdtri(*freedoms, 1 - tail), ratio / fdtri(*freedoms, tail)


def share_interval(share: np.ndarray, events: np.ndarray, tail: float) -> Bounds:
    """For a share whose odds are the ratio of two such means."""
    n = np.clip(events, 1, _MANY_EVENTS)
    factor = np.where(events < _MANY_EVENTS, fdtri(2 * n, 2 * n, 1 - tail), 1)
    low, high = (share * f / (share * f + (1 - share)) for f in (1 / factor, factor))
    return low, high
