"""Eigenvalues as the times of slow processes."""

import numpy as np

from msm_revfix.chains.spectra import timescales


def relaxation_times(values: np.ndarray, lagtime: float) -> np.ndarray:
    """0 for a negative eigenvalue: that is an oscillation, and not a slow process."""
    return timescales(np.maximum(values, 0), lagtime)
