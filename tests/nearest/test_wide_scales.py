"""The bound and both solvers against rational arithmetic, on counts and pi of wide range."""

import decimal
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from msm_revfix import RiemannianReversibleMSM, nearest_reversible
from tests.nearest.exact import counted_problem, distance, optimum, wide_counts
from tests.references import assert_reversible, double_well, metropolis, normalised, random_chain

SOLVERS = ("newton", "riemannian")
stable = settings(max_examples=100, derandomize=True, deadline=None, database=None)
pytestmark = pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")


def support_mask(matrix, support):
    return matrix + matrix.T + np.eye(len(matrix)) > (0 if support == "observed" else -1)


def fit(counts, pi=None, weights="counts", **options):
    estimator = RiemannianReversibleMSM(
        weights=weights, stationary_distribution_constraint=pi, check_kinetics=False, **options
    )
    return estimator.fit_from_counts(counts).solver_results_


def exact_fit(result, counts, support="observed", weights="counts"):
    pi, guess = result.stationary_distribution, result.transition_matrix > 0
    A, w = counted_problem(counts, pi)
    return optimum(A, pi, support_mask(counts, support), w if weights else np.ones(A.shape), guess)


def assert_optimal(results, exact):
    for result in results:
        assert_reversible(result.transition_matrix, result.stationary_distribution)
        assert result.converged
        assert distance(result.transition_matrix, exact) <= result.error_bound <= 1e-9


@st.composite
def chains(draw):
    """Counts, a pi or None, a support, and a generator for more."""
    n, rng = draw(st.integers(2, 6)), np.random.default_rng(draw(st.integers(0, 2**32)))
    counts = wide_counts(
        rng,
        n,
        orders=draw(st.sampled_from([(-20, 13), (0, 13), (0, 8), (0, 3), (-40, 40)])),
        period=min(draw(st.integers(1, 3)), n),
        fill=draw(st.sampled_from([0.5, 0.2, 1, 0])),
        diagonal=draw(st.booleans()),
        whole=draw(st.booleans()),
    )
    pi = None
    if draw(st.booleans()):
        pi = 10.0 ** (-draw(st.sampled_from([12, 0, 4, 30])) * rng.random(len(counts)))
        pi /= pi.sum()
    return counts, pi, draw(st.sampled_from(["observed", "full"])), rng


@given(chains(), st.sampled_from(["counts", "counts", "counts", None]), st.booleans())
@settings(stable, max_examples=200)
def test_fits_reach_the_exact_optimum(chain, weights, never_left):
    counts, pi, support, rng = chain
    if never_left and pi is not None:
        counts[rng.integers(len(counts))] = 0
    results = [fit(counts, pi, weights, support=support, solver=s)[0] for s in SOLVERS]
    assert_optimal(results, exact_fit(results[0], counts, support, weights))


@given(chains(), st.sampled_from([16, 3, 40, 250]))
@stable
def test_a_users_weights(chain, orders):
    counts, pi, support, rng = chain
    A, weights = normalised(counts), 10 ** rng.uniform(0, orders, counts.shape)
    results = [
        nearest_reversible(A, pi, support=support, weights=weights, solver=s) for s in SOLVERS
    ]
    pi, guess = results[0].stationary_distribution, results[0].transition_matrix > 0
    assert_optimal(results, optimum(A, pi, support_mask(A, support), weights, guess))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@given(chains(), st.sampled_from([*SOLVERS, "riemannian-plain"]), st.integers(1, 6))
