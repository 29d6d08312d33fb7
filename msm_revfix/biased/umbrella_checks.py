"""Whether umbrella windows are what their list says, and whether they overlap."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from msm_revfix.biased.umbrellas import Umbrellas, wrapped
from msm_revfix.core.messages import option
from msm_revfix.core.printing import listed, rounded, several

# The least overlap of neighbours, by the usual rule of Klimovich, Shirts and Mobley (2015).
_LEAST_OVERLAP = 0.03
# Two windows that share fewer frames than this have an unknown difference of free energies.
_LINKED = 0.5
# A window's mean is far from its centre at so many of its standard deviations. The slope of the
# free energy would have to be 10 kT per standard deviation to explain that.
_FAR = 10
# The factor by which all force constants may seem wrong. It is below 2, the commonest mistake.
WRONG_SCALE = 1.5
# The same for the constant that one window's spread implies. It is wider, since that spread also
# holds the curvature of the free energy.
_ODD_SPREAD = 3.5
# The neighbours that a window's spread is compared with: two on each side of it on a line.
_N_NEIGHBOURS = 4
# Data that leave out this share of the period in one stretch do not go round the circle. A shorter
# stretch is taken for missing windows.
OPEN_ARC = 0.4
# The square degrees in a square radian.
_RADIAN = np.degrees(1) ** 2


def window_warnings(windows: Umbrellas, linkage: "Linkage") -> list[str]:
    """Warnings about the windows. A wrong centre or unit upsets the later checks, and ends them."""
    return (
        _far_from_centres(windows)
        or _wrong_scale(windows)
        or _odd_spreads(windows) + linkage.warnings(windows)
    )


def _far_from_centres(windows: Umbrellas) -> list[str]:
    """Warn of the first window whose frames lie far from its centre."""
    offsets = np.abs(windows.means - windows.centres)
    is_far = (offsets > _FAR * windows.spreads) & (windows.stiffness > 0)
    if not is_far.any():
        return []
    k, axis = np.argwhere(is_far)[0]
    n_more = int(is_far.any(axis=1).sum()) - 1
    more = f", and so do those of {several(n_more, 'other window')}" if n_more else ""
    return [
        f"The frames of {windows.sources[k]} lie at {windows.names[axis]} = "
        f"{windows.means[k, axis]:.4g}, far from its centre at {windows.centres[k, axis]:.4g}"
        f"{more}. Check the centres and their unit, whether {option('periodic')} is needed, and "
        f"that this is the right column ({option('restrained')})."
    ]


def _pair_scales(windows: Umbrellas) -> list[float]:
    """For each coordinate, the force constants that the frames show over those that were given.

    A window's spread alone also holds the curvature of the free energy. But take the difference
    `u` of two neighbours' biases. If the true one is `s u`, its mean differs between the two
    windows by `s` times its variance, whatever the free energy is. This is the median `s`.
    """
    ratios: list[list[float]] = [[] for _ in windows.names]
    for k, centre in enumerate(windows.centres):
        steps = np.abs(wrapped(windows.centres - centre, windows.periods)) / windows.usual_spread
        lengths = np.linalg.norm(steps, axis=1)
        for axis, found in enumerate(ratios):
            # The neighbour is the nearest window that lies along this axis, and not on top of `k`.
            along = np.flatnonzero((steps[:, axis] > 0.9 * lengths) & (lengths > 0.3))
            if len(along):
                pair = np.array([k, along[lengths[along].argmin()]])
                here, there = (np.diff(windows.bias(j, pair), axis=0) for j in pair)
                variance = (here.var() + there.var()) / 2
                if variance:
                    found.append((here.mean() - there.mean()) / variance)
    return [np.median(found) if len(found) > 2 else np.nan for found in ratios]


def _spread_scales(windows: Umbrellas) -> np.ndarray:
    """The force constants that the spreads alone imply, over the given ones; NaN without one."""
    products = windows.stiffness * windows.spreads**2
    return 1 / np.where(products > 0, products, np.nan)


def frame_scales(windows: Umbrellas) -> list[tuple[float, float]]:
    """For each coordinate, the force constants that the frames show over the given ones.

    Each ratio comes with the factor by which it may differ from 1. Pairs of neighbours give it
    where they can, and otherwise the spreads do, less precisely.
    """
    found = []
    for by_pairs, by_spreads in zip(_pair_scales(windows), _spread_scales(windows).T, strict=True):
        if by_pairs > 0 or np.isnan(by_spreads).all():
            found.append((by_pairs, WRONG_SCALE))
        else:
            found.append((np.nanmedian(by_spreads), _ODD_SPREAD))
    return found


def _wrong_scale(windows: Umbrellas) -> list[str]:
    """Warn of each coordinate in which all force constants seem to be off by one factor."""
    advice = (
        f"Check {option('bias_unit')}, the temperature, and that they are per the series' unit "
        "squared."
    )
    return [
        f"The spread of the windows along {name} contradicts their force constants: the frames "
        f"behave as if those were {rounded(scale)} times as large. {likely_cause(scale, advice)}"
        for name, (scale, limit) in zip(windows.names, frame_scales(windows), strict=True)
        if scale > limit or 0 < scale < 1 / limit
    ]


def likely_cause(scale: float, otherwise: str) -> str:
    """Why the true force constants may be `scale` times the listed ones."""
    unit = option("bias_unit")
    causes = {
        2: "Amber and CHARMM write k d^2, without the half: then double the constants. Or they "
        f"are in kT: check {unit}.",
        0.45: f"The bias is taken to be k d^2 / 2. Check that, and {unit}.",
        4.184: f"They may be in kcal/mol: check {unit}.",
        1 / 4.184: f"They may be in kJ/mol: check {unit}.",
        100: "They may be per square angstrom, with a series in nm.",
        0.01: "They may be per square nm, with a series in angstrom.",
        1 / _RADIAN: f"They may be per square radian: add {option('per_radian', True)}.",
        _RADIAN: f"They may be per square degree, or need no {option('per_radian', True)}.",
    }
    nearest = min(causes, key=lambda factor: abs(np.log(scale / factor)))
    return causes[nearest] if abs(np.log(scale / nearest)) < np.log(1.4) else otherwise


def _odd_spreads(windows: Umbrellas) -> list[str]:
    """Warn of windows whose spread stands out, since neighbours have much the same curvature."""
    if len(windows) <= _N_NEIGHBOURS:
        return []
    own = np.nan_to_num(_spread_scales(windows), nan=1)
    apart = _distances(windows)
    np.fill_diagonal(apart, np.inf)
    near = np.argpartition(apart, _N_NEIGHBOURS - 1, axis=1)[:, :_N_NEIGHBOURS]
    usual = np.median(own[near], axis=1)
    narrow = own > _ODD_SPREAD * np.maximum(usual, 1)
    wide = own * _ODD_SPREAD < np.minimum(usual, 1)
    found = []
    for is_odd, how, otherwise in (
        (narrow, "less", "lies in a narrow well"),
        (wide, "more", "is too weak to stay on a barrier"),
    ):
        if is_odd.any():
            names = listed(list(compress(windows.sources, is_odd.any(axis=1))), 3)
            found.append(
                f"{names}: the frames spread far {how} than the force constant implies. Check "
                f"that constant, unless the window {otherwise}."
            )
    return found


def _distances(windows: Umbrellas) -> np.ndarray:
    """The distances between the windows' means, in units of their usual spread."""
    steps = wrapped(windows.means[:, None] - windows.means, windows.periods)
    return np.linalg.norm(steps / windows.usual_spread, axis=2)


