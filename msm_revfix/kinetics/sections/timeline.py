"""A picture of the macrostates along each run, against time."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np

from msm_revfix.kinetics.partition import Partition, macrostates_of, short_names
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.report.axes import macrostate_colour, macrostate_key, time_axis
from msm_revfix.report.blocks import Part, Picture

# The most rows and columns of cells. A row is then a few pixels high, and a column about one wide.
_MOST_RUNS = 100
_COLUMNS = 800
# A cell's most common macrostate is found from at most so many frames, to bound the time.
_FRAMES_A_CELL = 50


class Timeline(Section):
    """Each run is a row of cells, and each cell stands for a stretch of frames."""

    def parts(self) -> Iterator[Part]:
        sets = self.context[Macrostates].sets
        if sets is None or len(sets) < 2:
            return
        runs = self.data.dtrajs
        shown = np.unique(np.linspace(0, len(runs) - 1, _MOST_RUNS).round().astype(int))
        longest = max(len(runs[k]) for k in shown)
        width = ceil(longest / _COLUMNS)
        cells = np.array([_cells(runs[k], sets, width, ceil(longest / width)) for k in shown])
        step = width * self.time.value
        row, column = np.nonzero((np.diff(cells, prepend=np.nan) != 0) & np.isfinite(cells))
        changes = {
            "run": shown[row],
            f"from time ({self.time.unit})": column * step,
            "set": cells[row, column].astype(int),
        }

        def draw(ax: Any) -> None:
            from matplotlib.colors import ListedColormap, to_rgba_array

            colours = to_rgba_array(list(map(macrostate_colour, range(-1, len(sets)))))
            commonest = np.bincount(1 + cells[np.isfinite(cells)].astype(int)).argmax()
            colours[commonest, 3] = 0.35  # it is pale, so that short visits elsewhere stand out
            n_rows, n_columns = cells.shape
            end = step * n_columns
            ax.imshow(
                cells,
                ListedColormap(colours),
                vmin=-1.5,
                vmax=len(sets) - 0.5,
                aspect="auto",
                extent=(0, end, n_rows - 0.5, -0.5),
                interpolation="nearest",
            )
            ax.hlines(np.arange(1, n_rows) - 0.5, 0, end, color="white", lw=min(25 / n_rows, 2))
            ticks = range(0, n_rows, ceil(n_rows / 10))
            ax.set_yticks(ticks, shown[ticks])
            ax.set_ylabel("run")
            time_axis(ax, "x", "time", self.time.unit, end)
            macrostate_key(ax, dict(enumerate(short_names(sets.names))), "set")

        text = (
            "A lasting change of colour is a transition, so this shows how often each was seen. "
            f"Every stretch of {self.time.show(width)} has the colour of its most common "
            "macrostate."
        )
        if (cells < 0).any():
            text += " Pale grey is in no macrostate, or outside the model."
        if len(shown) < len(runs):
            text += f" Only {len(shown)} of the runs are shown."
        size = (9, min(1.3 + 0.09 * len(shown), 5))
        margins = (0.72, 0.5, 0.2, 0.35)
        picture = Picture("runs", "The macrostates along each run", draw, changes, size, margins)
        yield Part(35, "The macrostates along the runs", [text, picture])


def _cells(run: np.ndarray, sets: Partition, width: int, n_cells: int) -> np.ndarray:
    """The most common macrostate of each cell: -1 outside the model, and NaN past the end."""
    frames = np.arange(0, len(run), ceil(width / _FRAMES_A_CELL))
    owners = macrostates_of(sets, run[frames])
    counts = np.zeros((n_cells, len(sets) + 1))
    np.add.at(counts, (frames // width, owners + 1), 1)
    return np.where(counts.any(axis=1), counts.argmax(axis=1) - 1, np.nan)
