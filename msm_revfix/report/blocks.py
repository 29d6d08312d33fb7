"""What a page is made of. All text stays text, whoever wrote it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.printing import rounded
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.report.verdict import Verdict

Columns = dict[str, Any]
BARE = (0.02, 0.02, 0.02, 0.02)  # the margins of a picture without axes


@dataclass(frozen=True)
class Part:
    """A stretch of the page. Parts are sorted by `place`, and the verdict has place 0.

    A block is a sentence as a `str`, a `Table`, or an object of a class below. None is left out.
    """

    place: int
    heading: str
    blocks: Sequence[Any]
    in_notebook: bool = False


@dataclass(frozen=True)
class Note:
    text: str


@dataclass(frozen=True)
class Sentence:
    """Text in pieces, of which the second, the fourth and so on are bold."""

    pieces: Sequence[str]


@dataclass(frozen=True)
class Row:
    """Side by side, as far as there is room."""

    blocks: Sequence[Any]


@dataclass(frozen=True)
class Folded:
    summary: str
    blocks: Sequence[Any]


@dataclass(frozen=True)
class Tiles:
    """Each has a title, a figure, and lines below that."""

    tiles: Sequence[Sequence[str]]


@dataclass(frozen=True)
class VerdictBox:
    verdict: Verdict
    lead: Sentence | None


@dataclass(frozen=True)
class Picture:
    """What `draw(ax)` makes, and the `numbers` in it. Sizes are in inches.

    Fixed margins (left, bottom, right, top) save the second pass that automatic layout takes.
    """

    name: str
    description: str
    draw: Callable[[Any], Any]
    numbers: Columns
    size: tuple[float, float] = (4.6, 3.4)
    margins: tuple[float, float, float, float] | None = (0.78, 0.5, 0.25, 0.3)


def pictures_in(blocks: Iterable[Any]) -> Iterator[Picture]:
    for block in blocks:
        if isinstance(block, Picture):
            yield block
        yield from pictures_in(getattr(block, "blocks", ()))


def network_size(n_nodes: int) -> tuple[float, float]:
    return (4.6, 1.3) if n_nodes <= 2 else (4.6, 3.4) if n_nodes <= 4 else (7.2, 5.4)


def in_words(unit: str, *values: float, is_rate: bool = False) -> tuple[str, str]:
    """A time or a rate with its unit, and the words for the interval that its ends give."""
    factor, unit = suited(unit, 1 / values[0] if is_rate else values[0])
    factor, unit = (1 / factor, FrameTime(unit=unit).per) if is_rate else (factor, unit)
    value, *ends = (rounded(number * factor) for number in values)
    if len(values) == 1 or np.isnan(values[1]):
        return f"{value} {unit}", ""
    reach = f"{ends[0]} to {ends[1]} {unit}"
    reach = f"from {ends[0]} {unit}, with no upper end" if values[2] == np.inf else reach
    return f"{value} {unit}", f" (95% interval {reach})"
