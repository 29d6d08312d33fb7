import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from msm_revfix.core.chains.passage import fluxes
from msm_revfix.core.linalg import elimination
from msm_revfix.core.linalg.laplacian import Laplacian, proven_solution
from msm_revfix.core.linalg.multigrid import Factor, approximate_inverse
from msm_revfix.core.linalg.network import Network
from tests.references import double_well, metropolis, random_chain


def rugged_wells(barrier, shape=(20, 7, 7)):
    noise = np.random.default_rng(0).normal(0, 0.5, shape)
    matrix, pi = metropolis(double_well(shape[0], barrier)[:, None, None] + noise)
    return fluxes(matrix, pi), pi


@pytest.mark.parametrize("shape", [(6, 4, 4), (20, 7, 7)])
@pytest.mark.parametrize("n_columns", [2, 40])
def test_columns_that_sum_to_zero_need_no_ground(shape, n_columns):
    flux, pi = rugged_wells(2, shape)
    flux = sparse.csr_array(sparse.block_diag([flux, flux]))
    operator = sparse.diags_array(flux.sum(axis=1)) - flux
    exact = np.random.default_rng(0).normal(size=(2 * len(pi), n_columns))
    rhs, laplacian = operator @ exact, Laplacian(flux)
    before = rhs.copy()
    assert laplacian.floating.all()
    for found in (laplacian.estimate(rhs, 1e-11), laplacian.solve(rhs)):
        assert np.ptp((found - exact).reshape(2, len(pi), -1), axis=1).max() < 1e-7
    np.testing.assert_array_equal(rhs, before)


@pytest.mark.parametrize("barrier", [2, 20, 35, 55, 80])
@pytest.mark.parametrize("problem", ["time", "committor"])
def test_iteration_proves_high_barriers_and_never_claims_more_than_it_has(barrier, problem):
    flux, pi = rugged_wells(barrier)
    near, far = np.eye(len(pi))[[3 * 49, 17 * 49]] * pi
    ground, rhs = (far, pi) if problem == "time" else (near + far, far)
    network = Network(flux, ground, symmetric=True)
    with np.errstate(all="ignore"):
        found, proven = proven_solution(network, approximate_inverse(network), rhs, 1e-8)
    assert proven or barrier > 35
    assert not proven or np.abs(found / Factor(network)(rhs) - 1).max() <= 1e-8


def test_says_so_when_unsure(monkeypatch):
    monkeypatch.setattr(elimination, "_MAX_WORK", 0)
    flux, pi = rugged_wells(100)
    with pytest.warns(ConvergenceWarning, match="could not be verified"):
        Laplacian(flux, [17 * 49]).solve(pi)


@pytest.mark.parametrize("shape", [(), (8,), (24,)])
def test_products_and_sweeps_match_dense_algebra(shape):
    links, rng = random_chain(30, fill=0.3), np.random.default_rng(0)
    ground, (x, rhs) = rng.random(30), rng.random((2, 30, *shape))
    operator = np.diag(links.sum(axis=0) + ground) - links
    network = Network(sparse.csr_array(links), ground, symmetric=False)
    np.testing.assert_allclose(network.apply(x), operator @ x, atol=1e-13)
    swept, residual = np.full((2, *x.shape), np.nan)
    network.relax_forward(rhs, swept, residual)
    np.testing.assert_allclose(np.tril(operator) @ swept, rhs, atol=1e-13)
    np.testing.assert_allclose(residual, rhs - operator @ swept, atol=1e-13)
    network.relax_backward(rhs, x, swept)
    np.testing.assert_allclose(np.triu(operator) @ (swept - x), rhs - operator @ x, atol=1e-13)
    for inverse in (Factor(network), approximate_inverse(network)):
        np.testing.assert_allclose(operator @ inverse(rhs), rhs, atol=1e-12)


def test_the_cycle_is_positive_definite_and_near_the_inverse():
    flux, pi = rugged_wells(8, (16, 10, 10))
    network = Network(flux, pi * (np.arange(len(pi)) < 100), symmetric=True)
    root = np.linalg.cholesky(network.apply(np.eye(len(pi)))).copy()
    values = np.linalg.eigvalsh(root.T @ approximate_inverse(network)(root))
    assert 0.1 < values[0] < values[-1] < 2
