"""Reading and writing a square matrix in the formats that people keep one in."""

import gzip
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse
from scipy.sparse import coo_array

from msm_revfix.core.atomic import atomic_file
from msm_revfix.core.chains.checks import MAX_LABEL, square_matrix
from msm_revfix.core.linalg.matrices import as_dense
from msm_revfix.core.messages import InputError, InputWarning, as_template, option, warn_caller
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import (
    MAX_BYTES,
    as_text,
    bounded_lines,
    open_input,
    read_npy,
    read_npz,
)
from msm_revfix.tables.delimited import GroupingCheck, Line, content_lines, to_numbers
from msm_revfix.tables.matrix_text import (
    MAX_TEXT_STATES,
    LabelledMatrix,
    format_rows,
    parse_matrix,
    without_totals,
)

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
SUFFIXES = (".npy", ".npz", ".mtx", ".mat", *_DELIMITERS)
_MAX_NPY_STATES = 20_000
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_MARKET_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_MARKET_LINES = 100_000


def read_matrix(
    path: str | os.PathLike[str], *, variable: str | None = None, encoding: str | None = None
) -> LabelledMatrix:
    """Read a square matrix from text, or from a `.npy`, `.npz`, `.mtx` or `.mat` file.

    Text may have labels, titles and totals, as a spreadsheet or pandas writes them. Titles and
    totals are dropped, and the result's `notes` say so.

    Args:
        path: the file, which may be compressed.
        variable: the name of the matrix, if a `.mat` or `.npz` file holds several.
        encoding: the encoding of a text file that is not Unicode, such as "cp1252".

    Returns:
        The matrix as `values`, with its labels and notes.

    Example:
        >>> mr.write_matrix("small.csv", [[9, 1], [2, 8]], labels=["open", "shut"])
        >>> matrix = mr.read_matrix("small.csv")
        >>> matrix.labels, matrix.values.toarray().tolist()
        (['open', 'shut'], [[9.0, 1.0], [2.0, 8.0]])
    """
    path = os.fspath(path)
    with open_input(path) as (stream, kind):
        if kind == "mat" or (path.endswith(".mat") and b"\0" in stream.peek(4)[:4]):
            found = LabelledMatrix(_from_matlab(stream, variable))
        elif kind == "npz":
            found = LabelledMatrix(_from_archive(stream, variable))
        elif kind == "npy":
            found = LabelledMatrix(read_npy(stream))
        else:
            text = as_text(stream, encoding)
            first = next(
                (line for line in bounded_lines(text, MAX_TEXT_STATES) if line.strip()), ""
            )
            text.seek(0)
            market = first.lstrip().lower().startswith("%%matrixmarket")
            lines = bounded_lines(text, MAX_TEXT_STATES)
            found = LabelledMatrix(_from_market(lines)) if market else parse_matrix(lines)
        values = square_matrix(found.values, "the matrix", allow_negative=True)
    found = without_totals(replace(found, values=values))
    return replace(found, notes=[f"{path}: {note}." for note in found.notes])


