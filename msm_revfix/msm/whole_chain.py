"""All the sets of a model as one chain over every label."""

from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from msm_revfix.core.linalg.matrices import as_csr, embed, normalise_rows, row_sums
from msm_revfix.nearest.result import NearestResult


def whole_chain(model: Any) -> NearestResult:
    """Labels in no set stay put. Each set weighs as much in `pi` as its share of the counts."""
    results, counts = model.solver_results, as_csr(model.count_model.count_matrix_full)
    sets, n = [count_model.state_symbols for count_model in model.count_models], counts.shape[0]
    labels, totals, pi = np.concatenate(sets), row_sums(counts), np.zeros(n)
    for states, result in zip(sets, results, strict=True):
        pi[states] = result.stationary_distribution * totals[states].sum()
    blocks = csr_array(block_diag([as_csr(result.transition_matrix) for result in results]))
    matrix = csr_array(embed(blocks, labels, n) + diags_array((pi == 0).astype(float)))
    observed = normalise_rows(counts) + diags_array((totals == 0).astype(float))
    distance = float(np.linalg.norm((matrix - observed).data))
    loose = np.flatnonzero(pi == 0)
    return NearestResult(
        transition_matrix=matrix,
        stationary_distribution=pi / pi.sum(),
        distance=distance,
        relative_distance=distance / float(np.linalg.norm(observed.data)),
        converged=all(result.converged for result in results),
        n_iter=max(result.n_iter for result in results),
        error_bound=float(np.linalg.norm([result.error_bound for result in results])),
        classes=[*sets, *loose[:, None]],
        transient_states=np.empty(0, dtype=np.intp),
        n_pieces=sum(result.n_pieces for result in results) + len(loose),
    )
