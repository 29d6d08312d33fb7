"""The equilibrium weight of each frame, also where runs start far from equilibrium."""

import numpy as np

from msm_revfix.core.chains.frames import Frames
from msm_revfix.msm.chain import Chain

# Newton's method stops after so many steps, or once the eigenvectors' means are this near to 0. The
# eigenvectors have variance 1, so that is far below their statistical error.
_MOST_STEPS = 30
_TOLERANCE = 1e-4
# No frame may get over 1000 times the weight of another, or a few frames would decide every mean.
_LARGEST_LOG_RATIO = np.log(1000)
# The reweighting is fitted to about this many frames. It has few parameters, so more only take
# time.
_FITTED_FRAMES = 300_000


def frame_weights(
    frames: Frames, rows: np.ndarray, chain: Chain, delay: int, n_slow: int
) -> np.ndarray:
    """The weight of each frame. `rows` has its state in the chain, or -1 if it has none.

    The frames of state `i` share `pi_i`, and without a delay they share it equally. With one, a
    frame may be a recrossing from another well, so the frames of a state are a mixture whose
    proportions are those of the sampling. They are therefore reweighted by where their run was a
    delay earlier, until the `n_slow` eigenvectors have their equilibrium means. A frame without
    such a past has no weight, unless no frame of its state has one.
    """
    weights = (rows >= 0).astype(float)
    if delay:
        by_past = _by_their_past(frames, rows, chain.slow(1 + n_slow)[1][:, 1:], delay)
        state_has_past = np.bincount(rows + 1, by_past)[rows + 1] > 0
        weights = np.where(state_has_past, by_past, weights)
    return scaled_to(chain.pi, weights, rows)


def scaled_to(pi: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The weights, scaled within each state to sum to its `pi`. A frame in row -1 gets none."""
    totals = np.bincount(rows + 1, weights, len(pi) + 1)[1:]
    return weights * np.append(pi / np.maximum(totals, 1e-300), 0)[rows]


def _by_their_past(frames: Frames, rows: np.ndarray, right: np.ndarray, delay: int) -> np.ndarray:
    """Weights that are exponential in the values that the eigenvectors had a delay earlier."""
    now = np.pad(right, ((0, 1), (0, 0)))[rows]
    run_start = np.repeat(frames.run_cuts[:-1], np.diff(frames.run_cuts))
    used = np.flatnonzero((np.arange(len(rows)) - run_start >= delay) & (rows >= 0))
    weights = np.zeros(len(rows))
    if not len(used):
        return weights
    # The mean over two further delays says more surely in which well the run was.
    sums = np.pad(np.cumsum(now, axis=0), ((1, 0), (0, 0)))
    start = np.maximum(used - 3 * delay, run_start[used])
    stop = used - delay + 1
    past = (sums[stop] - sums[start]) / (stop - start)[:, None]
    stride = max(len(used) // _FITTED_FRAMES, 1)
    weights[used] = np.exp(past @ _exponents(past[::stride], now[used[::stride]]))
    return weights


def _exponents(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The `a` for which weights `exp(before @ a)` give `after` the mean 0, by Newton's method."""
    a = np.zeros(before.shape[1])
    for _ in range(_MOST_STEPS):
        shares = np.exp(before @ a)
        shares /= shares.sum()
        means = shares @ after
        slopes = ((after - means).T * shares) @ before
        step = -np.linalg.lstsq(slopes, means, rcond=1e-3)[0]
        step /= max(np.abs(before @ step).max(), 1)  # No weight changes by more than a factor e.
        if np.abs(means).max() < _TOLERANCE or np.ptp(before @ (a + step)) > _LARGEST_LOG_RATIO:
            break
        a += step
    return a
