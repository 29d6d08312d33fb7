"""Slow rates and equilibrium means from two lags, which cancel the amplitude lost to recrossings.

The columns of the *basis* `R` are the constant and the slow functions of the state. `C0` counts
pairs of frames a delay apart, and `C1` pairs from the same starts that end one *span* later. With

    mass = R^T C0 R    and    change = R^T (C0 - C1) R,

the generalized eigenproblem `change v = loss mass v` gives the share of each slow process that
decays over a span, `loss = 1 - exp(-rate * span)`. It is solved as the ordinary eigenproblem of
`M = mass^-1 change`. Observable operator models rest on the same idea (Nüske et al. 2017,
arXiv:1701.01665).

Errors are found to first order. The frames are cut into groups, and a group's *influence* is what
it adds to the error of an estimate. A standard error is the norm of the influences. Estimates from
the same frames share most of their noise, which cancels in the difference of their influences.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from msm_revfix.core.chains.frames import MOST_BLOCKS, Frames
from msm_revfix.msm.delay.record import COMPLEX, NOISE, UNRELAXED

# The frames are cut into this many groups, which gives a standard error to about a tenth.
N_GROUPS = 40
# A difference of this many standard errors is not noise. Two would too often be reached by chance,
# since many delays and processes are tested.
SIGNIFICANT = 3
# A relative change of a timescale below this is too small to matter.
TOLERANCE = 0.1
# Pairs of frames used to search for a delay or to estimate an amplitude. More add no accuracy.
ENOUGH_STARTS = 200_000
# An autocorrelation below this counts as none, however small its error seems.
_MIN_CORRELATION = 0.01
# A resample may be at most this many times slower than all the data. One without any slow
# transition would otherwise have an infinite timescale.
_MAX_SLOWDOWN = 30
# A standard error needs at least this many groups that hold a pair of frames.
_MIN_GROUPS = 3

Sums = tuple[np.ndarray, np.ndarray]  # `mass` and `change`, each with a matrix for every group


@dataclass(frozen=True, eq=False)
class TwoLagEstimate:
    """The estimate of each slow process at one delay. Processes outside the basis have NaN.

    Attributes:
        delay, span: in frames.
        basis: the columns of `R`, with a row for each state.
        rates: the inverse timescales, per frame.
        influence: each group's influence on each rate, with a row for each group of frames.
        means: the equilibrium mean of each process's column of `R`.
        reasons: why the estimate of a process cannot be used, or "".
        right: the eigenvectors, as coefficients of the basis, with a column for each process.
        is_floor: the slowest rate is not this delay's own, but the floor from the plain estimates.
    """

    delay: int
    span: int
    basis: np.ndarray
    rates: np.ndarray
    influence: np.ndarray
    means: np.ndarray
    reasons: list[str]
    right: np.ndarray
    is_floor: bool = False

    @property
    def lags(self) -> tuple[int, int]:
        return self.delay, self.delay + self.span

    @cached_property
    def usable(self) -> np.ndarray:
        return np.array([not reason for reason in self.reasons], dtype=bool)

    @cached_property
    def slowest(self) -> int:
        """The process with the lowest rate, which need not be the plain model's first."""
        rates = np.where(self.usable, self.rates, np.inf)
        rates[0] = np.nan_to_num(self.rates[0], nan=np.inf)  # the first counts even if unusable
        return int(np.argmin(rates))

    @property
    def rate(self) -> float:
        """The rate of the slowest process."""
        return float(self.rates[self.slowest])

    @property
    def relative_error(self) -> float:
        """The standard error of the slowest rate, divided by that rate."""
        return float(np.linalg.norm(self.influence[:, self.slowest]) / max(self.rate, 1e-300))

    def gaps(self, lagtime: int) -> np.ndarray:
        """`1 - eigenvalue` at that lag; NaN where the estimate cannot be used."""
        return np.where(self.usable, -np.expm1(-np.maximum(self.rates, 0) * lagtime), np.nan)

    def first(self, n: int) -> "TwoLagEstimate":
        """The same estimate, of the first `n` processes only."""
        return replace(
            self,
            rates=self.rates[:n],
            influence=self.influence[:, :n],
            means=self.means[:n],
            reasons=self.reasons[:n],
        )

    def resampled(self, mass: np.ndarray, change: np.ndarray) -> "TwoLagEstimate":
        """Estimate the same processes from the sums of a bootstrap resample.

        They are not tested for significance again, because that would bias the interval.
        """
        n = len(self.rates)
        losses, means, _, _ = _solve(mass, change, self.right[1:])
        rates = np.maximum(_padded(_rates(losses, self.span), n), self.rates / _MAX_SLOWDOWN)
        if self.is_floor:
            rates[self.slowest] = np.fmin(rates[self.slowest], self.rate)
        reasons = [
            reason or (NOISE if np.isnan(rate) else "")
            for reason, rate in zip(self.reasons, rates, strict=True)
        ]
        means = np.where(np.isnan(self.means), np.nan, _padded(means, n))
        return replace(self, rates=rates, means=means, reasons=reasons)


