"""Pictures of the checks: the lag scan and the Chapman-Kolmogorov grid."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from msm_revfix.presentation.tables import rounded
from msm_revfix.presentation.units import FrameTime
from msm_revfix.report.figures import Picture
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult
from msm_revfix.validation.lag_scan import ImpliedTimescales

_PANEL = 0.82  # of the distance from one panel to the next
_PAD = 0.07  # of a panel, kept free at its edges
_BLUE = "#1f5fa8"


def scan_picture(scan: ImpliedTimescales) -> Picture:
    row, process = np.indices(scan.timescales.shape)
    unit = scan.time_unit
    numbers = {f"lag ({unit})": scan.times[row], "process": process + 1}
    for kind, found in (("timescale", scan.plain), ("corrected timescale", scan.corrected)):
        if found is not None:
            names = (f"{kind} ({unit})", f"{kind}, 95% low", f"{kind}, 95% high")
            numbers |= dict(zip(names, (found.value, found.low, found.high), strict=True))
    legend = 1.9 + 0.075 * len(unit)
    description, margins = "Implied timescales against the lag", (0.78, 0.5, legend, 0.1)
    return Picture("timescales", description, scan.plot, numbers, (4.8 + legend, 3.4), margins)


def ck_picture(test: ChapmanKolmogorovResult) -> Picture:
    lag, source, target = np.indices(test.predicted.shape)
    numbers = {f"lag ({test.time_unit})": test.times[lag], "from set": source, "to set": target}
    numbers |= {"predicted": test.predicted, "estimated": test.estimated}
    numbers |= {"95% low": test.low, "95% high": test.high}
    side = float(np.clip(1.35 * test.predicted.shape[1], 3.6, 8.2))
    size, margins = (side + 1, 0.75 * side + 1), (0.7, 0.5, 0.3, 0.5)
    description = "Predicted and estimated chances to go from each set to each"
    return Picture(
        "chapman-kolmogorov", description, partial(_draw_grid, test), numbers, size, margins
    )


def _draw_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    """All panels in one pair of axes: a hundred of their own would take seconds."""
    n = test.predicted.shape[1]
    _, source, target = np.indices(test.predicted.shape)
    x = target + _within(test.times / test.times[-1])[:, None, None]
    predicted, estimated, low, high = (
        n - 1 - source + _within(chances)
        for chances in (test.predicted, test.estimated, test.low, test.high)
    )
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * _PANEL
    ax.add_collection(
        LineCollection([corners + at for at in np.ndindex(n, n)], color="0.7", lw=0.6)
    )
    gap = np.full((1, n, n), np.nan)
    lines = (np.concatenate([part, gap]).T.ravel() for part in (x, predicted))
    ax.plot(*lines, color="0.15", lw=1, label="predicted")
    bars = (np.stack([a, b, a * np.nan], axis=-1).ravel() for a, b in ((x, x), (low, high)))
    ax.plot(*bars, color=_BLUE, lw=1)
    size = 4 if n < 6 else 2.5
    ax.plot(x.ravel(), estimated.ravel(), "o", color=_BLUE, ms=size, mew=0, label="estimated")
    _label_grid(test, ax)
    ax.figure.legend(loc="upper center", ncols=2, borderaxespad=0.1)


def _within(share: Any) -> Any:
    return _PANEL * (_PAD + (1 - 2 * _PAD) * share)


def _label_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    n, small = test.predicted.shape[1], {"size": 8 if test.predicted.shape[1] < 6 else 7}
    ax.set(xlim=(-0.01, n - 1 + _PANEL + 0.01), ylim=(-0.01, n - 1 + _PANEL + 0.01))
    ax.set_axis_off()
    for k in range(n):
        ax.text(k + _PANEL / 2, n - 1 + _PANEL + 0.03, f"to {k}", ha="center", va="bottom")
        middle = n - 1 - k + _PANEL / 2
        ax.text(n - 1 + _PANEL + 0.04, middle, f"from {k}", va="center", rotation=-90)
        for end in (0, 1):
            time = rounded(end * test.times[-1])
            ax.text(k + _within(end), -0.04, time, ha="center", va="top", **small)
            ax.text(-0.04, k + _within(end), str(end), ha="right", va="center", **small)
    ax.figure.supxlabel(FrameTime(unit=test.time_unit).label("lag"), size=9, y=0.012)
    ax.figure.supylabel("probability", size=9, x=0.2 / ax.figure.get_figwidth())
