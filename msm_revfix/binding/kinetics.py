"""The two ways to a ligand's constants: `binding_kinetics` for a model, and a study's section.

Both call `BindingSetup.kinetics`. The section adds error bars, a check, and the binding sites.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from msm_revfix.binding.concentrations import molar
from msm_revfix.binding.error_bars import BindingTerms, with_finite_limits
from msm_revfix.binding.rates import BindingSetup
from msm_revfix.binding.result import BindingKinetics
from msm_revfix.core.chains.checks import positive_number
from msm_revfix.core.messages import OptionError, option
from msm_revfix.core.printing import Table, listed, percent, several
from msm_revfix.core.units import FrameTime
from msm_revfix.kinetics.bootstrap.measuring import Quantities
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.counted_passages import passages_in
from msm_revfix.kinetics.partition import Partition, core
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.coverage import Coverage
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.sections.pathways import Pathways
from msm_revfix.kinetics.source_and_target import (
    Region,
    region_of_states,
    unbound_region,
    with_defaults,
)
from msm_revfix.msm.chain import Chain
from msm_revfix.report.blocks import Note, Part, Tiles
from msm_revfix.report.methods import Statement
from msm_revfix.report.verdict import Check, Verdict, level_of, wrapped

# A rate passes if its interval stays within the first factor of it, and fails beyond the second,
# where not even its order of magnitude is known.
_FACTOR_LIMITS = (2, 10)
# With fewer events a rate is barely known, whatever its interval: one event shows no spread.
_FEWEST_EVENTS = 2
# The most residues that are named for a site, so that its row fits on one line.
_MOST_RESIDUES = 6
# What the report calls each constant.
_TITLES = {
    "k_on": "Association rate",
    "k_off": "Dissociation rate",
    "delta_g": "Free energy at 1 M",
    "k_d": "Dissociation constant",
}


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
    time = FrameTime.parse(frame_time)
    if time.picoseconds is None:
        raise OptionError(
            f"Rates per second need a frame time in a unit such as ps or ns; got {frame_time!r}.",
            argument="frame_time",
            value=frame_time,
        )
    if bulk_fraction is not None and positive_number(bulk_fraction, "bulk_fraction") > 1:
        raise OptionError(
            f"bulk_fraction is a share of the box, so at most 1; got {bulk_fraction!r}.",
            argument="bulk_fraction",
            value=bulk_fraction,
        )
    setup = BindingSetup.of(molar(concentration), positive_number(temperature, "temperature"), time)
    setup = replace(setup, bulk_fraction=bulk_fraction or np.nan)
    chain = Chain.of(model)
    source = region_of_states(chain, unbound, "unbound state")
    target = region_of_states(chain, bound, "bound state")
    with_defaults(chain, None, source, target, ("unbound state", "bound state"))  # checks them
    return setup.kinetics(chain, source, target, target.rows)


class Binding(Section):
    """A study's constants of binding. Without any, `kinetics` is None and the check says why."""

    kinetics: BindingKinetics | None = None

    def measure(self) -> None:
        self._sets = sets = self.context[Macrostates].sets
        ligand = self.data.ligand
        self._contacts = ligand.macrostate_contacts(self.chain, sets) if sets and ligand else {}
        pathways = self.context[Pathways]
        self._fault = pathways.fault
        if not (self.context.is_about_binding and pathways.regions and sets):
            return
        options = self.context.options
        setup = BindingSetup.of(options.concentration, options.temperature, self.time)
        if ligand:
            files = [run[0].file for run in self.data.runs]
            setup = setup.with_ligand(ligand.in_runs(self.data.dtrajs, files))
        try:
            unbound, pocket, bound = self._states(sets, *pathways.regions)
            found = setup.kinetics(self.chain, unbound, pocket, bound)
        except ValueError as error:
            self._fault = str(error)
            return
        self.kinetics = found
        self._setup = setup
        pocket_labels = self.chain.labels[pocket.rows]
        self._terms = BindingTerms(found.unbound, pocket_labels, found.bound, setup.knows_bulk)

    def _states(
        self, sets: Partition, source: Region | None, target: Region | None
    ) -> tuple[Region, Region, np.ndarray]:
        """The unbound state, the pocket, and the rows that count as bound.

        The pocket is the study's target. Its source is the unbound state only if the data have no
        ligand. Where the pocket holds the core of a macrostate, all of that counts as bound: the
        rim belongs to its population, though the ligand has not arrived for good on getting there.
        """
        chain = self.chain
        if ligand := self.data.ligand:
            source = unbound_region(chain, ligand.unbound_label)
            if target is None or source.rows[0] in target.rows:
                target = ligand.default_bound(chain, sets)
        source, target = with_defaults(chain, sets, source, target)
        apart = np.setdiff1d(sets.assignment[target.rows], sets.assignment[source.rows])
        whole = [k for k in apart if np.isin(core(chain, sets, k), target.rows).all()]
        bound = np.union1d(target.rows, np.flatnonzero(np.isin(sets.assignment, whole)))
        return source, target, bound

    def quantities(self, lag: int) -> Quantities:
        return {"binding": self._terms} if self.kinetics and lag == self.context.lag else {}

    def finish(self, estimates: dict[str, Estimate]) -> None:
        if self.kinetics is None:
            return
        terms = self._terms
        self._events = terms.events(self.fit)
        self.estimate = with_finite_limits(estimates["binding"], self._events)
        # The bulk and the pocket lie too far apart to be recrossed by a mislabelled frame, so the
        # window is one frame.
        counted = passages_in(self.context.frames, terms.unbound, terms.core, 1, self.time)
        self.kinetics = replace(
            self.kinetics,
            **self._setup.constants(self.estimate.high, "_low"),
            **self._setup.constants(self.estimate.low, "_high"),
            n_bindings=counted.n_forward,
            n_unbindings=counted.n_backward,
            contacts=self._contacts,
        )

    def checks(self) -> list[Check]:
        if not self.context.is_about_binding:
            return []
        if self.kinetics is None:
            return [Check("Binding", "fail", f"There are no rates. {self._fault}")]
        rates = [
            self._check_rate(0, "k_on", "binding", self.kinetics.n_bindings),
            self._check_rate(1, "k_off", "unbinding", self.kinetics.n_unbindings),
        ]
        level = Verdict(rates).level
        text = " ".join(rate.text for rate in rates)
        if level == "fail":
            text += " So delta_g and k_d are barely known too."
        if level != "pass" and self.context.n_samples:
            text += " Start more runs from the states between the bulk and the pocket."
        if self.context[Coverage].misses_states:
            text += (
                " Some states that the ligand visits are outside the model, and the true pocket "
                "may be among them."
            )
            if level == "pass":
                level = "caution"
        return [Check("Binding", level, text)]

    def _check_rate(self, k: int, name: str, event: str, n_seen: int | None) -> Check:
        """How well the rate is known that follows from term `k`."""
        value = self.estimate.value[k]
        low = self.estimate.low[k]
        factor = np.inf if low <= 0 else np.maximum(self.estimate.high[k] / value, value / low)
        seen = several(n_seen, event) if n_seen else f"no whole {event}, only its parts"
        too_few = self._events[k] < _FEWEST_EVENTS
        if self.context.on_barrier:  # the rate rests on pi and on descents, not on whole passages
            seen = "descents from the barrier"
            too_few = False
        if too_few or factor > _FACTOR_LIMITS[1]:
            text = f"{name} is barely known: the runs hold {seen}."
            if factor < np.inf:
                text += f" Its 95% interval reaches a factor of {factor:.1f} from it."
            elif factor == np.inf:
                text += " Its 95% interval is unbounded."
            return Check(name, "fail", text)
        if np.isnan(factor):
            return Check(name, "caution", f"{name} has no error bar; the runs hold {seen}.")
        text = f"{name} is known to within a factor of {factor:.1f}; the runs hold {seen}."
        return Check(name, level_of(factor, _FACTOR_LIMITS), text)

    def methods(self) -> Iterator[Statement]:
        ligand = self.data.ligand
        if ligand:
            text = f"Frames with the ligand over {ligand.unbound_distance:g} nm from the receptor"
            yield Statement(32, f"{text} formed one further state, the unbound one")
        if self.kinetics:
            text = (
                "The rate constants of binding are from the mean first-passage times between the "
                "unbound and the bound state, and its free energy is from their populations"
            )
            if self.kinetics.concentration and np.isfinite(self.kinetics.concentration):
                text += (
                    f", at a ligand concentration of {1000 * self.kinetics.concentration:.3g} mM"
                )
            yield Statement(76, text)

    def values(self) -> dict[str, Any]:
        return {"binding": self.kinetics}

    def printed(self) -> Iterator[Table]:
        if self.kinetics:
            table = self.kinetics._table()
            yield replace(table, notes=list(map(wrapped, table.notes)))
        if self._contacts:
            yield self._sites()

    def parts(self) -> Iterator[Part]:
        if self.kinetics:
            table = self.kinetics._table()
            tiles = []
            for name, value, unit, interval, events in table.rows:
                figure = "not known" if value == "-" else f"{value} {unit}"
                lines = [events] if interval == "-" else [f"95%: {interval}", events]
                tiles.append([f"{_TITLES[name]}, {name}", figure, *lines])
            yield Part(-1, "", [Tiles(tiles), Note(" ".join(table.notes))], in_notebook=True)
        if self._contacts:
            text = (
                "Each macrostate is listed with the residues that the ligand touches there, "
                "the closest first. The committor is the probability to reach the bound state "
                f"before the bulk. Name another bound state with {option('target')}, and find more "
                f"sites with {option('n_sets')}."
            )
            yield Part(10, "Where the ligand binds", [text, self._sites()])

    def _sites(self) -> Table:
        """The unbound state, and then the rest of each macrostate by its mean committor."""
        chain = self.chain
        ligand = self.data.ligand
        binding = self.kinetics
        paths = self.context[Pathways].paths
        sites = ligand.with_unbound_apart(chain, self._sets)
        bulk = len(sites) - 1
        populations = sites.sums(chain.pi)
        bound_shares = sites.means(
            np.isin(chain.labels, binding.bound if binding else []), chain.pi
        )
        committors = np.full(len(sites), np.nan)
        if binding and paths and np.array_equal(paths.source, binding.unbound):
            committors = sites.means(paths.committor, chain.pi)
        rows = []
        for k in sorted(np.flatnonzero(populations), key=lambda k: (k != bulk, committors[k])):
            name = sites.names[k]
            if k == bulk:
                role = "bulk"
                residues = f"none within {ligand.unbound_distance:g} nm"
            else:
                share = bound_shares[k]
                role = "intermediate"
                if share > 0:
                    role = "bound" if share > 0.5 else "partly bound"
                residues = listed(list(self._contacts[name]), _MOST_RESIDUES) or "none for long"
            committor = "-" if np.isnan(committors[k]) else f"{committors[k]:.2f}"
            rows.append(
                (name, role if binding else "-", percent(populations[k]), committor, residues)
            )
        header = ("set", "role", "population", "committor", "residues touched")
        return Table(header, rows, ends_in_words=True)
