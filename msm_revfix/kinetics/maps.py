"""Pictures of what a model says of its states, over two coordinates of the frames."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import lsqr

from msm_revfix.core.units import literal
from msm_revfix.kinetics.partition import Partition
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import set_colour
from msm_revfix.report.blocks import Picture
from msm_revfix.states.plane import Plane
from msm_revfix.states.streaming import Discretized

_BLUR = 0.8  # in bins
_SEEN = 0.2  # of a frame after blurring, which a lone frame leaves in its own bin only
_MARGINS = (0.72, 0.5, 0.95, 0.3)
_APART = 0.09  # of the map's side, between the numbers of two sets
_FITTED_VALUES, _RIDGE, _STEPS = 4_000_000, 0.1, 40


def slow_plane(chain: Chain, found: Discretized) -> Plane | None:
    """The combinations of the features that best follow the model's two slowest eigenvectors.

    None if the features are too few to need it.
    """
    sample, bulk = found.sample, found.state_map and found.state_map.bulk
    if sample is None or len(sample.columns) < 3 + bool(bulk) or len(chain.pi) < 3:
        return None
    rows = chain.rows_of(sample.labels)
    frames = bulk.contacts(sample.values) if bulk else sample.values
    fitted = np.flatnonzero(rows >= 0)[: max(_FITTED_VALUES // frames.shape[1], 1000)]
    if len(fitted) < 3:
        return None
    mean, spread = frames[fitted].mean(axis=0), frames[fitted].std(axis=0)
    spread = np.maximum(spread, 0.05 * spread.max()) + 1e-30
    scaled, targets = (frames[fitted] - mean) / spread, chain.slow(3)[1][rows[fitted], 1:]
    settings = {"damp": _RIDGE * np.sqrt(len(fitted)), "iter_lim": _STEPS}
    axes = np.transpose([lsqr(scaled, y.astype(scaled.dtype), **settings)[0] for y in targets.T])
    axes = (axes / spread[:, None]).astype(frames.dtype)
    points = frames @ axes - mean @ axes + targets.mean(axis=0)
    if not np.abs(np.linalg.det(np.cov(points.T))) > 1e-3 * points.var(axis=0).prod():
        return None
    return Plane(points, sample.labels, ("slow coordinate 1", "slow coordinate 2"))


class Surface:
    """A grid over frames that are weighted to the model's populations, blurred by under a bin.

    Each map has a row for each of `y` and a column for each of `x`, and is NaN far from any frame.
    """

    def __init__(self, chain: Chain, points: np.ndarray, labels: np.ndarray) -> None:
        rows = chain.rows_of(labels)
        points, self._rows = points[rows >= 0], rows[rows >= 0]
        self._weights = chain.weights(self._rows)
        self._n_bins = int(np.clip(np.sqrt(len(points)) / 2, 15, 70))
        edges = [np.histogram_bin_edges(column.astype(float), self._n_bins) for column in points.T]
        across, up = map(np.searchsorted, (edge[1:-1] for edge in edges), points.T)
        self._bins = up * self._n_bins + across
        self.x, self.y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
        seen = self._blurred(np.ones(len(points))) >= _SEEN
        self.density = np.where(seen, self._blurred(self._weights), np.nan)

    @property
    def free_energy(self) -> np.ndarray:
        """In kT, and zero at the lowest bin."""
        return np.log(np.nanmax(self.density)) - np.log(self.density)

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        """The equilibrium mean in each bin of a quantity that has one value a state."""
        return self._blurred(self._weights * by_row[self._rows]) / self.density

    def _blurred(self, weights: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._bins, weights, self._n_bins**2)
        return gaussian_filter(sums.reshape(self._n_bins, -1), _BLUR)


class Maps:
    def __init__(self, chain: Chain, sets: Partition | None, plane: Plane, kt: float) -> None:
        from matplotlib.ticker import MaxNLocator  # matplotlib loads slowly

        self._names, self._surface = plane.names, Surface(chain, plane.points, plane.labels)
        self._energy = self._surface.free_energy * kt
        highest = max(np.nanmax(self._energy), 0.1)
        self._levels = MaxNLocator(16, steps=[1, 2, 5, 10]).tick_values(0, highest)
        numbers = range(len(sets) if sets and len(sets) > 1 else 0)
        self._shares = np.array([self._surface.mean(sets.assignment == k) for k in numbers if sets])
        self._marks = self._place_marks()

    def free_energy(self, name: str) -> Picture:
        draw = partial(self._draw_field, self._energy, self._levels, "viridis", name, "")
        return self._picture("free-energy", "Free energy", draw, {name: self._energy})

    def sets(self) -> Picture | None:
        shares = {f"share of set {k}": share for k, share in enumerate(self._shares)}
        picture = self._picture("sets", "The metastable sets", self._draw_sets, shares)
        return picture if shares else None

    def eigenvector(self, number: int, title: str, vector: np.ndarray) -> Picture:
        values = self._surface.mean(vector)
        draw = partial(self._draw_signed, values, literal(title))
        name, subject = f"eigenvector-{number}", f"Process {number}"
        return self._picture(name, subject, draw, {"eigenvector": values})

    def committor(self, committor: np.ndarray) -> Picture:
        values, levels = self._surface.mean(committor).clip(1e-12, 1 - 1e-12), np.linspace(0, 1, 11)
        draw = partial(self._draw_field, values, levels, "coolwarm", "committor", "")
        return self._picture("committor", "The committor", draw, {"committor": values})

    def _picture(self, name: str, subject: str, draw: Any, maps: dict[str, np.ndarray]) -> Picture:
        seen = np.isfinite(self._energy)
        clash = len({*self._names, *maps}) < 2 + len(maps)
        axes = [f"{axis}: " * clash + name for axis, name in zip("xy", self._names, strict=True)]
        grid = dict(zip(axes, np.meshgrid(self._surface.x, self._surface.y), strict=True))
        numbers = {key: values[seen] for key, values in (grid | maps).items()}
        description = f"{subject} over {self._names[0]} and {self._names[1]}"
        return Picture(name, description, draw, numbers, margins=_MARGINS)

    def _draw_signed(self, values: np.ndarray, title: str, ax: Any) -> None:
        """Each sign has its own scale, as a rare set has far larger entries than a common one."""
        low, high = min(np.nanmin(values), -1e-9), max(np.nanmax(values), 1e-9)
        levels = np.r_[np.linspace(low, 0, 6), np.linspace(0, high, 6)[1:]]
        self._draw_field(values, levels, "PuOr_r", "eigenvector", title, ax)

    def _draw_field(
        self, values: np.ndarray, levels: Any, colours: str, name: str, title: str, ax: Any
    ) -> None:
        from matplotlib import colormaps

        steps = colormaps[colours](np.linspace(0.12, 0.88, len(levels) - 1))
        filled = ax.contourf(self._surface.x, self._surface.y, values, levels, colors=steps)
        filled.set(edgecolor="face", linewidth=0.2)  # or viewers show seams between the levels
        _colour_bar(ax, levels, steps, name)
        self._finish(ax, title, outlines=values is not self._energy)

    def _draw_sets(self, ax: Any) -> None:
        for k, share in enumerate(self._shares):
            lead = share - np.delete(self._shares, k, axis=0).max(axis=0)
            style = {"colors": set_colour(k), "alpha": 0.6}
            ax.contourf(self._surface.x, self._surface.y, lead, [0, 2], **style)
        self._finish(ax, "", outlines=True)

    def _finish(self, ax: Any, title: str, outlines: bool) -> None:
        if outlines:
            style = {"colors": "0.15", "linewidths": 0.4, "alpha": 0.55}
            ax.contour(self._surface.x, self._surface.y, self._energy, self._levels[1::2], **style)
        for k, (row, column) in self._marks.items():
            disc = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": set_colour(k), "lw": 1.5}
            place = (self._surface.x[column], self._surface.y[row])
            ax.text(*place, str(k), ha="center", va="center", size=8, bbox=disc)
        ax.set(xlabel=literal(self._names[0], 36), ylabel=literal(self._names[1], 36))
        ax.set_title(title)
        ax.locator_params(nbins=5)

    def _place_marks(self) -> dict[int, np.ndarray]:
        """For each set its fullest bin that is clear of the edges and of the other numbers."""
        marks: dict[int, np.ndarray] = {}
        n_bins = len(self._energy)
        bins = np.indices(self._energy.shape).reshape(2, -1).T
        free = np.abs(bins / (n_bins - 1) - 0.5).max(axis=1) < 0.5 - _APART / 2
        for k, share in enumerate(self._shares):
            weight = np.nan_to_num(share**4 * self._surface.density).ravel() * free
            if weight.any():
                marks[k] = bins[np.argmax(weight)]
                free &= np.hypot(*(bins - marks[k]).T) > _APART * n_bins
        return marks


def _colour_bar(ax: Any, levels: np.ndarray, colours: np.ndarray, name: str) -> None:
    """Drawn into the map's axes: matplotlib's own takes as long as the map."""
    from matplotlib.collections import PolyCollection

    heights, place = np.linspace(0, 1, len(levels)), {"transform": ax.transAxes, "clip_on": False}
    boxes = [[(1.04, a), (1.09, a), (1.09, b), (1.04, b)] for a, b in pairwise(heights)]
    ax.add_collection(PolyCollection(boxes, color=colours, lw=0.2, **place), autolim=False)
    step, digits = (2, 3) if levels[0] >= 0 else (5, 2)
    numbers = [f"{level:.{digits}g}".replace("-", "\N{MINUS SIGN}") for level in levels[::step]]
    for height, number in zip(heights[::step], numbers, strict=True):
        ax.text(1.11, height, number, va="center", size=8, **place)
    across = min(1.15 + 0.025 * max(map(len, numbers)), 1.26)
    ax.text(across, 0.5, name, va="center", rotation=90, **place)
