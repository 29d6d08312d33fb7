"""The frames of biased runs, and reading those that print the bias to weight them by."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.biased.bias_checks import apart_warnings, fixed_bias_warnings
from msm_revfix.biased.bias_terms import Kind, Term, choose_bias, is_colvars, restraint_settings
from msm_revfix.biased.series_files import (
    FileSeries,
    Run,
    SeriesSource,
    as_asked,
    read_series,
    shared_coordinates,
    whole_runs,
    with_periodic,
)
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parts import Stretch, place_of
from msm_revfix.core.printing import listed
from msm_revfix.dataset.input_files import repeated_files
from msm_revfix.md.topology import is_path
from msm_revfix.tables.feature_files import ColumnChoice
from msm_revfix.tables.tables import FrameTable

_FEWEST_FRAMES = 10
_MOST_VARIABLES = 40
_ADAPTIVE = (Kind.METADYNAMICS, Kind.OPES)
_TOTAL = ""  # the name of the whole bias, which no column has
_COLVARS_UNIT = (
    "Colvars prints energies in the unit of its engine: kcal/mol under NAMD, and kJ/mol under "
    "GROMACS. Say which with {}."
)


@dataclass(frozen=True, eq=False)
class BiasedFrames:
    """What was read, with an array for each window or run.

    Attributes:
        named: whether the files name the columns.
        numbers: of the columns in the first file, from 1.
        shown: the columns that a profile is along by default.
        judged: those whose correlation in time matters most, first.
    """

    arrays: list[np.ndarray]
    origins: list[list[Stretch]]
    names: list[str]
    named: bool
    periods: np.ndarray
    numbers: list[int]
    shown: list[int]
    judged: list[int]
    files: list[str]
    notes: list[str]
    warnings: list[str]

    @property
    def sources(self) -> list[str]:
        return [run[0].file for run in self.origins]

    def __post_init__(self) -> None:
        for source, array in zip(self.sources, self.arrays, strict=True):
            if len(array) < _FEWEST_FRAMES:
                raise InputError(
                    f"{source} gives a run of only {len(array)} frames, and {_FEWEST_FRAMES} are "
                    f"needed. Leave it out, or lower {option('stride')} or {option('discard')}.",
                    file=source,
                )


def finite(table: FrameTable, columns: list[int]) -> list[int]:
    """Those that begin with numbers."""
    return [k for k in columns if np.isfinite(table.head[:, k]).all()]


def moving_setting(run: Run, table: FrameTable) -> str:
    """What is wrong if the centre or the force constant of a restraint changes within the run."""
    for name in map(table.title, restraint_settings(table)):
        if len(changes := np.flatnonzero(np.diff(run.extra.get(name, [])))):
            file, frame = place_of(run.origins, changes[-1] + 1)
            return (
                f"{file}: {name} changes, last at frame {frame} (from 0). A moving restraint "
                "steers the run out of equilibrium, and no weights give its free energy. Leave "
                f"that part out with {option('discard')}. If replicas exchanged windows, sort the "
                f"frames into a file for each window, and list those for {option('windows')}."
            )
    return ""


@dataclass(frozen=True, eq=False)
class _BiasedFile:
    source: SeriesSource
    table: FrameTable
    terms: list[Term]
    doubts: list[str]

    @classmethod
    def of(cls, source: SeriesSource, asked: list[str] | None) -> "_BiasedFile":
        table = source.look()
        with source.naming_faults():
            return cls(source, table, *choose_bias(table, asked))

    @property
    def energies(self) -> list[int]:
        return [k for term in self.terms for k in term.signs]

    @property
    def formula(self) -> str:
        return " + ".join(term.formula(self.table) for term in self.terms)

    @property
    def variables(self) -> list[int]:
        """Those that a fixed bias should be a function of, if there is one."""
        found = [k for k in self.source.variables(self.table) if k not in self.energies]
        is_needed = any(term.kind is Kind.FIXED for term in self.terms)
        return finite(self.table, found)[: _MOST_VARIABLES * is_needed]

    def read(self, choice: ColumnChoice) -> FileSeries:
        settings = finite(self.table, restraint_settings(self.table))
        series = read_series(self.source, choice, [*self.energies, *settings, *self.variables])
        for piece in series.pieces:
            piece.extra[_TOTAL] = np.sum([self.bias(term, piece) for term in self.terms], axis=0)
        return series

    def bias(self, term: Term, run: Run) -> np.ndarray:
        return np.sum([s * run.extra[self.table.title(k)] for k, s in term.signs.items()], axis=0)

    def fixed_bias_warnings(self, runs: list[Run], kt: float) -> list[str]:
        """From the runs that have this file's columns."""
        names = list(map(self.table.title, [*self.variables, *self.energies]))
        runs = [run for run in runs if run.extra.keys() >= set(names)]
        adaptive = [self.table.title(k) for t in self.terms if t.kind in _ADAPTIVE for k in t.signs]
        found = []
        for term in (term for term in self.terms if term.kind is Kind.FIXED and runs):
            every = Run.joined(runs)
            columns = [every.extra[name] for name in names[: len(self.variables)]]
            biases = [self.bias(term, run) / kt for run in runs]
            points = np.column_stack(columns) if columns else every.values
            found += fixed_bias_warnings(term.formula(self.table), biases, points, adaptive)
        return found


