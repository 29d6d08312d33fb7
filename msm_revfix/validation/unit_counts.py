"""The counts of each unit, which add up to those of any resample."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from msm_revfix.chains.frames import Frames
from msm_revfix.chains.matrices import keep_entries, row_sums, scale_rows, with_data
from msm_revfix.chains.tally import Tally
from msm_revfix.msm.counts import Counts, count
from msm_revfix.msm.fit import Fit
from msm_revfix.runtime.compiled import compiled
from msm_revfix.validation.resampling import Units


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
    frames: Frames, units: Units, pattern: csr_array, lagtime: int, step: int = 1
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
    units: Units
    whole: csr_array
    pairs: csr_array  # see `pairs_by_unit`
    visits: csr_array  # a row for each unit, and a column for each state
    row_factors: np.ndarray | None  # effective counts over sliding ones, from all the data
    lagtime: int
    mode: str

    @classmethod
    def of(cls, fit: Fit, units: Units) -> "UnitCounts":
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
        tally = Tally(frames.labels, frames.n_labels, pairs, visits)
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
