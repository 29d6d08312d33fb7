"""The public manifold, whose points are the paper's symmetric matrices."""

from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from msm_revfix.chains.checks import one_of, probability_vector
from msm_revfix.nearest.constraints import Constraints
from msm_revfix.nearest.geometry import PairManifold
from msm_revfix.nearest.pairs import Pairs, check_mask
from msm_revfix.runtime.messages import InputError


class ReversibleManifold(Manifold):
    """Reversible chains with stationary vector `pi`, as a pymanopt manifold.

    A point is the symmetric matrix `S = D P D^-1` with `D = diag(sqrt(pi))`: positive on the
    support, zero off it, and `S sqrt(pi) = sqrt(pi)`. The metric is Fisher's, `sum(U V / S)`
    (Durastante, Gnazzo and Meini, arXiv:2505.16762). Points and vectors are n x n arrays.

    Args:
        pi: positive probabilities.
        support: "full", or a symmetric boolean mask with a true diagonal.
        random_state: seeds `random_point` and `random_tangent_vector`.
    """

    def __init__(self, pi: Any, *, support: Any = "full", random_state: Any = None) -> None:
        pi = probability_vector(pi, "pi")
        if pi.min() == 0:
            raise InputError(
                f"pi is zero on state {pi.argmin()}. Remove that state.", argument="pi"
            )
        bounds = np.array([0, len(pi)])
        if isinstance(support, str):
            one_of(support, "A support that is not a mask", ["full"])
            self._pairs = Pairs.full(bounds)
        else:
            self._pairs = Pairs.observed(check_mask(support, len(pi)))
        constraints = Constraints.build(self._pairs, pi, bounds)
        self._inner = PairManifold(constraints, pi, np.random.default_rng(random_state))
        self._root = np.sqrt(pi)
        super().__init__(str(self._inner), self._inner.dim)

    def to_transition_matrix(self, point: np.ndarray) -> np.ndarray:
        """The chain `P` at a point."""
        return point * self._root / self._root[:, None]

    def from_transition_matrix(self, transition_matrix: np.ndarray) -> np.ndarray:
        """The point of a chain that is reversible for `pi` and positive on the support."""
        return self._matrix(self._vector(transition_matrix * self._root[:, None] / self._root))

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        vectors = map(self._vector, (point, tangent_vector_a, tangent_vector_b))
        return self._inner.inner_product(*vectors)

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        return self._inner.norm(self._vector(point), self._vector(tangent_vector))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._matrix(self._inner.projection(self._vector(point), self._vector(vector)))

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, euclidean_gradient: np.ndarray
    ) -> np.ndarray:
        x, gradient = self._vector(point), self._covector(euclidean_gradient)
        return self._matrix(self._inner.euclidean_to_riemannian_gradient(x, gradient))

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        x, u = self._vector(point), self._vector(tangent_vector)
        slope = self._inner.euclidean_to_riemannian_gradient(x, self._covector(euclidean_gradient))
        return self._matrix(self._inner.hessian(x, slope, self._covector(euclidean_hessian), u))

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """`S exp(U / S)`, entry by entry, brought back to the manifold by Sinkhorn scaling."""
        x, u = self._vector(point), self._vector(tangent_vector)
        return self._matrix(self._inner.retraction(x, u))

    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        return self.projection(point_b, tangent_vector_a)

    def random_point(self) -> np.ndarray:
        return self._matrix(self._inner.random_point())

    def random_tangent_vector(self, point: np.ndarray) -> np.ndarray:
        return self._matrix(self._inner.random_tangent_vector(self._vector(point)))

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        return np.zeros_like(point)

    def _symmetric_part(self, matrix: np.ndarray) -> np.ndarray:
        n, i, j = self._pairs.n, self._pairs.i, self._pairs.j
        if np.shape(matrix) != (n, n):
            raise ValueError(f"Expected a {n} x {n} array, got shape {np.shape(matrix)}.")
        return (matrix[i, j] + matrix[j, i]) / 2

    def _vector(self, matrix: np.ndarray) -> np.ndarray:
        return self._symmetric_part(matrix) / self._inner.to_symmetric

    def _covector(self, matrix: np.ndarray) -> np.ndarray:
        return self._symmetric_part(matrix) * self._inner.g

    def _matrix(self, vector: np.ndarray) -> np.ndarray:
        n, i, j = self._pairs.n, self._pairs.i, self._pairs.j
        result = np.zeros((n, n))
        result[i, j] = result[j, i] = vector * self._inner.to_symmetric
        return result
