"""Axes for the results to draw on."""

from typing import Any

import numpy as np

from msm_revfix.presentation.units import FrameTime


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
