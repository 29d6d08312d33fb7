"""Reading runs that print their own bias, as those of PLUMED and Colvars do."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from msm_revfix.biased.bias_checks import apart_warnings, fixed_bias_warnings
from msm_revfix.biased.bias_terms import Kind, Term, choose_bias
from msm_revfix.biased.series_files import BiasedFrames, Run, SeriesSource, read_series, whole_runs
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import is_path
from msm_revfix.tables.dialects import COLVARS
from msm_revfix.tables.feature_files import ColumnChoice

# The most columns that are read only to test a fixed bias against them. Each costs memory.
_MOST_VARIABLES = 40
# The key of the whole bias among a run's extra columns. No column of a file has an empty title.
_TOTAL = ""


class _BiasedFile:
    """A file, and the terms that make up its bias.

    Attributes:
        doubts: warnings about the terms that the user chose.
        energies: the columns of all terms.
        adaptive: the titles of the columns of metadynamics and OPES.
        fixed: the terms that are taken to be constant in time.
        variables: the columns that those should be a function of.
    """

    def __init__(self, source: SeriesSource, asked: list[str] | None) -> None:
        self.source = source
        self.table = source.table
        with source.naming_faults():
            self.terms, self.doubts = choose_bias(self.table, asked)
        self.formula = " + ".join(term.formula(self.table) for term in self.terms)
        self.energies = [k for term in self.terms for k in term.signs]
        self.adaptive = [
            self.table.title(k)
            for term in self.terms
            if term.kind in (Kind.METADYNAMICS, Kind.OPES)
            for k in term.signs
        ]
        self.fixed = [term for term in self.terms if term.kind is Kind.FIXED]
        others = [k for k in source.variables() if k not in self.energies]
        self.variables = source.finite(others)[:_MOST_VARIABLES] if self.fixed else []

    def bias(self, term: Term, run: Run) -> np.ndarray:
        """The energy of one term at each frame of the run."""
        return np.sum([s * run.extra[self.table.title(k)] for k, s in term.signs.items()], axis=0)

    def fixed_bias_warnings(self, runs: list[Run], kt: float) -> list[str]:
        """Test each fixed term, on those runs that have this file's columns."""
        needed = set(map(self.table.title, self.variables + self.energies))
        runs = [run for run in runs if run.extra.keys() >= needed]
        if not (runs and self.fixed):
            return []
        every = Run.joined(runs)
        columns = [every.extra[self.table.title(k)] for k in self.variables]
        points = np.column_stack(columns) if columns else every.values
        found = []
        for term in self.fixed:
            biases = [self.bias(term, run) / kt for run in runs]
            found += fixed_bias_warnings(term.formula(self.table), biases, points, self.adaptive)
        return found


def read_plumed(
    files: Any,
    choice: ColumnChoice,
    asked: list[str] | None,
    discard: float,
    unit: str,
    kt: float,
    is_unit_given: bool,
) -> tuple[BiasedFrames, str, np.ndarray]:
    """The frames, the formula of their bias, and its value in kT at each frame.

    `asked` has the columns that the user named as the bias. A user who names them gets their
    weights in any case, with a warning where the files would otherwise be refused.
    """
    given = [_BiasedFile(source, asked) for source in _sources(files, choice.run_column)]
    first = given[0]
    doubts = [text for file in given for text in file.doubts]

    def object_to(fault: str, argument: str) -> None:
        if asked is None:
            raise InputError(fault, argument=argument)
        doubts.append(fault)

    if first.table.program == COLVARS and not is_unit_given:
        object_to(
            "Colvars prints energies in the unit of its engine: kcal/mol under NAMD, and kJ/mol "
            f"under GROMACS. Say which with {option('bias_unit')}.",
            "bias_unit",
        )
    kept = _coordinates(first.source, choice, first.energies)
    choice = first.source.choosing(choice, kept, angles=kept)
    series = []
    for file in given:
        series.append(read_series(file.source, choice, file.energies + file.variables))
        for piece in series[-1].pieces:
            piece.extra[_TOTAL] = np.sum([file.bias(term, piece) for term in file.terms], axis=0)
    runs = whole_runs([piece for one in series for piece in one.pieces], discard)
    tables = {file.source.name: file.table for file in given}
    for run in runs:
        if fault := run.moving_restraint(tables[run.origins[0].file]):
            object_to(fault, "discard")
            break

    found = BiasedFrames(series, kept, [f.source.name for f in given if f.source.array is None])
    found.keep(runs)
    found.methods = sorted({term.kind.name for file in given for term in file.terms})
    outliers = [
        f"{table.path}: {table.outliers.describe()}. If the simulation blew up there, cut the run."
        for one in series
        for table in one.tables
        if table.outliers and table.outliers.title in table.titles
    ]
    found.warnings = [*dict.fromkeys(doubts), *found.warnings, *outliers[:1]]
    if not doubts:
        is_adaptive = any(file.adaptive for file in given)
        apart = [] if is_adaptive else apart_warnings(found.arrays, found.periods)
        found.warnings += apart or first.fixed_bias_warnings(runs, kt)
    formula = listed(list(dict.fromkeys(file.formula for file in given)), 3)
    note = f"The bias is {formula}, in {unit}"
    if not is_unit_given:
        note += f", as is usual in PLUMED; {option('bias_unit')} changes that"
    if asked is None and any(len(file.terms) > 1 for file in given):
        note += f". {option('bias')} chooses other columns"
    found.notes.insert(0, f"{note}.")
    return found, formula, np.concatenate([run.extra[_TOTAL] for run in runs]) / kt


def _sources(files: Any, run_column: str | None) -> list[SeriesSource]:
    """A source for each run, from one path or array or from a collection of them."""
    is_one_array = hasattr(files, "__array__") and np.ndim(files) < 3
    if is_one_array or is_path(files) or not isinstance(files, Iterable):
        files = [files]
    sources = [SeriesSource.of(one, f"Run {k}", "files", run_column) for k, one in enumerate(files)]
    if not sources:
        raise InputError("Give a file name or an array, or a list of those.", argument="files")
    return sources


def _coordinates(source: SeriesSource, choice: ColumnChoice, energies: list[int]) -> list[int]:
    """The columns that the user chose, or else all coordinates. None may be a part of the bias."""
    kept = source.find(choice.columns) or [k for k in source.coordinates() if k not in energies]
    if not kept or set(kept) & set(energies):
        message = f"{source.name}: choose {option('columns')} that are not the bias."
        raise InputError(message, argument="columns", file=source.name)
    return kept
