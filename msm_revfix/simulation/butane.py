"""The torsion potential of butane, as in Durastante, Gnazzo and Meini (arXiv:2505.16762)."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from msm_revfix.core.chains.checks import whole_number

# The paper's coefficients of the potential, for the powers 0 to 3 of the angle's cosine.
_A = 2.0567
_B = -4.0567
_C = 0.3133
_D = 6.4267


def butane_potential(angle: Any) -> Any:
    """The torsion potential `U` of butane, a cubic in the cosine of the angle.

    Args:
        angle: a number or an array, in radians.

    Returns:
        The energy at each angle.

    Example:
        >>> mr.butane_potential(np.array([0, np.pi])).round(2).tolist()
        [4.74, 0.0]
    """
    cosine = np.cos(angle)
    return _A + cosine * (_B + cosine * (_C + cosine * _D))


@register_jitable
def butane_gradient(angle: Any) -> Any:
    """The derivative of `butane_potential`, to pass to `simulate_langevin`.

    Args:
        angle: a number or an array, in radians.

    Returns:
        The slope at each angle.

    Example:
        >>> round(float(mr.butane_gradient(np.pi / 2)), 4)
        4.0567
    """
    cosine = np.cos(angle)
    return -np.sin(angle) * (_B + cosine * (2 * _C + cosine * 3 * _D))


def butane_populations(n_bins: int) -> np.ndarray:
    """The exact equilibrium populations of butane's torsion angle, simulated with `sigma=1`.

    Args:
        n_bins: the number of equal bins between 0 and 2 pi.

    Returns:
        The probability of each bin.

    Example:
        >>> mr.butane_populations(2).round(3).tolist()
        [0.5, 0.5]
    """
    n_bins = whole_number(n_bins, "n_bins")
    n_points = 1000 * n_bins  # The Boltzmann factor is integrated by the midpoint rule.
    angles = (np.arange(n_points) + 0.5) * (2 * np.pi / n_points)
    weights = np.exp(-2 * butane_potential(angles)).reshape(n_bins, -1).sum(axis=1)
    return weights / weights.sum()
