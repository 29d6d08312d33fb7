"""Whether a column without a telling name holds the runs of a table."""

import numpy as np

from msm_revfix.io.clocks import LEAST_ROWS
from msm_revfix.io.headers import names_a_label
from msm_revfix.io.tables import Loaded, Table

_ROUNDED_TIME = 1e6  # from here on, the format %g prints a time in steps of 10


def possible_keys(table: Table, values: list[int], clocks: list[int], chosen: bool) -> list[int]:
    """Where runs may be named without a telling header: the first column, or the first of words."""
    stands_out = 0 not in values or not (chosen or table.is_whole(values))
    first = [0] if stands_out and table.is_whole(0) else []
    found = dict.fromkeys([*first, *table.worded[:1]])
    return [k for k in found if k not in clocks and not names_a_label(table.names[k])]


def guess_key(table: Table, loaded: Loaded, columns: list[int]) -> tuple[list[int], list[str]]:
    """The first of the columns that names runs, if any does; or else notes on those that might."""
    notes = []
    for k in columns:
        key = filled_down(loaded.keys[k])
        starts = np.flatnonzero(np.diff(key)) + 1
        if not _has_stretches(key, starts, loaded):
            continue
        in_order = k == 0 and (k in table.worded or np.all(np.diff(key) >= 0))
        if not _follows_states(loaded, starts, bool(in_order)):
            return [k], []
        notes.append(
            f"{table.title(k)} follows the states, and cuts no run. If it does name the runs, give "
            f"--run-column {k + 1}."
        )
    return [], notes


def filled_down(key: np.ndarray) -> np.ndarray:
    """A spreadsheet may name a run only in its first row."""
    known = ~np.isnan(key)
    if known.all() or not known.any():
        return np.nan_to_num(key)
    return key[np.maximum.accumulate(np.where(known, np.arange(len(key)), known.argmax()))]


def _has_stretches(key: np.ndarray, starts: np.ndarray, loaded: Loaded) -> bool:
    """Whether a key stays level for long, never takes a value again, and no time goes on."""
    if not 0 < len(starts) < len(key) / LEAST_ROWS or np.any(key[starts] % 1):
        return False
    goes_on = [np.all(clock[starts] > clock[starts - 1]) for clock in loaded.clocks.values()]
    levels = key[np.r_[0, starts]]
    is_time = levels.min() >= _ROUNDED_TIME and not np.any(levels % 10)
    return len(np.unique(levels)) == len(levels) and not (is_time or (goes_on and all(goes_on)))


def _follows_states(loaded: Loaded, starts: np.ndarray, in_order: bool) -> bool:
    """Whether the stretches are visits to one state each, or share no state, as macrostates do.

    Runs that are trapped share no state either, so stretches `in_order` are taken for those.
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
