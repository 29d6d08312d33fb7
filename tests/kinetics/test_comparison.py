import numpy as np
import pytest
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy import sparse

import msm_revfix as mr
from msm_revfix.core.units import FrameTime
from msm_revfix.kinetics.sections.against_mle import compare_model
from msm_revfix.msm import maximum_likelihood
from tests.references import normalised

FRAMES = FrameTime.parse(None)


@pytest.mark.parametrize("prescribed", [False, True])
def test_a_cut_off_mle_is_finished_and_says_so(dtrajs, truth, prescribed):
    params = {"stationary_distribution_constraint": truth[1] if prescribed else None}
    result = mr.compare_with_mle(dtrajs, 2, mle_max_iter=1, **params)
    exact = MaximumLikelihoodMSM(lagtime=2, maxerr=1e-14, **params)
    exact = exact.fit_fetch([path.copy() for path in dtrajs])
    assert result.mle.status == "converged" and result.mle_cut_off == 1
    assert abs(result.mle.transition_matrix - exact.transition_matrix).max() < 1e-9
    assert "Newton solver finished it" in " ".join(str(result).split())
    assert mr.compare_with_mle(dtrajs, 2, **params).mle_cut_off is None


def test_the_reports_budget_follows_the_size_of_the_counts(dtrajs, monkeypatch):
    model = mr.RiemannianReversibleMSM(2).fit_fetch(dtrajs)
    entries = sparse.csr_array(model.count_model.count_matrix).nnz + 2 * model.n_states
    assert compare_model(model, 2, FRAMES, 1.5).mle_cut_off is None
    monkeypatch.setattr(maximum_likelihood, "_BRIEF_WORK", 7 * entries)
    result = compare_model(model, 2, FRAMES, 1.5)
    assert result.mle_cut_off == 7 and result.nearest.seconds == 1.5
    np.testing.assert_allclose(result.nearest.timescales, model.timescales(2))


def test_a_negative_eigenvalue_is_no_slow_process():
    counts = 1e4 * np.kron([[0.9, 0.1], [0.1, 0.9]], [[0.01, 0.99], [0.99, 0.01]])
    result = mr.compare_with_mle(TransitionCountModel(counts), n_timescales=2)
    for fit in (result.nearest, result.mle):
        np.testing.assert_allclose(fit.timescales, [-1 / np.log(0.8), 0])


def test_the_table_says_what_our_model_is(dtrajs):
    assert "nearest reversible" in str(mr.compare_with_mle(dtrajs, 2))
    shown = str(mr.compare_with_mle(dtrajs, 2, objective="likelihood", delay=4))
    assert "Newton MLE, delay 4" in shown and "nearest" not in shown


def test_the_shift_of_pi_is_from_the_counts_under_either_objective(dtrajs):
    result = mr.compare_with_mle(dtrajs, 2, objective="likelihood")
    chain = normalised(mr.count_transitions(dtrajs, 2).toarray())
    shift = abs(result.nearest.stationary_distribution - np.linalg.matrix_power(chain, 10**5)[0])
    assert result.nearest.pi_shift == pytest.approx(shift.sum() / 2, rel=1e-4)
    assert result.nearest.log_likelihood == pytest.approx(result.mle.log_likelihood, rel=1e-12)
