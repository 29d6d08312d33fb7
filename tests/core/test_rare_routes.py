"""The routes that the solvers take only on unusual chains, against LAPACK."""

import numpy as np
import pytest
from scipy import sparse

from msm_revfix.core.linalg import laplacian, spectra
from msm_revfix.core.linalg.elimination import EliminationPlan
from msm_revfix.core.linalg.multigrid import Factor, approximate_inverse
from msm_revfix.core.linalg.network import Network
from tests.references import double_well, metropolis


@pytest.mark.parametrize("end", [1, -1])
@pytest.mark.parametrize("copies", [1, 2])
def test_lanczos_without_a_factor(end, copies, monkeypatch):
    monkeypatch.setattr(EliminationPlan, "beats_iteration", lambda *_: False)
    well = double_well(12, 2)
    matrix, pi = metropolis(np.add.outer(well, well if copies == 2 else well[:9] / 2))
    root = np.sqrt(pi)
    symmetric = matrix.toarray() * root[:, None] / root
    exact = np.linalg.eigvalsh(symmetric)[:-1][::-end][:4]
    values, modes = spectra.lanczos_modes(sparse.csr_array(symmetric), root, 4, end)
    np.testing.assert_allclose(values, exact, atol=1e-11)
    np.testing.assert_allclose(symmetric @ modes, modes * values, atol=1e-9)


def test_a_search_that_is_cut_short_does_not_rule_out_an_eigenvalue(monkeypatch):
    symmetric = sparse.diags_array(np.linspace(0, 1, 500), format="csr")
    assert not spectra.reaches_below(symmetric, -0.5)
    monkeypatch.setattr(spectra, "_MOST_LANCZOS_STEPS", 3)
    assert spectra.reaches_below(symmetric, -0.5)


def test_a_whole_spectrum_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(spectra, "MAX_DENSE", 10)
    with pytest.raises(ValueError, match="limited to 10 states"):
        spectra.eigenvalues(*metropolis(np.zeros(11)), 11)


@pytest.mark.parametrize("stay", [0.5, 0.5 + 1e-13], ids=["singular", "ill-conditioned"])
def test_a_rare_state_with_the_same_eigenvalue_does_not_spoil_the_vector(stay):
    matrix = sparse.csr_array([[0.75, 0.25, 0], [0.25, 0.75, 1e-15], [0, 1 - stay, stay]])
    right = np.array([1.0, -1.0, 3.0])
    spectra._refine(matrix, np.array([0.5, 0.5, 1e-15]), 0.5, right)
    assert right.tolist() == [1, -1, 3]


def test_a_network_with_few_links_that_is_not_a_line_gets_a_cycle():
    n, rng = 1000, np.random.default_rng(0)
    ends = np.tile(np.arange(n), 2), np.r_[np.roll(np.arange(n), 1), rng.permutation(n)]
    links = sparse.csr_array((np.ones(2 * n), ends))
    links = links + links.T
    system, rhs = Network(links, np.full(n, 1e-3), symmetric=True), rng.random(n)
    inverse = approximate_inverse(system)
    found, proven = laplacian.proven_solution(system, inverse, rhs, 1e-8)
    matrix = np.diag(links.sum(axis=1) + 1e-3) - links.toarray()
    assert proven and not isinstance(inverse, Factor)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), rtol=1e-8)
    zero, reached = laplacian.estimated_solution(system, inverse, np.zeros(n), 1e-8)
    assert reached and not zero.any()


def test_no_error_bound_is_claimed_once_the_steps_run_out(monkeypatch):
    system = Network(metropolis(np.zeros(20))[0], np.full(20, 0.01), symmetric=True)
    monkeypatch.setattr(laplacian, "_MOST_STEPS", 0)
    assert np.isinf(laplacian._upper_bound(system, np.copy, np.ones(20))).all()
