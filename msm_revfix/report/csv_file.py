"""Columns of results as a CSV file."""

import csv
import io
from typing import Any

import numpy as np

from msm_revfix.io.matrix_text import format_rows

Columns = dict[str, Any]


def csv_bytes(columns: Columns) -> bytes:
    """A header of the names, and an empty cell for NaN and None."""
    arrays = [np.ravel(column) for column in columns.values()]
    cells = [np.ma.masked_where(array != array, array).tolist() for array in arrays]
    header, rows = list(columns), zip(*cells, strict=True)
    if any(str in set(map(type, column)) for column in cells):
        return b"".join(format_rows([header, *rows]))
    numbers = io.StringIO()  # they need no guard against formulas, and are far quicker without
    csv.writer(numbers, lineterminator="\n").writerows(rows)
    return b"".join(format_rows([header])) + numbers.getvalue().encode()
