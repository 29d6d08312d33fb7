"""Eigenvalues and eigenvectors of reversible chains, through the symmetric form.

The stationary mode is known, so it is projected out and put first exactly. That keeps it apart
from a second eigenvalue that is 1 to within rounding.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from msm_revfix.chains.matrices import (
    Matrix,
    as_csr,
    as_dense,
    entry_rows,
    factor_positive_definite,
    with_data,
)
from msm_revfix.chains.stationary.elimination import plan_elimination

MAX_DENSE = 20_000
_SMALL = 150  # states up to which a dense solver beats even a rough Lanczos estimate
_ALL_AT_ONCE = 400  # and up to which it beats an accurate one
_REFINED = 20  # leading eigenvectors whose entries on very rare states are recomputed


def eigenvalues(matrix: Matrix, pi: np.ndarray, k: int) -> np.ndarray:
    """The `k` eigenvalues of largest magnitude, in that order."""
    return _leading(matrix, pi, k, vectors=False)[0]


def eigenpairs(matrix: Matrix, pi: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """`eigenvalues`, and the right eigenvectors as columns, orthonormal under `pi`."""
    values, vectors = _leading(matrix, pi, k, vectors=True)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    right = vectors / np.sqrt(pi)[:, None]
    if pi.min() < 1e-12:
        sparse = as_csr(matrix)
        for column in range(1, min(len(values), _REFINED)):
            _refine(sparse, pi, values[column], right[:, column])
    return values, right


def slow_modes(
    matrix: Matrix,
    pi: np.ndarray,
    k: int,
    *,
    start: np.ndarray | None = None,
    accuracy: float = 1e-10,
) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest eigenvalues by sign, 1 first, and right eigenvectors as in `eigenpairs`.

    `start` holds columns that nearly span the eigenvectors, such as those of a similar chain.
    Each `1 - value` is right to the relative `accuracy`, as far as rounding allows.
    """
    n, root = len(pi), np.sqrt(pi)
    if min(k, n) <= 1:
        return np.ones(1), np.ones((n, 1))
    symmetric = _symmetric_form(matrix, root)
    if isinstance(symmetric, np.ndarray) or n <= _ALL_AT_ONCE or k > n // 5:
        values, modes = _dense(symmetric, root, vectors=True)
    else:
        values, modes = _sparse_end(symmetric, root, k - 1, +1)
    order = np.argsort(-values, kind="stable")[: k - 1]
    return np.r_[1.0, np.clip(values[order], -1, 1)], np.c_[root, modes[:, order]] / root[:, None]


def timescales(values: np.ndarray, lagtime: float) -> np.ndarray:
    """Relaxation times of eigenvalues; infinite for those of magnitude 1 up to rounding."""
    size = np.abs(values)
    with np.errstate(divide="ignore"):
        return np.where(size > 1 - 1e-14, np.inf, -lagtime / np.log(size))


def second_eigenvalue(matrix: csr_array, pi: np.ndarray) -> float:
    """The largest eigenvalue after the first, quickly: `1 - value` is good to about 1%."""
    root = np.sqrt(pi)
    symmetric = _symmetric_form(matrix, root)
    if len(pi) <= _SMALL:
        return float(_dense(symmetric, root, vectors=False)[0][-1])
    # Up to five entries a row is a line or a plane: slow to iterate on, and quick to factor.
    value = None if matrix.nnz <= 5 * len(pi) > 10_000 else _lanczos_estimate(symmetric, root)
    if value is not None:
        return value
    mode = _largest(_shift_invert(symmetric, root, +1), root, 1, ncv=5, tol=1e-2)[:, 0]
    return float(mode @ (symmetric @ mode))


