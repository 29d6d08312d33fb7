"""PCCA+ and the Chapman-Kolmogorov observable, for sparse models and shifting sets of states."""

from typing import Any

import numpy as np
from deeptime.base import Observable
from deeptime.markov import PCCAModel

from msm_revfix.chains.matrices import Matrix
from msm_revfix.msm import evolution, simplex


def pcca(matrix: Matrix, pi: np.ndarray, right: np.ndarray) -> PCCAModel:
    """PCCA+ on given eigenvectors. deeptime's are dense, and ordered by magnitude."""
    memberships = simplex.memberships(right)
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
        starts = np.zeros((n_sets, model.n_states))
        starts[:, theirs] = self._starts[:, mine]
        starts[starts.sum(axis=1) <= 0.5] = np.nan  # that model has lost the set
        arrived = np.real(_propagate(model, starts, mlag))[:, theirs]
        shared = arrived.sum(axis=1, keepdims=True)
        return arrived @ self._memberships[mine] / np.where(shared > 0, shared, np.nan)


def _propagate(model: Any, starts: np.ndarray, k: float) -> np.ndarray:
    if k % 1 == 0 or model.reversible:
        return evolution.propagate(
            model.transition_matrix, model.stationary_distribution, starts, k
        )
    return starts @ model._transition_matrix_power(k)
