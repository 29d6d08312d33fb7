"""TICA's warning of too few frames for its features."""

import numpy as np
import pytest
from scipy.signal import lfilter

import msm_revfix as mr


def noise(n_frames, n_features, memory=0.0):
    white = np.random.default_rng(0).normal(size=(n_frames, n_features))
    return lfilter([1], [1, -memory], white, axis=0)


@pytest.mark.parametrize(("n_frames", "memory"), [(150, 0), (2000, 0.9)])
def test_noise_that_looks_slow_gets_a_warning(n_frames, memory):
    with pytest.warns(mr.InputWarning, match="too few frames for its features") as caught:
        tica = mr.TICAFeatures(5, None).fit(noise(n_frames, 100, memory))
    assert (caught[0].message.n_pairs, caught[0].message.n_features) == (n_frames - 5, 100)
    assert tica.eigenvalues_.max() > 0.8  # the truth is 0 and 0.59


@pytest.mark.filterwarnings("error")
def test_enough_frames_get_none_and_copies_of_a_feature_count_once():
    assert abs(mr.TICAFeatures(5).fit(noise(2000, 100)).eigenvalues_[0]) < 0.45
    assert abs(mr.TICAFeatures(5).fit(np.tile(noise(300, 10), 10)).eigenvalues_[0]) < 0.45
