"""Pictures of the sets: their network, pathways, error bars and features."""

import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.analysis.drawings import draw_pathways
from msm_revfix.analysis.paths import TransitionPaths
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.presentation.axes import draw_log_intervals, set_colour
from msm_revfix.presentation.units import literal
from msm_revfix.report.csv_file import Columns
from msm_revfix.report.figures import Picture
from msm_revfix.report.findings import Findings
from msm_revfix.report.state_charts import set_key

_BARE = (0.02, 0.02, 0.02, 0.02)
_DRAWN_FEATURES = 4


def set_pictures(findings: Findings, sets: MetastableSets) -> Iterator[Picture]:
    numbers = {"set": np.arange(len(sets))} | _with_ends("population", findings.populations)
    numbers[f"free energy ({findings.energies.unit})"] = findings.set_energies
    draw = partial(_draw_populations, findings.populations)
    yield Picture("populations", "The population of each set", draw, numbers, (4.6, 2.8))
    sources, targets = pairs = np.nonzero(np.isfinite(sets.passage_times))
    if len(sources):
        per, times = findings.study.time.per, findings.passage_times[:, sources, targets]
        name = f"passage time ({sets.time_unit})"
        numbers = {"from set": sources, "to set": targets} | _with_ends(name, times)
        draw = partial(_draw_passages, sources, targets, times, name)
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


def pathways_picture(paths: TransitionPaths, set_names: list[str]) -> Picture:
    first, second = np.nonzero(paths.net_flux)
    names, committors = np.array(paths.names), paths.set_committors
    numbers = {
        "from": names[first],
        "to": names[second],
        "share of the flux": paths.net_flux[first, second],
        "committor of from": committors[first],
        "committor of to": committors[second],
    }
    draw = partial(draw_pathways, paths, set_names=set_names)
    description = f"The pathways from {paths.description}"
    return Picture("pathways", description, draw, numbers, _network_size(len(names)), _BARE)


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
    ax.set(xlabel="to set", ylabel=literal(name), xticks=range(n_sets), xlim=(-0.6, n_sets - 0.4))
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
    ax.set_xlabel(literal(textwrap.fill(title, 28, max_lines=2, placeholder="…")), size=8)
    ax.set(yticks=[], ylim=(0, None))
    ax.locator_params(axis="x", nbins=4)
    if feature.is_angle:
        ax.set_xticks([-180, -90, 0, 90, 180])
    ax.tick_params(labelsize=8)
