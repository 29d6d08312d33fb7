"""The pictures that need no coordinates: of the states, of the sets, and of the checks."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from msm_revfix.analysis.paths import TransitionPaths, draw_pathways, main_flow
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.presentation.axes import draw_log_intervals, set_colour
from msm_revfix.presentation.tables import printable, rounded
from msm_revfix.presentation.units import (
    LONGEST_UNIT,
    FrameTime,
    literal,
    literal_lines,
    shortened,
    show_time,
)
from msm_revfix.report.figures import Columns, Picture
from msm_revfix.report.findings import Findings
from msm_revfix.validation.ck_test import ChapmanKolmogorovResult
from msm_revfix.validation.lag_scan import ImpliedTimescales

_FEW_STATES = 100  # up to here the order of the labels may mean something, as on a grid
_MANY_POINTS = 600  # from here on they are drawn as an image

_BARE = (0.02, 0.02, 0.02, 0.02)
_DRAWN_FEATURES = 4

_PANEL = 0.82  # of the distance from one panel to the next
_PAD = 0.07  # of a panel, kept free at its edges
_BLUE = "#1f5fa8"


class StateCharts:
    def __init__(self, findings: Findings) -> None:
        self._findings, labels, sets = findings, findings.chain.labels, findings.measured.sets
        self._assignment = np.zeros(len(labels), dtype=int) if sets is None else sets.assignment
        self._columns = {"label": labels, "metastable set": self._assignment}
        if findings.paths is not None:
            self._columns["committor"] = findings.paths.committor
        vectors = findings.processes[1]
        own_labels = findings.origin.clustered is None and len(labels) <= _FEW_STATES
        self._by_label = own_labels or not vectors.size
        self._x = labels if self._by_label else np.argsort(np.argsort(vectors[:, 0]))

    def energies(self) -> Picture:
        energies, vectors = self._findings.energies, self._findings.processes[1]
        name = f"free energy ({energies.unit})"
        x = None if self._by_label else ("eigenvector of process 1", vectors[:, 0])
        return self._picture("states", "The free energy", name, energies.values, x=x)

    def in_place_of_maps(self) -> Iterator[Picture]:
        (times, vectors), unit = self._findings.processes, self._findings.measured.time.unit
        for k, (time, vector) in enumerate(zip(times, vectors.T, strict=True), 1):
            name = f"eigenvector of process {k} ({show_time(time, unit, rounded)})"
            yield self._picture(f"eigenvector-{k}", f"Process {k}'s eigenvector", name, vector)
        if (paths := self._findings.paths) is not None:
            yield self._picture("committor", "The committor", "committor", paths.committor)

    def _picture(
        self, file: str, subject: str, name: str, y: np.ndarray, x: tuple[str, Any] | None = None
    ) -> Picture:
        x = x or ("label" if self._by_label else "rank along process 1", self._x)
        description = f"{subject} of each state, coloured by metastable set"
        numbers = self._columns | dict([x, (name, y)])
        return Picture(file, description, partial(self._draw, x, (name, y)), numbers)

    def _draw(self, x: tuple[str, np.ndarray], y: tuple[str, np.ndarray], ax: Any) -> None:
        n_states, numbers = len(self._x), np.unique(self._assignment).tolist()
        style = {
            "ms": 4 if n_states <= 200 else 3 if n_states <= 2000 else 1.5,
            "mew": 0,
            "rasterized": n_states > _MANY_POINTS,
        }
        for k in numbers:
            inside = self._assignment == k
            ax.plot(x[1][inside], y[1][inside], "o", color=set_colour(k), **style)
        ax.set(xlabel="state label" if x[0] == "label" else x[0], ylabel=literal(y[0]))
        ax.locator_params(nbins=5)
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        ax.xaxis.get_major_locator().set_params(integer=x[1].dtype.kind != "f", min_n_ticks=1)
        set_key(ax, numbers, "set")


def set_key(ax: Any, numbers: list[int], title: str) -> None:
    """A row of the sets' numbers on their colours, at the top of the figure."""
    if len(numbers) > 1:
        figure, style = ax.figure, {"va": "center", "size": 8}
        width, height = figure.get_size_inches()
        left, top = 0.55 - 0.12 * (len(numbers) - 1) / width, 1 - 0.14 / height
        figure.text(left - 0.16 / width, top, title, ha="right", **style)
        for place, k in enumerate(numbers):
            disc = {"boxstyle": "circle,pad=0.2", "fc": set_colour(k), "lw": 0}
            across = left + 0.24 * place / width
            figure.text(across, top, str(k), ha="center", color="white", bbox=disc, **style)


