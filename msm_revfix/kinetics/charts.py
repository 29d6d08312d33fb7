"""Pictures with one point for each state, which need no coordinates of the frames.

`maps.py` draws the same quantities over two coordinates, where the data have them.
"""

from typing import Any

import numpy as np

from msm_revfix.core.units import literal
from msm_revfix.report.axes import macrostate_colour, macrostate_key
from msm_revfix.report.blocks import Columns, Picture

# Up to so many states, the user's own labels are the x axis. Their order may then mean something,
# as on a grid. More states are easier to read in the order of the slowest eigenvector.
_FEW_STATES = 100
# More points than this are embedded as an image, which keeps the SVG file small.
_MANY_POINTS = 600


class StateCharts:
    """Draws a value of each state, in the colour of its macrostate.

    `columns` go into each picture's numbers, and `vectors` are the slow eigenvectors. `names`
    are those of the macrostates.
    """

    def __init__(
        self, columns: Columns, vectors: np.ndarray, has_own_labels: bool, names: list[str]
    ) -> None:
        self._names = names
        self._columns = columns
        labels = columns["label"]
        # An axis is a pair of a name and the values. The free energy has an x axis of its own.
        self._x = self._energy_x = ("label", labels)
        if vectors.size and not (has_own_labels and len(labels) <= _FEW_STATES):
            slowest = vectors[:, 0]
            self._x = ("rank along process 1", slowest.argsort().argsort())
            self._energy_x = ("eigenvector of process 1", slowest)

    def free_energy(self, name: str, values: np.ndarray) -> Picture:
        return self._picture("states", "The free energy", *self._energy_x, name, values)

    def eigenvector(self, number: int, time: str, vector: np.ndarray) -> Picture:
        """`time` is the timescale of the process, as text."""
        name = f"eigenvector of process {number} ({time})"
        subject = f"Process {number}'s eigenvector"
        return self._picture(f"eigenvector-{number}", subject, *self._x, name, vector)

    def committor(self, committor: np.ndarray) -> Picture:
        return self._picture("committor", "The committor", *self._x, "committor", committor)

    def _picture(
        self, file: str, subject: str, x_name: str, x: np.ndarray, y_name: str, y: np.ndarray
    ) -> Picture:
        def draw(ax: Any) -> None:
            assignment = self._columns["metastable set"]
            numbers = np.unique(assignment).tolist()
            size = 4 if len(x) <= 200 else 3 if len(x) <= 2000 else 1.5
            as_image = len(x) > _MANY_POINTS
            for k in numbers:
                inside = assignment == k
                colour = macrostate_colour(k)
                ax.plot(x[inside], y[inside], "o", c=colour, ms=size, mew=0, rasterized=as_image)
            ax.set(xlabel="state label" if x_name == "label" else x_name, ylabel=literal(y_name))
            ax.locator_params(nbins=5)
            ax.locator_params("x", integer=x.dtype.kind != "f", min_n_ticks=1)
            ax.ticklabel_format(axis="x", style="plain", useOffset=False)
            macrostate_key(ax, {k: self._names[k] for k in numbers if k >= 0}, "set")

        description = f"{subject} of each state, coloured by macrostate"
        return Picture(file, description, draw, self._columns | {x_name: x, y_name: y})
