"""Correcting a list of windows by what their files show: printed energies, and stray frames."""

from dataclasses import replace

import numpy as np

from msm_revfix.biased.bias_checks import is_wall
from msm_revfix.biased.series_files import BiasedFrames, Run
from msm_revfix.biased.umbrella_checks import WRONG_SCALE, frame_scales, likely_cause
from msm_revfix.biased.umbrellas import Umbrellas
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parts import place_of
from msm_revfix.core.printing import listed, rounded, several

# The share of a printed energy that a fit may miss. It allows for numbers printed with few digits.
_MISFIT = 0.03
# Stray frames lie beyond an empty stretch of so many standard deviations from the others.
_GAP = 10
# They are also so many kT higher in the restraint, which no thermal motion reaches.
_IMPOSSIBLE = 50
# A window with a larger share of stray frames is refused, since too little of it would be left.
_MOST_STRAYS = 0.8


def stray_frames(windows: Umbrellas, runs: list[Run], warnings: list[str]) -> list[np.ndarray]:
    """Mark the frames that each window's restraint cannot have allowed, and add to `warnings`.

    Each such frame would get a vast weight. Leaving out those that wrapped around is exact, as it
    cuts all windows at the same place.
    """
    offsets = list(windows.offsets())
    # These quantiles lie one standard deviation from the mean, and a few strays do not move them.
    spreads = [np.diff(np.quantile(x, [0.16, 0.84], axis=0), axis=0) / 2 for x in offsets if len(x)]
    spread = np.median(spreads, axis=(0, 1))
    by_axis = [
        np.column_stack(list(map(_strays, x.T, stiffness, spread)))
        for x, stiffness in zip(offsets, windows.stiffness, strict=True)
    ]
    strays = [np.logical_or.reduce(found, axis=1) for found in by_axis]
    faulty = [k for k, found in enumerate(strays) if found.any()]
    if not faulty:
        return strays
    k = max(faulty, key=lambda k: strays[k].mean())
    row, axis = np.argwhere(by_axis[k])[0]
    name = windows.names[axis]
    file, frame = place_of(runs[k].origins, row)
    text = (
        f"{file} has {name} = {windows.frames[k][row, axis]:.4g} at frame {frame} (from 0), far "
        f"from its centre at {windows.centres[k, axis]:.4g}, where the restraint allows none. "
        f"Such a frame is corrupt, or from before the window settled; or {name} wraps around, as "
        f"an angle does or a distance in the box. For that, give "
        f"{option('periodic', f'{name}=PERIOD')}."
    )
    if strays[k].mean() > _MOST_STRAYS:
        raise InputError(text, argument="periodic", file=file)
    n_frames = int(sum(map(np.sum, strays)))
    warnings.append(
        f"{text} Left out: {several(n_frames, 'stray frame')} in {several(len(faulty), 'window')}."
    )
    return strays


def _strays(offsets: np.ndarray, stiffness: float, spread: float) -> np.ndarray:
    """Mark the frames far above the cluster nearest to the centre, in one coordinate."""
    ordered = np.sort(offsets)
    starts = ordered[1:][np.diff(ordered) > _GAP * spread]
    if not len(starts):
        return np.zeros(len(offsets), dtype=bool)
    cluster = np.searchsorted(starts, offsets, side="right")
    bias = stiffness * offsets**2 / 2
    return bias > bias[cluster == cluster[bias.argmin()]].max() + _IMPOSSIBLE


