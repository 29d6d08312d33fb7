"""A solved chain on every connected set: what the steps of a fit pass on."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains import spectra
from msm_revfix.msm.connected import ConnectedSets
from msm_revfix.msm.delay.pencil import TwoLagEstimate
from msm_revfix.msm.delay.record import DelayCorrection
from msm_revfix.msm.settings import Settings

EXACT = 1e-10


class Chain:
    """The chain of one set. Its slow eigenvectors are found once, from `start` if given."""

    def __init__(self, matrix: csr_array, pi: np.ndarray, start: np.ndarray | None = None) -> None:
        self.matrix, self.pi, self.vectors = matrix, pi, start
        self._values, self._accuracy = np.empty(0), np.inf

    def slow(self, k: int, accuracy: float = EXACT) -> tuple[np.ndarray, np.ndarray]:
        """As `spectra.slow_modes`."""
        k = min(k, len(self.pi))
        if self.vectors is None or k > len(self._values) or accuracy < self._accuracy:
            self._values, self.vectors = spectra.slow_modes(
                self.matrix, self.pi, k, start=self.vectors, accuracy=accuracy
            )
            self._accuracy = accuracy
        return self._values[:k], self.vectors[:, :k]

    def may_oscillate_above(self, size: float) -> bool:
        """Whether a negative eigenvalue may be larger than `size`."""
        return 2 * self.matrix.diagonal().min() - 1 < -size


@dataclass(frozen=True, eq=False)
class Fit:
    """A block-diagonal matrix over `sets`, with one entry a set in each diagnostic.

    `settings.weights` is the norm that was used, and never "auto".
    """

    sets: ConnectedSets
    settings: Settings
    matrix: csr_array
    pi: np.ndarray
    diagnostics: dict[str, np.ndarray]
    trouble: list[Warning] = field(default_factory=list)
    corrections: list[DelayCorrection] = field(default_factory=list)
    two_lag: TwoLagEstimate | None = None  # of the largest set, as far as it was applied
    uncorrected: "Fit | None" = None
    chains: dict[int, Chain] = field(default_factory=dict)
    trials: dict[int, TwoLagEstimate] = field(default_factory=dict)  # by delay, to be found once

    @property
    def labels(self) -> np.ndarray:
        """Those of the largest set."""
        return self.sets.labels(0)

    @property
    def plain(self) -> "Fit":
        """The fit before any delay correction."""
        return self.uncorrected or self

    def chain(self, k: int = 0, start: np.ndarray | None = None) -> Chain:
        """The chain of set `k`. `start` serves only the first call."""
        if k not in self.chains:
            self.chains[k] = Chain(
                self.sets.block(self.matrix, k), self.pi[self.sets.span(k)], start
            )
        return self.chains[k]

    def warned(self, trouble: list[Warning]) -> Self:
        return replace(self, trouble=[*self.trouble, *trouble])


@dataclass(frozen=True, eq=False)
class Guess:
    """The slow eigenvectors of a similar chain, such as that of another lag or of all the data."""

    labels: np.ndarray
    vectors: np.ndarray | None

    @classmethod
    def of(cls, fit: Fit) -> "Guess":
        return cls(fit.labels, fit.plain.chain().vectors)

    def on(self, labels: np.ndarray) -> np.ndarray | None:
        """The vectors on another set's `labels`, unless the two have little in common."""
        rows = np.minimum(self.labels.searchsorted(labels), len(self.labels) - 1)
        shared = self.labels[rows] == labels
        if self.vectors is None or shared.mean() < 0.5 or self.vectors.shape[1] > shared.sum():
            return None
        vectors = self.vectors[rows] * shared[:, None]
        vectors[:, 0] = 1
        return vectors
