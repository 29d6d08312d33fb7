"""What was noticed while reading each file, and the warnings about all files together."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputWarning, as_template, option
from msm_revfix.core.parts import TimeSpan, nothing_left
from msm_revfix.core.printing import listed
from msm_revfix.core.units import SAME_SPACING, same_spacing
from msm_revfix.md.frames import Coordinates

# The most files that a message names, to keep it readable.
_MOST_NAMED = 3
# The largest share of frames at which runs may have been joined. It is just over a third, so that
# replicas of three frames are still told apart.
_MOST_JUMPS = 0.34
_REPEAT = (
    "times repeat, as after a restart or where runs were joined. Transitions across that point are "
    "false. Drop the repeated frames, as gmx trjcat does, or split the file."
)
_GAP = (
    "the spacing of the frames changes, so a lag in frames is not one time. Split the file there, "
    "or thin it to one spacing."
)

Remarks = dict[str, list[str]]  # each text, and the files that it is about
Jump = tuple[int, str]  # a frame, and text that compares its time with the previous one


@dataclass(frozen=True)
class Clock:
    """A file's time stamps in brief."""

    spacing: float | None  # ps; None if the file only numbers its steps
    only_counts: bool  # 0, 1, 2, ..., which converters also write when they know no times
    repeat: Jump | None
    gap: Jump | None
    span: TimeSpan
    jumps: Any = ()  # the frames at which the time goes back or leaps, if those are its only faults
    stands_still: bool = False  # whether some frame has the time of the one before


@dataclass(frozen=True)
class Segment:
    """A file or mdtraj trajectory, of whose frames with positions only a stretch is to be used."""

    source: Any
    start: int = 0
    stop: int | None = None


@dataclass
class FileLog:
    """Filled by one pass over a file, in whichever process makes it."""

    name: str = ""
    stride: int = 1
    kept: np.ndarray | None = None  # the frames with positions, unless all have them
    clock: Clock | None = None
    file: str | None = None  # the name again, unless the trajectory is in memory
    notes: dict[str, str] = field(default_factory=dict)  # each text, and this file's detail
    warnings: dict[str, str] = field(default_factory=dict)
    shared_notes: list[str] = field(default_factory=list)  # about no file in particular
    shared_warnings: list[str] = field(default_factory=list)
    start: int = 0  # the first frame that is used, and the one before which the use ends
    stop: int | None = None
    n_frames: int = 0  # with positions
    volume: float = 0.0  # of the box in nm^3, if that was asked for and there is one
    jumps: Any = ()  # the frames that do not follow from the one before, beyond doubt
    objection: str = ""  # why the frames are no dynamics that a model could be made of

    @property
    def spacing(self) -> float | None:
        """In ps, if the time stamps do more than count the frames."""
        return None if self.clock is None or self.clock.only_counts else self.clock.spacing

    def open(self, source: Any) -> Any:
        """The file or trajectory to read. The bounds of a `Segment` are kept for `used`."""
        if not isinstance(source, Segment):
            return source
        self.start, self.stop = source.start, source.stop
        return source.source

    def used(self, n_before: int) -> slice:
        """The frames to use of a chunk that follows `n_before` frames."""
        first = self.start - n_before
        stop = None if self.stop is None else max(self.stop - n_before, 0)
        return slice(max(first, first % self.stride), stop, self.stride)

    def record_volume(self, frames: Coordinates) -> None:
        """Record the volume of the box, from the first frames that have one."""
        boxes = frames.boxes if frames.stale_box is None else frames.stale_box
        if not self.volume and boxes is not None:
            self.volume = float(np.median(np.abs(np.linalg.det(boxes))))

    def see_replicas(self, temperatures: np.ndarray) -> None:
        """Warn of replica exchange, and object to the file if its target temperature changes."""
        text = "the frames are from replica exchange, whose swaps are not dynamics."
        self.warn(f"{text} Timescales and rates from them are not physical.")
        if len(temperatures) and np.ptp(temperatures) > 0:
            self.objection = (
                f"{self.name}: {text} Its temperature changes between {temperatures.min():g} and "
                f"{temperatures.max():g} K. Start plain runs at one temperature from its frames."
            )

    def note(self, text: str, detail: str = "") -> None:
        self.notes.setdefault(text, detail)

    def warn(self, text: str, detail: str = "") -> None:
        self.warnings.setdefault(text, detail)

    def used_frames(self) -> range | np.ndarray:
        """The frame of the file that each row of features came from, once it has been read."""
        frames = range(self.n_frames) if self.kept is None else self.kept
        return frames[self.used(0)]

    def finish(
        self, numbers: Any, times: np.ndarray | None, steps: np.ndarray | None, hashes: Any
    ) -> None:
        """Take in the numbers and hashes of all frames with positions, and any stamps they have."""
        if self.start >= len(numbers):
            raise nothing_left(self.name, len(numbers), self.start)
        self.n_frames = len(numbers)
        self.kept = None if numbers[-1] == len(numbers) - 1 else numbers
        stamps = steps if times is None else times
        if stamps is not None and len(stamps) == len(numbers):
            known = [part for part in (times, steps) if part is not None]
            only_counts = all(np.array_equal(part, np.arange(len(numbers))) for part in known)
            self.clock = _clock(numbers, np.asarray(stamps, float), times is not None, only_counts)
        in_time = self.clock.jumps if self.clock else np.empty(0, int)
        self.jumps = np.union1d(in_time, numbers[_repeated_frames(hashes)])

    def after_cuts(self) -> "FileLog":
        """A log without the faults of its clock that cutting the file at its `jumps` has mended."""
        if self.clock is None or not len(self.clock.jumps):
            return self
        repeat = self.clock.repeat if self.clock.stands_still else None
        return replace(self, clock=replace(self.clock, repeat=repeat, gap=None))


