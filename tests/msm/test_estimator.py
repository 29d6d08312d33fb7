import tracemalloc
import warnings

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator, TransitionCountModel
from deeptime.markov.msm import MarkovStateModelCollection
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from msm_revfix import DroppedStatesWarning, count_transitions
from msm_revfix import RiemannianReversibleMSM as MSM
from tests.references import assert_reversible, dense, metropolis, normalised, solve_qp

MODES = ["sliding", "sample", "sliding-effective", "effective"]


@pytest.mark.parametrize("solver", ["riemannian", "newton"])
@pytest.mark.parametrize("support", ["observed", "full"])
@pytest.mark.parametrize("weights", [None, "counts"])
def test_is_the_optimum_for_the_counts(dtrajs, solver, support, weights):
    msm = MSM(solver=solver, support=support, weights=weights).fit(dtrajs)
    C, pi = msm.count_matrix_, msm.stationary_distribution_
    c = C.sum(axis=1)
    flux = np.maximum(C + C.T, 1) / np.add.outer(c / pi, c / pi)
    W = (c * pi)[:, None] / flux
    np.fill_diagonal(W, c**2 / np.maximum(np.diag(C), 1))
    mask = C + C.T + np.eye(12) > 0 if support == "observed" else None
    expected = solve_qp(normalised(C), pi, mask, W if weights else None)
    np.testing.assert_allclose(msm.transition_matrix_, expected, atol=1e-6)
    np.testing.assert_allclose(pi @ normalised(C), pi, rtol=1e-12)
    assert_reversible(msm.transition_matrix_, pi)
    assert msm.converged_ and isinstance(msm.fetch_model(), MarkovStateModelCollection)


def test_every_form_of_counts_gives_the_same_model(dtrajs):
    expected = MSM(3).fit(dtrajs).transition_matrix_
    counter = TransitionCountEstimator(3, "sliding").fit([d.copy() for d in dtrajs])
    C = counter.fetch_model().count_matrix
    for counts in (C, C.astype(int).tolist(), C / 7, sparse.coo_matrix(C), counter):
        np.testing.assert_allclose(
            MSM(3).fit_from_counts(counts).transition_matrix_, expected, atol=1e-9
        )
    assert MSM().fit_fetch(counter.fetch_model()).lagtime == 3


def test_a_square_array_is_trajectories_and_not_counts():
    with pytest.warns(UserWarning, match="one a row"):
        assert MSM().fit(np.array([[0, 1, 0], [1, 1, 0], [0, 0, 1]])).count_matrix_.sum() == 6


def test_dropped_states_do_not_shift_the_labels():
    paths = [[3, 10, 40, 10, 10, 40, 40, 10, -1, 10], [7, 7, 7]]
    with pytest.warns(DroppedStatesWarning, match="33.3%") as caught:
        msm = MSM().fit(paths)
    model = msm.fetch_model()
    assert caught[0].filename == __file__
    assert msm.state_symbols_.tolist() == [10, 40]
    assert model.populations() == pytest.approx({10: 0.5, 40: 0.5})
    assert msm.transform([3, 10, 40, -1, 7, 99]).tolist() == [-1, 0, 1, -1, -1, -1]
    assert model.indices([40, 3]).tolist() == [1]
    assert len(msm.solver_results_) == 2
    model.select(1)
    assert model.populations() == {7: 1}


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
@pytest.mark.parametrize("threshold", [0, 2, 3, "1/n"])
def test_connectivity_threshold_means_what_it_does_in_deeptime(threshold):
    C = np.array([[9, 5, 0, 0], [4, 9, 2, 0], [0, 2, 9, 0.1], [0, 0, 0.1, 9]])
    expected = TransitionCountModel(C).submodel_largest(connectivity_threshold=threshold)
    found = MSM(connectivity_threshold=threshold).fit_from_counts(C).state_symbols_
    assert found.tolist() == expected.state_symbols.tolist()


def test_stored_zeros_do_not_connect():
    C = sparse.csr_array(([90.0, 0.0, 1.0, 1.0], [0, 1, 0, 1], [0, 2, 4]))
    assert MSM().fit_from_counts(C).state_symbols_.tolist() == [0]
    assert C.nnz == 4


def test_a_prescribed_pi_is_kept(dtrajs, truth):
    msm = MSM(stationary_distribution_constraint=truth[1]).fit(dtrajs)
    C = msm.count_matrix_
    np.testing.assert_allclose(msm.stationary_distribution_, truth[1])
    expected = solve_qp(normalised(C), truth[1], C + C.T > 0)
    np.testing.assert_allclose(msm.transition_matrix_, expected, atol=1e-6)


