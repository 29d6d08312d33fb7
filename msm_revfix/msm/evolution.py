"""Powers of a reversible transition matrix, by whichever route is cheapest."""

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import matrix_power

from msm_revfix.chains import spectra
from msm_revfix.chains.matrices import Matrix, as_dense

DENSE_IF_NEEDED = 5000  # states up to which a sparse model is made dense without being asked


def require_small(matrix: Matrix, what: str, remedy: str) -> None:
    """Refuse to make a large sparse matrix dense for `what`."""
    if not _can_be_dense(matrix):
        raise ValueError(
            f"{what} needs a dense matrix, and this sparse model has {matrix.shape[0]:,} states, "
            f"more than {DENSE_IF_NEEDED:,}. {remedy}, or fit with sparse=False."
        )


def dense_is_cheaper(matrix: Matrix, n_steps: float) -> bool:
    """Whether so many products with a vector cost more than the whole spectrum."""
    step = 5000 + (matrix.size if issparse(matrix) else matrix.size / 3)
    return _can_be_dense(matrix) and n_steps * step > 1e5 + matrix.shape[0] ** 3 / 2


def _can_be_dense(matrix: Matrix) -> bool:
    return not issparse(matrix) or matrix.shape[0] <= DENSE_IF_NEEDED


def power(matrix: Matrix, pi: np.ndarray, k: float) -> Matrix:
    """The `k`-th power, sparse if `matrix` is."""
    if k % 1:
        require_small(matrix, "A fractional power", "Pass a whole number")
        result = _fractional(matrix, pi, np.eye(len(pi)), k)
    elif issparse(matrix) and not (k > 4 and _can_be_dense(matrix)):
        return csr_array(matrix_power(matrix, int(k)))
    else:
        result = np.linalg.matrix_power(as_dense(matrix), int(k))
    return csr_array(result) if issparse(matrix) else result


def propagate(matrix: Matrix, pi: np.ndarray, starts: np.ndarray, k: float) -> np.ndarray:
    """`starts @ matrix**k`, for one distribution or one in each row."""
    if k % 1:
        return _fractional(matrix, pi, starts, k)
    if dense_is_cheaper(matrix, k):
        return starts @ np.linalg.matrix_power(as_dense(matrix), int(k))
    backward, columns = matrix.T, starts.T
    for _ in range(int(k)):
        columns = backward @ columns
    return columns.T


def _fractional(matrix: Matrix, pi: np.ndarray, starts: np.ndarray, k: float) -> np.ndarray:
    """A fractional step exists only through the spectrum."""
    if len(pi) > spectra.MAX_DENSE:
        raise ValueError(
            f"A fractional number of lags is limited to {spectra.MAX_DENSE:,} states. Pass a whole "
            "number."
        )
    values, right = spectra.eigenpairs(matrix, pi, len(pi))
    return np.real_if_close(((starts @ right) * values.astype(complex) ** k) @ right.T * pi)


def series_by_steps(matrix: Matrix, start: np.ndarray, a: np.ndarray, n_steps: int) -> np.ndarray:
    """`start @ matrix**t @ a` for `t` below `n_steps`."""
    series = np.empty(n_steps)
    for step in range(n_steps):
        series[step], a = start @ a, matrix @ a
    return series


def series_by_modes(values: np.ndarray, amplitudes: np.ndarray, n_steps: int) -> np.ndarray:
    """`sum(amplitudes * values**t)` for `t` below `n_steps`."""
    width = int(np.sqrt(n_steps)) + 1
    within, between = (values ** (np.arange(width)[:, None] * stride) for stride in (1, width))
    return ((between * amplitudes) @ within.T).ravel()[:n_steps]