def _repeated_frames(hashes: np.ndarray) -> np.ndarray:
    """Where a frame comes that the file also holds elsewhere, as when replicas share their start.

    Of a stretch of such frames only the first counts, and a frame that is merely written twice in
    a row does not count.
    """
    new = np.flatnonzero(np.r_[True, hashes[1:] != hashes[:-1]])
    _, which, copies = np.unique(hashes[new], return_inverse=True, return_counts=True)
    is_shared = copies[which] > 1
    if is_shared.mean() > _MOST_JUMPS:  # these are made-up frames, which repeat by design
        return np.empty(0, int)
    return new[1:][is_shared[1:] & ~is_shared[:-1]]


def _clock(numbers: np.ndarray, stamps: np.ndarray, in_ps: bool, only_counts: bool) -> Clock | None:
    """A summary of the stamps, which are times in ps or else the integrator's steps.

    It is None if they never advance, or are too coarse to tell one frame from the next.
    """
    if not (np.abs(stamps) < 1e30).all():  # some are not finite, or were never written
        return None
    steps = np.diff(stamps)
    forward = steps > 0
    if not forward.any():
        return None
    typical = np.quantile(steps[forward], 0.5, method="lower")
    # Files hold times in single precision, and steps as exact integers.
    rounding = 1.5 * float(np.spacing(np.float32(np.abs(stamps).max()))) if in_ps else 0
    if rounding >= typical / 2:
        return None
    regular = np.abs(steps - typical) <= max(rounding, SAME_SPACING * typical)
    leaps = ~regular & (steps != 0)
    gaps = leaps & forward
    # Two leaps in a row, or a short step, are a change of the spacing and no join.
    changes_spacing = (leaps[1:] & leaps[:-1]).any() or (steps[gaps] < typical).any()
    is_join = leaps.mean() <= _MOST_JUMPS and not changes_spacing
    show = "{:.8g} ps".format if in_ps else "step {:.0f}".format

    def first(found: np.ndarray) -> Jump | None:
        if not found.any():
            return None
        k = found.argmax() + 1
        return int(numbers[k]), f"{show(stamps[k])} after {show(stamps[k - 1])}"

    return Clock(
        spacing=float(steps[regular].mean()) if in_ps else None,
        only_counts=only_counts,
        repeat=first(~forward),
        gap=first(gaps),
        span=TimeSpan(stamps[0], stamps[-1], float(typical)),
        jumps=numbers[1:][leaps & is_join],
        stands_still=not steps.all(),
    )


