"""The functions of the state on which the delay measures the slow processes.

They are the model's slow eigenvectors, unless the counts at long lags give a function that stays
correlated for longer than the first of those. That happens when many states blur the slowest
process, or when mislabelled frames make it look faster than some clean processes.
"""

from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.frames import Frames
from msm_revfix.msm.delay.two_lags import (
    ENOUGH_STARTS,
    N_GROUPS,
    SIGNIFICANT,
    TOLERANCE,
    pooled_correlation,
)

# Steps of Lanczos's method. Few suffice, as the slowest process stands well clear at long lags.
_LANCZOS_STEPS = 20

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # as `_LaggedPairs.at` gives them
# A function, the pairs that test it, and the share of its correlation that surely outlasts them.
Candidate = tuple[np.ndarray, Pairs, float]
# The `_candidates` of each connected set. They are the same at every lag, so they are kept for as
# long as the frames are.
_candidates_of: WeakKeyDictionary[Frames, dict[bytes, tuple]] = WeakKeyDictionary()


def slow_basis(frames: Frames, states: np.ndarray, pi: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The basis for the two-lag estimate: the constant, the slowest function, and the others.

    `modes` holds the constant and the eigenvectors. If the long lags give a slower function, that
    comes first, and the eigenvectors are made orthogonal to it. If they explain most of it, the one
    that is most like it is dropped.
    """
    slower = _slower_function(frames, states, modes[:, 1:]) if len(states) > 2 else None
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


def _slower_function(frames: Frames, states: np.ndarray, modes: np.ndarray) -> np.ndarray | None:
    """The last function from the long lags that outlasts the first of the `modes`, if there is one.

    Among equally slow processes, any of them may outlast the first by chance. So a function whose
    timescale is longer by less than `TOLERANCE` must outlast the other modes too.
    """
    found = _candidates_of.setdefault(frames, {})
    key = states.tobytes()
    if key not in found:
        found[key] = _candidates(frames, states)
    neighbours, candidates = found[key]

    @cache
    def at_lag_1(k: int) -> float:
        return max(_correlation(modes[:, k], *neighbours)[0], 1e-9)

    def kept_by(k: int, tested: Pairs) -> float:
        return max(_correlation(modes[:, k], *tested)[0], 0) / at_lag_1(k)

    for function, tested, kept in reversed(candidates):
        by_first = kept_by(0, tested)
        is_clearly_slower = kept ** (1 + TOLERANCE) > by_first
        by_others = (kept_by(k, tested) for k in range(1, modes.shape[1]))
        if is_clearly_slower or (kept > by_first and all(kept > own for own in by_others)):
            return function.copy()
    return None


def _candidates(frames: Frames, states: np.ndarray) -> tuple[Pairs, list[Candidate]]:
    """The pairs at lag 1, and the leading eigenvectors of the counts summed up to longer lags.

    The lags grow fourfold, and each is weighted by its length. That ranks a process by its
    amplitude times its timescale. A vector is tested at half the longest lag, which is not in the
    sum, so that it gains little from having fitted noise.
    """
    pairs = _LaggedPairs(frames, states)
    longest = min(frames.typical_length // 2, len(frames) // N_GROUPS)
    neighbours = pairs.at(1)
    summed = csr_array((len(states), len(states)))
    candidates = []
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
        # It is taken relative to the correlation at lag 1, which mislabelled frames lower.
        if has_signal and (start := _correlation(function, *neighbours)[0]) > 0:
            candidates.append((function, tested, (correlation - error) / start))
        # A faint process takes the lead only some time after the clean ones have died out, so the
        # search goes on past the first lag without a signal.
        lags_without_signal = 0 if has_signal else lags_without_signal + 1
        if lags_without_signal == 2:
            break
    return neighbours, candidates


class _LaggedPairs:
    """Pairs of frames within `states`, from starts that are spread evenly over the data."""

    def __init__(self, frames: Frames, states: np.ndarray) -> None:
        self._frames = frames
        self._rows = np.full(len(frames.labels) + 1, -1, np.int32)
        self._rows[states] = np.arange(len(states))
        self._starts = np.arange(0, len(frames), max(len(frames) // ENOUGH_STARTS, 1))
        run_ends = frames.run_cuts[frames.run_cuts.searchsorted(self._starts, "right")]
        self._room = run_ends - self._starts  # the frames left in each start's run

    def at(self, lag: int) -> Pairs:
        """The first and the later state of each pair, and the group of frames that it is in.

        Every second pair is a frame longer, as states that alternate look slow at any even lag.
        """
        lags = lag + np.arange(len(self._starts)) % 2
        fits = self._room > lags
        starts = self._starts[fits]
        first = self._rows[self._frames.states[starts]]
        later = self._rows[self._frames.states[starts + lags[fits]]]
        inside = (first >= 0) & (later >= 0)
        group = (starts[inside] * N_GROUPS // len(self._frames)).astype(np.uint8)
        return first[inside], later[inside], group


def _correlation(
    function: np.ndarray, first: np.ndarray, later: np.ndarray, group: np.ndarray
) -> tuple[float, float]:
    """The autocorrelation of a function of the state across these pairs, and its standard error."""
    values = np.array([function[first], function[later]])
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
