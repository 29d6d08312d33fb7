import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM
from matplotlib.figure import Figure

import msm_revfix as mr
from tests.references import normalised, slowest_timescales


def test_comparison_reports_both_fits(dtrajs):
    result = mr.compare_with_mle(dtrajs, 2, frame_time="0.5 ns")
    mle = MaximumLikelihoodMSM(lagtime=2).fit_fetch([path.copy() for path in dtrajs])
    C, P = mle.count_model.count_matrix, mle.transition_matrix
    np.testing.assert_allclose(result.mle.timescales, mle.timescales(3) / 2, rtol=1e-5)
    assert result.mle.log_likelihood == pytest.approx(np.sum(C[C > 0] * np.log(P[C > 0])))
    assert result.mle.distance == pytest.approx(np.linalg.norm(P - normalised(C)), rel=1e-4)
    assert result.mle.log_likelihood > result.nearest.log_likelihood
    assert result.nearest.pi_shift == 0 < result.mle.pi_shift


def test_comparison_says_when_the_mle_fails(dtrajs, monkeypatch):
    assert "not converged" in str(mr.compare_with_mle(dtrajs, 1, mle_max_iter=2))

    def broken(*arguments):
        raise RuntimeError("no estimate")

    monkeypatch.setattr("deeptime.markov.msm.MaximumLikelihoodMSM.fit_fetch", broken)
    assert "The MLE failed: no estimate" in str(mr.compare_with_mle(dtrajs, 1))


def test_the_scan_has_converged_and_goes_on_past_a_bad_lag(dtrajs, truth):
    with pytest.warns(UserWarning, match="Lag 9000: not fitted"):
        scan = mr.implied_timescales(dtrajs, [4, 9000, 1], frame_time=(2, "ps"), n_samples=20)
    assert scan.times.tolist() == [2, 8, 18_000]
    np.testing.assert_allclose(scan.timescales[:2, 0], 2 * slowest_timescales(truth[0])[0], 0.1)
    assert np.isnan(scan.timescales[2]).all()
    assert np.all(scan.low[:2, 0] < scan.high[:2, 0])


def test_the_scan_is_the_same_in_parallel(dtrajs):
    one, two = (
        mr.implied_timescales(dtrajs, [1, 2], n_samples=5, random_state=0, n_jobs=n) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.high, two.high)


def test_chapman_kolmogorov_passes_a_chain_and_fails_a_bad_lumping(dtrajs):
    good = mr.chapman_kolmogorov(dtrajs, 2)
    models = [mr.RiemannianReversibleMSM(k).fit_fetch(dtrajs) for k in good.lagtimes]
    P = np.linalg.matrix_power(models[0].transition_matrix, 5)
    start = normalised(good.memberships.T * models[0].stationary_distribution)
    np.testing.assert_allclose(good.predicted[-1], start @ P @ good.memberships, atol=1e-10)
    refitted = [start @ model.transition_matrix @ good.memberships for model in models]
    np.testing.assert_allclose(good.estimated, refitted, atol=1e-3)
    assert good.max_deviation < 0.01
    assert mr.chapman_kolmogorov([path // 9 for path in dtrajs], 1).max_deviation > 0.1


@pytest.mark.parametrize("delay", [0, 5])
def test_chapman_kolmogorov_is_the_test_of_a_study(hidden, delay):
    runs, options = hidden.runs[:1000], {"delay": delay, "n_samples": 10, "random_state": 0}
    own = mr.run_study(runs, 2, n_sets=2, **options).ck_test
    test = mr.chapman_kolmogorov(runs, 2, n_multiples=own.lagtimes[-1] // 2, **options)
    shared = np.isin(test.lagtimes, own.lagtimes)
    for name in ("predicted", "estimated", "low", "high"):
        np.testing.assert_allclose(getattr(test, name)[shared], getattr(own, name))


def test_chapman_kolmogorov_names_the_lags_that_the_runs_are_too_short_for(dtrajs):
    with pytest.warns(UserWarning, match="too short for an estimate at these lags: 20, 25"):
        test = mr.chapman_kolmogorov(list(dtrajs[0].reshape(-1, 20)), 5, n_samples=10)
    assert np.isnan(test.estimated[3:]).all() and np.isfinite(test.low[:3]).all()


def test_free_energies_by_label():
    msm = mr.RiemannianReversibleMSM().fit([4, 4, 4, 9, 4])
    assert mr.free_energies(msm).labels.tolist() == [4, 9]
    np.testing.assert_allclose(mr.free_energies(msm).values, [0, np.log(3)])
    found = mr.free_energies(msm, temperature=300, unit="kcal/mol")
    assert found.values[1] == pytest.approx(0.596161 * np.log(3), rel=1e-5)


@pytest.mark.parametrize(
    "check",
    [
        lambda data, **time: mr.compare_with_mle(data, 1, **time),
        lambda data, **time: mr.implied_timescales(data, [1, 2], **time),
        lambda data, **time: mr.chapman_kolmogorov(data, 1, **time),
        lambda data, **time: mr.bootstrap(data, 1, n_samples=5, **time),
    ],
)
def test_the_unit_reaches_tables_and_plots(dtrajs, check):
    result, ax = check(dtrajs, frame_time="2 p$<b>s"), Figure().subplots()
    assert "(p$<b>s)" in str(result) and "<b>" not in result._repr_html_()
    assert result.plot(ax) is ax and ax.lines
    assert r"(p\$<b>s)" in ax.get_xlabel() + ax.get_ylabel()
    ax.figure.draw_without_rendering()


def test_the_scan_suggests_a_lag_and_shows_no_correction_that_was_never_made(dtrajs):
    scan = mr.implied_timescales(dtrajs, [1, 2, 4, 8], delay="auto", n_timescales=1)
    found = scan.to_dict()
    assert found["suggested_lag"] == 1 and found["delays"] == [0] * 4
    assert found["plain"]["value"] == found["timescales"] and found["low"] == [[None]] * 4
    assert "orrected" not in str(scan)


@pytest.mark.parametrize(
    ("lags", "options", "message"),
    [
        ([], {}, "at least one lag"),
        ([9000], {}, "No lag could be fitted"),
        ([1], {"confidence": 95}, "such as 0.95"),
    ],
)
def test_a_scan_that_cannot_be_made_says_why(dtrajs, lags, options, message):
    with pytest.raises(ValueError, match=message):
        mr.implied_timescales(dtrajs, lags, **options)


def test_one_whole_run_is_tested_without_error_bars(dtrajs):
    test = mr.chapman_kolmogorov(dtrajs[0], 1, n_multiples="auto", n_samples=20, block_length=None)
    assert np.isnan(test.low).all() and set(test.methods) == {None} and test.max_deviation < 0.1


def test_the_comparison_says_that_the_likelihood_objective_is_the_same_mle(dtrajs):
    both = mr.compare_with_mle(dtrajs, 2, objective="likelihood")
    assert both.nearest.log_likelihood == pytest.approx(both.mle.log_likelihood)
    assert "the same MLE" in str(both) and "log-likelihood" in str(both.mle)


def test_a_frame_time_needs_its_unit(dtrajs):
    with pytest.raises(ValueError, match="number and a unit"):
        mr.implied_timescales(dtrajs, [1], frame_time=2)
