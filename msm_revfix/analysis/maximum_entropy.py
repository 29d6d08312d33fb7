"""The least tilt of populations that meets measured averages (Cesari, Reisser and Bussi 2018)."""

import numpy as np
from scipy.special import logsumexp

_TOLERANCE, _MOST_STEPS = 1e-12, 200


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
