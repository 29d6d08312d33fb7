"""Slow coordinates with no lag to choose: the integrated variational approach (IVAC).

Summing the correlation over lags ranks a process by its amplitude times its timescale (Lorpaiboon
et al., arXiv:2007.08027). Level `k` of the sum has blocks of `2^k` frames, and held-out folds say
how many levels to take. `docs/theory/states.md` has the method.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError
from msm_revfix.core.parallel import one_thread
from msm_revfix.states.ragged import RaggedTransformer, warn_if_periodic
from msm_revfix.states.thinned import Series, ThinnedRuns
from msm_revfix.states.tica import projected

N_FOLDS, N_STRETCHES = 8, 32  # the stretches are dealt out to the folds in turn
MOST_COMPONENTS, _LEAST_VALUE = 8, 0.05  # the second is a share of the first component's
_MOST_FEATURES, _FRAMES_PER_FEATURE = 256, 40
_DEPENDENT = 1e-5  # a variance of standardised features that is rounding
_LONGEST_STEP = 1.0  # squared, in standard deviations: an autocorrelation of a half
_FAST = 0.1  # of the slowest time
_APART = 2  # standard deviations, which two systems reach when their means differ by about three
_CHECKED = 3  # coordinates that are kept for the States check
_CHUNK = 1 << 14

Piece = tuple[int, int, int]  # the number of a run, and the start and the stop of some of its rows


def stretches(n_frames: int) -> np.ndarray:
    return np.arange(n_frames) * N_STRETCHES // n_frames


def n_levels(series: Series) -> int:
    """The longest lag leaves pairs in a typical run, and is short beside a stretch."""
    typical = np.median(np.repeat(series.lengths, series.lengths))
    return int(np.log2(max(min(typical / 2, len(series.frames) / N_STRETCHES / 2), 1))) + 1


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
        self._held_out: dict[int, np.ndarray] = {}

    def leading(
        self, level: int, n: int, without: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `n` largest values and their vectors, from all folds or all but one."""
        matrix, size = self.sums[level].sum(axis=0, dtype=float), self.sums.shape[2]
        matrix -= 0 if without is None else self.sums[level, without]
        values, vectors = eigh(matrix, subset_by_index=(max(size - n, 0), size - 1))
        return values[::-1], vectors[:, ::-1]

    def held_out(self, level: int) -> np.ndarray:
        """For each fold, the value there of the slowest vector of the other folds."""
        if level not in self._held_out:
            vectors = [self.leading(level, 1, fold)[1][:, 0] for fold in range(N_FOLDS)]
            values = [v @ own @ v for v, own in zip(vectors, self.sums[level], strict=True)]
            self._held_out[level] = N_FOLDS * np.array(values)
        return self._held_out[level]

    @cached_property
    def top_level(self) -> int:
        """The lowest whose held-out value is within a standard error of the best one's.

        Higher levels add only noise, and overfit.
        """
        values = np.array([self.held_out(k) for k in range(len(self.sums))])
        means, errors = values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(N_FOLDS)
        return int(np.argmax(means >= (means - errors).max()))


