"""The features that best tell the macrostates apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np

from msm_revfix.core.printing import Table, listed, printable, rounded
from msm_revfix.core.units import literal_lines, shortened
from msm_revfix.kinetics.partition import Partition, macrostates_of, short_names
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import macrostate_colour, macrostate_key
from msm_revfix.report.blocks import Part, Picture, Row
from msm_revfix.states.feature_sample import FeatureSample

# So many features are listed, and so many drawn. The table and the figure then fit side by side.
_LISTED = 6
_DRAWN = 4
# The most frames that are used of each macrostate. They fix a mean to about 2% of its spread.
_FRAMES_A_MACROSTATE = 2_000
# So many columns are scored at a time, so that no copy of all the features is made.
_COLUMNS = 1_000
# The bins of a histogram, which then have about 50 of those frames each.
_BINS = 40


@dataclass(frozen=True, eq=False)
class TellingFeature:
    """One feature, or the angle in degrees behind a pair "sin x" and "cos x".

    Attributes:
        name: with the unit, where that is known.
        separation: the share of its variance that lies between macrostates, all weighed alike.
        marks: the macrostates that no other feature tells better from the rest.
        means, densities: for each macrostate, at equilibrium; NaN for one without frames.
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
    """`separations` has for each macrostate how well each feature tells it from the others."""

    def measure(self) -> None:
        sample = self.data.clustering and self.data.clustering.sample
        self._sets = self.context[Macrostates].sets
        self._found: list[TellingFeature] = []
        self.separations: dict[int, np.ndarray] = {}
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
        names = short_names(self._sets.names)
        header = [
            "feature",
            "separation",
            "best for macrostates",
            *(f"in {n}" for n in self._sets.names),
        ]
        rows = [
            [
                f.name,
                f"{f.separation:.0%}",
                listed([names[k] for k in f.marks], 3) or "-",
                *map(rounded, f.means),
            ]
            for f in self._found
        ]
        text = (
            "Separation is the share of a feature's variance that lies between the macrostates. "
            "The last columns are its mean in each."
        )
        blocks = [text, Row([_picture(self._found, self._sets.names), Table(header, rows)])]
        yield Part(60, "What tells the macrostates apart", blocks)


def telling_features(
    chain: Chain, sets: Partition, sample: FeatureSample
) -> tuple[list[TellingFeature], dict[int, np.ndarray]]:
    """Find the best feature of each macrostate and the best of all, and sort them best first.

    Also returns how well each feature tells each macrostate from the others. The sample's frames
    must be in random order.
    """
    frames, weights = _weighted_frames(chain, sets, sample.labels)
    present = np.flatnonzero(weights.any(axis=1))
    if len(present) < 2:
        return [], {}
    titles = list(sample.columns)
    groups = list(sample.columns.values())
    overall, by_set = _separations(sample.values, frames, weights[present], groups)
    best = by_set.argmax(axis=1)
    ranked = np.argsort(-overall, kind="stable")
    chosen = list(dict.fromkeys([*best, *ranked[:_LISTED]]))[: max(_LISTED, len(set(best)))]
    found = []
    for k in sorted(chosen, key=lambda k: -overall[k]):
        if overall[k] > 0:
            values = sample.values[np.ix_(frames, groups[k])].astype(float)
            is_angle = len(groups[k]) == 2
            unit = "degrees" if is_angle else sample.units.get(titles[k])
            name = f"{titles[k]} ({unit})" if unit else titles[k]
            marks = present[best == k].tolist()
            histograms = _histograms(values, weights)
            found.append(TellingFeature(name, is_angle, overall[k], marks, *histograms))
    return found, dict(zip(present.tolist(), by_set, strict=True))


