import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.md.systems import boxed, nearest, solvated_complex

RUN = solvated_complex()


def center_of_mass(run, selection):
    return mdtraj.compute_center_of_mass(run.atom_slice(run.topology.select(selection)))


def test_centres_are_of_whole_molecules_and_between_them_of_the_nearest_image():
    whole = RUN[:]
    whole.xyz[2:, 108:113] += np.random.default_rng(0).uniform(-5, 5, (len(RUN) - 2, 1, 3))
    groups = {"start": "resid 0", "end": "resid 11", "dimer": "chainid 0 1", "lig": "resname LIG"}
    featurizer = mr.CenterDistanceFeatures(groups)
    found = featurizer.fit_transform(boxed(whole))
    assert featurizer.feature_names_[:3] == ["start - end", "start - dimer", "start - lig"]
    unwrapped = boxed(whole, wrap=False)
    centers = [center_of_mass(unwrapped, text) for text in groups.values()]
    for column, (i, j) in zip(found.T, np.transpose(np.triu_indices(4, 1)), strict=True):
        offsets = centers[i] - centers[j]
        expected = np.linalg.norm(offsets, axis=1)
        if j == 3:
            expected = list(map(nearest, offsets, unwrapped.unitcell_vectors))
        np.testing.assert_allclose(column, expected, atol=1e-4)
    assert found[:, 0].min() > 3.9  # over half the box


def test_groups_may_be_indices_and_centres_plain_means():
    groups = [range(108, 113), "resid 0", [3]]
    featurizer = mr.CenterDistanceFeatures(groups, pairs=[(2, 0)], center="geometry")
    expected = np.linalg.norm(RUN.xyz[:, 108:113].mean(axis=1) - RUN.xyz[:, 3], axis=1)
    np.testing.assert_allclose(featurizer.fit_transform(RUN)[:, 0], expected, atol=1e-6)
    assert featurizer.feature_names_ == ["group 2 - group 0"]


@pytest.mark.parametrize(
    ("groups", "arguments", "message"),
    [
        ("resid 0", {}, "must be a list"),
        (["resid 0"], {}, "needs two groups"),
        (["resid 0", "resname NO"], {}, "matches no atom"),
        (["resid 0", []], {}, "neither a selection nor"),
        ([0, 1], {}, "neither a selection nor"),
        ([[0], [1]], {"pairs": [(0, 2)]}, "indices from 0 to 1"),
        ([[0], [1]], {"center": "charge"}, "one of 'mass', 'geometry'"),
    ],
)
def test_bad_groups_are_named(groups, arguments, message):
    with pytest.raises(mr.InputError, match=message):
        mr.CenterDistanceFeatures(groups, **arguments).fit(RUN)
