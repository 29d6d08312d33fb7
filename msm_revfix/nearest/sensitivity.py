"""How much a chain must change when its stationary vector does."""

from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import (
    probability_vector,
    stationarity_residual,
    stochastic_matrix,
)
from msm_revfix.core.chains.classes import closed_classes
from msm_revfix.core.messages import InputError
from msm_revfix.nearest.pairs import MAX_FULL_SUPPORT


def perturbation_lower_bound(P: Any, pi: Any, new_pi: Any, *, norm: float = np.inf) -> float:
    """A lower bound on `|Q - P|` for every chain `Q` whose stationary vector is `new_pi`.

    With `Z` the inverse of `I - P + 1 pi`, the bound is `|d| / (|Z| |new_pi|)` for the row
    vector `d = new_pi - pi` (Durastante, Gnazzo and Meini, arXiv:2505.16762). Row vectors are
    measured as one-row matrices, as the identity `d = new_pi (Q - P) Z` behind it requires.

    Args:
        P: a stochastic matrix with one closed class.
        pi: its stationary vector.
        new_pi: the changed stationary vector.
        norm: the induced matrix norm: 1, 2 or `numpy.inf`.

    Returns:
        The bound, in that norm.

    Example:
        >>> round(mr.perturbation_lower_bound(np.full((2, 2), 0.5), [0.5, 0.5], [0.6, 0.4]), 6)
        0.2
    """
    if norm not in (1, 2, np.inf):
        raise InputError(
            f"norm must be 1, 2 or numpy.inf, got {norm!r}.", argument="norm", value=norm
        )
    matrix = stochastic_matrix(P, "P")
    pi = probability_vector(pi, "pi")
    new_pi = probability_vector(new_pi, "new_pi")
    n = matrix.shape[0]
    if len(pi) != n or len(new_pi) != n:
        raise ValueError(f"pi and new_pi need {n} entries each, one for each state of P.")
    if n > MAX_FULL_SUPPORT:
        raise ValueError(f"The bound needs a dense inverse: at most {MAX_FULL_SUPPORT:,} states.")
    if len(closed_classes(matrix)[0]) > 1:
        raise InputError("P has several closed classes. Take the bound for each.", argument="P")
    if stationarity_residual(matrix, pi) > 1e-6:
        raise InputError(
            "pi is not stationary for P. Use stationary_distribution(P).", argument="pi"
        )
    fundamental = np.linalg.inv(np.eye(n) - matrix.toarray() + pi)
    change = np.linalg.norm([new_pi - pi], norm)
    return float(change / (np.linalg.norm(fundamental, norm) * np.linalg.norm([new_pi], norm)))
