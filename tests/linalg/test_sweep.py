"""Both versions of the Gauss-Seidel sweep, against each other and against dense triangles."""

import sys

import numpy as np
import pytest
from numba.core.errors import TypingError
from scipy.sparse import csr_array

from msm_revfix.linalg import network, sweep
from tests.references import random_chain

LINKS = random_chain(30, fill=0.2) * ~np.eye(30, dtype=bool)
GROUND = np.linspace(0, 1, 30)


@pytest.fixture(autouse=True)
def choose_again():
    network._best_sweep.cache_clear()
    yield
    network._best_sweep.cache_clear()


def results(rhs):
    system = network.Network(csr_array(LINKS), GROUND, symmetric=False)
    forward, residual, backward = np.full((3, *rhs.shape), np.nan)
    system.relax_forward(rhs, forward, residual)
    system.relax_backward(rhs, forward, backward)
    return system.apply(rhs), forward, residual, backward


def fail_to_compile(*_):
    raise TypingError("no such intrinsic")


@pytest.mark.parametrize("fault", ["import", "compile"])
@pytest.mark.parametrize("shape", [(30,), (30, 8), (30, 16)])
def test_the_plain_loop_takes_over_and_agrees(shape, fault, monkeypatch):
    rhs = np.random.default_rng(0).standard_normal(shape)
    vectorised = results(rhs)
    assert network._best_sweep(len(shape)) is sweep.vector_sweep
    network._best_sweep.cache_clear()
    if fault == "import":
        monkeypatch.setitem(sys.modules, sweep.__name__, None)
    else:
        monkeypatch.setattr(sweep, "vector_sweep", fail_to_compile)
    np.testing.assert_allclose(results(rhs), vectorised, atol=1e-13)
    assert network._best_sweep(len(shape)) is network._plain_sweep

    matrix = np.diag(LINKS.sum(axis=0) + GROUND) - LINKS
    forward = np.linalg.solve(np.tril(matrix), rhs)
    residual = rhs - matrix @ forward
    backward = forward + np.linalg.solve(np.triu(matrix), residual)
    np.testing.assert_allclose(vectorised, (matrix @ rhs, forward, residual, backward), atol=1e-13)


def test_vector_loads_refuse_an_array_that_they_would_misread():
    system = network.Network(csr_array(LINKS), GROUND, symmetric=False)
    with pytest.raises((TypeError, TypingError), match="C-ordered float64"):
        system.apply(np.ones((30, 8), order="F"))
