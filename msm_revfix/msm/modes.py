"""The eigenvectors of one chain and the sets that they give, found once and kept."""

import numpy as np
from deeptime.markov import PCCAModel
from scipy.sparse import issparse

from msm_revfix.chains import spectra
from msm_revfix.chains.matrices import Matrix
from msm_revfix.msm import metastable

Eigenpairs = tuple[np.ndarray, np.ndarray]


class Modes:
    """Eigenvalues with right eigenvectors as columns, orthonormal under `pi`.

    `start` holds columns that nearly span the slow eigenvectors. Every result is a copy.
    """

    def __init__(self, matrix: Matrix, pi: np.ndarray, start: np.ndarray | None = None) -> None:
        self._matrix, self._pi, self._vectors = matrix, pi, start
        self._values = np.empty(0)
        self._sets: dict[int, PCCAModel] = {}

    def slow(self, k: int) -> Eigenpairs:
        """The `k` largest by sign, 1 first."""
        k = min(k, len(self._pi))
        if self._vectors is None or len(self._values) < k:
            self._values, self._vectors = spectra.slow_modes(
                self._matrix, self._pi, k, start=self._vectors
            )
        return self._values[:k].copy(), self._vectors[:, :k].copy()

    def leading(self, k: int) -> Eigenpairs:
        """The `k` largest by magnitude, which is deeptime's order."""
        if issparse(self._matrix) and 1 < k <= len(self._pi) // 5:
            values, right = self.slow(k)
            if not spectra.negative_intrudes(self._matrix, self._pi, values[-1]):
                return values, right
        return spectra.eigenpairs(self._matrix, self._pi, k, start=self._vectors)

    def pcca(self, n_sets: int) -> PCCAModel:
        if n_sets not in self._sets:
            self._sets[n_sets] = metastable.pcca(self._matrix, self._pi, self.slow(n_sets)[1])
        return self._sets[n_sets].copy()
