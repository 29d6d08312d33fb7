"""Whether a file's box is the lattice of its atoms.

It is not after a superposition, as programs turn the atoms and leave the box. Images of a distant
ligand then land on the protein. Two things show it: the mark that a least-squares fit leaves on the
protein, and images that fall on other atoms.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.residues import element_of, is_amino_acid

_APART = 40  # atoms this far apart in the file are not bonded, or only by a long bond
_LONGEST_OVERLAP = 0.2  # nm, for beads
_IMAGES_A_FRAME, _ENOUGH_OVERLAPS = 48, 3
_FEWEST_FRAMES = 5
_FITTED = 0.05  # the most that a fit leaves of a rigid motion, against an internal one
_IN_PLACE = 0.4  # nm
_WANDERING = 6  # the growth of the mean squared displacement beyond which a solute diffuses
_SEARCHED_ATOMS, _SEARCHED_FRAMES = 30_000_000, 3000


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
    head = next(chunks := filter(len, chunks), None)
    if head is None or head.boxes is None or not np.isfinite(head.xyz).all():
        return False
    solute = [residue for residue in topology.residues if not residue.is_water]
    core = _core(solute)
    has_turning_box = np.ptp(head.boxes[:, 0, 1:], axis=0).max() > 0.05
    if has_turning_box or not core or len(head) < 2:
        return False
    if len(head) >= _FEWEST_FRAMES and any(_is_fitted(head.xyz, *fit) for fit in _fits(core)):
        return True
    atoms = np.array([atom.index for atom in core])
    if len(solute) < topology.n_residues and _overlap([head[[len(head) // 2, -1]]], atoms, np.inf):
        return True
    is_solvated = topology.n_residues > 2 * len(solute)
    if is_solvated or not _stays_in_place(head.xyz[:, atoms]):
        return False
    return _overlap(chain([head], chunks), atoms, _IN_PLACE)


def _core(solute: list[Any]) -> list[Any]:
    """The atoms that are likely to be fitted: a protein's, or else those of the largest residue."""
    residues = list(filter(is_amino_acid, solute))
    residues = residues or [r for r in solute if any(atom.name == "C4'" for atom in r.atoms)]
    residues = residues or sorted(solute, key=lambda residue: -residue.n_atoms)[:1]
    return [atom for residue in residues for atom in residue.atoms]


def _fits(core: list[Any]) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """The usual choices of the atoms to fit, each with equal weights and with masses."""
    atoms, names = np.array([a.index for a in core]), np.array([a.name for a in core])
    masses = np.array([element_of(atom).mass for atom in core])
    backbones = (["CA", "BB", "P"], ["N", "CA", "C"], ["N", "CA", "C", "O"])
    for chosen in (*(np.isin(names, each) for each in backbones), masses > 5, masses >= 0):
        if np.count_nonzero(chosen) >= 4:
            yield atoms[chosen], np.ones(np.count_nonzero(chosen))
            if np.ptp(masses[chosen]):
                yield atoms[chosen], masses[chosen]


def _is_fitted(xyz: np.ndarray, atoms: np.ndarray, weights: np.ndarray) -> bool:
    """Whether these atoms shift and turn as a body far less than they move among themselves.

    A free molecule moves more as a body, and a restrained one as much. Each motion is measured by
    its mean squared amplitude for one degree of freedom.
    """
    positions, weights = xyz[:, atoms].astype(np.float64), weights / weights.sum()
    mean = positions.mean(axis=0)
    moves, arms = positions - mean, mean - weights @ mean
    limit = _FITTED * np.sum(moves**2 * weights[:, None]) / (len(atoms) - 2)
    if not np.sum((weights @ moves) ** 2) < limit:
        return False
    spread = (arms.T * weights) @ arms
    inertia = np.trace(spread) * np.eye(3) - spread
    turns = weights @ np.cross(arms, moves)
    return bool(np.sum(turns @ np.linalg.pinv(inertia) * turns) < limit)


