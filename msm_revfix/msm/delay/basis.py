"""The functions of the state on which the delay measures the slow processes.

They are the model's slow eigenvectors, unless the counts at long lags give a function that stays
correlated for longer than the first of those. That happens when many states blur the slowest
process, or when mislabelled frames make it look faster than some clean processes.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.frames import Frames
from msm_revfix.msm.delay.two_lags import ENOUGH_STARTS, N_GROUPS, SIGNIFICANT, pooled_correlation

# Steps of Lanczos's method. Few suffice, as the slowest process stands well clear at long lags.
_LANCZOS_STEPS = 20


def slow_basis(frames: Frames, states: np.ndarray, pi: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The basis for the two-lag estimate: the constant, the slowest function, and the others.

    `modes` holds the constant and the eigenvectors. If the long lags give a slower function, that
    comes first, and the eigenvectors are made orthogonal to it. If they explain most of it, the one
    that is most like it is dropped.
    """
    slower = _slower_function(frames, states, modes[:, 1]) if len(states) > 2 else None
    if slower is None:
        return modes
    slower -= pi @ slower
    slower /= np.sqrt(pi @ slower**2)
    others = modes[:, 1:]
    overlaps = (pi * slower) @ others
    if overlaps @ overlaps > 0.5:
        kept = np.arange(len(overlaps)) != np.abs(overlaps).argmax()
        others = others[:, kept]
        overlaps = overlaps[kept]
    others = others - np.outer(slower, overlaps)
    return np.c_[modes[:, 0], slower, others / np.sqrt(pi @ others**2)]


def _slower_function(frames: Frames, states: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The leading eigenvector of the counts summed over lags, if it clearly outlasts `known`.

    The lags grow fourfold, and each is weighted by its length. That ranks a process by its
    amplitude times its timescale. The vector is tested at half the longest lag, which is not in the
    sum, so that it gains nothing from having fitted noise. The last one that wins is returned.
    """
    pairs = _LaggedPairs(frames, states)
    longest = min(frames.typical_length // 2, len(frames) // N_GROUPS)
    neighbours = pairs.at(1)
    summed = csr_array((len(states), len(states)))
    best = None
    lags_without_signal = 0
    for halvings in reversed(range(0, longest.bit_length() - 1, 2)):
        lag = longest // 2**halvings
        first, later, _ = pairs.at(lag)
        if not len(first):
            continue
        summed += csr_array((np.full(len(first), float(lag)), (first, later)), summed.shape)
        function = _leading_vector(summed)
        tested = pairs.at(lag // 2)
        correlation, error = _correlation(function, *tested)
        has_signal = correlation > SIGNIFICANT * error
        # Each is taken relative to its correlation at lag 1, which mislabelled frames lower.
        start = _correlation(function, *neighbours)[0]
        to_beat = _correlation(known, *tested)[0] / max(_correlation(known, *neighbours)[0], 1e-9)
        if has_signal and start > 0 and (correlation - error) / start > to_beat:
            best = function
        # A faint process takes the lead only some time after the clean ones have died out, so the
        # search goes on past the first lag without a signal.
        lags_without_signal = 0 if has_signal else lags_without_signal + 1
        if lags_without_signal == 2:
            break
    return best


class _LaggedPairs:
    """Pairs of frames within `states`, from starts that are spread evenly over the data."""

    def __init__(self, frames: Frames, states: np.ndarray) -> None:
        self._frames = frames
        self._rows = np.full(len(frames.labels) + 1, -1)
        self._rows[states] = np.arange(len(states))
        self._starts = np.arange(0, len(frames), max(len(frames) // ENOUGH_STARTS, 1))
        run_ends = frames.run_cuts[frames.run_cuts.searchsorted(self._starts, "right")]
        self._room = run_ends - self._starts  # the frames left in each start's run

    def at(self, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first and the later state of each pair, and the group of frames that it is in.

        Every second pair is a frame longer, as states that alternate look slow at any even lag.
        """
        lags = lag + np.arange(len(self._starts)) % 2
        fits = self._room > lags
        starts = self._starts[fits]
        first = self._rows[self._frames.states[starts]]
        later = self._rows[self._frames.states[starts + lags[fits]]]
        inside = (first >= 0) & (later >= 0)
        return first[inside], later[inside], starts[inside] * N_GROUPS // len(self._frames)


def _correlation(
    function: np.ndarray, first: np.ndarray, later: np.ndarray, group: np.ndarray
) -> tuple[float, float]:
    """The autocorrelation of a function of the state across these pairs, and its standard error."""
    values = function[np.array([first, later])]
    values -= values.sum() / max(values.size, 1)
    products = np.bincount(group, values[0] * values[1], N_GROUPS)
    squares = np.bincount(group, (values[0] ** 2 + values[1] ** 2) / 2, N_GROUPS)
    return pooled_correlation(products, squares)


def _leading_vector(pairs: csr_array) -> np.ndarray:
    """The function that is most correlated across these pair counts, apart from the constant.

    It is the leading eigenvector of the symmetrised and normalised counts, by Lanczos's method.
    """
    n = pairs.shape[0]
    transposed = pairs.T
    visits = pairs.sum(axis=0) + pairs.sum(axis=1)
    # Adding a tenth of the mean keeps a state that was seen only twice from taking the lead.
    root = np.sqrt(visits + visits.mean() / 10)
    constant = visits / root
    spanned = [constant / np.linalg.norm(constant)]
    images = []
    vector = np.cos(np.arange(n) ** 2.0)  # a start without structure, and the same in every call
    for _ in range(min(_LANCZOS_STEPS, n - 1)):
        basis = np.array(spanned)
        for _ in range(2):  # the second pass removes what rounding leaves of the first
            vector = vector - (basis @ vector) @ basis
        size = np.linalg.norm(vector)
        if size < 1e-12:
            break
        spanned.append(vector / size)
        scaled = spanned[-1] / root
        vector = (pairs @ scaled + transposed @ scaled) / root
        images.append(vector)
    basis = np.array(spanned[1:])
    weights = np.linalg.eigh(basis @ np.array(images).T)[1][:, -1]
    # The added tenth shrinks the values of rare states. So each state gets the mean value of the
    # states that it is paired with, which is free of that shrinkage.
    shrunk = weights @ basis / root
    return (pairs @ shrunk + transposed @ shrunk) / np.maximum(visits, 1e-300)
