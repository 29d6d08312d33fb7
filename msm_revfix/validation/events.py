"""Whether the data hold enough slow events for error bars to be projected."""

import numpy as np

from msm_revfix.chains.matrices import entry_rows, scale_rows
from msm_revfix.validation.projection import MODE_ACCURACY, Projection
from msm_revfix.validation.unit_counts import pair_step

_FEW_EVENTS, _FEW_UNITS = 5, 3
_OFF = 0.25  # how far the fit's slowest gap may lie from that of the counts


def can_project(projection: Projection) -> bool:
    """Whether the slowest process is that of the counts, and was seen often and in many units."""
    values, right = projection.chain.slow(2, MODE_ACCURACY)
    sums = np.array(projection.unit_forms(right[:, 1:], right[:, 1:])).reshape(2, -1)
    mass, energy = totals = sums.sum(axis=1)
    # Among how many units, were they equal, each of the two sums is shared.
    n_units = totals**2 / np.maximum(np.sum(sums**2, axis=1), 1e-300)
    return bool(
        abs(energy - mass * (1 - values[1])) < _OFF * energy
        and n_units.min() >= min(_FEW_UNITS, len(projection.units) / 2)
        and slow_events(projection, right[:, 1]) >= _FEW_EVENTS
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