def read_plumed(
    files: Any,
    choice: ColumnChoice,
    asked: list[str] | None,
    discard: float,
    kt: float,
    is_unit_given: bool,
) -> tuple[BiasedFrames, str, np.ndarray]:
    """Also the formula of the bias, and its value in kT at each frame."""
    given = [_BiasedFile.of(source, asked) for source in _sources(files, choice.run_column)]
    first, table = given[0].source, given[0].table
    doubts = [text for file in given for text in file.doubts]
    if is_colvars(table) and not is_unit_given:
        doubts += _unless_asked(asked, _COLVARS_UNIT.format(option("bias_unit")), "bias_unit")
    kept = first.find(table, choice.columns or [], "columns")
    kept = kept or [k for k in first.coordinates(table) if k not in given[0].energies]
    if not kept or set(kept) & set(given[0].energies):
        message = f"{first.name}: choose {option('columns')} that are not the bias."
        raise InputError(message, argument="columns", file=first.name)
    choice = with_periodic(replace(choice, columns=as_asked(table, kept)), as_asked(table, kept))
    series = [file.read(choice) for file in given]
    runs = whole_runs([piece for one in series for piece in one.pieces], discard)
    tables = {file.source.name: file.table for file in given}
    faults = (moving_setting(run, tables[run.origins[0].file]) for run in runs)
    doubts += _unless_asked(asked, next(filter(None, faults), ""), "discard")
    names, periods, notes, warnings = shared_coordinates(series)
    paths = [file.source.name for file in given if file.source.array is None]
    every = list(range(len(kept)))
    found = BiasedFrames(
        [run.values for run in runs],
        [run.origins for run in runs],
        names,
        series[0].tables[0].named,
        periods,
        [k + 1 for k in kept],
        every,
        every,
        paths,
        notes,
        [*dict.fromkeys(doubts), *warnings, *repeat_warnings(paths), *_wild_warnings(series)],
    )
    if not doubts:
        is_adaptive = any(term.kind in _ADAPTIVE for file in given for term in file.terms)
        apart = [] if is_adaptive else apart_warnings(found.arrays, periods)
        found.warnings.extend(apart or given[0].fixed_bias_warnings(runs, kt))
    formula = listed(list(dict.fromkeys(file.formula for file in given)), 3)
    return found, formula, np.concatenate([run.extra[_TOTAL] for run in runs]) / kt


def _unless_asked(asked: list[str] | None, fault: str, argument: str) -> list[str]:
    """Who names the bias gets its weights, and a warning in place of the refusal."""
    if fault and asked is None:
        raise InputError(fault, argument=argument)
    return [fault] * bool(fault)


def _wild_warnings(series: list[FileSeries]) -> list[str]:
    return [
        f"{table.path}: {table.wild.describe()}. If the simulation blew up there, cut the run."
        for one in series
        for table in one.tables
        if table.wild and table.wild.title in table.titles
    ][:1]


def _sources(files: Any, run_column: str | None) -> list[SeriesSource]:
    is_one = is_path(files) or not isinstance(files, Iterable)
    given = [files] if is_one or (hasattr(files, "__array__") and np.ndim(files) < 3) else files
    sources = [SeriesSource.of(one, f"Run {k}", "files", run_column) for k, one in enumerate(given)]
    if not sources:
        raise InputError("Give a file name or an array, or a list of those.", argument="files")
    return sources


def repeat_warnings(files: list[str]) -> list[str]:
    names = repeated_files(files)
    text = f"{listed(names, 3)}: given more than once, and counted each time. Check the list."
    return [text] * bool(names)
