"""Free energies of states, from their equilibrium populations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from msm_revfix.core.chains.checks import one_of, positive_number
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import axes_or_new

# The thermal energy per kelvin, in each unit that can be asked for.
_GAS_CONSTANT = {
    "kJ/mol": constants.R / 1e3,
    "kcal/mol": constants.R / 1e3 / constants.calorie,
    "eV": constants.k / constants.e,
}
# The most rows of the printed table, which is then about one screen long.
_SHOWN = 50


@dataclass(frozen=True, eq=False, repr=False)
class FreeEnergies(Tabulated):
    """What `free_energies` returns.

    Attributes:
        labels: the label of each state.
        populations: the equilibrium probability of each.
        values: the free energy of each, in `unit`. It is zero at the most populated state.
        unit: "kT", "kJ/mol", "kcal/mol" or "eV".
        kt: the thermal energy in that unit.
    """

    labels: np.ndarray
    populations: np.ndarray
    values: np.ndarray
    unit: str
    kt: float = 1.0

    def _table(self) -> Table:
        shown = np.sort(np.argsort(self.values, kind="stable")[:_SHOWN])
        rows = [(self.labels[k], self.populations[k], self.values[k]) for k in shown]
        notes = []
        if len(self.labels) > _SHOWN:
            notes.append(f"The {_SHOWN} lowest of {len(self.labels)} states are shown.")
        return Table(("label", "population", f"free energy ({self.unit})"), rows, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the free energy against the label.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        ax.plot(self.labels, self.values, "o", ms=4)
        ax.set(xlabel="state label", ylabel=f"free energy ({self.unit})")
        ax.locator_params("x", integer=True)
        return ax


def free_energies(
    model: Any, *, temperature: float | None = None, unit: str = "kJ/mol"
) -> FreeEnergies:
    """The free energy, `-kT log(pi)`, of each state of the model's selected connected set.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        temperature: in kelvin. Without it the result is in kT.
        unit: "kJ/mol", "kcal/mol" or "eV", used with a temperature.

    Returns:
        The free energies, relative to the most populated state.

    Example:
        >>> from deeptime.markov.msm import MarkovStateModel
        >>> model = MarkovStateModel([[0.9, 0.1, 0], [0.2, 0.6, 0.2], [0, 0.1, 0.9]])
        >>> mr.free_energies(model, temperature=300).values.round(2).tolist()
        [0.0, 1.73, 0.0]
    """
    kt, unit = thermal_energy(temperature, unit)
    chain = Chain.of(model)
    values = kt * relative_free_energy(chain.pi)
    return FreeEnergies(chain.labels.copy(), chain.pi.copy(), values, unit, kt)


def relative_free_energy(populations: np.ndarray) -> np.ndarray:
    """In kT. It is zero for the largest population, and infinite for an empty one."""
    with np.errstate(divide="ignore"):
        return np.log(np.nanmax(populations)) - np.log(populations)


def thermal_energy(temperature: float | None, unit: str) -> tuple[float, str]:
    """kT, and the name of the unit that it is in. Without a temperature, that unit is kT."""
    one_of(unit, "unit", _GAS_CONSTANT)
    if temperature is not None:
        return _GAS_CONSTANT[unit] * positive_number(temperature, "temperature"), unit
    if unit != "kJ/mol":
        raise ValueError(f"Free energies in {unit} need the temperature, in kelvin.")
    return 1.0, "kT"
