"""The volume of a periodic box in which a ligand counts as unbound."""

from math import ceil

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from msm_revfix.md.box import NEIGHBOUR_CELLS

# So many random poses of the ligand fix the volume to within 0.4% of that of the box.
_POSES = 20_000
# A larger ligand is thinned to so many atoms. They keep its outline, and each costs one search.
_MOST_LIGAND_ATOMS = 40


def bulk_volume(
    receptor: np.ndarray, ligand: np.ndarray, box: np.ndarray, distance: float
) -> float:
    """The nm^3 in which the ligand lies further than `distance` from every image of the receptor.

    It is the box's volume times the share of random poses of the rigid ligand that do so. The two
    arrays hold the atoms of one frame in nm, in any images, and the rows of `box` are its vectors.
    """
    box = np.asarray(box, float)
    to_cell = np.linalg.inv(box)
    tree = KDTree(((receptor @ to_cell % 1)[:, None] + NEIGHBOUR_CELLS).reshape(-1, 3) @ box)
    # Make the ligand whole, by taking the nearest image of each step from one atom to the next.
    steps = np.diff(ligand @ to_cell, axis=0, prepend=ligand[:1] @ to_cell)
    whole = np.cumsum(steps - steps.round(), axis=0) @ box
    atoms = whole[:: ceil(len(whole) / _MOST_LIGAND_ATOMS)]
    rng = np.random.default_rng(0)  # this is a quadrature, so its points are always the same
    places = rng.random((_POSES, 3))
    rotations = Rotation.from_quat(rng.normal(size=(_POSES, 4))).as_matrix()
    for atom in atoms:
        points = (places + rotations @ atom @ to_cell) % 1 @ box
        far = np.isinf(tree.query(points, distance_upper_bound=distance)[0])
        places = places[far]
        rotations = rotations[far]
    return float(abs(np.linalg.det(box)) * len(places) / _POSES)
