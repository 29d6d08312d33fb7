"""Time-lagged independent component analysis, from moments that add up over files."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError, InputWarning, warn_caller
from msm_revfix.states.ragged import (
    RaggedTransformer,
    exhaust,
    in_chunks,
    take_columns,
    warn_if_periodic,
)

# The most features. The moments grow with their square, and the eigenproblem with their cube.
MAX_FEATURES = 3_000
# With fewer independent frames for each feature, noise alone gives eigenvalues above 0.45.
_FRAMES_PER_FEATURE = 10
# With fewer features than this there is little to overfit, and no warning.
_MANY_FEATURES = 5


class LaggedMoments:
    """Centred sums over pairs of frames, each pair taken in both directions."""

    def __init__(self, lagtime: int) -> None:
        self.lagtime = lagtime
        self.weight = 0
        self.mean: Any = 0.0
        self.instant: Any = 0.0
        self.lagged: Any = 0.0

    def watch(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass on the chunks of one trajectory, and add its pairs, those between chunks too."""
        tail: list[np.ndarray] = []
        for chunk in chunks:
            if chunk.shape[1] > MAX_FEATURES:
                raise InputError(
                    f"TICA is limited to {MAX_FEATURES:,} features, and there are "
                    f"{chunk.shape[1]:,}. Select fewer atoms or columns, or use contacts."
                )
            frames = np.concatenate([*tail, chunk], dtype=np.float64)
            if len(frames) > self.lagtime:
                self._add_pairs(frames[: -self.lagtime], frames[self.lagtime :])
            tail = [frames[-self.lagtime :]]
            yield chunk

    def merge(self, other: "LaggedMoments") -> None:
        if other.weight:
            self._add(other.weight, other.mean, other.instant, other.lagged)

    def _add_pairs(self, x: np.ndarray, y: np.ndarray) -> None:
        # Two symmetric products give both moments, at half the work of x'x + y'y and x'y.
        sums, differences = x + y, x - y
        mean = sums.mean(axis=0) / 2
        sums -= 2 * mean
        even, odd = sums.T @ sums, differences.T @ differences
        self._add(2 * len(x), mean, (even + odd) / 2, (even - odd) / 2)

    def _add(self, weight: int, mean: np.ndarray, instant: np.ndarray, lagged: np.ndarray) -> None:
        total = self.weight + weight
        shift = mean - self.mean
        scaled = shift * np.sqrt(self.weight * weight / total)
        between = np.outer(scaled, scaled)
        self.instant += instant + between
        self.lagged += lagged + between
        self.weight = total
        self.mean = self.mean + shift * (weight / total)


class LinearProjection(RaggedTransformer):
    """A transformer whose `fit` finds the `mean_` of the features, and rows of `components_`."""

    mean_: np.ndarray
    components_: np.ndarray

    def transform(self, X: Any) -> Any:
        """Project each frame on the components.

        Args:
            X: a (frames, features) array, or a list of them.

        Returns:
            A (frames, components) array, or a list of such arrays if `X` is a list.
        """
        return self._each(X, lambda frames: projected(frames, self.mean_, self.components_))


