"""The block bootstrap: its blocks, their transition counts, and the intervals from resamples.

The frames are cut into blocks, which may be whole trajectories. A resample draws as many blocks
as there are, with replacement, and is described by each block's *multiplicity*: how often it was
drawn. Each resample has a seed of its own, so no result depends on the number of workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csr_array, eye_array

from msm_revfix.core.chains.checks import one_of, whole_number
from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import keep_entries, row_sums, scale_rows, with_data
from msm_revfix.core.printing import Table, Tabulated, listed
from msm_revfix.msm.counts import Counts, count
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.settings import Settings

METHODS = ("auto", "projected", "refit")
# The entries of an `Estimate` that are printed: about a screenful.
_SHOWN = 20
# The resamples that `n_samples="auto"` stands for. More would steady the ends of an interval, but
# each costs time.
_AUTO_SAMPLES = 100
# A model with more distinct transitions than `_MANY_TRANSITIONS` is slow to fit. If it has to be
# refitted, "auto" stands for fewer resamples, and so accepts rougher intervals.
_MANY_TRANSITIONS = 100_000
_AUTO_SAMPLES_IF_LARGE = 20


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Tabulated):
    """A quantity with its interval. The quantity is a number or an array.

    Attributes:
        value: its value from all the data.
        low: the lower end of its interval; NaN without error bars.
        high: the upper end.
        samples: its value in each resample, along the first axis.
    """

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    samples: np.ndarray
    _names: Sequence[str] = field(default=(), kw_only=True)  # along the first axis, if it has any

    def _table(self) -> Table:
        places = list(np.ndindex(self.value.shape))
        rows = []
        for k in places[:_SHOWN]:
            index = [self._names[k[0]], *k[1:]] if self._names else k
            rows.append((f"[{listed(index)}]", self.value[k], self.low[k], self.high[k]))
        notes = []
        if len(places) > _SHOWN:
            notes.append(f"The first {_SHOWN} of {len(places):,} entries are shown.")
        return Table(("index", "value", "low", "high"), rows, notes)

    @classmethod
    def bare(cls, value: np.ndarray) -> "Estimate":
        """A value without error bars."""
        return cls(value, value * np.nan, value * np.nan, np.empty((0, *value.shape)))

    def scaled(self, factor: float) -> "Estimate":
        """The same estimate in another unit."""
        return mapped(lambda array: factor * array, self)

    def stretched(self, low: np.ndarray, high: np.ndarray) -> "Estimate":
        """The same estimate, with an interval that also holds `low` and `high`."""
        return replace(self, low=np.minimum(self.low, low), high=np.maximum(self.high, high))

    def part(self, *index: Any) -> "Estimate":
        """The estimate of `value[index]`."""
        samples = self.samples[:, *index]
        return Estimate(self.value[index], self.low[index], self.high[index], samples)


def mapped(function: Callable[[np.ndarray], np.ndarray], estimate: Estimate) -> Estimate:
    """An increasing function of an estimate."""
    return Estimate(*map(function, estimate._attributes().values()))


def without_samples(estimate: Estimate) -> dict[str, np.ndarray]:
    """The value and the ends of the interval by their names, which is what results write out."""
    return {"value": estimate.value, "low": estimate.low, "high": estimate.high}


@dataclass(frozen=True, eq=False)
class BootstrapBlocks:
    """The blocks that are resampled. A pair of frames belongs to the block that it starts in.

    Block `k` has the frames from `cuts[k]` up to `cuts[k + 1]`.
    """

    cuts: np.ndarray

    def __len__(self) -> int:
        return len(self.cuts) - 1


@dataclass(frozen=True)
class Resampling:
    """The options of the error bars, checked. There are none if `n_samples` is 0."""

    n_samples: int
    confidence: float
    block_length: int | str | None
    method: str
    seed: int
    auto_samples: bool = False  # whether `n_samples` was given as "auto"

    @classmethod
    def check(
        cls, n_samples: Any, confidence: Any, block_length: Any, method: Any, random_state: Any
    ) -> "Resampling":
        if isinstance(confidence, str) or not 0 < confidence < 1:
            raise ValueError(
                f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}."
            )
        if block_length not in ("auto", None):
            block_length = whole_number(block_length, "block_length", unless="'auto' or None")
        auto_samples = isinstance(n_samples, str) and n_samples == "auto"
        if auto_samples:
            n_samples = _AUTO_SAMPLES
        n_samples = whole_number(n_samples, "n_samples", 2, unless="0") if n_samples else 0
        seed = int(np.random.default_rng(random_state).integers(2**31))
        method = one_of(method, "method", METHODS)
        return cls(n_samples, float(confidence), block_length, method, seed, auto_samples)

    def for_refits(self, n_transitions: int) -> "Resampling":
        """The options for refitting a model that has so many distinct transitions."""
        if self.auto_samples and n_transitions > _MANY_TRANSITIONS:
            return replace(self, n_samples=_AUTO_SAMPLES_IF_LARGE)
        return self

    def blocks(self, frames: Frames, lagtime: int) -> BootstrapBlocks:
        """Cut the frames into bootstrap blocks."""
        if isinstance(self.block_length, str):
            return BootstrapBlocks(frames.blocks(lagtime))
        # Blocks never span two runs, so those of infinite length are the whole trajectories.
        return BootstrapBlocks(frames.blocks(lagtime, self.block_length or np.inf))

    def draw(self, blocks: BootstrapBlocks, number: int) -> np.ndarray:
        """The multiplicity of each block in the resample of this number."""
        n = len(blocks)
        drawn = np.random.default_rng([self.seed, number]).integers(n, size=n)
        return np.bincount(drawn, minlength=n)

    def draws(self, blocks: BootstrapBlocks) -> np.ndarray:
        """The multiplicities of the blocks, with a row for each resample."""
        return np.array([self.draw(blocks, number) for number in range(self.n_samples)], float)

    def multiplicities(self, blocks: BootstrapBlocks) -> np.ndarray:
        """A row of ones, which stands for all the data, and then the `draws`."""
        return np.vstack([np.ones(len(blocks)), *self.draws(blocks)])

    def settings(self, settings: Settings, number: int) -> Settings:
        """The settings of one resample, in which a `pi` that has errors is drawn anew."""
        if settings.pi is None or settings.pi_errors is None:
            return settings
        rng = np.random.default_rng([self.seed, number, 1])
        return replace(settings, pi=settings.pi_errors.draw(settings.pi, rng))

    def estimate(self, value: np.ndarray, samples: np.ndarray, blocks: BootstrapBlocks) -> Estimate:
        """`value` with a percentile interval from `samples`, in which NaN is ignored.

        The plain percentile interval is too narrow for few blocks. This one is widened by
        Student's t: Hesterberg's expanded percentile interval. It is also stretched to hold
        `value`, as resampling adds noise that pushes unresolved timescales up.
        """
        if not len(samples):
            return Estimate.bare(value)
        n = len(blocks)
        reach = special.stdtrit(n - 1, (1 + self.confidence) / 2) * np.sqrt(n / (n - 1))
        ordered = np.sort(samples, axis=0)  # NaN sorts last
        valid = np.maximum(np.count_nonzero(~np.isnan(samples), axis=0), 1)
        # Order statistics and no interpolation, which would turn an infinite timescale into NaN.
        rank = np.clip(np.round(special.ndtr(-reach) * (valid + 1)).astype(int) - 1, 0, None)
        low, high = (np.take_along_axis(ordered, k[None], 0)[0] for k in (rank, valid - 1 - rank))
        return Estimate(value, low, high, samples).stretched(value, value)


def frames_behind(fit: Fit) -> Frames:
    """The frames that a fit was counted from. It must not be a fit to bare counts."""
    assert fit.sets.frames is not None
    return fit.sets.frames


def pair_step(fit: Fit) -> int:
    """The frames from the start of one counted pair to that of the next."""
    return fit.settings.lagtime if fit.settings.count_mode == "sample" else 1


def unscaled_counts(fit: Fit) -> csr_array:
    """How often each pair of the frames' states occurs, before any effective scaling."""
    if not fit.settings.count_mode.endswith("effective"):
        return fit.sets.tally.pairs
    return count(frames_behind(fit), fit.settings.lagtime, "sliding").raw.pairs


