"""Maximum-entropy reweighting of populations, so that they meet measured averages.

It follows Cesari, Reisser and Bussi (2018). In every function, `means` has a row for each state and
a column for each measurement. `misses` is `means` minus the measured values, in units of their
errors.
"""

import numpy as np
from scipy.special import logsumexp, softmax

# Newton's method stops once a step would lower the cost by less than this, which is near rounding.
# The cost is convex, so the limit on the steps is only a safeguard.
_TOLERANCE = 1e-12
_MOST_STEPS = 200
# The factors by which the errors may be widened, ten to a decade. The first changes next to
# nothing.
_FACTORS = np.geomspace(1000, 1, 31)
# With fewer measurements than this, shrinking an estimate gains nothing (James and Stein, 1961).
_FEWEST = 3
# A mean squared miss that is larger than the best by only this share counts as equally good.
_AS_GOOD = 0.02
# Measurements count as met up to this mean squared miss, in errors. Noise alone would give 1.
_MET = 2
# A state with a population below this may lie on a barrier, so it is protected from being emptied.
_RARE = 0.01


def error_factor(
    pi: np.ndarray, means: np.ndarray, measured: np.ndarray, errors: np.ndarray
) -> float:
    """The factor by which to widen the errors, so that reweighting does not follow their noise.

    A factor is allowed if it predicts the measurements that are left out about as well as any does.
    Of those, the one is taken that makes the measurements most likely. If that still misses them,
    something is amiss with them or with the simulation, and the largest allowed factor is taken.
    """
    if len(measured) < _FEWEST:
        return 1.0
    fitted = []
    left_out = []
    surprises = []
    start = np.zeros(len(measured))
    for factor in _FACTORS:
        misses = (means - measured) / (factor * errors)
        multipliers = _multipliers(pi, misses, start * factor)
        start = multipliers / factor  # The next factor starts from the same populations.
        fitted.append(factor * multipliers)  # At the optimum, these are the misses in errors.
        # One Newton step from the fit to all the measurements gives the miss of each left out.
        hessian = _hessian(_reweighted(pi, misses, multipliers), misses)
        left_out.append(fitted[-1] / np.diag(np.linalg.inv(hessian)))
        # Minus twice the log likelihood, in Laplace's approximation.
        cost = _cost(pi, misses, multipliers)
        surprises.append(np.linalg.slogdet(hessian)[1] - 2 * factor**2 * cost)
    squares = np.square(left_out)
    best = squares[squares.mean(axis=1).argmin()]
    noise = (squares - best).std(axis=1, ddof=1) / np.sqrt(len(measured))
    is_allowed = (squares - best).mean(axis=1) <= np.maximum(noise, _AS_GOOD * best.mean())
    likeliest = np.argmin(np.where(is_allowed, surprises, np.inf))
    is_met = np.mean(fitted[likeliest] ** 2) <= _MET
    return float(_FACTORS[likeliest] if is_met else _FACTORS[is_allowed].max())


def reweighted_populations(
    pi: np.ndarray, means: np.ndarray, measured: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """`pi exp(-means @ a)`, normalised, with the `a` that balances the misses and the entropy."""
    misses = (means - measured) / errors
    return _reweighted(pi, misses, _multipliers(pi, misses, np.zeros(len(measured))))


def left_out_averages(
    pi: np.ndarray, means: np.ndarray, measured: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Each average after reweighting to all the other measurements."""
    misses = (means - measured) / errors
    found = []
    whole = _multipliers(pi, misses, np.zeros(len(measured)))
    for k, others in enumerate(~np.eye(len(measured), dtype=bool)):
        own = misses[:, others]
        found.append(_reweighted(pi, own, _multipliers(pi, own, whole[others])) @ means[:, k])
    return np.array(found)


def refilled(
    after: np.ndarray, before: np.ndarray, means: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The reweighted populations `after`, with the rare states that they empty filled again.

    An average cannot tell a rare state from an empty one, but an empty one cuts every path through
    it. So each state keeps half of what it had, up to a common level. That level is as high as
    leaves every average within half its error.
    """
    for level in _RARE / 2.0 ** np.arange(40):
        filled = np.maximum(after, np.minimum(before / 2, level))
        filled /= filled.sum()
        if np.all(np.abs((filled - after) @ means) <= errors / 2):
            break
    return filled


def _multipliers(pi: np.ndarray, misses: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The Lagrange multipliers that minimise `_cost`, by Newton's method with backtracking."""
    a = start
    for _ in range(_MOST_STEPS):
        populations = _reweighted(pi, misses, a)
        gradient = populations @ misses - a
        step = _newton_step(populations, misses, gradient)
        gain = step @ gradient
        if gain < _TOLERANCE:
            break
        now = _cost(pi, misses, a)
        while _cost(pi, misses, a + step) > now - gain / 4 and gain > _TOLERANCE:
            step = step / 2
            gain = gain / 2
        a = a + step
    return a


def _newton_step(populations: np.ndarray, misses: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """With more measurements than states, Woodbury's identity gives the smaller system to solve."""
    n_states, n_measurements = misses.shape
    if n_measurements <= n_states:
        return np.linalg.solve(_hessian(populations, misses), gradient)
    root = np.sqrt(populations)[:, None] * (misses - populations @ misses)
    return gradient - np.linalg.solve(root @ root.T + np.eye(n_states), root @ gradient) @ root


def _cost(pi: np.ndarray, misses: np.ndarray, multipliers: np.ndarray) -> float:
    return float(logsumexp(-misses @ multipliers, b=pi) + multipliers @ multipliers / 2)


def _reweighted(pi: np.ndarray, misses: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return softmax(np.log(pi) - misses @ multipliers)


def _hessian(populations: np.ndarray, misses: np.ndarray) -> np.ndarray:
    centred = misses - populations @ misses
    return (centred.T * populations) @ centred + np.eye(misses.shape[1])
