"""How many slow events the data hold, which decides whether error bars can be projected."""

import numpy as np

from msm_revfix.chains.matrices import entry_rows, row_sums, with_data
from msm_revfix.validation.projection import MODE_ACCURACY, SPARE_MODES, Projection
from msm_revfix.validation.unit_counts import pair_step


def slow_events(projection: Projection, n_processes: int) -> np.ndarray:
    """For each process, the number of independent events that would fix its rate as well.

    That is one over the relative variance of its gap, had the model made the data. For two
    states it is the number of jumps between them.
    """
    chain, fit = projection.chain, projection.fit
    values, right = chain.slow(1 + n_processes + SPARE_MODES, MODE_ACCURACY)
    matrix, rows, events = chain.matrix, entry_rows(chain.matrix), []
    independent = np.maximum(projection.starts, 1) * pair_step(fit) / fit.settings.lagtime
    for gap, r in zip(1 - values[1 : 1 + n_processes], right.T[1:], strict=False):
        spread = row_sums(with_data(matrix, matrix.data * (r[matrix.indices] - r[rows]) ** 2))
        variance = np.sum((chain.pi * r) ** 2 * (spread - (gap * r) ** 2) / independent)
        events.append(gap**2 / variance if variance > 0 else 0.0)
    return np.array(events)


def units_involved(projection: Projection) -> float:
    """Among how many units, were they equal, the evidence on the slowest process is shared."""
    slowest = projection.chain.slow(2, MODE_ACCURACY)[1][:, 1:]
    sums = np.array(projection.unit_forms(slowest, slowest)).reshape(2, -1)
    return float(np.min(sums.sum(axis=1) ** 2 / np.maximum(np.sum(sums**2, axis=1), 1e-300)))
