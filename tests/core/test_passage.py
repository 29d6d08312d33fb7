import mpmath
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

from msm_revfix.core.chains.passage import committor, passage_steps
from tests.references import double_well, metropolis


def slab(shape, barrier):
    """A walk whose first coordinate is a chain of its own, with that chain's closed forms."""
    matrix, pi = metropolis(np.broadcast_to(double_well(shape[0], barrier), shape[::-1]).T)
    layer = np.arange(len(pi)) // (len(pi) // shape[0])
    mass = np.bincount(layer, pi)
    resistance = (2 * len(shape) + 1) / np.minimum(mass[:-1], mass[1:])
    return matrix, pi, layer, mass, resistance


@pytest.mark.parametrize("shape", [(60,), (3000,), (40, 40), (30, 16, 16)])
@pytest.mark.parametrize("barrier", [2, 35, 100])
def test_closed_forms_across_a_barrier(shape, barrier):
    matrix, pi, layer, mass, resistance = slab(shape, barrier)
    first, last = np.flatnonzero(layer == 0), np.flatnonzero(layer == shape[0] - 1)
    steps = np.r_[np.cumsum((np.cumsum(mass)[:-1] * resistance)[::-1])[::-1], 0]
    np.testing.assert_allclose(passage_steps(matrix, pi, last), steps[layer], rtol=1e-8)
    chance = np.r_[0, np.cumsum(resistance)] / resistance.sum()
    np.testing.assert_allclose(committor(matrix, pi, first, last), chance[layer], rtol=1e-8)


def test_rugged_landscape_matches_100_digit_arithmetic():
    energy = double_well(9, 70)[:, None] + np.random.default_rng(0).normal(0, 3, (9, 4))
    matrix, pi = metropolis(energy)
    rates = matrix.toarray() * (1 - np.eye(36))
    with mpmath.workdps(100):
        system = mpmath.diag([mpmath.fsum(row) for row in rates]) - mpmath.matrix(rates.tolist())
        steps = np.array(mpmath.lu_solve(system[:35, :35], [1] * 35), dtype=float).ravel()
        chance = np.array(mpmath.lu_solve(system[1:35, 1:35], rates[1:35, 35]), dtype=float).ravel()
    assert steps.max() > 1e25
    np.testing.assert_allclose(passage_steps(matrix, pi, [35])[:35], steps, rtol=1e-12)
    np.testing.assert_allclose(committor(matrix, pi, [0], [35])[1:35], chance, rtol=1e-12)


def test_a_chain_that_falls_apart():
    matrix = block_diag(np.full((3, 3), 1 / 3), np.full((2, 2), 0.5), 1)
    pi = np.full(6, 1 / 6)
    np.testing.assert_allclose(passage_steps(matrix, pi, [0]), [0, 3, 3, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(committor(matrix, pi, [0], [2]), [0, 0.5, 1, 0, 0, 0])
    np.testing.assert_allclose(committor(matrix, pi, [0], [3]), [0, 0, 0, 1, 1, 0])


def test_stored_zeros_do_not_connect():
    matrix = sparse.csr_array(([1.0, 0.0, 0.0, 1.0], [0, 1, 0, 1], [0, 2, 4]))
    assert passage_steps(matrix, np.full(2, 0.5), [0]).tolist() == [0, np.inf]


def test_every_state_may_be_in_the_target():
    assert not passage_steps(*metropolis(np.zeros(3)), [0, 1, 2]).any()
