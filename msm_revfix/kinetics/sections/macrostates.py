"""The macrostates of a study, their populations, and the mean first-passage times between them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputWarning, OptionError, as_template, option, warn_caller
from msm_revfix.core.printing import Table, listed, percent, rounded, several
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.kinetics.bootstrap.measuring import Quantities
from msm_revfix.kinetics.bootstrap.quantities import MacrostatePopulations, PassageTimes
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.macrostates import MetastableSets, cells, metastable_sets
from msm_revfix.kinetics.partition import (
    MOST_MACROSTATES,
    Partition,
    cores_of,
    require_enough_states,
    short_names,
)
from msm_revfix.kinetics.section import Section
from msm_revfix.report.axes import (
    draw_log_intervals,
    macrostate_colour,
    macrostate_key,
    macrostate_ticks,
    tick_room,
    time_axis,
)
from msm_revfix.report.blocks import BARE, Columns, Folded, Note, Part, Picture, Row, network_size
from msm_revfix.report.methods import Statement, in_a_row
from msm_revfix.report.verdict import WIDTH, Check

# In inches, that of each of the two charts that stand side by side.
_CHART_SIZE = (4.6, 2.8)
# With more macrostates than so many, each chart takes the width of the page.
_FEW_MACROSTATES = 8
_WIDE_CHART_SIZE = (9, 3.4)
_PCCA = "S. Röblitz and M. Weber, Adv. Data Anal. Classif. 7, 147 (2013)."


class Macrostates(Section):
    """`sets` is None if the model is too small or too odd to have macrostates.

    Once the section has finished, its mean first-passage times are those between the cores.
    """

    sets: MetastableSets | None = None

    def measure(self) -> None:
        require_enough_states(self.chain, self.context.options.n_sets or 0)
        given = self.context.options.sets
        partition, self._doubts = given.in_model(self.chain) if given else (None, [])
        if partition and partition._are_own and partition.assignment.max() < 0:
            message = f"The model has none of the labels in {option('sets')}."
            raise OptionError(f"{message} It has {listed(self.chain.labels)}.", argument="sets")
        for text in self._doubts:
            warn_caller(InputWarning(as_template(text)))
        try:
            sets = self._find(partition)
            self._cores = cores_of(self.chain, sets)
            self.sets = sets
            self._notes = sets.notes
        except (ValueError, RuntimeError, AssertionError) as error:
            self._notes = [f"PCCA+ found no macrostates: {error}"]

    def _find(self, given: Partition | None) -> MetastableSets:
        options = self.context.options
        find = partial(
            metastable_sets, self.model, frame_time=self.time, temperature=options.temperature
        )
        if given is not None:
            return find(sets=given)
        sets = find(options.n_sets)
        # A ligand's slowest processes may be those in and out of a membrane. More macrostates are
        # then made, until one of them is a site on the receptor.
        ligand = self.data.ligand
        if not options.n_sets and ligand and ligand.membrane_labels:
            most = min(self.model.n_states, MOST_MACROSTATES)
            while len(sets) < most and not ligand.site_populations(self.chain, sets).any():
                sets = find(len(sets) + 1)
        return sets

    def quantities(self, lag: int) -> Quantities:
        if self.sets is None or lag != self.context.lag:
            return {}
        return {
            "set_populations": MacrostatePopulations(self.sets),
            "passage_times": PassageTimes(self._cores),
        }

    def finish(self, estimates: dict[str, Estimate]) -> None:
        self._populations = _stacked(estimates.get("set_populations"))
        self._times = _stacked(estimates.get("passage_times")) * self.time.value
        if self.sets is None:
            return
        self.sets = replace(self.sets, passage_times=self._times[0])
        if self.context.n_samples:
            self.sets = replace(
                self.sets,
                populations_low=self._populations[1],
                populations_high=self._populations[2],
                passage_times_low=self._times[1],
                passage_times_high=self._times[2],
            )

    def checks(self) -> Iterator[Check]:
        if self._doubts:
            yield Check("Macrostates", "caution", " ".join(self._doubts))

    def methods(self) -> Iterator[Statement]:
        sets = self.sets
        given = self.context.options.sets
        if sets is None or len(sets) < 2:
            return
        text = "Mean first-passage times were taken between their cores, which leave out the states"
        yield Statement(71, f"{text} on the barriers")
        if not (given and given.are_own):
            text = f"The states were grouped into {len(sets)} macrostates by PCCA+"
            yield Statement(70, text, [_PCCA])
            return
        defined = [
            f"{name} ({own if isinstance(own, str) else several(len(own), 'state')})"
            for name, own in given.as_argument().items()
        ]
        text = f"We defined {len(sets)} macrostates: {in_a_row(defined)}"
        if given.meeting:
            text += "; a state counts as meeting a condition if most of its frames do"
        yield Statement(70, text)

    def notes(self) -> list[str]:
        return self._notes

    def values(self) -> dict[str, Any]:
        return {
            "set_names": self.sets.names if self.sets else [],
            "set_labels": list(self.sets or ()),
            **_json_keys("set_populations", *self._populations),
            **_json_keys("passage_times", *self._times),
            "set_free_energies": self.sets.free_energies if self.sets else [],
            "energy_unit": thermal_energy(self.context.options.temperature, "kJ/mol")[1],
            "rates": self.sets.rates if self.sets else [],
        }

    def printed(self) -> Iterator[Table]:
        sets = self.sets
        if sets and len(sets) > 1:
            yield self._table(sets)
            passages = self._passage_table(sets)
            if np.isfinite(sets.passage_times).any() and str(passages).index("\n") <= WIDTH:
                yield passages

    def parts(self) -> Iterator[Part]:
        blocks = self._blocks(self.sets) if self.sets else ()
        yield Part(30, "Macrostates and passage times", [*blocks, *self._notes])

    def _blocks(self, sets: MetastableSets) -> Iterator[Any]:
        origin = f"from PCCA+; change their number with {option('n_sets')}"
        text = (
            f"The macrostates are {'your own' if sets._are_own else origin}. A passage time is the "
            "mean first-passage time from the core of one to that of another. A core is a "
            "macrostate without its states on the barriers, which a molecule can touch and leave "
            "again without having crossed."
        )
        if self.context.n_samples:
            text += " Brackets and bars are 95% intervals; an arrow marks one that has no end."
        yield text
        populations = self._populations_picture(sets) if len(sets) > 1 else None
        if not np.isfinite(sets.passage_times).any():
            yield Row([populations, self._table(sets)])
            return
        network, passages = self._passage_pictures(sets)
        yield Row([network, self._table(sets)])
        yield Note(
            "In the network, a disc's area is its population. Arrows join the macrostates that "
            "exchange most directly, and give the mean first-passage times."
        )
        table = self._passage_table(sets)
        yield table if len(sets) <= _FEW_MACROSTATES else Folded("The passage times", [table])
        factor, unit = suited(sets.time_unit, sets.passage_times)
        rates = [map(rounded, row) for row in sets.rates / factor]
        table = _from_to_table(f"rate ({FrameTime(unit=unit).per})", sets.names, rates)
        yield Folded("The rates, which are their inverses", [table])
        yield Row([populations, passages])

    def _table(self, sets: MetastableSets) -> Table:
        populations = cells(percent, *self._populations)
        rows = [
            [name, populations[k], f"{sets.free_energies[k]:.2f}", size, sets.typical_labels[k]]
            if size
            else [name, "empty", "-", 0, "-"]
            for k, (name, size) in enumerate(zip(short_names(sets.names), sets.sizes, strict=True))
        ]
        energy = f"free energy ({sets.energy_unit})"
        return Table(["set", "population", energy, "states", "typical state"], rows)

    def _passage_table(self, sets: MetastableSets) -> Table:
        factor, unit = suited(sets.time_unit, sets.passage_times)
        times = cells(rounded, *self._times * factor)
        return _from_to_table(f"passage time ({unit})", sets.names, times)

    def _populations_picture(self, sets: MetastableSets) -> Picture:
        x = np.arange(len(sets))

        def draw(ax: Any) -> None:
            value, low, high = 100 * self._populations
            ax.bar(x, value, 0.6, color=list(map(macrostate_colour, x)), alpha=0.8)
            ax.vlines(x, low, high, color="0.1")
            ax.set(xlabel="set", ylabel="population (%)", xlim=(-0.7, len(x) - 0.3))
            macrostate_ticks(ax, short_names(sets.names))
            ax.locator_params("y", nbins=5)

        numbers = {
            "set": x,
            **_csv_columns("population", *self._populations),
            f"free energy ({sets.energy_unit})": sets.free_energies,
            "name": sets.names,
        }
        description = "The population of each macrostate"
        return Picture("populations", description, draw, numbers, *_chart_layout(sets))

    def _passage_pictures(self, sets: MetastableSets) -> tuple[Picture, Picture]:
        """The kinetic network, and a chart of all the times with their intervals."""
        sources, targets = pairs = np.nonzero(np.isfinite(sets.passage_times))
        times = self._times[:, sources, targets]

        def draw(ax: Any) -> None:
            n_sets = len(sets)
            names = short_names(sets.names)
            colours = list(map(macrostate_colour, sources))
            # The times to one target stand side by side, in the order of their sources.
            x = targets + 0.7 * ((sources - (sources > targets) + 0.5) / (n_sets - 1) - 0.5)
            ax.scatter(x, times[0], 20 if n_sets < 7 else 7, colours, linewidths=0)
            draw_log_intervals(ax, x, *times, colors=colours, lw=1.2 if n_sets < 7 else 0.7)
            ax.set(xlabel="to set", xlim=(-0.6, n_sets - 0.4))
            macrostate_ticks(ax, names)
            time_axis(ax, "y", "passage time", sets.time_unit, times[0])
            macrostate_key(ax, {k: names[k] for k in sorted(set(sources.tolist()))}, "from set")

        numbers = {"from set": sources, "to set": targets}
        numbers |= _csv_columns(f"passage time ({sets.time_unit})", *times)
        numbers |= {"from": np.take(sets.names, sources), "to": np.take(sets.names, targets)}
        of_network = numbers | {
            f"rate ({self.time.per})": sets.rates[pairs],
            f"direct flux ({self.time.per})": sets.fluxes[pairs],
            "population of from set": sets.populations[sources],
        }
        size = network_size(len(set(sources)))
        description = "Mean first-passage times between the macrostates"
        return (
            Picture("network", "The kinetic network", sets.plot, of_network, size, BARE),
            Picture("passage-times", description, draw, numbers, *_chart_layout(sets)),
        )


def _chart_layout(sets: MetastableSets) -> tuple[Any, Any]:
    """The size and the margins of a chart with the macrostates along its x axis, in inches."""
    room = tick_room(short_names(sets.names))
    width, height = _CHART_SIZE if len(sets) <= _FEW_MACROSTATES else _WIDE_CHART_SIZE
    return (width, height + room), (0.78, 0.5 + room, 0.25, 0.3)


def _stacked(found: Estimate | None) -> np.ndarray:
    """Three rows: the values, and the lower and the upper ends of their intervals."""
    return np.array([found.value, found.low, found.high]) if found else np.empty((3, 0))


def _json_keys(name: str, value: Any, low: Any, high: Any) -> Columns:
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _csv_columns(name: str, value: Any, low: Any, high: Any) -> Columns:
    return {name: value, "95% low": low, "95% high": high}


def _from_to_table(title: str, names: list[str], entries: Any) -> Table:
    rows = [[f"from {name}", *row] for name, row in zip(names, entries, strict=True)]
    return Table([title, *(f"to {name}" for name in names)], rows)
