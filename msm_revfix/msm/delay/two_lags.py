"""Slow rates and equilibrium means from two lags, which cancel the amplitude lost to recrossings.

`R` holds the constant and the slow right eigenvectors. `C0` counts pairs of frames a delay apart,
and `C1` pairs from the same starts that end one *span* later. Then

    M = (R^T C0 R)^-1 R^T (C0 - C1) R

is what the slow functions lose over a span, and its eigenvalues are `1 - exp(-rate * span)`.
Observable operator models rest on the same idea (Nüske et al. 2017, arXiv:1701.01665).

Errors are found to first order. The frames are cut into groups, and a group's *influence* is what
it adds to the error of an estimate. A standard error is the norm of the influences. Estimates from
the same frames share most of their noise, which cancels in the difference of their influences.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from msm_revfix.core.chains.frames import MOST_BLOCKS, Frames
from msm_revfix.msm.delay.record import COMPLEX, NOISE, UNRELAXED

N_GROUPS = 40  # of frames; that many give a standard error to about a tenth
SIGNIFICANT = 3  # standard errors, beyond which a difference is not noise
TOLERANCE = 0.1  # a relative change of a timescale that is too small to matter
ENOUGH_STARTS = 200_000  # pairs of frames for a search or an amplitude; more add no accuracy
_FADED = 0.01  # an autocorrelation that counts as none, however small its error seems
_SLOWER = 30  # the most by which a resample may be slower than all the data

Sums = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class TwoLagEstimate:
    """What one delay says of each process. Those that are not in the basis have NaN.

    Attributes:
        delay, span, step: in frames. One start in every `step` is used.
        basis: the columns of `R`, with a row for each state.
        rates: the inverse timescales, per frame.
        influence: on each rate, with a row for each group of frames.
        means: the equilibrium mean of each process's column of `R`.
        reasons: why the estimate of a process cannot be used, or "".
        right: the eigenvectors, as coefficients of the basis, with a column for each process.
        is_floor: the slowest rate is not this delay's own, but the floor from the plain estimates.
    """

    delay: int
    span: int
    step: int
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
        """The process with the lowest rate, which need not be the first without a delay."""
        rates = np.where(self.usable, self.rates, np.inf)
        return int(np.argmin(np.r_[np.nan_to_num(self.rates[0], nan=np.inf), rates[1:]]))

    @property
    def rate(self) -> float:
        """That of the slowest process."""
        return float(self.rates[self.slowest])

    @property
    def relative_error(self) -> float:
        """The standard error of that rate, over the rate."""
        return float(np.linalg.norm(self.influence[:, self.slowest]) / max(self.rate, 1e-300))

    def gaps(self, lagtime: int) -> np.ndarray:
        """`1 - eigenvalue` at that lag; NaN where the estimate cannot be used."""
        return np.where(self.usable, -np.expm1(-np.maximum(self.rates, 0) * lagtime), np.nan)

    def first(self, n: int) -> "TwoLagEstimate":
        """The same estimate, of the first `n` processes only."""
        parts = {name: getattr(self, name)[..., :n] for name in ("rates", "influence", "means")}
        return replace(self, reasons=self.reasons[:n], **parts)

    def resampled(self, mass: np.ndarray, change: np.ndarray) -> "TwoLagEstimate":
        """The same processes from a resample's sums. Testing them again would bias the interval."""
        n, (losses, means) = len(self.rates), _solve(mass, change, self.right[1:])[:2]
        rates = np.maximum(_padded(_rates(losses, self.span), n), self.rates / _SLOWER)
        if self.is_floor:
            rates[self.slowest] = np.fmin(rates[self.slowest], self.rate)
        reasons = [
            reason or (NOISE if np.isnan(rate) else "")
            for reason, rate in zip(self.reasons, rates, strict=True)
        ]
        means = np.where(np.isnan(self.means), np.nan, _padded(means, n))
        return replace(self, rates=rates, means=means, reasons=reasons)


