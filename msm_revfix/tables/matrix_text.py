"""A square matrix as text, and the writing of delimited text.

The matrix fills the last lines of its file. Above it may stand its column labels, and titles.
"""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from statistics import mode
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, either, option
from msm_revfix.tables.delimited import (
    Line,
    content_lines,
    find_delimiter,
    is_number,
    refuse_grouped_digits,
    split_fields,
    to_numbers,
    trimmed,
)
from msm_revfix.tables.headers import names_a_total
from msm_revfix.tables.matrix_labels import LabelledMatrix, columns_aligned, counts_up, same_labels
from msm_revfix.tables.matrix_market import parse_market
from msm_revfix.tables.text_blocks import parse_lines

# Text holds every entry of a matrix. With this many states, the numbers alone take 200 MB.
MAX_TEXT_STATES = 5_000
# The lines at the top of a file that may be titles or comments with labels.
_HEAD_LINES = 50
# The rows that are parsed at a time. More are quicker, and take more memory.
_BLOCK_ROWS = 500
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def parse_matrix(text: Iterator[str]) -> LabelledMatrix:
    """Parse the lines of a file that holds a matrix, perhaps with labels, titles and totals."""
    head = list(islice(text, _HEAD_LINES))
    if "".join(head).lstrip().lower().startswith("%%matrixmarket"):
        return LabelledMatrix(parse_market(chain(head, text)))
    lines = _lines_within_limit(content_lines(chain(head, text), "#%"))
    delimiter = find_delimiter(lines)
    if delimiter and all(line.startswith(delimiter) for _, line in lines[-2:]):
        # A spreadsheet had an empty column to the left of the matrix.
        lines = [(number, line.removeprefix(delimiter)) for number, line in lines]
    lines, notes = _without_lone_totals(lines, delimiter)

    widths, firsts, numeric = [], [], []
    for _, line in lines:
        fields = split_fields(line, delimiter)
        widths.append(len(fields))
        firsts.append(fields[0])
        # About eight of its fields show whether a line holds only numbers.
        numeric.append(all(map(is_number, fields[:: max(len(fields) // 8, 1)])))
    width = mode(reversed(widths))
    is_labelled = width > 1 and _has_row_labels(lines, delimiter, firsts, numeric, width)
    n = width - is_labelled
    for k, (number, _) in enumerate(lines):
        may_be_title = k < len(lines) - n and (not numeric[k] or widths[k] == n)
        if widths[k] != width and not may_be_title:
            raise ValueError(
                f"line {number} has {widths[k]} fields, but most have {width}. Fill every "
                "entry, or start the line with # to skip it."
            )

    above = lines[:-n]
    body = lines[-n:]
    rows = firsts[-n:] if is_labelled else None
    columns = _header(split_fields(above[-1][1], delimiter), n, rows) if above else None
    titles = above[:-1] if columns else above
    if rows and not (columns and same_labels(rows, columns)):
        higher = sorted(above + _comments(head[: body[0][0] - 1]))
        columns = _column_labels_above(rows, higher, delimiter) or columns
    if len(body) < n or any(numeric[: len(titles)]):
        raise ValueError(
            f"the matrix must be square, but it has {n} columns of numbers and "
            f"{widths.count(width)} rows. {_trajectory_advice()}"
        )
    values = _values(body, delimiter, is_labelled)
    notes += [f"line {number} is taken as a title: {line[:40]!r}" for number, line in titles]
    return columns_aligned(LabelledMatrix(values, _labels(rows), _labels(columns), notes))


def _values(body: list[Line], delimiter: str | None, n_labels: int) -> np.ndarray:
    """Parse the rows of the matrix, each of which starts with no label or with one."""
    for number, line in body:
        if line.count('"') % 2:
            raise ValueError(f"line {number} has an unmatched quote. Keep each label on one line.")
    n = len(body)
    values = np.empty((n, n))
    for start in range(0, n, _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = parse_lines(body[rows], delimiter, n_labels + n)
        values[rows] = block.numbers(range(n_labels, n_labels + n))
    # If the rows sum to 1, then 1,000 means 1.
    if not np.all(np.abs(values.sum(axis=1) - 1) < 0.1):
        # Whoever groups digits with points has a decimal comma, and no comma between fields. A
        # point in every entry is the mark of a format such as %.3f, except beside semicolons.
        lacks_points = any(line.count(".") < n for _, line in body)
        points_may_group = delimiter == ";" or (delimiter != "," and lacks_points)
        for mark in ",." if points_may_group else ",":
            fields = (
                (number, field)
                for number, line in body
                if mark in line and (mark != delimiter or '"' in line)
                for field in split_fields(line, delimiter)[n_labels:]
            )
            refuse_grouped_digits(fields, mark)
    return values


def _trajectory_advice() -> str:
    return f"For state trajectories, use {either('read_dtrajs', 'the fit command')}."


def _comments(lines: list[str]) -> list[Line]:
    """Return the text of the comments among the first lines of a file."""
    numbered = enumerate(map(trimmed, lines), 1)
    return [(k, line.lstrip("#% ")) for k, line in numbered if line.startswith(("#", "%"))]


def _column_labels_above(
    rows: list[str], lines: list[Line], delimiter: str | None
) -> list[str] | None:
    """Take the column labels from the last of these lines that lists the row labels."""
    for _, line in reversed(lines):
        for mark in (delimiter, None):
            fields = split_fields(line, mark)
            labels = fields[-len(rows) :]
            if len(fields) <= len(rows) + 1 and same_labels(rows, labels):
                return labels
    return None


def _lines_within_limit(lines: Iterator[Line]) -> list[Line]:
    """Collect the lines, unless they are too wide or too many for a matrix as text."""
    kept = list(islice(lines, _HEAD_LINES))
    if not kept:
        raise ValueError("it holds no numbers.")
    if len(split_fields(kept[-1][1], find_delimiter(kept))) <= MAX_TEXT_STATES + 1:
        kept += islice(lines, MAX_TEXT_STATES)
        if next(lines, None) is None:
            return kept
    raise ValueError(
        f"a matrix as text is limited to {MAX_TEXT_STATES:,} states; use .npz or .mtx. "
        + _trajectory_advice()
    )


def _without_lone_totals(lines: list[Line], delimiter: str | None) -> tuple[list[Line], list[str]]:
    """Drop a row or a column that is named as totals, if the other side has no totals."""
    last = split_fields(lines[-1][1], delimiter)
    top = [split_fields(line, delimiter) for _, line in lines[:10]]
    start = next((k for k, fields in enumerate(top) if len(fields) >= len(last) - 1), 0)
    header = top[start]
    table = lines[start:]
    has_header = not all(map(is_number, header[1:]))
    has_spare_row = len(table) - has_header >= len(last) > 2
    if names_a_total(last[0]) and has_spare_row and not any(map(names_a_total, header)):
        return lines[:-1], [f"row {last[0]!r} is taken as totals, and is dropped"]
    has_spare_column = len(last) > max(len(table) - 1, 2)
    firsts = (split_fields(line, delimiter)[0] for _, line in table[1:])
    if names_a_total(header[-1]) and has_spare_column and not any(map(names_a_total, firsts)):
        padding = f" {delimiter or ''}"
        table = [(number, line.rstrip(padding).rsplit(delimiter, 1)[0]) for number, line in table]
        return lines[:start] + table, [f"column {header[-1]!r} is taken as totals, and is dropped"]
    return lines, []


def _has_row_labels(
    lines: list[Line], delimiter: str | None, firsts: list[str], numeric: list[bool], width: int
) -> bool:
    """Tell whether the first field of each row is a label.

    `firsts` has the first field of each line, `numeric` whether the line holds only numbers, and
    `width` is the number of fields of most lines.
    """
    labels = firsts[1 - width :]
    if 2 * sum(map(is_number, labels)) < len(labels):
        return True
    header = split_fields(lines[-width][1], delimiter) if len(lines) >= width else []
    if len(header) == len(labels) > 1 and not any(map(is_number, header)) and len(lines) == width:
        return True  # R writes a header without a corner.
    if not same_labels(labels, header[1 - width :]):
        return (len(lines) < width or not numeric[-width]) and counts_up(labels)
    if len(header) < width or not is_number(header[0]):
        return True
    # Every cell is a number, and the first row equals the first column. They are labels only if
    # they count up and the rest of the last row holds probabilities; else the matrix is symmetric.
    last = split_fields(lines[-1][1], delimiter)[1:]
    fractions = to_numbers(last, repeat(lines[-1][0]))
    return counts_up(labels) and bool(abs(fractions.sum() - 1) < 0.01 and np.any(fractions % 1))


def _header(fields: list[str], n: int, rows: list[str] | None) -> list[str] | None:
    """Return the column labels, if these fields of the line above the matrix hold them."""
    if len(fields) not in (n, n + (rows is not None)):
        return None
    labels = fields[-n:]
    if all(map(is_number, labels)) and not (counts_up(labels) or same_labels(rows or [], labels)):
        if rows is not None and fields[0]:
            raise ValueError(f"the matrix must be square, but it has more rows than {n} columns.")
        return None
    return labels


def _labels(labels: list[str] | None) -> list[str] | None:
    """Check that labels were decoded, and drop the ' that `format_rows` puts before a formula."""
    if labels and any("\ufffd" in label for label in labels):
        fix = f"Name the encoding, as in {option('encoding', 'cp1252')}."
        raise InputError(f"its labels are not UTF-8. {fix}", argument="encoding")
    guarded = tuple("'" + sign for sign in _FORMULA)
    return labels and [label[1:] if label.startswith(guarded) else label for label in labels]


def format_rows(rows: Iterable[Iterable[object]], delimiter: str = ",") -> Iterator[bytes]:
    """Yield delimited lines in UTF-8, in which a spreadsheet takes no text for a formula."""
    for row in rows:
        cells = [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
        # Quoted, a label is not taken for a comment or a separator when it is read again.
        texts = "".join(cell for cell in cells if isinstance(cell, str))
        quoting: Any = csv.QUOTE_NONNUMERIC if set(texts) & set("#%;|\t") else csv.QUOTE_MINIMAL
        yield _csv_lines([cells], delimiter=delimiter, quoting=quoting)


def _csv_lines(rows: Iterable[Iterable[object]], **style: Any) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", **style).writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_FORMULA) and not is_number(cell) else cell


def csv_bytes(columns: dict[str, Any]) -> bytes:
    """Write columns as CSV under a header of their names, with an empty cell for NaN and None."""
    arrays = map(np.ravel, columns.values())
    cells = [np.ma.masked_where(array != array, array).tolist() for array in arrays]
    rows = zip(*cells, strict=True)
    if any(str in map(type, column) for column in cells):
        return b"".join(format_rows([columns, *rows]))
    # Numbers need no guard against formulas, and are written far quicker without.
    return next(format_rows([columns])) + _csv_lines(rows)