def notes_and_warnings(
    logs: Iterable[FileLog], frame_time_ps: float | None = None
) -> tuple[list[InputWarning], list[InputWarning]]:
    """Each text once, with its files. `frame_time_ps` is the user's, before any stride."""
    logs = list(logs)
    clocks = {log.name: log.clock for log in logs if log.clock is not None}
    notes: Remarks = {text: [] for log in logs for text in log.shared_notes}
    notes |= _grouped((log.name, log.notes) for log in logs)
    warnings: Remarks = {text: [] for log in logs for text in log.shared_warnings}
    warnings |= _grouped((log.name, log.warnings) for log in logs)
    warnings |= {text: list(clocks) for text in _spacing_warnings(clocks, frame_time_ps)}
    warnings |= _grouped((name, _clock_faults(clock)) for name, clock in clocks.items())
    return _with_files(notes), _with_files(warnings)


def _with_files(remarks: Remarks) -> list[InputWarning]:
    return [InputWarning(as_template(text), files=tuple(files)) for text, files in remarks.items()]


def _grouped(by_file: Iterable[tuple[str, dict[str, str]]]) -> Remarks:
    """One remark for all the files that have the same text, each with its own detail."""
    files: dict[str, dict[str, str]] = defaultdict(dict)
    for name, texts in by_file:
        for text, detail in texts.items():
            files[text][name] = f"{name} ({detail})" if detail else name
    return {
        f"{listed(list(names.values()), _MOST_NAMED)}: {text}": list(names)
        for text, names in files.items()
    }


def _spacing_warnings(clocks: dict[str, Clock], frame_time: float | None) -> list[str]:
    """A warning if the files differ in their spacing, or contradict the given frame time."""
    timed = {name: clock.spacing for name, clock in clocks.items() if clock.spacing is not None}
    trusted = [spacing for name, spacing in timed.items() if not clocks[name].only_counts]
    if frame_time is not None and all(same_spacing(spacing, frame_time) for spacing in trusted):
        return []
    groups: dict[float, list[str]] = defaultdict(list)
    for name, spacing in timed.items():
        groups[next((s for s in groups if same_spacing(s, spacing)), spacing)].append(name)
    spacings = [f"{ps:.4g} ps in {listed(names, _MOST_NAMED)}" for ps, names in groups.items()]
    if len(groups) > 1:
        return [
            f"The spacing of the frames differs: {'; '.join(spacings[:5])}. One lag in frames then "
            "mixes different times, and the timescales are wrong. Thin the files to one spacing."
        ]
    doubt = frame_time_doubt(frame_time, next(iter(groups), None), listed(list(timed), _MOST_NAMED))
    return [doubt] if doubt else []


def frame_time_doubt(given: float | None, stamped: Any, files: str = "the files") -> str:
    """A warning if the two differ, and otherwise "". Both are in ps, and before any stride."""
    if not given or not stamped or same_spacing(given, stamped):
        return ""
    return (
        f"The frame time is given as {given:.4g} ps, but the time stamps say {stamped:.4g} ps in "
        f"{files}. All times are scaled by the value given. Check {option('frame_time')}, which is "
        "before any stride."
    )


def _clock_faults(clock: Clock) -> dict[str, str]:
    """The text of each fault of the time stamps, and where it first occurs."""
    jumps = {_REPEAT: clock.repeat, _GAP: clock.gap}
    return {text: f"frame {jump[0]}: {jump[1]}" for text, jump in jumps.items() if jump}
