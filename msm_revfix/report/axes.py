"""What the figures share: colours, keys, and axes for times and logarithms.

matplotlib loads slowly, so it is imported only when something is drawn.
"""

from typing import Any

import numpy as np

from msm_revfix.core.units import FrameTime, suited


def axes_or_new(ax: Any) -> Any:
    """The axes that a user passed to a `plot` method, or else those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    return ax


def macrostate_colour(number: int | np.integer) -> str:
    """The colour that a macrostate has in every picture."""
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


def legend_beside(ax: Any) -> Any:
    """Put the legend to the right of the axes, where it hides no data. Returns the axes."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def macrostate_key(ax: Any, numbers: list[int], title: str) -> None:
    """Put a row of the macrostates' numbers, on their colours, at the top of the figure."""
    if len(numbers) < 2:
        return
    figure = ax.figure
    width, height = figure.get_size_inches()
    left = 0.55 - 0.12 * (len(numbers) - 1) / width
    top = 1 - 0.14 / height
    figure.text(left - 0.16 / width, top, title, ha="right", va="center", size=8)
    for place, k in enumerate(numbers):
        disc = {"boxstyle": "circle,pad=0.2", "fc": macrostate_colour(k), "lw": 0}
        across = left + 0.24 * place / width
        figure.text(across, top, str(k), ha="center", va="center", size=8, c="white", bbox=disc)


def draw_log_intervals(
    ax: Any, x: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any
) -> None:
    """Bars on a logarithmic y axis. One without an end runs to the edge, and ends in an arrow."""
    log_axis(ax, "y")
    known = np.r_[value, low, high]
    known = known[np.isfinite(known) & (known > 0)]
    if not len(known):
        return
    open_below = low == 0
    open_above = np.isinf(high)
    bottom = known.min() / (3 if open_below.any() else 1.15)
    top = known.max() * (3 if open_above.any() else 1.15)
    # matplotlib draws no infinite bar, so each is cut at the edges.
    bars = ax.vlines(x, *np.clip([low, high], bottom, top), **style)
    colours = np.broadcast_to(bars.get_color(), (len(x), 4))
    for is_open, edge, marker in ((open_above, top, "^"), (open_below, bottom, "v")):
        heights = np.full(is_open.sum(), edge)
        ax.scatter(x[is_open], heights, 24, colours[is_open], marker=marker, lw=0, clip_on=False)
    ax.set_ylim(bottom, top)


def finish_process_axes(ax: Any, times: np.ndarray, time_unit: str) -> Any:
    """Label a plot of `times` against the numbers of their processes."""
    ax.set(xlabel="process", xticks=np.arange(1, len(times) + 1))
    log_axis(ax, "y")
    time_axis(ax, "y", "timescale", time_unit, times)
    ax.legend()
    return ax
