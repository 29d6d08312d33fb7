"""The unit of time in which results are shown."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import cell, printable

LONGEST_UNIT = 16  # characters, in a figure
_UNITS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "\u00b5s": 1e6, "ms": 1e9, "s": 1e12}  # in ps
_OTHER_NAMES = {"us": "\u00b5s", "\u03bcs": "\u00b5s"} | {
    f"{prefix}second": name
    for prefix, name in zip(("femto", "pico", "nano", "micro", "milli", ""), _UNITS, strict=True)
}


@dataclass(frozen=True)
class FrameTime:
    """The time between frames. Without one, time is counted in frames."""

    value: float = 1.0
    unit: str = "frames"

    @classmethod
    def parse(cls, given: Any) -> "FrameTime":
        """From None, text such as "2 ps", or a pair such as `(2, "ps")`."""
        if given is None or isinstance(given, cls):
            return given or cls()
        text = " ".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        match = re.fullmatch(
            r"\s*((?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))\s*([^\W\d].*?)\s*", text
        )
        if not match or not 0 < float(match[1]) < np.inf:
            raise InputError(
                f"The frame time must be a positive number and a unit, like '2 ps'; got {given!r}.",
                argument="frame_time",
                value=given,
            )
        return cls(float(match[1]), match[2])

    def show(self, frames: float) -> str:
        """A number of frames as a time in a unit that suits it, such as "1.5 ns"."""
        return show_time(frames * self.value, self.unit)

    @property
    def picoseconds(self) -> float | None:
        """None if the unit is not one of time that is known here."""
        size = _picoseconds(self.unit)
        return size and size * self.value

    @property
    def per(self) -> str:
        """The unit of a rate."""
        return f"per {_singular(self.unit)}"

    def label(self, quantity: str) -> str:
        """An axis label, in which the user's unit cannot be taken for mathematics."""
        return literal(f"{quantity} ({shortened(self.unit, LONGEST_UNIT)})")


def suited(unit: str, times: Any) -> tuple[float, str]:
    """A factor and a unit in which to print `times`: their own, unless that takes many digits."""
    times, size = np.ravel(times).astype(float), _picoseconds(unit)
    times = times[np.isfinite(times) & (times > 0)]
    if size is None or not len(times) or 0.01 <= times.max() < 1e3:
        return 1.0, unit
    names = [name for name, other in _UNITS.items() if other <= times.max() * size] or ["fs"]
    return size / _UNITS[names[-1]], names[-1]


def show_time(time: float, unit: str, digits: Callable[[float], str] = cell) -> str:
    """Such as "1.414 µs" for 1413892 ps."""
    factor, unit = suited(unit, time)
    number = digits(time * factor)
    return f"{number} {_singular(unit) if number == '1' else unit}"


def _picoseconds(unit: str) -> float | None:
    name = unit.lower().replace("seconds", "second")
    return _UNITS.get(_OTHER_NAMES.get(name, name))


def _singular(unit: str) -> str:
    return {"frames": "frame", "time units": "time unit"}.get(unit, unit)


def shortened(text: str, most: int) -> str:
    """On one line of at most so many characters. The middle goes, as names differ at their ends."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 + most // 2 - most :]}"


def literal_lines(text: str) -> str:
    return "\n".join(map(literal, text.split("\n")))


def literal(text: str, most: int = 46) -> str:
    """A line of the user's text for a figure: short, printable, and never read as mathematics."""
    return shortened(printable(text), most).replace("$", r"\$")
