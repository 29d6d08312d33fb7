"""Core sets, arrays that may mean something else, submodels, and labels that lie far apart."""

import tracemalloc

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM

import msm_revfix as mr
from msm_revfix import RiemannianReversibleMSM as MSM
from tests.references import dense, slowest_timescales

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CORES = np.array([0, 0, 1, 1, -1, -1, -1, -1, 2, 2, 3, 3])


def test_last_gives_a_frame_the_last_state_visited_in_its_own_run():
    msm = MSM(unassigned="last").fit([[-1, 0, -1, -1, 1, -1, 0], [-1, -1, 1, 1]])
    assert msm.count_matrix_.tolist() == [[2, 1], [1, 2]]
    assert msm.fetch_model().count_model.state_histogram.tolist() == [4, 4]


def test_core_sets_are_right_with_last_and_warned_of_without(dtrajs, truth):
    cores, exact = [CORES[path] for path in dtrajs], slowest_timescales(truth[0])[0]
    with pytest.warns(mr.KineticsWarning, match="unassigned='last'"):
        assert MSM(2).fit_fetch(cores).timescales(1)[0] > 2 * exact
    msm = MSM(2, unassigned="last").fit(cores)
    assert msm.fetch_model().timescales(1)[0] == pytest.approx(exact, rel=0.15)
    scan = mr.implied_timescales(cores, [2], n_timescales=1, unassigned="last")
    assert scan.timescales[0] == pytest.approx(msm.fetch_model().timescales(1))
    parts = MSM(2, unassigned="last").partial_fit(cores[:5]).partial_fit(cores[5:])
    np.testing.assert_array_equal(parts.transition_matrix_, msm.transition_matrix_)


def test_frames_missing_at_random_give_no_warning(dtrajs, truth):
    rng = np.random.default_rng(0)
    holed = [np.where(rng.random(len(path)) < 0.4, -1, path) for path in dtrajs]
    found = MSM().fit_fetch(holed).timescales(1)
    assert found == pytest.approx(slowest_timescales(truth[0]), rel=0.15)


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
def test_an_array_that_may_mean_something_else_gets_a_warning(dtrajs):
    with pytest.warns(UserWarning, match="fit_from_counts") as caught:
        MSM().fit(np.array([[90, 10], [10, 90]]))
    assert caught[0].filename == __file__
    for n_columns in (2, 12):
        columns = np.column_stack([path[:4000] for path in dtrajs[:n_columns]])
        with pytest.warns(UserWarning, match="transpose"):
            mr.count_transitions(columns, 1)
        assert mr.count_transitions(columns.T, 1).sum() == 3999 * n_columns
    assert mr.count_transitions(dtrajs[0].reshape(-1, 20), 1).sum() == 200 * 19


def test_a_submodel_keeps_its_full_counts(tmp_path):
    path = np.array([0, 1, 0, 1, 0, 2, 2, 2, 2, 2])
    counts = TransitionCountEstimator(1, "sliding").fit_fetch(path).submodel_largest()
    ours, theirs = MSM().fit_fetch(counts), MaximumLikelihoodMSM().fit_fetch(counts)
    mr.save(ours, tmp_path / "model")
    for model in (ours, mr.load(tmp_path / "model")):
        assert model.n_connected_msms == 1 and model.count_fraction == theirs.count_fraction
        for name in ("count_matrix_full", "state_histogram_full"):
            np.testing.assert_array_equal(
                dense(getattr(model.count_model, name)), getattr(theirs.count_model, name)
            )


def test_memory_follows_the_visited_states_and_not_the_largest_label(dtrajs, tmp_path):
    labels = np.arange(12) * 900_000

    def work(paths):
        model = MSM(2, delay=2).fit_fetch(paths)
        mr.save(model, tmp_path / "model")
        bars = mr.bootstrap(paths, 2, n_samples=5, sets=2, method="refit", random_state=0)
        return mr.load(tmp_path / "model"), bars

    expected, expected_bars = work(dtrajs)
    spread = [labels[path] for path in dtrajs]
    tracemalloc.start()
    model, bars = work(spread)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < labels[-1]  # less than a byte a label
    assert model.state_symbols().tolist() == labels.tolist()
    np.testing.assert_array_equal(model.transition_matrix, expected.transition_matrix)
    np.testing.assert_array_equal(bars.passage_times.high, expected_bars.passage_times.high)
    assert model.count_model.count_matrix_full.shape == (labels[-1] + 1,) * 2


def test_reversible_may_be_given_but_only_as_true(dtrajs):
    assert MSM(reversible=True).fit(dtrajs).converged_
    with pytest.raises(ValueError, match=r"MaximumLikelihoodMSM\(reversible=False\)"):
        MSM(reversible=False).fit(dtrajs)


@pytest.mark.parametrize("known_pi", [False, True])
def test_the_likelihood_objective_is_deeptimes_estimate(dtrajs, truth, known_pi):
    options = {"stationary_distribution_constraint": truth[1] if known_pi else None, "lagtime": 2}
    msm = MSM(objective="likelihood", **options).fit(dtrajs)
    peer = MaximumLikelihoodMSM(maxerr=1e-14, **options).fit_fetch([d.copy() for d in dtrajs])
    np.testing.assert_allclose(msm.transition_matrix_, peer.transition_matrix, atol=1e-9)
    np.testing.assert_allclose(msm.stationary_distribution_, peer.stationary_distribution)
    assert msm.converged_ and msm.weights_ is None


def test_cores_that_fall_apart_are_warned_of():
    path = np.tile([0, 1] * 20 + [-1] * 3 + [2, 3] * 20 + [-1] * 3, 3)
    with (
        pytest.warns(mr.DroppedStatesWarning),
        pytest.warns(mr.KineticsWarning, match="falls apart.*unassigned='last'"),
    ):
        MSM().fit(path)
    assert MSM(unassigned="last").fit_transform(path)[39:44].tolist() == [1, 1, 1, 1, 2]
