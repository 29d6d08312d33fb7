"""Solving a block-diagonal chain: large blocks one by one, small ones many at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from msm_revfix.nearest.pairs import Pairs, PairValues
from msm_revfix.nearest.precise import ACCURACY, Batch, RoundedWeights, solve_precisely
from msm_revfix.nearest.problem import NearestProblem, PairSolution
from msm_revfix.nearest.riemannian import solve_plain, solve_riemannian

SOLVERS = ("riemannian", "newton", "riemannian-plain")
_BATCH = 500


@dataclass(frozen=True)
class Solver:
    """A checked choice of solver and stop."""

    name: str
    tol: float
    max_iter: int
    random_state: Any

    @classmethod
    def choose(cls, name: Any, tol: Any, max_iter: Any, random_state: Any) -> "Solver":
        name = one_of(name, "solver", SOLVERS)
        if tol is None:
            tol = 1e-6 if name == "riemannian-plain" else 1e-9
        tol, max_iter = positive_number(tol, "tol"), whole_number(max_iter, "max_iter")
        return cls(name, tol, max_iter, random_state)

    @property
    def certified(self) -> bool:
        return self.name != "riemannian-plain"

    def run(self, problem: NearestProblem, pi: np.ndarray, tol: float) -> PairSolution:
        """Solve in floats. Each certified solver turns to the other when it stalls."""
        if not self.certified:
            rng = np.random.default_rng(self.random_state)
            return solve_plain(problem, pi, self.tol, self.max_iter, rng)
        steps, newton = self.max_iter, self.name == "newton"
        if newton:
            found = solve_newton(problem, tol, steps)
            steps -= found.n_iter
            if found.converged or steps < 2:
                return found
        # One step is kept for Newton's exact zeros.
        found = solve_riemannian(problem, tol, steps - newton)
        steps -= found.n_iter
        if newton or (steps and not found.converged):
            found = solve_newton(problem, tol, steps, found.multipliers)
            steps -= found.n_iter
        return replace(found, n_iter=self.max_iter - steps)


class BlockSolution:
    """The nearest reversible chain of each block, with one entry a block in each diagnostic.

    If `normalised`, the `values` are counts over their row sums, and `error_bound` allows for the
    rounding of that. Otherwise they are exact.
    """

    def __init__(
        self,
        pairs: Pairs,
        values: PairValues,
        pi: np.ndarray,
        bounds: np.ndarray,
        weights: PairValues | None,
        solver: Solver,
        *,
        normalised: bool = True,
    ) -> None:
        source = weights.exact if isinstance(weights, RoundedWeights) else None
        self._whole = Batch(pairs, values, pi, bounds, weights, source, slice(None))
        self._solver, self._normalised = solver, normalised
        self._sizes = sizes = np.diff(bounds)
        self._solved = (np.empty(len(pairs)), np.empty(len(pairs)))
        self._positive = np.empty(len(pairs), dtype=bool)
        self.n_iter = np.zeros(len(sizes), dtype=int)
        self.error_bound = np.zeros(len(sizes))
        self.converged = np.zeros(len(sizes), dtype=bool)
        # The whole matrix meets tol. Half of its square is shared equally, and half by size.
        self._shares = solver.tol * np.sqrt((1 / len(sizes) + sizes / pairs.n) / 2)
        for first, last in self._groups():
            self._solve(first, last)
            if last - first > 1:  # a hard block must not spoil its batch
                for k in (first + np.flatnonzero(~self.converged[first:last])).tolist():
                    self._solve(k, k + 1)

    def _groups(self) -> Iterator[tuple[int, int]]:
        """Ranges of blocks to solve together. The blocks come largest first."""
        sizes = self._sizes
        alone = np.count_nonzero(sizes > SMALL_BLOCK) if self._solver.certified else len(sizes)
        for k in range(alone):
            yield k, k + 1
        for k in range(alone, len(sizes), _BATCH):
            yield k, min(k + _BATCH, len(sizes))

    def _solve(self, first: int, last: int) -> None:
        batch, shares = self._whole.part(first, last), self._shares[first:last]
        problem = NearestProblem.build(
            batch.pairs, batch.values, batch.pi, batch.bounds, batch.weights
        )
        input_error = normalising_error(problem) if self._normalised else np.zeros(last - first)
        solution = self._solver.run(problem, batch.pi, shares.min() / 2)  # half is for rounding
        z = problem.shifted(solution.multipliers)
        np.multiply(problem.constraints.forward, solution.x, out=self._solved[0][batch.where])
        np.multiply(problem.constraints.backward, solution.x, out=self._solved[1][batch.where])
        np.greater(z, 0, out=self._positive[batch.where])
        bounds = self.error_bound[first:last]
        bounds[:] = error_bounds(problem, solution, z, input_error)
        self.n_iter[first:last] = solution.n_iter
        certified = self._solver.certified
        if certified and last - first == 1 and bounds[0] > shares[0]:
            bounds[0] = min(bounds[0], enclosure_bound(problem, solution, z, input_error[0]))
            if bounds[0] > shares[0]:
                self._refine(first, batch, problem, solution, input_error[0])
        self.converged[first:last] = bounds <= shares if certified else solution.converged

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
        return _norms(whole.pairs.indptr[whole.bounds], *self._solved, *whole.values)

    def pieces(self) -> np.ndarray:
        """The connected pieces of each block's exact optimum, whose zeros the multipliers mark."""
        pairs = self._whole.pairs
        lower = np.arange(pairs.n)
        _join(pairs.indptr, pairs.j, self._positive, lower)
        return np.add.reduceat(lower == np.arange(pairs.n), self._whole.bounds[:-1], dtype=int)


@compiled(fastmath={"reassoc"})
def _norms(
    starts: np.ndarray, p_ij: np.ndarray, p_ji: np.ndarray, a_ij: np.ndarray, a_ji: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    distances, sizes = np.empty(len(starts) - 1), np.empty(len(starts) - 1)
    for k in range(len(sizes)):
        distance = size = 0.0
        for pair in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            distance += (p_ij[pair] - a_ij[pair]) ** 2 + (p_ji[pair] - a_ji[pair]) ** 2
            size += a_ij[pair] ** 2 + a_ji[pair] ** 2
        distances[k], sizes[k] = np.sqrt(distance), np.sqrt(size)
    return distances, sizes


@compiled()
def _join(indptr: np.ndarray, j: np.ndarray, linked: np.ndarray, lower: np.ndarray) -> None:
    """Union and find: only the lowest state of each connected piece stays its own `lower`."""

    def lowest(state: int) -> int:
        while lower[state] != state:
            lower[state] = lower[lower[state]]
            state = lower[state]
        return state

    for i in range(len(lower)):
        own = lowest(i)
        for pair in range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1])):
            if linked[pair] and lower[np.uint32(j[pair])] != own:
                other = lowest(int(j[pair]))
                lower[max(own, other)] = min(own, other)
                own = min(own, other)
