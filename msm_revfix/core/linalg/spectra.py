"""Eigenvalues and eigenvectors of reversible chains, through the symmetric form.

The stationary mode is known, so it is projected out and put first exactly. That keeps it apart
from a second eigenvalue that is 1 to within rounding. A few slow modes of a large chain come from
LOBPCG, many modes and those near -1 from Lanczos' method, and the rest from LAPACK.
"""

from collections.abc import Callable
from contextlib import suppress
from inspect import signature

import numpy as np
from scipy.linalg import LinAlgError, eigh, eigvalsh_tridiagonal
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from msm_revfix.core.linalg.elimination import plan_elimination
from msm_revfix.core.linalg.lobpcg import BlockIteration, Series, block_width
from msm_revfix.core.linalg.matrices import (
    Matrix,
    as_csr,
    as_dense,
    entry_rows,
    factor_positive_definite,
    with_data,
)
from msm_revfix.core.parallel import one_thread

Eigenpairs = tuple[np.ndarray, np.ndarray]
# Relative accuracies of `1 - eigenvalue`. The error of a vector is the square root of that of its
# value, so the first gives vectors to 1e-9. The second is for values alone, and the third is that
# of a rough estimate.
FULL_ACCURACY = 1e-18
VALUE_ACCURACY = 1e-12
_ROUGH = 1e-3
# The states up to which a dense solver is quicker than even a rough iteration, and those up to
# which it is quicker than Lanczos' method.
SMALL = 250
_MEDIUM = 700
# The widest block and the most steps of LOBPCG. The cost of a step grows with the square of the
# width, and beyond these limits another solver takes over.
_WIDEST_BLOCK = 40
_MOST_STEPS = 200
# The leading eigenvectors whose entries on very rare states are recomputed. Each costs a solve.
_REFINED = 20
# The most states of a dense matrix, which then takes 3.2 GB.
MAX_DENSE = 20_000
# `reaches_below` misses an eigenvalue with this probability. If that would take more than so many
# steps, it answers that there may be one.
_RISK = 1e-10
_MOST_LANCZOS_STEPS = 400


def slow_modes(
    matrix: Matrix,
    pi: np.ndarray,
    k: int,
    *,
    start: np.ndarray | None = None,
    accuracy: float = FULL_ACCURACY,
    series: Series | None = None,
) -> Eigenpairs:
    """The `k` largest eigenvalues by sign, 1 first, and right eigenvectors as in `eigenpairs`.

    Each `1 - value` is right to about the relative `accuracy`, as far as rounding allows, and each
    vector to about its square root. `start` holds columns that nearly span the eigenvectors,
    slowest first, such as those of a similar chain. A poor one costs time and nothing else.
    Calls that pass the same `series` share their work.
    """
    values, modes = _slowest(matrix, pi, min(k, len(pi)) - 1, start, accuracy, series)
    return _with_stationary(matrix, pi, values, modes)


def eigenvalues(
    matrix: Matrix, pi: np.ndarray, k: int, *, start: np.ndarray | None = None
) -> np.ndarray:
    """The `k` eigenvalues of largest magnitude, in that order. `start` is as in `slow_modes`."""
    values = _largest(matrix, pi, min(k, len(pi)) - 1, start, vectors=False)[0]
    return np.r_[1.0, np.clip(values, -1, 1)]


def eigenpairs(
    matrix: Matrix, pi: np.ndarray, k: int, *, start: np.ndarray | None = None
) -> Eigenpairs:
    """`eigenvalues`, and the right eigenvectors as columns, orthonormal under `pi`."""
    values, modes = _largest(matrix, pi, min(k, len(pi)) - 1, start, vectors=True)
    return _with_stationary(matrix, pi, values, modes)


def negative_intrudes(matrix: Matrix, pi: np.ndarray, value: float) -> bool:
    """Whether an eigenvalue may lie below `-value`.

    If none does, the slow modes down to `value` are also those of largest magnitude.
    """
    if _discs_rule_out(matrix, value):
        return False
    if len(pi) <= _MEDIUM:
        return _dense_reaches_below(matrix, np.sqrt(pi), -value)
    return reaches_below(_symmetric_form(matrix, np.sqrt(pi)), -value)


def timescales(values: np.ndarray, lagtime: float) -> np.ndarray:
    """Relaxation times of eigenvalues; infinite for those of magnitude 1 up to rounding."""
    size = np.abs(values)
    with np.errstate(divide="ignore"):
        return np.where(size > 1 - 1e-14, np.inf, -lagtime / np.log(size))


