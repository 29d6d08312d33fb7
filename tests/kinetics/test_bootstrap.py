import numpy as np
import pytest

import msm_revfix as mr
from tests.references import slowest_timescales, walk


def left_to_right(model):
    return model.mfpt(model.indices(range(3)), model.indices(range(9, 12)))


@pytest.mark.parametrize("n_trajectories", [1, 12])
def test_the_spread_is_that_of_independent_runs(truth, n_trajectories):
    def run(seed):
        return np.split(walk(truth[0], 48_000, seed), n_trajectories)

    msm = mr.RiemannianReversibleMSM(solver="newton")
    spread = np.std([msm.fit_fetch(run(seed)).timescales(1)[0] for seed in range(60)])
    result = mr.bootstrap(run(0), 1, solver="newton", random_state=0)
    assert result.resampled == ("blocks" if n_trajectories == 1 else "trajectories")
    assert result.timescales.samples[:, 0].std() == pytest.approx(spread, rel=0.4)
    assert result.timescales.low[0] < slowest_timescales(truth[0])[0] < result.timescales.high[0]


@pytest.mark.parametrize("mode", ["sliding", "sample", "sliding-effective", "effective"])
def test_blocks_add_up_to_the_whole_counts(dtrajs, mode):
    data = [*dtrajs[:2], [3]]
    model = mr.bootstrap(data, 7, count_mode=mode, n_samples=2, block_length=500).model
    expected = mr.count_transitions(data, 7, count_mode=mode).toarray()
    np.testing.assert_allclose(model.count_model.count_matrix, expected)
    assert model.count_model.state_histogram.sum() == sum(map(len, data))


def test_any_number_of_jobs_gives_the_same_result(dtrajs, capsys):
    options = {"n_samples": 20, "statistic": left_to_right, "random_state": 3}
    serial = mr.bootstrap(dtrajs, 1, **options)
    parallel = mr.bootstrap(dtrajs, 1, n_jobs=2, progress=True, **options)
    for name in ("timescales", "populations", "statistic"):
        np.testing.assert_array_equal(
            getattr(serial, name).samples, getattr(parallel, name).samples
        )
    assert serial.statistic.value == left_to_right(serial.model)
    assert capsys.readouterr().out == ""


def test_resamples_that_lose_a_state(dtrajs):
    data = [*dtrajs, np.r_[dtrajs[0], 50, 50, 0]]
    with pytest.warns(mr.DroppedStatesWarning, match="failed"):
        result = mr.bootstrap(
            data, 1, statistic=lambda m: m.populations()[50], n_samples=40, random_state=0
        )
    lost = result.populations.samples[:, -1] == 0
    assert 5 < lost.sum() == result.n_incomplete == result.n_failed
    assert result.populations.low[-1] == 0 < result.statistic.low
    np.testing.assert_allclose(result.populations.samples.sum(axis=1), 1)


def test_the_table_has_the_sets_and_the_passage(dtrajs):
    ends = {"left": range(3), "right": range(9, 12)}
    options = {"sets": ends, "source": "left", "target": "right", "frame_time": "2 ps"}
    result = mr.bootstrap(dtrajs, 1, n_samples=10, random_state=0, **options)
    lines = [line.split() for line in str(result).splitlines()]
    of_sets, of_paths = (line for line in lines if line[:4] == ["left", "to", "right", "(ps)"])
    assert float(of_sets[4]) == pytest.approx(2 * left_to_right(result.model), rel=1e-3)
    assert of_paths == of_sets and "population of right" in str(result)
    assert "10 most populated of 12" in str(result) and "[1]" in str(result.set_populations)


def test_a_statistic_cannot_be_projected_and_must_keep_its_shape(dtrajs):
    with pytest.raises(ValueError, match="needs a model of each resample"):
        mr.bootstrap(dtrajs, 1, statistic=left_to_right, method="projected")
    data, options = [*dtrajs[:3], np.r_[dtrajs[0], 50, 50, 0]], {"n_samples": 10, "random_state": 0}
    with pytest.warns(mr.DroppedStatesWarning, match="failed"):
        result = mr.bootstrap(data, 1, statistic=lambda m: m.stationary_distribution, **options)
    lost = result.populations.samples[:, -1] == 0
    assert lost.any() and np.array_equal(np.isnan(result.statistic.samples).all(axis=1), lost)


def test_one_whole_trajectory_cannot_be_resampled(dtrajs):
    with pytest.raises(ValueError, match="only one trajectory"):
        mr.bootstrap(dtrajs[0], 1, block_length=None)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_way_out_that_one_run_holds_has_no_upper_limit():
    rng = np.random.default_rng(0)
    runs = [np.r_[rng.integers(0, 3, 300), rng.integers(3, 5, 50)] for _ in range(11)]
    runs.append(np.r_[rng.integers(3, 5, 50), rng.integers(0, 3, 300)])
    study = mr.run_study(runs, 1, n_sets=2, method="refit", n_samples=40)
    assert study.paths([3, 4], [0, 1, 2]).mfpt_high == np.inf
    rare = study.sets.assignment[3]
    assert study.sets.passage_times_high[rare, 1 - rare] == np.inf
