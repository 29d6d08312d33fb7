"""PCCA+ and the Chapman-Kolmogorov observable, for sparse models and shifting sets of states."""

from typing import Any

import numpy as np
from deeptime.base import Observable
from deeptime.markov import PCCAModel
from deeptime.markov.tools.analysis.dense._pcca import _opt_soft, _pcca_connected_isa

from msm_revfix.chains.matrices import Matrix


def pcca(matrix: Matrix, pi: np.ndarray, right: np.ndarray) -> PCCAModel:
    """deeptime's PCCA+ on given eigenvectors. Its own come from a dense non-symmetric solver."""
    n_sets = right.shape[1]
    memberships = np.ones((len(pi), 1))
    if n_sets > 1:
        rotation = _opt_soft(right, _pcca_connected_isa(right, n_sets)[1], n_sets)
        memberships = np.clip(right @ rotation, 0, 1)
        memberships /= memberships.sum(axis=1, keepdims=True)
    weighted = memberships.T * pi
    populations = weighted.sum(axis=1)
    coarse = np.linalg.solve(memberships.T @ memberships, memberships.T @ (matrix @ memberships))
    coarse /= coarse.sum(axis=1, keepdims=True)
    return PCCAModel(coarse, populations, memberships, weighted / populations[:, None])


class SetTransitions(Observable):
    """The chance to be in set `j` some lags after starting in set `i`.

    deeptime's observable reads a state that the tested model lacks as its state 0. Here states
    are matched by label, and the chance is conditional on the states that both models have.
    """

    def __init__(self, symbols: np.ndarray, sets: PCCAModel) -> None:
        self._symbols = symbols
        self._memberships = sets.memberships
        self._starts = sets.metastable_distributions

    def __call__(self, model: Any, mlag: float = 1, **kw: Any) -> np.ndarray:
        n_sets = len(self._starts)
        if model is None or mlag == 0:
            return np.eye(n_sets)
        model = getattr(model, "prior", model)
        _, mine, theirs = np.intersect1d(
            self._symbols, model.count_model.state_symbols, return_indices=True
        )
        result = np.full((n_sets, n_sets), np.nan)
        for row, distribution in zip(result, self._starts, strict=True):
            if distribution[mine].sum() > 0.5:  # otherwise that model has lost the set
                start = np.zeros(model.n_states)
                start[theirs] = distribution[mine]
                arrived = np.real(model.propagate(start, mlag))[theirs]
                row[:] = arrived @ self._memberships[mine] / arrived.sum()
        return result
