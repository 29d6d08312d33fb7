"""The metastable sets along each run, against time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.report.axes import set_colour, set_key, time_axis
from msm_revfix.report.blocks import Part, Picture

_MOST_RUNS, _COLUMNS = 100, 800
_FRAMES_A_CELL = 50  # that are enough to find its most common set


class Timeline(Section):
    def parts(self) -> Iterator[Part]:
        if (sets := self.context[Sets].sets) is None or len(sets) < 2:
            return
        runs = self.data.dtrajs
        numbers = np.unique(np.linspace(0, len(runs) - 1, _MOST_RUNS).round().astype(int))
        longest = max(len(runs[k]) for k in numbers)
        width = -(-longest // _COLUMNS)
        cells = np.full((len(numbers), -(-longest // width)), np.nan)
        for row, k in zip(cells, numbers, strict=True):
            frames = np.arange(0, len(runs[k]), -(-width // _FRAMES_A_CELL))
            owners = np.append(sets.assignment, -1)[self.chain.rows_of(runs[k][frames])]
            counts = np.zeros((len(row), len(sets) + 1))
            np.add.at(counts, (frames // width, owners + 1), 1)
            row[:] = np.where(counts.any(axis=1), counts.argmax(axis=1) - 1, np.nan)
        step = width * self.time.value
        row, column = np.nonzero((np.diff(cells, prepend=np.nan) != 0) & np.isfinite(cells))
        changes = {"run": numbers[row], f"from time ({self.time.unit})": column * step}
        changes["set"] = cells[row, column].astype(int)
        draw = partial(_draw, cells, numbers, step, self.time.unit, len(sets))
        size, margins = (9, min(1.3 + 0.09 * len(numbers), 5)), (0.72, 0.5, 0.2, 0.35)
        text = (
            "A lasting change of colour is a transition, so this shows how often each was seen. "
            f"Every stretch of {self.time.show(width)} has the colour of its most common set."
        )
        text += " Grey is outside the model." * bool((cells < 0).any())
        text += f" Only {len(numbers)} of the runs are shown." * (len(numbers) < len(runs))
        picture = Picture("runs", "The sets along each run", draw, changes, size, margins)
        yield Part(35, "The sets along the runs", [text, picture])


def _draw(
    cells: np.ndarray, numbers: np.ndarray, step: float, unit: str, n_sets: int, ax: Any
) -> None:
    from matplotlib.colors import ListedColormap, to_rgba_array

    colours, end = to_rgba_array(["0.75", *map(set_colour, range(n_sets))]), step * cells.shape[1]
    colours[np.bincount(1 + cells[np.isfinite(cells)].astype(int)).argmax(), 3] = 0.35  # commonest
    scale = {"cmap": ListedColormap(colours), "vmin": -1.5, "vmax": n_sets - 0.5}
    ax.imshow(
        cells,
        aspect="auto",
        extent=(0, end, len(cells) - 0.5, -0.5),
        interpolation="nearest",
        **scale,
    )
    ax.hlines(np.arange(1, len(cells)) - 0.5, 0, end, color="white", lw=min(25 / len(cells), 2))
    rows = np.arange(0, len(cells), -(-len(cells) // 10))
    ax.set_yticks(rows, numbers[rows])
    ax.set_ylabel("run")
    time_axis(ax, "x", "time", unit, end)
    set_key(ax, list(range(n_sets)), "set")
