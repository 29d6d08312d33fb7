"""States by k-means: the transformer, the k-means++ start, and Lloyd's iteration."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans, kmeans_plusplus
from threadpoolctl import threadpool_limits

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.compiled import compiled
from msm_revfix.core.messages import InputError
from msm_revfix.core.parallel import one_thread
from msm_revfix.states.ragged import RaggedTransformer, chunk_size, warn_if_periodic
from msm_revfix.states.sample import MAX_FRAMES, FrameSample, seed_from

# The frames times the states from which our compiled k-means++ is worth its compilation.
_LEAST_WORK = 15_000_000
# With more features than this it saves few distances, and scikit-learn's matrix products win.
_MOST_FEATURES = 100
# scikit-learn's stopping rule: the most steps, and the centres' squared shift as a share of the
# mean variance.
_MAX_ITER = 300
_TOLERANCE = 1e-4
# The frames and the steps of a quick k-means. States need to be small, and not to have converged.
_ROUGH_FRAMES = 20_000
_ROUGH_STEPS = 15
# The distances that are computed at a time, few enough to stay in the processor's cache.
_SCORES = 1 << 16


def new_sample(n_states: Any, max_frames: Any, random_state: Any) -> FrameSample:
    """An empty sample, with room for at least ten frames a state."""
    least = 10 * whole_number(n_states, "n_states")
    return FrameSample(whole_number(max_frames, "max_frames"), seed_from(random_state), least)


def require_frames(frames: np.ndarray, n_states: int) -> None:
    """Stop if there are fewer frames than states."""
    if len(frames) < n_states:
        raise InputError(
            f"Cannot make {n_states} states from {len(frames)} frames. Ask for fewer states, or "
            "use more frames.",
            argument="n_states",
            value=n_states,
        )


class KMeansStates(RaggedTransformer):
    """Features to state labels, by k-means from a k-means++ start, as in scikit-learn.

    Args:
        n_states: the number of clusters.
        max_frames: the centres are fitted on a uniform sample of this many frames. The sample is
            smaller if it would exceed 2.5e7 numbers, but has at least ten frames for each state.
        random_state: seeds the sample and the start.

    Attributes:
        cluster_centers_: the centres, with one row for each label.

    Example:
        >>> states = mr.KMeansStates(2, random_state=0).fit(np.array([0.0, 0.2, 5.0, 5.2]))
        >>> np.sort(states.cluster_centers_[:, 0]).round(1).tolist()
        [0.1, 5.1]
    """

    def __init__(
        self, n_states: int = 100, *, max_frames: int = MAX_FRAMES, random_state: Any = None
    ) -> None:
        self.n_states = n_states
        self.max_frames = max_frames
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the cluster centres.

        Args:
            X: a (frames, features) array, or a list with one for each trajectory.
            y: ignored.

        Returns:
            This transformer.
        """
        warn_if_periodic(X)
        sample = new_sample(self.n_states, self.max_frames, self.random_state)
        for k, array in enumerate(self._to_fit(X)):
            sample.add(k, [array])
        return self._fit_frames(sample.frames)

    def transform(self, X: Any) -> Any:
        """Assign each frame to its nearest centre.

        Args:
            X: a (frames, features) array, or a list of them.

        Returns:
            An array of labels, or a list of such arrays if `X` is a list.
        """
        return self._each(X, lambda frames: nearest_by_distance(frames, self.cluster_centers_)[0])

    def _fit_frames(self, frames: np.ndarray) -> Self:
        require_frames(frames, self.n_states)
        frames = np.array(frames, dtype=np.float64, order="C")
        seed = seed_from(self.random_state)
        with one_thread():  # with more, the order of the sums varies from run to run
            self.cluster_centers_ = _centres(frames, int(self.n_states), seed)
        return self


