import warnings

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

from msm_revfix import RiemannianReversibleMSM as MSM
from msm_revfix.core.linalg import spectra
from msm_revfix.msm import pcca
from tests.references import dense, metropolis


def exact_model(P, pi, **params):
    counts = sparse.diags_array(1e6 * pi) @ sparse.csr_array(P)
    return MSM(check_kinetics=False, **params).fit_from_counts(counts).fetch_model()


def wells(n_x, n_y, side=5):
    """A grid of wells of unequal depth."""
    x, y = np.meshgrid(np.arange(n_x * side) + 0.5, np.arange(n_y * side) + 0.5)
    noise = 0.3 * np.random.default_rng(0).random(x.shape)
    return metropolis(2.5 * (np.cos(2 * np.pi * x / side) + np.cos(2 * np.pi * y / side)) + noise)


def matched(memberships):
    return memberships[:, np.argsort(memberships.argmax(axis=0))]


@pytest.mark.parametrize("shape", [(3, 1), (2, 2), (5, 1)])
def test_the_memberships_are_deeptimes(shape):
    model, n_sets = exact_model(*wells(*shape)), np.prod(shape)
    theirs = MarkovStateModel(model.transition_matrix).pcca(n_sets).memberships
    np.testing.assert_allclose(matched(model.pcca(n_sets).memberships), matched(theirs), atol=1e-4)


def test_the_outermost_states_are_enough(monkeypatch):
    right = spectra.slow_modes(*wells(2, 2, side=8), 4)[1]
    full = pcca.crispest_memberships(right)
    monkeypatch.setattr(pcca, "_AFFORDABLE", 0)
    np.testing.assert_allclose(pcca.crispest_memberships(right), full, atol=1e-3)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_negative_eigenvalue_makes_no_set_but_keeps_its_place(is_sparse):
    P = np.kron(
        [[0.97, 0.03], [0.03, 0.97]], np.kron([[0.01, 0.99], [0.99, 0.01]], np.ones((5, 5)))
    )
    model = exact_model(P / 5, np.full(20, 0.05), sparse=is_sparse)
    assert sorted(s.tolist() for s in model.pcca(2).sets) == [[*range(10)], [*range(10, 20)]]
    np.testing.assert_allclose(model.eigenvalues(2), [1, -0.98])
    np.testing.assert_allclose(model.timescales(2), -1 / np.log([0.98, 0.94]))


def test_an_empty_set_gets_a_warning_every_time(recwarn):
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.random(20_000) < 0.01) % 2 * 15 + rng.integers(0, 15, 20_000)
    model, empty = MSM().fit_fetch(path), []
    warnings.simplefilter("always")
    for n_sets in 2 * [2, 3, 4, 5, 6, 7]:  # all but two are noise
        recwarn.clear()
        empty.append(min(map(len, model.pcca(n_sets).sets)) == 0)
        assert ["empty" in str(w.message) for w in recwarn] == [True] * empty[-1]
    assert any(empty)


def test_modes_and_sets_are_found_once_and_cannot_be_spoilt(monkeypatch):
    model = exact_model(*wells(3, 1), sparse=True)
    expected = model.pcca(3).memberships.copy()
    model.pcca(3).memberships[:] = 0
    model._chain.slow(3)[1][:] = 0
    monkeypatch.delattr(spectra, "slow_modes")
    monkeypatch.delattr(spectra, "eigenpairs")
    monkeypatch.delattr(pcca, "crispest_memberships")
    model.select(0)
    np.testing.assert_array_equal(model.pcca(3).memberships, expected)
    right = model.eigenvectors_right(3)
    image = dense(model.transition_matrix) @ right
    np.testing.assert_allclose(image, right * model.eigenvalues(3), atol=1e-9)
    np.testing.assert_allclose(model.stationary_distribution @ right**2, 1)
