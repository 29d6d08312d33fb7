"""The errors of reweighted populations, from blocks of frames that outlast the correlation in time.

They rest on the *response* of `likelihood/reweighting.py`: a row for each block, whose squares add
up to the variance of the log populations.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from msm_revfix.biased.mbar import MbarSolution
from msm_revfix.biased.tram_weights import TramSolution
from msm_revfix.biased.weighted_populations import (
    BinnedWeights,
    FrameBlocks,
    log_populations,
    log_sums,
)

PARTS = 5  # of every run; each is one block or several
_BLOCK = 10  # correlation times that a block should last
_ENOUGH_BLOCKS = 200
_CHUNK = 8_000_000  # entries of a response that are held at once
_SEEN = 20  # effective frames of a bin whose drift is judged
_DRIFT, _FALSE_ALARM = 0.5, 0.0002  # in kT; and the probability for one bin


def block_counts(independent_frames: np.ndarray) -> np.ndarray:
    """5, 10 or 20 for each run. Where runs are many, long blocks cost no precision."""
    most = np.minimum(independent_frames / _BLOCK, _ENOUGH_BLOCKS / len(independent_frames))
    return np.select([most >= 4 * PARTS, most >= 2 * PARTS], [4 * PARTS, 2 * PARTS], PARTS)


def effective_frames(log_weights: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """For each bin, the frames of equal weight that would be as good (Kish)."""
    first, second = (log_sums(k * log_weights, bins, n_bins) for k in (1, 2))
    filled = np.isfinite(first)
    return np.exp(2 * first - np.where(filled, second, 0))


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The frames of all windows or runs, laid end to end. Known weights need no `solution`."""

    log_weights: np.ndarray
    lengths: np.ndarray
    n_blocks: np.ndarray
    solution: MbarSolution | TramSolution | None = None

    @property
    def n_effective_frames(self) -> float:
        """The `effective_frames` of all frames together."""
        one_bin = np.zeros(len(self.log_weights), dtype=int)
        return float(effective_frames(self.log_weights, one_bin, 1)[0])

    def log_populations(self, bins: np.ndarray, n_bins: int) -> np.ndarray:
        return log_populations(self.log_weights, bins, n_bins)

    def response(self, bins: np.ndarray, n_bins: int) -> np.ndarray:
        """With known weights the runs sample one ensemble, so what they disagree on is error."""
        if self.solution is not None:
            return self.solution.response(bins, n_bins, self.n_blocks)
        blocks = FrameBlocks(np.repeat(np.arange(len(self.lengths)), self.lengths), self.n_blocks)
        binned = BinnedWeights(self.log_weights, bins, n_bins)
        return binned.normalise(binned.block_shares(blocks)) * np.sqrt(blocks.n / (blocks.n - 1))

    def margins(self, bins: np.ndarray, n_bins: int, reference: int) -> np.ndarray:
        """Half the 95% interval of each bin's log population over that of the reference."""
        margins, n_rows = np.empty(n_bins), int(self.n_blocks.sum())
        sizes = [n_rows] if self.solution is None else self.n_blocks
        for part in np.array_split(np.arange(n_bins), 1 + n_rows * n_bins // _CHUNK):
            column = np.full(n_bins + 1, -1)
            column[part], column[reference] = np.arange(len(part)), len(part)
            rows = self.response(column[bins], len(part) + 1)
            rows -= rows[:, [-1]]
            margins[part] = _margins(rows, sizes, 0.975)[:-1]
        margins[reference] = 0
        return margins

    def early_shift(self, bins: np.ndarray, n_bins: int) -> tuple[int, float] | None:
        """The bin whose free energy most depends on the first fifth of the runs, and its change in
        kT without those frames; None if no change is both large and clear of the later noise."""
        rows = self.response(bins, n_bins)
        effective = effective_frames(self.log_weights, bins, n_bins)
        rows -= rows[:, [effective.argmax()]]
        runs = np.split(rows, np.cumsum(self.n_blocks)[:-1])
        early = np.vstack([run[: len(run) // PARTS] for run in runs])
        shift = early.sum(axis=0) * PARTS / (PARTS - 1)
        later = [run[len(run) // PARTS :] for run in runs]
        if self.solution is None:
            later = [np.vstack(later)]
        noise = np.vstack([(r - r.mean(axis=0)) * np.sqrt(len(r) / (len(r) - 1)) for r in later])
        allowed = _margins(noise, list(map(len, later)), 1 - _FALSE_ALARM)
        allowed *= np.sqrt(PARTS) / (PARTS - 1)
        is_seen = effective >= max(_SEEN, 0.05 * effective.max())
        counts = is_seen & (np.abs(shift) > np.maximum(allowed, _DRIFT))
        worst = int(np.argmax(np.abs(shift) * counts))
        return (worst, float(shift[worst])) if counts.any() else None


def _margins(rows: np.ndarray, sizes: ArrayLike, probability: float) -> np.ndarray:
    """The standard error times Student's quantile. The rows are overwritten.

    They were centred in groups of these `sizes`, which gives Satterthwaite's degrees of freedom.
    There are fewer where single blocks make up most of the variance.
    """
    squares, sizes = np.square(rows, out=rows), np.asarray(sizes)
    by_group = np.add.reduceat(squares, np.cumsum(sizes) - sizes)
    variance, doubts = by_group.sum(axis=0), (1 / (sizes - 1)) @ by_group**2
    doubts = np.maximum(doubts, np.einsum("ij,ij->j", squares, squares) / 3)
    return np.sqrt(variance) * stdtrit(np.maximum(variance**2 / (doubts + 1e-300), 2), probability)
