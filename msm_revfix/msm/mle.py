"""deeptime's reversible maximum-likelihood estimate, finished by ours where it is cut off."""

import warnings
from typing import NamedTuple

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MaximumLikelihoodMSM
from deeptime.util.exceptions import NotConvergedWarning
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import as_csr
from msm_revfix.msm.settings import AUTO_DENSE
from msm_revfix.nearest.likelihood.solver import maximise_likelihood

_BRIEF = 1e8  # counts times iterations: about half a second, and the same on every machine


class Mle(NamedTuple):
    matrix: csr_array
    pi: np.ndarray
    converged: bool
    cut_off: int | None  # the iterations after which Newton's method took over


def fit_mle(counts: csr_array, pi: np.ndarray | None, max_iter: int | None) -> Mle:
    """The MLE of one connected set. Without `max_iter`, deeptime's runs only briefly."""
    n = counts.shape[0]
    max_iter = max_iter or int(np.clip(_BRIEF / (counts.nnz + 2 * n), 1, 1_000_000))
    matrix, reached, converged = _deeptimes(counts, pi, max_iter)
    if converged:
        return Mle(matrix, reached, True, None)
    found = maximise_likelihood(counts, np.array([0, n]), pi, 1e-8, 500, start_pi=reached)
    return Mle(found.matrix, found.pi, bool(found.converged[0]), max_iter)


def _deeptimes(
    counts: csr_array, pi: np.ndarray | None, max_iter: int
) -> tuple[csr_array, np.ndarray, bool]:
    """The matrix, its stationary vector and whether it converged, for one connected set."""
    n = counts.shape[0]
    use_sparse = n > AUTO_DENSE or counts.nnz < 0.3 * n * n  # whichever is faster
    estimator = MaximumLikelihoodMSM(
        stationary_distribution_constraint=pi,
        sparse=use_sparse,
        maxiter=max_iter,
        transition_matrix_tolerance=np.inf,  # the rows of an early iterate need not sum to 1
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = estimator.fit_fetch(
            TransitionCountModel(counts if use_sparse else counts.toarray())
        )
    converged = not any(issubclass(w.category, NotConvergedWarning) for w in caught)
    return as_csr(model.transition_matrix), model.stationary_distribution, converged
