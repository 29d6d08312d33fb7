"""The metastable sets, with their populations and the passage times between them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.core.printing import Table, bracketed, percent, rounded
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.kinetics.bootstrap.measuring import Quantities
from msm_revfix.kinetics.bootstrap.quantities import of_sets
from msm_revfix.kinetics.bootstrap.resampling import Estimate
from msm_revfix.kinetics.energies import thermal_energy
from msm_revfix.kinetics.macrostates import MetastableSets, metastable_sets, passage_frames
from msm_revfix.kinetics.partition import cores_of
from msm_revfix.kinetics.section import Section
from msm_revfix.report.axes import draw_log_intervals, set_colour, set_key, time_axis
from msm_revfix.report.blocks import BARE, Columns, Folded, Note, Part, Picture, Row, network_size
from msm_revfix.report.verdict import WIDTH

_MOST_SETS = 6  # that are made in search of a binding site


class Sets(Section):
    sets: MetastableSets | None = None  # None if the model is too small or too odd to have any

    def measure(self) -> None:
        options, n_states = self.context.options, self.model.n_states
        if options.n_sets is not None and options.n_sets > n_states:
            raise ValueError(
                f"Cannot make {options.n_sets} sets of {n_states} states. Ask for fewer."
            )
        self._unit = thermal_energy(options.temperature, "kJ/mol")[1]
        given = {"frame_time": self.time, "temperature": options.temperature}
        try:
            n_sets, own = (
                options.n_sets,
                options.sets and [np.intersect1d(s, self.chain.labels) for s in options.sets],
            )
            self.sets = metastable_sets(self.model, None if own else n_sets, sets=own, **given)  # type: ignore[arg-type]
            while not (n_sets or own) and self._lacks_a_site(self.sets):
                self.sets = metastable_sets(self.model, len(self.sets) + 1, **given)  # type: ignore[arg-type]
            self._notes = self.sets.notes
            self._cores = cores_of(self.chain, self.sets)
            times = passage_frames(self.chain, self._cores) * self.time.value
            self.sets = replace(self.sets, passage_times=times)
        except (ValueError, RuntimeError, AssertionError) as error:
            self._notes = [f"PCCA+ found no metastable sets: {error}"]

    def _lacks_a_site(self, sets: MetastableSets) -> bool:
        """Whether a ligand's slowest processes are those in and out of a membrane."""
        ligand, has_room = self.data.ligand, len(sets) < min(self.model.n_states, _MOST_SETS)
        return bool(
            has_room
            and ligand
            and ligand.membrane_labels
            and not ligand.site_populations(self.chain, sets).any()
        )

    def quantities(self, lag: int) -> Quantities:
        if self.sets is None or lag != self.context.lag:
            return {}
        return of_sets(self.sets, self._cores)

    def finish(self, estimates: dict[str, Estimate]) -> None:
        """Both figures become three rows: the values, and the two ends of their intervals."""
        self._populations, self._times = (
            np.array([e.value, e.low, e.high]) if (e := estimates.get(name)) else np.empty((3, 0))
            for name in ("set_populations", "passage_times")
        )
        self._times *= self.time.value
        if self.sets is not None and self.context.n_samples:
            ends = _with_ends("populations", self._populations) | _with_ends(
                "passage_times", self._times
            )
            del ends["populations"], ends["passage_times"]
            self.sets = replace(self.sets, **ends)

    def notes(self) -> list[str]:
        return self._notes

    def values(self) -> dict[str, Any]:
        return {
            "set_labels": list(self.sets or ()),
            **_with_ends("set_populations", self._populations),
            **_with_ends("passage_times", self._times),
            "set_free_energies": self.sets.free_energies if self.sets else [],
            "energy_unit": self._unit,
            "rates": self.sets.rates if self.sets else [],
        }

    def printed(self) -> Iterator[Table]:
        if (sets := self.sets) is not None and len(sets) > 1:
            yield self._table(sets)
            passages = self._passage_table(sets)
            if np.isfinite(sets.passage_times).any() and str(passages).index("\n") <= WIDTH:
                yield passages

    def parts(self) -> Iterator[Part]:
        blocks = [*(self._blocks(self.sets) if self.sets else ()), *self._notes]
        yield Part(30, "Metastable sets and passage times", blocks)

    def _blocks(self, sets: MetastableSets) -> Iterator[Any]:
        bars = " Brackets and bars are 95% intervals; an arrow marks one that has no end."
        yield (
            f"The sets are from PCCA+; change their number with {option('n_sets')}. A passage time "
            "is the mean first-passage time from the core of one set to that of another. A core "
            "is a set without its states on the barriers, which a molecule can touch and leave "
            "again without having crossed."
        ) + bars * bool(self.context.n_samples)
        populations = self._populations_picture(sets) if len(sets) > 1 else None
        if not np.isfinite(sets.passage_times).any():
            yield Row([populations, self._table(sets)])
            return
        network, passages = self._passage_pictures(sets)
        yield Row([network, self._table(sets)])
        yield Note(
            "In the network, a disc's area is its population. Arrows join the sets that exchange "
            "most directly, and give the passage times."
        )
        yield self._passage_table(sets)
        yield Folded("The rates, which are their inverses", [_rate_table(sets)])
        yield Row([populations, passages])

    def _table(self, sets: MetastableSets) -> Table:
        columns = self._populations.T, sets.free_energies, sets.sizes, sets.typical_labels
        rows = [
            [k, bracketed(percent, *population), f"{energy:.2f}", size, typical]
            if size
            else [k, "empty", "-", 0, "-"]
            for k, (population, energy, size, typical) in enumerate(zip(*columns, strict=True))
        ]
        energy = f"free energy ({self._unit})"
        return Table(["set", "population", energy, "states", "typical state"], rows)

    def _passage_table(self, sets: MetastableSets) -> Table:
        factor, unit = suited(sets.time_unit, sets.passage_times)
        header = [f"passage time ({unit})", *(f"to {name}" for name in sets.names)]
        times = self._times.transpose(1, 2, 0) * factor
        rows = [
            [f"from {name}", *(bracketed(rounded, *time) for time in row)]
            for name, row in zip(sets.names, times, strict=True)
        ]
        return Table(header, rows)

    def _populations_picture(self, sets: MetastableSets) -> Picture:
        numbers = {"set": np.arange(len(sets))} | _columns("population", self._populations)
        numbers[f"free energy ({self._unit})"] = sets.free_energies
        draw = partial(_draw_populations, self._populations)
        return Picture("populations", "The population of each set", draw, numbers, (4.6, 2.8))

    def _passage_pictures(self, sets: MetastableSets) -> tuple[Picture, Picture]:
        sources, targets = pairs = np.nonzero(np.isfinite(sets.passage_times))
        times, per = self._times[:, sources, targets], self.time.per
        numbers = {"from set": sources, "to set": targets}
        numbers |= _columns(f"passage time ({sets.time_unit})", times)
        more = {
            f"rate ({per})": sets.rates[pairs],
            f"direct flux ({per})": sets.fluxes[pairs],
            "population of from set": sets.populations[sources],
        }
        draw = partial(_draw_passages, sources, targets, times, sets.time_unit)
        size = network_size(len(set(sources)))
        return (
            Picture("network", "The kinetic network", sets.plot, numbers | more, size, BARE),
            Picture("passage-times", "Passage times between the sets", draw, numbers, (4.6, 2.8)),
        )


