"""From which states further runs most shrink the variance of a rate.

With `n_i` counts from state `i`, a relative variance is `sum(need_i / n_i)` (Hinrichs and Pande,
J. Chem. Phys. 126, 244101, 2007). A run from `s` adds about `G[s] = sum_t P^t[s]` to the counts.
Starts are chosen one after another, each to lower that sum most.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.passage import committor
from msm_revfix.core.chains.rough import RoughChain
from msm_revfix.core.linalg.matrices import row_sums, scale_rows

_EXACT_STEPS = 40  # of a run, which is then taken to stay as it is spread
_WORK, _CANDIDATES = 1e9, (16, 400)  # multiplications; and the fewest and the most starts compared
_COLUMNS, _BATCHES = 2000, 200
_SHARPNESS = 4
# The power of the needs. They are too low where few counts hide a path, and would then stay so.
_HEDGE = 0.75


def timescale_needs(chain: RoughChain) -> np.ndarray:
    """A column for each of the slowest processes."""
    gaps, right = chain.modes
    spreads = np.column_stack([chain.squared_steps(mode) for mode in right.T]) - (gaps * right) ** 2
    return (chain.pi[:, None] * right / gaps) ** 2 * np.maximum(spreads, 0)


def passage_needs(chain: RoughChain, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A column for the rate from the rows `source` to `target`, and one for that back."""
    forward = committor(chain.matrix, chain.pi, source, target)
    drift = chain.matrix @ forward - forward
    spread, flux = chain.squared_steps(forward) - drift**2, (chain.pi * drift)[source].sum()
    sides = np.c_[1 - forward, forward] * chain.pi[:, None] / flux
    return sides**2 * np.maximum(spread, 0)[:, None]


def best_starts(
    chain: RoughChain, need: np.ndarray, counts: np.ndarray, n_runs: int, n_steps: float
) -> np.ndarray:
    """A row of the chain for each run of so many steps, given the `counts` from each state."""
    need = (need / need.max()) ** _HEDGE
    worth = need / counts**2
    size = int(np.clip(_WORK / _EXACT_STEPS / chain.matrix.nnz, *_CANDIDATES))
    along_runs = _summed(lambda x: chain.matrix @ x, need / counts / (counts + 1), n_steps)
    candidates = np.union1d(*(np.argsort(-x)[: size // 2] for x in (worth, along_runs)))
    columns = np.argsort(-need / counts)[:_COLUMNS]
    starts = np.zeros((len(need), len(candidates)), np.float32)
    starts[candidates, np.arange(len(candidates))] = 1
    added = added_counts(chain, starts, n_steps)[columns].T
    need, counts, chosen = need[columns], counts[columns], []
    for batch in map(len, np.array_split(np.arange(n_runs), min(n_runs, _BATCHES))):
        best = np.argmin((need / (counts + batch * added)).sum(axis=1))
        counts = counts + batch * added[best]
        chosen += [candidates[best]] * batch
    return np.array(chosen, dtype=int)


def added_counts(chain: RoughChain, starts: np.ndarray, n_steps: float) -> np.ndarray:
    """The counts from each state that runs are expected to add, given how many start in each."""
    backwards = chain.matrix.T.tocsr().astype(starts.dtype)
    return _summed(lambda x: backwards @ x, starts, n_steps)


def _summed(step: Callable[[np.ndarray], np.ndarray], now: np.ndarray, n: float) -> np.ndarray:
    total = np.zeros_like(now)
    for _ in range(n_exact := int(min(n, _EXACT_STEPS))):
        total, now = total + now, step(now)
    return total + (n - n_exact) * now


def least_seen(
    counts: csr_array, visits: np.ndarray, n_runs: int, n_steps: float, rng: np.random.Generator
) -> np.ndarray:
    """States from which a run most often meets those that were seen only a few times."""
    matrix = scale_rows(counts, 1 / np.maximum(row_sums(counts), 1e-300))
    novelty = _summed(lambda x: matrix @ x, (visits > 0) / np.maximum(visits, 1.0) ** 2, n_steps)
    weights = (novelty / novelty.max()) ** _SHARPNESS
    return rng.choice(len(visits), n_runs, p=weights / weights.sum())
