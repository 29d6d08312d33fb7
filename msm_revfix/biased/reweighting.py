"""Populations of weighted frames, and their errors from blocks of consecutive frames.

A *response* has a row for each block and a column for each bin. A row is the derivative of the log
populations when the block is counted `1 + t` times, which is the infinitesimal jackknife. The rows
are centred within each window, whose length was chosen and is not random, and are scaled so that
`response.T @ response` estimates the covariance of the log populations.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.special import logsumexp, stdtrit

# Every run is cut into so many parts, each of one or more whole blocks. The first part is tested
# against the others, and four others still show a spread.
PARTS = 5
# The statistical inefficiencies that a block should last, so that blocks are nearly independent.
_BLOCK = 10
# With so many blocks in all, more would hardly sharpen the error bars.
_ENOUGH_BLOCKS = 200
# The entries of a response that are held at once, which take 64 MB.
_CHUNK = 8_000_000
# The fewest effective frames of a bin whose drift is judged. Fewer have no normal errors.
_SEEN = 20
# A drift of under so many kT is not worth a warning, however clear it is.
_DRIFT = 0.5
# The chance that noise passes for a drift in one direction. It is small, as many bins are tested.
_FALSE_ALARM = 0.0002


def log_populations(log_weights: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """The log of each bin's share of the weight, or -inf. A frame in bin -1 is left out."""
    sums = log_sums(log_weights, bins, n_bins)
    return sums - logsumexp(sums)


