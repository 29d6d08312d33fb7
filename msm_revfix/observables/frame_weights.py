"""The equilibrium weight of each frame, also where runs start far from equilibrium."""

import numpy as np

from msm_revfix.core.chains.frames import Frames
from msm_revfix.msm.chain import Chain

_MOST_STEPS, _TOLERANCE, _LARGEST_TILT = 30, 1e-4, np.log(1000)
_STARTS = 300_000  # of the frames, that the tilt is fitted to


def frame_weights(frames: Frames, chain: Chain, delay: int, n_slow: int) -> np.ndarray:
    """The frames of state `i` share `pi_i`: equally, without a delay.

    With one, a label may be a recrossing from another well, so the frames of a state are a mixture
    whose proportions are those of the sampling. They are therefore tilted by where their run was a
    delay earlier, until the `n_slow` eigenvectors have their equilibrium means. A frame without
    such a past has no weight, unless its state has no other.
    """
    rows = chain.rows_of(frames.labels)
    rows = np.append(rows, -1)[frames.states]
    weights = (rows >= 0).astype(float)
    if delay:
        tilted = _by_their_past(frames, rows, chain.slow(1 + n_slow)[1][:, 1:], delay)
        has_others = np.bincount(rows + 1, tilted, len(chain.pi) + 1)[rows + 1] > 0
        weights = np.where(has_others, tilted, weights)
    totals = np.bincount(rows + 1, weights, len(chain.pi) + 1)[1:]
    return weights * np.append(chain.pi / np.maximum(totals, 1e-300), 0)[rows]


def _by_their_past(frames: Frames, rows: np.ndarray, right: np.ndarray, delay: int) -> np.ndarray:
    now = np.vstack([right, np.zeros(right.shape[1])])[rows]
    first = np.repeat(frames.run_cuts[:-1], np.diff(frames.run_cuts))
    used = np.flatnonzero((np.arange(len(rows)) - first >= delay) & (rows >= 0))
    # The mean over two further delays says more surely in which well the run was.
    sums = np.vstack([np.zeros(right.shape[1]), np.cumsum(now, axis=0)])
    stop, start = used - delay + 1, np.maximum(used - 3 * delay, first[used])
    past, weights = (sums[stop] - sums[start]) / (stop - start)[:, None], np.zeros(len(rows))
    some = slice(None, None, max(len(used) // _STARTS, 1))
    before, after, tilt = past[some], now[used[some]], np.zeros(right.shape[1])
    for _ in range(_MOST_STEPS * bool(len(used))):
        shares = np.exp(before @ tilt)
        shares /= shares.sum()
        means = shares @ after
        slopes = ((after - means).T * shares) @ before
        step = -np.linalg.lstsq(slopes, means, rcond=1e-3)[0]
        step /= max(np.abs(before @ step).max(), 1)
        if np.abs(means).max() < _TOLERANCE or np.ptp(before @ (tilt + step)) > _LARGEST_TILT:
            break
        tilt += step
    weights[used] = np.exp(past @ tilt)
    return weights
