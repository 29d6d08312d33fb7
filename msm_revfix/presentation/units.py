"""The unit of time in which results are shown."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.presentation.tables import cell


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
            raise ValueError(
                f"The frame time must be a positive number and a unit, like '2 ps'; got {given!r}."
            )
        return cls(float(match[1]), match[2])

    def show(self, frames: float) -> str:
        """A number of frames as a time with its unit, such as "1.5 ns"."""
        number = cell(frames * self.value)
        return f"{number} {self._singular if number == '1' else self.unit}"

    @property
    def per(self) -> str:
        """The unit of a rate."""
        return f"per {self._singular}"

    @property
    def _singular(self) -> str:
        return {"frames": "frame", "time units": "time unit"}.get(self.unit, self.unit)

    def label(self, quantity: str) -> str:
        """An axis label, in which the user's unit cannot be taken for mathematics."""
        return literal(f"{quantity} ({self.unit})")


def literal(text: str) -> str:
    """The user's text for a figure: no dollar sign starts mathematics, and all can be printed."""
    return "".join(c if c.isprintable() or c.isspace() else "?" for c in text).replace("$", r"\$")
