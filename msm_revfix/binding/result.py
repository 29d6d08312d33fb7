"""The constants of a ligand's binding as the user gets them, and how they are printed."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from msm_revfix.binding.concentrations import molar_unit, show_molar
from msm_revfix.core.printing import Table, Tabulated, rounded, several


@dataclass(frozen=True, eq=False, repr=False)
class BindingKinetics(Tabulated):
    """What `binding_kinetics` returns, and what `Study.binding` holds.

    A study that lacks the concentration, the temperature or the frame time has NaN for the
    constants that need it, and a note. Only a study has intervals, counts and contacts.

    Attributes:
        k_on: the association rate constant, in 1/(M s).
        k_off: the dissociation rate constant, in 1/s.
        delta_g: the standard free energy of binding, at 1 M, in kJ/mol.
        k_d: the dissociation constant, in M.
        concentration: that of the ligand in the simulation, in M.
        concentration_origin: how that was found, in words.
        bulk_fraction: the share of the volume in which the ligand is unbound; NaN if unknown.
        bound: the labels of the bound states.
        unbound: those of the unbound states.
        description: the unbound and the bound states in words.
        notes: on what was assumed, and on what is missing.
        k_on_low: the lower end of the 95% interval of `k_on`.
        k_on_high: its upper end.
        k_off_low: the lower end for `k_off`. It is 0 if the data set no such limit.
        k_off_high: its upper end.
        delta_g_low: the lower end for `delta_g`, which can be minus infinity.
        delta_g_high: its upper end.
        k_d_low: the lower end for `k_d`.
        k_d_high: its upper end.
        n_bindings: the whole passages from unbound to bound that the runs hold.
        n_unbindings: those from bound to unbound.
        contacts: for each macrostate by name, the residues that the ligand touches there,
            each with its mean contact from 0 to 1, the closest first.
    """

    k_on: float
    k_off: float
    delta_g: float
    k_d: float
    concentration: float
    concentration_origin: str
    bulk_fraction: float
    bound: np.ndarray
    unbound: np.ndarray
    description: str
    notes: list[str]
    k_on_low: float = np.nan
    k_on_high: float = np.nan
    k_off_low: float = np.nan
    k_off_high: float = np.nan
    delta_g_low: float = np.nan
    delta_g_high: float = np.nan
    k_d_low: float = np.nan
    k_d_high: float = np.nan
    n_bindings: int | None = None
    n_unbindings: int | None = None
    contacts: dict[str, dict[str, float]] = field(default_factory=dict)

    def _constants(self) -> list[list[str]]:
        """For each constant: the name, the value, the unit, the interval and the events."""
        on = several(self.n_bindings or 0, "binding")
        off = several(self.n_unbindings or 0, "unbinding")
        both = f"{on}, {off}"
        factor, molar = molar_unit(self.k_d)
        k_on = _interval(self.k_on_low, self.k_on_high)
        k_off = _interval(self.k_off_low, self.k_off_high)
        delta_g = _interval(self.delta_g_low, self.delta_g_high)
        k_d = _interval(self.k_d_low, self.k_d_high, show_molar)
        return [
            ["k_on", _number(self.k_on), "/(M s)", k_on, on],
            ["k_off", _number(self.k_off), "/s", k_off, off],
            ["delta_g", _number(self.delta_g), "kJ/mol", delta_g, both],
            ["k_d", _number(self.k_d * factor), molar, k_d, both],
        ]

    def _sentence(self) -> str:
        """What the constants are about, and the concentration behind them."""
        text = f"Binding is from {self.description}."
        if self.n_bindings is not None:
            text += " Every arrival is an event here; the Passage check counts only lasting ones."
        if np.isnan(self.concentration):
            return text
        text += f" The ligand is at {show_molar(self.concentration)}, {self.concentration_origin}."
        if np.isnan(self.bulk_fraction):
            return text
        bulk = show_molar(self.concentration / self.bulk_fraction)
        return f"{text} The bulk is {self.bulk_fraction:.0%} of that volume, so there it is {bulk}."

    def _table(self) -> Table:
        header = ("binding", "value", "unit", "95% interval", "events")
        width = 3 if self.n_bindings is None else 5  # only a study has intervals and events
        rows = [row[:width] for row in self._constants()]
        return Table(header[:width], rows, [self._sentence(), *self.notes])


def _number(value: float) -> str:
    """Three digits, and for a large number a short exponent, as in 1.25e8."""
    if not 1e4 <= abs(value) < np.inf:
        return rounded(value)
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits}e{int(exponent)}"


def _interval(low: float, high: float, show: Callable[[float], str] = _number) -> str:
    if np.isnan(low):
        return "-"
    if low in (0, -np.inf):
        return "unbounded" if high == np.inf else f"below {show(high)}"
    return f"above {show(low)}" if high == np.inf else f"{show(low)} to {show(high)}"
