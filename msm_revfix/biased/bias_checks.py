"""Whether a printed bias behaves as its weights assume: one fixed function of the coordinates."""

from math import ceil

import numpy as np
from scipy.spatial import KDTree

from msm_revfix.biased.reweighting import PARTS
from msm_revfix.core.messages import option
from msm_revfix.core.periodic import PeriodicEncoder

# A bias that rises by so many kT over a run is taken to grow. Less would hardly change a weight.
_GROWTH = 1.0
# A bias with a smaller standard deviation, in kT, is too weak for its nature to matter.
_MATTERS = 0.3
# A bias is no function of the coordinates if they leave more than this share of its variance.
# Neighbouring frames are not at quite the same place, so some is always left.
_UNEXPLAINED = 0.3
# The same share for a wall. It is stricter, since a wall is removed without being asked for.
_IN_A_WALL = 0.05
# A wall is exactly zero on more than this share of the frames, which no smooth bias is.
_FREE = 0.1
# The most frames that are searched for neighbours, and the most columns. Both bound the time.
_LOOKED_AT = 4000
_MOST_COLUMNS = 40
# The most columns that one bias is taken to act on. In more, no frame has a close neighbour.
_MOST_COORDINATES = 4


def _unexplained(bias: np.ndarray, coordinates: np.ndarray) -> float:
    """The share of the bias's variance that is left between frames at nearly the same place.

    The columns that define the place are added one at a time, the most telling first.
    """
    step = ceil(len(bias) / _LOOKED_AT)
    bias = bias[::step]
    points = coordinates[::step, :_MOST_COLUMNS]
    points = points[:, np.ptp(points, axis=0) > 0]
    points = points / points.std(axis=0)

    def left_by(columns: list[int]) -> float:
        pairs = KDTree(points[:, columns]).query(points[:, columns], 2)[1]
        return np.mean(np.diff(bias[pairs]) ** 2) / max(2 * bias.var(), 1e-300)

    least = 1.0
    used: list[int] = []
    while len(used) < min(points.shape[1], _MOST_COORDINATES) and least > _IN_A_WALL:
        left, best = min((left_by([*used, k]), k) for k in range(points.shape[1]) if k not in used)
        used.append(best)
        least = min(least, left)
    return least


def is_wall(bias: np.ndarray, coordinates: np.ndarray) -> bool:
    """Whether a bias is zero in a region of these coordinates, and a function of them outside."""
    return np.mean(bias == 0) > _FREE and _unexplained(bias, coordinates) <= _IN_A_WALL


def fixed_bias_warnings(
    name: str, biases: list[np.ndarray], coordinates: np.ndarray, others: list[str]
) -> list[str]:
    """Warn if a bias that is taken to be fixed does not behave so.

    Args:
        biases: its value in kT at the frames of each run.
        coordinates: all columns that it may act on, with the runs laid end to end.
        others: the names of the adaptive biases that act beside it.
    """
    for bias in biases:
        highest = [np.quantile(part, 0.9) for part in np.array_split(bias, PARTS)]
        if np.all(np.diff(highest) > 0) and highest[-1] - highest[0] > _GROWTH:
            return [
                f"{name} grows throughout the run, as the bias of metadynamics does, and then "
                "gives wrong weights. Run METAD with CALC_RCT and print its rbias, or compute the "
                "final bias at every frame with plumed driver."
            ]
    bias = np.concatenate(biases)
    if bias.std() < _MATTERS or np.mean(bias == 0) > _FREE:
        return []
    if others:
        return [
            f"{name} is removed too, and is no wall. If it is a part of the model, as from "
            f"BIASVALUE, keep it with {option('bias', ','.join(others))}."
        ]
    if np.median(bias) > 0 and _unexplained(bias, coordinates) > _UNEXPLAINED:
        return [
            f"{name} is not one function of the columns in the files. Unless it acts on a "
            "variable that is not printed, it changes with time or from run to run, and the "
            f"weights are wrong. List umbrella windows for {option('windows')}; if they "
            "exchanged replicas, first sort the frames into a file for each window."
        ]
    return []


def apart_warnings(runs: list[np.ndarray], periods: np.ndarray) -> list[str]:
    """Warn if the runs stay in different regions, which under one bias they would not."""
    encoded = list(map(PeriodicEncoder(periods).encode, runs))
    between = np.var([run.mean(axis=0) for run in encoded], axis=0)
    within = np.mean([run.var(axis=0) for run in encoded], axis=0)
    if not np.any(between > 2 * within):
        return []
    return [
        "The runs stay in different regions, but are pooled as if all had the same bias. If "
        f"they are umbrella windows, that is wrong: list them for {option('windows')}."
    ]
