"""What it takes to repeat a study: the calls that made its data, and the files that they read."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from msm_revfix.core.printing import Table, as_json
from msm_revfix.core.streams import is_path
from msm_revfix.dataset.input_file import InputFile
from msm_revfix.dataset.record import DataRecord

# The first line of a script that repeats a study.
IMPORT = "import msm_revfix as mr\n\n"
# Longer arrays are no longer written out in a call.
_MOST_NUMBERS = 20
# The arguments that change no result.
_NOT_RECORDED = ("n_jobs", "progress", "_guessed")

Method = TypeVar("Method", bound=Callable)


def as_code(value: Any) -> str:
    """An argument as Python code. What only the user's program has is "...", or its name."""
    if is_path(value):
        return repr(os.fspath(value))
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {as_code(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple) and not (value and isinstance(value[0], int | float)):
        return f"[{', '.join(map(as_code, value))}]"
    if isinstance(value, list | tuple | np.ndarray | np.generic):
        return repr(as_json(value)) if np.size(value) <= _MOST_NUMBERS else "..."
    if isinstance(value, int | float | slice | range | None):
        return repr(value)
    if isinstance(value, BaseEstimator):
        prefix = "mr." if type(value).__module__.startswith("msm_revfix.") else ""
        return prefix + " ".join(repr(value).split())
    name = getattr(value, "__name__", "")
    if name.isidentifier():
        return name
    return getattr(getattr(value, "_record", None), "call", "") or "..."


def recorded(method: Method) -> Method:
    """Let a method that returns a `Dataset` leave its own call in that."""

    @wraps(method)
    def record(owner: Any, *arguments: Any, **keywords: Any) -> Any:
        data = method(owner, *arguments, **keywords)
        words = list(map(as_code, arguments))
        words += [f"{k}={as_code(v)}" for k, v in keywords.items() if k not in _NOT_RECORDED]
        start = "mr.Dataset" if isinstance(owner, type) else as_code(owner)
        data._record = replace(data._record, call=f"{start}.{method.__name__}({', '.join(words)})")
        return data

    return record  # type: ignore[return-value]


def fingerprints_of(datasets: Sequence[DataRecord]) -> Table:
    """The size and the checksum of each input file, and a hash of all the labels."""
    files: list[InputFile] = []
    labels = hashlib.sha256()
    for data in datasets:
        sources = list(data.tables.values())
        if data.md is not None:
            sources += [*data.md.sources.values(), data.md.top]
        files += [source for source in sources if isinstance(source, InputFile)]
        known = {path for file in files for path in file.places}
        files += [InputFile.of(path) for path in data.inputs if path not in known]
        for run in data.dtrajs:
            labels.update(np.ascontiguousarray(run, "<i4").data)
    files = [file for file in dict.fromkeys(files) if file.checksum is not None]
    # The folders that all the files share are left out of their names.
    paths = [file.places[0] for file in files]
    shared = os.path.dirname(os.path.commonprefix(paths))  # noqa: RUF071 (for any two drives)
    rows: list[Any] = [
        (file.places[0].removeprefix(shared + os.sep), f"{file.size:,}", f"{file.checksum:08x}")
        for file in files
    ]
    n_bytes = 4 * sum(data.n_frames for data in datasets)
    rows.append(("the state labels", f"{n_bytes:,}", labels.hexdigest()[:16]))
    note = (
        "A file's fingerprint is msm_revfix's checksum of 16 evenly spaced blocks of it. That of "
        "the labels is the start of their SHA-256, as 32-bit integers."
    )
    return Table(("input", "bytes", "fingerprint"), rows, [note])
