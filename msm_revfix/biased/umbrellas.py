"""Harmonic umbrella windows, and their frames along the coordinates that they restrain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msm_revfix.core.printing import several

# An angle or a period above this is in degrees, since a turn in radians is only 6.28.
LARGEST_RADIANS = 7


def wrapped(differences: np.ndarray, periods: np.ndarray | float) -> np.ndarray:
    """Differences in their nearest image. The last axis has the coordinates; period 0 is none."""
    return differences - periods * np.round(differences / np.where(periods > 0, periods, 1))


@dataclass(frozen=True, eq=False)
class Umbrellas:
    """Window `k` adds `sum(stiffness[k] * (x - centres[k]) ** 2) / 2`, in kT.

    Attributes:
        frames: for each window, an array with a row for each frame and a column for each name.
        sources: the file of each window.
        walls: for each window, a further bias at its frames, which is the same in all windows.
    """

    centres: np.ndarray
    stiffness: np.ndarray
    periods: np.ndarray
    frames: list[np.ndarray]
    names: list[str]
    sources: list[str]
    walls: list[np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.frames)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.array([len(frames) for frames in self.frames])

    def offsets(self) -> Iterator[np.ndarray]:
        """For each window, its frames less its centre."""
        for frames, centre in zip(self.frames, self.centres, strict=True):
            yield wrapped(frames - centre, self.periods)

    def bias(self, k: int, others: np.ndarray) -> np.ndarray:
        """The bias of each window in `others`, one a row, at the frames of window `k`."""
        if len(self.periods) == 1:
            total = self._term(k, 0, self.centres[others], self.stiffness[others])
            return total + self.walls[k] if self.walls else total
        total = np.zeros((len(others), len(self.frames[k]))) + (self.walls[k] if self.walls else 0)
        for axis, (terms, term_of) in enumerate(self._terms):
            # On a grid, many windows have the same term in one coordinate.
            used, rows = np.unique(term_of[others], return_inverse=True)
            total += self._term(k, axis, terms[used, :1], terms[used, 1:])[rows]
        return total

    def floor(self, k: int) -> np.ndarray:
        """For each window, a lower bound on its bias at the frames of window `k`."""
        reach = np.abs(wrapped(self.frames[k] - self.means[k], self.periods)).max(axis=0)
        apart = np.maximum(np.abs(wrapped(self.centres - self.means[k], self.periods)) - reach, 0)
        wall = self.walls[k].min() if self.walls else 0
        return (self.stiffness * apart**2).sum(axis=1) / 2 + wall

    def _term(self, k: int, axis: int, centres: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The bias along one coordinate, for a column of centres and one of force constants."""
        values = self.frames[k][:, axis] - centres
        if period := self.periods[axis]:
            turns = values * (1 / period)
            values -= np.multiply(np.rint(turns, out=turns), period, out=turns)
        values *= values
        values *= stiffness / 2
        return values

    @cached_property
    def _terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each coordinate, its distinct pairs of centre and constant, and each window's."""
        pairs = np.stack([self.centres, self.stiffness], axis=2).swapaxes(0, 1)
        return [np.unique(pair, axis=0, return_inverse=True) for pair in pairs]

    @cached_property
    def means(self) -> np.ndarray:
        """Where each window's frames lie, in the image that is nearest to its centre."""
        return self.centres + [offsets.mean(axis=0) for offsets in self.offsets()]

    @cached_property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each window's frames."""
        return np.array([offsets.std(axis=0) for offsets in self.offsets()])

    @cached_property
    def usual_spread(self) -> np.ndarray:
        """The median of `spreads` in each coordinate. It is never zero, so it can be a unit."""
        return np.maximum(np.median(self.spreads, axis=0), 1e-300)

    def describe(self, method: str) -> str:
        along = " and ".join(self.names)
        return f"{several(len(self), 'umbrella window')} on {along}, weighted by {method}"

    def place(self, point: np.ndarray) -> str:
        """A point in words, such as "phi = -1.25, psi = 0.5"."""
        pairs = zip(self.names, point.round(9) + 0.0, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
