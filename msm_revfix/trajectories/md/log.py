"""What a pass over one file noticed, and what to tell the user about all the files together."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_MOST_NAMED = 3
_SAME_SPACING = 0.01


@dataclass(frozen=True)
class Clock:
    """A file's time stamps in brief. A jump is (frame, the time before it, its own time)."""

    spacing: float  # ps
    only_counts: bool  # 0, 1, 2, ..., which converters also write when they know no times
    repeat: tuple[int, float, float] | None
    gap: tuple[int, float, float] | None


@dataclass
class FileLog:
    """Filled by one pass over a file, in whichever process makes it."""

    name: str = ""
    stride: int = 1
    kept: np.ndarray | None = None  # the frames with positions, unless all have them
    clock: Clock | None = None
    notes: dict[str, str] = field(default_factory=dict)  # each text, and this file's detail
    shared_notes: list[str] = field(default_factory=list)  # about no file in particular

    def note(self, text: str, detail: str = "") -> None:
        self.notes.setdefault(text, detail)

    def file_frames(self, indices: Any) -> np.ndarray:
        """The frame of the file, counted from 0, that each row of features came from."""
        frames = np.asarray(indices, dtype=np.int64) * self.stride
        return frames if self.kept is None else self.kept[frames]

    def stamp(self, times: np.ndarray, *, from_engine: bool = False) -> None:
        """Take in the times, in ps, of all frames with positions."""
        times = np.asarray(times, dtype=np.float64)
        steps = np.diff(times)
        if not np.isfinite(times).all() or not (steps > 0).any():
            return
        typical = np.quantile(steps[steps > 0], 0.5, method="lower")
        rounding = 2 * float(np.spacing(np.float32(np.abs(times).max())))  # stamps are float32
        if rounding >= typical / 2:
            return
        regular = np.abs(steps - typical) <= max(rounding, _SAME_SPACING * typical)

        def first(found: np.ndarray) -> tuple[int, float, float] | None:
            k = int(found.argmax()) + 1
            frame = k if self.kept is None else int(self.kept[k])
            return (frame, times[k - 1], times[k]) if found.any() else None

        counts = not from_engine and np.array_equal(times, np.arange(len(times)))
        spacing = float(steps[regular].mean())
        self.clock = Clock(spacing, counts, first(steps <= 0), first(~regular & (steps > 0)))


def review(
    logs: Iterable[FileLog], frame_time_ps: float | None = None
) -> tuple[list[str], list[str]]:
    """The notes and the warnings, each once. `frame_time_ps` is the user's, before any stride."""
    logs = list(logs)
    files: dict[str, list[str]] = defaultdict(list)
    for log in logs:
        for text, detail in log.notes.items():
            files[text].append(f"{log.name} ({detail})" if detail else log.name)
    notes = list(dict.fromkeys(text for log in logs for text in log.shared_notes))
    notes += [f"{_listed(names)}: {text}" for text, names in files.items()]
    clocks = {log.name: log.clock for log in logs if log.clock is not None}
    return notes, _spacing_warnings(clocks, frame_time_ps) + _jump_warnings(clocks)


def _spacing_warnings(clocks: dict[str, Clock], frame_time: float | None) -> list[str]:
    trusted = {name: clock for name, clock in clocks.items() if not clock.only_counts}
    if frame_time is not None and all(_same(c.spacing, frame_time) for c in trusted.values()):
        return []
    groups: dict[float, list[str]] = defaultdict(list)
    for name, clock in clocks.items():
        groups[next((s for s in groups if _same(s, clock.spacing)), clock.spacing)].append(name)
    spacings = [f"{spacing:.4g} ps in {_listed(names)}" for spacing, names in groups.items()]
    if len(groups) > 1:
        return [
            f"The time between frames differs: {'; '.join(spacings[:5])}. One lag in frames then "
            "mixes different times, and the timescales are wrong. Thin the files to one spacing."
        ]
    if frame_time is None:
        return []
    return [
        f"The frame time is given as {frame_time:.4g} ps, but the time stamps say {spacings[0]}. "
        "All times are scaled by the value given: check it. It is the time before any stride."
    ]


def _jump_warnings(clocks: dict[str, Clock]) -> list[str]:
    texts = {
        "repeat": "times repeat, as after a restart or where runs were joined. Transitions across "
        "that point are false. Drop the repeated frames, as gmx trjcat does, or split the file.",
        "gap": "the time between frames changes, so a lag in frames is not one time. Split the "
        "file there, or thin it to one spacing.",
    }
    found = []
    for kind, text in texts.items():
        jumps = {name: jump for name, clock in clocks.items() if (jump := getattr(clock, kind))}
        places = [f"{n} (frame {k}: {t:.8g} ps after {s:.8g} ps)" for n, (k, s, t) in jumps.items()]
        if places:
            found.append(f"{_listed(places)}: {text}")
    return found


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME_SPACING)


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