def _symmetric_form(matrix: Matrix, root: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * root[:, None] / root
    return with_data(matrix, matrix.data * root[entry_rows(matrix)] / root[matrix.indices])


def _leading(
    matrix: Matrix, pi: np.ndarray, k: int, *, vectors: bool
) -> tuple[np.ndarray, np.ndarray]:
    n, root = len(pi), np.sqrt(pi)
    if min(k, n) <= 1:
        return np.ones(1), root[:, None].copy()
    symmetric = _symmetric_form(matrix, root)
    if isinstance(symmetric, np.ndarray) or n <= _ALL_AT_ONCE or k > n // 5:
        values, modes = _dense(symmetric, root, vectors=vectors)
    else:
        values, modes = _sparse_end(symmetric, root, k - 1, +1)
        if _reaches_below(symmetric, -values.min()):
            low_values, low_modes = _sparse_end(symmetric, root, k - 1, -1)
            new = low_values < values.min() - 1e-12
            values, modes = np.r_[values, low_values[new]], np.c_[modes, low_modes[:, new]]
    order = np.argsort(-np.abs(values) - 1e-14 * (values > 0), kind="stable")[: k - 1]
    leading = np.r_[1.0, np.clip(values[order], -1, 1)]
    return leading, np.c_[root, modes[:, order]] if vectors else modes


def _dense(symmetric: Matrix, root: np.ndarray, *, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    """All modes but the stationary one, in ascending order."""
    if len(root) > MAX_DENSE:
        raise ValueError(
            f"That many eigenvalues need a dense matrix, which is limited to {MAX_DENSE:,} "
            "states. Ask for fewer."
        )
    deflated = as_dense(symmetric) - 3 * np.outer(root, root)  # moves that mode to -2
    if not vectors:
        return eigh(deflated, eigvals_only=True, check_finite=False)[1:], np.empty((0, 0))
    values, modes = eigh(deflated, driver="evd", check_finite=False)
    return values[1:], modes[:, 1:]


def _start(root: np.ndarray) -> np.ndarray:
    """A fixed vector that has a part in every mode but the stationary one."""
    return _project(np.cos(np.arange(1.0, len(root) + 1) ** 2), root)


def _project(vector: np.ndarray, root: np.ndarray) -> np.ndarray:
    return vector - np.einsum("i,i", root, vector) * root


def _sparse_end(
    symmetric: csr_array, root: np.ndarray, k: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `k` modes nearest to `end`, +1 or -1: by Lanczos, or by shift-invert if that is cheap."""
    plan, ncv, modes = plan_elimination(symmetric), max(2 * k + 1, 30), None
    if not plan.beats_iteration(symmetric):
        patience = 60 if plan.work < 1e11 else None
        with suppress(ArpackNoConvergence):
            modes = _largest(
                lambda v: _project(v + end * (symmetric @ v), root), root, k, ncv, 1e-12, patience
            )
    if modes is None:
        modes = _largest(_shift_invert(symmetric, root, end), root, k, ncv, 1e-12)
    return np.einsum("ij,ij->j", modes, symmetric @ modes), modes


def _largest(
    apply: Callable, root: np.ndarray, k: int, ncv: int, tol: float, maxiter: int | None = None
) -> np.ndarray:
    operator = LinearOperator((len(root), len(root)), matvec=apply, dtype=float)
    return eigsh(operator, k, which="LA", v0=_start(root), ncv=ncv, maxiter=maxiter, tol=tol)[1]


def _shift_invert(symmetric: csr_array, root: np.ndarray, end: int) -> Callable:
    solve = factor_positive_definite(eye_array(len(root)) * (1 + 1e-10) - end * symmetric)
    return lambda v: _project(solve(_project(v, root)), root)


def _reaches_below(symmetric: csr_array, level: float) -> bool:
    """Whether an eigenvalue may lie below `level`."""
    if 2 * symmetric.diagonal().min() - 1 >= level:  # Gershgorin's discs of the chain
        return False
    start = np.cos(np.arange(1.0, symmetric.shape[0] + 1) ** 2)
    lowest = eigsh(symmetric, 1, which="SA", v0=start, tol=2e-3, return_eigenvectors=False)[0]
    return lowest - 1e-2 < level


def _lanczos_estimate(symmetric: csr_array, root: np.ndarray) -> float | None:
    """Three-term Lanczos without stored vectors; None if it does not settle."""
    current, previous = _start(root), np.zeros(len(root))
    current /= np.linalg.norm(current)
    alphas, betas = [], [0.0]
    for step in range(1, 1501):
        image = symmetric @ current
        image -= betas[-1] * previous
        alphas.append(np.einsum("i,i", image, current))
        image -= alphas[-1] * current
        image = _project(image, root)
        betas.append(np.sqrt(np.einsum("i,i", image, image)))
        if step % 20 == 0 or betas[-1] < 1e-12:
            top = (step - 1, step - 1)
            (value,), ritz = eigh_tridiagonal(alphas, betas[1:-1], select="i", select_range=top)
            if betas[-1] * abs(ritz[-1, 0]) <= max(0.1 * (1 - value), 1e-12):
                return float(value)
        previous, current = current, image / betas[-1]
    return None


def _refine(matrix: csr_array, pi: np.ndarray, value: float, right: np.ndarray) -> None:
    """Dividing by `sqrt(pi)` magnifies rounding; get those entries from `P r = value r` instead."""
    root = np.sqrt(pi)
    noisy = (pi < 1e-12) & (np.abs(right * root) < 1e-6)
    if not noisy.any():
        return
    rows = matrix[np.flatnonzero(noisy)]
    try:
        lu = splu((value * eye_array(rows.shape[0]) - rows[:, noisy]).tocsc())
    except RuntimeError:  # the rare states have this eigenvalue too, and leave the entries free
        return
    better = lu.solve(rows @ np.where(noisy, 0, right))
    if np.abs((better - right[noisy]) * root[noisy]).max() < 1e-8:
        right[noisy] = better
