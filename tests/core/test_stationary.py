import mpmath
import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from msm_revfix import stationary_distribution
from msm_revfix.core.chains.stationary import JumpSystem, iterate_stationary
from msm_revfix.core.linalg import elimination
from msm_revfix.core.linalg.elimination import EliminationPlan
from tests.references import double_well, metropolis, normalised, random_chain


def test_dense_entries_over_30_orders_match_100_digit_arithmetic():
    n = 30
    climb = np.maximum(np.arange(n) - np.arange(n)[:, None], 0)
    A = normalised(random_chain(n) * 10.0 ** (-1.5 * climb))
    with mpmath.workdps(100):
        system = mpmath.matrix(A.T.tolist())
        for k in range(n):
            system[k, k] = -mpmath.fsum(A[k, j] for j in range(n) if j != k)
        system[0, :] = mpmath.ones(1, n)
        exact = np.array([float(v) for v in mpmath.lu_solve(system, [1] + [0] * (n - 1))])
    assert exact.max() / exact.min() > 1e30
    np.testing.assert_allclose(stationary_distribution(A), exact, rtol=1e-12)


def test_dense_chain_of_several_panels():
    matrix, pi = metropolis(np.linspace(0, 70, 300))
    np.testing.assert_allclose(stationary_distribution(matrix.toarray()), pi, rtol=1e-12)


@pytest.mark.parametrize("shape", [(10_000,), (100, 100), (16, 16, 16)])
def test_sparse_chain_across_a_barrier_of_20_kt(shape):
    energy = double_well(shape[0], 20) + np.linspace(0, 2, shape[0])
    matrix, pi = metropolis(np.broadcast_to(energy, shape[::-1]).T)
    order = np.random.default_rng(0).permutation(len(pi))
    np.testing.assert_allclose(
        stationary_distribution(matrix[order][:, order]), pi[order], rtol=1e-8
    )


def test_sparse_irreversible_chain_matches_dense():
    A = random_chain(900, fill=0.03)
    found = stationary_distribution(sparse.coo_matrix(A))
    np.testing.assert_allclose(found, stationary_distribution(A), rtol=1e-8)
    np.testing.assert_allclose(found @ A, found, rtol=1e-10)


@pytest.mark.parametrize("barrier", [1, 8, 20, 35])
def test_iteration_never_claims_more_than_it_has(barrier):
    matrix, pi = metropolis(double_well(30, barrier)[:, None] + np.linspace(0, 1, 30))
    guess = pi * np.where(np.arange(900) < 450, 1.5, 1)
    with np.errstate(all="ignore"):
        found, bound = iterate_stationary(matrix, guess, 1e-8, 2000)
    assert np.abs(found / pi - 1).max() <= bound
    assert barrier > 1 or bound <= 1e-8


def test_says_so_when_unsure(monkeypatch):
    monkeypatch.setattr(elimination, "_MAX_WORK", 0)
    monkeypatch.setattr(EliminationPlan, "beats_iteration", lambda *_: False)
    matrix, _ = metropolis(np.broadcast_to(double_well(25, 40), (25, 25)))
    with pytest.warns(ConvergenceWarning, match="could not be verified"):
        stationary_distribution(matrix)


def test_reducible_chain_gives_the_long_run_average():
    A = np.array([[0.5, 0.5, 0, 0], [0.2, 0.8, 0, 0], [0.1, 0, 0.6, 0.3], [0, 0, 0, 1]])
    limit = np.linalg.matrix_power(A, 500).mean(axis=0)
    np.testing.assert_allclose(stationary_distribution(A), limit, atol=1e-13)


def test_stored_zeros_do_not_connect():
    A = sparse.csr_array(([1.0, 0.0, 0.5, 0.5], [0, 1, 0, 1], [0, 2, 4]))
    assert stationary_distribution(A).tolist() == [1, 0]
    assert A.nnz == 4


def test_lumps_let_a_long_chain_converge_in_few_steps():
    matrix, pi = metropolis(double_well(400, 2)[:, None] + np.linspace(0, 1, 10))
    matrix = matrix @ matrix @ matrix
    guess = pi * np.random.default_rng(0).uniform(0.9, 1.1, 4000)
    found, bound = iterate_stationary(matrix.sorted_indices(), guess, 1e-8, 40)
    assert np.abs(found / pi - 1).max() <= bound <= 1e-8


def test_probabilities_beyond_the_range_of_floats_are_refused():
    with pytest.raises(ValueError, match="300 orders of magnitude"):
        stationary_distribution(metropolis(100.0 * np.arange(10))[0])


def test_an_exact_guess_is_proven_as_it_is():
    matrix, pi = metropolis(np.zeros((8, 8)))
    found, bound = iterate_stationary(matrix, pi, 1e-8, 60)
    assert bound <= 1e-8
    np.testing.assert_allclose(found, pi, rtol=1e-14)


def test_a_target_below_rounding_is_never_claimed():
    matrix, pi = metropolis(double_well(30, 2))
    found, bound = iterate_stationary(matrix, np.ones(30), 1e-30, 60)
    assert bound > 1e-30
    np.testing.assert_allclose(found, pi, rtol=1e-8)


def test_elimination_takes_over_when_the_iteration_breaks_down(monkeypatch):
    monkeypatch.setattr(EliminationPlan, "beats_iteration", lambda *_: False)
    monkeypatch.setattr(JumpSystem, "solve", lambda _, rhs, tolerance: (rhs * np.nan, False))
    matrix, pi = metropolis(np.add.outer(double_well(25, 5), np.zeros(20)))
    np.testing.assert_allclose(stationary_distribution(matrix), pi, rtol=1e-11)
