"""A quick reversible chain from few counts, for deciding where states or runs should go."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from msm_revfix.core.chains.classes import connected_sets
from msm_revfix.core.chains.stationary import limit_distribution
from msm_revfix.core.linalg.matrices import (
    as_csr,
    entry_rows,
    restrict,
    row_sums,
    scale_rows,
    with_data,
)
from msm_revfix.core.linalg.spectra import slow_modes

# The slow processes that are followed, and the relative accuracy of their rates. The rates only
# guide a choice, and their statistical error is far larger than this.
_N_MODES = 3
_ACCURACY = 1e-3


@dataclass(frozen=True, eq=False)
class RoughChain:
    """A reversible chain on the connected set with the most counts, made without iteration.

    The flux between two states pools the counts in both directions, weighted by the stationary
    distribution of the row-normalised counts.

    Attributes:
        states: the rows of the count matrix that the chain covers.
        starts: the counts from each of those states, within the connected set.
    """

    states: np.ndarray
    matrix: csr_array
    pi: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, counts: csr_array, unseen: float = 0.0) -> "RoughChain | None":
        """The chain of a count matrix, or None if no two states are connected both ways.

        By detailed balance, a transition that leaves a connected set can also be reversed. So its
        reverse, which was never seen, gets the count `unseen`.
        """
        totals = row_sums(counts)
        if unseen:
            component = connected_components(counts, connection="strong")[1]
            leaves = component[entry_rows(counts)] != component[counts.indices]
            counts = as_csr(counts + with_data(counts, unseen * leaves).T)
        states = max(connected_sets(counts), key=lambda own: (len(own) > 1, totals[own].sum()))
        if len(states) < 2:
            return None
        counts = restrict(counts, states)
        starts = row_sums(counts)
        matrix = scale_rows(counts, 1 / starts)
        pi = limit_distribution(matrix, [np.arange(len(states))], np.empty(0, int), dense=False)
        exposure = starts / np.maximum(pi, 1e-100)
        pooled = as_csr(counts + counts.T)
        flux = with_data(
            pooled, pooled.data / (exposure[entry_rows(pooled)] + exposure[pooled.indices])
        )
        flux /= flux.sum()
        pi = row_sums(flux)
        return cls(states, scale_rows(flux, 1 / pi), pi, starts)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """1 minus each of the slowest eigenvalues, and their eigenvectors as columns."""
        values, right = slow_modes(self.matrix, self.pi, 1 + _N_MODES, accuracy=_ACCURACY)
        return np.maximum(1 - values[1:], 1e-15), right[:, 1:]

    def squared_steps(self, function: np.ndarray) -> np.ndarray:
        """From each state, the mean squared change of a function in one step."""
        changes = function[self.matrix.indices] - function[entry_rows(self.matrix)]
        return row_sums(with_data(self.matrix, self.matrix.data * changes**2))
