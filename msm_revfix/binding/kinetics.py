"""A ligand's rate constants, free energy of binding and sites. See `docs/theory/binding.md`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msm_revfix.binding.concentrations import ONE_PER_NM3, molar, molar_unit, show_molar
from msm_revfix.binding.ligand_states import LigandStates
from msm_revfix.core.chains.checks import positive_number
from msm_revfix.core.chains.passage import committor
from msm_revfix.core.messages import OptionError, option
from msm_revfix.core.printing import (
    Table,
    Tabulated,
    listed,
    percent,
    rounded,
    several,
)
from msm_revfix.core.units import FrameTime
from msm_revfix.kinetics.bootstrap.events import (
    FEW_EVENTS,
    Bounds,
    passage_events,
    ratio_interval,
    wait_interval,
)
from msm_revfix.kinetics.bootstrap.measuring import Quantities
from msm_revfix.kinetics.bootstrap.projection import Projection
from msm_revfix.kinetics.bootstrap.quantities import Quantity, never_arrives, projected_passage
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.counted_passages import passages_in
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.partition import Partition, core
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.coverage import Coverage
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.kinetics.sections.pathways import Pathways
from msm_revfix.kinetics.source_and_target import End, complete_ends, states_end, unbound_end
from msm_revfix.msm.chain import Chain
from msm_revfix.msm.fit import Fit
from msm_revfix.report.blocks import Note, Part, Tiles
from msm_revfix.report.verdict import Check, Verdict, level_of, wrapped

_CONSTANTS = ("k_on", "k_off", "delta_g", "k_d")
_MUCH_OF_THE_WAIT = 0.2
_HIGHEST_LIKELY = 1.0  # mol/L, which is one ligand in 1.7 nm^3
_AGREEMENT = 1.25  # the factor between two concentrations that needs no remark
_BINDING_FACTOR = (2, 10)
_FEWEST_EVENTS = 2  # below which a rate is barely known, whatever its interval
_TAIL, _MORE_THAN_ONE = 0.025, 1.5
_MOST_RESIDUES = 6
_TITLES = {
    "k_on": "Association rate",
    "k_off": "Dissociation rate",
    "delta_g": "Free energy at 1 M",
    "k_d": "Dissociation constant",
}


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
        given: float | None,
        temperature: float | None,
        time: FrameTime,
        ligand: LigandStates | None = None,
    ) -> "BindingSetup":
        """With the `given` concentration, or else that of the ligand's files."""
        kt = np.nan if temperature is None else thermal_energy(temperature, "kJ/mol")[0]
        setup = cls(given or np.nan, "as given", np.nan, kt, 1e-12 * (time.picoseconds or np.nan))
        if ligand is None:
            return setup
        own, origin, volume = ligand.concentration, ligand.concentration_origin, ligand.bulk_volume
        if own and volume:
            setup = replace(setup, bulk_fraction=min(own * volume / ONE_PER_NM3, 1.0))
        if given is None:
            return replace(setup, concentration=own or np.nan, origin="from " * bool(own) + origin)
        if own is None or 1 / _AGREEMENT < given / own < _AGREEMENT:
            return setup
        note = f"The files would give another concentration: {show_molar(own)}, from {origin}."
        return replace(setup, notes=(note,))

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

    def kinetics(self, chain: Chain, unbound: End, core: End, bound: np.ndarray) -> BindingKinetics:
        """Passages run between `unbound` and `core`; the rows `bound` have the population."""
        if not chain.connected:
            raise ValueError("The model falls apart into pieces, so it has no rates of binding.")
        terms = binding_terms(chain, unbound.rows, core.rows, bound, self.knows_bulk)
        notes = [*unbound.notes, *core.notes, *self.notes, *self._missing()]
        if not self.knows_bulk:
            in_bulk = binding_terms(chain, unbound.rows, core.rows, bound, True)[0]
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
            bound=chain.labels[bound],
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
    setup = BindingSetup.of(molar(concentration), kelvin, time)
    setup = replace(setup, bulk_fraction=bulk_fraction or np.nan)
    roles = ("unbound state", "bound state")
    ends = states_end(chain, unbound, roles[0]), states_end(chain, bound, roles[1])
    source, target = complete_ends(chain, None, *ends, roles=roles)
    return setup.kinetics(chain, source, target, target.rows)


