"""Finding the columns of a table that hold times, which are called clocks here, and their steps."""

from typing import NamedTuple

import numpy as np

from msm_revfix.tables.headers import bias_columns, names_a_dwell_time, names_a_run, names_a_time
from msm_revfix.tables.tables import FrameTable, LoadedColumns, Rows, as_index

# The fewest rows from which the meaning of a column is told by its numbers alone.
LEAST_ROWS = 5
# The steps over which a column must rise to be taken for a time without stepping evenly.
_MANY_STEPS = 100
# A shared time and the name of a walker are sought in this many columns, as they are written first.
_FIRST_COLUMNS = 8
# The most rows that one time step is taken from, and the most runs whose steps are compared.
# Both only bound the work.
_STRETCH = 1000
_MOST_RUNS = 100


def time_columns(table: FrameTable) -> list[int]:
    """Find the columns of times or frame numbers, by their names or their even steps."""
    if table.dialect:
        return [0]
    named = [k for k, name in enumerate(table.names) if names_a_time(name)]
    if len(table.head) < LEAST_ROWS:
        return named
    walkers = find_walkers(table)
    if walkers and walkers.clock is not None:
        named.append(walkers.clock)

    found = set(named)
    biases = bias_columns(table.names)
    steps = np.diff(np.nan_to_num(table.head, posinf=0, neginf=0), axis=0)
    for k in np.flatnonzero((steps > 0).mean(axis=0) >= 0.7).tolist():
        if names_a_run(table.names[k]) or names_a_dwell_time(table.names[k]) or k in biases:
            continue
        # Beside a column that is called time, only a counter of frames can be another.
        if named and (not table.is_whole(k) or (walkers and k == walkers.key)):
            continue
        only_rises = k == 0 and len(steps) >= _MANY_STEPS and np.all(steps[:, k] > 0)
        if only_rises or even_fraction(steps[:, k]) >= 0.7:
            found.add(k)
    if not found and _rises_with_repeats(steps[:, 0]):
        return [0]
    return sorted(found)


def _rises_with_repeats(steps: np.ndarray) -> bool:
    """Tell whether a column steps evenly, but stays at each value for too few rows to be a run."""
    moves = steps[steps != 0]
    return _MANY_STEPS <= len(steps) < LEAST_ROWS * len(moves) and even_fraction(moves) >= 0.9


class Walkers(NamedTuple):
    """Runs whose rows alternate: the column that names them, and that of their shared time."""

    key: int
    clock: int | None


def find_walkers(table: FrameTable) -> Walkers | None:
    """Find runs whose rows alternate, as those of several walkers do.

    One column cycles through the runs' names. If those are numbers, each cycle must share one time.
    """
    columns = range(len(table.names))[:_FIRST_COLUMNS]
    for key in columns:
        if names_a_time(table.names[key]) or not table.is_whole(key):
            continue
        if period := _period(table.coded_head(key)):
            clock = next((k for k in columns if _is_shared_time(table, k, period)), None)
            if clock is not None or key in table.text_columns:
                return Walkers(key, clock)
    return None


def _period(values: np.ndarray) -> int:
    """Return the length of the cycle of different values that a column repeats throughout, or 0."""
    period = len(np.unique(values))
    if period < 2 or len(values) < 2 * max(period, LEAST_ROWS):
        return 0
    return period if np.array_equal(values[period:], values[:-period]) else 0


def _is_shared_time(table: FrameTable, column: int, period: int) -> bool:
    """Tell whether a column is constant in each cycle of `period` rows, and rises between them."""
    # Whole numbers without a name could as well number runs of `period` frames.
    if period > LEAST_ROWS and table.is_whole(column) and not names_a_time(table.names[column]):
        return False
    times = table.head[: len(table.head) // period * period, column].reshape(-1, period)
    return bool(np.all(times == times[:, :1]) and np.all(times[1:, 0] > times[:-1, 0]))


def is_a_clock(steps: np.ndarray) -> bool:
    """Tell whether a column with these steps mostly advances, or at least does so evenly."""
    n_forward = np.sum(steps > 0)
    return bool(n_forward and (3 * np.sum(steps < 0) <= n_forward or even_fraction(steps) >= 0.5))


def counts_dwell_time(clock: np.ndarray, loaded: LoadedColumns) -> bool:
    """Tell whether a counter starts again just where the only column of data changes."""
    starts_again = _steps(clock) <= 0
    if len(loaded.values.indices) > 1 or not starts_again.any():
        return False
    values = loaded.values.vector()
    return np.array_equal(starts_again, values[1:] != values[:-1])


def best_clock(table: FrameTable, loaded: LoadedColumns) -> np.ndarray | None:
    """Choose a time column: one that does more than count the rows, and then one with a name."""

    def rank(k: int) -> tuple[bool, bool]:
        step = median_step(_steps(loaded.clocks[k][:_STRETCH]))
        return step > 0 and step != 1, table.names[k].lower().startswith(("t", "step"))

    return loaded.clocks[max(loaded.clocks, key=rank)] if loaded.clocks else None


def time_steps(table: FrameTable, loaded: LoadedColumns, runs: list[Rows]) -> list[float]:
    """Return the step at the start of the longest run, then any even steps at the runs' ends.

    A column that only counts the rows tells nothing of the time between them.
    """
    ends = []
    for run in sorted(runs, key=len, reverse=True)[:_MOST_RUNS]:
        size = min(_STRETCH, max(len(run) // 4, 4 * LEAST_ROWS))
        ends += [run[:size], run[-size:]]
    for k, clock in loaded.clocks.items():
        first, *others = (_steps(clock[as_index(rows)]) for rows in ends)
        step = median_step(first)
        if step > 0 and (step != 1 or table.names[k].lower().startswith("t")):
            even = (s for s in others if len(s) >= LEAST_ROWS and even_fraction(s) >= 0.9)
            return [step, *map(median_step, even)]
    return []


def _steps(times: np.ndarray) -> np.ndarray:
    return np.diff(np.nan_to_num(times))


def median_step(steps: np.ndarray) -> float:
    """Return the usual step forward, or NaN if there is none."""
    forward = steps[steps > 0][:10_000]
    return float(np.median(forward)) if len(forward) else np.nan


def even_fraction(steps: np.ndarray) -> float:
    """Return the fraction of the steps that are within 2% of the usual one."""
    usual = median_step(steps)
    return float(np.mean(np.abs(steps - usual) <= 0.02 * usual))
