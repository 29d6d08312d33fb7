"""The Newton iteration that both problems share, and its measure of convergence."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.nearest.likelihood.links import Links

_NEAR = 0.1  # a relative change below which Newton's step is the error, to first order
_PATIENCE = 8  # steps near the optimum without progress, after which only rounding is left


@dataclass(frozen=True)
class Step:
    """What a whole Newton step would do to each block.

    Attributes:
        size: the Frobenius norm of the change in the transition matrix.
        relative: the largest relative change of a transition probability, or of `pi`.
    """

    size: np.ndarray
    relative: np.ndarray


@dataclass(frozen=True, eq=False)
class LikelihoodSolution:
    """The reversible MLE of each block, with one entry a block in each diagnostic.

    Attributes:
        matrix: stochastic and reversible to rounding, also where it has not converged.
        pi: its stationary vector, which sums to 1 in each block.
        error_bound: an estimate, not a proof, of the Frobenius distance from the exact MLE:
            twice the size of the last Newton step, which was then taken. Where the iteration
            stopped far from the optimum, it is the most that two chains can differ by.
    """

    matrix: csr_array
    pi: np.ndarray
    converged: np.ndarray
    n_iter: np.ndarray
    error_bound: np.ndarray


class Problem(Protocol):
    links: Links

    def advance(self, active: np.ndarray) -> Step:
        """Take a damped Newton step in the `active` blocks."""

    def chain(self) -> tuple[csr_array, np.ndarray]:
        """A valid matrix at the present point, and its stationary vector."""


def iterate(problem: Problem, tol: float, max_iter: int) -> LikelihoodSolution:
    """Stop each block once its step is within `tol`, and its relative step within `sqrt(tol)`.

    The second test reaches the rare transitions, which the Frobenius norm does not see. Newton's
    method squares the error, so that step leaves them a relative error of about `tol`.
    """
    sizes = problem.links.sizes
    rounding, widest = 4e-15 * np.sqrt(sizes), np.sqrt(2.0 * sizes)
    goal = np.maximum(tol, 2 * rounding)
    error, best = np.where(sizes > 1, widest, 0.0), widest
    converged, active = sizes == 1, sizes > 1
    n_iter, idle = np.zeros((2, len(sizes)), dtype=int)
    while active.any() and n_iter.max() < max_iter:
        step = problem.advance(active)
        n_iter += active
        near = step.relative <= _NEAR
        error = np.where(active, np.where(near, 2 * step.size + rounding, widest), error)
        converged |= active & near & (error <= goal) & (step.relative <= np.sqrt(goal))
        progress = np.maximum(error, step.relative**2)
        idle = np.where(near & (progress > 0.9 * best), idle + 1, 0)
        best = np.where(near, np.minimum(best, progress), widest)
        active &= ~converged & (idle < _PATIENCE)
    return LikelihoodSolution(*problem.chain(), converged, n_iter, error)
