"""Pictures of small networks: discs, labelled arrows between them, and a tidy layout.

A layout gives each node a place, which is a complex number in a box of 1.5 by 1. In the drawing,
lengths are in points. The size of text is estimated, as measuring it would need a renderer.
"""

import textwrap
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path
from scipy.sparse import csr_array
from scipy.sparse.csgraph import depth_first_order

from msm_revfix.core.printing import printable
from msm_revfix.core.units import literal_lines

# The size of all labels, slightly below that of the other figures' text.
_FONT = 8.5
# The width of a letter and the height of a line. They are generous, so that no label is larger.
_LETTER = 0.64 * _FONT
_LINE = 1.3 * _FONT
# Where along an arrow its label may go, from the best place to the worst.
_ALONG = np.array([0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.1, 0.9])
# The colour of the arrows, a grey that differs from the colours of the discs.
_INK = "#566273"
# The width of a layout whose height is 1, which is about the shape of a figure.
_WIDTH = 1.5
# The heights that a node may have in a layout from left to right.
_HEIGHTS = 1j * np.array([0.5, 1, 0, 0.75, 0.25])
# The search for a layout is local, so it is repeated from so many starts. More take longer.
_STARTS = 6
# The most nodes whose layout is searched for. For 16, that takes half a second.
_MOST_ON_GRID = 16

Links = list[tuple[int, int]]


@dataclass(frozen=True)
class Node:
    """A disc, with its name and a caption beside it."""

    name: str
    caption: str
    size: float  # the disc's area, as a share of the largest possible
    colour: Any
    place: complex  # at any scale: the nodes are stretched to fill the axes


@dataclass(frozen=True)
class Arrow:
    """An arrow between two nodes, which are given by their positions in the list."""

    start: int
    end: int
    label: str
    strength: float  # from 0 to 1


def draw_network(ax: Any, nodes: list[Node], arrows: list[Arrow]) -> Any:
    """Labels go to the arrows in their order. One that finds no free place is left out."""
    names = (textwrap.fill(printable(n.name), 14, max_lines=2, placeholder="…") for n in nodes)
    texts = [f"{name}\n{node.caption}" for name, node in zip(names, nodes, strict=True)]
    extents = list(map(_extent, texts))
    places, radii = _fill(ax, nodes, np.max(extents, axis=0))
    pairs = {(arrow.start, arrow.end) for arrow in arrows}
    curves = [_curve(arrow, places, radii, (arrow.end, arrow.start) in pairs) for arrow in arrows]
    # No label may overlap a box that is `taken`, which is given by its centre and its half size.
    # Labels also avoid the points on the arrows, and the names avoid a halo around other discs.
    taken = [(place, np.full(2, 0.9 * r)) for place, r in zip(places, radii, strict=True)]
    lines = np.reshape([_points(curve, np.linspace(0, 1, 40)) for curve in curves], (-1, 40, 2))
    halos = places[:, None] + (radii[:, None, None] + 14) * _circle(40)

    def write(centre: np.ndarray, text: str, box: dict | None = None) -> None:
        shown = literal_lines(text)
        ax.text(*centre, shown, ha="center", va="center", size=_FONT, bbox=box, zorder=4)
        taken.append((centre, _extent(text) / 2))

    for k, node in enumerate(nodes):
        ax.add_artist(Circle(places[k], radii[k], facecolor=node.colour, lw=0, zorder=3))
        centres = _around(places[k], radii[k], extents[k])
        others = np.concatenate([lines, np.delete(halos, k, axis=0)])
        best = _freest(centres, extents[k], taken, others, 3)
        write(centres[0] if best is None else best, texts[k])
    for k, arrow in enumerate(arrows):
        patch = FancyArrowPatch(
            path=Path(curves[k], [Path.MOVETO, Path.CURVE3, Path.CURVE3]),
            arrowstyle="-|>",
            mutation_scale=8 + 5 * arrow.strength,
            linewidth=0.6 + 2.8 * arrow.strength,
            joinstyle="miter",
            color=_INK,
        )
        ax.add_artist(patch)
        extent = _extent(arrow.label)
        centres, clearances = _along(curves[k], extent)
        best = _freest(centres, extent, taken, np.delete(lines, k, axis=0), clearances)
        if best is not None:
            write(best, arrow.label, {"facecolor": "white", "linewidth": 0, "pad": 0.8})
    return ax


