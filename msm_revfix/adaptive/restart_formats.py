"""A frame to start a run from, in the formats of the MD engines and under the user's own names."""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.streams import is_path
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.opening import ending, plain_file
from msm_revfix.md.structure_files import cryst1_record, write_models
from msm_revfix.md.structures import in_chains
from msm_revfix.md.topology import amber_section, topology_format

# The format of each engine's start, by the ending of a topology or else of a trajectory.
_ENGINE_FORMATS = {
    ".gro": ".gro",
    ".xtc": ".gro",
    ".trr": ".gro",
    ".prmtop": ".rst7",
    ".nc": ".rst7",
    ".ncdf": ".rst7",
    ".netcdf": ".rst7",
    ".mdcrd": ".rst7",
    ".psf": ".crd",
}
# Every ending that a written structure can have.
ENDINGS = (".pdb", ".cif", ".gro", ".rst7", ".crd")
# The angle of a truncated octahedron's box, about 109.47 degrees.
_OCTAHEDRON = np.degrees(np.arccos(-1 / 3))
# The text of a PSF file from its first atom on.
_PSF_ATOMS = re.compile(r"(?s)!NATOM[^\n]*\n(.*)")
# The records of a PDB file that hold an atom.
_ATOM = ("ATOM  ", "HETATM")


class RestartWriter:
    """Writes frames of one system. `top` is the path of its topology, or the topology itself.

    mdtraj renames atoms and residues as it reads them, and the engines check those names. So they
    are taken from the file again.
    """

    def __init__(self, top: Any, topology: Any, molecules: Molecules, trajectory: str) -> None:
        self._format = topology_format(top) if is_path(top) else ""
        self._text = ""
        if self._format in (".pdb", ".gro", ".psf", ".prmtop"):
            with plain_file(top) as plain:
                self._text = Path(plain).read_text("ascii", "replace")
        self._engine = _ENGINE_FORMATS.get(self._format) or _ENGINE_FORMATS.get(ending(trajectory))
        self._pdb = self._pdb_lines(topology.n_atoms)
        self._atoms = list(self._named_atoms(topology))
        if not self._pdb:
            self._topology = in_chains(topology, molecules, np.arange(topology.n_atoms))
            for atom, (*_, residue, name) in zip(self._topology.atoms, self._atoms, strict=True):
                atom.residue.name = residue
                atom.name = name

    def write(self, path: Path, xyz: np.ndarray, box: np.ndarray | None, title: str) -> str:
        """Write a PDB file, and one for the engine if that is known. Returns the name to use."""
        title = title.encode("ascii", "replace").decode()[:69]
        best = path
        if self._pdb:
            # The format's columns cannot hold larger coordinates, and a shift changes no physics.
            fits = xyz.min() > -99.9 and xyz.max() < 999.9
            _write(path, self._pdb_text(xyz if fits else xyz - xyz.mean(axis=0), box, title))
        else:
            best = write_models(path, _trajectory(xyz, box, self._topology), [title])
        if self._engine:
            text = {".gro": self._gro_text, ".rst7": _rst7_text, ".crd": self._crd_text}
            best = path.with_suffix(self._engine)
            _write(best, text[self._engine](xyz.astype(float), box, title))
        return best.name

    def _pdb_lines(self, n_atoms: int) -> list[str]:
        """The lines of a PDB topology that name its atoms, chains and bonds.

        There are none if the topology is no PDB file, or if that has alternate locations and so
        more lines than atoms.
        """
        lines = self._text.splitlines() if self._format == ".pdb" else []
        first_model = takewhile(lambda line: not line.startswith("ENDMDL"), lines)
        kept = [line for line in first_model if line.startswith((*_ATOM, "TER", "SSBOND"))]
        if sum(line.startswith(_ATOM) for line in kept) != n_atoms:
            return []
        return kept + [line for line in lines if line.startswith("CONECT")]

    def _named_atoms(self, topology: Any) -> Iterator[tuple[str, str, str, str]]:
        """For each atom: its segment, its residue's number and name, and its own name."""
        n_atoms = topology.n_atoms
        if self._pdb:
            for line in self._pdb:
                if line.startswith(_ATOM):
                    yield (
                        line[72:76].strip(),
                        line[22:26].strip(),
                        line[17:21].strip(),
                        line[12:16].strip(),
                    )
        elif self._format == ".gro":
            for line in self._text.splitlines()[2 : 2 + n_atoms]:
                yield "", line[:5].strip(), line[5:10].strip(), line[10:15].strip()
        elif self._format == ".psf":
            rows = _PSF_ATOMS.search(self._text)[1].splitlines()[:n_atoms]  # type: ignore[index]
            for words in map(str.split, rows):
                if len(words) <= 8:  # The segment is blank.
                    words.insert(1, "")
                yield tuple(words[1:5])  # type: ignore[misc]
        elif self._format == ".prmtop":
            names, labels = (amber_section(self._text, k) for k in ("ATOM_NAME", "RESIDUE_LABEL"))
            for atom, name in zip(topology.atoms, names, strict=False):
                yield "", str(atom.residue.resSeq), labels[atom.residue.index], name
        else:
            for atom in topology.atoms:
                residue = atom.residue
                yield residue.segment_id, str(residue.resSeq), residue.name, atom.name

    def _pdb_text(self, xyz: np.ndarray, box: np.ndarray | None, title: str) -> Iterator[str]:
        yield f"REMARK   1 {title}"
        if box is not None:
            yield cryst1_record(*_lengths_and_angles(box)).rstrip()
        yield _filled(self._pdb_template, 10 * xyz.astype(float))
        yield "END"

    @cached_property
    def _pdb_template(self) -> str:
        return _template(
            (line[:30], "%8.3f" * 3, line[54:]) if line.startswith(_ATOM) else (line, "", "")
            for line in self._pdb
        )

    def _gro_text(self, xyz: np.ndarray, box: np.ndarray | None, title: str) -> Iterator[str]:
        """GROMACS's format, with six decimals in place of its usual three."""
        yield title
        yield str(len(xyz))
        yield _filled(self._gro_template, xyz)
        box = np.zeros((3, 3)) if box is None else box
        sides = [*np.diag(box), *box[~np.eye(3, dtype=bool)]]
        yield "".join(f" {value:11.6f}" for value in (sides if any(sides[3:]) else sides[:3]))

    @cached_property
    def _gro_template(self) -> str:
        lines = []
        for k, (_, number, residue, name) in enumerate(self._atoms, 1):
            number = number[-5:] if number.lstrip("-").isdecimal() else "0"
            lines.append((f"{number:>5}{residue:<5.5}{name:>5.5}{k % 100_000:5}", "%11.6f" * 3, ""))
        return _template(lines)

    def _crd_text(self, xyz: np.ndarray, box: np.ndarray | None, title: str) -> Iterator[str]:
        """CHARMM's extended format, which has no box."""
        yield from (f"* {title}", "*", f"{len(xyz):10}  EXT")
        yield _filled(self._crd_template, 10 * xyz)

    @cached_property
    def _crd_template(self) -> str:
        lines = []
        n_residues = 0
        last = None
        for k, (segment, number, residue, name) in enumerate(self._atoms, 1):
            if (segment, number) != last:
                n_residues += 1
                last = segment, number
            before = f"{k:10}{n_residues:10}  {residue:<8}  {name:<8}"
            lines.append((before, "%20.10f" * 3, f"  {segment or 'SYS':<8}  {number:<8}{0:20.10f}"))
        return _template(lines)


