"""Blocks of lines, parsed by pandas into numbers and words.

pandas is imported only when a block is read, so that the package and its command start quickly.
"""

import io
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from msm_revfix.tables.delimited import (
    PADDING,
    Line,
    count_cells,
    refuse_grouped_digits,
    split_fields,
    to_numbers,
)

# Words are numbered downwards from here, where no number of a run lies and floats are still exact.
_WORD_CODES = -(2.0**52)


class TextBlock:
    """The cells of some lines of a table.

    Attributes:
        lines: the number in the file of each row.
        words: the cells of each column that holds anything but plain numbers.
    """

    def __init__(
        self, lines: Sequence[int] | np.ndarray, numbers: np.ndarray, words: dict[int, list[str]]
    ) -> None:
        self.lines = lines
        self.words = words
        self._numbers = numbers  # The columns of `words` are filled in when they are asked for.

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns, in which every cell must be a number."""
        for column in columns:
            if column in self.words:
                self._numbers[:, column] = to_numbers(self.words[column], self.lines)
        return self._numbers[:, columns]

    def column_with_gaps(self, column: int, codes: dict[str, float] | None = None) -> np.ndarray:
        """Return a column with NaN in its empty cells.

        Words are NaN too, unless `codes` is given. Then each word gets a number, which is kept
        there for the next block.
        """
        with suppress(ValueError):
            return self.numbers([column]).ravel()
        fields = self.words[column]
        values = {field: _number_or_code(field, codes) for field in dict.fromkeys(fields)}
        return np.fromiter(map(values.get, fields), float)

    def refuse_grouped_digits(self, columns: list[int]) -> None:
        """Refuse a column in which only some numbers have a comma, as in 998 and 1,000."""
        for column in columns:
            fields = self.words.get(column, [])
            if not all("," in field for field in fields):
                refuse_grouped_digits(zip(self.lines, fields, strict=True))


def _number_or_code(field: str, codes: dict[str, float] | None) -> float:
    with suppress(ValueError):
        return to_numbers([field or "nan"], ())[0]
    if codes is None:
        return np.nan
    return codes.setdefault(field, _WORD_CODES - len(codes))


def parse_regular(
    text: str, lines: Sequence[int] | np.ndarray, delimiter: str | None, width: int
) -> TextBlock | None:
    """Parse the text of these `lines`, or return None unless each has exactly `width` fields."""
    import pandas as pd

    if "\0" in text:  # A crash can leave zero bytes in a file, and pandas would end a field there.
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter or r"\s+",
            header=None,
            skipinitialspace=True,
            na_filter=False,
            low_memory=False,
        )
    except ValueError:
        return None
    if frame.shape != (len(lines), width):
        return None
    words = {
        column: [cell.strip(PADDING) for cell in np.asarray(frame[column].astype(str)).tolist()]
        for column, dtype in enumerate(frame.dtypes)
        if dtype.kind not in "iuf"
    }
    if "" in words.get(width - 1, ()):  # pandas pads a short row with empty cells.
        return None
    for column in words:
        frame[column] = np.nan
    return TextBlock(lines, frame.to_numpy(float, copy=True), words)


def parse_lines(lines: list[Line], delimiter: str | None, width: int, spare: int = 0) -> TextBlock:
    """Parse lines of `width` cells each, and name the first line that has too few or too many.

    Cells may be empty. Up to `spare` further cells, such as remarks beside a table, are ignored.
    """
    numbers = np.array([number for number, _ in lines])
    if block := parse_regular("\n".join(text for _, text in lines), numbers, delimiter, width):
        return block
    rows = []
    for number, text in lines:
        fields = split_fields(text, delimiter)
        is_short = len(fields) < width and count_cells(text, delimiter, fields) < width
        if is_short or len(fields) > width + spare:
            raise ValueError(
                f"line {number} has {len(fields)} fields where {width} belong: {text[:40]!r}. "
                "Mend it, or start it with # to skip it."
            )
        rows.append(fields + [""] * (width - len(fields)))
    words = {column: [row[column] for row in rows] for column in range(width)}
    return TextBlock(numbers, np.empty((len(rows), width)), words)
