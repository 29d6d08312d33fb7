"""Block-diagonal counts as a list of links, each pair of states once."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from msm_revfix.chains.matrices import entry_rows, keep_entries


class Links:
    """The pairs `i < j` with a count either way, and sums over them by state and by block.

    Attributes:
        forward, backward, both: the counts `C_ij`, `C_ji` and their sum, for each link.
        stays: the counts `C_ii`.
        owner, link_owner: the block of each state, and of each link.
    """

    def __init__(self, counts: csr_array, bounds: np.ndarray) -> None:
        self.n, self.bounds, self.sizes = counts.shape[0], bounds, np.diff(bounds)
        self.stays = counts.diagonal().astype(float)
        rows, counted = entry_rows(counts), counts.data > 0
        above = keep_entries(counts, counted & (rows < counts.indices))
        below = keep_entries(counts, counted & (rows > counts.indices))
        pairs = csr_array(above + 1j * below.T)  # one sum puts both on the same pattern
        self._indptr, self.i = pairs.indptr.astype(np.int32), entry_rows(pairs)
        self.j = pairs.indices.astype(np.int32, copy=False)
        self.forward, self.backward = pairs.data.real.copy(), pairs.data.imag.copy()
        self.both = self.forward + self.backward
        self.owner = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        self.link_owner = self.owner[self.i]

    def state_sums(self, at_i: np.ndarray, at_j: np.ndarray) -> np.ndarray:
        """For each state, the sum of the values at its end of its links."""
        return np.bincount(self.i, at_i, self.n) + np.bincount(self.j, at_j, self.n)

    def over_states(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each block, from one for each state."""
        return reduce.reduceat(values, self.bounds[:-1])

    def over_links(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each block, from one for each link; 0 for a block of one state."""
        result, linked = np.zeros(len(self.sizes)), self.sizes > 1
        result[linked] = reduce.reduceat(values, self._indptr[self.bounds[:-1][linked]])
        return result

    def frobenius(self, at_i: np.ndarray, at_j: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """The norm of each block of `matrix(at_i, at_j, diagonal)`."""
        squares = self.over_links(np.add, at_i**2 + at_j**2)
        return np.sqrt(squares + self.over_states(np.add, diagonal**2))

    def matrix(self, at_i: np.ndarray, at_j: np.ndarray, diagonal: np.ndarray) -> csr_array:
        """The matrix with `at_i` in the places (i, j), and `at_j` in (j, i)."""
        above, below = (
            csr_array((values, self.j, self._indptr), shape=(self.n, self.n))
            for values in (at_i, at_j)
        )
        return csr_array(above + below.T + diags_array(diagonal, format="csr"))
