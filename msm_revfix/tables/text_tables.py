"""The data of a text file: a table with one row a frame, or a whole trajectory on each line."""

import re
from collections.abc import Iterator
from itertools import chain, repeat
from typing import TextIO

import numpy as np

from msm_revfix.core.streams import LONG_LINE, bounded_lines, require_text_size
from msm_revfix.tables.delimited import (
    Line,
    content_lines,
    is_number,
    split_fields,
    to_numbers,
    trimmed,
)
from msm_revfix.tables.dialects import COLVARS, UNBRACKET, colvars_header
from msm_revfix.tables.headers import comment_names, names_a_total, plumed_fields, plumed_periods
from msm_revfix.tables.tables import Columns, FrameTable, LoadedColumns
from msm_revfix.tables.text_blocks import TextBlock, parse_lines, parse_regular
from msm_revfix.tables.text_layout import COMMENTS, END_OF_SET, TextLayout, data_lines

# The characters in the first block of a table. It is small, as often only the head is wanted.
_BLOCK_CHARACTERS = 1 << 16
# The rows that the head of a table has at least, to tell what each column means.
_HEAD_ROWS = 200
# A trajectory on one line is split this many characters at a time, as its fields take much memory.
_PIECE_CHARACTERS = 1 << 20
# From about this many fields on, the speed of pandas outweighs the fixed cost of calling it.
_MANY_FIELDS = 10_000


class TextTable(FrameTable):
    """A table that is read from text block by block, keeping only the columns that are wanted."""

    def __init__(self, text: TextIO, layout: TextLayout) -> None:
        self.names = layout.names
        self.dialect = layout.dialect
        self.may_be_decimals = layout.may_be_decimals
        self._layout = layout
        self._titles = {title.strip() for _, title in layout.titles}
        self._set_starts: list[int] = []
        self._header_starts: list[int] = []
        self._later_blocks = self._read_blocks(text)
        self._first_blocks = []
        for block in self._later_blocks:
            self._first_blocks.append(block)
            if block.lines[-1] - layout.first[0] >= _HEAD_ROWS:
                break
        # Once the head is long enough, it ends with its block, its data set or its header's rows.
        ends = [len(self._first_blocks[0].lines), *self._set_starts, *self._header_starts]
        self._n_head_rows = min((row for row in ends if row > _HEAD_ROWS), default=_HEAD_ROWS + 1)
        self.head = np.column_stack([self._head_column(k) for k in range(len(self.names))])
        self.text_columns = [
            k
            for k, cells in self._first_blocks[0].words.items()
            if np.isnan(self.head[:, k]).all() and not any(map(is_number, cells[:50]))
        ]

    def coded_head(self, column: int) -> np.ndarray:
        return self._head_column(column, codes={})

    def periods(self) -> dict[int, float]:
        return plumed_periods(self._layout.comments, self.names)

    def load(self, values: list[int], clocks: list[int], keys: list[int]) -> LoadedColumns:
        numbers, lines = [], []
        others: dict[int, list[np.ndarray]] = {k: [] for k in clocks + keys}
        codes: dict[str, float] = {}
        n_rows = 0
        for block in chain(self._first_blocks, self._later_blocks):
            n_rows += len(block.lines)
            require_text_size(n_rows, 8 * n_rows * len(values))
            block.refuse_grouped_digits(values)
            lines.append(block.lines)
            numbers.append(block.numbers(values))
            for k, parts in others.items():
                parts.append(block.column_with_gaps(k, codes if k in keys else None))
        _refuse_totals(block)
        return LoadedColumns(
            Columns(np.concatenate(numbers), list(range(len(values)))),
            {k: np.concatenate(others[k]) for k in clocks},
            {k: np.concatenate(others[k]) for k in keys},
            self._set_starts,
            self._header_starts,
            lines,
        )

    def _head_column(self, column: int, codes: dict[str, float] | None = None) -> np.ndarray:
        parts = [block.column_with_gaps(column, codes) for block in self._first_blocks]
        return np.concatenate(parts)[: self._n_head_rows]

    def _read_blocks(self, text: TextIO) -> Iterator[TextBlock]:
        """Yield the data, and note the rows at which data sets start and headers are repeated."""
        layout = self._layout
        width = len(self.names)
        signs_of_other_lines = (*COMMENTS, END_OF_SET, "\x1a", *self._titles)
        line_end = (layout.delimiter or "") * layout.spare + "\n"  # With the spare empty cells.
        number = layout.first[0]
        n_rows = 0
        for part in whole_lines(text, layout.taken, width):
            if self.program == COLVARS and "(" in part:
                part = part.translate(UNBRACKET)
            lines = range(number, number + part.count("\n"))
            number = lines.stop
            block = None
            if not any(sign in part for sign in signs_of_other_lines):
                regular = part.replace(line_end, "\n") if layout.spare else part
                block = parse_regular(regular, lines, layout.delimiter, width)
            # In a single column, a word may be an empty row such as ";".
            if block is None or (width == 1 and block.words):
                data = self._data_lines(part, lines.start, n_rows)
                if not data:
                    continue
                block = parse_lines(data, layout.delimiter, width, layout.spare)
            n_rows += len(block.lines)
            yield block

    def _data_lines(self, part: str, first: int, n_rows: int) -> list[Line]:
        """Pick the data from text that starts at line `first`, after `n_rows` rows of data."""
        lines = part.split("\n")
        content = dict(content_lines(lines, COMMENTS, first))
        data: list[Line] = []
        for number, line in enumerate(lines, first):
            core = content.get(number, "").strip()
            if core == END_OF_SET:
                self._set_starts.append(n_rows + len(data))
            elif core and core not in self._titles:
                data.append((number, content[number]))
            elif core or self._repeats_header(trimmed(line), number):
                self._header_starts.append(n_rows + len(data))
        return data

    def _repeats_header(self, comment: str, number: int) -> bool:
        """Tell whether a comment names the columns again. It is an error if they have changed."""
        if not comment or not any(self.names):
            return False
        if self.dialect and self.program == COLVARS:
            declared = colvars_header(comment)
            first = self.dialect.header
        else:
            declared = plumed_fields(comment)
            first = self.names
        names = declared or comment_names(comment, self._layout.delimiter, len(first))
        if names and names != first and (declared or sorted(names) == sorted(first)):
            raise ValueError(
                f"the columns change on line {number}, to {' '.join(names)[:60]!r}. Cut the file "
                "in two there, and choose the columns by name."
            )
        return names == first