class TICAFeatures(LinearProjection):
    """Features to their slowest linear combinations, as in deeptime's `TICA`.

    With under ten independent frames for each feature, TICA finds slow combinations in mere noise,
    and `fit` raises an `InputWarning`.

    Args:
        lagtime: the lag in frames. No pair spans two trajectories.
        dim: the most components to keep; None keeps all that the features span.
        kinetic_map: scale each component by its eigenvalue.

    Attributes:
        eigenvalues_: the autocorrelation of each component at the lag.
        components_: the direction of each component, as a row.
        mean_: the mean of each feature.

    Example:
        >>> features = np.random.default_rng(0).normal(size=(500, 3)).cumsum(axis=0)
        >>> mr.TICAFeatures(lagtime=5, dim=2).fit_transform(features).shape
        (500, 2)
    """

    def __init__(self, lagtime: int = 1, dim: int | None = 2, *, kinetic_map: bool = True) -> None:
        self.lagtime = lagtime
        self.dim = dim
        self.kinetic_map = kinetic_map

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the slowest components.

        Args:
            X: a (frames, features) array, or a list with one for each trajectory.
            y: ignored.

        Returns:
            This transformer.
        """
        warn_if_periodic(X)
        moments = LaggedMoments(whole_number(self.lagtime, "lagtime"))
        for array in self._to_fit(X):
            exhaust(moments.watch(in_chunks(array)))
        self._fit_moments(moments)
        for warning in self._warnings:
            warn_caller(warning)
        return self

    def _fit_moments(self, moments: LaggedMoments) -> Self:
        dim = None if self.dim is None else whole_number(self.dim, "dim")
        if not moments.weight:
            raise InputError(
                f"No trajectory is longer than the TICA lag of {moments.lagtime} frames. Use a "
                "shorter lag."
            )
        # As correlations, so that the cut-off for dependent features does not depend on units.
        spread = np.sqrt(np.diag(moments.instant) / moments.weight)
        varies = spread > 1e-12 * np.abs(moments.mean)
        if not varies.any():
            raise InputError("No feature ever changes, so TICA has nothing to find.")
        scale = varies / np.where(varies, spread, 1)
        both = np.outer(scale, scale) / moments.weight
        variances, axes = eigh(moments.instant * both, driver="evd")
        whitening = axes[:, variances > 1e-6] / np.sqrt(variances[variances > 1e-6])
        values, vectors = eigh(whitening.T @ (moments.lagged * both) @ whitening, driver="evd")
        order = np.argsort(-np.abs(values), kind="stable")  # with deeptime's order and signs
        values = values[order]
        vectors = whitening @ vectors[:, order[:dim]]
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
        self._warnings = _overfitting_warnings(values, moments)
        self.eigenvalues_ = values[:dim]
        self.components_ = vectors.T * scale
        if self.kinetic_map:
            self.components_ *= self.eigenvalues_[:, None]
        self.mean_ = moments.mean
        return self


def projected(frames: np.ndarray, mean: Any, components: np.ndarray) -> np.ndarray:
    """The coordinates of the frames along each row of `components`."""
    used = np.flatnonzero(components.any(axis=0))  # Slow coordinates use few of many features.
    return np.concatenate(
        [
            (take_columns(chunk, used) - mean[used]) @ components[:, used].T
            for chunk in in_chunks(frames)
        ]
    )


def _overfitting_warnings(eigenvalues: np.ndarray, moments: LaggedMoments) -> list[InputWarning]:
    """Compare the number of independent frames with the dimension that the features span.

    From `n` independent frames of `p` features, noise gives eigenvalues up to `sqrt(2 p / n)`. If a
    typical direction has the autocorrelation `r` from one frame to the next, a frame adds only
    `(1 - r^2) / (1 + r^2)` to `n` (Bartlett's formula).
    """
    n_pairs = moments.weight // 2
    n_features = len(eigenvalues)
    typical = np.median(eigenvalues)
    r = min(typical, 1) ** (1 / moments.lagtime) if typical > 0.2 else 0  # below that it is noise
    independent = n_pairs * (1 - r**2) / (1 + r**2)
    if n_features < _MANY_FEATURES or independent >= _FRAMES_PER_FEATURE * n_features:
        return []
    message = (
        "TICA has too few frames for its features: {n_pairs:,} pairs of frames"
        + (", of which about {n_independent:,} are independent," if r else "")
        + " for {n_features:,} independent features. It overfits, so that noise can look like a "
        "slow process. Use fewer features, or more data."
    )
    warning = InputWarning(
        message, n_pairs=n_pairs, n_independent=round(independent), n_features=n_features
    )
    return [warning]
