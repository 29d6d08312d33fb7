"""The blocks that a page of the report is made of. `page.html` lays out each kind.

Their text is always escaped, so a name from the user's files is never read as markup.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_revfix.core.printing import rounded
from msm_revfix.core.units import FrameTime, suited
from msm_revfix.report.verdict import Verdict

# The numbers behind a picture, by the names of their columns in its CSV file.
Columns = dict[str, Any]
# The margins in inches of a picture without axes.
BARE = (0.02, 0.02, 0.02, 0.02)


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
    """A paragraph in small print."""

    text: str


@dataclass(frozen=True)
class Sentence:
    """Text in pieces, of which the second, the fourth and so on are bold."""

    pieces: Sequence[str]


@dataclass(frozen=True)
class Row:
    """Blocks that stand side by side, as far as there is room."""

    blocks: Sequence[Any]


@dataclass(frozen=True)
class Folded:
    """Blocks that are hidden until the reader clicks on the summary."""

    summary: str
    blocks: Sequence[Any]


@dataclass(frozen=True)
class Tiles:
    """A row of boxes, each of which has a title, a figure, and lines below that."""

    tiles: Sequence[Sequence[str]]


@dataclass(frozen=True)
class VerdictBox:
    """The verdict with its checks, and a sentence with the main result."""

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
    """The pictures among some parts or blocks, at any depth."""
    for block in blocks:
        if isinstance(block, Picture):
            yield block
        yield from pictures_in(getattr(block, "blocks", ()))


def network_size(n_nodes: int) -> tuple[float, float]:
    """The size in inches that leaves a network room for its labels."""
    if n_nodes <= 2:
        return 4.6, 1.3
    if n_nodes <= 4:
        return 4.6, 3.4
    return (7.2, 5.4) if n_nodes <= 10 else (9, 7.5)


def briefly(unit: str, factor: float, value: float, low: float, high: float) -> str:
    """Words such as "2 ns (1 to 3)", for numbers that `factor` converts to `unit`."""
    interval = "" if np.isnan(low) else f" ({rounded(low * factor)} to {rounded(high * factor)})"
    return f"{rounded(value * factor)} {unit}{interval}"


def in_words(
    unit: str, value: float, low: float = np.nan, high: float = np.nan, is_rate: bool = False
) -> tuple[str, str]:
    """A time or a rate in a unit that suits it, and the words for its interval, if it has one."""
    factor, unit = suited(unit, 1 / value if is_rate else value)
    if is_rate:
        factor = 1 / factor
        unit = FrameTime(unit=unit).per
    if np.isnan(low):
        interval = ""
    elif high == np.inf:
        interval = f" (95% interval from {rounded(low * factor)} {unit}, with no upper end)"
    else:
        interval = f" (95% interval {rounded(low * factor)} to {rounded(high * factor)} {unit})"
    return f"{rounded(value * factor)} {unit}", interval