def _refuse_totals(last: TextBlock) -> None:
    """Refuse a last row that starts with a word such as "Total", unlike the row before it."""
    firsts = last.words.get(0, [])[-2:]
    if firsts and names_a_total(firsts[-1]) and firsts.count(firsts[-1]) == 1:
        raise ValueError(f"line {last.lines[-1]} holds totals, and is no frame. Remove it.")


def whole_lines(text: TextIO, taken: list[str], width: int = 1) -> Iterator[str]:
    """Yield the lines `taken` and the rest of the text, in parts that each end with a newline."""
    size = _BLOCK_CHARACTERS
    while True:
        middle = text.read(size)
        end = text.readline(LONG_LINE)
        if max(map(len, [*taken, end])) >= LONG_LINE:
            raise ValueError(f"a row of a table is limited to {LONG_LINE:,} characters. Use .npy.")
        part = "".join([*taken, middle, end])
        if not part:
            return
        yield part if part.endswith("\n") else part + "\n"
        taken = []
        # pandas has a fixed cost for each call and each column, so later parts grow with the width.
        size = _BLOCK_CHARACTERS * min(width + 8, 256)


def read_rows(text: TextIO, layout: TextLayout) -> list[np.ndarray]:
    """Read each data line as a trajectory of its own."""
    trajectories = []
    n_frames = 0
    for number, line in data_lines(chain(layout.taken, bounded_lines(text)), layout.first[0]):
        pieces = _pieces(line, layout.delimiter)
        trajectory = np.concatenate([_row_numbers(fields, number) for fields in pieces if fields])
        n_frames += len(trajectory)
        require_text_size(n_frames)
        trajectories.append(trajectory)
    return trajectories


def _pieces(line: str, delimiter: str | None) -> Iterator[list[str]]:
    """Yield the fields of a line, a piece of it at a time."""
    between = re.compile(rf"(?<=\d){re.escape(delimiter)}" if delimiter else r"[ \t]")
    start = 0
    while match := between.search(line, start + _PIECE_CHARACTERS):
        yield split_fields(line[start : match.start()], delimiter)
        start = match.end()
    yield split_fields(line[start:], delimiter)


def _row_numbers(fields: list[str], number: int) -> np.ndarray:
    """Convert fields from the line with this number."""
    if len(fields) >= _MANY_FIELDS:
        lines = np.full(len(fields), number)
        if block := parse_regular("\n".join(fields), lines, None, 1):
            return block.numbers([0]).ravel()
    return to_numbers(fields, repeat(number))