def _weighted_frames(
    chain: Chain, sets: Partition, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some frames of each macrostate, and for each a row of equilibrium weights that sums to 1."""
    owner = macrostates_of(sets, labels)
    numbers = np.arange(len(sets))
    frames = np.concatenate([np.flatnonzero(owner == k)[:_FRAMES_A_MACROSTATE] for k in numbers])
    weights = (owner[frames] == numbers[:, None]) * chain.weights(chain.rows_of(labels[frames]))
    return frames, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _separations(
    values: np.ndarray, frames: np.ndarray, weights: np.ndarray, groups: list[list[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """How well each group of columns parts all macrostates, and each one from the others.

    Both are shares of the variance that lie between macrostates, and not within them.
    """
    n_sets = len(weights)
    means, variances = np.empty((2, n_sets, values.shape[1]))
    for start in range(0, values.shape[1], _COLUMNS):
        part = slice(start, start + _COLUMNS)
        centred = values[frames, part].astype(float) - values[frames[0], part]
        means[:, part] = weights @ centred
        variances[:, part] = np.maximum(weights @ centred**2 - means[:, part] ** 2, 0)
    members = np.concatenate(groups)
    starts = np.cumsum([0, *map(len, groups[:-1])])

    def share(between: np.ndarray, within: np.ndarray) -> np.ndarray:
        between, within = (np.add.reduceat(a[..., members], starts, -1) for a in (between, within))
        return between / np.maximum(between + within, 1e-300)

    mean_of_others = (1 - np.eye(n_sets)) / (n_sets - 1)
    others = mean_of_others @ means
    variance_of_others = np.maximum(mean_of_others @ (variances + means**2) - others**2, 0)
    overall = share(means.var(axis=0), variances.mean(axis=0))
    return overall, share((means - others) ** 2, variances + variance_of_others)


def _histograms(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The means, the edges of the bins, and the densities, of one column or a sine and cosine."""
    means = weights @ values
    if values.shape[1] == 2:
        values, means = (np.degrees(np.arctan2(*pair.T)) for pair in (values, means))
        edges = np.linspace(-180, 180, _BINS + 1)
    else:
        values = values.ravel()
        means = means.ravel()
        edges = np.histogram_bin_edges(values, _BINS)
    densities = [np.histogram(values, edges, weights=row)[0] for row in weights] / np.diff(edges)
    absent = ~weights.any(axis=1)
    means[absent] = densities[absent] = np.nan
    return means, edges, densities


def _picture(features: list[TellingFeature], names: list[str]) -> Picture:
    """Features that mark a macrostate come first, since the best of all often say the same."""
    shown = sorted(features, key=lambda feature: not feature.marks)[:_DRAWN]
    densities = np.hstack([feature.densities for feature in shown])
    edges = np.array([feature.edges for feature in shown])
    numbers = {
        "feature": np.repeat([feature.name for feature in shown], _BINS),
        "bin start": edges[:, :-1].ravel(),
        "bin end": edges[:, 1:].ravel(),
    } | {f"density in {name}": density for name, density in zip(names, densities, strict=True)}
    n_rows = (len(shown) + 1) // 2
    height = 0.5 + 1.6 * n_rows

    def draw(first: Any) -> None:
        figure = first.figure
        first.remove()
        figure.subplots_adjust(0.07, 0.6 / height, 0.97, 1 - 0.3 / height, wspace=0.15, hspace=0.65)
        for k, feature in enumerate(shown, 1):
            ax = figure.add_subplot(n_rows, min(len(shown), 2), k)
            _draw_densities(feature, ax)
        figure.supylabel("probability density", size=9, x=0.01)
        present = np.flatnonzero(np.isfinite(shown[0].means)).tolist()
        macrostate_key(ax, {k: short_names(names)[k] for k in present}, "set")

    description = "The features that best tell the macrostates apart"
    return Picture("features", description, draw, numbers, (4.6, height))


def _draw_densities(feature: TellingFeature, ax: Any) -> None:
    centres = (feature.edges[1:] + feature.edges[:-1]) / 2
    for k, density in enumerate(feature.densities):
        ax.plot(centres, density, color=macrostate_colour(k), lw=1.3)
    lines = fill(shortened(printable(feature.name), 50), 28, max_lines=2, placeholder="…")
    ax.set_xlabel(literal_lines(lines), size=8)
    ax.set(yticks=[], ylim=(0, None))
    ax.locator_params("x", nbins=4)
    if feature.is_angle:
        ax.set_xticks(range(-180, 181, 90))
    ax.tick_params(labelsize=8)
