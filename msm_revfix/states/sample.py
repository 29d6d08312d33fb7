"""A uniform sample of frames with a bounded size, which can be drawn file by file and merged."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from msm_revfix.states.ragged import exhaust

# The usual size of a sample, which gives a thousand frames to each of a hundred states.
MAX_FRAMES = 100_000
# The most numbers in a sample, which is 100 MB in single precision.
_MAX_VALUES = 25_000_000
# The frames that are offered at a time, so that a long array is never copied whole.
_CHUNK = 1 << 16


def seed_from(random_state: Any) -> int:
    """One integer that fixes all later draws."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**31))


class FrameSample:
    """Every frame draws a random key, and those with the `size` smallest keys are kept.

    The keys depend only on the seed and on the trajectory's number, so neither the chunks nor
    the order of merging change the sample. Wide frames lower the size, down to `least`.
    """

    def __init__(self, size: int, seed: int, least: int = 1) -> None:
        self._size = max(size, least)
        self._seed = seed
        self._least = least
        self._keys: list[np.ndarray] = []
        self._frames: list[np.ndarray] = []
        self._origins: list[np.ndarray] = []
        self._limit = 1.0  # No frame with a larger key can still enter.
        self._held = 0
        self._is_in_order = False

    def empty_copy(self) -> "FrameSample":
        """A sample to merge into this one. It skips the frames whose keys are too large."""
        copy = FrameSample(self._size, self._seed, self._least)
        copy._limit = self._limit
        return copy

    def add(self, trajectory: int, chunks: Iterable[np.ndarray]) -> None:
        """Offer all frames of the trajectory with this number."""
        exhaust(self.watch(trajectory, chunks))

    def watch(
        self, trajectory: int, chunks: Iterable[np.ndarray], where: Callable | None = None
    ) -> Iterator[np.ndarray]:
        """Pass on the chunks, and offer their frames; or only those of the mask `where(frames)`."""
        rng = np.random.default_rng([self._seed, trajectory])
        offset = 0
        for chunk in chunks:
            for start in range(0, len(chunk), _CHUNK):
                frames = chunk[start : start + _CHUNK]
                origins = np.c_[np.full(len(frames), trajectory), offset + np.arange(len(frames))]
                keys = rng.random(len(frames))
                if where:
                    keys[~where(frames)] = np.inf
                self._offer(keys, frames, origins)
                offset += len(frames)
            yield chunk

    def merge(self, other: "FrameSample") -> None:
        for part in zip(other._keys, other._frames, other._origins, strict=True):
            self._offer(*part)

    @property
    def frames(self) -> np.ndarray:
        return self.drawn()[0]

    def drawn(self) -> tuple[np.ndarray, np.ndarray]:
        """The frames, and the trajectory and frame number of each. Do not write to them."""
        if not self._is_in_order:
            self._shrink()
        return self._frames[0], self._origins[0]

    def _offer(self, keys: np.ndarray, frames: np.ndarray, origins: np.ndarray) -> None:
        self._size = max(min(self._size, _MAX_VALUES // frames.shape[1]), self._least)
        keep = keys <= self._limit
        self._keys.append(keys[keep])
        self._frames.append(frames[keep])
        self._origins.append(origins[keep])
        self._held += len(self._keys[-1])
        self._is_in_order = False
        if self._held > 1.25 * self._size:
            self._shrink()

    def _shrink(self) -> None:
        """Keep the frames with the smallest keys, in the order of those."""
        order = np.argsort(np.concatenate(self._keys), kind="stable")[: self._size]
        ranks = np.full(self._held, -1)
        ranks[order] = np.arange(len(order))
        cuts = np.cumsum(list(map(len, self._keys)))[:-1]
        for parts in (self._keys, self._frames, self._origins):
            # The parts go straight to their places, as joining them first would take a third copy.
            kept = np.empty(
                (len(order), *parts[0].shape[1:]), np.result_type(*{p.dtype for p in parts})
            )
            for part, own in zip(parts, np.split(ranks, cuts), strict=True):
                kept[own[own >= 0]] = part[own >= 0]
            parts[:] = [kept]
        self._held = len(order)
        self._is_in_order = True
        if self._held == self._size:
            self._limit = self._keys[0][-1]
