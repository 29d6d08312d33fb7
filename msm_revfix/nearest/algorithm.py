"""`nearest_reversible`, which is Algorithm 1 of Durastante, Gnazzo and Meini (arXiv:2505.16762).

It sets the transient states aside, solves each closed class, and puts the matrix together again.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.chains.checks import (
    one_of,
    probability_vector,
    square_matrix,
    stochastic_matrix,
)
from msm_revfix.core.chains.classes import closed_classes, connected_sets
from msm_revfix.core.chains.stationary import limit_distribution
from msm_revfix.core.linalg.matrices import (
    block_bounds,
    block_diagonal,
    embed,
    entry_rows,
    keep_entries,
    locate,
    restrict,
)
from msm_revfix.core.messages import InputError, option
from msm_revfix.nearest.blocks import BlockSolution, Solver
from msm_revfix.nearest.pairs import SUPPORTS, Pairs, PairValues, check_mask
from msm_revfix.nearest.precise import Batch
from msm_revfix.nearest.result import NearestResult, unconverged_message


def nearest_reversible(
    A: Any,
    pi: Any = None,
    *,
    support: Any = "full",
    weights: Any = None,
    solver: str = "riemannian",
    split_classes: bool = True,
    allow_negative: bool = False,
    tol: float | None = None,
    max_iter: int = 500,
    random_state: Any = 0,
) -> NearestResult:
    """The reversible stochastic matrix nearest to `A`, with stationary vector `pi`.

    Minimises `sum(weights * (P - A)**2)`. The rows of transient states stay as they are.

    Args:
        A: a row-stochastic matrix, dense or sparse. The result is of the same kind.
        pi: the stationary vector to impose; by default that of `A`. It need not be stationary
            for `A`. It may be zero only on transient states; any that it gives weight to are
            solved with the states they are linked to.
        support: where `P` may be positive: "full", "observed" (where `A` or its transpose is
            not zero, and the diagonal), or a symmetric boolean mask with a true diagonal.
        weights: a matrix, dense or sparse, that is positive on the support.
        solver: "riemannian", "newton" (with exact zeros), or "riemannian-plain" (the
            paper's own settings, a baseline).
        split_classes: solve each closed class alone; if false, `P` may link them.
        allow_negative: accept negative entries in `A`. Then `pi` must be given.
        tol: the `error_bound` to reach, by default 1e-9. For "riemannian-plain" it is the
            gradient norm, by default 1e-6.
        max_iter: the most steps for a class. Stopping there gives a valid reversible matrix
            and a `ConvergenceWarning`.
        random_state: seeds the random start of "riemannian-plain". The others use none.

    Returns:
        The matrix, its stationary vector, and how near it is to `A` and to the exact optimum.

    Example:
        >>> cycle = [[0.2, 0.8, 0.0], [0.0, 0.2, 0.8], [0.8, 0.0, 0.2]]
        >>> mr.nearest_reversible(cycle).transition_matrix[0].round(6)
        array([0.2, 0.4, 0.4])
    """
    method = Solver.choose(solver, tol, max_iter, random_state)
    matrix = stochastic_matrix(A, "A", allow_negative=True)
    _check_signs(matrix, allow_negative, pi)
    n = matrix.shape[0]
    classes, transient = closed_classes(matrix)
    if pi is not None:
        pi = probability_vector(pi, "pi")
        classes, transient = _classes_under(pi, matrix, classes, transient)
    groups = classes if split_classes else [np.sort(np.concatenate(classes))]
    inner = block_diagonal(matrix, groups)
    pairs = _support_pairs(support, inner, groups, n)
    pair_weights = None if weights is None else _pair_weights(weights, pairs, groups, n)
    if pi is None:
        pi = limit_distribution(matrix, classes, transient, dense=not issparse(A))

    states = np.concatenate(groups)
    whole = Batch(pairs, pairs.values(inner), pi[states], block_bounds(groups), pair_weights)
    solution = BlockSolution(whole, method, normalised=False)
    nearest = embed(solution.matrix(), states, n)
    if len(transient):
        nearest = nearest + keep_entries(matrix, np.isin(entry_rows(matrix), transient))
    distance = float(np.sqrt(np.sum((nearest - matrix).data ** 2)))
    result = NearestResult(
        transition_matrix=nearest if issparse(A) else nearest.toarray(),
        stationary_distribution=pi,
        distance=distance,
        relative_distance=distance / float(np.sqrt(np.sum(matrix.data**2))),
        converged=bool(solution.converged.all()),
        n_iter=int(solution.n_iter.max()),
        error_bound=float(np.linalg.norm(solution.error_bound)),
        classes=classes,
        transient_states=transient,
        n_pieces=int(solution.pieces().sum()),
    )
    if not result.converged:
        message = unconverged_message(result.n_iter, result.error_bound)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _check_signs(matrix: csr_array, allow_negative: bool, pi: Any) -> None:
    lowest = int(np.argmin(matrix.data))
    if matrix.data[lowest] < 0 and not (allow_negative and pi is not None):
        raise InputError(
            f"A holds the negative entry {matrix.data[lowest]:g} at {locate(matrix, lowest)}. If "
            f"that is intended, pass {option('allow_negative', True)} and give {option('pi')}.",
            argument="A",
        )


def _classes_under(
    pi: np.ndarray, matrix: csr_array, classes: list[np.ndarray], transient: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The classes and transient states when `pi` is imposed."""
    fault = partial(InputError, argument="pi", value=pi)
    name = option("pi")
    if len(pi) != matrix.shape[0]:
        raise fault(f"{name} has {len(pi)} entries, but A has {matrix.shape[0]} states.")
    empty = np.flatnonzero(pi == 0)
    wrong = np.setdiff1d(empty, transient)
    if len(wrong):
        raise fault(
            f"{name} is zero on state {wrong[0]}, which is recurrent in A. Give it a positive "
            "probability, or remove it from A."
        )
    if len(empty) == len(transient):
        return classes, transient
    weighted = np.flatnonzero(pi)
    return [weighted[s] for s in connected_sets(restrict(matrix, weighted), directed=False)], empty


def _support_pairs(support: Any, inner: csr_array, groups: list[np.ndarray], n: int) -> Pairs:
    """Check a user's support, and return its pairs within the `groups` of states."""
    if isinstance(support, str):
        return Pairs.named(one_of(support, "support", SUPPORTS), inner, block_bounds(groups))
    return Pairs.observed(block_diagonal(check_mask(support, n), groups))


def _pair_weights(weights: Any, pairs: Pairs, groups: list[np.ndarray], n: int) -> PairValues:
    """Check a user's matrix of weights, and return its values on the `pairs`."""
    fault = partial(InputError, argument="weights", value=weights)
    if isinstance(weights, str):
        raise fault(
            f"weights must be a matrix, got {weights!r}. For count weights, use "
            "RiemannianReversibleMSM(weights='counts').fit_from_counts."
        )
    matrix = square_matrix(weights, "weights")
    if matrix.shape[0] != n:
        raise fault(f"weights has shape {matrix.shape}, but A has {n} states.")
    forward, backward = pairs.values(block_diagonal(matrix, groups))
    missing = np.flatnonzero((forward == 0) | ((backward == 0) & (pairs.i != pairs.j)))
    if len(missing):
        i, j = np.concatenate(groups)[[pairs.i[missing[0]], pairs.j[missing[0]]]]
        raise fault(
            f"weights is zero between states {i} and {j}. It must be positive on the whole "
            "support, in both directions and on the diagonal."
        )
    return forward, backward
