"""How results are shown: numbers as text, tables for a terminal or a page, and JSON."""

import html
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

# The characters that a number and its interval can take. A wider column must hold prose.
_WIDEST_NUMBER = 36


def printable(text: str) -> str:
    """Replace white space by spaces, and by "?" what XML, a font or a terminal cannot take."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def cell(value: Any) -> str:
    """A value as a table shows it: with four significant digits, and NaN as a dash."""
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value}"
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def rounded(value: float) -> str:
    """Three significant digits, for pictures and sentences."""
    return cell(float(f"{value:.3g}"))


def change_in_words(change: float) -> str:
    """A relative change, such as "by +3.1%" or "by a factor of 4.2"."""
    if not abs(change) < 99:
        return "by a factor of over 100"
    return f"by {change:+.1%}" if change < 1 else f"by a factor of {1 + change:.1f}"


def percent(share: float) -> str:
    """A share as a percentage, with two significant digits if it is below 1%."""
    return f"{share:.1%}" if share >= 0.00995 else f"{100 * share:.2g}%"


def bracketed(show: Callable[[float], str], value: float, low: float, high: float) -> str:
    """A value and its interval, as in "2 [1, 3]", or the value alone if it has none."""
    return show(value) if np.isnan(low) else f"{show(value)} [{show(low)}, {show(high)}]"


def with_interval(value: float, low: float, high: float) -> str:
    return bracketed(cell, value, low, high)


def as_json(value: Any) -> Any:
    """Plain lists, dicts and numbers, in which NaN and infinity have become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if hasattr(value, "tocoo"):  # a sparse matrix
        at = value.tocoo()
        value = {"shape": at.shape, "rows": at.row, "columns": at.col, "values": at.data}
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def several(number: int, noun: str) -> str:
    """A number with its noun, such as "1 run" or "2,000 runs"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(items: Any, most: int = 10) -> str:
    """The first few items of a sequence, with commas between."""
    text = ", ".join(map(str, items[:most]))
    if len(items) > most:
        text += f" and {len(items) - most:,} more"
    return text


@dataclass(frozen=True)
class Table:
    """Rows of values under a header, to print or to show on a page.

    Attributes:
        notes: lines below the table.
        lead: lines above it.
        ends_in_words: whether the last column is prose, which a page aligns to the left.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    lead: Sequence[str] = ()
    ends_in_words: bool = False

    @property
    def cells(self) -> list[list[str]]:
        return [[cell(value) for value in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(map(printable, self.header)), *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        # Numbers are aligned to the right. The first column and any prose are aligned to the left.
        pads = [str.rjust if k and w <= _WIDEST_NUMBER else str.ljust for k, w in enumerate(widths)]
        text = [
            "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
            for row in lines
        ]
        return "\n".join([*self.lead, *text, *self.notes])

    def html(self) -> str:
        header = _elements("th", self.header)
        body = "".join(f"<tr>{_elements('td', cells)}</tr>" for cells in self.cells)
        # The classes keep Jupyter from reading dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{_elements("p", self.lead)}'
            f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"
            f"{_elements('p', self.notes)}</div>"
        )


def _elements(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)


class Tabulated:
    """A result that prints as a table, and shows as one in Jupyter."""

    def _table(self) -> Table:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result in a form that JSON can hold.

        Returns:
            Its attributes as plain values, with None for what is missing or infinite. A sparse
            matrix becomes its `shape`, `rows`, `columns` and `values`.
        """
        return as_json(self._attributes())

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()
