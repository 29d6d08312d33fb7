"""Splitting a long table into runs, so that no transition is counted from one run to the next.

The rows are first put in groups by the columns that name the runs, which are called keys here.
Each group is then cut where the time starts again, a data set ends or the header is repeated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.tables.clocks import (
    LEAST_ROWS,
    best_clock,
    counts_dwell_time,
    find_walkers,
    is_a_clock,
    median_step,
    time_columns,
    time_steps,
)
from msm_revfix.tables.dialects import COLVARS, GRACE
from msm_revfix.tables.grace_sets import EACH_SET
from msm_revfix.tables.headers import names_a_label, names_a_run, names_a_time, names_the_progress
from msm_revfix.tables.repeated_times import RepeatedTimes
from msm_revfix.tables.tables import FrameTable, LoadedColumns, Rows, as_index

# As the run column, this word makes each table one run.
NO_RUN_COLUMN = "none"
# From this value on, the format %g prints a time in steps of 10, so that it looks like a key.
_ROUNDED_TIME = 1e6


@dataclass(frozen=True)
class Runs:
    """The runs of one table.

    Attributes:
        loaded: the columns that were read.
        rows: the rows of each run.
        keys: the columns that name the runs.
        notes: where the table was cut, and what was assumed.
        steps: the times between rows, if a column gives them.
        clock: the time of each row of the table, or None.
    """

    loaded: LoadedColumns
    rows: list[Rows]
    keys: Sequence[int] = ()
    notes: list[str] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)
    clock: np.ndarray | None = None

    def times(self, rows: Rows) -> np.ndarray | None:
        """Return the time stamps of these rows, if the table has any."""
        return None if self.clock is None else self.clock[as_index(rows)]


def load_runs(table: FrameTable, values: list[int], run_column: str | None, chosen: bool) -> Runs:
    """Load the columns `values`, and find the runs.

    `chosen` says that the user picked these columns, so none is guessed to name the runs.
    """
    if run_column == NO_RUN_COLUMN:
        loaded = table.load(values, [], [])
        return Runs(loaded, [range(len(loaded))])
    if _cuts_at_sets(table, run_column):
        run_column = None
    loaded, keys, key_notes = _load_with_keys(table, values, run_column, chosen)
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
        cause = f"by {' and '.join(map(table.title, keys))}"
        if run_column is None and not names_a_run(table.names[keys[0]]):
            cause += f" ({option('run_column', NO_RUN_COLUMN)} joins them)"
        causes.insert(0, cause)
    n_expected = len(groups) if run_column else 1
    if len(rows) > n_expected:
        notes.insert(0, f"it is read as {len(rows):,} runs, cut {' and '.join(causes)}.")
    steps = time_steps(table, loaded, rows)
    return Runs(loaded, rows, keys, notes + key_notes, steps, best_clock(table, loaded))


def run_columns(table: FrameTable, run_column: str | None) -> list[int]:
    """Return the run column that the user gave, or else the columns that are evidently one."""
    if run_column == NO_RUN_COLUMN or _cuts_at_sets(table, run_column):
        return []
    if run_column is not None:
        return [table.find(run_column, "run_column")]
    if not _is_from_engine(table) and (named := _named_as_runs(table)):
        return named
    walkers = find_walkers(table)
    return [walkers.key] if walkers else []


def _named_as_runs(table: FrameTable) -> list[int]:
    return [k for k, name in enumerate(table.names) if names_a_run(name) and table.is_whole(k)]


def _is_from_engine(table: FrameTable) -> bool:
    return table.dialect is not None and table.dialect.from_engine


def _cuts_at_sets(table: FrameTable, run_column: str | None) -> bool:
    return table.program == GRACE and run_column == EACH_SET and EACH_SET not in table.names


def _load_with_keys(
    table: FrameTable, values: list[int], run_column: str | None, chosen: bool
) -> tuple[LoadedColumns, list[int], list[str]]:
    """Load the data with their times. Also return the keys, and notes on columns that may be."""
    keys = run_columns(table, run_column)
    if run_column is not None and keys[0] in values:
        message = f"{table.title(keys[0])} cannot hold both the data and the runs."
        raise InputError(message, argument="run_column", value=run_column)
    keys = [k for k in keys if k not in values]
    # A column that is called a time is a clock even if it is also among several features.
    data = [k for k in values if len(values) == 1 or not names_a_time(table.names[k])]
    clocks = [k for k in time_columns(table) if k not in keys + data]
    guesses = [] if keys else _possible_keys(table, values, clocks, chosen)
    loaded = table.load(values, clocks, keys or guesses)
    # Cuts where the time spent in a state starts again would remove every transition.
    true_clocks = {
        k: clock
        for k, clock in loaded.clocks.items()
        if names_a_time(table.names[k]) or not counts_dwell_time(clock, loaded)
    }
    loaded = replace(loaded, clocks=true_clocks)
    if guesses:
        return loaded, *_guess_key(table, loaded)
    if run_column is None:  # A remark such as "# trajectory data" only looks like a header.
        keys = [k for k in keys if _can_name_runs(loaded.keys[k])]
    return loaded, keys, []


def _can_name_runs(key: np.ndarray) -> bool:
    key = _filled_down(key)
    return not np.any(key % 1) and len(np.unique(key)) < 0.9 * len(key)


def _filled_down(key: np.ndarray) -> np.ndarray:
    """Fill the gaps of a key, as a spreadsheet may name a run only in its first row."""
    import pandas as pd

    return np.nan_to_num(pd.Series(key).ffill().bfill())


def _possible_keys(
    table: FrameTable, values: list[int], clocks: list[int], chosen: bool
) -> list[int]:
    """List the columns that may name the runs without a header: the first, and one of words."""
    columns = list(table.text_columns[:1])
    stands_out = 0 not in values or not (chosen or table.is_whole(values))
    if stands_out and table.is_whole(0):
        columns.insert(0, 0)
    return [
        k
        for k in dict.fromkeys(columns)
        if not (k in clocks or names_a_label(table.names[k]) or names_the_progress(table.names[k]))
    ]


def _guess_key(table: FrameTable, loaded: LoadedColumns) -> tuple[list[int], list[str]]:
    """Return the first possible key that does name runs, or else notes on those that might."""
    notes = []
    for k, column in loaded.keys.items():
        key = _filled_down(column)
        starts = np.flatnonzero(np.diff(key)) + 1
        if not _has_stretches(key, starts, loaded):
            continue
        in_order = k == 0 and (k in table.text_columns or all(np.diff(key)[starts - 1] > 0))
        if not _follows_states(loaded, starts, in_order):
            return [k], []
        notes.append(
            f"{table.title(k)} follows the states, and cuts no run. If it does name the runs, give "
            f"{option('run_column', k + 1)}."
        )
    return [], notes


def _has_stretches(key: np.ndarray, starts: np.ndarray, loaded: LoadedColumns) -> bool:
    """Tell whether a column is constant over long stretches, each with a new value, as a key is.

    It is not taken for a key if the time goes on rising from each stretch to the next.
    """
    if not 0 < len(starts) < len(key) / LEAST_ROWS or np.any(key[starts] % 1):
        return False
    goes_on = [np.all(clock[starts] > clock[starts - 1]) for clock in loaded.clocks.values()]
    if goes_on and all(goes_on):
        return False
    levels = key[np.r_[0, starts]]
    is_rounded_time = levels.min() >= _ROUNDED_TIME and not np.any(levels % 10)
    return len(np.unique(levels)) == len(levels) and not is_rounded_time


def _follows_states(loaded: LoadedColumns, starts: np.ndarray, in_order: bool) -> bool:
    """Tell whether the stretches are visits to one state each, or share no state like macrostates.

    Runs that are each trapped in a well share no state either. So stretches that are numbered
    `in_order` are taken for runs.
    """
    if len(loaded.values.indices) > 1:
        return False
    states = loaded.values.vector()
    if not np.array_equal(states, states.round()):
        return False
    if np.array_equal(np.flatnonzero(np.diff(states)) + 1, starts):
        return True
    n_visited = sum(len(np.unique(part)) for part in np.split(states, starts))
    return not in_order and n_visited == len(np.unique(states))


def _groups(keys: list[np.ndarray], n_rows: int) -> list[Rows]:
    """Return the rows of each value of the keys, in the order of their first rows."""
    if not keys or not n_rows:
        return [range(n_rows)]
    filled = np.array(list(map(_filled_down, keys)))
    order = np.lexsort(filled)
    groups = np.split(order, np.flatnonzero(np.diff(filled[:, order]).any(axis=0)) + 1)
    groups.sort(key=np.min)
    # Consecutive rows become a range, which takes no memory and is read as a slice.
    return [range(g[0], g[-1] + 1) if g[-1] - g[0] < len(g) else g for g in groups]


def _in_order(groups: list[Rows]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay the groups end to end.

    Returns:
        The rows, where each group starts and ends among them, and for each row but the last
        whether the next is of the same group.
    """
    order = np.concatenate([np.r_[as_index(rows)] for rows in groups])
    bounds = np.cumsum([0, *map(len, groups)])
    within = np.ones_like(order[1:], bool)
    within[bounds[1:-1] - 1] = False
    return order, bounds, within


