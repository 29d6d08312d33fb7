import pickle

import numpy as np
import pytest
from deeptime.decomposition import vamp_score_cv
from deeptime.markov.msm import MarkovStateModel
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import msm_revfix as mr
from msm_revfix import RiemannianReversibleMSM as MSM

ESTIMATORS = [
    MSM(),
    mr.KMeansStates(2),
    mr.GridStates(3),
    mr.TICAFeatures(),
    mr.FramewiseAdapter(PCA(1)),
    mr.DihedralFeatures(),
    mr.DistanceFeatures(),
    mr.RMSDStates(),
]
# The other checks pass tables of independent rows, which are not trajectories of labels.
CHECKS = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_parameters_default_constructible",
    "check_no_attributes_set_in_init",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_get_params_invariance",
    "check_set_params",
    "check_mixin_order",
    "check_valid_tag_types",
    "check_estimator_tags_renamed",
]
FIT_CHECKS = [
    "check_estimators_fit_returns_self",
    "check_estimators_overwrite_params",
    "check_fit_score_takes_y",
    "check_fit_check_is_fitted",
    "check_estimators_pickle",
    "check_readonly_memmap_input",
    "check_pipeline_consistency",
]


def name(estimator):
    return type(estimator).__name__


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=name)
def test_estimator_checks(estimator, check):
    getattr(estimator_checks, check)(name(estimator), estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("check", FIT_CHECKS)
@pytest.mark.parametrize("estimator", ESTIMATORS[:5], ids=name)
def test_estimator_checks_that_fit(estimator, check):
    getattr(estimator_checks, check)(name(estimator), clone(estimator))


def test_clone_and_pickle(dtrajs):
    msm = MSM(3, weights="counts").fit(dtrajs)
    again = pickle.loads(pickle.dumps(msm))
    np.testing.assert_array_equal(again.fetch_model().timescales(), msm.fetch_model().timescales())
    assert msm.has_model and not clone(msm).has_model and clone(msm).fetch_model() is None
    with pytest.raises(NotFittedError):
        clone(msm).score(dtrajs)


@pytest.mark.parametrize("r", [1, 2, "E"])
@pytest.mark.parametrize("dim", [3, None])
def test_score_matches_deeptime(dtrajs, r, dim):
    msm = MSM(2).fit(dtrajs[:6])
    model, test = msm.fetch_model(), [path.copy() for path in dtrajs[6:]]
    plain = MarkovStateModel(model.transition_matrix, count_model=model.count_model)
    assert model.score(test, r=r, dim=dim) == pytest.approx(plain.score(test, r=r, dim=dim), 1e-6)
    assert msm.score(test, dim=dim) == model.score(test, dim=dim)


def test_a_test_set_that_barely_overlaps_scores_poorly(dtrajs):
    msm = MSM().fit(dtrajs)
    strange = np.tile([50, 51], 500)
    with pytest.warns(mr.DroppedStatesWarning):
        assert msm.score(strange) == 0
    with pytest.warns(mr.DroppedStatesWarning):
        assert 0 < msm.score([strange, [0, 0], [11, 11]]) < 0.01


def test_grid_search_over_a_pipeline(dtrajs):
    rng = np.random.default_rng(0)
    features = [
        np.c_[path, np.zeros(len(path))] + rng.normal(0, 0.1, (len(path), 2)) for path in dtrajs
    ]
    pipeline = make_pipeline(mr.TICAFeatures(1, 1), mr.KMeansStates(random_state=0), MSM())
    search = GridSearchCV(pipeline, {"kmeansstates__n_states": [2, 12]}, cv=3).fit(features)
    assert search.best_params_ == {"kmeansstates__n_states": 12}
    assert 1.5 < search.cv_results_["mean_test_score"][0] < 2


def test_both_cross_validations_on_blocks_of_one_trajectory(dtrajs):
    blocks = mr.split_trajectory(np.concatenate(dtrajs), 10)
    ours = cross_val_score(MSM(), blocks, cv=2)
    theirs = vamp_score_cv(MSM(), blocks, blocksplit=False, n=3, dim=10, random_state=0)
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.05)
