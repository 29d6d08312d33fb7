"""The eigenvectors of one chain and the sets that they give, found once and kept."""

from typing import Any

import numpy as np
from deeptime.markov import PCCAModel

from msm_revfix.linalg import spectra
from msm_revfix.linalg.spectra import FULL_ACCURACY, Eigenpairs, Series, timescales
from msm_revfix.msm import pcca

_USUAL = 7  # on a small chain, so many exact modes cost what one does


class Modes:
    """A chain, and its eigenvalues with right eigenvectors as columns, orthonormal under `pi`.

    Every result is a copy.

    Attributes:
        vectors: the slow eigenvectors found so far; or `start`, columns that nearly span them.
    """

    def __init__(self, matrix: Any, pi: np.ndarray, start: np.ndarray | None = None) -> None:
        self.matrix, self.pi, self.vectors = matrix, pi, start
        self._values, self._accuracy = np.empty(0), np.inf
        self._sets: dict[int, PCCAModel] = {}

    def slow(
        self, k: int, accuracy: float = FULL_ACCURACY, series: Series | None = None
    ) -> Eigenpairs:
        """The `k` largest by sign, 1 first. The options are those of `spectra.slow_modes`."""
        k = wanted = min(k, len(self.pi))
        if self.vectors is None or k > len(self._values) or accuracy < self._accuracy:
            if len(self.pi) <= spectra.SMALL:
                wanted, accuracy = max(k, _USUAL), FULL_ACCURACY
            self._values, self.vectors = spectra.slow_modes(
                self.matrix, self.pi, wanted, start=self.vectors, accuracy=accuracy, series=series
            )
            self._accuracy = accuracy
        return self._values[:k].copy(), self.vectors[:, :k].copy()

    def leading(self, k: int, accuracy: float = FULL_ACCURACY) -> Eigenpairs:
        """The `k` largest by magnitude, which is deeptime's order."""
        if k <= max(len(self.pi) // 5, _USUAL):
            values, right = self.slow(k, accuracy)
            if len(values) == 1 or not spectra.negative_intrudes(self.matrix, self.pi, values[-1]):
                return values, right
        return spectra.eigenpairs(self.matrix, self.pi, k, start=self.vectors)

    def pcca(self, n_sets: int) -> PCCAModel:
        if n_sets not in self._sets:
            self._sets[n_sets] = pcca.pcca(self.matrix, self.pi, self.slow(n_sets)[1])
        return self._sets[n_sets].copy()


def relaxation_times(values: np.ndarray, lagtime: float) -> np.ndarray:
    """0 for a negative eigenvalue: that is an oscillation, and not a slow process."""
    return timescales(np.maximum(values, 0), lagtime)
