from functools import cache

import numpy as np
import pytest
from scipy import sparse

from msm_revfix.core.linalg import spectra
from msm_revfix.core.linalg.lobpcg import BlockIteration
from msm_revfix.core.linalg.spectra import lanczos_modes
from tests.references import double_well, metropolis, normalised


def test_long_flat_chain_has_the_closed_form():
    matrix, pi = metropolis(np.zeros(10_000))
    gaps = 2 / 3 * (1 - np.cos(np.pi * np.arange(1, 4) / 10_000))
    np.testing.assert_allclose(1 - spectra.eigenvalues(matrix, pi, 4)[1:], gaps, rtol=1e-6)


@pytest.mark.parametrize("bipartite", [False, True])
def test_sparse_solver_matches_lapack(bipartite):
    rng = np.random.default_rng(0)
    flux = rng.random((800, 800)) * (rng.random((800, 800)) < 0.03)
    if bipartite:
        flux *= np.add.outer(np.arange(800), np.arange(800)) % 2 + 0.01
    flux += flux.T
    matrix, pi = sparse.csr_array(normalised(flux)), flux.sum(axis=1) / flux.sum()
    exact = np.linalg.eigvalsh(flux / np.sqrt(np.outer(pi, pi)) / flux.sum())
    leading = exact[np.argsort(-np.abs(exact))][:5]
    np.testing.assert_allclose(spectra.eigenvalues(matrix, pi, 5), leading, atol=1e-9)


def test_eigenvectors_hold_on_very_rare_states():
    matrix, pi = metropolis(np.r_[double_well(30, 3), np.linspace(3, 70, 30)])
    values, right = spectra.eigenpairs(matrix.toarray(), pi, 3)
    assert pi.min() < 1e-30
    np.testing.assert_allclose(matrix @ right, right * values, atol=1e-8)
    np.testing.assert_allclose((right.T * pi) @ right, np.eye(3), atol=1e-10)


def test_iterated_eigenvectors_hold_on_very_rare_states():
    matrix, pi = metropolis(
        np.r_[double_well(30, 3), np.linspace(3, 70, 30)][:, None] + np.zeros(20)
    )
    matrix = matrix @ matrix
    values, right = spectra.slow_modes(matrix, pi, 3)
    np.testing.assert_allclose(matrix @ right, right * values, atol=1e-6)


def from_flux(flux):
    flux = flux + flux.T
    return sparse.csr_array(normalised(flux)), flux.sum(axis=1) / flux.sum()


def random_flux(n, fill, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, n)) * (rng.random((n, n)) < fill) + np.eye(n, k=1)


def rare_traps():
    """Well mixed, but for two slow modes that each live on two states of weight 1e-23."""
    flux, weight = random_flux(600, 0.03), np.ones(600)
    flux[5, 6], flux[77, 78], weight[[5, 6, 77, 78]] = 100, 20, 1e-20
    return from_flux(flux * np.minimum.outer(weight, weight))


def negative_diagonal():
    matrix, pi = metropolis(double_well(25, 3)[:, None] + np.linspace(0, 1, 24))
    return sparse.csr_array(1.3 * matrix - 0.3 * sparse.eye_array(600)), pi


CHAINS = {
    "rare traps": rare_traps,
    "negative diagonal": negative_diagonal,
    "degenerate": lambda: metropolis(np.zeros((8, 8, 8))),
    "line": lambda: metropolis(double_well(600, 5)),
    "rugged": lambda: metropolis(np.random.default_rng(0).normal(0, 3, (25, 24))),
    "25 kT": lambda: metropolis(double_well(25, 25)[:, None] + double_well(24, 20)),
    "60 kT": lambda: metropolis(double_well(25, 60)[:, None] + double_well(24, 30)),
    "3 pieces": lambda: from_flux(np.kron(np.eye(3), random_flux(200, 0.05))),
    "30 pieces": lambda: from_flux(np.kron(np.eye(30), random_flux(20, 0.3))),
    "no links": lambda: from_flux(np.eye(300)),
}


