"""Splitting a long table into runs, by its run column, its time columns and its separators."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.tables.dialects import COLVARS, GRACE
from msm_revfix.tables.grace_sets import EACH_SET
from msm_revfix.tables.headers import (
    bias_columns,
    names_a_dwell_time,
    names_a_label,
    names_a_run,
    names_a_time,
    names_the_progress,
)
from msm_revfix.tables.repeated_times import RepeatedTimes
from msm_revfix.tables.tables import FrameTable, LoadedColumns, Rows

NO_RUN_COLUMN = "none"
_ROUNDED_TIME = 1e6  # from here on, the format %g prints a time in steps of 10
_LEAST_ROWS = 5  # to tell a column's meaning from its numbers alone
_FIRST_COLUMNS = 8  # where the time and the walker are looked for
_STRETCH = 1000  # rows that a time step is taken from
_MOST_RUNS = 100


@dataclass(frozen=True)
class Runs:
    loaded: LoadedColumns
    rows: list[Rows]
    keys: list[int]  # the columns that name the runs
    notes: list[str]
    steps: list[float]  # of the time column
    clock: np.ndarray | None = None  # the time of each row of the table

    def times(self, rows: Rows) -> np.ndarray | None:
        """The time stamps of these rows, if the table has any."""
        if self.clock is None:
            return None
        return self.clock[
            slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        ]


def run_columns(table: FrameTable, run_column: str | None) -> list[int]:
    """The run column that the user gave, or else the columns that are evidently one."""
    if run_column is None:
        named = [] if _is_from_engine(table) else _named_as_runs(table)
        return (
            [interleaved.key] if not named and (interleaved := find_interleaving(table)) else named
        )
    if run_column == NO_RUN_COLUMN or _cuts_at_sets(table, run_column):
        return []
    return [table.find(run_column, "run_column")]


def _named_as_runs(table: FrameTable) -> list[int]:
    return [k for k, name in enumerate(table.names) if names_a_run(name) and table.is_whole(k)]


def _is_from_engine(table: FrameTable) -> bool:
    return table.dialect is not None and table.dialect.from_engine


def _cuts_at_sets(table: FrameTable, run_column: str | None) -> bool:
    is_grace = table.dialect is not None and table.dialect.program == GRACE
    return is_grace and run_column == EACH_SET and EACH_SET not in table.names


def load_runs(table: FrameTable, values: list[int], run_column: str | None, chosen: bool) -> Runs:
    """Load the columns `values`, and find the runs.

    `chosen` says that the user picked these columns, so none is guessed to name the runs.
    """
    if run_column == NO_RUN_COLUMN:
        loaded = table.load(values, [], [])
        return Runs(loaded, [range(len(loaded))], [], [], [])
    run_column = None if _cuts_at_sets(table, run_column) else run_column
    keys = run_columns(table, run_column)
    if run_column is not None and keys[0] in values:
        message = f"{table.title(keys[0])} cannot hold both the data and the runs."
        raise InputError(message, argument="run_column", value=run_column)
    keys = [k for k in keys if k not in values]
    data = {k for k in values if len(values) == 1 or not names_a_time(table.names[k])}
    clocks = [k for k in time_columns(table) if k not in keys and k not in data]
    guesses = [] if keys else _possible_run_columns(table, values, clocks, chosen)
    loaded = _without_dwell_times(table, table.load(values, clocks, keys or guesses))
    guess_notes: list[str] = []
    if guesses:
        keys, guess_notes = _guess_run_column(table, loaded, guesses)
    elif run_column is None:  # a remark such as "# trajectory data" is no header
        keys = [k for k in keys if _can_name_runs(loaded.keys[k])]
    groups = _groups([loaded.keys[k] for k in keys], len(loaded))
    groups, coarse, repeat_notes = _settle_repeats(groups, table, loaded)
    rows, causes, notes = _cut(groups, table, loaded, coarse)
    notes += repeat_notes
    if _is_from_engine(table) and run_column is None:
        notes += [
            f"{table.title(k)} cuts no run. If it should, give {option('run_column', k + 1)}."
            for k in _named_as_runs(table)
            if k not in keys
        ]
    if len(groups) > 1:
        sure = run_column is not None or names_a_run(table.names[keys[0]])
        doubt = "" if sure else f" ({option('run_column', NO_RUN_COLUMN)} joins them)"
        causes.insert(0, f"by {' and '.join(map(table.title, keys))}{doubt}")
    if len(rows) > (len(groups) if run_column else 1):
        notes.insert(0, f"it is read as {len(rows):,} runs, cut {' and '.join(causes)}.")
    steps = time_steps(table, loaded, rows)
    return Runs(loaded, rows, keys, notes + guess_notes, steps, _best_clock(table, loaded))


def _best_clock(table: FrameTable, loaded: LoadedColumns) -> np.ndarray | None:
    """Of the time columns, one that does more than count the rows, and then one with a name."""

    def rank(k: int) -> tuple[bool, bool]:
        step = _median_step(np.diff(np.nan_to_num(loaded.clocks[k][:_STRETCH])))
        return step > 0 and step != 1, table.names[k].lower().startswith(("t", "step"))

    return loaded.clocks[max(loaded.clocks, key=rank)] if loaded.clocks else None


def _without_dwell_times(table: FrameTable, loaded: LoadedColumns) -> LoadedColumns:
    """Ignore counters of the time spent in a state, as cuts there would lose all transitions."""
    clocks = {
        k: clock
        for k, clock in loaded.clocks.items()
        if names_a_time(table.names[k]) or not _counts_dwell_time(clock, loaded)
    }
    return replace(loaded, clocks=clocks)


def _can_name_runs(key: np.ndarray) -> bool:
    key = _filled_down(key)
    return not np.any(key % 1) and len(np.unique(key)) < 0.9 * len(key)


def _groups(keys: list[np.ndarray], n_rows: int) -> list[Rows]:
    """The rows of each value of the keys, in the order of their first rows."""
    if not keys or not n_rows:
        return [range(n_rows)]
    filled = np.array([_filled_down(key) for key in keys])
    order = np.lexsort(filled)
    groups = np.split(order, np.flatnonzero(np.diff(filled[:, order]).any(axis=0)) + 1)
    groups.sort(key=lambda rows: rows[0])
    return [range(g[0], g[-1] + 1) if g[-1] - g[0] < len(g) else g for g in groups]


def _in_order(groups: list[Rows]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows group by group, where each group starts, and whether the next row is of the same."""
    order = np.concatenate(
        [np.arange(g.start, g.stop) if isinstance(g, range) else g for g in groups]
    )
    bounds = np.cumsum([0, *map(len, groups)])
    within = np.ones(max(len(order) - 1, 0), dtype=bool)
    within[bounds[1:-1] - 1] = False
    return order, bounds, within