def counts_by_block(
    frames: Frames, blocks: BootstrapBlocks, pattern: csr_array, lagtime: int, step: int = 1
) -> csr_array:
    """The transition counts, with a row for each block and a column for each entry of `pattern`.

    `pattern` must have an entry for every pair of states that occurs.
    """
    starts, stops, groups, _ = frames.segments(blocks.cuts, lagtime, step)
    firsts = np.searchsorted(groups, np.arange(len(blocks) + 1))
    room = int(np.minimum(np.diff(blocks.cuts), pattern.nnz).sum())
    parts = _count_by_block(
        frames.states, pattern.indptr, pattern.indices, lagtime, step, starts, stops, firsts, room
    )
    return csr_array(parts, shape=(len(blocks), pattern.nnz))


class BlockCounts:
    """The counts of each block, from which those of any resample follow by one product."""

    def __init__(self, fit: Fit, blocks: BootstrapBlocks) -> None:
        self._frames = frames = frames_behind(fit)
        self._whole = whole = unscaled_counts(fit)
        self._cuts = blocks.cuts
        self._lagtime = fit.settings.lagtime
        self._mode = fit.settings.count_mode
        self._pairs = counts_by_block(frames, blocks, whole, self._lagtime, pair_step(fit))
        # The visits of the states are the pairs at lag 0.
        self._visits = counts_by_block(frames, blocks, eye_array(whole.shape[0], format="csr"), 0)
        # Effective counts are sliding ones with scaled rows. Resamples keep the data's factors.
        self._row_factors = row_sums(fit.sets.tally.pairs) / np.maximum(row_sums(whole), 1)

    def resampled(self, multiplicities: np.ndarray) -> Counts:
        """The counts of a data set that holds each block that many times."""
        frames = self._frames.resampled(self._cuts, multiplicities)
        values = multiplicities @ self._pairs
        pairs = keep_entries(with_data(self._whole, values), values > 0)
        if self._mode == "effective":
            pairs = scale_rows(pairs, self._row_factors)
        visits = (multiplicities @ self._visits).astype(np.int64)
        tally = SparseCounts(frames.labels, frames.n_labels, pairs, visits)
        return Counts(tally, self._lagtime, self._mode, frames)


