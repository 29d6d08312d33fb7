"""Populations from biased runs, completed and sharpened by the transitions of unbiased ones.

Let `c` count the steps that start in each state, and `e = c / pi`. By detailed balance, a step
between `i` and `j` goes from `i` with the probability `e_i / (e_i + e_j)`, wherever the runs were
started. This logistic likelihood has its maximum at the `pi` of the reversible MLE. The biased runs
add a normal prior on `log pi`, for the states that they reach.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

_BLOCKS = 100  # of the unbiased frames
_HELD = 1e-3  # of its standard error, by which a population that is held may move
_TOLERANCE, _MOST_STEPS, _LONGEST_STEP = 1e-6, 100, 2.0


@dataclass(frozen=True, eq=False)
class LogPopulations:
    """Minus infinity marks a state without any. `response` is as in `reweighting.py`."""

    values: np.ndarray
    response: np.ndarray


def linked_both_ways(dtrajs: list[np.ndarray], is_reached: np.ndarray) -> np.ndarray:
    """The states that are reached, or that the runs enter from those and leave for them again."""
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
    n, (first, later) = len(effective), _steps(dtrajs)
    starts, known = np.bincount(first, minlength=n), np.flatnonzero(np.isfinite(prior.values))
    rows, scale = prior.response[:, known], np.where(is_held[known], _HELD, 1)
    covariance = (rows.T @ rows + np.diag(1 / effective[known])) * np.outer(scale, scale)
    precision = np.diag(np.where(np.isfinite(prior.values) | (starts > 0), 0.0, 1.0))
    precision[np.ix_(known, known)] = np.linalg.inv(covariance + 1)  # a common factor is free
    block = np.arange(len(first)) * _BLOCKS // len(first)
    moves = (first != later) & (starts[later] > 0)
    pairs = csr_array(
        (np.ones(moves.sum()), (block[moves], first[moves] * n + later[moves])), (_BLOCKS, n * n)
    )
    links, column = np.unique(pairs.indices, return_inverse=True)
    pairs = csr_array((pairs.data, column, pairs.indptr), (_BLOCKS, len(links)))
    i, j = np.divmod(links, n)
    signs = (np.repeat([1.0, -1.0], len(links)), (np.tile(np.arange(len(links)), 2), np.r_[i, j]))
    difference = coo_array(signs, (len(links), n)).tocsr()

    log_starts, counts = np.log(np.maximum(starts, 1)), pairs.sum(axis=0)
    mean = np.where(np.isfinite(prior.values), prior.values, 0)
    values = np.where(np.isfinite(prior.values), mean, np.median(mean[known]))
    for _ in range(_MOST_STEPS):
        back = expit(-(difference @ (log_starts - values)))
        hessian = (difference.T @ (difference * (counts * back * (1 - back))[:, None])).toarray()
        gradient = precision @ (values - mean) + difference.T @ (counts * back)
        step = np.linalg.solve(precision + hessian, gradient)
        values -= step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        if np.abs(step).max() < _TOLERANCE:
            break

    shares = np.bincount(block * n + first, minlength=_BLOCKS * n).reshape(-1, n) / np.maximum(
        starts, 1
    )
    own = shares @ hessian - ((pairs * back) @ difference).toarray()
    pushes = np.vstack([prior.response @ precision, own - own.mean(axis=0)])
    response = np.linalg.solve(precision + hessian, pushes.T).T
    values[~np.isfinite(prior.values) & (starts == 0)] = -np.inf
    values -= logsumexp(values)
    response -= (response @ np.exp(values))[:, None]
    return LogPopulations(values, response * np.isfinite(values))


def _steps(dtrajs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    first = np.concatenate([run[:-1] for run in dtrajs], dtype=np.int64)
    return first, np.concatenate([run[1:] for run in dtrajs], dtype=np.int64)
