"""Choosing the states from which further runs would most shrink the variance of a rate.

With `n_i` counts from state `i`, a rate's relative variance is `sum(need_i / n_i)` (Hinrichs and
Pande, J. Chem. Phys. 126, 244101, 2007). We call the numerator the *need* of the state. A run from
`s` adds about `sum_t P^t[s]` to the counts. Starts are chosen one after another, each to lower the
variance most.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.core.chains.passage import committor
from msm_revfix.core.chains.rough import RoughChain
from msm_revfix.core.linalg.matrices import row_sums, scale_rows

# A run's distribution is propagated for this many steps, and then taken to stay as it is. Each step
# costs a product with the transition matrix.
_EXACT_STEPS = 40
# As many candidate starts are compared as `_WORK` multiplications allow, within these limits.
_WORK = 1e9
_CANDIDATES = (16, 400)
# Candidates are compared on the `_COLUMNS` states that add most to the variance, and the runs are
# placed in at most `_BATCHES` groups. Both bound the time for large models and many runs.
_COLUMNS = 2000
_BATCHES = 200
# Exploring runs are drawn in proportion to this power of a state's novelty. A higher power favours
# the best states more, and spreads the runs less.
_SHARPNESS = 4
# The needs are raised to this power, which evens them out. They are too low where few counts hide a
# path, and without new runs there they would stay so.
_HEDGE = 0.75


def timescale_needs(chain: RoughChain) -> np.ndarray:
    """The need of each state, in a column for each of the slowest processes."""
    gaps, right = chain.modes
    spreads = np.column_stack([chain.squared_steps(mode) for mode in right.T]) - (gaps * right) ** 2
    return (chain.pi[:, None] * right / gaps) ** 2 * np.maximum(spreads, 0)


def passage_needs(chain: RoughChain, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The need of each state for the rate from `source` to `target`, and for that back."""
    forward = committor(chain.matrix, chain.pi, source, target)
    drift = chain.matrix @ forward - forward
    spread = chain.squared_steps(forward) - drift**2
    flux = (chain.pi * drift)[source].sum()
    sides = np.c_[1 - forward, forward] * chain.pi[:, None] / flux
    return sides**2 * np.maximum(spread, 0)[:, None]


def best_starts(
    chain: RoughChain, need: np.ndarray, counts: np.ndarray, n_runs: int, n_steps: float
) -> np.ndarray:
    """The state in which to start each run, given the `counts` from each state so far."""
    need = (need / need.max()) ** _HEDGE
    worth = need / counts**2
    size = int(np.clip(_WORK / _EXACT_STEPS / chain.matrix.nnz, *_CANDIDATES))
    along_runs = _summed(chain.matrix, need / counts / (counts + 1), n_steps)
    candidates = np.union1d(*(np.argsort(-x)[: size // 2] for x in (worth, along_runs)))
    columns = np.argsort(-need / counts)[:_COLUMNS]
    starts = np.zeros((len(need), len(candidates)), np.float32)
    starts[candidates, np.arange(len(candidates))] = 1
    added = added_counts(chain, starts, n_steps)[columns].T
    need = need[columns]
    counts = counts[columns]
    chosen = []
    for batch in map(len, np.array_split(np.arange(n_runs), min(n_runs, _BATCHES))):
        best = np.argmin((need / (counts + batch * added)).sum(axis=1))
        counts = counts + batch * added[best]
        chosen += [candidates[best]] * batch
    return np.array(chosen, dtype=int)


def added_counts(chain: RoughChain, starts: np.ndarray, n_steps: float) -> np.ndarray:
    """The counts from each state that runs are expected to add, given how many start in each."""
    return _summed(chain.matrix.T.tocsr().astype(starts.dtype), starts, n_steps)


def _summed(matrix: csr_array, x: np.ndarray, n_steps: float) -> np.ndarray:
    """About `sum_t matrix^t x`, over the steps of a run."""
    n_exact = int(min(n_steps, _EXACT_STEPS))
    total = np.zeros_like(x)
    for _ in range(n_exact):
        total = total + x
        x = matrix @ x
    return total + (n_steps - n_exact) * x


def least_seen(
    counts: csr_array, visits: np.ndarray, n_runs: int, n_steps: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw the states from which a run most often meets those that were seldom seen."""
    matrix = scale_rows(counts, 1 / np.maximum(row_sums(counts), 1e-300))
    novelty = _summed(matrix, (visits > 0) / np.maximum(visits, 1.0) ** 2, n_steps)
    weights = (novelty / novelty.max()) ** _SHARPNESS
    return rng.choice(len(visits), n_runs, p=weights / weights.sum())
