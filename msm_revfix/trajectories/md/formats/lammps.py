"""LAMMPS's text dumps, in ångström. mdtraj would take scaled coordinates for lengths."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, TextIO

import numpy as np

from msm_revfix.trajectories.md.formats.request import (
    NM_PER_ANGSTROM,
    Refusal,
    Request,
    ends_within_a_number,
    truncated,
)
from msm_revfix.trajectories.md.frames import Coordinates

_STYLES = ("", "u", "s", "su")  # after x, y and z: u is unwrapped, s is scaled
_WALL_STRETCH = 1000  # puts the images across a wall out of reach


def read_lammps(request: Request) -> Iterator[Coordinates]:
    with open(request.path, encoding="ascii", errors="replace") as file:
        frames = _frames(file, request)
        while batch := list(islice(frames, request.size)):
            numbers, xyz, boxes, steps = map(np.array, zip(*batch, strict=True))
            xyz = (xyz * NM_PER_ANGSTROM).astype(np.float32)
            yield Coordinates(numbers, xyz, boxes * NM_PER_ANGSTROM, None, steps)
    if ends_within_a_number(request.path):  # no proof, as LAMMPS drops trailing zeros
        request.log.warn("the last line has no end, so its last number may be truncated.")


def _frames(file: TextIO, request: Request) -> Iterator[tuple[Any, ...]]:
    number = n_skipped = 0
    while items := _header(file, number):
        n_atoms = int(items["NUMBER"][1][0])
        lines = list(islice(file, n_atoms))
        if len(lines) < n_atoms:
            raise truncated(number)
        box, origin, periodic = _box(*items["BOX"])
        xyz = _positions(lines, items["ATOMS"][0], box, origin) if lines else None
        if xyz is None:
            n_skipped += 1
        else:
            request.require_atoms(n_atoms)
            box = box * np.where(periodic, 1, _WALL_STRETCH)[:, None]
            yield number, xyz, box, int(items["TIMESTEP"][1][0].split()[0])
        number += 1
    if number and n_skipped == number:
        raise Refusal("holds no positions. Dump the columns id, x, y and z.")
    request.note_skipped(n_skipped)


def _header(file: TextIO, number: int) -> dict[str, tuple[list[str], list[str]]]:
    """For each item up to the atoms, by its first word: its other words, and its lines."""
    items: dict[str, tuple[list[str], list[str]]] = {}
    lines: list[str] = []
    for line in file:
        if line.startswith("ITEM:") and line.endswith("\n"):
            _, name, *words = line.split()
            items[name] = words, (lines := [])
            if name == "ATOMS":
                return items
        elif line.strip():
            lines.append(line)
    if items or lines:
        raise truncated(number)
    return items


def _box(words: list[str], lines: list[str]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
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


def _positions(
    lines: list[str], columns: list[str], box: np.ndarray, origin: np.ndarray
) -> np.ndarray | None:
    """In the order of the atoms' ids."""
    style = next((s for s in _STYLES if {f"x{s}", f"y{s}", f"z{s}"} <= set(columns)), None)
    if style is None:
        return None
    if "id" not in columns:
        raise Refusal("has no column id, so its atoms may be in any order. Dump that column too.")
    used = [columns.index(name) for name in ("id", f"x{style}", f"y{style}", f"z{style}")]
    table = np.loadtxt(lines, usecols=used, ndmin=2)
    xyz = table[np.argsort(table[:, 0]), 1:]
    return origin + xyz @ box if "s" in style else xyz
