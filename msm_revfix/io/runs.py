"""Telling apart the runs of a long table, by its run and time columns and its marks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msm_revfix.io.headers import names_a_clock, names_a_run
from msm_revfix.io.tables import Loaded, Rows, Table

NO_RUN_COLUMN = "none"
_LEAST_ROWS = 5  # to tell a column's meaning from its numbers alone


@dataclass(frozen=True)
class Runs:
    loaded: Loaded
    rows: list[Rows]
    keys: list[int]  # the columns that name the runs
    notes: list[str]
    step: float | None = None  # of the time column


def clock_columns(table: Table) -> list[int]:
    """The columns of times or frame numbers, by their names or their even steps."""
    named = [k for k, name in enumerate(table.names) if names_a_clock(name)]
    steps = np.diff(np.nan_to_num(table.head, nan=0.0, posinf=0.0, neginf=0.0), axis=0)
    if len(table.head) < _LEAST_ROWS:
        return named
    found = []
    for k in np.flatnonzero((steps > 0).mean(axis=0) >= 0.7).tolist():
        only_rises = k == 0 and len(steps) >= 100 and np.all(steps[:, k] > 0)
        # Beside a column that is called time, only a counter is another clock.
        may_be = not names_a_run(table.names[k]) and (not named or _is_whole(table, k))
        if may_be and (only_rises or _even_share(steps[:, k]) >= 0.7):
            found.append(k)
    return sorted({*named, *found})


def key_columns(table: Table, run_column: str | None) -> list[int]:
    """The run column that the user gave, or else those with the name of one."""
    if run_column is None:
        return [
            k for k, name in enumerate(table.names) if names_a_run(name) and _is_whole(table, k)
        ]
    return [] if run_column == NO_RUN_COLUMN else [table.find(run_column)]


def load_runs(table: Table, values: list[int], run_column: str | None, chosen: bool) -> Runs:
    """Load the columns `values`, and find the runs. Columns `chosen` by the user part none."""
    if run_column == NO_RUN_COLUMN:
        loaded = table.load(values, [], [])
        return Runs(loaded, [range(len(loaded))], [], [])
    keys = key_columns(table, run_column)
    if run_column is not None and keys[0] in values:
        raise ValueError(f"{table.title(keys[0])} cannot hold both the data and the runs.")
    keys = [k for k in keys if k not in values]
    data = {k for k in values if len(values) == 1 or not names_a_clock(table.names[k])}
    clocks = [k for k in clock_columns(table) if k not in keys and k not in data]
    stands_out = 0 not in values or not (chosen or _is_whole(table, values))
    guess = not keys and 0 not in clocks and stands_out and _is_whole(table, 0)
    loaded = table.load(values, clocks, [0] if guess else keys)
    if guess:
        keys = [0] if _numbers_runs(loaded) else []
    elif run_column is None:  # a remark such as "# trajectory data" is no header
        keys = [k for k in keys if _can_name_runs(loaded.keys[k])]
    groups = _groups([loaded.keys[k] for k in keys], len(loaded))
    rows, causes, notes = _cut(groups, table, loaded)
    if len(groups) > 1:
        doubt = f" (--run-column {NO_RUN_COLUMN} joins them)" * guess
        causes.insert(0, f"by {' and '.join(map(table.title, keys))}{doubt}")
    if len(rows) > (len(groups) if run_column else 1):
        notes.insert(0, f"it is read as {len(rows):,} runs, cut {' and '.join(causes)}.")
    return Runs(loaded, rows, keys, notes, _time_step(table, loaded, rows))


def _time_step(table: Table, loaded: Loaded, runs: list[Rows]) -> float | None:
    """A column that only counts the rows tells nothing of the time between them."""
    for k, clock in loaded.clocks.items():
        step = _usual_step(
            np.diff(np.nan_to_num(clock[np.asarray(max(runs, key=len)[:1000], int)]))
        )
        if step > 0 and (step != 1 or table.names[k].lower().startswith("t")):
            return step
    return None


def _is_whole(table: Table, columns: int | list[int]) -> bool:
    return not np.any(np.nan_to_num(table.head[:, columns]) % 1)


def _usual_step(steps: np.ndarray) -> float:
    forward = steps[steps > 0][:10_000]
    return float(np.median(forward)) if len(forward) else np.nan


def _even_share(steps: np.ndarray) -> float:
    usual = _usual_step(steps)
    return float(np.mean(np.abs(steps - usual) <= 0.02 * usual))


def _filled_down(key: np.ndarray) -> np.ndarray:
    """A spreadsheet may name a run only in its first row."""
    known = ~np.isnan(key)
    if known.all() or not known.any():
        return np.nan_to_num(key)
    return key[np.maximum.accumulate(np.where(known, np.arange(len(key)), known.argmax()))]


def _can_name_runs(key: np.ndarray) -> bool:
    key = _filled_down(key)
    return not np.any(key % 1) and len(np.unique(key)) < 0.9 * len(key)


def _numbers_runs(loaded: Loaded) -> bool:
    """Whether the first column stays level for long stretches, and never takes a value again."""
    key = _filled_down(loaded.keys[0])
    starts = np.flatnonzero(np.diff(key)) + 1
    if not 0 < len(starts) < len(key) / _LEAST_ROWS or np.any(key[starts] % 1):
        return False
    goes_on = [np.all(clock[starts] > clock[starts - 1]) for clock in loaded.clocks.values()]
    return len(np.unique(key[np.r_[0, starts]])) > len(starts) and not (goes_on and all(goes_on))


def _groups(keys: list[np.ndarray], n_rows: int) -> list[Rows]:
    """The rows of each value of the keys, in the order of their first rows."""
    if not keys or not n_rows:
        return [range(n_rows)]
    filled = np.array([_filled_down(key) for key in keys])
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
    usual = _usual_step(inner)
    if np.isnan(usual) or (3 * np.sum(inner < 0) > np.sum(inner > 0) and _even_share(inner) < 0.5):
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
