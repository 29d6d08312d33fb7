"""Whether umbrella windows are what their list says, and whether they overlap."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from msm_revfix.biased.umbrellas import Umbrellas, wrapped
from msm_revfix.core.messages import option
from msm_revfix.core.printing import listed, rounded, several

_LEAST_OVERLAP = 0.03  # the usual rule, of Klimovich, Shirts and Mobley (2015)
_LINKED = 0.5  # shared frames, below which the offset of two windows is unknown
_FAR = 10  # standard deviations of a window's frames, between their mean and its centre
WRONG_SCALE = 1.5  # of all force constants
_ODD_SPREAD = 3.5  # of one window's force constant, beside those of its neighbours
_N_NEIGHBOURS = 4
OPEN_ARC = 0.4  # of the period: data that leave out so much in one stretch do not go round
_RADIAN = np.degrees(1) ** 2


def window_warnings(windows: Umbrellas, linkage: "Linkage") -> list[str]:
    """A wrong centre or a wrong unit upsets all later checks, which are then left out."""
    return (
        _far_from_centres(windows)
        or _wrong_scale(windows)
        or _odd_spreads(windows) + linkage.warnings(windows)
    )


def _far_from_centres(windows: Umbrellas) -> list[str]:
    offsets = np.abs(windows.means - windows.centres)
    is_far = (offsets > _FAR * windows.spreads) & (windows.stiffness > 0)
    if not is_far.any():
        return []
    k, axis = np.argwhere(is_far)[0]
    n_more = int(is_far.any(axis=1).sum()) - 1
    return [
        f"The frames of {windows.sources[k]} lie at {windows.names[axis]} = "
        f"{windows.means[k, axis]:.4g}, far from its centre at {windows.centres[k, axis]:.4g}"
        + f", and so do those of {several(n_more, 'other window')}"
        * bool(n_more)
        + f". Check the centres and their unit, whether {option('periodic')} is needed, and that "
        f"this is the right column ({option('restrained')})."
    ]


def apparent_scales(windows: Umbrellas) -> np.ndarray:
    """For each coordinate, the force constants that the frames show over those that were given.

    A window's spread alone also holds the curvature of the free energy. But take the difference
    `u` of two neighbours' biases. If the true one is `s u`, its mean differs between the two
    windows by `s` times its variance, whatever the free energy is. This is the median `s`.
    """
    ratios: list[list[float]] = [[] for _ in windows.names]
    width = np.maximum(np.median(windows.spreads, axis=0), 1e-300)
    for k in range(len(windows)):
        steps = np.abs(wrapped(windows.centres - windows.centres[k], windows.periods)) / width
        lengths = np.linalg.norm(steps, axis=1)
        for axis, found in enumerate(ratios):
            along = np.flatnonzero((steps[:, axis] > 0.9 * lengths) & (lengths > 0.3))
            if len(along):
                pair = np.array([k, along[lengths[along].argmin()]])
                here, there = (np.diff(windows.bias(j, pair), axis=0) for j in pair.tolist())
                if variance := (here.var() + there.var()) / 2:
                    found.append((here.mean() - there.mean()) / variance)
    return np.array([np.median(found) if len(found) > 2 else np.nan for found in ratios])


def _spread_scales(windows: Umbrellas) -> np.ndarray:
    """The same for each window from its spread alone; NaN where it does not restrain."""
    products = windows.stiffness * windows.spreads**2
    return np.divide(1, products, np.full(products.shape, np.nan), where=products > 0)


def frame_scales(windows: Umbrellas) -> list[tuple[float, float]]:
    """For each coordinate, its apparent scale and the factor to which that is known."""
    pairs = zip(apparent_scales(windows).tolist(), _spread_scales(windows).T, strict=True)
    return [
        (scale, WRONG_SCALE)
        if scale > 0 or np.isnan(own).all()
        else (float(np.nanmedian(own)), _ODD_SPREAD)
        for scale, own in pairs
    ]


def _wrong_scale(windows: Umbrellas) -> list[str]:
    unit = option("bias_unit")
    advice = f"Check {unit}, the temperature, and that they are per the series' unit squared."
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
    """Neighbours have much the same curvature, so one window that stands out is suspect."""
    if len(windows) <= _N_NEIGHBOURS:
        return []
    own = np.nan_to_num(_spread_scales(windows), nan=1)
    apart = _distances(windows)
    np.fill_diagonal(apart, np.inf)
    near = np.argpartition(apart, _N_NEIGHBOURS - 1, axis=1)[:, :_N_NEIGHBOURS]
    narrow = own > _ODD_SPREAD * np.maximum(np.median(own[near], axis=1), 1)
    wide = own * _ODD_SPREAD < np.minimum(np.median(own[near], axis=1), 1)
    found = []
    for is_odd, how, otherwise in (
        (narrow, "less", "lies in a narrow well"),
        (wide, "more", "is too weak to stay on a barrier"),
    ):
        if len(odd := np.flatnonzero(is_odd.any(axis=1))):
            names = listed([windows.sources[k] for k in odd], 3)
            found.append(
                f"{names}: the frames spread far {how} than the force constant implies. Check "
                f"that constant, unless the window {otherwise}."
            )
    return found


def _distances(windows: Umbrellas) -> np.ndarray:
    """Between the windows' means, in units of their usual spread."""
    steps = wrapped(windows.means[:, None] - windows.means, windows.periods)
    return np.linalg.norm(steps / np.maximum(np.median(windows.spreads, axis=0), 1e-300), axis=2)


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

    names: list[str] = field(default_factory=list)
    seams: list[Seam] = field(default_factory=list)
    pieces: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    @classmethod
    def of(cls, windows: Umbrellas, overlap: csr_array) -> "Linkage":
        shared = overlap.toarray() * windows.lengths[:, None]
        pieces = connected_components(csr_array(shared >= _LINKED), directed=False)[1]
        return cls(windows.names, _find_seams(windows, shared), pieces)

    @property
    def least(self) -> float:
        return min((seam.overlap for seam in self.seams), default=np.nan)

    @property
    def gaps(self) -> list[Seam]:
        return [
            seam
            for seam in self.seams
            if seam.overlap < _LEAST_OVERLAP or self.pieces[seam.first] != self.pieces[seam.second]
        ]

    def warnings(self, windows: Umbrellas) -> list[str]:
        if not (gaps := self.gaps):
            return []
        places = [
            f"at {windows.place(gap.point)}, between {windows.sources[gap.first]} and "
            f"{windows.sources[gap.second]} (overlap {gap.overlap:.2g})"
            for gap in gaps[:3]
        ]
        more = f"; and at {several(len(gaps) - 3, 'more place')}" * (len(gaps) > 3)
        cut = " The free energies on the two sides cannot be compared." * bool(self.pieces.any())
        return [
            f"A window is missing {'; '.join(places)}{more}.{cut} Add windows there, with a "
            "larger force constant if it is a barrier."
        ]


