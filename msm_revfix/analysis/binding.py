"""The rate constants and the free energy of a ligand's binding. See `docs/binding.md`."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from msm_revfix.analysis.ends import End, complete_ends, states_end
from msm_revfix.analysis.energies import thermal_energy
from msm_revfix.chains.checks import positive_number
from msm_revfix.msm.chain import Chain
from msm_revfix.presentation.concentrations import molar, molar_unit, show_molar
from msm_revfix.presentation.tables import Table, Tabulated, as_json, rounded, several
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.messages import OptionError, option

_CONSTANTS = ("k_on", "k_off", "delta_g", "k_d")
_MUCH_OF_THE_WAIT = 0.2
_HIGHEST_LIKELY = 1.0  # mol/L, which is one ligand in 1.7 nm^3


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
        description: the two ends in words.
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
        contacts: for each metastable set by name, the residues that the ligand touches there,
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

    def to_dict(self) -> dict[str, Any]:
        """What `msm-revfix fit --json` prints under `binding`.

        Returns:
            Plain values, with None for what is missing or infinite.
        """
        return as_json({part.name: getattr(self, part.name) for part in fields(self)})

    def _constants(self) -> list[tuple[str, str, str, str, str]]:
        """For each: the name, the value, the unit, the interval and the events, all as text."""
        factor, unit = molar_unit(self.k_d)
        units = (("/(M s)", 1.0), ("/s", 1.0), ("kJ/mol", 1.0), (unit, factor))
        events = ["-"] * 4
        if self.n_bindings is not None and self.n_unbindings is not None:
            on, off = several(self.n_bindings, "binding"), several(self.n_unbindings, "unbinding")
            events = [on, off, *[f"{on}, {off}"] * 2]
        rows = []
        for name, (unit, factor), behind in zip(_CONSTANTS, units, events, strict=True):
            value, low, high = (getattr(self, name + end) for end in ("", "_low", "_high"))
            interval = _interval(low, high, show_molar if name == "k_d" else _number)
            rows.append((name, _number(value * factor), unit, interval, behind))
        return rows

    def _sentence(self) -> str:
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
        header, rows = ("binding", "value", "unit", "95% interval", "events"), self._constants()
        width = 3 if self.n_bindings is None else 5
        return Table(header[:width], [row[:width] for row in rows], [self._sentence(), *self.notes])


def _number(value: float) -> str:
    if not 1e4 <= abs(value) < np.inf:
        return rounded(value)
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits}e{int(exponent)}"


def _interval(low: float, high: float, show: Callable[[float], str]) -> str:
    if np.isnan(low):
        return "-"
    match low in (0, -np.inf), high == np.inf:
        case True, True:
            return "unbounded"
        case True, False:
            return f"below {show(high)}"
        case False, True:
            return f"above {show(low)}"
    return f"{show(low)} to {show(high)}"


@dataclass(frozen=True, eq=False)
class BindingStates:
    """Rows of a chain. Passages run between `unbound` and `core`; `bound` has the population."""

    unbound: End
    core: End
    bound: np.ndarray


def binding_terms(
    chain: Chain, unbound: np.ndarray, core: np.ndarray, bound: np.ndarray, in_bulk: bool
) -> np.ndarray:
    """The wait for a binding and that for an unbinding, in frames, and the odds of being bound.

    With `in_bulk`, the first counts only the time spent unbound: that population over the flux.
    It is in proportion to the volume of the bulk, and the time spent at the receptor is not.
    """
    pi = chain.pi
    if in_bulk:
        flux = (pi * (chain.matrix @ chain.committors(unbound, core)[1]))[unbound].sum()
        wait = chain.lagtime * pi[unbound].sum() / flux
    else:
        wait = np.average(chain.passage_frames(core)[unbound], weights=pi[unbound])
    stay = np.average(chain.passage_frames(unbound)[core], weights=pi[core])
    return np.array([wait, stay, pi[bound].sum() / pi[unbound].sum()])


@dataclass(frozen=True)
class BindingSetup:
    """What turns a model's times and populations into constants. NaN marks what is not known."""

    concentration: float  # mol/L
    origin: str  # of the concentration, or why there is none
    bulk_fraction: float
    kt: float  # kJ/mol
    frame_seconds: float
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        concentration: float | None,
        origin: str,
        bulk_fraction: float | None,
        temperature: float | None,
        time: FrameTime,
    ) -> "BindingSetup":
        kt = np.nan if temperature is None else thermal_energy(temperature, "kJ/mol")[0]
        seconds = 1e-12 * (time.picoseconds or np.nan)
        return cls(concentration or np.nan, origin, bulk_fraction or np.nan, kt, seconds)

    @property
    def knows_bulk(self) -> bool:
        return not np.isnan(self.bulk_fraction)

    def constants(self, terms: np.ndarray) -> list[float]:
        """k_on, k_off, delta_g and k_d from `binding_terms`. Each falls as its term grows."""
        (wait, stay), odds = terms[:2] * self.frame_seconds, terms[2]
        free = self.concentration / (self.bulk_fraction if self.knows_bulk else 1)
        with np.errstate(divide="ignore"):
            found = 1 / (free * wait), 1 / stay, self.kt * np.log(free / odds), free / odds
        return list(map(float, found))

    def kinetics(self, chain: Chain, states: BindingStates) -> BindingKinetics:
        if not chain.connected:
            raise ValueError("The model falls apart into pieces, so it has no rates of binding.")
        unbound, core = states.unbound, states.core
        terms = binding_terms(chain, unbound.rows, core.rows, states.bound, self.knows_bulk)
        notes = [*unbound.notes, *core.notes, *self.notes, *self._missing()]
        if not self.knows_bulk:
            in_bulk = binding_terms(chain, unbound.rows, core.rows, states.bound, True)[0]
            notes += _box_notes(1 - in_bulk / terms[0])
        k_on, k_off, delta_g, k_d = self.constants(terms)
        return BindingKinetics(
            k_on=k_on,
            k_off=k_off,
            delta_g=delta_g,
            k_d=k_d,
            concentration=self.concentration,
            concentration_origin=self.origin,
            bulk_fraction=self.bulk_fraction,
            bound=chain.labels[states.bound],
            unbound=chain.labels[unbound.rows],
            description=f"{unbound.name} to {core.name}",
            notes=notes,
        )

    def with_intervals(self, found: BindingKinetics, low: Any, high: Any) -> BindingKinetics:
        """From the ends of the intervals of `binding_terms`."""
        ends: dict[str, Any] = {
            f"{name}_{end}": value
            for end, terms in (("low", high), ("high", low))
            for name, value in zip(_CONSTANTS, self.constants(terms), strict=True)
        }
        return replace(found, **ends)

    def _missing(self) -> list[str]:
        lacks = {
            f"k_on, delta_g and k_d need {option('concentration')}, as {self.origin}.": (
                self.concentration
            ),
            f"k_on and k_off need {option('frame_time')}, in a unit such as ps or ns.": (
                self.frame_seconds
            ),
            f"delta_g needs {option('temperature')}.": self.kt,
        }
        high = (
            f"A concentration of {show_molar(self.concentration)} is more than a simulation of one "
            "ligand can have. A bare number is in M; for millimolar write it as in 5mM."
        )
        notes = [text for text, value in lacks.items() if np.isnan(value)]
        return notes + [high] * (self.concentration > _HIGHEST_LIKELY)


