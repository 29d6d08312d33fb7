"""GTH elimination (Grassmann, Taksar and Heyman, 1985), for stationary vectors and linear systems.

Nothing is subtracted, so each entry keeps its relative accuracy however small it is. States
leave in panels, which turns the work into matrix products. Diagonals are never read.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import entry_rows, restrict, with_data

# The states that are eliminated together. Wider panels make the matrix products more efficient, but
# leave more work to the plain loop within each panel.
_PANEL = 64
# The most multiplications, and the most numbers held (1.2 GB), that an elimination may take. Beyond
# these, a warning that the result is unverified serves the user better than the wait.
_MAX_WORK = 3e12
_MAX_STORAGE = 1.5e8


class Panel(NamedTuple):
    """States that are eliminated together, and how they are tied to those that remain.

    Attributes:
        stays: the inverse of the panel's own block of the Laplacian.
        visits: the visits to the removed states, per visit to each kept one.
        exits: the rates from the removed states to the kept ones. It is a view of the front.
    """

    removed: slice | np.ndarray
    kept: slice | np.ndarray
    stays: np.ndarray
    visits: np.ndarray
    exits: np.ndarray


def dense_panels(matrix: np.ndarray) -> Iterator[Panel]:
    """Eliminate all states but the last. Overwrites `matrix`."""
    n = len(matrix)
    width = _PANEL if n < 1000 else 2 * _PANEL
    for start in range(0, n - 1, width):
        stop = min(start + width, n - 1)
        parts = _eliminate_panel(matrix[start:, start:], stop - start)
        yield Panel(slice(start, stop), slice(stop, n), *parts)


def eliminate_dense(matrix: np.ndarray) -> np.ndarray:
    """The stationary vector of an irreducible chain. Overwrites `matrix`."""
    return _substitute(dense_panels(matrix), len(matrix), -1)


@dataclass(frozen=True)
class EliminationPlan:
    """An order of elimination that keeps the front small.

    The front is the states that remain and are linked to one that has been eliminated.

    Attributes:
        joins: for each state in that order, the step at which it joins the front.
        work: the multiplications that the elimination takes.
        storage: the numbers that it holds.
    """

    order: np.ndarray
    joins: np.ndarray
    work: float
    storage: float

    @property
    def affordable(self) -> bool:
        """Whether it is worth running where iteration has failed."""
        return self.work <= _MAX_WORK and self.storage <= _MAX_STORAGE

    def beats_iteration(self, matrix: csr_array) -> bool:
        """Whether elimination is likely to be quicker than iteration.

        It is for chains in few dimensions, which are also those on which iteration stalls.
        """
        return self.work <= 4000 * matrix.nnz


def plan_elimination(matrix: csr_array) -> EliminationPlan:
    """Order by reverse Cuthill-McKee, with hubs last so that they do not widen the front."""
    n = matrix.shape[0]
    graph = with_data(matrix, np.ones(matrix.nnz, dtype=np.int8))
    graph = graph + graph.T
    degree = np.diff(graph.indptr)
    hub = degree > 20 * degree.mean()
    others = np.flatnonzero(~hub)
    banded = reverse_cuthill_mckee(restrict(graph, others), symmetric_mode=True)
    order = np.concatenate((others[banded], np.flatnonzero(hub)))
    # A state joins the front when it or the first of its neighbours is eliminated.
    position = np.argsort(order).astype(np.int32)
    first = position.copy()
    np.minimum.at(first, entry_rows(graph), position[graph.indices])
    joins = first[order]
    front = np.cumsum(np.bincount(joins, minlength=n)) - np.arange(n, dtype=np.float64)
    work = float(np.sum(front**2))
    storage = front.sum() + 3 * front.max() ** 2
    return EliminationPlan(order, joins, work, storage)


def eliminate_sparse(matrix: csr_array, plan: EliminationPlan) -> np.ndarray:
    """The stationary vector of an irreducible chain."""
    return _substitute(sparse_panels(matrix, plan), matrix.shape[0], plan.order[-1])


def sparse_panels(matrix: csr_array, plan: EliminationPlan) -> Iterator[Panel]:
    """Eliminate all states but the plan's last, holding only the front as a dense array."""
    n = matrix.shape[0]
    ordered = restrict(matrix, plan.order)
    rows = entry_rows(ordered)
    columns = ordered.indices
    starts = np.arange(0, n - 1, _PANEL)
    entries = _by_panel(np.minimum(rows, columns), len(starts))
    arrivals = _by_panel(plan.joins, len(starts))
    place = np.empty(n, dtype=np.intp)
    kept = np.empty(0, dtype=np.intp)
    remainder = np.empty((0, 0))
    for start, new, arriving in zip(starts, entries, arrivals, strict=True):
        width = min(_PANEL, n - 1 - start)
        states = np.sort(np.concatenate((kept, arriving)))
        place[states] = np.arange(len(states))
        front = np.zeros((len(states), len(states)))
        front[place[rows[new]], place[columns[new]]] = ordered.data[new]
        _add_into(front, place[kept], remainder)
        kept = states[width:]
        yield Panel(plan.order[states[:width]], plan.order[kept], *_eliminate_panel(front, width))
        remainder = front[width:, width:]


