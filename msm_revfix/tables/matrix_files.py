"""Reading and writing a square matrix in the formats that people keep one in."""

import gzip
import math
import os
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from msm_revfix.core.atomic import atomic_file
from msm_revfix.core.chains.checks import square_matrix
from msm_revfix.core.linalg.matrices import as_dense
from msm_revfix.core.messages import InputError, InputWarning, as_template, option, warn_caller
from msm_revfix.core.printing import listed
from msm_revfix.core.streams import as_text, bounded_lines, open_input, read_npy, read_npz
from msm_revfix.tables.matrix_labels import LabelledMatrix, without_totals
from msm_revfix.tables.matrix_market import require_matrix_size
from msm_revfix.tables.matrix_text import MAX_TEXT_STATES, format_rows, parse_matrix

# The endings of the text formats, which alone hold labels, and the delimiter of each.
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
# The endings of all formats that can be written.
SUFFIXES = (".npy", ".npz", ".mtx", ".mat", *_DELIMITERS)
# A `.npy` file is dense. With this many states it has 3.2 GB, which can still be read back.
_MAX_NPY_STATES = 20_000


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
        # MATLAB's format 4 has no signature, but starts with a small binary integer.
        if kind == "mat" or (path.endswith(".mat") and b"\0" in stream.peek(4)[:4]):
            found = LabelledMatrix(_from_matlab(stream, variable))
        elif kind == "npz":
            found = LabelledMatrix(_from_archive(stream, variable))
        elif kind == "npy":
            found = LabelledMatrix(read_npy(stream))
        else:
            found = parse_matrix(bounded_lines(as_text(stream, encoding), MAX_TEXT_STATES))
        values = square_matrix(found.values, "the matrix", allow_negative=True)
    found = without_totals(replace(found, values=values))
    return replace(found, notes=[f"{path}: {note}." for note in found.notes])


def _choose_variable(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    """Return `name`, or else that of the only square matrix. MATLAB saves a number as 1 by 1."""
    square = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
    square = [key for key in square if shapes[key][0] > 1] or square
    if name in shapes or (name is None and len(square) == 1):
        return name or square[0]
    held = listed([f"{key} {shape}" for key, shape in shapes.items()])
    message = f"it holds {held or 'nothing'}. Choose a square matrix with {option('variable')}."
    raise InputError(message, argument="variable", value=name)


def _from_archive(stream: Any, name: str | None) -> Any:
    """Read a sparse matrix as SciPy saves it, or else one of the arrays of an archive."""
    arrays = read_npz(stream)
    if "format" not in arrays:
        return arrays[_choose_variable({key: array.shape for key, array in arrays.items()}, name)]
    if "shape" not in arrays:
        raise ValueError("this is a saved model. Open it with msm_revfix.load.")
    require_matrix_size(int(arrays["shape"].max()))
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
        require_matrix_size(max(shape), 0 if kind in ("sparse", "logical") else math.prod(shape))
        stream.seek(0)
        matrix = scipy.io.loadmat(stream, variable_names=[key], spmatrix=False)[key]
        require_matrix_size(max(shape), matrix.size)  # If sparse, it counts the entries.
        return matrix
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 cannot be read. Save with the flag -v7.") from None
    except (OSError, TypeError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise EOFError(error) from None


def output_format(path: str, n_states: int = 0) -> str:
    """Return the suffix that says how to write `path`, if that format holds so many states."""
    name = path.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in SUFFIXES or name.endswith((".npz.gz", ".mat.gz")):
        message = f"Cannot tell the format of {path}. End it in {', '.join(SUFFIXES)}."
        raise InputError(message, file=path)
    limit = {".npy": _MAX_NPY_STATES, **dict.fromkeys(_DELIMITERS, MAX_TEXT_STATES)}.get(suffix)
    if limit and n_states > limit:
        message = f"A {suffix} file is limited to {limit:,} states. Write .npz or .mtx."
        raise InputError(message, file=path)
    return suffix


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
    if not isinstance(matrix, LabelledMatrix):
        matrix = LabelledMatrix(matrix)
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
    if sides and suffix not in _DELIMITERS:
        text = f"{path} cannot hold the labels; its states are in the order of the rows."
        warn_caller(InputWarning(as_template(text), files=(path,)))
    is_packed = path.lower().endswith(".gz")
    with (
        atomic_file(path) as raw,
        gzip.GzipFile("", "wb", fileobj=raw) if is_packed else nullcontext(raw) as file,
    ):
        if suffix == ".npy":
            np.save(file, as_dense(values))
        elif suffix == ".npz":
            sparse.save_npz(file, values)
        elif suffix == ".mtx":
            scipy.io.mmwrite(file, values, symmetry="general")
        elif suffix == ".mat":
            is_small = n_states <= MAX_TEXT_STATES
            scipy.io.savemat(file, {"P": as_dense(values) if is_small else values})
        else:
            _write_text(file, as_dense(values), matrix, _DELIMITERS[suffix])


def _write_text(file: Any, values: np.ndarray, labels: LabelledMatrix, delimiter: str) -> None:
    rows: Iterable[list] = (row.tolist() for row in values)
    if labels.rows:
        rows = ([label, *row] for label, row in zip(labels.rows, rows, strict=True))
    if labels.columns:
        corner = [""] if labels.rows and delimiter != " " else []
        rows = chain([corner + labels.columns], rows)
    file.writelines(format_rows(rows, delimiter))
