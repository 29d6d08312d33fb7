"""From a list of umbrella windows to their frames and the biases that acted on them."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msm_revfix.biased.bias_input import BiasedFrames, finite, moving_setting, repeat_warnings
from msm_revfix.biased.bias_terms import Kind, bias_terms, restraint_settings
from msm_revfix.biased.restrained_columns import find_restrained, has_pull_forces
from msm_revfix.biased.series_files import (
    Run,
    SeriesSource,
    as_asked,
    read_series,
    shared_coordinates,
    whole_runs,
    with_periodic,
)
from msm_revfix.biased.umbrellas import Umbrellas
from msm_revfix.biased.window_evidence import stray_frames, with_printed_energies
from msm_revfix.biased.window_files import WindowList, read_window_list
from msm_revfix.core.messages import InputError, OptionError, option
from msm_revfix.core.periodic import full_turn
from msm_revfix.core.printing import listed
from msm_revfix.md.topology import is_path
from msm_revfix.tables.feature_files import ColumnChoice
from msm_revfix.tables.tables import FrameTable

_MOST_WINDOWS = 5000
_SAME_TEMPERATURE = 0.5  # kelvin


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
    warnings: list[str]

    @classmethod
    def of(
        cls, windows: Any, restrained: list[str] | None, run_column: str | None, rough_kt: float
    ) -> "WindowSetup":
        """`rough_kt` is kT in the unit of the constants, times that of the series squared."""
        if is_file := is_path(windows):
            name, listing = os.fspath(windows), read_window_list(os.fspath(windows))
            sources = [SeriesSource(path, run_column=run_column) for path in listing.paths]
        else:
            name, (sources, listing) = option("windows"), _listed_windows(windows, run_column)
        if len(sources) > _MOST_WINDOWS:
            raise InputError(f"{name} is limited to {_MOST_WINDOWS:,} windows.", argument="windows")
        columns, warnings = find_restrained(name, sources, listing, restrained, rough_kt)
        centres, constants, times, temperatures = listing.split(len(columns))
        if (constants < 0).any():
            faulty = sources[np.argwhere(constants < 0)[0, 0]].name
            message = f"{name}: {faulty} has a negative force constant. The centres come first."
            raise InputError(message, argument="windows")
        files = [name] * is_file + [source.name for source in sources if source.array is None]
        numbers = centres, constants, times, temperatures
        return cls(name, sources, columns, *numbers, files, listing.notes, warnings)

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


def _listed_windows(windows: Any, run_column: str | None) -> tuple[list[SeriesSource], WindowList]:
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
    sources = [
        SeriesSource.of(one, f"Window {k}", "windows", run_column) for k, one in enumerate(series)
    ]
    padded = np.c_[numbers, np.full((len(series), 2), np.nan)]
    return sources, WindowList([], padded, [], centre.shape[1])


def read_windows(
    setup: WindowSetup,
    choice: ColumnChoice,
    discard: float,
    per_radian: bool,
    energy: tuple[str, float],
) -> tuple[Umbrellas, BiasedFrames]:
    first, table = setup.sources[0], setup.sources[0].look()
    choice, titles = _naming_columns(choice, table, first.coordinates(table))
    chosen = first.find(table, choice.columns or [], "columns")
    kept = list(dict.fromkeys([*(chosen or first.coordinates(table)), *setup.restrained]))
    held, shown = ([kept.index(k) for k in some] for some in (setup.restrained, chosen))
    every = as_asked(table, [*chosen, *setup.restrained])
    choice = with_periodic(choice, every, 360.0 if per_radian else _turn(setup.centres))
    choice = replace(choice, columns=as_asked(table, kept))
    heads = [source.look() for source in setup.sources]
    series = [
        read_series(source, choice, finite(head, [*_energies(head), *restraint_settings(head)]))
        for source, head in zip(setup.sources, heads, strict=True)
    ]
    runs = [Run.joined(whole_runs(one.pieces, discard)) for one in series]
    for run, head, constants, centres in zip(
        runs, heads, setup.constants, setup.centres, strict=True
    ):
        if fault := moving_setting(run, head):
            raise InputError(fault, argument="discard", file=run.origins[0].file)
        if has_pull_forces(head):
            run.values[:, held] = centres - _stretch(run, held, constants, energy[0], per_radian)
    names, periods, notes, warnings = shared_coordinates(series)
    if has_pull_forces(table):
        notes = ["The files hold pull forces. Each position is the centre less force / k."]
    if titles:
        notes.append(f"The windows' files name no columns. In order, they are {listed(titles)}.")
        names[: len(titles)] = titles
    stiffness = setup.constants / energy[1]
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
    along, sources = [names[k] for k in held], [source.name for source in setup.sources]
    frames = [run.values[:, held] for run in runs]
    umbrellas = Umbrellas(setup.centres, stiffness, periods[held], frames, along, sources)
    strays, said = stray_frames(umbrellas, [run.origins for run in runs])
    runs = [run.only(~is_stray) for run, is_stray in zip(runs, strays, strict=True)]
    found = BiasedFrames(
        [run.values for run in runs],
        [run.origins for run in runs],
        names,
        series[0].tables[0].named,
        periods,
        [k + 1 for k in kept],
        shown or held,
        list(dict.fromkeys([*held, *range(len(kept))] if shown else held)),
        setup.files,
        setup.notes + notes,
        setup.warnings + warnings + said + repeat_warnings(setup.files),
    )
    printed = [
        {
            name: run.extra[name] / energy[1]
            for name in map(head.title, _energies(head))
            if name in run.extra
        }
        for run, head in zip(runs, heads, strict=True)
    ]
    umbrellas = replace(umbrellas, frames=[run.values[:, held] for run in runs])
    umbrellas, notes, warnings = with_printed_energies(umbrellas, printed, energy[0] == "kT")
    return umbrellas, replace(found, notes=found.notes + notes, warnings=found.warnings + warnings)


def _energies(table: FrameTable) -> list[int]:
    terms = (term for term in bias_terms(table) if term.kind is not Kind.SPRING)
    return [k for term in terms for k, sign in term.signs.items() if sign > 0]


def _stretch(
    run: Run, held: list[int], constants: np.ndarray, unit: str, per_radian: bool
) -> np.ndarray:
    """GROMACS prints its forces in kJ/mol per nanometre, or per radian."""
    if unit != "kJ/mol" or not constants.all():
        raise InputError(
            f"{run.origins[0].file} holds pull forces, which give positions only with force "
            "constants above zero in kJ/mol. List the pullx files.",
            argument="windows",
        )
    return run.values[:, held] / constants * (np.degrees(1) if per_radian else 1)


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