def set_pictures(findings: Findings, sets: MetastableSets) -> Iterator[Picture]:
    numbers = {"set": np.arange(len(sets))} | _with_ends("population", findings.populations)
    numbers[f"free energy ({findings.energies.unit})"] = findings.set_energies
    draw = partial(_draw_populations, findings.populations)
    yield Picture("populations", "The population of each set", draw, numbers, (4.6, 2.8))
    sources, targets = pairs = np.nonzero(np.isfinite(sets.passage_times))
    if len(sources):
        per, times = findings.measured.time.per, findings.passage_times[:, sources, targets]
        name = f"passage time ({sets.time_unit})"
        numbers = {"from set": sources, "to set": targets} | _with_ends(name, times)
        draw = partial(
            _draw_passages, sources, targets, times, findings.measured.time.label("passage time")
        )
        yield Picture("passage-times", "Passage times between the sets", draw, numbers, (4.6, 2.8))
        numbers = numbers | {
            f"rate ({per})": sets.rates[pairs],
            f"direct flux ({per})": sets.fluxes[pairs],
            "population of from set": sets.populations[sources],
        }
        size = _network_size(len(set(sources)))
        yield Picture("network", "The kinetic network", sets.plot, numbers, size, _BARE)
    if findings.features:
        yield _features_picture(findings)


def pathways_picture(
    paths: TransitionPaths, set_names: list[str], contacts: Mapping[str, Iterable[str]]
) -> Picture:
    """`contacts` has the residues that a ligand touches in each set, the closest first."""
    first, second = np.nonzero(paths.net_flux)
    names, committors = np.array(paths.names), paths.set_committors
    numbers = {
        "from": names[first],
        "to": names[second],
        "share of the flux": paths.net_flux[first, second],
        "committor of from": committors[first],
        "committor of to": committors[second],
    }
    places = {name: " ".join(list(residues)[:2]) for name, residues in contacts.items()}
    draw = partial(draw_pathways, paths, set_names=set_names, places=places)
    description = f"The pathways from {paths.description}"
    shown, shares = main_flow(paths)
    width, height = _network_size(len(shown))
    in_line = np.count_nonzero(shares) == len(shown) - 1 and len(shown) in (3, 4)
    size = (7.2, 1.7) if in_line else (width + 1.2 * bool(places), height)
    return Picture("pathways", description, draw, numbers, size, _BARE)


def _network_size(n_nodes: int) -> tuple[float, float]:
    return (4.6, 1.3) if n_nodes <= 2 else (4.6, 3.4) if n_nodes <= 4 else (7.2, 5.4)


def _with_ends(name: str, values: np.ndarray) -> Columns:
    return dict(zip((name, "95% low", "95% high"), values, strict=True))


def _draw_populations(populations: np.ndarray, ax: Any) -> None:
    numbers, (value, low, high) = range(populations.shape[1]), 100 * populations
    ax.bar(numbers, value, 0.6, color=[set_colour(k) for k in numbers], alpha=0.8)
    ax.vlines(numbers, low, high, color="0.1")
    ax.set(xlabel="set", ylabel="population (%)", xticks=numbers, xlim=(-0.7, len(numbers) - 0.3))
    ax.locator_params(axis="y", nbins=5)


def _draw_passages(
    sources: np.ndarray, targets: np.ndarray, times: np.ndarray, name: str, ax: Any
) -> None:
    n_sets, colours = sources.max() + 1, [set_colour(k) for k in sources]
    x = targets + 0.7 * ((sources - (sources > targets) + 0.5) / (n_sets - 1) - 0.5)
    ax.scatter(x, times[0], 20 if n_sets < 7 else 7, colours, linewidths=0)
    draw_log_intervals(ax, x, *times, colors=colours, lw=1.2 if n_sets < 7 else 0.7)
    ax.set(xlabel="to set", ylabel=name, xticks=range(n_sets), xlim=(-0.6, n_sets - 0.4))
    set_key(ax, np.unique(sources).tolist(), "from set")


def _features_picture(findings: Findings) -> Picture:
    """Those that mark a set come first, since the best of all often say the same."""
    shown = sorted(findings.features, key=lambda feature: not feature.marks)[:_DRAWN_FEATURES]
    titles = [findings.feature_title(feature) for feature in shown]
    densities = np.hstack([feature.densities for feature in shown])
    numbers = {
        "feature": np.repeat(titles, len(shown[0].edges) - 1),
        "bin start": np.concatenate([feature.edges[:-1] for feature in shown]),
        "bin end": np.concatenate([feature.edges[1:] for feature in shown]),
    } | {f"density in set {k}": density for k, density in enumerate(densities)}
    n_rows = (len(shown) + 1) // 2

    def draw(first: Any) -> None:
        figure, n_columns = first.figure, min(len(shown), 2)
        first.remove()
        edges = {"left": 0.07, "right": 0.97, "top": 1 - 0.3 / size[1], "bottom": 0.6 / size[1]}
        grid = figure.add_gridspec(n_rows, n_columns, wspace=0.15, hspace=0.65, **edges)
        for k, (feature, title) in enumerate(zip(shown, titles, strict=True)):
            _draw_densities(feature, title, ax := figure.add_subplot(grid[k]))
        figure.supylabel("probability density", size=9, x=0.01)
        set_key(ax, np.flatnonzero(np.isfinite(shown[0].means)).tolist(), "set")

    size = (4.6, 0.5 + 1.6 * n_rows)
    return Picture("features", "The features that best tell the sets apart", draw, numbers, size)


