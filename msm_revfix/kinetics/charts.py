"""The pictures of `maps.py` state by state, for which no coordinates are needed."""

from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.units import literal
from msm_revfix.report.axes import set_colour, set_key
from msm_revfix.report.blocks import Columns, Picture

_FEW_STATES = 100  # up to here the order of the labels may mean something, as on a grid
_MANY_POINTS = 600  # from here on they are drawn as an image


class StateCharts:
    """`columns` go into each picture's numbers, and `vectors` are the slow eigenvectors."""

    def __init__(self, columns: Columns, vectors: np.ndarray, has_own_labels: bool) -> None:
        self._columns, self._vectors = columns, vectors
        labels, self._assignment = columns["label"], columns["metastable set"]
        self._by_label = (has_own_labels and len(labels) <= _FEW_STATES) or not vectors.size
        self._x = labels if self._by_label else np.argsort(np.argsort(vectors[:, 0]))

    def free_energy(self, name: str, values: np.ndarray) -> Picture:
        x = None if self._by_label else ("eigenvector of process 1", self._vectors[:, 0])
        return self._picture("states", "The free energy", name, values, x=x)

    def eigenvector(self, number: int, title: str, vector: np.ndarray) -> Picture:
        name = f"eigenvector of {title.replace(': ', ' (', 1)})"
        return self._picture(
            f"eigenvector-{number}", f"Process {number}'s eigenvector", name, vector
        )

    def committor(self, committor: np.ndarray) -> Picture:
        return self._picture("committor", "The committor", "committor", committor)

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
