"""Pictures of what a model says of its states, over two coordinates of the frames."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import lsqr

from msm_revfix.core.units import literal
from msm_revfix.kinetics.energies import relative_free_energy
from msm_revfix.kinetics.partition import Partition, short_names
from msm_revfix.msm.chain import Chain
from msm_revfix.report.axes import macrostate_colour, macrostate_key, name_tag
from msm_revfix.report.blocks import Columns, Picture
from msm_revfix.states.bulk import visible_features
from msm_revfix.states.plane import Plane
from msm_revfix.states.streaming import Clustering

# The width in bins of the Gaussian that smooths a map. Under one bin, it keeps narrow wells.
_BLUR = 0.8
# A bin is drawn if it holds this much of a frame after blurring. A lone frame leaves that much in
# its own bin only.
_SEEN = 0.2
# The margins of a map in inches, with room on the right for the colour bar.
_MARGINS = (0.72, 0.5, 0.95, 0.3)
# The names of two macrostates stay this share of the map's side apart, so as not to overlap. Each
# letter after the first adds a further share across.
_APART = 0.09
_LETTER = 0.024
# A name stands only where its macrostate holds this share of the population, or it would mislead.
_LEAST_SHARE = 0.1
# The regression that finds a map's axes uses about so many feature values, and at most so many
# iterations. That bounds its time; the axes are only for a picture.
_FITTED_VALUES = 4_000_000
_ITERATIONS = 40
# Its damping, on standardised features. It keeps nearly collinear ones from magnifying noise.
_RIDGE = 0.1


def slow_plane(chain: Chain, found: Clustering) -> Plane | None:
    """The sample in its first two `slow_coordinates`; None if those lie almost on one line."""
    project = slow_coordinates(chain, found, 2)
    if project is None or found.sample is None:
        return None
    points = project(found.sample.values)
    if not abs(np.linalg.det(np.cov(points.T))) > 1e-3 * points.var(axis=0).prod():
        return None
    return Plane(points, found.sample.labels, ("slow coordinate 1", "slow coordinate 2"))


def slow_coordinates(chain: Chain, found: Clustering, n: int) -> Callable | None:
    """The map to the combinations of the features that best follow the `n` slowest eigenvectors.

    It is None if the features are too few for that.
    """
    sample = found.sample
    # A ligand's distance is one further column.
    bulk = found.state_map.bulk if found.state_map else None
    if sample is None or len(sample.columns) < 3 + bool(bulk) or len(chain.pi) <= n:
        return None
    rows = chain.rows_of(sample.labels)
    frames = visible_features(sample.values, bulk)
    fitted = np.flatnonzero(rows >= 0)[: max(_FITTED_VALUES // frames.shape[1], 1000)]
    if len(fitted) < 3:
        return None

    scaled = frames[fitted]
    mean = scaled.mean(axis=0)
    spread = scaled.std(axis=0)
    spread = np.maximum(spread, 0.05 * spread.max()) + 1e-30  # nearly constant ones stay small
    scaled = (scaled - mean) / spread
    targets = chain.slow(n + 1)[1][rows[fitted], 1:]
    damping = _RIDGE * np.sqrt(len(fitted))
    slopes = [
        lsqr(scaled, y.astype(scaled.dtype), damping, iter_lim=_ITERATIONS)[0] for y in targets.T
    ]
    axes = (np.transpose(slopes) / spread[:, None]).astype(frames.dtype)
    offset = targets.mean(axis=0) - mean @ axes
    return lambda values: visible_features(values, bulk) @ axes + offset


def in_equilibrium(
    chain: Chain, labels: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the frames that lie in the model: their `values`, their rows, and equilibrium weights."""
    rows = chain.rows_of(labels)
    inside = rows >= 0
    return values[inside], rows[inside], chain.weights(rows[inside])


