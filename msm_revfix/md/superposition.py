"""Least-squares superposition in double precision.

mdtraj's overflows single precision for a large assembly, and then puts all atoms on one point.
"""

from typing import Any

import numpy as np


def superposed(xyz: np.ndarray, atoms: Any) -> np.ndarray:
    """A copy in which these atoms of each frame lie on those of the first, which stays in place."""
    fitted = xyz[:, atoms].astype(np.float64)
    centres = fitted.mean(axis=1, keepdims=True)
    fitted -= centres
    # Kabsch (1976): the rotation R that brings `frame @ R` nearest to the first frame.
    left, _, right = np.linalg.svd(fitted.transpose(0, 2, 1) @ fitted[0])
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]  # never a mirror image
    rotations = left @ right
    result = xyz.copy()
    for k in range(1, len(xyz)):
        result[k] = (xyz[k] - centres[k]) @ rotations[k] + centres[0]
    return result
