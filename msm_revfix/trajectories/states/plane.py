"""Two coordinates in which to draw a sample of frames."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

_PCA_FRAMES = 5_000


@dataclass(frozen=True)
class Plane:
    """Two coordinates of a sample of frames, and the frames' labels."""

    points: np.ndarray
    labels: np.ndarray
    names: tuple[str, str]


def principal_plane(frames: np.ndarray, labels: np.ndarray) -> Plane | None:
    """The two leading principal components of frames in random order, if they span two."""
    if min(frames.shape) < 2:
        return None
    some = frames[:_PCA_FRAMES]
    mean = some.mean(axis=0)
    _, spreads, axes = randomized_svd(some - mean, 2, random_state=0)
    if spreads[1] <= 1e-6 * spreads[0]:
        return None
    return Plane(frames @ axes.T - mean @ axes.T, labels, ("PC 1", "PC 2"))
