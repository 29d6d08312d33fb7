"""The free energy along one or two coordinates of biased runs."""

import os
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.biased.reweighting import effective_frames, log_populations
from msm_revfix.biased.runs import BiasedRuns
from msm_revfix.biased.umbrella_checks import OPEN_ARC
from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parallel import one_thread
from msm_revfix.core.printing import Table, Tabulated, listed, several
from msm_revfix.core.results_folder import write_files
from msm_revfix.core.units import literal
from msm_revfix.report.axes import axes_or_new
from msm_revfix.tables.feature_files import column_list
from msm_revfix.tables.matrix_text import csv_bytes

# The default bins along each coordinate, in one and in two. A map needs more frames to fill.
_USUAL_BINS = {1: 50, 2: 30}
# The most bins in all, since each gets its own error bar.
_MOST_BINS = 250_000
# A bin with fewer effective frames has a rough value, and an error bar that is not to be trusted.
_THIN = 5
# The most rows that are printed: all of a usual line, and only the lowest of a map.
_SHOWN = {1: 100, 2: 10}
# The endings of the figures that can be written.
_PICTURES = (".svg", ".png", ".pdf")


@dataclass(frozen=True, eq=False, repr=False)
class FreeEnergyProfile(Tabulated):
    """What `free_energy_profile` returns. In two coordinates, entry `[i, j]` of an array is for
    bin `i` of the first and bin `j` of the second.

    Attributes:
        names: of the coordinates.
        centres: of the bins; for two coordinates, a list with those of each.
        free_energy: in `energy_unit`, zero at the lowest bin, and NaN in an empty one.
        free_energy_low, free_energy_high: the 95% interval of the difference from the lowest bin.
            It is infinite beyond a gap between the windows.
        effective_frames: of each bin, by its weights alone.
        least_overlap: the smallest across any place between neighbouring windows; NaN without any.
        missing_windows: a row with the coordinates of each place where a window is missing.
        description, notes, warnings: those of the runs. There are also notes on the bins.
    """

    names: list[str]
    centres: Any
    free_energy: np.ndarray
    free_energy_low: np.ndarray
    free_energy_high: np.ndarray
    energy_unit: str
    effective_frames: np.ndarray
    least_overlap: float
    missing_windows: np.ndarray
    description: str
    notes: list[str]
    warnings: list[str]
    _edges: list[np.ndarray]
    _marks: list[np.ndarray]  # For each coordinate, where windows are missing along it.
    _n_frames: int
    _n_effective_frames: float
    _inputs: list[str]

    def _attributes(self) -> dict[str, Any]:
        totals = {"n_frames": self._n_frames, "n_effective_frames": self._n_effective_frames}
        return super()._attributes() | totals

    def plot(self, ax: Any = None) -> Any:
        """Draw a line with its interval, or a map, and mark where windows are missing.

        Args:
            ax: matplotlib axes; by default new ones.

        Returns:
            The axes.
        """
        ax = axes_or_new(ax)
        draw = self._draw_line if len(self.names) == 1 else self._draw_map
        draw(ax, f"free energy ({self.energy_unit})")
        ax.set_xlabel(literal(self.names[0]))
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        return ax

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Write the figure, and its numbers as CSV with a row for each bin.

        Args:
            path: a folder, which gets profile.svg and profile.csv. Or the name of a .svg, .png or
                .pdf figure, or of a .csv table; the other file is written beside it.
            overwrite: replace such files.

        Returns:
            The two files.
        """
        from msm_revfix.report.figures import drawn  # It imports matplotlib, which is slow.

        path = Path(path)
        ending = path.suffix.lower()
        stem = path if ending in (*_PICTURES, ".csv") else path / "profile"
        figure = stem if ending in _PICTURES else stem.with_suffix(".svg")
        table = stem if ending == ".csv" else stem.with_suffix(".csv")
        files = {figure.name: drawn(self, figure), table.name: csv_bytes(self._columns())}
        return write_files(figure.parent, files, overwrite, self._inputs)

    def _columns(self) -> dict[str, np.ndarray]:
        """The columns of the table, with an entry for each bin."""
        points = np.meshgrid(*map(_middles, self._edges), indexing="ij")
        unit = f" ({self.energy_unit})"
        columns = dict(zip(self.names, points, strict=True)) | {
            f"free energy{unit}": self.free_energy,
            f"low{unit}": self.free_energy_low,
            f"high{unit}": self.free_energy_high,
            "effective frames": self.effective_frames,
        }
        return {name: values.ravel() for name, values in columns.items()}

    def _table(self) -> Table:
        columns = self._columns()
        energies = self.free_energy.ravel()
        n_filled = int(np.sum(~np.isnan(energies)))
        n_shown = min(n_filled, _SHOWN[len(self.names)])
        shown = np.sort(np.argsort(energies, kind="stable")[:n_shown])  # NaN sorts last.
        *points, energy, low, high, effective = (values[shown] for values in columns.values())
        places = np.round(points, 10) + 0.0  # Adding zero turns -0.0 into 0.0.
        numbers = np.char.mod("%.2f", [energy, low, high])
        rows = list(zip(*places, *numbers, np.char.mod("%.0f", effective), strict=True))
        origin = (
            f"From {self.description}: {self._n_frames:,} frames, worth "
            f"{self._n_effective_frames:,.0f} of equal weight."
        )
        if self.least_overlap >= 0:
            origin += f" The least overlap of neighbours is {self.least_overlap:.2g}."
        summary = [
            origin,
            "Low and high bound the 95% interval of the difference from the lowest bin.",
        ]
        if n_shown < n_filled:
            summary.insert(0, f"The {n_shown} lowest of {n_filled:,} bins are shown.")
        return Table(list(columns), rows, summary + self.warnings + self.notes)

    def _draw_line(self, ax: Any, label: str) -> None:
        x = self.centres
        energy = self.free_energy
        high = self.free_energy_high
        known = np.where(np.isfinite(high), 1, np.nan)  # A NaN interrupts the line.
        low = self.free_energy_low * known
        ax.fill_between(x, low, high * known, color="C0", alpha=0.25, lw=0, label="95% interval")
        ax.plot(x, energy * known, ".-", color="C0", ms=3)
        if np.isinf(high).any():
            unknown = np.where(np.isinf(high), energy, np.nan)
            ax.plot(x, unknown, ".--", color="0.5", ms=3, label="offset unknown")
        for k, place in enumerate(self._marks[0]):
            ax.axvline(place, color="C3", ls=":", label=None if k else "missing window")
        ax.set(ylabel=label, xlim=self._edges[0][[0, -1]])

    def _draw_map(self, ax: Any, label: str) -> None:
        mesh = ax.pcolormesh(*self._edges, self.free_energy.T, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        if len(self._marks[0]):
            ax.plot(*self._marks, "x", color="C3", label="missing window")
        ax.set(ylabel=literal(self.names[1]))


def free_energy_profile(
    runs: BiasedRuns, columns: Any = None, *, bins: Any = None, limits: Any = None
) -> FreeEnergyProfile:
    """`-kT log` of the reweighted histogram along one or two coordinates, with error bars.

    Args:
        runs: from `BiasedRuns.from_windows` or `BiasedRuns.from_plumed`.
        columns: one or two of their coordinates, by name or by their number in the files. By
            default those that were asked for in reading, or else the restrained ones.
        bins: their number, or one for each coordinate; by default 50, or 30 by 30.
        limits: `(low, high)`, or one such pair for each coordinate. By default the range of the
            frames, or a whole period where the frames go round.

    Returns:
        The profile.

    Example:
        >>> rng = np.random.default_rng(0)  # windows on the free energy x^2
        >>> windows = [(rng.normal(0.8 * c, 0.1**0.5, 5000), c, 8.0) for c in np.arange(-2, 3, 0.5)]
        >>> runs = mr.BiasedRuns.from_windows(windows, bias_unit="kT")
        >>> profile = mr.free_energy_profile(runs, bins=15, limits=(-1.5, 1.5))
        >>> profile.free_energy[[2, 7, 12]].round(1).tolist()
        [1.0, 0.0, 1.0]
    """
    if not isinstance(runs, BiasedRuns):
        message = "Give the result of BiasedRuns.from_windows or BiasedRuns.from_plumed."
        raise InputError(message, argument="runs")
    chosen = _chosen_columns(runs, columns)
    names = [runs.names[k] for k in chosen]
    periods = runs.periods[chosen]
    frames = np.concatenate([array[:, chosen] for array in runs.coordinates])
    shape = _shape(bins, len(chosen))
    edges = list(map(_edges, frames.T, periods, shape, _ranges(limits, periods)))
    labels = _bin_of(frames, periods, edges)
    if labels.max() < 0:
        message = f"No frame lies within {option('limits')}. Widen them."
        raise InputError(message, argument="limits", value=limits)

    n_bins = prod(shape)
    reweighting = runs._reweighting
    logs = log_populations(reweighting.log_weights, labels, n_bins)
    lowest = int(logs.argmax())
    energy = np.where(np.isfinite(logs), logs[lowest] - logs, np.nan)
    with one_thread():
        margins = reweighting.margins(labels, n_bins, lowest)
    margins[_bins_beyond_gaps(runs, labels, lowest)] = np.inf
    effective = effective_frames(reweighting.log_weights, labels, n_bins)

    linkage = runs._linkage
    missing = np.array([gap.point for gap in linkage.gaps] or np.empty((0, len(names))))
    # Missing windows can be marked only along the coordinates that the windows restrain.
    marks = missing.T if linkage.names == names else np.empty((len(names), 0))
    notes = list(runs.notes)
    if len(names) == 1 and not linkage.gaps:
        notes += _holes(names[0], edges[0], effective)
    notes += _thin_bins(effective)
    return FreeEnergyProfile(
        names=names,
        centres=_middles(edges[0]) if len(edges) == 1 else list(map(_middles, edges)),
        free_energy=runs.kt * energy.reshape(shape),
        free_energy_low=runs.kt * (energy - margins).reshape(shape),
        free_energy_high=runs.kt * (energy + margins).reshape(shape),
        energy_unit=runs.energy_unit,
        effective_frames=effective.reshape(shape),
        least_overlap=linkage.least,
        missing_windows=missing,
        description=runs.description,
        notes=notes,
        warnings=list(runs.warnings),
        _edges=edges,
        _marks=list(map(_within, marks, periods, edges)),
        _n_frames=len(frames),
        _n_effective_frames=runs.effective_frames,
        _inputs=runs._frames.inputs,
    )


def _chosen_columns(runs: BiasedRuns, columns: Any) -> list[int]:
    """The coordinates that are asked for, by their number in the files or by their name."""
    place = {str(column + 1): k for k, column in enumerate(runs._frames.kept)}
    place |= {name.casefold(): k for k, name in enumerate(runs.names)}
    place |= {name: k for k, name in enumerate(runs.names)}  # The exact spelling counts first.
    asked = [] if columns is None else column_list(columns, "columns")
    found = [place.get(name, place.get(name.casefold(), -1)) for name in asked]
    chosen = list(dict.fromkeys(found or runs._frames.shown))
    if -1 in chosen or len(chosen) > 2:
        raise InputError(
            f"A profile is along one or two of {listed(runs.names)}. Choose with "
            f"{option('columns')}.",
            argument="columns",
            value=columns,
        )
    return chosen


def _shape(bins: Any, d: int) -> list[int]:
    """The number of bins along each of `d` coordinates."""
    if bins is None:
        bins = _USUAL_BINS[d]
    shape = [whole_number(count, "bins", 2) for count in (bins if np.ndim(bins) else [bins])]
    if len(shape) == 1:
        shape *= d
    if len(shape) != d or prod(shape) > _MOST_BINS:
        raise InputError(
            f"{option('bins')} takes one number, or one for each coordinate, and at most "
            f"{_MOST_BINS:,} bins in all.",
            argument="bins",
            value=bins,
        )
    return shape


def _ranges(limits: Any, periods: np.ndarray) -> list[Any]:
    """The checked `(low, high)` of each coordinate, or None for each if none is given."""
    if limits is None:
        return [None] * len(periods)
    try:
        pairs = np.broadcast_to(np.array(limits, dtype=float), (len(periods), 2))
    except (TypeError, ValueError):
        pairs = np.full((len(periods), 2), np.nan)
    widths = pairs[:, 1] - pairs[:, 0]
    if not np.all((widths > 0) & (widths < np.where(periods > 0, 1.001 * periods, np.inf))):
        raise InputError(
            f"{option('limits')} takes a low and a higher number for each coordinate, at most a "
            "period apart.",
            argument="limits",
            value=limits,
        )
    return list(pairs)


def _edges(values: np.ndarray, period: float, n_bins: int, limits: Any) -> np.ndarray:
    """The edges of the bins along one coordinate.

    Without limits, an angle gets a whole period, or the arc that it covers if it does not go round.
    """
    if limits is None and period:
        middle = (values.min() + values.max()) / 2
        start = -period / 2 if middle < period / 4 else 0.0
        ordered = np.sort((values - start) % period + start)
        empty = np.diff(ordered, append=ordered[0] + period)
        limits = (start, start + period)
        last = empty.argmax()
        if empty[last] > OPEN_ARC * period:
            first = ordered[(last + 1) % len(ordered)]
            limits = (first - 1e-9 * period, first + period * (1 + 1e-9) - empty[last])
    return np.histogram_bin_edges(values, n_bins, limits)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _within(values: np.ndarray, period: float, edges: np.ndarray) -> np.ndarray:
    """A periodic coordinate in the turn that starts at the first edge."""
    return values - period * np.floor((values - edges[0]) / period) if period else values


def _bin_of(frames: np.ndarray, periods: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """The flat index of each frame's bin, or -1."""
    labels = np.zeros(len(frames), dtype=np.int64)
    inside = np.ones(len(frames), dtype=bool)
    for values, period, own in zip(frames.T, periods, edges, strict=True):
        values = _within(values, period, own)
        slack = 1e-12 * period  # It allows for the rounding error of the wrapping.
        inside &= (values >= own[0] - slack) & (values <= own[-1] + slack)
        labels = labels * (len(own) - 1) + np.searchsorted(own[1:-1], values, side="right")
    return np.where(inside, labels, -1)


