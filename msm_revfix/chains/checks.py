"""Checks of numbers, matrices and probability vectors that come from the user."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, safely_cast_index_arrays

from msm_revfix.chains.matrices import csr_from_dense, locate, row_sums

MAX_LABEL = 10_000_000
ROW_SUM_TOLERANCE = 1e-6


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an int, or say why it is not one of at least `minimum`."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a float, or say why it is not finite and positive."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return `value` if it is among `choices`, which are strings, booleans or None."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        shown = repr(value) if np.ndim(value) == 0 else "an array"
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {shown}.")
    return value


def square_matrix(matrix: Any, name: str, *, allow_negative: bool = False) -> csr_array:
    """Copy a dense or sparse matrix to sorted float64 CSR without stored zeros."""
    if not issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise ValueError(f"{name} must be square, but its rows differ in length.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix with states, got shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got dtype {matrix.dtype}.")
    if matrix.shape[0] > MAX_LABEL + 1:
        raise ValueError(
            f"{name} has {matrix.shape[0]:,} states, past the limit of {MAX_LABEL + 1:,}. "
            "Remove the unused ones."
        )
    if issparse(matrix):
        result = csr_array(matrix.astype(np.float64, copy=True))
        result.sum_duplicates()
        result.eliminate_zeros()
        if result.nnz < 2**31:  # less memory, and one compiled version of each loop
            result.indices, result.indptr = safely_cast_index_arrays(result)
    else:
        result = csr_from_dense(matrix)
    good = (
        np.isfinite(result.data) if allow_negative else (result.data > 0) & (result.data < np.inf)
    )
    if not good.all():
        first = int(np.argmin(good))
        wanted = "finite" if allow_negative else "finite and not negative"
        raise ValueError(
            f"{name} holds {result.data[first]:g} at {locate(result, first)}; "
            f"its entries must be {wanted}."
        )
    return result


def stochastic_matrix(matrix: Any, name: str, *, allow_negative: bool = False) -> csr_array:
    """Like `square_matrix`, for a matrix whose rows must sum to 1."""
    result = square_matrix(matrix, name, allow_negative=allow_negative)
    sums = row_sums(result)
    worst = int(np.argmax(np.abs(sums - 1)))
    if abs(sums[worst] - 1) > ROW_SUM_TOLERANCE:
        if np.abs(result.sum(axis=0) - 1).max() <= ROW_SUM_TOLERANCE:
            raise ValueError(f"The columns of {name} sum to 1, not its rows. Pass its transpose.")
        raise ValueError(
            f"Row {worst} of {name} sums to {sums[worst]:.9g}, not 1. Divide each row by its "
            "sum, or give counts to RiemannianReversibleMSM.fit_from_counts."
        )
    return result


def probability_vector(vector: Any, name: str, *, must_sum_to_one: bool = True) -> np.ndarray:
    """Copy a vector of probabilities to float64 and normalise it."""
    try:
        result = np.array(vector, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a vector of numbers.") from None
    if result.ndim != 1 or result.size == 0:
        raise ValueError(f"{name} must be a vector, one entry a state; got shape {result.shape}.")
    good = (result >= 0) & (result <= 1)
    if not good.all():
        first = int(np.argmin(good))
        raise ValueError(f"{name}[{first}] is {result[first]:g}; probabilities lie in [0, 1].")
    total = result.sum()
    if total == 0 or (must_sum_to_one and abs(total - 1) > ROW_SUM_TOLERANCE):
        raise ValueError(f"{name} sums to {total:.9g}, not 1. Divide it by its sum.")
    return result if abs(total - 1) < 1e-14 else result / total
