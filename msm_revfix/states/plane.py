"""Two coordinates in which to draw a sample of frames."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

from msm_revfix.states.bulk import visible_features
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.state_map import StateMap

# The frames from which the principal axes are found. More would not change a picture.
_PCA_FRAMES = 5_000
# The structures that are superposed and drawn, which trades a smooth picture against time.
_STRUCTURES = 20_000
PRINCIPAL_AXES = ("PC 1", "PC 2")


@dataclass(frozen=True)
class Plane:
    """Two coordinates of a sample of frames, and the frames' labels.

    Without `weights`, the frames of a state share its population equally.
    """

    points: np.ndarray
    labels: np.ndarray
    names: tuple[str, str]
    weights: np.ndarray | None = None


def plane_of(points: np.ndarray, labels: np.ndarray, names: list[str]) -> Plane | None:
    """The coordinates themselves if they are two, or else their leading principal components."""
    if points.shape[1] != 2:
        return _principal_plane(points, labels)
    return Plane(points, labels, (names[0], names[1])) if np.ptp(points, 0).all() else None


def feature_plane(sample: FeatureSample, state_map: StateMap, axis: str) -> Plane | None:
    """As `plane_of`, but with the map's first two coordinates, named `axis`, where it has some."""
    seen = visible_features(sample.values, state_map.bulk)
    if seen.shape[1] == 2 or state_map.components is None or len(state_map.components) < 2:
        return plane_of(seen, sample.labels, sample.names)
    points = state_map.project(sample.values)[:, :2]
    return Plane(points, sample.labels, (f"{axis} 1", f"{axis} 2"))


def structure_plane(frames: np.ndarray, labels: np.ndarray) -> Plane | None:
    """The leading principal components of Cartesian coordinates, after superposition."""
    from mdtraj import Trajectory

    some = frames[:_STRUCTURES]
    structures = Trajectory(some.reshape(len(some), -1, 3).copy(), None)
    structures.superpose(structures[0], parallel=False)
    return _principal_plane(structures.xyz.reshape(some.shape), labels[:_STRUCTURES])


def _principal_plane(frames: np.ndarray, labels: np.ndarray) -> Plane | None:
    """Two principal components, if there are two. The frames must be in random order."""
    if min(frames.shape) < 2:
        return None
    some = frames[:_PCA_FRAMES]
    mean = some.mean(axis=0)
    _, spreads, axes = randomized_svd(some - mean, 2, random_state=0)
    if spreads[1] <= 1e-6 * spreads[0]:
        return None
    return Plane(frames @ axes.T - mean @ axes.T, labels, PRINCIPAL_AXES)
