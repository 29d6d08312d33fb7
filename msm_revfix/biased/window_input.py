"""From a list of umbrella windows to their frames and the biases that acted on them."""

from dataclasses import replace
from typing import Any

import numpy as np

from msm_revfix.biased.bias_terms import Kind, bias_terms
from msm_revfix.biased.restrained_columns import find_restrained, has_pull_forces
from msm_revfix.biased.series_files import BiasedFrames, Run, SeriesSource, read_series, whole_runs
from msm_revfix.biased.umbrellas import LARGEST_RADIANS, Umbrellas
from msm_revfix.biased.window_evidence import stray_frames, with_printed_energies
from msm_revfix.biased.window_list import window_list
from msm_revfix.core.messages import InputError, OptionError, option
from msm_revfix.core.periodic import full_turn
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import is_path
from msm_revfix.tables.feature_files import ColumnChoice
from msm_revfix.tables.tables import FrameTable


class WindowReader:
    """Reads the list of windows at once, and their frames in `read`, when kT is known.

    Args:
        windows, per_radian: as in `BiasedRuns.from_windows`.
        asked: the restrained columns, if the user named them.
        rough_kt: kT at about the right temperature, in the unit of the force constants.

    Attributes:
        restrained: the columns of the first file that the windows act on.
        centres, constants, correlation_times, temperatures: as listed, or NaN if they are not.
    """

    def __init__(
        self,
        windows: Any,
        asked: list[str] | None,
        choice: ColumnChoice,
        per_radian: bool,
        rough_kt: float,
    ) -> None:
        self.choice = choice
        self.per_radian = per_radian
        listing = window_list(windows, choice.run_column)
        self.listing = listing
        if per_radian:
            rough_kt *= np.degrees(1) ** 2
        self.restrained, self.warnings = find_restrained(listing, asked, rough_kt)
        numbers = listing.split(len(self.restrained))
        self.centres, self.constants, self.correlation_times, self.temperatures = numbers
        if (self.constants < 0).any():
            faulty = listing.sources[np.argwhere(self.constants < 0)[0, 0]].name
            raise InputError(
                f"{listing.name}: {faulty} has a negative force constant. The centres come first.",
                argument="windows",
            )
        self.files = [source.name for source in listing.sources if source.array is None]
        if is_path(windows):
            self.files.insert(0, listing.name)

    def read(self, discard: float, unit: str, kt: float) -> tuple[Umbrellas, BiasedFrames]:
        """The restraints as they acted, and the frames without any strays."""
        sources = self.listing.sources
        found, runs, held = self._read_frames(discard, unit)
        stiffness = self.constants / kt
        if self.per_radian:
            stiffness *= _per_square_degree(found, held)
        umbrellas = Umbrellas(
            self.centres,
            stiffness,
            found.periods[held],
            frames=[run.values[:, held] for run in runs],
            names=[found.names[k] for k in held],
            sources=[source.name for source in sources],
        )
        strays = stray_frames(umbrellas, runs, found.warnings)
        runs = [run.only(~is_stray) for run, is_stray in zip(runs, strays, strict=True)]
        found.keep(runs)
        umbrellas = replace(umbrellas, frames=[run.values[:, held] for run in runs])
        printed = [
            {
                name: run.extra[name] / kt
                for name in map(source.table.title, _energies(source.table))
                if name in run.extra
            }
            for run, source in zip(runs, sources, strict=True)
        ]
        return with_printed_energies(umbrellas, printed, unit == "kT", found), found

    def _read_frames(self, discard: float, unit: str) -> tuple[BiasedFrames, list[Run], list[int]]:
        """Read the files.

        Returns what they say of the coordinates, a run for each window, and the places of the
        restrained coordinates among all that are kept.
        """
        sources = self.listing.sources
        first = sources[0]
        choice, titles = _naming_columns(self.choice, first)
        chosen = first.find(choice.columns)
        kept = list(dict.fromkeys((chosen or first.coordinates()) + self.restrained))
        held = list(map(kept.index, self.restrained))
        choice = first.choosing(choice, kept, chosen + self.restrained, self._turn())
        series = [read_series(one, choice, one.finite(_energies(one.table))) for one in sources]
        runs = [Run.joined(whole_runs(one.pieces, discard)) for one in series]
        for k, run in enumerate(runs):
            if fault := run.moving_restraint(sources[k].table):
                raise InputError(fault, argument="discard", file=sources[k].name)
            if has_pull_forces(sources[k].table):
                run.values[:, held] = self._positions(k, run.values[:, held], unit)

        found = BiasedFrames(series, kept, self.files)
        found.shown = list(map(kept.index, chosen)) or held
        found.judged = list(dict.fromkeys(held + found.judged)) if chosen else held
        if has_pull_forces(first.table):
            found.notes = [
                "The files hold pull forces. Each position is the centre less force / k."
            ]
        if titles:
            found.notes.append(
                f"The windows' files name no columns. In order, they are {listed(titles)}."
            )
            found.names[: len(titles)] = titles
        found.notes = self.listing.notes + found.notes
        found.warnings = self.warnings + found.warnings
        return found, runs, held

    def _turn(self) -> float:
        """The period of an angle with these centres, or NaN. Its series may not be wrapped."""
        if self.per_radian:
            return 360.0
        turn = full_turn(self.centres.min(), self.centres.max())
        return turn if turn and np.ptp(self.centres) > turn / 2 else np.nan

    def _positions(self, k: int, forces: np.ndarray, unit: str) -> np.ndarray:
        """The positions in window `k`, from GROMACS' forces in kJ/mol per nm or per radian."""
        if unit != "kJ/mol" or not self.constants[k].all():
            raise InputError(
                f"{self.listing.sources[k].name} holds pull forces, which give positions only with "
                "force constants above zero in kJ/mol. List the pullx files.",
                argument="windows",
            )
        stretch = forces / self.constants[k]
        return self.centres[k] - (np.degrees(stretch) if self.per_radian else stretch)


def _energies(table: FrameTable) -> list[int]:
    """The columns with the energy of a bias on the real coordinates."""
    terms = (term for term in bias_terms(table) if term.kind is not Kind.SPRING)
    return [k for term in terms for k, sign in term.signs.items() if sign > 0]


def _per_square_degree(found: BiasedFrames, held: list[int]) -> np.ndarray:
    """The factors that turn the force constants of angles from radians into degrees.

    If none of the restrained coordinates is periodic, all of them are made angles in `found`.
    """
    periods = found.periods
    if not periods[held].any():
        periods[held] = 360.0
        found.notes = [note for note in found.notes if note not in found.period_notes]
    in_degrees = periods[held] > LARGEST_RADIANS
    if not in_degrees.any():
        raise OptionError(
            f"{option('per_radian', True)} is for angles in degrees, and these have the period "
            f"{periods[held].max():.4g}. Leave it out.",
            argument="per_radian",
        )
    return np.where(in_degrees, np.radians(1) ** 2, 1)


def _naming_columns(choice: ColumnChoice, source: SeriesSource) -> tuple[ColumnChoice, list[str]]:
    """Let series without a header take the names that were asked for, if those are as many.

    Returns the choice with numbers in place of those names, and the names.
    """
    asked = choice.columns or []
    free = source.coordinates()
    is_named = any(source.table.names[k] for k in free)
    if len(asked) != len(free) or is_named or any(name[0].isdecimal() for name in asked):
        return choice, []
    numbers = dict(zip(asked, source.spelled(free), strict=True))
    periodic = tuple((numbers.get(name, name), period) for name, period in choice.periodic)
    return replace(choice, columns=list(numbers.values()), periodic=periodic), asked
