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
from msm_revfix.kinetics.partition import short_names
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.report.blocks import Note, Part, Row
from msm_revfix.tables.matrix_text import csv_bytes

# The most eigenvectors that are drawn. Each costs a figure, and later ones are noisier.
_MOST_PROCESSES = 3


class FreeEnergy(Section):
    """The free energies of the states, and the pictures that show a value of each state.

    Attributes:
        vectors: a column with the eigenvector of each slow process that is drawn.
        times: the timescale of each of those, as text.
        columns: what every picture of single states lists in its numbers.
    """

    def measure(self) -> None:
        self.energies = free_energies(self.model, temperature=self.context.options.temperature)
        self._sets = sets = self.context[Macrostates].sets
        values, right = self.chain.slow(_MOST_PROCESSES + 1)
        # A process is drawn if the macrostates rest on it, or if it outlasts the lag.
        behind_sets = np.arange(len(values)) < (len(sets) if sets and not sets._are_own else 2)
        slow = np.flatnonzero(values > np.where(behind_sets, 0, np.exp(-1)))[1:]
        times = timescales(values[slow], self.context.lag * self.time.value)
        self.times = [show_time(time, self.time.unit, rounded) for time in times]
        self.vectors = right[:, slow]
        assignment = sets.assignment if sets else np.zeros_like(self.chain.labels)
        self.columns = {"label": self.chain.labels, "metastable set": assignment}
        names = short_names(sets.names) if sets else ["0"]
        self._charts = StateCharts(self.columns, self.vectors, self.data.clustering is None, names)

    @cached_property
    def canvas(self) -> Maps | StateCharts:
        """What draws a value of each state: maps, where the frames have two coordinates."""
        found = self.data.clustering
        plane = found and (slow_plane(self.chain, found) or found.plane)
        if plane and np.isin(plane.labels, self.chain.labels).any():
            return Maps(self.chain, self._sets, plane, self.energies.kt)
        return self._charts

    def values(self) -> dict[str, Any]:
        return {"populations": self.model.populations()}

    def parts(self) -> Iterator[Part]:
        name = f"free energy ({self.energies.unit})"
        canvas = self.canvas
        states = self._charts.free_energy(name, self.energies.values)
        processes = [
            canvas.eigenvector(k + 1, time, self.vectors[:, k]) for k, time in enumerate(self.times)
        ]
        text = (
            "Each process moves population between the places where its eigenvector has opposite "
            "signs."
        )
        if isinstance(canvas, Maps):
            first = [canvas.free_energy(name), canvas.sets()]
            rest = [*processes, states]
            text += " In the last figure, each point is one state."
            note = (
                "Frames are weighted to the model's populations. Labels and colours mark the "
                "macrostates, and thin lines are levels of free energy."
            )
        else:
            first = [states, *processes[:1]]
            rest = processes[1:]
            note = "Each point is one state, in the colour of its macrostate."
        blocks = [Row(first), Note(f"{note} Lower is more populated.")]
        yield Part(20, "Free energy", blocks, in_notebook=True)
        if rest:
            yield Part(70, "Slow processes", [text, Row(rest)])

    def write(self, folder: Path, solvent: bool) -> None:
        """List every visited state. Only those of the largest connected set have a population."""
        tally = self.fit.sets.tally
        visited = tally.visits > 0
        labels = tally.labels[visited]
        rows = self.chain.rows_of(labels)
        blank = np.full(len(labels), None)
        connected_set = blank.copy()
        for k, count_model in enumerate(self.model.count_models):
            connected_set[np.searchsorted(labels, count_model.state_symbols)] = k

        def by_label(by_row: np.ndarray) -> np.ndarray:
            return np.where(rows < 0, blank, by_row[rows])

        energies = self.energies
        columns = {
            "label": labels,
            "population": by_label(energies.populations),
            f"free_energy_{energies.unit.replace('/', '_per_')}": by_label(energies.values),
            "connected_set": connected_set,
            "metastable_set": by_label(self._sets.assignment) if self._sets else blank,
            "frames": tally.visits[visited],
        }
        if self._sets and self._sets._are_own:
            columns["name"] = by_label(np.array([*self._sets.names, None])[self._sets.assignment])
        (folder / "states.csv").write_bytes(csv_bytes(columns))
