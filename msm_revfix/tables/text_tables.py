"""A table as text: its layout, inferred from the first lines, and then its data in blocks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise, repeat
from operator import itemgetter
from typing import Literal, TextIO

import numpy as np

from msm_revfix.core.messages import either, option
from msm_revfix.core.streams import LONG_LINE, bounded_lines
from msm_revfix.tables.delimited import (
    Line,
    content_lines,
    find_delimiter,
    is_number,
    looks_grouped,
    parse_short_numbers,
    split_fields,
    to_numbers,
)
from msm_revfix.tables.dialects import (
    COLVARS,
    UNBRACKET,
    Dialect,
    colvars_dialect,
    colvars_header,
    other_dialect,
)
from msm_revfix.tables.headers import comment_names, header_names, plumed_fields

COMMENTS = "#@%"
END_OF_SET = "&"  # in Grace's .xvg

_HEAD_LINES = 50
_HEAD_FIELDS = 200
_MISSING = {"", "-", "--", "?", ".", "none", "null"}
_UNIT = re.compile(r"-*|[(\[].*[)\]]|[fpnuµm]s|nm|Å|deg(?:rees?)?|rad|k(?:J|cal)/mol")
_ONE_DECIMAL = re.compile(r"\s*[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?\s*")  # noqa: RUF001
Separator = Literal["set", "header"]  # between two data lines: Grace's &, or a repeated header
_BLOCK_CHARACTERS = 1 << 16
_PIECE_CHARACTERS = 1 << 20
_BLOCKS_BEFORE_COMPILING = 4  # a small file is not worth it
_WORD_CODES = -(2.0**52)  # words are numbered down from here, far from any run's number


@dataclass(frozen=True)
class TextLayout:
    delimiter: str | None
    names: list[str]  # one a column, and empty where it has none
    filled: list[int]  # those of the first columns that hold anything
    n_cells: int  # of the first data line, with the empty ones at its end
    first: Line  # of the data
    titles: list[Line]  # the lines above it that are not comments
    comments: list[str]  # above it
    one_line: bool  # all data stand on one line, under no header
    dialect: Dialect | None = None

    @property
    def notes(self) -> list[str]:
        return [f"line {n} is taken as a title or header: {text[:40]!r}" for n, text in self.titles]

    @property
    def title_notes(self) -> list[str]:
        """The notes, without that on the line which names the columns."""
        pairs = zip(self.notes, self.titles, strict=True)
        return [n for n, (_, text) in pairs if split_fields(text, self.delimiter) != self.names]


def read_layout(text: TextIO) -> tuple[TextLayout, list[str]]:
    """The layout, and the lines that were taken from `text`, from the first data line on."""
    seen: list[str] = []
    whole = list(islice(data_lines(_recorded(bounded_lines(text), seen)), _HEAD_LINES))
    if not whole:
        raise ValueError("it holds no numbers. Leave it out.")
    head = [(number, _shortened(line)) for number, line in whole]
    comments = _comments(seen[: head[0][0] - 1])
    if colvars := colvars_dialect(comments, head[0][1]):
        width = len(colvars.names)
        layout = TextLayout(
            None, colvars.names, list(range(width)), width, head[0], [], comments, False, colvars
        )
        return layout, seen[head[0][0] - 1 :]
    delimiter = None if _is_one_decimal_column(head) else find_delimiter(head)
    parsed = [split_fields(line, delimiter) for _, line in head]
    cells = [count_cells(line, delimiter, f) for (_, line), f in zip(head, parsed, strict=True)]
    start = _first_data_line([fields[:_HEAD_FIELDS] for fields in parsed], cells)
    first, body, n_cells = head[start], parsed[start:], cells[start]
    above = _names_above(parsed[:start])
    width = max(len(fields) for fields in (above, *body) if len(fields) <= n_cells)
    if len(above) == width - 1 > 0 and first[1].startswith('"'):  # R does not name its row names
        above = ["", *above]
    header = above if len(above) == width else None
    comments = _comments(seen[: first[0] - 1])
    names = header or header_names(comments, delimiter, width) or [""] * width
    dialect = None if header else other_dialect(comments, names)
    names = dialect.names if dialect else names
    some = range(min(width, _HEAD_FIELDS))
    filled = [k for k in some if any(k < len(fields) and fields[k] for fields in body)]
    one_line = len(body) == 1 and header is None
    layout = TextLayout(
        delimiter, names, filled, n_cells, whole[start], head[:start], comments, one_line, dialect
    )
    return layout, seen[first[0] - 1 :]


def _comments(lines: list[str]) -> list[str]:
    stripped = (line.strip(" \t\r\n\ufeff") for line in lines)
    return [line for line in stripped if line.startswith(tuple(COMMENTS))]


def _shortened(line: str) -> str:
    """A very long line is a whole trajectory, whose first fields show its layout."""
    if len(line) < LONG_LINE:
        return line
    start = line[:1000]
    return start[: max(map(start.rfind, " \t;|,"))]


def data_lines(text: Iterable[str], first: int = 1) -> Iterator[Line]:
    return (line for line in content_lines(text, COMMENTS, first) if line[1].strip() != END_OF_SET)


def count_cells(line: str, delimiter: str | None, fields: list[str]) -> int:
    """The number of a line's `fields`, and of the empty cells after them."""
    if delimiter is None:
        return len(fields)
    return len(fields) + line[len(line.rstrip(f'{delimiter} "')) :].count(delimiter)


