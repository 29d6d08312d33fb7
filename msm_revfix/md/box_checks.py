"""Whether a file's box is the lattice of its atoms.

It is not after a superposition, as programs turn the atoms and leave the box. Images of a distant
ligand then land on the protein. Two things show it: the mark that a least-squares fit leaves on the
protein, and images that fall on other atoms.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from msm_revfix.md.frames import Coordinates
from msm_revfix.md.residues import is_amino_acid

# Atoms this far apart in the file are not bonded, or only by a long bond.
_APART = 40
# Particles further apart than this, in nm, never count as overlapping. It matters only for beads.
_LONGEST_OVERLAP = 0.2
# The images that are tried in one frame. More would find an overlap sooner, at more cost a frame.
_IMAGES_A_FRAME = 48
# The shortest distances of a system are measured among so many atoms that lie together.
_MEASURED_ATOMS = 1000
# The overlaps that prove a box wrong. A single one could be an accident.
_ENOUGH_OVERLAPS = 2
# With fewer frames than this, the motion of the solute says too little about a fit.
_FEWEST_FRAMES = 5
# The most that a fit leaves of a rigid motion, relative to an internal one. A fit on a crystal
# structure left 0.1 to 0.4 of the turn about the mean structure in trypsin, and none of the shift.
_MOST_SHIFT = 0.02
_MOST_TURN = 2.0
# A solute stays in place if its atoms move by less than this many nm, about one atom's width.
_IN_PLACE = 0.4
# It diffuses if its mean squared displacement grows by more than this factor from a lag of one
# frame to one of half the chunk.
_WANDERING = 6
# The search for overlaps gives up after this many atom positions or frames, to bound its time.
_SEARCHED_ATOMS = 30_000_000
_SEARCHED_FRAMES = 3000


def likeliest_box(xyz: np.ndarray, boxes: Sequence[np.ndarray]) -> int | None:
    """Which of these readings of a frame's box the atoms bear out; None if they cannot tell."""
    overlaps = _Overlaps(xyz)
    counts = [overlaps.count(xyz, box, 8 * _IMAGES_A_FRAME) for box in boxes]
    best = int(np.argmin(counts))
    return best if max(counts) >= 4 * counts[best] + _ENOUGH_OVERLAPS else None


