"""Passages from a source to a target, counted in the trajectories with no model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import check_dtrajs, frame_time_of
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.compiled import compiled
from msm_revfix.core.printing import Table, Tabulated, several, with_interval
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.kinetics.source_and_target import require_apart
from msm_revfix.msm.chain import as_labels
from msm_revfix.report.blocks import briefly

# The probability on each side of a 95% interval.
_TAIL = 0.025
# Passages are counted again in a window so many times as long. Recrossings that outlast the first
# window then drop out, while a much longer one would miss true passages too.
_LONGER = 5


@dataclass(frozen=True, eq=False, repr=False)
class CountedPassages(Tabulated):
    """What `count_passages` returns.

    Attributes:
        n_forward: the passages from the source to the target.
        n_backward: those from the target to the source.
        time: the time spent having last been in the source, over `n_forward`; infinite for none.
        low: the lower end of its 95% interval, for so many independent events. It also allows for
            the passages that were under way when a run began, which cannot be counted.
        high: the upper end. It is at least the time that a window five times as long gives, in
            case recrossings outlast the window.
        window: the frames that an arrival had to dominate.
        time_unit: of the times.
    """

    n_forward: int
    n_backward: int
    time: float
    low: float
    high: float
    window: int
    time_unit: str

    def describe(self) -> str:
        """The counts and the time in a sentence.

        Returns:
            The text that the verdict and the pathways show.
        """
        if not self.n_forward:
            return "The runs hold no whole passage to compare with the model's."
        factor, unit = suited(self.time_unit, self.time)
        time = briefly(unit, factor, self.time, self.low, self.high)
        return (
            f"The runs hold {several(self.n_forward, 'passage')}, and {self.n_backward:,} back. "
            f"By that count, a passage takes {time}."
        )

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.time)
        time = with_interval(self.time * factor, self.low * factor, self.high * factor)
        rows = [
            ("passages to the target", self.n_forward),
            ("passages back", self.n_backward),
            (f"passage time ({unit})", time),
        ]
        return Table(("counted", "value"), rows)


def count_passages(
    dtrajs: Any, source: Any, target: Any, *, window: int = 1, frame_time: Any = None
) -> CountedPassages:
    """Count how often the trajectories go from `source` to `target`, and how long that takes.

    Args:
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        source: a state label or a list of labels.
        target: the same.
        window: in frames. The source or the target counts as reached only once it was the later
            visited of the two in two thirds of so many frames in a row. That leaves out
            recrossings and mislabelled frames. A twentieth of the relaxation time between the two
            suits most data.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.

    Returns:
        The number of passages each way, and their mean time with its interval.

    Example:
        >>> counted = mr.count_passages([0, 0, 1, 2, 2, 1, 0, 1, 0, 2], source=0, target=2)
        >>> counted.n_forward, counted.n_backward
        (2, 1)
    """
    source = as_labels(source, "the source")
    target = as_labels(target, "the target")
    require_apart(source, target)
    frames = Frames.of(check_dtrajs(dtrajs))
    window = whole_number(window, "window")
    return passages_in(frames, source, target, window, frame_time_of(dtrajs, frame_time))


def passages_in(
    frames: Frames, source: np.ndarray, target: np.ndarray, window: int, time: FrameTime
) -> CountedPassages:
    """`count_passages` on checked data. The interval is that of a Poisson process."""
    # The last entry is for unassigned frames, whose state is -1.
    side = np.r_[np.isin(frames.labels, target).astype(int) - np.isin(frames.labels, source), 0]
    runs = frames.states, frames.run_cuts, side
    forward, backward, waited, n_waits, transit = _count(*runs, window)
    # A passage that was under way when a run began is not counted, so a run's first frames in the
    # source could not have ended in one.
    unseen = n_waits * max(2 * transit - 2 * window / 3, 0)
    low = max(waited - unseen, 0) / gammaincinv(forward + 1, 1 - _TAIL)
    mean = high = np.inf
    if forward:
        mean = waited / forward
        high = waited / gammaincinv(forward, _TAIL)
    lasting, _, waited_longer, *_ = _count(*runs, _LONGER * window)
    if lasting:
        high = max(high, waited_longer / lasting)
    mean, low, high = (float(value * time.value) for value in (mean, low, high))
    return CountedPassages(forward, backward, mean, low, high, window, time.unit)


@compiled()
def _count(states: np.ndarray, run_cuts: np.ndarray, side: np.ndarray, window: int) -> tuple:
    """Follow each run between the source, whose `side` is -1, and the target, whose side is 1.

    Returns the passages forward and back, the frames waited in the source, the runs that began by
    waiting, and the mean number of frames in transit between the two.
    """
    forward = backward = waited = n_waits = in_transit = n_transits = 0
    recent = np.zeros(window, dtype=np.int64)  # a ring buffer of the values of `last`
    # No arrival can be confirmed in the first third of a window, so that does not count as waiting.
    blind = window // 3
    for run in range(len(run_cuts) - 1):
        # `last` is the side that was last visited, `total` is its sum over the window, and `held`
        # is the side at which the last arrival was confirmed.
        last = held = total = n_seen = last_frame = first_held = 0
        for t in range(run_cuts[run], run_cuts[run + 1]):
            now = side[states[t]]
            if now != 0:
                if now == -last:
                    in_transit += t - last_frame - 1
                    n_transits += 1
                last = now
                last_frame = t
            if last == 0:
                continue
            total += last - recent[n_seen % window] * (n_seen >= window)
            recent[n_seen % window] = last
            n_seen += 1
            waited += held < 0 and t > first_held + blind
            if n_seen >= window and 3 * abs(total) >= window and total * held <= 0:
                forward += held < 0
                backward += held > 0
                if held == 0:
                    first_held = t
                    n_waits += total < 0
                held = 1 if total > 0 else -1
    return forward, backward, waited, n_waits, in_transit / max(n_transits, 1)
