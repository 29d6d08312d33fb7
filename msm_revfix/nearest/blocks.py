"""Solving a block-diagonal chain: large blocks one by one, small ones many at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.checks import one_of, positive_number, whole_number
from msm_revfix.core.compiled import compiled
from msm_revfix.nearest.certificate import (
    ROUNDOFF,
    enclosure_bound,
    error_bounds,
    normalising_error,
)
from msm_revfix.nearest.gram import SMALL_BLOCK
from msm_revfix.nearest.newton import solve_newton
from msm_revfix.nearest.pairs import off_diagonal_range
from msm_revfix.nearest.precise import ACCURACY, Batch, solve_precisely
from msm_revfix.nearest.problem import NearestProblem, PairSolution
from msm_revfix.nearest.riemannian import solve_plain, solve_riemannian

# The values of the `solver` option, which `docs/theory/method.md` compares.
SOLVERS = ("riemannian", "newton", "riemannian-plain")
# The small blocks that are solved together. A larger batch saves calls, but all of its blocks take
# as many steps as its hardest one.
_BATCH_SIZE = 500


@dataclass(frozen=True)
class Solver:
    """A solver and its rule for stopping, as checked by `choose`."""

    name: str
    tol: float
    max_iter: int
    random_state: Any

    @classmethod
    def choose(cls, name: Any, tol: Any, max_iter: Any, random_state: Any) -> "Solver":
        name = one_of(name, "solver", SOLVERS)
        if tol is None:
            tol = 1e-6 if name == "riemannian-plain" else 1e-9
        return cls(
            name, positive_number(tol, "tol"), whole_number(max_iter, "max_iter"), random_state
        )

    @property
    def certified(self) -> bool:
        """Whether the solver stops on the proven error bound, and not on the gradient's norm."""
        return self.name != "riemannian-plain"

    def run(self, problem: NearestProblem, pi: np.ndarray, tol: float) -> PairSolution:
        """Solve in floats. Each certified solver turns to the other when it stalls."""
        if not self.certified:
            rng = np.random.default_rng(self.random_state)
            return solve_plain(problem, pi, self.tol, self.max_iter, rng)
        steps = self.max_iter  # those that are left
        wants_newton = self.name == "newton"
        if wants_newton:
            found = solve_newton(problem, tol, steps)
            steps -= found.n_iter
            if found.converged or steps < 2:
                return found
        # If Newton's method was asked for, one step is kept for it, to make the zeros exact.
        found = solve_riemannian(problem, tol, steps - 1 if wants_newton else steps)
        steps -= found.n_iter
        if wants_newton or (steps and not found.converged):
            found = solve_newton(problem, tol, steps, found.multipliers)
            steps -= found.n_iter
        return replace(found, n_iter=self.max_iter - steps)


def batches(sizes: np.ndarray, small: int, most: int) -> Iterator[tuple[int, int]]:
    """The ranges of blocks to solve together: up to `most`, of at most `small` states each.

    A larger block is solved alone.
    """
    large = np.flatnonzero(sizes > small).tolist()
    cuts = {0, len(sizes), *range(len(large), len(sizes), most), *large, *(k + 1 for k in large)}
    return pairwise(sorted(cuts))


