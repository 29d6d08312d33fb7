"""One set of features for the tables of all files: their order, periods and ranges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msm_revfix.io.feature_files import FeatureTable
from msm_revfix.trajectories.states.periodic import PeriodicEncoder, fills_a_turn, full_turn


@dataclass(frozen=True)
class SharedColumns:
    titles: list[str]
    orders: list[list[int]]  # for each table, where the features stand in it
    circles: PeriodicEncoder
    middles: np.ndarray
    notes: list[str]


def shared_columns(tables: Sequence[FeatureTable], by_position: bool) -> SharedColumns:
    """The features of the first table. With `by_position`, others may name them differently."""
    titles = tables[0].titles
    orders = [_order(table, tables[0], by_position) for table in tables]
    ordered = list(zip(tables, orders, strict=True))
    low = np.min([table.low[order] for table, order in ordered], axis=0)
    high = np.max([table.high[order] for table, order in ordered], axis=0)
    declared = np.array([table.periods[order] for table, order in ordered])
    periods = np.array(list(map(_period, titles, declared.T, low, high)))
    notes = []
    if periods.any():
        found = [f"{titles[k]} (period {periods[k]:.6g})" for k in np.flatnonzero(periods)]
        notes.append(f"Periodic: {listed(found)}.")
    if angles := [titles[k] for k in np.flatnonzero(periods == 0) if fills_a_turn(low[k], high[k])]:
        notes.append(f"By their range, these may need --periodic: {listed(angles)}.")
    return SharedColumns(titles, orders, PeriodicEncoder(periods), (low + high) / 2, notes)


def listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _order(table: FeatureTable, first: FeatureTable, by_position: bool) -> list[int]:
    names, wanted = ([title.casefold() for title in t.titles] for t in (table, first))
    named, place = table.named and first.named, {name: k for k, name in enumerate(names)}
    if named and sorted(names) == sorted(wanted) and len(place) == len(names):
        return [place[name] for name in wanted]
    if len(names) == len(wanted) and (names == wanted or by_position or not named):
        return list(range(len(names)))
    raise ValueError(
        f"{table.path} has the features {listed(table.titles)}, but {first.path} starts with "
        f"{listed(first.titles)}. Choose the same ones in all with --columns."
    )


def _period(title: str, declared: np.ndarray, low: float, high: float) -> float:
    """From what each table declares: a period, 0 for none, or NaN for that of an angle."""
    known = declared[declared > 0]
    if len(known):
        if not np.allclose(known, known[0], rtol=1e-3):
            raise ValueError(f"The period of {title} differs between the files. Give it one unit.")
        return known[0]
    if not np.isnan(declared).any():
        return 0.0
    if (turn := full_turn(low, high)) is None:
        raise ValueError(
            f"{title} runs from {low:g} to {high:g}, which no angle does. Give its period, as in "
            "--periodic NAME=400."
        )
    return turn
