"""A square matrix as text, and what its labels say: the order of the columns, and any totals."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, repeat, takewhile
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.linalg.matrices import Matrix, as_dense
from msm_revfix.core.messages import InputError, either, option
from msm_revfix.core.printing import Table, Tabulated
from msm_revfix.tables.delimited import (
    GroupingCheck,
    Line,
    content_lines,
    find_delimiter,
    is_number,
    split_fields,
    to_numbers,
)
from msm_revfix.tables.headers import names_a_total

_SHOWN_STATES = 8
_LEAST_TOTAL = 20  # smaller whole numbers can add up by coincidence
MAX_TEXT_STATES = 5_000
_HEAD_LINES = 50
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, repr=False, eq=False)
class LabelledMatrix(Tabulated):
    """What `read_matrix` returns: a square matrix, with the labels that its file gave it.

    Attributes:
        values: the matrix, which `read_matrix` gives as a SciPy CSR array.
        rows: the label of each row, or None.
        columns: the label of each column, or None. Columns are in the order of the rows.
        notes: what was skipped or assumed while reading, such as titles and totals.

    Example:
        >>> mr.LabelledMatrix(np.array([[9, 1], [2, 8]]), ["open", "shut"], ["open", "shut"])
        from  open  shut
        ----  ----  ----
        open     9     1
        shut     2     8
    """

    values: Matrix
    rows: list[str] | None = None
    columns: list[str] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def labels(self) -> list[str] | None:
        """The labels of the states: those of the rows, or else of the columns, or else None."""
        return self.rows or self.columns

    def _table(self) -> Table:
        n_states = self.values.shape[0]
        n = min(n_states, _SHOWN_STATES)
        names = (self.labels or list(map(str, range(n))))[:n]
        corner = as_dense(csr_array(self.values)[:n, :n]).tolist()
        rows = [(name, *row) for name, row in zip(names, corner, strict=True)]
        more = [f"The first {n} of {n_states:,} states."] * (n < n_states)
        return Table(("from", *(self.columns or names)[:n]), rows, more + self.notes)

    def _with_note(self, note: str) -> "LabelledMatrix":
        return replace(self, notes=[*self.notes, note])


def _counts_up(labels: list[str]) -> bool:
    n = len(labels)
    return n > 1 and labels in ([str(k + first) for k in range(n)] for first in (0, 1))


def _same_labels(rows: list[str], columns: list[str]) -> bool:
    """Whether they name the same states, in any order."""
    return sorted(map(_plain, rows)) == sorted(map(_plain, columns))


def _columns_aligned(matrix: LabelledMatrix) -> LabelledMatrix:
    """The matrix with its columns in the order of its rows."""
    rows, columns = matrix.rows, matrix.columns
    if rows is None or columns is None or rows == columns:
        return matrix
    spellings: list[Callable] = [list, lambda labels: list(map(_plain, labels)), _stems]
    for spell in spellings:
        keys, place = spell(rows), {label: k for k, label in enumerate(spell(columns))}
        if set(keys) == set(place) and len(place) == len(keys):
            order = [place[key] for key in keys]
            if order == sorted(order):
                return matrix
            moved = replace(matrix, values=matrix.values[:, order], columns=rows)
            return moved._with_note("the columns are put in the order of the rows")
    place = {_plain(label): k for k, label in enumerate(columns)}
    in_place = all(place.get(_plain(label), k) == k for k, label in enumerate(rows))
    if in_place or (_counts_up(rows) and _counts_up(columns)):  # one from 0 and one from 1
        return matrix
    raise ValueError("its row and column labels differ. Give both the same states.")


def _plain(label: str) -> str:
    """One spelling for "A" and "a", and for "1" and "1.0"."""
    with suppress(ValueError):
        return repr(float(label)).removesuffix(".0")
    return label.casefold()


def _stems(labels: list[str]) -> list[str]:
    """The labels without a prefix or suffix that all states share, as in "from_A", "from_B"."""
    plain = list(map(_plain, labels))
    states = [label for label in plain if not names_a_total(label)]
    prefix, suffix = _shared_start(states), _shared_start([s[::-1] for s in states])[::-1]
    return [label.removeprefix(prefix).removesuffix(suffix) for label in plain]


def _shared_start(labels: list[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in shared)


def without_totals(matrix: LabelledMatrix) -> LabelledMatrix:
    """Of a CSR matrix, drop a row and a column that hold the sums of the others."""
    labels, n = matrix.labels, matrix.values.shape[0]
    named = [k for k, label in enumerate(labels or []) if names_a_total(label)]
    k = named[-1] if named else n - 1
    if not named and (n < 3 or (labels and _is_like_the_others(labels))):
        return matrix
    which = f"row and column {labels[k]!r}" if labels else "the last row and column"
    if n < 2 or not _holds_totals(matrix.values, k, bool(named)):
        kept = f"{which} are kept as a state, as they are not the sums of the others"
        return matrix._with_note(kept) if named else matrix
    if not named and matrix.values[k, k] < _LEAST_TOTAL and _is_whole(matrix.values):
        return matrix._with_note(f"{which} are kept as a state; remove them if they are totals")
    keep = np.delete(np.arange(n), k)
    rows, columns = (side and side[:k] + side[k + 1 :] for side in (matrix.rows, matrix.columns))
    smaller = LabelledMatrix(matrix.values[keep][:, keep], rows, columns, matrix.notes)
    return smaller._with_note(f"{which} hold the totals of the others, and are dropped")


def _is_like_the_others(labels: list[str]) -> bool:
    before, last = (re.sub(r"\d+", "0", label) for label in labels[-2:])
    return is_number(last) or len(last) == 1 or last == before


def _is_whole(values: csr_array) -> bool:
    return not np.any(values.data % 1)


def _holds_totals(values: csr_array, k: int, named: bool) -> bool:
    """Whether row and column `k` hold the sums of the others.

    If they are `named` as totals, it is enough that one of them does, and the corner may be 0.
    """
    unit = np.zeros(values.shape[0])
    unit[k] = 1
    share = 0 if _is_whole(values) else 0.01  # fractions are printed rounded
    corner = values[k, k]
    checked = (unit == 0) | (corner > 0 or not named)
    pairs = [((side @ (1 - unit))[checked], (side @ unit)[checked]) for side in (values, values.T)]
    return (any if named else all)(
        totals.sum() > 0 and np.allclose(sums, totals, rtol=share, atol=share * corner / 10)
        for sums, totals in pairs
    )


def parse_matrix(text: Iterable[str]) -> LabelledMatrix:
    """The matrix fills the last lines. Above it may stand its column labels, and titles."""
    comments: list[Line] = []
    lines = _lines_within_limit(content_lines(_collecting_comments(text, comments), "#%"))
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
    if rows and not (columns and _same_labels(rows, columns)):
        higher = sorted(line for line in above + comments if line[0] < body[0][0])
        columns = _column_labels_above(rows, higher, delimiter) or columns
    if len(body) < n or any(numeric[: len(titles)]):
        raise ValueError(
            f"the matrix must be square, but it has {n} columns of numbers and "
            f"{widths.count(width)} rows. {_trajectory_advice()}"
        )
    values, grouping = np.empty((n, n)), GroupingCheck(delimiter)
    for k, (number, line) in enumerate(body):
        if line.count('"') % 2:
            raise ValueError(f"line {number} has an unmatched quote. Keep each label on one line.")
        fields = split_fields(line, delimiter)[labelled:]
        values[k] = to_numbers(fields, repeat(number))
        grouping.see(number, fields)
    if not np.all(np.abs(values.sum(axis=1) - 1) < 0.1):  # if rows sum to 1, 1,000 means 1
        grouping.finish()
    notes += [f"line {number} is taken as a title: {line[:40]!r}" for number, line in titles]
    return _columns_aligned(LabelledMatrix(values, _labels(rows), _labels(columns), notes))


def _trajectory_advice() -> str:
    return f"For state trajectories, use {either('read_dtrajs', 'the fit command')}."


def _collecting_comments(text: Iterable[str], comments: list[Line]) -> Iterator[str]:
    for number, line in enumerate(text, 1):
        if number <= _HEAD_LINES and (core := line.strip(" \t\r\n\ufeff")).startswith(("#", "%")):
            comments.append((number, core.lstrip("#% ")))
        yield line


def _column_labels_above(
    rows: list[str], lines: list[Line], delimiter: str | None
) -> list[str] | None:
    """The column labels, from the last of these lines (comments too) that lists the row labels."""
    readings = (split_fields(line, mark) for _, line in lines[::-1] for mark in (delimiter, None))
    ends = (fields[-len(rows) :] for fields in readings if len(fields) <= len(rows) + 1)
    return next((labels for labels in ends if _same_labels(rows, labels)), None)


def _lines_within_limit(lines: Iterator[Line]) -> list[Line]:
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
    if not _same_labels(labels, header[1 - width :]):
        return (len(lines) < width or not numeric[-width]) and _counts_up(labels)
    if len(header) < width or not is_number(header[0]):
        return True
    # Numbers in every cell: labels with a corner, or a symmetric matrix?
    last = split_fields(lines[-1][1], delimiter)[1:]
    fractions = to_numbers(last, repeat(lines[-1][0]))
    return _counts_up(labels) and bool(abs(fractions.sum() - 1) < 0.01 and np.any(fractions % 1))


def _header(fields: list[str], n: int, rows: list[str] | None) -> list[str] | None:
    """The column labels, if the line above the matrix holds them."""
    if len(fields) not in (n, n + (rows is not None)):
        return None
    labels = fields[-n:]
    if all(map(is_number, labels)) and not (_counts_up(labels) or _same_labels(rows or [], labels)):
        if rows is not None and fields[0]:
            raise ValueError(f"the matrix must be square, but it has more rows than {n} columns.")
        return None
    return labels


def _labels(labels: list[str] | None) -> list[str] | None:
    if labels and any("\ufffd" in label for label in labels):
        fix = f"Name the encoding, as in {option('encoding', 'cp1252')}."
        raise InputError(f"its labels are not UTF-8. {fix}", argument="encoding")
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


def csv_bytes(columns: dict[str, Any]) -> bytes:
    """A header of the names, and an empty cell for NaN and None."""
    arrays = [np.ravel(column) for column in columns.values()]
    cells = [np.ma.masked_where(array != array, array).tolist() for array in arrays]
    header, rows = list(columns), zip(*cells, strict=True)
    if any(str in set(map(type, column)) for column in cells):
        return b"".join(format_rows([header, *rows]))
    numbers = io.StringIO()  # they need no guard against formulas, and are far quicker without
    csv.writer(numbers, lineterminator="\n").writerows(rows)
    return b"".join(format_rows([header])) + numbers.getvalue().encode()
