import numpy as np
import pytest
from sklearn.cluster import FeatureAgglomeration, KMeans
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.impute import SimpleImputer
from sklearn.manifold import SpectralEmbedding
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, PowerTransformer

import msm_revfix as mr

FRAMES = np.random.default_rng(0).random((60, 4)) + 1
PARTS = [FRAMES[:25], FRAMES[:0], FRAMES[25:]]


@pytest.mark.parametrize(
    "estimator",
    [
        FeatureAgglomeration(2),
        KBinsDiscretizer(3, strategy="uniform"),
        PowerTransformer("box-cox"),
        SpectralEmbedding(n_neighbors=20, random_state=0),
    ],
)
def test_any_transformer_gives_its_own_features(estimator):
    found, expected = (
        mr.FramewiseAdapter(estimator).fit_transform(PARTS),
        estimator.fit_transform(FRAMES),
    )
    assert list(map(len, found)) == [25, 0, 35]
    np.testing.assert_allclose(np.vstack(found), expected @ np.eye(expected.shape[1]), atol=1e-9)


def test_a_supervised_transformer():
    y, estimator = FRAMES[:, 0] > 1.5, LinearDiscriminantAnalysis()
    found = mr.FramewiseAdapter(estimator).fit_transform(PARTS, [y[:25], y[:0], y[25:]])
    np.testing.assert_allclose(np.vstack(found), estimator.fit_transform(FRAMES, y))


def test_an_imputer_gets_the_gaps():
    found = mr.FramewiseAdapter(SimpleImputer()).fit_transform([[1.0, np.nan], [3.0]])
    np.testing.assert_equal(found, [[[1], [2]], [[3]]])


def test_a_clusterer_takes_another_precision():
    adapter = mr.FramewiseAdapter(KMeans(3, random_state=0)).fit(FRAMES.astype(np.float32))
    np.testing.assert_array_equal(adapter.transform(FRAMES), adapter.estimator_.labels_)


def test_a_whole_pipeline_takes_the_default_output(md_trajectories):
    steps = mr.DihedralFeatures(), mr.KMeansStates(3, random_state=0), mr.RiemannianReversibleMSM()
    pipeline = make_pipeline(*steps).set_output(transform="default").fit(md_trajectories[:1])
    assert set(pipeline.transform(md_trajectories[:1])[0]) == {0, 1, 2}


def test_a_pipeline_takes_the_default_output():
    pipeline = make_pipeline(mr.TICAFeatures(), mr.KMeansStates(3, random_state=0))
    expected = pipeline.fit_transform(PARTS)
    np.testing.assert_equal(pipeline.set_output(transform="default").fit_transform(PARTS), expected)
    with pytest.raises(ValueError, match="one array a trajectory"):
        pipeline.set_output(transform="pandas")