def _times(clock: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(clock), clock, np.nan)[order]


def _settle_repeats(
    groups: list[Rows], table: FrameTable, loaded: LoadedColumns
) -> tuple[list[Rows], set[int], list[str]]:
    """The groups without rows that were written twice, the clocks that are coarse, and notes.

    A time that repeats now and then marks a restart, and is left to be cut there. Repeats all along
    must have an explanation.
    """
    coarse: set[int] = set()
    notes: list[str] = []
    for k, clock in loaded.clocks.items():
        order, bounds, within = _in_order(groups)
        times = _times(clock, order)
        if not _is_a_clock(np.diff(times)[within]):
            _refuse_disorder(table, np.diff(times)[within])
            continue
        found = RepeatedTimes(loaded.values, order, times, within)
        # Colvars writes a step again at each of NAMD's `run` commands, and the run goes on.
        is_colvars = table.dialect is not None and table.dialect.program == COLVARS
        if not found.repeats.any() or (found.are_isolated and not is_colvars):
            continue
        unchanged = found.unchanged()
        cause = found.cause(unchanged, _is_from_engine(table))
        title, first = table.title(k), loaded.place(order[found.repeats.argmax() + 1])
        others = (_times(c, order) for j, c in loaded.clocks.items() if j != k)
        if cause == "written twice":
            keep = np.r_[True, ~(found.repeats & unchanged)]
            groups = [order[a:b][keep[a:b]] for a, b in pairwise(bounds)]
            notes.append(
                f"rows that repeat the {title} and the values of the row before are dropped: "
                f"{np.count_nonzero(~keep):,}, the first at {first}."
            )
        elif cause != "walkers" and any(np.diff(t)[found.repeats].all() for t in others):
            coarse.add(k)
        elif cause == "rounded":
            coarse.add(k)
            notes.append(
                f"{title} repeats, first at {first}, as if printed with too few digits. Rows are "
                f"taken as evenly spaced frames; if they are of several runs, give "
                f"{option('run_column')}."
            )
        elif found.are_many:
            raise _unexplained_repeats(title, first, found.rows_per_time, cause == "walkers")
    return groups, coarse, notes