def _recorded(text: Iterable[str], seen: list[str]) -> Iterator[str]:
    for line in text:
        seen.append(line)
        yield line


def _is_one_decimal_column(head: list[Line]) -> bool:
    """Under a single name, 0,25 is one number."""
    name, *rest = (line.strip() for _, line in head)
    named = bool(re.fullmatch(r"[^\W\d]\w*", name)) and all(map(_ONE_DECIMAL.fullmatch, rest))
    return named and any(re.match(r"[-−]?0,\d\d", line) for line in rest)  # noqa: RUF001


def _first_data_line(parsed: list[list[str]], cells: list[int]) -> int:
    """The first line of only numbers, or with words only where the last lines have them."""
    for k, fields in enumerate(parsed):
        numbers = list(map(is_number, fields))
        if k + 1 < len(parsed) and _heads_an_index(parsed, k):
            continue
        if all(numbers) or (any(numbers) and numbers == list(map(is_number, parsed[-1]))):
            return k
        if 2 * sum(numbers) >= len(fields) > 2 and _is_header(parsed[k - 1 : k], len(fields)):
            return k
        if any(numbers) and cells[k] == cells[-1]:
            odd = [j for j, f in enumerate(fields) if not numbers[j] and f.lower() not in _MISSING]
            if all(_holds_words(parsed[k + 1 :][-5:], column) for column in odd):
                return k
    raise ValueError(
        f"it holds no line of numbers; it starts with {' '.join(parsed[0])[:40]!r}. States must "
        f"be numbered, and MD files need {either('Dataset.from_md', option('top'))}."
    )


def _is_header(lines: list[list[str]], width: int) -> bool:
    return any(len(fields) == width and not any(map(is_number, fields)) for fields in lines)


def _names_above(titles: list[list[str]]) -> list[str]:
    """The last line above the data, or the one before it if that one holds units."""
    if len(titles) > 1 and len(titles[-2]) >= len(titles[-1]):
        return titles[-2] if all(map(_UNIT.fullmatch, titles[-1])) else titles[-1]
    return titles[-1] if titles else []


def _holds_words(lines: list[list[str]], column: int) -> bool:
    cells = [fields[column] for fields in lines if column < len(fields)]
    return any(cells) and not any(map(is_number, cells))


def _heads_an_index(parsed: list[list[str]], k: int) -> bool:
    """Whether line `k` is a header of numbers with an empty corner, as pandas' `,0,1`."""
    corner, *names = parsed[k]
    below = [fields[0].replace(",", ".") for fields in parsed[k + 1 : k + 4]]
    if corner or not all(below) or (k > 0 and len(parsed[k - 1]) == len(parsed[k])):
        return False
    if not all(re.fullmatch(r"-?\d+\.?\d*", cell) for cell in below):
        return names[:2] == ["0", "1"]
    rises = all(float(a) < float(b) for a, b in pairwise(below))
    return rises or names == [str(number) for number in range(len(names))]


@dataclass(frozen=True)
class TextBlock:
    """Consecutive data lines: `numbers` if every cell is a plain number, else `cells`."""

    lines: Sequence[int]
    mark: Separator | None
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


