import numpy as np
import pytest
from scipy import stats

import msm_revfix as mr
from tests.references import walk


def test_a_path_counted_by_eye():
    found = mr.count_passages(
        [[1, 0, 0, 1, 2, 2, 1, 0, 1, 1, 2], [2, -1, 0]], 0, [2], frame_time="2 ps"
    )
    assert (found.n_forward, found.n_backward) == (2, 2)
    assert found.time == 2 * (3 + 3) / 2  # three frames from each first 0 to the next 2
    assert found.high == pytest.approx(2 * 6 / stats.gamma.ppf(0.025, 2))
    assert "passages back" in str(found)


def test_a_window_leaves_out_mislabelled_frames():
    path = walk(np.array([[0.999, 0.001], [0.002, 0.998]]), 600_000)
    noisy = path ^ (np.random.default_rng(0).random(len(path)) < 0.05)
    assert mr.count_passages(noisy, 0, 1).time < 30
    found = mr.count_passages(noisy, 0, 1, window=20)
    assert found.low < 1000 < found.high and found.high / found.low < 1.3


def test_short_runs_give_the_same_time_as_a_long_one():
    path = walk(np.array([[0.998, 0.002], [0.002, 0.998]]), 1_500_000)
    found = mr.count_passages(list(path.reshape(-1, 30)), 0, 1, window=12)
    assert found.time == pytest.approx(500, rel=0.1)


def test_without_a_passage_the_time_has_only_a_lower_end():
    found = mr.count_passages([0] * 101, 0, 1)
    assert found.time == found.high == np.inf and found.low == pytest.approx(100 / -np.log(0.025))


def test_ends_that_overlap_are_refused():
    with pytest.raises(ValueError, match="both hold the labels 1"):
        mr.count_passages([0, 1], [0, 1], 1)
