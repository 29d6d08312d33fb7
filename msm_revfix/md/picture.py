"""A picture of superposed structures that needs no viewer: tubes and sticks, sorted by depth."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from msm_revfix.core.units import literal
from msm_revfix.md.residues import (
    NUCLEOTIDE_CENTRES,
    first_named,
    is_amino_acid,
    is_heavy,
    named_atoms,
)
from msm_revfix.md.structure_files import is_polymer

# Up to this many residues, every bond is drawn. More would make a tangle, and are drawn as tubes.
_SMALL = 12
# A molecule beside the polymers is drawn if it has at most this many copies. More are lipids or
# solvent, which would hide the rest.
_MOST_COPIES = 4
# Heavy atoms within this many nm are joined by a stick. It is the longest usual covalent bond.
_BOND = 0.19
# A tube is broken where the next residue is further off than this many nm, as at a missing loop.
_GAP = 1.0
# The segments that the tubes of a bold structure aim for. More are smoother, and slower to draw.
_PIECES = 1500
# The colours of the polymers and of the ligands.
_GREY = "#8b95a3"
_LIGAND = "#1c2430"


class Scene:
    """Superposed frames of an mdtraj trajectory, seen from the side of the `facing` residues."""

    def __init__(self, models: Any, facing: Iterable[int]) -> None:
        self._top = models.topology
        polymers = list(filter(is_polymer, self._top.chains))
        others = [r for c in self._top.chains if not is_polymer(c) for r in c.residues]
        copies = Counter(residue.name for residue in others)
        self._backbones = [own for own in map(_backbone, polymers) if len(own) > 1]
        self._ligands = _heavy(r for r in others if copies[r.name] <= _MOST_COPIES or not polymers)
        whole = _heavy(residue for chain in polymers for residue in chain.residues)
        is_small = sum(chain.n_residues for chain in polymers) <= _SMALL
        self._sticks = whole if is_small and len(whole) > 4 * len(self._backbones) else []
        body = self._sticks or [k for own in self._backbones for k in own] or self._ligands or [0]
        centre = models.xyz[0, body].mean(axis=0)
        front = models.xyz[0, _heavy(map(self._top.residue, facing)) or body].mean(axis=0)
        self._xyz = (models.xyz - centre) @ _axes(models.xyz[0, body] - centre, front - centre).T
        self._reach = max(np.abs(self._xyz[:, body, :2]).max() * 1.06, 0.3)
        self.shows_ligand = bool(self._ligands and polymers)

    def draw(self, frames: Sequence[int], marks: dict[int, str], colour: str, ax: Any) -> None:
        """The first of the `frames` is bold. `marks` has the names of residues to colour."""
        from matplotlib.collections import LineCollection
        from matplotlib.colors import to_rgb

        thick = np.clip(5 / self._reach, 1.2, 3)
        for is_bold, chosen in ((False, frames[1:]), (True, frames[:1])):
            found = [line for k in chosen for line in self._lines(self._xyz[k], marks, is_bold)]
            if not found:
                continue
            segments, kinds = map(np.concatenate, zip(*found, strict=True))
            depths = segments[..., 2].mean(axis=1)
            order = np.argsort(depths)
            # Distant segments fade towards white, and so do all that are not bold.
            fog = np.interp(depths / self._reach, [-0.8, 0.5], [0.65, 0])[:, None]
            tints = np.array([to_rgb(c) for c in (_GREY, colour, _LIGAND)])[kinds]
            tints = tints + (1 - tints) * (fog if is_bold else 0.35 + 0.65 * fog)
            style = {"capstyle": "round", "lw": thick * (1 if is_bold else 0.3), "rasterized": True}
            flat: Any = segments[order, :, :2]
            ax.add_collection(LineCollection(flat, colors=tints[order], **style))
        self._label(self._xyz[frames[0]], marks, ax)
        reach = 1.12 * self._reach
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1)
        ax.set_axis_off()

    def _label(self, xyz: np.ndarray, marks: dict[int, str], ax: Any) -> None:
        """Write the names of the marked residues around the picture, each with a line to it."""
        from matplotlib.patheffects import withStroke

        centres = [xyz[_heavy([self._top.residue(k)]), :2].mean(axis=0) for k in marks]
        places = np.reshape(centres, (-1, 2))
        halo = [withStroke(linewidth=2, foreground="white")]
        for name, place, at in zip(marks.values(), places, _on_rim(places), strict=True):
            line = {"arrowstyle": "-", "lw": 0.5, "color": "0.3", "shrinkA": 0}
            text = {"size": 7, "ha": "center", "va": "center", "path_effects": halo}
            ax.annotate(literal(name, 12), place, at * self._reach, arrowprops=line, **text)

    def _lines(
        self, xyz: np.ndarray, marks: dict[int, str], is_bold: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Segments, and for each 0 if it is plain, 1 if it is marked, and 2 if of a ligand."""
        sticks = self._sticks
        if not sticks:
            yield from self._tubes(xyz, marks, _PIECES if is_bold else _PIECES // 2)
            if is_bold:
                sticks = _heavy(map(self._top.residue, marks))
        if sticks:
            segments, atoms = _bonds(xyz, sticks)
            yield segments, self._marked(atoms, marks)
        if self._ligands:
            segments, atoms = _bonds(xyz, self._ligands)
            yield segments, np.full(len(atoms), 2 if self.shows_ligand else 0)

    def _tubes(
        self, xyz: np.ndarray, marks: dict[int, str], n_pieces: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A spline through each unbroken stretch of a backbone, in the form of `_lines`."""
        n_residues = max(sum(map(len, self._backbones)), 1)
        steps = int(np.clip(n_pieces // n_residues, 1, 6))
        for backbone in self._backbones:
            gaps = np.linalg.norm(np.diff(xyz[backbone], axis=0), axis=1) > _GAP
            for atoms in np.split(backbone, np.flatnonzero(gaps) + 1):
                if len(atoms) < 2:
                    continue
                along = np.linspace(0, len(atoms) - 1, steps * (len(atoms) - 1) + 1)
                tube = CubicSpline(range(len(atoms)), xyz[atoms])(along)
                nearest = np.round((along[1:] + along[:-1]) / 2).astype(int)
                yield np.stack([tube[:-1], tube[1:]], axis=1), self._marked(atoms, marks)[nearest]

    def _marked(self, atoms: np.ndarray, marks: dict[int, str]) -> np.ndarray:
        return np.array([self._top.atom(k).residue.index in marks for k in atoms], int)


def _bonds(xyz: np.ndarray, atoms: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A segment for each bond among these atoms, and the first atom of each segment."""
    pairs = KDTree(xyz[atoms]).query_pairs(_BOND, output_type="ndarray")
    lone = np.setdiff1d(np.arange(len(atoms)), pairs)  # ions and beads become dots
    pairs = np.take(atoms, np.r_[pairs, np.c_[lone, lone]])
    # A segment of no length would not be drawn, so each is made slightly longer.
    return xyz[pairs] + np.array([[0, 0, 0], [1e-3, 0, 0]]), pairs[:, 0]


def _heavy(residues: Iterable[Any]) -> list[int]:
    """The heavy atoms of these residues, and all the beads of one that has no such atoms."""
    return [
        atom.index
        for residue in residues
        for atom in list(filter(is_heavy, residue.atoms)) or residue.atoms
    ]


def _backbone(chain: Any) -> list[int]:
    """The atom that stands for each residue of the chain."""
    found = (
        first_named(named_atoms(r), ("CA", "BB") if is_amino_acid(r) else NUCLEOTIDE_CENTRES)
        for r in chain.residues
    )
    return [atom for atom in found if atom is not None]


def _axes(points: np.ndarray, front: np.ndarray) -> np.ndarray:
    """The directions across, up and towards the viewer, who sees the `front` of the points.

    They are right-handed, so nothing is mirrored. A flat or long body is seen along its thinnest
    direction.
    """
    variances, axes = np.linalg.eigh(points.T @ points / len(points))
    is_aside = front @ front > 0.1 * variances.sum() and variances[0] > 0.3 * variances[2]
    towards = front / np.linalg.norm(front) if is_aside else axes[:, 0]
    if towards @ front < 0:
        towards = -towards
    flat = points - np.outer(points @ towards, towards)
    across = np.linalg.eigh(flat.T @ flat - np.outer(towards, towards))[1][:, 2]
    return np.array([across, np.cross(towards, across), towards])


def _on_rim(places: np.ndarray) -> np.ndarray:
    """For each place, one of twelve on the unit circle, so that the lines to them do not cross."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    angles = np.arange(12) * np.pi / 6
    rim = np.c_[np.cos(angles) * 0.95, np.sin(angles) * 1.05]
    scale = max(np.abs(places).max(initial=0), 1e-9)
    return rim[linear_sum_assignment(cdist(places / scale, rim))[1]]
