"""Numbering the pairs of residues that may be in contact, without making a list of them all."""

import numpy as np

# The least separation of two residues along a chain. Nearer ones touch in nearly every frame.
LEAST_SEPARATION = 3


class CandidatePairs:
    """The pairs i < j of groups in their natural order, less the near neighbours in a molecule.

    Saved data sets name their contacts by these numbers, so the order must stay.

    Args:
        residues, molecules: those of each group.
        n_first: with two selections, the groups of the first. Each pair then has one from each,
            and only two groups of the same residue are too near.
    """

    def __init__(self, residues: np.ndarray, molecules: np.ndarray, n_first: int | None) -> None:
        n = len(residues)
        groups = np.arange(n)
        if n_first is None:
            self.least = LEAST_SEPARATION
            self._first_partner = groups + 1
            near = np.concatenate([np.c_[groups[:-k], groups[k:]] for k in range(1, self.least)])
        else:
            self.least = 1
            self._first_partner = np.where(groups < n_first, n_first, n)
            _, i, j = np.intersect1d(residues[:n_first], residues[n_first:], return_indices=True)
            near = np.c_[i, n_first + j]
        self._starts = np.cumsum([0, *(n - self._first_partner)])
        is_too_near = np.ptp(residues[near], axis=1) < self.least
        is_too_near &= np.ptp(molecules[near], axis=1) == 0
        self._left_out = np.sort(self._places(near[is_too_near]))

    def __len__(self) -> int:
        return int(self._starts[-1]) - len(self._left_out)

    def _places(self, pairs: np.ndarray) -> np.ndarray:
        """The numbers that the pairs would have if none were left out."""
        i, j = pairs.T
        return self._starts[i] + j - self._first_partner[i]

    def numbers(self, pairs: np.ndarray) -> np.ndarray:
        """The numbers of those among the pairs that are candidates."""
        places = self._places(pairs[pairs[:, 1] >= self._first_partner[pairs[:, 0]]])
        places = places[~np.isin(places, self._left_out, kind="sort")]
        return places - np.searchsorted(self._left_out, places)

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        """The pair of each number."""
        kept_before = self._left_out - np.arange(len(self._left_out))
        places = numbers + np.searchsorted(kept_before, numbers, "right")
        i = np.searchsorted(self._starts, places, "right") - 1
        return np.c_[i, places - self._starts[i] + self._first_partner[i]]
