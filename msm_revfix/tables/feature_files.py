"""Files of features: which columns hold them, and which rows make a run."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError, InputWarning, as_template, either, option
from msm_revfix.core.periodic import PeriodicEncoder, fills_a_turn, full_turn
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import open_input
from msm_revfix.core.units import same_spacing
from msm_revfix.tables.feature_tables import feature_tables
from msm_revfix.tables.headers import bias_columns, names_an_energy, names_the_progress, parse_bound
from msm_revfix.tables.outliers import Outliers, find_outliers
from msm_revfix.tables.runs import NO_RUN_COLUMN, load_runs, run_columns, time_columns
from msm_revfix.tables.tables import ArrayTable, Columns, FrameTable, LoadedColumns, Rows

# Among the periodic columns, this word stands for every feature.
ALL = "all"
# The most features that a message lists, so that it stays short.
_MOST_NAMED = 8
# An angle that is not wrapped is unlikely to be more turns than this from zero.
_MOST_TURNS = 5
# A range of columns, such as 2-5.
_RANGE = re.compile(r"(\d{1,7})-(\d{1,7})")


@dataclass(frozen=True)
class ColumnChoice:
    """What the user asks of every file. Columns go by number from 1, by range or by name."""

    columns: list[str] | None = None
    periodic: tuple[tuple[str, float], ...] = ()  # Each column with its period, or with NaN.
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
    """Check one column's name or number, and return it as text."""
    if isinstance(column, bool) or not isinstance(column, str | Integral):
        message = f"{option(argument)} takes a column's name or its number from 1, got {column!r}."
        raise InputError(message, argument=argument, value=column)
    return str(column)


def column_list(given: Any, argument: str) -> list[str]:
    """Check one column, a list of them or text with commas, and return a list of texts."""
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
    """Check a period. None and True give NaN, which leaves it to be told from the range."""
    if given is None or given is True:
        return math.nan
    with suppress(ValueError):
        period = parse_bound(str(given).strip())
        if 0 < period < math.inf:
            return period
    item = f"{column}={given}"
    message = f"{option('periodic', item)}: write a positive period, such as 360 or 2pi."
    raise InputError(message, argument="periodic", value=item)


@dataclass(frozen=True)
class FeatureTable:
    """The checked features of one table.

    Attributes:
        path: the file, or what to call the array.
        values: the features, or None if they are not kept in memory.
        runs: the rows of each run.
        titles: what a message calls each feature.
        named: whether the file names every feature.
        periods: that of each feature, 0 if it has none, and NaN if it is still to be found.
        low, high: the range of each feature.
        whole: whether no value has a fraction.
        time_steps: the times between rows, if a column gives them.
        biases: the columns that show that the run was biased.
        times: the time stamps of each run, or None.
        outliers: the outliers, if there are any.
    """

    path: str
    values: Columns | None
    runs: list[Rows]
    titles: list[str]
    named: bool
    periods: np.ndarray
    low: np.ndarray
    high: np.ndarray
    whole: bool
    time_steps: list[float]
    biases: list[str]
    times: list[np.ndarray | None]
    outliers: Outliers | None

    def chunks(self, rows: Rows, order: list[int]) -> Iterator[np.ndarray]:
        """Yield these rows as floats, with the features in this order."""
        assert self.values is not None
        for _, chunk in self.values.choose(order).chunks(rows):
            yield chunk if chunk.dtype == np.float32 else chunk.astype(np.float64, copy=False)


def holds_features(path: str) -> bool:
    """Tell whether a file seems to hold features: its first rows have fractions besides times."""
    if os.path.isfile(path):  # A pipe can be read only once.
        with suppress(ValueError), open_input(path) as (stream, kind):
            tables, _ = feature_tables(path, stream, kind, None)
            return any(map(_has_fractions, islice(tables, 10)))
    return False


def read_feature_tables(path: str, choice: ColumnChoice) -> tuple[list[FeatureTable], list[str]]:
    """Read the tables of a file, with notes on what was left out."""
    if os.path.exists(path) and not os.path.isfile(path):
        message = f"{path} is a pipe, and features may be read twice. Save it as a file."
        raise InputError(message, file=path)
    with open_input(path) as (stream, kind):
        tables, notes = feature_tables(path, stream, kind, choice.columns, choice.run_column)
        found = []
        for table in tables:
            if len(table.head):
                features, more = _read_table(path, table, choice)
                found.append(features)
                notes += more
        if not found:
            raise ValueError("it holds no frames. Leave it out.")
    return found, notes


def array_features(
    name: str, array: np.ndarray, choice: ColumnChoice, names: list[str] | None = None
) -> tuple[FeatureTable, list[str]]:
    """Check an array with a row for each frame, and return its features and notes.

    With `names` it is read as a file with that header is. Without, it is one run, and by default
    every column is a feature.
    """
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
    """The features that the tables of all files have in common."""

    titles: list[str]
    orders: list[list[int]]  # For each table, where the features stand in it.
    encoder: PeriodicEncoder
    middles: np.ndarray  # The middle of each feature's range.
    notes: list[str]
    warnings: list[str]


