"""Reading and writing a square matrix in the formats that people keep one in."""

import gzip
import math
import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from msm_revfix.chains.checks import MAX_LABEL, square_matrix
from msm_revfix.io.atomic import atomic_file
from msm_revfix.io.matrix_labels import LabelledMatrix, without_totals
from msm_revfix.io.matrix_market import is_market, parse_market
from msm_revfix.io.matrix_text import MAX_TEXT_STATES, format_rows, parse_matrix
from msm_revfix.io.streams import MAX_BYTES, as_text, open_input, read_npy, read_npz
from msm_revfix.linalg.matrices import as_dense
from msm_revfix.runtime.messages import InputError, InputWarning, as_template, option, warn_caller

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
SUFFIXES = (".npy", ".npz", ".mtx", ".mat", *_DELIMITERS)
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
        if kind == "mat" or (path.endswith(".mat") and b"\0" in stream.peek(4)[:4]):
            found = LabelledMatrix(_from_matlab(stream, variable))
        elif kind == "npz":
            found = LabelledMatrix(_from_archive(stream, variable))
        elif kind == "npy":
            found = LabelledMatrix(read_npy(stream))
        else:
            text = as_text(stream, encoding)
            market = is_market(next((line for line in text if line.strip()), ""))
            text.seek(0)
            found = (
                LabelledMatrix(parse_market(text, _require_size)) if market else parse_matrix(text)
            )
        values = square_matrix(found.values, "the matrix", allow_negative=True)
    found = without_totals(replace(found, values=values))
    return replace(found, notes=[f"{path}: {note}." for note in found.notes])


def _choose(shapes: dict[str, tuple[int, ...]], name: str | None) -> str:
    square = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]]
    square = [key for key in square if shapes[key][0] > 1] or square
    if name in shapes or (name is None and len(square) == 1):
        return name or square[0]
    held = ", ".join(f"{key} {shape}" for key, shape in list(shapes.items())[:10])
    raise ValueError(f"it holds {held or 'nothing'}. Choose a square matrix with --variable.")


def _from_archive(stream: Any, name: str | None) -> Any:
    arrays = read_npz(stream)
    if "format" not in arrays:
        return arrays[_choose({key: array.shape for key, array in arrays.items()}, name)]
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
        key = _choose({key: shape for key, (shape, _) in contents.items()}, name)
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
        raise ValueError(f"Cannot tell the format of {path}. End it in {', '.join(SUFFIXES)}.")
    limit = {".npy": _MAX_NPY_STATES, **dict.fromkeys(_DELIMITERS, MAX_TEXT_STATES)}.get(suffix)
    if limit and n_states > limit:
        raise ValueError(f"A {suffix} file is limited to {limit:,} states. Write .npz or .mtx.")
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
