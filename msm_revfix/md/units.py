"""The units that LAMMPS dumps and NetCDF files declare, as factors to nm, ps and degrees."""

import math

from msm_revfix.md.log import FileLog
from msm_revfix.md.opening import NM_PER_ANGSTROM, MDFileError

LAMMPS_STYLES = {  # the units of length and of time
    "real": ("angstrom", "femtosecond"),
    "metal": ("angstrom", "picosecond"),
    "si": ("meter", "second"),
    "cgs": ("centimeter", "second"),
    "electron": ("bohr", "femtosecond"),
    "micro": ("micrometer", "microsecond"),
    "nano": ("nanometer", "nanosecond"),
}
_PREFIXES = {"femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3, "centi": -2, "": 0}
_NM = {f"{prefix}meter": 10.0 ** (power + 9) for prefix, power in _PREFIXES.items()}
_NM |= {"nm": 1.0, "bohr": 0.0529177210903}
_NM |= dict.fromkeys(("angstrom", "ångström", "å", "a", ""), NM_PER_ANGSTROM)
_PS = {f"{prefix}second": 10.0 ** (power + 12) for prefix, power in _PREFIXES.items()}
_PS |= {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "": 1.0}


def nm_per(unit: str, log: FileLog) -> float:
    """A file that names no unit is in ångström."""
    if (name := _spelling(unit)) == "lj":
        log.warn(
            "lengths are in reduced Lennard-Jones units, and 1 is read as 1 ångström. Distances "
            "and cutoffs are in that scale. Rescale the file if that does not suit the model."
        )
        return NM_PER_ANGSTROM
    if name not in _NM:
        raise MDFileError(f"has lengths in an unknown unit, {unit!r}. Convert it to ångström.")
    return _NM[name]


def ps_per(unit: str) -> float | None:
    """None for a unit that is not known. Time stamps serve only as a check, so that is no error."""
    name = _spelling(unit)
    return _PS.get(name, _PS.get(name + "s"))


def degrees_per(unit: str) -> float:
    return math.degrees(1) if _spelling(unit).startswith("rad") else 1.0


def _spelling(unit: str) -> str:
    return unit.strip(" \0\r\n").lower().replace("metre", "meter").removesuffix("s")