class TwoLagEstimator:
    """The two-lag estimates of one connected set, at any delay.

    Args:
        states: the states of the connected set, as positions in `frames.labels`.
        modes: the constant and the slow functions, with a row for each of `states`.
        cuts: where the groups of frames begin and end.
    """

    def __init__(
        self, frames: Frames, states: np.ndarray, modes: np.ndarray, lagtime: int, cuts: np.ndarray
    ) -> None:
        self.frames = frames
        self.states = states
        self.lagtime = lagtime
        self.modes = modes
        self._cuts = cuts
        # The sums are stored in pieces that also add up to the bootstrap blocks, so that the
        # bootstrap needs no further pass over the frames.
        blocks = np.clip(frames.blocks(lagtime), cuts[0], cuts[-1])
        self._fine_cuts = np.union1d(cuts, blocks if len(blocks) <= MOST_BLOCKS + 1 else cuts)
        self._stored: dict[tuple[int, int], np.ndarray] = {}  # by delay and step

    def span(self, delay: int) -> int:
        """The frames between the two lags.

        A short span makes a noisy difference, so it is twice the delay where the runs allow that.
        """
        return max(self.lagtime, min(2 * delay, (self.frames.typical_length - delay) // 2))

    def estimate(self, delay: int, step: int = 1, width: int | None = None) -> TwoLagEstimate:
        """Estimate the processes whose modes outlast the delay, among the first `width` modes.

        One start in every `step` is used.
        """
        modes = self.modes[:, :width]
        span = self.span(delay)
        mass, change = self.sums(delay, step, modes.shape[1], self._cuts)
        significance = _significance(mass, self._undelayed_mass)
        # A faster mode that is mostly noise would spoil the slowest rate, so it must be twice as
        # clear. The noise in a matrix's eigenvalues also grows with the root of its size.
        needed = SIGNIFICANT * np.sqrt(2 * np.arange(2, len(significance) + 1))
        n_clear = int(np.argmin(np.r_[significance[1:] > needed, False]))
        # The basis is the constant, the slowest mode and the clear ones after it. The fastest are
        # dropped until the slowest rate is well measured.
        for size in range(2 + n_clear, 1, -1):
            solved = _Eigenproblem(mass[:, :size, :size], change[:, :size, :size], span)
            reasons = solved.faults()
            if solved.is_well_measured[0] or reasons[0] == COMPLEX:
                break
        if not significance[0] > SIGNIFICANT:
            reasons = [NOISE] * len(reasons)
        n = self.modes.shape[1] - 1
        return TwoLagEstimate(
            delay=delay,
            span=span,
            basis=modes[:, :size],
            rates=_padded(solved.resolved_rates, n),
            influence=_padded(solved.influence, n),
            means=_padded(np.where(np.array(reasons) == "", solved.means, np.nan), n),
            reasons=reasons + [NOISE] * (n - len(reasons)),
            right=solved.right.real,
        )

    def plain_correlation(self, lag: int, step: int) -> tuple[float, float]:
        """The autocorrelation of the first slow function at this lag, and its standard error."""
        modes = self.modes[:, :2]
        sums = self.frames.lagged_sums(self.states, modes, modes, (0, lag), self._cuts, step)
        solved = _Eigenproblem(*sums, lag)
        return float(1 - solved.losses[0].real), float(np.linalg.norm(solved.loss_influence))

    def sums(self, delay: int, step: int, width: int, cuts: np.ndarray) -> Sums:
        """The `mass` and `change` of the first `width` modes, for the groups between any `cuts`."""
        modes = self.modes[:, :width]
        lags = (delay, delay + self.span(delay))
        add_up = partial(self.frames.lagged_sums, self.states, modes, modes, lags, step=step)
        if not np.isin(cuts, self._fine_cuts).all():  # the stored pieces do not make these groups
            return add_up(cuts)
        pieces = self._stored.get((delay, step))
        if pieces is None or pieces.shape[2] < width:
            pieces = self._stored[delay, step] = np.array(add_up(self._fine_cuts))
        group = np.searchsorted(cuts, self._fine_cuts[:-1], side="right") - 1
        is_in_group = np.arange(len(cuts) - 1)[:, None] == group
        mass, change = (np.tensordot(is_in_group, part[:, :width, :width], 1) for part in pieces)
        return mass, change

    @cached_property
    def _undelayed_mass(self) -> np.ndarray:
        return self.sums(0, 1, self.modes.shape[1], self._cuts)[0]


class _Eigenproblem:
    """The solved generalized eigenproblem of `Sums`, with the errors of its eigenvalues.

    Attributes:
        losses: the eigenvalues, which are the share of each process that decays over the span.
        loss_influence: each group's influence on the losses; NaN if that cannot be found.
        rates, influence, means, right: as in `TwoLagEstimate`.
        errors: the standard error of each rate.
    """

    def __init__(self, mass: np.ndarray, change: np.ndarray, span: int) -> None:
        total = mass.sum(axis=0)
        self.losses, self.means, matrix, vectors = _solve(total, change.sum(axis=0))
        self.rates = _rates(self.losses, span)
        self.right = np.zeros((len(total), len(vectors)))
        self.loss_influence = np.full((len(mass), len(vectors)), np.nan)
        if np.isfinite(matrix).all() and np.linalg.cond(vectors) < 1e10:
            # `_solve` leaves out each eigenvector's coefficient of the constant.
            with np.errstate(divide="ignore", invalid="ignore"):
                constants = np.nan_to_num(matrix[0, 1:] @ vectors / self.losses)
            self.right = np.vstack([constants, vectors])
            # To first order, a group moves an eigenvalue by its residual between the left and the
            # right eigenvector.
            left = np.linalg.solve(total.T, np.c_[0 * self.rates, np.linalg.inv(vectors)].T)
            residual = (change - mass @ matrix)[:, :, 1:] @ vectors
            self.loss_influence = np.einsum("ak,gak->gk", left, residual)
        if np.count_nonzero(mass[:, 0, 0]) < _MIN_GROUPS:
            self.loss_influence *= np.nan
        self.influence = self.loss_influence.real * np.exp(self.rates * span) / span
        self.errors = np.linalg.norm(self.influence, axis=0)

    @property
    def is_well_measured(self) -> np.ndarray:
        """Whether the 95% interval of each rate stays clear of zero."""
        return self.rates > 2 * self.errors

    @property
    def resolved_rates(self) -> np.ndarray:
        """Each rate, raised to its standard error: the data cannot tell a lower one from zero."""
        return np.where(self.rates < self.errors, self.errors, self.rates)

    def faults(self) -> list[str]:
        """Why each rate cannot be used, or "".

        The first is used however wide its interval is. A process that was seen only twice has a
        wide interval with or without a delay, but its many recrossings still bias it.
        """
        # Noise splits two equal rates into a complex pair about as often as into a real one. Then
        # the real part is the estimate of both.
        is_complex = np.abs(self.losses.imag) > 2 * np.linalg.norm(self.loss_influence, axis=0)
        grows = self.rates <= 1e-14 - 2 * self.errors
        is_noisy = ~self.is_well_measured
        is_noisy[0] = False
        faults = [np.isnan(self.errors), is_complex, grows, is_noisy]
        return np.select(faults, [NOISE, COMPLEX, UNRELAXED, NOISE], "").tolist()


def _solve(
    mass: np.ndarray, change: np.ndarray, known: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Return the eigenvalues of `M`, the equilibrium means of the basis, `M`, and its eigenvectors.

    The constant does not decay, so it is left out of the eigenproblem. The results are NaN if the
    sums are singular.

    Each process is matched to the column of the basis that it is most like. If the eigenvectors of
    similar sums are `known`, it is matched to one of those instead: a slow process can be an even
    mixture of two columns, and noise would then move it from one to the other.
    """
    n = len(mass) - 1
    if not np.linalg.cond(mass) < 1e13:
        return np.full(n, np.nan), np.full(n, np.nan), mass * np.nan, np.eye(n)
    matrix = np.linalg.solve(mass, change)
    losses, vectors = np.linalg.eig(matrix[1:, 1:])
    likeness = np.abs(vectors) ** 2
    if known is not None and known.any():
        mixed = np.linalg.pinv(known) @ vectors
        # This product does not depend on the lengths of the vectors.
        likeness = np.abs(mixed * np.linalg.pinv(mixed).T)
    order = linear_sum_assignment(likeness, maximize=True)[1]
    # In equilibrium no mean drifts: (1, means) is a left null vector of M.
    means = np.linalg.lstsq(matrix[1:, 1:].T, -matrix[0, 1:], rcond=1e-14)[0]
    return losses[order], means, matrix, vectors[:, order]


def _rates(losses: np.ndarray, span: int) -> np.ndarray:
    """The rates per frame at which these shares decay over a span; NaN for a share of 1 or more."""
    return -np.log1p(-np.where(losses.real < 1, losses.real, np.nan)) / span


def _significance(delayed: np.ndarray, undelayed: np.ndarray) -> np.ndarray:
    """The autocorrelation at the delay of each mode but the constant, in standard errors.

    The arguments are the `mass` at the delay and at no delay. Only the part of a mode counts that
    the slower ones do not explain, since a mode that merely shares in a slower process would make
    the eigenproblem singular.
    """
    size = delayed.shape[1]
    n_delayed = delayed[:, :1, 0]  # the pairs of frames in each group
    if np.count_nonzero(n_delayed) < _MIN_GROUPS:
        return np.zeros(size - 1)
    covariances = _pivots(delayed)
    variances = _pivots(undelayed[:, :size, :size]) * n_delayed / np.maximum(undelayed[:, :1, 0], 1)
    correlation, error = pooled_correlation(covariances, variances)
    return np.where(correlation > _MIN_CORRELATION, correlation / np.maximum(error, 1e-9), 0)


def pooled_correlation(covariances: np.ndarray, variances: np.ndarray) -> tuple[Any, Any]:
    """The correlation over all groups and its standard error, from sums with a row for each."""
    variance = np.maximum(variances.sum(axis=0), 1e-300)
    correlation = covariances.sum(axis=0) / variance
    return correlation, np.linalg.norm(covariances - correlation * variances, axis=0) / variance


def _pivots(mass: np.ndarray) -> np.ndarray:
    """For each group, the covariance of each mode with itself once the slower modes are taken out.

    These are the groups' shares in the pivots of Gaussian elimination on their sum. The pivot of
    the constant is left out.
    """
    mass = mass.copy()
    for k in range(mass.shape[1] - 1):
        total = mass.sum(axis=0)
        if total[k, k] > 0:
            mass[:, k + 1 :] -= total[k + 1 :, k, None] / total[k, k] * mass[:, k, None]
            mass[:, :, k + 1 :] -= mass[:, :, k, None] * total[k, k + 1 :] / total[k, k]
    return np.einsum("gkk->gk", mass)[:, 1:]


def _padded(values: np.ndarray, n: int) -> np.ndarray:
    """Exactly `n` entries along the last axis, with NaN for those that are missing."""
    missing = np.full((*values.shape[:-1], max(n - values.shape[-1], 0)), np.nan)
    return np.concatenate([values[..., :n], missing], axis=-1)
