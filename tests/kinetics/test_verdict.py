"""Each threshold of the verdict, from just within and just beyond; and data that must not pass."""

from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.kinetics.lag_convergence import LagEvidence, LagFinding, SlowTimes, judge_lag
from msm_revfix.kinetics.sections.against_mle import AgainstMLE
from msm_revfix.kinetics.sections.chapman_kolmogorov import Prediction
from msm_revfix.kinetics.sections.coverage import Coverage, Trap
from msm_revfix.kinetics.sections.pathways import Pathways
from msm_revfix.kinetics.sections.timescales import Timescales

OWNERS = {"scan": Timescales, "finding": Timescales, "paths": Pathways, "by_lag": Pathways}
OWNERS |= {"test": Prediction, "comparison": AgainstMLE, "trap": Coverage, "data": Coverage}
OWNERS |= {"dropped_share": Coverage, "_resampled": Timescales}


def study_of(dtrajs, lag, **params):
    return mr.run_study(dtrajs, lag, n_samples=40, **{"delay": 0} | params)


def check(study, name, **measured):
    """The check of this name, had the study's sections measured something else."""
    context = study._context
    with ExitStack() as stack:
        for key, value in measured.items():
            stack.enter_context(patch.object(context[OWNERS[key]], key, value))
        return mr.Verdict._of([c for section in context.sections for c in section.checks()])[name]


def two_wells(n_frames, rate, rng):
    return np.cumsum(rng.random(n_frames) < rate) % 2


@pytest.fixture(scope="module")
def good(dtrajs):
    study = study_of(dtrajs, 2)
    assert study.verdict.level == "pass"
    return study


def slowest(study):
    return study.to_dict()["timescales"][0]


@pytest.mark.parametrize(
    ("factor", "level"), [(2.09, "pass"), (2.11, "caution"), (29, "caution"), (31, "fail")]
)
def test_sampling_judges_both_headline_intervals(good, factor, level):
    paths = replace(good.paths(), mfpt_high=good.paths().mfpt_low * factor)
    times = good._context[Timescales]._resampled
    assert check(good, "Sampling", paths=paths).level == level
    assert (
        check(good, "Sampling", _resampled=replace(times, low=times.high / factor)).level == level
    )


@pytest.mark.parametrize(
    ("share", "level"), [(0.049, "pass"), (0.051, "caution"), (0.249, "caution"), (0.251, "fail")]
)
def test_coverage(good, share, level):
    assert check(good, "Coverage", dropped_share=share).level == level


@pytest.mark.parametrize(("ratio", "level"), [(1.19, "pass"), (1.21, "caution")])
def test_kinetics(good, ratio, level):
    mle = replace(good.comparison.mle, timescales=np.full(3, slowest(good) / ratio))
    assert check(good, "Kinetics", comparison=replace(good.comparison, mle=mle)).level == level


@pytest.mark.parametrize("status", ["drifting", "short delay"])
@pytest.mark.parametrize(("change", "level"), [(0.49, "caution"), (0.51, "fail")])
def test_a_lag_that_has_not_converged(good, status, change, level):
    assert check(good, "Lag", finding=LagFinding(status, change, 8)).level == level


def evidence(time, error=0.0, automatic=None):
    def times(value):
        return SlowTimes(np.array([value]), np.array([[error]]))

    return LagEvidence(times(time), 0, times(automatic or time), 5 * bool(automatic))


@pytest.mark.parametrize(
    ("by_lag", "status"),
    [
        ({1: evidence(100), 2: evidence(109), 5: evidence(91)}, "converged"),
        ({1: evidence(100), 2: evidence(105), 5: evidence(111)}, "drifting"),
        ({1: evidence(100), 2: evidence(120, np.log(1.2) / 2.9)}, "converged"),
        ({1: evidence(100), 2: evidence(120, np.log(1.2) / 3.1)}, "drifting"),
        ({1: evidence(100), 2: evidence(129, 1)}, "converged"),
        ({1: evidence(100), 2: evidence(131, 1)}, "noisy"),
        ({1: evidence(100), 2: evidence(129, 1), 5: evidence(76, 1)}, "noisy"),
        ({1: evidence(100, automatic=109), 2: evidence(100)}, "converged"),
        ({1: evidence(100, automatic=111), 2: evidence(100)}, "short delay"),
        ({1: evidence(0.9), 2: evidence(0.9)}, "unresolved"),
        ({1: evidence(100), 2: None}, "untested"),
    ],
)
def test_the_rule_for_the_lag(by_lag, status):
    assert judge_lag(1, list(by_lag), by_lag.get).status == status