def _box_notes(share_at_receptor: float) -> list[str]:
    text = (
        f"The ligand spends {share_at_receptor:.0%} of its wait for a binding outside the unbound "
        "states, and the volume of the bulk is not known. So k_on and delta_g depend on the size "
        "of the box."
    )
    return [text] * bool(share_at_receptor > _MUCH_OF_THE_WAIT)


def binding_kinetics(
    model: Any,
    bound: Any,
    unbound: Any,
    *,
    concentration: float | str,
    temperature: float,
    frame_time: Any,
    bulk_fraction: float | None = None,
) -> BindingKinetics:
    """The rate constants, the standard free energy and the dissociation constant of a ligand.

    With `c` the concentration, `k_on` is `1 / (c MFPT(unbound, bound))`, `k_off` is
    `1 / MFPT(bound, unbound)`, and `k_d` is `c pi(unbound) / pi(bound)`. These hold for a box that
    is large beside the receptor. With `bulk_fraction` they hold for any box: `c` is then the
    concentration in the bulk, and `k_on` counts only the time that the ligand spends there.

    Args:
        model: a model of ours or of deeptime, or a fitted estimator.
        bound: the label or the labels of the bound states.
        unbound: those of the states in which the ligand is in the bulk.
        concentration: of the one ligand in the box: a number in M, or text such as "5.24mM".
        temperature: in kelvin.
        frame_time: the time between frames, such as "1 ns".
        bulk_fraction: the share of the box's volume that the unbound states cover.

    Returns:
        The four constants. For their error bars, use `run_study`.

    Example:
        >>> from deeptime.markov.msm import MarkovStateModel
        >>> model = MarkovStateModel([[0.9, 0.1], [0.001, 0.999]])
        >>> found = mr.binding_kinetics(
        ...     model, bound=1, unbound=0, concentration="5mM", temperature=300, frame_time="1 ns"
        ... )
        >>> print(f"{found.k_on:.1e} {found.k_off:.1e} {found.k_d:.1e} {found.delta_g:.1f}")
        2.0e+10 1.0e+06 5.0e-05 -24.7
    """
    if (time := FrameTime.parse(frame_time)).picoseconds is None:
        message = "Rates per second need a frame time in a unit such as ps or ns"
        raise OptionError(
            f"{message}; got {frame_time!r}.", argument="frame_time", value=frame_time
        )
    if bulk_fraction is not None and positive_number(bulk_fraction, "bulk_fraction") > 1:
        message = f"bulk_fraction is a share of the box, so at most 1; got {bulk_fraction!r}."
        raise OptionError(message, argument="bulk_fraction", value=bulk_fraction)
    kelvin, chain = positive_number(temperature, "temperature"), Chain.of(model)
    setup = BindingSetup.of(molar(concentration), "as given", bulk_fraction, kelvin, time)
    roles = ("unbound state", "bound state")
    ends = states_end(chain, unbound, roles[0]), states_end(chain, bound, roles[1])
    source, target = complete_ends(chain, None, *ends, roles=roles)
    return setup.kinetics(chain, BindingStates(source, target, target.rows))
