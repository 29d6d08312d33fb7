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

_ACCURACY, _N_MODES = 1e-3, 3


@dataclass(frozen=True, eq=False)
class RoughChain:
    """The pooled flux under the counts' own `pi`, on the connected set with the most counts.

    Attributes:
        states: the rows of the counts that it has.
        starts: the counts from each of those, within the set.
    """

    states: np.ndarray
    matrix: csr_array
    pi: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, counts: csr_array, unseen: float = 0.0) -> "RoughChain | None":
        """None if no two states are connected. A step that leads out of a connected set must be
        reversible by detailed balance, so its reverse gets the count `unseen`."""
        totals, own = row_sums(counts), connected_components(counts, connection="strong")[1]
        if unseen:
            leaves = own[entry_rows(counts)] != own[counts.indices]
            counts = as_csr(counts + with_data(counts, unseen * leaves).T)
        states = max(connected_sets(counts), key=lambda own: (len(own) > 1, totals[own].sum()))
        if len(states) < 2:
            return None
        counts = restrict(counts, states)
        matrix = scale_rows(counts, 1 / (starts := row_sums(counts)))
        pi = limit_distribution(matrix, [np.arange(len(states))], np.empty(0, int), dense=False)
        exposure, pooled = starts / np.maximum(pi, 1e-100), as_csr(counts + counts.T)
        flux = with_data(
            pooled, pooled.data / (exposure[entry_rows(pooled)] + exposure[pooled.indices])
        )
        flux /= flux.sum()
        pi = row_sums(flux)
        return cls(states, scale_rows(flux, 1 / pi), pi, starts)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The gaps of the few slowest processes, and their eigenvectors as columns."""
        values, right = slow_modes(self.matrix, self.pi, 1 + _N_MODES, accuracy=_ACCURACY)
        return np.maximum(1 - values[1:], 1e-15), right[:, 1:]

    def squared_steps(self, function: np.ndarray) -> np.ndarray:
        """From each state, the mean squared change of a function in one step."""
        changes = function[self.matrix.indices] - function[entry_rows(self.matrix)]
        return row_sums(with_data(self.matrix, self.matrix.data * changes**2))
