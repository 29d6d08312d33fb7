"""Axes for the results to draw on."""

from typing import Any

import numpy as np

from msm_revfix.core.units import FrameTime, suited


def axes_or_new(ax: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def set_colour(number: int) -> str:
    """The colour that a metastable set has in every picture."""
    return f"C{number % 10}"


def log_axis(ax: Any, which: str) -> None:
    """Make the "x" or the "y" axis logarithmic, with round labels that keep clear of each other."""
    from msm_revfix.report.ticks import RoundLogLocator, plain_number

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(RoundLogLocator())
    axis.set_major_formatter(plain_number)
    axis.set_ticks([], minor=True)


def time_axis(ax: Any, which: str, quantity: str, unit: str, times: Any) -> None:
    """Label an axis in the unit in which these `times` are printed. Its data stay in `unit`."""
    from msm_revfix.report.ticks import plain_number

    factor, shown = suited(unit, times)
    axis = getattr(ax, f"{which}axis")
    axis.set_label_text(FrameTime(unit=shown).label(quantity))
    axis.set_major_formatter(lambda value, _: plain_number(value * factor))


def to_edge(low: Any, high: Any, bottom: float, top: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of intervals, cut at the edges of a plot. matplotlib draws no infinite one."""
    return np.clip(low, bottom, top), np.clip(high, bottom, top)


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


def draw_log_intervals(
    ax: Any, x: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any
) -> None:
    """Bars on a logarithmic y axis. One without an end runs to the edge, and ends in an arrow."""
    log_axis(ax, "y")
    known = np.r_[value, low, high]
    if not len(known := known[np.isfinite(known) & (known > 0)]):
        return
    bottom = known.min() / (3 if np.any(low == 0) else 1.15)
    top = known.max() * (3 if np.isinf(high).any() else 1.15)
    bars = ax.vlines(x, *to_edge(low, high, bottom, top), **style)
    colours = np.broadcast_to(bars.get_color(), (len(x), 4))
    for is_open, edge, marker in ((np.isinf(high), top, "^"), (low == 0, bottom, "v")):
        heights = np.full(np.count_nonzero(is_open), edge)
        ax.scatter(x[is_open], heights, 24, colours[is_open], marker=marker, lw=0, clip_on=False)
    ax.set_ylim(bottom, top)


def finish_process_axes(ax: Any, times: np.ndarray, time_unit: str) -> Any:
    """Label a plot of `times` against the numbers of their processes."""
    ax.set(xlabel="process", xticks=np.arange(1, len(times) + 1))
    log_axis(ax, "y")
    time_axis(ax, "y", "timescale", time_unit, times)
    ax.legend()
    return ax
