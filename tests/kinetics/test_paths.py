from itertools import combinations

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from matplotlib.figure import Figure

import msm_revfix as mr
from tests.references import dense, double_well, metropolis, random_chain


def shares(paths):
    return {path.sets: path.share for path in paths.pathways}


def test_two_channels_share_the_flux_as_conductors_do(model_of):
    fluxes = np.diag([500.0, 20, 30, 40, 900])
    for i, j, conductance in [(0, 1, 6), (1, 4, 6), (0, 2, 2), (2, 3, 4), (3, 4, 4)]:
        fluxes[i, j] = fluxes[j, i] = conductance
    model = model_of(fluxes, lag=5)  # in series, the channels conduct 3 and 1
    paths = mr.transition_paths(model, 10, 22, frame_time="2 ps")
    committor = np.array([0, 0.5, 0.5, 0.75, 1])
    np.testing.assert_allclose(paths.committor, committor)
    upper, lower = ("source", "state 13", "target"), ("source", "state 16", "state 19", "target")
    assert shares(paths) == pytest.approx({upper: 0.75, lower: 0.25})
    assert paths.rate == pytest.approx(4 / (fluxes.sum(axis=1) @ (1 - committor)) / 10)
    assert paths.mfpt == pytest.approx(1 / paths.rate)  # exact where the source is one state
    assert set(paths.transition_states[:2]) == {13, 16} and paths.transition_states[2] == 19
    assert "0.722 per ns" in str(paths) and "75.0%" in str(paths)

    named = mr.transition_paths(model, "A", "B", sets={"A": 10, "up": 13, "down": 19, "B": 22})
    assert shares(named) == pytest.approx({("A", "up", "B"): 0.75, ("A", "down", "B"): 0.25})


@pytest.mark.parametrize("reversible", [True, False])
def test_everything_agrees_with_deeptime(four_wells, reversible):
    matrix = dense(four_wells.transition_matrix) if reversible else random_chain(144, fill=0.05)
    peer, quarters = MarkovStateModel(matrix, lagtime=2), mr.metastable_sets(four_wells, 4)
    model = four_wells if reversible else peer
    rows = [
        np.flatnonzero(quarters.assignment == k) for k in quarters.assignment[[0, 11, 132, 143]]
    ]
    sets = [quarters.labels[part] for part in rows] if reversible else rows
    paths = mr.transition_paths(model, sets[0], sets[3], sets=sets)
    flux = peer.reactive_flux(rows[0], rows[3])
    np.testing.assert_allclose(paths.committor, flux.forward_committor, atol=1e-8)
    assert paths.rate == pytest.approx(flux.rate / 2)
    assert paths.flux == pytest.approx(flux.total_flux / 2)
    assert paths.mfpt == pytest.approx(peer.mfpt(rows[0], rows[3]))
    order, coarse = flux.coarse_grain(rows)
    names = [f"set {[part[0] for part in rows].index(min(states))}" for states in order]
    expected = {
        tuple(names[k] for k in route): capacity / flux.total_flux
        for route, capacity in zip(*coarse.pathways(), strict=True)
    }
    assert shares(paths) == pytest.approx(expected) and len(expected) > 1


def test_the_default_ends_leave_the_barrier_between_them(model_of):
    matrix, pi = metropolis(double_well(41, 5))
    model = model_of(matrix * pi[:, None])
    paths = mr.transition_paths(model, n_sets=2)
    assert paths.transition_states[0] == 10 + 3 * 20
    assert paths.transition_committors[0] == pytest.approx(0.5)
    assert 2 * paths.rate == pytest.approx(1 / model.timescales(1)[0], rel=0.05)
    assert shares(paths) == pytest.approx({("set 0", "set 1"): 1})
    assert mr.transition_paths(model, target=10).source.min() > 70


def test_a_barrier_of_sixty_kt_keeps_its_accuracy():
    matrix, pi = metropolis(double_well(201, 60))
    paths = mr.transition_paths(MarkovStateModel(matrix, pi, reversible=True), 20, 180, n_sets=2)
    resistance = np.sum(1 / (pi[:-1] * matrix.diagonal(1))[20:180])
    assert paths.flux * resistance == pytest.approx(1)
    assert sum(shares(paths).values()) == pytest.approx(1)


@pytest.mark.parametrize("n_sets", [2, 4, 10])
def test_no_labels_of_the_networks_overlap(four_wells, n_sets):
    sets = mr.metastable_sets(four_wells, n_sets, frame_time="0.37 ns")
    for result in (sets, mr.transition_paths(four_wells, sets=sets)):
        ax = result.plot(Figure(figsize=(5, 4)).subplots())
        ax.figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in ax.texts]
        assert len(boxes) >= 3 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("source", "target", "cause"),
    [
        ([10, 13], [13], "both hold the labels 13"),
        (0, 13, "none of the labels of the source: 0"),
        (10, [], "target is empty"),
        ("folded", 10, "not the name of a macrostate"),
    ],
)
def test_bad_ends_are_named(four_wells, source, target, cause):
    with pytest.raises(ValueError, match=cause):
        mr.transition_paths(four_wells, source, target)


def test_the_default_ends_are_the_wells_and_not_a_rare_trap_behind_one():
    flux = np.diag([1e-5, 1e-4], 1)
    flux = flux + flux.T + np.diag([0.005, 0.4, 0.6])
    model = mr.RiemannianReversibleMSM().fit_from_counts(1e8 * flux).fetch_model()
    paths = mr.transition_paths(model, n_sets=3)
    assert {*paths.source, *paths.target} == {1, 2}