class Binding(Section):
    """If the model has no such rates, `kinetics` stays None and the check says why."""

    kinetics: BindingKinetics | None = None

    def measure(self) -> None:
        self._sets, ligand = self.context[Sets].sets, self.data.ligand
        self._contacts = (
            ligand.set_contacts(self.chain, self._sets) if self._sets and ligand else {}
        )
        ends, self._fault = self.context[Pathways].ends, self.context[Pathways].fault
        if not self.context.is_about_binding or ends is None or self._sets is None:
            return
        options, files = self.context.options, [run[0].file for run in self.data.runs]
        ligand = ligand and ligand.in_runs(self.data.dtrajs, files)
        setup = BindingSetup.of(options.concentration, options.temperature, self.time, ligand)
        try:
            unbound, pocket, bound = _binding_states(self.chain, self._sets, ligand, *ends)
            found = setup.kinetics(self.chain, unbound, pocket, bound)
        except ValueError as error:
            self._fault = str(error)
            return
        self.kinetics = replace(found, contacts=self._contacts)
        self._terms = _Terms(setup, found.unbound, self.chain.labels[pocket.rows], found.bound)

    def quantities(self, lag: int) -> Quantities:
        return {"binding": self._terms} if self.kinetics and lag == self.context.lag else {}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        if self.kinetics is None:
            return
        terms, self._events = self._terms, self._terms.events(self.fit)
        self.estimate = _closed(estimates["binding"], self._events)
        found = terms.setup.with_intervals(self.kinetics, self.estimate.low, self.estimate.high)
        # The bulk and the pocket lie too far apart to be recrossed by a mislabelled frame.
        counted = passages_in(self.context.frames, terms.unbound, terms.core, 1, FrameTime())
        self.kinetics = replace(
            found, n_bindings=counted.n_forward, n_unbindings=counted.n_backward
        )

    def checks(self) -> list[Check]:
        if (found := self.kinetics) is None:
            none = Check("Binding", "fail", f"There are no rates. {self._fault}")
            return [none] * self.context.is_about_binding
        rates = [
            self._rate(0, "k_on", "binding", found.n_bindings),
            self._rate(1, "k_off", "unbinding", found.n_unbindings),
        ]
        level, texts = Verdict(rates).level, [rate.text for rate in rates]
        if level == "fail":
            texts.append("So delta_g and k_d are barely known too.")
        if level != "pass" and self.context.n_samples:
            texts.append("Start more runs from the states between the bulk and the pocket.")
        if self.context[Coverage].misses_states:
            texts.append(
                "Some states that the ligand visits are outside the model, and the true pocket may "
                "be among them."
            )
            level = "fail" if level == "fail" else "caution"
        return [Check("Binding", level, " ".join(texts))]

    def _rate(self, k: int, name: str, event: str, n_seen: int | None) -> Check:
        value, low, high = self.estimate.value[k], self.estimate.low[k], self.estimate.high[k]
        factor = np.inf if low <= 0 else float(np.maximum(high / value, value / low))
        seen = several(n_seen, event) if n_seen else f"no whole {event}, only its parts"
        events = self._events[k]
        if self.context.on_barrier:  # the rate rests on pi and on descents, not on whole passages
            events, seen = np.inf, "descents from the barrier"
        if factor > _BINDING_FACTOR[1] or events < _FEWEST_EVENTS:
            reach = (
                f"reaches a factor of {factor:.1f} from it" if factor < np.inf else "is unbounded"
            )
            interval = "" if np.isnan(factor) else f" Its 95% interval {reach}."
            return Check(name, "fail", f"{name} is barely known: the runs hold {seen}.{interval}")
        if np.isnan(factor):
            return Check(name, "caution", f"{name} has no error bar; the runs hold {seen}.")
        text = f"{name} is known to within a factor of {factor:.1f}; the runs hold {seen}."
        return Check(name, level_of(factor, _BINDING_FACTOR), text)

    def values(self) -> dict[str, Any]:
        return {"binding": self.kinetics and self.kinetics.to_dict()}

    def printed(self) -> Iterator[Table]:
        if self.kinetics is not None:
            table = self.kinetics._table()
            yield replace(table, notes=list(map(wrapped, table.notes)))
        if self._contacts:
            yield self._sites()

    def parts(self) -> Iterator[Part]:
        if (found := self.kinetics) is not None:
            tiles = [
                [f"{_TITLES[name]}, {name}", "not known" if value == "-" else f"{value} {unit}"]
                + [f"95%: {interval}"] * (interval != "-")
                + [events]
                for name, value, unit, interval, events in found._constants()
            ]
            note = Note(" ".join([found._sentence(), *found.notes]))
            yield Part(-1, "", [Tiles(tiles), note], in_notebook=True)
        if self._contacts:
            text = (
                "Each metastable set is listed with the residues that the ligand touches there, "
                "the closest first. The committor is the probability to reach the bound state "
                f"before the bulk. Name another bound state with {option('target')}, and find more "
                f"sites with {option('n_sets')}."
            )
            yield Part(10, "Where the ligand binds", [text, self._sites()])

    def _sites(self) -> Table:
        """The unbound state, and then the rest of each set in the order of its mean committor."""
        chain, sets, ligand, binding = self.chain, self._sets, self.data.ligand, self.kinetics
        paths = self.context[Pathways].paths
        assert ligand is not None and sets is not None
        parts = ligand.with_unbound_apart(chain, sets)
        populations, bound = parts.sums(chain.pi), binding.bound if binding else np.empty(0)
        bound_shares = parts.means(np.isin(chain.labels, bound), chain.pi)
        is_binding = binding and paths and np.array_equal(paths.source, binding.unbound)
        progress = (
            parts.means(paths.committor, chain.pi) if paths and is_binding else np.nan * populations
        )
        rows = []
        for k in sorted(np.flatnonzero(populations), key=lambda k: (k < len(sets), progress[k])):
            share, touched = bound_shares[k], list(self._contacts.get(parts.names[k], {}))
            role = "bound" if share > 0.5 else "partly bound" if share > 0 else "intermediate"
            residues = listed(touched, _MOST_RESIDUES) or "none for long"
            if k == len(sets):
                role, residues = "bulk", f"none within {ligand.unbound_distance:g} nm"
            committor = "-" if np.isnan(progress[k]) else f"{progress[k]:.2f}"
            known = role if binding else "-"
            rows.append((parts.names[k], known, percent(populations[k]), committor, residues))
        return Table(
            ("set", "role", "population", "committor", "residues touched"), rows, ends_in_words=True
        )


