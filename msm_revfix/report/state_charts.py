"""Pictures with one point a state, which need no coordinates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.presentation.axes import set_colour
from msm_revfix.presentation.tables import rounded
from msm_revfix.presentation.units import literal
from msm_revfix.report.figures import Picture
from msm_revfix.report.findings import Findings

_FEW_STATES = 100  # up to here the order of the labels may mean something, as on a grid
_MANY_POINTS = 600  # from here on they are drawn as an image


class StateCharts:
    def __init__(self, findings: Findings) -> None:
        self._findings, labels, sets = findings, findings.chain.labels, findings.study.sets
        self._assignment = np.zeros(len(labels), dtype=int) if sets is None else sets.assignment
        self._columns = {"label": labels, "metastable set": self._assignment}
        if findings.paths is not None:
            self._columns["committor"] = findings.paths.committor
        vectors = findings.processes[1]
        own_labels = findings.origin.clustered is None and len(labels) <= _FEW_STATES
        self._by_label = own_labels or not vectors.size
        self._x = labels if self._by_label else np.argsort(np.argsort(vectors[:, 0]))

    def energies(self) -> Picture:
        energies, vectors = self._findings.energies, self._findings.processes[1]
        name = f"free energy ({energies.unit})"
        x = None if self._by_label else ("eigenvector of process 1", vectors[:, 0])
        return self._picture("states", "The free energy", name, energies.values, x=x)

    def in_place_of_maps(self) -> Iterator[Picture]:
        (times, vectors), unit = self._findings.processes, self._findings.study.time.unit
        for k, (time, vector) in enumerate(zip(times, vectors.T, strict=True), 1):
            name = f"eigenvector of process {k} ({rounded(time)} {unit})"
            yield self._picture(f"eigenvector-{k}", f"Process {k}'s eigenvector", name, vector)
        if (paths := self._findings.paths) is not None:
            yield self._picture("committor", "The committor", "committor", paths.committor)

    def _picture(
        self, file: str, subject: str, name: str, y: np.ndarray, x: tuple[str, Any] | None = None
    ) -> Picture:
        x = x or ("label" if self._by_label else "rank along process 1", self._x)
        description = f"{subject} of each state, coloured by metastable set"
        numbers = self._columns | dict([x, (name, y)])
        return Picture(file, description, partial(self._draw, x, (name, y)), numbers)

    def _draw(self, x: tuple[str, np.ndarray], y: tuple[str, np.ndarray], ax: Any) -> None:
        n_states, numbers = len(self._x), np.unique(self._assignment).tolist()
        style = {
            "ms": 4 if n_states <= 200 else 3 if n_states <= 2000 else 1.5,
            "mew": 0,
            "rasterized": n_states > _MANY_POINTS,
        }
        for k in numbers:
            inside = self._assignment == k
            ax.plot(x[1][inside], y[1][inside], "o", color=set_colour(k), **style)
        ax.set(xlabel="state label" if x[0] == "label" else x[0], ylabel=literal(y[0]))
        ax.locator_params(nbins=5)
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        ax.xaxis.get_major_locator().set_params(integer=x[1].dtype.kind != "f", min_n_ticks=1)
        set_key(ax, numbers, "set")


def set_key(ax: Any, numbers: list[int], title: str) -> None:
    """A row of the sets' numbers on their colours, at the top of the figure."""
    if len(numbers) > 1:
        figure, style = ax.figure, {"va": "center", "size": 8}
        width, height = figure.get_size_inches()
        left, top = 0.55 - 0.12 * (len(numbers) - 1) / width, 1 - 0.14 / height
        figure.text(left - 0.16 / width, top, title, ha="right", **style)
        for place, k in enumerate(numbers):
            disc = {"boxstyle": "circle,pad=0.2", "fc": set_colour(k), "lw": 0}
            across = left + 0.24 * place / width
            figure.text(across, top, str(k), ha="center", color="white", bbox=disc, **style)
