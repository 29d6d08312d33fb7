"""Counts of whole trajectories or blocks, and models from resampling them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats
from scipy.sparse import csr_array

from msm_revfix.chains.checks import whole_number
from msm_revfix.chains.counting import count_pairs
from msm_revfix.chains.dtrajs import Dtrajs
from msm_revfix.chains.matrices import entry_rows, row_sums, scale_rows
from msm_revfix.msm.counts import Counts, count
from msm_revfix.msm.estimation import estimate
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.msm.settings import Settings
from msm_revfix.runtime.parallel import run_tasks

_ENOUGH = 10  # trajectories of equal weight that are resampled whole
_BLOCKS = 40
_BATCHES = 32


@dataclass(frozen=True)
class Units:
    """One row a unit: how often it holds each distinct pair, and each label."""

    keys: np.ndarray  # each pair as one integer, with its first label in the upper 32 bits
    pairs: csr_array
    frames: csr_array
    settings: Settings
    row_factors: np.ndarray | None  # effective counts over sliding ones, from all the data
    kind: str

    def __len__(self) -> int:
        return self.pairs.shape[0]

    def counts(self, times: np.ndarray) -> Counts:
        """The counts of a data set that holds each unit that many times."""
        values, histogram = times @ self.pairs, times @ self.frames
        keys, n = self.keys[values > 0], len(histogram)
        places = ((keys >> 32).astype(np.int32), (keys & 0xFFFFFFFF).astype(np.int32))
        matrix = csr_array((values[values > 0], places), shape=(n, n))
        if self.row_factors is not None:
            matrix = scale_rows(matrix, self.row_factors)
        return Counts(matrix, histogram, self.settings.lagtime, self.settings.count_mode)

    def whole(self) -> Counts:
        return self.counts(np.ones(len(self), dtype=np.int64))


def count_units(
    dtrajs: Dtrajs, settings: Settings, block_length: Any = "auto", n_jobs: int | None = None
) -> Units:
    """Each pair belongs to the block it starts in, so the units add up to the whole counts."""
    lag = settings.lagtime
    dtrajs.require_pairs(lag)
    length = _block_length([len(a) - lag for a in dtrajs.arrays if len(a) > lag], lag, block_length)
    blocks = [b for array in dtrajs.arrays if len(array) > lag for b in _cut(array, lag, length)]
    count_block = partial(_count_block, lag, settings.count_mode != "sample")
    parts = list(run_tasks(count_block, blocks, "Counting", n_jobs=n_jobs))
    keys, counts, labels, frames = ([part[k] for part in parts] for k in range(4))
    for array in dtrajs.arrays:
        if len(array) <= lag:  # no pairs, so no unit; but its frames belong to the histogram
            extra = count_block((array, len(array)))
            labels[0], frames[0] = np.r_[labels[0], extra[2]], np.r_[frames[0], extra[3]]
    distinct, columns = np.unique(np.concatenate(keys), return_inverse=True)
    units = Units(
        distinct,
        _stack(counts, columns, len(distinct)),
        _stack(frames, np.concatenate(labels), max(dtrajs.n_labels, 1)),
        settings,
        None,
        "trajectories" if len(blocks) == sum(len(a) > lag for a in dtrajs.arrays) else "blocks",
    )
    if settings.count_mode != "effective":
        return units
    effective, sliding = count(dtrajs, lag, "effective").pairs, units.whole().pairs
    return replace(units, row_factors=row_sums(effective) / np.maximum(row_sums(sliding), 1))


def _block_length(n_pairs: list[int], lag: int, given: Any) -> int | None:
    if given is None:
        return None
    if given != "auto":
        return whole_number(given, "block_length, unless 'auto' or None,", lag)
    sizes = np.array(n_pairs, dtype=float)
    if sizes.sum() ** 2 >= 0.95 * _ENOUGH * np.sum(sizes**2):
        return None
    return max(int(sizes.sum()) // _BLOCKS, 5 * lag)


def _cut(array: np.ndarray, lag: int, length: int | None) -> list[tuple[np.ndarray, int]]:
    """Blocks that reach one lag into the next, each with the number of frames that it owns."""
    n_blocks = 1 if length is None else max(round((len(array) - lag) / length), 1)
    # Cuts at multiples of the lag keep the pairs of count_mode="sample" in step.
    starts = sorted({k * (len(array) - lag) // n_blocks // lag * lag for k in range(n_blocks)})
    return [(array[a : b + lag], b - a) for a, b in pairwise([*starts, len(array)])]


def _count_block(lag: int, sliding: bool, block: tuple[np.ndarray, int]) -> tuple[np.ndarray, ...]:
    array, owned = block
    pairs, frames = count_pairs(
        Dtrajs([array], int(array.max(initial=0)) + 1), lag, sliding=sliding
    )
    frames -= np.bincount(array[owned:].astype(np.int64) + 1, minlength=len(frames) + 1)[1:]
    labels = np.flatnonzero(frames)
    return (
        entry_rows(pairs).astype(np.int64) << 32 | pairs.indices,
        pairs.data,
        labels,
        frames[labels],
    )


def _stack(rows: list[np.ndarray], columns: np.ndarray, width: int) -> csr_array:
    indptr = np.cumsum([0, *map(len, rows)])
    return csr_array((np.concatenate(rows), columns, indptr), shape=(len(rows), width))


def require_units(units: Units) -> None:
    if len(units) < 2:
        raise ValueError(
            "There is only one trajectory or block to resample. Use a shorter block_length or "
            "lagtime, or more data."
        )


def resample(
    units: Units,
    measure: Callable[[ReversibleMSM], Any],
    n_samples: int,
    seed: int,
    *,
    n_jobs: int | None = None,
    progress: bool = False,
) -> list[Any]:
    """`measure` of the model of each resample; None where no model could be fitted."""
    require_units(units)
    # In batches, as each task carries the counts with it.
    batches = np.array_split(np.arange(n_samples), min(n_samples, _BATCHES))
    task = partial(_measure_batch, units, measure, seed)
    results = run_tasks(task, batches, "Bootstrap", n_jobs=n_jobs, progress=progress)
    return [value for batch in results for value in batch]


def _measure_batch(units: Units, measure: Callable, seed: int, numbers: np.ndarray) -> list[Any]:
    settings = replace(units.settings, check_kinetics=False)
    results: list[Any] = []
    for number in numbers:
        drawn = np.random.default_rng([seed, number]).integers(len(units), size=len(units))
        try:
            model = estimate(units.counts(np.bincount(drawn, minlength=len(units))), settings)
        except ValueError:
            results.append(None)
        else:
            results.append(measure(model))
    return results


def check_confidence(confidence: Any) -> float:
    if isinstance(confidence, str) or not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")
    return float(confidence)


def interval(
    value: np.ndarray, samples: np.ndarray, confidence: float, n_units: int
) -> tuple[np.ndarray, np.ndarray]:
    """Percentiles along the first axis, without the NaNs.

    The plain percentile interval is too narrow for few units. This one is widened by Student's t:
    Hesterberg's expanded percentile interval. It is also stretched to hold `value`, as
    resampling adds noise that pushes unresolved timescales up.
    """
    reach = stats.t.ppf((1 + confidence) / 2, n_units - 1) * np.sqrt(n_units / (n_units - 1))
    ordered = np.sort(samples, axis=0)  # NaN sorts last
    valid = np.maximum(np.count_nonzero(~np.isnan(samples), axis=0), 1)
    # Order statistics and no interpolation, which would turn an infinite timescale into NaN.
    rank = np.clip(np.round(stats.norm.cdf(-reach) * (valid + 1)).astype(int) - 1, 0, None)
    low, high = (np.take_along_axis(ordered, k[None], 0)[0] for k in (rank, valid - 1 - rank))
    return np.minimum(low, value), np.maximum(high, value)