class Surface:
    """A slightly blurred histogram of frames that are weighted to the model's populations.

    Each map has a row for each of `y` and a column for each of `x`, and is NaN far from any frame.
    `free_energy` is in kT, and zero at the lowest bin. `bounds` are those of each axis, by default
    those of the frames.
    """

    def __init__(self, chain: Chain, plane: Plane, bounds: Any = (None, None)) -> None:
        points, self._rows, self._weights = in_equilibrium(chain, plane.labels, plane.points)
        if plane.weights is not None:
            self._weights = in_equilibrium(chain, plane.labels, plane.weights)[0]
        self._n_bins = int(np.clip(np.sqrt(len(points)) / 2, 15, 70))
        edges = [
            np.histogram_bin_edges(column.astype(float), self._n_bins, own)
            for column, own in zip(points.T, bounds, strict=True)
        ]
        across, up = map(np.searchsorted, (edge[1:-1] for edge in edges), points.T)
        self._bins = up * self._n_bins + across
        self.x, self.y = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
        seen = self._blurred(np.ones(len(points))) >= _SEEN
        self.density = np.where(seen, self._blurred(self._weights), np.nan)
        self.free_energy = relative_free_energy(self.density)

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        """The equilibrium mean in each bin of a value that each state has."""
        return self._blurred(self._weights * by_row[self._rows]) / self.density

    def _blurred(self, weights: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._bins, weights, self._n_bins**2)
        return gaussian_filter(sums.reshape(self._n_bins, -1), _BLUR)


