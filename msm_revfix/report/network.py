"""Discs, and labelled arrows between them. Lengths are in points.

Places for the nodes of a small network. A place is a complex number in a box of 1.5 by 1.
"""

import textwrap
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from msm_revfix.core.printing import printable
from msm_revfix.core.units import literal_lines

_FONT = 8.5
_LETTER, _LINE = 0.64 * _FONT, 1.3 * _FONT  # generous, so that estimates of text never fall short
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.1, 0.9)
_INK = "#566273"

_WIDTH = 1.5
_LEVELS = 1j * np.array([0.5, 1, 0, 0.75, 0.25])
_STARTS = 6
Links = list[tuple[int, int]]


@dataclass(frozen=True)
class Node:
    name: str
    caption: str
    size: float  # the disc's area, as a share of the largest possible
    colour: Any
    place: complex  # at any scale: the nodes are stretched to fill the axes


@dataclass(frozen=True)
class Arrow:
    start: int
    end: int
    label: str
    strength: float  # from 0 to 1


def draw_network(ax: Any, nodes: list[Node], arrows: list[Arrow]) -> Any:
    """Labels go to the arrows in their order. One that finds no free place is left out."""
    texts = [f"{_wrapped(node.name)}\n{node.caption}" for node in nodes]
    places, radii = _fill(ax, nodes, np.max([_extent(text) for text in texts], axis=0))
    pairs = {(arrow.start, arrow.end) for arrow in arrows}
    curves = [_curve(arrow, places, radii, (arrow.end, arrow.start) in pairs) for arrow in arrows]
    lines = np.reshape([_points(curve, np.linspace(0, 1, 40)) for curve in curves], (-1, 40, 2))
    taken = [_box(place, np.full(2, 1.8 * r)) for place, r in zip(places, radii, strict=True)]
    halos = places[:, None] + (radii[:, None, None] + 14) * _circle(40)
    for k, text in enumerate(texts):
        ax.add_artist(Circle(places[k], radii[k], facecolor=nodes[k].colour, lw=0, zorder=3))
        centres = _around(places[k], radii[k], _extent(text))
        others = np.concatenate([lines, np.delete(halos, k, axis=0)])
        best = _freest(centres, _extent(text), taken, others, np.full(len(centres), 3))
        taken.append(_write(ax, centres[0] if best is None else best, text))
    for k, (arrow, curve) in enumerate(zip(arrows, curves, strict=True)):
        ax.add_artist(_patch(curve, arrow.strength))
        extent, others = _extent(arrow.label), np.delete(lines, k, axis=0)
        centres, clearances = _along(curve, extent)
        if (best := _freest(centres, extent, taken, others, clearances)) is not None:
            taken.append(_write(ax, best, arrow.label, on_line=True))
    return ax