def _slowest(
    matrix: Matrix,
    pi: np.ndarray,
    k: int,
    start: np.ndarray | None,
    accuracy: float,
    series: Series | None = None,
) -> Eigenpairs:
    """The `k` largest eigenvalues after the first, descending, and their symmetric modes."""
    n = len(pi)
    root = np.sqrt(pi)
    if k < 1:
        return np.empty(0), np.empty((n, 0))
    # Within a series, a fine result takes as few steps as a rough one does from a random start.
    steps = _steps_worth_trying(matrix, k, _ROUGH if series else accuracy)
    if steps:
        with one_thread():  # its products are too thin to share, and waking threads doubles them
            begin = series.iteration if series else BlockIteration
            iteration = begin(as_csr(matrix), pi, k, start)
            if iteration.run(accuracy, steps):
                return iteration.result()
    if _suits_lanczos(matrix, k):
        values, modes = lanczos_modes(_symmetric_form(matrix, root), root, k, +1)
    else:
        values, modes = _top_modes(matrix, root, k)
    order = np.argsort(-values, kind="stable")
    return values[order], modes[:, order]


def _steps_worth_trying(matrix: Matrix, k: int, accuracy: float) -> int:
    """The steps of LOBPCG to try before another solver takes over, or 0 for none.

    It gets the time of two dense solves, provided that it is likely to finish in the time of one.
    The formulas are rough models of the two costs and of the steps needed.
    """
    n = matrix.shape[0]
    width = block_width(k)
    if n <= SMALL or width > _WIDEST_BLOCK:
        return 0
    entries = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    if accuracy < 1e-8 and entries < 12 * n and n < 10_000 and _suits_lanczos(matrix, k):
        return 0  # so few links are so quick to factor or to multiply that Lanczos wins
    steps = (n**3 / 20 + 12 * n**2) / (width * (3e4 + 30 * n + 0.7 * entries))
    likely = 4 - 0.6 * np.log10(max(accuracy, FULL_ACCURACY))
    return min(int(2 * steps), _MOST_STEPS) if steps > likely else 0


def _suits_lanczos(matrix: Matrix, k: int) -> bool:
    n = matrix.shape[0]
    return not isinstance(matrix, np.ndarray) and n > _MEDIUM and 5 * k < n


def _largest(
    matrix: Matrix, pi: np.ndarray, k: int, start: np.ndarray | None, *, vectors: bool
) -> Eigenpairs:
    """Like `_slowest`, but by magnitude."""
    root = np.sqrt(pi)
    if k < 1 or len(pi) > max(5 * k, SMALL):
        accuracy = FULL_ACCURACY if vectors else VALUE_ACCURACY
        values, modes = _slowest(matrix, pi, k, start, accuracy)
        if k < 1 or not negative_intrudes(matrix, pi, values[-1]):
            return values, modes
    if _suits_lanczos(matrix, k):  # Such a chain is large, so its slow modes were found above.
        low_values, low_modes = lanczos_modes(_symmetric_form(matrix, root), root, k, -1)
        new = low_values < values[-1] - 1e-12
        values = np.r_[values, low_values[new]]
        modes = np.c_[modes, low_modes[:, new]]
    else:
        values, modes = _all_modes(matrix, root, vectors=vectors)
    # Of two eigenvalues that differ only in sign, the positive one comes first.
    order = np.argsort(-np.abs(values) - 1e-14 * (values > 0), kind="stable")[:k]
    return values[order], modes[:, order] if vectors else modes


def _symmetric_form(matrix: Matrix, root: np.ndarray) -> csr_array:
    """`root_i P_ij / root_j`, which is symmetric if `root` is the square root of `pi`."""
    matrix = as_csr(matrix)
    return with_data(matrix, matrix.data * root[entry_rows(matrix)] / root[matrix.indices])


def _discs_rule_out(matrix: Matrix, value: float) -> bool:
    """Whether weighted Gershgorin discs rule out an eigenvalue below `-value`.

    The first try has equal weights, which gives the plain discs. Later weights let a state with no
    self-transitions borrow from those of its neighbours.
    """
    stay = matrix.diagonal()
    weight = np.ones(matrix.shape[0])
    reach = 1 - 2 * stay
    for _ in range(5):
        if weight.min() > 0 and np.all(reach <= value * weight):
            return True
        weight = reach + (1 + 1e-3) * weight
        reach = matrix @ weight - 2 * stay * weight
    return False


def _with_stationary(
    matrix: Matrix, pi: np.ndarray, values: np.ndarray, modes: np.ndarray
) -> Eigenpairs:
    """Put the stationary mode first, and turn symmetric modes into right eigenvectors.

    Each gets the sign that makes the largest entry of its symmetric mode positive.
    """
    signs = np.sign(modes[np.abs(modes).argmax(axis=0), np.arange(len(values))])
    right = np.c_[np.ones(len(pi)), modes * signs / np.sqrt(pi)[:, None]]
    values = np.r_[1.0, np.clip(values, -1, 1)]
    if pi.min() < 1e-12:
        sparse = as_csr(matrix)
        for column in range(1, min(len(values), _REFINED)):
            _refine(sparse, pi, values[column], right[:, column])
    return values, right


def _refine(matrix: csr_array, pi: np.ndarray, value: float, right: np.ndarray) -> None:
    """Recompute the entries of `right` on very rare states from `P r = value r`, in place.

    Dividing a symmetric mode by `sqrt(pi)` has magnified their rounding.
    """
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