def _binding_states(
    chain: Chain,
    sets: Partition,
    ligand: LigandStates | None,
    source: End | None,
    target: End | None,
) -> tuple[End, End, np.ndarray]:
    """The target is the bound state. The source is the unbound one only if there is no `ligand`.

    Where the target holds the core of a set, all of that set counts as bound. The rim of a set
    belongs to its population, but the ligand has not arrived for good when it gets there.
    """
    if ligand is not None:
        source = unbound_end(chain, ligand.unbound_label)
        if target is None or source.rows[0] in target.rows:
            target = ligand.default_bound(chain, sets)
    source, target = complete_ends(chain, sets, source, target)
    apart = np.setdiff1d(sets.assignment[target.rows], sets.assignment[source.rows])
    whole = [k for k in apart if np.isin(core(chain, sets, k), target.rows).all()]
    bound = np.union1d(target.rows, np.flatnonzero(np.isin(sets.assignment, whole)))
    return source, target, bound


@dataclass(frozen=True, eq=False)
class _Terms(Quantity):
    """The `binding_terms`, between states that are known by their labels."""

    setup: BindingSetup
    unbound: np.ndarray
    core: np.ndarray
    bound: np.ndarray

    def _members(self, fit: Fit) -> list[np.ndarray]:
        return [np.isin(fit.labels, part) for part in (self.unbound, self.core, self.bound)]

    def of(self, fit: Fit) -> np.ndarray:
        unbound, core, bound = map(np.flatnonzero, self._members(fit))
        if not len(unbound) or not len(core):
            return self._unconnected(fit)
        if fit.diagnostics["n_pieces"][0] > 1:
            return np.full(3, np.nan)
        return binding_terms(fit.chain(), unbound, core, bound, self.setup.knows_bulk)

    def _unconnected(self, fit: Fit) -> np.ndarray:
        """Of a resample that lacks a way there or back. The way that it has goes unmeasured."""
        never_binds = never_arrives(fit, self.unbound, self.core)
        never_leaves = never_arrives(fit, self.core, self.unbound)
        odds = np.nan if never_binds == never_leaves else np.inf if never_leaves else 0
        return np.r_[np.where([never_binds, never_leaves], np.inf, np.nan), odds]

    def projected(self, projection: Projection, value: np.ndarray) -> np.ndarray:
        (unbound, core, bound), populations = self._members(projection.fit), projection.populations
        wait = projected_passage(projection, unbound[:, None], core)[:, 0]
        stay = projected_passage(projection, core[:, None], unbound)[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.setup.knows_bulk:
                chain, ends = projection.fit.chain(), map(np.flatnonzero, (core, unbound))
                waiting = populations @ committor(chain.matrix, chain.pi, *ends)
                wait = wait * (populations @ unbound) / waiting
            odds = (populations @ bound) / (populations @ unbound)
            odds = np.select([np.isinf(stay), np.isinf(wait)], [np.inf, 0], odds)
            terms = np.column_stack([wait, stay, odds])
            return value * terms / terms[0]

    def needs_refits(self, fit: Fit) -> bool:
        return bool(self.events(fit).min() < FEW_EVENTS)

    def least_interval(self, fit: Fit, value: np.ndarray, tail: float) -> Bounds:
        events = self.events(fit)
        waits, odds = (
            wait_interval(value[:2], events, tail),
            ratio_interval(value[2], events[0], events[1], tail),
        )
        return np.append(waits[0], odds[0]), np.append(waits[1], odds[1])

    def events(self, fit: Fit) -> np.ndarray:
        """The independent bindings and unbindings that would fix each rate as well."""
        return passage_events(fit, *map(np.flatnonzero, self._members(fit)[:2]))


def _closed(terms: Estimate, events: np.ndarray) -> Estimate:
    """With finite ends where a rate rests on a few events, but on more than one.

    A share `exp(-n)` of the resamples lacks all of `n` events, and so has no rate. Yet the events
    were seen: the limit is that for `n` exponential waits, or the furthest resample with a rate.
    """
    if not np.isinf(terms.high[:2]).any():
        return terms
    with np.errstate(divide="ignore"):
        events = np.minimum(events, -np.log(np.isinf(terms.samples[:, :2]).mean(axis=0)))
    usable = np.where(np.isfinite(terms.samples) & (terms.samples > 0), terms.samples, terms.value)
    odds = ratio_interval(terms.value[2], events[0], events[1], _TAIL)
    waits = np.maximum(wait_interval(terms.value[:2], events, _TAIL)[1], usable[:, :2].max(axis=0))
    waits = np.where(np.isinf(terms.high[:2]) & (events >= _MORE_THAN_ONE), waits, terms.high[:2])
    least = 0 if np.isinf(waits[0]) else min(odds[0], usable[:, 2].min())
    most = np.inf if np.isinf(waits[1]) else max(odds[1], usable[:, 2].max())
    return replace(terms, low=np.append(terms.low[:2], least), high=np.append(waits, most))