def log_sums(values: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """`logsumexp` of the values in each bin, exact however much the bins differ in size."""
    used = (bins >= 0) & (values > -np.inf)
    values = values[used]
    bins = bins[used]
    largest = np.full(n_bins, -np.inf)
    np.maximum.at(largest, bins, values)
    with np.errstate(divide="ignore"):
        return largest + np.log(np.bincount(bins, np.exp(values - largest[bins]), n_bins))


def effective_frames(log_weights: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """For each bin, the number of equally weighted frames that would be as good (Kish)."""
    sums = log_sums(log_weights, bins, n_bins)
    squares = log_sums(2 * log_weights, bins, n_bins)
    return np.exp(2 * sums - np.where(np.isfinite(sums), squares, 0))


def block_counts(independent_frames: np.ndarray) -> np.ndarray:
    """The blocks of each run: 5, 10 or 20. Where runs are many, long blocks cost no precision."""
    most = np.minimum(independent_frames / _BLOCK, _ENOUGH_BLOCKS / len(independent_frames))
    return np.select([most >= 4 * PARTS, most >= 2 * PARTS], [4 * PARTS, 2 * PARTS], PARTS)


class FrameBlocks:
    """The frames of each window, laid end to end and cut into blocks of nearly equal length.

    A window gets at least two blocks, since one alone shows no spread, and at most one a frame.

    Attributes:
        labels: the block of each frame.
        n: the number of blocks in all windows.
    """

    def __init__(self, lengths: np.ndarray, n_blocks: ArrayLike) -> None:
        counts = np.clip(n_blocks, 2, lengths)
        self._bounds = np.r_[0, np.cumsum(counts)]
        self.n = self._bounds[-1]
        windows = zip(self._bounds, counts, lengths, strict=False)
        self.labels = np.concatenate([first + np.arange(n) * k // n for first, k, n in windows])

    def standardise(self, derivatives: np.ndarray) -> np.ndarray:
        """Centre and scale, in place, an array with a row for each block."""
        sizes = np.bincount(self.labels)
        for start, stop in pairwise(self._bounds):
            rows = derivatives[start:stop]
            size = sizes[start:stop]
            rows -= np.outer(size / size.sum(), rows.sum(axis=0))
            rows *= np.sqrt(len(rows) / max(len(rows) - 1, 1))
        return derivatives


class BinnedWeights:
    """Weighted frames in bins.

    Attributes:
        shares: each frame's part of the weight of its bin; 0 for a frame in no bin.
        bins: each frame's bin, with 0 in place of -1, so that it can index.
    """

    def __init__(self, log_weights: np.ndarray, bins: np.ndarray, n_bins: int) -> None:
        sums = log_sums(log_weights, bins, n_bins)
        self.n_bins = n_bins
        self.bins = np.maximum(bins, 0)
        self._filled = np.isfinite(sums)
        self._populations = np.exp(sums - logsumexp(sums))
        used = (bins >= 0) & (log_weights > -np.inf)
        self.shares = np.zeros(len(bins))
        self.shares[used] = np.exp(log_weights[used] - sums[bins[used]])

    def block_shares(self, blocks: FrameBlocks) -> np.ndarray:
        """Each block's part of the weight of each bin."""
        places = (blocks.labels, self.bins)
        return coo_array((self.shares, places), shape=(blocks.n, self.n_bins)).toarray()

    def ensemble_shares(self, shares: np.ndarray, frames: slice | np.ndarray) -> np.ndarray:
        """Each ensemble's part of each bin, from a row with its `shares` of each of the frames."""
        return sum_by_label(shares * self.shares[frames], self.bins[frames], self.n_bins)

    def normalise(self, derivatives: np.ndarray) -> np.ndarray:
        """Turn derivatives of the bins' log weights into those of log populations, in place."""
        derivatives -= (derivatives @ self._populations)[:, None]
        derivatives *= self._filled
        return derivatives


def sum_by_label(rows: np.ndarray, labels: np.ndarray, n_labels: int) -> np.ndarray:
    """For each row of values, one a frame, the sum over the frames with each label."""
    return np.array([np.bincount(labels, row, n_labels) for row in rows])


@dataclass(frozen=True, eq=False)
class Solution:
    """The unbiased weights that MBAR or TRAM gives to the frames of all runs, laid end to end.

    Attributes:
        log_weights: the log of each frame's weight. The weights sum to 1.
        lengths: the frames of each ensemble, which follow one another.
        converged: whether Newton's method met its tolerance.
    """

    log_weights: np.ndarray
    lengths: np.ndarray
    converged: bool

    def log_populations(self, bins: np.ndarray, n_bins: int) -> np.ndarray:
        """The log of each bin's unbiased population. A frame in bin -1 is left out."""
        return log_populations(self.log_weights, bins, n_bins)

    def response(self, bins: np.ndarray, n_bins: int, n_blocks: ArrayLike) -> np.ndarray:
        """The response of `log_populations`, with `n_blocks` blocks in each ensemble.

        A block acts directly, by the weight of its frames, and through the free energies.
        """
        blocks = FrameBlocks(self.lengths, n_blocks)
        binned = BinnedWeights(self.log_weights, bins, n_bins)
        derivatives = self._through_free_energies(blocks, binned)
        derivatives += binned.block_shares(blocks)
        return blocks.standardise(binned.normalise(derivatives))

    def _through_free_energies(self, blocks: FrameBlocks, binned: BinnedWeights) -> np.ndarray:
        """How each block changes the log weight of each bin, by moving the free energies."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The weights of the frames of all windows or runs, laid end to end, and their errors.

    Attributes:
        lengths, n_blocks: the frames and the blocks of each window or run.
        solution: where the weights come from, or None if a printed bias gives them.
    """

    log_weights: np.ndarray
    lengths: np.ndarray
    n_blocks: np.ndarray
    solution: Solution | None

    @property
    def n_effective_frames(self) -> float:
        """The `effective_frames` of all frames together."""
        one_bin = np.zeros_like(self.log_weights, int)
        return float(effective_frames(self.log_weights, one_bin, 1)[0])

    def response(self, bins: np.ndarray, n_bins: int) -> np.ndarray:
        """The response of the bins' log populations to each block.

        Runs with a printed bias all sample one ensemble. Their rows are not centred run by run,
        so that what the runs disagree on counts as error.
        """
        if self.solution is not None:
            return self.solution.response(bins, n_bins, self.n_blocks)
        blocks = FrameBlocks(self.lengths, self.n_blocks)
        binned = BinnedWeights(self.log_weights, bins, n_bins)
        return binned.normalise(binned.block_shares(blocks)) * np.sqrt(blocks.n / (blocks.n - 1))

    def margins(self, bins: np.ndarray, n_bins: int, reference: int) -> np.ndarray:
        """Half the 95% interval of each bin's log population over that of the reference."""
        margins = np.empty(n_bins)
        n_rows = self.n_blocks.sum()
        sizes = [n_rows] if self.solution is None else self.n_blocks
        for part in np.array_split(np.arange(n_bins), 1 + n_rows * n_bins // _CHUNK):
            # Number the bins of this part, and then the reference. The last entry is for bin -1.
            column = np.full(n_bins + 1, -1)
            column[part] = np.arange(len(part))
            column[reference] = len(part)
            rows = self.response(column[bins], len(part) + 1)
            rows -= rows[:, [-1]]
            margins[part] = _margins(rows, sizes, 0.975)[:-1]
        margins[reference] = 0
        return margins

    def early_shift(self, bins: np.ndarray, n_bins: int) -> tuple[int, float] | None:
        """The bin whose free energy most depends on the first fifth of the runs, and by how much.

        The change is in kT, for leaving those frames out. The result is None unless some change
        is both large and clear of the noise of the later frames.
        """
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
        has_drifted = is_seen & (np.abs(shift) > np.maximum(allowed, _DRIFT))
        if not has_drifted.any():
            return None
        worst = int(np.argmax(np.abs(shift) * has_drifted))
        return worst, shift[worst]


def _margins(rows: np.ndarray, sizes: ArrayLike, probability: float) -> np.ndarray:
    """The standard error times Student's quantile. The rows are overwritten.

    They were centred in groups of these `sizes`, which gives Satterthwaite's degrees of freedom.
    There are fewer where single blocks make up most of the variance.
    """
    squares = np.square(rows, out=rows)
    sizes = np.asarray(sizes)
    by_group = np.add.reduceat(squares, np.cumsum(sizes) - sizes)
    variance = by_group.sum(axis=0)
    # Half the variance of that variance, by the groups or else by the single blocks.
    scatter = (1 / (sizes - 1)) @ by_group**2
    scatter = np.maximum(scatter, np.einsum("ij,ij->j", squares, squares) / 3)
    degrees_of_freedom = np.maximum(variance**2 / (scatter + 1e-300), 2)
    return np.sqrt(variance) * stdtrit(degrees_of_freedom, probability)
