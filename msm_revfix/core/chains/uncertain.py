"""A stationary distribution that was itself estimated, and carries its errors to the error bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class LogErrors:
    """The statistical errors of the logarithms of a stationary distribution.

    `factor.T @ factor` is their covariance, which was estimated with `dof` degrees of freedom.
    """

    factor: np.ndarray
    dof: int

    @classmethod
    def of(cls, response: np.ndarray) -> "LogErrors":
        """From each bootstrap block's effect on the logarithms, as the rows of `response`.

        With more blocks than states, a QR factor holds the same covariance in fewer rows.
        """
        is_tall = len(response) > response.shape[1]
        factor = np.asarray(np.linalg.qr(response, mode="r")) if is_tall else response
        return cls(factor, len(response) - 1)

    def draw(self, pi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Another `pi` that the data allow, from Student's distribution of its logarithms."""
        scale = np.sqrt(self.dof / rng.chisquare(self.dof))
        shifts = scale * rng.standard_normal(len(self.factor)) @ self.factor
        drawn = pi * np.exp(np.clip(shifts, -30, 30))
        return drawn / drawn.sum()


class UncertainVector(np.ndarray):
    """An array with `errors`, which copies and pickles keep. What is computed from it has none."""

    errors: LogErrors | None = None

    @classmethod
    def of(cls, values: np.ndarray, errors: LogErrors) -> "UncertainVector":
        vector = np.array(values).view(cls)
        vector.errors = errors
        vector.flags.writeable = False
        return vector

    def copy(self, order: Any = "C") -> "UncertainVector":
        vector = super().copy(order)
        vector.errors = self.errors
        return vector

    def __copy__(self) -> "UncertainVector":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "UncertainVector":
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.of, (np.asarray(self), self.errors)

    def __array_wrap__(self, array, context=None, return_scalar=False):  # type: ignore[no-untyped-def]
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