def shared_columns(tables: Sequence[FeatureTable], by_position: bool) -> SharedColumns:
    """Match the features to the first table's. With `by_position`, their names may differ."""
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
    angles = [titles[k] for k in np.flatnonzero(periods == 0) if fills_a_turn(low[k], high[k])]
    if angles:
        notes.append(
            f"By their range, these may need {option('periodic')}: {listed(angles, _MOST_NAMED)}."
        )
    warnings = list(filter(None, map(_doubt_about_unit, titles, periods, low, high)))
    encoder = PeriodicEncoder(periods)
    return SharedColumns(titles, orders, encoder, (low + high) / 2, notes, warnings[:1])


def _doubt_about_unit(title: str, period: float, low: float, high: float) -> str | None:
    """Warn of an angle whose period is in one unit, and whose values seem to be in the other.

    If the values fill a whole turn in the other unit, there is no doubt, and it is an error.
    """
    turn = full_turn(low, high)
    is_radian = math.isclose(period, math.tau, rel_tol=1e-2)
    if is_radian and turn == 360 and max(-low, high) > _MOST_TURNS * period:
        unit, right = "degrees", "360"
    elif period == 360 and turn == math.tau and high > low:
        unit, right = "radians", "2pi"
    else:
        return None
    text = (
        f"{title} has the period {period:.4g}, but runs from {low:.4g} to {high:.4g}, as an angle "
        f"in {unit} does. If it is one, give {option('periodic', f'{title}={right}')}."
    )
    if fills_a_turn(low, high):
        raise InputError(text, argument="periodic")
    return text


def _feature_order(table: FeatureTable, first: FeatureTable, by_position: bool) -> list[int]:
    """Find where each feature of the `first` table stands in this one."""
    names = list(map(str.casefold, table.titles))
    wanted = list(map(str.casefold, first.titles))
    named = table.named and first.named
    place = {name: k for k, name in enumerate(names)}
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
    """Settle a period. Each table declares one, or 0 for none, or NaN for an unknown unit."""
    known = declared[declared > 0]
    if len(known):
        if not np.allclose(known, known[0], rtol=1e-3):
            raise InputError(f"The period of {title} differs between the files. Give it one unit.")
        return known[0]
    if not np.isnan(declared).any():
        return 0.0
    turn = full_turn(low, high)
    if turn is None:
        raise InputError(
            f"{title} runs from {low:g} to {high:g}, which no angle does. Give its period, as in "
            f"{option('periodic', 'NAME=400')}.",
            argument="periodic",
        )
    return turn


def spacing_warnings(spacings: list[tuple[str, float]]) -> list[InputWarning]:
    """Warn if the times between frames differ. Each is given after its file."""
    for path, spacing in spacings:
        first_path, first = spacings[0]
        if not same_spacing(spacing, first):
            where = "another part of it" if path == first_path else path
            text = (
                f"The time between frames is {first:g} in {first_path}, but {spacing:g} in "
                f"{where}. One lag then mixes different times. Thin the files to one spacing."
            )
            return [InputWarning(as_template(text), files=tuple(dict.fromkeys([first_path, path])))]
    return []


def table_warnings(tables: Sequence[FeatureTable]) -> list[InputWarning]:
    """Warn of biased runs and of outliers."""
    warnings = []
    if paths := list(dict.fromkeys(table.path for table in tables if table.biases)):
        columns = list(dict.fromkeys(name for table in tables for name in table.biases))
        text = (
            f"{listed(paths, 3)}: the column {listed(columns, 3)} holds a bias. Nothing is "
            "reweighted, so the populations and timescales are those of the biased system. For "
            "true kinetics, use unbiased runs. For reweighted free energies, use "
            f"{either('free_energy_profile', 'msm-revfix profile')}."
        )
        warnings.append(InputWarning(as_template(text), files=tuple(paths)))
    outliers: dict[str, Outliers] = {}
    for table in tables:
        if table.outliers and not _is_reached(table.outliers, tables):
            outliers.setdefault(table.path, table.outliers)
    if outliers:
        first, *others = outliers
        text = (
            f"{first}: {outliers[first].describe()}. One such frame spoils TICA and the "
            "clustering. If the simulation blew up or a molecule broke there, mend or cut the run."
        )
        if others:
            text += f" There are outliers in {listed(others, 3)} too."
        warnings.append(InputWarning(as_template(text), files=tuple(outliers)))
    return warnings


def _is_reached(outliers: Outliers, tables: Sequence[FeatureTable]) -> bool:
    """Tell whether a table without outliers goes about as far, as it does for a rare state."""
    for table in tables:
        if table.outliers is None and outliers.title in table.titles:
            k = table.titles.index(outliers.title)
            reach = max(table.high[k] - outliers.middle, outliers.middle - table.low[k])
            if outliers.distance < 2 * reach:
                return True
    return False


