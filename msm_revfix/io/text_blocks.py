"""The data lines of a text table, a block at a time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import repeat
from operator import itemgetter
from typing import Literal, TextIO

import numpy as np

from msm_revfix.io.delimited import Line, content_lines, looks_grouped, split_fields, to_numbers
from msm_revfix.io.headers import comment_names, plumed_fields
from msm_revfix.io.short_numbers import parse_short_numbers
from msm_revfix.io.text_layout import COMMENTS, END_OF_SET, Layout, count_cells

Mark = Literal["set", "header"]  # what stands between two data lines
_BLOCK_CHARACTERS = 1 << 16
_BLOCKS_BEFORE_COMPILING = 4  # a small file is not worth it
_WORD_CODES = -(2.0**52)  # and down from there, where no run's number lies


@dataclass(frozen=True)
class Block:
    """Consecutive data lines: `numbers` if every cell is a plain number, else `cells`."""

    lines: Sequence[int]
    mark: Mark | None
    numbers: np.ndarray | None = None
    cells: Sequence[list[str]] = ()

    def strict(self, columns: list[int]) -> np.ndarray:
        """These columns, which must hold numbers."""
        if self.numbers is not None:
            return self.numbers[:, columns]
        return np.column_stack([self._strict_column(column) for column in columns])

    def lenient(self, column: int, codes: dict[str, float] | None = None) -> np.ndarray:
        """A column with NaN in its empty cells. Words are NaN too, or take a number in `codes`."""
        if self.numbers is not None:
            return self.numbers[:, column].copy()
        fields = list(map(itemgetter(column), self.cells))
        with suppress(ValueError):
            return to_numbers(fields, ()) if "," in "".join(fields) else _plain_column(fields)
        values = {field: _number_or_code(field.strip(), codes) for field in dict.fromkeys(fields)}
        return np.fromiter(map(values.get, fields), float, len(fields))

    def all_lenient(self) -> np.ndarray:
        if self.numbers is not None:
            return self.numbers
        return np.column_stack([self.lenient(k) for k in range(len(self.cells[0]))])

    def _strict_column(self, column: int) -> np.ndarray:
        fields = list(map(itemgetter(column), self.cells))
        with suppress(ValueError):
            return _plain_column(fields)
        fields = list(map(str.strip, fields))
        marked = [k for k, field in enumerate(fields) if "," in field]
        if 0 < len(marked) < len(fields) and all(looks_grouped(fields[k]) for k in marked):
            raise ValueError(
                f"{fields[marked[0]]!r} on line {self.lines[marked[0]]} may be a fraction or a "
                "number above a thousand. Save with decimal points and no digit grouping."
            )
        return to_numbers(fields, self.lines)


def _plain_column(fields: list[str]) -> np.ndarray:
    if "_" in "".join(fields):  # which Python would skip
        raise ValueError("not a plain number")
    return np.fromiter(map(float, fields), float, len(fields))


def _number_or_code(field: str, codes: dict[str, float] | None) -> float:
    with suppress(ValueError):
        return to_numbers([field or "nan"], ())[0]
    return np.nan if codes is None else codes.setdefault(field, _WORD_CODES - len(codes))


def read_blocks(text: TextIO, layout: Layout, taken: list[str]) -> Iterator[Block]:
    """All data lines: those already `taken` from `text`, and the rest."""
    number = layout.first[0]
    mark: Mark | None = None
    for k, part in enumerate(_whole_lines(text, "".join(taken))):
        if (block := _plain_block(part, number, layout, k >= _BLOCKS_BEFORE_COMPILING)) is not None:
            yield replace(block, mark=mark)
            number, mark = number + len(block.lines), None
            continue
        lines = _split_lines(part)
        for data, following in _stretches(lines, number, layout):
            if data:
                yield _parse(data, mark, layout)
            mark = following if data or mark is None or following == "set" else mark
        number += len(lines)


def _whole_lines(text: TextIO, start: str) -> Iterator[str]:
    while part := start + text.read(_BLOCK_CHARACTERS) + text.readline():
        yield part
        start = ""


def _split_lines(part: str) -> list[str]:
    return part.removesuffix("\n").split("\n")


def _plain_block(part: str, first: int, layout: Layout, is_large: bool) -> Block | None:
    """The lines of `part`, by the fastest way that suits them, if each is a whole row of data."""
    width = len(layout.names)
    numbers = parse_short_numbers(part, layout.delimiter, width) if is_large else None
    if numbers is None:
        lines = _split_lines(part)
        numbers = _plain_numbers(lines, layout)
    if numbers is not None:
        return Block(range(first, first + len(numbers)), None, numbers)
    special = (*COMMENTS, END_OF_SET, *"\"'\x1a", *(title.strip() for _, title in layout.titles))
    if part.isascii() and not any(sign in part for sign in special):
        cells = [line.split(layout.delimiter) for line in lines]
        if set(map(len, cells)) == {width} and all(line.strip(" \t,;|") for line in lines):
            return Block(range(first, first + len(lines)), None, cells=cells)
    return None


def _plain_numbers(lines: list[str], layout: Layout) -> np.ndarray | None:
    """The usual lines, at the speed of C."""
    if lines[0].strip():
        with suppress(ValueError):
            table = np.loadtxt(lines, delimiter=layout.delimiter, comments=None, ndmin=2)
            return table if table.shape == (len(lines), len(layout.names)) else None
    return None


def _stretches(
    lines: list[str], first: int, layout: Layout
) -> Iterator[tuple[list[Line], Mark | None]]:
    """The data lines up to each mark, and that mark."""
    titles = {title.strip() for _, title in layout.titles}
    content, data = dict(content_lines(lines, COMMENTS, first)), []
    for number, raw in enumerate(lines, first):
        line = content.get(number)
        if line is not None and line.strip() not in titles and line.strip() != END_OF_SET:
            data.append((number, line))
        elif line is not None or _repeats_header(raw.strip(" \t\r\n\ufeff"), number, layout):
            yield data, "set" if raw.strip() == END_OF_SET else "header"
            data = []
    yield data, None


def _repeats_header(comment: str, number: int, layout: Layout) -> bool:
    if not comment or not any(layout.names):
        return False
    declared = plumed_fields(comment)
    names = declared or comment_names(comment, layout.delimiter, len(layout.names))
    if names and names != layout.names and (declared or sorted(names) == sorted(layout.names)):
        raise ValueError(
            f"the columns change on line {number}, to {' '.join(names)[:60]!r}. Cut the file in "
            "two there, and choose the columns by name."
        )
    return names == layout.names


def _parse(data: list[Line], mark: Mark | None, layout: Layout) -> Block:
    lines = np.array([number for number, _ in data])
    if (numbers := _plain_numbers([line for _, line in data], layout)) is not None:
        return Block(lines, mark, numbers)  # type: ignore[arg-type]
    return Block(lines, mark, cells=[_cells(line, layout) for line in data])  # type: ignore[arg-type]


def _cells(line: Line, layout: Layout) -> list[str]:
    """One field a column. Cells may be empty, but none may be missing."""
    (number, text), width = line, len(layout.names)
    fields = split_fields(text, layout.delimiter)
    if len(fields) == width:
        return fields
    if len(fields) > layout.n_cells or count_cells(text, layout.delimiter, fields) < width:
        raise ValueError(
            f"line {number} has {len(fields)} fields, but the first data line has {width}: "
            f"{text[:40]!r}. Mend it, or start it with # to skip it."
        )
    return (fields + [""] * width)[:width]


def row_numbers(line: Line, delimiter: str | None) -> np.ndarray:
    """The numbers of one line, which may be a whole trajectory."""
    number, text = line
    fields = split_fields(text, delimiter)
    if len(text) > _BLOCK_CHARACTERS:
        table = parse_short_numbers(f"{text}\n", delimiter, len(fields))
        if table is not None:
            return table[0]
    return to_numbers(fields, repeat(number))
