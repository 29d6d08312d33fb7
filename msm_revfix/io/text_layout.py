"""The layout of a text table, told from its first lines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from msm_revfix.io.delimited import Line, content_lines, find_delimiter, is_number, split_fields
from msm_revfix.io.headers import header_names

COMMENTS = "#@%"
END_OF_SET = "&"  # in Grace's .xvg

_HEAD_LINES = 50
_HEAD_FIELDS = 200
_MISSING = {"", "-", "--", "?", ".", "none", "null"}
_UNIT = re.compile(r"-*|[(\[].*[)\]]|[fpnuµm]s|nm|Å|deg(?:rees?)?|rad|k(?:J|cal)/mol")
_ONE_DECIMAL = re.compile(r"\s*[-+−]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?\s*")  # noqa: RUF001


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    names: list[str]  # one a column, and empty where it has none
    filled: list[int]  # those of the first columns that hold anything
    n_cells: int  # of the first data line, with the empty ones at its end
    first: Line  # of the data
    titles: list[Line]  # the lines above it that are not comments
    comments: list[str]  # above it
    one_line: bool  # all data stand on one line, under no header

    @property
    def notes(self) -> list[str]:
        return [f"line {n} is taken as a title or header: {text[:40]!r}" for n, text in self.titles]


def read_layout(text: Iterable[str]) -> tuple[Layout, list[str]]:
    """The layout, and the lines that were taken from `text`, from the first data line on."""
    seen: list[str] = []
    head = list(islice(data_lines(_recorded(text, seen)), _HEAD_LINES))
    if not head:
        raise ValueError("it holds no numbers. Leave it out.")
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
    stripped = (line.strip(" \t\r\n\ufeff") for line in seen[: first[0] - 1])
    comments = [line for line in stripped if line.startswith(tuple(COMMENTS))]
    names = header or header_names(comments, delimiter, width) or [""] * width
    some = range(min(width, _HEAD_FIELDS))
    filled = [k for k in some if any(k < len(fields) and fields[k] for fields in body)]
    one_line = len(body) == 1 and header is None
    layout = Layout(delimiter, names, filled, n_cells, first, head[:start], comments, one_line)
    return layout, seen[first[0] - 1 :]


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
        "be numbered, and MD files need --top."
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
