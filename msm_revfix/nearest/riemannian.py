"""Riemannian trust regions: our preconditioned loop, and pymanopt's with the paper's settings.

With multipliers `l`, the slope is `s = x - a - B^T l`, and our loop takes `x s / g` for the
Riemannian gradient: the two differ by a normal vector, which is orthogonal to every step. The model
Hessian is `max(x, s) / g`. It is positive definite, and its minimiser sends an entry that should
vanish straight to zero. One linear solve gives both that minimiser and the next multipliers.

The radius follows Absil, Baker and Gallivan's rule, in the norm of the model, where `g` cancels.
"""

import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.gram import Gram
from msm_revfix.nearest.manifold import FLOOR, PairManifold
from msm_revfix.nearest.problem import (
    FEASIBLE,
    Constraints,
    NearestProblem,
    PairSolution,
    dot,
    gap_root,
    has_stalled,
)

# The manifold holds only positive matrices, so a row's zeros start with about this much in all.
# That is little enough to keep the start near the answer.
_LIFT = 1e-4
# After a step, the row sums may be off by this share of its length. Restoring them exactly would
# take more linear solves, and the next step corrects them anyway.
_SLACK = 0.3
# The solver has stalled if the gap does not halve within this many steps. It usually falls faster
# than linearly, and Newton's method takes over after a stall.
_PATIENCE = 8


def solve_riemannian(problem: NearestProblem, tol: float, max_iter: int) -> PairSolution:
    """Start from the balanced input, and stop when the gap meets `tol` or no longer falls."""
    constraints = problem.constraints
    # Each `A_ij + A_ji` is kept, and is split as detailed balance demands.
    both = constraints.forward + constraints.backward
    x = constraints.repair(np.maximum(problem.values[0] + problem.values[1], 0) / both)
    gaps = [gap_root(x, problem.a)]
    if gaps[0] <= tol:
        return PairSolution(x, np.zeros(constraints.pairs.n), 0, True)
    np.divide(_LIFT * constraints.pairs.n / len(x), both, out=x, where=x <= FLOOR)
    del both
    region = _TrustRegion(problem, x)
    for _ in range(max_iter):
        region.step()
        gap = gap_root(region.x, region.z)
        if gap <= tol:
            _restore(constraints, region.x, FEASIBLE)
            gap = gap_root(region.x, region.z)
        gaps.append(gap)
        if gap <= tol or has_stalled(gaps, _PATIENCE):
            break
    if not gap <= tol:
        constraints.repair(region.x)
    return PairSolution(region.x, region.multipliers, len(gaps) - 1, gap <= tol)


class _TrustRegion:
    """The state of the iteration: a point `x`, its multipliers, `z = a + B^T l`, and the radius."""

    def __init__(self, problem: NearestProblem, start: np.ndarray) -> None:
        self._constraints = problem.constraints
        self.x = start
        self._spare = np.empty_like(start)  # is reused, so that a step allocates little
        self.multipliers = np.zeros(problem.constraints.pairs.n)
        self.z = problem.a.copy()
        self._radius = np.inf
        self._accuracy = 0.0  # that of the last linear solve

    def step(self) -> None:
        """Try one step towards the model's minimiser, within the radius."""
        x = self.x
        trial = self._spare  # holds the inverse Hessian, then the step, and then the trial point
        _inverse_hessian(x, self.z, trial)
        worst = self._update_multipliers(trial)
        length, euclidean = _minimiser(x, self.z, trial)
        share = min(self._radius / length, 1.0) if length > 0 else 1.0
        # Short steps are trusted to cut deeper, so that entries vanish faster than linearly.
        keep = max(min(share * euclidean, worst, 0.01), 1e-8)
        _advance(x, trial, share, keep, trial)
        slack = _SLACK * share * min(max(worst, euclidean), 1.0)
        _restore(self._constraints, trial, max(slack, FEASIBLE))
        if self._accepts(trial, share, length):
            self.x, self._spare = trial, x

    def _update_multipliers(self, inverse_hessian: np.ndarray) -> float:
        """Make the model's minimiser a tangent step. Return the largest residual before that."""
        constraints = self._constraints
        missing = 1 - constraints.row_sums(self.z, floor=0.0, rough=self._accuracy > 1e-7)
        worst = float(np.abs(missing).max())
        # If only the last solve's own residual is left, the problem has become linear.
        share = 0.0 if worst <= self._accuracy else min(3e-3, worst**0.5)
        self._accuracy = max(share * worst, FEASIBLE / 4)
        change = Gram(constraints, inverse_hessian).solve(missing, self._accuracy)
        self.multipliers += change
        constraints.spread(change, onto=self.z)
        return worst

    def _accepts(self, trial: np.ndarray, share: float, length: float) -> bool:
        """Whether to accept `trial`, a `share` of the way to the minimiser. Adapts the radius."""
        gained, noise = _decrease(self.x, trial, self.z)
        ratio = (gained + noise) / (share * (1 - share / 2) * length**2 + noise)
        if not ratio >= 0.25:
            self._radius = share * length / 4
        elif ratio > 0.75 and share < 1:
            self._radius *= 2
        return ratio > 0.1