@dataclass(frozen=True)
class Seam:
    """A place between two neighbouring windows, and the overlap of all windows across it."""

    first: int
    second: int
    point: np.ndarray
    overlap: float


@dataclass(frozen=True, eq=False)
class Linkage:
    """How the windows hang together. `pieces` numbers each window's group of linked windows."""

    names: list[str]
    seams: list[Seam]
    pieces: np.ndarray

    @classmethod
    def of(cls, windows: Umbrellas, overlap: csr_array) -> "Linkage":
        shared = overlap.toarray() * windows.lengths[:, None]
        pieces = connected_components(csr_array(shared >= _LINKED), directed=False)[1]
        return cls(windows.names, _find_seams(windows, shared), pieces)

    @property
    def least(self) -> float:
        """The smallest overlap across any seam, or NaN if there is none."""
        return min((seam.overlap for seam in self.seams), default=np.nan)

    @property
    def gaps(self) -> list[Seam]:
        """The seams at which a window is missing."""
        return [
            seam
            for seam in self.seams
            if seam.overlap < _LEAST_OVERLAP or self.pieces[seam.first] != self.pieces[seam.second]
        ]

    def warnings(self, windows: Umbrellas) -> list[str]:
        gaps = self.gaps
        if not gaps:
            return []
        places = [
            f"at {windows.place(gap.point)}, between {windows.sources[gap.first]} and "
            f"{windows.sources[gap.second]} (overlap {gap.overlap:.2g})"
            for gap in gaps[:3]
        ]
        if len(gaps) > 3:
            places.append(f"and at {several(len(gaps) - 3, 'more place')}")
        text = f"A window is missing {'; '.join(places)}."
        if self.pieces.any():
            text += " The free energies on the two sides cannot be compared."
        return [f"{text} Add windows there, with a larger force constant if it is a barrier."]


