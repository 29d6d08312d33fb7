"""Files of features: which columns hold them, and which rows make a run."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError, InputWarning, as_template, either, option
from msm_revfix.core.periodic import PeriodicEncoder, fills_a_turn, full_turn
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import open_input
from msm_revfix.tables.feature_tables import feature_tables
from msm_revfix.tables.headers import bias_columns, names_an_energy, names_the_progress, parse_bound
from msm_revfix.tables.outliers import WildFrames, find_wild_frames
from msm_revfix.tables.runs import NO_RUN_COLUMN, load_runs, run_columns, time_columns
from msm_revfix.tables.tables import ArrayTable, Columns, FrameTable, LoadedColumns, Rows

ALL = "all"
SAME_SPACING = 0.02  # a relative difference, as time stamps are printed with few digits
_MOST_NAMED = 8
_MOST_TURNS = 5  # from zero, that an angle is likely to make if it is not wrapped
_RANGE = re.compile(r"(\d{1,7})-(\d{1,7})")


@dataclass(frozen=True)
class ColumnChoice:
    """What the user asks of every file. Columns go by number from 1, by range or by name."""

    columns: list[str] | None = None
    periodic: tuple[tuple[str, float], ...] = ()  # columns and their period, or NaN if not given
    run_column: str | None = None
    stride: int = 1


def column_choice(columns: Any, periodic: Any, run_column: Any, stride: Any) -> ColumnChoice:
    """Check the arguments of `read_features`. Text may list several columns, with commas."""
    if periodic is None or isinstance(periodic, bool | np.bool_):
        periods = [(ALL, math.nan)] if periodic else []
    elif isinstance(periodic, Mapping):
        periods = [(column_text(k, "periodic"), _given_period(k, v)) for k, v in periodic.items()]
    else:
        periods = list(map(_column_and_period, column_list(periodic, "periodic")))
    return ColumnChoice(
        None if columns is None else column_list(columns, "columns"),
        tuple(periods),
        None if run_column is None else column_text(run_column, "run_column"),
        whole_number(stride, "stride"),
    )


def column_text(column: Any, argument: str) -> str:
    """One column's name or number, as text."""
    if isinstance(column, bool) or not isinstance(column, str | Integral):
        message = f"{option(argument)} takes a column's name or its number from 1, got {column!r}."
        raise InputError(message, argument=argument, value=column)
    return str(column)


def column_list(given: Any, argument: str) -> list[str]:
    if isinstance(given, str):
        items = [item.strip() for item in given.split(",") if item.strip()]
    else:
        items = list(given) if isinstance(given, Iterable) else [given]
    if not items:
        message = f"{option(argument)} needs names or numbers of columns, such as phi,psi."
        raise InputError(message, argument=argument, value=given)
    return [column_text(item, argument) for item in items]


def _column_and_period(item: str) -> tuple[str, float]:
    column, equals, period = item.rpartition("=")
    return (column.strip(), _given_period(column, period)) if equals else (item, math.nan)


def _given_period(column: Any, given: Any) -> float:
    """NaN for None or True, which leave the period to be told from the column's range."""
    if given is None or given is True:
        return math.nan
    with suppress(ValueError):
        if 0 < (period := parse_bound(str(given).strip())) < math.inf:
            return period
    item = f"{column}={given}"
    message = f"{option('periodic', item)}: write a positive period, such as 360 or 2pi."
    raise InputError(message, argument="periodic", value=item)


@dataclass(frozen=True)
class FeatureTable:
    """The checked features of one table. Each array has one entry for each feature."""

    path: str
    values: Columns | None  # None if they are not kept in memory
    runs: list[Rows]
    titles: list[str]
    named: bool
    periods: np.ndarray  # 0 where there is none, and NaN where it is still to be found
    low: np.ndarray
    high: np.ndarray
    whole: bool  # no value has a fraction
    time_steps: list[float]
    biases: list[str]  # the columns that show that the run was biased
    times: list[np.ndarray | None] = field(default_factory=list)  # of the rows of each run
    wild: WildFrames | None = None

    def chunks(self, rows: Rows, order: list[int]) -> Iterator[np.ndarray]:
        """These rows as floats, with the features in this order."""
        assert self.values is not None
        for chunk in self.values.choose(order).chunks(rows):
            yield chunk if chunk.dtype == np.float32 else chunk.astype(np.float64, copy=False)


