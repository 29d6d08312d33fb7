"""Populations of weighted frames, and how they respond to blocks of consecutive frames.

A *response* has a row for each block and a column for each bin. A row is the derivative of the log
populations when the block is counted `1 + t` times, which is the infinitesimal jackknife. The rows
are centred within each window, whose length was chosen and is not random, and are scaled so that
`response.T @ response` estimates the covariance of the log populations.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.special import logsumexp


def log_populations(log_weights: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """The log of each bin's share of the weight, or -inf. A frame in bin -1 is left out."""
    sums = log_sums(log_weights, bins, n_bins)
    return sums - logsumexp(sums) if np.isfinite(sums).any() else sums


def log_sums(values: np.ndarray, bins: np.ndarray, n_bins: int) -> np.ndarray:
    """`logsumexp` in each bin, exact however far the bins lie apart."""
    used = (bins >= 0) & (values > -np.inf)
    values, bins = values[used], bins[used]
    largest = np.full(n_bins, -np.inf)
    np.maximum.at(largest, bins, values)
    with np.errstate(divide="ignore"):
        return largest + np.log(np.bincount(bins, np.exp(values - largest[bins]), n_bins))


class FrameBlocks:
    """The frames of each window, cut into blocks of nearly equal length.

    A window gets at least two blocks, since one alone shows no spread, and at most one a frame.

    Attributes:
        labels: the block of each frame.
        n: the number of blocks in all windows.
    """

    def __init__(self, windows: np.ndarray, n_blocks: ArrayLike) -> None:
        lengths = np.bincount(windows, minlength=np.size(n_blocks))
        counts = np.minimum(np.maximum(n_blocks, 2), lengths).astype(np.int64)
        self._bounds = np.r_[0, np.cumsum(counts)]
        self.n = int(self._bounds[-1])
        rank = np.empty(len(windows), dtype=np.int64)
        rank[np.argsort(windows, kind="stable")] = np.arange(len(windows))
        rank -= (np.cumsum(lengths) - lengths)[windows]
        self.labels = self._bounds[windows] + rank * counts[windows] // lengths[windows]

    def standardise(self, derivatives: np.ndarray) -> np.ndarray:
        """Centre and scale, in place, an array with a row for each block."""
        sizes = np.bincount(self.labels, minlength=self.n)
        for start, stop in zip(self._bounds[:-1], self._bounds[1:], strict=True):
            rows, size = derivatives[start:stop], sizes[start:stop]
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
        self.n_bins, self.bins, self._filled = n_bins, np.maximum(bins, 0), np.isfinite(sums)
        self._populations = np.exp(log_populations(sums, np.arange(n_bins), n_bins))
        used = (bins >= 0) & (log_weights > -np.inf)
        self.shares = np.zeros(len(bins))
        self.shares[used] = np.exp(log_weights[used] - sums[bins[used]])

    def block_shares(self, blocks: FrameBlocks) -> np.ndarray:
        """Each block's part of the weight of each bin."""
        places = (blocks.labels, self.bins)
        return coo_array((self.shares, places), shape=(blocks.n, self.n_bins)).toarray()

    def normalise(self, derivatives: np.ndarray) -> np.ndarray:
        """Turn derivatives of the bins' log weights into those of log populations, in place."""
        derivatives -= (derivatives @ self._populations)[:, None]
        derivatives *= self._filled
        return derivatives


def sum_by_label(rows: np.ndarray, labels: np.ndarray, n_labels: int) -> np.ndarray:
    """For each row of values, one a frame, the sum over the frames with each label."""
    return np.array([np.bincount(labels, row, n_labels) for row in rows])
