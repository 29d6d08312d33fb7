"""Counts of pairs and of frames, held for the visited labels alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import embed, restrict


@dataclass(frozen=True, eq=False)
class Tally:
    """`pairs` and `visits` have a row for each of `labels`, which ascend below `n_labels`."""

    labels: np.ndarray
    n_labels: int
    pairs: csr_array
    visits: np.ndarray

    @classmethod
    def compact(cls, pairs: csr_array, visits: np.ndarray) -> "Tally":
        """From counts that are indexed by label."""
        used = (visits > 0) | (np.diff(pairs.indptr) > 0)
        used[pairs.indices] = True
        labels = np.flatnonzero(used)
        return cls(labels, len(visits), restrict(pairs, labels), visits[labels])

    @cached_property
    def pairs_by_label(self) -> csr_array:
        return embed(self.pairs, self.labels, self.n_labels)

    @cached_property
    def visits_by_label(self) -> np.ndarray:
        return self._visits_at(self.labels, self.n_labels)

    def on(self, labels: np.ndarray) -> csr_array:
        """The pairs among `labels`, in their order; empty where one was never visited."""
        _, theirs, mine = np.intersect1d(labels, self.labels, True, return_indices=True)
        return embed(restrict(self.pairs, mine), theirs, len(labels))

    def __add__(self, other: "Tally") -> "Tally":
        labels = np.union1d(self.labels, other.labels)
        mine, theirs = (
            t._visits_at(labels.searchsorted(t.labels), len(labels)) for t in (self, other)
        )
        pairs = self.on(labels) + other.on(labels)
        return Tally(labels, max(self.n_labels, other.n_labels), pairs, mine + theirs)

    def _visits_at(self, places: np.ndarray, size: int) -> np.ndarray:
        visits = np.zeros(size, dtype=self.visits.dtype)
        visits[places] = self.visits
        return visits
