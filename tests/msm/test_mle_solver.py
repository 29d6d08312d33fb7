"""The Newton MLE against closed forms, deeptime, and the optimum to 120 digits."""

import mpmath as mp
import numpy as np
import pytest
from deeptime.markov.tools.estimation import transition_matrix
from scipy import sparse

from msm_revfix.msm.mle_solver import maximise_likelihood
from tests.references import assert_reversible, double_well, metropolis, normalised


def solve(counts, pi=None, tol=1e-9, max_iter=500, **options):
    counts = sparse.csr_array(counts, dtype=float)
    return maximise_likelihood(counts, [0, counts.shape[0]], pi, tol, max_iter, **options)


def random_counts(rng, n, orders, stays=0.5):
    counted = (rng.random((n, n)) < rng.choice([0, 0.3, 1])) | np.roll(np.eye(n, dtype=bool), 1, 1)
    np.fill_diagonal(counted, rng.random(n) < stays)
    return counted * 10 ** (orders * rng.random((n, n)))


def random_pi(rng, n, orders):
    pi = 10 ** (-orders * rng.random(n))
    return pi / pi.sum()


def lattice_counts(shape, seed=0):
    P, pi = metropolis(np.add.outer(double_well(shape[0], 3), np.zeros(shape[1])))
    flux = sparse.csr_array(sparse.diags_array(pi) @ P)
    flux.data = 1.0 + np.random.default_rng(seed).poisson(300 * len(pi) * flux.data)
    return flux, pi


def exact(counts, pi, guess):
    """Newton on the row sums in 120 digits. Their positive root is unique, whatever the start."""
    n, states = len(counts), range(len(counts))
    with mp.workdps(120):
        C = mp.matrix(counts.tolist())
        S = C + C.T + mp.eye(n) * (0 if pi is None else mp.mpf(10) ** -45)
        totals = [mp.fsum(C[i, :]) for i in states]
        mu = [mp.mpf(value) for value in guess]
        for _ in range(300):
            goal = [totals[i] / mu[i] if pi is None else mp.mpf(pi[i]) for i in states]
            P = mp.matrix([[S[i, j] / (mu[i] + mu[j]) / goal[i] for j in states] for i in states])
            missing = mp.matrix([mp.fsum(P[i, :]) - 1 for i in states])
            if mp.norm(missing) < 1e-60:
                return np.array(P.tolist(), float), np.array(goal, float) / float(mp.fsum(goal))
            slope = mp.matrix([[P[i, j] * mu[j] / (mu[i] + mu[j]) for j in states] for i in states])
            for i in states:
                slope[i, i] += mp.fsum(P[i, j] * mu[i] / (mu[i] + mu[j]) for j in states)
                slope[i, i] -= (missing[i] + 1) * (pi is None) - mp.mpf(10) ** -80
            step = mp.lu_solve(slope, missing)
            mu = [mu[i] * mp.exp(step[i] / max(1, mp.norm(step, mp.inf))) for i in states]
    raise AssertionError("The reference has not converged.")


@pytest.mark.parametrize("orders", [1, 8, 22])
@pytest.mark.parametrize("seed", range(8))
def test_a_free_pi_is_exact_and_the_error_is_within_its_estimate(seed, orders):
    counts = random_counts(np.random.default_rng(seed), 6, orders)
    found = solve(counts)
    P, pi = exact(counts, None, counts.sum(axis=1) / found.pi)
    assert found.converged[0] and found.error_bound[0] <= 1e-9
    np.testing.assert_allclose(found.pi, pi, rtol=1e-8)
    np.testing.assert_allclose(found.matrix.toarray(), P, rtol=1e-8)
    for early in (found, solve(counts, tol=1e-3), solve(counts, max_iter=2)):
        assert np.linalg.norm(early.matrix - P) <= early.error_bound[0]
        np.testing.assert_allclose(early.matrix.sum(axis=1), 1, rtol=1e-14)


@pytest.mark.parametrize("orders", [1, 10])
@pytest.mark.parametrize("seed", range(6))
def test_a_prescribed_pi_is_exact_and_the_error_is_within_its_estimate(seed, orders):
    rng = np.random.default_rng(seed)
    counts, pi = random_counts(rng, 4, orders), random_pi(rng, 4, orders)
    P, _ = exact(counts, pi, counts.sum(axis=1) / pi)
    found = solve(counts, pi)
    assert found.converged[0] and found.error_bound[0] <= 1e-9
    for early in (found, solve(counts, pi, tol=1e-3), solve(counts, pi, max_iter=2)):
        assert np.linalg.norm(early.matrix - P) <= early.error_bound[0]
        assert_reversible(early.matrix, pi)


