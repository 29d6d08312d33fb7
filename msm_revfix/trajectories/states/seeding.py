"""Greedy k-means++ (Arthur and Vassilvitskii, 2007), with the draws that scikit-learn makes.

A frame cannot gain from a candidate that is over twice as far from the frame's centre as the
frame is, so most distances are never computed.
"""

import numpy as np
from sklearn.cluster import kmeans_plusplus

from msm_revfix.runtime.compiled import compiled

_LEAST_WORK = 15_000_000  # frames times states, from which the compiled loop pays
_MOST_FEATURES = 100  # with more, few distances are saved, and matrix products win


def first_centres(frames: np.ndarray, n_states: int, seed: int) -> np.ndarray:
    """Each new centre is the best of a few frames, drawn by their squared distance."""
    if len(frames) * n_states < _LEAST_WORK or frames.shape[1] > _MOST_FEATURES:
        return kmeans_plusplus(frames, n_states, random_state=seed)[0]
    random, n = np.random.RandomState(seed), len(frames)
    first = random.choice(n, p=np.full(n, 1 / n))
    draws = random.uniform(size=(n_states - 1, 2 + int(np.log(n_states))))
    return frames[_choose(frames, first, draws)]


@compiled(fastmath={"reassoc", "contract"}, inline="always")
def _squared(frames: np.ndarray, i: int, j: int) -> float:
    total = 0.0
    for k in range(frames.shape[1]):
        total += (frames[i, k] - frames[j, k]) ** 2
    return total


@compiled(fastmath={"reassoc", "contract"})
def _choose(frames: np.ndarray, first: int, draws: np.ndarray) -> np.ndarray:
    n, n_trials = len(frames), draws.shape[1]
    chosen, owner = np.full(len(draws) + 1, first), np.zeros(n, np.int32)
    closest = np.empty(n)
    safe = np.empty((len(chosen), n_trials + 1))  # squared half distances; the last is their least
    for i in range(n):
        closest[i] = _squared(frames, i, first)
    running = np.cumsum(closest)
    for new in range(1, len(chosen)):
        trials = np.minimum(np.searchsorted(running, draws[new - 1] * running[-1]), n - 1)
        for centre in range(new):
            for t in range(n_trials):
                safe[centre, t] = _squared(frames, chosen[centre], trials[t]) / 4
            safe[centre, -1] = safe[centre, :-1].min()
        gains = np.zeros(n_trials)
        for i in range(n):
            if closest[i] > safe[owner[i], -1]:
                for t in range(n_trials):
                    if closest[i] > safe[owner[i], t]:
                        gains[t] += max(closest[i] - _squared(frames, i, trials[t]), 0.0)
        best, total = gains.argmax(), 0.0
        chosen[new] = trials[best]
        for i in range(n):
            if closest[i] > safe[owner[i], best]:
                squared = _squared(frames, i, chosen[new])
                if squared < closest[i]:
                    closest[i], owner[i] = squared, new
            total += closest[i]
            running[i] = total
    return chosen