def _template(lines: Iterable[tuple[str, str, str]]) -> str:
    """One format for all lines, each of which is text, the format of its numbers, and more text."""
    return "\n".join(
        before.replace("%", "%%") + numbers + after.replace("%", "%%")
        for before, numbers, after in lines
    )


def _filled(template: str, values: np.ndarray) -> str:
    return template % tuple(values.ravel().tolist())


def _rst7_text(xyz: np.ndarray, box: np.ndarray | None, title: str) -> Iterator[str]:
    """Amber's text restart: six coordinates to a line, and then a line for the box."""
    yield title
    yield f"{len(xyz):6}"
    n_pairs, is_odd = divmod(len(xyz), 2)
    yield _filled("\n".join(["%12.7f" * 6] * n_pairs + ["%12.7f" * 3] * is_odd), 10 * xyz)
    if box is not None:
        lengths, angles = _lengths_and_angles(box)
        # Amber compares the angles with those of its topology to more digits than its files keep.
        angles = np.where(np.abs(angles - _OCTAHEDRON) < 1e-3, _OCTAHEDRON, angles)
        yield _filled("%12.7f" * 6, np.r_[10 * lengths, angles])


def _lengths_and_angles(box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of a box's three vectors, and its angles alpha, beta and gamma in degrees."""
    lengths = np.linalg.norm(box, axis=1)
    cosines = (box @ box.T / np.outer(lengths, lengths))[[1, 0, 0], [2, 2, 1]]
    return lengths, np.degrees(np.arccos(cosines))


def _trajectory(xyz: np.ndarray, box: np.ndarray | None, topology: Any) -> Any:
    from mdtraj import Trajectory

    trajectory = Trajectory(xyz[None], topology)
    if box is not None:
        trajectory.unitcell_vectors = box[None]
    return trajectory


def _write(path: Path, lines: Iterator[str]) -> None:
    with open(path, "w", encoding="ascii", errors="replace", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)