@pytest.mark.parametrize(
    ("counts", "pi", "expected"),
    [
        ([[0, 3], [5, 0]], [0.5, 0.5], [[0, 1], [1, 0]]),  # the multipliers are not unique
        ([[0, 3], [5, 0]], [0.75, 0.25], [[2 / 3, 1 / 3], [1, 0]]),  # the diagonal takes the slack
        ([[3, 1], [0, 0]], [0.5, 0.5], [[0.75, 0.25], [0.25, 0.75]]),  # a state never left
        ([[4]], [1.0], [[1]]),
    ],
)
def test_closed_forms_under_a_prescribed_pi(counts, pi, expected):
    found = solve(counts, np.array(pi))
    assert found.converged[0]
    np.testing.assert_allclose(found.matrix.toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("n", [30, 600])
def test_a_line_is_its_own_mle_even_across_a_barrier_of_40_kt(n):
    P, pi = metropolis(double_well(n, 40))
    visits = pi * np.random.default_rng(0).uniform(0.2, 5, n)
    found = solve(sparse.diags_array(visits) @ P)
    assert found.converged[0]
    np.testing.assert_allclose(found.pi, pi, rtol=1e-8)


@pytest.mark.parametrize("prescribed", [False, True])
@pytest.mark.parametrize("stays", [0, 1])
def test_a_large_block_agrees_with_deeptime(prescribed, stays):
    counts, pi = lattice_counts((15, 15))
    counts = sparse.csr_array(counts - (1 - stays) * sparse.diags_array(counts.diagonal()))
    pi = pi if prescribed else None
    found = solve(counts, pi)
    theirs = transition_matrix(counts, reversible=True, mu=pi, maxerr=1e-12)
    assert found.converged[0] and found.n_iter[0] < 25
    assert abs(found.matrix - theirs).max() < 1e-6
    assert_reversible(found.matrix, found.pi)


@pytest.mark.parametrize("n", [10, 100, 300])
def test_a_bipartite_chain_is_solved_though_its_multipliers_are_not_unique(n):
    side = np.arange(n) % 2
    counts = np.random.default_rng(0).uniform(1, 9, (n, n)) * (side[:, None] != side)
    pi = np.full(n, 1 / n)
    found = solve(counts, pi)
    theirs = transition_matrix(counts, reversible=True, mu=pi, maxerr=1e-12)
    assert found.converged[0]
    np.testing.assert_allclose(found.matrix.toarray(), theirs, atol=1e-8)


@pytest.mark.parametrize("prescribed", [False, True])
def test_blocks_are_solved_as_if_alone(prescribed):
    rng = np.random.default_rng(0)
    blocks = [random_counts(rng, n, 3, stays=1 if n == 1 else 0.5) for n in (1, 5, 250, 3, 1, 2, 1)]
    pis = [random_pi(rng, len(counts), 1) if prescribed else None for counts in blocks]
    bounds = np.cumsum([0, *map(len, blocks)])
    joined = sparse.csr_array(sparse.block_diag(blocks))
    found = maximise_likelihood(
        joined, bounds, np.concatenate(pis) if prescribed else None, 1e-9, 99
    )
    alone = [solve(counts, pi) for counts, pi in zip(blocks, pis, strict=True)]
    assert found.converged.tolist() == [True] * 7
    assert abs(found.matrix - sparse.block_diag([part.matrix for part in alone])).max() < 1e-9
    np.testing.assert_allclose(found.pi, np.concatenate([part.pi for part in alone]))


def test_a_good_start_saves_steps_and_a_bad_one_does_no_harm():
    counts = random_counts(np.random.default_rng(1), 20, 4)
    cold = solve(counts)
    warm, wild = solve(counts, start_pi=cold.pi), solve(counts, start_pi=np.logspace(0, -30, 20))
    assert warm.n_iter[0] == 1 < cold.n_iter[0]
    np.testing.assert_allclose(wild.pi, cold.pi)


def test_symmetric_counts_need_only_normalising():
    counts = random_counts(np.random.default_rng(2), 9, 2)
    found = solve(counts + counts.T, tol=1e-30)
    assert found.converged[0]
    np.testing.assert_allclose(found.matrix.toarray(), normalised(counts + counts.T), rtol=1e-14)
