"""What the delay correction did to one connected set."""

from dataclasses import dataclass

import numpy as np

NOISE = "its estimate is lost in noise"
COMPLEX = "its estimate is complex"
UNRELAXED = "its estimate is at or above 1"
UNREACHED = "no chain on this support was found to have its estimate"
APART = "the chain falls apart"


@dataclass(frozen=True, eq=False)
class DelayCorrection:
    """One entry for each process that was examined, slowest first as they were before.

    Attributes:
        delay: in frames.
        before, after: the timescale in frames, in the optimum and in the matrix returned.
        reasons: why the process was not corrected; "" if it was corrected.
        n_steps: the steps that the adjustment of the matrix took.
        population_shift: the share of the population that the correction moved between states.
    """

    delay: int
    before: np.ndarray
    after: np.ndarray
    reasons: list[str]
    n_steps: int = 0
    population_shift: float = 0.0

    @property
    def corrected(self) -> np.ndarray:
        """Whether each process was corrected."""
        return np.array([not reason for reason in self.reasons], dtype=bool)

    @property
    def factors(self) -> np.ndarray:
        """`after / before`. A fast process that was not corrected still moves with the others."""
        known = (self.before > 0) & (self.before < np.inf) & self.corrected.any()
        return np.divide(self.after, self.before, np.ones(len(self.before)), where=known)
