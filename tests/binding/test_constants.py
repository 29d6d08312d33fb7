"""A walker around a sticky site in a periodic box, whose constants have closed forms."""

import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from scipy import constants, sparse

import msm_revfix as mr

ENTRY, SITE, PATCH, CELL = 0.01, 1e5, 500, 0.3**3  # the last in nm^3
PER_MOLAR = CELL * 1e-24 * constants.N_A
WATSON = 1.516386  # the visits that a free walk on the cubic lattice pays to its first cell
ROOM = {"temperature": 300, "frame_time": "1 ps"}
TWO_STATES = MarkovStateModel([[0.9, 0.1], [0.001, 0.999]])


def walker(side, patch):
    """The model, with the site at cell 0; the cells of the bulk; and the concentration."""
    cells = np.arange(side**3).reshape((side,) * 3)
    i, j = np.tile(cells.ravel(), 3), np.ravel([np.roll(cells, 1, axis) for axis in range(3)])
    flux = sparse.coo_array((np.where((i == 0) | (j == 0), ENTRY, 1) / 6, (i, j)), (side**3,) * 2)
    flux, weights = (flux + flux.T).toarray(), np.ones(side**3)
    weights[[0, 2]] = SITE, patch
    matrix = (flux + np.diag(weights - flux.sum(axis=1)).clip(0)) / weights[:, None]
    model = MarkovStateModel(matrix, weights / weights.sum(), reversible=True)
    offsets = (np.indices(cells.shape).reshape(3, -1) + side // 2) % side - side // 2
    return model, np.flatnonzero(np.linalg.norm(offsets, axis=0) > 2.5), 1 / (side**3 * PER_MOLAR)


@pytest.mark.parametrize("side", [7, 10])
def test_the_constants_are_exact_in_any_box_despite_a_sticky_patch(side):
    model, bulk, concentration = walker(side, PATCH)
    given = {"concentration": concentration, **ROOM}
    found = mr.binding_kinetics(model, 0, bulk, bulk_fraction=len(bulk) / side**3, **given)
    k_on, k_d = PER_MOLAR * 1e12 / (1 / ENTRY + WATSON - 1), 1 / (SITE * PER_MOLAR)
    assert [found.k_on, found.k_off] == pytest.approx([k_on, k_on * k_d], rel=3e-3)
    assert [found.k_d, found.delta_g] == pytest.approx([k_d, 2.4943388 * np.log(k_d)])
    assert not found.notes
    usual = mr.binding_kinetics(model, 0, bulk, **given)
    assert usual.k_on < 0.7 * k_on and "depend on the size of the box" in usual.notes[0]


def test_without_the_bulks_volume_the_formulas_are_the_usual_ones():
    model, bulk, concentration = walker(7, 1)
    found = mr.binding_kinetics(model, [0], bulk, concentration=concentration, **ROOM)
    pi = model.stationary_distribution
    assert found.k_on == pytest.approx(1e12 / concentration / model.mfpt(bulk, [0]))
    assert found.k_on == pytest.approx(PER_MOLAR * 1e12 * ENTRY, rel=0.01)
    assert found.k_off == pytest.approx(1e12 / model.mfpt([0], bulk))
    assert found.k_d == pytest.approx(concentration * pi[bulk].sum() / pi[0])


def test_a_model_that_is_not_reversible_counts_its_time_in_the_bulk():
    cycle = MarkovStateModel([[0.9, 0.1, 0], [0, 0.5, 0.5], [0.01, 0, 0.99]], lagtime=2)
    found = mr.binding_kinetics(cycle, 2, 0, concentration=0.01, bulk_fraction=0.5, **ROOM)
    assert [found.k_on, found.k_off] == pytest.approx([0.5 / (0.01 * 20e-12), 1 / 200e-12])


@pytest.mark.parametrize("text", ["5mM", " 5 mM", "5000uM", "5e3 µM", ".005M", "5 mmol/L", "5e-3"])
def test_a_concentration_can_have_a_unit(text):
    found = mr.binding_kinetics(TWO_STATES, 1, 0, concentration=text, **ROOM)
    assert found.concentration == 0.005 and "k_d 50 µM" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("wrong", "message"),
    [({"concentration": c}, "5.24mM") for c in ("5mm", "5,2mM", "1.2.3", ".", 0, -1, np.inf, True)]
    + [
        ({"frame_time": None}, "per second"),
        ({"frame_time": "2 steps"}, "per second"),
        ({"temperature": None}, "temperature"),
        ({"bulk_fraction": 70}, "at most 1"),
        ({"bound": [0, 1]}, "unbound state and the bound state must not overlap"),
        ({"bound": []}, "bound state is empty"),
        ({"unbound": 7}, "none of the labels of the unbound state"),
    ],
)
def test_bad_input_is_named(wrong, message):
    given = {"bound": 1, "unbound": 0, "concentration": 0.005, **ROOM} | wrong
    with pytest.raises(ValueError, match=message):
        mr.binding_kinetics(TWO_STATES, **given)


def test_millimolar_without_its_unit_gets_a_note():
    assert "5mM" in mr.binding_kinetics(TWO_STATES, 1, 0, concentration=5.24, **ROOM).notes[0]
