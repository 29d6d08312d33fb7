import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from msm_revfix import nearest_reversible, stationary_distribution
from tests.references import assert_reversible, metropolis, normalised, random_chain, solve_qp

both_solvers = pytest.mark.parametrize("solver", ["riemannian", "newton"])
STEEP = 10.0 ** (-2.5 * np.maximum(np.arange(12) - np.arange(12)[:, None], 0))
CHAINS = {
    "dense": random_chain(25),
    "sparse": random_chain(40, fill=0.1),
    "beyond one small block": random_chain(70, fill=0.1),
    "cycle": np.roll(np.eye(5), 1, axis=1),
    "even cycle": np.roll(np.eye(6), 1, axis=1),
    "bipartite": normalised(random_chain(10) * (np.add.outer(range(10), range(10)) % 2)),
    "one state": np.ones((1, 1)),
    "two states": np.array([[0.9, 0.1], [0.4, 0.6]]),
    "swap": np.array([[0.0, 1], [1, 0]]),
    "pi spans 1e-25": normalised(random_chain(12) * STEEP),
}


def observed(A):
    return (A + A.T + np.eye(len(A))) > 0


@both_solvers
@pytest.mark.parametrize("support", ["full", "observed"])
@pytest.mark.parametrize("name", CHAINS)
def test_matches_the_qp_solver(name, support, solver):
    A = CHAINS[name]
    result = nearest_reversible(A, support=support, solver=solver)
    pi = result.stationary_distribution
    expected = solve_qp(A, pi, observed(A) if support == "observed" else None)
    np.testing.assert_allclose(result.transition_matrix, expected, atol=1e-6)
    np.testing.assert_allclose(pi @ A, pi, rtol=1e-12)
    assert_reversible(result.transition_matrix, pi)
    assert result.converged and 0 < result.error_bound <= 1e-9
    assert result.distance == pytest.approx(np.linalg.norm(expected - A), abs=1e-6)
    assert result.relative_distance == pytest.approx(result.distance / np.linalg.norm(A))
    assert result.detailed_balance_residual <= 1e-15
    assert max(result.stationarity_residual, result.stochasticity_residual) <= 1e-13


@both_solvers
def test_a_cycle_becomes_the_symmetric_walk(solver):
    A = CHAINS["cycle"]
    found = nearest_reversible(A, solver=solver).transition_matrix
    np.testing.assert_allclose(found, (A + A.T) / 2, atol=1e-9)


@both_solvers
def test_reversible_input_comes_back(solver):
    A = metropolis(np.linspace(0, 58, 30))[0].toarray()
    assert nearest_reversible(A, solver=solver).distance < 1e-12


def test_the_papers_settings_reach_the_same_matrix():
    A = CHAINS["dense"]
    plain, tuned = (nearest_reversible(A, solver=s) for s in ("riemannian-plain", "riemannian"))
    error = np.linalg.norm(plain.transition_matrix - tuned.transition_matrix)
    assert plain.converged and error < 1e-4 and error <= plain.error_bound + tuned.error_bound
    assert plain.n_iter > tuned.n_iter
    assert_reversible(plain.transition_matrix, plain.stationary_distribution)


def test_newton_gives_exact_zeros():
    result = nearest_reversible(CHAINS["sparse"], solver="newton")
    expected = solve_qp(CHAINS["sparse"], result.stationary_distribution)
    assert np.sum(expected < 1e-10) > 100
    assert np.all(result.transition_matrix[expected < 1e-10] == 0)


@both_solvers
def test_mask_weights_and_a_pi_that_is_not_stationary(solver):
    rng, A = np.random.default_rng(1), random_chain(15)
    pi, weights = rng.dirichlet(np.ones(15)), 10 ** rng.uniform(-2, 2, (15, 15))
    mask = observed(rng.random((15, 15)) < 0.3)
    for array in (A, pi, weights, mask):
        array.flags.writeable = False
    result = nearest_reversible(A, pi, support=mask, weights=weights, solver=solver)
    np.testing.assert_allclose(result.transition_matrix, solve_qp(A, pi, mask, weights), atol=1e-6)
    assert not result.transition_matrix[~mask].any()
    assert_reversible(result.transition_matrix, pi)


