"""Single frames that lie far from all others, as after a blow-up or with a molecule cut in two.

Such a frame outweighs all the rest in TICA's covariances, and takes a cluster for itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msm_revfix.tables.tables import Columns, LoadedColumns, Rows

_FAR = 20  # times as far from the median as any ordinary frame
_MOST_WILD = 10
_LEAST_FRAMES = 20  # for each that may be called wild
_SAMPLE = 200


@dataclass(frozen=True)
class WildFrames:
    """The first wild frame of a table, in its wildest feature."""

    place: str
    title: str
    value: float
    middle: float  # of that feature
    reach: float  # of the ordinary frames, from the middle
    count: int

    def is_ordinary_in(self, low: float, high: float) -> bool:
        """Whether other data with this range go as far, so that it is a visit to a rare state."""
        return abs(self.value - self.middle) < 2 * max(high - self.middle, self.middle - low)

    def describe(self) -> str:
        more = f", and {self.count - 1} more frames are as wild" if self.count > 1 else ""
        return (
            f"{self.place} has {self.value:.6g} in {self.title}{more}. All others lie within "
            f"{self.reach:.3g} of {self.middle:.3g}"
        )


def find_wild_frames(
    loaded: LoadedColumns, runs: list[Rows], titles: list[str], low: np.ndarray, high: np.ndarray
) -> WildFrames | None:
    """Look for a few frames that are far beyond all others. `low` and `high` bound each feature."""
    n_frames = sum(map(len, runs))
    most = min(n_frames // _LEAST_FRAMES, _MOST_WILD)
    # Sines, and contacts that are seldom made, cannot have blown up.
    unbounded = np.maximum(-low, high) > 1
    if not most or not unbounded.any():
        return None
    spacing = max(n_frames // _SAMPLE, 1)
    some = np.concatenate([np.asarray(rows[::spacing], dtype=int) for rows in runs])
    sample = np.concatenate(list(loaded.values.chunks(some)), dtype=np.float64)
    middle = np.median(sample, axis=0)
    farthest = np.maximum(high - middle, middle - low)
    usual = np.quantile(np.abs(sample - middle), 0.8, axis=0)
    suspects = np.flatnonzero(unbounded & (farthest / _FAR > usual))
    if not len(suspects):
        return None

    values, middle = loaded.values.choose(suspects.tolist()), middle[suspects]
    top = np.zeros((most + 1, len(suspects)))
    for _, chunk in _chunks(values, runs):
        top = np.partition(np.vstack([top, np.abs(chunk - middle)]), -most - 1, axis=0)[-most - 1 :]
    top.sort(axis=0)
    gaps = (top[1:] / _FAR > top[:-1]) & (top[:-1] > 0)
    if not gaps.any():
        return None
    reach = np.where(gaps.any(axis=0), top[gaps.argmax(axis=0), range(len(suspects))], np.inf)
    k = int(np.argmin(reach / top[-1]))
    wild = [
        (rows[j], chunk[j, 0])
        for rows, chunk in _chunks(values.choose([k]), runs)
        for j in np.flatnonzero(np.abs(chunk[:, 0] - middle[k]) > reach[k])
    ]
    row, value = min(wild)
    place = f"frame {row} ({loaded.place(row)})" if loaded.lines else f"frame {row} (from 0)"
    return WildFrames(place, titles[suspects[k]], float(value), middle[k], reach[k], len(wild))


def _chunks(values: Columns, runs: list[Rows]) -> Iterator[tuple[Rows, np.ndarray]]:
    for rows in runs:
        done = 0
        for chunk in values.chunks(rows):
            yield rows[done : done + len(chunk)], chunk
            done += len(chunk)
