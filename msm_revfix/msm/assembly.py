"""Putting a model together from solved sets, whether just fitted or read from a file."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import Matrix, block, block_bounds, dense_block
from msm_revfix.msm.count_model import SetCountModel
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import AUTO_DENSE, Settings
from msm_revfix.nearest.result import NearestResult

DIAGNOSTICS = ("distance", "relative_distance", "converged", "n_iter", "error_bound", "n_pieces")


@dataclass(frozen=True)
class Sets:
    """The connected sets laid end to end: block-diagonal matrices, and one diagnostic a set."""

    labels: list[np.ndarray]
    counts: csr_array
    nearest: csr_array
    pi: np.ndarray
    diagnostics: dict[str, np.ndarray]


def assemble(
    sets: Sets,
    by_label: csr_array,
    histogram: np.ndarray,
    mode: str | None,
    settings: Settings,
    trouble: list[Warning],
) -> ReversibleMSM:
    spans = list(pairwise(block_bounds(sets.labels).tolist()))

    def split(matrix: csr_array) -> list[Matrix]:
        return [
            (dense_block if settings.is_dense(b - a) else block)(matrix, a, b) for a, b in spans
        ]

    columns = zip(*(sets.diagnostics[name].tolist() for name in DIAGNOSTICS), strict=True)
    results = [
        NearestResult(
            transition_matrix=matrix,
            stationary_distribution=sets.pi[start:stop],
            classes=[np.arange(stop - start)],
            transient_states=np.empty(0, dtype=np.intp),
            **dict(zip(DIAGNOSTICS, values, strict=True)),
        )
        for (start, stop), matrix, values in zip(spans, split(sets.nearest), columns, strict=True)
    ]
    counts = split(sets.counts)
    # deeptime needs full counts that span every label. Gaps between labels can make those huge,
    # so sparse=False does not reach them.
    full = counts[0] if len(sets.labels[0]) == len(histogram) else by_label
    if len(sets.labels[0]) < len(histogram) <= AUTO_DENSE and settings.is_dense(len(histogram)):
        full = by_label.toarray()
    count_models = [
        SetCountModel(matrix, mode, settings.lagtime, histogram[labels], labels, full, histogram)
        for labels, matrix in zip(sets.labels, counts, strict=True)
    ]
    return ReversibleMSM(results, count_models, settings.as_params(), trouble)
