"""The two solvers and a QP solver, on generated problems of every awkward kind."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from msm_revfix import nearest_reversible
from tests.references import assert_reversible, metropolis, normalised, solve_qp


@st.composite
def problems(draw):
    n, rng = draw(st.integers(1, 12)), np.random.default_rng(draw(st.integers(0, 2**32)))
    orders, period = draw(st.sampled_from([0, 3, 10])), min(draw(st.integers(1, 3)), n)
    phase = np.arange(n) % period
    allowed = (phase[:, None] + 1) % period == phase
    entries = rng.random((n, n)) * 10.0 ** (-orders * rng.random((n, n))) * allowed
    entries *= rng.random((n, n)) < draw(st.sampled_from([0.15, 0.4, 1]))
    for row in np.flatnonzero(entries.sum(axis=1) == 0):
        entries[row, rng.choice(np.flatnonzero(allowed[row]))] = 1
    pi = 10.0 ** (-draw(st.sampled_from([1, 6, 25])) * rng.random(n))
    return {
        "A": normalised(entries),
        "pi": pi / pi.sum() if draw(st.booleans()) else None,
        "support": draw(st.sampled_from(["full", "observed"])),
        "weights": 10 ** rng.uniform(0, 3, (n, n)) if draw(st.booleans()) else None,
        "split_classes": draw(st.booleans()),
    }


@given(problems())
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
def test_three_solvers_agree(problem):
    manifold, newton = (nearest_reversible(**problem, solver=s) for s in ("riemannian", "newton"))
    A, pi, weights = problem["A"], newton.stationary_distribution, problem["weights"]
    difference = np.linalg.norm(manifold.transition_matrix - newton.transition_matrix)
    assert difference <= manifold.error_bound + newton.error_bound + 1e-12
    groups = newton.classes if problem["split_classes"] else [np.concatenate(newton.classes)]
    mask = A + A.T + np.eye(len(A)) > 0 if problem["support"] == "observed" else A >= 0
    for states in groups:
        box = np.ix_(states, states)
        w = np.ones_like(A[box]) if weights is None else weights[box]
        expected = solve_qp(A[box], pi[states], mask[box], w)
        for P in (manifold.transition_matrix[box], newton.transition_matrix[box]):
            assert_reversible(P, pi[states])
            assert not P[~mask[box]].any()
            # On a few of the worst scaled problems the QP solver stalls, at a higher cost.
            ours, theirs = (np.sum(w * (M - A[box]) ** 2) for M in (P, expected))
            assert np.abs(P - expected).max() <= 1e-6 or ours < theirs


@pytest.mark.parametrize("shape", [(3000,), (50, 50)])
@pytest.mark.parametrize("bipartite", [False, True])
def test_agree_on_large_lattices(shape, bipartite):
    rng = np.random.default_rng(0)
    A = metropolis(np.zeros(shape))[0]
    A.data *= rng.uniform(0.8, 1.2, A.nnz)
    if bipartite:
        A.setdiag(0)
    A = sparse.diags_array(1 / A.sum(axis=1)) @ A
    pi = rng.dirichlet(np.full(A.shape[0], 50))
    manifold, newton = (
        nearest_reversible(A, pi, support="observed", solver=s) for s in ("riemannian", "newton")
    )
    assert newton.distance > 0.1
    assert abs(manifold.transition_matrix - newton.transition_matrix).max() < 2e-9
