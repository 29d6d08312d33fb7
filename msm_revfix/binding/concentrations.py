"""Concentrations, read from text and shown in a unit that suits them."""

import re
from numbers import Real
from typing import Any

import numpy as np

from msm_revfix.core.messages import OptionError, option

# The concentration in mol/L of one molecule in a cubic nanometre.
ONE_PER_NM3 = 1.660539
# The size of each prefix of the unit M, from the largest to the smallest.
_PREFIXES = {"": 1.0, "m": 1e-3, "\u00b5": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
# A number, and perhaps a unit. "Micro" may be written as u, as the micro sign or as a Greek mu.
_TEXT = re.compile(
    r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(?:([mu\u00b5\u03bcnpf]?)(?:M|mol/[lL]))?"
)


def molar(given: Any) -> float:
    """In mol/L, from a number in that unit or from text such as "5.24mM"."""
    value = np.nan
    if isinstance(given, Real) and not isinstance(given, bool):
        value = float(given)
    elif isinstance(given, str) and (match := _TEXT.fullmatch(given.strip())):
        value = float(match[1]) * _PREFIXES.get(match[2] or "", 1e-6)
    if not 0 < value < np.inf:
        raise OptionError(
            f"{option('concentration')} must be a positive number in M, or have a unit, as in "
            f"5.24mM or 80uM; got {given!r}.",
            argument="concentration",
            value=given,
        )
    return float(f"{value:.15g}")  # so that 5.24mM is 0.00524 to the last digit


def molar_unit(value: float) -> tuple[float, str]:
    """A factor and a unit in which to print a concentration."""
    prefix = next((name for name, size in _PREFIXES.items() if 0.9995 * size <= value), "")
    return 1 / _PREFIXES[prefix], f"{prefix}M"


def show_molar(value: float) -> str:
    """A concentration in mol/L as text, such as "5.24 mM"."""
    factor, unit = molar_unit(value)
    return f"{value * factor:.3g} {unit}"
