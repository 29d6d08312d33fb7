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
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from msm_revfix.biased.reweighting import BinnedWeights, FrameBlocks, Solution
from msm_revfix.core.linalg.matrices import csr_from_dense, factor_positive_definite
from msm_revfix.core.messages import InputError

# `bias(k, others)` has a row for each window in `others`, and a column for each frame of `k`.
Bias: TypeAlias = Callable[[int, np.ndarray], np.ndarray]

# Two windows count as connected if they share so many frames. Less says next to nothing of the
# difference of their free energies.
LINKED = 0.01
# The difference of two windows that share so many frames must converge. This is well below
# `LINKED`, so that it holds for every link that counts.
_SOLVED = 1e-4
# The log of a window's share of a frame that is left out. It is far below the tolerance.
_NEGLIGIBLE = np.log(1e-10)
# This is added to the Hessian's diagonal, to hold the free energies that the frames leave open.
_RIDGE = 1e-10
# About the longest step in kT that the line search starts from. Far from the solution the Hessian
# is nearly singular, and Newton's own step is much too long.
_REACH = 20.0
# The biases that are asked for at once, which take 2 MB.
_CHUNK = 2**18
# From so many kT, a lower bound on a bias serves in its place, since the share is nil either way.
_FAR = 200.0
# In the first guess, so many kT stand for any higher bias, so that a hard wall has a finite mean.
_WALL = 1e4


@dataclass(frozen=True, eq=False, repr=False)
class MbarSolution(Solution):
    """The weights of the frames, and what MBAR says of the windows.

    Attributes:
        free_energies: of the windows in kT, with the first at 0. Their differences mean nothing
            between windows that no chain of overlaps connects.
        overlap: the probability that a frame of window `k` is taken for one of `l`. Rows sum to 1.
    """

    free_energies: np.ndarray
    overlap: csr_array
    _windows: "_Windows"
    _point: "_Iterate"

    def _through_free_energies(self, blocks: FrameBlocks, binned: BinnedWeights) -> np.ndarray:
        block_gradients = []
        bin_gradients = np.zeros((len(self.lengths), binned.n_bins))
        for k, frames, near, shares, _ in self._windows.shares(self._point.y):
            bin_gradients[near] += binned.ensemble_shares(shares, frames)
            shares[near == k] -= 1
            starts = np.unique(blocks.labels[frames], return_index=True)[1]
            block_gradients.append((near, np.add.reduceat(shares, starts, axis=1).T))
        # A block moves `y` against its gradient, and a rise of `y` lowers the weights.
        moves = self._point.solve(bin_gradients)
        return np.vstack([own @ moves[near] for near, own in block_gradients])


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
    lengths = np.asarray(lengths, dtype=np.int64)
    windows = _Windows(bias, lengths, floor)
    point = _Iterate(windows, windows.first_guess)
    for n_iter in count():
        step = -point.solve(point.gradient, damping=np.abs(point.gradient) / _REACH)
        error = point.error(step)
        if error <= tol or n_iter == max_iter:
            break
        point = _descend(windows, point, step)
        if watch:
            watch(error)
    energies = point.y - np.log(lengths)
    return MbarSolution(
        log_weights=point.log_weights - logsumexp(point.log_weights),
        lengths=lengths,
        converged=error <= tol,
        free_energies=energies - energies[0],
        overlap=csr_from_dense(point.shared / lengths[:, None]),
        _windows=windows,
        _point=point,
    )


