"""Units of time, in which results are shown, and the user's text made safe for a figure."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import cell, printable

# The characters of a unit's name that an axis label has room for.
LONGEST_UNIT = 16
# Times between frames within this relative difference are the same, as stamps have few digits.
SAME_SPACING = 0.02
# The units that can be converted into each other, each with its size in picoseconds.
_UNITS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "\u00b5s": 1e6, "ms": 1e9, "s": 1e12}
# Other spellings of those. Unicode has both a micro sign and a Greek mu.
_OTHER_NAMES = {
    "femtosecond": "fs",
    "picosecond": "ps",
    "nanosecond": "ns",
    "microsecond": "\u00b5s",
    "us": "\u00b5s",
    "\u03bcs": "\u00b5s",
    "millisecond": "ms",
    "second": "s",
}
# A number, and then a unit that starts with a letter. The number's group is atomic, so that the
# exponent of "1e3" cannot be taken for a unit.
_NUMBER_AND_UNIT = r"\s*((?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))\s*([^\W\d].*?)\s*"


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
        match = re.fullmatch(_NUMBER_AND_UNIT, text)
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
        """The time between frames in picoseconds, or None if its unit is not known."""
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
    times = np.ravel(times).astype(float)
    size = _picoseconds(unit)
    times = times[np.isfinite(times) & (times > 0)]
    if size is None or not len(times) or 0.01 <= times.max() < 1e3:
        return 1.0, unit
    names = [name for name, other in _UNITS.items() if other <= times.max() * size] or ["fs"]
    return size / _UNITS[names[-1]], names[-1]


def show_time(time: float, unit: str, digits: Callable[[float], str] = cell) -> str:
    """A time as text in a unit that suits it, such as "1.414 µs" for 1413892 ps."""
    factor, unit = suited(unit, time)
    number = digits(time * factor)
    return f"{number} {_singular(unit) if number == '1' else unit}"


def _picoseconds(unit: str) -> float | None:
    name = unit.lower().replace("seconds", "second")
    return _UNITS.get(_OTHER_NAMES.get(name, name))


def _singular(unit: str) -> str:
    return {"frames": "frame", "time units": "time unit"}.get(unit, unit)


def shortened(text: str, most: int) -> str:
    """Fit text on one line of `most` characters, by cutting out its middle.

    The middle goes because names tend to differ at their ends.
    """
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 + most // 2 - most :]}"


def literal_lines(text: str) -> str:
    return "\n".join(map(literal, text.split("\n")))


def literal(text: str, most: int = 46) -> str:
    """A line of the user's text for a figure: short, printable, and never read as mathematics."""
    return shortened(printable(text), most).replace("$", r"\$")


def same_spacing(first: float, second: float) -> bool:
    """Whether two times between frames are the same, as far as rounded time stamps can tell."""
    return math.isclose(first, second, rel_tol=SAME_SPACING)
