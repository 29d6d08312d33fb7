"""The paper's own settings, kept as a baseline: random start, no preconditioner, gradient stop."""

import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from msm_revfix.nearest.geometry import PairManifold
from msm_revfix.nearest.problem import Problem, Solution, dot


def solve_plain(
    problem: Problem, pi: np.ndarray, tol: float, max_iter: int, rng: np.random.Generator
) -> Solution:
    """Trust regions with the exact Hessian, until the gradient norm falls below `tol`."""
    manifold = PairManifold(problem.constraints, pi, rng)
    on_manifold = pymanopt.function.numpy(manifold)
    x = manifold.random_point()
    latest = manifold.euclidean_to_riemannian_gradient(x, x - problem.a)

    @on_manifold
    def cost(x: np.ndarray) -> float:
        return dot(x - problem.a, x - problem.a) / 2

    @on_manifold
    def gradient(x: np.ndarray) -> np.ndarray:
        nonlocal latest
        latest = manifold.euclidean_to_riemannian_gradient(x, x - problem.a)
        return latest

    @on_manifold
    def hessian(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return manifold.hessian(x, latest, u, u)

    n_iter = 0
    if manifold.dim > 0 and manifold.norm(x, latest) >= tol:
        optimizer = TrustRegions(
            max_iterations=max_iter, min_gradient_norm=tol, max_time=np.inf, verbosity=0
        )
        task = pymanopt.Problem(
            manifold, cost, riemannian_gradient=gradient, riemannian_hessian=hessian
        )
        run = optimizer.run(task, initial_point=x)
        x, n_iter = run.point, run.iterations
    multipliers = manifold.multipliers(x, x / manifold.g * (x - problem.a))
    return Solution(x, multipliers, n_iter, manifold.norm(x, latest) < tol)