def _times(clock: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(clock), clock, np.nan)[order]


def _settle_repeats(
    groups: list[Rows], table: FrameTable, loaded: LoadedColumns
) -> tuple[list[Rows], set[int], list[str]]:
    """Explain why times repeat all along, or refuse the table.

    A time that repeats only now and then marks a restart, and is left to be cut there.

    Returns:
        The groups without rows that were written twice, the clocks that are too coarse to advance
        with every frame, and notes.
    """
    coarse = set()
    notes = []
    for k, clock in loaded.clocks.items():
        order, bounds, within = _in_order(groups)
        times = _times(clock, order)
        steps = np.diff(times)[within]
        if not is_a_clock(steps):
            _refuse_disorder(table, steps)
            continue
        found = RepeatedTimes(loaded.values, order, times, within)
        # Colvars writes a step again at each of NAMD's `run` commands, and the run goes on.
        if not found.repeats.any() or (found.are_isolated and table.program != COLVARS):
            continue
        unchanged = found.unchanged()
        cause = found.cause(unchanged, _is_from_engine(table))
        title = table.title(k)
        first = loaded.place(order[found.repeats.argmax() + 1])
        other_times = (_times(other, order) for j, other in loaded.clocks.items() if j != k)
        if cause == "written twice":
            keep = np.r_[True, ~(found.repeats & unchanged)]
            groups = [order[a:b][keep[a:b]] for a, b in pairwise(bounds)]
            notes.append(
                f"rows that repeat the {title} and the values of the row before are dropped: "
                f"{np.count_nonzero(~keep):,}, the first at {first}."
            )
        elif cause != "walkers" and any(np.diff(t)[found.repeats].all() for t in other_times):
            coarse.add(k)
        elif cause == "rounded":
            coarse.add(k)
            notes.append(
                f"{title} repeats, first at {first}, as if printed with too few digits. "
                + _evenly_spaced()
            )
        elif found.are_many:
            raise _unexplained_repeats(title, first, found.rows_per_time, cause == "walkers")
    return groups, coarse, notes


