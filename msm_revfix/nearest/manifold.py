"""The manifold of positive reversible chains (Durastante, Gnazzo and Meini, arXiv:2505.16762).

`PairManifold` holds the formulas, in the coordinates of `Constraints`. `ReversibleManifold` is the
public form of the same manifold, whose points are the paper's symmetric matrices.
"""

from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from msm_revfix.core.chains.checks import one_of, probability_vector
from msm_revfix.core.messages import InputError
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.pairs import Pairs, check_mask
from msm_revfix.nearest.problem import FEASIBLE, Constraints, dot

# Entries stay above this, which is far below any that matter, so that the metric stays finite.
FLOOR = 1e-100


class PairManifold(Manifold):
    """`{x > 0, B x = 1}` with the Fisher metric of Durastante, Gnazzo and Meini.

    Their symmetric matrix is `S_ij = sqrt(c_ij c_ji) x`, so the metric `sum U V / S` over all
    entries is `sum g u v / x` over pairs (arXiv:2505.16762, section 3).
    """

    def __init__(
        self, constraints: Constraints, pi: np.ndarray, rng: np.random.Generator | None = None
    ) -> None:
        pairs = constraints.pairs
        super().__init__(f"Reversible chains on {pairs.n} states", len(pairs) - pairs.n)
        self.constraints = constraints
        self.g = 2 * np.sqrt(constraints.forward * constraints.backward)
        self.g[pairs.diagonal] = constraints.forward[pairs.diagonal]
        self._pi = pi
        self._rng = rng or np.random.default_rng(0)
        self._factored: tuple[np.ndarray, Gram] | None = None

    @cached_property
    def to_symmetric(self) -> np.ndarray:
        """`S_ij / x` for each pair."""
        ratio = self.g / 2
        ratio[self.constraints.pairs.diagonal] *= 2
        return ratio

    def inner_product(self, point: np.ndarray, u: np.ndarray, v: np.ndarray) -> float:
        return dot(self.g / point * u, v)

    def norm(self, point: np.ndarray, u: np.ndarray) -> float:
        return float(np.sqrt(self.inner_product(point, u, u)))

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        return np.zeros_like(point)

    def multipliers(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The `l` for which `m B^T l`, with `m = x / g`, is the normal part of `vector`."""
        if self._factored is None or not np.array_equal(self._factored[0], point):
            self._factored = point.copy(), Gram(self.constraints, point / self.g, many_solves=True)
        sums = self.constraints.row_sums(vector)
        return self._factored[1].solve(sums, 1e-13 * np.abs(sums).max())

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector - point / self.g * self.constraints.spread(self.multipliers(point, vector))

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        # Projected twice: near an optimum the first pass cancels nearly all of its input.
        return self.projection(point, self.projection(point, point / self.g * gradient))

    def hessian(
        self, point: np.ndarray, riemannian_gradient: np.ndarray, product: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """The Riemannian Hessian along `u`, from the Euclidean Hessian's `product` with `u`."""
        connection = riemannian_gradient * u / (2 * point)
        return self.projection(point, point / self.g * product + connection)

    def retraction(self, point: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.sinkhorn(point * np.exp(np.clip(u / point, -200, 50)))

    def sinkhorn(self, x: np.ndarray) -> np.ndarray:
        """Scale `S` to `D S D` on the manifold, by damped Newton steps on the logarithm of `D`."""
        constraints = self.constraints
        pairs = constraints.pairs
        # With this kappa, kappa B^T (pi t) is t_i + t_j.
        kappa = 1 / (constraints.forward * pairs.at_rows(self._pi))
        kappa[pairs.diagonal] *= 2
        x = np.maximum(x, FLOOR)
        for _ in range(200):
            sums = constraints.row_sums(x)
            worst = np.abs(sums - 1).max()
            if worst <= FEASIBLE:
                return x
            if worst > 0.3:
                x = x / np.sqrt(pairs.at_rows(sums) * pairs.at_columns(sums))
            else:
                tolerance = max(worst * min(worst, 0.01), FEASIBLE / 20)
                t = Gram(constraints, kappa * x).solve(1 - sums, tolerance) / self._pi
                exponent = pairs.at_rows(t) + pairs.at_columns(t)
                x = x * np.exp(exponent / max(1.0, np.abs(exponent).max() / 2))
            x = np.maximum(x, FLOOR)
        return np.maximum(constraints.repair(x), FLOOR)

    def random_point(self) -> np.ndarray:
        entries = np.abs(self._rng.standard_normal((2, len(self.g)))).mean(axis=0)
        return self.sinkhorn(entries / self.to_symmetric)

    def random_tangent_vector(self, point: np.ndarray) -> np.ndarray:
        if self.dim == 0:
            return self.zero_vector(point)
        u = self.projection(point, np.sqrt(point / self.g) * self._rng.standard_normal(len(point)))
        return u / self.norm(point, u)


class ReversibleManifold(Manifold):
    """Reversible chains with stationary vector `pi`, as a pymanopt manifold.

    A point is the symmetric matrix `S = D P D^-1` with `D = diag(sqrt(pi))`: positive on the
    support, zero off it, and `S sqrt(pi) = sqrt(pi)`. The metric is Fisher's, `sum(U V / S)`
    (Durastante, Gnazzo and Meini, arXiv:2505.16762). Points and vectors are n x n arrays.

    Args:
        pi: positive probabilities.
        support: "full", or a symmetric boolean mask with a true diagonal.
        random_state: seeds `random_point` and `random_tangent_vector`.

    Example:
        >>> manifold = mr.ReversibleManifold([0.5, 0.3, 0.2], random_state=0)
        >>> mr.stationary_distribution(manifold.to_transition_matrix(manifold.random_point()))
        array([0.5, 0.3, 0.2])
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
        """Convert a point to its chain.

        Args:
            point: a point of the manifold.

        Returns:
            The transition matrix `D^-1 S D`.
        """
        return point * self._root / self._root[:, None]

    def from_transition_matrix(self, transition_matrix: np.ndarray) -> np.ndarray:
        """Convert a chain to its point.

        Args:
            transition_matrix: reversible for `pi`, and positive on the support.

        Returns:
            The symmetric matrix `D P D^-1`.
        """
        return self._matrix(self._vector(transition_matrix * self._root[:, None] / self._root))

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        """The Fisher metric.

        Args:
            point: a point of the manifold.
            tangent_vector_a: a tangent vector `U` there.
            tangent_vector_b: another, `V`.

        Returns:
            `sum(U V / S)` over the support.
        """
        vectors = map(self._vector, (point, tangent_vector_a, tangent_vector_b))
        return self._inner.inner_product(*vectors)

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        """The length of a tangent vector in the Fisher metric.

        Args:
            point: a point of the manifold.
            tangent_vector: a tangent vector there.

        Returns:
            The root of its inner product with itself.
        """
        return self._inner.norm(self._vector(point), self._vector(tangent_vector))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Project onto the tangent space, orthogonally in the Fisher metric.

        Args:
            point: a point of the manifold.
            vector: any n x n array.

        Returns:
            The tangent vector nearest to its symmetric part.
        """
        return self._matrix(self._inner.projection(self._vector(point), self._vector(vector)))

    to_tangent_space = projection

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, euclidean_gradient: np.ndarray
    ) -> np.ndarray:
        """Convert the gradient of a cost.

        Args:
            point: a point of the manifold.
            euclidean_gradient: the cost's gradient there, with respect to all n x n entries.

        Returns:
            The Riemannian gradient.
        """
        x = self._vector(point)
        gradient = self._covector(euclidean_gradient)
        return self._matrix(self._inner.euclidean_to_riemannian_gradient(x, gradient))

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        """Convert a product with the Hessian of a cost.

        Args:
            point: a point of the manifold.
            euclidean_gradient: the cost's gradient there, with respect to all n x n entries.
            euclidean_hessian: the Euclidean Hessian applied to `tangent_vector`.
            tangent_vector: a tangent vector there.

        Returns:
            The Riemannian Hessian applied to `tangent_vector`.
        """
        x = self._vector(point)
        u = self._vector(tangent_vector)
        slope = self._inner.euclidean_to_riemannian_gradient(x, self._covector(euclidean_gradient))
        return self._matrix(self._inner.hessian(x, slope, self._covector(euclidean_hessian), u))

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """Take a step along the manifold.

        Args:
            point: a point of the manifold.
            tangent_vector: the step `U`.

        Returns:
            `S exp(U / S)`, entry by entry, brought back to the manifold by Sinkhorn scaling.
        """
        x = self._vector(point)
        u = self._vector(tangent_vector)
        return self._matrix(self._inner.retraction(x, u))

    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        """Carry a tangent vector to another point.

        Args:
            point_a: the point that it starts at.
            point_b: the point that it goes to.
            tangent_vector_a: a tangent vector at `point_a`.

        Returns:
            Its projection onto the tangent space at `point_b`.
        """
        return self.projection(point_b, tangent_vector_a)

    def random_point(self) -> np.ndarray:
        """Draw a point.

        Returns:
            Random positive entries, brought to the manifold by Sinkhorn scaling.
        """
        return self._matrix(self._inner.random_point())

    def random_tangent_vector(self, point: np.ndarray) -> np.ndarray:
        """Draw a direction.

        Args:
            point: a point of the manifold.

        Returns:
            A random tangent vector there, of norm 1.
        """
        return self._matrix(self._inner.random_tangent_vector(self._vector(point)))

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        """The zero of a tangent space.

        Args:
            point: a point of the manifold.

        Returns:
            An n x n array of zeros.
        """
        return np.zeros_like(point)

    def _symmetric_part(self, matrix: np.ndarray) -> np.ndarray:
        pairs = self._pairs
        if np.shape(matrix) != (pairs.n, pairs.n):
            raise ValueError(
                f"Expected a {pairs.n} x {pairs.n} array, got shape {np.shape(matrix)}."
            )
        return (matrix[pairs.i, pairs.j] + matrix[pairs.j, pairs.i]) / 2

    def _vector(self, matrix: np.ndarray) -> np.ndarray:
        return self._symmetric_part(matrix) / self._inner.to_symmetric

    def _covector(self, matrix: np.ndarray) -> np.ndarray:
        return self._symmetric_part(matrix) * self._inner.g

    def _matrix(self, vector: np.ndarray) -> np.ndarray:
        pairs = self._pairs
        result = np.zeros((pairs.n, pairs.n))
        result[pairs.i, pairs.j] = result[pairs.j, pairs.i] = vector * self._inner.to_symmetric
        return result
