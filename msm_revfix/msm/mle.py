"""deeptime's reversible maximum-likelihood estimate, with its failures brought to light."""

import warnings

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MaximumLikelihoodMSM
from deeptime.util.exceptions import NotConvergedWarning
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import Matrix, as_csr
from msm_revfix.msm.settings import AUTO_DENSE


def fit_mle(
    counts: Matrix, pi: np.ndarray | None, max_iter: int
) -> tuple[csr_array, np.ndarray, bool]:
    """The matrix, its stationary vector and whether it converged, for one connected set."""
    sparse = as_csr(counts)
    n = sparse.shape[0]
    use_sparse = n > AUTO_DENSE or sparse.nnz < 0.3 * n * n  # whichever is faster
    estimator = MaximumLikelihoodMSM(
        stationary_distribution_constraint=pi,
        sparse=use_sparse,
        maxiter=max_iter,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = estimator.fit_fetch(
            TransitionCountModel(sparse if use_sparse else sparse.toarray())
        )
    converged = not any(issubclass(w.category, NotConvergedWarning) for w in caught)
    return as_csr(model.transition_matrix), model.stationary_distribution, converged
