import numpy as np
import pymanopt
import pytest

from msm_revfix import ReversibleManifold
from tests.references import assert_reversible, random_chain, solve_qp

N = 7
RNG = np.random.default_rng(0)
PI = RNG.dirichlet(np.ones(N))
ROOT = np.sqrt(PI)
TARGET, AMBIENT = RNG.random((2, N, N))
BAND = np.abs(np.subtract.outer(range(N), range(N))) <= 2


@pytest.fixture(params=["full", BAND], ids=["full", "banded"])
def manifold(request):
    return ReversibleManifold(PI, support=request.param, random_state=0)


def cost(S):
    return np.sum((S - TARGET) ** 4)


def gradient(manifold, S):
    return manifold.euclidean_to_riemannian_gradient(S, 4 * (S - TARGET) ** 3)


def hessian(manifold, S, U):
    error = S - TARGET
    return manifold.euclidean_to_riemannian_hessian(S, 4 * error**3, 12 * error**2 * U, U)


def papers_projection(S, Z):
    system = np.diag(S @ PI) + ROOT[:, None] * S * ROOT
    alpha = np.linalg.solve(system, Z @ ROOT)
    return Z - (np.outer(alpha, ROOT) + np.outer(ROOT, alpha)) * S


def test_points_and_tangent_vectors(manifold):
    S, other = manifold.random_point(), manifold.random_point()
    U = manifold.random_tangent_vector(S)
    P = manifold.to_transition_matrix(S)
    assert_reversible(P, PI)
    np.testing.assert_allclose(manifold.from_transition_matrix(P), S, atol=1e-15)
    assert manifold.dim == (np.count_nonzero(S) - N) // 2
    assert manifold.norm(S, U) == pytest.approx(1)
    for vector in (U, manifold.transport(S, other, U), manifold.zero_vector(S)):
        np.testing.assert_allclose(vector @ ROOT, 0, atol=1e-13)
        np.testing.assert_array_equal(vector, vector.T)


def test_the_papers_matrix_formulas(manifold):
    S = manifold.random_point()
    U, V = manifold.random_tangent_vector(S), manifold.random_tangent_vector(S)
    Z, on = (AMBIENT + AMBIENT.T) * (S > 0), S > 0
    assert manifold.inner_product(S, U, V) == pytest.approx(np.sum(U[on] * V[on] / S[on]))
    np.testing.assert_allclose(manifold.projection(S, Z), papers_projection(S, Z), atol=1e-12)
    found = manifold.euclidean_to_riemannian_gradient(S, AMBIENT)
    np.testing.assert_allclose(found, papers_projection(S, Z / 2 * S), atol=1e-12)
    scaled = S * np.exp(U / np.where(on, S, 1))
    for _ in range(2000):
        d = np.sqrt(ROOT / (scaled @ ROOT))
        scaled *= np.outer(d, d)
    np.testing.assert_allclose(manifold.retraction(S, U), scaled, atol=1e-12)


def test_gradient_and_hessian_by_finite_differences(manifold):
    S, h = manifold.random_point(), 1e-6
    U, V = manifold.random_tangent_vector(S), manifold.random_tangent_vector(S)
    ahead, behind = manifold.retraction(S, h * U), manifold.retraction(S, -h * U)
    np.testing.assert_allclose((ahead - behind) / (2 * h), U, atol=1e-7)
    slope = (cost(ahead) - cost(behind)) / (2 * h)
    assert manifold.inner_product(S, gradient(manifold, S), U) == pytest.approx(slope, rel=1e-6)
    change = (gradient(manifold, S + h * U) - gradient(manifold, S - h * U)) / (2 * h)
    connection = gradient(manifold, S) * U / (2 * np.where(S > 0, S, 1))
    expected = papers_projection(S, change - connection)
    np.testing.assert_allclose(hessian(manifold, S, U), expected, atol=1e-7)
    assert manifold.inner_product(S, hessian(manifold, S, U), V) == pytest.approx(
        manifold.inner_product(S, U, hessian(manifold, S, V))
    )


@pytest.mark.parametrize("optimizer", ["TrustRegions", "ConjugateGradient"])
def test_a_users_own_cost_in_pymanopt(optimizer):
    pi, A = np.arange(10, 10 + N) / np.arange(10, 10 + N).sum(), random_chain(N)
    manifold, ratio = ReversibleManifold(pi, random_state=0), np.sqrt(pi / pi[:, None])
    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        wrap(lambda S: np.sum((S * ratio - A) ** 2) / 2),
        euclidean_gradient=wrap(lambda S: (S * ratio - A) * ratio),
        euclidean_hessian=wrap(lambda S, U: U * ratio**2),
    )
    run = getattr(pymanopt.optimizers, optimizer)(verbosity=0).run(problem)
    np.testing.assert_allclose(manifold.to_transition_matrix(run.point), solve_qp(A, pi), atol=1e-4)


def test_draws_follow_the_seed():
    points = [ReversibleManifold(PI, random_state=seed).random_point() for seed in (1, 1, 2)]
    assert np.array_equal(points[0], points[1]) and not np.allclose(points[0], points[2])


def test_a_zero_in_pi_is_refused():
    with pytest.raises(ValueError, match="zero on state 1"):
        ReversibleManifold([1, 0])
