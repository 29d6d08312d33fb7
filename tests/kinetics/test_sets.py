import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel

import msm_revfix as mr
from tests.references import dense, random_chain, walk


def test_two_states_have_their_closed_form(model_of):
    model = model_of(np.array([[90, 10], [10, 390]]), lag=5)
    sets = mr.metastable_sets(model, sets={"a": [10], "b": 13}, frame_time="2 ps", temperature=300)
    np.testing.assert_allclose(sets.populations, [0.2, 0.8])
    np.testing.assert_allclose(sets.passage_times, [[np.nan, 100], [400, np.nan]])
    np.testing.assert_allclose(sets.rates, [[np.nan, 0.01], [0.0025, np.nan]])
    np.testing.assert_allclose(sets.fluxes, [[0, 0.002], [0.002, 0]])
    np.testing.assert_allclose(sets.free_energies, [2.49434 * np.log(4), 0], rtol=1e-5)
    assert sets["b"].tolist() == sets[1].tolist() == [13]
    assert "to b (ps)" in str(sets) and "kJ/mol" in str(sets)


@pytest.mark.parametrize("ours", [True, False])
def test_sets_and_passage_times_are_deeptimes(four_wells, ours):
    peer = MarkovStateModel(dense(four_wells.transition_matrix), lagtime=2)
    sets = mr.metastable_sets(four_wells if ours else peer)
    rows = [np.flatnonzero(sets.assignment == k) for k in range(len(sets))]
    assert sorted(map(list, rows)) == sorted(map(list, peer.pcca(4).sets))
    for k, found in enumerate(rows):
        np.testing.assert_array_equal(sets[k], 10 + 3 * found if ours else found)
        assert sets.typical_labels[k] in sets[k]
        expected = [peer.mfpt(other, found) or np.nan for other in rows]
        np.testing.assert_allclose(sets.passage_times[:, k], expected, rtol=1e-7)


def test_a_model_that_is_not_reversible_takes_named_sets():
    peer = MarkovStateModel(random_chain(20), lagtime=3)
    sets = mr.metastable_sets(peer, sets=[[0, 1], range(5, 9)])
    assert sets.passage_times[0, 1] == pytest.approx(peer.mfpt([0, 1], [5, 6, 7, 8]))
    assert sets.fluxes[0, 1] == pytest.approx(
        peer.reactive_flux([0, 1], range(5, 9)).total_flux / 3
    )
    with pytest.raises(ValueError, match="sets="):
        mr.metastable_sets(peer)


def test_a_negative_eigenvalue_makes_no_set(model_of):
    flip = np.array([[1, 99], [99, 1]])
    model = model_of(np.kron([[97, 3], [3, 97]], flip))
    assert sorted(map(list, mr.metastable_sets(model))) == [[10, 13], [16, 19]]
    assert "only 2 positive eigenvalues" in str(mr.metastable_sets(model, 3))
    assert len(alone := mr.metastable_sets(model_of(flip))) == 1 and "no slow" in str(alone)


def test_an_empty_set_is_reported():
    rng = np.random.default_rng(1)
    labels = walk(np.array([[0.99, 0.01], [0.01, 0.99]]), 20000) * 15 + rng.integers(0, 15, 20000)
    estimator = mr.RiemannianReversibleMSM().fit(labels)
    sets = next(s for k in range(3, 11) if not (s := mr.metastable_sets(estimator, k)).sizes.all())
    empty = sets.sizes == 0
    assert "empty" in str(sets) and sets.populations.sum() == pytest.approx(1)
    assert np.isnan(sets.passage_times[empty]).all() and np.isnan(sets.rates[:, empty]).all()
    assert len(sets.plot().texts) >= np.count_nonzero(~empty)


def test_labels_that_the_model_lacks_are_named(four_wells):
    sets = mr.metastable_sets(four_wells, sets=[{10, 11, 13}, np.array([439.0])])
    assert [labels.tolist() for labels in sets] == [[10, 13], [439]]
    assert "labels 11" in str(sets)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n_sets": 145}, "Ask for fewer"),
        ({"n_sets": 2.5}, "whole number"),
        ({"n_sets": 2, "sets": [[10]]}, "not both"),
        ({"sets": {"a": [10, 13], "b": [13]}}, "13 is in both a and b"),
        ({"sets": [[0, 1], [10]]}, "none of the labels of set 0"),
        ({"sets": [[10.5]]}, "whole numbers"),
        ({"sets": [[True, False]]}, "mask"),
        ({"sets": [[10, [13]]]}, "list of labels"),
        ({"sets": 3}, "list with the labels"),
        ({"unit": "kcal/mol"}, "temperature"),
    ],
)
def test_a_mistake_is_named(four_wells, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        mr.metastable_sets(four_wells, **arguments)
