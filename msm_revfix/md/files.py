"""Reading MD trajectories a chunk at a time, with mistakes traced to their file."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError
from msm_revfix.core.parts import fingerprints
from msm_revfix.core.streams import is_path
from msm_revfix.md import amber_text, binary_formats, dcd, text_formats
from msm_revfix.md.box_checks import has_stale_box
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.log import FileLog
from msm_revfix.md.opening import (
    FrameRequest,
    MDFileError,
    ending,
    first_bytes,
    library_warnings_ignored,
    plain_file,
    reason,
    require_file,
)
from msm_revfix.md.topology import atom_order

Reader = Callable[[FrameRequest], Iterator[Coordinates]]

# Atoms times frames in a chunk. That is 12 MB of coordinates, which bounds a worker's memory.
_CHUNK_ATOMS = 1_000_000
# The atoms whose positions are hashed to find repeated frames. A few tell any two frames apart.
_HASHED_ATOMS = 32
# The fewest and the most frames by which a box is first judged. More take longer to read.
_JUDGED_FRAMES = 10, 30
_EMPTY = "holds no whole frame: it is empty or truncated. Leave it out."
# The file endings that each reader takes.
_ENDINGS: dict[Reader, str] = {
    binary_formats.read_xtc: ".xtc",
    binary_formats.read_trr: ".trr",
    text_formats.read_gro: ".gro",
    dcd.read_dcd: ".dcd",
    binary_formats.read_netcdf: ".nc .ncdf .netcdf .ncrst",
    text_formats.read_lammps: ".lammpstrj",
    text_formats.read_pdb: ".pdb .ent",
    amber_text.read_amber_text: ".mdcrd .crd .trj",
    text_formats.read_xyz: ".xyz",
    binary_formats.read_in_chunks: ".h5 .hdf5 .lh5 .arc .gsd",
    binary_formats.read_desmond: ".dtr",
    text_formats.read_whole: ".cif .mmcif .pdbx .mol2 .inpcrd .restrt .rst7 .stk .hoomdxml .xml",
}
READERS = {suffix: reader for reader, endings in _ENDINGS.items() for suffix in endings.split()}
# The first bytes by which a format is known, and its usual ending.
_SIGNATURES = {
    binary_formats.XTC_MAGIC: ".xtc",
    binary_formats.TRR_MAGIC: ".trr",
    b"T\0\0\0CORD": ".dcd",
    b"\0\0\0TCORD": ".dcd",
    b"CDF\x01": ".nc",
    b"CDF\x02": ".nc",
    b"CDF\x05": ".nc",
    b"ITEM: ": ".lammpstrj",
}
# The verdict of `has_stale_box` on each file. It is kept because a file is read several times.
_stale_boxes: dict[Any, bool] = {}


def source_list(X: Any) -> tuple[list[Any], bool]:
    """The files or mdtraj trajectories in `X`, and whether it was a single one."""
    single = is_path(X) or hasattr(X, "xyz") or not isinstance(X, Iterable)
    sources = [X] if single else list(X)
    if not sources or not all(is_path(s) or hasattr(s, "xyz") for s in sources):
        raise InputError("Pass an mdtraj trajectory or a file name, or a list of at least one.")
    return sources, single


def is_desmond_folder(path: Any) -> bool:
    return Path(path, "timekeys").is_file()


def source_name(source: Any, number: int) -> str:
    return os.fspath(source) if is_path(source) else f"Trajectory {number}"


def read_chunks(source: Any, topology: Any, log: FileLog) -> Iterator[Coordinates]:
    """Every `log.stride`-th frame with positions, in chunks of a bounded size. Fills the log."""
    n_read = 0
    numbers, times, steps, hashes = [], [], [], []
    hashed = np.unique(np.linspace(0, topology.n_atoms - 1, _HASHED_ATOMS).astype(int))
    for frames in _chunks(log.open(source), topology, log, _chunk_size(topology)):
        numbers.append(frames.numbers)
        hashes.append(fingerprints([frames.xyz[:, hashed]]))
        if frames.times is not None:
            times.append(frames.times)
        if frames.steps is not None:
            steps.append(frames.steps)
        # Strided here: what mdtraj's readers do with a stride and a chunk varies by format.
        kept = frames[log.used(n_read)]
        n_read += len(frames)
        if len(kept):
            yield kept
    if n_read:
        parts = numbers, times, steps, hashes
        log.finish(*(np.concatenate(part) if part else None for part in parts))


def first_frames(sources: Sequence, topology: Any, most: int) -> Coordinates:
    """Up to `most` frames from the start of the first trajectory that has any."""
    for number, source in enumerate(sources):
        log = FileLog(source_name(source, number))
        with closing(_chunks(source, topology, log, most)) as chunks:
            for frames in chunks:
                return frames
    return Coordinates(np.empty(0, np.int64), np.empty((0, topology.n_atoms, 3), np.float32))


def each_frame(
    source: Any, topology: Any, name: str, numbers: Iterable[int]
) -> Iterator[Coordinates]:
    """The frames with these numbers in rising order, in one pass that seeks where it can."""
    wanted = sorted(set(numbers))
    missing = set(wanted)
    with closing(_chunks(source, topology, FileLog(name), _chunk_size(topology), wanted)) as chunks:
        for frames in chunks:
            for row in np.flatnonzero(np.isin(frames.numbers, wanted)):
                missing.discard(int(frames.numbers[row]))
                yield frames[[row]]
            if not missing:
                return
    raise InputError(
        f"{name} has no frame {min(missing)} with positions. If it has changed since it was read, "
        "run again.",
        file=name if is_path(source) else None,
    )


def _chunk_size(topology: Any) -> int:
    return max(_CHUNK_ATOMS // topology.n_atoms, 2)


def _chunks(
    source: Any, topology: Any, log: FileLog, size: int, wanted: Sequence[int] | None = None
) -> Generator[Coordinates, None, None]:
    """Up to `size` frames at a time, without their box if the atoms were turned out of it."""
    is_stale = None
    with closing(_stored_chunks(source, topology, log, size, wanted)) as chunks:
        for frames in chunks:
            if frames.boxes is not None and frames.boxes.any():
                if is_stale is None:
                    is_stale = _has_stale_box(source, topology, log)
                if is_stale:
                    frames = replace(frames, boxes=None, stale_box=frames.boxes[0])
            yield frames


def _has_stale_box(source: Any, topology: Any, log: FileLog) -> bool:
    """Whether the atoms were superposed without their box.

    This is judged from the start of the trajectory, so that it holds whichever frames are read.
    """
    key = None
    if is_path(source):
        about = os.stat(source)
        key = os.path.abspath(source), about.st_size, about.st_mtime_ns, topology.n_residues
    is_stale = _stale_boxes.get(key)
    if is_stale is None:
        size = int(np.clip(3 * _chunk_size(topology), *_JUDGED_FRAMES))
        with closing(_stored_chunks(source, topology, FileLog(log.name), size)) as chunks:
            is_stale = has_stale_box(chunks, topology)
        if key:
            _stale_boxes[key] = is_stale
    return is_stale


def _stored_chunks(
    source: Any, topology: Any, log: FileLog, size: int, wanted: Sequence[int] | None = None
) -> Generator[Coordinates, None, None]:
    """Up to `size` frames at a time, with the atoms in the order of `topology`."""
    request = FrameRequest("", topology, size, log, wanted)
    chunks: Iterable[Coordinates]
    if is_path(source):
        log.file = log.name
        chunks = _file_chunks(replace(request, path=os.fspath(source)))
    else:
        chunks = [Coordinates.of(source)]
    try:
        for k, frames in enumerate(chunks):
            request.require_atoms(frames.xyz.shape[1])
            if k == 0:
                order = atom_order(frames.topology, topology)
            for start in range(0, len(frames), size):
                part = frames[start : start + size]
                yield part if order is None else replace(part, xyz=part.xyz[:, order])
    except MDFileError as fault:
        raise InputError(f"{log.name} {fault}", file=log.file) from None


def _file_chunks(request: FrameRequest) -> Iterator[Coordinates]:
    """The file's frames from the reader of its format, with any failure put in the user's terms."""
    name = request.log.name
    n_frames = 0
    require_file(request.path, name)
    if Path(request.path).name == "clickme.dtr":  # an empty file that stands for Desmond's folder
        request = replace(request, path=os.path.dirname(os.path.abspath(request.path)))
    try:
        suffix = _format(request.path)
        reader = READERS[suffix]
        needs_ending = reader in (binary_formats.read_in_chunks, text_formats.read_whole)
        with plain_file(request.path, suffix if needs_ending else None) as path:
            try:
                for frames in reader(replace(request, path=path)):
                    n_frames += len(frames)
                    yield frames
            except ValueError:  # mdtraj has no class of its own for a wrong number of atoms
                request.require_atoms(_count_atoms(path) or request.topology.n_atoms)
                raise
    except (MemoryError, MDFileError):
        raise
    except InputError as error:  # from `open_input`, which does not know the user's name for it
        raise MDFileError(
            "cannot be unpacked, as it is truncated or damaged. Copy it again."
        ) from error
    except ImportError as error:
        raise MDFileError(
            "needs another package to be read: 'tables' for HDF5, 'netCDF4' for newer NetCDF, or "
            "'gsd' for GSD. Install it."
        ) from error
    except Exception as error:
        raise InputError(
            f"Cannot read {name}: {reason(error)} It may be truncated, or not of the format that "
            "its name says. Copy it again, or leave it out.",
            file=name,
        ) from error
    if n_frames == 0 and request.wanted is None:
        raise MDFileError(_EMPTY)


def _count_atoms(path: str) -> int | None:
    """The atoms in the first frame of a file that mdtraj reads, if they can be counted."""
    import mdtraj

    if path.endswith(".xml"):
        return Path(path).read_bytes().count(b"<Position ")
    with suppress(Exception), library_warnings_ignored():
        if path.endswith((".inpcrd", ".restrt", ".rst7")):
            with mdtraj.formats.AmberRestartFile(path) as file:
                return file.read()[0].shape[1]
        if path.endswith((".dtr", ".stk")):
            with mdtraj.formats.DTRTrajectoryFile(path) as file:
                return file.read(1)[0].shape[1]
    return None


def _format(path: str) -> str:
    """The format's usual ending. The first bytes decide first, as Amber's endings vary."""
    if is_desmond_folder(path):
        return ".dtr"
    head = first_bytes(path)
    if not head and os.path.isfile(path):
        raise MDFileError(_EMPTY)
    suffix = next((s for magic, s in _SIGNATURES.items() if head.startswith(magic)), ending(path))
    if suffix == ".crd" and head.startswith(b"*"):
        suffix = ".crd of CHARMM"
    elif suffix in (".crd", ".rst") and amber_text.is_restart(head):
        suffix = ".rst7"
    if suffix not in READERS:
        raise MDFileError(
            f"has an unknown format ({suffix or 'no ending'}). Convert it to XTC, DCD or NetCDF, "
            "with 'gmx trjconv -f FILE -o run.xtc', cpptraj, VMD or MDAnalysis. If it is a PDB, "
            "GRO, XYZ or Amber text file, give it the usual ending."
        )
    return suffix
