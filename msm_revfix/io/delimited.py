"""Lines of delimited text as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

Line = tuple[int, str]  # its number in the file, and its text

_BLANK = " \t\r\n,;|\"'\xa0\x1a\ufeff\u200b"
_PADDING = " \t\xa0\ufeff\u200b"
_QUOTED = re.compile(r'"[^"]*"')
_COMMA_DECIMALS = re.compile(r"(?:^| )[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?= |$)")
_NUMBER = re.compile(r"[-+−]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf|n/?a)", re.I)  # noqa: RUF001
_CELL_ERROR = re.compile(r"#(?:N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")  # not a comment
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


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