class Pencils:
    """The two-lag estimates of one connected set, at any delay.

    Args:
        states: those of the set, as positions in `frames.labels`.
        modes: the constant and the slow functions, with a row for each of `states`.
        cuts: where the groups of frames begin and end.
    """

    def __init__(
        self, frames: Frames, states: np.ndarray, modes: np.ndarray, lagtime: int, cuts: np.ndarray
    ) -> None:
        self.frames, self.states, self.lagtime = frames, states, lagtime
        self.modes, self._cuts = modes, cuts
        # The sums are kept for the blocks of the error bars too, which saves those their passes.
        blocks = np.clip(frames.blocks(lagtime), *cuts[[0, -1]])
        self._fine_cuts = np.union1d(cuts, blocks if len(blocks) <= MOST_BLOCKS + 1 else cuts)
        self._kept: dict[tuple[int, int], np.ndarray] = {}

    def span(self, delay: int) -> int:
        """Twice the delay where the runs allow it, as a short span makes a noisy difference."""
        return max(self.lagtime, min(2 * delay, (self.frames.typical_length - delay) // 2))

    def estimate(self, delay: int, step: int = 1, width: int | None = None) -> TwoLagEstimate:
        """From the leading modes that outlast the delay, among the first `width` columns."""
        modes, span = self.modes[:, :width], self.span(delay)
        sums = self.sums(delay, step, modes.shape[1], self._cuts)
        persistence = _persistence(sums[0], self._undelayed[0])
        # A faster mode that is mostly noise would spoil the slowest rate, so it must be twice as
        # clear. The noise in a matrix's eigenvalues also grows with the root of its size.
        needed = SIGNIFICANT * np.sqrt(2 * np.arange(2, len(persistence) + 1))
        size = 2 + int(np.argmin(np.r_[persistence[1:] > needed, False]))
        while True:
            pencil = _Pencil(sums[0][:, :size, :size], sums[1][:, :size, :size], span)
            reasons = pencil.faults()
            if size == 2 or pencil.is_well_measured[0] or reasons[0] == COMPLEX:
                break
            size -= 1
        if not persistence[0] > SIGNIFICANT:
            reasons = [NOISE] * len(reasons)
        n = self.modes.shape[1] - 1
        return TwoLagEstimate(
            delay=delay,
            span=span,
            step=step,
            basis=modes[:, :size],
            rates=_padded(pencil.resolved_rates, n),
            influence=_padded(pencil.influence, n),
            means=_padded(np.where([bool(why) for why in reasons], np.nan, pencil.means), n),
            reasons=reasons + [NOISE] * (n - len(reasons)),
            right=pencil.right.real,
        )

    def plain_correlation(self, lag: int, step: int) -> tuple[float, float]:
        """The autocorrelation of the first slow function at this lag, and its standard error."""
        modes = self.modes[:, :2]
        sums = self.frames.lagged_sums(self.states, modes, modes, (0, lag), self._cuts, step)
        pencil = _Pencil(*sums, lag)
        return float(1 - pencil.losses[0].real), float(np.linalg.norm(pencil.shifts))

    def keeps(self, cuts: np.ndarray) -> bool:
        """Whether the sums of these groups need no further pass over the frames."""
        return bool(np.isin(cuts, self._fine_cuts).all())

    def sums(self, delay: int, step: int, width: int, cuts: np.ndarray) -> Sums:
        """The `lagged_sums` of the first `width` modes, for the groups between any `cuts`."""
        modes, lags = self.modes[:, :width], (delay, delay + self.span(delay))
        add_up = partial(self.frames.lagged_sums, self.states, modes, modes, lags, step=step)
        if not self.keeps(cuts):
            return add_up(cuts)
        if (kept := self._kept.get((delay, step))) is None or kept.shape[2] < width:
            kept = self._kept[delay, step] = np.array(add_up(self._fine_cuts))
        group = np.searchsorted(cuts, self._fine_cuts[:-1], side="right") - 1
        is_in = np.arange(len(cuts) - 1)[:, None] == group
        mass, change = (np.tensordot(is_in, part[:, :width, :width], 1) for part in kept)
        return mass, change

    @cached_property
    def _undelayed(self) -> Sums:
        return self.sums(0, 1, self.modes.shape[1], self._cuts)


class _Pencil:
    """The eigenproblem of sums that are given group by group, with each group's influence.

    Attributes:
        losses: the share of each process that is lost over the span.
        shifts: each group's influence on those.
    """

    def __init__(self, mass: np.ndarray, change: np.ndarray, span: int) -> None:
        total = mass.sum(axis=0)
        self.losses, self.means, matrix, vectors = _solve(total, change.sum(axis=0))
        self.rates = _rates(self.losses, span)
        self.right = np.zeros((len(total), len(vectors)))
        self.shifts = np.full((len(mass), len(vectors)), np.nan)
        if np.isfinite(matrix).all() and np.linalg.cond(vectors) < 1e10:
            left = np.linalg.solve(total.T, np.c_[0 * self.rates, np.linalg.inv(vectors)].T)
            with np.errstate(divide="ignore", invalid="ignore"):
                constants = np.nan_to_num(matrix[0, 1:] @ vectors / self.losses)
            self.right = np.vstack([constants, vectors])
            residual = (change - mass @ matrix)[:, :, 1:] @ vectors
            self.shifts = np.einsum("ak,gak->gk", left, residual)
        if np.count_nonzero(mass[:, 0, 0]) < 3:
            self.shifts = self.shifts * np.nan
        self.influence = self.shifts.real * np.exp(self.rates * span) / span
        self.errors = np.linalg.norm(self.influence, axis=0)

    @property
    def is_well_measured(self) -> np.ndarray:
        """Whether the 95% interval of each rate stays clear of zero."""
        return self.rates > 2 * self.errors

    @property
    def resolved_rates(self) -> np.ndarray:
        """The data cannot tell a rate that is below its own error from zero, so it is raised."""
        return np.where(self.rates < self.errors, self.errors, self.rates)

    def faults(self) -> list[str]:
        """Why each rate cannot be used, or "".

        The first is used however wide its interval is. A process that was seen only twice has a
        wide interval with or without a delay, but its many recrossings still bias it.
        """
        # Noise splits two equal rates into a complex pair about as often as into a real one. Then
        # the real part is the estimate of both.
        is_complex = np.abs(self.losses.imag) > 2 * np.linalg.norm(self.shifts, axis=0)
        grows = self.rates <= 1e-14 - 2 * self.errors
        is_noisy = ~self.is_well_measured & (np.arange(len(self.rates)) > 0)
        faults = [np.isnan(self.errors), is_complex, grows, is_noisy]
        return np.select(faults, [NOISE, COMPLEX, UNRELAXED, NOISE], "").tolist()


def _solve(
    mass: np.ndarray, change: np.ndarray, known: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """The eigenvalues of `M` and the equilibrium means by column, `M`, and its eigenvectors.

    The constant loses nothing, and drops out. All is NaN if the sums are singular. Each process is
    matched to a column of the basis, or else to one of the `known` eigenvectors of similar sums: a
    slow process can be an even mixture of columns, and noise would move it from one to another.
    """
    n = len(mass) - 1
    if not np.linalg.cond(mass) < 1e13:
        return np.full(n, np.nan), np.full(n, np.nan), mass * np.nan, np.eye(n)
    matrix = np.linalg.solve(mass, change)
    losses, vectors = np.linalg.eig(matrix[1:, 1:])
    likeness = np.abs(vectors) ** 2
    if known is not None and known.any():
        mixed = np.linalg.pinv(known) @ vectors
        likeness = np.abs(mixed * np.linalg.pinv(mixed).T)  # whatever the vectors' lengths
    order = linear_sum_assignment(likeness, maximize=True)[1]
    # In equilibrium no mean drifts: (1, means) is a left null vector of M.
    means = np.linalg.lstsq(matrix[1:, 1:].T, -matrix[0, 1:], rcond=1e-14)[0]
    return losses[order], means, matrix, vectors[:, order]


def _rates(losses: np.ndarray, span: int) -> np.ndarray:
    return -np.log1p(-np.where(losses.real < 1, losses.real, np.nan)) / span


def _persistence(delayed: np.ndarray, undelayed: np.ndarray) -> np.ndarray:
    """The autocorrelation at the delay of each mode but the constant, over its standard error.

    Only the part counts that the slower modes do not explain. A mode that merely shares in a slower
    process would make the pencil singular.
    """
    size = delayed.shape[1]
    n_later, n_now = delayed[:, :1, 0], undelayed[:, :1, 0]
    if np.count_nonzero(n_later) < 3:
        return np.zeros(size - 1)
    later = _pivots(delayed)
    now = _pivots(undelayed[:, :size, :size]) * n_later / np.maximum(n_now, 1)
    variance = np.maximum(now.sum(axis=0), 1e-300)
    correlation = later.sum(axis=0) / variance
    error = np.linalg.norm(later - correlation * now, axis=0) / variance
    return np.where(correlation > _FADED, correlation / np.maximum(error, 1e-9), 0)


def _pivots(mass: np.ndarray) -> np.ndarray:
    """Each group's share in the pivots of Gaussian elimination on their sum, but for the first."""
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
