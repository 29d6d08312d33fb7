"""Reading Amber's NetCDF files: through SciPy, or through netCDF4 for the newer forms."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from msm_revfix.md.box import WALL_STRETCH, box_vectors
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import FrameRequest, MDFileError, library_warnings_ignored, truncated
from msm_revfix.md.seeking import by_spans
from msm_revfix.md.units import degrees_per, nm_per, ps_per

# Amber writes these NetCDF variables only in a run with replica exchange.
_REPLICA_VARIABLES = {"remd_indices", "remd_values", "remd_repidx", "remd_crdidx"}
# A value above this was never written. NetCDF fills with 9.97e36, which may have been scaled.
_NEVER_WRITTEN = 1e30


def read_netcdf(request: FrameRequest) -> Iterator[Coordinates]:
    with _opened(request.path, check=True) as file:
        if "coordinates" not in file.variables:
            raise MDFileError(
                "holds no positions. Use the file to which the run wrote its coordinates."
            )
        *frames, n_atoms, _ = file.variables["coordinates"].shape
        factors = _factors(file, request)
        if frames:
            _report_replicas(file, request)
        else:  # It is a restart file.
            xyz, lengths, angles, _ = (_values(file, *own, None) for own in factors.items())
    request.require_atoms(n_atoms)
    if not frames:
        yield Coordinates.starting_at(0, xyz, _boxes(lengths, angles))
        return
    read = partial(_positions, request.path, factors.pop("coordinates"))
    n_skipped = 0
    for start in range(0, frames[0], request.stored_size):
        rows = slice(start, start + request.stored_size)
        # The file is opened for each chunk, so that the pages read do not stay in memory.
        with _opened(request.path) as file:
            lengths, angles, times = (_values(file, *own, rows) for own in factors.items())
        xyz = request.stored(read, np.arange(*rows.indices(frames[0])))
        chunk = Coordinates.starting_at(start, xyz, _boxes(lengths, angles), times)
        is_blank = chunk.positions(np.array([n_atoms - 1]))[:, 0, -1] > _NEVER_WRITTEN
        n_skipped += int(is_blank.sum())
        yield chunk[~is_blank]
    request.note_skipped(n_skipped)


def _positions(path: str, factor: float | None, rows: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    with _opened(path) as file:
        read = partial(_values, file, "coordinates", factor)
        return by_spans(lambda start, stop: read((rows, slice(start, stop))), atoms)


def _report_replicas(file: Any, request: FrameRequest) -> None:
    """Tell the log of replica exchange. A plain run may record its one target temperature too."""
    targets = _values(file, "temp0", 1.0, slice(None))
    targets = np.empty(0) if targets is None else targets[targets < _NEVER_WRITTEN]
    if len(np.unique(targets)) > 1 or file.variables.keys() & _REPLICA_VARIABLES:
        request.log.see_replicas(targets)


def _factors(file: Any, request: FrameRequest) -> dict[str, float | None]:
    """The factor that takes each variable to our units. LAMMPS writes other units than Amber."""

    def unit(name: str) -> str:
        text = getattr(file.variables.get(name), "units", "")
        return text.decode(errors="replace") if isinstance(text, bytes) else str(text)

    return {
        "coordinates": nm_per(unit("coordinates") or unit("cell_lengths"), request.log),
        "cell_lengths": nm_per(unit("cell_lengths") or unit("coordinates"), request.log),
        "cell_angles": degrees_per(unit("cell_angles")),
        "time": ps_per(unit("time")),
    }


def _values(file: Any, name: str, factor: float | None, rows: Any) -> Any:
    """A copy of these rows of a variable, in our units; for a restart file, all as one row."""
    if name not in file.variables or not file.variables[name].shape or factor is None:
        return None
    variable = file.variables[name]
    values = variable[:][None] if rows is None else variable[rows]
    # netCDF4 has applied the scale factor, and masked what was never written.
    scale = getattr(variable, "scale_factor", 1) if isinstance(file, netcdf_file) else 1
    with np.errstate(over="ignore"):
        return np.ma.filled(values * (float(scale) * factor), np.inf).astype(np.float32)


def _boxes(lengths: Any, angles: Any) -> np.ndarray | None:
    """The box vectors. A side that is not periodic has the length 0, and its angles may be 0."""
    if lengths is None or angles is None:
        return None
    far = WALL_STRETCH * np.minimum(lengths.max(axis=1, keepdims=True), _NEVER_WRITTEN)
    has_wall = (lengths == 0).any(axis=1, keepdims=True)
    return box_vectors(
        np.where(lengths, lengths, far), np.where(has_wall & (angles == 0), 90, angles)
    )


@contextmanager
def _opened(path: str, check: bool = False) -> Iterator[Any]:
    """Open the file. `check` refuses a truncated one, which netCDF4 would pad with zeros."""
    # The lock that comes with this also serves netCDF4, which is not safe in threads.
    with library_warnings_ignored(), open(path, "rb") as raw:
        magic = raw.read(4)
        raw.seek(0)
        if magic in (b"CDF\x01", b"CDF\x02"):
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
    """Refuse a truncated CDF-5 file, a form that SciPy cannot read.

    netCDF4 notices the end of the data only when it reads from memory, so the file is mapped.
    """
    from netCDF4 import Dataset

    memory = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        with Dataset("mapped", memory=memory) as file:
            for variable in file.variables.values():
                variable[-1:]
    except (OSError, RuntimeError):
        raise truncated() from None
