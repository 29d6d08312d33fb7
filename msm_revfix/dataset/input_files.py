"""The argument `files`: the sources that it names, and which of them make one run."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from joblib.parallel import get_active_backend

from msm_revfix.core.chains.checks import whole_number
from msm_revfix.core.messages import InputError, OptionError, option
from msm_revfix.core.parts import RunLayout
from msm_revfix.core.units import FrameTime
from msm_revfix.md.files import READERS
from msm_revfix.md.opening import require_file
from msm_revfix.md.topology import is_path

_MD_SUFFIXES = {*READERS, ".tng", ".g96"}  # with a topology, the last two are told how to convert


def flattened(files: Any, ndim: int) -> tuple[Any, list[list[int]] | None]:
    """`files` without inner lists of parts, and the numbers of each run's files if it had any.

    A part is a file name, an mdtraj trajectory, or an array of at least `ndim` dimensions. Any
    other inner list is left alone, as it may be a trajectory that is written out.
    """
    if not _is_collection(files):
        return files, None

    def is_part(item: Any) -> bool:
        is_array = hasattr(item, "__array__") and np.ndim(item) >= ndim and np.size(item) > 1
        return is_path(item) or hasattr(item, "xyz") or is_array

    files = [list(item) if isinstance(item, Iterator) else item for item in files]
    nested = [isinstance(item, list | tuple) and all(map(is_part, item)) for item in files]
    if not any(item for item, is_run in zip(files, nested, strict=True) if is_run):
        return files, None
    runs = [list(item) if is_run else [item] for item, is_run in zip(files, nested, strict=True)]
    if 0 in (sizes := list(map(len, runs))):
        raise InputError(f"Run {sizes.index(0)} has no parts. Leave it out.", argument="files")
    bounds = pairwise(accumulate(sizes, initial=0))
    return [part for run in runs for part in run], [list(range(a, b)) for a, b in bounds]


def _is_collection(item: Any) -> bool:
    is_one = is_path(item) or hasattr(item, "xyz") or hasattr(item, "__array__")
    return isinstance(item, Iterable) and not (is_one or isinstance(item, dict | bytes))


def run_layout(
    n_files: int, groups: list[list[int]] | None, join: bool, skip: int, stride: int
) -> RunLayout:
    """Inner lists say which files make a run, whatever `join` is."""
    if not isinstance(join, bool | np.bool_):
        message = f"{option('join')} must be True or False, got {join!r}."
        raise OptionError(message, argument="join", value=join)
    thinning = whole_number(skip, "skip", 0), whole_number(stride, "stride")
    if join and groups is None:
        return RunLayout([list(range(n_files))], True, *thinning)
    return RunLayout(groups, False, *thinning)


def strided_time(frame_time: Any, stride: int) -> FrameTime:
    time = FrameTime.parse(frame_time)
    return replace(time, value=time.value * whole_number(stride, "stride"))


def listed_paths(files: Any) -> tuple[Any, bool]:
    """`files` as a list if it names files, and whether it does."""
    if is_path(files):
        return [files], True
    if not _is_collection(files):
        return files, False
    files = list(files)
    return files, bool(files) and all(map(is_path, files))


def repeated_files(files: list[str]) -> list[str]:
    """Those that are given more than once."""
    return [name for name, n in Counter(map(os.path.normpath, files)).items() if n > 1]


def refuse_md_files(files: list[Any], read: Callable[[str], Any]) -> None:
    """People also give endings such as .trj and .xyz to their own tables, so those are tried."""
    for name in map(os.fspath, filter(is_path, files)):
        if Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix in _MD_SUFFIXES:
            require_file(name, name)
            with suppress(ValueError):
                read(name)
                continue
            advice = f"Give its topology with {option('top')}."
            raise OptionError(f"{name} is an MD file. {advice}", argument="top", file=name)


def needs(name: str, value: Any, is_met: bool, condition: str) -> None:
    """Stop if this argument was given, but cannot take effect."""
    if value is not None and not is_met:
        raise OptionError(f"{option(name)} needs {condition}.", argument=name, value=value)


def whole_path(source: Any) -> Any:
    return os.path.abspath(source) if is_path(source) else source


def on_cluster() -> bool:
    return "dask" in type(get_active_backend()[0]).__name__.lower()


def for_workers(source: Any) -> Any:
    """The name as it was typed, unless the workers have a folder of their own."""
    return whole_path(source) if on_cluster() else os.fspath(source) if is_path(source) else source


def typed_names(given: list[Any]) -> dict[str, str]:
    """The name that the user gave, for each name that the workers got."""
    return {for_workers(name): os.fspath(name) for name in given if is_path(name)}
