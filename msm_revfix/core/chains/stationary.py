"""The stationary vector of any chain, with a small relative error in every entry.

Small and low-dimensional chains are solved by elimination, and the others by BiCGSTAB. There a
small residual alone proves nothing across a high barrier. So write the answer as `x (1 + y)` for
an estimate `x`. Then `G y = r`, where `r` is each state's relative excess of inflow and `G` is
the identity minus the time-reversed jump chain `J`. With one state pinned, `G` is an M-matrix, so
any `v > 0` with `G v >= 1` turns a residual of at most `e` into an error of at most `e max(v)`.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, issparse
from scipy.sparse.linalg import LinearOperator, bicgstab
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.chains.checks import stochastic_matrix
from msm_revfix.core.chains.classes import closed_classes
from msm_revfix.core.linalg.elimination import eliminate_dense, eliminate_sparse, plan_elimination
from msm_revfix.core.linalg.matrices import (
    block,
    block_bounds,
    block_diagonal,
    dense_block,
    entry_rows,
    keep_entries,
    restrict,
    row_sums,
    with_data,
)
from msm_revfix.core.linalg.multigrid import approximate_inverse
from msm_revfix.core.linalg.network import Network, net_outflow
from msm_revfix.core.parallel import one_thread

UNSURE = (
    "The stationary vector could not be verified to a relative 1e-8: iteration proved no such "
    "bound, and the chain is too large to eliminate. Populations across high barriers may be "
    "wrong. Supply the stationary vector, or use fewer states."
)

# The relative error that iteration must prove for every entry. The manual promises this value.
_TARGET = 1e-8
# Up to this many states, dense elimination is quicker than any other method.
_SMALL = 400
# The rounding error of one operation, relative to its result.
_EPS = float(np.finfo(float).eps)
# The most rounds of iteration, each with a new preconditioner. It limits the time that is lost
# before elimination takes over.
_ROUNDS = 6


def stationary_distribution(A: Any) -> np.ndarray:
    """The stationary vector of a transition matrix.

    Each entry is right to a relative 1e-12 for dense input and 1e-8 for sparse input, however
    small it is. If that cannot be proven for a very large sparse chain, a `ConvergenceWarning`
    says so.

    Args:
        A: a row-stochastic matrix, dense or sparse.

    Returns:
        One probability for each state. For a reducible chain it is the long-run average from a
        uniform start, which is zero on transient states.

    Example:
        >>> mr.stationary_distribution([[0.9, 0.1], [0.3, 0.7]])
        array([0.75, 0.25])
    """
    matrix = stochastic_matrix(A, "A")
    return limit_distribution(matrix, *closed_classes(matrix), dense=not issparse(A))


def limit_distribution(
    matrix: csr_array, classes: list[np.ndarray], transient: np.ndarray, *, dense: bool
) -> np.ndarray:
    """`stationary_distribution` of a checked matrix whose closed classes are known."""
    bounds = block_bounds(classes)
    recurrent = np.concatenate(classes)
    within, sure = stationary_blocks(block_diagonal(matrix, classes), bounds, dense=dense)
    mass = np.ones(matrix.shape[0])
    if len(classes) > 1 and len(transient):
        absorbed, sure_absorbed = _absorbed(matrix, transient, recurrent, dense)
        mass[recurrent] += absorbed
        sure = sure and sure_absorbed
    shares = np.add.reduceat(mass[recurrent], bounds[:-1])
    pi = np.zeros(matrix.shape[0])
    pi[recurrent] = within * np.repeat(shares / shares.sum(), np.diff(bounds))
    if not sure:
        warnings.warn(UNSURE, ConvergenceWarning, stacklevel=3)
    return pi


def _absorbed(
    matrix: csr_array, transient: np.ndarray, recurrent: np.ndarray, dense: bool
) -> tuple[np.ndarray, bool]:
    """How many walkers, one from each transient state, first arrive at each recurrent state."""
    exits = matrix[transient][:, recurrent]
    # A chain that restarts its walker on arrival is irreducible, and counts the visits.
    arrive = csr_array(row_sums(exits)[:, None])
    restart = csr_array(np.full((1, len(transient)), 1 / len(transient)))
    renewal = block_array([[restrict(matrix, transient), arrive], [restart, None]], format="csr")
    visits, sure = stationary_blocks(renewal, np.array([0, len(transient) + 1]), dense=dense)
    return visits[:-1] @ exits * (len(transient) / visits[-1]), sure


def stationary_blocks(
    matrix: csr_array, bounds: np.ndarray, *, dense: bool = False, guess: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """The stationary vectors of irreducible blocks, end to end, and whether all are verified."""
    guess = np.ones(matrix.shape[0]) if guess is None else guess
    pi = np.empty(matrix.shape[0])
    sure = True
    with np.errstate(all="ignore"):
        for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
            if dense or stop - start <= _SMALL:
                pi[start:stop] = eliminate_dense(dense_block(matrix, start, stop))
            else:
                pi[start:stop], proven = _sparse_stationary(
                    block(matrix, start, stop), guess[start:stop]
                )
                sure = sure and proven
    if not np.all(pi >= np.finfo(float).tiny):
        raise ValueError(
            "The stationary vector spans more than the 300 orders of magnitude that floating "
            "point holds. Remove or merge the rarest states."
        )
    return pi, sure


def _sparse_stationary(matrix: csr_array, guess: np.ndarray) -> tuple[np.ndarray, bool]:
    """The stationary vector of a large irreducible chain, and whether it is verified."""
    n = matrix.shape[0]
    plan = plan_elimination(matrix) if matrix.nnz < 12 * n else None
    if plan is None or not plan.beats_iteration(matrix):
        pi, bound = iterate_stationary(matrix, guess, _TARGET, max_iter=60)
        if bound <= _TARGET:
            return pi, True
        plan = plan or plan_elimination(matrix)
        if not plan.affordable:
            pi, bound = iterate_stationary(matrix, pi, _TARGET, max_iter=500)
            return pi, bound <= _TARGET
    return eliminate_sparse(matrix, plan), True


class JumpSystem:
    """The equations `G y = r` of the module's docstring, for one estimate.

    `J` is `flows` with each row divided by its state's `outflow`, and `outflow` is the left null
    vector of `G`. The diagonal of `flows` is ignored. No row or column has more than `most_links`
    entries.
    """

    def __init__(self, flows: csr_array, most_links: int, max_iter: int) -> None:
        self._network = Network(flows, np.zeros(flows.shape[0]), symmetric=False)
        self.outflow = self._network.diagonal
        self._max_iter = max_iter
        self._most_links = most_links

    def apply(self, y: np.ndarray) -> np.ndarray:
        return self._network.apply(y) / self.outflow

    def rounding(self, y: np.ndarray) -> float:
        """The most by which `apply(y)` is off, where inflow and outflow are about equal."""
        return (self._most_links + 4) * 3 * _EPS * np.abs(y).max()

    def solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """A solution, and whether it was reached within the steps allowed."""
        if np.abs(rhs).max() <= tolerance:
            return np.zeros(len(rhs)), True
        scale = np.linalg.norm(rhs)
        shape = (len(rhs), len(rhs))
        A, M = (LinearOperator(shape, f, dtype=float) for f in (self.apply, self._precondition))
        y, status = bicgstab(A, rhs / scale, rtol=tolerance / scale, maxiter=self._max_iter, M=M)
        return y * scale, status <= 0  # after a breakdown, the caller's next round is a restart

    def _precondition(self, v: np.ndarray) -> np.ndarray:
        return self._inverse(v * self.outflow)

    @cached_property
    def _inverse(self) -> Callable:
        return approximate_inverse(self._network)


@one_thread()  # the vector operations of BiCGSTAB lose more by threads than they gain
def iterate_stationary(
    matrix: csr_array, guess: np.ndarray, target: float, max_iter: int
) -> tuple[np.ndarray, float]:
    """An estimate, and a bound on its relative error that is infinite if none could be proven."""
    entering = matrix.T.tocsr()
    targets = entry_rows(entering)
    sources = entering.indices.astype(np.int32, copy=False)
    most_links = int(max(np.diff(matrix.indptr).max(), np.diff(entering.indptr).max()))
    x = guess / guess.sum()
    bound = np.inf
    amplification = np.inf
    # Started on a right-hand side that is nearly one spike, BiCGSTAB tends to break down.
    v = np.cos(np.arange(len(x)) ** 2.0) * np.sqrt(len(x))
    for attempt in range(_ROUNDS):
        inflow = entering.data * x[entering.indices]
        system = JumpSystem(with_data(entering, inflow), most_links, max_iter)
        # With the flows reversed, the net outflow is the excess of inflow.
        excess = net_outflow(targets, sources, inflow, len(x)) / system.outflow
        enough = max(float(np.linalg.norm(excess)) * 1e-12, target / (20 * amplification))
        y, solved = system.solve(excess, enough)
        # The equations leave a multiple of the answer free: keep the total at one.
        if not np.isfinite(y).all() or 1 + x @ y == 0:
            break
        improved = x * (1 + y) / (1 + x @ y)
        if improved.min() <= 0:
            improved = _spread(matrix, np.maximum(improved, 1e-6 * x))
        elif np.abs(y).max() < 0.9:
            amplification = _amplification(system, v)
            residual = np.abs(excess - system.apply(y)).max() + system.rounding(y)
            # Rounding the flows changes each rate by eps, and the answer by at most 2 n eps.
            bound = 2 * residual * amplification / (1 + y.min()) + 2 * len(x) * _EPS
            if amplification == np.inf:
                return improved, bound
        x = improved / improved.sum()
        # A preconditioner built from a poor guess can stall; the next round builds a better one.
        if bound <= target or (not solved and attempt > 1):
            break
        bound = np.inf
    return x, bound


def _spread(matrix: csr_array, x: np.ndarray) -> np.ndarray:
    """Some steps of the lazy jump chain, which correct a poor estimate and keep it positive."""
    rates = keep_entries(matrix, entry_rows(matrix) != matrix.indices)
    leaving = row_sums(rates)
    for _ in range(20):
        x = (x + x @ rates / leaving) / 2
    return x


def _amplification(system: JumpSystem, v: np.ndarray) -> float:
    """A bound on the mean number of jumps to the busiest state, from any other. Improves `v`."""
    outflow = system.outflow
    pinned = int(np.argmax(outflow))
    rhs = np.ones(len(outflow))
    rhs[pinned] -= outflow.sum() / outflow[pinned]
    for tries_left in (3, 2, 1, 0):
        image = system.apply(v)
        gain = np.delete(image, pinned).min() - system.rounding(v)
        if gain > 0.1:
            return float((v.max() - v[pinned]) / gain)
        if tries_left:
            v += system.solve(rhs - image, 0.5)[0]
    return np.inf