@compiled()
def _count_by_block(
    states: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    lagtime: int,
    step: int,
    starts: np.ndarray,
    stops: np.ndarray,
    firsts: np.ndarray,
    room: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data, indices and index pointer of `counts_by_block`, which has at most `room` entries.

    Block `k` consists of the segments from `firsts[k]` up to `firsts[k + 1]`.
    """
    counts = np.empty(room)
    entries = np.empty(room, dtype=np.int64)
    ends = np.zeros(len(firsts), dtype=np.int64)
    tally = np.zeros(len(columns))  # of the current block
    used = 0
    for block in range(len(firsts) - 1):
        for segment in range(firsts[block], firsts[block + 1]):
            for t in range(starts[segment], stops[segment], step):
                i, j = states[t], states[t + lagtime]
                if i < 0 or j < 0:
                    continue
                # Find column j in row i, by a bisection that has no branch to mispredict.
                entry = indptr[i]
                size = indptr[i + 1] - entry
                while size > 1:
                    half = size >> 1
                    entry += half * (columns[entry + half] <= j)
                    size -= half
                if tally[entry] == 0:
                    entries[used] = entry
                    used += 1
                tally[entry] += 1
        for k in range(ends[block], used):
            counts[k] = tally[entries[k]]
            tally[entries[k]] = 0
        ends[block + 1] = used
    return counts[:used].copy(), entries[:used].copy(), ends
