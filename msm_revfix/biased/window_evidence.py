"""Correcting a list of windows by what their files show: printed energies, and stray frames."""

from dataclasses import replace

import numpy as np

from msm_revfix.biased.bias_checks import is_wall
from msm_revfix.biased.umbrella_checks import WRONG_SCALE, frame_scales, likely_cause
from msm_revfix.biased.umbrellas import Umbrellas, wrapped
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parts import Stretch, place_of
from msm_revfix.core.printing import listed, rounded, several

_MISFIT = 0.03  # of a printed energy, which the rounding of printed numbers can leave
_GAP, _IMPOSSIBLE = 10, 50  # a stray frame lies so many spreads apart, and so many kT higher
_LEAST_KEPT = 0.2  # of a window's frames


def stray_frames(
    windows: Umbrellas, origins: list[list[Stretch]]
) -> tuple[list[np.ndarray], list[str]]:
    """For each window, the frames that its restraint could not have let happen; and a warning.

    Each would get a vast weight. Leaving out those that wrapped around is exact, as it cuts all
    windows at the same place.
    """
    pairs = zip(windows.frames, windows.centres, strict=True)
    offsets = [wrapped(frames - centre, windows.periods) for frames, centre in pairs]
    spreads = [np.diff(np.quantile(x, [0.16, 0.84], axis=0), axis=0) / 2 for x in offsets if len(x)]
    spread = np.median(spreads, axis=(0, 1))
    by_axis = [
        np.column_stack(list(map(_strays, x.T, stiffness, spread)))
        for x, stiffness in zip(offsets, windows.stiffness, strict=True)
    ]
    strays = [np.logical_or.reduce(found, axis=1) for found in by_axis]
    if not (faulty := [k for k, found in enumerate(strays) if found.any()]):
        return strays, []
    k = max(faulty, key=lambda k: strays[k].mean())
    row, axis = np.argwhere(by_axis[k])[0]
    name, (file, frame) = windows.names[axis], place_of(origins[k], row)
    text = (
        f"{file} has {name} = {windows.frames[k][row, axis]:.4g} at frame {frame} (from 0), far "
        f"from its centre at {windows.centres[k, axis]:.4g}, where the restraint allows none. "
        f"Such a frame is corrupt, or from before the window settled; or {name} wraps around, as "
        f"an angle does or a distance in the box. For that, give "
        f"{option('periodic', f'{name}=PERIOD')}."
    )
    if strays[k].mean() > 1 - _LEAST_KEPT:
        raise InputError(text, argument="periodic", file=file)
    n_frames = sum(int(found.sum()) for found in strays)
    count = f"{several(n_frames, 'stray frame')} in {several(len(faulty), 'window')}"
    return strays, [f"{text} Left out: {count}."]


def _strays(offsets: np.ndarray, stiffness: float, spread: float) -> np.ndarray:
    ordered = np.sort(offsets)
    if not len(starts := ordered[1:][np.diff(ordered) > _GAP * spread]):
        return np.zeros(len(offsets), dtype=bool)
    piece, bias = np.searchsorted(starts, offsets, side="right"), stiffness * offsets**2 / 2
    return bias > bias[piece == piece[bias.argmin()]].max() + _IMPOSSIBLE