def nearest_by_distance(frames: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's label, and its distance from that centre."""
    labels = np.empty(len(frames), dtype=np.int32)
    found = np.empty(len(frames))
    middle = centres.mean(axis=0)  # centring keeps the products accurate
    centres = centres - middle
    size = chunk_size(frames)
    for start in range(0, len(frames), size):
        part = slice(start, start + size)
        chunk = frames[part] - middle
        labels[part] = nearest_centres(chunk, centres)
        found[part] = distances(chunk, centres, labels[part])
    return labels, found


def _centres(frames: np.ndarray, n_states: int, seed: int) -> np.ndarray:
    """scikit-learn's centres, by a faster way. `frames` is overwritten."""
    mean = frames.mean(axis=0)
    frames -= mean
    centres = lloyd(frames, first_centres(frames, n_states, seed))
    if centres is None:  # scikit-learn refills a cluster that runs empty
        with threadpool_limits(1):  # its own threads too
            centres = KMeans(n_states, n_init=1, random_state=seed).fit(frames).cluster_centers_
    return centres + mean


def rough_centres(
    frames: np.ndarray, project: Callable[[np.ndarray], np.ndarray], n_states: int, seed: int
) -> np.ndarray:
    """Centres from a few of Lloyd's steps on the first frames, which must be in random order."""
    points = np.array(project(frames[: max(_ROUGH_FRAMES, 30 * n_states)]), float, order="C")
    mean = points.mean(axis=0)
    points -= mean
    start = first_centres(points[: max(_ROUGH_FRAMES // 2, 10 * n_states)], n_states, seed)
    centres = lloyd(points, start, _ROUGH_STEPS)
    return (start if centres is None else centres) + mean


def first_centres(frames: np.ndarray, n_states: int, seed: int) -> np.ndarray:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007), with the draws that scikit-learn makes.

    Each new centre is the best of a few frames, drawn by their squared distance. A frame cannot
    gain from a candidate that is over twice as far from the frame's centre as the frame is, so most
    distances are never computed.
    """
    if len(frames) * n_states < _LEAST_WORK or frames.shape[1] > _MOST_FEATURES:
        return kmeans_plusplus(frames, n_states, random_state=seed)[0]
    random = np.random.RandomState(seed)
    n = len(frames)
    first = random.choice(n, p=np.full(n, 1 / n))
    draws = random.uniform(size=(n_states - 1, 2 + int(np.log(n_states))))
    return frames[_greedy_seeds(frames, first, draws)]


@compiled(fastmath={"reassoc", "contract"}, inline="always")
def _squared_gap(frames: np.ndarray, i: int, j: int) -> float:
    total = 0.0
    for k in range(frames.shape[1]):
        total += (frames[i, k] - frames[j, k]) ** 2
    return total


@compiled(fastmath={"reassoc", "contract"})
def _greedy_seeds(frames: np.ndarray, first: int, draws: np.ndarray) -> np.ndarray:
    """The rows that become centres. `draws` has a row of uniform numbers for each later one."""
    n = len(frames)
    n_trials = draws.shape[1]
    chosen = np.full(len(draws) + 1, first)
    owner = np.zeros(n, np.int32)  # each frame's nearest centre so far
    closest = np.empty(n)  # and its squared distance from that
    safe = np.empty((len(chosen), n_trials + 1))  # squared half distances; the last is their least
    for i in range(n):
        closest[i] = _squared_gap(frames, i, first)
    running = np.cumsum(closest)
    for new in range(1, len(chosen)):
        trials = np.minimum(np.searchsorted(running, draws[new - 1] * running[-1]), n - 1)
        for centre in range(new):
            for t in range(n_trials):
                safe[centre, t] = _squared_gap(frames, chosen[centre], trials[t]) / 4
            safe[centre, -1] = safe[centre, :-1].min()
        gains = np.zeros(n_trials)
        for i in range(n):
            if closest[i] > safe[owner[i], -1]:
                for t in range(n_trials):
                    if closest[i] > safe[owner[i], t]:
                        gains[t] += max(closest[i] - _squared_gap(frames, i, trials[t]), 0.0)
        best = gains.argmax()
        total = 0.0
        chosen[new] = trials[best]
        for i in range(n):
            if closest[i] > safe[owner[i], best]:
                squared = _squared_gap(frames, i, chosen[new])
                if squared < closest[i]:
                    closest[i], owner[i] = squared, new
            total += closest[i]
            running[i] = total
    return chosen


def nearest_centres(
    frames: np.ndarray, centres: np.ndarray, second: np.ndarray | None = None
) -> np.ndarray:
    """Each frame's label. `second` is filled with the distance of the next nearest centre."""
    # With a column of ones, one product gives |c|^2 - 2 x.c, the part of |x - c|^2 that varies.
    weights = np.vstack((-2 * centres.T, _squares(centres)))
    size = max(_SCORES // sum(centres.shape), 128)
    labels = np.empty(len(frames), dtype=np.int32)
    block = np.ones((size, len(weights)))
    for start in range(0, len(frames), size):
        part = slice(start, start + size)
        n = min(size, len(frames) - start)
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
    """The distance of each frame from the centre of its label."""
    differences = centres.take(labels, axis=0)
    differences -= frames
    return np.sqrt(_squares(differences))


def lloyd(frames: np.ndarray, centres: np.ndarray, max_iter: int = _MAX_ITER) -> np.ndarray | None:
    """The centres that Lloyd's iteration converges to, or None if one loses all its frames.

    Frames whose centre cannot have changed are skipped, by the bounds of Hamerly (Making k-means
    even faster, 2010). The iterates and the stopping rule are those of scikit-learn.
    """
    n_states = len(centres)
    tolerance = _TOLERANCE * frames.var(axis=0).mean()
    lower = np.empty(len(frames))  # no other centre is nearer than this
    labels = nearest_centres(frames, centres, lower)
    upper = distances(frames, centres, labels)  # and the frame's own is no farther than this
    sums = _sums(frames, labels, n_states)
    for _ in range(max_iter):
        sizes = np.bincount(labels, minlength=n_states)
        if not sizes.all():
            return None
        before, centres = centres, sums / sizes[:, None]
        shifts = np.sqrt(_squares(centres - before))
        if shifts @ shifts <= tolerance:
            break
        _update_bounds(upper, lower, labels, centres, shifts)
        may_move = np.flatnonzero(upper >= lower)
        some = frames.take(may_move, axis=0)
        old = labels[may_move]
        second = np.empty(len(may_move))
        labels[may_move] = new = nearest_centres(some, centres, second)
        upper[may_move] = distances(some, centres, new)
        lower[may_move] = second
        moved = np.flatnonzero(new != old)
        sums += _sums(some[moved], new[moved], n_states) - _sums(some[moved], old[moved], n_states)
    return centres


def _update_bounds(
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
    """The sum of the frames of each state."""
    n = len(labels)
    return csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, n_states)).T @ frames


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
