"""What is resampled, the counts of each block, and the interval that the resamples give."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse import csr_array, eye_array

from msm_revfix.core.chains.checks import one_of, whole_number
from msm_revfix.core.chains.counting import SparseCounts
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.compiled import compiled
from msm_revfix.core.linalg.matrices import keep_entries, row_sums, scale_rows, with_data
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.msm.counts import Counts, count
from msm_revfix.msm.fit import Fit
from msm_revfix.msm.settings import Settings

METHODS = ("auto", "projected", "refit")
_SHOWN = 20
_USUAL, _FEWER, _LARGE = 100, 20, 100_000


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

    def _table(self) -> Table:
        places = list(np.ndindex(self.value.shape))
        rows = [(str(list(k)), self.value[k], self.low[k], self.high[k]) for k in places[:_SHOWN]]
        cut = [f"The first {_SHOWN} of {len(places):,} entries are shown."] * (len(places) > _SHOWN)
        return Table(("index", "value", "low", "high"), rows, cut)

    @classmethod
    def bare(cls, value: np.ndarray) -> "Estimate":
        """Without error bars."""
        return cls(value, value * np.nan, value * np.nan, np.empty((0, *value.shape)))

    @classmethod
    def stack(cls, parts: list["Estimate"]) -> "Estimate":
        """Along a new first axis. Samples that a part lacks are NaN."""
        shape = (max(len(part.samples) for part in parts), len(parts), *parts[0].value.shape)
        samples = np.full(shape, np.nan)
        for k, part in enumerate(parts):
            samples[: len(part.samples), k] = part.samples
        value, low, high = np.stack([[p.value, p.low, p.high] for p in parts], axis=1)
        return cls(value, low, high, samples)

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(*(factor * a for a in (self.value, self.low, self.high, self.samples)))

    def stretched(self, low: np.ndarray, high: np.ndarray) -> "Estimate":
        return replace(self, low=np.minimum(self.low, low), high=np.maximum(self.high, high))

    def part(self, *index: Any) -> "Estimate":
        samples = self.samples[(slice(None), *index)]
        return Estimate(self.value[index], self.low[index], self.high[index], samples)


@dataclass(frozen=True, eq=False)
class BootstrapBlocks:
    """Whole trajectories or blocks. A pair of frames belongs to the unit that it starts in."""

    cuts: np.ndarray
    kind: str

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
    thrifty: bool = False  # whether large models may be refitted fewer times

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
        thrifty = isinstance(n_samples, str) and n_samples == "auto"
        n_samples = _USUAL if thrifty else n_samples
        n_samples = whole_number(n_samples, "n_samples", 2, unless="0") if n_samples else 0
        seed = int(np.random.default_rng(random_state).integers(2**31))
        method = one_of(method, "method", METHODS)
        return cls(n_samples, float(confidence), block_length, method, seed, thrifty)

    def for_refits(self, n_counts: int) -> "Resampling":
        """For a model with so many distinct transitions."""
        return replace(self, n_samples=_FEWER) if self.thrifty and n_counts > _LARGE else self

    def units(self, frames: Frames, lagtime: int) -> BootstrapBlocks:
        length: Any = {"auto": None, None: np.inf}.get(self.block_length, self.block_length)  # type: ignore[arg-type]
        cuts = frames.blocks(lagtime, length)
        are_runs = np.array_equal(cuts, frames.blocks(lagtime, np.inf))
        return BootstrapBlocks(cuts, "trajectories" if are_runs else "blocks")

    def draw(self, units: BootstrapBlocks, number: int) -> np.ndarray:
        """How often the resample of this number holds each unit."""
        drawn = np.random.default_rng([self.seed, number]).integers(len(units), size=len(units))
        return np.bincount(drawn, minlength=len(units))

    def draws(self, units: BootstrapBlocks) -> np.ndarray:
        """The same for every resample, one a row."""
        return np.array([self.draw(units, number) for number in range(self.n_samples)], float)

    def settings(self, settings: Settings, number: int) -> Settings:
        """Those of the resample of this number: a `pi` from biased runs is drawn anew."""
        if settings.pi is None or settings.pi_errors is None:
            return settings
        rng = np.random.default_rng([self.seed, number, 1])
        return replace(settings, pi=settings.pi_errors.draw(settings.pi, rng))

    def estimate(self, value: np.ndarray, samples: np.ndarray, units: BootstrapBlocks) -> Estimate:
        """Percentiles along the first axis, without the NaNs.

        The plain percentile interval is too narrow for few units. This one is widened by
        Student's t: Hesterberg's expanded percentile interval. It is also stretched to hold
        `value`, as resampling adds noise that pushes unresolved timescales up.
        """
        n = len(units)
        reach = special.stdtrit(n - 1, (1 + self.confidence) / 2) * np.sqrt(n / (n - 1))
        ordered = np.sort(samples, axis=0)  # NaN sorts last
        valid = np.maximum(np.count_nonzero(~np.isnan(samples), axis=0), 1)
        # Order statistics and no interpolation, which would turn an infinite timescale into NaN.
        rank = np.clip(np.round(special.ndtr(-reach) * (valid + 1)).astype(int) - 1, 0, None)
        low, high = (np.take_along_axis(ordered, k[None], 0)[0] for k in (rank, valid - 1 - rank))
        return Estimate(value, low, high, samples).stretched(value, value)


def frames_behind(fit: Fit) -> Frames:
    assert fit.sets.frames is not None
    return fit.sets.frames


def pair_step(fit: Fit) -> int:
    """The frames from the start of one counted pair to that of the next."""
    return fit.settings.lagtime if fit.settings.count_mode == "sample" else 1


def whole_pairs(fit: Fit) -> csr_array:
    """How often each pair of the frames' states occurs, before any effective scaling."""
    if not fit.settings.count_mode.endswith("effective"):
        return fit.sets.tally.pairs
    return count(frames_behind(fit), fit.settings.lagtime, "sliding").raw.pairs


