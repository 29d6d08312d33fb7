"""Putting a deeptime model together from a fit, whether just made or read from a file."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import Matrix, block, dense_block
from msm_revfix.chains.tally import Tally
from msm_revfix.msm.count_model import FittedCountModel, FullCounts
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import AUTO_DENSE
from msm_revfix.nearest.result import NearestResult

DIAGNOSTICS = ("distance", "relative_distance", "converged", "n_iter", "error_bound", "n_pieces")


def assemble(fit: Fit, full: Tally, mode: str | None) -> ReversibleMSM:
    """`full` is all the counts, and `mode` how they were counted, if that is known."""
    return ReversibleMSM(
        _results(fit),
        _count_models(fit, full, mode),
        fit.settings.as_params(),
        list(fit.trouble),
        modes=fit.chains,
        corrections=fit.corrections,
    )


def _split(fit: Fit, matrix: csr_array) -> list[Matrix]:
    return [
        (dense_block if fit.settings.is_dense(b - a) else block)(matrix, a, b)
        for a, b in pairwise(fit.sets.bounds.tolist())
    ]


def _results(fit: Fit) -> list[NearestResult]:
    columns = zip(*(fit.diagnostics[name].tolist() for name in DIAGNOSTICS), strict=True)
    return [
        NearestResult(
            transition_matrix=matrix,
            stationary_distribution=fit.pi[fit.sets.span(k)],
            classes=[np.arange(matrix.shape[0])],
            transient_states=np.empty(0, dtype=np.intp),
            **dict(zip(DIAGNOSTICS, values, strict=True)),
        )
        for k, (matrix, values) in enumerate(zip(_split(fit, fit.matrix), columns, strict=True))
    ]


def _count_models(fit: Fit, tally: Tally, mode: str | None) -> list[FittedCountModel]:
    sets, matrices, n_labels = fit.sets, _split(fit, fit.sets.counts), tally.n_labels
    # Gaps between labels can make the full counts huge, so sparse=False does not reach them.
    dense = n_labels <= AUTO_DENSE and fit.settings.is_dense(n_labels)
    full = FullCounts(tally, dense, matrices[0] if sets.bounds[1] == n_labels else None)
    visits = sets.tally.visits[sets.states]
    return [
        FittedCountModel(
            matrix, mode, fit.settings.lagtime, visits[sets.span(k)], sets.labels(k), full
        )
        for k, matrix in enumerate(matrices)
    ]
