"""The least tilt of populations that meets measured averages (Cesari, Reisser and Bussi 2018)."""

import numpy as np
from scipy.special import logsumexp

_TOLERANCE, _MOST_STEPS = 1e-12, 200
_FACTORS = np.geomspace(1, 100, 41)
_FEWEST = 3  # measurements, below which shrinking an estimate gains nothing (James and Stein 1961)
_MOST_MISSED = 2  # errors


def error_factor(
    pi: np.ndarray, means: np.ndarray, measured: np.ndarray, errors: np.ndarray
) -> float:
    """By how much to widen the errors, so that the tilt does not follow their noise.

    To first order, `tilted` expects the true averages to lie as far from the simulation's as the
    observables scatter between states, over this factor. It is the one that makes the measurements
    most likely, among those that still meet each of them.
    """
    if len(measured) < _FEWEST:
        return 1.0
    centred = (means - pi @ means) / errors
    variances, axes = np.linalg.eigh((centred.T * pi) @ centred)
    misses = (measured - pi @ means) / errors @ axes
    expected = 1 + np.maximum(variances, 0) / _FACTORS[:, None] ** 2
    left = np.abs(misses / expected @ axes.T).max(axis=1)
    cost = np.sum(np.log(expected) + misses**2 / expected, axis=1)
    return float(_FACTORS[np.argmin(np.where(left <= max(left[0], _MOST_MISSED), cost, np.inf))])


def tilted(
    pi: np.ndarray, means: np.ndarray, measured: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """`pi exp(-means @ a)`, normalised. `means` has a row for each state.

    Newton's method finds the `a` of least `log Z(a) + a @ measured + sum((errors * a)**2) / 2`.
    """
    with np.errstate(divide="ignore"):
        logs, misses = np.log(pi), (means - measured) / errors

    def cost(a: np.ndarray) -> float:
        return float(logsumexp(logs - misses @ a) + a @ a / 2)

    a, found = np.zeros(len(measured)), pi
    for _ in range(_MOST_STEPS):
        mean = found @ misses
        hessian = ((misses - mean).T * found) @ (misses - mean) + np.eye(len(a))
        step = np.linalg.solve(hessian, mean - a)
        if (gain := step @ (mean - a)) < _TOLERANCE:
            break
        while cost(a + step) > cost(a) - gain / 4 and gain > _TOLERANCE:
            step, gain = step / 2, gain / 2
        a = a + step
        found = np.exp(logs - misses @ a - logsumexp(logs - misses @ a))
    return found
