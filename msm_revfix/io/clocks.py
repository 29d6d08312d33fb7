"""The columns of a table that tell the time, and the steps that they take."""

from dataclasses import dataclass

import numpy as np

from msm_revfix.io.headers import names_a_clock, names_a_dwell_time, names_a_run
from msm_revfix.io.tables import Loaded, Rows, Table

LEAST_ROWS = 5  # to tell a column's meaning from its numbers alone
_FIRST_COLUMNS = 8  # where the time and the walker are looked for
_STRETCH = 1000  # rows that a time step is taken from
_MOST_RUNS = 100


@dataclass(frozen=True)
class InterleavedRuns:
    """Runs whose rows alternate: the column that names them, and that of their shared time."""

    key: int
    clock: int | None


def clock_columns(table: Table) -> list[int]:
    """The columns of times or frame numbers, by their names or their even steps."""
    named = [k for k, name in enumerate(table.names) if names_a_clock(name)]
    steps = np.diff(np.nan_to_num(table.head, nan=0.0, posinf=0.0, neginf=0.0), axis=0)
    if len(table.head) < LEAST_ROWS:
        return named
    if (turns := find_turns(table)) and turns.clock is not None:
        named.append(turns.clock)
    found = []
    for k in np.flatnonzero((steps > 0).mean(axis=0) >= 0.7).tolist():
        only_rises = k == 0 and len(steps) >= 100 and np.all(steps[:, k] > 0)
        if names_a_run(table.names[k]) or names_a_dwell_time(table.names[k]):
            continue
        # Beside a column that is called time, only a counter is another clock.
        may_be = not named or (table.is_whole(k) and not (turns and k == turns.key))
        if may_be and (only_rises or even_share(steps[:, k]) >= 0.7):
            found.append(k)
    return sorted({*named, *found})


def find_turns(table: Table) -> InterleavedRuns | None:
    """A column of words that repeat in one order, or of such numbers while the time stands."""
    columns = range(min(len(table.names), _FIRST_COLUMNS))
    for key in columns:
        if names_a_clock(table.names[key]) or not table.is_whole(key):
            continue
        if period := _period(table.coded_head(key)):
            clock = next((k for k in columns if _is_shared_time(table, k, period)), None)
            if clock is not None or key in table.worded:
                return InterleavedRuns(key, clock)
    return None


def _period(values: np.ndarray) -> int:
    """After how many different values they all come again, to the end; or 0."""
    again = np.flatnonzero(values[1:] == values[:1])
    period = int(again[0]) + 1 if len(again) else 0
    if period < 2 or len(values) < 2 * max(period, LEAST_ROWS):
        return 0
    different = len(np.unique(values[:period])) == period
    return period if different and np.array_equal(values[period:], values[:-period]) else 0


def _is_shared_time(table: Table, column: int, period: int) -> bool:
    # Whole numbers without a name could as well number runs of `period` frames.
    if period > LEAST_ROWS and table.is_whole(column) and not names_a_clock(table.names[column]):
        return False
    times = table.head[: len(table.head) // period * period, column].reshape(-1, period)
    return bool(np.all(times == times[:, :1]) and np.all(times[1:, 0] > times[:-1, 0]))


def counts_dwell(clock: np.ndarray, loaded: Loaded) -> bool:
    """Whether a counter starts again just where the only column of data changes."""
    again = np.diff(np.nan_to_num(clock)) <= 0
    if len(loaded.values.indices) > 1 or not again.any():
        return False
    values = loaded.values.vector(range(len(loaded)))
    return np.array_equal(again, values[1:] != values[:-1])


def time_steps(table: Table, loaded: Loaded, runs: list[Rows]) -> list[float]:
    """The step at the start of the longest run, then the even steps at both ends of the runs.

    A column that only counts the rows tells nothing of the time between them.
    """
    longest = sorted(runs, key=len, reverse=True)[:_MOST_RUNS]
    ends = [rows for run in longest for rows in _ends(run)]
    for k, clock in loaded.clocks.items():
        first, *others = (np.diff(np.nan_to_num(clock[np.asarray(rows, int)])) for rows in ends)
        step = usual_step(first)
        if step > 0 and (step != 1 or table.names[k].lower().startswith("t")):
            even = (s for s in others if len(s) >= LEAST_ROWS and even_share(s) >= 0.9)
            return [step, *map(usual_step, even)]
    return []


def _ends(run: Rows) -> tuple[Rows, Rows]:
    size = min(_STRETCH, max(len(run) // 4, 4 * LEAST_ROWS))
    return run[:size], run[-size:]


def usual_step(steps: np.ndarray) -> float:
    forward = steps[steps > 0][:10_000]
    return float(np.median(forward)) if len(forward) else np.nan


def even_share(steps: np.ndarray) -> float:
    usual = usual_step(steps)
    return float(np.mean(np.abs(steps - usual) <= 0.02 * usual))