def _fill(ax: Any, nodes: list[Node], label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make the axes count in points. Returns the centres and the radii of the discs."""
    half = ax.get_position().size * ax.figure.get_size_inches() * 72 / 2
    ax.set(xlim=(-half[0], half[0]), ylim=(-half[1], half[1]), aspect="equal")
    ax.set_axis_off()
    largest = min(24, 1.3 * half.min() / len(nodes) + 4 if len(nodes) > 2 else 24)
    places = np.array([(node.place.real, node.place.imag) for node in nodes])
    low, high = places.min(axis=0), places.max(axis=0)
    places = (2 * places - low - high) / np.maximum(high - low, 0.5)
    radii = np.maximum(largest * np.sqrt([node.size for node in nodes]), 4)
    return places * np.maximum(half - label - largest - 6, 20), radii


def _wrapped(name: str) -> str:
    return textwrap.fill(printable(name), 14, max_lines=2, placeholder="…")


def _extent(text: str) -> np.ndarray:
    lines = text.split("\n")
    return np.array([_LETTER * max(map(len, lines)) + 2, _LINE * len(lines)])


def _box(centre: np.ndarray, extent: np.ndarray) -> Bbox:
    return Bbox([centre - extent / 2, centre + extent / 2])


def _write(ax: Any, centre: np.ndarray, text: str, on_line: bool = False) -> Bbox:
    patch = {"facecolor": "white", "linewidth": 0, "pad": 0.8} if on_line else None
    ax.text(
        *centre, literal_lines(text), ha="center", va="center", size=_FONT, bbox=patch, zorder=4
    )
    return _box(centre, _extent(text))


def _curve(arrow: Arrow, places: np.ndarray, radii: np.ndarray, paired: bool) -> np.ndarray:
    """The three control points of a curve from rim to rim, which bows to its left if paired."""
    start, end = places[arrow.start], places[arrow.end]
    along = end - start
    bow = min(0.25, 26 / np.hypot(*along)) * paired
    control = (start + end) / 2 + bow * np.array([-along[1], along[0]])
    rims = [
        place + (control - place) * (radii[k] + 2) / np.hypot(*(control - place))
        for k, place in ((arrow.start, start), (arrow.end, end))
    ]
    return np.array([rims[0], control, rims[1]])


def _points(curve: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.column_stack([(1 - t) ** 2, 2 * t * (1 - t), t**2]) @ curve


def _patch(curve: np.ndarray, strength: float) -> FancyArrowPatch:
    return FancyArrowPatch(
        path=Path(curve, [Path.MOVETO, Path.CURVE3, Path.CURVE3]),
        arrowstyle="-|>",
        mutation_scale=8 + 5 * strength,
        linewidth=0.6 + 2.8 * strength,
        joinstyle="miter",
        color=_INK,
    )


def _circle(n_points: int) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, n_points, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _around(place: np.ndarray, radius: float, extent: np.ndarray) -> np.ndarray:
    """Centres for a label beside a disc, those that face outwards first."""
    ways = _circle(12)
    ways = ways[np.argsort(-ways @ place, kind="stable")]
    return place + ways * (radius + 3) + ways / np.abs(ways).max(axis=1, keepdims=True) * extent / 2


def _along(curve: np.ndarray, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres for a label on a curve or beside it, and how clear of other lines each must be."""
    along = curve[2] - curve[0]
    left = np.array([-along[1], along[0]]) / np.hypot(*along)
    beside = left * (np.abs(left) @ extent / 2 + 3)
    shifts = (0, 1, -1) if np.hypot(*along) > np.abs(left[::-1]) @ extent + 45 else (1, -1)
    points = _points(curve, np.array(_ALONG))
    centres = np.array([point + k * beside for k, point in product(shifts, points)])
    return centres, np.repeat(8 * np.abs(shifts), len(_ALONG))


def _freest(
    centres: np.ndarray, extent: np.ndarray, taken: list[Bbox], lines: np.ndarray, clear: np.ndarray
) -> np.ndarray | None:
    """The first centre that is off all text and discs, and has least of the lines near it."""
    boxes, points = np.array([box.get_points() for box in taken]), lines.reshape(-1, 2)
    low, high = (centres - extent / 2)[:, None], (centres + extent / 2)[:, None]
    blocked = ((low < boxes[:, 1]) & (high > boxes[:, 0])).all(axis=2).any(axis=1)
    margin = clear[:, None, None]
    near = ((low - margin < points) & (high + margin > points)).all(axis=2).sum(axis=1)
    return None if blocked.all() else centres[np.argmin(np.where(blocked, np.inf, near))]


def free_layout(n: int, links: Links) -> np.ndarray:
    """A ring for few nodes or very many, and else the tidiest arrangement found on a grid."""
    ring = np.exp(1j * np.pi * (1.5 - (2 * np.arange(n) + 1) / n))
    if not 4 <= n <= 12 or not links:
        return ring
    if n == 4:
        return _tidiest([ring] * n, links, room=1)
    side = int(np.ceil(np.sqrt(n))) * 2 - 1
    grid = np.linspace(0, _WIDTH, side)[:, None] + 1j * np.linspace(0, 1, side - 2)
    return _tidiest([grid.ravel()] * n, links, room=1.45 / np.sqrt(n))


def layout_in_order(n: int, links: Links) -> np.ndarray:
    """From left to right in the order of the nodes, each at the height that is tidiest."""
    choices = [x + _LEVELS for x in np.linspace(0, _WIDTH, n)]
    choices[0], choices[-1] = choices[0][:1], choices[-1][:1]
    return _tidiest(choices, links, room=1.4 / np.sqrt(n + 2))


def _tidiest(choices: list[np.ndarray], links: Links, room: float) -> np.ndarray:
    """Move or swap one node at a time to its best place, from a few fixed starts."""
    rng, ends, found = np.random.default_rng(0), np.array(links, dtype=int).reshape(-1, 2).T, []
    for _ in range(_STARTS):
        places, best, before = np.array([rng.choice(own) for own in choices]), 1e300, np.inf
        while best < before - 1e-9:
            before = best
            for k, own in enumerate(choices):
                trials = np.where(places == own[:, None], places[k], places)
                trials[:, k] = own
                costs = _untidiness(trials, ends, room)
                places, best = trials[np.argmin(costs)], costs.min()
        found.append((best, places))
    return min(found, key=lambda pair: pair[0])[1]


def _untidiness(places: np.ndarray, ends: np.ndarray, room: float) -> np.ndarray:
    """Of each row of places: long links, crowded nodes, links that graze nodes, and crossings."""
    n, start = places.shape[1], places[:, ends[0], None]
    along = places[:, ends[1], None] - start + 1e-9
    apart = np.abs(places[:, :, None] - places[:, None]) + room * np.eye(n)
    seen = (places[:, None] - start) / along  # each node, where the link runs from 0 to 1
    gap = np.abs((seen - seen.real.clip(0, 1)) * along)
    other = (ends[:, :, None] != np.arange(n)).all(axis=0)
    parts = seen.imag[:, :, ends[0]] * seen.imag[:, :, ends[1]] < -1e-6
    costs = (
        np.abs(along) ** 2,
        20 * np.maximum(1 - apart / room, 0) ** 2,
        10 * other * np.maximum(1 - gap / (0.6 * room), 0) ** 2,
        (parts & parts.transpose(0, 2, 1)),
    )
    return np.sum([cost.sum(axis=(1, 2)) for cost in costs], axis=0)
