"""MBAR (Shirts and Chodera, J. Chem. Phys. 129, 124105, 2008), by Newton's method.

Window `k` has `N_k` frames, the bias `b_k` and the free energy `f_k`, all in kT. With the unknowns
`y_k = f_k + log N_k`, MBAR minimises the convex function

    sum_n log D_n - sum_k N_k y_k,    D_n = sum_k exp(y_k - b_k(x_n)).

Frame `n` has the unbiased weight `1 / D_n`, and the term of window `k` is its *share* of the frame.
The Hessian is the Laplacian of the graph whose weights are the summed products of two shares.

No bias is stored. One pass over all pairs of windows finds the least `b_l - b_k` at the frames of
`k`, which bounds the share of `l` in any of them. Each step then asks only for the pairs whose
bound matters at that step's `y`, so what is left out at the solution is known to be negligible.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from msm_revfix.biased.weighted_populations import (
    BinnedWeights,
    FrameBlocks,
    log_populations,
    sum_by_label,
)
from msm_revfix.core.linalg.matrices import csr_from_dense, factor_positive_definite
from msm_revfix.core.messages import InputError

# `bias(k, others)` has a row for each window in `others`, and a column for each frame of `k`.
Bias: TypeAlias = Callable[[int, np.ndarray], np.ndarray]

LINKED = 0.01  # shared frames, from which two windows count as connected
_SOLVED = 1e-4  # shared frames, from which the offset of two windows must converge
_NEGLIGIBLE = np.log(1e-10)  # a window's share of a frame
_RIDGE = 1e-10  # holds the offsets that the frames leave free
_REACH = 20.0  # kT, about the longest step that the line search starts from
_CHUNK = 2**18  # biases asked for at once
_FAR = 200.0  # kT, from which a bound on a bias serves in its place
_WALL = 1e4  # kT, which stands for any higher bias in the first guess


@dataclass(frozen=True, eq=False)
class MbarSolution:
    """What MBAR says of the windows, and of their frames laid end to end.

    Attributes:
        free_energies: of the windows in kT, with the first at 0.
        log_weights: of the frames without any bias. The weights sum to 1.
        overlap: the probability that a frame of window `k` is taken for one of `l`. Rows sum to 1.
        groups: a label for each set of connected windows, from 0 for the one with most frames.
            The offsets between groups mean nothing.
    """

    free_energies: np.ndarray
    log_weights: np.ndarray
    overlap: csr_array
    groups: np.ndarray
    converged: bool
    n_iter: int
    _windows: "Windows" = field(repr=False)
    _point: "Iterate" = field(repr=False)

    def log_populations(self, bins: np.ndarray, n_bins: int) -> np.ndarray:
        """The log of each bin's unbiased population. A frame in bin -1 is left out."""
        return log_populations(self.log_weights, bins, n_bins)

    def response(self, bins: np.ndarray, n_bins: int, n_blocks: ArrayLike) -> np.ndarray:
        """The response of `log_populations` to `n_blocks` blocks a window; see `reweighting`."""
        windows, n = self._windows, len(self.groups)
        blocks = FrameBlocks(np.repeat(np.arange(n), windows.lengths), n_blocks)
        binned = BinnedWeights(self.log_weights, bins, n_bins)
        block_gradients, bin_gradients = [], np.zeros((n, n_bins))
        for k, near, shares, _ in windows.shares(self._point.y):
            frames = slice(*windows.bounds[k : k + 2])
            weighted = shares * binned.shares[frames]
            bin_gradients[near] += sum_by_label(weighted, binned.bins[frames], n_bins)
            shares[near == k] -= 1
            starts = np.unique(blocks.labels[frames], return_index=True)[1]
            block_gradients.append((near, np.add.reduceat(shares, starts, axis=1).T))
        # A block moves `y` against its gradient, and a rise of `y` lowers the weights.
        moves = self._point.solver(0.0)(bin_gradients)
        derivatives = binned.block_shares(blocks)
        derivatives += np.vstack([own @ moves[near] for near, own in block_gradients])
        return blocks.standardise(binned.normalise(derivatives))


