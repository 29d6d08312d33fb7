"""The public readers: state trajectories, features and matrices, from files as people have them."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, InputWarning, as_template, option, warn_caller
from msm_revfix.core.periodic import PeriodicEncoder
from msm_revfix.core.printing import Table, Tabulated, several
from msm_revfix.core.streams import is_path
from msm_revfix.tables.feature_files import (
    column_choice,
    column_text,
    read_feature_tables,
    shared_columns,
    spacing_warnings,
    table_warnings,
)
from msm_revfix.tables.matrix_files import read_matrix, write_matrix
from msm_revfix.tables.matrix_labels import LabelledMatrix
from msm_revfix.tables.state_files import read_timed_states

__all__ = [
    "Features",
    "LabelledMatrix",
    "read_dtrajs",
    "read_features",
    "read_matrix",
    "write_matrix",
]

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

# The features that a printed result lists, so that it fits on a screen.
_SHOWN_FEATURES = 10


def read_dtrajs(
    files: Files,
    *,
    column: int | str | None = None,
    rows: bool = False,
    run_column: int | str | None = None,
) -> list[np.ndarray]:
    """Read discrete trajectories from text, `.npy` or `.npz` files, which may be compressed.

    A line that is skipped as a title, or a table that is cut into several runs, is reported as an
    `InputWarning`.

    Args:
        files: one file or several.
        column: the column that holds the states, by its name or its number from 1. It is needed
            if a table has several columns.
        rows: each row of a file is a whole trajectory.
        run_column: the column that says which run a row belongs to. By default runs are told
            apart by such a column's name, and by times that start again. "none" reads each table
            as one run.

    Returns:
        One array of state labels for each run, in the order of the files.

    Example:
        >>> np.savetxt("states.txt", [[0.0, 3], [0.5, 0], [1.0, 3]], header="time state")
        >>> mr.read_dtrajs("states.txt", column="state")
        [array([3, 0, 3], dtype=int32)]
    """
    states = None if column is None else column_text(column, "column")
    runs = None if run_column is None else column_text(run_column, "run_column")
    if rows and (states or runs):
        name = "column" if states else "run_column"
        raise InputError(f"{option(name)} and {option('rows')} exclude each other.", argument=name)
    dtrajs = []
    for path in _paths(files):
        found = read_timed_states(path, states, rows, runs)
        dtrajs += found.values
        for note in found.notes:
            warn_caller(InputWarning(as_template(note), files=(path,)))
    return dtrajs


class Features(Tabulated, list[np.ndarray]):
    """What `read_features` returns: a list with one (frames, features) array for each run.

    The values are those of the files. If some features are periodic, cluster `encoded()`.

    Attributes:
        names: the name of each feature, or "column 2" and so on where the files give none.
        periods: the period of each feature, or 0 if it is not periodic.
        sources: the file of each run.
        notes: what was skipped or assumed while reading.

    Example:
        >>> np.savetxt("run.txt", [[170.5, 1.5], [-175.5, 2.5]], header="phi distance")
        >>> features = mr.read_features("run.txt", periodic="phi")
        >>> len(features), features.names, features.periods.tolist()
        (1, ['phi', 'distance'], [360.0, 0.0])
    """

    def __init__(
        self,
        arrays: Iterable[np.ndarray],
        names: list[str],
        periods: np.ndarray,
        sources: list[str],
        notes: list[str],
    ) -> None:
        super().__init__(arrays)
        self.names = names
        self.periods = periods
        self.sources = sources
        self.notes = notes

    def encoded(self) -> "Features":
        """Replace each periodic feature by its sine and cosine, which k-means and TICA need.

        Returns:
            The same runs, with the other features first, then the sines, then the cosines.
        """
        encoder = PeriodicEncoder(self.periods)
        names = encoder.names(self.names)
        arrays = map(encoder.encode, self)
        return Features(arrays, names, np.zeros(len(names)), self.sources, self.notes)

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"trajectories": list(self)}

    def _table(self) -> Table:
        rows = []
        if self:
            for k, name in enumerate(self.names[:_SHOWN_FEATURES]):
                low = min(run[:, k].min() for run in self)
                high = max(run[:, k].max() for run in self)
                rows.append((name, low, high, self.periods[k] or "-"))
        size = (
            f"{several(len(self.names), 'feature')}, {several(sum(map(len, self)), 'frame')} in "
            f"{several(len(self), 'run')}."
        )
        return Table(("feature", "min", "max", "period"), rows, [size, *self.notes])


def read_features(
    files: Files,
    *,
    columns: Any = None,
    periodic: Any = None,
    run_column: int | str | None = None,
    stride: int = 1,
) -> Features:
    """Read tables with one row a frame: from PLUMED, Colvars, GROMACS or cpptraj, CSV or NumPy.

    Files whose columns have names may have them in different orders. A bias column, a time step
    that differs between files, or an outlier raises an `InputWarning`.

    Args:
        files: one file or several.
        columns: the features, by name or by number from 1: one, a list, or text such as "phi,psi"
            or "2-5". By default all columns but those of times, runs, words, energies
            and biases.
        periodic: the periodic features, written as for `columns`, or True for all. Whether they
            are in radians or degrees is told from their range. Give other periods in a dict, such
            as `{"z": 4.2}`. The periods in a PLUMED header are used without being asked for.
        run_column: the column that says which run a row belongs to, as for `read_dtrajs`.
            "set" makes each data set of a Grace file a run.
        stride: keep every `stride`-th frame of each run.

    Returns:
        A list of (frames, features) arrays, one for each run, that also has the features' names
        and periods.

    Example:
        >>> np.savetxt("run.txt", [[0, 0.5, 1.5], [2, 0.7, 1.1]], header="time rmsd radius")
        >>> features = mr.read_features("run.txt", columns=["radius", "rmsd"])
        >>> features[0].tolist()
        [[1.5, 0.5], [1.1, 0.7]]
    """
    choice = column_choice(columns, periodic, run_column, stride)
    tables = []
    notes = []
    for path in _paths(files):
        found, remarks = read_feature_tables(path, choice)
        tables += found
        notes += [f"{path}: {text}" for text in dict.fromkeys(remarks)]
    shared = shared_columns(tables, by_position=bool(choice.columns))
    arrays = [
        np.concatenate(list(table.chunks(rows, order)))
        for table, order in zip(tables, shared.orders, strict=True)
        for rows in table.runs
    ]
    spacings = [(table.path, step) for table in tables for step in table.time_steps]
    for warning in spacing_warnings(spacings) + table_warnings(tables):
        warn_caller(warning)
    sources = [table.path for table in tables for _ in table.runs]
    return Features(arrays, shared.titles, shared.encoder.periods, sources, shared.notes + notes)


def _paths(files: Any) -> list[str]:
    """Check the argument `files`, and return a list of names."""
    single = is_path(files) or not isinstance(files, Iterable)
    paths = [files] if single else list(files)
    if not paths or not all(is_path(path) for path in paths):
        message = f"{option('files')} must be the name of a file, or a list of at least one."
        raise InputError(message, argument="files", value=files)
    return list(map(os.fspath, paths))
