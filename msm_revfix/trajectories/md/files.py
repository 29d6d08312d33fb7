"""Reading MD trajectories a chunk at a time, with mistakes traced to their file."""

import codecs
import ctypes
import os
import shutil
import struct
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

_CHUNK_ATOMS = 1_000_000  # atoms times frames: 12 MB of coordinates
_READ_WHOLE = (".cif", ".mmcif", ".pdbx", ".mol2", ".inpcrd", ".restrt", ".rst7", ".ncrst", ".stk")
_TITLE_LINES = {".crd": 1, ".mdcrd": 1, ".lammpstrj": 0, ".xyz": 0}
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STDOUT_LOCK = threading.Lock()


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def source_list(X: Any) -> tuple[list[Any], bool]:
    """The files or mdtraj trajectories in `X`, and whether it was a single one."""
    single = is_path(X) or hasattr(X, "xyz") or not isinstance(X, Iterable)
    sources = [X] if single else list(X)
    if not sources or not all(is_path(s) or hasattr(s, "xyz") for s in sources):
        raise ValueError("Pass an mdtraj trajectory or a file name, or a list of at least one.")
    return sources, single


def source_name(source: Any, number: int) -> str:
    return os.fspath(source) if is_path(source) else f"Trajectory {number}"


def load_topology(top: Any, first_source: Any) -> Any:
    """`top` as an mdtraj topology; without one, that of the first trajectory."""
    import mdtraj

    given = first_source if top is None else top
    topology = given if is_path(given) else getattr(given, "topology", given)
    if is_path(given):
        _require_file(given)
        try:
            with _plainly_saved(Path(given)) as path:
                topology = mdtraj.load_topology(os.fspath(path))
        except Exception as error:  # each of mdtraj's parsers fails in its own way
            raise ValueError(
                f"Cannot read a topology from {given}: {_reason(error)} Give a PDB, GRO, PSF or "
                "PRMTOP file as top."
            ) from error
    if not isinstance(topology, mdtraj.Topology) or topology.n_atoms == 0:
        raise ValueError(f"Found no atoms in {given}. Give a PDB, GRO, PSF or PRMTOP file as top.")
    return topology


@contextmanager
def _plainly_saved(path: Path) -> Iterator[Path]:
    """The file, or a copy without a byte-order mark and with its ending in lower case.

    mdtraj takes the mark for part of the first line, and silently drops that atom.
    """
    with open(path, "rb") as file:
        head = file.read(3)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and path.suffix == path.suffix.lower():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower())
        if encoding is None:
            shutil.copyfile(path, copy)
        else:
            copy.write_text(path.read_text(encoding, "replace"), "utf-8")
        yield copy


def read_chunks(source: Any, name: str, topology: Any, stride: int) -> Iterator[Any]:
    """Every `stride`-th frame, as mdtraj trajectories of a bounded size."""
    size = max(_CHUNK_ATOMS // topology.n_atoms, 1)
    if is_path(source):
        chunks = _file_chunks(name, topology, size)
    else:
        chunks = (source[start : start + size] for start in range(0, len(source), size))
    n_read = 0
    for chunk in chunks:
        if chunk.n_atoms != topology.n_atoms:
            raise ValueError(_mismatch(name, topology))
        # Strided here: what mdtraj's readers do with a stride and a chunk varies by format.
        keep = np.arange(-n_read % stride, len(chunk), stride)
        n_read += len(chunk)
        if len(keep):
            yield chunk if stride == 1 else chunk.slice(keep, copy=False)
    if is_path(source):
        _require_complete(name, n_read)


def read_frame(path: str, topology: Any, frame: int) -> Any:
    """One frame of a file, counted from 0."""
    for chunk in read_chunks(path, path, topology, 1):
        if frame < len(chunk):
            return chunk[frame]
        frame -= len(chunk)
    raise ValueError(f"{path} has become shorter since it was read. Run again.")


def _file_chunks(path: str, topology: Any, size: int) -> Iterator[Any]:
    import mdtraj

    _require_file(path)
    try:
        if path.endswith(".dcd"):
            with _c_stdout_discarded():
                reader = mdtraj.open(path)
            with reader:
                while len(chunk := reader.read_as_traj(topology, n_frames=size)):
                    yield chunk
        elif path.removesuffix(".gz").endswith(_READ_WHOLE):
            yield mdtraj.load(path, top=topology)
        else:
            yield from mdtraj.iterload(path, chunk=size, top=topology)
    except MemoryError:
        raise
    except ImportError as error:
        raise ValueError(
            f"mdtraj needs another package to read {path}, such as 'tables' for HDF5. Install it."
        ) from error
    except Exception as error:
        if any(sign in str(error) for sign in ("xyz must be shape", "n_atoms", "the same atoms")):
            raise ValueError(_mismatch(path, topology)) from error
        raise ValueError(
            f"Cannot read {path}: {_reason(error)} It may be truncated, or not of the format that "
            "its name says. Copy it again, or leave it out."
        ) from error


def _require_file(path: Any) -> None:
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no file {path}.")


def _reason(error: Exception) -> str:
    text = " ".join(str(error).split()).split(". ")[0][:200] or type(error).__name__
    return text.rstrip(".") + "."


def _mismatch(name: str, topology: Any) -> str:
    return (
        f"{name} does not match the topology, which has {topology.n_atoms} atoms. Use a topology "
        "with exactly the atoms that were saved."
    )


def _require_complete(path: str, n_frames: int) -> None:
    if n_frames == 0:
        raise ValueError(f"{path} holds no whole frame: it is empty or truncated. Leave it out.")
    check = _dcd_is_truncated if path.endswith(".dcd") else _text_is_truncated
    if check(path, n_frames):
        raise ValueError(
            f"{path} is truncated after {n_frames} whole frames. Copy it again, or keep those "
            "frames by loading it with mdtraj and saving it."
        )


def _text_is_truncated(path: str, n_frames: int) -> bool:
    """mdtraj drops a partial frame of these silently. Whole frames have equally many lines."""
    if (title := _TITLE_LINES.get(Path(path).suffix)) is None:
        return False
    with open(path, "rb") as file:
        n_lines = max(number for number, line in enumerate(file, 1) if line.strip())
    return (n_lines - title) % n_frames != 0


def _dcd_is_truncated(path: str, n_frames: int) -> bool:
    """mdtraj reads on silently. The header counts the frames, and each record ends in its size."""
    with open(path, "rb") as file:
        head = file.read(12)
        if head[4:8] != b"CORD":  # the rare form with 64-bit record sizes
            return False
        integer = struct.Struct("<i" if head[0] == 84 else ">i")
        end = file.seek(-4, os.SEEK_END)
        closing = file.read(4)
        (size,) = integer.unpack(closing)
        if integer.unpack(head[8:])[0] > n_frames or not 0 < size <= end - 4:
            return True
        file.seek(end - size - 4)
        return file.read(4) != closing


@contextmanager
def _c_stdout_discarded() -> Iterator[None]:
    """mdtraj's C code prints a banner whenever it opens a DCD file."""
    with _STDOUT_LOCK, open(os.devnull, "wb") as nowhere:
        _flush_c_streams()
        saved = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            _flush_c_streams()
            os.dup2(saved, 1)
            os.close(saved)


def _flush_c_streams() -> None:
    with suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