@stable
def test_the_bound_holds_when_stopped_early(chain, solver, max_iter):
    counts, pi, support, _ = chain
    (result,) = fit(counts, pi, support=support, solver=solver, max_iter=max_iter)
    assert result.n_iter <= max_iter
    assert_reversible(result.transition_matrix, result.stationary_distribution)
    exact = exact_fit(fit(counts, pi, support=support, solver="newton")[0], counts, support)
    assert distance(result.transition_matrix, exact) <= result.error_bound


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("counts", "pi"),
    [
        ([[0, 1, 0], [1e8, 0, 1], [1, 0, 0]], None),
        ([[0, 1, 0], [1e13, 0, 1], [1, 0, 0]], None),
        ([[0, 0, 0, 1], [0.1, 0, 0, 0.1], [0, 0, 0, 1], [0, 1e-13, 1e-3, 1e-21]], None),
        ([[0, 1e4, 1e4], [0, 0, 1], [1, 0, 0]], [1, 1e-4, 0.1]),
        ([[0, 1e-200, 0], [1e200, 0, 1e150], [1, 0, 0]], [0.3, 0.3, 0.4]),
        ([[0, 1e5, 0, 0], [1e38, 0, 1e-6, 0], [0, 1e30, 0, 1e-36], [1e-18, 0, 1e-38, 0]], None),
    ],
    ids=["rounding of A", "more so", "stiff pair", "zero diagonal", "weights overflow", "creeping"],
)
def test_known_hard_cases(counts, pi, solver):
    counts = np.array(counts)
    results = fit(counts, pi, solver=solver)
    assert_optimal(results, exact_fit(results[0], counts))


@given(chains())
@settings(stable, max_examples=30)
def test_the_central_path_alone_reaches_the_optimum(chain):
    counts, pi, support, _ = chain
    with mock.patch("msm_revfix.nearest.precise._PATIENCE", 0):
        results = fit(counts, pi, support=support, solver="newton", tol=1e-14)
    assert_optimal(results, exact_fit(results[0], counts, support))


@pytest.mark.parametrize("solver", SOLVERS)
def test_sets_of_different_scales_in_one_fit(solver):
    rng = np.random.default_rng(0)
    parts = [
        wide_counts(rng, n, orders) for n, orders in [(5, (0, 2)), (4, (-20, 13)), (3, (0, 13))]
    ]
    for counts, result in zip(parts, fit(block_diag(*parts), solver=solver), strict=True):
        assert_optimal([result], exact_fit(result, counts))


@pytest.mark.parametrize(("period", "seed"), [(1, 0), (2, 1)])
def test_the_solvers_agree_on_a_larger_chain_of_wide_counts(period, seed):
    counts = wide_counts(np.random.default_rng(seed), 70, (-20, 13), period, fill=0.03)
    first, second = (fit(counts, solver=solver)[0] for solver in SOLVERS)
    difference = np.linalg.norm(first.transition_matrix - second.transition_matrix)
    assert difference <= first.error_bound + second.error_bound <= 2e-9


def noisy_flux(energy):
    chain, pi = metropolis(energy)
    return pi[:, None] * chain.toarray() * np.random.default_rng(0).uniform(0.9, 1.1, chain.shape)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "counts",
    [
        np.round(1e5 * noisy_flux(np.zeros((10, 10)))),
        noisy_flux(np.add.outer(double_well(10, 50), np.zeros(10))),
        1e7 * random_chain(100) * ~np.eye(100, dtype=bool),
    ],
    ids=["ordinary", "high barrier", "zero diagonal"],
)
def test_floats_certify_realistic_counts_and_decimals_agree(counts, solver):
    with mock.patch("msm_revfix.nearest.blocks.solve_precisely", side_effect=AssertionError):
        (result,) = fit(counts, solver=solver)
    (precise,) = fit(counts, solver=solver, tol=1e-14)
    assert np.linalg.norm(result.transition_matrix - precise.transition_matrix) < result.error_bound


def test_past_the_budget_of_work_the_bound_is_still_true():
    counts = wide_counts(np.random.default_rng(3), 6, (-20, 13), period=2)
    exact = exact_fit(fit(counts)[0], counts)
    budget = mock.patch("msm_revfix.nearest.precise._WORK", 0)
    with budget, pytest.warns(ConvergenceWarning):
        (result,) = fit(counts, tol=1e-14)
    assert_reversible(result.transition_matrix, result.stationary_distribution)
    assert distance(result.transition_matrix, exact) <= result.error_bound


def test_the_callers_decimal_context_does_not_matter():
    counts = np.array([[0, 1, 0], [1e13, 0, 1], [1, 0, 0]])
    with decimal.localcontext(prec=3, traps=[decimal.Inexact, decimal.FloatOperation]):
        results = fit(counts)
    assert_optimal(results, exact_fit(results[0], counts))