def test_with_a_prescribed_pi_one_direction_connects():
    msm = MSM(stationary_distribution_constraint=[0.3, 0.3, 0.4], check_kinetics=False)
    assert msm.fit([0, 0, 1, 0, 1, 2]).state_symbols_.tolist() == [0, 1, 2]
    assert_reversible(msm.transition_matrix_, np.array([0.3, 0.3, 0.4]))


@pytest.mark.parametrize("mode", MODES)
def test_partial_fit_equals_one_fit(dtrajs, mode):
    msm = MSM(2, count_mode=mode)
    batches = [[np.array([0, 1, 1, 0, 0, 0, 1, 1])], dtrajs[:2], [[5]], dtrajs[2:5]]
    for batch in batches:
        msm.partial_fit(batch)
    whole = MSM(2, count_mode=mode).fit([path for batch in batches for path in batch])
    np.testing.assert_array_equal(msm.transition_matrix_, whole.transition_matrix_)
    np.testing.assert_allclose(
        msm.count_matrix_, dense(whole.fetch_model().count_model.count_matrix)
    )
    with pytest.raises(ValueError, match="start again"):
        msm.set_params(lagtime=3).partial_fit(dtrajs)


def test_sparse_and_dense_models_agree(dtrajs):
    one, other = (MSM(sparse=flag).fit_fetch(dtrajs) for flag in (True, False))
    assert one.sparse and not other.sparse
    np.testing.assert_array_equal(one.transition_matrix.toarray(), other.transition_matrix)
    np.testing.assert_allclose(one.timescales(3), other.timescales(3))


@pytest.mark.parametrize("solver", ["riemannian", "newton"])
def test_a_large_sparse_chain_never_becomes_dense(solver):
    counts = metropolis(np.zeros((150, 120)))[0] * 1e4
    counts.data = np.random.default_rng(0).poisson(counts.data) + 1.0
    MSM(solver=solver).fit_from_counts(counts)  # compiles
    tracemalloc.start()
    times = MSM(solver=solver).fit_from_counts(counts).fetch_model().timescales(2)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 18_000**2  # an eighth of the dense matrix
    assert held < counts.data.nbytes  # nothing large waits for the garbage collector
    exact = -1 / np.log(1 - 0.4 * (1 - np.cos(np.pi / np.array([150, 120]))))
    np.testing.assert_allclose(times, exact, rtol=0.3)


def test_many_sets_come_largest_first():
    C = sparse.block_diag([np.ones((2, 2))] * 2000 + [np.arange(1, 10).reshape(3, 3)])
    with pytest.warns(DroppedStatesWarning):
        model = MSM().fit_from_counts(C).fetch_model()
    assert model.n_connected_msms == 2001
    assert model.state_symbols().tolist() == [4000, 4001, 4002]


def test_stopping_early_warns(dtrajs):
    with pytest.warns(ConvergenceWarning):
        msm = MSM(support="full", max_iter=1, check_kinetics=False).fit(dtrajs)
    assert not msm.converged_
    assert_reversible(msm.transition_matrix_, msm.stationary_distribution_)


def test_a_fit_prints_and_warns_nothing(dtrajs, capfd):
    with warnings.catch_warnings(action="error"):
        model = MSM().fit_fetch(dtrajs)
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal(
        model.count_model.count_matrix, count_transitions(dtrajs, 1).toarray()
    )


@pytest.mark.parametrize(
    ("params", "given", "cause"),
    [
        ({"lagtime": 9}, [0, 1, 0], "longest trajectory"),
        ({}, [0, -1, 0], "no counts"),
        ({}, [0, 1, 2], "ever returned to"),
        ({"count_mode": "all"}, [0, 1, 0], "count_mode"),
        ({"weights": np.ones((2, 2))}, [0, 1, 0], "weights"),
        ({"stationary_distribution_constraint": [1.0]}, [0, 1, 0], "has 1 entries"),
        ({"stationary_distribution_constraint": [1, 0]}, [0, 1, 0], "zero for label 1"),
        ({"stationary_distribution_constraint": [2, -1]}, [0, 1, 0], r"in \[0, 1\]"),
        ({"support": "full"}, np.tile(np.arange(30_000), 2), "limited to 5,000"),
        ({"sparse": False}, np.tile(np.arange(30_000), 2), "limited to 20,000"),
    ],
)
def test_bad_input_names_its_cause(params, given, cause):
    with pytest.raises(ValueError, match=cause):
        MSM(**params).fit(given)