def has_stale_box(chunks: Iterable[Coordinates], topology: Any) -> bool:
    """Whether the box of this trajectory does not belong to its atoms.

    The first chunk decides, unless the solute stays in place for no clear reason and there is no
    water to tell by. Then more are searched for overlaps.
    """
    chunks = filter(len, chunks)
    head = next(chunks, None)
    if head is None or head.boxes is None:
        return False
    n_solute, atoms, weights = _solute(_Same(topology))
    has_turning_box = np.ptp(head.boxes[:, 0, 1:], axis=0).max() > 0.05
    if has_turning_box or not len(atoms) or len(head) < 2:
        return False
    xyz = head.positions(atoms)
    if not np.isfinite(xyz).all():
        return False
    if len(head) >= _FEWEST_FRAMES and _is_fitted(xyz, weights):
        return True
    has_water = n_solute < topology.n_residues
    if has_water and _overlap([head[[len(head) // 2, -1]]], atoms, np.inf):
        return True
    is_solvated = topology.n_residues > 2 * n_solute
    if is_solvated or not _stays_in_place(xyz[:, :: max(len(atoms) // 200, 1)]):
        return False
    return _overlap(chain([head], chunks), atoms, _IN_PLACE)


class _Same:
    """A topology as a key that goes by its identity, as mdtraj's hash reads all its atoms."""

    def __init__(self, topology: Any) -> None:
        self.topology = topology

    def __hash__(self) -> int:
        return self.topology.n_atoms

    def __eq__(self, other: Any) -> bool:
        return self.topology is other.topology


@lru_cache(maxsize=1)  # Each file of a system asks again.
def _solute(system: _Same) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of residues that are not water, the atoms of `_core`, and their usual weights."""
    solute = [residue for residue in system.topology.residues if not residue.is_water]
    core = _core(solute)
    return len(solute), np.array([atom.index for atom in core], int), _usual_weights(core)


def _core(solute: list[Any]) -> list[Any]:
    """The atoms that are likely to be fitted: a protein's, or else those of the largest residue."""
    residues = list(filter(is_amino_acid, solute))
    residues = residues or [r for r in solute if any(atom.name == "C4'" for atom in r.atoms)]
    residues = residues or sorted(solute, key=lambda residue: -residue.n_atoms)[:1]
    return [atom for residue in residues for atom in residue.atoms]


def _usual_weights(core: list[Any]) -> np.ndarray:
    """A row for each usual choice of the atoms to fit, with equal weights and with masses."""
    names = np.array([atom.name for atom in core])
    masses = np.array([atom.element.mass if atom.element else 0.0 for atom in core])
    backbones = (["CA", "BB", "P"], ["N", "CA", "C"], ["N", "CA", "C", "O"])
    choices = np.array([*(np.isin(names, each) for each in backbones), masses > 5, masses >= 0])
    weights = np.vstack((choices, choices * masses))
    weights = weights[np.count_nonzero(weights, axis=1) >= 4]
    return weights / weights.sum(axis=1, keepdims=True)


def _is_fitted(xyz: np.ndarray, choices: np.ndarray) -> bool:
    """Whether, by some weights, the atoms' centre is fixed and they do not turn as a body.

    Each motion is measured by its mean squared amplitude for one degree of freedom. A free molecule
    moves far more as a body than within itself, and a restrained one as much.
    """
    mean = xyz.mean(axis=0, dtype=np.float64)
    moves = xyz - mean
    squares = choices @ np.einsum("fax,fax->a", moves, moves)
    internal = squares / (np.count_nonzero(choices, axis=1) - 2)
    is_centred = ((choices @ moves) ** 2).sum(axis=(0, 2)) < _MOST_SHIFT * internal
    for weights, square in zip(choices[is_centred], internal[is_centred], strict=True):
        arms = mean - weights @ mean
        spread = (arms.T * weights) @ arms
        inertia = np.trace(spread) * np.eye(3) - spread
        turns = weights @ np.cross(arms, moves)
        if np.sum(turns @ np.linalg.pinv(inertia) * turns) < _MOST_TURN * square:
            return True
    return False


def _stays_in_place(xyz: np.ndarray) -> bool:
    """Whether most of these atoms only tremble, as after a fit on some of them, or restrained."""
    near, far = (
        np.median(((xyz[lag:] - xyz[:-lag]) ** 2).sum(axis=2).mean(axis=0))
        for lag in (1, len(xyz) // 2)
    )
    return bool(far < _IN_PLACE**2 and far <= _WANDERING * near)


def _overlap(chunks: Iterable[Coordinates], core: np.ndarray, most_drift: float) -> bool:
    """Whether images fall on other atoms, in the frames before the core has drifted away."""
    overlaps = None
    n_found = n_atoms = n_searched = 0
    for frames in map(Coordinates.loaded, chunks):
        if not np.isfinite(frames.xyz).all():
            break
        if overlaps is None:
            overlaps = _Overlaps(frames.xyz[0])
            start = frames.xyz[0, core]
        drift = np.median(np.linalg.norm(frames.xyz[-1, core] - start, axis=1))
        if frames.boxes is None or not drift <= 2 * most_drift:
            break
        centres = frames.xyz[:, core].mean(axis=1, keepdims=True)
        solid = np.flatnonzero(_is_solid(frames.boxes))
        cells = (frames.xyz - centres)[solid] @ np.linalg.inv(frames.boxes[solid])
        # Only a frame with an atom outside the cell around the core can show an overlap.
        for k in solid[np.abs(cells).max(axis=(1, 2), initial=0) > 0.5]:
            n_found += overlaps.count(frames.xyz[k], frames.boxes[k], _IMAGES_A_FRAME, centres[k])
            n_searched += 1
            if n_found >= _ENOUGH_OVERLAPS or n_searched > _SEARCHED_FRAMES:
                return n_found >= _ENOUGH_OVERLAPS
        n_atoms += frames.xyz[..., 0].size
        if n_atoms > _SEARCHED_ATOMS:
            break
    return False


def _is_solid(boxes: np.ndarray) -> np.ndarray:
    """Whether each box is larger than a placeholder, which is a cube of 1 nm or less."""
    return np.abs(np.linalg.det(np.nan_to_num(boxes, posinf=0, neginf=0))) > 1.01


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors)


class _Overlaps:
    """Counts images that come nearer to an atom than any two atoms of the system can be."""

    def __init__(self, xyz: np.ndarray) -> None:
        self._limit = 0.0
        if len(xyz) <= _APART or not np.isfinite(xyz).all():
            return
        n = min(len(xyz), _MEASURED_ATOMS)
        near = np.sort(np.argpartition(_squares(xyz - xyz[0]), n - 1)[:n])
        gaps, nearest = KDTree(xyz[near], balanced_tree=False).query(xyz[near], [2, 3])
        is_apart = np.abs(near[nearest] - near[:, None]) > _APART
        bonds = gaps[gaps > 0.05]  # nearer ones are virtual sites
        if len(bonds):
            limit = min(0.85 * np.quantile(bonds, 0.05), _LONGEST_OVERLAP)
            # In a model whose atoms pass through each other, overlaps prove nothing.
            if not ((gaps > 0.02) & (gaps < limit) & is_apart).any():
                self._limit = limit

    def count(self, xyz: np.ndarray, box: np.ndarray, most: int, centre: Any = None) -> int:
        """Of the atoms outside the cell around `centre`, the `most` that land deepest are tried."""
        if not self._limit or not _is_solid(box):
            return 0
        xyz = xyz - (xyz.mean(axis=0) if centre is None else centre)
        cells = np.rint(xyz @ np.linalg.inv(box))
        is_outside = _squares(cells) > 0
        outside = np.flatnonzero(is_outside)
        images = xyz[outside] - cells[outside] @ box
        tried = np.argsort(_squares(images))[:most]
        # Only the atoms that are about as far from the centre as those images can touch them.
        radii = np.sqrt(_squares(images[tried]))
        low = max(radii.min(initial=np.inf) - self._limit, 0)
        high = radii.max(initial=0) + self._limit
        squares = _squares(xyz)
        inside = np.flatnonzero(~is_outside & (squares >= low**2) & (squares <= high**2))
        if not len(inside):
            return 0
        distances = cdist(images[tried], xyz[inside])
        gaps = distances.min(axis=1)
        nearest = distances.argmin(axis=1)
        is_apart = np.abs(inside[nearest] - outside[tried]) > _APART
        return int(np.count_nonzero(is_apart & (gaps > 0.005) & (gaps < self._limit)))
