"""deeptime's hidden Markov model from ours, for sparse models and unassigned frames too."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from deeptime.markov.hmm import MaximumLikelihoodHMM
from deeptime.markov.hmm.init.discrete import metastable_from_msm

from msm_revfix.chains.checks import whole_number
from msm_revfix.linalg import spectra
from msm_revfix.linalg.matrices import as_dense
from msm_revfix.msm.dynamics import require_small
from msm_revfix.runtime.messages import warn_caller

_GAP = 1.5  # between the timescales kept and dropped, below which deeptime warns too


def fit_hidden(model: Any, runs: list[np.ndarray], n_hidden: int) -> MaximumLikelihoodHMM:
    """The fitted estimator, for checked trajectories of labels."""
    n_hidden, lag = whole_number(n_hidden, "nhidden"), model.lagtime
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
    if not 1 < n_hidden < model.n_states:
        return
    kept, dropped = spectra.timescales(model._slow_modes(n_hidden + 1)[0][-2:].clip(0), 1)
    if kept < _GAP * dropped:
        warn_caller(
            f"Timescale {n_hidden - 1} is only {kept / dropped:.2f} times the next, so "
            f"{n_hidden} hidden states may not suit this model. A ratio of {_GAP} is advised."
        )