def holds_features(path: str) -> bool:
    """Whether a file seems to hold features: its first rows have fractions, other than times."""
    if os.path.isfile(path):  # a pipe can be read only once
        with suppress(ValueError), open_input(path) as (stream, kind):
            return any(map(_has_fractions, islice(feature_tables(path, stream, kind, None)[0], 10)))
    return False


def read_feature_tables(path: str, choice: ColumnChoice) -> tuple[list[FeatureTable], list[str]]:
    """The tables of a file, and notes on what was left out."""
    if os.path.exists(path) and not os.path.isfile(path):
        message = f"{path} is a pipe, and features may be read twice. Save it as a file."
        raise InputError(message, file=path)
    with open_input(path) as (stream, kind):
        tables, notes = feature_tables(path, stream, kind, choice.columns, choice.run_column)
        read = [_read_table(path, table, choice) for table in tables if len(table.head)]
        if not read:
            raise ValueError("it holds no frames. Leave it out.")
    return [table for table, _ in read], [*notes, *(note for _, more in read for note in more)]


def array_features(
    name: str, array: np.ndarray, choice: ColumnChoice, names: list[str] | None = None
) -> tuple[FeatureTable, list[str]]:
    """An array with a row a frame, and notes. With `names` it is read as a file with that header
    is. Without, it is one run, and by default every column is a feature."""
    if names is None:
        columns = choice.columns or [f"1-{array.shape[1]}"]
        choice = replace(choice, columns=columns, run_column=choice.run_column or NO_RUN_COLUMN)
    try:
        table, notes = _read_table(name, ArrayTable(array, names), choice)
        return table, notes if names else []
    except ValueError as error:
        facts = vars(error) if isinstance(error, InputError) else {}
        raise InputError(f"{name}: {error}", **facts) from None


@dataclass(frozen=True)
class SharedColumns:
    """One set of features for the tables of all files."""

    titles: list[str]
    orders: list[list[int]]  # for each table, where the features stand in it
    encoder: PeriodicEncoder
    middles: np.ndarray  # of each feature's range
    notes: list[str]
    warnings: list[str]


def shared_columns(tables: Sequence[FeatureTable], by_position: bool) -> SharedColumns:
    """The features of the first table. With `by_position`, others may name them differently."""
    titles = tables[0].titles
    orders = [_feature_order(table, tables[0], by_position) for table in tables]
    ordered = list(zip(tables, orders, strict=True))
    low = np.min([table.low[order] for table, order in ordered], axis=0)
    high = np.max([table.high[order] for table, order in ordered], axis=0)
    declared = np.array([table.periods[order] for table, order in ordered])
    periods = np.array(list(map(_shared_period, titles, declared.T, low, high)))
    notes = []
    if periods.any():
        found = [f"{titles[k]} (period {periods[k]:.6g})" for k in np.flatnonzero(periods)]
        notes.append(f"Periodic: {listed(found, _MOST_NAMED)}.")
    if angles := [titles[k] for k in np.flatnonzero(periods == 0) if fills_a_turn(low[k], high[k])]:
        notes.append(
            f"By their range, these may need {option('periodic')}: {listed(angles, _MOST_NAMED)}."
        )
    warnings = [
        text for each in zip(titles, periods, low, high, strict=True) for text in _odd_unit(*each)
    ]
    encoder = PeriodicEncoder(periods)
    return SharedColumns(titles, orders, encoder, (low + high) / 2, notes, warnings[:1])


def _odd_unit(title: str, period: float, low: float, high: float) -> list[str]:
    """An angle whose period is in one unit, and whose values seem to be in the other."""
    turn, is_radian = full_turn(low, high), math.isclose(period, math.tau, rel_tol=1e-2)
    if is_radian and turn == 360 and max(-low, high) > _MOST_TURNS * period:
        unit, right = "degrees", "360"
    elif period == 360 and turn == math.tau and high > low:
        unit, right = "radians", "2pi"
    else:
        return []
    text = (
        f"{title} has the period {period:.4g}, but runs from {low:.4g} to {high:.4g}, as an angle "
        f"in {unit} does. If it is one, give {option('periodic', f'{title}={right}')}."
    )
    if fills_a_turn(low, high):
        raise InputError(text, argument="periodic")
    return [text]


