"""Solving a block-diagonal chain: large blocks one by one, small ones many at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from msm_revfix.chains.checks import one_of, positive_number, whole_number
from msm_revfix.nearest.gram import SMALL_BLOCK
from msm_revfix.nearest.newton import solve_newton
from msm_revfix.nearest.pairs import Pairs
from msm_revfix.nearest.plain import solve_plain
from msm_revfix.nearest.problem import Problem, Solution, squared_errors
from msm_revfix.nearest.riemannian import solve_riemannian

SOLVERS = ("riemannian", "newton", "riemannian-plain")
_BATCH = 500

PairValues = tuple[np.ndarray, np.ndarray]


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

    def run(self, problem: Problem, pi: np.ndarray, tol: float) -> Solution:
        if self.name == "newton":
            return solve_newton(problem, tol, self.max_iter)
        if self.name == "riemannian":
            return solve_riemannian(problem, pi, tol, self.max_iter)
        rng = np.random.default_rng(self.random_state)
        return solve_plain(problem, pi, self.tol, self.max_iter, rng)


class BlockSolution:
    """The nearest reversible chain of each block, with one entry a block in each diagnostic."""

    def __init__(
        self,
        pairs: Pairs,
        values: PairValues,
        pi: np.ndarray,
        bounds: np.ndarray,
        weights: PairValues | None,
        solver: Solver,
    ) -> None:
        self._pairs, self._values, self._pi, self._bounds = pairs, values, pi, bounds
        self._weights, self._solver = weights, solver
        n_blocks = len(bounds) - 1
        self._solved = (np.empty(len(pairs)), np.empty(len(pairs)))
        self._positive = np.empty(len(pairs), dtype=bool)
        self.n_iter = np.zeros(n_blocks, dtype=int)
        self.error_bound = np.zeros(n_blocks)
        self.converged = np.zeros(n_blocks, dtype=bool)
        # Each block gets an equal share of tol, so that the whole matrix meets it too.
        self._share = solver.tol / np.sqrt(n_blocks)
        for first, last in self._groups():
            self._solve(first, last)
            if last - first > 1:  # a hard block must not spoil its batch
                for k in (first + np.flatnonzero(~self.converged[first:last])).tolist():
                    self._solve(k, k + 1)

    def _groups(self) -> Iterator[tuple[int, int]]:
        """Ranges of blocks to solve together. The blocks come largest first."""
        sizes = np.diff(self._bounds)
        alone = np.count_nonzero(sizes > SMALL_BLOCK) if self._solver.certified else len(sizes)
        for k in range(alone):
            yield k, k + 1
        for k in range(alone, len(sizes), _BATCH):
            yield k, min(k + _BATCH, len(sizes))

    def _solve(self, first: int, last: int) -> None:
        start, stop = self._bounds[first], self._bounds[last]
        bounds, pi = self._bounds[first : last + 1] - start, self._pi[start:stop]
        pairs, where = self._pairs.block(start, stop)
        values = (self._values[0][where], self._values[1][where])
        weights = None
        if self._weights is not None:
            # With every weight at least 1, the certificate bounds the Frobenius error as well.
            forward, backward = self._weights[0][where], self._weights[1][where]
            smallest = min(forward.min(), backward.min(where=backward > 0, initial=np.inf))
            weights = (forward / smallest, backward / smallest)
        problem = Problem.build(pairs, values, pi, bounds, weights)
        solution = self._solver.run(problem, pi, self._share)
        z = problem.shifted(solution.multipliers)
        self._solved[0][where] = problem.constraints.forward * solution.x
        self._solved[1][where] = problem.constraints.backward * solution.x
        self._positive[where] = z > 0
        errors = np.add.reduceat(squared_errors(solution.x, z), pairs.indptr[bounds[:-1]])
        # The computed gap can round to zero, but the entries are no better than their last digits.
        rounding = 1e-15 * np.sqrt(np.diff(bounds))
        self.error_bound[first:last] = np.maximum(np.sqrt(errors), rounding)
        self.n_iter[first:last] = solution.n_iter
        certain = np.sqrt(errors) <= self._share
        self.converged[first:last] = certain if self._solver.certified else solution.converged

    def matrix(self) -> csr_array:
        return self._pairs.matrix(*self._solved)

    def norms(self) -> tuple[np.ndarray, np.ndarray]:
        """The Frobenius norms of `P - A` and of `A`, over the support of each block."""
        (p_ij, p_ji), (a_ij, a_ji) = self._solved, self._values
        starts = self._pairs.indptr[self._bounds[:-1]]
        distance = np.add.reduceat((p_ij - a_ij) ** 2 + (p_ji - a_ji) ** 2, starts)
        return np.sqrt(distance), np.sqrt(np.add.reduceat(a_ij**2 + a_ji**2, starts))

    def pieces(self) -> np.ndarray:
        """The connected pieces of each block's exact optimum, whose zeros the multipliers mark."""
        pairs = self._pairs
        links = (self._positive.astype(float), pairs.j.copy(), pairs.indptr.astype(np.int32))
        graph = csr_array(links, shape=(pairs.n, pairs.n))
        graph.eliminate_zeros()
        _, firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)
        return np.histogram(firsts, bins=self._bounds)[0]
