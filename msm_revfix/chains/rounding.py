"""Telling a transition matrix that was printed with few digits from a matrix of counts."""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.checks import ROW_SUM_TOLERANCE

_MOST = 0.05  # a row that misses 1 by more is wrong, however it was printed


def rounding_allowance(values: np.ndarray, n_terms: int) -> float:
    """How far a sum of `n_terms` such values can be from 1 through their printed digits alone."""
    allowance = ROW_SUM_TOLERANCE
    size = np.abs(values[:: max(len(values) // 100_000, 1)])
    size = size[size > 1e-300]
    mantissas = size / 10 ** np.floor(np.log10(size))
    for digits in range(12):
        if _ends_at(size, digits):  # as by %.3f
            allowance = max(allowance, 0.5 * n_terms * 10.0**-digits)
        if digits < 8 and _ends_at(mantissas, digits):  # as by %.3e or %g
            allowance = max(allowance, 0.5 * 10.0**-digits)
    return min(allowance, _MOST) + 1e-12


def _ends_at(values: np.ndarray, digits: int) -> bool:
    return bool(np.allclose(values, np.round(values, digits), rtol=1e-14, atol=0))


def matrix_kind(matrix: csr_array) -> str:
    """One of "transitions", "transposed", "counts", or "unclear" for rows that come near 1."""
    allowance = rounding_allowance(matrix.data, matrix.shape[0])
    rows, columns = (np.abs(matrix.sum(axis=axis) - 1) for axis in (1, 0))
    if rows.max() <= allowance and not columns.max() < 1e-12 < 1e-3 < rows.max():
        return "transitions"
    whole = not np.any(matrix.data % 1)
    if columns.max() <= allowance:
        return "transposed"
    return "counts" if whole or np.median(rows) > 0.5 else "unclear"
