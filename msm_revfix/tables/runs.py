"""Splitting a long table into runs, so that no transition is counted from one run to the next.

The rows are first put in groups by the columns that name the runs, which are called keys here.
Each group is then cut where the time starts again, a data set ends or the header is repeated.

Throughout, `order` lists the rows group by group, and `within` tells for each of them but the last
whether the next is of the same group.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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
from msm_revfix.tables.dialects import COLVARS, ENGINES, GRACE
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
    if table.program in ENGINES and run_column is None:
        key_notes[:0] = [
            f"{table.title(k)} cuts no run. If it should, give {option('run_column', k + 1)}."
            for k in _named_as_runs(table)
            if k not in keys
        ]
    may_be_cut = keys or loaded.clocks or loaded.set_starts or loaded.header_starts
    if not (may_be_cut and len(loaded)):
        return Runs(loaded, [range(len(loaded))], keys, key_notes)

    order, within = _grouped(loaded, keys)
    order, within, coarse, repeat_notes = _settle_repeats(order, within, table, loaded)
    is_cut, causes, notes = _find_cuts(order, within, table, loaded, coarse)
    # Consecutive rows become a range, which takes no memory and is read as a slice.
    rows = [
        range(run[0], run[-1] + 1) if run[-1] - run[0] < len(run) else run
        for run in np.split(order, np.flatnonzero(is_cut) + 1)
    ]
    # A cut by the column that the user named needs no note.
    needs_note = causes or (run_column is None and len(rows) > 1)
    if not within.all():
        cause = f"by {' and '.join(map(table.title, keys))}"
        if run_column is None and not names_a_run(table.names[keys[0]]):
            cause += f" ({option('run_column', NO_RUN_COLUMN)} joins them)"
        causes.insert(0, cause)
    if needs_note:
        notes.insert(0, f"it is read as {len(rows):,} runs, cut {' and '.join(causes)}.")
    notes += repeat_notes + key_notes
    steps = time_steps(table, loaded, rows)
    return Runs(loaded, rows, keys, notes, steps, best_clock(table, loaded))


def run_columns(table: FrameTable, run_column: str | None) -> list[int]:
    """Return the run column that the user gave, or else the columns that are evidently one."""
    if run_column == NO_RUN_COLUMN or _cuts_at_sets(table, run_column):
        return []
    if run_column is not None:
        return [table.find(run_column, "run_column")]
    if table.program not in ENGINES and (named := _named_as_runs(table)):
        return named
    walkers = find_walkers(table)
    return [walkers.key] if walkers else []


def _named_as_runs(table: FrameTable) -> list[int]:
    return [k for k, name in enumerate(table.names) if names_a_run(name) and table.is_whole(k)]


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


def _grouped(loaded: LoadedColumns, keys: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return `order` and `within`. The groups stand in the order of their first rows."""
    groups = np.zeros(len(loaded), bool)
    if keys:
        import pandas as pd

        filled = pd.DataFrame({k: _filled_down(loaded.keys[k]) for k in keys}, copy=False)
        groups = filled.groupby(keys, sort=False).ngroup().to_numpy()
    order = groups.argsort(stable=True)
    return order, np.diff(groups[order]) == 0


def _times(clock: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(clock), clock, np.nan)[order]


def _settle_repeats(
    order: np.ndarray, within: np.ndarray, table: FrameTable, loaded: LoadedColumns
) -> tuple[np.ndarray, np.ndarray, set[int], list[str]]:
    """Explain why times repeat all along, or refuse the table.

    A time that repeats only now and then marks a restart, and is left to be cut there.

    Returns:
        `order` and `within` without the rows that were written twice, the clocks that are too
        coarse to advance with every frame, and notes.
    """
    coarse = set()
    notes = []
    for k, clock in loaded.clocks.items():
        times = _times(clock, order)
        steps = np.diff(times)[within]
        if not is_a_clock(steps):
            if table.program in ENGINES and np.sum(steps < 0) >= LEAST_ROWS:
                raise InputError(
                    f"{table.title(k)} goes back and forth, as when several walkers write to one "
                    "file. Give each its own file, or name its column with "
                    f"{option('run_column')}.",
                    argument="run_column",
                )
            continue
        found = RepeatedTimes(loaded.values, order, times, within)
        # Colvars writes a step again at each of NAMD's `run` commands, and the run goes on.
        if not found.repeats.any() or (found.are_isolated and table.program != COLVARS):
            continue
        unchanged = found.unchanged()
        cause = found.cause(unchanged, table.program in ENGINES)
        title = table.title(k)
        first = loaded.place(order[found.repeats.argmax() + 1])
        other_times = (_times(other, order) for j, other in loaded.clocks.items() if j != k)
        if cause == "written twice":
            is_copy = found.repeats & unchanged
            order = order[np.r_[True, ~is_copy]]
            within = within[~is_copy]
            notes.append(
                f"rows that repeat the {title} and the values of the row before are dropped: "
                f"{is_copy.sum():,}, the first at {first}."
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
    return order, within, coarse, notes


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


def _find_cuts(
    order: np.ndarray,
    within: np.ndarray,
    table: FrameTable,
    loaded: LoadedColumns,
    coarse: set[int],
) -> tuple[np.ndarray, list[str], list[str]]:
    """Find where the runs end. The `coarse` clocks may repeat a value within a run.

    Returns:
        For each row in `order` whether the next starts a run, the causes of the cuts within the
        groups, and a note on uneven times.
    """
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
    return is_cut, causes, notes[:1]


def _crosses(order: np.ndarray, starts: Sequence[int]) -> np.ndarray:
    """Tell for each row in `order` whether one of these `starts` parts it from the next."""
    return np.diff(np.searchsorted(starts, order, side="right")) != 0
