"""The scikit-learn and deeptime estimator."""

from typing import Any, Self

import numpy as np
from deeptime.base import Estimator
from sklearn.base import BaseEstimator
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted

from msm_revfix.chains.dtrajs import Dtrajs, check_dtrajs
from msm_revfix.msm.count_model import map_labels
from msm_revfix.msm.counts import Counts, count, given_counts, is_count_model
from msm_revfix.msm.estimation import estimate
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.scoring import vamp_score
from msm_revfix.msm.settings import Settings


class RiemannianReversibleMSM(BaseEstimator, Estimator):
    """A reversible MSM: the chain nearest to the row-normalised counts, with their `pi`.

    Args:
        lagtime: the lag in frames.
        count_mode: "sliding", "sample", "sliding-effective" or "effective", as in deeptime.
        support: "observed" allows only transitions seen in either direction, and staying put.
            "full" is the paper's, and can invent jumps across barriers.
        weights: None for the paper's Frobenius norm, or "counts" for inverse-variance weights,
            which protect rare transitions.
        solver: "riemannian", "newton" (faster, with exact zeros) or "riemannian-plain".
        stationary_distribution_constraint: a `pi` to impose, one entry for each label up to the
            largest. As in deeptime it is normalised, and sets need only be weakly connected.
        connectivity_threshold: counts below this, a number or "1/n", do not connect states.
        sparse: whether the model's matrices are sparse; "auto" means above 1,000 states.
        check_kinetics: raise a `KineticsWarning` if the fit has moved the slowest timescale of
            the largest set by more than 20%, or has disconnected it.
        tol: the certified distance to the optimum to reach; by default 1e-9.
        max_iter: the most solver steps for a set.
        random_state: seeds the random start of "riemannian-plain". The others use none.

    Attributes:
        transition_matrix_, stationary_distribution_, count_matrix_: of the largest set.
        state_symbols_: your label of each row of those.
        converged_, n_iter_: of the solver on the largest set.
        solver_results_: the `NearestResult` of each set, largest first.
    """

    _MUTABLE_INPUT_DATA = True  # or deeptime wraps fit; the input is never changed

    def __init__(
        self,
        lagtime: int = 1,
        *,
        count_mode: str = "sliding",
        support: str = "observed",
        weights: str | None = None,
        solver: str = "riemannian",
        stationary_distribution_constraint: Any = None,
        connectivity_threshold: float | str = 0,
        sparse: bool | str = "auto",
        check_kinetics: bool = True,
        tol: float | None = None,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.lagtime = lagtime
        self.count_mode = count_mode
        self.support = support
        self.weights = weights
        self.solver = solver
        self.stationary_distribution_constraint = stationary_distribution_constraint
        self.connectivity_threshold = connectivity_threshold
        self.sparse = sparse
        self.check_kinetics = check_kinetics
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, dtrajs: Any, y: Any = None) -> Self:
        """Fit to one trajectory of labels or a collection of them; -1 is an unassigned frame.

        A 2-D array is one trajectory a row, never a count matrix. `y` is ignored.
        """
        settings = Settings.check(self.get_params())
        if is_count_model(dtrajs):
            return self._estimate(given_counts(dtrajs, settings.lagtime), settings)
        checked = check_dtrajs(dtrajs)
        checked.require_pairs(settings.lagtime)
        counts = count(checked, settings.lagtime, settings.count_mode)
        return self._estimate(counts, settings, checked)

    def fit_from_counts(self, counts: Any) -> Self:
        """Fit to a count matrix (dense, sparse or fractional) or to deeptime's count model."""
        settings = Settings.check(self.get_params())
        return self._estimate(given_counts(counts, settings.lagtime), settings)

    def partial_fit(self, dtrajs: Any, y: Any = None) -> Self:
        """Add whole trajectories. The model is that of one `fit` on all the data so far."""
        settings = Settings.check(self.get_params())
        checked, lagtime, mode = check_dtrajs(dtrajs), settings.lagtime, settings.count_mode
        earlier: Counts | None = getattr(self, "_counts", None)
        if earlier is None:
            checked.require_pairs(lagtime)
            counts = count(checked, lagtime, mode)
        elif earlier.lagtime != lagtime or (earlier.mode or "sliding") != mode:
            raise ValueError(
                f"The counts so far have lagtime {earlier.lagtime} and count_mode "
                f"{earlier.mode or 'sliding'!r}. Keep those, or start again with fit."
            )
        elif mode != "effective":
            counts = earlier + count(checked, lagtime, mode)
        elif self._dtrajs is None:
            raise ValueError("Effective counts do not add up. Fit on all the trajectories.")
        else:
            checked = check_dtrajs(self._dtrajs + checked.arrays)
            counts = count(checked, lagtime, mode)
        if settings.pi is not None:  # later batches may bring the missing labels
            counts = counts.padded(len(settings.pi))
        return self._estimate(counts, settings, checked)

    def _estimate(self, counts: Counts, settings: Settings, dtrajs: Dtrajs | None = None) -> Self:
        model = estimate(counts, settings)
        self._model, self._counts = model, counts
        # Effective counts do not add up, so partial_fit needs the frames again.
        self._dtrajs: list[np.ndarray] | None = None
        if dtrajs is not None and counts.mode == "effective":
            self._dtrajs = [array.astype(np.int32) for array in dtrajs.arrays]
        self.solver_results_ = model.solver_results
        self.transition_matrix_ = model.transition_matrix
        self.stationary_distribution_ = model.stationary_distribution
        self.state_symbols_ = model.state_symbols()
        self.count_matrix_ = model.count_model.count_matrix
        self.converged_ = model.solver_results[0].converged
        self.n_iter_ = model.solver_results[0].n_iter
        raise_warnings(model.fit_warnings, depth=2)
        return self

    @property
    def has_model(self) -> bool:
        return hasattr(self, "_model")

    def fetch_model(self) -> ReversibleMSM | None:
        """The fitted model, or None before the first fit, as in deeptime."""
        return self._model if self.has_model else None

    def fit_fetch(self, dtrajs: Any) -> ReversibleMSM:
        """`fit`, then `fetch_model`."""
        return self.fit(dtrajs)._model

    def transform(self, dtrajs: Any) -> np.ndarray | list[np.ndarray]:
        """Labels to rows of `transition_matrix_`, with -1 for dropped and unassigned frames."""
        check_is_fitted(self)
        return map_labels(dtrajs, self.state_symbols_)

    def fit_transform(self, dtrajs: Any, y: Any = None) -> np.ndarray | list[np.ndarray]:
        """`fit`, then `transform`."""
        return self.fit(dtrajs).transform(dtrajs)

    def score(self, dtrajs: Any, y: Any = None, *, dim: int | None = 10) -> float:
        """The held-out VAMP-2 score of the `dim` slowest processes, the stationary one included.

        It is scaled by the share of test transitions within the largest set, so a test set that
        shares no state scores 0. Scores compare only at one lag.
        """
        check_is_fitted(self)
        return vamp_score(self.solver_results_[0], self._model.count_models[0], dtrajs, 2, dim)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = tags.input_tags.categorical = True
        tags.transformer_tags = TransformerTags(preserves_dtype=[])
        return tags
