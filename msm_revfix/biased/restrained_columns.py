"""Finding the columns that umbrella windows restrain, from a few of the windows.

A restrained column varies, and stays near the centres. Where several columns do, a printed bias
energy tells them apart, or else the variance that a stiff spring leaves.
"""

from itertools import product

import numpy as np

from msm_revfix.biased.bias_terms import bias_terms
from msm_revfix.biased.series_files import SeriesSource
from msm_revfix.biased.umbrellas import LARGEST_RADIANS, wrapped
from msm_revfix.biased.window_evidence import harmonic_constants
from msm_revfix.biased.window_list import WindowList
from msm_revfix.core.messages import InputError, option
from msm_revfix.tables.tables import FrameTable

# The windows that are sampled. Each costs one more reading of a file, and a median needs several.
_LOOKED_AT = 7
# A column stays near the centres if it lies within so many thermal widths `sqrt(kT / k)` of them,
# which leaves room for a steep slope of the free energy.
_WIDTHS = 10
# It also does within this share of the standard deviation of all centres. A column that ignores
# the windows lies about one such deviation away.
_TRACKING = 0.6
# A column is ruled out if another lies so many times nearer to the centres.
_CLOSER = 3
# The log of the factor within which a variance counts as the `kT / k` of a stiff spring.
_STIFF = np.log(1.5)
# The most candidates for one coordinate, since all their combinations are tried.
_MOST_RIVALS = 4


def has_pull_forces(table: FrameTable) -> bool:
    """Whether the table is a pullf.xvg file of GROMACS."""
    return bool(table.dialect and table.dialect.title.lower() == "pull force")


def find_restrained(
    listing: WindowList, asked: list[str] | None, kt: float
) -> tuple[list[int], list[str]]:
    """The column of the first file for each restrained coordinate, and warnings."""
    first = listing.sources[0]
    table = first.table
    if table.dialect and table.dialect.title.lower().startswith("pull average"):
        raise InputError(
            f"{first.name} holds averages over time, which spread less than the frames did. Run "
            "GROMACS without pull-xout-average and pull-fout-average.",
            file=first.name,
        )
    warnings: list[str] = []
    if asked is not None:
        columns = _as_asked(listing, asked)
    elif has_pull_forces(table) and len(first.variables()) in listing.dimensions:
        columns = first.variables()
    else:
        columns, warnings = _SampledWindows(listing, kt).restrained()
    if len(columns) > 2:
        raise InputError(
            f"The windows of {listing.name} restrain three coordinates, and at most two can be "
            "combined. Leave out of the list any restraint that is the same in all windows: it "
            "then stays in the result.",
            argument="windows",
        )
    return columns, warnings


def _as_asked(listing: WindowList, asked: list[str]) -> list[int]:
    """The columns that the user named, if the windows can restrain them."""
    first = listing.sources[0]
    columns = first.find(asked, "restrained")
    if len(columns) not in listing.dimensions:
        fault = (
            f"{len(columns)} of the columns, but the windows of {listing.name} restrain "
            f"{listing.dimensions[0]}"
        )
    elif clocks := [first.table.title(k) for k in columns if k in first.clocks()]:
        fault = f"{clocks[0]}, which in {first.name} is the time or the run. Count from 1"
    else:
        return columns
    raise InputError(f"{option('restrained')} names {fault}.", argument="restrained")


