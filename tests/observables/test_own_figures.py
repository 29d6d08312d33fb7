"""Free-energy maps and slow coordinates, on a landscape whose answers are known."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import msm_revfix as mr
from tests.references import metropolis, walks

SITES = np.linspace(-1.5, 1.5, 30)
ENERGY = 2 * (SITES**2 - 1) ** 2 + 0.7 * SITES


@pytest.fixture(scope="module")
def runs():
    """Short runs that mostly start in the higher well. Only the first column is slow."""
    rng = np.random.default_rng(0)
    matrix = np.linalg.matrix_power(metropolis(ENERGY)[0].toarray(), 10)
    sites = walks(matrix, rng.choice([5, 24], 1500, p=[0.15, 0.85]), 60, rng)
    step = SITES[1] - SITES[0]
    x = SITES[sites] + step * rng.uniform(-0.5, 0.5, sites.shape)
    return list(np.stack([x, *rng.normal(0, 0.1, (2, *sites.shape))], axis=2))


@pytest.fixture(scope="module")
def study(runs):
    return mr.run_study(mr.Dataset.from_features(runs, n_states=40), temperature=300, n_samples=0)


def test_a_map_is_that_of_equilibrium_and_not_of_the_frames(study, runs):
    found = study.free_energy_map("column 1", [run[:, 1] for run in runs])
    kt = 0.0083145 * 300
    density = np.nansum(np.exp(-found.values / kt), axis=0)
    weights = np.exp(-ENERGY)
    assert np.mean(np.concatenate(runs)[:, 0] < 0) < 0.6
    assert density[found.x < 0].sum() / density.sum() == pytest.approx(
        weights[:15].sum() / weights.sum(), abs=0.03
    )
    across = np.nansum(np.exp(-found.values / kt), axis=1)
    assert np.sqrt(np.average(found.y**2, weights=across)) == pytest.approx(0.1, rel=0.05)
    assert found.unit == "kJ/mol" and np.nanmin(found.values) == 0


def test_a_map_is_drawn_on_the_callers_axes(study):
    ax = Figure().add_subplot()
    assert study.free_energy_map("column 1", "column 2").plot(ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("column 1", "column 2")
    assert sorted(text.get_text() for text in ax.texts) == ["0", "1"]


def test_an_axis_takes_one_number_for_each_frame(study, runs):
    with pytest.raises(mr.InputError, match="y must be one number for each frame; got 3"):
        study.free_energy_map("column 1", runs)


def test_the_slowest_coordinate_is_the_slow_column(study, runs):
    found = study.slow_coordinates()
    assert [own.shape for own in found] == [(60, 2)] * len(runs)
    assert abs(np.corrcoef(np.concatenate(found)[:, 0], np.concatenate(runs)[:, 0])[0, 1]) > 0.999


def test_without_features_they_are_the_eigenvectors(dtrajs):
    study = mr.run_study([np.r_[run, 99] for run in dtrajs], 1, n_samples=0)
    found = study.slow_coordinates(1)
    right = study.model.eigenvectors_right(2)[:, 1]
    np.testing.assert_allclose(abs(found[0][:-1, 0]), abs(right[dtrajs[0]]), rtol=1e-6)
    assert np.isnan(found[0][-1]).all()
    values = [own[:, 0] for own in found]
    assert study.average(values).value == pytest.approx(0, abs=1e-9)
