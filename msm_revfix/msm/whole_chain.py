"""All the connected sets of a model as one chain over every label."""

from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from msm_revfix.core.linalg.matrices import as_csr, embed, normalise_rows, row_sums
from msm_revfix.nearest.result import NearestResult


def whole_chain(model: Any) -> NearestResult:
    """Join the connected sets, each of which weighs as much in `pi` as its share of the counts.

    A label that is in no connected set stays put, and has no weight.
    """
    results = model.solver_results
    counts = as_csr(model.count_model.count_matrix_full)
    sets = [count_model.state_symbols for count_model in model.count_models]
    totals = row_sums(counts)
    pi = np.zeros(len(totals))
    for states, result in zip(sets, results, strict=True):
        pi[states] = result.stationary_distribution * totals[states].sum()
    blocks = csr_array(block_diag([as_csr(result.transition_matrix) for result in results]))
    matrix = embed(blocks, np.concatenate(sets), len(pi)) + diags_array(pi == 0, dtype=float)
    observed = normalise_rows(counts) + diags_array(totals == 0, dtype=float)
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