def pairs_by_unit(
    frames: Frames, units: BootstrapBlocks, pattern: csr_array, lagtime: int, step: int = 1
) -> csr_array:
    """A row for each unit, and a column for each entry of `pattern`, which has every pair."""
    starts, stops, groups, _ = frames.segments(units.cuts, lagtime, step)
    segments = (starts, stops, np.searchsorted(groups, np.arange(len(units) + 1)))
    room = int(np.minimum(np.diff(units.cuts), pattern.nnz).sum())
    parts = _by_unit(frames.states, pattern.indptr, pattern.indices, lagtime, step, *segments, room)
    return csr_array(parts, shape=(len(units), pattern.nnz))


@dataclass(frozen=True, eq=False)
class UnitCounts:
    frames: Frames
    units: BootstrapBlocks
    whole: csr_array
    pairs: csr_array  # see `pairs_by_unit`
    visits: csr_array  # a row for each unit, and a column for each state
    row_factors: np.ndarray | None  # effective counts over sliding ones, from all the data
    lagtime: int
    mode: str

    @classmethod
    def of(cls, fit: Fit, units: BootstrapBlocks) -> "UnitCounts":
        frames, whole = frames_behind(fit), whole_pairs(fit)
        lagtime, mode, factors = fit.settings.lagtime, fit.settings.count_mode, None
        pairs = pairs_by_unit(frames, units, whole, lagtime, pair_step(fit))
        visits = pairs_by_unit(frames, units, eye_array(whole.shape[0], format="csr"), 0)
        if mode == "effective":
            factors = row_sums(fit.sets.tally.pairs) / np.maximum(row_sums(whole), 1)
        return cls(frames, units, whole, pairs, visits, factors, lagtime, mode)

    def counts(self, times: np.ndarray) -> Counts:
        """The counts of a data set that holds each unit that many times."""
        frames, values = self.frames, times @ self.pairs
        pairs = keep_entries(with_data(self.whole, values), values > 0)
        if self.row_factors is not None:
            pairs = scale_rows(pairs, self.row_factors)
        visits = (times @ self.visits).astype(np.int64)
        tally = SparseCounts(frames.labels, frames.n_labels, pairs, visits)
        return Counts(tally, self.lagtime, self.mode, frames.resampled(self.units.cuts, times))


@compiled()
def _by_unit(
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
    """Unit `k` is the segments `firsts[k]` to `firsts[k + 1]`."""
    counts, entries = np.empty(room), np.empty(room, dtype=np.int64)
    ends, tally, used = np.zeros(len(firsts), dtype=np.int64), np.zeros(len(columns)), 0
    for unit in range(len(firsts) - 1):
        for segment in range(firsts[unit], firsts[unit + 1]):
            for t in range(starts[segment], stops[segment], step):
                i, j = states[t], states[t + lagtime]
                if i < 0 or j < 0:
                    continue
                entry, size = indptr[i], indptr[i + 1] - indptr[i]
                while size > 1:  # a bisection without branches
                    half = size >> 1
                    entry += half * (columns[entry + half] <= j)
                    size -= half
                if tally[entry] == 0:
                    entries[used] = entry
                    used += 1
                tally[entry] += 1
        for k in range(ends[unit], used):
            counts[k], tally[entries[k]] = tally[entries[k]], 0
        ends[unit + 1] = used
    return counts[:used].copy(), entries[:used].copy(), ends