def solve_mbar(
    bias: Bias,
    lengths: ArrayLike,
    *,
    tol: float = 1e-7,
    max_iter: int = 200,
    watch: Callable[[float], object] | None = None,
    floor: Callable[[int], np.ndarray] | None = None,
) -> MbarSolution:
    """The free energies of the windows and the weights of their frames.

    Args:
        bias: gives the bias in kT of some windows at the frames of one. It may be +inf, except
            for a window at its own frames.
        lengths: the number of frames in each window.
        tol: the error of the free energies to stop at, in kT, as Newton's step estimates it.
        max_iter: the most Newton steps.
        watch: is called after each step, with the error that was estimated before it.
        floor: gives a lower bound on each window's bias at the frames of one, which saves asking
            for those that lie far off.
    """
    windows = Windows(bias, np.asarray(lengths, dtype=np.int64), floor)
    point, n_iter = Iterate(windows, windows.first_guess), 0
    while True:
        step = -point.solver(np.abs(point.gradient) / _REACH)(point.gradient)
        error = point.error(step)
        if error <= tol or n_iter == max_iter:
            break
        point, n_iter = _descend(windows, point, step), n_iter + 1
        if watch:
            watch(error)
    energies = point.y - np.log(windows.lengths)
    return MbarSolution(
        free_energies=energies - energies[0],
        log_weights=point.log_weights - logsumexp(point.log_weights),
        overlap=csr_from_dense(point.shared / windows.lengths[:, None]),
        groups=_by_size(point.groups(LINKED), windows.lengths),
        converged=error <= tol,
        n_iter=n_iter,
        _windows=windows,
        _point=point,
    )


