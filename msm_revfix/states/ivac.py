"""Slow coordinates with no lag to choose: the integrated variational approach (IVAC).

Summing the correlation over lags ranks a process by its amplitude times its timescale (Lorpaiboon
et al., arXiv:2007.08027). Level `k` of the sum has blocks of `2^k` frames, and held-out folds say
how many levels to take. `docs/theory/states.md` has the method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError
from msm_revfix.core.parallel import one_thread
from msm_revfix.states.ragged import exhaust, in_chunks, warn_if_periodic
from msm_revfix.states.thinned import Series, ThinnedRuns
from msm_revfix.states.tica import LinearProjection

# The frames are cut into stretches, which are dealt out to the folds in turn. With several
# stretches in each, a fold has frames from all parts of the data.
N_STRETCHES = 32
N_FOLDS = 8
# The most slow coordinates that are kept. A hundred states cannot resolve more dimensions.
MOST_COMPONENTS = 8
# `IVACFeatures` drops a component with less than this share of the first one's value.
_LEAST_VALUE = 0.05
# The features that take part are limited in number, for speed, and by the frames that there are
# for each, against overfitting.
_MOST_FEATURES = 256
_FRAMES_PER_FEATURE = 40
# A combination of standardised features with less variance than this is only rounding.
_DEPENDENT = 1e-5
# A direction outlasts a frame if its mean squared step, in variances, is at most this. That is an
# autocorrelation of a half.
_LONGEST_STEP = 1.0
# A direction is fast if its decay time is below this share of the slowest one.
_FAST = 0.1
# Systems lie apart along a direction if their shifts have this norm, in standard deviations. Two
# systems reach it when their means differ by about three.
_APART = 2
# The slowest coordinates that are saved for the States check. Each adds to the dataset file.
_CHECKED = 3
# A feature carries a coordinate if its correlation with it is at least this share of the highest.
# Only the first few are named, to keep the message short.
_CARRIES = 0.6
_MOST_CARRIERS = 4

Piece = tuple[int, int, int]  # the number of a run, and the start and the stop of some of its rows


def stretches(n_frames: int) -> np.ndarray:
    """The number of the stretch that each frame lies in."""
    return np.arange(n_frames) * N_STRETCHES // n_frames


def folds(n_frames: int) -> np.ndarray:
    """The number of the fold that each frame lies in."""
    return stretches(n_frames) % N_FOLDS


def n_levels(series: Series) -> int:
    """The number of lags 1, 2, 4, ... that fit into half a typical run and half a stretch."""
    longest = min(series.typical_length, len(series.frames) / N_STRETCHES) / 2
    return int(np.log2(max(longest, 1))) + 1


class Correlations:
    """The summed correlations of whitened functions, with entry `[k, fold]` for levels up to `k`.

    A vector `v` of length 1 has `v @ sums[k].sum(axis=0) @ v` as its autocorrelation, integrated up
    to the lag of level `k`. That is its amplitude times its timescale, in rows of the series.
    """

    def __init__(self, by_level: np.ndarray) -> None:
        """`by_level[k]` is the correlation at the lag `2^k`, in the shares of the folds."""
        weights = np.log(2) * 2.0 ** np.arange(len(by_level))
        self.sums = np.cumsum(
            by_level * weights[:, None, None, None].astype(by_level.dtype), axis=0
        )

    def leading(
        self, level: int, n: int, without: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `n` largest values and their vectors, from all folds or all but one."""
        matrix = self.sums[level].sum(axis=0, dtype=float)
        if without is not None:
            matrix -= self.sums[level, without]
        size = len(matrix)
        values, vectors = eigh(matrix, subset_by_index=(max(size - n, 0), size - 1))
        return values[::-1], vectors[:, ::-1]

    def slowest(self, level: int, without: int | None = None) -> np.ndarray:
        """The vector with the largest value, from all folds or all but one."""
        return self.leading(level, 1, without)[1][:, 0]

    def _held_out(self, level: int) -> np.ndarray:
        """For each fold, the value there of the slowest vector of the other folds."""
        vectors = (self.slowest(level, fold) for fold in range(N_FOLDS))
        values = [v @ own @ v for v, own in zip(vectors, self.sums[level], strict=True)]
        return N_FOLDS * np.array(values)

    @cached_property
    def top_level(self) -> int:
        """The lowest level whose held-out value is within a standard error of the best one's.

        Higher levels add only noise, and overfit.
        """
        values = np.array([self._held_out(k) for k in range(len(self.sums))])
        means = values.mean(axis=1)
        errors = values.std(axis=1, ddof=1) / np.sqrt(N_FOLDS)
        return int(np.argmax(means >= (means - errors).max()))