def read_blocks(text: TextIO, layout: TextLayout, taken: list[str]) -> Iterator[TextBlock]:
    """All data lines: those already `taken` from `text`, and the rest."""
    number = layout.first[0]
    mark: Separator | None = None
    if any(len(line) >= LONG_LINE for line in taken):
        raise _long_row_error()
    for k, part in enumerate(whole_lines(text, "".join(taken))):
        if layout.dialect and layout.dialect.program == COLVARS and "(" in part:
            part = part.translate(UNBRACKET)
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


def whole_lines(text: TextIO, start: str = "") -> Iterator[str]:
    """The text in parts that end with a line, the first of them led by `start`."""
    while part := start + text.read(_BLOCK_CHARACTERS) + (rest := text.readline(LONG_LINE)):
        if len(rest) == LONG_LINE:
            raise _long_row_error()
        yield part
        start = ""


def _long_row_error() -> ValueError:
    return ValueError(f"a row of a table is limited to {LONG_LINE:,} characters. Use .npy.")


def _split_lines(part: str) -> list[str]:
    return part.removesuffix("\n").split("\n")


def _plain_block(part: str, first: int, layout: TextLayout, is_large: bool) -> TextBlock | None:
    """The lines of `part`, by the fastest way that suits them, if each is a whole row of data."""
    width = len(layout.names)
    numbers = parse_short_numbers(part, layout.delimiter, width) if is_large else None
    if numbers is None:
        lines = _split_lines(part)
        numbers = _plain_numbers(lines, layout)
    if numbers is not None:
        return TextBlock(range(first, first + len(numbers)), None, numbers)
    special = (*COMMENTS, END_OF_SET, *"\"'\x1a", *(title.strip() for _, title in layout.titles))
    if part.isascii() and not any(sign in part for sign in special):
        cells = [line.split(layout.delimiter) for line in lines]
        if set(map(len, cells)) == {width} and all(line.strip(" \t,;|") for line in lines):
            return TextBlock(range(first, first + len(lines)), None, cells=cells)
    return None


def _plain_numbers(lines: list[str], layout: TextLayout) -> np.ndarray | None:
    """Parse with NumPy's fast reader, or return None if a line is not a full row of numbers."""
    if lines[0].strip():
        with suppress(ValueError):
            table = np.loadtxt(lines, delimiter=layout.delimiter, comments=None, ndmin=2)
            return table if table.shape == (len(lines), len(layout.names)) else None
    return None


def _stretches(
    lines: list[str], first: int, layout: TextLayout
) -> Iterator[tuple[list[Line], Separator | None]]:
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


def _repeats_header(comment: str, number: int, layout: TextLayout) -> bool:
    if not comment or not any(layout.names):
        return False
    declared, first = plumed_fields(comment), layout.names
    if layout.dialect and layout.dialect.program == COLVARS:
        declared, first = colvars_header(comment), layout.dialect.header
    names = declared or comment_names(comment, layout.delimiter, len(first))
    if names and names != first and (declared or sorted(names) == sorted(first)):
        raise ValueError(
            f"the columns change on line {number}, to {' '.join(names)[:60]!r}. Cut the file in "
            "two there, and choose the columns by name."
        )
    return names == first


def _parse(data: list[Line], mark: Separator | None, layout: TextLayout) -> TextBlock:
    lines = np.array([number for number, _ in data])
    if (numbers := _plain_numbers([line for _, line in data], layout)) is not None:
        return TextBlock(lines, mark, numbers)  # type: ignore[arg-type]
    return TextBlock(lines, mark, cells=[_cells(line, layout) for line in data])  # type: ignore[arg-type]


def _cells(line: Line, layout: TextLayout) -> list[str]:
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
    parts = []
    for piece in _pieces(text, delimiter):
        fields = split_fields(piece, delimiter)
        table = None
        if len(text) > _BLOCK_CHARACTERS:
            table = parse_short_numbers(f"{piece}\n", delimiter, len(fields))
        if fields:
            parts.append(to_numbers(fields, repeat(number)) if table is None else table[0])
    return np.concatenate(parts)


def _pieces(text: str, delimiter: str | None) -> Iterator[str]:
    """A line in pieces of whole fields, as a list of all its fields would take much memory."""
    between = re.compile(rf"(?<=\d){re.escape(delimiter)}" if delimiter else r"[ \t]")
    start = 0
    while match := between.search(text, start + _PIECE_CHARACTERS):
        yield text[start : match.start()]
        start = match.end()
    yield text[start:]
