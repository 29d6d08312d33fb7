"""Mean first-passage times and committors of reversible chains, by Laplacian solves."""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.linalg.laplacian import Laplacian
from msm_revfix.core.linalg.matrices import Matrix, as_csr, scale_rows


def fluxes(matrix: Matrix, pi: np.ndarray) -> csr_array:
    """`pi_i P_ij`, the conductances of the chain's network."""
    return scale_rows(as_csr(matrix), pi)


def passage_steps(matrix: Matrix, pi: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The mean number of steps from each state to `target`; infinite if it is out of reach."""
    laplacian = Laplacian(fluxes(matrix, pi), target)
    steps = laplacian.solve(np.where(laplacian.floating, 0, pi))
    return np.where(laplacian.floating, np.inf, steps)


def committor(matrix: Matrix, pi: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The probability from each state of reaching `target` before `source`; 0 if out of reach."""
    return committors(matrix, pi, [source, target], wanted=[1])[:, 0]


def committors(
    matrix: Matrix, pi: np.ndarray, sets: list[np.ndarray], wanted: list[int] | None = None
) -> np.ndarray:
    """The probability from each state of reaching each of the `sets` before the others.

    There is a column for each set, or for each of the `wanted` ones. Each has its own solve, since
    one minus the others would round a tiny probability to zero.
    """
    member = np.zeros((len(pi), len(sets)))
    for column, states in enumerate(sets):
        member[states, column] = 1
    shared = np.flatnonzero(member.sum(axis=1) > 1)
    if len(shared):
        raise ValueError(f"Sets A and B have to be disjoint, but both hold state {shared[0]}.")
    flux = fluxes(matrix, pi)
    inside = member if wanted is None else member[:, wanted]
    probabilities = Laplacian(flux, np.concatenate(sets)).solve(flux @ inside)
    return np.clip(probabilities + inside, 0, 1)