def harmonic_constants(offsets: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The `k` of each coordinate with which `sum(k d^2 / 2)` is this energy, or else NaN."""
    squares = offsets**2 / 2
    size = np.linalg.norm(energy)
    if np.isfinite(size + squares.sum()):
        constants = np.linalg.lstsq(squares, energy)[0]
        constants[constants * np.linalg.norm(squares, axis=0) <= _MISFIT * size] = 0
        if np.linalg.norm(squares @ constants - energy) <= _MISFIT * size:
            return constants
    return np.full(offsets.shape[1], np.nan)


def with_printed_energies(
    windows: Umbrellas,
    printed: list[dict[str, np.ndarray]],
    is_unit_open: bool,
    found: BiasedFrames,
) -> Umbrellas:
    """The windows with the force constants and the walls that their printed energies show.

    Args:
        printed: each window's energies by their names, in kT if their unit is that of the list.
        is_unit_open: the list is in kT, so that the energies are likely in another unit.
        found: gets the notes and warnings.
    """
    constants, restraints, others = _fitted_energies(windows, printed)
    unit = _printed_unit(windows, constants, is_unit_open)
    stiffness = _acting_constants(windows, constants / unit, restraints, found.warnings)
    frames = np.concatenate(windows.frames)
    walls = []
    if restraints or not is_unit_open:  # Otherwise nothing shows the unit of a wall's energy.
        for name in list(others):
            if is_wall(np.concatenate(others[name]), frames):
                walls.append(others.pop(name))
                found.notes.append(f"The wall {name} is removed too, by its printed energy.")
    if others:
        text = (
            f"The files also have {listed(list(others))}, which the listed restraints do not "
            "explain. Only the windows' restraints are removed, so the result includes any other "
            "bias."
        )
        if not restraints:
            text += (
                " If that is their own energy, the centres are wrong, or replicas exchanged "
                "windows."
            )
        found.warnings.append(text)
    summed = [np.sum(parts, axis=0) / unit for parts in zip(*walls, strict=True)]
    return replace(windows, stiffness=stiffness, walls=summed)


def _fitted_energies(
    windows: Umbrellas, printed: list[dict[str, np.ndarray]]
) -> tuple[np.ndarray, list[str], dict[str, list[np.ndarray]]]:
    """Tell the energies of the windows' own restraints from those of other biases.

    Returns the force constants that the former show, or 0 where they show none, and their names;
    and the other energies by name, with an array for each window.
    """
    offsets = list(windows.offsets())
    constants = np.zeros(windows.stiffness.shape)
    restraints = []
    others = {}
    for name in dict.fromkeys(name for own in printed for name in own):
        energies = [
            own.get(name, np.zeros(len(x))) for own, x in zip(printed, offsets, strict=True)
        ]
        fitted = np.array(list(map(harmonic_constants, offsets, energies)))
        misfits = np.flatnonzero(np.isnan(fitted[:, 0]))
        is_restraint = len(misfits) < np.count_nonzero((fitted > 0).any(axis=1))
        if is_restraint and len(misfits):
            k = misfits[0]
            raise InputError(
                f"In {windows.sources[k]}, {name} is not k d^2 / 2 about the listed centre, "
                f"{windows.place(windows.centres[k])}, as it is in the other windows. Correct "
                "that centre; or if the restraint moved at the start, leave that out with "
                f"{option('discard')}.",
                argument="windows",
                file=windows.sources[k],
            )
        if is_restraint:
            constants = np.where(constants > 0, constants, fitted)
            restraints.append(name)
        elif len(misfits):
            others[name] = energies
    return constants, restraints, others


def _printed_unit(windows: Umbrellas, printed: np.ndarray, is_unit_open: bool) -> float:
    """The factor by which the `printed` force constants differ from the list only by their unit.

    One large factor in all windows may be a unit, or a mistake in the list. The spread of the
    frames decides which.
    """
    known = (printed > 0) & (windows.stiffness > 0)
    if not known.any():
        return 1.0
    ratio = np.median(printed[known] / windows.stiffness[known])
    if is_unit_open:
        return ratio
    if abs(np.log(ratio)) <= np.log(WRONG_SCALE):
        return 1.0
    shown = np.log([scale for scale, _ in frame_scales(windows)])[known.any(axis=0)].mean()
    is_list_right = abs(shown) < abs(shown - np.log(ratio))
    return ratio if is_list_right else 1.0


def _acting_constants(
    windows: Umbrellas, printed: np.ndarray, names: list[str], warnings: list[str]
) -> np.ndarray:
    """The listed force constants, but the `printed` ones where they differ, with a warning."""
    differs = (printed > 0) & ~np.isclose(printed, windows.stiffness, rtol=_MISFIT, atol=0)
    if differs.any():
        k, axis = np.argwhere(differs)[0]
        ratio = printed[k, axis] / max(windows.stiffness[k, axis], 1e-300)
        n_more = int(differs.any(axis=1).sum()) - 1
        more = cause = ""
        if n_more:
            more = f", and differs from the list in {several(n_more, 'more window')}"
            cause = likely_cause(ratio, "")
            if names[0].startswith("E_"):
                cause = "Colvars divides its forceConstant by the square of the variable's width."
        warnings.append(
            f"The printed energy {listed(names)} shows a force constant {rounded(ratio)} times the "
            f"listed one, in {windows.sources[k]}{more}. The printed ones are used. {cause}".strip()
        )
    return np.where(differs, printed, windows.stiffness)
