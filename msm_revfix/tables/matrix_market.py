"""Reading a square matrix in the Matrix Market format.

SciPy's reader is not used, as it keeps part of a number that it cannot parse, and pads an array
that is cut short.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from scipy.sparse import coo_array, tril, triu

from msm_revfix.core.chains.checks import MAX_LABEL
from msm_revfix.core.streams import MAX_BYTES
from msm_revfix.tables.delimited import Line, content_lines, refuse_grouped_digits
from msm_revfix.tables.text_blocks import parse_lines

# For each symmetry that a file may declare, the factor between an entry and its mirror image.
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# The first line, after its first word. The groups are the layout with the kind of values, and the
# symmetry. A "pattern" lists only positions.
_BANNER = re.compile(
    r"matrix (coordinate pattern|(?:coordinate|array) (?:real|double|(?:unsigned-)?integer)) "
    r"(general|symmetric|hermitian|skew-symmetric)"
)
# The lines that are parsed at a time, as they take far more memory than their numbers.
_BLOCK_LINES = 100_000


def require_matrix_size(n_states: int, n_values: int = 0) -> None:
    """Refuse a matrix by the size that its file declares, before memory is set aside for it."""
    if n_states > MAX_LABEL + 1 or 8 * n_values > MAX_BYTES:
        raise ValueError(
            f"its matrix of {n_states:,} states is past the limits of {MAX_LABEL + 1:,} states "
            f"and {MAX_BYTES // 10**9} GB."
        )


def parse_market(text: Iterable[str]) -> coo_array:
    """Parse the lines of a Matrix Market file."""
    lines = content_lines(text, "#")
    _, banner = next(lines)
    declared = _BANNER.fullmatch(" ".join(banner.lower().split()[1:5]))
    if not declared:
        raise ValueError(
            f"{banner[:70]!r} does not declare a matrix of real numbers. Start the file like "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    layout, symmetry = declared.groups()
    has_positions = "coordinate" in layout
    has_values = "pattern" not in layout
    sign = _MIRROR_SIGNS[symmetry]
    lines = (line for line in lines if not line[1].lstrip().startswith("%"))
    n, n_entries = _size(next(lines, None), has_positions, sign)
    require_matrix_size(n, 2 * n_entries)
    table = _numbers(islice(lines, n_entries), width=2 * has_positions + has_values)
    if len(table) < n_entries:
        raise EOFError(f"it has {len(table):,} of its {n_entries:,} entries")
    if extra := next(lines, None):
        raise ValueError(f"line {extra[0]} is past the {n_entries:,} entries that it declares.")
    values = table[:, -1] if has_values else np.ones(n_entries)
    if has_positions:
        rows, columns = _positions(table[:, :2], n)
    elif sign:  # The lower triangle is listed column by column, if skew without its diagonal.
        columns, rows = np.triu_indices(n, sign < 0)
    else:
        columns, rows = np.divmod(np.arange(n * n), n)
    matrix = coo_array((values, (rows, columns)), shape=(n, n))
    return _mirrored(matrix, sign) if sign else matrix


def _size(line: Line | None, has_positions: bool, sign: int) -> tuple[int, int]:
    """Return the number of states, and of entries."""
    if line is None:
        raise EOFError("it ends before the size of the matrix")
    size = _numbers(iter([line]), width=2 + has_positions)[0].tolist()
    if size[0] != size[1] or not all(value.is_integer() and value >= 0 for value in size):
        raise ValueError(f"line {line[0]}, {line[1][:40]!r}, is not the size of a square matrix.")
    n = int(size[0])
    if has_positions:
        return n, int(size[2])
    return n, n * (n + sign) // 2 if sign else n * n


def _numbers(lines: Iterator[Line], width: int) -> np.ndarray:
    parts = [np.empty((0, width))]
    while some := list(islice(lines, _BLOCK_LINES)):
        block = parse_lines(some, None, width)
        parts.append(block.numbers(range(width)))
        for fields in block.words.values():
            refuse_grouped_digits(zip(block.lines, fields, strict=True))
    return np.concatenate(parts)


def _positions(pairs: np.ndarray, n: int) -> np.ndarray:
    """Turn pairs of positions from 1 into the row and column indices."""
    is_valid = (pairs == pairs.round().clip(1, n)).all(axis=1)
    if not is_valid.all():
        row, column = pairs[is_valid.argmin()]
        raise ValueError(
            f"it has an entry at row {row:g} and column {column:g}. Both must be whole numbers "
            f"from 1 to {n}."
        )
    return pairs.T.astype(np.int32) - 1


def _mirrored(matrix: coo_array, sign: int) -> coo_array:
    """Add the mirror image of each entry off the diagonal."""
    mirror = (tril(matrix, -1) + triu(matrix, 1)).T
    if matrix.multiply(mirror).count_nonzero():
        raise ValueError(
            "it is declared symmetric, but lists entries on both sides of the diagonal, which "
            "would count twice. Declare it 'general'."
        )
    return (matrix + sign * mirror).tocoo()