@cache
def solved(name):
    """A chain, with LAPACK's gaps and right eigenvectors after the first, slowest first."""
    matrix, pi = CHAINS[name]()
    root = np.sqrt(pi)
    values, modes = np.linalg.eigh(
        matrix.toarray() * root[:, None] / root - 3 * np.outer(root, root)
    )
    return matrix, pi, 1 - values[:0:-1], modes[:, :0:-1] / root[:, None]


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("accuracy", [1e-3, spectra.FULL_ACCURACY])
def test_block_iteration_finds_the_slowest_modes_from_any_start(name, accuracy):
    matrix, pi, gaps, right = solved(name)
    misleading = [right[:, [1, 2, 3]], right[:, [0, 1, 3]], right[:, 2:9], right[:, [0, 0, 0]]]
    for start in [None, right[:, :3], np.full((len(pi), 4), np.nan), *misleading]:
        iteration = BlockIteration(matrix, pi, 3, start)
        assert iteration.run(accuracy, 150)
        values, modes = iteration.result()
        np.testing.assert_allclose(1 - values, gaps[:3], rtol=5 * accuracy + 1e-12, atol=2e-14)
        np.testing.assert_allclose(modes.T @ modes, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("k", [1, 4, 12, 50, 1000])
def test_slow_modes_are_orthonormal_eigenvectors(name, k):
    matrix, pi, gaps, _ = solved(name)
    values, right = spectra.slow_modes(matrix.toarray() if k == 12 else matrix, pi, k)
    np.testing.assert_allclose(1 - values, np.r_[0, gaps[: k - 1]].clip(0, 2), atol=1e-12)
    np.testing.assert_allclose((right.T * pi) @ right, np.eye(len(values)), atol=1e-8)
    assert (pi @ (matrix @ right - right * values) ** 2).max() < 1e-16
    assert np.all(right[:, 0] == 1)


@pytest.mark.parametrize("name", ["degenerate", "3 pieces", "30 pieces"])
@pytest.mark.parametrize("end", [1, -1])
def test_lanczos_finds_every_copy_of_an_eigenvalue(name, end):
    matrix, pi, gaps, _ = solved(name)
    symmetric = sparse.csr_array(matrix * np.sqrt(pi[:, None] / pi))
    values = lanczos_modes(symmetric, np.sqrt(pi), 40, end)[0]
    np.testing.assert_allclose(1 - values, gaps[::end][:40], atol=1e-11)


def test_a_good_start_and_a_loose_accuracy_save_steps():
    matrix, pi = metropolis(double_well(60, 3)[:, None] + np.linspace(0, 1, 50))
    start = spectra.slow_modes(matrix, pi, 4)[1]
    before = start.copy()
    assert not BlockIteration(matrix, pi, 3, None).run(1e-14, 7)
    assert BlockIteration(matrix, pi, 3, start).run(1e-14, 7)
    assert BlockIteration(matrix, pi, 3, None).run(1e-3, 7)
    np.testing.assert_array_equal(start, before)


def test_results_repeat_and_leave_the_global_generator_alone():
    matrix, pi = metropolis(np.zeros((40, 40)))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (spectra.slow_modes(matrix, pi, 4)[1] for _ in range(2))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("n", [100, 800])
@pytest.mark.parametrize("stay", [0, 3])
def test_negative_eigenvalues_are_noticed(n, stay):
    flux = random_flux(n, 6 / n) + np.diag(stay * (np.arange(n) % 3 > 0))
    matrix, pi = from_flux(flux)
    lowest = np.linalg.eigvalsh(matrix.toarray() * np.sqrt(pi[:, None] / pi))[0]
    assert spectra.negative_intrudes(matrix, pi, -lowest - 1e-4)
    assert not spectra.negative_intrudes(matrix, pi, -lowest + 0.02)
    assert not spectra.negative_intrudes(matrix, pi, 0.999)
