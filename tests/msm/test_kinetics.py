import warnings

import numpy as np
import pytest

from msm_revfix import KineticsWarning, stationary_distribution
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
