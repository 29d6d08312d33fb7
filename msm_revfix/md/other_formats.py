"""Readers of PDB, GRO, XYZ and LAMMPS dumps, and of the rarer formats that mdtraj reads."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, TextIO

import numpy as np

from msm_revfix.md.box import WALL_STRETCH, box_vectors
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import (
    NM_PER_ANGSTROM,
    FrameRequest,
    MDFileError,
    ends_within_a_number,
    library_warnings_ignored,
    truncated,
)
from msm_revfix.md.units import LAMMPS_STYLES, nm_per, ps_per

# The columns of a box's three lengths and three angles in a PDB file's CRYST1 record.
_CRYST1_FIELDS = ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))
# What may follow x, y and z in the names of a dump's columns: u is unwrapped, and s is scaled.
_POSITION_STYLES = ("", "u", "s", "su")


def read_pdb(request: FrameRequest) -> Iterator[Coordinates]:
    from mdtraj.formats import PDBTrajectoryFile

    with library_warnings_ignored(), PDBTrajectoryFile(request.path) as file:
        xyz = (file.positions * NM_PER_ANGSTROM).astype(np.float32)
        topology = file.topology
    with open(request.path, "rb") as raw:
        lines = [line for line in raw if line.startswith(b"CRYST1")]
    boxes = None
    if lines:  # mdtraj gives every model the same box, though each may have its own
        lines = lines if len(lines) == len(xyz) else lines[-1:] * len(xyz)
        values = np.array([[float(line[a:b]) for a, b in _CRYST1_FIELDS] for line in lines])
        boxes = box_vectors(values[:, :3] * NM_PER_ANGSTROM, values[:, 3:])
    yield Coordinates.starting_at(0, xyz, boxes, topology=topology)


def read_xyz(request: FrameRequest) -> Iterator[Coordinates]:
    from mdtraj.formats import XYZTrajectoryFile

    n_frames = 0
    with XYZTrajectoryFile(request.path) as file:
        while len(xyz := file.read(request.size)):
            xyz = (xyz * NM_PER_ANGSTROM).astype(np.float32)
            yield Coordinates.starting_at(n_frames, xyz)
            n_frames += len(xyz)
    with open(request.path, "rb") as raw:  # mdtraj drops a partial frame silently
        if sum(1 for _ in raw) != n_frames * (request.topology.n_atoms + 2):
            raise truncated(n_frames)
    if ends_within_a_number(request.path):
        raise truncated(n_frames - 1)


def read_whole(request: FrameRequest) -> Iterator[Coordinates]:
    """Any format that mdtraj reads only all at once."""
    import mdtraj

    with library_warnings_ignored():
        if request.path.endswith((".cif", ".mmcif", ".pdbx", ".mol2", ".hoomdxml")):
            trajectory = mdtraj.load(request.path)  # these hold their own topology
        else:
            trajectory = mdtraj.load(request.path, top=request.topology)
    yield Coordinates.of(trajectory)


def read_in_chunks(request: FrameRequest) -> Iterator[Coordinates]:
    """Any format that mdtraj reads a chunk at a time, and that needs no check of ours."""
    import mdtraj

    chunks = mdtraj.iterload(request.path, chunk=request.size, top=request.topology)
    start = 0
    while True:
        with library_warnings_ignored():
            chunk = next(chunks, None)
        if chunk is None:
            return
        yield Coordinates.of(chunk, start)
        start += len(chunk)


def read_desmond(request: FrameRequest) -> Iterator[Coordinates]:
    """Desmond's trajectory is a folder, whose name need not have an ending."""
    from mdtraj.formats import DTRTrajectoryFile

    with DTRTrajectoryFile(request.path) as file:
        for start in range(0, len(file), request.size):
            yield Coordinates.of(file.read_as_traj(request.topology, request.size), start)


def read_gro(request: FrameRequest) -> Iterator[Coordinates]:
    from mdtraj.formats import GroTrajectoryFile

    with library_warnings_ignored():
        file = GroTrajectoryFile(request.path)
    with file:
        start = 0
        while True:
            xyz, times, boxes = file.read(request.size)
            if not len(xyz):
                break
            yield Coordinates.starting_at(start, xyz, boxes, times, topology=file.topology)
            start += len(xyz)
    if ends_within_a_number(request.path):
        raise truncated(start - 1)


