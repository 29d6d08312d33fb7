"""The record of a delay correction, and the reasons for which one can fail."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, Tabulated, percent, several

# The reasons why a process was not corrected. Users see them, and model files hold them.
NOISE = "its estimate is lost in noise"
COMPLEX = "its estimate is complex"
UNRELAXED = "its estimate is at or above 1"
UNREACHED = "no chain on this support was found to have its estimate"
APART = "the chain falls apart"


@dataclass(frozen=True, eq=False, repr=False)
class DelayCorrection(Tabulated):
    """What a delay did to each process of one connected set, in their order before the correction.

    Attributes:
        delay: the delay in frames.
        before: the timescale of each process in frames, without the correction.
        after: its timescale in the model that was returned.
        reasons: for each process, why it was not corrected; "" if it was corrected.
        n_steps: the steps that the adjustment of the matrix took.
        population_shift: the share of the population that the correction moved between states.
        amplitudes: for each process, the share of its eigenvector's autocorrelation that outlasts
            the recrossings; 1 if it was not corrected. None in a file of format 3 or earlier.

    Example:
        >>> noisy = np.tile(np.repeat([0, 1], 200), 50) ^ (np.arange(20_000) % 37 == 0)
        >>> correction = mr.RiemannianReversibleMSM(delay=3).fit(noisy).delay_correction_
        >>> correction.corrected.tolist(), bool(correction.factors[0] > 5)
        ([True], True)
    """

    delay: int
    before: np.ndarray
    after: np.ndarray
    reasons: list[str]
    n_steps: int = 0
    population_shift: float = 0.0
    amplitudes: np.ndarray | None = None

    @property
    def corrected(self) -> np.ndarray:
        """Whether each process was corrected."""
        return np.array([not reason for reason in self.reasons], dtype=bool)

    @property
    def factors(self) -> np.ndarray:
        """`after / before`. A fast process that was not corrected still moves with the others."""
        known = (self.before > 0) & (self.before < np.inf) & self.corrected.any()
        return np.divide(self.after, self.before, np.ones(len(self.before)), where=known)

    @property
    def _ranks(self) -> list[int]:
        """The rank of each process in the model that was returned, where 1 is the slowest."""
        return (1 + np.argsort(np.argsort(-self.after, kind="stable"))).tolist()

    def _attributes(self) -> dict[str, Any]:
        return vars(self) | {
            "processes": self._ranks,
            "corrected": self.corrected,
            "factors": self.factors,
        }

    def _table(self) -> Table:
        outcomes = [f"no: {reason}" if reason else "yes" for reason in self.reasons]
        rows = zip(self._ranks, self.before, self.after, self.factors, outcomes, strict=True)
        note = f"Timescales are in frames. A delay of {several(self.delay, 'frame')} moved "
        note += f"{percent(self.population_shift)} of the population."
        return Table(["process", "before", "after", "factor", "corrected"], sorted(rows), [note])
