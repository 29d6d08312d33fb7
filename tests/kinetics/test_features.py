import numpy as np
import pytest

from msm_revfix.kinetics.maps import Surface
from msm_revfix.kinetics.partition import as_given
from msm_revfix.kinetics.sections.features import telling_features
from msm_revfix.msm.chain import Chain
from msm_revfix.states.feature_sample import FeatureSample
from msm_revfix.states.plane import Plane


@pytest.fixture(scope="module")
def chain(model_of):
    """Labels 10, 13 and 16, with populations 0.1, 0.3 and 0.6."""
    return Chain.of(model_of(np.array([[8, 1, 1], [1, 28, 1], [1, 1, 58]])))


def test_planted_features_are_found_among_noise(chain):
    rng = np.random.default_rng(0)
    labels, values = rng.choice([10, 13, 16, 99], 6000), rng.normal(5, 1, (6000, 1100))
    values[:, 7] = 3
    values[:, 1050] += 6 * (labels == 10)
    angle = np.radians(np.where(labels == 16, 180, 90) + rng.normal(0, 10, 6000))
    values[:, 1], values[:, 3] = np.sin(angle), np.cos(angle)
    names = ["x0", "sin psi GLY4", "sin alone", "cos psi GLY4", *(f"x{k}" for k in range(4, 1100))]
    sets = as_given(chain, [10, 13, 16])
    (turn, shift, noise, *_), _ = telling_features(
        chain, sets, FeatureSample(values, labels, names)
    )
    assert (turn.name, shift.name) == ("psi GLY4 (degrees)", "x1050")
    assert 2 in turn.marks and shift.marks == [0]
    np.testing.assert_allclose(np.abs(turn.means), [90, 90, 180], atol=1)
    assert shift.separation == pytest.approx(8 / 9, abs=0.01) and noise.separation < 0.01
    np.testing.assert_allclose(shift.densities @ np.diff(shift.edges), 1)


def test_a_map_has_the_models_populations_and_not_the_frames(chain):
    rng = np.random.default_rng(0)
    labels = rng.choice([10, 13, 16], 30000, p=[0.6, 0.3, 0.1])
    points = rng.random((30000, 2)) * [3, 1] + np.outer(labels, [1, 0])
    surface = Surface(chain, Plane(points, labels, ("x", "y")))
    middles = [np.abs(surface.x - label - 1.5) < 1 for label in (10, 13, 16)]
    energies = [np.nanmean(surface.free_energy[:, middle]) for middle in middles]
    np.testing.assert_allclose(np.diff(energies), -np.log([3, 2]), atol=0.07)
    assert np.nanmean(surface.mean(np.array([5.0, 7, 9]))[:, middles[1]]) == pytest.approx(7)