def _restore(constraints: Constraints, x: np.ndarray, slack: float) -> None:
    """Bring the row sums within `slack` of 1, in place, by changes in proportion to `x`."""
    for _ in range(10):
        missing = 1 - constraints.row_sums(x, rough=slack > 1e-10)
        if np.abs(missing).max() <= slack:
            return
        change = constraints.spread(Gram(constraints, x).solve(missing, slack / 4))
        change *= x
        _advance(x, change, 1.0, 0.1, x)
    np.maximum(constraints.repair(x), FLOOR, out=x)


@compiled(error_model="numpy")
def _inverse_hessian(x: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    for pair in range(len(x)):
        out[pair] = x[pair] / (x[pair] + max(-z[pair], 0.0))


@compiled(fastmath={"reassoc"})
def _minimiser(x: np.ndarray, z: np.ndarray, d: np.ndarray) -> tuple[float, float]:
    """Overwrite the inverse Hessian with the step. Return its model and Euclidean lengths."""
    model = plain = 0.0
    for pair in range(len(x)):
        descent = z[pair] - x[pair]
        d[pair] *= descent
        model += d[pair] * descent
        plain += d[pair] * d[pair]
    return np.sqrt(model), np.sqrt(plain)


@compiled(error_model="numpy")
def _advance(x: np.ndarray, u: np.ndarray, share: float, keep: float, out: np.ndarray) -> None:
    """Write `x + share * u` to `out`, while keeping it positive.

    An entry that would fall below `keep` times its value follows a smooth tail from there instead.
    """
    for pair in range(len(x)):
        moved = x[pair] + share * u[pair]
        kink = keep * x[pair]
        if not moved >= kink:
            moved = kink * kink / (2 * kink - moved)
        out[pair] = max(moved, FLOOR)


@compiled(fastmath={"reassoc"})
def _decrease(x: np.ndarray, trial: np.ndarray, z: np.ndarray) -> tuple[float, float]:
    """The fall of the Lagrangian, which on the manifold is that of the cost, and its rounding."""
    fall = size = 0.0
    for pair in range(len(x)):
        fall += (x[pair] - trial[pair]) * ((x[pair] + trial[pair]) / 2 - z[pair])
        size += x[pair] * x[pair]
    return fall, 1e-28 * size


def solve_plain(
    problem: NearestProblem, pi: np.ndarray, tol: float, max_iter: int, rng: np.random.Generator
) -> PairSolution:
    """The paper's baseline: a random start, the exact Hessian, and `tol` on the gradient norm."""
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
        x = run.point
        n_iter = run.iterations
    multipliers = manifold.multipliers(x, x / manifold.g * (x - problem.a))
    return PairSolution(x, multipliers, n_iter, manifold.norm(x, latest) < tol)
