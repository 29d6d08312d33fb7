"""The layout of a text table, told from its first lines: the delimiter, the header, the titles."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from typing import TextIO

from msm_revfix.core.messages import either, option
from msm_revfix.core.streams import LONG_LINE, bounded_lines
from msm_revfix.tables.delimited import (
    Line,
    content_lines,
    count_cells,
    find_delimiter,
    is_number,
    split_fields,
    trimmed,
)
from msm_revfix.tables.dialects import Dialect, colvars_dialect, other_dialect
from msm_revfix.tables.headers import header_names

# The characters that start a comment: that of most programs, of Grace, and of MATLAB.
COMMENTS = "#@%"
# The line that ends a data set in a Grace file.
END_OF_SET = "&"

# The lines, other than comments, that the layout is told from. All titles must lie among them.
_HEAD_LINES = 50
# The fields of each such line that are looked at, so that a very wide table costs no more time.
_HEAD_FIELDS = 200
# What people type for a missing value. These words do not make a line a title.
_MISSING = {"", "-", "--", "?", ".", "none", "null"}
# A cell in a row of units, which may stand between the names and the data.
_UNIT = re.compile(r"-*|[(\[].*[)\]]|[fpnuµm]s|nm|Å|deg(?:rees?)?|rad|k(?:J|cal)/mol")
# A line that can be read as one number with a decimal comma.
_ONE_DECIMAL = re.compile(r"\s*[-+\u2212]?(?:0|[1-9]\d*)(?:,\d+)?(?:[eE][-+]?\d+)?\s*")
# What such a line may have, but two whole numbers do not: 1,05 or -0,5 or 1,5e-3.
_NO_PAIR = re.compile(r",0\d|[-\u2212]0,|[eE]")


@dataclass(frozen=True)
class TextLayout:
    """What the first lines of a text say about its table.

    Attributes:
        delimiter: what separates the fields, or None for blanks.
        names: the name of each column, which is empty if it has none.
        filled: those of the first columns that hold anything.
        spare: how many empty cells the first data line has beyond the last column.
        first: the first data line.
        titles: the lines above it that are not comments.
        comments: the comments above it.
        one_line: whether all data stand on one line, under no header.
        may_be_decimals: whether its two columns may as well be one with decimal commas.
        dialect: the rules of the program that wrote the table, if that is known.
        taken: the lines that are already read from the text, from the first data line on.
    """

    delimiter: str | None
    names: list[str]
    filled: list[int]
    spare: int
    first: Line
    titles: list[Line]
    comments: list[str]
    dialect: Dialect | None
    taken: list[str]
    one_line: bool = False
    may_be_decimals: bool = False

    def notes(self, with_header: bool = True) -> list[str]:
        """Say which lines above the data are skipped, with or without that of the names."""
        return [
            f"line {number} is taken as a title or header: {text[:40]!r}"
            for number, text in self.titles
            if with_header or split_fields(text, self.delimiter) != self.names
        ]


def read_layout(text: TextIO) -> TextLayout:
    """Read the first lines of a text, and tell its layout from them."""
    seen: list[str] = []
    whole = list(islice(data_lines(_recorded(bounded_lines(text), seen)), _HEAD_LINES))
    if not whole:
        raise ValueError("it holds no numbers. Leave it out.")
    head = [(number, _shortened(line)) for number, line in whole]
    number, line = head[0]
    comments = _comments(seen[: number - 1])
    if dialect := colvars_dialect(comments, line):
        every = list(range(len(dialect.names)))
        taken = seen[number - 1 :]
        return TextLayout(None, dialect.names, every, 0, head[0], [], comments, dialect, taken)

    has_decimal_commas = _is_one_decimal_column(head, comments)
    delimiter = None if has_decimal_commas else find_delimiter(head)
    parsed = [split_fields(line, delimiter) for _, line in head]
    cells = [count_cells(line, delimiter, parsed[k]) for k, (_, line) in enumerate(head)]
    start = _first_data_line([fields[:_HEAD_FIELDS] for fields in parsed], cells)
    number, line = head[start]
    body = parsed[start:]
    comments = _comments(seen[: number - 1])

    names = _names_above(parsed[:start])
    width = max(len(fields) for fields in (names, *body) if len(fields) <= cells[start])
    if len(names) == width - 1 > 0 and line.startswith('"'):  # R does not name its row names.
        names = ["", *names]
    has_header = len(names) == width
    if not has_header:
        names = header_names(comments, delimiter, width) or [""] * width
        if dialect := other_dialect(comments, names):
            names = dialect.names
    filled = {k for fields in body for k, field in enumerate(fields[:_HEAD_FIELDS]) if field}
    return TextLayout(
        delimiter,
        names,
        filled=sorted(k for k in filled if k < width),
        spare=cells[start] - width,
        first=whole[start],
        titles=head[:start],
        comments=comments,
        one_line=len(body) == 1 and not has_header,
        may_be_decimals=has_decimal_commas is None,
        dialect=dialect,
        taken=seen[number - 1 :],
    )


def data_lines(text: Iterable[str], first: int = 1) -> Iterator[Line]:
    """Yield the lines that are not blank, comments or the end of a data set."""
    return (line for line in content_lines(text, COMMENTS, first) if line[1].strip() != END_OF_SET)


def _recorded(text: Iterable[str], seen: list[str]) -> Iterator[str]:
    for line in text:
        seen.append(line)
        yield line


def _comments(lines: list[str]) -> list[str]:
    return [line for line in map(trimmed, lines) if line.startswith(tuple(COMMENTS))]


def _shortened(line: str) -> str:
    """Cut a line that is a whole trajectory down to its first fields, which show its layout."""
    if len(line) < LONG_LINE:
        return line
    start = line[:1000]
    return start[: max(map(start.rfind, " \t;|,"))]


def _is_one_decimal_column(head: list[Line], comments: list[str]) -> bool | None:
    """Tell whether lines such as 1,25 are one number each, or two. None means that both fit."""
    lines = [line.strip() for _, line in head]
    titles = list(takewhile(lambda line: not _ONE_DECIMAL.fullmatch(line), lines))
    rows = lines[len(titles) :]
    decimals = [row.partition(",")[2] for row in rows if "," in row]
    if not decimals or not all(map(_ONE_DECIMAL.fullmatch, rows)):
        return False
    header = titles[-1] if titles else ""
    if "," in header:
        return False
    if any(map(_NO_PAIR.search, rows)):
        return True
    # Decimals are written either to a fixed length, or without zeros at their end.
    if len(set(map(len, decimals))) > 1 and any(digits.endswith("0") for digits in decimals):
        return False
    if header.isidentifier():  # A single name stands above a single column.
        return True
    return False if comments and "," in comments[-1] else None


def _first_data_line(parsed: list[list[str]], cells: list[int]) -> int:
    """Find the first line that is no title, from the fields and the number of cells of each."""
    last_pattern = list(map(is_number, parsed[-1]))
    for k, fields in enumerate(parsed):
        pattern = list(map(is_number, fields))
        if not any(pattern) or (k + 1 < len(parsed) and _heads_an_index(parsed, k)):
            continue
        if all(pattern) or pattern == last_pattern:
            return k
        # A row that is mostly numbers, right under a header, may hold a remark.
        above = parsed[k - 1] if k else []
        is_under_header = len(above) == len(fields) and not any(map(is_number, above))
        if is_under_header and 2 * sum(pattern) >= len(fields) > 2:
            return k
        # A row of the full width may have gaps, and words in the columns that hold words.
        if cells[k] == cells[-1] and all(
            pattern[column] or field.lower() in _MISSING or _holds_words(parsed[k + 1 :], column)
            for column, field in enumerate(fields)
        ):
            return k
    raise ValueError(
        f"it holds no line of numbers; it starts with {' '.join(parsed[0])[:40]!r}. States must "
        f"be numbered, and MD files need {either('Dataset.from_md', option('top'))}."
    )


def _holds_words(lines: list[list[str]], column: int) -> bool:
    """Tell whether the last of these lines have words, and no number, in this column."""
    cells = [fields[column] for fields in lines[-5:] if column < len(fields)]
    return any(cells) and not any(map(is_number, cells))


def _names_above(titles: list[list[str]]) -> list[str]:
    """Return the last line above the data, or the line before it if the last holds units."""
    match titles:
        case [*_, names, units] if len(names) >= len(units) and all(map(_UNIT.fullmatch, units)):
            return names
        case [*_, names]:
            return names
    return []


def _heads_an_index(parsed: list[list[str]], k: int) -> bool:
    """Tell whether line `k` is a header of numbers with an empty corner, as pandas' `,0,1`."""
    corner, *names = parsed[k]
    below = [fields[0].replace(",", ".") for fields in parsed[k + 1 : k + 4]]
    if corner or not all(below) or (k > 0 and len(parsed[k - 1]) == len(parsed[k])):
        return False
    if not all(re.fullmatch(r"-?\d+\.?\d*", cell) for cell in below):
        return names[:2] == ["0", "1"]
    rises = all(a < b for a, b in pairwise(map(float, below)))
    return rises or names == list(map(str, range(len(names))))
