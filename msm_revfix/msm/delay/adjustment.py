"""Scaling the fluxes of a chain until its slow processes have given gaps.

A flux is scaled where the eigenvectors change: by `exp(-sum_k mu_k (r_k[i] - r_k[j])^2)`. To first
order that is the least change in relative entropy. `pi` and the support stay, and the diagonal
takes what the fluxes lose. Newton's method finds `mu`, with new eigenvectors at every step.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array, diags_array

from msm_revfix.chains.matrices import entry_rows, keep_entries, row_sums, with_data
from msm_revfix.msm.modes import Modes
from msm_revfix.runtime.compiled import compiled

SPARE = 1  # untracked modes, into which a tracked one may move
_TOLERANCE, _ACCEPTED = 1e-7, 1e-3  # of a gap, relative: to stop at, and to take after a stall
_ROUGH, _FINAL = 1e-4, 1e-10  # the accuracy of the gaps
_LARGE = 20_000  # states
_MOST = 0.5  # change of a gap's logarithm in one step
_EXPONENTS = (-0.5, 1.0)  # the range of a flux's logarithm lost in one step
_CLOSE = 0.25  # in the logarithm, for gaps whose eigenvectors must be kept from mixing
_PATIENCE, _MAX_TRIALS, _SHORTEST = 6, 60, 0.01


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A chain on its way. `others` are the gaps of the modes that have no target.

    The rest has an entry or a column for each target. `excess` is `log(gap / target)`.
    """

    chain: Modes
    tracked: np.ndarray
    gaps: np.ndarray
    excess: np.ndarray
    others: np.ndarray
    n_steps: int = 0

    @property
    def miss(self) -> float:
        return float(np.abs(self.excess).max())

    @property
    def has_arrived(self) -> bool:
        return self.miss <= _ACCEPTED


def adjust(chain: Modes, targets: np.ndarray) -> Adjusted:
    """Move the slowest processes of `chain`, one for each target, as far towards it as possible."""
    start = chain.slow(len(targets) + 1 + SPARE, _ROUGH)[1][:, 1 : len(targets) + 1]
    best, length = _follow(chain, start, targets, _ROUGH), 1.0
    history = [np.inf] * _PATIENCE
    # Where rows are full the steps converge only linearly, and on a large chain each takes seconds.
    tolerance = _ACCEPTED if len(chain.pi) > _LARGE else _TOLERANCE
    while best.miss > tolerance and length > _SHORTEST and len(history) < _MAX_TRIALS:
        history.append(best.miss)
        if best.miss > max(0.9 * history[-1 - _PATIENCE], history[-1 - _PATIENCE] - _MOST):
            break
        accuracy = _FINAL if best.miss < 1e-2 else min(best.miss**3, _ROUGH)
        trial = _follow(_step(best, length), best.tracked, targets, accuracy)
        if np.linalg.norm(trial.excess) < np.linalg.norm(best.excess):
            best, length = replace(trial, n_steps=best.n_steps + 1), min(2 * length, 1.0)
        else:  # the response is nearly singular, and the step has overshot
            length /= 4
    return best


def _follow(chain: Modes, previous: np.ndarray, targets: np.ndarray, accuracy: float) -> Adjusted:
    """Each target goes to the eigenvector that is most like its `previous` one."""
    values, right = chain.slow(len(targets) + 1 + SPARE, accuracy)
    gaps, overlap = np.maximum(1 - values[1:], 1e-16), (previous.T * chain.pi) @ right[:, 1:]
    order = linear_sum_assignment(overlap**2, maximize=True)[1]
    tracked, excess = np.ascontiguousarray(right[:, 1 + order]), np.log(gaps[order] / targets)
    return Adjusted(chain, tracked, gaps[order], excess, np.delete(gaps, order))


def _step(state: Adjusted, length: float) -> Modes:
    """One damped Newton step. For two close gaps it also holds their coupling at zero."""
    chain, gaps = state.chain, state.gaps
    moves = keep_entries(chain.matrix, entry_rows(chain.matrix) != chain.matrix.indices)
    order, each = np.argsort(gaps), np.arange(len(gaps))
    close = np.flatnonzero(np.diff(np.log(gaps[order])) < _CLOSE)
    terms = np.r_[each, order[close]], np.r_[each, order[close + 1]]
    arrays = (moves.indptr, moves.indices, moves.data, state.tracked / np.sqrt(gaps), *terms)
    response = _response(*arrays, chain.pi)
    wanted = np.r_[state.excess * length * min(1, _MOST / state.miss), np.zeros(len(close))]
    scale = 1 / np.sqrt(np.maximum(response.diagonal(), 1e-12 * response.diagonal().max()))
    mu = scale * np.linalg.lstsq(response * np.outer(scale, scale), scale * wanted, rcond=1e-7)[0]
    moves = with_data(moves, _scaled(*arrays, mu))
    overfull = np.maximum(row_sums(moves), 1)
    if overfull.max() > 1:
        moves.data /= np.maximum(overfull[entry_rows(moves)], overfull[moves.indices])
    stays = diags_array(np.maximum(1 - row_sums(moves), 0))
    return Modes(csr_array(moves + stays), chain.pi, chain.vectors)


@compiled(fastmath={"reassoc", "contract"})
def _response(
    indptr: np.ndarray,
    columns: np.ndarray,
    chances: np.ndarray,
    right: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    pi: np.ndarray,
) -> np.ndarray:
    """`sum_e F_e Phi_e Phi_e^T`, with `Phi` the products of differences that the terms name."""
    response, phi = np.zeros((len(first), len(first))), np.empty(len(first))
    for i in range(len(pi)):
        for entry in range(indptr[i], indptr[i + 1]):
            j = columns[entry]
            if j < i:
                continue
            for a in range(len(first)):
                k, m = first[a], second[a]
                phi[a] = (right[i, k] - right[j, k]) * (right[i, m] - right[j, m])
            for a in range(len(first)):
                weight = pi[i] * chances[entry] * phi[a]
                for b in range(len(first)):
                    response[a, b] += weight * phi[b]
    return response


@compiled()
def _scaled(
    indptr: np.ndarray,
    columns: np.ndarray,
    chances: np.ndarray,
    right: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    mu: np.ndarray,
) -> np.ndarray:
    """Both directions of a pair get the same factor to the last bit, so balance is kept."""
    result = np.empty(len(chances))
    for i in range(len(right)):
        for entry in range(indptr[i], indptr[i + 1]):
            j, exponent = columns[entry], 0.0
            for a in range(len(first)):
                k, m = first[a], second[a]
                exponent += mu[a] * ((right[i, k] - right[j, k]) * (right[i, m] - right[j, m]))
            result[entry] = chances[entry] * np.exp(
                -min(max(exponent, _EXPONENTS[0]), _EXPONENTS[1])
            )
    return result
