"""Checks of numbers, matrices and probability vectors: those of the user, and our own results."""

from collections.abc import Collection
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, safely_cast_index_arrays

from msm_revfix.core.linalg.matrices import (
    Matrix,
    as_csr,
    csr_from_dense,
    locate,
    row_sums,
    scale_rows,
)
from msm_revfix.core.messages import InputError, either, option

# The largest state label. Tables with an entry for every label then stay below 100 MB.
MAX_LABEL = 10_000_000
# How far probabilities may sum from 1. It admits those that were computed in single precision.
ROW_SUM_TOLERANCE = 1e-6
# A row that misses 1 by more than this is taken as wrong, however few digits it was printed with.
_LARGEST_ROUNDING = 0.05


def whole_number(value: Any, name: str, minimum: int = 1, *, unless: str = "") -> int:
    """Return `value` as an int, or say why it is not one of at least `minimum`."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or int(value) < minimum:
        raise _refusal(name, value, f"a whole number of at least {minimum}, got {value!r}", unless)
    return int(value)


def positive_number(value: Any, name: str, *, unless: str = "") -> float:
    """Return `value` as a float, or say why it is not finite and positive."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise _refusal(name, value, f"a positive number, got {value!r}", unless)
    return float(value)


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return `value` if it is among `choices`, which are strings, booleans or None."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        shown = repr(value) if np.ndim(value) == 0 else "an array"
        raise _refusal(name, value, f"one of {', '.join(map(repr, choices))}; got {shown}")
    return value


def _refusal(name: str, value: Any, wanted: str, unless: str = "") -> InputError:
    """The error for a value that is not as `wanted`. `unless` names another that is allowed."""
    subject = _spelled(name)
    if unless:
        subject += f", unless {unless},"
    return _fault(name, value, f"{subject} must be {wanted}.")


def _spelled(name: str) -> str:
    return option(name) if name.isidentifier() else name


def _fault(name: str, value: Any, message: str) -> InputError:
    """An `InputError`. `name` is an argument's, or a description like "The count matrix"."""
    return InputError(message, argument=name if name.isidentifier() else None, value=value)


def square_matrix(matrix: Any, name: str, *, allow_negative: bool = False) -> csr_array:
    """Copy a dense or sparse matrix to sorted float64 CSR without stored zeros."""
    fault = partial(_fault, name, matrix)
    if not issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise fault(f"{name} must be square, but its rows differ in length.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise fault(f"{name} must be a square matrix with states, got shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise fault(f"{name} must hold real numbers, got dtype {matrix.dtype}.")
    if matrix.shape[0] > MAX_LABEL + 1:
        raise fault(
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
    good = np.isfinite(result.data)
    if not allow_negative:
        good &= result.data > 0  # No zeros are stored.
    if not good.all():
        first = int(np.argmin(good))
        wanted = "finite" if allow_negative else "finite and not negative"
        raise fault(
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
            advice = either("Pass its transpose.", "Pass --transpose.")
            raise _fault(name, matrix, f"The columns of {name} sum to 1, not its rows. {advice}")
        advice = either("give counts to RiemannianReversibleMSM.fit_from_counts", "pass --counts")
        raise _fault(
            name,
            matrix,
            f"Row {worst} of {name} sums to {sums[worst]:.9g}, not 1. Divide each row by its sum, "
            f"or {advice}.",
        )
    return result


def probability_vector(vector: Any, name: str, *, must_sum_to_one: bool = True) -> np.ndarray:
    """Copy a vector of probabilities to float64 and normalise it."""
    fault = partial(_fault, name, vector)
    name = _spelled(name)
    try:
        result = np.array(vector, dtype=np.float64)
    except (TypeError, ValueError):
        raise fault(f"{name} must be a vector of numbers.") from None
    if result.ndim != 1 or result.size == 0:
        raise fault(f"{name} must be a vector, one entry a state; got shape {result.shape}.")
    good = (result >= 0) & (result <= 1)
    if not good.all():
        first = int(np.argmin(good))
        raise fault(f"{name}[{first}] is {result[first]:g}; probabilities lie in [0, 1].")
    total = result.sum()
    if total == 0 or (must_sum_to_one and abs(total - 1) > ROW_SUM_TOLERANCE):
        raise fault(f"{name} sums to {total:.9g}, not 1. Divide it by its sum.")
    return result if abs(total - 1) < 1e-14 else result / total


def rounding_allowance(values: np.ndarray, n_terms: int) -> float:
    """How far a sum of `n_terms` such values can be from 1 through their printed digits alone."""
    allowance = ROW_SUM_TOLERANCE
    # An even sample of the values shows their digits as well as all of them do.
    size = np.abs(values[:: max(len(values) // 100_000, 1)])
    size = size[size > 1e-300]
    mantissas = size / 10 ** np.floor(np.log10(size))
    for digits in range(12):
        if _has_decimals(size, digits):  # as by %.3f
            allowance = max(allowance, 0.5 * n_terms * 10.0**-digits)
        if digits < 8 and _has_decimals(mantissas, digits):  # as by %.3e or %g
            allowance = max(allowance, 0.5 * 10.0**-digits)
    return min(allowance, _LARGEST_ROUNDING) + 1e-12


def _has_decimals(values: np.ndarray, digits: int) -> bool:
    """Whether all the values have at most so many digits after the decimal point."""
    return bool(np.allclose(values, np.round(values, digits), rtol=1e-14, atol=0))


def matrix_kind(matrix: csr_array) -> str:
    """Tell what a matrix holds: "transitions", "transposed" transitions, or "counts".

    It is "unclear" if the rows sum to nearly 1, but not within the rounding of their digits.
    """
    allowance = rounding_allowance(matrix.data, matrix.shape[0])
    rows, columns = (np.abs(matrix.sum(axis=axis) - 1) for axis in (1, 0))
    columns_fit_far_better = columns.max() < 1e-12 and rows.max() > 1e-3
    if rows.max() <= allowance and not columns_fit_far_better:
        return "transitions"
    whole = not np.any(matrix.data % 1)
    if columns.max() <= allowance:
        return "transposed"
    return "counts" if whole or np.median(rows) > 0.5 else "unclear"


def detailed_balance_residual(matrix: Matrix, pi: np.ndarray) -> float:
    """The largest row sum of `|pi_i P_ij - pi_j P_ji|`."""
    flux = scale_rows(as_csr(matrix), pi)
    return float(row_sums(abs(flux - flux.T)).max())


def stationarity_residual(matrix: Matrix, pi: np.ndarray) -> float:
    return float(np.abs(pi @ matrix - pi).max())


def stochasticity_residual(matrix: Matrix) -> float:
    return float(np.abs(matrix.sum(axis=1) - 1).max())


def require_finite(frames: np.ndarray, name: str, offset: int = 0, file: Any = None) -> None:
    """Raise an error that names the first row of `frames` with NaN or infinity."""
    good = np.isfinite(frames).all(axis=1)
    if not good.all():
        raise InputError(
            f"{name} has NaN or infinite features at frame {offset + good.argmin()}. "
            "If the simulation blew up there, cut the trajectory before that frame.",
            file=file,
        )
