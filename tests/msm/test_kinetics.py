import warnings

import numpy as np
import pytest
from scipy.linalg import block_diag

from msm_revfix import KineticsWarning, count_transitions, stationary_distribution
from msm_revfix import RiemannianReversibleMSM as MSM
from tests.references import slowest_timescales

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")


@pytest.mark.parametrize("known_pi", [False, True])
def test_the_warning_and_its_cure(blocks, known_pi):
    truth, path = blocks
    pi = stationary_distribution(truth) if known_pi else None
    with pytest.warns(KineticsWarning, match="weights='counts'") as caught:
        wrong = MSM(weights=None, stationary_distribution_constraint=pi).fit_fetch(path)
    wrong = wrong.timescales(1)[0]
    cured = MSM(weights="counts", stationary_distribution_constraint=pi).fit_fetch(path)
    exact = slowest_timescales(truth)[0]
    assert wrong < 0.7 * exact
    assert cured.timescales(1)[0] == pytest.approx(exact, rel=0.25)
    assert f"{wrong:.3g} frames, against" in str(caught[0].message)


def test_full_support_is_named_as_the_cause(blocks):
    with pytest.warns(KineticsWarning, match="support='observed'"):
        MSM(support="full", weights=None).fit(blocks[1])


@pytest.mark.parametrize("solver", ["riemannian", "newton"])
def test_an_optimum_that_falls_apart(solver):
    counts = np.array([[0, 1000, 0, 0], [999, 0, 1, 0], [0, 1, 0, 999], [0, 0, 1000, 0]])
    pi = [0.3, 0.2, 0.2, 0.3]
    with pytest.warns(KineticsWarning, match="2 disconnected pieces"):
        msm = MSM(solver=solver, stationary_distribution_constraint=pi).fit_from_counts(counts)
    assert msm.transition_matrix_[1, 2] < 1e-9


def test_the_check_can_be_turned_off(blocks):
    with warnings.catch_warnings(record=True, action="always") as caught:
        MSM(check_kinetics=False).fit(blocks[1])
    assert not caught


def test_auto_keeps_the_papers_optimum_where_that_is_good(dtrajs):
    msm = MSM().fit(dtrajs)
    assert msm.weights == "auto" and msm.weights_ is msm.fetch_model().settings["weights"] is None
    paper = MSM(weights=None).fit(dtrajs).transition_matrix_
    np.testing.assert_array_equal(msm.transition_matrix_, paper)


@pytest.mark.parametrize("known_pi", [False, True])
def test_auto_takes_count_weights_for_a_rare_transition(blocks, known_pi):
    truth, path = blocks
    options = (
        {"stationary_distribution_constraint": stationary_distribution(truth)} if known_pi else {}
    )
    msm = MSM(**options).fit(path)
    assert msm.weights_ == msm.fetch_model().settings["weights"] == "counts"
    weighted = MSM(weights="counts", **options).fit(path).transition_matrix_
    np.testing.assert_array_equal(msm.transition_matrix_, weighted)
    assert MSM(check_kinetics=False, **options).fit(path).weights_ is None


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
@pytest.mark.parametrize(("share", "chosen"), [(0.02, "counts"), (0.005, None)])
def test_auto_judges_every_set_with_a_hundredth_of_the_frames(blocks, share, chosen):
    rare = count_transitions(blocks[1], 1).toarray()
    balanced = np.full((30, 30), rare.sum() * (1 / share - 1) / 900)
    assert MSM().fit_from_counts(block_diag(balanced, rare)).weights_ == chosen


def test_auto_judges_the_second_timescale_too(blocks):
    rare = count_transitions(blocks[1], 1).toarray()
    counts = block_diag(rare, [[1e11, 1e5], [1e5, 1e11]])  # a slower process, and a balanced one
    counts[0, 20] = counts[20, 0] = 1e3
    paper = MSM(weights=None).fit_from_counts(counts).fetch_model().timescales(2)
    msm = MSM().fit_from_counts(counts)
    found = msm.fetch_model().timescales(2)
    assert msm.weights_ == "counts"
    assert paper[0] == pytest.approx(found[0], rel=0.04) and paper[1] < 0.8 * found[1]
