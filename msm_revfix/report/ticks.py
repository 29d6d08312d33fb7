"""Ticks for a logarithmic axis: few, round and written plainly. Importing this loads matplotlib.

On an axis of under two decades, matplotlib's own labels overlap in a small figure. With fixed
steps such as 1-2-5, its locator gives no ticks at all on an axis of many decades.
"""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# The ticks that a decade may have, from the finest to the coarsest.
_STEPS = ((1, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
# An axis of fewer decades could hold just one of those ticks, so it gets evenly spaced ones.
_FEWEST_DECADES = 0.6


class RoundLogLocator(LogLocator):
    """The finest of `_STEPS` that the length of the axis has room for."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        assert self.axis
        low, high = sorted((vmin, vmax))
        room = np.clip(self.axis.get_tick_space(), 2, 8)
        span = np.log10(high / low)
        if span < _FEWEST_DECADES:
            return MaxNLocator(min(room, 4), steps=[1, 2, 5, 10]).tick_values(low, high)
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in _STEPS:
            narrowest = np.diff(np.log10([*steps, 10])).min()
            if span <= room * narrowest:
                return np.outer(decades, steps).ravel()
        return decades[:: ceil(span / room)]


def plain_number(value: float, position: Any = None) -> str:
    """Digits where they are short, and otherwise a power of ten."""
    if 1e-3 <= value < 1e5 or value <= 0:
        return f"{value:g}"
    digits, exponent = f"{value:.4e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPT)
    return power if float(digits) == 1 else f"{float(digits):g}\N{MULTIPLICATION SIGN}{power}"
