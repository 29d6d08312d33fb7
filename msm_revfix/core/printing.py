"""Results as tables of text."""

import html
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

_WIDEST_NUMBER = 36  # characters, with its interval


def printable(text: str) -> str:
    """With a space for any white space, and "?" for what XML, a font or a terminal cannot take."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def cell(value: Any) -> str:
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
    return f"{share:.1%}" if share >= 0.00995 else f"{100 * share:.2g}%"


def bracketed(show: Callable[[float], str], value: float, low: float, high: float) -> str:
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
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(items: Any, most: int = 10) -> str:
    """The first few items of a sequence, with commas between."""
    more = f" and {len(items) - most:,} more" * (len(items) > most)
    return ", ".join(map(str, items[:most])) + more


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    lead: Sequence[str] = ()  # lines above the table
    ends_in_words: bool = False  # on a page, the last column is then set to the left

    @property
    def cells(self) -> list[list[str]]:
        return [[cell(value) for value in row] for row in self.rows]

    def __str__(self) -> str:
        lines = [list(map(printable, self.header)), *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        # Numbers are aligned to the right, but far from their names they cannot be followed.
        pads = [str.rjust if k and w <= _WIDEST_NUMBER else str.ljust for k, w in enumerate(widths)]
        text = [
            "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)).rstrip()
            for row in lines
        ]
        return "\n".join([*self.lead, *text, *self.notes])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(_element(tag, c) for c in cells) + "</tr>"

        body = "".join(row("td", cells) for cells in self.cells)
        lead, notes = ("".join(_element("p", t) for t in part) for part in (self.lead, self.notes))
        table = f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{lead}{table}{notes}</div>'


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(printable(text))}</{tag}>"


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
