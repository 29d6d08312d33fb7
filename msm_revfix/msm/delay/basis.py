"""The functions of the state on which the delay measures the slow processes.

They are the model's slow eigenvectors, unless the counts at long lags give a function that stays
correlated for longer than the first of those. That happens when many states blur the slowest
process, or when mislabelled frames make it look faster than some clean processes.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.frames import Frames
from msm_revfix.msm.delay.two_lags import ENOUGH_STARTS, N_GROUPS, SIGNIFICANT

# Steps of Lanczos's method. Few suffice, as the slowest process stands well clear at long lags.
_LANCZOS_STEPS = 20


def slow_basis(frames: Frames, states: np.ndarray, pi: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The columns of `modes`, which are the constant and the eigenvectors, with the best one first.

    A function from the long lags takes the place of the eigenvector that is most like it.
    """
    slower = _slower_function(frames, states, modes[:, 1]) if len(states) > 2 else None
    if slower is None:
        return modes
    slower -= pi @ slower
    slower /= np.sqrt(pi @ slower**2)
    others, overlaps = modes[:, 1:], (pi * slower) @ modes[:, 1:]
    if overlaps @ overlaps > 0.5:
        kept = np.arange(len(overlaps)) != np.abs(overlaps).argmax()
        others, overlaps = others[:, kept], overlaps[kept]
    others = others - np.outer(slower, overlaps)
    return np.c_[modes[:, 0], slower, others / np.sqrt(pi @ others**2)]


def _slower_function(frames: Frames, states: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The leading eigenvector of the counts summed over lags, if it clearly outlasts `known`.

    The lags grow fourfold, and each is weighted by its length. That ranks a process by its
    amplitude times its timescale. The vector is tested at half the longest lag, which is not in the
    sum, so that it gains nothing from having fitted noise. The last one that wins is returned.
    """
    pairs, n = _LaggedPairs(frames, states), len(states)
    longest = min(frames.typical_length // 2, len(frames) // N_GROUPS)
    neighbours = pairs.at(1)
    summed, best, lags_without_signal = csr_array((n, n)), None, 0
    for shift in reversed(range(0, longest.bit_length() - 1, 2)):
        lag = longest >> shift
        first, later, _ = pairs.at(lag)
        if not len(first):
            continue
        summed = summed + csr_array((np.full(len(first), float(lag)), (first, later)), (n, n))
        function, tested = _leading_vector(summed), pairs.at(lag // 2)
        correlation, error = _correlation(function, *tested)
        has_signal = correlation > SIGNIFICANT * error
        # Each is taken relative to its correlation at lag 1, which mislabelled frames lower.
        start = _correlation(function, *neighbours)[0]
        to_beat = _correlation(known, *tested)[0] / max(_correlation(known, *neighbours)[0], 1e-9)
        if has_signal and start > 0 and (correlation - error) / start > to_beat:
            best = function
        # A faint process takes the lead only some time after the clean ones have died out.
        lags_without_signal = 0 if has_signal else lags_without_signal + 1
        if lags_without_signal == 2:
            break
    return best


class _LaggedPairs:
    """Pairs of frames within `states`, from starts that are spread evenly over the data."""

    def __init__(self, frames: Frames, states: np.ndarray) -> None:
        self._frames, self._rows = frames, np.full(len(frames.labels) + 1, -1)
        self._rows[states] = np.arange(len(states))
        self._starts = np.arange(0, len(frames), max(len(frames) // ENOUGH_STARTS, 1))
        ends = frames.run_cuts[frames.run_cuts.searchsorted(self._starts, "right")]
        self._room = ends - self._starts

    def at(self, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two rows of each pair, and its group of frames.

        Every second pair is a frame longer, as states that alternate look slow at any even lag.
        """
        lags = lag + np.arange(len(self._starts)) % 2
        frames, fits = self._frames, self._room > lags
        starts = self._starts[fits]
        first, later = (self._rows[frames.states[starts + k]] for k in (0, lags[fits]))
        inside = (first >= 0) & (later >= 0)
        return first[inside], later[inside], starts[inside] * N_GROUPS // len(frames)


def _correlation(
    function: np.ndarray, first: np.ndarray, later: np.ndarray, group: np.ndarray
) -> tuple[float, float]:
    """That of the function across the pairs, and its standard error."""
    ends = function[np.array([first, later])]
    ends -= ends.sum() / max(ends.size, 1)
    products = np.bincount(group, ends[0] * ends[1], N_GROUPS)
    squares = np.bincount(group, (ends[0] ** 2 + ends[1] ** 2) / 2, N_GROUPS)
    variance = max(squares.sum(), 1e-300)
    correlation = products.sum() / variance
    return correlation, float(np.linalg.norm(products - correlation * squares) / variance)


def _leading_vector(pairs: csr_array) -> np.ndarray:
    """The function that is most correlated across these pairs, apart from the constant."""
    n, transposed = pairs.shape[0], pairs.T
    visits = pairs.sum(axis=0) + pairs.sum(axis=1)
    # Adding a tenth of the mean keeps a state that was seen only twice from taking the lead.
    root = np.sqrt(visits + visits.mean() / 10)
    constant = visits / root
    spanned, images = [constant / np.linalg.norm(constant)], []
    vector = np.cos(np.arange(n) ** 2.0)  # a start without structure, and the same in every call
    for _ in range(min(_LANCZOS_STEPS, n - 1)):
        basis = np.array(spanned)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        if (size := np.linalg.norm(vector)) < 1e-12:
            break
        spanned.append(vector / size)
        scaled = spanned[-1] / root
        vector = (pairs @ scaled + transposed @ scaled) / root
        images.append(vector)
    basis = np.array(spanned[1:])
    weights = np.linalg.eigh(basis @ np.array(images).T)[1][:, -1]
    # The mean of the vector at the other end of each state's pairs is free of that shrinkage.
    shrunk = weights @ basis / root
    return (pairs @ shrunk + transposed @ shrunk) / np.maximum(visits, 1e-300)