# The linkage of runs that print their bias, and so have no windows.
NO_WINDOWS = Linkage([], [], np.zeros(0, dtype=int))


def _find_seams(windows: Umbrellas, shared: np.ndarray) -> list[Seam]:
    """The seams between all neighbours in one coordinate, or along a spanning tree in two."""
    along = _seams_of_line if len(windows.names) == 1 else _seams_of_plane
    seams = []
    for k, j, frames in along(windows, shared):
        step = wrapped(windows.means[j] - windows.means[k], windows.periods)
        share = min(frames / windows.lengths[[k, j]].min(), 1)
        seams.append(Seam(k, j, windows.means[k] + step / 2, float(share)))
    return seams


def _seams_of_line(windows: Umbrellas, shared: np.ndarray) -> list[tuple[int, int, float]]:
    """Each pair of neighbours, and the frames that all windows share across the place between.

    Two windows share their frames across all places between them: on a circle, the short way.
    """
    period = windows.periods[0]
    means = windows.means[:, 0] % period if period else windows.means[:, 0]
    order = np.argsort(means, kind="stable")
    n = len(order)
    last_window = n - 1  # No seam follows the last window, unless the windows go round a circle.
    if period:
        steps = np.diff(means[order], append=means[order[0]] + period)
        last_window = int(steps.argmax()) if steps.max() > OPEN_ARC * period else -1
    pairs = coo_array(shared)
    first, last = np.argsort(order)[np.array(pairs.coords)]
    ahead = means[pairs.col] - means[pairs.row]
    is_back = np.abs(ahead) > (period / 2 or np.inf)  # The short way passes the period's end.
    # Each pair counts once: from the window where its short way starts, to where that ends.
    frames = pairs.data * ((first < last) != is_back) * (first != last)
    changes = np.bincount(first, frames, n) - np.bincount(last, frames, n)
    across = np.maximum(np.cumsum(changes) + frames[is_back].sum(), 0)
    return [(order[k], order[(k + 1) % n], across[k]) for k in range(n) if k != last_window]


def _seams_of_plane(windows: Umbrellas, shared: np.ndarray) -> list[tuple[int, int, float]]:
    """Each link of a spanning tree, and the frames shared by the two parts that it joins."""
    # The tree takes the links that share most, and crosses a gap by the shortest way.
    costs = np.where(shared > 1e-2, 1 / (1 + shared), 2 + _distances(windows))
    tree = minimum_spanning_tree(np.triu(costs, 1)).tocoo()
    links = csr_array(shared)
    seams = []
    for skipped, (k, j) in enumerate(zip(*tree.coords, strict=True)):
        kept = np.arange(tree.nnz) != skipped
        rest = csr_array((tree.data[kept], (tree.row[kept], tree.col[kept])), tree.shape)
        side = connected_components(rest, directed=False)[1]
        seams.append((k, j, side @ (links @ (1 - side))))
    return seams