def _by_panel(steps: np.ndarray, n_panels: int) -> list[np.ndarray]:
    """For each panel, the positions of the `steps` that fall within it."""
    panel = steps // _PANEL
    ends = np.cumsum(np.bincount(panel, minlength=n_panels))
    return np.split(np.argsort(panel, kind="stable"), ends)[:n_panels]


@compiled()
def _add_into(front: np.ndarray, places: np.ndarray, remainder: np.ndarray) -> None:
    """`front[np.ix_(places, places)] += remainder`, without NumPy's temporary arrays."""
    for i in range(len(places)):
        for j in range(len(places)):
            front[places[i], places[j]] += remainder[i, j]


def _eliminate_panel(front: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Remove the first `width` states, and return a `Panel`'s stays, visits and exits."""
    exits = front[:width, width:]
    factors = np.negative(front[:width, :width], order="C")
    factor_in_place(factors, exits.sum(axis=1))
    stays = _inverse(factors)
    visits = front[width:, :width] @ stays
    # The update goes a few rows at a time, so that it needs no second array as large as the front.
    for row in range(0, len(visits), 256):
        front[width + row : width + row + 256, width:] += visits[row : row + 256] @ exits
    return stays, visits, exits


@compiled(error_model="numpy", fastmath={"reassoc"})
def factor_in_place(matrix: np.ndarray, leaving: np.ndarray) -> None:
    """Factor a Laplacian, with each pivot taken as the sum of the ways out of its state.

    `matrix[i, j]` is minus the rate from `i` to `j`, and `leaving[i]` the rate from `i` to anywhere
    else. Both are overwritten. The lower triangle of `matrix` becomes the left factor, and the rest
    the right factor, whose diagonal is 1. Transposed, these are LAPACK's LU factors.
    """
    for k in range(len(leaving)):
        onward = matrix[k, k + 1 :]
        pivot = leaving[k]
        for j in range(len(onward)):
            pivot -= onward[j]
        matrix[k, k] = pivot
        _divide(onward, pivot)
        for i in range(k + 1, len(leaving)):
            if matrix[i, k] != 0:
                leaving[i] -= matrix[i, k] * (leaving[k] / pivot)
                _subtract_multiple(matrix[i, k + 1 :], matrix[i, k], onward)


@compiled()
def _inverse(factors: np.ndarray) -> np.ndarray:
    """The inverse of a Laplacian from `factor_in_place`, by forward and backward substitution.

    No entry off the factors' diagonal is positive, so nothing cancels. LAPACK's inverse would not
    skip the zeros of a sparse chain, and its threads can stall on so small a matrix.
    """
    n = len(factors)
    result = np.zeros((n, n))
    for k in range(n):
        result[k, k] = 1.0
        for j in range(k):
            if factors[k, j] != 0:
                _subtract_multiple(result[k, : j + 1], factors[k, j], result[j])
        _divide(result[k, : k + 1], factors[k, k])
    for k in range(n - 2, -1, -1):
        for j in range(k + 1, n):
            if factors[k, j] != 0:
                _subtract_multiple(result[k], factors[k, j], result[j])
    return result


@compiled()
def _subtract_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] -= factor * source[j]


@compiled(error_model="numpy")
def _divide(target: np.ndarray, divisor: float) -> None:
    for j in range(len(target)):
        target[j] /= divisor


def _substitute(panels: Iterable[Panel], n: int, last: int) -> np.ndarray:
    """The stationary vector, by going back through the panels from the `last` state."""
    pi = np.zeros(n)
    pi[last] = 1.0
    for removed, kept, visits in reversed([(p.removed, p.kept, p.visits) for p in panels]):
        pi[removed] = pi[kept] @ visits
        largest = pi[removed].max()
        if largest > 1e50:  # Rescale long before anything can overflow.
            pi /= largest
    return pi / pi.sum()