def with_leaving(test, low, high):
    """The test with intervals at these multiples of the predicted moves."""
    stays = np.eye(test.predicted.shape[1])
    ends = [stays + (test.predicted - stays) * factor for factor in (low, high)]
    return replace(test, low=np.minimum(*ends), high=np.maximum(*ends))


@pytest.mark.parametrize(
    ("low", "high", "level"),
    [
        (1.29, 1.5, "pass"),
        (1.31, 1.5, "caution"),
        (0.4, 0.51, "caution"),
        (0.4, 0.49, "fail"),
        (0.3, 1.19, "pass"),
        (0.3, 1.21, "caution"),  # it would miss a factor of two
    ],
)
def test_prediction_judges_errors_against_what_is_predicted(good, low, high, level):
    assert check(good, "Prediction", test=with_leaving(good.ck_test, low, high)).level == level


@pytest.mark.parametrize(("reach", "level"), [(0.021, "pass"), (0.019, "caution")])
def test_prediction_needs_some_reach(good, reach, level):
    test = replace(good.ck_test, lagtimes=np.array([0, reach * slowest(good)]))
    assert check(good, "Prediction", test=test).level == level


def test_what_was_not_tested_does_not_pass(good):
    assert good.ck_test.lagtimes[-1] == pytest.approx(slowest(good), rel=0.05)
    assert check(good, "Prediction", test=None).level == "caution"
    assert check(good, "Prediction", test=replace(good.ck_test, notes=["x"])).level == "caution"
    assert check(good, "Passage", paths=None).level == "caution"
    assert mr.run_study(good.dataset, 2, n_samples=0).verdict["Sampling"].level == "caution"


@pytest.mark.parametrize(
    ("ratio", "width", "level"),
    [(1.29, 1, "pass"), (1.31, 1, "caution"), (1 / 1.31, 1, "caution"), (1.5, 1.51, "pass")],
)
def test_the_counted_passage_time(good, ratio, width, level):
    time = 1 / good.paths().rate / ratio
    counted = replace(good.paths().counted, time=time, low=time / width, high=time * width)
    paths = replace(
        good.paths(), rate_low=good.paths().rate, rate_high=good.paths().rate, counted=counted
    )
    assert check(good, "Passage", paths=paths).level == level


@pytest.mark.parametrize(
    ("ratio", "level"),
    [(1.14, "pass"), (1.16, "caution"), (1 / 1.19, "pass"), (1 / 1.21, "caution")],
)
def test_a_passage_time_that_depends_on_the_lag(good, ratio, level):
    by_lag = good.timescales.timescales[:, 0] * np.where(good.timescales.lagtimes == 5, ratio, 1)
    assert check(good, "Passage", by_lag=by_lag).level == level


@pytest.mark.parametrize(
    ("stay", "timescale", "run_length", "level"),
    [
        (99, 1000, 1000, "pass"),
        (101, 1000, 1000, "caution"),
        (49, 1000, 100, "pass"),
        (51, 1000, 100, "caution"),
        (4, 10, 1000, "pass"),  # only two lags
        (5, 10, 1000, "caution"),
    ],
)
def test_a_trap_is_a_caution_if_runs_stay_long(good, stay, timescale, run_length, level):
    scan = replace(
        good.timescales, timescales=good.timescales.timescales * timescale / slowest(good)
    )
    data = mr.Dataset.from_states([np.zeros(run_length, int)] * 100)
    found = check(good, "Traps", trap=Trap(np.array([17]), stay), scan=scan, data=data)
    assert found.level == level and "state 17" in found.text