def _choose_variable(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    square = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
    square = [key for key in square if shapes[key][0] > 1] or square
    if name in shapes or (name is None and len(square) == 1):
        return name or square[0]
    held = listed([f"{key} {shape}" for key, shape in shapes.items()])
    message = f"it holds {held or 'nothing'}. Choose a square matrix with {option('variable')}."
    raise InputError(message, argument="variable", value=name)


def _from_archive(stream: Any, name: str | None) -> Any:
    arrays = read_npz(stream)
    if "format" not in arrays:
        return arrays[_choose_variable({key: array.shape for key, array in arrays.items()}, name)]
    if "shape" not in arrays:
        raise ValueError("this is a saved model. Open it with msm_revfix.load.")
    _require_size(int(arrays["shape"].max()), 0)
    stream.seek(0)
    try:
        matrix = sparse.load_npz(stream)
    except (KeyError, TypeError) as error:
        raise EOFError(f"it lacks part of a sparse matrix: {error}") from None
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _from_matlab(stream: Any, name: str | None) -> Any:
    try:
        contents = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(stream)}
        key = _choose_variable({key: shape for key, (shape, _) in contents.items()}, name)
        shape, kind = contents[key]
        # A logical matrix may be sparse too. If it is not, the format holds it to 4 GB.
        _require_size(max(shape), 0 if kind in ("sparse", "logical") else math.prod(shape))
        stream.seek(0)
        matrix = scipy.io.loadmat(stream, variable_names=[key], spmatrix=False)[key]
        _require_size(max(shape), matrix.size)  # of a sparse matrix, its entries
        return matrix
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 cannot be read. Save with the flag -v7.") from None
    except (OSError, TypeError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise EOFError(error) from None


def _require_size(n_states: int, n_values: int) -> None:
    if n_states > MAX_LABEL + 1 or 8 * n_values > MAX_BYTES:
        raise ValueError(
            f"its matrix of {n_states:,} states is past the limits of {MAX_LABEL + 1:,} states "
            f"and {MAX_BYTES // 10**9} GB."
        )


def output_format(path: str, n_states: int = 0) -> str:
    """The suffix that says how to write `path`, if that format can hold so many states."""
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    if suffix not in SUFFIXES or (path.lower().endswith(".gz") and suffix in (".npz", ".mat")):
        message = f"Cannot tell the format of {path}. End it in {', '.join(SUFFIXES)}."
        raise InputError(message, file=path)
    limit = {".npy": _MAX_NPY_STATES, **dict.fromkeys(_DELIMITERS, MAX_TEXT_STATES)}.get(suffix)
    if limit and n_states > limit:
        message = f"A {suffix} file is limited to {limit:,} states. Write .npz or .mtx."
        raise InputError(message, file=path)
    return suffix


def holds_labels(path: str) -> bool:
    return output_format(path) in _DELIMITERS


def write_matrix(
    path: str | os.PathLike[str], matrix: Any, *, labels: Iterable[Any] | None = None
) -> None:
    """Write a square matrix with every digit, in the format that the file's ending asks for.

    Only text holds labels. Writing a labelled matrix in another format raises an `InputWarning`.

    Args:
        path: a name that ends in `.csv`, `.tsv`, `.txt`, `.dat`, `.mtx` or `.npy`, to which `.gz`
            may be added, or in `.npz` or `.mat`. An existing file is replaced.
        matrix: a `LabelledMatrix`, an array or a sparse matrix.
        labels: one for each state. They replace those of a `LabelledMatrix`.

    Example:
        >>> mr.write_matrix("chain.csv", [[0.9, 0.1], [0.2, 0.8]], labels=["open", "shut"])
        >>> np.loadtxt("chain.csv", dtype=str).tolist()
        [',open,shut', 'open,0.9,0.1', 'shut,0.2,0.8']
    """
    path = os.fspath(path)
    matrix = matrix if isinstance(matrix, LabelledMatrix) else LabelledMatrix(matrix)
    values = square_matrix(matrix.values, "matrix", allow_negative=True)
    if labels is not None:
        names = list(map(str, labels)) if isinstance(labels, Iterable) else []
        matrix = replace(matrix, rows=names, columns=names)
    n_states = values.shape[0]
    sides = [side for side in (matrix.rows, matrix.columns) if side is not None]
    if isinstance(labels, str) or any(len(side) != n_states for side in sides):
        message = f"{option('labels')} must list one label for each of the {n_states:,} states."
        raise InputError(message, argument="labels", value=labels)
    suffix = output_format(path, n_states)
    if sides and not holds_labels(path):
        text = f"{path} cannot hold the labels; its states are in the order of the rows."
        warn_caller(InputWarning(as_template(text), files=(path,)))
    with atomic_file(path) as raw, ExitStack() as stack:
        file: Any = raw
        if path.lower().endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", fileobj=raw))
        if suffix == ".npy":
            np.save(file, as_dense(values))
        elif suffix == ".npz":
            sparse.save_npz(file, values)
        elif suffix == ".mtx":
            scipy.io.mmwrite(file, values, symmetry="general")
        elif suffix == ".mat":
            small = values.shape[0] <= MAX_TEXT_STATES
            scipy.io.savemat(file, {"P": as_dense(values) if small else values})
        else:
            rows: Any = (row.tolist() for row in as_dense(values))
            if matrix.rows:
                rows = ([label, *row] for label, row in zip(matrix.rows, rows, strict=True))
            if matrix.columns:
                corner = [""] if matrix.rows and _DELIMITERS[suffix] != " " else []
                rows = chain([corner + matrix.columns], rows)
            file.writelines(format_rows(rows, _DELIMITERS[suffix]))


def _from_market(text: Iterable[str]) -> coo_array:
    """SciPy's reader would keep part of a number that it cannot parse, and pad a short array."""
    lines = content_lines(text, "#")
    coordinate, pattern, sign = _market_banner(next(lines)[1])
    lines = (line for line in lines if not line[1].lstrip().startswith("%"))
    n, n_entries = _market_size(next(lines, None), coordinate, sign)
    _require_size(n, 2 * n_entries)
    table = _market_numbers(islice(lines, n_entries), 2 * coordinate + (not pattern))
    if len(table) < n_entries:
        raise EOFError(f"it has {len(table):,} of its {n_entries:,} entries")
    if extra := next(lines, None):
        raise ValueError(f"line {extra[0]} is past the {n_entries:,} entries that it declares.")
    values = np.ones(n_entries) if pattern else table[:, -1]
    if coordinate:
        rows, columns = _positions(table[:, :2], n)
    else:  # column by column, and with a symmetry only the lower triangle
        columns, rows = np.triu_indices(n, sign < 0) if sign else np.divmod(np.arange(n * n), n)
    matrix = coo_array((values, (rows, columns)), shape=(n, n))
    return _mirrored(matrix, sign) if sign else matrix


def _market_banner(line: str) -> tuple[bool, bool, int]:
    """Whether entries come with positions, whether without values, and the sign of the mirror."""
    match line.lower().split()[1:5]:
        case ["matrix", "coordinate" | "array" as form, field, symmetry] if (
            field in _MARKET_FIELDS
            and symmetry in _MIRROR_SIGNS
            and (form, field) != ("array", "pattern")
        ):
            return form == "coordinate", field == "pattern", _MIRROR_SIGNS[symmetry]
    raise ValueError(
        f"{line[:70]!r} does not declare a matrix of real numbers. Start the file like "
        "'%%MatrixMarket matrix coordinate real general'."
    )


def _market_size(line: Line | None, coordinate: bool, sign: int) -> tuple[int, int]:
    """The number of states, and of entries."""
    if line is None:
        raise EOFError("it ends before the size of the matrix")
    size = _market_numbers(iter([line]), 2 + coordinate)[0]
    if not np.isfinite(size).all() or np.any(size % 1) or size.min() < 0 or size[0] != size[1]:
        raise ValueError(f"line {line[0]}, {line[1][:40]!r}, is not the size of a square matrix.")
    n = int(size[0])
    return n, int(size[2]) if coordinate else n * (n + sign) // 2 if sign else n * n


def _market_numbers(lines: Iterator[Line], width: int) -> np.ndarray:
    parts, grouping = [np.empty((0, width))], GroupingCheck(None)
    while block := list(islice(lines, _MARKET_LINES)):
        table = None
        with suppress(ValueError):
            table = np.loadtxt([text for _, text in block], comments=None, ndmin=2)
        if table is None or table.shape[1] != width:
            table = np.array([_irregular_line(line, width, grouping) for line in block])
        parts.append(table)
    grouping.finish()
    return np.concatenate(parts)


def _irregular_line(line: Line, width: int, grouping: GroupingCheck) -> np.ndarray:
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
