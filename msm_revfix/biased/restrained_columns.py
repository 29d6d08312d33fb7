"""Which columns of their series umbrella windows restrain, as a few of the windows show.

A restrained column varies, and stays near the centres. Where several do, a printed bias energy
tells them apart.
"""

from itertools import product

import numpy as np

from msm_revfix.biased.bias_terms import bias_terms
from msm_revfix.biased.series_files import SeriesSource
from msm_revfix.biased.umbrellas import wrapped
from msm_revfix.biased.window_evidence import harmonic_constants
from msm_revfix.biased.window_files import WindowList
from msm_revfix.core.messages import InputError, option
from msm_revfix.tables.tables import FrameTable

_LOOKED_AT = 7  # windows
_WIDTHS = 10  # of `sqrt(kT / k)`, by which frames may lie from their centre
_TRACKING = 0.6  # or this share of the standard deviation of all centres
_CLOSER = 3  # times, for a column to be taken before another that also stays near
_STIFF = 1.5  # the factor within which a variance is that of the spring
_MOST_RIVALS = 4


def has_pull_forces(table: FrameTable) -> bool:
    return bool(table.dialect and table.dialect.title.lower() == "pull force")


def find_restrained(
    name: str, sources: list[SeriesSource], listing: WindowList, asked: list[str] | None, kt: float
) -> tuple[list[int], list[str]]:
    """A column for each coordinate of the list called `name`, and warnings."""
    first, table, dimensions = sources[0], sources[0].look(), listing.dimensions
    if table.dialect and table.dialect.title.lower().startswith("pull average"):
        raise InputError(
            f"{first.name} holds averages over time, which spread less than the frames did. Run "
            "GROMACS without pull-xout-average and pull-fout-average.",
            file=first.name,
        )
    warnings: list[str] = []
    if asked is not None:
        columns = _as_asked(name, first, table, asked, dimensions)
    elif has_pull_forces(table) and len(first.variables(table)) in dimensions:
        columns = first.variables(table)
    else:
        columns, warnings = _Windows(name, sources, listing, kt).restrained()
    if len(columns) > 2:
        raise InputError(
            f"The windows of {name} restrain three coordinates, and at most two can be combined. "
            "Leave out of the list any restraint that is the same in all windows: it then stays "
            "in the result.",
            argument="windows",
        )
    return columns, warnings


def _as_asked(
    name: str, first: SeriesSource, table: FrameTable, asked: list[str], dimensions: list[int]
) -> list[int]:
    columns = first.find(table, asked, "restrained")
    fault = ""
    if len(columns) not in dimensions:
        fault = f"{len(columns)} of the columns, but the windows of {name} restrain {dimensions[0]}"
    elif clocks := [table.title(k) for k in columns if k in first.clocks(table)]:
        fault = f"{clocks[0]}, which in {first.name} is the time or the run. Count from 1"
    if fault:
        raise InputError(f"{option('restrained')} names {fault}.", argument="restrained")
    return columns