def _unexplained_repeats(title: str, first: str, n_rows: int, take_turns: bool) -> InputError:
    meaning = (
        f"The values look like those of {n_rows} walkers that take turns."
        if take_turns
        else "They may be rows written twice, walkers that take turns, or have a rounded time."
    )
    return InputError(
        f"{title} repeats, first at {first}, with about {n_rows} rows for each value. {meaning} "
        f"Give each walker its own file, or name its column with {option('run_column')}. If every "
        f"row is the next frame of one run, give {option('run_column', NO_RUN_COLUMN)}.",
        argument="run_column",
    )


def _refuse_disorder(table: FrameTable, steps: np.ndarray) -> None:
    """An engine's clock that goes back and forth is that of several runs in one file."""
    if _is_from_engine(table) and np.count_nonzero(steps < 0) >= _LEAST_ROWS:
        raise InputError(
            f"{table.title(0)} goes back and forth, as when several walkers write to one file. "
            f"Give each its own file, or name its column with {option('run_column')}.",
            argument="run_column",
        )


def _cut(
    groups: list[Rows], table: FrameTable, loaded: LoadedColumns, coarse: set[int]
) -> tuple[list[Rows], list[str], list[str]]:
    """The runs within the groups, the reasons for the cuts, and notes on uneven times.

    The `coarse` clocks may repeat a value within a run.
    """
    if not loaded.clocks and not loaded.separators:
        return groups, [], []
    order, bounds, within = _in_order(groups)
    cuts: dict[str, np.ndarray] = {}
    notes, steady = [], []
    for k, clock in loaded.clocks.items():
        steps = np.diff(_times(clock, order))
        if _is_a_clock(steps[within]):
            cuts[f"where {table.title(k)} starts again"], uneven = _restarts_and_gaps(
                steps, within, k in coarse
            )
            steady.append(~uneven)
            if k not in coarse and len(odd := np.flatnonzero(uneven)):
                notes.append(
                    f"{table.title(k)} does not step evenly, first at "
                    f"{loaded.place(order[odd[0] + 1])}. Rows are taken as evenly spaced frames; "
                    f"if they are of several runs, give {option('run_column')}."
                )
    cuts["at each &"] = _crosses(order, loaded, "set")
    goes_on = np.all(steady, axis=0) if steady else np.False_
    cuts["at each repeated header"] = _crosses(order, loaded, "header") & ~goes_on
    cut, causes = ~within, []
    for cause, more in cuts.items():
        causes += [cause] * bool(np.any(more & ~cut))
        cut = cut | more
    edges = np.r_[0, np.flatnonzero(cut) + 1, len(order)]
    owners = np.searchsorted(bounds, edges[:-1], side="right").clip(max=len(groups)) - 1
    pieces = zip(owners, pairwise(edges), strict=True)
    return [groups[g][a - bounds[g] : b - bounds[g]] for g, (a, b) in pieces], causes, notes[:1]


def _is_a_clock(steps: np.ndarray) -> bool:
    """Whether a column mostly advances, or at least does so evenly."""
    goes_back = 3 * np.sum(steps < 0) > np.sum(steps > 0)
    return bool(np.any(steps > 0)) and not (goes_back and _even_fraction(steps) < 0.5)


