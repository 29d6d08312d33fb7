"""The free energy over two coordinates that the user chooses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.kinetics.maps import Maps
from msm_revfix.report.axes import axes_or_new


@dataclass(frozen=True, eq=False, repr=False)
class FreeEnergyMap(Tabulated):
    """What `Study.free_energy_map` returns.

    Attributes:
        x, y: the centres of the bins along each axis.
        values: the free energy, with a row for each of `y` and a column for each of `x`. It is 0
            in the fullest bin, and NaN far from any frame.
        unit: "kT", or "kJ/mol" if the study has a temperature.
        names: those of the two axes.
    """

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    unit: str
    names: tuple[str, str]
    _maps: Maps

    def _table(self) -> Table:
        row, column = np.unravel_index(np.nanargmin(self.values), self.values.shape)
        axes = zip(self.names, (self.x, self.y), (column, row), strict=True)
        rows = [(name, len(own), own[0], own[-1], own[lowest]) for name, own, lowest in axes]
        note = f"The free energy reaches {np.nanmax(self.values):.3g} {self.unit}."
        return Table(("axis", "bins", "from", "to", "lowest at"), rows, [note])

    def plot(self, ax: Any = None) -> Any:
        """Draw the map with a colour bar, and mark each macrostate where it lies.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        filled = ax.contourf(self.x, self.y, self.values, self._maps.levels)
        filled.set(edgecolor="face", linewidth=0.2)  # or viewers show seams between the levels
        ax.figure.colorbar(filled, ax=ax, label=f"free energy ({self.unit})")
        self._maps.annotate(ax, outlines=False)
        return ax
