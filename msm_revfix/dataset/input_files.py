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
from msm_revfix.core.streams import is_path
from msm_revfix.core.units import FrameTime
from msm_revfix.md.files import READERS
from msm_revfix.md.opening import require_file

# The endings of MD files. The last two cannot be read, but their error says how to convert them.
_MD_SUFFIXES = {*READERS, ".tng", ".g96"}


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
    sizes = list(map(len, runs))
    if 0 in sizes:
        raise InputError(f"Run {sizes.index(0)} has no parts. Leave it out.", argument="files")
    bounds = pairwise(accumulate(sizes, initial=0))
    return [part for run in runs for part in run], [list(range(a, b)) for a, b in bounds]


def _is_collection(item: Any) -> bool:
    is_one = is_path(item) or hasattr(item, "xyz") or hasattr(item, "__array__")
    return isinstance(item, Iterable) and not (is_one or isinstance(item, dict | bytes))


def run_layout(
    n_files: int, groups: list[list[int]] | None, join: bool, skip: int, stride: int
) -> RunLayout:
    """The checked arguments. The `groups` of inner lists, if there are any, overrule `join`."""
    if not isinstance(join, bool | np.bool_):
        message = f"{option('join')} must be True or False, got {join!r}."
        raise OptionError(message, argument="join", value=join)
    thinning = whole_number(skip, "skip", 0), whole_number(stride, "stride")
    if join and groups is None:
        return RunLayout([list(range(n_files))], True, *thinning)
    return RunLayout(groups, False, *thinning)


def strided_time(frame_time: Any, stride: int) -> FrameTime:
    """The time between the frames that the stride keeps."""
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


def repeated_notes(names: Iterable[str]) -> list[str]:
    """A note for each of these files, which are given more than once."""
    return [f"{name} is given more than once, and counted each time." for name in names]


def refuse_md_files(files: list[Any], read: Callable[[str], Any]) -> None:
    """Stop at an MD file that was given without a topology.

    People also give endings such as .trj and .xyz to their own tables, so `read` tries it first.
    """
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
    """The absolute path of a file name. Any other source stays as it is."""
    return os.path.abspath(source) if is_path(source) else source


def on_cluster() -> bool:
    """Whether joblib's workers are Dask's, which may run on other machines."""
    return "dask" in type(get_active_backend()[0]).__name__.lower()


def for_workers(source: Any) -> Any:
    """A file's name as it was typed, or its whole path if the workers have their own folder."""
    if not is_path(source):
        return source
    return os.path.abspath(source) if on_cluster() else os.fspath(source)


def name_as_typed(given: list[Any]) -> Callable[[str], str]:
    """A function from the name that the workers got back to the name that the user gave."""
    typed = {for_workers(name): os.fspath(name) for name in given if is_path(name)}
    return lambda name: typed.get(name, name)
