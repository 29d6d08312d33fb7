"""Amber's text trajectories: a title, and for each frame ten numbers a line and perhaps a box.

Numbers are eight columns wide, so they touch from -100 Å down. mdtraj fails on those, and on the
box line of six numbers that cpptraj writes.
"""

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from msm_revfix.core.messages import option
from msm_revfix.md.box import box_vectors
from msm_revfix.md.box_checks import likeliest_box
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.opening import NM_PER_ANGSTROM, FrameRequest, MDFileError, truncated
from msm_revfix.md.topology import box_angle

# The format is Fortran's 10F8.3: ten numbers a line, of eight columns each.
_NUMBERS_PER_LINE = 10
_WIDTH = 8
# In a run with replica exchange, a line that starts with one of these comes before each frame.
_REPLICA_HEADERS = (b"REMD", b"HREMD", b"RXSGLD")
# All three angles of a truncated octahedron, arccos(-1/3), in degrees.
_OCTAHEDRAL = 109.4712206


def is_restart(head: bytes) -> bool:
    """Whether text that begins so is a restart file, whose second line counts the atoms."""
    words = head.partition(b"\n")[2].partition(b"\n")[0].split()
    return 0 < len(words) <= 3 and words[0].isdigit()


def read_amber_text(request: FrameRequest) -> Iterator[Coordinates]:
    n_atoms = request.topology.n_atoms
    n_lines = math.ceil(3 * n_atoms / _NUMBERS_PER_LINE)
    n_frames = 0
    angles = None
    with open(request.path, "rb") as file:
        file.readline()  # the title
        lines = _number_lines(file, request)
        head = list(islice(lines, n_lines + 1))
        _require_atoms(head[:n_lines], request)
        has_box = len(head) > n_lines and _is_box(head[-1], n_atoms)
        lines = chain(head, lines)
        length = n_lines + has_box
        while batch := list(islice(lines, request.size * length)):
            frames = [batch[k : k + length] for k in range(0, len(batch), length)]
            last = frames[-1]
            if any(len(line) < _WIDTH * _NUMBERS_PER_LINE for line in last[:n_lines][:-1]):
                raise request.other_atoms()
            if len(last) < length or _is_cut(last, n_atoms, has_box):
                raise truncated(n_frames + len(frames) - 1)
            xyz = np.array(
                [_positions(f[:n_lines], n_atoms, k) for k, f in enumerate(frames, n_frames)]
            )
            boxes = None
            if has_box:
                values = np.array([_box_line(frame[-1]) for frame in frames])
                lengths = values[:, :3] * NM_PER_ANGSTROM
                if values.shape[1] == 3:
                    angles = angles or _angles(request, xyz[0], lengths[0])
                    boxes = box_vectors(lengths, angles)
                else:
                    boxes = box_vectors(lengths, values[:, -3:])
            yield Coordinates.starting_at(n_frames, xyz, boxes)
            n_frames += len(frames)


def _number_lines(lines: Iterator[bytes], request: FrameRequest) -> Iterator[bytes]:
    """The lines that hold numbers. Headers of replica exchange are reported to the log."""
    temperatures: set[float] = set()
    for line in map(bytes.rstrip, lines):
        if line.startswith(_REPLICA_HEADERS):
            last_word = line.split()[-1]
            if line.startswith(b"REMD") and b"." in last_word:
                temperatures.add(float(last_word))
            request.log.see_replicas(np.array(list(temperatures)))
        elif line:
            yield line


def _require_atoms(lines: list[bytes], request: FrameRequest) -> None:
    """Refuse a first frame of other atoms. It ends at the first line that is not full."""
    counts = [len(line) // _WIDTH for line in lines]
    expected = 3 * request.topology.n_atoms
    if any(count < _NUMBERS_PER_LINE for count in counts[:-1]) or sum(counts) > expected:
        raise request.other_atoms()
    if sum(counts) < expected and lines and len(lines[-1]) % _WIDTH == 0 and sum(counts) % 3 == 0:
        raise request.other_atoms()


def _is_box(line: bytes, n_atoms: int) -> bool:
    """Whether the line after the first frame has three or six numbers, and is no frame itself."""
    return line.count(b".") in (3, 6) and line.count(b".") != 3 * n_atoms


def _is_cut(frame: list[bytes], n_atoms: int, has_box: bool) -> bool:
    """Whether the last line of a frame stops early."""
    if has_box:
        return frame[-1].count(b".") not in (3, 6) or len(frame[-1].rpartition(b".")[2]) < 3
    return sum(map(len, frame)) < 3 * n_atoms * _WIDTH


def _positions(lines: list[bytes], n_atoms: int, number: int) -> np.ndarray:
    text = b"".join(lines)
    if b"*" in text:
        raise MDFileError(
            f"has asterisks in frame {number}, where a coordinate did not fit its eight columns. "
            "Leave the frames out from there on, and have Amber write NetCDF."
        )
    if len(text) != 3 * n_atoms * _WIDTH:
        raise MDFileError(
            f"does not have {3 * n_atoms} numbers of eight columns in frame {number}. It is "
            "damaged, or the topology is of other atoms."
        )
    values = np.frombuffer(text, f"S{_WIDTH}").astype(np.float32)
    return values.reshape(-1, 3) * NM_PER_ANGSTROM


def _box_line(line: bytes) -> list[float]:
    """The numbers of a box. VMD and mdtraj put spaces between them, and Amber does not."""
    words = line.split()
    if len(words) != line.count(b"."):
        words = [line[k : k + _WIDTH] for k in range(0, len(line), _WIDTH)]
    return list(map(float, words))


def _angles(request: FrameRequest, xyz: np.ndarray, lengths: np.ndarray) -> list[float]:
    """The angles of a box whose line has only its lengths.

    An Amber topology has one angle: that of a truncated octahedron, or beta of a monoclinic box.
    Other topologies have none, and then the solvent may tell an octahedron from a cube.
    """
    angle = box_angle(request.topology)
    if angle == 90 and np.ptp(lengths) < 1e-3:
        cube_and_octahedron = [box_vectors(lengths[None], [a] * 3)[0] for a in (90, _OCTAHEDRAL)]
        best = likeliest_box(xyz, cube_and_octahedron)
        if best == 1:
            angle = _OCTAHEDRAL
        if best is None and not hasattr(request.topology, "_amber_box_angle"):
            request.log.note(
                "Amber's text format has no box angles, and the box is taken to be a cube. If it "
                f"is a truncated octahedron, give Amber's own topology as {option('top')}."
            )
    return [angle] * 3 if abs(angle - _OCTAHEDRAL) < 0.01 else [90, angle, 90]