def _stays_in_place(xyz: np.ndarray) -> bool:
    """Whether most of these atoms only tremble, as after a fit on some of them, or restrained."""
    near, far = (
        np.median(((xyz[lag:] - xyz[:-lag]) ** 2).sum(axis=2).mean(axis=0))
        for lag in (1, len(xyz) // 2)
    )
    return bool(far < _IN_PLACE**2 and far <= _WANDERING * near)


def _overlap(chunks: Iterable[Coordinates], core: np.ndarray, most_drift: float) -> bool:
    """Whether images fall on other atoms, in the frames before the core has drifted away."""
    overlaps, n_found, n_atoms, n_searched = None, 0, 0, 0
    for frames in chunks:
        if overlaps is None:
            overlaps, start = _Overlaps(frames.xyz[0]), frames.xyz[0, core]
        drift = np.median(np.linalg.norm(frames.xyz[-1, core] - start, axis=1))
        if frames.boxes is None or not drift <= 2 * most_drift:
            break
        centres = frames.xyz[:, core].mean(axis=1, keepdims=True)
        solid = np.flatnonzero(_is_solid(frames.boxes))
        cells = (frames.xyz - centres)[solid] @ np.linalg.inv(frames.boxes[solid])
        for k in solid[np.abs(cells).max(axis=(1, 2), initial=0) > 0.5]:
            n_found += overlaps.count(frames.xyz[k], frames.boxes[k], _IMAGES_A_FRAME, centres[k])
            n_searched += 1
            if n_found >= _ENOUGH_OVERLAPS or n_searched > _SEARCHED_FRAMES:
                return n_found >= _ENOUGH_OVERLAPS
        if (n_atoms := n_atoms + frames.xyz[..., 0].size) > _SEARCHED_ATOMS:
            break
    return False


def _is_solid(boxes: np.ndarray) -> np.ndarray:
    """Placeholders, which are cubes of 1 nm or less, are dealt with in `box`."""
    return np.abs(np.linalg.det(np.nan_to_num(boxes, posinf=0, neginf=0))) > 1.01


class _Overlaps:
    """Counts images that come nearer to an atom than any two atoms of the system can be."""

    def __init__(self, xyz: np.ndarray) -> None:
        self._limit = 0.0
        if len(xyz) <= _APART or not np.isfinite(xyz).all():
            return
        sample = xyz[:: max(len(xyz) // 2000, 1)]
        gaps, nearest = KDTree(xyz, balanced_tree=False).query(sample, [2, 3])
        own = np.arange(len(xyz))[:: max(len(xyz) // 2000, 1), None]
        if len(bonds := gaps[gaps > 0.05]):  # nearer ones are virtual sites
            limit = min(0.85 * np.quantile(bonds, 0.05), _LONGEST_OVERLAP)
            # In a model whose atoms pass through each other, overlaps prove nothing.
            if not ((gaps > 0.02) & (gaps < limit) & (np.abs(nearest - own) > _APART)).any():
                self._limit = limit

    def count(self, xyz: np.ndarray, box: np.ndarray, most: int, centre: Any = None) -> int:
        """Of the atoms outside the cell around `centre`, the `most` that land deepest are tried."""
        if not self._limit or not _is_solid(box):
            return 0
        xyz = xyz - (xyz.mean(axis=0) if centre is None else centre)
        cells = np.rint(xyz @ np.linalg.inv(box))
        outside, inside = np.flatnonzero(cells.any(axis=1)), np.flatnonzero(~cells.any(axis=1))
        images = xyz[outside] - cells[outside] @ box
        tried = np.argsort(np.linalg.norm(images, axis=1))[:most]
        if not len(tried) or not len(inside):
            return 0
        if len(tried) * len(inside) < 10**6:
            distances = cdist(images[tried], xyz[inside])
            gaps, nearest = distances.min(axis=1), distances.argmin(axis=1)
        else:
            gaps, nearest = KDTree(xyz[inside], balanced_tree=False).query(images[tried])
        is_apart = np.abs(inside[nearest] - outside[tried]) > _APART
        return int(np.count_nonzero(is_apart & (gaps > 0.005) & (gaps < self._limit)))