def read_lammps(request: FrameRequest) -> Iterator[Coordinates]:
    """Text dumps. mdtraj would ignore their units, and take scaled coordinates for lengths."""
    with open(request.path, encoding="ascii", errors="replace") as file:
        frames = _lammps_frames(file, request)
        while batch := list(islice(frames, request.size)):
            numbers, xyz, boxes, times, steps = map(np.array, zip(*batch, strict=True))
            known = None if np.isnan(times).any() else times
            yield Coordinates(numbers, xyz.astype(np.float32), boxes, known, steps)
    if ends_within_a_number(request.path):  # no proof, as LAMMPS drops trailing zeros
        request.log.warn("the last line has no end, so its last number may be truncated.")


def _lammps_frames(file: TextIO, request: FrameRequest) -> Iterator[tuple[Any, ...]]:
    """For each frame with positions: its number, positions, box, time (or NaN) and step."""
    number = n_skipped = 0
    nm = NM_PER_ANGSTROM
    ps = None
    while items := _lammps_header(file, number):
        if "UNITS" in items:  # only the first frame has it
            style = items["UNITS"][1][0].strip()
            length, time = LAMMPS_STYLES.get(style, (style, style))
            nm = nm_per(length, request.log)
            ps = ps_per(time)
        n_atoms = int(items["NUMBER"][1][0])
        lines = list(islice(file, n_atoms))
        if len(lines) < n_atoms:
            raise truncated(number)
        box, origin, periodic = _lammps_box(*items["BOX"])
        xyz = _lammps_positions(lines, items["ATOMS"][0], box, origin) if lines else None
        if xyz is None:
            n_skipped += 1
        else:
            request.require_atoms(n_atoms)
            box = box * np.where(periodic, 1, WALL_STRETCH)[:, None]
            stamp = ps * float(items["TIME"][1][0]) if ps and "TIME" in items else np.nan
            yield number, nm * xyz, nm * box, stamp, int(items["TIMESTEP"][1][0].split()[0])
        number += 1
    if number and n_skipped == number:
        raise MDFileError("holds no positions. Dump the columns id, x, y and z.")
    request.note_skipped(n_skipped)


def _lammps_header(file: TextIO, number: int) -> dict[str, tuple[list[str], list[str]]]:
    """For each item up to the atoms, by its first word: its other words, and its lines."""
    items: dict[str, tuple[list[str], list[str]]] = {}
    lines: list[str] = []
    for line in file:
        if line.startswith("ITEM:") and line.endswith("\n"):
            _, name, *words = line.split()
            lines = []
            items[name] = words, lines
            if name == "ATOMS":
                return items
        elif line.strip():
            lines.append(line)
    if items or lines:
        raise truncated(number)
    return items


def _lammps_box(words: list[str], lines: list[str]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """The box's vectors, its corner, and which of its directions are periodic."""
    values = np.array([line.split() for line in lines], float)
    periodic = [word == "pp" for word in words if len(word) == 2 and word[0] in "pfsm"]
    periodic = periodic or [True] * 3
    if "abc" in words:
        return values[:, :3], values[:, 3], periodic
    xy, xz, yz = values[:, 2] if "xy" in words else (0, 0, 0)
    # The file has the bounds of the upright box around the tilted one.
    low = values[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    x, y, z = values[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), low, periodic


def _lammps_positions(
    lines: list[str], columns: list[str], box: np.ndarray, origin: np.ndarray
) -> np.ndarray | None:
    """The positions in the order of the atoms' ids, or None if the frame has none."""
    style = next((s for s in _POSITION_STYLES if {f"x{s}", f"y{s}", f"z{s}"} <= set(columns)), None)
    if style is None:
        return None
    if "id" not in columns:
        raise MDFileError(
            "has no column id, so its atoms may be in any order. Dump that column too."
        )
    used = [columns.index(name) for name in ("id", f"x{style}", f"y{style}", f"z{style}")]
    table = np.loadtxt(lines, usecols=used, ndmin=2)
    xyz = table[np.argsort(table[:, 0]), 1:]
    return origin + xyz @ box if "s" in style else xyz
