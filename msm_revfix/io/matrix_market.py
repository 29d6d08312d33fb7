"""Matrix Market text, read as written.

SciPy's reader keeps the first part of a number that it cannot parse, and pads a short array.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, repeat

import numpy as np
from scipy.sparse import coo_array

from msm_revfix.io.delimited import GroupingCheck, Line, content_lines, to_numbers

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_BLOCK = 100_000


def is_market(first_line: str) -> bool:
    return first_line.lstrip().lower().startswith("%%matrixmarket")


def parse_market(text: Iterable[str], require_size: Callable[[int, int], None]) -> coo_array:
    """`require_size(n_states, n_values)` may refuse the matrix before it is read."""
    lines = content_lines(text, "#")
    listed, pattern, sign = _banner(next(lines)[1])
    lines = (line for line in lines if not line[1].lstrip().startswith("%"))
    n, n_entries = _size(next(lines, None), listed, sign)
    require_size(n, 2 * n_entries)
    table = _numbers(islice(lines, n_entries), 2 * listed + (not pattern))
    if len(table) < n_entries:
        raise EOFError(f"it has {len(table):,} of its {n_entries:,} entries")
    if extra := next(lines, None):
        raise ValueError(f"line {extra[0]} is past the {n_entries:,} entries that it declares.")
    values = np.ones(n_entries) if pattern else table[:, -1]
    if listed:
        rows, columns = _positions(table[:, :2], n)
    else:  # column by column, and with a symmetry only the lower triangle
        columns, rows = np.triu_indices(n, sign < 0) if sign else np.divmod(np.arange(n * n), n)
    matrix = coo_array((values, (rows, columns)), shape=(n, n))
    return _mirrored(matrix, sign) if sign else matrix


def _banner(line: str) -> tuple[bool, bool, int]:
    """Whether entries come with positions, whether without values, and the sign of the mirror."""
    match line.lower().split()[1:5]:
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _FIELDS and symmetry in _MIRROR_SIGNS and (form, field) != ("array", "pattern")
        ):
            return form == "coordinate", field == "pattern", _MIRROR_SIGNS[symmetry]
    raise ValueError(
        f"{line[:70]!r} does not declare a matrix of real numbers. Start the file like "
        "'%%MatrixMarket matrix coordinate real general'."
    )


def _size(line: Line | None, listed: bool, sign: int) -> tuple[int, int]:
    """The number of states, and of entries."""
    if line is None:
        raise EOFError("it ends before the size of the matrix")
    size = _numbers(iter([line]), 2 + listed)[0]
    if not np.isfinite(size).all() or np.any(size % 1) or size.min() < 0 or size[0] != size[1]:
        raise ValueError(f"line {line[0]}, {line[1][:40]!r}, is not the size of a square matrix.")
    n = int(size[0])
    return n, int(size[2]) if listed else n * (n + sign) // 2 if sign else n * n


def _numbers(lines: Iterator[Line], width: int) -> np.ndarray:
    parts, grouping = [np.empty((0, width))], GroupingCheck(None)
    while block := list(islice(lines, _BLOCK)):
        table = None
        with suppress(ValueError):
            table = np.loadtxt([text for _, text in block], comments=None, ndmin=2)
        if table is None or table.shape[1] != width:
            table = np.array([_odd_line(line, width, grouping) for line in block])
        parts.append(table)
    grouping.finish()
    return np.concatenate(parts)


def _odd_line(line: Line, width: int, grouping: GroupingCheck) -> np.ndarray:
    number, text = line
    fields = text.split()
    if len(fields) != width:
        raise ValueError(f"line {number} has {len(fields)} fields, not {width}: {text[:40]!r}.")
    grouping.see(number, fields)
    return to_numbers(fields, repeat(number))


def _positions(pairs: np.ndarray, n: int) -> np.ndarray:
    good = ((pairs >= 1) & (pairs <= n) & (pairs == np.floor(pairs))).all(axis=1)
    if not good.all():
        row, column = pairs[good.argmin()]
        raise ValueError(
            f"it has an entry at row {row:g} and column {column:g}. Both must be whole numbers "
            f"from 1 to {n}."
        )
    return pairs.T.astype(np.int32) - 1


def _mirrored(matrix: coo_array, sign: int) -> coo_array:
    off = matrix.row != matrix.col
    mirror = coo_array((matrix.data[off], (matrix.col[off], matrix.row[off])), shape=matrix.shape)
    if matrix.multiply(mirror).count_nonzero():
        raise ValueError(
            "it is declared symmetric, but lists entries on both sides of the diagonal, which "
            "would count twice. Declare it 'general'."
        )
    return (matrix + sign * mirror).tocoo()