def _evenly_spaced() -> str:
    return (
        "Rows are taken as evenly spaced frames; if they are of several runs, give "
        f"{option('run_column')}."
    )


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
    """Refuse an engine's clock that goes back and forth, as that of several runs in one file."""
    if _is_from_engine(table) and np.count_nonzero(steps < 0) >= LEAST_ROWS:
        raise InputError(
            f"{table.title(0)} goes back and forth, as when several walkers write to one file. "
            f"Give each its own file, or name its column with {option('run_column')}.",
            argument="run_column",
        )


def _cut(
    groups: list[Rows], table: FrameTable, loaded: LoadedColumns, coarse: set[int]
) -> tuple[list[Rows], list[str], list[str]]:
    """Cut the groups into runs. Also return the causes of the cuts, and a note on uneven times.

    The `coarse` clocks may repeat a value within a run.
    """
    if not (loaded.clocks or loaded.set_starts or loaded.header_starts):
        return groups, [], []
    order, bounds, within = _in_order(groups)
    cuts = {}  # For each cause, whether it parts each row in `order` from the next.
    gaps = []
    notes = []
    for k, clock in loaded.clocks.items():
        steps = np.diff(_times(clock, order))
        if not is_a_clock(steps[within]):
            continue
        starts_again = steps < 0 if k in coarse else steps <= 0
        cuts[f"where {table.title(k)} starts again"] = starts_again
        usual = median_step(steps[within])
        uneven = within & ~starts_again & (np.abs(steps - usual) > 0.5 * usual)
        gaps.append(uneven)
        if k not in coarse and uneven.any():
            first = loaded.place(order[uneven.argmax() + 1])
            notes.append(
                f"{table.title(k)} does not step evenly, first at {first}. {_evenly_spaced()}"
            )
    if loaded.set_starts:
        cuts["at each &"] = _crosses(order, loaded.set_starts)
    if loaded.header_starts:
        # A repeated header starts no run if the time goes on by one step.
        may_be_new = np.any(gaps, axis=0) if gaps else True
        cuts["at each repeated header"] = _crosses(order, loaded.header_starts) & may_be_new

    is_cut = ~within
    causes = []
    for cause, more in cuts.items():
        if np.any(more & ~is_cut):
            causes.append(cause)
        is_cut |= more
    runs = []
    for group, (start, stop) in zip(groups, pairwise(bounds), strict=True):
        edges = [0, *np.flatnonzero(is_cut[start : stop - 1]) + 1, len(group)]
        runs += [group[a:b] for a, b in pairwise(edges)]
    return runs, causes, notes[:1]


def _crosses(order: np.ndarray, starts: Sequence[int]) -> np.ndarray:
    """Tell for each row in `order` whether one of these `starts` parts it from the next."""
    return np.diff(np.searchsorted(starts, order, side="right")) != 0
