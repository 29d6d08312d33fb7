"""The fitted model: deeptime's collection of MSMs, with its faults corrected."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from deeptime.markov import PCCAModel
from deeptime.markov.hmm import MaximumLikelihoodHMM
from deeptime.markov.hmm.init.discrete import metastable_from_msm
from deeptime.markov.msm import MarkovStateModelCollection
from deeptime.util.validation import ChapmanKolmogorovTest, ck_test

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import Dtrajs, labels_to_indices
from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.matrices import as_dense
from msm_revfix.core.messages import InputError, warn_caller
from msm_revfix.msm import pcca
from msm_revfix.msm.chain import Chain, relaxation_times
from msm_revfix.msm.counts import FittedCountModel, assigned, map_labels
from msm_revfix.msm.delay.record import DelayCorrection
from msm_revfix.msm.dynamics import DynamicsMethods, require_small
from msm_revfix.msm.passage import PassageMethods
from msm_revfix.msm.scoring import vamp_score
from msm_revfix.nearest.result import NearestResult

# A hidden Markov model gets a warning if the last timescale that it keeps is not this many times
# the first that it drops. deeptime warns at the same ratio.
_MIN_SEPARATION = 1.5


class ReversibleMSM(PassageMethods, DynamicsMethods, MarkovStateModelCollection):
    """One reversible MSM for each connected set, largest first; `select` moves between them.

    Get one from `RiemannianReversibleMSM` or `load`; the constructor is not public. deeptime's
    methods take and return matrix indices. `state_symbols`, `populations` and `transform` link
    those to your labels.

    Attributes:
        solver_results: the `NearestResult` of each connected set.
        settings: the estimator's parameters, as a dict.
        fit_warnings: the warnings that the fit raised.
        delay_corrections: with a delay, the `DelayCorrection` of each connected set; else empty.
        metadata: a dict of your own notes, saved with the model as JSON.

    Example:
        >>> model = mr.RiemannianReversibleMSM().fit_fetch([3, 3, 3, 3, 7, 7, 3])
        >>> round(model.populations()[7], 3), float(model.mfpt(*model.indices([3, 7])).round(3))
        (0.333, 4.0)
    """

    def __init__(
        self,
        solver_results: list[NearestResult],
        count_models: list[FittedCountModel],
        settings: dict[str, Any],
        fit_warnings: list[Warning],
        *,
        chains: dict[int, Chain] | None = None,
        corrections: list[DelayCorrection] | None = None,
    ) -> None:
        self.solver_results = solver_results
        self.settings = settings
        self.fit_warnings = fit_warnings
        self.delay_corrections = corrections or []
        self._chains: dict[int, Chain] = dict(chains or {})
        self.metadata: dict[str, Any] = {}
        matrices = [result.transition_matrix for result in solver_results]
        distributions = [result.stationary_distribution for result in solver_results]
        super().__init__(matrices, distributions, True, count_models, 1e-8)

    def __repr__(self) -> str:
        return (
            f"ReversibleMSM(lagtime={self.lagtime}, {self.n_states} states in set "
            f"{self.current_model} of {self.n_connected_msms})"
        )

    @property
    def count_models(self) -> list[FittedCountModel]:
        """The count model of each connected set."""
        return self._count_models

    @property
    def delay_correction(self) -> DelayCorrection | None:
        """The `DelayCorrection` of the selected connected set, or None without a delay."""
        return self.delay_corrections[self.current_model] if self.delay_corrections else None

    def populations(self) -> dict[int, float]:
        """The equilibrium populations of the selected connected set.

        Returns:
            The stationary probability of each state, by your own label.
        """
        labels = self.state_symbols().tolist()
        return dict(zip(labels, self.stationary_distribution.tolist(), strict=True))

    def transform(self, dtrajs: Any) -> np.ndarray | list[np.ndarray]:
        """Convert labels to matrix indices of the selected connected set.

        Args:
            dtrajs: one trajectory of labels or a collection of them.

        Returns:
            The index of each frame, or -1 if the set lacks its label.
        """
        return map_labels(dtrajs, self.state_symbols())

    def indices(self, labels: Any) -> np.ndarray:
        """Convert labels to matrix indices, as `mfpt` and deeptime's other methods need.

        Args:
            labels: one label or several, of which the selected set must have at least one.

        Returns:
            The indices of those that it has.
        """
        found = np.concatenate(self.transform([np.atleast_1d(labels)]))
        if not np.any(found >= 0):
            message = f"The selected set has none of the labels {labels}. See state_symbols()."
            raise InputError(message, argument="labels", value=labels)
        return found[found >= 0]

    def score(self, dtrajs: Any = None, r: float | str = 2, dim: int | None = None) -> float:
        """Score the model by the variational approach (VAMP).

        Args:
            dtrajs: test trajectories of labels; by default the model's own counts are used.
            r: the order of the score, at least 1, or "E".
            dim: how many of the slowest processes count; by default all.

        Returns:
            deeptime's score, times the share of test transitions within the model's states.
        """
        test = None if dtrajs is None else self._assigned(dtrajs)
        return vamp_score(self.solver_results[self.current_model], self.count_model, test, r, dim)

    def timescales(self, k: int | None = None) -> np.ndarray:
        """The implied timescales, slowest first.

        Args:
            k: how many; by default all of a dense model, and up to nine of a sparse one.

        Returns:
            The timescales in frames; 0 for an eigenvalue of 0.
        """
        with np.errstate(divide="ignore"):
            return super().timescales(k)

    def pcca(self, n_metastable_sets: int) -> PCCAModel:
        """PCCA+ on the largest eigenvalues by sign. It warns if a macrostate gets no state.

        Args:
            n_metastable_sets: the number of macrostates.

        Returns:
            deeptime's model of the memberships and the coarse-grained chain.
        """
        n_sets = whole_number(n_metastable_sets, "The number of macrostates")
        if n_sets > self.n_states:
            message = f"Cannot split {self.n_states} states into {n_sets} macrostates."
            raise InputError(message, argument="n_metastable_sets", value=n_sets)
        return pcca.with_warning(self._chain.pcca(n_sets))

    def hmm(self, dtrajs: Any, nhidden: int, return_estimator: bool = False) -> Any:
        """deeptime's hidden Markov model, started from `pcca`. Unassigned frames end a run.

        Args:
            dtrajs: the trajectories of labels to fit it to.
            nhidden: the number of hidden states.
            return_estimator: whether to return the estimator too.

        Returns:
            The hidden Markov model, or the pair of the estimator and the model.
        """
        estimator = _fit_hidden(self, self._assigned(dtrajs).arrays, nhidden)
        return (estimator, estimator.fetch_model()) if return_estimator else estimator.fetch_model()

    def ck_test(
        self,
        models: list[Any],
        n_metastable_sets: int,
        include_lag0: bool = True,
        err_est: bool = False,
        progress: Any = None,
    ) -> ChapmanKolmogorovTest:
        """deeptime's Chapman-Kolmogorov test, with the models' states matched by label.

        Args:
            models: models estimated at multiples of this one's lag time.
            n_metastable_sets: the number of macrostates whose transitions are compared.
            include_lag0: whether the curves start at lag 0.
            err_est: whether to give errors of the estimates, for Bayesian `models`.
            progress: a progress bar class such as `tqdm`, or None.

        Returns:
            The predicted and the estimated transition probabilities between the macrostates.
        """
        observable = pcca.SetTransitions(self.state_symbols(), self.pcca(n_metastable_sets))
        return ck_test(models, observable, self, include_lag0, err_est, progress)

    def compute_trajectory_weights(self, dtrajs: Any) -> list[np.ndarray]:
        """Weigh frames so that averages over them are equilibrium averages.

        Args:
            dtrajs: one trajectory of labels or a collection of them.

        Returns:
            The weights of each trajectory's frames; zero outside the selected connected set.
        """
        indices = labels_to_indices(self._assigned(dtrajs).arrays, self.state_symbols())
        visits = sum(np.bincount(path + 1, minlength=self.n_states + 1)[1:] for path in indices)
        if not np.any(visits):
            raise ValueError("No frame of these trajectories lies in the model's states.")
        pi = np.where(visits, self.stationary_distribution, 0)
        weight = np.append(pi / pi.sum() / np.maximum(visits, 1), 0.0)
        return [weight[path] for path in indices]

    @property
    def n_eigenvalues(self) -> int:
        """How many eigenvalues are computed by default."""
        # deeptime's sparse default leaves a model of two states without a timescale.
        return min(10, self.n_states) if self.sparse else self.n_states

    @property
    def is_real(self) -> bool:
        """Whether the spectrum is real, as that of every reversible chain is."""
        return True

    @property
    def stationary(self) -> bool:
        """Whether the matrix leaves `stationary_distribution` unchanged."""
        pi = self.stationary_distribution
        return np.allclose(pi @ self.transition_matrix, pi)

    def update_transition_matrix(self, value: Any) -> None:
        """Replace the matrix of the selected connected set, as deeptime does.

        Args:
            value: the new transition matrix.
        """
        if any(value is matrix for matrix in self._transition_matrices):
            self._transition_matrix = value  # the solver's own needs no second check
            self._invalidate_caches()
        else:
            super().update_transition_matrix(value)

    def _assigned(self, dtrajs: Any) -> Dtrajs:
        """Checked trajectories, with unassigned frames treated as they were in the fit."""
        return assigned(dtrajs, self.settings["unassigned"])

    def _invalidate_caches(self) -> None:
        # deeptime keeps the eigenvectors of the set that was selected before.
        super()._invalidate_caches()
        for name in ("_R", "_D", "_L", "_chain"):
            self.__dict__.pop(name, None)

    def _compute_eigenvalues(self, neig: int) -> None:
        if self.sparse and neig <= self.n_states // 5:
            self._eigenvalues = self._chain.leading(neig, spectra.VALUE_ACCURACY)[0]
        else:
            wanted = neig if self.sparse else self.n_states
            self._eigenvalues = spectra.eigenvalues(
                self.transition_matrix, self.stationary_distribution, wanted
            )

    def _compute_eigendecomposition(
        self, n_eigenvalues: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, right = self._chain.leading(n_eigenvalues)
        return right, np.diag(values), right.T * self.stationary_distribution

    @cached_property
    def _chain(self) -> Chain:
        """The selected connected set. Its eigenvectors are kept when another is selected."""
        number = self.current_model
        matrix = self.transition_matrix
        if matrix is not self._transition_matrices[number]:  # the user has replaced it
            return Chain(matrix, self.stationary_distribution, self.state_symbols(), self.lagtime)
        if number not in self._chains:
            pi = self._stationary_distributions[number]
            self._chains[number] = Chain(matrix, pi, self.state_symbols(), self.lagtime)
        return self._chains[number]


def _fit_hidden(model: Any, runs: list[np.ndarray], n_hidden: int) -> MaximumLikelihoodHMM:
    """deeptime's fitted HMM estimator, for sparse models and unassigned frames too."""
    n_hidden = whole_number(n_hidden, "nhidden")
    lag = model.lagtime
    require_small(model.transition_matrix, "A hidden Markov model", "Use fewer states")
    pieces = _assigned_pieces(runs, lag, model.count_model.n_states_full)
    _warn_without_gap(model, n_hidden)
    dense = SimpleNamespace(
        transition_matrix=as_dense(model.transition_matrix),
        stationary_distribution=model.stationary_distribution,
        count_model=model.count_model,
        n_states=model.n_states,
        pcca=model.pcca,
    )
    estimator = MaximumLikelihoodHMM(metastable_from_msm(dense, n_hidden), lagtime=1).fit(pieces)
    # The pieces were thinned here, since a gap must not cut the pairs that step over it.
    estimator.lagtime = estimator.fetch_model().transition_model.count_model._lag = lag
    return estimator


