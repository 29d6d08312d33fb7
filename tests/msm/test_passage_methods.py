import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

from msm_revfix.msm.passage import PassageMethods
from tests.references import dense, double_well, metropolis, normalised, random_chain


class Model(PassageMethods, MarkovStateModel):
    pass


def both_models(form):
    flux = random_chain(40, fill=0.15)
    flux += flux.T
    matrix, pi = form(normalised(flux)), flux.sum(axis=1) / flux.sum()
    return Model(matrix, pi, lagtime=7), MarkovStateModel(matrix, pi, lagtime=7)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("sets", [(0, 39), ([3, 1, 8], range(20, 25)), ([2, 2, 5], [-1])])
@pytest.mark.parametrize("method", ["mfpt", "committor_forward", "committor_backward"])
def test_results_are_those_of_deeptime(form, sets, method):
    ours, theirs = (getattr(model, method)(*sets) for model in both_models(form))
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-13)


def test_a_source_may_overlap_the_target_of_a_passage():
    ours, theirs = both_models(np.array)
    assert ours.mfpt({1, 2}, {2, 3}) == pytest.approx(theirs.mfpt([1, 2], [2, 3]), rel=1e-10)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_reactive_flux_is_that_of_deeptime(form):
    ours, theirs = (model.reactive_flux([4, 0], [30, 31]) for model in both_models(form))
    names = "net_flux gross_flux forward_committor backward_committor total_flux rate mfpt"
    for name in [*names.split(), "source_states", "target_states", "intermediate_states"]:
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert type(found) is type(expected)
        np.testing.assert_allclose(dense(found), dense(expected), rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(ours.pathways(0.5)[1], theirs.pathways(0.5)[1], rtol=1e-9)


def test_net_flux_along_a_line_is_constant_across_60_kt():
    matrix, pi = metropolis(double_well(50, 60))
    flux = Model(matrix.toarray(), pi).reactive_flux([5], [44])
    current = 1 / np.sum(1 / (pi[:-1] * matrix.diagonal(1))[5:44])
    np.testing.assert_allclose(flux.net_flux.diagonal(1)[5:44], current, rtol=1e-10)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "empty"),
        ([40], "not included in the active set"),
        ([-41], "not included in the active set"),
        ([0.5], "matrix index"),
        ([[1, 2]], "flat list"),
        (np.arange(40) < 3, "flatnonzero"),
        ([1, -1], "disjoint"),
    ],
)
@pytest.mark.parametrize("method", ["committor_forward", "committor_backward", "reactive_flux"])
def test_bad_sets_are_named(source, message, method):
    with pytest.raises(ValueError, match=message):
        getattr(both_models(np.array)[0], method)(source, [39])
