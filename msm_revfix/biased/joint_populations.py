"""Populations from biased runs, completed and sharpened by the transitions of unbiased ones.

Let `c` count the steps that start in each state, and `e = c / pi`. By detailed balance, a step
between `i` and `j` goes from `i` with the probability `e_i / (e_i + e_j)`, wherever the runs were
started. This logistic likelihood has its maximum at the `pi` of the reversible MLE. The biased runs
add a normal prior on `log pi`, for the states that they reach.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

# The blocks that the unbiased frames are cut into, enough to estimate a variance to about 15%.
_BLOCKS = 100
# The standard error of a population that is held shrinks by this factor, so that it hardly moves.
_HELD = 1e-3
# Newton's method stops at a step of under so many kT, far below any statistical error.
_TOLERANCE = 1e-6
# The most Newton steps. They allow a change of 200 kT from the start.
_MOST_STEPS = 100
# The longest step in kT. The logistic likelihood is nearly linear far from its maximum, where a
# whole Newton step would overshoot.
_LONGEST_STEP = 2.0


@dataclass(frozen=True, eq=False)
class LogPopulations:
    """Log populations, -inf for a state without one, and their `response` to blocks of frames."""

    values: np.ndarray
    response: np.ndarray


def linked_both_ways(dtrajs: list[np.ndarray], is_reached: np.ndarray) -> np.ndarray:
    """Mark the reached states, and those that the runs enter from them and leave for them."""
    # All reached states count as one node.
    node = np.where(is_reached, is_reached.argmax(), np.arange(len(is_reached)))
    first, later = (node[states] for states in _steps(dtrajs))
    graph = csr_array((np.ones(len(first)), (first, later)), (len(node), len(node)))
    group = connected_components(graph, connection="strong")[1][node]
    return group == group[is_reached.argmax()]


def with_transitions(
    prior: LogPopulations, effective: np.ndarray, dtrajs: list[np.ndarray], is_held: np.ndarray
) -> LogPopulations:
    """The most likely populations, given both. Every state of the runs must be linked both ways.

    Args:
        effective: the effective biased frames of each state. Their counting noise is added to the
            prior, as its blocks are too few to show every way in which it can be wrong.
        is_held: the states whose populations the unbiased runs may not move.
    """
    n = len(effective)
    first, later = _steps(dtrajs)
    starts = np.bincount(first, minlength=n)
    is_known = np.isfinite(prior.values)
    is_empty = ~is_known & (starts == 0)

    rows = prior.response[:, is_known]
    scale = np.where(is_held[is_known], _HELD, 1)
    covariance = (rows.T @ rows + np.diag(1 / effective[is_known])) * np.outer(scale, scale)
    # A state without data gets a prior of its own, only to keep the equations solvable. Adding 1
    # to the covariance leaves a common factor of all populations free.
    precision = np.diag(is_empty.astype(float))
    precision[np.ix_(is_known, is_known)] = np.linalg.inv(covariance + 1)

    block = np.arange(len(first)) * _BLOCKS // len(first)
    moves = (first != later) & (starts[later] > 0)
    pairs, difference = _links(block[moves], first[moves] * n + later[moves], n)
    counts = pairs.sum(axis=0)
    starts = np.maximum(starts, 1)
    mean = np.where(is_known, prior.values, 0)
    values = np.where(is_known, mean, np.median(mean[is_known]))
    for _ in range(_MOST_STEPS):
        back = expit(difference @ (values - np.log(starts)))  # The chance of the reverse step.
        hessian = (difference.T @ (difference * (counts * back * (1 - back))[:, None])).toarray()
        gradient = precision @ (values - mean) + difference.T @ (counts * back)
        step = np.linalg.solve(precision + hessian, gradient)
        longest = np.abs(step).max()
        values -= step / max(longest / _LONGEST_STEP, 1)
        if longest < _TOLERANCE:
            break

    # A biased block shifts the prior. An unbiased one adds both starts and transitions.
    shares = np.bincount(block * n + first, minlength=_BLOCKS * n).reshape(-1, n) / starts
    own = shares @ hessian - ((pairs * back) @ difference).toarray()
    pushes = np.vstack([prior.response @ precision, own - own.mean(axis=0)])
    response = np.linalg.solve(precision + hessian, pushes.T).T
    values[is_empty] = -np.inf
    values -= logsumexp(values)
    response -= (response @ np.exp(values))[:, None]
    return LogPopulations(values, response * ~is_empty)


def _links(blocks: np.ndarray, steps: np.ndarray, n: int) -> tuple[csr_array, csr_array]:
    """Count the steps on each link, where `i * n + j` stands for the link from state `i` to `j`.

    Returns the counts with a row for each block, and the matrix that gives `x_i - x_j` for each
    link.
    """
    pairs = csr_array((np.ones(len(steps)), (blocks, steps)), (_BLOCKS, n * n))
    links, column = np.unique(pairs.indices, return_inverse=True)
    i, j = np.divmod(links, n)
    identity = eye_array(n, format="csr")
    counts = csr_array((pairs.data, column, pairs.indptr), (_BLOCKS, len(links)))
    return counts, identity[i] - identity[j]


def _steps(dtrajs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The state before and after each step of one frame, in all runs."""
    first = np.concatenate([run[:-1] for run in dtrajs], dtype=np.int64)
    return first, np.concatenate([run[1:] for run in dtrajs], dtype=np.int64)
