"""The torsion potential of butane, as in Durastante, Gnazzo and Meini (arXiv:2505.16762)."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

_A, _B, _C, _D = 2.0567, -4.0567, 0.3133, 6.4267


def butane_potential(angle: Any) -> Any:
    """`U(angle)`, a cubic in the cosine, with period 2 pi."""
    cosine = np.cos(angle)
    return _A + cosine * (_B + cosine * (_C + cosine * _D))


@register_jitable
def butane_gradient(angle: Any) -> Any:
    """The derivative of `butane_potential`."""
    cosine = np.cos(angle)
    return -np.sin(angle) * (_B + cosine * (2 * _C + cosine * 3 * _D))


def butane_populations(n_bins: int) -> np.ndarray:
    """The Boltzmann weights of equal bins of the angle, for sigma = 1."""
    angles = (np.arange(1000 * n_bins) + 0.5) * (2 * np.pi / (1000 * n_bins))
    weights = np.exp(-2 * butane_potential(angles)).reshape(n_bins, -1).sum(axis=1)
    return weights / weights.sum()