def in_chunks(others: np.ndarray, n_frames: int) -> list[np.ndarray]:
    """Split the windows so that the bias of each part at so many frames takes little memory."""
    size = max(_CHUNK // max(n_frames, 1), 1)
    return [others[start : start + size] for start in range(0, len(others), size)]


def checked_bias(bias: Bias, run: int, others: np.ndarray) -> np.ndarray:
    """`bias(run, others)` as floats, none of them NaN or -inf."""
    values = np.asarray(bias(run, others), dtype=float)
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
    np.maximum(terms, -300.0, out=terms)  # Subnormal numbers would slow every product.
    np.exp(terms, out=terms)
    sums = terms.sum(axis=0)
    terms /= sums
    return largest + np.log(sums)


class _Windows:
    """The bias, and what one pass over all pairs of windows shows of it.

    Attributes:
        own_bias: for each window, its bias at its own frames.
        first_guess: a `y` to start from.
    """

    def __init__(self, bias: Bias, lengths: np.ndarray, floor: Callable | None) -> None:
        self._bias = bias
        self.lengths = lengths
        self.own_bias = []
        # The least and the mean of `b_l - b_k` at the frames of `k`, in row `k` and column `l`.
        self._least = np.empty((len(lengths), len(lengths)))
        means = np.empty_like(self._least)
        for k, length in enumerate(lengths):
            own = checked_bias(bias, k, np.array([k]))[0]
            check_own_bias(own, k)
            self.own_bias.append(own)
            self._least[k] = means[k] = floor(k) - own.max() if floor else 0
            for others in in_chunks(np.flatnonzero(means[k] < _FAR), length):
                excess = checked_bias(bias, k, others) - own
                self._least[k, others] = excess.min(axis=1)
                means[k, others] = finite_means(excess)
        self.first_guess = _first_guess(means) + np.log(lengths)

    def shares(
        self, y: np.ndarray
    ) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray, np.ndarray]]:
        """The shares of each window's frames.

        Yields its index `k`, the slice of its frames, the windows that matter there, a row with
        the shares of each of those, and `log D - y_k`.
        """
        for k, stop in enumerate(np.cumsum(self.lengths)):
            near = np.flatnonzero(y - y[k] - self._least[k] > _NEGLIGIBLE)
            terms = (y[near] - y[k])[:, None] - self._bias(k, near)
            yield k, slice(stop - self.lengths[k], stop), near, terms, to_shares(terms)


def finite_means(excess: np.ndarray) -> np.ndarray:
    """The mean of each row, in which a hard wall counts as a high one."""
    least = excess.min(axis=1)
    means = excess.mean(axis=1)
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


class _Iterate:
    """The objective and its derivatives at one `y`.

    Attributes:
        value, gradient: of the objective, up to a constant.
        log_weights: `-log D` for each frame.
        shared: the sum over frames of the product of two windows' shares.
    """

    def __init__(self, windows: _Windows, y: np.ndarray) -> None:
        self.y = y
        self.value = 0.0
        self.log_weights = np.empty(windows.lengths.sum())
        self.shared = np.zeros((len(y), len(y)))
        taken = np.zeros_like(self.shared)  # Row `k` has each window's shares of the frames of `k`.
        for k, frames, near, shares, log_sums in windows.shares(y):
            self.value += (log_sums + windows.own_bias[k]).sum()
            self.log_weights[frames] = -log_sums - y[k]
            taken[k, near] = shares.sum(axis=1)
            self.shared[np.ix_(near, near)] += shares @ shares.T
        # The gradient is what a window takes of others' frames, less what they take of its own.
        # Leaving out what it keeps saves the digits of a weak link.
        np.fill_diagonal(taken, 0)
        self.gradient = (taken - taken.T).sum(axis=0)

    def solve(self, rhs: np.ndarray, damping: np.ndarray | float = 0.0) -> np.ndarray:
        """Solve with the Hessian, plus `damping` on its diagonal."""
        hessian = np.diag(self.shared.diagonal()) - self.shared
        totals = -hessian.sum(axis=1)
        diagonal = totals * (1 + 1e-14) + damping + _RIDGE
        diagonal[totals.argmax()] += totals.max()  # This fixes the constant that is free in `y`.
        np.fill_diagonal(hessian, diagonal)
        return factor_positive_definite(csr_from_dense(hessian))(rhs)

    def error(self, step: np.ndarray) -> float:
        """The most that a Newton step changes the difference of two windows that share anything."""
        if np.abs(self.gradient).max() > LINKED:
            return np.inf
        n, groups = connected_components(csr_array(self.shared >= _SOLVED), directed=False)
        return max(float(np.ptp(step[groups == group])) for group in range(n))


def _descend(windows: _Windows, point: _Iterate, step: np.ndarray) -> _Iterate:
    """Double the step while the objective falls almost linearly, or halve it until it falls.

    A step of under 1 kT is taken as it is: it is sure to descend, and rounding may hide that.
    """
    trial = _Iterate(windows, point.y + step)
    while np.ptp(step) >= 1 and trial.value < point.value + 0.8 * (point.gradient @ step):
        further = _Iterate(windows, point.y + 2 * step)
        if not further.value < trial.value:
            return trial
        step = 2 * step
        trial = further
    while np.ptp(step) >= 1 and trial.value > point.value + 1e-4 * (point.gradient @ step):
        step = step / 2
        trial = _Iterate(windows, point.y + step)
    return trial