def _draw_densities(feature: Any, title: str, ax: Any) -> None:
    centres = (feature.edges[1:] + feature.edges[:-1]) / 2
    for k, density in enumerate(feature.densities):
        ax.plot(centres, density, color=set_colour(k), lw=1.3)
    lines = textwrap.fill(shortened(printable(title), 50), 28, max_lines=2, placeholder="…")
    ax.set_xlabel(literal_lines(lines), size=8)
    ax.set(yticks=[], ylim=(0, None))
    ax.locator_params(axis="x", nbins=4)
    if feature.is_angle:
        ax.set_xticks([-180, -90, 0, 90, 180])
    ax.tick_params(labelsize=8)


def scan_picture(scan: ImpliedTimescales) -> Picture:
    row, process = np.indices(scan.timescales.shape)
    unit = scan.time_unit
    numbers = {f"lag ({unit})": scan.times[row], "process": process + 1}
    for kind, found in (("timescale", scan.plain), ("corrected timescale", scan.corrected)):
        if found is not None:
            names = (f"{kind} ({unit})", f"{kind}, 95% low", f"{kind}, 95% high")
            numbers |= dict(zip(names, (found.value, found.low, found.high), strict=True))
    legend = 1.9 + 0.075 * min(len(unit), LONGEST_UNIT)
    description, margins = "Implied timescales against the lag", (0.78, 0.5, legend, 0.1)
    return Picture("timescales", description, scan.plot, numbers, (4.8 + legend, 3.4), margins)


def ck_picture(test: ChapmanKolmogorovResult) -> Picture:
    lag, source, target = np.indices(test.predicted.shape)
    numbers = {f"lag ({test.time_unit})": test.times[lag], "from set": source, "to set": target}
    numbers |= {"predicted": test.predicted, "estimated": test.estimated}
    numbers |= {"95% low": test.low, "95% high": test.high}
    side = float(np.clip(1.35 * test.predicted.shape[1], 3.6, 8.2))
    size, margins = (side + 1, 0.75 * side + 1), (0.7, 0.5, 0.3, 0.5)
    description = "Predicted and estimated probabilities to go from each set to each"
    return Picture(
        "chapman-kolmogorov", description, partial(_draw_grid, test), numbers, size, margins
    )


def _draw_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    """All panels in one pair of axes: a hundred of their own would take seconds."""
    n = test.predicted.shape[1]
    _, source, target = np.indices(test.predicted.shape)
    x = target + _within(test.times / test.times[-1])[:, None, None]
    predicted, estimated, low, high = (
        n - 1 - source + _within(probabilities)
        for probabilities in (test.predicted, test.estimated, test.low, test.high)
    )
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * _PANEL
    ax.add_collection(
        LineCollection([corners + at for at in np.ndindex(n, n)], color="0.7", lw=0.6)
    )
    gap = np.full((1, n, n), np.nan)
    lines = (np.concatenate([part, gap]).T.ravel() for part in (x, predicted))
    ax.plot(*lines, color="0.15", lw=1, label="predicted")
    bars = (np.stack([a, b, a * np.nan], axis=-1).ravel() for a, b in ((x, x), (low, high)))
    ax.plot(*bars, color=_BLUE, lw=1)
    size = 4 if n < 6 else 2.5
    ax.plot(x.ravel(), estimated.ravel(), "o", color=_BLUE, ms=size, mew=0, label="estimated")
    _label_grid(test, ax)
    ax.figure.legend(loc="upper center", ncols=2, borderaxespad=0.1)


def _within(share: Any) -> Any:
    return _PANEL * (_PAD + (1 - 2 * _PAD) * share)


def _label_grid(test: ChapmanKolmogorovResult, ax: Any) -> None:
    n, small = test.predicted.shape[1], {"size": 8 if test.predicted.shape[1] < 6 else 7}
    ax.set(xlim=(-0.01, n - 1 + _PANEL + 0.01), ylim=(-0.01, n - 1 + _PANEL + 0.01))
    ax.set_axis_off()
    for k in range(n):
        ax.text(k + _PANEL / 2, n - 1 + _PANEL + 0.03, f"to {k}", ha="center", va="bottom")
        middle = n - 1 - k + _PANEL / 2
        ax.text(n - 1 + _PANEL + 0.04, middle, f"from {k}", va="center", rotation=-90)
        for end in (0, 1):
            time = rounded(end * test.times[-1])
            ax.text(k + _within(end), -0.04, time, ha="center", va="top", **small)
            ax.text(-0.04, k + _within(end), str(end), ha="right", va="center", **small)
    ax.figure.supxlabel(FrameTime(unit=test.time_unit).label("lag"), size=9, y=0.012)
    ax.figure.supylabel("probability", size=9, x=0.2 / ax.figure.get_figwidth())
