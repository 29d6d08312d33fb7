"""Slow eigenvalues from two lags, which cancel the amplitude lost to recrossings.

With `R` the slow right eigenvectors, and counts `C0` at the delay and `C1` one lag later, they
solve `(R^T C1 R) v = lambda (R^T C0 R) v`. Observable operator models rest on the same idea
(Nüske et al. 2017, arXiv:1701.01665). Here everything is in the *gaps*, `1 - lambda`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from msm_revfix.chains.frames import Frames
from msm_revfix.msm.delay.record import COMPLEX, NOISE, UNRELAXED

_N_GROUPS = 50
_SIGNIFICANT = 2  # standard errors
_SLOWER = 30  # the most by which a resample may be slower than all the data
_NOISY = 0.5  # the relative standard error of a timescale


@dataclass(frozen=True, eq=False)
class TwoLagEstimate:
    """One entry a process. `basis` numbers the columns `right` of `R` that the pencil had."""

    gaps: np.ndarray
    errors: np.ndarray
    reasons: list[str]
    delay: int
    basis: np.ndarray
    right: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        return np.array([not reason for reason in self.reasons], dtype=bool)

    @property
    def n_modes(self) -> int:
        return max(int(self.basis[-1]), len(self.gaps))

    def by_process(self, found: np.ndarray) -> np.ndarray:
        """Gaps by column of the pencil, along the last axis, by process; NaN for the unusable."""
        gaps = np.full((*found.shape[:-1], self.n_modes), np.nan)
        gaps[..., self.basis[1:] - 1] = found.real
        return np.where(self.usable, gaps[..., : len(self.gaps)], np.nan)

    def repeated(
        self, frames: Frames, states: np.ndarray, right: np.ndarray, lagtime: int
    ) -> "TwoLagEstimate":
        """The same processes in a resample. Judged anew, its slowest estimates would be dropped."""
        if not self.usable.any():
            return self
        right, lags = right[:, self.basis], (self.delay, self.delay + lagtime)
        (mass,), (change,) = frames.lagged_sums(
            states, right, right, lags, np.array([0, len(frames)])
        )
        gaps = np.maximum(self.by_process(matched_gaps(mass, change)), self.gaps / _SLOWER)
        reasons = [
            why or NOISE * int(not gap < 1) for why, gap in zip(self.reasons, gaps, strict=True)
        ]
        return replace(self, gaps=gaps, reasons=reasons, right=right)

    def first(self, n: int) -> "TwoLagEstimate":
        """Of the `n` slowest processes only, from the same pencil."""
        return replace(self, gaps=self.gaps[:n], errors=self.errors[:n], reasons=self.reasons[:n])


def two_lag_estimate(
    frames: Frames, states: np.ndarray, right: np.ndarray, delay: int, lagtime: int
) -> TwoLagEstimate:
    """`right` has a row for each of `states`, and the constant as its first column."""
    cuts = frames.even_cuts(states, _N_GROUPS)
    mass, change = frames.lagged_sums(states, right, right, (delay, delay + lagtime), cuts)
    used = mass[:, 0, 0] > 0
    mass, change = mass[used], change[used]
    gaps, errors = np.full((2, right.shape[1]), np.nan)
    reasons = np.full(right.shape[1], NOISE, dtype=object)
    basis = np.flatnonzero(_outlast_delay(mass))
    while len(basis) > 1:
        part = np.ix_(np.arange(len(mass)), basis, basis)
        found, errors[basis[1:]] = _jackknife(mass[part], change[part])
        gaps[basis[1:]], reasons[basis[1:]] = (
            found.real,
            list(map(_fault, found, errors[basis[1:]])),
        )
        if reasons[basis[-1]] not in (NOISE, UNRELAXED):
            break
        basis = basis[:-1]  # a noisy fast process would only spoil the others
    return TwoLagEstimate(gaps[1:], errors[1:], reasons[1:].tolist(), delay, basis, right[:, basis])


def matched_gaps(mass: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The pencil's gap for each column but the first, matched by eigenvector; NaN if singular."""
    matrix = _reduced(mass, change)
    if np.isnan(matrix).any():
        return np.full(len(matrix), np.nan)
    gaps, vectors = np.linalg.eig(matrix)
    return gaps[linear_sum_assignment(np.abs(vectors) ** 2, maximize=True)[1]]


def _reduced(mass: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The matrix whose eigenvalues are the gaps. The constant has gap 0, and drops out."""
    regular = np.linalg.cond(mass)[..., None, None] < 1e13
    solved = np.linalg.solve(np.where(regular, mass, np.eye(mass.shape[-1])), change)
    return np.where(regular, solved, np.nan)[..., 1:, 1:]


def _outlast_delay(mass: np.ndarray) -> np.ndarray:
    """Whether each column still has a covariance at the delay that stands out of its noise."""
    if len(mass) < 3:
        return np.arange(mass.shape[1]) == 0
    total = mass.sum(axis=0)
    first, later = total[:, 0] / total[0, 0], total[0] / total[0, 0]
    covariance = np.einsum("gkk->gk", mass) - first * mass[:, 0] - later * mass[:, :, 0]
    covariance += first * later * mass[:, :1, 0]
    error = covariance.std(axis=0, ddof=1) / np.sqrt(len(mass))
    outlast = covariance.mean(axis=0) > _SIGNIFICANT * error
    outlast[0] = True
    return outlast


def _jackknife(mass: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gaps, and their standard errors from leaving out each group in turn."""
    total_mass, total_change = mass.sum(axis=0), change.sum(axis=0)
    gaps = matched_gaps(total_mass, total_change)
    without = _reduced(total_mass - mass, total_change - change)
    if np.isnan(gaps).any() or np.isnan(without).any():
        return gaps, np.full(len(gaps), np.inf)
    shifts = np.abs(np.linalg.eigvals(without)[:, :, None] - gaps).min(axis=1)
    return gaps, np.sqrt(np.sum(shifts**2, axis=0))


def _fault(gap: complex, error: float) -> str:
    if error == np.inf:
        return NOISE
    # Noise splits two equal gaps into a complex pair about as often as into a real one. Then the
    # real part is the estimate of both.
    if abs(gap.imag) > _SIGNIFICANT * error:
        return COMPLEX
    if gap.real <= 1e-14:
        return UNRELAXED
    if gap.real >= 1 or error > _NOISY * (1 - gap.real) * -np.log1p(-gap.real):
        return NOISE
    return ""