def _has_fractions(table: FrameTable) -> bool:
    """Tell whether a column other than a time has a fraction in over a tenth of the first rows."""
    head = np.nan_to_num(table.head, posinf=0, neginf=0)
    often = 10 * np.count_nonzero(head % 1, axis=0) > len(head)
    return bool(often.any() and np.delete(often, time_columns(table)).any())


def _read_table(
    path: str, table: FrameTable, choice: ColumnChoice
) -> tuple[FeatureTable, list[str]]:
    """Choose, load and check the features of one table, and return them with notes."""
    if choice.columns:
        chosen = expand_columns(table, choice.columns, "columns")
    else:
        chosen = _default_columns(table, choice)
    runs = load_runs(table, chosen, choice.run_column, chosen=bool(choice.columns))
    # A column may prove to name the runs only once it is loaded.
    places = [j for j, k in enumerate(chosen) if k not in runs.keys]
    chosen = [chosen[j] for j in places]
    loaded = replace(runs.loaded, values=runs.loaded.values.choose(places))
    titles = list(map(table.title, chosen))
    rows = [run[:: choice.stride] for run in runs.rows]
    low, high, whole = _checked_range(loaded, rows, titles)

    notes = runs.notes
    left_out = sorted(set(range(len(table.names))) - set(chosen))
    if left_out and not choice.columns:
        notes.append(f"not taken as features: {listed(list(map(table.title, left_out)))}.")
    if len(loaded) < len(chosen):
        notes.append("it has more features than frames. Each row must be a frame.")
    features = FeatureTable(
        path=path,
        values=loaded.values,
        runs=rows,
        titles=titles,
        named=all(table.names[k] for k in chosen),
        periods=_periods(table, chosen, choice),
        low=low,
        high=high,
        whole=whole,
        time_steps=runs.steps,
        biases=[table.names[k] for k in biased_columns(table)],
        times=list(map(runs.times, rows)),
        outliers=find_outliers(loaded, rows, titles, low, high),
    )
    return features, notes


def biased_columns(table: FrameTable) -> list[int]:
    """Find the columns that only a biased run has."""
    dialect = table.dialect
    if dialect is None:
        return bias_columns(table.names)
    pushed = [k for k in dialect.applied_forces if np.nan_to_num(table.head[:, k]).any()]
    return sorted({*bias_columns(table.names), *dialect.biases}) or pushed


def expand_columns(table: FrameTable, columns: list[str], argument: str) -> list[int]:
    """Find the indices of columns that `argument` gives by number, range, name or vector."""
    found: list[int] = []
    for column in columns:
        span = None if column in table.names else _RANGE.fullmatch(column)
        if table.dialect and column in table.dialect.vectors:
            found += table.dialect.vectors[column]
        elif span and int(span[1]) <= int(span[2]):
            found += range(table.find(span[1], argument), table.find(span[2], argument) + 1)
        else:
            found.append(table.find(column, argument))
    return list(dict.fromkeys(found))


def _default_columns(table: FrameTable, choice: ColumnChoice) -> list[int]:
    """Take every column that may be a coordinate, and energies only if there is no other."""
    if table.dialect and table.dialect.objection:
        raise InputError(
            f"{table.dialect.objection} To read it as it is, choose features with "
            f"{option('columns')}.",
            argument="columns",
        )
    excluded = {*time_columns(table), *run_columns(table, choice.run_column), *table.text_columns}
    if table.may_be_decimals and not excluded:
        raise InputError(
            "each line may be one number with a decimal comma, or two whole numbers. For one "
            f"feature, save it with decimal points. For two, give {option('columns', '1,2')}.",
            argument="columns",
        )
    excluded.update(biased_columns(table), table.dialect.derived if table.dialect else ())
    columns = [
        k for k, name in enumerate(table.names) if not (k in excluded or names_the_progress(name))
    ]
    if not columns:
        raise InputError(
            f"it holds only times, runs, biases or words. Choose with {option('columns')}.",
            argument="columns",
        )
    if table.dialect and table.dialect.title.lower() == "gromacs energies":
        return columns  # All are energies, whatever they are called.
    return [k for k in columns if not names_an_energy(table.names[k])] or columns


def _periods(table: FrameTable, chosen: list[int], choice: ColumnChoice) -> np.ndarray:
    """Return the period of each feature. One that the user gives overrides that of the file."""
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
    """Return the range of each feature, which must be finite, and whether all are integers."""
    low = np.full(len(titles), np.inf)
    high = -low
    whole = True
    for rows, chunk in loaded.values.chunks(*runs):
        if not np.isfinite(chunk).all():
            row, column = np.argwhere(~np.isfinite(chunk))[0]
            fault = "NaN" if np.isnan(chunk[row, column]) else "infinity"
            raise ValueError(
                f"{loaded.place(rows[row])} has {fault} in {titles[column]}. If the simulation "
                f"blew up there, cut the file; or choose others with {option('columns')}."
            )
        low = np.minimum(low, chunk.min(axis=0))
        high = np.maximum(high, chunk.max(axis=0))
        whole = whole and np.array_equal(chunk, np.trunc(chunk))
    return low, high, whole
