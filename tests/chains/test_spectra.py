import numpy as np
import pytest
from scipy import sparse

from msm_revfix.chains import spectra
from tests.references import double_well, metropolis, normalised


def test_long_flat_chain_has_the_closed_form():
    matrix, pi = metropolis(np.zeros(10_000))
    gaps = 2 / 3 * (1 - np.cos(np.pi * np.arange(1, 4) / 10_000))
    np.testing.assert_allclose(1 - spectra.eigenvalues(matrix, pi, 4)[1:], gaps, rtol=1e-6)
    assert 1 - spectra.second_eigenvalue(matrix, pi) == pytest.approx(gaps[0], rel=0.02)


@pytest.mark.parametrize("bipartite", [False, True])
def test_sparse_solver_matches_lapack(bipartite):
    rng = np.random.default_rng(0)
    flux = rng.random((600, 600)) * (rng.random((600, 600)) < 0.03)
    if bipartite:
        flux *= np.add.outer(np.arange(600), np.arange(600)) % 2 + 0.01
    flux += flux.T
    matrix, pi = sparse.csr_array(normalised(flux)), flux.sum(axis=1) / flux.sum()
    exact = np.linalg.eigvalsh(flux / np.sqrt(np.outer(pi, pi)) / flux.sum())
    leading = exact[np.argsort(-np.abs(exact))][:5]
    np.testing.assert_allclose(spectra.eigenvalues(matrix, pi, 5), leading, atol=1e-9)
    assert 1 - spectra.second_eigenvalue(matrix, pi) == pytest.approx(1 - exact[-2], rel=0.05)


def test_eigenvectors_hold_on_very_rare_states():
    matrix, pi = metropolis(np.r_[double_well(30, 3), np.linspace(3, 70, 30)])
    values, right = spectra.eigenpairs(matrix.toarray(), pi, 3)
    assert pi.min() < 1e-30
    np.testing.assert_allclose(matrix @ right, right * values, atol=1e-8)
    np.testing.assert_allclose((right.T * pi) @ right, np.eye(3), atol=1e-10)