def _feature_order(table: FeatureTable, first: FeatureTable, by_position: bool) -> list[int]:
    names, wanted = ([title.casefold() for title in t.titles] for t in (table, first))
    named, place = table.named and first.named, {name: k for k, name in enumerate(names)}
    if named and sorted(names) == sorted(wanted) and len(place) == len(names):
        return [place[name] for name in wanted]
    if len(names) == len(wanted) and (names == wanted or by_position or not named):
        return list(range(len(names)))
    raise InputError(
        f"{table.path} has the features {listed(table.titles, _MOST_NAMED)}, but {first.path} "
        f"starts with {listed(first.titles, _MOST_NAMED)}. Choose the same ones in all with "
        f"{option('columns')}.",
        argument="columns",
        file=table.path,
    )


def _shared_period(title: str, declared: np.ndarray, low: float, high: float) -> float:
    """Each table declares a period, or 0 for none, or NaN for an angle in an unknown unit."""
    known = declared[declared > 0]
    if len(known):
        if not np.allclose(known, known[0], rtol=1e-3):
            raise InputError(f"The period of {title} differs between the files. Give it one unit.")
        return known[0]
    if not np.isnan(declared).any():
        return 0.0
    if (turn := full_turn(low, high)) is None:
        raise InputError(
            f"{title} runs from {low:g} to {high:g}, which no angle does. Give its period, as in "
            f"{option('periodic', 'NAME=400')}.",
            argument="periodic",
        )
    return turn


def spacing_warnings(spacings: list[tuple[str, float]]) -> list[InputWarning]:
    """If the times between frames differ. Each is given with its file."""
    for path, spacing in spacings:
        first_path, first = spacings[0]
        if not math.isclose(spacing, first, rel_tol=SAME_SPACING):
            where = "another part of it" if path == first_path else path
            text = (
                f"The time between frames is {first:g} in {first_path}, but {spacing:g} in "
                f"{where}. One lag then mixes different times. Thin the files to one spacing."
            )
            return [InputWarning(as_template(text), files=tuple(dict.fromkeys([first_path, path])))]
    return []


def table_warnings(tables: Sequence[FeatureTable]) -> list[InputWarning]:
    """Warnings of biased runs and of wild frames."""
    found = []
    if paths := list(dict.fromkeys(table.path for table in tables if table.biases)):
        columns = list(dict.fromkeys(name for table in tables for name in table.biases))
        text = (
            f"{listed(paths, 3)}: the column {listed(columns, 3)} holds a bias. Nothing is "
            "reweighted, so the populations and timescales are those of the biased system. For "
            "true kinetics, use unbiased runs. For reweighted free energies, use "
            f"{either('free_energy_profile', 'msm-revfix profile')}."
        )
        found.append((text, paths))
    if wild := [(table.path, frames) for table in tables if (frames := _wild(table, tables))]:
        paths = list(dict.fromkeys(path for path, _ in wild))
        others = f" There are wild frames in {listed(paths[1:], 3)} too." * (len(paths) > 1)
        text = (
            f"{paths[0]}: {wild[0][1].describe()}. One such frame spoils TICA and the clustering. "
            f"If the simulation blew up or a molecule broke there, mend or cut the run.{others}"
        )
        found.append((text, paths))
    return [InputWarning(as_template(text), files=tuple(files)) for text, files in found]


def _wild(table: FeatureTable, tables: Sequence[FeatureTable]) -> WildFrames | None:
    """The wild frames of a table, unless a sound table reaches such values too."""
    if (wild := table.wild) is not None:
        for other in tables:
            if other.wild is None and wild.title in other.titles:
                k = other.titles.index(wild.title)
                if wild.is_ordinary_in(other.low[k], other.high[k]):
                    return None
    return wild


def _has_fractions(table: FrameTable) -> bool:
    head = np.nan_to_num(table.head, posinf=0, neginf=0)
    often = 10 * np.count_nonzero(head % 1, axis=0) > len(head)
    return bool(often.any() and np.delete(often, time_columns(table)).any())


