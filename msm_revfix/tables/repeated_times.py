"""Why rows share a time: they were written twice, walkers take turns, or the time is rounded.

Taken for frames, the first would multiply every timescale, and the second would destroy them. The
values tell the three apart. A row written twice equals the row before it; a walker's row is more
like its own last row than like the one before it; and rounded times step by their last digit.
"""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from msm_revfix.tables.tables import Columns

Cause = Literal["written twice", "walkers", "rounded", "unknown"]

# The most columns whose values are compared, which bounds the work for a wide table.
_MOST_COLUMNS = 10
# A change below this share of the usual one counts as none: an engine that computes a step again
# changes the last digits.
_SAME = 1e-3
# Repeats count as copies only if different frames would have shown this many changes. Seeing none
# then has a chance of about exp(-7), or one in a thousand.
_LEAST_CHANGES = 7
# How many standard errors a difference needs before it is believed.
_STANDARD_ERRORS = 3


class RepeatedTimes:
    """The repeats in one time column. Each mask has an entry for each row and the next.

    Args:
        values: the data of the table.
        order: its rows, group by group.
        times: the time of each of those.
        within: whether a row and the next are of one group.
    """

    def __init__(
        self, values: Columns, order: np.ndarray, times: np.ndarray, within: np.ndarray
    ) -> None:
        self._values = values
        self._order = order
        self._times = times
        self._steps = np.diff(times)
        self.repeats = within & (self._steps == 0)
        self._advances = within & (self._steps > 0)
        self._places = np.flatnonzero(self.repeats)
        # Restarts may explain repeats in up to a tenth of the rows.
        self._few = max(int(np.count_nonzero(within)) // 10, 1)
        self.are_many = len(self._places) > self._few

    @property
    def are_isolated(self) -> bool:
        """Whether they are few and far between, as those of restarts are."""
        close = int(np.count_nonzero(np.diff(self._places) <= 2))
        return not self.are_many and (close < 4 or 2 * close < len(self._places))

    @property
    def rows_per_time(self) -> int:
        """The usual number of rows that share a time which is repeated."""
        ends = np.flatnonzero(np.r_[True, np.diff(self._places) > 1, True])
        return int(np.median(np.diff(ends))) + 1

    def unchanged(self) -> np.ndarray:
        """Tell for each row whether the next has the same values."""
        same = np.ones(len(self._steps), dtype=bool)
        for series in self._series():
            change = np.abs(np.diff(series))
            same &= change <= _SAME * change[self._advances].mean()
        return same

    def cause(self, unchanged: np.ndarray, is_exact: bool) -> Cause:
        """Tell why the times repeat. `is_exact` says that the program prints them in full."""
        changed = np.count_nonzero(self.repeats & ~unchanged)
        expected = len(self._places) * np.mean(~unchanged[self._advances])
        # A few repeats may be restarts, with other values.
        restarts = min(0.5 * expected, self._few) if is_exact else 0.05 * expected
        if changed <= restarts and (is_exact or expected >= _LEAST_CHANGES):
            return "written twice"
        if self._take_turns():
            return "walkers"
        # The steps that follow repeats show whether the time moves by its last digit.
        after = self._places[self._places + 1 < len(self._steps)] + 1
        after = after[self._advances[after]]
        some_are_copies = changed < 0.8 * expected - _STANDARD_ERRORS * np.sqrt(expected)
        if is_exact or some_are_copies or not len(after):
            return "unknown"
        step = np.median(self._steps[after])
        time = np.median(np.abs(self._times[after]))
        # The last digit is a power of ten, or of two for a time that was kept in single precision.
        is_digit = any(abs(p - round(p)) < 0.03 for p in (np.log10(step), np.log2(step)))
        digits_run_out = step <= 1e-4 * time
        if is_digit and (digits_run_out or (changed > 0 and step < 1.03)):
            return "rounded"
        return "unknown"

    def _take_turns(self) -> bool:
        """Tell whether rows are clearly more like the row one round earlier than the last one."""
        k = self.rows_per_time
        rows = self._places[self._places + 1 >= k] + 1
        gain = np.zeros(len(rows))
        for series in self._series():
            nearer = np.abs(series[rows] - series[rows - 1])
            nearer -= np.abs(series[rows] - series[rows - k])
            gain += nearer / (series.std() or 1)
        return len(rows) > 1 and gain.mean() > _STANDARD_ERRORS * gain.std() / np.sqrt(len(rows))

    def _series(self) -> Iterator[np.ndarray]:
        """Yield some evenly spread columns of the data, group by group."""
        width = len(self._values.indices)
        for column in range(0, width, math.ceil(width / _MOST_COLUMNS)):
            series = self._values.choose([column]).vector()[self._order].astype(float)
            yield np.nan_to_num(series, posinf=0, neginf=0)
