"""The stationary vector of any chain, accurate entry by entry."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, issparse
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.chains.checks import stochastic_matrix
from msm_revfix.chains.classes import closed_classes
from msm_revfix.chains.matrices import (
    block,
    block_bounds,
    block_diagonal,
    dense_block,
    restrict,
    row_sums,
)
from msm_revfix.chains.stationary.elimination import (
    eliminate_dense,
    eliminate_sparse,
    plan_elimination,
)
from msm_revfix.chains.stationary.krylov import iterate_stationary

UNSURE = (
    "The stationary vector could not be verified to a relative 1e-8: iteration proved no such "
    "bound, and the chain is too large to eliminate. Populations across high barriers may be "
    "wrong. Supply the stationary vector, or use fewer states."
)

_TARGET = 1e-8
_SMALL = 400  # states below which dense elimination beats everything else


def stationary_distribution(A: Any) -> np.ndarray:
    """The stationary vector of the row-stochastic matrix `A`, dense or sparse.

    Each entry is right to a relative 1e-12 for dense input and 1e-8 for sparse input, however
    small it is. If that cannot be proven for a very large sparse chain, a `ConvergenceWarning`
    says so. For a reducible chain this is the long-run average from a uniform start: zero on
    transient states, and on each closed class the share that ends there.
    """
    matrix = stochastic_matrix(A, "A")
    return limit_distribution(matrix, *closed_classes(matrix), dense=not issparse(A))


def limit_distribution(
    matrix: csr_array, classes: list[np.ndarray], transient: np.ndarray, *, dense: bool
) -> np.ndarray:
    """`stationary_distribution` of a checked matrix whose closed classes are known."""
    bounds, recurrent = block_bounds(classes), np.concatenate(classes)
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
    pi, sure = np.empty(matrix.shape[0]), True
    with np.errstate(all="ignore"):
        for start, stop in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
            if dense or stop - start <= _SMALL:
                pi[start:stop] = eliminate_dense(dense_block(matrix, start, stop))
            else:
                pi[start:stop], proven = _sparse(block(matrix, start, stop), guess[start:stop])
                sure = sure and proven
    if not np.all(pi >= np.finfo(float).tiny):
        raise ValueError(
            "The stationary vector spans more than the 300 orders of magnitude that floating "
            "point holds. Remove or merge the rarest states."
        )
    return pi, sure


def _sparse(matrix: csr_array, guess: np.ndarray) -> tuple[np.ndarray, bool]:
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
