"""Projected error bars, against refits of the same resamples and against known truth."""

import numpy as np
import pytest

import msm_revfix as mr
from tests.references import slowest_timescales, walk

SETS = [range(3), range(9, 12)]
OPTIONS = {"n_samples": 30, "random_state": 0, "solver": "newton", "weights": "counts"}


def assert_alike(fast, slow, tolerance=0.3):
    """The same resamples move both the same way, to within a part of their spread."""
    np.testing.assert_allclose(fast.value, slow.value)
    spread = slow.samples.std(axis=0)
    assert np.all(spread > 0) and np.all(
        (fast.samples - slow.samples).std(axis=0) < tolerance * spread
    )


@pytest.mark.parametrize("mode", ["sliding", "sample", "effective"])
@pytest.mark.parametrize("objective", ["frobenius", "likelihood"])
def test_it_is_the_refit_to_first_order(dtrajs, mode, objective):
    options = OPTIONS | {"count_mode": mode, "objective": objective, "n_timescales": 2}
    fast, slow = (
        mr.bootstrap(dtrajs, 2, sets=SETS, method=m, **options) for m in ("auto", "refit")
    )
    assert (fast.method, slow.method) == ("projected", "refit")
    for name in ("timescales", "populations", "set_populations"):
        assert_alike(getattr(fast, name), getattr(slow, name))
    assert_alike(*(result.passage_times.part([0, 1], [1, 0]) for result in (fast, slow)))


def test_under_a_prescribed_pi(dtrajs, truth):
    options = OPTIONS | {"stationary_distribution_constraint": truth[1], "sets": SETS}
    fast, slow = (mr.bootstrap(dtrajs, 1, method=m, **options) for m in ("projected", "refit"))
    assert_alike(fast.timescales.part(0), slow.timescales.part(0), 0.4)
    assert_alike(fast.passage_times.part(0, 1), slow.passage_times.part(0, 1), 0.4)
    np.testing.assert_allclose(fast.populations.low, truth[1])


@pytest.mark.parametrize("delay", [0, 5])
def test_on_short_runs_out_of_equilibrium(hidden, delay):
    options = OPTIONS | {"delay": delay, "n_slow": 1}
    runs, methods = hidden.runs[:1000], ("projected", "refit")
    fast, slow = (mr.bootstrap(runs, 5, sets=[[0], [3]], method=m, **options) for m in methods)
    assert_alike(fast.timescales.part(0), slow.timescales.part(0))
    assert_alike(fast.populations, slow.populations)
    assert_alike(fast.passage_times.part(0, 1), slow.passage_times.part(0, 1))
    assert (fast.timescales.low[0] < hidden.slowest < fast.timescales.high[0]) == bool(delay)


def test_intervals_cover_the_truth_with_ten_slow_events(truth):
    exact, hits = slowest_timescales(truth[0])[0], 0
    for seed in range(60):
        path = walk(truth[0], int(20 * exact), seed)
        times = mr.bootstrap(
            path, 1, n_samples=100, method="projected", random_state=seed
        ).timescales
        hits += times.low[0] < exact < times.high[0]
    assert hits >= 52


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_auto_refits_where_projection_would_mislead(dtrajs, blocks):
    once = np.repeat([0, 2, 0], 2000) + np.random.default_rng(0).integers(2, size=6000)
    assert mr.bootstrap(once, 1, n_samples=5).method == "refit"
    assert mr.implied_timescales(once, [1, 2], n_samples=5).methods == ["refit"] * 2
    assert mr.bootstrap(dtrajs, 1, n_samples=5, statistic=lambda m: m.n_states).method == "refit"
    assert mr.bootstrap(blocks[1], 1, n_samples=2, weights=None).method == "refit"
    assert mr.bootstrap(blocks[1], 1, n_samples=2).method == "projected"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["projected", "refit"])
def test_a_single_visit_leaves_its_lifetime_open(method):
    path = np.random.default_rng(0).integers(3, size=40_000)
    path[500:600] = 3
    times = mr.bootstrap(path, 1, method=method, n_samples=40, random_state=0).timescales
    # One wait in twenty is shorter than a twentieth of the mean.
    assert times.high[0] == pytest.approx(-100 / np.log(0.95), rel=0.05)


def test_a_method_that_cannot_work_is_refused(dtrajs):
    with pytest.raises(ValueError, match="statistic needs a model"):
        mr.bootstrap(dtrajs, 1, method="projected", statistic=lambda m: m.n_states)
    with pytest.raises(ValueError, match="method must be one of"):
        mr.implied_timescales(dtrajs, [1], method="fast")


def test_one_choice_of_weights_holds_for_a_whole_scan(blocks):
    path, lags = blocks[1], [1, 200]
    assert [mr.RiemannianReversibleMSM(k).fit(path).weights_ for k in lags] == ["counts", None]
    scan, weighted = (mr.implied_timescales(path, lags, weights=w) for w in ("auto", "counts"))
    assert scan.weights == "counts"
    np.testing.assert_allclose(scan.timescales, weighted.timescales, rtol=1e-6)


def test_a_scan_with_a_delay_has_both_curves(hidden):
    scan = mr.implied_timescales(hidden.runs, [2, 5], delay=5, n_timescales=1, n_samples=20)
    for delay, found in ((0, scan.plain.value), (5, scan.timescales)):
        models = [mr.RiemannianReversibleMSM(k, delay=delay).fit_fetch(hidden.runs) for k in (2, 5)]
        np.testing.assert_allclose(found, [model.timescales(1) for model in models], rtol=1e-6)
    assert "t1 corrected" in str(scan)
    assert [line.get_label() for line in scan.plot().lines] == ["t1", "t1, delay 5 frames"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["projected", "refit"])
def test_a_single_visit_leaves_passage_times_and_populations_open(method):
    path = np.random.default_rng(0).integers(3, size=40_000)
    path[500:600] = 3
    found = mr.bootstrap(
        path, 1, sets=[[0, 1, 2], [3]], method=method, n_samples=40, random_state=0
    )
    assert found.passage_times.high[0, 1] == np.inf
    assert found.passage_times.high[1, 0] == pytest.approx(-100 / np.log(0.95), rel=0.05)
    assert found.set_populations.high[1] > 15 * found.set_populations.value[1]


def test_a_resample_corrects_what_all_the_data_corrected(hidden):
    options = OPTIONS | {"delay": 5, "n_timescales": 1}
    fast, slow = (
        mr.bootstrap(hidden.runs[:40], 2, method=m, **options) for m in ("projected", "refit")
    )
    assert fast.model.delay_correction.corrected[0]
    np.testing.assert_allclose(
        1 / slow.timescales.samples, 1 / fast.timescales.samples, atol=0.2 / hidden.slowest
    )
