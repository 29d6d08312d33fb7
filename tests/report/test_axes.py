from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

from msm_revfix.core.units import FrameTime
from msm_revfix.report.axes import draw_log_intervals, log_axis


@pytest.mark.parametrize("which", "xy")
@pytest.mark.parametrize(
    "ends", [(2, 80), (5, 5), (95, 110), (1, 4.5), (1e4, 9e4), (2e-6, 3e-4), (0.1, 1e12)]
)
def test_a_log_axis_has_labels_that_keep_apart(which, ends):
    ax = Figure(figsize=(3.2, 2.4), layout="constrained").subplots()
    ax.plot(ends, ends)
    log_axis(ax, which)
    ax.figure.draw_without_rendering()
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    shown = [tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
    assert len({label.get_text() for label in shown}) == len(shown) >= 2
    boxes = [label.get_window_extent() for label in shown]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_times_are_shown_with_their_unit():
    assert FrameTime.parse("0.2ns").show(6) == "1.2 ns"
    assert [FrameTime().show(1), FrameTime(2).show(5)] == ["1 frame", "10 frames"]


def test_an_interval_without_an_end_runs_to_the_edge_and_gets_an_arrow():
    ax = Figure().subplots()
    ends = np.array([[10.0, 20, 30], [5, 10, 0], [20, np.inf, 40]])
    draw_log_intervals(ax, np.arange(3), *ends)
    bars, up, down = ax.collections
    bottom, top = ax.get_ylim()
    assert [bar[:, 1].tolist() for bar in bars.get_segments()] == [[5, 20], [10, top], [bottom, 40]]
    assert up.get_offsets().tolist() == [[1, top]] and down.get_offsets().tolist() == [[2, bottom]]
