"""The runs, thinned in time to a bounded size, which can be done file by file and merged."""

import zlib
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from msm_revfix.core.chains.frames import shuffled_by_content
from msm_revfix.states.ragged import take_columns

# The most frames and numbers that are held, which bounds the time and the memory of the search for
# slow coordinates. However wide the frames are, there is room for `_FEWEST` of them.
_MAX_FRAMES = 100_000
_MAX_VALUES = 25_000_000
_FEWEST = 2000
# Runs with fewer frames than this are left out, as thinning them further would leave too few lags.
_SHORT = 64
# Half of the runs are left out only if more than this many remain.
_FEW_RUNS = 16
# The features in a run's checksum. A few tell the runs apart as well as all do.
_HASHED = 8


class Series(NamedTuple):
    """Every `stride`-th frame of the runs with these `numbers`, laid end to end."""

    frames: np.ndarray
    numbers: np.ndarray
    lengths: np.ndarray
    stride: int

    @property
    def frames_after(self) -> np.ndarray:
        """For each frame, how many follow it in its run."""
        return np.repeat(np.cumsum(self.lengths), self.lengths) - np.arange(len(self.frames)) - 1

    @property
    def typical_length(self) -> float:
        """The length of the run that the median frame lies in."""
        return np.median(np.repeat(self.lengths, self.lengths))

    def of_runs(self, is_kept: np.ndarray) -> "Series":
        frames = self.frames[np.repeat(is_kept, self.lengths)]
        return Series(frames, self.numbers[is_kept], self.lengths[is_kept], self.stride)

    def shuffled(self, columns: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Those columns of the frames in random order, and the trajectory and the row of each."""
        order = np.random.default_rng(seed).permutation(len(self.frames))
        rows = np.repeat(self.lengths, self.lengths) - 1 - self.frames_after
        origins = np.c_[np.repeat(self.numbers, self.lengths), self.stride * rows]
        return take_columns(self.frames, columns).take(order, axis=0), origins[order]


class ThinnedRuns:
    """Collects runs. Whenever it is full it doubles the stride, or drops half of the short runs.

    Which runs stay, and the order in which they are laid out, depend on their content and not on
    their numbers.

    Args:
        least: the frames for which there is room, however many features they have.
    """

    def __init__(self, least: int = 0, stride: int = 1, one_run_in: int = 1) -> None:
        self._least = max(least, _FEWEST)
        self._stride = stride
        self._one_run_in = one_run_in  # A run is kept if this divides its checksum.
        self._runs: dict[int, list[np.ndarray]] = {}
        self._checksums: dict[int, int] = {}  # of the runs that were read to their end
        self._held = 0

    def empty_copy(self) -> "ThinnedRuns":
        return ThinnedRuns(self._least, self._stride, self._one_run_in)

    def watch(self, number: int, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass on the chunks of the trajectory with this number."""
        offset = checksum = 0
        for chunk in chunks:
            self._add(number, [chunk[-offset % self._stride :: self._stride].copy()])
            offset += len(chunk)
            checksum = zlib.crc32(np.ascontiguousarray(chunk[:, :_HASHED]).data, checksum)
            yield chunk
        self._checksums[number] = checksum
        if not self._keeps(number) and number in self._runs:
            self._held -= sum(map(len, self._runs.pop(number)))

    def merge(self, other: "ThinnedRuns") -> None:
        self._thin(max(self._stride, other._stride), max(self._one_run_in, other._one_run_in))
        self._checksums |= other._checksums
        for number, parts in other._runs.items():
            if self._keeps(number):
                self._add(number, _every(self._stride // other._stride, parts))

    def series(self) -> Series:
        runs = list(self._runs.values())
        # Unlike a checksum, this key keeps its rank when a file format rounds the numbers.
        order = shuffled_by_content([sum(part.sum(dtype=float) for part in run) for run in runs])
        numbers = np.array(list(self._runs))[order]
        lengths = np.array([sum(map(len, runs[k])) for k in order])
        frames = np.concatenate([part for k in order for part in runs[k]])
        return Series(frames, numbers, lengths, self._stride)

    def _keeps(self, number: int) -> bool:
        return self._checksums.get(number, 0) % self._one_run_in == 0

    def _add(self, number: int, parts: list[np.ndarray]) -> None:
        self._runs.setdefault(number, []).extend(parts)
        self._held += sum(map(len, parts))
        while self._held > max(min(_MAX_FRAMES, _MAX_VALUES // parts[0].shape[1]), self._least):
            n_runs = len(self._runs)
            halved = 2 * self._one_run_in
            n_left = sum(self._checksums.get(k, 0) % halved == 0 for k in self._runs)
            are_short = self._held < _SHORT * n_runs
            if are_short and _FEW_RUNS < n_left < n_runs:
                self._thin(self._stride, halved)
            elif self._held > n_runs:
                self._thin(2 * self._stride, self._one_run_in)
            else:  # the runs are single frames, and all alike
                break

    def _thin(self, stride: int, one_run_in: int) -> None:
        if (stride, one_run_in) == (self._stride, self._one_run_in):
            return
        step = stride // self._stride
        self._stride = stride
        self._one_run_in = one_run_in
        self._runs = {
            number: _every(step, parts)
            for number, parts in self._runs.items()
            if self._keeps(number)
        }
        self._held = sum(len(part) for parts in self._runs.values() for part in parts)


def _every(step: int, parts: list[np.ndarray]) -> list[np.ndarray]:
    """Every `step`-th frame of a run in parts. They stay apart, as joining them would copy all."""
    starts = accumulate(map(len, parts), initial=0)
    pairs = zip(starts, parts, strict=False)
    return [np.ascontiguousarray(part[-start % step :: step]) for start, part in pairs]
