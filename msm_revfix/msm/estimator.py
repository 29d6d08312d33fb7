"""The scikit-learn and deeptime estimator."""

from typing import Any, Self

import numpy as np
from deeptime.base import Estimator
from sklearn.base import BaseEstimator
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted

from msm_revfix.core.chains.dtrajs import Dtrajs, with_pi_of
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.messages import InputError
from msm_revfix.core.plain_output import PlainOutput
from msm_revfix.msm.counts import Counts, assigned, count, given_counts, is_count_model, map_labels
from msm_revfix.msm.estimation import count_for, estimate, needs_frames
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.scoring import vamp_score
from msm_revfix.msm.settings import Settings


class RiemannianReversibleMSM(PlainOutput, BaseEstimator, Estimator):
    """A reversible MSM: the chain nearest to the row-normalised counts, with their `pi`.

    Args:
        lagtime: the lag in frames.
        count_mode: "sliding", "sample", "sliding-effective" or "effective", as in deeptime.
        support: "observed" allows only transitions seen in either direction, and staying put.
            "full" is the paper's, and can invent jumps across barriers.
        weights: None for the paper's Frobenius norm, or "counts" for inverse-variance weights,
            which protect rare transitions. "auto" takes the first unless it moves one of the
            three slowest timescales by over 5%, or splits a connected set.
        solver: "riemannian", "newton" (with exact zeros) or "riemannian-plain".
        stationary_distribution_constraint: a `pi` to impose, one entry for each label up to the
            largest. As in deeptime it is normalised, and sets need only be weakly connected.
        connectivity_threshold: counts below this, a number or "1/n", do not connect states.
        sparse: whether the model's matrices are sparse; "auto" means above 1,000 states.
        check_kinetics: raise a `KineticsWarning` if the fit has moved the slowest timescale of
            the largest connected set by more than 20%, or has disconnected it; or if skipping
            unassigned frames drops much of the traffic. Without it, `weights="auto"` means None.
        tol: the certified distance to the optimum to reach; by default 1e-9.
        max_iter: the most solver steps for a connected set.
        random_state: seeds the random start of "riemannian-plain". The others use none.
        delay: in frames, or "auto" to choose it from the data, which may choose 0. With a delay,
            the slow timescales and the populations are estimated from that lag and a longer one,
            which removes the bias of recrossings, and the matrix is adjusted to have them. The
            estimator then keeps the frames.
        correct_populations: whether a delay corrects the populations too. A prescribed `pi` is
            never changed.
        n_slow: how many processes a delay corrects. "auto" is those slower than the delay and
            than half the lag: at least one, and at most ten.
        objective: "frobenius" for the nearest chain, or "likelihood" for the reversible
            maximum-likelihood estimate, on which `support`, `weights` and `solver` have no effect.
        unassigned: "skip" counts no pair that starts or ends at label -1. "last" gives such a
            frame the last state visited, as core sets need.
        reversible: only True, which scripts written for deeptime may pass.

    Attributes:
        transition_matrix_: the transition matrix of the largest connected set.
        stationary_distribution_: its stationary vector.
        count_matrix_: its transition counts.
        state_symbols_: your label of each of its rows.
        converged_: whether the solver met `tol` on that set.
        n_iter_: the steps that the solver took on it.
        weights_: the norm that was used: None or "counts".
        delay_: the delay that was used, in frames.
        delay_correction_: which processes of the largest connected set were corrected, by what
            factor, and how far the populations moved; None if `delay_` is 0.
        solver_results_: the `NearestResult` of each connected set, largest first.

    Example:
        >>> msm = mr.RiemannianReversibleMSM(lagtime=1).fit([0, 0, 0, 0, 1, 1, 0])
        >>> msm.transition_matrix_.round(2).tolist()
        [[0.75, 0.25], [0.5, 0.5]]
    """

    _MUTABLE_INPUT_DATA = True  # or deeptime wraps fit; the input is never changed

    def __init__(
        self,
        lagtime: int = 1,
        *,
        count_mode: str = "sliding",
        support: str = "observed",
        weights: str | None = "auto",
        solver: str = "riemannian",
        stationary_distribution_constraint: Any = None,
        connectivity_threshold: float | str = 0,
        sparse: bool | str = "auto",
        check_kinetics: bool = True,
        tol: float | None = None,
        max_iter: int = 500,
        random_state: Any = 0,
        delay: int | str = 0,
        correct_populations: bool = True,
        n_slow: int | str = "auto",
        objective: str = "frobenius",
        unassigned: str = "skip",
        reversible: bool = True,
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
        self.delay = delay
        self.correct_populations = correct_populations
        self.n_slow = n_slow
        self.objective = objective
        self.unassigned = unassigned
        self.reversible = reversible

    def fit(self, dtrajs: Any, y: Any = None) -> Self:
        """Count the transitions and estimate the model.

        Args:
            dtrajs: one trajectory of labels or a collection of them; -1 is an unassigned frame.
                A 2-D array is one trajectory a row, never a count matrix. A `Dataset` stands for
                its trajectories, and prescribes the stationary distribution of any biased runs.
            y: ignored; scikit-learn passes it.

        Returns:
            This estimator.
        """
        if is_count_model(dtrajs):
            return self.fit_from_counts(dtrajs)
        settings = Settings.check(with_pi_of(dtrajs, self.get_params()))
        return self._estimate(counts_at(dtrajs, settings), settings)

    def fit_from_counts(self, counts: Any) -> Self:
        """Estimate the model from transition counts.

        Args:
            counts: a matrix (dense, sparse or fractional), or deeptime's count model.

        Returns:
            This estimator.
        """
        settings = Settings.check(self.get_params())
        return self._estimate(given_counts(counts, settings.lagtime), settings)

    def partial_fit(self, dtrajs: Any, y: Any = None) -> Self:
        """Add whole trajectories. The model is that of one `fit` on all the data so far.

        Args:
            dtrajs: one trajectory of labels or a collection of them.
            y: ignored; scikit-learn passes it.

        Returns:
            This estimator.
        """
        settings = Settings.check(with_pi_of(dtrajs, self.get_params()))
        batch = assigned(dtrajs, settings.unassigned)
        counts = self._add(batch, settings) if self.has_model else count_for(batch, settings)
        if settings.pi is not None:  # later batches may bring the missing labels
            counts = counts.padded(len(settings.pi))
        return self._estimate(counts, settings)

    def _add(self, batch: Dtrajs, settings: Settings) -> Counts:
        """The counts of the earlier data together with those of `batch`."""
        earlier = self._counts
        so_far = (earlier.lagtime, earlier.mode or "sliding", self._model.settings["unassigned"])
        if so_far != (settings.lagtime, settings.count_mode, settings.unassigned):
            raise ValueError(
                "The counts so far have lagtime {}, count_mode {!r} and unassigned {!r}. Keep "
                "those, or start again with fit.".format(*so_far)
            )
        if not needs_frames(settings):
            bridge = settings.check_kinetics
            return earlier + count(batch, settings.lagtime, settings.count_mode, bridge=bridge)
        if earlier.frames is None:
            raise ValueError(
                "A delay and effective counts do not add up from counts alone, and the earlier "
                "frames were not kept. Fit on all the trajectories."
            )
        n_labels = max(earlier.frames.n_labels, batch.n_labels)
        gaps = earlier.frames.has_gaps or batch.has_gaps
        return count_for(Dtrajs(earlier.frames.by_label() + batch.arrays, n_labels, gaps), settings)

    def _estimate(self, counts: Counts, settings: Settings) -> Self:
        model = estimate(counts, settings)
        self._model = model
        self._counts = counts
        self.weights_ = model.settings["weights"]
        self.delay_ = model.settings["delay"]
        self.delay_correction_ = model.delay_correction
        self.solver_results_ = model.solver_results
        self.transition_matrix_ = model.transition_matrix
        self.stationary_distribution_ = model.stationary_distribution
        self.state_symbols_ = model.state_symbols()
        self.count_matrix_ = model.count_model.count_matrix
        self.converged_ = model.solver_results[0].converged
        self.n_iter_ = model.solver_results[0].n_iter
        raise_warnings(model.fit_warnings)
        return self

    @property
    def has_model(self) -> bool:
        """Whether the estimator has been fitted."""
        return hasattr(self, "_model")

    def fetch_model(self) -> ReversibleMSM | None:
        """Get the model, as in deeptime.

        Returns:
            The fitted model, or None before the first fit.
        """
        return self._model if self.has_model else None

    def fit_fetch(self, dtrajs: Any) -> ReversibleMSM:
        """`fit`, then `fetch_model`.

        Args:
            dtrajs: one trajectory of labels or a collection of them.

        Returns:
            The fitted model.
        """
        return self.fit(dtrajs)._model

    def transform(self, dtrajs: Any) -> np.ndarray | list[np.ndarray]:
        """Convert labels to rows of `transition_matrix_`.

        Args:
            dtrajs: one trajectory of labels or a collection of them.

        Returns:
            The row of each frame, or -1 for a dropped or unassigned one. With `unassigned="last"`,
            an unassigned frame has the row of the last state visited, as in the fit.
        """
        check_is_fitted(self)
        return map_labels(dtrajs, self.state_symbols_, self._model.settings["unassigned"])

    def fit_transform(self, dtrajs: Any, y: Any = None) -> np.ndarray | list[np.ndarray]:
        """`fit`, then `transform`.

        Args:
            dtrajs: one trajectory of labels or a collection of them.
            y: ignored; scikit-learn passes it.

        Returns:
            The row of `transition_matrix_` for each frame, or -1.
        """
        return self.fit(dtrajs).transform(dtrajs)

    def score(self, dtrajs: Any, y: Any = None, *, dim: int | None = 10) -> float:
        """Score the model on held-out data. Scores are comparable only at one lag time.

        Args:
            dtrajs: one trajectory of labels or a collection of them.
            y: ignored; scikit-learn passes it.
            dim: how many of the slowest processes count, the stationary one included; None for all.

        Returns:
            The VAMP-2 score, times the share of test transitions within the largest connected set.
        """
        check_is_fitted(self)
        test = assigned(dtrajs, self._model.settings["unassigned"])
        return vamp_score(self.solver_results_[0], self._model.count_models[0], test, 2, dim)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = tags.input_tags.categorical = True
        tags.transformer_tags = TransformerTags(preserves_dtype=[])
        return tags


def settings_from(lagtime: Any, params: dict[str, Any]) -> Settings:
    """Checked settings from the estimator's parameters, given as keywords."""
    if "lagtime" in params:
        message = "lagtime is set by the scan. Leave it out of the estimator's parameters."
        raise InputError(message, argument="lagtime", value=params["lagtime"])
    return Settings.check(RiemannianReversibleMSM(lagtime).set_params(**params).get_params())


def frames_of(dtrajs: Any, settings: Settings) -> Frames:
    """Check a user's trajectories, and keep their frames for counting at several lags."""
    return Frames.of(assigned(dtrajs, settings.unassigned))


def counts_at(dtrajs: Any, settings: Settings) -> Counts:
    """Check a user's trajectories, and count their transitions as the settings ask."""
    return count_for(assigned(dtrajs, settings.unassigned), settings)
