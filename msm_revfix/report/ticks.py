"""Ticks for a logarithmic axis: few, round and written plainly. Importing this loads matplotlib."""

from typing import Any

import numpy as np
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STEPS = ((1, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


class RoundLogLocator(Locator):
    """The finest of 1-2-5, 1-3 and whole decades that the length of the axis has room for."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        plain = LogLocator()
        plain.set_axis(self.axis)
        return plain.nonsingular(v0, v1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        room = 6 if self.axis is None else int(np.clip(self.axis.get_tick_space(), 2, 8))
        span = np.log10(high / low)
        if span < 0.6:
            return MaxNLocator(min(room, 4), steps=[1, 2, 5, 10]).tick_values(low, high)
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in _STEPS:
            narrowest = np.diff(np.log10([*steps, 10])).min()
            if span <= room * narrowest:
                return np.outer(decades, steps).ravel()
        return decades[:: int(np.ceil(span / room))]


def plain_number(value: float, position: Any = None) -> str:
    """Digits where they are short, and otherwise a power of ten."""
    if 1e-3 <= value < 1e5 or value <= 0:
        return f"{value:g}"
    digits, exponent = f"{value:.4e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPT)
    return power if float(digits) == 1 else f"{float(digits):g}\N{MULTIPLICATION SIGN}{power}"
