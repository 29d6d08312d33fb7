"""Our subclass beside deeptime's class, on the same arguments."""

import inspect

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator, TransitionCountModel, msm
from deeptime.util.exceptions import NotConvergedWarning

import msm_revfix as mr
from msm_revfix.msm import maximum_likelihood
from tests.references import dense, normalised

CLASSES = (mr.MaximumLikelihoodMSM, msm.MaximumLikelihoodMSM)
COUNTS = np.array([[5, 2, 1], [1, 9, 4], [6, 1, 3]])


@pytest.mark.parametrize("large", [0, 500], ids=["as if large", "small"])
@pytest.mark.parametrize("sparse_counts", [False, True])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"sparse": True},
        {"reversible": False},
        {"use_lcc": True},
        {"connectivity_threshold": 60},
        {"stationary_distribution_constraint": np.linspace(0.5, 1, 15)},
        {"stationary_distribution_constraint": np.r_[np.ones(12), 0, 0, 1], "sparse": True},
        {"allow_disconnected": True},
    ],
)
def test_it_gives_deeptimes_model(dtrajs, params, sparse_counts, large, monkeypatch):
    monkeypatch.setattr(maximum_likelihood, "_LARGE", large)
    runs = [*(path[:900].copy() for path in dtrajs), np.array([12, 13, 13, 12, 12, 13, 14])]
    counts = TransitionCountEstimator(1, "sliding", sparse=sparse_counts).fit_fetch(runs)
    ours, theirs = (cls(maxerr=1e-13, **params).fit_fetch(counts) for cls in CLASSES)
    assert type(ours) is type(theirs) and ours.n_connected_msms == theirs.n_connected_msms
    for number in range(ours.n_connected_msms):
        if number:
            ours.select(number), theirs.select(number)
        assert ours.sparse == theirs.sparse and ours.n_eigenvalues == theirs.n_eigenvalues
        for name in ("count_matrix", "count_matrix_full"):
            found, expected = (getattr(model.count_model, name) for model in (ours, theirs))
            assert type(found) is type(expected) and found.dtype == expected.dtype
            np.testing.assert_array_equal(dense(found), dense(expected))
        np.testing.assert_array_equal(ours.state_symbols(), theirs.state_symbols())
        for name in ("transition_matrix", "stationary_distribution"):
            found, expected = (dense(getattr(model, name)) for model in (ours, theirs))
            np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore::deeptime.util.exceptions.NotConvergedWarning")
@pytest.mark.parametrize("allow_disconnected", [False, True])
def test_it_is_exact_where_deeptimes_stops_early(allow_disconnected):
    counts = np.array([[1e8, 1, 0], [3, 1e3, 1], [0, 9, 1e8]])  # a line is its own MLE
    ours, theirs = (c(allow_disconnected=allow_disconnected).fit_fetch(counts) for c in CLASSES)
    np.testing.assert_allclose(ours.transition_matrix, normalised(counts), rtol=1e-10)
    assert not np.allclose(theirs.transition_matrix, normalised(counts), rtol=0.1, atol=0)


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
def test_it_keeps_deeptimes_types(dtype):
    ours, theirs = (cls().fit_fetch(TransitionCountModel(COUNTS.astype(dtype))) for cls in CLASSES)
    assert ours.transition_matrix.dtype == theirs.transition_matrix.dtype
    np.testing.assert_allclose(ours.transition_matrix, theirs.transition_matrix, atol=1e-6)


def test_it_has_deeptimes_arguments_errors_and_warning():
    assert inspect.signature(CLASSES[0]) == inspect.signature(CLASSES[1])
    for pi in (np.array([0.5, 0.5]), np.array([0.5, 0.5, 0])):
        with pytest.raises(ValueError, match="None of the weakly connected"):
            mr.MaximumLikelihoodMSM(stationary_distribution_constraint=pi).fit(COUNTS)
    with pytest.warns(NotConvergedWarning, match="1 Newton step"):
        mr.MaximumLikelihoodMSM(maxiter=1).fit(COUNTS)
