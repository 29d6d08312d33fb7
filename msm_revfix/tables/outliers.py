"""Single frames that lie far from all others, as after a blow-up or with a molecule cut in two.

Such an outlier outweighs all the rest in TICA's covariances, and takes a cluster for itself.
"""

from dataclasses import dataclass

import numpy as np

from msm_revfix.tables.tables import LoadedColumns, Rows

# An outlier is this many times farther from the median than any ordinary frame. The gap is wide,
# so that the tail of a skewed feature is not taken for one.
_FAR = 20
# More distant frames than this are taken for visits to a rare state.
_MOST_OUTLIERS = 10
# At most one frame in this many is called an outlier, so that short runs raise no false alarm.
_FRAMES_PER_OUTLIER = 20
# The frames from which a feature's median and usual spread are taken. Both need only be rough.
_SAMPLE = 200


@dataclass(frozen=True)
class Outliers:
    """The outliers of a table, in the feature where they stand out most.

    Attributes:
        title: the feature.
        middle: the feature's median.
        distance: how far the first outlier is from the median.
        text: where they are, for a message.
    """

    title: str
    middle: float
    distance: float
    text: str

    def describe(self) -> str:
        """Say where they are, without a full stop."""
        return self.text


def find_outliers(
    loaded: LoadedColumns, runs: list[Rows], titles: list[str], low: np.ndarray, high: np.ndarray
) -> Outliers | None:
    """Look for a few frames that are far beyond all others. `low` and `high` bound each feature."""
    n_frames = sum(map(len, runs))
    most = min(n_frames // _FRAMES_PER_OUTLIER, _MOST_OUTLIERS)
    # Features within -1 and 1, such as sines and contacts, cannot have blown up.
    unbounded = np.maximum(-low, high) > 1
    if not most or not unbounded.any():
        return None

    # A sample of frames rules out most features, without another pass over the data.
    spacing = max(n_frames // _SAMPLE, 1)
    some = np.concatenate([np.asarray(rows[::spacing], int) for rows in runs])
    sample = np.concatenate([chunk for _, chunk in loaded.values.chunks(some)], dtype=float)
    middle = np.median(sample, axis=0)
    farthest = np.maximum(high - middle, middle - low)
    usual = np.quantile(np.abs(sample - middle), 0.8, axis=0)
    suspects = np.flatnonzero(unbounded & (farthest / _FAR > usual))
    if not len(suspects):
        return None

    # Outliers show as a gap among a feature's largest distances from its median.
    values = loaded.values.choose(suspects.tolist())
    middle = middle[suspects]
    n_kept = most + 1
    top = np.zeros((n_kept, len(suspects)))
    for _, chunk in values.chunks(*runs):
        top = np.partition(np.vstack([top, np.abs(chunk - middle)]), -n_kept, axis=0)[-n_kept:]
    top.sort(axis=0)
    below = top[:-1]
    is_gap = (top[1:] / _FAR > below) & (below > 0)
    if not is_gap.any():
        return None
    reach = np.where(is_gap, below, np.inf).min(axis=0)

    k = np.argmin(reach / top[-1])
    title = titles[suspects[k]]
    median = middle[k]
    found = [
        (rows[j], chunk[j, k])
        for rows, chunk in values.chunks(*runs)
        for j in np.flatnonzero(np.abs(chunk[:, k] - median) > reach[k])
    ]
    row, value = min(found)
    more = f", and {len(found) - 1} more frames are as far out" if len(found) > 1 else ""
    text = (
        f"frame {row} ({loaded.place(row) if loaded.lines else 'from 0'}) has {value:.6g} in "
        f"{title}{more}. All others lie within {reach[k]:.3g} of {median:.3g}"
    )
    return Outliers(title, median, abs(value - median), text)