def in_chunks(others: np.ndarray, n_frames: int) -> list[np.ndarray]:
    """Split the windows so that the bias of each part at so many frames takes little memory."""
    size = max(_CHUNK // max(n_frames, 1), 1)
    return [others[start : start + size] for start in range(0, len(others), size)]


def checked_bias(bias: Bias, run: int, others: np.ndarray, n_frames: int) -> np.ndarray:
    """`bias(run, others)` as floats, none of them NaN or -inf."""
    values = np.asarray(bias(run, others), dtype=float)
    if values.shape != (len(others), n_frames):
        expected = (len(others), n_frames)
        raise InputError(f"The bias at run {run} must have shape {expected}, not {values.shape}.")
    if not values.min(initial=0) > -np.inf:
        row, frame = np.argwhere(~(values > -np.inf))[0]
        raise InputError(
            f"The bias of ensemble {others[row]} is {values[row, frame]} at frame {frame} of run "
            f"{run}, counted from 0. Correct it, or remove the frame."
        )
    return values


def check_own_bias(values: np.ndarray, run: int) -> None:
    """Refuse a frame that could not have been sampled where it was."""
    if np.isinf(values).any():
        raise InputError(
            f"Frame {np.isinf(values).argmax()} of run {run}, counted from 0, has an infinite bias "
            "in the ensemble that it was sampled in. Correct it, or remove the frame."
        )


def to_shares(terms: np.ndarray) -> np.ndarray:
    """Turn log terms into shares of their column's sum, in place. Returns the log of each sum."""
    largest = terms.max(axis=0)
    terms -= largest
    np.maximum(terms, -300.0, out=terms)  # subnormal numbers would slow every product
    np.exp(terms, out=terms)
    sums = terms.sum(axis=0)
    terms /= sums
    return largest + np.log(sums)


class Windows:
    """The bias, and what one pass over all pairs of windows shows of it."""

    def __init__(self, bias: Bias, lengths: np.ndarray, floor: Callable | None = None) -> None:
        if not (len(lengths) and lengths.min() > 0):
            raise InputError("MBAR needs at least one window, and a frame in each.")
        self._bias, self.lengths, self.bounds = bias, lengths, np.r_[0, np.cumsum(lengths)]
        n = len(lengths)
        self._least, means = np.empty((2, n, n))
        self.own_bias = np.empty(self.bounds[-1])
        for k, length in enumerate(lengths):
            own = checked_bias(bias, k, np.array([k]), length)[0]
            check_own_bias(own, k)
            self.own_bias[self.bounds[k] : self.bounds[k + 1]] = own
            self._least[k] = means[k] = floor(k) - own.max() if floor else 0
            for others in in_chunks(np.flatnonzero(means[k] < _FAR), length):
                excess = checked_bias(bias, k, others, length) - own
                self._least[k, others], means[k, others] = excess.min(axis=1), finite_means(excess)
        self.first_guess = _first_guess(means) + np.log(lengths)

    def shares(self, y: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each window: its index, the windows that matter, their shares, and `log D - y_k`."""
        for k in range(len(y)):
            near = np.flatnonzero(y - y[k] - self._least[k] > _NEGLIGIBLE)
            terms = (y[near] - y[k])[:, None] - self._bias(k, near)
            yield k, near, terms, to_shares(terms)


def finite_means(excess: np.ndarray) -> np.ndarray:
    """The mean of each row, in which a hard wall counts as a high one."""
    least, means = excess.min(axis=1), excess.mean(axis=1)
    walled = ~(means < least + _WALL)
    means[walled] = np.minimum(excess[walled], least[walled, None] + _WALL).mean(axis=1)
    return np.minimum(means, 1e12)


def _first_guess(means: np.ndarray) -> np.ndarray:
    """Free energies from the mean of `b_l - b_k` at the frames of `k`, for all pairs.

    That mean is an upper bound on `f_l - f_k`, and the reverse one gives a lower bound. The guess
    fits their midpoints by least squares, and trusts most the pairs whose bounds are close.
    """
    weights = (1 + np.abs(means + means.T)) ** -4.0
    np.fill_diagonal(weights, 0)
    totals = weights.sum(axis=1)
    laplacian = np.diag(totals * (1 + 1e-12) + 1e-300) - weights
    guess = np.linalg.solve(laplacian, (weights * (means.T - means)).sum(axis=1) / 2)
    return guess - guess[0]


class Iterate:
    """The objective and its derivatives at one `y`.

    Attributes:
        shared: the sum over frames of the product of two windows' shares.
    """

    def __init__(self, windows: Windows, y: np.ndarray) -> None:
        n = len(y)
        self.y, self.value, self.log_weights = y, 0.0, np.empty(windows.bounds[-1])
        self.shared, taken = np.zeros((2, n, n))
        for k, near, shares, log_sums in windows.shares(y):
            frames = slice(*windows.bounds[k : k + 2])
            self.value += float((log_sums + windows.own_bias[frames]).sum())
            self.log_weights[frames] = -log_sums - y[k]
            taken[k, near] = shares.sum(axis=1)
            self.shared[np.ix_(near, near)] += shares @ shares.T
        # What a window takes of others' frames, less what they take of its own. Leaving out what
        # it keeps saves the digits of a weak link.
        np.fill_diagonal(taken, 0)
        self.gradient = (taken - taken.T).sum(axis=0)

    def solver(self, damping: np.ndarray | float) -> Callable[[np.ndarray], np.ndarray]:
        """A function that solves with the Hessian, plus `damping` on its diagonal."""
        hessian = np.diag(self.shared.diagonal()) - self.shared
        totals = -hessian.sum(axis=1)
        diagonal = totals * (1 + 1e-14) + damping + _RIDGE
        diagonal[totals.argmax()] += totals.max()  # fixes the constant that all of `y` may gain
        np.fill_diagonal(hessian, diagonal)
        return factor_positive_definite(csr_from_dense(hessian))

    def groups(self, least_shared: float) -> np.ndarray:
        return connected_components(csr_array(self.shared >= least_shared), directed=False)[1]

    def error(self, step: np.ndarray) -> float:
        """The most that a Newton step changes the offset of two windows that share anything."""
        if np.abs(self.gradient).max() > LINKED:
            return np.inf
        groups = self.groups(_SOLVED)
        return max(float(np.ptp(step[groups == group])) for group in range(groups.max() + 1))


def _descend(windows: Windows, point: Iterate, step: np.ndarray) -> Iterate:
    """Double the step while the objective falls almost linearly, or halve it until it falls.

    A step of under 1 kT is sure to descend, and rounding may hide that.
    """
    trial = Iterate(windows, point.y + step)
    while np.ptp(step) >= 1 and trial.value < point.value + 0.8 * (point.gradient @ step):
        further = Iterate(windows, point.y + 2 * step)
        if not further.value < trial.value:
            return trial
        step, trial = 2 * step, further
    while np.ptp(step) >= 1 and trial.value > point.value + 1e-4 * (point.gradient @ step):
        step = step / 2
        trial = Iterate(windows, point.y + step)
    return trial


def _by_size(groups: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    order = np.argsort(-np.bincount(groups, lengths), kind="stable")
    return np.argsort(order)[groups]
