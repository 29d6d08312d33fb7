"""The reversible MLE of block-diagonal counts: large blocks one by one, small ones together."""

from itertools import pairwise

import numpy as np
from scipy.sparse import block_diag, csr_array

from msm_revfix.chains.matrices import block
from msm_revfix.nearest.likelihood.free import FreeProblem
from msm_revfix.nearest.likelihood.hessians import SMALL_BLOCK
from msm_revfix.nearest.likelihood.links import Links
from msm_revfix.nearest.likelihood.newton import LikelihoodSolution, Problem, iterate
from msm_revfix.nearest.likelihood.prescribed import PrescribedProblem


def maximise_likelihood(
    counts: csr_array,
    bounds: np.ndarray,
    pi: np.ndarray | None,
    tol: float,
    max_iter: int,
    *,
    start_pi: np.ndarray | None = None,
) -> LikelihoodSolution:
    """The reversible chain that maximises `sum(C * log(P))`, in each block of `counts`.

    Args:
        counts: block-diagonal. Each block is strongly connected, or weakly if `pi` is given.
        bounds: where each block starts, and the last ends.
        pi: the prescribed stationary vector, positive and summing to 1 in each block; or None.
        tol: the Frobenius error to stop at, for the whole matrix.
        max_iter: the most Newton steps for a block.
        start_pi: a guess at a free `pi`. The default is the counts' row sums.
    """
    bounds = np.asarray(bounds, dtype=np.int64)
    share, parts = tol / np.sqrt(len(bounds) - 1), []
    for first, last in pairwise(_group_bounds(np.diff(bounds))):
        start, stop = bounds[first], bounds[last]
        links = Links(block(counts, start, stop), bounds[first : last + 1] - start)
        problem: Problem
        if pi is None:
            problem = FreeProblem(links, None if start_pi is None else start_pi[start:stop])
        else:
            problem = PrescribedProblem(links, pi[start:stop])
        parts.append(iterate(problem, share, max_iter))
    return parts[0] if len(parts) == 1 else _joined(parts)


def _group_bounds(sizes: np.ndarray) -> list[int]:
    large = np.flatnonzero(sizes > SMALL_BLOCK)
    return np.unique(np.r_[0, large, large + 1, len(sizes)]).tolist()


def _joined(parts: list[LikelihoodSolution]) -> LikelihoodSolution:
    names = ("pi", "converged", "n_iter", "error_bound")
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return LikelihoodSolution(csr_array(block_diag([part.matrix for part in parts])), **arrays)
