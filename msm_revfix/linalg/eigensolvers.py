"""LAPACK on the symmetric form, for small chains and for most of a spectrum.

Lanczos methods on the symmetric form: for many modes, and for those near -1.
"""

from collections.abc import Callable
from contextlib import suppress
from inspect import signature

import numpy as np
from scipy.linalg import LinAlgError, eigh, eigvalsh_tridiagonal
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from msm_revfix.linalg.elimination import plan_elimination
from msm_revfix.linalg.matrices import Matrix, as_dense, factor_positive_definite

MAX_DENSE = 20_000

_RISK = 1e-10
_MOST_STEPS = 400


def all_modes(matrix: Matrix, root: np.ndarray, *, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues in ascending order, and the modes if `vectors` are wanted."""
    deflated = _deflated(matrix, root)
    if not vectors:
        return eigh(deflated, eigvals_only=True, check_finite=False)[1:], np.empty((0, 0))
    values, modes = eigh(deflated, driver="evd", check_finite=False)
    return values[1:], modes[:, 1:]


def top_modes(matrix: Matrix, root: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues in ascending order, and their modes."""
    n = len(root)
    if 5 * k < n:
        # LAPACK's choice by index can fail, or come up short, among many equal eigenvalues.
        with suppress(LinAlgError):
            top = (n - k, n - 1)
            values, modes = eigh(_deflated(matrix, root), subset_by_index=top, check_finite=False)
            if len(values) == k:
                return values, modes
    values, modes = all_modes(matrix, root, vectors=True)
    return values[-k:], modes[:, -k:]


def dense_reaches_below(matrix: Matrix, root: np.ndarray, level: float) -> bool:
    """Whether an eigenvalue lies below `level`."""
    try:
        np.linalg.cholesky(as_dense(matrix) * root[:, None] / root - level * np.eye(len(root)))
    except LinAlgError:
        return True
    return False


def _deflated(matrix: Matrix, root: np.ndarray) -> np.ndarray:
    """The symmetric form, with the stationary mode moved to -2."""
    if len(root) > MAX_DENSE:
        raise ValueError(
            f"That many eigenvalues need a dense matrix, which is limited to {MAX_DENSE:,} "
            "states. Ask for fewer."
        )
    deflated = as_dense(matrix) / root - 3 * root
    deflated *= root[:, None]
    return deflated


def lanczos_modes(
    symmetric: csr_array, root: np.ndarray, k: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `k` modes nearest to `end`, +1 or -1: by Lanczos, or by shift-invert if that is cheap."""
    plan = plan_elimination(symmetric)
    if not plan.beats_iteration(symmetric):
        with suppress(ArpackNoConvergence):
            patience = 60 if plan.work < 1e11 else None
            return _complete(lambda v: v + end * (symmetric @ v), symmetric, root, k, end, patience)
    solve = factor_positive_definite(eye_array(len(root)) * (1 + 1e-10) - end * symmetric)
    return _complete(solve, symmetric, root, k, end, None)


def _complete(
    apply: Callable, symmetric: csr_array, root: np.ndarray, k: int, end: int, patience: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """One start vector sees one copy of a repeated eigenvalue, so what remains is searched too."""
    rng, values, modes = np.random.default_rng(0), np.empty(0), np.empty((len(root), 0))

    def search(wanted: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        found = _largest(apply, np.c_[root, modes], wanted, rng, patience, tolerance)
        return np.einsum("ij,ij->j", found, symmetric @ found), found

    while not len(values) or end * (search(1, 1e-5)[0][0] - values[-1]) > 1e-13:
        new, found = search(min(k, 8) if len(values) else k, 1e-12)
        order = np.argsort(-end * np.r_[values, new], kind="stable")[:k]
        if order.max() < len(values):
            break
        values, modes = np.r_[values, new][order], np.c_[modes, found][:, order]
    return values, modes


def _largest(
    apply: Callable,
    known: np.ndarray,
    k: int,
    rng: np.random.Generator,
    patience: int | None,
    tolerance: float,
) -> np.ndarray:
    """The `k` leading modes of `apply` that are orthogonal to the `known` ones."""

    def project(vectors: np.ndarray) -> np.ndarray:
        return vectors - known @ (known.T @ vectors)

    n = len(known)
    operator = LinearOperator((n, n), lambda v: project(apply(project(v))), dtype=float)
    start, ncv = project(rng.standard_normal(n)), max(2 * k + 1, 30)
    options = {"which": "LA", "v0": start, "ncv": ncv, "maxiter": patience, "tol": tolerance}
    if "rng" in signature(eigsh).parameters:  # from SciPy 1.17, restarts are otherwise unseeded
        options["rng"] = rng
    return project(eigsh(operator, k, **options)[1])


def reaches_below(symmetric: csr_array, level: float) -> bool:
    """Whether an eigenvalue may lie below `level`. A wrong no has a chance below 1e-10.

    The bound on Lanczos' error from a random start is Kuczynski and Wozniakowski's (1992).
    """
    n = symmetric.shape[0]
    current, previous = np.random.default_rng(0).standard_normal(n), np.zeros(n)
    current /= np.linalg.norm(current)
    alphas, betas, check = [], [0.0], 5
    for step in range(1, _MOST_STEPS + 1):
        image = symmetric @ current - betas[-1] * previous
        alphas.append(image @ current)
        image -= alphas[-1] * current
        betas.append(float(np.linalg.norm(image)))
        exhausted = betas[-1] < 1e-14
        if step == check or exhausted:
            lowest = eigvalsh_tridiagonal(alphas, betas[1:-1], select="i", select_range=(0, 0))[0]
            if lowest <= level or exhausted:
                return bool(lowest <= level)
            margin = (lowest - level) / (1 - level)
            needed = int(np.log(1.648 * np.sqrt(n) / _RISK) / np.sqrt(margin) / 2 + 1.5)
            if not step < needed <= _MOST_STEPS:
                return needed > step
            check = min(needed, 2 * step)
        previous, current = current, image / betas[-1]
    return True
