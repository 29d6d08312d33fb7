"""The volume of a periodic box in which a ligand counts as unbound."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from msm_revfix.md.box import NEIGHBOUR_CELLS

_POSES = 20_000  # which fix the volume to 0.4% of the box's
_MOST_LIGAND_ATOMS = 40


def bulk_volume(
    receptor: np.ndarray, ligand: np.ndarray, box: np.ndarray, distance: float
) -> float:
    """In nm^3: where the ligand lies further than `distance` from every image of the receptor.

    It is the box's volume times the share of random poses of the rigid ligand that do so. The two
    arrays hold the atoms of one frame in nm, in any images, and the rows of `box` are its vectors.
    """
    box, rng = np.asarray(box, float), np.random.default_rng(0)  # a quadrature, so always the same
    to_cell = np.linalg.inv(box)
    tree = KDTree(((receptor @ to_cell % 1)[:, None] + NEIGHBOUR_CELLS).reshape(-1, 3) @ box)
    steps = np.diff(ligand @ to_cell, axis=0, prepend=ligand[:1] @ to_cell)
    whole = np.cumsum(steps - np.round(steps), axis=0) @ box
    atoms = whole[:: -(-len(whole) // _MOST_LIGAND_ATOMS)]
    places, turns = rng.random((_POSES, 3)), Rotation.from_quat(rng.normal(size=(_POSES, 4)))
    rotations = turns.as_matrix()
    for atom in atoms:
        points = (places + rotations @ atom @ to_cell) % 1 @ box
        far = np.isinf(tree.query(points, distance_upper_bound=distance)[0])
        places, rotations = places[far], rotations[far]
    return float(abs(np.linalg.det(box)) * len(places) / _POSES)
