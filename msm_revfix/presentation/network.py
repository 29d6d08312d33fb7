"""Discs on a ring, and labelled arrows between them. Lengths are in points."""

import textwrap
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from msm_revfix.presentation.units import literal

_FONT = 8.5
_LETTER, _LINE = 0.64 * _FONT, 1.3 * _FONT  # generous, so that estimates of text never fall short
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.1, 0.9)
_INK = "#566273"


@dataclass(frozen=True)
class Node:
    name: str
    caption: str
    size: float  # the disc's area, as a share of the largest possible
    colour: Any
    angle: float  # on the ring, in radians


@dataclass(frozen=True)
class Arrow:
    start: int
    end: int
    label: str
    strength: float  # from 0 to 1


def draw_network(ax: Any, nodes: list[Node], arrows: list[Arrow]) -> Any:
    """Labels go to the arrows in their order. One that finds no free place is left out."""
    half = ax.get_position().size * ax.figure.get_size_inches() * 72 / 2
    texts = [f"{_wrapped(node.name)}\n{node.caption}" for node in nodes]
    largest = min(24, 1.3 * half.min() / len(nodes) + 4)
    radii = [max(largest * np.sqrt(node.size), 4) for node in nodes]
    ring = np.maximum(half - np.max([_extent(text) for text in texts], axis=0) - largest - 6, 20)
    outward = np.array([(np.cos(node.angle), np.sin(node.angle)) for node in nodes])
    places = ring * outward
    middle = (places[:, 1].max() + places[:, 1].min()) / 2
    ax.set(xlim=(-half[0], half[0]), ylim=(middle - half[1], middle + half[1]), aspect="equal")
    ax.set_axis_off()
    taken = []
    for node, text, place, radius, way in zip(nodes, texts, places, radii, outward, strict=True):
        ax.add_artist(Circle(place, radius, facecolor=node.colour, lw=0, zorder=3))
        centre = place + way * (radius + 3) + way / np.abs(way).max() * _extent(text) / 2
        taken += [_box(place, np.full(2, 1.8 * radius)), _write(ax, centre, text)]
    pairs = {(arrow.start, arrow.end) for arrow in arrows}
    curves = [_curve(arrow, places, radii, (arrow.end, arrow.start) in pairs) for arrow in arrows]
    lines = np.array([_points(curve, np.linspace(0, 1, 40)) for curve in curves])
    for k, (arrow, curve) in enumerate(zip(arrows, curves, strict=True)):
        ax.add_artist(_patch(curve, arrow.strength))
        others = np.delete(lines, k, axis=0).reshape(-1, 2)
        if (centre := _free_place(curve, _extent(arrow.label), taken, others)) is not None:
            taken.append(_write(ax, centre, arrow.label, on_line=True))
    return ax


def _wrapped(name: str) -> str:
    return textwrap.fill(name, 14, max_lines=2, placeholder="…")


def _extent(text: str) -> np.ndarray:
    lines = text.split("\n")
    return np.array([_LETTER * max(map(len, lines)) + 2, _LINE * len(lines)])


def _box(centre: np.ndarray, extent: np.ndarray) -> Bbox:
    return Bbox([centre - extent / 2, centre + extent / 2])


def _write(ax: Any, centre: np.ndarray, text: str, on_line: bool = False) -> Bbox:
    patch = {"facecolor": "white", "linewidth": 0, "pad": 0.8} if on_line else None
    ax.text(*centre, literal(text), ha="center", va="center", size=_FONT, bbox=patch, zorder=4)
    return _box(centre, _extent(text))


def _curve(arrow: Arrow, places: np.ndarray, radii: list[float], paired: bool) -> np.ndarray:
    """The three control points of a curve from rim to rim, which bows to its left if paired."""
    start, end = places[arrow.start], places[arrow.end]
    along = end - start
    bow = min(0.3, 30 / np.hypot(*along)) * paired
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


def _free_place(
    curve: np.ndarray, extent: np.ndarray, taken: list[Bbox], others: np.ndarray
) -> np.ndarray | None:
    """On the curve or just beside it: clear of all text and discs, and hiding least of the rest."""
    along = curve[2] - curve[0]
    left = np.array([-along[1], along[0]]) / np.hypot(*along)
    beside = left * (np.abs(left) @ extent / 2 + 3)
    shifts = (0, 1, -1) if np.hypot(*along) > 2 * np.abs(left[::-1]) @ extent + 25 else (1, -1)
    centres = np.array(
        [point + k * beside for k, point in product(shifts, _points(curve, np.array(_ALONG)))]
    )
    boxes = np.array([box.get_points() for box in taken])
    low, high = (centres - extent / 2)[:, None], (centres + extent / 2)[:, None]
    blocked = ((low < boxes[:, 1]) & (high > boxes[:, 0])).all(axis=2).any(axis=1)
    # Beside its own line, a label must be well clear of the others to be read as that line's.
    clear = np.repeat(8 * np.abs(shifts), len(_ALONG))[:, None, None]
    hidden = ((low - clear < others) & (high + clear > others)).all(axis=2).sum(axis=1)
    return None if blocked.all() else centres[np.argmin(np.where(blocked, np.inf, hidden))]
