"""The runs, thinned in time to a bounded size, which can be done file by file and merged."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

_MAX_FRAMES, _MAX_VALUES, _FEWEST = 100_000, 25_000_000, 2000
_SHORT = 64  # frames of a run, below which runs are left out rather than thinned further
_FEW_RUNS = 32


class Series(NamedTuple):
    """Every `stride`-th frame of the runs with these `numbers`, laid end to end."""

    frames: np.ndarray
    numbers: np.ndarray
    lengths: np.ndarray
    stride: int

    @property
    def room(self) -> np.ndarray:
        """For each frame, how many follow it in its run."""
        return np.repeat(np.cumsum(self.lengths), self.lengths) - np.arange(len(self.frames)) - 1

    def shuffled(self, columns: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Those columns of the frames in random order, and the trajectory and the row of each."""
        order = np.random.default_rng(seed).permutation(len(self.frames))
        rows = np.repeat(self.lengths, self.lengths) - 1 - self.room
        origins = np.c_[np.repeat(self.numbers, self.lengths), self.stride * rows]
        return self.frames[np.ix_(order, columns)], origins[order]


class ThinnedRuns:
    """Whenever it is full, the stride doubles; or if the runs are short, half of them go."""

    def __init__(self, stride: int = 1, one_run_in: int = 1) -> None:
        self._stride, self._one_run_in = stride, one_run_in
        self._runs: dict[int, list[np.ndarray]] = {}
        self._held = 0

    def empty_copy(self) -> "ThinnedRuns":
        return ThinnedRuns(self._stride, self._one_run_in)

    def watch(self, number: int, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass on the chunks of the trajectory with this number."""
        offset = 0
        for chunk in chunks:
            self._add(number, chunk[-offset % self._stride :: self._stride].copy())
            offset += len(chunk)
            yield chunk

    def merge(self, other: "ThinnedRuns") -> None:
        self._thin(max(self._stride, other._stride), max(self._one_run_in, other._one_run_in))
        for number, parts in other._runs.items():
            self._add(number, np.concatenate(parts)[:: self._stride // other._stride])

    def series(self) -> Series:
        runs = [np.concatenate(parts) for parts in self._runs.values()]
        lengths = np.array(list(map(len, runs)))
        return Series(np.concatenate(runs), np.array(list(self._runs)), lengths, self._stride)

    def _keeps(self, number: int) -> bool:
        """By a hash, as the order of the runs may repeat their starting points. Run 0 stays."""
        return (number * 2654435761 % 2**32 >> 12) % self._one_run_in == 0

    def _add(self, number: int, frames: np.ndarray) -> None:
        if not self._keeps(number):
            return
        self._runs.setdefault(number, []).append(frames)
        self._held += len(frames)
        while self._held > max(min(_MAX_FRAMES, _MAX_VALUES // frames.shape[1]), _FEWEST):
            n_runs = len(self._runs)
            if n_runs > _FEW_RUNS and self._held < _SHORT * n_runs:
                self._thin(self._stride, 2 * self._one_run_in)
            else:
                self._thin(2 * self._stride, self._one_run_in)

    def _thin(self, stride: int, one_run_in: int) -> None:
        if (stride, one_run_in) == (self._stride, self._one_run_in):
            return
        step, self._stride, self._one_run_in = stride // self._stride, stride, one_run_in
        self._runs = {
            number: [np.concatenate(parts)[::step].copy()]
            for number, parts in self._runs.items()
            if self._keeps(number)
        }
        self._held = sum(len(parts[0]) for parts in self._runs.values())