def _fill(ax: Any, nodes: list[Node], label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make the axes count in points. Returns the centres and the radii of the discs."""
    half = ax.get_position().size * ax.figure.get_size_inches() * 72 / 2
    ax.set(xlim=(-half[0], half[0]), ylim=(-half[1], half[1]), aspect="equal")
    ax.set_axis_off()
    largest = min(24, 1.3 * half.min() / len(nodes) + 4 if len(nodes) > 2 else 24)
    places = np.array([(node.place.real, node.place.imag) for node in nodes])
    low = places.min(axis=0)
    high = places.max(axis=0)
    places = (2 * places - low - high) / np.maximum(high - low, 0.5)
    radii = np.maximum(largest * np.sqrt([node.size for node in nodes]), 4)
    return places * np.maximum(half - label - largest - 6, 20), radii


def _extent(text: str) -> np.ndarray:
    """The width and the height of a label."""
    lines = text.split("\n")
    return np.array([_LETTER * max(map(len, lines)) + 2, _LINE * len(lines)])


def _curve(arrow: Arrow, places: np.ndarray, radii: np.ndarray, paired: bool) -> np.ndarray:
    """The three control points of a curve from rim to rim, which bows to its left if paired."""
    start = places[arrow.start]
    end = places[arrow.end]
    along = end - start
    bow = min(0.25, 26 / np.hypot(*along)) if paired else 0
    control = (start + end) / 2 + bow * np.array([-along[1], along[0]])

    def on_rim(k: int) -> np.ndarray:
        outwards = control - places[k]
        return places[k] + outwards * (radii[k] + 2) / np.hypot(*outwards)

    return np.array([on_rim(arrow.start), control, on_rim(arrow.end)])


def _points(curve: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Points on a quadratic Bezier curve, for `t` from 0 to 1."""
    return np.column_stack([(1 - t) ** 2, 2 * t * (1 - t), t**2]) @ curve


def _circle(n_points: int) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, n_points, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _around(place: np.ndarray, radius: float, extent: np.ndarray) -> np.ndarray:
    """Centres for a label beside a disc, those that face outwards first."""
    ways = _circle(12)
    ways = ways[np.argsort(-ways @ place, kind="stable")]
    return place + ways * (radius + 3) + ways / abs(ways).max(axis=1, keepdims=True) * extent / 2


def _along(curve: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres for a label on a curve or beside it, and how clear of other lines each must be."""
    along = curve[2] - curve[0]
    left = np.array([-along[1], along[0]]) / np.hypot(*along)
    beside = left * (abs(left) @ extent / 2 + 3)
    has_room_on_line = np.hypot(*along) > abs(left[::-1]) @ extent + 45
    shifts = (0, 1, -1) if has_room_on_line else (1, -1)
    centres = [point + k * beside for k, point in product(shifts, _points(curve, _ALONG))]
    return np.array(centres), np.repeat(8 * np.abs(shifts), len(_ALONG))


def _freest(
    centres: np.ndarray, extent: np.ndarray, taken: list, lines: np.ndarray, clearance: Any
) -> np.ndarray | None:
    """The first centre whose label is off all that is taken, and near the fewest line points."""
    middles, halves = np.swapaxes(taken, 0, 1)
    blocked = (abs(centres[:, None] - middles) < extent / 2 + halves).all(axis=2).any(axis=1)
    reach = extent / 2 + np.reshape(clearance, (-1, 1, 1))
    near = (abs(centres[:, None] - lines.reshape(-1, 2)) < reach).all(axis=2).sum(axis=1)
    return None if blocked.all() else centres[np.where(blocked, np.inf, near).argmin()]


def free_layout(n: int, links: Links) -> np.ndarray:
    """A ring for few nodes or very many, and else the tidiest arrangement found on a grid.

    The first links should be those of a spanning tree.
    """
    ring = np.exp(1j * np.pi * (1.5 - (2 * np.arange(n) + 1) / n))
    if n < 4 or not links:
        return ring
    if n > _MOST_ON_GRID:
        # No two links of a tree cross if its nodes are on the ring in the order of this search.
        tree = csr_array((np.ones(len(links[: n - 1])), np.transpose(links[: n - 1])), (n, n))
        order = depth_first_order(tree, links[0][0], directed=False)[0]
        return ring[np.argsort([*order, *np.setdiff1d(range(n), order)])]
    if n == 4:
        return _tidiest([ring] * n, links, room=1)
    side = int(np.ceil(np.sqrt(n))) * 2 - 1
    grid = np.linspace(0, _WIDTH, side)[:, None] + 1j * np.linspace(0, 1, side - 2)
    return _tidiest([grid.ravel()] * n, links, room=1.45 / np.sqrt(n))


def layout_in_order(n: int, links: Links) -> np.ndarray:
    """From left to right in the order of the nodes, each at the height that is tidiest."""
    choices = [x + _HEIGHTS for x in np.linspace(0, _WIDTH, n)]
    for k in (0, -1):  # the first and the last node stay at half height
        choices[k] = choices[k][:1]
    return _tidiest(choices, links, room=1.4 / np.sqrt(n + 2))


def _tidiest(choices: list[np.ndarray], links: Links, room: float) -> np.ndarray:
    """Move or swap one node at a time to the best of its `choices`, from a few fixed starts.

    `room` is the distance that nodes should keep from each other.
    """
    rng = np.random.default_rng(0)
    starts, ends = np.array(links, dtype=int).reshape(-1, 2).T
    found = []
    for _ in range(_STARTS):
        places = np.array([rng.choice(own) for own in choices])
        cost = 1e300
        before = np.inf
        while cost < before - 1e-9:
            before = cost
            for k, own in enumerate(choices):
                trials = np.where(places == own[:, None], places[k], places)
                trials[:, k] = own
                costs = _untidiness(trials, starts, ends, room)
                places = trials[costs.argmin()]
                cost = costs.min()
        found.append((cost, places))
    return min(found, key=lambda pair: pair[0])[1]


def _untidiness(places: np.ndarray, starts: Any, ends: Any, room: float) -> np.ndarray:
    """The cost of each row of places, for links from the nodes `starts` to the nodes `ends`."""
    nodes = np.arange(places.shape[1])
    start = places[:, starts, None]
    along = places[:, ends, None] - start + 1e-9
    lengths = abs(along) ** 2

    apart = abs(places[:, :, None] - places[:, None]) + room * np.eye(len(nodes))
    crowding = 20 * np.maximum(1 - apart / room, 0) ** 2

    seen = (places[:, None] - start) / along  # each node, where the link runs from 0 to 1
    gap = abs((seen - seen.real.clip(0, 1)) * along)
    is_other = (starts[:, None] != nodes) & (ends[:, None] != nodes)
    grazing = 10 * is_other * np.maximum(1 - gap / (0.6 * room), 0) ** 2

    # Two links cross if each has the nodes of the other on opposite sides.
    separates = seen.imag[..., starts] * seen.imag[..., ends] < -1e-6
    crossings = separates & separates.swapaxes(1, 2)
    costs = [cost.sum(axis=(1, 2)) for cost in (lengths, crowding, grazing, crossings)]
    return np.sum(costs, axis=0)