class Maps:
    """Draws a value of each state over a plane, with the names of the macrostates on it."""

    def __init__(
        self,
        chain: Chain,
        sets: Partition | None,
        plane: Plane,
        kt: float,
        bounds: Any = (None, None),
    ) -> None:
        from matplotlib.ticker import MaxNLocator  # matplotlib loads slowly

        self._names = plane.names
        self._surface = surface = Surface(chain, plane, bounds)
        self.grid = surface.x, surface.y
        self.energy = surface.free_energy * kt
        highest = max(np.nanmax(self.energy), 0.1)
        self.levels = MaxNLocator(16, steps=[1, 2, 5, 10]).tick_values(0, highest)
        self._sets = sets.names if sets else []
        self._shares = []  # for each macrostate, a map of its share of the population
        if sets and len(sets) > 1:
            self._shares = [surface.mean(sets.assignment == k) for k in range(len(sets))]
        self._marks = self._place_marks()

    def free_energy(self, name: str) -> Picture:
        values = self.energy
        return self._contours("free-energy", "Free energy", name, values, self.levels, "viridis")

    def eigenvector(self, number: int, time: str, vector: np.ndarray) -> Picture:
        """Each sign has its own scale, as a rare macrostate has far larger entries than others.

        `time` is the timescale of the process, as text.
        """
        values = self._surface.mean(vector)
        low = min(np.nanmin(values), -1e-9)
        high = max(np.nanmax(values), 1e-9)
        levels = np.r_[np.linspace(low, 0, 6), np.linspace(0, high, 6)[1:]]
        file = f"eigenvector-{number}"
        title = literal(f"process {number}: {time}")
        return self._contours(
            file, f"Process {number}", "eigenvector", values, levels, "PuOr_r", title
        )

    def committor(self, committor: np.ndarray) -> Picture:
        values = self._surface.mean(committor).clip(1e-12, 1 - 1e-12)
        levels = np.linspace(0, 1, 11)
        return self._contours("committor", "The committor", "committor", values, levels, "coolwarm")

    def sets(self) -> Picture | None:
        """Each bin has the colour of the macrostate that holds most of it."""
        if not self._shares:
            return None

        def draw(ax: Any) -> None:
            outside = 1 - np.sum(self._shares, axis=0)  # the share of no macrostate
            for k, share in enumerate(self._shares):
                lead = share - np.delete([*self._shares, outside], k, axis=0).max(axis=0)
                ax.contourf(*self.grid, lead, [0, 2], colors=macrostate_colour(k), alpha=0.6)
            self.annotate(ax, outlines=True)
            if len(self._marks) < len(self._sets):
                macrostate_key(ax, dict(enumerate(short_names(self._sets))), "set")

        pairs = zip(self._sets, self._shares, strict=True)
        shares = {f"share of {name}": share for name, share in pairs}
        return self._picture("sets", "The macrostates", draw, shares)

    def _contours(
        self,
        file: str,
        subject: str,
        name: str,
        values: np.ndarray,
        levels: Any,
        colour_map: str,
        title: str = "",
    ) -> Picture:
        def draw(ax: Any) -> None:
            from matplotlib import colormaps

            colours = colormaps[colour_map](np.linspace(0.12, 0.88, len(levels) - 1))
            filled = ax.contourf(*self.grid, values, levels, colors=colours)
            filled.set(edgecolor="face", linewidth=0.2)  # or viewers show seams between the levels
            _colour_bar(ax, levels, colours, name)
            ax.set_title(title)
            self.annotate(ax, outlines=values is not self.energy)

        return self._picture(file, subject, draw, {name: values})

    def _picture(self, file: str, subject: str, draw: Callable, maps: Columns) -> Picture:
        x_name, y_name = self._names
        description = f"{subject} over {x_name} and {y_name}"
        if len({x_name, y_name, *maps}) < 2 + len(maps):  # two columns would have the same name
            x_name = f"x: {x_name}"
            y_name = f"y: {y_name}"
        x, y = np.meshgrid(*self.grid)
        seen = np.isfinite(self.energy)
        numbers = {key: values[seen] for key, values in {x_name: x, y_name: y, **maps}.items()}
        return Picture(file, description, draw, numbers, margins=_MARGINS)

    def annotate(self, ax: Any, outlines: bool) -> None:
        """Add the labels, the macrostates' names, and with `outlines` levels of free energy."""
        if outlines:
            levels = self.levels[1::2]
            ax.contour(*self.grid, self.energy, levels, colors="0.15", linewidths=0.4, alpha=0.55)
        x, y = self.grid
        for k, (row, column) in self._marks.items():
            text, shape = name_tag(short_names(self._sets)[k])
            box = {"boxstyle": shape, "fc": "white", "ec": macrostate_colour(k), "lw": 1.5}
            ax.text(x[column], y[row], text, ha="center", va="center", size=8, bbox=box)
        ax.set(xlabel=literal(self._names[0], 36), ylabel=literal(self._names[1], 36))
        ax.locator_params(nbins=5)

    def _place_marks(self) -> dict[int, np.ndarray]:
        """For each macrostate, its fullest bin that is clear of the edges and the other names."""
        marks = {}
        bins = np.indices(self.energy.shape).reshape(2, -1).T
        places = bins / (len(self.energy) - 1)
        taken: list[tuple[np.ndarray, np.ndarray]] = []  # each mark's place, and half its size
        for k, (name, share) in enumerate(zip(short_names(self._sets), self._shares, strict=False)):
            half = (_APART + np.array([0, _LETTER * (len(name_tag(name)[0]) - 1)])) / 2
            free = (abs(places - 0.5) < 0.5 - half).all(axis=1) & (share.ravel() > _LEAST_SHARE)
            for place, other in taken:
                free &= (abs(places - place) > half + other).any(axis=1)
            weight = np.nan_to_num(share**4 * self._surface.density).ravel() * free
            if weight.any():
                marks[k] = bins[weight.argmax()]
                taken.append((places[weight.argmax()], half))
        return marks


def _colour_bar(ax: Any, levels: np.ndarray, colours: np.ndarray, name: str) -> None:
    """Draw a colour bar into the map's own axes. That of matplotlib takes as long as the map."""
    from matplotlib.collections import PolyCollection

    heights = np.linspace(0, 1, len(levels))
    place = {"transform": ax.transAxes, "clip_on": False}
    boxes = [[(1.04, a), (1.09, a), (1.09, b), (1.04, b)] for a, b in pairwise(heights)]
    ax.add_collection(PolyCollection(boxes, color=colours, lw=0.2, **place), autolim=False)
    # An eigenvector, whose levels start below zero, is labelled only at its extremes and at zero.
    step, digits = (2, 3) if levels[0] >= 0 else (5, 2)
    numbers = [f"{level:.{digits}g}".replace("-", "\N{MINUS SIGN}") for level in levels[::step]]
    for height, number in zip(heights[::step], numbers, strict=True):
        ax.text(1.11, height, number, va="center", size=8, **place)
    across = min(1.15 + 0.025 * max(map(len, numbers)), 1.26)
    ax.text(across, 0.5, name, va="center", rotation=90, **place)
