"""Free energies of states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from msm_revfix.analysis.chain import Chain
from msm_revfix.chains.checks import one_of, positive_number
from msm_revfix.presentation.axes import axes_or_new
from msm_revfix.presentation.tables import Table, Tabulated

_GAS_CONSTANT = {"kJ/mol": constants.R / 1e3, "kcal/mol": constants.R / 1e3 / constants.calorie}
_SHOWN = 50


@dataclass(frozen=True, eq=False, repr=False)
class FreeEnergies(Tabulated):
    """`values`, in `unit` and zero at the most populated state, for each of `labels`."""

    labels: np.ndarray
    populations: np.ndarray
    values: np.ndarray
    unit: str
    kt: float = 1.0  # in that unit

    def _table(self) -> Table:
        shown = np.sort(np.argsort(self.values, kind="stable")[:_SHOWN])
        rows = [(self.labels[k], self.populations[k], self.values[k]) for k in shown]
        cut = f"The {_SHOWN} lowest of {len(self.labels)} states are shown."
        header = ("label", "population", f"free energy ({self.unit})")
        return Table(header, rows, [cut] * (len(self.labels) > _SHOWN))

    def plot(self, ax: Any = None) -> Any:
        """Free energy against the label. Returns the axes."""
        ax = axes_or_new(ax)
        ax.plot(self.labels, self.values, "o", ms=4)
        ax.set(xlabel="state label", ylabel=f"free energy ({self.unit})")
        ax.xaxis.get_major_locator().set_params(integer=True)
        return ax


def free_energies(
    model: Any, *, temperature: float | None = None, unit: str = "kJ/mol"
) -> FreeEnergies:
    """`-kT log(pi)` of each state of the selected set.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        temperature: in kelvin. Without it the result is in kT.
        unit: "kJ/mol" or "kcal/mol", used with a temperature.
    """
    kt, unit = thermal_energy(temperature, unit)
    chain = Chain(model)
    values = kt * (np.log(chain.pi.max()) - np.log(chain.pi))
    return FreeEnergies(chain.labels, chain.pi, values, unit, kt)


def thermal_energy(temperature: float | None, unit: str) -> tuple[float, str]:
    """kT, and the name of the unit that it is in."""
    one_of(unit, "unit", _GAS_CONSTANT)
    if temperature is not None:
        return _GAS_CONSTANT[unit] * positive_number(temperature, "temperature"), unit
    if unit != "kJ/mol":
        raise ValueError(f"Free energies in {unit} need the temperature, in kelvin.")
    return 1.0, "kT"
