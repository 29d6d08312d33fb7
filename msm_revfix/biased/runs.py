"""Umbrella windows and PLUMED runs, with the weight that each frame has without the bias."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from msm_revfix.biased.mbar import MbarSolution, solve_mbar
from msm_revfix.biased.plumed_input import read_plumed
from msm_revfix.biased.reweighting import Reweighting, block_counts
from msm_revfix.biased.sampling_checks import (
    drift_warnings,
    few_frames_warnings,
    inefficiency,
)
from msm_revfix.biased.series_files import BiasedFrames
from msm_revfix.biased.umbrella_checks import NO_WINDOWS, Linkage, window_warnings
from msm_revfix.biased.umbrellas import Umbrellas
from msm_revfix.biased.window_input import WindowReader
from msm_revfix.core.chains.checks import one_of, positive_number
from msm_revfix.core.messages import InputError, InputWarning, OptionError, option, warn_caller
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated, listed, several
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.tables.feature_files import column_choice, column_list

# The units of a bias, by their spelling in lower case.
_UNITS = {name.lower(): name for name in ("kJ/mol", "kcal/mol", "eV", "kT")}
# Room temperature in kelvin. It serves to find the restrained columns, which must be known before
# a list's own temperatures can be told from its other numbers.
_ROOM = 300
# The most coordinates whose correlation and drift are measured. Each costs a pass over the frames.
_MOST_JUDGED = 4


@dataclass(frozen=True, eq=False, repr=False)
class BiasedRuns(Tabulated):
    """Biased runs, reweighted to equilibrium. Make them with `from_windows` or `from_plumed`.

    They give a `free_energy_profile`, or the stationary distribution of a `Dataset`.

    Attributes:
        coordinates: for each window or run, an array with a row for each frame.
        names, periods: of its columns. The period is 0 where there is none.
        sources: the file of each window or run.
        description: the runs and how they are weighted, in a few words.
        energy_unit, kt: the unit of the bias, and kT in it.
        notes: what was assumed in reading the data.
        warnings: what may make the weights wrong. Each was raised as an `InputWarning`.
    """

    coordinates: list[np.ndarray]
    names: list[str]
    periods: np.ndarray
    sources: list[str]
    description: str
    energy_unit: str
    kt: float
    notes: list[str]
    warnings: list[str]
    _reweighting: Reweighting
    _frames: BiasedFrames
    _umbrellas: Umbrellas | None = None
    _linkage: Linkage = NO_WINDOWS

    @property
    def weights(self) -> list[np.ndarray]:
        """The equilibrium weight of each frame of `coordinates`. All together sum to 1."""
        found = self._reweighting
        return np.split(np.exp(found.log_weights), np.cumsum(found.lengths)[:-1])

    @property
    def effective_frames(self) -> float:
        """One over the sum of the squared weights. It does not allow for correlation in time."""
        return self._reweighting.n_effective_frames

    @property
    def overlap(self) -> csr_array | None:
        """MBAR's overlap matrix of the windows, whose rows sum to 1; None for PLUMED runs."""
        solution = self._reweighting.solution
        return solution.overlap if isinstance(solution, MbarSolution) else None

    @classmethod
    def from_windows(
        cls,
        windows: Any,
        *,
        bias_unit: str | None = None,
        temperature: float | None = None,
        columns: Any = None,
        restrained: Any = None,
        periodic: Any = None,
        per_radian: bool = False,
        discard: float = 0.0,
        stride: int = 1,
        run_column: int | str | None = None,
    ) -> "BiasedRuns":
        """Read umbrella windows with the bias `k d^2 / 2`, and weight their frames by MBAR.

        Args:
            windows: a metadata file in WHAM's format. Or a list of `(series, centre, k)`, where a
                series is a file or an array, and for two coordinates the others are pairs.
            bias_unit: the energy in the force constants: "kJ/mol", "kcal/mol", "eV" or "kT". It
                is required, as programs differ.
            temperature: in kelvin. It is needed unless the unit is kT or the metadata have it.
            columns: the coordinates to keep, as in `read_features`; by default all.
            restrained: the column or the two that the windows act on. By default those
                that follow the centres, and give the printed energy if there is one.
            periodic: as in `read_features`. True stands for `columns` and the restrained ones.
            per_radian: the angles are in degrees, but their force constants are per square
                radian. Angles are the periodic coordinates, or all if none is periodic.
            discard: the fraction of each run to leave out at its start.
            stride: use one frame in so many.
            run_column: as in `read_features`.

        Returns:
            The windows.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> windows = [(rng.normal(c, 0.5, 1000), c, 4.0) for c in (0, 1, 2)]
            >>> mr.BiasedRuns.from_windows(windows, bias_unit="kT").description
            '3 umbrella windows on column 1, weighted by MBAR'
        """
        if bias_unit is None:
            raise OptionError(
                f"Give {option('bias_unit')}, the energy unit of the force constants: kJ/mol "
                "(GROMACS, PLUMED, OpenMM), kcal/mol (Amber, NAMD, CHARMM), eV or kT.",
                argument="bias_unit",
            )
        unit = _unit(bias_unit)
        choice = column_choice(columns, periodic, run_column, stride)
        discard = _fraction(discard)
        per_radian = one_of(per_radian, "per_radian", (True, False))
        temperature = None if temperature is None else positive_number(temperature, "temperature")
        asked = None if restrained is None else column_list(restrained, "restrained")
        reader = WindowReader(windows, asked, choice, per_radian, _thermal_energy(unit, _ROOM))
        kt = _thermal_energy(unit, reader.listing.temperature(reader.temperatures, temperature))
        umbrellas, found = reader.read(discard, unit, kt)
        listed_times = reader.correlation_times / choice.stride
        del reader  # It holds the first rows of every file.
        with one_thread():
            mbar = solve_mbar(umbrellas.bias, umbrellas.lengths, floor=umbrellas.floor)
            linkage = Linkage.of(umbrellas, mbar.overlap)
            found.warnings += window_warnings(umbrellas, linkage)
            if not mbar.converged:
                found.warnings.append("MBAR did not converge, so the weights may be wrong.")
            description = umbrellas.describe("MBAR")
            runs = cls._of(found, description, unit, kt, mbar.log_weights, mbar, listed_times)
        return replace(runs, _umbrellas=umbrellas, _linkage=linkage)

    @classmethod
    def from_plumed(
        cls,
        files: Any,
        *,
        bias: Any = None,
        bias_unit: str | None = None,
        temperature: float | None = None,
        columns: Any = None,
        periodic: Any = None,
        discard: float = 0.0,
        stride: int = 1,
        run_column: int | str | None = None,
    ) -> "BiasedRuns":
        """Read runs that each cover the whole range, and weight a frame by `exp(bias / kT)`.

        Args:
            files: a COLVAR file or other table, or an array, or a list of those. Several are
                walkers or repeats of one setup, and are pooled.
            bias: the columns that add up to the bias. By default those of every action:
                `rbias`, or `bias` less `rct`, for metadynamics, and `bias` for all others.
            bias_unit: "kJ/mol", which is PLUMED's and the default, "kcal/mol", "eV" or "kT".
            temperature: in kelvin. It is needed unless the unit is kT.
            columns: the coordinates to keep, as in `read_features`; by default all.
            periodic: as in `read_features`. The periods in a PLUMED header are always used.
            discard: the fraction of each run to leave out at its start.
            stride: use one frame in so many.
            run_column: as in `read_features`.

        Returns:
            The runs.

        Example:
            >>> x = np.random.default_rng(0).uniform(-2, 2, 5000)
            >>> header = "#! FIELDS time x opes.bias"
            >>> np.savetxt("COLVAR", np.c_[range(5000), x, -x**2], header=header, comments="")
            >>> mr.BiasedRuns.from_plumed("COLVAR", temperature=300).description
            '1 biased run, weighted by opes.bias'
        """
        unit = _unit(bias_unit or "kJ/mol")
        choice = column_choice(columns, periodic, run_column, stride)
        asked = None if bias is None else column_list(bias, "bias")
        kt = _thermal_energy(unit, temperature)
        found, formula, log_weights = read_plumed(
            files, choice, asked, _fraction(discard), unit, kt, bool(bias_unit)
        )
        description = f"{several(len(found.arrays), 'biased run')}, weighted by {formula}"
        with one_thread():
            return cls._of(found, description, unit, kt, log_weights - logsumexp(log_weights))

    @classmethod
    def _of(
        cls,
        found: BiasedFrames,
        description: str,
        unit: str,
        kt: float,
        log_weights: np.ndarray,
        mbar: MbarSolution | None = None,
        listed_times: Any = np.nan,
    ) -> "BiasedRuns":
        """Cut the runs into blocks, check their sampling, and raise all warnings.

        `listed_times` has the correlation time that the user gave for each run, or NaN.
        """
        judged = found.judged[:_MOST_JUDGED]
        arrays = [array[:, judged] for array in found.arrays]
        periods = found.periods[judged]
        lengths = np.array(list(map(len, arrays)))
        measured = [inefficiency(array, periods) for array in arrays]
        independent = lengths / np.fmax(measured, listed_times)
        reweighting = Reweighting(log_weights, lengths, block_counts(independent), mbar)
        warnings = found.warnings + few_frames_warnings(reweighting, independent, found.sources)
        if not warnings:
            names = [found.names[k] for k in judged]
            warnings = drift_warnings(reweighting, np.concatenate(arrays), names, periods)
        for text in warnings:
            warn_caller(InputWarning(text))
        return cls(
            found.arrays,
            found.names,
            found.periods,
            found.sources,
            description,
            unit,
            kt,
            found.notes,
            warnings,
            reweighting,
            found,
        )

    def _table(self) -> Table:
        rows = [
            ("frames", f"{sum(map(len, self.coordinates)):,}"),
            ("effective frames", f"{self.effective_frames:,.0f}"),
            ("coordinates", listed(self.names, 8)),
        ]
        if self._linkage.seams:
            rows.append(("least overlap", f"{self._linkage.least:.2g}"))
        return Table((self.description, ""), rows, self.warnings + self.notes)


def _unit(given: Any) -> str:
    """The unit of the bias in its proper spelling, from any case."""
    spelt = _UNITS.get(given.lower(), given) if isinstance(given, str) else given
    return one_of(spelt, "bias_unit", list(_UNITS.values()))


def _thermal_energy(unit: str, temperature: float | None) -> float:
    """The value of kT in the unit of the bias."""
    if unit == "kT":
        return 1.0
    if temperature is None:
        message = f"A bias in {unit} needs {option('temperature')}, in kelvin."
        raise OptionError(message, argument="temperature")
    return thermal_energy(temperature, unit)[0]


def _fraction(discard: Any) -> float:
    """The share of each run to leave out, checked."""
    if isinstance(discard, bool) or not isinstance(discard, Real) or not 0 <= float(discard) < 1:
        message = f"{option('discard')} is a fraction of each run, such as 0.2; got {discard!r}."
        raise InputError(message, argument="discard", value=discard)
    return float(discard)