def _read_table(
    path: str, table: FrameTable, choice: ColumnChoice
) -> tuple[FeatureTable, list[str]]:
    chosen = expand_columns(table, choice.columns or [], "columns") or _default_columns(
        table, choice
    )
    runs = load_runs(table, chosen, choice.run_column, chosen=bool(choice.columns))
    places = [j for j, k in enumerate(chosen) if k not in runs.keys]
    chosen, values = [chosen[j] for j in places], runs.loaded.values.choose(places)
    titles, rows = list(map(table.title, chosen)), [run[:: choice.stride] for run in runs.rows]
    loaded = replace(runs.loaded, values=values)
    low, high, whole = _checked_range(loaded, rows, titles)
    periods, notes = _periods(table, chosen, choice), runs.notes
    if not choice.columns and (left := sorted(set(range(len(table.names))) - set(chosen))):
        notes.append(f"not taken as features: {listed(list(map(table.title, left)))}.")
    if len(runs.loaded) < len(chosen):
        notes.append("it has more features than frames. Each row must be a frame.")
    named = all(table.names[k] for k in chosen)
    biases = [table.names[k] for k in biased_columns(table)]
    found = FeatureTable(
        path, values, rows, titles, named, periods, low, high, whole, runs.steps, biases
    )
    wild = find_wild_frames(loaded, rows, titles, low, high)
    return replace(found, times=list(map(runs.times, rows)), wild=wild), notes


def biased_columns(table: FrameTable) -> list[int]:
    """Those that only a biased run has."""
    if (dialect := table.dialect) is None:
        return bias_columns(table.names)
    pushed = [k for k in dialect.applied_forces if np.nan_to_num(table.head[:, k]).any()]
    return sorted({*bias_columns(table.names), *dialect.biases}) or pushed


def expand_columns(table: FrameTable, columns: list[str], argument: str) -> list[int]:
    found: list[int] = []
    for column in columns:
        ends = None if column in table.names else _RANGE.fullmatch(column)
        if table.dialect and column in table.dialect.vectors:
            found += table.dialect.vectors[column]
        elif ends and int(ends[1]) <= int(ends[2]):
            found += range(table.find(ends[1], argument), table.find(ends[2], argument) + 1)
        else:
            found.append(table.find(column, argument))
    return list(dict.fromkeys(found))


def _default_columns(table: FrameTable, choice: ColumnChoice) -> list[int]:
    """Every column that may be a coordinate. Energies are taken only if there is no such column."""
    if table.dialect and table.dialect.objection:
        raise InputError(
            f"{table.dialect.objection} To read it as it is, choose features with "
            f"{option('columns')}.",
            argument="columns",
        )
    excluded = {*time_columns(table), *run_columns(table, choice.run_column), *table.text_columns}
    excluded.update(biased_columns(table), table.dialect.derived if table.dialect else ())
    columns = [
        k for k, name in enumerate(table.names) if not (k in excluded or names_the_progress(name))
    ]
    if not columns:
        raise InputError(
            f"it holds only times, runs, biases or words. Choose with {option('columns')}.",
            argument="columns",
        )
    if table.dialect and table.dialect.only_energies:
        return columns
    return [k for k in columns if not names_an_energy(table.names[k])] or columns


def _periods(table: FrameTable, chosen: list[int], choice: ColumnChoice) -> np.ndarray:
    periods = table.periods()
    for column, period in choice.periodic:
        for k in chosen if column == ALL else expand_columns(table, [column], "periodic"):
            if k not in chosen:
                message = f"{option('periodic')} names {table.title(k)}, which is not a feature."
                raise InputError(message, argument="periodic", value=column)
            periods[k] = periods.get(k, period) if np.isnan(period) else period
    return np.array([periods.get(k, 0.0) for k in chosen])


def _checked_range(
    loaded: LoadedColumns, runs: list[Rows], titles: list[str]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each feature's minimum and maximum, which must be finite, and whether all are integers."""
    low, high, whole = np.full(len(titles), np.inf), np.full(len(titles), -np.inf), True
    for rows in runs:
        done = 0
        for chunk in loaded.values.chunks(rows):
            if not np.isfinite(chunk).all():
                row, column = np.argwhere(~np.isfinite(chunk))[0]
                fault = "NaN" if np.isnan(chunk[row, column]) else "infinity"
                raise ValueError(
                    f"{loaded.place(rows[done + row])} has {fault} in {titles[column]}. If the "
                    f"simulation blew up there, cut the file; or choose others with "
                    f"{option('columns')}."
                )
            low, high = np.minimum(low, chunk.min(axis=0)), np.maximum(high, chunk.max(axis=0))
            whole = whole and not np.any(chunk % 1)
            done += len(chunk)
    return low, high, whole
