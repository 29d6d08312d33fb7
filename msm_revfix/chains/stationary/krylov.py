"""Stationary vectors by BiCGSTAB, with a proven bound on the relative error of every entry.

A small residual alone proves nothing across a high barrier. Write the answer as `x (1 + y)` for
an estimate `x`. Then `G y = r`, where `r` is each state's relative excess of inflow and `G` is
the identity minus the time-reversed jump chain. With one state pinned, `G` is an M-matrix, so
any `v > 0` with `G v >= 1` turns a residual of at most `e` into an error of at most `e max(v)`.
"""

import numpy as np
from scipy.sparse import csr_array

from msm_revfix.chains.matrices import entry_rows, keep_entries, row_sums, with_data
from msm_revfix.chains.stationary.jump_system import JumpSystem
from msm_revfix.runtime.compiled import compiled
from msm_revfix.runtime.parallel import one_thread

_EPS = float(np.finfo(float).eps)
_ROUNDS = 6


@one_thread()  # the vector operations of BiCGSTAB lose more by threads than they gain
def iterate_stationary(
    matrix: csr_array, guess: np.ndarray, target: float, max_iter: int
) -> tuple[np.ndarray, float]:
    """An estimate, and a bound on its relative error that is infinite if none could be proven."""
    entering = matrix.T.tocsr()
    most_links = int(max(np.diff(matrix.indptr).max(), np.diff(entering.indptr).max()))
    x, bound, amplification = guess / guess.sum(), np.inf, np.inf
    # Started on a right-hand side that is nearly one spike, BiCGSTAB tends to break down.
    v = np.cos(np.arange(len(x)) ** 2.0) * np.sqrt(len(x))
    for round_ in range(_ROUNDS):
        inflow = entering.data * x[entering.indices]
        system = JumpSystem(with_data(entering, inflow), most_links, max_iter)
        excess = _net_inflow(entering.indptr, entering.indices, inflow) / system.outflow
        enough = max(float(np.linalg.norm(excess)) * 1e-12, target / (20 * amplification))
        y, solved = system.solve(excess, enough)
        # The equations leave a multiple of the answer free: keep the total at one.
        if not np.isfinite(y).all() or 1 + x @ y == 0:
            break
        improved = x * (1 + y) / (1 + x @ y)
        if improved.min() <= 0:
            improved = _spread(matrix, np.maximum(improved, 1e-6 * x))
        elif np.abs(y).max() < 0.9:
            amplification = _amplification(system, v)
            residual = np.abs(excess - system.apply(y)).max() + system.rounding(y)
            # Rounding the flows changes each rate by eps, and the answer by at most 2 n eps.
            bound = 2 * residual * amplification / (1 + y.min()) + 2 * len(x) * _EPS
            if amplification == np.inf:
                return improved, bound
        x = improved / improved.sum()
        # Lumps made from a poor guess can stall, and the next round makes better ones.
        if bound <= target or (not solved and round_ > 1):
            break
        bound = np.inf
    return x, bound


def _spread(matrix: csr_array, x: np.ndarray) -> np.ndarray:
    """Some lazy jumps, which mend the entries of a poor estimate and keep them positive."""
    rates = keep_entries(matrix, entry_rows(matrix) != matrix.indices)
    leaving = row_sums(rates)
    for _ in range(20):
        x = (x + x @ rates / leaving) / 2
    return x


def _amplification(system: JumpSystem, v: np.ndarray) -> float:
    """A bound on the mean number of jumps to the busiest state, from any other. Improves `v`."""
    outflow = system.outflow
    pinned, rhs = int(np.argmax(outflow)), np.ones(len(outflow))
    rhs[pinned] -= outflow.sum() / outflow[pinned]
    for tries_left in (3, 2, 1, 0):
        image = system.apply(v)
        gain = np.delete(image, pinned).min() - system.rounding(v)
        if gain > 0.1:
            return float((v.max() - v[pinned]) / gain)
        if tries_left:
            v += system.solve(rhs - image, 0.5)[0]
    return np.inf


@compiled()
def _net_inflow(indptr: np.ndarray, sources: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Inflow minus outflow of each state, summed with compensation, as the two nearly cancel."""
    total = np.zeros(len(indptr) - 1)
    lost = np.zeros(len(indptr) - 1)
    for target in range(len(total)):
        for entry in range(indptr[target], indptr[target + 1]):
            if sources[entry] != target:
                _accumulate(total, lost, target, flows[entry])
                _accumulate(total, lost, sources[entry], -flows[entry])
    for state in range(len(total)):
        total[state] += lost[state]
    return total


@compiled(inline="always")
def _accumulate(total: np.ndarray, lost: np.ndarray, state: int, value: float) -> None:
    new = total[state] + value
    added = new - total[state]
    lost[state] += (total[state] - (new - added)) + (value - added)
    total[state] = new
