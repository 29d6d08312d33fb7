"""A model as the analysis sees it: one chain, and the user's label of each row."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from msm_revfix.chains import passage
from msm_revfix.linalg.laplacian import Laplacian
from msm_revfix.linalg.matrices import as_csr, keep_entries, scale_rows
from msm_revfix.msm import pcca
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.modes import Eigenpairs, Modes
from msm_revfix.presentation.tables import listed


class Chain:
    """The selected set of a model of ours or of deeptime, or of a fitted estimator."""

    def __init__(self, model: Any) -> None:
        if hasattr(model, "fetch_model"):
            model = model.fetch_model()
        if not hasattr(model, "stationary_distribution"):
            raise ValueError("Pass a model or a fitted RiemannianReversibleMSM.")
        self.model = model
        self.pi = np.array(model.stationary_distribution)
        counts = model.count_model
        self.labels = np.arange(len(self.pi)) if counts is None else np.array(counts.state_symbols)

    @cached_property
    def matrix(self) -> csr_array:
        matrix = as_csr(self.model.transition_matrix)
        return matrix if matrix.data.all() else keep_entries(matrix, matrix.data > 0)

    @cached_property
    def connected(self) -> bool:
        return connected_components(self.matrix, connection="strong", return_labels=False) == 1

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        """The row of each label, or -1."""
        order = np.argsort(self.labels)
        rows = order[np.searchsorted(self.labels, labels, sorter=order).clip(max=len(order) - 1)]
        return np.where(self.labels[rows] == labels, rows, -1)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """For frames in these rows, the weights that give each state its population."""
        return self.pi[rows] / np.bincount(rows)[rows]

    def select(self, labels: Any, name: str) -> tuple[np.ndarray, list[str]]:
        """The rows of the labels that a user gave, and a note on those that have none."""
        wanted = as_labels(labels, name)
        rows = self.rows_of(wanted)
        missing = wanted[rows < 0]
        if len(missing) and len(missing) == len(wanted):
            raise ValueError(
                f"The model has none of the labels of {name}: {listed(missing)}. "
                f"Its labels are {listed(np.sort(self.labels))}."
            )
        note = f"Left out of {name}, as the model lacks them: labels {listed(missing)}."
        return rows[rows >= 0], [note] * bool(len(missing))

    def slow_modes(self, k: int) -> Eigenpairs:
        """The `k` largest eigenvalues by sign, 1 first, and their right eigenvectors."""
        if isinstance(self.model, ReversibleMSM):
            return self.model._slow_modes(k)
        return self._modes.slow(k)

    def memberships(self, n_sets: int) -> np.ndarray:
        """PCCA+ on the slow modes, with one column a set."""
        if isinstance(self.model, ReversibleMSM):
            return self.model.pcca(n_sets).memberships
        return pcca.pcca(self.matrix, self.pi, self.slow_modes(n_sets)[1]).memberships

    @cached_property
    def _modes(self) -> Modes:
        if not self.model.reversible:
            raise ValueError(
                "Slow processes are found only in a reversible model. Name your own sets with "
                "sets=, and for paths give the source and the target."
            )
        return Modes(self.matrix, self.pi)

    def passage_frames(self, target: np.ndarray) -> np.ndarray:
        """From each row, the mean time to first reach one of the rows `target`."""
        free = np.ones(len(self.pi), dtype=bool)
        free[target] = False
        return self.model.lagtime * self._solve(free, np.ones((len(free), 1)))[:, 0]

    def committors(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Two rows: the probabilities to have come from `source`, and to go on to `target`."""
        if self.model.reversible:
            return passage.committors(self.matrix, self.pi, [source, target]).T.copy()
        both = (self.model.committor_backward, self.model.committor_forward)
        return np.clip([committor(source, target) for committor in both], 0, 1)

    def set_fluxes(
        self, assignment: np.ndarray, n_sets: int, leaving: np.ndarray, arriving: np.ndarray
    ) -> np.ndarray:
        """The probability per lag to leave set `i` and next enter set `j`, through rows of no set.

        Each passage is weighted by `leaving` at its first row and by `arriving` at its last.
        """
        inside = assignment[:, None] == np.arange(n_sets)
        ends = inside * arriving[:, None]
        ends += self._solve(assignment < 0, self.matrix @ ends)
        fluxes = inside.T @ (scale_rows(self.matrix, self.pi * leaving) @ ends)
        np.fill_diagonal(fluxes, 0)
        return fluxes

    def _solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The columns that satisfy `x = P x + right` on the `free` rows, and are 0 elsewhere."""
        result = np.zeros(right.shape)
        if free.any() and self.model.reversible:
            laplacian = Laplacian(passage.fluxes(self.matrix, self.pi), ~free)
            return laplacian.solve(self.pi[:, None] * right)
        if free.any():
            system = eye_array(np.count_nonzero(free)) - self.matrix[free][:, free]
            result[free] = splu(system.tocsc()).solve(right[free])
        return result


def as_labels(labels: Any, name: str) -> np.ndarray:
    several = isinstance(labels, Iterable) and not isinstance(labels, str | Mapping | np.ndarray)
    try:
        array = np.atleast_1d(list(labels) if several else labels)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not np.all(np.abs(array) < 2**62):
        hint = " For a mask, pass the labels that it selects." * (array.dtype.kind == "b")
        raise ValueError(f"Give {name} as a state label or a list of labels.{hint}")
    if np.any(array % 1):
        raise ValueError(f"Labels are whole numbers, but {name} holds {listed(array)}.")
    return np.unique(array.astype(np.int64))