def _find_seams(windows: Umbrellas, shared: np.ndarray) -> list[Seam]:
    """In one coordinate every place between neighbours; in two, those of a spanning tree."""
    along = _seams_of_line if len(windows.names) == 1 else _seams_of_plane
    seams = []
    for k, j, frames in along(windows, shared):
        step = wrapped(windows.means[j] - windows.means[k], windows.periods)
        share = min(frames / windows.lengths[[k, j]].min(), 1)
        seams.append(Seam(k, j, windows.means[k] + step / 2, float(share)))
    return seams


def _seams_of_line(windows: Umbrellas, shared: np.ndarray) -> list[tuple[int, int, float]]:
    """Two windows share their frames across all places between them: on a circle, the short way."""
    (period,), means = windows.periods, windows.means[:, 0]
    means = means % period if period else means
    order = np.argsort(means, kind="stable")
    steps = np.diff(means[order], append=means[order[0]] + period)
    is_round = period > 0 and steps.max() <= OPEN_ARC * period
    end = -1 if is_round else steps.argmax() if period else len(order) - 1
    n, pairs = len(order), coo_array(shared)
    first, last = (np.argsort(order)[ends] for ends in pairs.coords)
    ahead = means[pairs.col] - means[pairs.row]
    is_back = np.abs(ahead) > (period / 2 or np.inf)  # the short way is past the last window
    frames = pairs.data * ((first < last) != is_back) * (first != last)
    changes = np.bincount(first, frames, n) - np.bincount(last, frames, n)
    across = np.maximum(np.cumsum(changes) + frames[is_back].sum(), 0)
    return [(order[k], order[(k + 1) % n], across[k]) for k in range(n) if k != end]


def _seams_of_plane(windows: Umbrellas, shared: np.ndarray) -> list[tuple[int, int, float]]:
    """Each link of the tree stands for all the overlap between the two parts that it joins."""
    distances = _distances(windows)
    costs = np.where(shared > 1e-2, 1 / (1 + shared), 2 + distances)
    tree = minimum_spanning_tree(np.triu(costs, 1)).tocoo()
    seams, links = [], csr_array(shared)
    for skipped, (k, j) in enumerate(zip(tree.row.tolist(), tree.col.tolist(), strict=True)):
        kept = np.arange(tree.nnz) != skipped
        rest = csr_array((tree.data[kept], (tree.row[kept], tree.col[kept])), tree.shape)
        side = connected_components(rest, directed=False)[1].astype(float)
        seams.append((k, j, float(side @ (links @ (1 - side)))))
    return seams
