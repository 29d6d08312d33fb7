import numpy as np
import pytest
from deeptime.decomposition import TICA
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, KMeans
from sklearn.preprocessing import StandardScaler

import msm_revfix as mr
from msm_revfix.states.sample import FrameSample


@pytest.fixture(scope="module")
def clouds():
    rng = np.random.default_rng(0)
    return [rng.normal(0, 0.1, (n, 2)) + 5 * rng.integers(3, size=(n, 1)) for n in (300, 0, 77)]


def test_kmeans_finds_the_clouds(clouds):
    states = mr.KMeansStates(3, max_frames=100, random_state=0)
    labels = states.fit_transform(clouds)
    np.testing.assert_allclose(np.sort(states.cluster_centers_[:, 0]), [0, 5, 10], atol=0.1)
    for found, frames in zip(labels, clouds, strict=True):
        np.testing.assert_array_equal(found, cdist(frames, states.cluster_centers_).argmin(axis=1))
    np.testing.assert_array_equal(states.fit_transform(clouds)[0], labels[0])


def test_the_sample_is_bounded_uniform_and_independent_of_chunks():
    frames = np.arange(100_000.0)[:, None]
    whole, pieces = FrameSample(2000, 0), FrameSample(2000, 0)
    whole.add(0, [frames])
    pieces.add(0, np.array_split(frames, 37))
    np.testing.assert_array_equal(whole.frames, pieces.frames)
    np.testing.assert_allclose(np.histogram(whole.frames, 4)[0], 500, rtol=0.15)


def test_grid_labels():
    grid = mr.GridStates([2, 4], bounds=[(0, 1), (0, 4)], periodic=[False, True])
    frames = np.array([[0.1, 0.5], [0.9, 3.5], [0.9, 4.5], [0.1, -0.5], [1.0, 0], [1.1, 0]])
    assert grid.fit_transform([frames])[0].tolist() == [0, 7, 4, 3, 4, -1]
    assert grid.cluster_centers_[7].tolist() == [0.75, 3.5]
    assert mr.GridStates(2).fit([0.0, 1.0]).transform([-5.0, 0.6, 9.0]).tolist() == [0, 1, 1]


def test_tica_matches_deeptime():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, 3))
    data = [
        np.column_stack([lfilter([1], [1, -a], rng.normal(size=n)) for a in (0.99, 0.9, 0.3)])
        @ mixing
        for n in (40_000, 5000)
    ]
    ours, theirs = mr.TICAFeatures(5, 2).fit(data), TICA(5, dim=2).fit_fetch(data)
    np.testing.assert_allclose(ours.eigenvalues_, theirs.singular_values[:2], rtol=1e-8)
    np.testing.assert_allclose(
        np.abs(ours.transform(data)[1]), np.abs(theirs.transform(data[1])), atol=1e-3
    )


def test_adapter_on_a_transformer_leaves_the_input_alone(clouds):
    before = np.concatenate(clouds)
    found = mr.FramewiseAdapter(StandardScaler(copy=False)).fit_transform(clouds)
    assert list(map(len, found)) == [300, 0, 77]
    np.testing.assert_allclose(np.concatenate(found), (before - before.mean(0)) / before.std(0))
    np.testing.assert_array_equal(np.concatenate(clouds), before)


@pytest.mark.parametrize("clusterer", [KMeans(3, random_state=0), DBSCAN(1.0)])
def test_adapter_on_a_clusterer_gives_labels(clouds, clusterer):
    labels = mr.FramewiseAdapter(clusterer).fit(clouds[:2]).transform(clouds)[2]
    assert len(set(labels)) == len(set(zip(labels, clouds[2][:, 0].round(), strict=True))) == 3


def test_split_trajectory_loses_nothing():
    assert mr.split_trajectory(list(range(7)), 3) == [[0, 1], [2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("step", "given", "cause"),
    [
        (mr.KMeansStates(9), [np.zeros((3, 2))], "9 states from 3 frames"),
        (mr.KMeansStates(1), [np.zeros((3, 2)), np.zeros((2, 1))], "Trajectory 1 has 1 features"),
        (mr.GridStates(), [np.array([0, np.nan])], "NaN or infinite features at frame 1"),
        (mr.GridStates(periodic=True), [np.zeros(3)], "needs its bounds"),
        (mr.GridStates(1000), [np.zeros((3, 5))], "cells"),
        (mr.TICAFeatures(5), [np.eye(3)], "TICA lag"),
        (mr.TICAFeatures(), ["run.xtc"], "DihedralFeatures"),
    ],
)
def test_bad_input_names_its_cause(step, given, cause):
    with pytest.raises(ValueError, match=cause):
        step.fit(given)
