"""A square matrix as text, with or without the labels of its rows and columns."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, repeat

import numpy as np

from msm_revfix.io.delimited import (
    GroupingCheck,
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)
from msm_revfix.io.matrix_labels import (
    LabelledMatrix,
    aligned,
    counts_up,
    names_a_total,
    same_labels,
)

MAX_TEXT_STATES = 5_000
_HEAD_LINES = 50
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def parse_matrix(text: Iterable[str]) -> LabelledMatrix:
    """The matrix fills the last lines. Above it may stand its column labels, and titles."""
    comments: list[Line] = []
    lines = _bounded(content_lines(_noting_comments(text, comments), "#%"))
    delimiter = find_delimiter(lines)
    if delimiter and all(line.startswith(delimiter) for _, line in lines[-2:]):  # an empty column
        lines = [(number, line.removeprefix(delimiter)) for number, line in lines]
    lines, notes = _without_lone_totals(lines, delimiter)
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
    if rows and not (columns and same_labels(rows, columns)):
        higher = sorted(line for line in above + comments if line[0] < body[0][0])
        columns = _listing(rows, higher, delimiter) or columns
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
    notes += [f"line {number} is taken as a title: {line[:40]!r}" for number, line in titles]
    return aligned(LabelledMatrix(values, _labels(rows), _labels(columns), notes))


def _noting_comments(text: Iterable[str], comments: list[Line]) -> Iterator[str]:
    for number, line in enumerate(text, 1):
        if number <= _HEAD_LINES and (core := line.strip(" \t\r\n\ufeff")).startswith(("#", "%")):
            comments.append((number, core.lstrip("#% ")))
        yield line


def _listing(rows: list[str], lines: list[Line], delimiter: str | None) -> list[str] | None:
    """The rows' labels as the nearest of these lines has them: a comment, or one above a rule."""
    readings = (split_fields(line, mark) for _, line in lines[::-1] for mark in (delimiter, None))
    ends = (fields[-len(rows) :] for fields in readings if len(fields) <= len(rows) + 1)
    return next((labels for labels in ends if same_labels(rows, labels)), None)


def _bounded(lines: Iterator[Line]) -> list[Line]:
    kept = list(islice(lines, _HEAD_LINES))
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


def _without_lone_totals(lines: list[Line], delimiter: str | None) -> tuple[list[Line], list[str]]:
    """Totals along only one side leave a table that is not square, so they go by their name."""
    last = split_fields(lines[-1][1], delimiter)
    top = [split_fields(line, delimiter) for _, line in lines[:10]]
    start = next((k for k, fields in enumerate(top) if len(fields) >= len(last) - 1), 0)
    header, titles, table = top[start], lines[:start], lines[start:]
    too_long = len(table) - any(not is_number(cell) for cell in header[1:]) >= len(last) > 2
    if names_a_total(last[0]) and too_long and not any(map(names_a_total, header)):
        return lines[:-1], [f"row {last[0]!r} is taken as totals, and is dropped"]
    if names_a_total(header[-1]) and len(last) > max(len(table) - 1, 2):
        firsts = [split_fields(line, delimiter)[0] for _, line in table[1:]]
        if not any(map(names_a_total, firsts)):
            trimmed = ((number, line.rstrip(f" {delimiter or ''}")) for number, line in table)
            table = [(number, line.rsplit(delimiter, 1)[0]) for number, line in trimmed]
            return titles + table, [f"column {header[-1]!r} is taken as totals, and is dropped"]
    return lines, []


def _has_row_labels(
    lines: list[Line], delimiter: str | None, firsts: list[str], numeric: list[bool], width: int
) -> bool:
    labels = firsts[1 - width :]
    words = sum(not is_number(label) for label in labels)
    if 2 * words > len(labels):
        return True
    header = split_fields(lines[-width][1], delimiter) if len(lines) >= width else []
    if len(header) == len(labels) > 1 and not any(map(is_number, header)) and len(lines) == width:
        return True  # as R writes it, with no corner
    if not same_labels(labels, header[1 - width :]):
        return (len(lines) < width or not numeric[-width]) and counts_up(labels)
    if len(header) < width or not is_number(header[0]):
        return True
    # Numbers in every cell: labels with a corner, or a symmetric matrix?
    last = split_fields(lines[-1][1], delimiter)[1:]
    fractions = to_numbers(last, repeat(lines[-1][0]))
    return counts_up(labels) and bool(abs(fractions.sum() - 1) < 0.01 and np.any(fractions % 1))


def _header(fields: list[str], n: int, rows: list[str] | None) -> list[str] | None:
    """The column labels, if the line above the matrix holds them."""
    if len(fields) not in (n, n + (rows is not None)):
        return None
    labels = fields[-n:]
    if all(map(is_number, labels)) and not (counts_up(labels) or same_labels(rows or [], labels)):
        if rows is not None and fields[0]:
            raise ValueError(f"the matrix must be square, but it has more rows than {n} columns.")
        return None
    return labels


def _labels(labels: list[str] | None) -> list[str] | None:
    if labels and any("\ufffd" in label for label in labels):
        raise ValueError("its labels are not UTF-8. Name the encoding, as in --encoding cp1252.")
    return labels and [k[1:] if k[:1] == "'" and k[1:].startswith(_FORMULA) else k for k in labels]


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