def harmonic_constants(offsets: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The `k` of each coordinate with which `sum(k d^2 / 2)` is this energy, or else NaN."""
    squares, size = offsets**2 / 2, np.linalg.norm(energy)
    if np.isfinite(size + squares.sum()):
        constants = np.linalg.lstsq(squares, energy)[0]
        constants[constants * np.linalg.norm(squares, axis=0) <= _MISFIT * size] = 0
        if np.linalg.norm(squares @ constants - energy) <= _MISFIT * size:
            return constants
    return np.full(offsets.shape[1], np.nan)


def with_printed_energies(
    windows: Umbrellas, printed: list[dict[str, np.ndarray]], is_unit_open: bool
) -> tuple[Umbrellas, list[str], list[str]]:
    """The windows with the biases that acted, notes, and warnings.

    Args:
        printed: each window's energies by their names, in kT if their unit is that of the list.
        is_unit_open: the list is in kT, so that the energies are likely in another unit.
    """
    pairs = zip(windows.frames, windows.centres, strict=True)
    offsets = [wrapped(frames - centre, windows.periods) for frames, centre in pairs]
    names = list(dict.fromkeys(name for own in printed for name in own))
    constants = np.zeros(windows.stiffness.shape)
    restraints: list[str] = []
    others: dict[str, list[np.ndarray]] = {}
    for name in names:
        energies = [
            own.get(name, np.zeros(len(x))) for own, x in zip(printed, offsets, strict=True)
        ]
        found = np.array(list(map(harmonic_constants, offsets, energies)))
        misfits = np.flatnonzero(np.isnan(found[:, 0]))
        if len(misfits) >= np.count_nonzero((found > 0).any(axis=1)):
            others |= {name: energies} if len(misfits) else {}
        elif len(misfits):
            raise _not_as_listed(windows, name, misfits[0])
        else:
            constants, restraints = np.where(constants > 0, constants, found), [*restraints, name]
    stiffness, unit, warnings = _reconciled(windows, constants, listed(restraints), is_unit_open)
    frames = np.concatenate(windows.frames)
    walls = [name for name, own in others.items() if is_wall(np.concatenate(own), frames)]
    walls = walls if restraints or not is_unit_open else []
    notes = [f"The wall {name} is removed too, by its printed energy." for name in walls]
    if rest := [name for name in others if name not in walls]:
        warnings.append(
            f"The files also have {listed(rest)}, which the listed restraints do not explain. Only "
            "the windows' restraints are removed, so the result includes any other bias."
            + " If that is their own energy, the centres are wrong, or replicas exchanged windows."
            * (not restraints)
        )
    shared = [
        np.sum(parts, axis=0) / unit
        for parts in zip(*(others[name] for name in walls), strict=True)
    ]
    return replace(windows, stiffness=stiffness, walls=shared or None), notes, warnings


def _not_as_listed(windows: Umbrellas, name: str, k: int) -> InputError:
    return InputError(
        f"In {windows.sources[k]}, {name} is not k d^2 / 2 about the listed centre, "
        f"{windows.place(windows.centres[k])}, as it is in the other windows. Correct that centre; "
        f"or if the restraint moved at the start, leave that out with {option('discard')}.",
        argument="windows",
        file=windows.sources[k],
    )


def _reconciled(
    windows: Umbrellas, printed: np.ndarray, name: str, is_unit_open: bool
) -> tuple[np.ndarray, float, list[str]]:
    """The force constants that acted, the unit of the printed energies, and a warning.

    If all differ from the listed ones by one large factor, that may be only their unit. Then the
    spread of the frames decides which are right.
    """
    known, unit = (printed > 0) & (windows.stiffness > 0), 1.0
    if known.any():
        ratio = float(np.median(printed[known] / windows.stiffness[known]))
        if is_unit_open or abs(np.log(ratio)) > np.log(WRONG_SCALE):
            shown = np.log([scale for scale, _ in frame_scales(windows)])[known.any(axis=0)].mean()
            is_listed_right = abs(shown) < abs(shown - np.log(ratio))
            unit = ratio if is_unit_open or is_listed_right else 1.0
    printed = printed / unit
    differs = (printed > 0) & ~np.isclose(printed, windows.stiffness, rtol=_MISFIT, atol=0)
    if not differs.any():
        return windows.stiffness, unit, []
    k, axis = np.argwhere(differs)[0]
    ratio, n_more = (
        printed[k, axis] / max(windows.stiffness[k, axis], 1e-300),
        int(differs.any(axis=1).sum()) - 1,
    )
    text = (
        f"The printed energy {name} shows a force constant {rounded(ratio)} times the listed one, "
        f"in {windows.sources[k]}"
        + f", and differs from the list in {several(n_more, 'more window')}" * bool(n_more)
        + ". The printed ones are used."
    )
    width = "Colvars divides its forceConstant by the square of the variable's width."
    cause = width if name.startswith("E_") else likely_cause(ratio, "")
    text = f"{text} {cause * bool(n_more)}".strip()
    return np.where(differs, printed, windows.stiffness), unit, [text]
