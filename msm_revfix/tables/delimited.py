"""Lines of delimited text and their numbers, as people, programs and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from msm_revfix.core.compiled import compiled

Line = tuple[int, str]  # its number in the file, and its text

_BLANK = " \t\r\n,;|\"'\xa0\x1a\ufeff\u200b"
_PADDING = " \t\xa0\ufeff\u200b"
_QUOTED = re.compile(r'"[^"]*"')
_COMMA_DECIMALS = re.compile(r"(?:^| )[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?= |$)")
_NUMBER = re.compile(r"[-+−]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf|n/?a)", re.I)  # noqa: RUF001
_CELL_ERROR = re.compile(r"#(?:N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")  # not a comment
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_POWERS = np.array([float(10**k) for k in range(23)])
_TAB, _NEWLINE, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _LOWER_E = b"\t\n +-.09Ee"


def content_lines(text: Iterable[str], comments: str, first: int = 1) -> Iterator[Line]:
    """The lines that are neither blank nor comments, without a comment at their end."""
    for number, line in enumerate(text, first):
        core = line.strip(_BLANK)
        if core and (line.lstrip(_PADDING)[0] not in comments or _CELL_ERROR.match(core)):
            if "#" in line:
                line = re.sub(r"(?<=\d)\s+#[^,;\t\"]*$|(?<=\d)\s+# .*", "", line)
            yield number, line.strip("\r\n\x1a\ufeff")


def find_delimiter(lines: list[Line]) -> str | None:
    """The separator of most of the last lines; None for blanks. Titles stand first."""
    votes = Counter(_delimiter(text) for _, text in reversed(lines[-5:]))
    return votes.most_common(1)[0][0]


def _delimiter(text: str) -> str | None:
    bare = _QUOTED.sub("q", text).strip()
    for delimiter in ";\t|":
        if delimiter in bare:
            return delimiter
    if "," not in bare or " " not in bare:
        return "," if "," in bare else None
    spaced = " ".join(bare.split())
    return "," if "," in _COMMA_DECIMALS.sub("", spaced) else None


def split_fields(text: str, delimiter: str | None) -> list[str]:
    """The fields of a line, trimmed, without the empty ones at its end."""
    if '"' in text:
        text = text if delimiter else text.replace("\t", " ").strip()
        fields = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        fields = text.split(delimiter)
    if not text.isascii() or '"' in text or (delimiter and (" " in text or "\t" in text)):
        fields = [field.strip(_PADDING) for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_number(field: str) -> bool:
    """True also of the usual words for a missing number, so that they are not taken as titles."""
    return bool(_NUMBER.fullmatch(field) or _CELL_ERROR.fullmatch(field))


def to_numbers(fields: list[str], line_numbers: Iterable[int]) -> np.ndarray:
    """Numbers with a decimal point or comma, or Fortran's D. `line_numbers` name a fault."""
    plain = "\n".join(fields).replace(",", ".").replace("\u2212", "-").replace("_", "?")
    cleaned = plain.replace("D", "e").split("\n")
    try:
        return np.array(cleaned, dtype=np.float64)
    except ValueError:
        for field, text, number in zip(fields, cleaned, line_numbers, strict=False):
            try:
                float(text)
            except ValueError:
                found = repr(field[:40]) if field else "an empty field"
                raise ValueError(
                    f"line {number} has {found} where a number belongs. Write a plain number, "
                    "or start the line with '# ' to skip it."
                ) from None
        raise


def looks_grouped(field: str) -> bool:
    """True of 1,234 and 1.234, in which the mark may group thousands."""
    return bool(_GROUPED.fullmatch(field))


class GroupingCheck:
    """Notices when a mark such as that in 1,234 may group thousands and not begin decimals."""

    def __init__(self, delimiter: str | None) -> None:
        self._marks = ",." if delimiter == ";" else ","
        self._doubtful: dict[str, tuple[int, str]] = {}

    def see(self, number: int, fields: list[str]) -> None:
        for mark in self._marks:
            for field in fields:
                if mark in field and not looks_grouped(field):
                    self._marks = self._marks.replace(mark, "")  # proven to be a decimal mark
                    break
                if mark in field:
                    self._doubtful.setdefault(mark, (number, field))

    def finish(self) -> None:
        for mark in self._marks:
            if mark in self._doubtful:
                number, field = self._doubtful[mark]
                raise ValueError(
                    f"{field!r} on line {number} may be a fraction or a number above a thousand. "
                    "Save with decimal points, commas between fields and no digit grouping."
                )


def parse_short_numbers(text: str, delimiter: str | None, width: int) -> np.ndarray | None:
    """Parse lines of numbers with up to 15 digits, as simulations write them, fast and exactly.

    Such digits and a power of ten up to 1e22 are both exact doubles, so their product or quotient
    is correctly rounded (Clinger, 1990). Any other text, or a last line without its newline, gives
    None, and is left to NumPy's parser.
    """
    data = np.frombuffer(text.encode(errors="replace"), dtype=np.uint8)
    n_rows = np.count_nonzero(data == _NEWLINE)
    if not text.endswith("\n") or n_rows * width > len(data):
        return None
    table = np.empty((n_rows, width))
    return table if _fill_table(table, data, ord(delimiter or " ")) else None


@compiled()
def _fill_table(table: np.ndarray, data: np.ndarray, delimiter: int) -> bool:
    k, width = 0, table.shape[1]
    for row in range(len(table)):
        for column in range(width):
            table[row, column], end = _short_number(data, _skip_blanks(data, k, delimiter))
            if end < 0:
                return False
            k = _skip_blanks(data, end, delimiter)
            if column == width - 1 or delimiter != _SPACE:
                if data[k] != (_NEWLINE if column == width - 1 else delimiter):
                    return False
                k += 1
            elif k == end:
                return False
    return True


@compiled(inline="always")
def _skip_blanks(data: np.ndarray, k: int, delimiter: int) -> int:
    while data[k] == _SPACE or (data[k] == _TAB and delimiter != _TAB):
        k += 1
    return k


@compiled(inline="always")
def _short_number(data: np.ndarray, k: int) -> tuple[float, int]:
    """The number that starts at `k`, and where it ends; -1 if it is none, or is too long."""
    sign = -1.0 if data[k] == _MINUS else 1.0
    k += data[k] == _MINUS or data[k] == _PLUS
    digits, power, n_digits, after_point = 0, 0, 0, False
    while _ZERO <= data[k] <= _NINE or (data[k] == _POINT and not after_point):
        if data[k] == _POINT:
            after_point = True
        elif digits < 10**14:
            digits = 10 * digits + (data[k] - _ZERO)
            power, n_digits = power - after_point, n_digits + 1
        elif data[k] != _ZERO or not after_point:  # zeros may trail, as in 3.000000000000000000
            return 0.0, -1
        k += 1
    if data[k] == _E or data[k] == _LOWER_E:
        direction, exponent = -1 if data[k + 1] == _MINUS else 1, 0
        k = start = k + 1 + (data[k + 1] == _MINUS or data[k + 1] == _PLUS)
        while _ZERO <= data[k] <= _NINE and k < start + 3:
            exponent, k = 10 * exponent + (data[k] - _ZERO), k + 1
        if k == start:
            return 0.0, -1
        power += direction * exponent
    if n_digits == 0 or abs(power) >= len(_POWERS):
        return 0.0, -1
    return sign * (digits * _POWERS[power] if power >= 0 else digits / _POWERS[-power]), k
