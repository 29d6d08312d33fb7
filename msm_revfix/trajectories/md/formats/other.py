"""PDB, Amber's text trajectories, XYZ, and whatever else mdtraj reads."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.trajectories.md.box import box_vectors
from msm_revfix.trajectories.md.formats.request import (
    NM_PER_ANGSTROM,
    Request,
    ends_within_a_number,
    truncated,
)
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.plain import library_warnings_ignored
from msm_revfix.trajectories.md.topology import box_angle

_CRYST1_FIELDS = ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))


def read_pdb(request: Request) -> Iterator[Coordinates]:
    from mdtraj.formats import PDBTrajectoryFile

    with library_warnings_ignored(), PDBTrajectoryFile(request.path) as file:
        xyz, topology = (file.positions * NM_PER_ANGSTROM).astype(np.float32), file.topology
    with open(request.path, "rb") as raw:
        lines = [line for line in raw if line.startswith(b"CRYST1")]
    boxes = None
    if lines:  # mdtraj gives every model the same box, though each may have its own
        lines = lines if len(lines) == len(xyz) else lines[-1:] * len(xyz)
        values = np.array([[float(line[a:b]) for a, b in _CRYST1_FIELDS] for line in lines])
        boxes = box_vectors(values[:, :3] * NM_PER_ANGSTROM, values[:, 3:])
    yield Coordinates(np.arange(len(xyz)), xyz, boxes, None, None, topology)


def read_amber_text(request: Request) -> Iterator[Coordinates]:
    from mdtraj.formats import MDCRDTrajectoryFile

    n_frames, boxes, angle = 0, None, box_angle(request.topology)
    with MDCRDTrajectoryFile(request.path, request.topology.n_atoms) as file:
        while len((part := file.read(request.size))[0]):
            xyz = part[0] * NM_PER_ANGSTROM
            if (lengths := part[1]) is not None:
                # One angle is recorded: of a truncated octahedron, or beta of a monoclinic box.
                angles = [angle] * 3 if abs(angle - 109.47) < 0.01 else [90, angle, 90]
                boxes = box_vectors(lengths * NM_PER_ANGSTROM, np.tile(angles, (len(xyz), 1)))
            yield Coordinates(n_frames + np.arange(len(xyz)), xyz, boxes)
            n_frames += len(xyz)
    n_lines = math.ceil(3 * request.topology.n_atoms / 10) + (boxes is not None)
    _require_whole_frames(request.path, n_frames, n_lines, 1)


def read_xyz(request: Request) -> Iterator[Coordinates]:
    from mdtraj.formats import XYZTrajectoryFile

    n_frames = 0
    with XYZTrajectoryFile(request.path) as file:
        while len(xyz := file.read(request.size)):
            xyz = (xyz * NM_PER_ANGSTROM).astype(np.float32)
            yield Coordinates(n_frames + np.arange(len(xyz)), xyz)
            n_frames += len(xyz)
    _require_whole_frames(request.path, n_frames, request.topology.n_atoms + 2, 0)


def read_in_chunks(request: Request) -> Iterator[Coordinates]:
    import mdtraj

    start = 0
    chunks = mdtraj.iterload(request.path, chunk=request.size, top=request.topology)
    while (chunk := _next_quietly(chunks)) is not None:
        yield Coordinates.of(chunk, start)
        start += len(chunk)


def read_whole(request: Request) -> Iterator[Coordinates]:
    import mdtraj

    has_topology = Path(request.path).suffix in (".cif", ".mmcif", ".pdbx", ".mol2", ".hoomdxml")
    with library_warnings_ignored():
        trajectory = mdtraj.load(
            request.path, **({} if has_topology else {"top": request.topology})
        )
    yield Coordinates.of(trajectory)


def _next_quietly(chunks: Iterator[Any]) -> Any:
    with library_warnings_ignored():
        return next(chunks, None)


def _require_whole_frames(path: str, n_frames: int, lines_a_frame: int, title_lines: int) -> None:
    """mdtraj drops a partial frame silently."""
    with open(path, "rb") as file:
        if sum(1 for _ in file) != title_lines + n_frames * lines_a_frame:
            raise truncated(n_frames)
    if ends_within_a_number(path):
        raise truncated(n_frames - 1)
