"""The free energy of the states, and the slow processes, on a map or state by state."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.linalg.spectra import timescales
from msm_revfix.core.printing import rounded
from msm_revfix.core.units import show_time
from msm_revfix.kinetics.charts import StateCharts
from msm_revfix.kinetics.energies import free_energies
from msm_revfix.kinetics.maps import Maps, slow_plane
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.report.blocks import Note, Part, Row
from msm_revfix.tables.matrix_text import csv_bytes

_MOST_PROCESSES = 3


class FreeEnergy(Section):
    def measure(self) -> None:
        self.energies = free_energies(self.model, temperature=self.context.options.temperature)
        self._sets = self.context[Sets].sets
        values, right = self.chain.slow(_MOST_PROCESSES + 1)
        behind_sets = np.arange(len(values)) < len(self._sets or ())
        slow = np.flatnonzero(values > np.where(behind_sets, 0, np.exp(-1)))[1:]
        self._times = timescales(values[slow], self.context.lag * self.time.value)
        self._vectors = right[:, slow]
        assignment = self._sets.assignment if self._sets else np.zeros(len(right), dtype=int)
        self.columns = {"label": self.chain.labels, "metastable set": assignment}  # of the charts

    @cached_property
    def canvas(self) -> Maps | StateCharts:
        """What draws a value of each state: maps, where the frames have two coordinates."""
        found = self.data.clustering
        plane = found and (slow_plane(self.chain, found) or found.plane)
        if plane and np.isin(plane.labels, self.chain.labels).any():
            return Maps(self.chain, self._sets, plane, self.energies.kt)
        return self._charts

    @property
    def processes(self) -> tuple[list[str], np.ndarray]:
        """A title for each slow process, and a column with its eigenvector."""
        times = (show_time(time, self.time.unit, rounded) for time in self._times)
        return [f"process {k}: {time}" for k, time in enumerate(times, 1)], self._vectors

    @property
    def _charts(self) -> StateCharts:
        return StateCharts(self.columns, self._vectors, self.data.clustering is None)

    def values(self) -> dict[str, Any]:
        return {"populations": self.model.populations()}

    def parts(self) -> Iterator[Part]:
        name, canvas = f"free energy ({self.energies.unit})", self.canvas
        states = self._charts.free_energy(name, self.energies.values)
        processes = [
            canvas.eigenvector(k + 1, title, self._vectors[:, k])
            for k, title in enumerate(self.processes[0])
        ]
        text = (
            "Each process moves population between the places where its eigenvector has opposite "
            "signs."
        )
        if isinstance(canvas, Maps):
            first, rest = [canvas.free_energy(name), canvas.sets()], [*processes, states]
            text += " In the last figure, each point is one state."
            note = (
                "Frames are weighted to the model's populations. Numbers and colours mark the "
                "metastable sets, and thin lines are levels of free energy."
            )
        else:
            first, rest = [states, *processes[:1]], processes[1:]
            note = "Each point is one state, in the colour of its metastable set."
        blocks = [Row(first), Note(f"{note} Lower is more populated.")]
        yield Part(20, "Free energy", blocks, in_notebook=True)
        if rest:
            yield Part(70, "Slow processes", [text, Row(rest)])

    def write(self, folder: Path, solvent: bool) -> None:
        """Every visited state. Populations exist only within the largest set."""
        tally, energies = self.context.counts.raw, self.energies
        labels, visits = tally.labels[tally.visits > 0], tally.visits[tally.visits > 0]
        rows, nothing = self.chain.rows_of(labels), np.full(len(labels), None)
        connected = nothing.copy()
        for k, count_model in enumerate(self.model.count_models):
            connected[np.searchsorted(labels, count_model.state_symbols)] = k

        def by_label(by_row: np.ndarray | None) -> np.ndarray:
            return np.where(rows < 0, nothing, nothing if by_row is None else by_row[rows])

        columns = {
            "label": labels,
            "population": by_label(energies.populations),
            f"free_energy_{energies.unit.replace('/', '_per_')}": by_label(energies.values),
            "connected_set": connected,
            "metastable_set": by_label(self._sets.assignment if self._sets else None),
            "frames": visits,
        }
        (folder / "states.csv").write_bytes(csv_bytes(columns))
