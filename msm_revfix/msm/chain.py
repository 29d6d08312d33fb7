"""A Markov chain with the user's labels, which is what the analyses work on.

It gives the slow eigenvectors and the macrostates, which are found once and kept, and the mean
first-passage times, committors and fluxes between groups of states.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from deeptime.markov import PCCAModel
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from msm_revfix.core.chains import passage
from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.laplacian import Laplacian
from msm_revfix.core.linalg.matrices import as_csr, keep_entries, scale_rows
from msm_revfix.core.linalg.spectra import FULL_ACCURACY, Eigenpairs, Series, timescales
from msm_revfix.core.printing import listed
from msm_revfix.msm import pcca

# On a small chain at least this many modes are computed, as they cost no more than one does.
_USUAL_MODES = 7


class Chain:
    """One connected set of a fit or of a model.

    Right eigenvectors are columns, and are orthonormal under `pi`. Every result is a copy.

    Attributes:
        labels: the user's label of each row.
        vectors: the slow eigenvectors found so far. At first it is `start`, a guess at them.
    """

    def __init__(
        self,
        matrix: Any,
        pi: np.ndarray,
        labels: np.ndarray | None = None,
        lagtime: int = 1,
        *,
        start: np.ndarray | None = None,
        reversible: bool = True,
    ) -> None:
        matrix = as_csr(matrix)
        self.matrix = matrix if matrix.data.all() else keep_entries(matrix, matrix.data > 0)
        self.pi = pi
        self.labels = np.arange(len(pi)) if labels is None else labels
        self.lagtime = lagtime
        self.reversible = reversible
        self.vectors = start
        self._values = np.empty(0)
        self._accuracy = np.inf
        self._macrostates: dict[int, PCCAModel] = {}

    @classmethod
    def of(cls, model: Any) -> "Chain":
        """The selected connected set of our model or deeptime's, or of a fitted estimator."""
        model = model.fetch_model() if hasattr(model, "fetch_model") else model
        if not hasattr(model, "stationary_distribution"):
            raise ValueError("Pass a model or a fitted RiemannianReversibleMSM.")
        if hasattr(model, "_chain"):
            return model._chain
        return cls(
            model.transition_matrix,
            model.stationary_distribution,
            model.count_model and model.count_model.state_symbols,
            model.lagtime,
            reversible=model.reversible,
        )

    def moved(self, matrix: csr_array, pi: np.ndarray) -> "Chain":
        """A similar chain on the same states, whose eigensolver starts from this one's vectors."""
        return Chain(matrix, pi, self.labels, self.lagtime, start=self.vectors)

    def slow(
        self, k: int, accuracy: float = FULL_ACCURACY, series: Series | None = None
    ) -> Eigenpairs:
        """The `k` largest eigenvalues by sign, starting with 1, and their right eigenvectors.

        The options are those of `spectra.slow_modes`.
        """
        if not self.reversible:
            raise ValueError(
                "Slow processes are found only in a reversible model. Name your own sets with "
                "sets=, and for paths give the source and the target."
            )
        k = min(k, len(self.pi))
        if self.vectors is None or k > len(self._values) or accuracy < self._accuracy:
            wanted = k
            if len(self.pi) <= spectra.SMALL:
                wanted = max(k, _USUAL_MODES)
                accuracy = FULL_ACCURACY
            self._values, self.vectors = spectra.slow_modes(
                self.matrix, self.pi, wanted, start=self.vectors, accuracy=accuracy, series=series
            )
            self._accuracy = accuracy
        return self._values[:k].copy(), self.vectors[:, :k].copy()

    def leading(self, k: int, accuracy: float = FULL_ACCURACY) -> Eigenpairs:
        """The `k` eigenpairs that are largest by magnitude, which is deeptime's order."""
        if k <= max(len(self.pi) // 5, _USUAL_MODES):
            values, right = self.slow(k, accuracy)
            if len(values) == 1 or not spectra.negative_intrudes(self.matrix, self.pi, values[-1]):
                return values, right
        return spectra.eigenpairs(self.matrix, self.pi, k, start=self.vectors)

    def pcca(self, n_sets: int) -> PCCAModel:
        """The split into `n_sets` macrostates by PCCA+."""
        if n_sets not in self._macrostates:
            self._macrostates[n_sets] = pcca.pcca(self.matrix, self.pi, self.slow(n_sets)[1])
        return self._macrostates[n_sets].copy()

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
        if not len(missing):
            return rows, []
        if len(missing) == len(wanted):
            raise ValueError(
                f"The model has none of the labels of {name}: {listed(missing)}. "
                f"Its labels are {listed(np.sort(self.labels))}."
            )
        note = f"Left out of {name}, as the model lacks them: labels {listed(missing)}."
        return rows[rows >= 0], [note]

    def passage_frames(self, target: np.ndarray) -> np.ndarray:
        """From each row, the mean first-passage time in frames to the rows `target`."""
        free = np.ones(len(self.pi), dtype=bool)
        free[target] = False
        return self.lagtime * self._solve(free, np.ones((len(free), 1)))[:, 0]

    def committors(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Two rows: the probabilities to have come from `source`, and to go on to `target`."""
        if self.reversible:
            return passage.committors(self.matrix, self.pi, [source, target]).T.copy()
        time_reversed = scale_rows(as_csr(scale_rows(self.matrix, self.pi).T), 1 / self.pi)
        backward = Chain(time_reversed, self.pi, reversible=False)._committor(target, source)
        return np.clip([backward, self._committor(source, target)], 0, 1)

    def _committor(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The forward committor of a chain that is not reversible."""
        in_target = np.zeros(len(self.pi))
        in_target[target] = 1
        free = in_target == 0
        free[source] = False
        return in_target + self._solve(free, self.matrix @ in_target)

    def set_fluxes(
        self, assignment: np.ndarray, n_sets: int, leaving: np.ndarray, arriving: np.ndarray
    ) -> np.ndarray:
        """The probability per lag to leave macrostate `i` and next enter macrostate `j`.

        `assignment` gives each row's macrostate, or -1 for a row that a passage may go through.
        Each passage is weighted by `leaving` at its first row and by `arriving` at its last.
        """
        inside = assignment[:, None] == np.arange(n_sets)
        arrivals = inside * arriving[:, None]
        arrivals += self._solve(assignment < 0, self.matrix @ arrivals)
        fluxes = inside.T @ (scale_rows(self.matrix, self.pi * leaving) @ arrivals)
        np.fill_diagonal(fluxes, 0)
        return fluxes

    def _solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The columns that satisfy `x = P x + right` on the `free` rows, and are 0 elsewhere."""
        result = np.zeros(right.shape)
        if not free.any():
            return result
        if self.reversible:
            laplacian = Laplacian(passage.fluxes(self.matrix, self.pi), ~free)
            return laplacian.solve(self.pi[:, None] * right)
        system = eye_array(np.count_nonzero(free)) - self.matrix[free][:, free]
        result[free] = splu(system.tocsc()).solve(right[free])
        return result


def as_labels(labels: Any, name: str) -> np.ndarray:
    """Check a user's label or labels, and return them sorted. Errors call them `name`."""
    several = isinstance(labels, Iterable) and not isinstance(labels, str | Mapping | np.ndarray)
    try:
        array = np.atleast_1d(list(labels) if several else labels)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not np.all(np.abs(array) < 2**62):
        message = f"Give {name} as a state label or a list of labels."
        if array.dtype.kind == "b":
            message += " For a mask, pass the labels that it selects."
        raise ValueError(message)
    if np.any(array % 1):
        raise ValueError(f"Labels are whole numbers, but {name} holds {listed(array)}.")
    return np.unique(array.astype(np.int64))


def relaxation_times(values: np.ndarray, lagtime: float) -> np.ndarray:
    """The implied timescales, with 0 for a negative eigenvalue, which is only an oscillation."""
    return timescales(np.maximum(values, 0), lagtime)
