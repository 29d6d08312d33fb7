"""Conjugate gradients with iterative refinement, and a proof of the error of every entry.

A small residual `r` proves nothing across a high barrier. But `L^-1` has no negative entry, so
any `u` with `L u >= |r|` bounds the error entry by entry. A rough second solve finds one.
"""

from collections.abc import Callable

import numpy as np

from msm_revfix.chains.multilevel.network import Network

_EPS = float(np.finfo(float).eps)
_MOST_STEPS = 600  # for one solution, over all its rounds
_ROUNDS = 12


class Solution:
    """`L^-1 rhs` as a sum of corrections, with the residual of their unrounded sum.

    Behind a barrier `x` is large and nearly constant, and one rounding would drown its slope.
    """

    def __init__(self, network: Network, inverse: Callable, rhs: np.ndarray) -> None:
        self._network, self._inverse, self._steps_left = network, inverse, _MOST_STEPS
        self._terms = (np.diff(network.links.indptr) + 6) * _EPS
        self._residual, self._rounding = rhs.copy(), np.zeros(len(rhs))
        self.x = np.zeros(len(rhs))

    @property
    def misfit(self) -> np.ndarray:
        """The most that the true residual can be."""
        return np.abs(self._residual) + self._rounding

    def improve(self, enough: Callable) -> bool:
        """Iterate until `enough(residual, share of the error left)`; say whether that came."""
        if not self._residual.any():
            return True
        step, reached = self._conjugate_gradients(enough)
        self.x += step
        self._residual -= self._network.apply(step)
        self._rounding += self._terms * self._network.traffic(step) + _EPS * np.abs(self._residual)
        return reached

    def _conjugate_gradients(self, enough: Callable) -> tuple[np.ndarray, bool]:
        size = np.abs(self._residual).max()
        x, direction = np.zeros((2, len(self.x)))
        residual, first, last = self._residual / size, 0.0, np.inf
        while self._steps_left:
            self._steps_left -= 1
            preconditioned = self._inverse(residual)
            energy = residual @ preconditioned
            first = first or energy
            if energy == 0 or enough(residual * size, np.sqrt(abs(energy / first))):
                return x * size, True
            direction = preconditioned + energy / last * direction
            image = self._network.apply(direction)
            curvature, last = direction @ image, energy
            if not (0 < curvature < np.inf and energy > 0):  # rounding has taken over
                break
            x += energy / curvature * direction
            residual -= energy / curvature * image
        return x * size, False


def estimated_solution(
    network: Network, inverse: Callable, rhs: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """`L^-1 rhs`, and whether its error in the energy norm seems to be within `tolerance`."""
    solution = Solution(network, inverse, rhs)
    return solution.x, solution.improve(_left_at_most(tolerance))


def proven_solution(
    network: Network, inverse: Callable, rhs: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """`L^-1 rhs`, and whether it is proven to the `tolerance` of `Laplacian.solve`."""
    solution, one_sign = Solution(network, inverse, rhs), rhs.min() >= 0 or rhs.max() <= 0
    aim = tolerance * 1e-4
    for _ in range(_ROUNDS):
        solution.improve(_left_at_most(aim))
        sizes = np.abs(solution.x)
        allowed = tolerance * (sizes if one_sign else sizes.max())
        load = _smoothed(network, solution.misfit + 1e-24 * network.diagonal * allowed)
        excess = np.max(np.abs(inverse(load)) / np.maximum(allowed, 1e-300))  # a forecast
        if excess < 1 and np.all(_upper_bound(network, inverse, load) <= allowed):
            return solution.x, True
        aim = np.clip(1e-2 / excess, 1e-12, 1e-3)
    return solution.x, False


def _left_at_most(share: float) -> Callable:
    return lambda _, left: left <= share


def _smoothed(network: Network, load: np.ndarray) -> np.ndarray:
    """A larger load without holes, which iteration meets sooner."""
    for _ in range(2):
        load = load + network.links @ (load / network.diagonal)
    return load


def _upper_bound(network: Network, inverse: Callable, load: np.ndarray) -> np.ndarray:
    """A `u` with `L u >= load`; infinite if none was found."""
    bound = Solution(network, inverse, 2 * load)
    for _ in range(_ROUNDS):
        bound.improve(lambda residual, _: np.all(np.abs(residual) <= load / 2))
        if np.all(bound.misfit <= load):
            return bound.x
    return np.full(len(load), np.inf)
