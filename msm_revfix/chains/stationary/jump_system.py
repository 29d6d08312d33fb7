"""Iterative solves with `G = I - J`, for the jump matrix `J` of a sparse chain."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab

from msm_revfix.chains.multilevel.cycle import approximate_inverse
from msm_revfix.chains.multilevel.network import Network


class JumpSystem:
    """`J` is `flows`, each row over its state's `outflow`, which is the left null vector of `G`.

    The diagonal of `flows` is ignored. No row or column has more than `most_links` entries.
    """

    def __init__(self, flows: csr_array, most_links: int, max_iter: int) -> None:
        self._network = Network(flows, np.zeros(flows.shape[0]), symmetric=False)
        self.outflow, self._max_iter = self._network.diagonal, max_iter
        self._most_links = most_links

    def apply(self, y: np.ndarray) -> np.ndarray:
        return self._network.apply(y) / self.outflow

    def rounding(self, y: np.ndarray) -> float:
        """The most by which `apply(y)` is off, where inflow and outflow are about equal."""
        return (self._most_links + 4) * 3 * np.finfo(float).eps * np.abs(y).max()

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """A solution, and whether it was reached within the steps allowed."""
        if np.abs(rhs).max() <= tolerance:
            return np.zeros(len(rhs)), True
        scale, shape = np.linalg.norm(rhs), (len(rhs), len(rhs))
        A, M = (LinearOperator(shape, f, dtype=float) for f in (self.apply, self._precondition))
        y, status = bicgstab(A, rhs / scale, rtol=tolerance / scale, maxiter=self._max_iter, M=M)
        return y * scale, status <= 0  # after a breakdown, the caller's next round is a restart

    def _precondition(self, v: np.ndarray) -> np.ndarray:
        return self._inverse(v * self.outflow)

    @cached_property
    def _inverse(self) -> Callable:
        return approximate_inverse(self._network)
