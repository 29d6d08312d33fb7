"""Moving the populations of a chain to the equilibrium means that a delay has measured."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from msm_revfix.chains.matrices import entry_rows, keep_entries, row_sums, with_data
from msm_revfix.msm.modes import Modes

_LARGEST_TILT = np.log(1000)  # between the logarithms of any two states' factors
_TOLERANCE, _MOST_STEPS = 1e-10, 50


def tilt(pi: np.ndarray, functions: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, bool]:
    """The distribution nearest to `pi` in relative entropy under which `functions` have `means`.

    It is `pi exp(functions @ a)`, normalised, so it stays positive and keeps the shape of each
    well. Noisy means can be out of reach; then `a` is cut short, and the second result is False.
    """
    exponent, tilted = np.zeros(len(pi)), pi
    for _ in range(_MOST_STEPS):
        now = tilted @ functions
        if not np.abs(means - now).max(initial=0) > _TOLERANCE:
            return tilted, True
        centred = functions - now
        step = centred @ np.linalg.lstsq((centred.T * tilted) @ centred, means - now)[0]
        exponent += step / max(np.abs(step).max(), 1)
        if np.ptp(exponent) > _LARGEST_TILT:
            break
        tilted = pi * np.exp(exponent)
        tilted /= tilted.sum()
    return tilted, False


def with_populations(chain: Modes, pi: np.ndarray) -> Modes:
    """The chain with its moves accepted by Metropolis's rule, so that `pi` is stationary."""
    moves = keep_entries(chain.matrix, entry_rows(chain.matrix) != chain.matrix.indices)
    factors = pi / chain.pi
    accepted = np.minimum(factors[moves.indices] / factors[entry_rows(moves)], 1)
    moves = with_data(moves, moves.data * accepted)
    stays = diags_array(np.maximum(1 - row_sums(moves), 0))
    return Modes(csr_array(moves + stays), pi, chain.vectors)
