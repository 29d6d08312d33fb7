"""The features that best tell the sets apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, listed, printable, rounded
from msm_revfix.core.units import literal_lines, shortened
from msm_revfix.kinetics.partition import Partition
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Sets
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import set_colour, set_key
from msm_revfix.report.blocks import Part, Picture, Row
from msm_revfix.states.feature_sample import FeatureSample

_MOST, _DRAWN = 6, 4
_FRAMES_A_SET = 2_000
_COLUMNS = 1_000  # at a time, so that no copy of all the features is made
_BINS = 40


@dataclass(frozen=True, eq=False)
class TellingFeature:
    """One feature, or the angle in degrees behind a pair "sin x" and "cos x".

    Attributes:
        name: with the unit, where that is known.
        separation: the share of its variance that lies between sets, with the sets weighed alike.
        marks: the sets that no other feature tells better from the rest.
        means, densities: for each set, at equilibrium; NaN for a set without frames.
        edges: of the bins of `densities`.
    """

    name: str
    is_angle: bool
    separation: float
    marks: list[int]
    means: np.ndarray
    edges: np.ndarray
    densities: np.ndarray


class TellingFeatures(Section):
    def measure(self) -> None:
        sample = self.data.clustering and self.data.clustering.sample
        self._sets = self.context[Sets].sets
        self._found: list[TellingFeature] = []
        self.separations: dict[int, np.ndarray] = {}  # of each set from the others, by each feature
        if sample and self._sets:
            self._found, self.separations = telling_features(self.chain, self._sets, sample)

    def values(self) -> dict[str, Any]:
        records = [
            {
                "name": f.name,
                "separation": f.separation,
                "best_for_sets": f.marks,
                "set_means": f.means,
            }
            for f in self._found
        ]
        return {"telling_features": records}

    def parts(self) -> Iterator[Part]:
        if not self._found or self._sets is None:
            return
        header = ["feature", "separation", "best for sets", *(f"in {n}" for n in self._sets.names)]
        rows = [
            [f.name, f"{f.separation:.0%}", listed(f.marks) or "-", *map(rounded, f.means)]
            for f in self._found
        ]
        text = (
            "Separation is the share of a feature's variance that lies between the sets. The last "
            "columns are its mean in each set."
        )
        blocks = [text, Row([_picture(self._found), Table(header, rows)])]
        yield Part(60, "What tells the sets apart", blocks)


def telling_features(
    chain: Chain, sets: Partition, sample: FeatureSample
) -> tuple[list[TellingFeature], dict[int, np.ndarray]]:
    """From frames in random order: each set's best feature and the best of all, best first.

    Also how well each feature tells each set from the others.
    """
    frames, weights = _frames_by_set(chain, sets, sample.labels)
    present = np.flatnonzero(weights.any(axis=1))
    if len(present) < 2:
        return [], {}
    values, columns = sample.values, sample.columns
    overall, by_set = _scores(values, frames, weights[present], list(columns.values()))
    best = by_set.argmax(axis=1)
    ranked = np.argsort(-overall, kind="stable")
    chosen = list(dict.fromkeys([*best, *ranked[:_MOST]]))[: max(_MOST, len(set(best)))]
    found, titles = [], list(columns)
    for k in sorted(chosen, key=lambda k: -overall[k]):
        own = values[:, columns[titles[k]]][frames].astype(float)
        marks, is_angle = present[best == k].tolist(), own.shape[1] == 2
        unit = "degrees" if is_angle else sample.units.get(titles[k])
        name = f"{titles[k]} ({unit})" if unit else titles[k]
        found.append(TellingFeature(name, is_angle, overall[k], marks, *_spread(own, weights)))
    separations = dict(zip(present.tolist(), by_set, strict=True))
    return [feature for feature in found if feature.separation > 0], separations


def _frames_by_set(
    chain: Chain, sets: Partition, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some frames of each set, and for each set a row of weights on them that sums to 1."""
    rows = chain.rows_of(labels)
    owner = np.where(rows < 0, -1, sets.assignment[rows])
    frames = np.concatenate([np.flatnonzero(owner == k)[:_FRAMES_A_SET] for k in range(len(sets))])
    weights = (owner[frames] == np.arange(len(sets))[:, None]) * chain.weights(rows[frames])
    return frames, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _scores(
    values: np.ndarray, frames: np.ndarray, weights: np.ndarray, groups: list[list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Of each group of columns: how well it parts all sets, and each set from the others."""
    n_sets = len(weights)
    means, variances = np.empty((2, n_sets, values.shape[1]))
    for start in range(0, values.shape[1], _COLUMNS):
        part = slice(start, start + _COLUMNS)
        centred = values[frames, part].astype(float) - values[frames[0], part]
        means[:, part] = weights @ centred
        variances[:, part] = np.maximum(weights @ centred**2 - means[:, part] ** 2, 0)
    members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])

    def share(between: np.ndarray, within: np.ndarray) -> np.ndarray:
        between, within = (np.add.reduceat(a[..., members], starts, -1) for a in (between, within))
        return between / np.maximum(between + within, 1e-300)

    others = (1 - np.eye(n_sets)) / (n_sets - 1)
    spread_of_others = np.maximum(others @ (variances + means**2) - (others @ means) ** 2, 0)
    overall = share(means.var(axis=0), variances.mean(axis=0))
    return overall, share((means - others @ means) ** 2, variances + spread_of_others)


def _spread(own: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, the edges of the bins, and the densities, of one column or a sine and cosine."""
    means = weights @ own
    if own.shape[1] == 2:
        values, means = (np.degrees(np.arctan2(*pair.T)) for pair in (own, means))
        edges = np.linspace(-180, 180, _BINS + 1)
    else:
        values, means = own[:, 0], means[:, 0]
        edges = np.histogram_bin_edges(values, _BINS)
    densities = np.array([np.histogram(values, edges, weights=row)[0] for row in weights])
    absent = np.where(weights.any(axis=1), 0, np.nan)
    return means + absent, edges, densities / np.diff(edges) + absent[:, None]


def _picture(features: list[TellingFeature]) -> Picture:
    """Those that mark a set come first, since the best of all often say the same."""
    shown = sorted(features, key=lambda feature: not feature.marks)[:_DRAWN]
    densities = np.hstack([feature.densities for feature in shown])
    numbers = {
        "feature": np.repeat([feature.name for feature in shown], len(shown[0].edges) - 1),
        "bin start": np.concatenate([feature.edges[:-1] for feature in shown]),
        "bin end": np.concatenate([feature.edges[1:] for feature in shown]),
    } | {f"density in set {k}": density for k, density in enumerate(densities)}
    n_rows = (len(shown) + 1) // 2

    def draw(first: Any) -> None:
        figure, n_columns = first.figure, min(len(shown), 2)
        first.remove()
        edges = {"left": 0.07, "right": 0.97, "top": 1 - 0.3 / size[1], "bottom": 0.6 / size[1]}
        grid = figure.add_gridspec(n_rows, n_columns, wspace=0.15, hspace=0.65, **edges)
        for k, feature in enumerate(shown):
            _draw_densities(feature, ax := figure.add_subplot(grid[k]))
        figure.supylabel("probability density", size=9, x=0.01)
        set_key(ax, np.flatnonzero(np.isfinite(shown[0].means)).tolist(), "set")

    size = (4.6, 0.5 + 1.6 * n_rows)
    return Picture("features", "The features that best tell the sets apart", draw, numbers, size)


def _draw_densities(feature: TellingFeature, ax: Any) -> None:
    centres = (feature.edges[1:] + feature.edges[:-1]) / 2
    for k, density in enumerate(feature.densities):
        ax.plot(centres, density, color=set_colour(k), lw=1.3)
    lines = fill(shortened(printable(feature.name), 50), 28, max_lines=2, placeholder="…")
    ax.set_xlabel(literal_lines(lines), size=8)
    ax.set(yticks=[], ylim=(0, None))
    ax.locator_params(axis="x", nbins=4)
    if feature.is_angle:
        ax.set_xticks([-180, -90, 0, 90, 180])
    ax.tick_params(labelsize=8)