def _assigned_pieces(runs: list[np.ndarray], lag: int, n_labels: int) -> list[np.ndarray]:
    """Every `lag`-th frame from each offset, cut at the unassigned ones."""
    pieces = []
    for run in runs:
        if len(run) and run.max() >= n_labels:
            raise ValueError(
                f"The model knows the labels below {n_labels}, and these trajectories have "
                f"{run.max():.0f}. Pass those that it was fitted to, or label such frames -1."
            )
        for offset in range(lag):
            thinned = run[offset::lag].astype(np.int32)
            edges = np.flatnonzero(np.diff(thinned >= 0, prepend=False, append=False))
            pieces += [thinned[a:b] for a, b in edges.reshape(-1, 2) if b - a > 1]
    if not pieces:
        raise ValueError(f"No two assigned frames lie {lag} apart. Pass longer trajectories.")
    return pieces


def _warn_without_gap(model: Any, n_hidden: int) -> None:
    """Warn if no gap in the timescales sets `n_hidden` macrostates apart."""
    if not 1 < n_hidden < model.n_states:
        return
    kept, dropped = relaxation_times(model._chain.slow(n_hidden + 1)[0][-2:], 1)
    if kept < _MIN_SEPARATION * dropped:
        warn_caller(
            f"Timescale {n_hidden - 1} is only {kept / dropped:.2f} times the next, so "
            f"{n_hidden} hidden states may not suit this model. A ratio of {_MIN_SEPARATION} is "
            "advised."
        )
