"""Passages between two sets of states, counted in the trajectories with no model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.chains.dtrajs import check_dtrajs, frame_time_of
from msm_revfix.core.chains.frames import Frames
from msm_revfix.core.compiled import compiled
from msm_revfix.core.printing import Table, Tabulated, listed, rounded, several, with_interval
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.msm.chain import as_labels

_TAIL = 0.025
_LONGER = 5  # times the window, at which recrossings that outlast it would show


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
        time, low, high = (rounded(value * factor) for value in (self.time, self.low, self.high))
        return (
            f"The runs hold {several(self.n_forward, 'passage')}, and {self.n_backward:,} back. "
            f"By that count, a passage takes {time} {unit} ({low} to {high})."
        )

    def _table(self) -> Table:
        factor, unit = suited(self.time_unit, self.time)
        time = with_interval(*factor * np.array([self.time, self.low, self.high]))
        rows = [("passages to the target", self.n_forward), ("passages back", self.n_backward)]
        return Table(("counted", "value"), [*rows, (f"passage time ({unit})", time)])


def count_passages(
    dtrajs: Any, source: Any, target: Any, *, window: int = 1, frame_time: Any = None
) -> CountedPassages:
    """Count how often the trajectories go from `source` to `target`, and how long that takes.

    Args:
        dtrajs: a `Dataset`, one trajectory of state labels, or a collection of them.
        source: a state label or a list of labels.
        target: the same.
        window: in frames. An end counts as reached only once it was the last one visited in two
            thirds of so many frames in a row. That leaves out recrossings and mislabelled frames. A
            twentieth of the relaxation time between the two ends suits most data.
        frame_time: the time between frames, such as "2 ps". Without it, times are in frames.

    Returns:
        The number of passages each way, and their mean time with its interval.

    Example:
        >>> counted = mr.count_passages([0, 0, 1, 2, 2, 1, 0, 1, 0, 2], source=0, target=2)
        >>> counted.n_forward, counted.n_backward
        (2, 1)
    """
    ends = as_labels(source, "the source"), as_labels(target, "the target")
    if len(shared := np.intersect1d(*ends)):
        raise ValueError(
            f"The source and the target must not overlap, but share the labels {listed(shared)}."
        )
    frames, window = Frames.of(check_dtrajs(dtrajs)), whole_number(window, "window")
    return passages_in(frames, *ends, window, frame_time_of(dtrajs, frame_time))


def passages_in(
    frames: Frames, source: np.ndarray, target: np.ndarray, window: int, time: FrameTime
) -> CountedPassages:
    """`count_passages` on checked data."""
    side = np.r_[np.isin(frames.labels, target) * 1 - np.isin(frames.labels, source), 0]
    found = _count(frames.states, frames.run_cuts, side, window)
    forward, backward, waited, n_waits, transit = found
    unseen = n_waits * max(2 * transit - 2 * window / 3, 0)
    lasting, _, waited_longer, *_ = _count(frames.states, frames.run_cuts, side, _LONGER * window)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.float64(waited) / forward if forward else np.inf
        low = max(waited - unseen, 0) / gammaincinv(forward + 1, 1 - _TAIL)
        high = waited / gammaincinv(forward, _TAIL) if forward else np.inf
    high = max(high, waited_longer / lasting) if lasting else high
    mean, low, high = (float(value * time.value) for value in (mean, low, high))
    return CountedPassages(forward, backward, mean, low, high, window, time.unit)


@compiled()
def _count(states: np.ndarray, run_cuts: np.ndarray, side: np.ndarray, window: int) -> tuple:
    """The passages each way, the frames waited in the source, the runs that began by waiting, and
    the mean frames from one end to the other. `side` is -1 in the source and 1 in the target."""
    forward = backward = waited = n_waits = in_transit = n_transits = 0
    recent, blind = np.zeros(window, dtype=np.int64), window // 3
    for run in range(len(run_cuts) - 1):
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
            # No arrival can be confirmed in the first third of a window, so that is no waiting.
            waited += held < 0 and t > first_held + blind
            if n_seen >= window and 3 * abs(total) >= window and total * held <= 0:
                forward += held < 0
                backward += held > 0
                if held == 0:
                    first_held = t
                    n_waits += total < 0
                held = 1 if total > 0 else -1
    return forward, backward, waited, n_waits, in_transit / max(n_transits, 1)
