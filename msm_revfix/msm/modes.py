"""The eigenvectors of one chain and the sets that they give, found once and kept."""

import numpy as np
from deeptime.markov import PCCAModel
from scipy.sparse import diags_array, issparse
from scipy.sparse.linalg import eigsh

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
        self._floor: float | None = None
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
            if self._none_below(-values[-1]):
                return values, right
        return spectra.eigenpairs(self._matrix, self._pi, k)

    def pcca(self, n_sets: int) -> PCCAModel:
        if n_sets not in self._sets:
            self._sets[n_sets] = metastable.pcca(self._matrix, self._pi, self.slow(n_sets)[1])
        return self._sets[n_sets].copy()

    def _none_below(self, level: float) -> bool:
        if 2 * self._matrix.diagonal().min() - 1 >= level:  # Gershgorin's discs
            return True
        if self._floor is None:
            root = np.sqrt(self._pi)
            symmetric = diags_array(root) @ self._matrix @ diags_array(1 / root)
            start = np.cos(np.arange(1.0, len(root) + 1) ** 2)
            lowest = eigsh(symmetric, 1, which="SA", v0=start, tol=2e-3, return_eigenvectors=False)
            self._floor = float(lowest[0]) - 1e-2
        return self._floor >= level