class _SampledWindows:
    """A few of the windows, with samples of all their columns in the order of the first file.

    A *choice* is a list with a column for each restrained coordinate.
    """

    def __init__(self, listing: WindowList, kt: float) -> None:
        self._listing = listing
        self._kt = kt
        self._first = listing.sources[0]
        constants = listing.split(listing.dimensions[0])[1]
        held = np.flatnonzero(constants.any(axis=1))
        if not len(held):
            held = np.arange(len(constants))
        self._picked = np.unique(held[np.linspace(0, len(held) - 1, _LOOKED_AT).astype(int)])
        self._samples = [self._sample(listing.sources[k]) for k in self._picked]

    def _sample(self, source: SeriesSource) -> np.ndarray:
        """A sample in the first file's order of columns, with NaN for those that it lacks."""
        sample = source.sample()
        names = source.table.names
        is_named = all(names) and len(set(names)) == len(names)
        ordered = np.full((len(sample), len(self._first.table.names)), np.nan)
        for k, name in enumerate(self._first.table.names):
            if is_named and name:
                if name in names:
                    ordered[:, k] = sample[:, names.index(name)]
            elif k < len(names):
                ordered[:, k] = sample[:, k]
        return ordered

    def restrained(self) -> tuple[list[int], list[str]]:
        """The best choice, and warnings. It has as many coordinates as the columns bear out."""
        for d in reversed(self._listing.dimensions):
            centres, constants = self._listing.split(d)[:2]
            near = list(map(self._near, centres.T, constants.T))
            choices = [list(choice) for choice in product(*near) if len(set(choice)) == d]
            if choices:
                choices = self._likeliest(choices, centres, constants)
                return choices[0], self._ambiguity(choices, near, centres)
        if (constants < 0).any():  # The caller has a better message for this.
            return list(range(d)), []
        raise InputError(
            f"The windows of {self._listing.name} restrain {d} of the columns, but "
            f"{'none stays' if d == 1 else 'not so many stay'} near their centres in "
            f"{self._first.name} and the other files. Check the centres and their unit, and that "
            f"the files hold positions and not forces; or give {option('restrained')}.",
            argument="restrained",
            file=self._first.name,
        )

    def _offsets(self, column: int, centres: np.ndarray) -> list[np.ndarray]:
        """Each sample less its centre, in the nearest image if the column may be an angle."""
        turn = 360.0 if np.abs(centres).max() > LARGEST_RADIANS else 2 * np.pi
        pairs = zip(self._samples, centres[self._picked], strict=True)
        offsets = [sample[:, column] - centre for sample, centre in pairs]
        if any((np.abs(x) > 1.5 * turn).any() for x in offsets):
            return offsets
        return [wrapped(x, turn) for x in offsets]

    def _near(self, centres: np.ndarray, constants: np.ndarray) -> dict[int, float]:
        """The candidates for one coordinate, each with its usual distance from the centres."""
        distances = {}
        for k in self._first.variables():
            offsets = [x[np.isfinite(x)] for x in self._offsets(k, centres)]
            if all(map(len, offsets)) and np.median(list(map(np.ptp, offsets))) > 0:
                distances[k] = np.median([np.median(np.abs(x)) for x in offsets])
        width = np.sqrt(self._kt / max(np.median(constants[self._picked]), 1e-300))
        limit = max(_TRACKING * centres.std(), _WIDTHS * width)
        limit = min(limit, _CLOSER * min(distances.values(), default=0))
        best = sorted(distances, key=distances.__getitem__)[:_MOST_RIVALS]
        return {k: distances[k] for k in sorted(best) if distances[k] <= limit}

    def _likeliest(
        self, choices: list[list[int]], centres: np.ndarray, constants: np.ndarray
    ) -> list[list[int]]:
        """The choices that the printed energies support best, and of those the variances."""
        proven = [self._n_proven(choice, centres) for choice in choices]
        choices = [choice for choice, n in zip(choices, proven, strict=True) if n == max(proven)]
        misfits = [self._misfit(choice, centres, constants) for choice in choices]
        least = min(misfits)
        if least < _STIFF:
            return [
                c for c, misfit in zip(choices, misfits, strict=True) if misfit < least + _STIFF
            ]
        return choices

    def _ambiguity(
        self, choices: list[list[int]], near: list[dict[int, float]], centres: np.ndarray
    ) -> list[str]:
        """Warn if the first choice, which WHAM would take, has a rival. Refuse a nearer rival."""
        values = np.concatenate(self._samples).T
        for axis, own in enumerate(choices[0]):
            for rival in sorted({choice[axis] for choice in choices} - set(choices[0])):
                is_far = near[axis][rival] > _TRACKING * centres[:, axis].std()
                if is_far or np.allclose(values[own], values[rival]):
                    continue
                both = " and ".join(map(self._first.table.title, (own, rival)))
                text = f"{both} both follow the windows' centres."
                if near[axis][rival] < near[axis][own]:
                    text += f" Choose one with {option('restrained')}."
                    raise InputError(text, argument="restrained", file=self._first.name)
                return [f"{text} The first is taken; {option('restrained')} chooses."]
        return []

    def _misfit(self, choice: list[int], centres: np.ndarray, constants: np.ndarray) -> float:
        """The log of the largest factor by which the variances of a choice miss `kT / k`."""
        variances = [list(map(np.nanvar, x)) for x in map(self._offsets, choice, centres.T)]
        ratios = np.median(variances * constants[self._picked].T, axis=1) / self._kt
        return np.abs(np.log(np.maximum(ratios, 1e-300))).max()

    def _n_proven(self, choice: list[int], centres: np.ndarray) -> int:
        """In how many columns of a choice some printed energy is harmonic, in most windows."""
        by_window = zip(*map(self._offsets, choice, centres.T), strict=True)
        windows = list(zip(map(np.column_stack, by_window), self._samples, strict=True))
        is_proven = np.zeros(len(choice), dtype=bool)
        for term in bias_terms(self._first.table):
            for k in term.signs:
                found = [harmonic_constants(x, sample[:, k]) > 0 for x, sample in windows]
                is_proven |= np.mean(found, axis=0) > 0.5
        return is_proven.sum()
