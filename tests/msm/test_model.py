"""deeptime's methods on our model. Each workaround has a test that fails without it."""

import numpy as np
import pytest
from deeptime.markov.msm import BayesianMSM, MarkovStateModel
from deeptime.util.validation import implied_timescales

from msm_revfix import RiemannianReversibleMSM as MSM
from tests.references import dense, double_well, metropolis, normalised, slowest_timescales


@pytest.fixture(params=[False, True], ids=["dense", "sparse"])
def model(request, dtrajs):
    return MSM(2, sparse=request.param).fit_fetch(dtrajs)


@pytest.fixture
def plain(model):
    return MarkovStateModel(dense(model.transition_matrix), lagtime=2)


def test_spectrum(model, truth):
    P, pi = dense(model.transition_matrix), model.stationary_distribution
    np.testing.assert_allclose(model.timescales(3), 2 * slowest_timescales(P, 3))
    assert model.timescales(1) == pytest.approx(slowest_timescales(truth[0]), rel=0.1)
    values, right, left = (
        model.eigenvalues(4),
        model.eigenvectors_right(4),
        model.eigenvectors_left(4),
    )
    np.testing.assert_allclose(P @ right, right * values, atol=1e-12)
    np.testing.assert_allclose(left @ right, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(left[0], pi)
    assert model.reversible and model.stationary


@pytest.mark.parametrize("steps", [0, 3, 200])
def test_propagate(model, steps):
    expected = np.linalg.matrix_power(dense(model.transition_matrix), steps)[0]
    np.testing.assert_allclose(model.propagate(np.eye(12)[0], steps), expected, atol=1e-13)


def test_passage_times_committors_and_flux(model, plain):
    P = dense(model.transition_matrix)
    steps = np.linalg.solve(np.eye(11) - P[:11, :11], np.ones(11))
    assert model.mfpt([0], [11]) == pytest.approx(2 * steps[0])
    q = np.r_[0, np.linalg.solve(np.eye(10) - P[1:11, 1:11], P[1:11, 11]), 1]
    np.testing.assert_allclose(model.committor_forward([0], [11]), q, atol=1e-12)
    np.testing.assert_allclose(model.committor_backward([0], [11]), 1 - q, atol=1e-12)
    assert model.reactive_flux([0], [11]).rate == pytest.approx(plain.reactive_flux([0], [11]).rate)


def test_pcca_matches_deeptimes(model, plain):
    ours, theirs = model.pcca(2), plain.pcca(2)
    order = np.argsort(ours.memberships[0])[np.argsort(np.argsort(theirs.memberships[0]))]
    np.testing.assert_allclose(ours.memberships[:, order], theirs.memberships, atol=1e-4)
    np.testing.assert_allclose(
        ours.coarse_grained_transition_matrix[np.ix_(order, order)],
        theirs.coarse_grained_transition_matrix,
        atol=1e-4,
    )


def test_simulate(model):
    path = model.simulate(200_000, seed=1)
    counts = np.zeros((12, 12))
    np.add.at(counts, (path[:-1], path[1:]), 1)
    np.testing.assert_allclose(normalised(counts), dense(model.transition_matrix), atol=0.04)
    np.testing.assert_array_equal(path, model.simulate(200_000, seed=1))
    stopped = model.simulate(200_000, start=0, stop=[11], seed=1)
    assert stopped[0] == 0 and np.flatnonzero(stopped == 11).tolist() == [len(stopped) - 1]


def test_ck_test_and_deeptimes_implied_timescales(model, dtrajs, truth):
    models = [MSM(lag, sparse=model.sparse).fit_fetch(dtrajs) for lag in (2, 4, 8)]
    test = model.ck_test(models, 2)
    np.testing.assert_allclose(test.predictions, test.estimates, atol=0.01)
    assert 0.5 < test.predictions[-1][0, 0] < 0.95
    found = implied_timescales(models).timescales_for_process(0)
    np.testing.assert_allclose(found, slowest_timescales(truth[0])[0], rtol=0.1)


def test_bayesian_msm_on_effective_counts(dtrajs):
    msm = MSM(2, count_mode="effective").fit(dtrajs)
    model = msm.fetch_model()
    for start in (msm, model, model.count_model):
        posterior = BayesianMSM(n_samples=30).fit(start).fetch_model()
        mean = np.mean([sample.timescales(1)[0] for sample in posterior.samples])
        assert mean == pytest.approx(model.timescales(1)[0], rel=0.15)


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
@pytest.mark.parametrize("sparse", [False, True])
def test_select_forgets_the_other_sets_eigenvectors(dtrajs, sparse):
    model = MSM(sparse=sparse).fit_fetch([*dtrajs, [20, 20, 20, 21, 21, 21, 20]])
    model.eigenvectors_right(3)
    model.select(1)
    assert model.eigenvectors_right(2).shape == (2, 2)
    np.testing.assert_allclose(model.timescales(), [-1 / np.log(1 / 3)])
    np.testing.assert_allclose(model.propagate([1, 0], 1), [2 / 3, 1 / 3])


def test_eigenvectors_when_pi_spans_25_orders():
    P, pi = metropolis(np.r_[double_well(20, 3), np.linspace(3, 58, 20)])
    model = MSM().fit_from_counts(pi[:, None] * P.toarray()).fetch_model()
    right = model.eigenvectors_right(2)
    np.testing.assert_allclose(P @ right, right * model.eigenvalues(2), atol=1e-8)


def test_an_unassigned_frame_is_not_the_last_label(model):
    mapped = model.count_model.transform_discrete_trajectories_to_submodel([np.array([11, -1, 30])])
    assert mapped[0].tolist() == [11, -1, -1]


def test_trajectory_weights_restore_equilibrium(model, dtrajs):
    (weights,) = model.compute_trajectory_weights([dtrajs[0]])
    np.testing.assert_allclose(np.bincount(dtrajs[0], weights), model.stationary_distribution)


def test_results_show_as_tables(hidden):
    model = MSM(2, delay=5).fit_fetch(hidden.runs)
    result, correction = model.solver_results[0], model.delay_correction
    assert ["distance", f"{result.distance:.4g}"] in map(str.split, repr(result).splitlines())
    row = repr(correction).splitlines()[2].split()
    assert float(row[2]) == pytest.approx(model.timescales(1)[0], rel=1e-3) and row[-1] == "yes"
    assert "error_bound" in result._repr_html_() and "factor" in correction._repr_html_()