@both_solvers
@pytest.mark.parametrize("split", [True, False])
def test_classes_and_transient_rows(solver, split):
    A = block_diag(random_chain(3, 1), random_chain(5, 2), np.eye(2))
    A[8:] = random_chain(10, 3)[8:]
    result = nearest_reversible(A, solver=solver, split_classes=split)
    P, pi = result.transition_matrix, result.stationary_distribution
    assert [c.tolist() for c in result.classes] == [[3, 4, 5, 6, 7], [0, 1, 2]]
    assert result.transient_states.tolist() == [8, 9]
    np.testing.assert_array_equal(P[8:], A[8:])
    expected = solve_qp(A[:8, :8], pi[:8], A[:8, :8] > 0 if split else None)
    np.testing.assert_allclose(P[:8, :8], expected, atol=1e-6)


@both_solvers
def test_sparse_input_gives_the_same_sparse_answer(solver):
    A = random_chain(500, fill=0.02)
    found, expected = (
        nearest_reversible(M, support="observed", solver=solver).transition_matrix
        for M in (sparse.csc_matrix(A), A)
    )
    assert isinstance(found, sparse.csr_array)
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-8)


@both_solvers
def test_ten_thousand_classes(solver):
    parts = [random_chain(3, seed) for seed in range(10)]
    result = nearest_reversible(sparse.block_diag(parts * 1000), solver=solver)
    assert result.converged and len(result.classes) == 10_000
    expected = solve_qp(parts[-1], stationary_distribution(parts[-1]))
    np.testing.assert_allclose(result.transition_matrix[-3:, -3:].toarray(), expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["riemannian", "newton", "riemannian-plain"])
def test_stopping_early_gives_a_valid_matrix_and_a_true_bound(solver):
    A = CHAINS["sparse"]
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = nearest_reversible(A, solver=solver, max_iter=1)
    assert not result.converged and result.n_iter == 1
    assert_reversible(result.transition_matrix, result.stationary_distribution)
    error = np.linalg.norm(result.transition_matrix - solve_qp(A, result.stationary_distribution))
    assert 1e-6 < error <= result.error_bound


@both_solvers
def test_negative_entries_on_request(solver):
    A, pi = normalised(np.random.default_rng(0).normal(1, 1, (12, 12))), np.full(12, 1 / 12)
    with pytest.raises(ValueError, match="allow_negative"):
        nearest_reversible(A, pi)
    found = nearest_reversible(A, pi, allow_negative=True, solver=solver)
    np.testing.assert_allclose(found.transition_matrix, solve_qp(A, pi), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": np.ones((2, 2))}, "sums to 2"),
        ({"A": CHAINS["two states"].T}, "transpose"),
        ({"A": [[np.nan, 1], [0, 1]]}, r"nan at \(0, 0\)"),
        ({"pi": [0.5, 0.4]}, "sums to 0.9"),
        ({"pi": [0.5, 0.25, 0.25]}, "3 entries"),
        ({"pi": [1, 0]}, "zero on state 1"),
        ({"support": "all"}, "'observed', 'full'"),
        ({"support": np.tri(2)}, "symmetric"),
        ({"support": ~np.eye(2, dtype=bool)}, "diagonal"),
        ({"weights": np.eye(2)}, "zero between states 0 and 1"),
        ({"weights": "counts"}, "fit_from_counts"),
        ({"solver": "qp"}, "'newton'"),
        ({"tol": 0}, "positive"),
        ({"A": metropolis(np.zeros(50_000))[0]}, "limited to 5,000 states"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        nearest_reversible(**{"A": CHAINS["two states"]} | arguments)
