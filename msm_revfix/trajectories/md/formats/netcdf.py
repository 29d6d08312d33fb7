"""Amber's NetCDF trajectories, through netCDF4 if it is installed, and else through SciPy."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from msm_revfix.trajectories.md.box import box_vectors
from msm_revfix.trajectories.md.formats.request import (
    NM_PER_ANGSTROM,
    Refusal,
    Request,
    truncated,
)
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.plain import library_warnings_ignored

_NEVER_WRITTEN = 1e30  # NetCDF fills with 9.97e36, which may have been scaled
_UNITS = {
    "coordinates": NM_PER_ANGSTROM,
    "cell_lengths": NM_PER_ANGSTROM,
    "cell_angles": 1,
    "time": 1,
}


def read_netcdf(request: Request) -> Iterator[Coordinates]:
    with _opened(request.path, check=True) as file:
        shape = file.variables["coordinates"].shape if "coordinates" in file.variables else None
    if shape is None:
        raise Refusal("holds no positions. Use the file to which the run wrote its coordinates.")
    request.require_atoms(shape[-2])
    is_restart, n_skipped = len(shape) == 2, 0
    for start, size in request.spans(1 if is_restart else shape[0]):
        rows = None if is_restart else slice(start, start + size)
        with _opened(request.path) as file:  # anew, so that the pages read do not stay in memory
            xyz, lengths, angles, times = (_values(file, name, rows) for name in _UNITS)
        numbers, written = start + np.arange(len(xyz)), ~(xyz[:, -1, -1] > _NEVER_WRITTEN)
        frames = Coordinates(
            numbers, xyz, box_vectors(lengths, angles), None if is_restart else times
        )
        n_skipped += int(np.count_nonzero(~written))
        yield frames if written.all() else frames[written]
    request.note_skipped(n_skipped)


def _values(file: Any, name: str, rows: slice | None) -> Any:
    """A copy of these rows of a variable, in our units; for a restart file, all as one row."""
    if name not in file.variables or not file.variables[name].shape:
        return None
    variable = file.variables[name]
    values = (variable[:][None] if rows is None else variable[rows]).copy()
    # netCDF4 has applied the scale factor, and masked what was never written.
    scale = getattr(variable, "scale_factor", 1) if isinstance(file, netcdf_file) else 1
    values *= scale * _UNITS[name]
    return np.ma.filled(values, np.inf).astype(np.float32)


@contextmanager
def _opened(path: str, check: bool = False) -> Iterator[Any]:
    """With `check`, the file's length is checked: netCDF4 pads a truncated file with zeros."""
    # The lock that comes with this also serves netCDF4, which is not safe in threads.
    with library_warnings_ignored(), open(path, "rb") as raw:
        magic = raw.read(4)
        raw.seek(0)
        if magic in (b"CDF\x01", b"CDF\x02") and (check or not find_spec("netCDF4")):
            file = _through_scipy(raw)
        else:
            from netCDF4 import Dataset

            if check and magic == b"CDF\x05":
                _require_last_frame(raw)
            file = Dataset(path)
        with file:
            yield file


def _through_scipy(raw: Any) -> Any:
    with suppress(ValueError, IndexError, TypeError):  # the data do not fill the header's shapes
        return netcdf_file(raw, mmap=True)
    raise truncated()


def _require_last_frame(raw: Any) -> None:
    """For the form that SciPy cannot read. From memory, netCDF4 fails at the end of the data."""
    from netCDF4 import Dataset

    memory = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        with Dataset("mapped", memory=memory) as file:
            for variable in file.variables.values():
                variable[-1:]
    except (OSError, RuntimeError):
        raise truncated() from None
