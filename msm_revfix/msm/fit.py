"""A solved chain on every connected set: what the steps of a fit pass on."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.msm.connected import ConnectedSets
from msm_revfix.msm.delay.ladder import DelayLadder
from msm_revfix.msm.delay.pencil import TwoLagEstimate
from msm_revfix.msm.delay.record import DelayCorrection
from msm_revfix.msm.modes import Modes
from msm_revfix.msm.settings import Settings


@dataclass(frozen=True, eq=False)
class Fit:
    """A block-diagonal matrix over `sets`, with one entry a set in each diagnostic.

    `settings.weights` is the norm that was used, and `settings.delay` the delay.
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
    chains: dict[int, Modes] = field(default_factory=dict)
    ladders: dict[int, DelayLadder] = field(default_factory=dict)  # by set, to be measured once
    precedents: dict[int, TwoLagEstimate] = field(default_factory=dict)  # see `Guess`

    @property
    def labels(self) -> np.ndarray:
        """Those of the largest set."""
        return self.sets.labels(0)

    @property
    def plain(self) -> "Fit":
        """The fit before any delay correction."""
        return self.uncorrected or self

    def chain(self, k: int = 0, start: np.ndarray | None = None) -> Modes:
        """The chain of set `k`. `start` serves only the first call."""
        if k not in self.chains:
            self.chains[k] = Modes(
                self.sets.block(self.matrix, k), self.pi[self.sets.span(k)], start
            )
        return self.chains[k]

    def warned(self, trouble: list[Warning]) -> Self:
        return replace(self, trouble=[*self.trouble, *trouble])


@dataclass(frozen=True, eq=False)
class Guess:
    """The slow eigenvectors of a similar chain, such as that of another lag or of all the data.

    For a resample, `precedents` has by delay the estimates of all the data, which settle what the
    delay corrects.
    """

    labels: np.ndarray
    vectors: np.ndarray | None
    precedents: dict[int, TwoLagEstimate] = field(default_factory=dict)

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
