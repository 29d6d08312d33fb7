"""What a model says of its states, spread over two coordinates of the frames."""

import numpy as np
from scipy.ndimage import gaussian_filter

from msm_revfix.msm.chain import Chain

_BLUR = 0.8  # in bins
_SEEN = 0.2  # of a frame after blurring, which a lone frame leaves in its own bin only


class Surface:
    """A grid over frames that are weighted to the model's populations, blurred by under a bin.

    Each map has a row for each of `y` and a column for each of `x`, and is NaN far from any frame.
    """

    def __init__(self, chain: Chain, points: np.ndarray, labels: np.ndarray) -> None:
        rows = chain.rows_of(labels)
        points, self._rows = points[rows >= 0], rows[rows >= 0]
        self._weights = chain.weights(self._rows)
        self._n_bins = int(np.clip(np.sqrt(len(points)) / 2, 15, 70))
        edges = [np.histogram_bin_edges(column.astype(float), self._n_bins) for column in points.T]
        across, up = map(np.searchsorted, (edge[1:-1] for edge in edges), points.T)
        self._bins = up * self._n_bins + across
        self.x, self.y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
        seen = self._blurred(np.ones(len(points))) >= _SEEN
        self.density = np.where(seen, self._blurred(self._weights), np.nan)

    @property
    def free_energy(self) -> np.ndarray:
        """In kT, and zero at the lowest bin."""
        return np.log(np.nanmax(self.density)) - np.log(self.density)

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        """The equilibrium mean in each bin of a quantity that has one value a state."""
        return self._blurred(self._weights * by_row[self._rows]) / self.density

    def _blurred(self, weights: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._bins, weights, self._n_bins**2)
        return gaussian_filter(sums.reshape(self._n_bins, -1), _BLUR)