def decay_times(
    values: Callable[[np.ndarray, int], np.ndarray], series: Series, level: int
) -> np.ndarray:
    """Each function's integrated autocorrelation time, in rows of the series.

    `values(starts, lag)` has a column for each function, whose mean is 0. The correlation is summed
    up to the lag of `level`, and is taken to go on decaying as it did until there. On short runs
    the sum alone is near its ceiling for any slow function, and only what is lost tells them apart.
    """
    total = 0.0
    frames_after = series.frames_after
    for k in range(level + 1):
        lag = 2**k
        starts = np.flatnonzero(frames_after >= lag)
        first, later = values(starts, 0), values(starts, lag)
        squares = np.sum(first**2 + later**2, axis=0, dtype=float)
        loss = np.sum((later - first) ** 2, axis=0, dtype=float) / np.maximum(squares, 1e-300)
        total = total + np.log(2) * lag * (1 - loss)
    # Nothing can be seen to decay more slowly than in the length of all the data.
    return np.maximum(total, 0) / np.maximum(loss, 2**level / len(frames_after))


@dataclass(frozen=True, eq=False)
class SlowCoordinates:
    """The slowest combinations of the features, each frame's from the folds that lack it.

    Attributes:
        values, numbers, lengths, stride: as in `Series`, with a column for each combination.
        carriers: for each, the features that are most correlated with it.
    """

    values: np.ndarray
    numbers: np.ndarray
    lengths: np.ndarray
    stride: int
    carriers: list[list[str]]

    @property
    def series(self) -> Series:
        return Series(self.values, self.numbers, self.lengths, self.stride)

    def of_pieces(self, pieces: Sequence[Piece], first: int = 0) -> "SlowCoordinates | None":
        """Those of a data set whose runs, numbered from `first`, are these pieces of the runs."""
        own = np.split(self.values, np.cumsum(self.lengths)[:-1])
        runs = dict(zip(self.numbers.tolist(), own, strict=True))
        kept = {}
        for number, (old, start, stop) in enumerate(pieces, first):
            # A piece that starts between two strides is off by less than one, which is harmless.
            rows = slice(ceil(start / self.stride), ceil(stop / self.stride))
            most = ceil((stop - start) / self.stride)
            if old in runs and len(values := runs[old][rows][:most]):
                kept[number] = values
        if not kept:
            return None
        lengths = np.array(list(map(len, kept.values())))
        values = np.concatenate(list(kept.values()))
        return SlowCoordinates(values, np.array(list(kept)), lengths, self.stride, self.carriers)


def slow_in_pieces(
    slow: Sequence[SlowCoordinates], pieces: Sequence[Piece], first: int = 0
) -> list[SlowCoordinates]:
    """`of_pieces` for each group of runs, without those of which nothing is left."""
    return [kept for own in slow if (kept := own.of_pieces(pieces, first))]


