"""The tuned manifold solver: pymanopt's trust regions, preconditioned and stopped by proof.

With multipliers `l`, the slope is `s = x - a - B^T l`, and `x s / g` stands for the Riemannian
gradient: the two differ by a normal vector, which no tangent vector sees. The model Hessian is
`max(x, s) / g`. It is positive definite, and its minimiser sends an entry that should vanish
straight to zero. One linear solve gives both that minimiser and the next multipliers.
"""

from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from msm_revfix.nearest.constraints import FEASIBLE
from msm_revfix.nearest.geometry import FLOOR, PairManifold
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.problem import Problem, Solution, dot, error_bound

_LIFT = 1e-4
_PATIENCE = 40  # steps without a better certificate, after which rounding has won


def solve_riemannian(problem: Problem, pi: np.ndarray, tol: float, max_iter: int) -> Solution:
    """Start from the balanced input, lifted off zero, and stop when the certificate meets `tol`."""
    constraints = problem.constraints
    start = constraints.repair(problem.balanced)
    if len(start) == constraints.pairs.n:  # only the diagonal: the manifold is one point
        return Solution(start, (start - problem.a) / constraints.forward, 0, True)
    if error_bound(start, problem.a) <= tol:
        return Solution(start, np.zeros(constraints.pairs.n), 0, True)
    interior = constraints.repair(1 / np.maximum(constraints.forward, constraints.backward))
    start = np.maximum((1 - _LIFT) * start + _LIFT * interior, FLOOR)
    return _CertifiedTrustRegions(problem, pi, tol, max_iter).solve(start)


class _AffineManifold(PairManifold):
    """The same manifold, with a retraction that follows the straight line while it can."""

    def retraction(self, point: np.ndarray, u: np.ndarray) -> np.ndarray:
        # Short steps are trusted to cut deeper, so that entries vanish faster than linearly.
        x = _advance(point, u, keep=float(np.clip(np.sqrt(dot(u, u)), 1e-8, 0.1)))
        for _ in range(30):
            missing = 1 - self.constraints.row_sums(x)
            if np.abs(missing).max() <= FEASIBLE:
                return x
            correction = Gram(self.constraints, x).solve(missing, FEASIBLE / 10)
            x = _advance(x, x * self.constraints.spread(correction), keep=0.1)
        return np.maximum(self.constraints.repair(x), FLOOR)


def _advance(x: np.ndarray, u: np.ndarray, keep: float) -> np.ndarray:
    """`x + u` where that keeps the share `keep` of `x`, and a smooth positive tail below."""
    result = x + u
    low = np.flatnonzero(result < keep * x)
    kink = keep * x[low]
    result[low] = np.maximum(kink / (2 - result[low] / kink), FLOOR)
    return result


class _CertifiedTrustRegions(TrustRegions):
    """pymanopt keeps the radius and judges the steps; the subproblem and the stop are ours."""

    def __init__(self, problem: Problem, pi: np.ndarray, tol: float, max_iter: int) -> None:
        super().__init__(max_iterations=max_iter, verbosity=0)
        self._problem = problem
        self._manifold = _AffineManifold(problem.constraints, pi)
        self._tol = tol
        self._multipliers = np.zeros(problem.constraints.pairs.n)
        self._z = self._x = problem.a
        self._bounds: list[float] = []

    def solve(self, start: np.ndarray) -> Solution:
        on_manifold = pymanopt.function.numpy(self._manifold)

        @on_manifold
        def cost(x: np.ndarray) -> float:
            error = x - self._problem.a
            return dot(error, error) / 2

        @on_manifold
        def gradient(x: np.ndarray) -> np.ndarray:
            self._x = x  # pymanopt asks for the gradient at the accepted points only
            return x / self._manifold.g * (x - self._z)

        task = pymanopt.Problem(self._manifold, cost, riemannian_gradient=gradient)
        radius = 10 * (1 + np.sqrt(2 * cost(start)))
        run = self.run(task, initial_point=start, Delta_bar=radius, Delta0=radius)
        vars(task).clear()  # it refers to itself, and would hold every array until a collection
        return Solution(run.point, self._multipliers, run.iterations, self._bounds[-1] <= self._tol)

    def _truncated_conjugate_gradient(
        self, task: Any, x: np.ndarray, gradient: Any, eta: Any, radius: float, *settings: Any
    ) -> tuple[np.ndarray, np.ndarray, int, int]:
        """Preconditioned by the model's exact inverse, truncated CG ends after its first step."""
        constraints = self._problem.constraints
        slope = x - self._z
        d = x / np.maximum(x, slope)
        rhs = constraints.row_sums(d * slope)
        self._multipliers += Gram(constraints, d).solve(rhs, 1e-4 * np.abs(rhs).max())
        self._z = self._problem.shifted(self._multipliers)
        descent = self._z - x
        step = d * descent
        length = np.sqrt(dot(step, descent))
        image = x / self._manifold.g * descent
        if length <= radius:
            return step, image, 1, self.REACHED_TARGET_SUPERLINEAR
        return radius / length * step, radius / length * image, 1, self.EXCEEDED_TR

    def _check_stopping_criterion(self, *, iteration: int, **state: Any) -> bool:
        self._bounds.append(error_bound(self._x, self._z))
        stalled = len(self._bounds) - int(np.argmin(self._bounds)) > _PATIENCE
        # Written so that a NaN bound stops the run too.
        return not self._bounds[-1] > self._tol or stalled or iteration >= self._max_iterations
