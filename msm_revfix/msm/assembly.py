"""Putting a deeptime model together from a fit, whether just made or read from a file."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import Matrix, block, dense_block
from msm_revfix.chains.tally import Tally
from msm_revfix.msm.count_model import SetCountModel
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import AUTO_DENSE
from msm_revfix.nearest.result import NearestResult

DIAGNOSTICS = ("distance", "relative_distance", "converged", "n_iter", "error_bound", "n_pieces")


def assemble(fit: Fit, full: Tally, mode: str | None) -> ReversibleMSM:
    """`full` is all the counts, and `mode` how they were counted, if that is known."""
    starts = {k: chain.vectors for k, chain in fit.chains.items() if chain.vectors is not None}
    return ReversibleMSM(
        _results(fit),
        _count_models(fit, full, mode),
        fit.settings.as_params(),
        list(fit.trouble),
        modes=starts,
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


def _count_models(fit: Fit, tally: Tally, mode: str | None) -> list[SetCountModel]:
    sets, matrices, n_labels = fit.sets, _split(fit, fit.sets.counts), tally.n_labels
    # Gaps between labels can make the full counts huge, so sparse=False does not reach them.
    dense = n_labels <= AUTO_DENSE and fit.settings.is_dense(n_labels)
    full = FullCounts(tally, dense, matrices[0] if sets.bounds[1] == n_labels else None)
    visits = sets.tally.visits[sets.states]
    return [
        _LazyCountModel(
            matrix, mode, fit.settings.lagtime, visits[sets.span(k)], sets.labels(k), full
        )
        for k, matrix in enumerate(matrices)
    ]


class FullCounts:
    """deeptime's full counts span every label, so they are made only when asked for."""

    def __init__(self, tally: Tally, dense: bool, ready: Matrix | None) -> None:
        self.tally, self._dense, self._ready = tally, dense, ready

    @cached_property
    def matrix(self) -> Matrix:
        if self._ready is not None:
            return self._ready
        return self.tally.pairs_by_label.toarray() if self._dense else self.tally.pairs_by_label


class _LazyCountModel(SetCountModel):
    def __init__(
        self,
        count_matrix: Matrix,
        counting_mode: str | None,
        lagtime: int,
        state_histogram: np.ndarray,
        state_symbols: np.ndarray,
        full: FullCounts,
    ) -> None:
        self.full = full
        super().__init__(count_matrix, counting_mode, lagtime, None, state_symbols)
        self._state_histogram = state_histogram

    @property
    def n_states_full(self) -> int:
        return self.full.tally.n_labels

    @property
    def count_matrix_full(self) -> Matrix:
        return self.full.matrix

    @property
    def state_histogram_full(self) -> Any:
        return self.full.tally.visits_by_label