class _Windows:
    """Some of the windows, with samples of all their columns in the order of the first file."""

    def __init__(
        self, name: str, sources: list[SeriesSource], listing: WindowList, kt: float
    ) -> None:
        self._name, self._listing, self._kt = name, listing, kt
        self._first, self._table = sources[0], sources[0].look()
        held = np.flatnonzero(listing.split(listing.dimensions[0])[1].any(axis=1))
        held = held if len(held) else np.arange(len(sources))
        self._picked = np.unique(held[np.linspace(0, len(held) - 1, _LOOKED_AT).astype(int)])
        self._samples = [self._in_order(sources[k]) for k in self._picked]

    def _in_order(self, source: SeriesSource) -> np.ndarray:
        sample, names = source.sample(), source.look().names
        is_named = all(names) and len(set(names)) == len(names)
        places = [
            (names.index(name) if name in names else -1) if is_named and name else k
            for k, name in enumerate(self._table.names)
        ]
        padded = np.c_[sample, np.full(len(sample), np.nan)]
        return padded[:, [k if k < len(names) else -1 for k in places]]

    def restrained(self) -> tuple[list[int], list[str]]:
        """Numbers that can stand for more coordinates do so if that many columns follow them."""
        for d in self._listing.dimensions[::-1]:
            centres, constants = self._listing.split(d)[:2]
            near = list(map(self._near, centres.T, constants.T))
            if choices := [list(c) for c in product(*near) if len(set(c)) == d]:
                return self._best(choices, near, centres, constants)
        if (constants < 0).any():  # which the caller refuses
            return list(range(d)), []
        raise InputError(
            f"The windows of {self._name} restrain {d} of the columns, but "
            f"{'none stays' if d == 1 else 'not so many stay'} near their centres in "
            f"{self._first.name} and the other files. Check the centres and their unit, and that "
            f"the files hold positions and not forces; or give {option('restrained')}.",
            argument="restrained",
            file=self._first.name,
        )

    def _offsets(self, column: int, centres: np.ndarray) -> list[np.ndarray]:
        """In each sample, to the nearest image if the column may be an angle."""
        turn = 360.0 if np.abs(centres).max() > 7 else 2 * np.pi
        pairs = zip(self._samples, centres[self._picked], strict=True)
        offsets = [sample[:, column] - centre for sample, centre in pairs]
        is_angle = not any((np.abs(x) > 1.5 * turn).any() for x in offsets)
        return [wrapped(x, np.array(turn * is_angle)) for x in offsets]

    def _near(self, centres: np.ndarray, constants: np.ndarray) -> dict[int, float]:
        """The columns that stay about as near to the centres as any does, and how near."""
        sizes = {}
        for k in self._first.variables(self._table):
            offsets = [x[np.isfinite(x)] for x in self._offsets(k, centres)]
            if all(map(len, offsets)) and np.median(list(map(np.ptp, offsets))) > 0:
                sizes[k] = float(np.median([np.median(np.abs(x)) for x in offsets]))
        width = np.sqrt(self._kt / max(np.median(constants[self._picked]), 1e-300))
        limit = max(_TRACKING * centres.std(), _WIDTHS * width)
        limit = min(limit, _CLOSER * min(sizes.values(), default=0))
        best = sorted(sizes, key=sizes.__getitem__)[:_MOST_RIVALS]
        return {k: size for k, size in sizes.items() if size <= limit and k in best}

    def _best(
        self,
        choices: list[list[int]],
        near: list[dict[int, float]],
        centres: np.ndarray,
        constants: np.ndarray,
    ) -> tuple[list[int], list[str]]:
        """That which the printed energies prove, or the spread; or else the first, as in WHAM."""
        proven = [self._n_proven(choice, centres) for choice in choices]
        choices = [choice for choice, n in zip(choices, proven, strict=True) if n == max(proven)]
        misfits = [self._misfit(choice, centres, constants) for choice in choices]
        if (least := min(misfits)) < np.log(_STIFF):
            choices = [
                c for c, own in zip(choices, misfits, strict=True) if own < least + np.log(_STIFF)
            ]
        for axis, own in enumerate(choices[0]):
            values = np.concatenate([sample[:, own] for sample in self._samples])
            for k in sorted({choice[axis] for choice in choices} - set(choices[0])):
                other = np.concatenate([sample[:, k] for sample in self._samples])
                if near[axis][k] > _TRACKING * centres[:, axis].std() or np.allclose(values, other):
                    continue
                both = " and ".join(map(self._table.title, (own, k)))
                text = f"{both} both follow the windows' centres."
                if near[axis][k] < near[axis][own]:
                    text += f" Choose one with {option('restrained')}."
                    raise InputError(text, argument="restrained", file=self._first.name)
                return choices[0], [f"{text} The first is taken; {option('restrained')} chooses."]
        return choices[0], []

    def _misfit(self, columns: list[int], centres: np.ndarray, constants: np.ndarray) -> float:
        """The logarithm by which their variances miss `kT / k`, as a stiff spring has them."""
        variances = [list(map(np.nanvar, x)) for x in map(self._offsets, columns, centres.T)]
        ratios = np.median(variances * constants[self._picked].T, axis=1) / self._kt
        return float(np.abs(np.log(np.maximum(ratios, 1e-300))).max())

    def _n_proven(self, columns: list[int], centres: np.ndarray) -> int:
        """For how many of the columns a printed energy is harmonic in most of the windows."""
        offsets = zip(*map(self._offsets, columns, centres.T), strict=True)
        windows = list(zip(map(np.column_stack, offsets), self._samples, strict=True))
        is_proven = np.zeros(len(columns), dtype=bool)
        for k in (k for term in bias_terms(self._table) for k in term.signs):
            found = [harmonic_constants(x, sample[:, k]) for x, sample in windows]
            is_proven |= np.mean(np.array(found) > 0, axis=0) > 0.5
        return int(is_proven.sum())