def _restarts_and_gaps(
    steps: np.ndarray, within: np.ndarray, is_coarse: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Where a time column starts again, and where else it steps unevenly."""
    usual = _median_step(steps[within])
    again = steps < 0 if is_coarse else steps <= 0
    return again, within & ~again & (np.abs(steps - usual) > 0.5 * usual)


def _crosses(order: np.ndarray, loaded: LoadedColumns, kind: str) -> np.ndarray:
    """Whether such a mark stands between each row in `order` and the next."""
    marked = [row for row, mark in loaded.separators.items() if mark == kind]
    if not marked:
        return np.zeros(len(order[1:]), dtype=bool)
    return np.diff(np.searchsorted(marked, order, side="right")) != 0


def _possible_run_columns(
    table: FrameTable, values: list[int], clocks: list[int], chosen: bool
) -> list[int]:
    """Columns that may name the runs though no header says so: the first, or the first of words."""
    stands_out = 0 not in values or not (chosen or table.is_whole(values))
    first = [0] if stands_out and table.is_whole(0) else []
    found = dict.fromkeys([*first, *table.text_columns[:1]])
    others = [
        k for k in found if names_a_label(table.names[k]) or names_the_progress(table.names[k])
    ]
    return [k for k in found if k not in clocks and k not in others]


def _guess_run_column(
    table: FrameTable, loaded: LoadedColumns, columns: list[int]
) -> tuple[list[int], list[str]]:
    """The first of the columns that names runs, if any does; or else notes on those that might."""
    notes = []
    for k in columns:
        key = _filled_down(loaded.keys[k])
        starts = np.flatnonzero(np.diff(key)) + 1
        if not _has_stretches(key, starts, loaded):
            continue
        in_order = k == 0 and (k in table.text_columns or np.all(np.diff(key) >= 0))
        if not _follows_states(loaded, starts, bool(in_order)):
            return [k], []
        notes.append(
            f"{table.title(k)} follows the states, and cuts no run. If it does name the runs, give "
            f"{option('run_column', k + 1)}."
        )
    return [], notes


def _filled_down(key: np.ndarray) -> np.ndarray:
    """A spreadsheet may name a run only in its first row."""
    known = ~np.isnan(key)
    if known.all() or not known.any():
        return np.nan_to_num(key)
    return key[np.maximum.accumulate(np.where(known, np.arange(len(key)), known.argmax()))]


def _has_stretches(key: np.ndarray, starts: np.ndarray, loaded: LoadedColumns) -> bool:
    """Whether a column is constant over long stretches, each with a new value, as runs are.

    It is not taken for runs if the time goes on rising from each stretch to the next.
    """
    if not 0 < len(starts) < len(key) / _LEAST_ROWS or np.any(key[starts] % 1):
        return False
    goes_on = [np.all(clock[starts] > clock[starts - 1]) for clock in loaded.clocks.values()]
    levels = key[np.r_[0, starts]]
    is_time = levels.min() >= _ROUNDED_TIME and not np.any(levels % 10)
    return len(np.unique(levels)) == len(levels) and not (is_time or (goes_on and all(goes_on)))


def _follows_states(loaded: LoadedColumns, starts: np.ndarray, in_order: bool) -> bool:
    """Whether the stretches are visits to one state each, or share no state, as macrostates do.

    Runs that are each trapped in a well share no state either. So stretches that are numbered
    `in_order` are taken for runs.
    """
    if len(loaded.values.indices) > 1:
        return False
    states = loaded.values.vector(range(len(loaded)))
    if not np.array_equal(states, states.round()):
        return False
    if np.array_equal(np.flatnonzero(np.diff(states)) + 1, starts):
        return True
    visited = sum(len(np.unique(part)) for part in np.split(states, starts))
    return not in_order and visited == len(np.unique(states))


@dataclass(frozen=True)
class InterleavedRuns:
    """Runs whose rows alternate: the column that names them, and that of their shared time."""

    key: int
    clock: int | None


def time_columns(table: FrameTable) -> list[int]:
    """The columns of times or frame numbers, by their names or their even steps."""
    if table.dialect is not None:
        return [0]
    named = [k for k, name in enumerate(table.names) if names_a_time(name)]
    steps = np.diff(np.nan_to_num(table.head, nan=0.0, posinf=0.0, neginf=0.0), axis=0)
    if len(table.head) < _LEAST_ROWS:
        return named
    if (interleaved := find_interleaving(table)) and interleaved.clock is not None:
        named.append(interleaved.clock)
    found, biases = [], bias_columns(table.names)
    for k in np.flatnonzero((steps > 0).mean(axis=0) >= 0.7).tolist():
        only_rises = k == 0 and len(steps) >= 100 and np.all(steps[:, k] > 0)
        if names_a_run(table.names[k]) or names_a_dwell_time(table.names[k]) or k in biases:
            continue
        # Beside a column that is called time, only a counter of frames can be another.
        may_be = not named or (table.is_whole(k) and not (interleaved and k == interleaved.key))
        if may_be and (only_rises or _even_fraction(steps[:, k]) >= 0.7):
            found.append(k)
    return sorted({*named, *found}) or [0] * _rises_with_repeats(steps[:, 0])


def _rises_with_repeats(steps: np.ndarray) -> bool:
    """Whether a column steps evenly, but stays for a few rows at each value: too few for a run."""
    forward = steps[steps != 0]
    is_often = len(steps) >= 100 and _LEAST_ROWS * len(forward) > len(steps)
    return is_often and _even_fraction(forward) >= 0.9


def find_interleaving(table: FrameTable) -> InterleavedRuns | None:
    """Find runs whose rows alternate, as those of several walkers do.

    One column cycles through the runs' names. If those are numbers, each cycle must share one time.
    """
    columns = range(min(len(table.names), _FIRST_COLUMNS))
    for key in columns:
        if names_a_time(table.names[key]) or not table.is_whole(key):
            continue
        if period := _period(table.coded_head(key)):
            clock = next((k for k in columns if _is_shared_time(table, k, period)), None)
            if clock is not None or key in table.text_columns:
                return InterleavedRuns(key, clock)
    return None


def _period(values: np.ndarray) -> int:
    """The length of the cycle of different values that the column repeats throughout, or 0."""
    again = np.flatnonzero(values[1:] == values[:1])
    period = int(again[0]) + 1 if len(again) else 0
    if period < 2 or len(values) < 2 * max(period, _LEAST_ROWS):
        return 0
    different = len(np.unique(values[:period])) == period
    return period if different and np.array_equal(values[period:], values[:-period]) else 0


def _is_shared_time(table: FrameTable, column: int, period: int) -> bool:
    # Whole numbers without a name could as well number runs of `period` frames.
    if period > _LEAST_ROWS and table.is_whole(column) and not names_a_time(table.names[column]):
        return False
    times = table.head[: len(table.head) // period * period, column].reshape(-1, period)
    return bool(np.all(times == times[:, :1]) and np.all(times[1:, 0] > times[:-1, 0]))


def _counts_dwell_time(clock: np.ndarray, loaded: LoadedColumns) -> bool:
    """Whether a counter starts again just where the only column of data changes."""
    again = np.diff(np.nan_to_num(clock)) <= 0
    if len(loaded.values.indices) > 1 or not again.any():
        return False
    values = loaded.values.vector(range(len(loaded)))
    return np.array_equal(again, values[1:] != values[:-1])


def time_steps(table: FrameTable, loaded: LoadedColumns, runs: list[Rows]) -> list[float]:
    """The step at the start of the longest run, then the even steps at both ends of the runs.

    A column that only counts the rows tells nothing of the time between them.
    """
    longest = sorted(runs, key=len, reverse=True)[:_MOST_RUNS]
    ends = [rows for run in longest for rows in _ends(run)]
    for k, clock in loaded.clocks.items():
        first, *others = (np.diff(np.nan_to_num(clock[np.asarray(rows, int)])) for rows in ends)
        step = _median_step(first)
        if step > 0 and (step != 1 or table.names[k].lower().startswith("t")):
            even = (s for s in others if len(s) >= _LEAST_ROWS and _even_fraction(s) >= 0.9)
            return [step, *map(_median_step, even)]
    return []


def _ends(run: Rows) -> tuple[Rows, Rows]:
    size = min(_STRETCH, max(len(run) // 4, 4 * _LEAST_ROWS))
    return run[:size], run[-size:]


def _median_step(steps: np.ndarray) -> float:
    forward = steps[steps > 0][:10_000]
    return float(np.median(forward)) if len(forward) else np.nan


def _even_fraction(steps: np.ndarray) -> float:
    usual = _median_step(steps)
    return float(np.mean(np.abs(steps - usual) <= 0.02 * usual))
