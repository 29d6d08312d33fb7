"""The manifold of positive reversible chains, in the coordinates of `Constraints`."""

from functools import cached_property

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from msm_revfix.nearest.constraints import FEASIBLE, Constraints
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.problem import dot

FLOOR = 1e-100  # entries stay above this, so that the metric stays finite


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

    def to_tangent_space(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.projection(point, vector)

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
        constraints, pairs = self.constraints, self.constraints.pairs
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
