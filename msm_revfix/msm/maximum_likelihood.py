"""deeptime's maximum-likelihood estimator, with our Newton solver in place of its iteration.

For comparisons, `fit_mle` runs deeptime's own iteration, and uses ours only if that is too slow.
"""

import warnings
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from deeptime.markov import TransitionCountEstimator, TransitionCountModel, msm
from deeptime.util.exceptions import NotConvergedWarning
from scipy.sparse import csr_array, issparse

from msm_revfix.core.chains.dtrajs import HoldsDtrajs, with_pi_of
from msm_revfix.core.linalg.matrices import as_csr, as_dense
from msm_revfix.msm.mle_solver import maximise_likelihood
from msm_revfix.msm.settings import AUTO_DENSE

# The most Newton steps. deeptime's default of a million is meant for its far cheaper iterations.
_MOST_STEPS = 2000
# From this many states, deeptime's passes over dense arrays cost more than our solver does.
_LARGE = 500
# The counts times the iterations that deeptime gets in a comparison, which take about half a
# second. A limit on the work, unlike one on the time, gives the same result on every machine.
_BRIEF_WORK = 1e8


class MaximumLikelihoodMSM(msm.MaximumLikelihoodMSM):
    """deeptime's `MaximumLikelihoodMSM`, with its arguments and its models, by Newton's method.

    `maxiter` counts Newton steps, and `maxerr` is the estimated Frobenius distance from the exact
    MLE at which they stop. Non-reversible fits, and `allow_disconnected` on counts that are not
    connected, run deeptime's own code.

    Example:
        >>> model = mr.MaximumLikelihoodMSM(lagtime=1).fit_fetch(np.array([0, 0, 0, 0, 1, 1, 0]))
        >>> model.transition_matrix.round(2).tolist()
        [[0.75, 0.25], [0.5, 0.5]]
    """

    _MUTABLE_INPUT_DATA = True  # or deeptime wraps fit, and refuses a dataset; nothing is changed

    def fit(self, data: Any, *args: Any, **kw: Any) -> "MaximumLikelihoodMSM":
        """Estimate the model.

        Args:
            data: what deeptime takes; or a `Dataset`, with the `pi` of any biased runs.

        Returns:
            This estimator.
        """
        if not isinstance(data, HoldsDtrajs):
            return super().fit(data, *args, **kw)
        # A copy is fitted, so that the data set's `pi` does not become this estimator's parameter.
        twin = copy(self)
        name = "stationary_distribution_constraint"
        pi = with_pi_of(data, {name: self.stationary_distribution_constraint})[name]
        twin.stationary_distribution_constraint = None if pi is None else np.array(pi)
        size = None if pi is None else len(pi)
        counter = TransitionCountEstimator(self.lagtime, "sliding", size, sparse=self.sparse)
        given = data.dtrajs if pi is None else counter.fit_fetch(data.dtrajs)
        self._model = twin.fit(given, *args, **kw).fetch_model()
        return self

    def fit_from_counts(self, counts: Any) -> "MaximumLikelihoodMSM":
        """Estimate the model from transition counts.

        Args:
            counts: a count model, a fitted count estimator or a square array.

        Returns:
            This estimator.
        """
        counts = self._to_transition_count_model(counts)
        given = counts.count_matrix
        plain = counts.n_states < _LARGE or self.allow_disconnected or not self.reversible
        if plain or (self.sparse and issparse(given)):
            return super().fit_from_counts(counts)
        # The model is to be dense, but is put together from sparse parts.
        twin = copy(self)
        twin.sparse = True
        lean = copy(counts)
        lean._count_matrix = as_csr(given).astype(given.dtype, copy=False)
        self._model = twin.fit_from_counts(lean).fetch_model()
        _make_dense(self._model, with_counts=not issparse(given))
        return self

    def _fit_connected(self, counts: Any) -> tuple[Any, np.ndarray, Any]:
        if not self._suits_newton(counts):
            return super()._fit_connected(counts)
        given = counts.count_matrix
        pi = self.stationary_distribution_constraint
        if pi is not None:
            pi = pi[counts.state_symbols].astype(float)
            pi /= pi.sum()
        matrix = as_csr(given).astype(float, copy=False)
        bounds = np.array([0, counts.n_states])
        found = maximise_likelihood(matrix, bounds, pi, self.maxerr, min(self.maxiter, _MOST_STEPS))
        if not (found.converged[0] or self.allow_disconnected):
            warnings.warn(
                f"The reversible MLE did not converge in {found.n_iter[0]} Newton steps; its "
                f"estimated error is {found.error_bound[0]:.1e}. Raise maxiter or maxerr.",
                NotConvergedWarning,
                stacklevel=2,
            )
        dtype = given.dtype if given.dtype in (np.float32, np.longdouble) else np.float64
        result = found.matrix.astype(dtype, copy=False)
        keep_sparse = self.sparse and issparse(given) and not self.allow_disconnected
        return result if keep_sparse else result.toarray(), found.pi.astype(dtype), counts

    def _suits_newton(self, counts: Any) -> bool:
        """False for other problems, and for bad input, which then gets deeptime's own error."""
        if not (self.reversible and isinstance(counts, TransitionCountModel)):
            return False
        if counts.n_states == 1 or not (self.maxiter > 0 and self.maxerr > 0):
            return False
        pi = self.stationary_distribution_constraint
        if self.allow_disconnected:
            return pi is None and counts.is_connected()
        return pi is None or (len(pi) == counts.n_states_full and pi[counts.state_symbols].all())


def _make_dense(model: msm.MarkovStateModelCollection, *, with_counts: bool) -> None:
    """Make a sparse model the dense one that deeptime would have returned, in place."""
    model._transition_matrices = [as_dense(matrix) for matrix in model._transition_matrices]
    model._transition_matrix = model._transition_matrices[0]
    model._n_eigenvalues = model.n_states
    if with_counts:
        for counts in model._count_models:
            counts._count_matrix = as_dense(counts.count_matrix)


class Mle(NamedTuple):
    """The reversible maximum-likelihood estimate (MLE) of one connected set."""

    matrix: csr_array
    pi: np.ndarray
    converged: bool
    cut_off: int | None  # the iterations after which Newton's method took over


def fit_mle(counts: csr_array, pi: np.ndarray | None, max_iter: int | None) -> Mle:
    """The MLE of one connected set, by deeptime's iteration and then if need be by our solver.

    Without `max_iter`, deeptime's iteration runs only briefly.
    """
    n = counts.shape[0]
    max_iter = max_iter or int(np.clip(_BRIEF_WORK / (counts.nnz + 2 * n), 1, 1_000_000))
    matrix, reached, converged = _fit_with_deeptime(counts, pi, max_iter)
    if converged:
        return Mle(matrix, reached, True, None)
    found = maximise_likelihood(counts, np.array([0, n]), pi, 1e-8, 500, start_pi=reached)
    return Mle(found.matrix, found.pi, bool(found.converged[0]), max_iter)


def _fit_with_deeptime(
    counts: csr_array, pi: np.ndarray | None, max_iter: int
) -> tuple[csr_array, np.ndarray, bool]:
    """The matrix, its stationary vector and whether it converged, for one connected set."""
    n = counts.shape[0]
    use_sparse = n > AUTO_DENSE or counts.nnz < 0.3 * n * n  # whichever is faster
    estimator = msm.MaximumLikelihoodMSM(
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