def _with_ends(name: str, rows: np.ndarray) -> dict[str, Any]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), rows, strict=True))


def _columns(name: str, rows: np.ndarray) -> Columns:
    return dict(zip((name, "95% low", "95% high"), rows, strict=True))


def _rate_table(sets: MetastableSets) -> Table:
    factor, unit = suited(sets.time_unit, sets.passage_times)
    header = [f"rate ({FrameTime(unit=unit).per})", *(f"to {name}" for name in sets.names)]
    pairs = zip(sets.names, sets.rates / factor, strict=True)
    return Table(header, [[f"from {name}", *map(rounded, row)] for name, row in pairs])


def _draw_populations(populations: np.ndarray, ax: Any) -> None:
    numbers, (value, low, high) = range(populations.shape[1]), 100 * populations
    ax.bar(numbers, value, 0.6, color=[set_colour(k) for k in numbers], alpha=0.8)
    ax.vlines(numbers, low, high, color="0.1")
    ax.set(xlabel="set", ylabel="population (%)", xticks=numbers, xlim=(-0.7, len(numbers) - 0.3))
    ax.locator_params(axis="y", nbins=5)


def _draw_passages(
    sources: np.ndarray, targets: np.ndarray, times: np.ndarray, unit: str, ax: Any
) -> None:
    n_sets, colours = sources.max() + 1, [set_colour(k) for k in sources]
    x = targets + 0.7 * ((sources - (sources > targets) + 0.5) / (n_sets - 1) - 0.5)
    ax.scatter(x, times[0], 20 if n_sets < 7 else 7, colours, linewidths=0)
    draw_log_intervals(ax, x, *times, colors=colours, lw=1.2 if n_sets < 7 else 0.7)
    ax.set(xlabel="to set", xticks=range(n_sets), xlim=(-0.6, n_sets - 0.4))
    time_axis(ax, "y", "passage time", unit, times[0])
    set_key(ax, np.unique(sources).tolist(), "from set")
