"""From a list of windows, or from PLUMED files, to coordinates and biases in kT."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.dataset.input_files import repeated_files
from msm_revfix.io.biased_files import (
    SeriesSource,
    as_asked,
    read_series,
    restrained_columns,
    shared_coordinates,
    with_periodic,
)
from msm_revfix.io.feature_files import ColumnChoice
from msm_revfix.io.plumed_biases import BiasColumns, biasing_actions, choose_bias, is_adaptive
from msm_revfix.io.tables import FrameTable
from msm_revfix.io.window_files import WindowList, read_window_list
from msm_revfix.presentation.tables import listed
from msm_revfix.runtime.messages import InputError, OptionError, option
from msm_revfix.trajectories.md.topology import is_path
from msm_revfix.trajectories.parts import Stretch
from msm_revfix.trajectories.states.periodic import full_turn
from msm_revfix.trajectories.umbrellas import Umbrellas

_FEWEST_FRAMES = 10
_MOST_WINDOWS = 5000
_SAME_TEMPERATURE = 0.5  # kelvin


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


@dataclass(frozen=True, eq=False)
class WindowSetup:
    """The windows as they were listed. An optional number that was not given is NaN."""

    name: str
    sources: list[SeriesSource]
    restrained: list[int]
    centres: np.ndarray
    constants: np.ndarray
    correlation_times: np.ndarray
    temperatures: np.ndarray
    files: list[str]
    notes: list[str]

    @classmethod
    def of(cls, windows: Any, restrained: list[str] | None) -> "WindowSetup":
        if is_file := is_path(windows):
            name, listing = os.fspath(windows), read_window_list(os.fspath(windows))
            sources, dimensions = list(map(SeriesSource, listing.paths)), listing.dimensions
        else:
            name, (sources, listing, d) = option("windows"), _listed_windows(windows)
            dimensions = [d]
        if len(sources) > _MOST_WINDOWS:
            raise InputError(f"{name} is limited to {_MOST_WINDOWS:,} windows.", argument="windows")
        columns = _settle_columns(name, sources, listing, dimensions, restrained)
        centres, constants, times, temperatures = listing.split(len(columns))
        if (constants < 0).any():
            faulty = sources[np.argwhere(constants < 0)[0, 0]].name
            message = f"{name}: {faulty} has a negative force constant. The centres come first."
            raise InputError(message, argument="windows")
        files = [name] * is_file + [source.name for source in sources if source.array is None]
        return cls(
            name, sources, columns, centres, constants, times, temperatures, files, listing.notes
        )

    def temperature(self, given: float | None) -> float | None:
        """The one temperature of the list and the user."""
        own = self.temperatures[~np.isnan(self.temperatures)]
        if len(own) and np.ptp(own) > _SAME_TEMPERATURE:
            raise InputError(
                f"{self.name} has temperatures from {own.min():g} to {own.max():g} K in its last "
                "column. Only windows at one temperature can be combined: list only those.",
                argument="windows",
            )
        if len(own) and given is not None and abs(given - own[0]) > _SAME_TEMPERATURE:
            raise InputError(
                f"{self.name} has the temperature {own[0]:g} K in its last column, against "
                f"{option('temperature', given)}. Give the one that the windows were run at.",
                argument="temperature",
                value=given,
            )
        return float(own[0]) if given is None and len(own) else given


def _listed_windows(windows: Any) -> tuple[list[SeriesSource], WindowList, int]:
    try:
        series, centres, constants = zip(*windows, strict=True)
        centre = np.array(centres, dtype=float).reshape(len(series), -1)
        constant = np.array(constants, dtype=float).reshape(len(series), -1)
        numbers = np.c_[centre, np.broadcast_to(constant, centre.shape)]
        if centre.shape[1] > 2 or not np.isfinite(numbers).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"{option('windows')} must be a metadata file, or a list of (series, centre, force "
            "constant), with finite numbers for one or for two coordinates.",
            argument="windows",
        ) from None
    sources = [SeriesSource.of(one, f"Window {k}", "windows") for k, one in enumerate(series)]
    padded = np.c_[numbers, np.full((len(series), 2), np.nan)]
    return sources, WindowList([], padded, []), centre.shape[1]


def _settle_columns(
    name: str,
    sources: list[SeriesSource],
    listing: WindowList,
    dimensions: list[int],
    asked: list[str] | None,
) -> list[int]:
    """Four numbers are for two coordinates if the series have two that stay near those centres."""
    if asked is not None:
        columns = sources[0].find(sources[0].look(), asked, "restrained")
        if len(columns) not in dimensions:
            raise InputError(
                f"{option('restrained')} names {len(columns)} of the columns, but the windows of "
                f"{name} restrain {dimensions[-1]}.",
                argument="restrained",
            )
        return columns
    columns, follows = restrained_columns(sources, listing.split(dimensions[-1])[0])
    if len(dimensions) > 1 and not follows:
        columns = restrained_columns(sources, listing.split(1)[0])[0]
    if len(columns) not in dimensions:
        raise InputError(
            f"The windows of {name} restrain {dimensions[0]} of the columns, but "
            f"{sources[0].name} has {len(columns)} beside its time. Check both files, or give "
            f"{option('restrained')}.",
            file=sources[0].name,
        )
    return columns


def read_windows(
    setup: WindowSetup, choice: ColumnChoice, discard: float, per_radian: bool, kt: float
) -> tuple[Umbrellas, BiasedFrames]:
    first, table = setup.sources[0], setup.sources[0].look()
    choice, titles = _naming_columns(choice, table, first.coordinates(table))
    chosen = first.find(table, choice.columns or [], "columns")
    kept = list(dict.fromkeys([*(chosen or first.coordinates(table)), *setup.restrained]))
    held, shown = ([kept.index(k) for k in some] for some in (setup.restrained, chosen))
    every = as_asked(table, [*chosen, *setup.restrained])
    choice = with_periodic(choice, every, 360.0 if per_radian else _turn(setup.centres))
    choice = replace(choice, columns=as_asked(table, kept))
    series = [read_series(source, choice, discard) for source in setup.sources]
    names, periods, notes = shared_coordinates(series)
    if titles:
        notes.append(f"The windows' files name no columns. In order, they are {listed(titles)}.")
        names[: len(titles)] = titles
    stiffness = setup.constants / kt
    if per_radian:
        if not periods[held].any():
            periods[held] = 360.0
            notes = [note for note in notes if option("periodic") not in note]
        if not (in_degrees := periods[held] > 7).any():
            raise OptionError(
                f"{option('per_radian', True)} is for angles in degrees, and these have the period "
                f"{periods[held].max():.4g}. Leave it out.",
                argument="per_radian",
            )
        stiffness = stiffness * np.where(in_degrees, np.radians(1) ** 2, 1)
    arrays, sources = [np.concatenate(s.runs) for s in series], [s.name for s in setup.sources]
    warnings = _repeated(setup.files)
    actions = biasing_actions(table.names)
    if len(actions) > len(held) or any(
        is_adaptive(table, action) or "metad" in action.lower() for action in actions
    ):
        warnings.append(
            f"{first.name} has the biases of {listed(actions)}. Only the windows' restraints are "
            "removed, so the result includes any other."
        )
    found = BiasedFrames(
        arrays,
        [one.origins for one in series],
        names,
        series[0].tables[0].named,
        periods,
        [k + 1 for k in kept],
        shown or held,
        list(dict.fromkeys([*held, *range(len(kept))] if shown else held)),
        setup.files,
        setup.notes + notes,
        warnings,
    )
    frames, along = [array[:, held] for array in arrays], [names[k] for k in held]
    return Umbrellas(setup.centres, stiffness, periods[held], frames, along, sources), found


def _naming_columns(
    choice: ColumnChoice, table: FrameTable, free: list[int]
) -> tuple[ColumnChoice, list[str]]:
    """Series without a header take the names that were asked for, if those are as many."""
    asked = choice.columns or []
    if len(asked) != len(free) or any(table.names[k] for k in free):
        return choice, []
    if any(name[0].isdecimal() for name in asked):
        return choice, []
    numbers = dict(zip(asked, as_asked(table, free), strict=True))
    periodic = tuple((numbers.get(name, name), period) for name, period in choice.periodic)
    return replace(choice, columns=list(numbers.values()), periodic=periodic), asked


def _turn(centres: np.ndarray) -> float:
    """The period of an angle with these centres, or NaN. Its series may not be wrapped."""
    turn = full_turn(centres.min(), centres.max())
    return turn if turn and np.ptp(centres) > turn / 2 else np.nan


def read_plumed(
    files: Any, choice: ColumnChoice, asked: list[str] | None, discard: float
) -> tuple[BiasedFrames, list[BiasColumns], list[np.ndarray]]:
    """Also each file's choice of bias columns, and each run's bias."""
    sources = _plumed_sources(files)
    series, biases, values = [], [], []
    kept: list[int] = []
    for source in sources:
        table = source.look()
        with source.naming_faults():
            biases.append(bias := choose_bias(table, asked))
        if not kept:
            chosen = source.find(table, choice.columns or [], "columns")
            kept = chosen or [k for k in source.coordinates(table) if k not in bias.signs]
            if not kept or not bias.signs.keys().isdisjoint(kept):
                message = f"{source.name}: choose {option('columns')} that are not the bias."
                raise InputError(message, argument="columns", file=source.name)
            choice = replace(choice, columns=as_asked(table, kept))
            choice = with_periodic(choice, as_asked(table, kept))
        series.append(read_series(source, choice, discard, as_asked(table, list(bias.signs))))
        values += [extra @ np.array(list(bias.signs.values())) for extra in series[-1].extra]
    names, periods, notes = shared_coordinates(series)
    paths, every = [s.name for s in sources if s.array is None], list(range(len(kept)))
    found = BiasedFrames(
        [run for one in series for run in one.runs],
        [[origin] for one in series for origin in one.origins],
        names,
        series[0].tables[0].named,
        periods,
        [k + 1 for k in kept],
        every,
        every,
        paths,
        notes,
        [*dict.fromkeys(text for bias in biases for text in bias.warnings), *_repeated(paths)],
    )
    return found, biases, values


def _plumed_sources(files: Any) -> list[SeriesSource]:
    is_one = is_path(files) or not isinstance(files, Iterable)
    given = [files] if is_one or (hasattr(files, "__array__") and np.ndim(files) < 3) else files
    if not (sources := [SeriesSource.of(one, f"Run {k}", "files") for k, one in enumerate(given)]):
        raise InputError("Give a file name or an array, or a list of those.", argument="files")
    return sources


def _repeated(files: list[str]) -> list[str]:
    names = repeated_files(files)
    text = f"{listed(names, 3)}: given more than once, and counted each time. Check the list."
    return [text] * bool(names)