class SlowSpace:
    """The slow directions in the features of a series.

    Attributes:
        columns: the features that take part. If there are many, they are the slowest ones.
        mean: that of every feature.
        correlations: those of the whitened features.
    """

    def __init__(self, series: Series, columns: np.ndarray, mean: np.ndarray) -> None:
        self.series = series
        self.columns = columns
        self.mean = mean
        # A chunk at a time, as all the frames in double precision would take much memory.
        products = sum(chunk.T @ chunk for chunk in self._centred()) / len(series.frames)
        spread = np.sqrt(np.diag(products))
        variances, axes = eigh(products / np.outer(spread, spread))
        is_independent = variances > _DEPENDENT
        axes = axes[:, is_independent]
        deviations = np.sqrt(variances[is_independent])
        self._whitening = axes / deviations / spread[:, None]
        self._loadings = axes * deviations
        white = ((chunk @ self._whitening).astype(np.float32) for chunk in self._centred())
        self._white = np.concatenate(list(white))
        self.correlations = _block_correlations(self._white, series)

    def _centred(self) -> Iterator[np.ndarray]:
        for chunk in in_chunks(self.series.frames):
            yield chunk.take(self.columns, axis=1) - self.mean[self.columns]

    def components(self, level: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The leading values, and a row for each, scaled by the root of its share of the first."""
        values, vectors = self.correlations.leading(level, most)
        shares = values / values[0] if values[0] > 0 else np.eye(len(values))[0]
        kept = shares > _LEAST_VALUE
        return values[kept], self._rows(vectors[:, kept] * np.sqrt(shares[kept]))

    @cached_property
    def _times(self) -> tuple[np.ndarray, np.ndarray]:
        """The decay times of the leading vectors, slowest first, and those vectors."""
        level = self.correlations.top_level
        vectors = self.correlations.leading(level, MOST_COMPONENTS)[1]
        points = self._white @ vectors.astype(np.float32)
        times = decay_times(lambda starts, lag: points[starts + lag], self.series, level)
        order = np.argsort(-times, kind="stable")
        return times[order], vectors[:, order]

    @property
    def slowest_time(self) -> float:
        return float(self._times[0][0])

    def scaled_by_decay(self, shifts: np.ndarray | None = None) -> np.ndarray:
        """A row for each slow coordinate, scaled by the root of its decay time over the first.

        Squared distances are then about the times that it takes to go between two frames.

        `shifts` has the mean features of each of several systems, less those of all. A fast
        direction in which they lie far apart is left out, or the systems would share no states.
        """
        times, vectors = self._times
        times = np.maximum(times, 0.5)  # the time of a feature that is pure noise
        if shifts is not None and (is_fast := times < _FAST * times[0]).any():
            fast = vectors[:, is_fast]
            vectors = vectors.copy()
            _, sizes, axes = np.linalg.svd(shifts[:, self.columns] @ self._whitening @ fast, False)
            apart = axes[sizes > _APART]
            vectors[:, is_fast] = fast - fast @ apart.T @ apart
        return self._rows(vectors * np.sqrt(times / times[0]))

    def _rows(self, vectors: np.ndarray) -> np.ndarray:
        """Whitened vectors as combinations of all features, each with its largest term positive."""
        rows = (self._whitening @ vectors).T
        rows *= np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]
        return self._on_all_features(rows)

    def _on_all_features(self, rows: np.ndarray) -> np.ndarray:
        """The rows, with zeros for the features that take no part."""
        components = np.zeros((len(rows), len(self.mean)))
        components[:, self.columns] = rows
        return components

    def outlasts_runs(self) -> bool:
        """Whether some direction keeps half of its correlation at the longest lag."""
        sums = self.correlations.sums.sum(axis=1)
        last = np.diff(sums, axis=0, prepend=0)[-1] / (np.log(2) * 2 ** (len(sums) - 1))
        return bool(np.linalg.eigvalsh(last)[-1] > 0.5)

    def in_steps(self) -> np.ndarray:
        """A row for each direction that outlasts a frame, slowest first, in units of its step."""
        starts = np.flatnonzero(self.series.frames_after > 0)
        steps = (self._white[starts + 1] - self._white[starts]).astype(float)
        squares, vectors = eigh(steps.T @ steps / len(steps))
        kept = squares <= max(squares[0], _LONGEST_STEP)
        rows = self._on_all_features((self._whitening @ vectors[:, kept]).T)
        return rows / np.sqrt(np.maximum(squares[kept], 1e-12))[:, None]

    def held_out_coordinates(self, names: list[str]) -> SlowCoordinates:
        """The slowest coordinates of every frame, without the noise that was fitted in its fold.

        A fold gets the vectors of all the data, projected on the span of the other folds' vectors.
        """
        level = self.correlations.top_level
        vectors = self.correlations.leading(level, _CHECKED)[1]
        fold = folds(len(self._white))
        values = np.empty((len(fold), vectors.shape[1]), np.float16)
        for k in range(N_FOLDS):
            span = self.correlations.leading(level, _CHECKED, k)[1]
            values[fold == k] = self._white[fold == k] @ span @ (span.T @ vectors)
        carriers = []
        for strength in np.abs(self._loadings @ vectors).T:
            n_strong = np.sum(strength >= _CARRIES * strength.max())
            best = self.columns[np.argsort(-strength, kind="stable")[:n_strong]]
            plain = (names[k].removeprefix("sin ").removeprefix("cos ") for k in best)
            carriers.append(list(dict.fromkeys(plain))[:_MOST_CARRIERS])
        return SlowCoordinates(values, *self.series[1:], carriers)


class SlowFeatures:
    """Finds the slow directions in any of the features of a series. `each` is a `map`."""

    def __init__(self, series: Series, each: Callable = map) -> None:
        frames = series.frames
        self._series = series
        self._mean = frames.mean(axis=0, dtype=float)
        self._changing = np.flatnonzero(np.ptp(frames, axis=0) > 1e-12 * np.abs(self._mean))
        most = len(frames) // _FRAMES_PER_FEATURE
        self._most = int(np.clip(most, MOST_COMPONENTS, _MOST_FEATURES))
        self._times = np.zeros(frames.shape[1])
        if len(self._changing) > self._most:
            parts = np.array_split(self._changing, ceil(len(self._changing) / _MOST_FEATURES))
            self._times[self._changing] = np.concatenate(list(each(self._own_times, parts)))

    def space(self, columns: np.ndarray | None = None) -> SlowSpace | None:
        """That of these columns, or of all. None if none of them changes."""
        own = self._changing if columns is None else np.intersect1d(columns, self._changing)
        if not len(own):
            return None
        slowest = np.argsort(-self._times[own], kind="stable")[: self._most]
        return SlowSpace(self._series, np.sort(own[slowest]), self._mean)

    def _own_times(self, columns: np.ndarray) -> np.ndarray:
        """The integrated autocorrelation of each feature alone, over levels with many blocks."""
        series = self._series
        centred = series.frames.take(columns, axis=1) - self._mean[columns]
        scaled = (centred / centred.std(axis=0)).astype(np.float32)
        times = np.zeros(len(columns))
        levels = range(max(n_levels(series) - 1, 1))
        for k, (first, second, _) in zip(levels, _neighbours(scaled, series), strict=False):
            times += 2**k * np.einsum("ij,ij->j", first, second) / max(len(first), 1)
        return times


def _block_correlations(white: np.ndarray, series: Series) -> Correlations:
    """The correlations of whitened frames between neighbouring blocks, at every level."""
    width = white.shape[1]
    by_level = np.zeros((n_levels(series), N_FOLDS, width, width), np.float32)
    for sums, (first, second, stretch) in zip(by_level, _neighbours(white, series), strict=False):
        bounds = np.searchsorted(stretch, np.arange(N_STRETCHES + 1))
        for k in range(N_STRETCHES):
            part = slice(bounds[k], bounds[k + 1])
            sums[k % N_FOLDS] += first[part].T @ second[part]
        sums[:] = (sums + sums.transpose(0, 2, 1)) / (2 * max(len(first), 1))
    return Correlations(by_level)


def _neighbours(frames: np.ndarray, series: Series) -> Iterator[tuple[np.ndarray, ...]]:
    """For each level: the blocks that have a successor, those successors, and their stretches.

    The blocks of level 0 are the frames. Those of the next level are the means of pairs of blocks.
    """
    stretch = stretches(len(frames))
    lengths = series.lengths
    while True:
        place = np.arange(len(frames)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        starts = np.flatnonzero(place + 1 < np.repeat(lengths, lengths))
        first = frames[starts]
        second = frames[starts + 1]
        stretch = stretch[starts]
        yield first, second, stretch
        even = place[starts] % 2 == 0
        frames = (first[even] + second[even]) / 2
        stretch = stretch[even]
        lengths = lengths // 2


class IVACFeatures(LinearProjection):
    """Features to their slowest linear combinations, with no lag and no dimension to choose.

    Unlike TICA, it puts a slow process that noise blurs before a clean fast one. It is fitted to
    the runs thinned to at most 100,000 frames, and to the 256 features that are slowest alone.

    Args:
        dim: the most components to keep. Those with under 5% of the first one's time are left out.

    Attributes:
        times_: the integrated autocorrelation time of each component, in frames. That is the
            amplitude of its process times its timescale.
        components_: the direction of each, as a row, scaled by the root of its share of the first.
        mean_: the mean of each feature.
        longest_lag_: in frames, up to which the correlations were summed.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> fast, slow = (np.cumsum(rng.random(50_000) < p) % 2 for p in (0.02, 0.001))
        >>> features = np.c_[fast, slow + rng.normal(size=50_000)]
        >>> int(np.abs(mr.IVACFeatures().fit(features).components_[0]).argmax())
        1
    """

    def __init__(self, dim: int = MOST_COMPONENTS) -> None:
        self.dim = dim

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the slowest components.

        Args:
            X: a (frames, features) array, or a list with one for each trajectory.
            y: ignored.

        Returns:
            This transformer.
        """
        warn_if_periodic(X)
        dim = whole_number(self.dim, "dim")
        runs = ThinnedRuns()
        for number, array in enumerate(self._to_fit(X)):
            if len(array):
                exhaust(runs.watch(number, in_chunks(array)))
        series = runs.series()
        with one_thread():
            space = SlowFeatures(series).space()
            if space is None or series.lengths.max() < 2:
                raise InputError("No feature ever changes along a run, so nothing is slow.")
            level = space.correlations.top_level
            values, self.components_ = space.components(level, dim)
        self.times_ = values * series.stride
        self.longest_lag_ = 2**level * series.stride
        self.mean_ = space.mean
        return self
