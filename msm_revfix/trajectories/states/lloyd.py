"""Lloyd's iteration for k-means, which skips the frames whose centre cannot have changed.

The bounds are those of Hamerly (Making k-means even faster, 2010). They leave every iterate as it
is, and the stopping rule is scikit-learn's, so the centres are its centres.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

_MAX_ITER = 300
_TOLERANCE = 1e-4  # of the centres' squared shift, as a share of the mean variance
_SCORES = 1 << 16  # at a time, to stay in the processor's cache


def nearest_centres(
    frames: np.ndarray, centres: np.ndarray, second: np.ndarray | None = None
) -> np.ndarray:
    """Each frame's label. `second` is filled with the distance of the next nearest centre."""
    # With a column of ones, one product gives |c|^2 - 2 x.c, the part of |x - c|^2 that varies.
    weights = np.vstack((-2 * centres.T, _squares(centres)))
    size = max(_SCORES // sum(centres.shape), 128)
    labels, block = np.empty(len(frames), dtype=np.int32), np.ones((size, len(weights)))
    for start in range(0, len(frames), size):
        part, n = slice(start, start + size), min(size, len(frames) - start)
        block[:n, :-1] = frames[part]
        scores = block[:n] @ weights
        labels[part] = best = scores.argmin(axis=1)
        if second is not None:
            rows = np.arange(n)
            scores[rows, best] = np.inf
            second[part] = scores[rows, scores.argmin(axis=1)]
    if second is not None:
        second[:] = np.sqrt(np.maximum(second + _squares(frames), 0))
    return labels


def distances(frames: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Of each frame from the centre of its label."""
    differences = centres.take(labels, axis=0)
    differences -= frames
    return np.sqrt(_squares(differences))


def lloyd(frames: np.ndarray, centres: np.ndarray) -> np.ndarray | None:
    """The centres that the iteration ends at, or None if one loses all its frames."""
    n_states, tolerance = len(centres), _TOLERANCE * frames.var(axis=0).mean()
    lower = np.empty(len(frames))  # no other centre is nearer than this
    labels = nearest_centres(frames, centres, lower)
    upper = distances(frames, centres, labels)  # and the frame's own is no farther than this
    sums = _sums(frames, labels, n_states)
    for _ in range(_MAX_ITER):
        sizes = np.bincount(labels, minlength=n_states)
        if not sizes.all():
            return None
        before, centres = centres, sums / sizes[:, None]
        shifts = np.sqrt(_squares(centres - before))
        if shifts @ shifts <= tolerance:
            break
        _loosen(upper, lower, labels, centres, shifts)
        doubtful = np.flatnonzero(upper >= lower)
        some, old = frames.take(doubtful, axis=0), labels[doubtful]
        second = np.empty(len(doubtful))
        labels[doubtful] = new = nearest_centres(some, centres, second)
        upper[doubtful], lower[doubtful] = distances(some, centres, new), second
        moved = np.flatnonzero(new != old)
        sums += _sums(some[moved], new[moved], n_states) - _sums(some[moved], old[moved], n_states)
    return centres


def _loosen(
    upper: np.ndarray,
    lower: np.ndarray,
    labels: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Keep the bounds true after the centres have moved by `shifts`."""
    upper += shifts[labels]
    if len(centres) ** 2 > 10 * len(labels):  # their distances would cost more than they save
        lower -= shifts.max()
        return
    # A centre beyond `reach` of a frame's own is at least `reach - upper` from the frame, however
    # far it moved. So only the shifts of the neighbours count.
    reach = np.zeros(len(centres))
    np.maximum.at(reach, labels, upper)
    reach *= 2.2
    near = cdist(centres, centres) <= reach[:, None]
    np.fill_diagonal(near, False)
    lower -= (near * shifts).max(axis=1)[labels]
    np.minimum(lower, reach[labels] - upper, out=lower)


def _sums(frames: np.ndarray, labels: np.ndarray, n_states: int) -> np.ndarray:
    n = len(labels)
    return csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, n_states)).T @ frames


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
