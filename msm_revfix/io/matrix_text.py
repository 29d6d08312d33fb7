"""A square matrix as text, with or without the labels of its rows and columns."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, repeat

import numpy as np

from msm_revfix.chains.matrices import Matrix
from msm_revfix.io.delimited import (
    GroupingCheck,
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)

MAX_TEXT_STATES = 5_000
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class LabelledMatrix:
    values: Matrix
    rows: list[str] | None = None
    columns: list[str] | None = None
    notes: list[str] = field(default_factory=list)


def parse_matrix(text: Iterable[str]) -> LabelledMatrix:
    """The matrix fills the last lines. Above it may stand its column labels, and titles."""
    lines = _bounded(content_lines(text, "#%"))
    delimiter = find_delimiter(lines)
    if delimiter and all(line.startswith(delimiter) for _, line in lines[-2:]):  # an empty column
        lines = [(number, line.removeprefix(delimiter)) for number, line in lines]
    widths, firsts, numeric = [], [], []
    for _, line in lines:
        fields = split_fields(line, delimiter)
        widths.append(len(fields))
        firsts.append(fields[0])
        numeric.append(all(map(is_number, fields[:: max(len(fields) // 8, 1)])))
    width = Counter(reversed(widths)).most_common(1)[0][0]
    labelled = width > 1 and _has_row_labels(lines, delimiter, firsts, numeric, width)
    n = width - labelled
    for k in range(len(lines)):
        if widths[k] != width and (k >= len(lines) - n or (numeric[k] and widths[k] != n)):
            raise ValueError(
                f"line {lines[k][0]} has {widths[k]} fields, but most have {width}. Fill every "
                "entry, or start the line with # to skip it."
            )
    above, body = lines[:-n], lines[-n:]
    rows = firsts[-n:] if labelled else None
    columns = _header(split_fields(above[-1][1], delimiter), n, rows) if above else None
    titles = above[:-1] if columns else above
    if len(body) < n or any(numeric[: len(titles)]):
        raise ValueError(
            f"the matrix must be square, but it has {n} columns of numbers and "
            f"{widths.count(width)} rows. For state trajectories, use the fit command."
        )
    values, grouping = np.empty((n, n)), GroupingCheck(delimiter)
    for k, (number, line) in enumerate(body):
        if line.count('"') % 2:
            raise ValueError(f"line {number} has an unmatched quote. Keep each label on one line.")
        fields = split_fields(line, delimiter)[labelled:]
        values[k] = to_numbers(fields, repeat(number))
        grouping.see(number, fields)
    if not np.all(np.abs(values.sum(axis=1) - 1) < 0.1):  # else 1,000 can only be 1
        grouping.finish()
    notes = [f"line {number} is taken as a title: {line[:40]!r}" for number, line in titles]
    return _aligned(values, _labels(rows), _labels(columns), notes)


def _bounded(lines: Iterator[Line]) -> list[Line]:
    kept = list(islice(lines, 50))
    if not kept:
        raise ValueError("it holds no numbers.")
    if len(split_fields(kept[-1][1], find_delimiter(kept))) <= MAX_TEXT_STATES + 1:
        kept += islice(lines, MAX_TEXT_STATES)
        if next(lines, None) is None:
            return kept
    raise ValueError(
        f"a matrix as text is limited to {MAX_TEXT_STATES:,} states; use .npz or .mtx. For state "
        "trajectories, use the fit command."
    )


def _has_row_labels(
    lines: list[Line], delimiter: str | None, firsts: list[str], numeric: list[bool], width: int
) -> bool:
    labels = firsts[1 - width :]
    words = sum(not is_number(label) for label in labels)
    if 2 * words > len(labels):
        return True
    header = split_fields(lines[-width][1], delimiter) if len(lines) >= width else []
    if header[1 - width :] != labels:
        return (len(lines) < width or not numeric[-width]) and _counts_up(labels)
    if len(header) < width or not is_number(header[0]):
        return True
    # Numbers in every cell: labels with a corner, or a symmetric matrix?
    last = split_fields(lines[-1][1], delimiter)[1:]
    fractions = to_numbers(last, repeat(lines[-1][0]))
    return _counts_up(labels) and abs(fractions.sum() - 1) < 0.01 and bool(np.any(fractions % 1))


def _counts_up(labels: list[str]) -> bool:
    n = len(labels)
    return n > 1 and labels in ([str(k + first) for k in range(n)] for first in (0, 1))


def _header(fields: list[str], n: int, rows: list[str] | None) -> list[str] | None:
    """The column labels, if the line above the matrix holds them."""
    if len(fields) not in (n, n + (rows is not None)):
        return None
    labels = fields[-n:]
    if all(map(is_number, labels)) and not (_counts_up(labels) or set(labels) == set(rows or [])):
        if rows is not None and fields[0]:
            raise ValueError(f"the matrix must be square, but it has more rows than {n} columns.")
        return None
    return labels


def _labels(labels: list[str] | None) -> list[str] | None:
    if labels and any("\ufffd" in label for label in labels):
        raise ValueError("its labels are not UTF-8. Name the encoding, as in --encoding cp1252.")
    return labels and [k[1:] if k[:1] == "'" and k[1:].startswith(_FORMULA) else k for k in labels]


def _aligned(
    values: np.ndarray, rows: list[str] | None, columns: list[str] | None, notes: list[str]
) -> LabelledMatrix:
    if rows is None or columns is None or rows == columns:
        return LabelledMatrix(values, rows, columns, notes)
    keys, column_keys = [r.casefold() for r in rows], [c.casefold() for c in columns]
    if len(set(keys)) < len(keys):
        keys, column_keys = rows, columns
    place = {label: k for k, label in enumerate(column_keys)}
    if all(place.get(label, k) == k for k, label in enumerate(keys)):
        return LabelledMatrix(values, rows, columns, notes)
    if set(keys) == set(place) and len(place) == len(keys):
        notes.append("the columns are put in the order of the rows")
        return LabelledMatrix(values[:, [place[label] for label in keys]], rows, rows, notes)
    if _counts_up(rows) and _counts_up(columns):  # one from 0 and one from 1
        return LabelledMatrix(values, rows, columns, notes)
    raise ValueError("its row and column labels differ. Give both the same states.")


def format_rows(rows: Iterable[Iterable[object]], delimiter: str = ",") -> Iterator[bytes]:
    """Delimited lines in UTF-8, in which a spreadsheet takes no text for a formula."""
    buffer = io.StringIO()
    writers = [
        csv.writer(buffer, delimiter=delimiter, lineterminator="\n", quoting=quoting)
        for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
    ]
    for row in rows:
        cells = [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
        # Quoted, a label is not taken for a comment or a separator when it is read again.
        texts = "".join(cell for cell in cells if isinstance(cell, str))
        writers[not set(texts).isdisjoint("#%;|\t")].writerow(cells)
        yield buffer.getvalue().encode(errors="backslashreplace")
        buffer.seek(0)
        buffer.truncate()


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_FORMULA) and not is_number(cell) else cell
