"""Telling apart the runs of a long table, by its run and time columns and its marks."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from msm_revfix.io.clocks import (
    clock_columns,
    counts_dwell,
    even_share,
    find_turns,
    time_steps,
    usual_step,
)
from msm_revfix.io.headers import names_a_clock, names_a_run
from msm_revfix.io.run_guesses import filled_down, guess_key, possible_keys
from msm_revfix.io.tables import Loaded, Rows, Table

NO_RUN_COLUMN = "none"


@dataclass(frozen=True)
class Runs:
    loaded: Loaded
    rows: list[Rows]
    keys: list[int]  # the columns that name the runs
    notes: list[str]
    steps: list[float]  # of the time column


def key_columns(table: Table, run_column: str | None) -> list[int]:
    """The run column that the user gave, or else those with the name or the turns of one."""
    if run_column is None:
        named = [k for k, name in enumerate(table.names) if names_a_run(name) and table.is_whole(k)]
        return [turns.key] if not named and (turns := find_turns(table)) else named
    return [] if run_column == NO_RUN_COLUMN else [table.find(run_column)]


def load_runs(table: Table, values: list[int], run_column: str | None, chosen: bool) -> Runs:
    """Load the columns `values`, and find the runs. Columns `chosen` by the user part none."""
    if run_column == NO_RUN_COLUMN:
        loaded = table.load(values, [], [])
        return Runs(loaded, [range(len(loaded))], [], [], [])
    keys = key_columns(table, run_column)
    if run_column is not None and keys[0] in values:
        raise ValueError(f"{table.title(keys[0])} cannot hold both the data and the runs.")
    keys = [k for k in keys if k not in values]
    data = {k for k in values if len(values) == 1 or not names_a_clock(table.names[k])}
    clocks = [k for k in clock_columns(table) if k not in keys and k not in data]
    guesses = [] if keys else possible_keys(table, values, clocks, chosen)
    loaded = _without_dwell_times(table, table.load(values, clocks, keys or guesses))
    doubts: list[str] = []
    if guesses:
        keys, doubts = guess_key(table, loaded, guesses)
    elif run_column is None:  # a remark such as "# trajectory data" is no header
        keys = [k for k in keys if _can_name_runs(loaded.keys[k])]
    groups = _groups([loaded.keys[k] for k in keys], len(loaded))
    rows, causes, notes = _cut(groups, table, loaded)
    if len(groups) > 1:
        sure = run_column is not None or names_a_run(table.names[keys[0]])
        doubt = "" if sure else f" (--run-column {NO_RUN_COLUMN} joins them)"
        causes.insert(0, f"by {' and '.join(map(table.title, keys))}{doubt}")
    if len(rows) > (len(groups) if run_column else 1):
        notes.insert(0, f"it is read as {len(rows):,} runs, cut {' and '.join(causes)}.")
    return Runs(loaded, rows, keys, notes + doubts, time_steps(table, loaded, rows))


def _without_dwell_times(table: Table, loaded: Loaded) -> Loaded:
    """A cut wherever the time in a state starts again would leave no transition."""
    clocks = {
        k: clock
        for k, clock in loaded.clocks.items()
        if names_a_clock(table.names[k]) or not counts_dwell(clock, loaded)
    }
    return replace(loaded, clocks=clocks)


def _can_name_runs(key: np.ndarray) -> bool:
    key = filled_down(key)
    return not np.any(key % 1) and len(np.unique(key)) < 0.9 * len(key)


def _groups(keys: list[np.ndarray], n_rows: int) -> list[Rows]:
    """The rows of each value of the keys, in the order of their first rows."""
    if not keys or not n_rows:
        return [range(n_rows)]
    filled = np.array([filled_down(key) for key in keys])
    order = np.lexsort(filled)
    groups = np.split(order, np.flatnonzero(np.diff(filled[:, order]).any(axis=0)) + 1)
    groups.sort(key=lambda rows: rows[0])
    return [range(g[0], g[-1] + 1) if g[-1] - g[0] < len(g) else g for g in groups]


def _cut(
    groups: list[Rows], table: Table, loaded: Loaded
) -> tuple[list[Rows], list[str], list[str]]:
    """The runs within the groups, the reasons for the cuts, and doubts."""
    if not loaded.clocks and not loaded.marks:
        return groups, [], []
    order = np.concatenate(
        [np.arange(g.start, g.stop) if isinstance(g, range) else g for g in groups]
    )
    bounds = np.cumsum([0, *map(len, groups)])
    within = np.ones(max(len(order) - 1, 0), dtype=bool)  # one entry for each row and the next
    within[bounds[1:-1] - 1] = False
    cuts: dict[str, np.ndarray] = {}
    notes, steady = [], []
    for k, clock in loaded.clocks.items():
        steps = np.diff(np.where(np.isfinite(clock), clock, np.nan)[order])
        if (found := _read_clock(steps, within)) is not None:
            cuts[f"where {table.title(k)} starts again"], uneven = found
            steady.append(~uneven)
            if len(odd := np.flatnonzero(uneven)):
                notes.append(
                    f"{table.title(k)} does not step evenly, first at "
                    f"{loaded.place(order[odd[0] + 1])}. Rows are taken as evenly spaced frames; "
                    "if they are of several runs, give --run-column."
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


def _read_clock(steps: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The steps at which a clock starts again, and the other uneven ones. None if it is none."""
    inner = steps[within]
    usual = usual_step(inner)
    if np.isnan(usual) or (3 * np.sum(inner < 0) > np.sum(inner > 0) and even_share(inner) < 0.5):
        return None
    # A restart repeats one time. Times that are printed with too few digits repeat all along.
    repeats = np.count_nonzero(inner == 0) <= max(len(inner) // 10, 1)
    again = (steps < 0) | ((steps == 0) & repeats)
    return again, within & ~again & (np.abs(steps - usual) > 0.5 * usual)


def _crosses(order: np.ndarray, loaded: Loaded, kind: str) -> np.ndarray:
    """Whether such a mark stands between each row in `order` and the next."""
    marked = [row for row, mark in loaded.marks.items() if mark == kind]
    if not marked:
        return np.zeros(len(order[1:]), dtype=bool)
    return np.diff(np.searchsorted(marked, order, side="right")) != 0
