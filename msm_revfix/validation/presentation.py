"""What the results share: a unit of time, a table, and axes to draw on."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np


@dataclass(frozen=True)
class FrameTime:
    """The time between frames. Without one, time is counted in frames."""

    value: float = 1.0
    unit: str = "frames"

    @classmethod
    def parse(cls, given: Any) -> "FrameTime":
        """From None, text such as "2 ps", or a pair such as `(2, "ps")`."""
        if given is None or isinstance(given, cls):
            return given or cls()
        text = " ".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        match = re.fullmatch(
            r"\s*((?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))\s*([^\W\d].*?)\s*", text
        )
        if not match or not 0 < float(match[1]) < np.inf:
            raise ValueError(
                f"The frame time must be a positive number and a unit, like '2 ps'; got {given!r}."
            )
        return cls(float(match[1]), match[2])

    def label(self, quantity: str) -> str:
        """An axis label, in which the user's unit cannot be taken for mathematics."""
        return f"{quantity} ({self.unit})".replace("$", r"\$")


def cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value}"
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def with_interval(value: float, low: float, high: float) -> str:
    return cell(value) if np.isnan(low) else f"{cell(value)} [{cell(low)}, {cell(high)}]"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    @property
    def cells(self) -> list[list[str]]:
        return [[cell(value) for value in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(self.header), *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        text = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in lines
        ]
        return "\n".join([*text, *self.notes])


class Tabulated:
    """A result that prints as a table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def axes_or_new(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def finish_process_axes(ax: Any, numbers: np.ndarray, time_unit: str) -> Any:
    """Label a plot of timescales against the `numbers` of their processes."""
    ylabel = FrameTime(unit=time_unit).label("timescale")
    ax.set(xlabel="process", ylabel=ylabel, yscale="log", xticks=numbers)
    ax.legend()
    return ax