def test_a_large_change_within_its_noise_is_not_called_convergence(good):
    found = check(good, "Lag", finding=LagFinding("noisy", -0.97, 5))
    assert found.level == "caution" and "within its noise" in found.text


def test_a_timescale_that_vanishes_at_a_longer_lag_is_not_said_to_change():
    """Stays of about seven frames give a positive eigenvalue at lag 2, and a negative one at 5."""
    stays = np.random.default_rng(0).integers(7, 9, 2000)
    path = np.repeat(np.arange(len(stays)) % 2, stays)
    found = study_of(path, 2).verdict["Lag"]
    assert found.level != "pass" and "-100" not in found.text
    assert "At a lag of 5 frames" in found.text and "cannot be measured" in found.text


@pytest.mark.parametrize("status", ["drifting", "noisy"])
def test_a_vanished_timescale_is_named_whatever_its_noise(good, status):
    assert "cannot be measured" in check(good, "Lag", finding=LagFinding(status, -1.0, 5)).text
    assert "by -97.0%" in check(good, "Lag", finding=LagFinding(status, -0.97, 5)).text


def test_a_warning_about_the_data_is_a_caution(dtrajs):
    noise = np.random.default_rng(0).normal(size=(len(dtrajs[0]), 2))
    features = noise * [0.1, 1e-5] + np.outer(dtrajs[0], [1, 0])
    with pytest.warns(mr.InputWarning, match="times wider"):
        data = mr.Dataset.from_features(features, n_states=6, tica="none")
    verdict = study_of(data, 2).verdict
    assert verdict["Input"].text == data.warnings[0]
    assert verdict["Input"].level == "caution" and verdict.level != "pass"


def test_only_with_few_events_is_the_advice_to_sample(good):
    drifting, wide = LagFinding("drifting", 0.3, 4), replace(good.paths(), mfpt_high=np.inf)
    assert "longer lag" in check(good, "Lag", finding=drifting).text
    text = check(good, "Lag", finding=drifting, paths=wide).text
    assert "finer states" in text and "sample it more" not in text
    rare = replace(wide, counted=replace(wide.counted, n_forward=3))
    text = check(good, "Lag", finding=drifting, paths=rare).text
    assert "sample it more" in text and "longer lag" not in text


def test_a_trap_is_named_with_its_frames():
    rng = np.random.default_rng(0)
    runs = [two_wells(1000, 0.02, rng) for _ in range(40)]
    runs[0][400:], runs[1][900:], runs[2][-1] = rng.choice([5, 6], 600), 6, 9
    runs[3][:50] = 8  # a state that is only left is no trap
    study = study_of(runs, 1)
    found = study.verdict["Traps"]
    assert found.level == "caution" and "states 5, 6" in found.text and "700 frames" in found.text
    assert "1 other such place" in found.text


def test_rare_mislabelled_frames_fail_the_prediction_until_a_delay_cures_them():
    rng = np.random.default_rng(0)
    seen = two_wells(600_000, 5e-4, rng) ^ (rng.random(600_000) < 2e-3)
    plain = study_of(seen, 1).verdict
    assert plain["Prediction"].level == "fail" and "delay='auto'" in plain["Lag"].text
    assert plain["Passage"].level == "caution"
    cured = study_of(seen, 1, delay="auto")
    assert cured.verdict.level == "pass" and cured.paths().mfpt_low < 2000 < cured.paths().mfpt_high


def test_the_projected_test_has_the_closed_form_of_two_wells():
    path = two_wells(400_000, 0.01, np.random.default_rng(0))
    test = mr.chapman_kolmogorov(path, 2, n_multiples="auto", n_samples=40, random_state=0)
    exact = (1 + 0.98**test.lagtimes) / 2
    np.testing.assert_allclose(test.estimated[:, 0, 0], exact, atol=0.015)
    assert test.lagtimes[-1] == pytest.approx(50, abs=3) and test.largest_factor < 1.05


def test_a_verdict_is_a_collection_of_its_checks(good):
    verdict = good.verdict
    assert list(verdict) == verdict.checks and len(verdict) == len(verdict.checks) > 5
    assert "Lag" in verdict and verdict["Lag"] in verdict and "Other" not in verdict
