"""Lines of delimited text, their fields and their numbers, as programs and spreadsheets save them.

A delimiter of None stands for any run of blanks, as in `str.split`.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from statistics import mode

import numpy as np

Line = tuple[int, str]  # A line's number in the file, and its text.

# What may surround a field unseen: blanks, a no-break space, a byte-order mark, a zero-width space.
PADDING = " \t\xa0\ufeff\u200b"
# A line of only these characters is an empty row. \x1a marked the end of a file under DOS.
_BLANK = PADDING + "\r\n,;|\"'\x1a"
# A number with a decimal comma, between blanks.
_COMMA_DECIMALS = re.compile(r"(?:^| )[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?= |$)")
# A number with a decimal point or comma, or a usual word for a missing one.
_NUMBER = re.compile(r"[-+\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf|n/?a)", re.I)
# What a spreadsheet writes for a formula that failed. It starts with #, but is no comment.
_CELL_ERROR = re.compile(r"#(?:N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")
# A number such as 1,234 or 1.234, whose mark may group thousands.
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def content_lines(text: Iterable[str], comments: str, first: int = 1) -> Iterator[Line]:
    """Yield the lines that are neither blank nor comments, without a comment at their end.

    A comment starts with one of the characters in `comments`. Lines are numbered from `first`.
    """
    for number, line in enumerate(text, first):
        core = line.strip(_BLANK)
        if core and (line.lstrip(PADDING)[0] not in comments or _CELL_ERROR.match(core)):
            if "#" in line:
                line = re.sub(r"(?<=\d)\s+#[^,;\t\"]*$|(?<=\d)\s+# .*", "", line)
            yield number, line.strip("\r\n\x1a\ufeff")


def trimmed(line: str) -> str:
    """Strip a line of blanks, of its ending and of a byte-order mark."""
    return line.strip(" \t\r\n\ufeff")


def find_delimiter(lines: list[Line]) -> str | None:
    """Find the delimiter of most of the last five lines. The first lines may be titles."""
    return mode(_delimiter(text) for _, text in reversed(lines[-5:]))


def _delimiter(text: str) -> str | None:
    unquoted = re.sub(r'"[^"]*"', "q", text).strip()
    for delimiter in ";\t|":
        if delimiter in unquoted:
            return delimiter
    if "," in unquoted and " " in unquoted:
        unquoted = _COMMA_DECIMALS.sub("", " ".join(unquoted.split()))
    return "," if "," in unquoted else None


def split_fields(text: str, delimiter: str | None) -> list[str]:
    """Split a line into trimmed fields, and drop the empty ones at its end."""
    if '"' in text:
        if not delimiter:
            text = text.replace("\t", " ").strip()
        fields = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        fields = text.split(delimiter)
    if not text.isascii() or '"' in text or (delimiter and (" " in text or "\t" in text)):
        fields = [field.strip(PADDING) for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def count_cells(text: str, delimiter: str | None, fields: list[str]) -> int:
    """Count the `fields` of a line, and the empty cells after them."""
    if delimiter is None:
        return len(fields)
    return len(fields) + text.count(delimiter, len(text.rstrip(f'{delimiter} "')))


def is_number(field: str) -> bool:
    """Tell whether a field is a number, or stands for a missing one and so is no title."""
    return bool(_NUMBER.fullmatch(field) or _CELL_ERROR.fullmatch(field))


def to_numbers(fields: list[str], line_numbers: Iterable[int]) -> np.ndarray:
    """Convert numbers that may have a decimal comma or Fortran's exponent D.

    `line_numbers` has the line of each field, for the message if one is no number.
    """
    text = "\n".join(fields).replace(",", ".").replace("\u2212", "-").replace("D", "e")
    cleaned = text.replace("_", "?").split("\n")  # Python would read 1_2 as 12.
    try:
        return np.array(cleaned, dtype=float)
    except ValueError:
        for field, spelling, number in zip(fields, cleaned, line_numbers, strict=False):
            try:
                float(spelling)
            except ValueError:
                found = repr(field[:40]) if field else "an empty field"
                raise ValueError(
                    f"line {number} has {found} where a number belongs. Write a plain number, "
                    "or start the line with '# ' to skip it."
                ) from None
        raise


def refuse_grouped_digits(fields: Iterable[tuple[int, str]], mark: str = ",") -> None:
    """Refuse numbers such as 1,234, unless another field shows that `mark` begins the decimals.

    Each field comes after the number of its line.
    """
    doubtful = None
    for number, field in fields:
        if mark in field:
            if not _GROUPED.fullmatch(field):
                return
            doubtful = doubtful or f"{field!r} on line {number}"
    if doubtful:
        raise ValueError(
            f"{doubtful} may be a fraction or a number above a thousand. Save with decimal "
            "points, commas between fields and no digit grouping."
        )