def _bins_beyond_gaps(runs: BiasedRuns, labels: np.ndarray, lowest: int) -> np.ndarray:
    """The bins with a frame from a window that is not linked to those of the lowest bin."""
    pieces = runs._linkage.pieces
    if not pieces.any():
        return labels[:0]
    piece = np.repeat(pieces, runs._reweighting.lengths)
    return labels[(piece != np.bincount(piece[labels == lowest]).argmax()) & (labels >= 0)]


def _thin_bins(effective: np.ndarray) -> list[str]:
    """A note on the bins that hold few effective frames, if there are any."""
    n_thin = np.count_nonzero((effective > 0) & (effective < _THIN))
    if not n_thin:
        return []
    return [
        f"Fewer than {_THIN} effective frames lie in {several(int(n_thin), 'bin')}, whose values "
        "and error bars are rough."
    ]


def _holes(name: str, edges: np.ndarray, effective: np.ndarray) -> list[str]:
    """A note on empty bins between well-filled ones, which may hide the top of a barrier."""
    full = np.flatnonzero(effective >= _THIN)
    inner = np.arange(full[0], full[-1]) if len(full) else full
    empty = inner[effective[inner] == 0]
    if not len(empty):
        return []
    places = listed([f"{place:.3g}" for place in _middles(edges)[empty]], 4)
    return [
        f"No frame lies in the bins at {name} = {places}, so the barrier there may be higher than "
        f"it shows. Use fewer {option('bins')}, or sample there."
    ]
