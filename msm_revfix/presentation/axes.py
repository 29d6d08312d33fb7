"""Axes for the results to draw on."""

from typing import Any

import numpy as np

from msm_revfix.presentation.units import FrameTime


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
    from msm_revfix.presentation.ticks import RoundLogLocator, plain_number

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(RoundLogLocator())
    axis.set_major_formatter(plain_number)
    axis.set_ticks([], minor=True)


def finish_process_axes(ax: Any, numbers: np.ndarray, time_unit: str) -> Any:
    """Label a plot of timescales against the `numbers` of their processes."""
    ylabel = FrameTime(unit=time_unit).label("timescale")
    ax.set(xlabel="process", ylabel=ylabel, xticks=numbers)
    log_axis(ax, "y")
    ax.legend()
    return ax