class BlockSolution:
    """The nearest reversible chain of each block, with one entry a block in each diagnostic.

    If `normalised`, the values of `A` are counts over their row sums, and `error_bound` allows for
    the rounding of that. Otherwise they are exact.
    """

    def __init__(self, whole: Batch, solver: Solver, *, normalised: bool) -> None:
        pairs = whole.pairs
        self._whole = whole
        self._solver = solver
        self._normalised = normalised
        sizes = np.diff(whole.bounds)
        self._solved = (np.empty(len(pairs)), np.empty(len(pairs)))
        self._positive = np.empty(len(pairs), dtype=bool)
        self.n_iter = np.zeros(len(sizes), dtype=int)
        self.error_bound = np.zeros(len(sizes))
        self.converged = np.zeros(len(sizes), dtype=bool)
        # The whole matrix meets tol. Half of its square is shared equally, and half by size.
        self._shares = solver.tol * np.sqrt((1 / len(sizes) + sizes / pairs.n) / 2)
        for first, last in batches(sizes, SMALL_BLOCK if solver.certified else 0, _BATCH_SIZE):
            self._solve(first, last)
            if last - first > 1:  # a hard block must not spoil its batch
                for k in (first + np.flatnonzero(~self.converged[first:last])).tolist():
                    self._solve(k, k + 1)

    def _solve(self, first: int, last: int) -> None:
        """Solve and certify the blocks from `first` up to `last`, and store their results.

        A single block that the duality gap cannot certify gets the enclosure bound, and if that
        fails too, decimal arithmetic.
        """
        batch = self._whole.part(first, last)
        shares = self._shares[first:last]
        problem = NearestProblem.build(
            batch.pairs, batch.values, batch.pi, batch.bounds, batch.weights
        )
        input_error = normalising_error(problem) if self._normalised else np.zeros(last - first)
        solution = self._solver.run(problem, batch.pi, shares.min() / 2)  # half is for rounding
        z = problem.shifted(solution.multipliers)
        np.multiply(problem.constraints.forward, solution.x, out=self._solved[0][batch.where])
        np.multiply(problem.constraints.backward, solution.x, out=self._solved[1][batch.where])
        np.greater(z, 0, out=self._positive[batch.where])
        errors = self.error_bound[first:last]  # a view, so it shows what `_refine` stores too
        errors[:] = error_bounds(problem, solution, z, input_error)
        self.n_iter[first:last] = solution.n_iter
        if not self._solver.certified:
            self.converged[first:last] = solution.converged
            return
        if last - first == 1 and errors[0] > shares[0]:
            errors[0] = min(errors[0], enclosure_bound(problem, solution, z, input_error[0]))
            if errors[0] > shares[0]:
                self._refine(first, batch, problem, solution, input_error[0])
        self.converged[first:last] = errors <= shares

    def _refine(
        self,
        k: int,
        block: Batch,
        problem: NearestProblem,
        solution: PairSolution,
        input_error: float,
    ) -> None:
        """Go on in decimal arithmetic, and keep the result if that reaches the optimum."""
        steps = self._solver.max_iter - solution.n_iter
        entries, n_iter = solve_precisely(block, problem, solution.multipliers, steps)
        self.n_iter[k] += n_iter
        if entries is None:
            return
        self._solved[0][block.where], self._solved[1][block.where] = entries
        self._positive[block.where] = (entries[0] > 0) | (entries[1] > 0)
        # Count weights bring an exact A. Without weights, its error is not magnified.
        rounding = 2 * ROUNDOFF + (2 * input_error if block.weights is None else 0)
        self.error_bound[k] = ACCURACY + rounding * np.sqrt(block.pairs.n)

    def matrix(self) -> csr_array:
        return self._whole.pairs.matrix(*self._solved)

    def norms(self) -> tuple[np.ndarray, np.ndarray]:
        """The Frobenius norms of `P - A` and of `A`, over the support of each block."""
        whole = self._whole
        starts = whole.pairs.diagonal[whole.bounds[:-1]]
        p_ij, p_ji = self._solved
        a_ij, a_ji = whole.values
        distances = np.add.reduceat((p_ij - a_ij) ** 2 + (p_ji - a_ji) ** 2, starts)
        return np.sqrt(distances), np.sqrt(np.add.reduceat(a_ij**2 + a_ji**2, starts))

    def pieces(self) -> np.ndarray:
        """The number of connected pieces in each block's exact optimum.

        Its zeros are read from the multipliers, since the Riemannian solver leaves them positive.
        """
        pairs = self._whole.pairs
        lower = np.arange(pairs.n)
        _join_pieces(pairs.indptr, pairs.j, self._positive, lower)
        return np.add.reduceat(lower == np.arange(pairs.n), self._whole.bounds[:-1], dtype=int)


@compiled()
def _join_pieces(indptr: np.ndarray, j: np.ndarray, linked: np.ndarray, lower: np.ndarray) -> None:
    """Union-find over the `linked` pairs, after which `lower[i] == i` for one state in each piece.

    SciPy's `connected_components` needs a matrix and its transpose, and takes five times as long.
    """

    def lowest(state: int) -> int:
        while lower[state] != state:
            lower[state] = lower[lower[state]]
            state = lower[state]
        return state

    for i in range(len(lower)):
        own = lowest(i)
        for pair in off_diagonal_range(indptr, i):
            if linked[pair] and lower[np.uint32(j[pair])] != own:
                other = lowest(int(j[pair]))
                lower[max(own, other)] = min(own, other)
                own = min(own, other)
