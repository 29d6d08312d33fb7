"""LAPACK on the symmetric form, for small chains and for most of a spectrum."""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, eigh

from msm_revfix.chains.matrices import Matrix, as_dense

MAX_DENSE = 20_000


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


def reaches_below(matrix: Matrix, root: np.ndarray, level: float) -> bool:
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
