"""The units that LAMMPS dumps and NetCDF files declare, as factors to nm, ps and degrees."""

import math

from msm_revfix.md.log import FileLog
from msm_revfix.md.opening import NM_PER_ANGSTROM, MDFileError

# The units of length and of time in each of LAMMPS's styles.
LAMMPS_STYLES = {
    "real": ("angstrom", "femtosecond"),
    "metal": ("angstrom", "picosecond"),
    "si": ("meter", "second"),
    "cgs": ("centimeter", "second"),
    "electron": ("bohr", "femtosecond"),
    "micro": ("micrometer", "microsecond"),
    "nano": ("nanometer", "nanosecond"),
}
# The power of ten of each prefix, and from them the nm and the ps in each unit. A file that names
# no unit has Amber's: ångström and ps.
_PREFIXES = {"femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3, "centi": -2, "": 0}
_NM = {f"{prefix}meter": 10.0 ** (power + 9) for prefix, power in _PREFIXES.items()}
_NM |= {"nm": 1.0, "bohr": 0.0529177210903}
_NM |= dict.fromkeys(("angstrom", "ångström", "å", "a", ""), NM_PER_ANGSTROM)
_PS = {f"{prefix}second": 10.0 ** (power + 12) for prefix, power in _PREFIXES.items()}
_PS |= {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "": 1.0}


def nm_per(unit: str, log: FileLog) -> float:
    """The nm in one of these units. An unknown unit is refused."""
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
    """The ps in one of these units, or None if it is unknown, as time stamps are only a check."""
    name = _spelling(unit)
    return _PS.get(name, _PS.get(name + "s"))


def degrees_per(unit: str) -> float:
    return math.degrees(1) if _spelling(unit).startswith("rad") else 1.0


def _spelling(unit: str) -> str:
    """The unit's name in lower case, in the singular and in American spelling."""
    return unit.strip(" \0\r\n").lower().replace("metre", "meter").removesuffix("s")