def decay_times(
    values: Callable[[np.ndarray, int], np.ndarray], series: Series, level: int
) -> np.ndarray:
    """Each function's integrated autocorrelation time, in rows of the series.

    `values(starts, lag)` has a column for each function, whose mean is 0. The correlation is summed
    up to the lag of `level`, and is taken to go on decaying as it did until there. On short runs
    the sum alone is near its ceiling for any slow function, and only what is lost tells them apart.
    """
    total, loss, room = 0.0, 1.0, series.room
    for lag in (2**k for k in range(level + 1)):
        starts = np.flatnonzero(room >= lag)
        first, later = values(starts, 0), values(starts, lag)
        squares = np.sum(first**2 + later**2, axis=0, dtype=float)
        loss = np.sum((later - first) ** 2, axis=0, dtype=float) / np.maximum(squares, 1e-300)
        total = total + np.log(2) * lag * (1 - loss)
    # Nothing can be seen to decay more slowly than in the length of all the data.
    return np.maximum(total, 0) / np.maximum(loss, 2**level / len(room))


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
        """For a dataset whose runs, numbered from `first`, are these pieces of the present ones."""
        own = np.split(self.values, np.cumsum(self.lengths)[:-1])
        runs, kept = dict(zip(self.numbers.tolist(), own, strict=True)), {}
        for number, (old, start, stop) in enumerate(pieces, first):
            # A piece that starts between two strides is off by less than one, which is harmless.
            rows = slice(-(-start // self.stride), -(-stop // self.stride))
            if old in runs and len(values := runs[old][rows][: -((start - stop) // self.stride)]):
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
    """The slow directions of a series. If its features are many, the slowest take part."""

    def __init__(
        self, series: Series, columns: np.ndarray, mean: np.ndarray, scaled: np.ndarray
    ) -> None:
        self.series, self.columns, self.mean = series, columns, mean
        scaled = scaled.astype(float, copy=False)
        spread = scaled.std(axis=0)
        scaled /= spread
        variances, axes = eigh(scaled.T @ scaled / len(scaled))
        axes, variances = axes[:, variances > _DEPENDENT], variances[variances > _DEPENDENT]
        self._whitening = axes / np.sqrt(variances) / spread[:, None]
        self._loadings = axes * np.sqrt(variances)
        self._white = (scaled @ (axes / np.sqrt(variances))).astype(np.float32)
        by_level = np.zeros((n_levels(series), N_FOLDS, len(variances), len(variances)), np.float32)
        for sums, (first, second, stretch) in zip(
            by_level, _neighbours(self._white, series), strict=False
        ):
            bounds = np.searchsorted(stretch, np.arange(N_STRETCHES + 1))
            for k in range(N_STRETCHES):
                part = slice(bounds[k], bounds[k + 1])
                sums[k % N_FOLDS] += first[part].T @ second[part]
            sums[:] = (sums + sums.transpose(0, 2, 1)) / (2 * max(len(first), 1))
        self.correlations = Correlations(by_level)

    @classmethod
    def of(cls, series: Series, columns: np.ndarray | None = None) -> "SlowSpace | None":
        """From these columns, or from all. None if none of them changes."""
        frames = series.frames
        columns = np.arange(frames.shape[1]) if columns is None else columns
        mean, span = frames.mean(axis=0, dtype=float), np.ptp(frames, axis=0)
        columns = columns[span[columns] > 1e-12 * np.abs(mean[columns])]
        most = int(np.clip(len(frames) // _FRAMES_PER_FEATURE, MOST_COMPONENTS, _MOST_FEATURES))
        if len(columns) > most:
            parts = np.array_split(columns, -(-len(columns) // _MOST_FEATURES))
            own = np.concatenate([_own_times(frames[:, p] - mean[p], series) for p in parts])
            columns = np.sort(columns[np.argsort(-own, kind="stable")[:most]])
        return (
            cls(series, columns, mean, frames[:, columns] - mean[columns]) if len(columns) else None
        )

    def components(self, level: int, most: int = MOST_COMPONENTS) -> tuple[np.ndarray, np.ndarray]:
        """Their values, and a row for each, scaled by the root of its value over the first."""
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
            fast, vectors = vectors[:, is_fast], vectors.copy()
            _, sizes, axes = np.linalg.svd(shifts[:, self.columns] @ self._whitening @ fast, False)
            apart = axes[sizes > _APART]
            vectors[:, is_fast] = fast - fast @ apart.T @ apart
        return self._rows(vectors * np.sqrt(times / times[0]))

    def _rows(self, vectors: np.ndarray) -> np.ndarray:
        """Whitened vectors as combinations of all features, each with its largest term positive."""
        rows = (self._whitening @ vectors).T
        rows *= np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]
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
        starts = np.flatnonzero(self.series.room > 0)
        steps = (self._white[starts + 1] - self._white[starts]).astype(float)
        squares, vectors = eigh(steps.T @ steps / len(steps))
        kept = squares <= max(squares[0], _LONGEST_STEP)
        rows = np.zeros((np.count_nonzero(kept), len(self.mean)))
        rows[:, self.columns] = (self._whitening @ vectors[:, kept]).T
        return rows / np.sqrt(np.maximum(squares[kept], 1e-12))[:, None]

    def held_out_coordinates(self, names: list[str]) -> SlowCoordinates:
        """Each fold gets the vectors of all the data as far as the other folds' span them."""
        correlations, level = self.correlations, self.correlations.top_level
        vectors, fold = (
            correlations.leading(level, _CHECKED)[1],
            stretches(len(self._white)) % N_FOLDS,
        )
        values = np.empty((len(fold), vectors.shape[1]), np.float16)
        for k in range(N_FOLDS):
            span = correlations.leading(level, _CHECKED, k)[1]
            values[fold == k] = self._white[fold == k] @ span @ (span.T @ vectors)
        carriers = []
        for strength in np.abs(self._loadings @ vectors).T:
            best = np.argsort(-strength, kind="stable")[: np.sum(strength >= 0.6 * strength.max())]
            plain = (names[k].removeprefix("sin ").removeprefix("cos ") for k in self.columns[best])
            carriers.append(list(dict.fromkeys(plain))[:4])
        return SlowCoordinates(values, *self.series[1:], carriers)


def _neighbours(frames: np.ndarray, series: Series) -> Iterator[tuple[np.ndarray, ...]]:
    """Level by level: the blocks that another follows, those others, and the stretch of each."""
    stretch, lengths = stretches(len(frames)), series.lengths
    while True:
        place = np.arange(len(frames)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        starts = np.flatnonzero(place + 1 < np.repeat(lengths, lengths))
        first, second, even = frames[starts], frames[starts + 1], place[starts] % 2 == 0
        yield first, second, stretch[starts]
        frames, stretch, lengths = (
            (first[even] + second[even]) / 2,
            stretch[starts][even],
            lengths // 2,
        )


def _own_times(centred: np.ndarray, series: Series) -> np.ndarray:
    """The integrated autocorrelation of each feature alone, over the levels with many blocks."""
    scaled, times = (centred / centred.std(axis=0)).astype(np.float32), np.zeros(centred.shape[1])
    for k, (first, second, _) in zip(
        range(max(n_levels(series) - 1, 1)), _neighbours(scaled, series), strict=False
    ):
        times += 2**k * np.einsum("ij,ij->j", first, second) / max(len(first), 1)
    return times


class IVACFeatures(RaggedTransformer):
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
        dim, runs = whole_number(self.dim, "dim"), ThinnedRuns()
        for number, array in enumerate(self._to_fit(X)):
            for _ in runs.watch(
                number, (array[k : k + _CHUNK] for k in range(0, len(array), _CHUNK))
            ):
                pass
        with one_thread():
            if (space := SlowSpace.of(series := runs.series())) is None or series.lengths.max() < 2:
                raise InputError("No feature ever changes along a run, so nothing is slow.")
            values, self.components_ = space.components(level := space.correlations.top_level, dim)
        self.times_, self.longest_lag_ = values * series.stride, 2**level * series.stride
        self.mean_, self.n_features_in_ = space.mean, len(space.mean)
        return self

    def transform(self, X: Any) -> Any:
        """Project each frame on the components.

        Args:
            X: a (frames, features) array, or a list of them.

        Returns:
            A (frames, components) array, or a list of such arrays if `X` is a list.
        """
        return self._each(X, lambda frames: projected(frames, self.mean_, self.components_))
