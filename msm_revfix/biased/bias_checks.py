"""Whether a printed bias behaves as its weights assume: one fixed function of the coordinates."""

import numpy as np
from scipy.spatial import KDTree

from msm_revfix.biased.errors import PARTS
from msm_revfix.core.messages import option
from msm_revfix.core.periodic import PeriodicEncoder

_GROWTH = 1.0  # kT, over a run
_MATTERS = 0.3  # kT, the standard deviation of a bias below which its nature does not matter
_UNEXPLAINED = 0.3  # of the variance of a bias, beyond which it is no function of the coordinates
_IN_A_WALL = 0.05  # the same, for a wall
_FREE = 0.1  # of the frames at least, on which a wall is exactly zero
_LOOKED_AT, _MOST_COORDINATES, _MOST_COLUMNS = 4000, 4, 40


def unexplained(bias: np.ndarray, coordinates: np.ndarray) -> float:
    """The share of its variance that is left between nearest neighbours in the best few columns."""
    step = -(-len(bias) // _LOOKED_AT)
    bias, points = bias[::step], coordinates[::step, :_MOST_COLUMNS]
    points = points[:, np.ptp(points, axis=0) > 0]
    points, least = points / points.std(axis=0), 1.0

    def left_by(columns: list[int]) -> float:
        pairs = KDTree(points[:, columns]).query(points[:, columns], 2)[1]
        return float(np.mean(np.diff(bias[pairs]) ** 2) / max(2 * bias.var(), 1e-300))

    used: list[int] = []
    while len(used) < min(points.shape[1], _MOST_COORDINATES) and least > _IN_A_WALL:
        left, best = min((left_by([*used, k]), k) for k in range(points.shape[1]) if k not in used)
        used, least = [*used, best], min(least, left)
    return least


def is_wall(bias: np.ndarray, coordinates: np.ndarray) -> bool:
    """Whether it is zero in a region of these coordinates, and a function of them outside."""
    return bool(np.mean(bias == 0) > _FREE and unexplained(bias, coordinates) <= _IN_A_WALL)


def fixed_bias_warnings(
    name: str, biases: list[np.ndarray], coordinates: np.ndarray, others: list[str]
) -> list[str]:
    """For a bias in kT that nothing in its columns explains, with an array for each run.

    `coordinates` has all that the files hold, and `others` the adaptive biases beside this one.
    """
    for bias in biases:
        highest = [np.quantile(part, 0.9) for part in np.array_split(bias, PARTS)]
        if np.all(np.diff(highest) > 0) and highest[-1] - highest[0] > _GROWTH:
            return [
                f"{name} grows throughout the run, as the bias of metadynamics does, and then "
                "gives wrong weights. Run METAD with CALC_RCT and print its rbias, or compute the "
                "final bias at every frame with plumed driver."
            ]
    if (bias := np.concatenate(biases)).std() < _MATTERS or np.mean(bias == 0) > _FREE:
        return []
    if others:
        return [
            f"{name} is removed too, and is no wall. If it is a part of the model, as from "
            f"BIASVALUE, keep it with {option('bias', ','.join(others))}."
        ]
    if np.median(bias) > 0 and unexplained(bias, coordinates) > _UNEXPLAINED:
        return [
            f"{name} is not one function of the columns in the files. Unless it acts on a "
            "variable that is not printed, it changes with time or from run to run, and the "
            f"weights are wrong. List umbrella windows for {option('windows')}; if they "
            "exchanged replicas, first sort the frames into a file for each window."
        ]
    return []


def apart_warnings(runs: list[np.ndarray], periods: np.ndarray) -> list[str]:
    """Runs under one bias would visit the same places."""
    encoded = list(map(PeriodicEncoder(periods).encode, runs))
    between = np.var([run.mean(axis=0) for run in encoded], axis=0)
    text = (
        "The runs stay in different regions, but are pooled as if all had the same bias. If "
        f"they are umbrella windows, that is wrong: list them for {option('windows')}."
    )
    return [text] * bool(np.any(between > 2 * np.mean([run.var(axis=0) for run in encoded], 0)))
