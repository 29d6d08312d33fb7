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
from msm_revfix.md import amber_text, dcd, netcdf, other_formats, trr, xtc
from msm_revfix.md.box_checks import has_stale_box
from msm_revfix.md.frames import CHUNK_ATOMS, Coordinates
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
from msm_revfix.md.topology import atom_order, load_topology
from msm_revfix.md.universes import UniverseRun, is_universe, universe_runs

Reader = Callable[[FrameRequest], Iterator[Coordinates]]

# Frames are told apart by their last atom, and by every eighth of these first ones. Those lie close
# together in a file, so they are quick to read, and the last atom serves if they are all frozen.
_MARKED_ATOMS = 256
# The fewest and the most frames by which a box is first judged. More take longer to read.
_JUDGED_FRAMES = 10, 30
_EMPTY = "holds no whole frame: it is empty or truncated. Leave it out."
# The file endings that each reader takes.
_ENDINGS: dict[Reader, str] = {
    xtc.read_xtc: ".xtc",
    trr.read_trr: ".trr",
    other_formats.read_gro: ".gro",
    dcd.read_dcd: ".dcd",
    netcdf.read_netcdf: ".nc .ncdf .netcdf .ncrst",
    other_formats.read_lammps: ".lammpstrj",
    other_formats.read_pdb: ".pdb .ent",
    amber_text.read_amber_text: ".mdcrd .crd .trj",
    other_formats.read_xyz: ".xyz",
    other_formats.read_in_chunks: ".h5 .hdf5 .lh5 .arc .gsd",
    other_formats.read_desmond: ".dtr",
    other_formats.read_whole: ".cif .mmcif .pdbx .mol2 .inpcrd .restrt .rst7 .stk .hoomdxml .xml",
}
READERS = {suffix: reader for reader, endings in _ENDINGS.items() for suffix in endings.split()}
# The readers that leave the positions in the file until they are needed.
_SEEKING = {xtc.read_xtc, trr.read_trr, dcd.read_dcd, netcdf.read_netcdf}
# The first bytes by which a format is known, and its usual ending.
_SIGNATURES = {
    **dict.fromkeys(xtc.XTC_MAGIC, ".xtc"),
    trr.TRR_MAGIC: ".trr",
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


def with_universes_read(files: Any) -> Any:
    """`files` with each MDAnalysis universe or atom group, at any depth, replaced by its runs."""
    if is_universe(files):
        return universe_runs(files, load_topology(files))
    if not isinstance(files, list | tuple):
        return files
    found: list[Any] = []
    for item in files:
        own = with_universes_read(item)
        found += own if is_universe(item) else [own]
    return found


def is_desmond_folder(path: Any) -> bool:
    return Path(path, "timekeys").is_file()


def source_name(source: Any, number: int) -> str:
    if isinstance(source, UniverseRun) and source.file:
        return f"Trajectory {number} ({source.file})"
    return os.fspath(source) if is_path(source) else f"Trajectory {number}"


def workers_for(sources: Sequence) -> str | None:
    """The kind of workers that joblib should prefer for these trajectories.

    Threads start at once and share the topology, and compiled code does most of their work. Only
    text is parsed so slowly by Python that it needs processes.
    """
    readers = {READERS.get(ending(source)) for source in sources if is_path(source)}
    return "threads" if readers <= _SEEKING else None


def read_chunks(source: Any, topology: Any, log: FileLog) -> Iterator[Coordinates]:
    """Every `log.stride`-th frame with positions, and fills the log.

    The chunks are not loaded yet. Load what is needed of each before asking for the next.
    """
    n_read = 0
    numbers, times, steps, hashes = [], [], [], []
    for frames in _chunks(log.open(source), topology, log, _chunk_size(topology)):
        numbers.append(frames.numbers)
        hashes.append(frame_hashes(frames))
        if frames.times is not None:
            times.append(frames.times)
        if frames.steps is not None:
            steps.append(frames.steps)
        kept = frames[log.used(n_read)]
        n_read += len(frames)
        if len(kept):
            yield kept
    if n_read:
        parts = numbers, times, steps, hashes
        log.finish(*(np.concatenate(part) if part else None for part in parts))


def frame_hashes(frames: Coordinates) -> np.ndarray:
    """A number for each frame, which only a repeat of that frame shares."""
    if frames.marks is not None:
        return fingerprints([frames.marks])
    last = frames.xyz.shape[1] - 1
    return fingerprints([frames.positions(np.r_[0 : min(last, _MARKED_ATOMS) : 8, last])])


def sampled_frames(
    source: Any, topology: Any, log: FileLog, atoms: np.ndarray, most: int
) -> tuple[list[Coordinates], int]:
    """At most so many evenly spaced frames with these atoms, and the frames that each stands for.

    The length of a file is not known until its end, so the spacing doubles whenever it has to.
    """
    sample: list[tuple[np.ndarray, Coordinates]] = []  # with the rows that the frames would have
    spacing = 1
    n_read = 0
    for frames in read_chunks(source, topology, log):
        rows = n_read + np.arange(len(frames))
        n_read += len(frames)
        while n_read > most * spacing:
            spacing *= 2
            sample = [(own[own % spacing == 0], part[own % spacing == 0]) for own, part in sample]
        is_kept = rows % spacing == 0
        if is_kept.any():
            sample.append((rows[is_kept], frames[is_kept].loaded(atoms)))
    return [part for _, part in sample], spacing


def first_frames(sources: Sequence, topology: Any, most: int) -> Coordinates:
    """Up to `most` frames from the start of the first trajectory that has any."""
    for number, source in enumerate(sources):
        log = FileLog(source_name(source, number))
        with closing(_chunks(source, topology, log, most)) as chunks:
            for frames in chunks:
                return frames[:most].loaded()
    return Coordinates(np.empty(0, np.int64), np.empty((0, topology.n_atoms, 3), np.float32))


def each_frame(
    source: Any, topology: Any, name: str, numbers: Iterable[int], atoms: np.ndarray | None = None
) -> Iterator[Coordinates]:
    """The frames with these numbers in rising order, loaded with these atoms or with all."""
    missing = set(numbers)
    wanted = list(missing)
    with closing(_chunks(source, topology, FileLog(name), _chunk_size(topology))) as chunks:
        for frames in chunks:
            for row in np.flatnonzero(np.isin(frames.numbers, wanted)):
                missing.discard(int(frames.numbers[row]))
                yield frames[[row]].loaded(atoms)
            if not missing:
                return
    raise InputError(
        f"{name} has no frame {min(missing)} with positions. If it has changed since it was read, "
        "run again.",
        file=name if is_path(source) else None,
    )


def _chunk_size(topology: Any) -> int:
    return max(CHUNK_ATOMS // topology.n_atoms, 2)


def _chunks(
    source: Any, topology: Any, log: FileLog, size: int
) -> Generator[Coordinates, None, None]:
    """The chunks of `_stored_chunks`, without their box if the atoms were turned out of it."""
    is_stale = None
    with closing(_stored_chunks(source, topology, log, size)) as chunks:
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
            parts = (own[k : k + size] for own in chunks for k in range(0, len(own), size))
            is_stale = has_stale_box(parts, topology)
        if key:
            _stale_boxes[key] = is_stale
    return is_stale


def _stored_chunks(
    source: Any, topology: Any, log: FileLog, size: int
) -> Generator[Coordinates, None, None]:
    """Some frames at a time, as `FrameRequest` has it, with the atoms in the topology's order."""
    request = FrameRequest("", topology, size, log)
    chunks: Iterable[Coordinates]
    if is_path(source):
        log.file = log.name
        chunks = _file_chunks(replace(request, path=os.fspath(source)))
    else:
        chunks = [source.frames if isinstance(source, UniverseRun) else Coordinates.of(source)]
    with request.named_faults():
        for k, frames in enumerate(chunks):
            request.require_atoms(frames.xyz.shape[1])
            if k == 0:
                order = atom_order(frames.topology, topology)
            for start in range(0, len(frames), request.stored_size):
                part = frames[start : start + request.stored_size]
                yield part if order is None else replace(part, xyz=part.loaded().xyz[:, order])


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
        needs_ending = reader in (other_formats.read_in_chunks, other_formats.read_whole)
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
    if n_frames == 0:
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
