import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

import msm_revfix as mr
from msm_revfix.states import kmeans


@pytest.mark.parametrize("least_work", [0, np.inf], ids=["compiled start", "library start"])
@pytest.mark.parametrize(
    ("n", "width", "n_states"),
    [(5000, 1, 20), (8000, 3, 60), (3000, 30, 10), (900, 2, 120), (50, 2, 1)],
)
def test_the_centres_are_scikit_learns(monkeypatch, least_work, n, width, n_states):
    monkeypatch.setattr(kmeans, "_LEAST_WORK", least_work)
    rng = np.random.default_rng(n)
    frames = rng.normal(size=(n, width)) + 4 * rng.integers(3, size=(n, 1))
    ours = kmeans.lloyd(frames, kmeans.first_centres(frames, n_states, 7))
    theirs = KMeans(n_states, n_init=1, random_state=7).fit(frames)
    np.testing.assert_allclose(ours, theirs.cluster_centers_, atol=1e-10)


def test_labels_are_right_far_from_the_origin():
    frames = 1e9 + np.random.default_rng(0).normal(size=(2000, 2))
    states = mr.KMeansStates(20, random_state=0).fit(frames)
    expected = cdist(frames, states.cluster_centers_).argmin(axis=1)
    np.testing.assert_array_equal(states.transform(frames), expected)


def test_fewer_distinct_frames_than_states():
    frames = np.tile([0.0, 1.0, 5.0], 20)
    with pytest.warns(ConvergenceWarning, match="distinct clusters"):
        labels = mr.KMeansStates(5, random_state=0).fit_transform(frames)
    assert len(set(labels)) == len(set(zip(labels, frames, strict=True))) == 3
