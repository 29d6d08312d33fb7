"""Two coordinates in which to draw a sample of frames."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

from msm_revfix.states.state_map import StateMap

_PCA_FRAMES = 5_000
_STRUCTURES = 20_000


@dataclass(frozen=True)
class Plane:
    """Two coordinates of a sample of frames, and the frames' labels."""

    points: np.ndarray
    labels: np.ndarray
    names: tuple[str, str]


def feature_plane(
    frames: np.ndarray,
    labels: np.ndarray,
    names: list[str],
    state_map: StateMap | None = None,
    axis: str = "TICA",
) -> Plane | None:
    """The features if they are two, or else the leading components of TICA or of PCA."""
    seen = state_map.bulk.contacts(frames) if state_map and state_map.bulk else frames
    if seen.shape[1] == 2:
        return Plane(seen, labels, (names[0], names[1])) if np.ptp(seen, 0).all() else None
    if state_map and state_map.components is not None and len(state_map.components) >= 2:
        return Plane(state_map.project(frames)[:, :2], labels, (f"{axis} 1", f"{axis} 2"))
    return _principal_plane(seen, labels)


def structure_plane(frames: np.ndarray, labels: np.ndarray) -> Plane | None:
    """The leading principal components of Cartesian coordinates, after superposition."""
    from mdtraj import Trajectory

    some = frames[:_STRUCTURES]
    structures = Trajectory(some.reshape(len(some), -1, 3).copy(), None)
    structures.superpose(structures[0], parallel=False)
    return _principal_plane(structures.xyz.reshape(some.shape), labels[:_STRUCTURES])


def _principal_plane(frames: np.ndarray, labels: np.ndarray) -> Plane | None:
    """The frames are in random order, so the first few give the axes."""
    if min(frames.shape) < 2:
        return None
    some = frames[:_PCA_FRAMES]
    mean = some.mean(axis=0)
    _, spreads, axes = randomized_svd(some - mean, 2, random_state=0)
    if spreads[1] <= 1e-6 * spreads[0]:
        return None
    return Plane(frames @ axes.T - mean @ axes.T, labels, ("PC 1", "PC 2"))
