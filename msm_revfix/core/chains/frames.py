"""All trajectories in one array, and sums over their frames at two lags."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import ceil, prod
from typing import Any

import numpy as np

from msm_revfix.core.chains.dtrajs import Dtrajs, labels_to_indices
from msm_revfix.core.compiled import compiled

# Up to this many states, a table of sums by state stays in the processor's cache.
_IN_CACHE = 5000
# With more states, the rows of this many frames are fetched at once, which still fit the cache.
_BATCH = 256
# Whole runs are the bootstrap blocks if they weigh as much as `_ENOUGH_RUNS` of equal length.
# Otherwise the data are cut into about `_BLOCKS`. More blocks give steadier error bars, but shorter
# ones are less independent.
_ENOUGH_RUNS = 10
_BLOCKS = 40
# Beyond `_MANY_RUNS`, handling each run apart is slow. They are then counted as one array, and
# grouped into `MOST_BLOCKS` bootstrap blocks.
_MANY_RUNS = 2000
MOST_BLOCKS = 200
# The doubles in a cache line, which the widest processors also add at once.
_LANES = 8


@dataclass(frozen=True, eq=False)
class Frames:
    """Runs laid end to end. A state is a position in `labels`, and -1 is unassigned.

    Frames are grouped by *cuts*: ascending positions from 0 to the number of frames. The runs lie
    in an `order` that depends on their content alone, so that no group, resample or result depends
    on the order in which they were given.
    """

    labels: np.ndarray
    n_labels: int
    states: np.ndarray
    run_cuts: np.ndarray
    has_gaps: bool
    order: np.ndarray  # The number that each run had among those given.
    # For a resample, the cuts of some groups, and how many times it holds each.
    repeats: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, dtrajs: Dtrajs) -> "Frames":
        joined = [np.concatenate(dtrajs.arrays, dtype=np.int32, casting="unsafe")]
        labels = Dtrajs(joined, dtrajs.n_labels).visited()
        (states,) = joined if len(labels) == dtrajs.n_labels else labels_to_indices(joined, labels)
        lengths = np.array([len(run) for run in dtrajs.arrays])
        runs = _split(states, np.r_[0, np.cumsum(lengths)])
        order = shuffled_by_content([zlib.crc32(run.data) for run in runs])
        states = np.concatenate([runs[k] for k in order.tolist()])
        cuts = np.r_[0, np.cumsum(lengths[order])]
        return cls(labels, dtrajs.n_labels, states, cuts, dtrajs.has_gaps, order)

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def runs(self) -> Dtrajs:
        """The trajectories of states."""
        return Dtrajs(_split(self.states, self.run_cuts), len(self.labels), self.has_gaps)

    def kept_apart(self, lagtime: int) -> Dtrajs:
        """Trajectories with the same pairs at this lag as `runs`, but quicker to count.

        Many short runs are joined into one, with a lag's worth of unassigned frames between them.
        """
        inner = self.run_cuts[1:-1]
        if len(inner) < _MANY_RUNS or lagtime * len(inner) > len(self):
            return self.runs
        return Dtrajs([np.insert(self.states, np.repeat(inner, lagtime), -1)], len(self.labels))

    def by_label(self) -> list[np.ndarray]:
        """The trajectories of labels."""
        return self.by_run(np.append(self.labels, -1).astype(np.int32)[self.states])

    def by_run(self, values: np.ndarray) -> list[np.ndarray]:
        """A value for each frame, as an array for each run in the order that was given."""
        runs = _split(values, self.run_cuts)
        return [runs[k] for k in np.argsort(self.order).tolist()]

    def end_to_end(self, runs: list[np.ndarray]) -> np.ndarray:
        """The inverse of `by_run`."""
        return np.concatenate([runs[k] for k in self.order.tolist()], dtype=float)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without `runs`, whose views would each become a copy."""
        return {name: value for name, value in vars(self).items() if name != "runs"}

    def resampled(self, cuts: np.ndarray, times: np.ndarray) -> "Frames":
        """The same frames, with the sums that start in each group taken that many times."""
        return replace(self, repeats=(cuts, times))

    @cached_property
    def typical_length(self) -> int:
        """Half of the frames lie in runs that are at least this long."""
        lengths = np.sort(np.diff(self.run_cuts))
        return int(lengths[np.searchsorted(np.cumsum(lengths), len(self) / 2, side="right")])

    def even_cuts(self, states: np.ndarray | None, n_groups: int) -> np.ndarray:
        """Cuts into equal groups, from the first frame in any of `states` to the last.

        Without `states`, the groups cover all frames.
        """
        if states is None:
            return np.linspace(0, len(self), n_groups + 1).astype(int)
        first, last = self._extent
        return np.linspace(first[states].min(), last[states].max() + 1, n_groups + 1).astype(int)

    def blocks(self, lagtime: int, length: float | None = None) -> np.ndarray:
        """The cuts of the bootstrap blocks, which have about this `length` and lie within runs.

        By default the blocks are whole runs if there are enough of those, and thousands of runs are
        grouped. A run without a pair of frames goes with a neighbour.
        """
        n_pairs = np.diff(self.run_cuts) - lagtime
        starts = self.run_cuts[:-1][n_pairs > 0]
        n_pairs = n_pairs[n_pairs > 0]
        if length is None and len(starts) > _MANY_RUNS:
            even = np.linspace(0, len(self), MOST_BLOCKS + 1)[1:-1]
            at_runs = self.run_cuts[np.searchsorted(self.run_cuts, even)]
            return np.unique(np.r_[0, at_runs, len(self)])
        if length is None:
            total = float(n_pairs.sum())
            are_enough = total**2 >= 0.95 * _ENOUGH_RUNS * np.sum(n_pairs**2.0)
            length = np.inf if are_enough else max(total // _BLOCKS, 5 * lagtime)
        n_blocks = np.maximum(np.round(n_pairs / max(length, lagtime)).astype(int), 1)
        run = np.repeat(np.arange(len(starts)), n_blocks)
        number = np.arange(len(run)) - (np.cumsum(n_blocks) - n_blocks)[run]
        offsets = number * n_pairs[run] // n_blocks[run]
        # Each block starts a whole number of lags into its run.
        cuts = np.unique(starts[run] + offsets // lagtime * lagtime)
        return np.r_[0, cuts[1:], len(self)]

    @cached_property
    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's first and last frame, so that one pass serves all the connected sets."""
        return _extent(self.states, len(self.labels))

    def segments(self, cuts: np.ndarray, span: int, step: int = 1) -> tuple[np.ndarray, ...]:
        """The ranges of frames at which a pair `span` frames apart can start.

        Only frames that lie a multiple of `step` into their run count. Returns each range's start,
        its stop, its group among the `cuts`, and how often the resample holds it.
        """
        repeat_cuts, times = self.repeats or (self.run_cuts[[0, -1]], np.ones(1))
        inner = slice(*np.searchsorted(self.run_cuts, cuts[[0, -1]]))
        edges = np.r_[cuts, self.run_cuts[inner], np.clip(repeat_cuts, *cuts[[0, -1]])]
        edges.sort(kind="stable")  # quick on sorted stretches; what repeats makes empty ranges
        run, group, repeat = (
            np.searchsorted(c[:-1], edges[:-1], side="right") - 1
            for c in (self.run_cuts, cuts, repeat_cuts)
        )
        starts = edges[:-1] + (self.run_cuts[run] - edges[:-1]) % step
        stops = np.minimum(edges[1:], self.run_cuts[run + 1] - span)
        keep = (starts < stops) & (times[repeat] > 0)
        return starts[keep], stops[keep], group[keep], times[repeat][keep].astype(float)

    def lagged_sums(
        self,
        states: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        lags: tuple[int, int],
        cuts: np.ndarray,
        step: int = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each group of starts `t`, and `lags = (near, far)`, the two matrices

            sum left[t]^T right[t + near]    and    sum left[t]^T (right[t + near] - right[t + far])

        `left` and `right` have a row for each of `states`. A start counts only if all three of
        its frames lie in those.
        """
        rows = np.full(len(self.labels) + 1, -1, dtype=np.int32)
        rows[states] = np.arange(len(states))
        left = np.ascontiguousarray(left, float)
        right = np.ascontiguousarray(right, float)
        width = right.shape[1]
        segments = self.segments(cuts, lags[1], step)
        if len(states) <= _IN_CACHE:
            add = _add_sums
            n_columns = ceil(2 * width / _LANES) * _LANES
            tables = _aligned_zeros(3, len(right), n_columns)
            tables[0, :, : 2 * width] = np.tile(right, 2)
            tables[1, :, width : 2 * width] = -right
        else:
            add = _add_sums_in_batches
            n_columns = 2 * width
            tables = right
        sums = np.zeros((len(cuts) - 1, left.shape[1], n_columns))
        add(sums, (self.states, rows, left, tables), (*lags, step), segments)
        return sums[:, :, :width], sums[:, :, width : 2 * width]


def shuffled_by_content(keys: Any) -> np.ndarray:
    """An order of items that looks random, but depends only on their keys and not on their places.

    Sorting alone would put similar runs side by side, and groups of those are no fair samples.
    """
    ranked = np.argsort(keys, kind="stable")
    return ranked[np.random.default_rng(0).permutation(len(ranked))]


def _split(array: np.ndarray, cuts: np.ndarray) -> list[np.ndarray]:
    return [array[a:b] for a, b in pairwise(cuts.tolist())]


def _aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, which makes `_add_sums` a third faster."""
    room = np.zeros(prod(shape) + _LANES)
    return room[-room.ctypes.data // room.itemsize % _LANES :][: prod(shape)].reshape(shape)


@compiled()
def _extent(states: np.ndarray, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last frame of each state."""
    first = np.full(n_states + 1, len(states))
    last = np.zeros(n_states + 1, dtype=np.int64)
    for t in range(len(states)):
        first[states[t]] = min(first[states[t]], t)
        last[states[t]] = t
    return first[:-1], last[:-1]


@compiled(fastmath={"contract"})
def _add_sums(sums: np.ndarray, tables: tuple, lags: tuple, segments: tuple) -> None:
    """The loop of `Frames.lagged_sums`, for few states.

    The right factors are summed by starting state, so a frame costs a row and not a matrix.
    `right` has what each state adds at the near lag, the same at the far lag, and room for totals.
    Unsigned indices spare the checks for negative ones, so that the loops can be vectorised.
    """
    states, rows, left, right = tables
    near, far, step = lags
    starts, stops, groups, weights = segments
    at_near = right[0]
    at_far = right[1]
    totals = right[2]
    width = np.uint64(right.shape[2])
    held = np.zeros(len(left), dtype=np.bool_)
    order = np.empty(len(left), dtype=np.uint64)
    n_held = 0
    for segment in range(len(starts)):
        weight = weights[segment]
        group = np.uint64(groups[segment])
        for t in range(starts[segment], stops[segment], step):
            i = rows[states[np.uint64(t)]]
            j = rows[states[np.uint64(t + near)]]
            k = rows[states[np.uint64(t + far)]]
            if (i | j | k) < 0:
                continue
            first = np.uint64(i)
            middle = np.uint64(j)
            last = np.uint64(k)
            if not held[first]:
                held[first] = True
                order[n_held] = first
                n_held += 1
            for c in range(width):
                totals[first, c] += weight * (at_near[middle, c] + at_far[last, c])
        if segment + 1 == len(starts) or groups[segment + 1] != groups[segment]:
            for place in range(n_held):
                first = order[place]
                for a in range(np.uint64(left.shape[1])):
                    factor = left[first, a]
                    for c in range(width):
                        sums[group, a, c] += factor * totals[first, c]
                for c in range(width):
                    totals[first, c] = 0.0
                held[first] = False
            n_held = 0


@compiled(fastmath={"reassoc", "contract"})
def _add_sums_in_batches(sums: np.ndarray, tables: tuple, lags: tuple, segments: tuple) -> None:
    """The same sums for many states. Fetching a batch of rows at once hides the memory latency."""
    states, rows, left, right = tables
    near, far, step = lags
    starts, stops, groups, weights = segments
    width = right.shape[1]
    size = 0
    firsts = np.empty((left.shape[1], _BATCH))
    seconds = np.empty((2 * width, _BATCH))
    triples = np.empty((3, _BATCH), dtype=np.uint32)
    counts = np.empty(_BATCH)
    for segment in range(len(starts)):
        group = groups[segment]
        stop = stops[segment]
        ends_group = segment + 1 == len(starts) or groups[segment + 1] != group
        for t in range(starts[segment], stop, step):
            i = rows[states[t]]
            j = rows[states[t + near]]
            k = rows[states[t + far]]
            triples[0, size] = i
            triples[1, size] = j
            triples[2, size] = k
            counts[size] = weights[segment]
            size += min(i, j, k) >= 0
            if size < _BATCH and not (ends_group and t + step >= stop):
                continue
            for a in range(len(firsts)):
                for m in range(size):
                    firsts[a, m] = counts[m] * left[triples[0, m], a]
            for b in range(width):
                for m in range(size):
                    seconds[b, m] = right[triples[1, m], b]
                    seconds[width + b, m] = seconds[b, m] - right[triples[2, m], b]
            for a in range(len(firsts)):
                for c in range(2 * width):
                    total = 0.0
                    for m in range(size):
                        total += firsts[a, m] * seconds[c, m]
                    sums[group, a, c] += total
            size = 0
