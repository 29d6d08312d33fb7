"""Sampling a path of a sparse chain."""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.runtime.compiled import compiled


def sample_path(
    matrix: csr_array, start: int, n_frames: int, rng: np.random.Generator
) -> np.ndarray:
    """`n_frames` states, of which the first is `start`."""
    draws = rng.random(n_frames - 1)
    return _walk(matrix.indptr, matrix.indices, matrix.data, int(start), draws)


@compiled()
def _walk(
    indptr: np.ndarray, targets: np.ndarray, chances: np.ndarray, state: int, draws: np.ndarray
) -> np.ndarray:
    path = np.empty(len(draws) + 1, dtype=np.int32)
    path[0] = state
    for step in range(len(draws)):
        entry, left = indptr[state], draws[step]
        while left >= chances[entry] and entry < indptr[state + 1] - 1:
            left -= chances[entry]
            entry += 1
        state = targets[entry]
        path[step + 1] = state
    return path
