import numpy as np
import pytest

import msm_revfix as mr


@pytest.fixture(scope="module")
def model(model_of):
    """Labels 10, 13 and 16, with populations 0.1, 0.3 and 0.6."""
    return model_of(np.array([[8, 1, 1], [1, 28, 1], [1, 1, 58]]))


def test_frames_come_by_equilibrium_weight_and_not_by_visits(model):
    dtrajs = [np.array([10] * 7 + [-1, 13]), np.array([], int), np.array([16, 99, 10, 13])]
    found = mr.sample_frames(model, dtrajs, {"low": [10, 13], "high": 16}, 20000, random_state=0)
    pairs, counts = np.unique(found["low"], axis=0, return_counts=True)
    assert pairs.tolist() == [[0, k] for k in (*range(7), 8)] + [[2, 2], [2, 3]]
    expected = [0.25 / 8] * 7 + [0.375, 0.25 / 8, 0.375]
    np.testing.assert_allclose(counts / 20000, expected, rtol=0.12)
    assert found[1].tolist() == [[2, 0]] * 20000


def test_frames_of_a_long_run_lie_in_their_set(model):
    labels = np.random.default_rng(0).choice([10, 13, 16], 600_000)
    sets = mr.metastable_sets(model, 2)
    found = mr.sample_frames(model, labels, sets, 50, frame_time="2 ps", random_state=1)
    for k, pairs in enumerate(found):
        assert pairs.shape == (50, 2) and np.isin(labels[pairs[:, 1]], sets[k]).all()
        np.testing.assert_array_equal(labels[pairs[:, 1]], found.labels[k])
        assert pairs[:, 1].min() < 100_000 and pairs[:, 1].max() > 500_000
    np.testing.assert_array_equal(mr.sample_frames(model, labels, sets, 50, random_state=1), found)
    assert "time (ps)" in str(found) and len(found.plot().lines) == 2


def test_a_set_that_the_runs_miss_is_reported(model):
    found = mr.sample_frames(model, [10, 10], [[10], [13]], 3)
    assert found[1].shape == (0, 2) and "0.0% of the population of set 1" in str(found)
    with pytest.raises(ValueError, match="No frame"):
        mr.sample_frames(model, [0, 1], [[10], [13]], 3)