def _all_modes(matrix: Matrix, root: np.ndarray, *, vectors: bool) -> Eigenpairs:
    """The eigenvalues in ascending order, and the modes if `vectors` are wanted."""
    deflated = _deflated(matrix, root)
    if not vectors:
        return eigh(deflated, eigvals_only=True, check_finite=False)[1:], np.empty((0, 0))
    values, modes = eigh(deflated, driver="evd", check_finite=False)
    return values[1:], modes[:, 1:]


def _top_modes(matrix: Matrix, root: np.ndarray, k: int) -> Eigenpairs:
    """The `k` largest eigenvalues in ascending order, and their modes."""
    n = len(root)
    if 5 * k < n:
        # LAPACK's choice by index can fail, or come up short, among many equal eigenvalues.
        with suppress(LinAlgError):
            top = (n - k, n - 1)
            values, modes = eigh(_deflated(matrix, root), subset_by_index=top, check_finite=False)
            if len(values) == k:
                return values, modes
    values, modes = _all_modes(matrix, root, vectors=True)
    return values[-k:], modes[:, -k:]


def _dense_reaches_below(matrix: Matrix, root: np.ndarray, threshold: float) -> bool:
    """Whether an eigenvalue lies below `threshold`, in which case Cholesky's method fails."""
    try:
        np.linalg.cholesky(as_dense(matrix) * root[:, None] / root - threshold * np.eye(len(root)))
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


def lanczos_modes(symmetric: csr_array, root: np.ndarray, k: int, end: int) -> Eigenpairs:
    """The `k` modes whose eigenvalues are nearest to `end`, which is +1 or -1.

    Lanczos' method runs on the shifted inverse if the matrix is cheap to factor, or if it fails on
    the matrix itself.
    """
    plan = plan_elimination(symmetric)
    if not plan.beats_iteration(symmetric):
        with suppress(ArpackNoConvergence):
            patience = 60 if plan.work < 1e11 else None
            return _with_repeated_values(
                lambda v: v + end * (symmetric @ v), symmetric, root, k, end, patience
            )
    solve = factor_positive_definite(eye_array(len(root)) * (1 + 1e-10) - end * symmetric)
    return _with_repeated_values(solve, symmetric, root, k, end, None)


def _with_repeated_values(
    apply: Callable, symmetric: csr_array, root: np.ndarray, k: int, end: int, patience: int | None
) -> Eigenpairs:
    """The `k` leading modes of `apply`, with every copy of a repeated eigenvalue.

    One start vector finds only one copy, so the rest of the space is searched until it holds no
    better mode.
    """
    rng = np.random.default_rng(0)
    values = np.empty(0)
    modes = np.empty((len(root), 0))

    def search(wanted: int, tolerance: float) -> Eigenpairs:
        found = _arpack(apply, np.c_[root, modes], wanted, rng, patience, tolerance)
        return np.einsum("ij,ij->j", found, symmetric @ found), found

    while not len(values) or end * (search(1, 1e-5)[0][0] - values[-1]) > 1e-13:
        new, found = search(min(k, 8) if len(values) else k, 1e-12)
        order = np.argsort(-end * np.r_[values, new], kind="stable")[:k]
        if order.max() < len(values):
            break
        values = np.r_[values, new][order]
        modes = np.c_[modes, found][:, order]
    return values, modes


def _arpack(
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
    start = project(rng.standard_normal(n))
    ncv = max(2 * k + 1, 30)
    options = {"which": "LA", "v0": start, "ncv": ncv, "maxiter": patience, "tol": tolerance}
    if "rng" in signature(eigsh).parameters:  # from SciPy 1.17, restarts are otherwise unseeded
        options["rng"] = rng
    return project(eigsh(operator, k, **options)[1])


def reaches_below(symmetric: csr_array, threshold: float) -> bool:
    """Whether an eigenvalue may lie below `threshold`. It is missed with probability 1e-10.

    The bound on Lanczos' error from a random start is Kuczynski and Wozniakowski's (1992).
    """
    n = symmetric.shape[0]
    current = np.random.default_rng(0).standard_normal(n)
    previous = np.zeros(n)
    current /= np.linalg.norm(current)
    alphas = []
    betas = [0.0]
    check = 5
    for step in range(1, _MOST_LANCZOS_STEPS + 1):
        image = symmetric @ current - betas[-1] * previous
        alphas.append(image @ current)
        image -= alphas[-1] * current
        betas.append(float(np.linalg.norm(image)))
        exhausted = betas[-1] < 1e-14
        if step == check or exhausted:
            lowest = eigvalsh_tridiagonal(alphas, betas[1:-1], select="i", select_range=(0, 0))[0]
            if lowest <= threshold or exhausted:
                return bool(lowest <= threshold)
            margin = (lowest - threshold) / (1 - threshold)
            needed = int(np.log(1.648 * np.sqrt(n) / _RISK) / np.sqrt(margin) / 2 + 1.5)
            if not step < needed <= _MOST_LANCZOS_STEPS:
                return needed > step
            check = min(needed, 2 * step)
        previous = current
        current = image / betas[-1]
    return True
