"""What `Dataset.from_md` clusters on: a ligand's contacts, named features, or featurizers."""

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.cli.inputs import MD_FEATURES
from msm_revfix.dataset.md_features import NAMES
from tests.md.systems import BOX, add, jiggled, nearest, strand

SITES = np.array([[0.5, -0.35, 0], [3.4, -0.35, 0]])  # at the residues 2 and 10


@pytest.fixture(scope="module")
def binding():
    """A ligand that stays 50 frames at one site, or a single frame at the other, or is anywhere.

    Returns the run, where the ligand was put (2 for anywhere), and its least distance.
    """
    topology, rng = mdtraj.Topology(), np.random.default_rng(0)
    xyz = strand(topology, ["ALA"] * 12, (0, 0, 0))
    xyz += add(topology, topology.add_chain("L"), "LIG", 1, {"C1": (0, 0, 0)})
    where = np.tile([0] * 50 + [2, 2, 2, 2, 1] * 30, 5)
    run = jiggled(xyz, topology, len(where))
    run.xyz[:, -1] += np.where(
        where[:, None] < 2, SITES[where % 2], rng.random((len(run), 3)) @ BOX
    )
    run.unitcell_vectors = np.tile(BOX, (len(run), 1, 1))
    return run, where, nearest(run.xyz[:, :-1] - run.xyz[:, -1:], BOX, 1).min(axis=1)


def reopened(data, folder):
    mr.run_study(data, 1, n_samples=0).write(folder, overwrite=True)
    return mr.Dataset.from_results(folder)


@pytest.mark.parametrize(("tica", "distance"), [(None, None), (3, 1.4)])
def test_the_frames_beyond_the_distance_are_one_state(binding, tmp_path, tica, distance):
    run, where, least = binding
    options = {"n_states": 8, "tica": tica, "unbound_distance": distance}
    data = reopened(mr.Dataset.from_md(run, ligand="resname LIG", **options), tmp_path)
    labels, ligand = data.dtrajs[0], data._record.ligand
    assert (ligand.unbound_label, ligand.unbound_distance) == (7, distance or 1)
    np.testing.assert_array_equal(labels == 7, least > (distance or 1))
    assert len(np.unique(labels)) == 8 and not {*labels[where == 0]} & {*labels[where == 1]}
    assert ligand.concentration == pytest.approx(1.6605 / np.linalg.det(BOX), rel=1e-3)
    for site, residue in enumerate(("ALA2", "ALA10")):
        contacts = ligand.contacts[labels[where == site][0]]
        assert contacts[ligand.residues.index(residue)] > 0.5 > contacts[5]
    assert ligand.contacts[7].max() < 0.01
    assert data._record.clustering.central[7] == ("Trajectory 0", least.argmax())
    found = data._record.feature("ligand distance")
    np.testing.assert_allclose(np.sort(found.values), np.sort(least), rtol=1e-3)
    assert found.unit == "nm" and np.all((found.values > (distance or 1)) == (found.labels == 7))


def test_tica_takes_the_site_that_holds_the_ligand_for_the_slow_one(binding):
    run, where, _ = binding
    data = mr.Dataset.from_md(run, ligand="resname LIG", n_states=3, tica=1, tica_lag=2)
    (pocket,) = set(data.dtrajs[0][where == 0])
    assert pocket not in data.dtrajs[0][where == 1]


def test_a_distance_that_parts_nothing_is_reported(binding):
    options = {"files": binding[0], "ligand": "resname LIG", "n_states": 4}
    with pytest.warns(mr.InputWarning, match="never over 10 nm"):
        assert mr.Dataset.from_md(**options, unbound_distance=10).dtrajs[0].max() == 2
    with pytest.warns(mr.InputWarning, match="still touches"):
        mr.Dataset.from_md(**options, unbound_distance=0.44)
    with pytest.raises(mr.InputError, match="in 0 frames"):
        mr.Dataset.from_md(**options, unbound_distance=0.001)


@pytest.mark.parametrize(
    ("options", "argument"),
    [
        ({"unbound_distance": 1}, "unbound_distance"),
        ({"ligand": "all", "unbound_distance": float("nan")}, "unbound_distance"),
        ({"ligand": "all", "features": "rmsd"}, "features"),
        ({"ligand": "all", "other": "all"}, "other"),
        ({"ligand": "all", "n_states": 1}, "n_states"),
        ({"cutoff": 0.5}, "cutoff"),
        ({"features": "rmsd,contacts"}, "features"),
        ({"features": []}, "features"),
        ({"features": mr.KMeansStates()}, "features"),
        ({"features": mr.RMSDStates()}, "features"),
        ({"features": mr.DihedralFeatures(stride=2)}, "features"),
        ({"features": mr.DihedralFeatures(), "selection": "all"}, "selection"),
        ({"skip": -1}, "skip"),
        ({"join": "yes"}, "join"),
    ],
)
def test_arguments_are_refused_before_any_file_is_read(options, argument):
    with pytest.raises(mr.InputError) as caught:
        mr.Dataset.from_md("missing.xtc", "missing.pdb", **options)
    assert caught.value.argument == argument


def test_featurizers_stand_side_by_side_and_stay_unfitted(md_files, top):
    parts = [mr.DihedralFeatures(top=top), mr.DistanceFeatures("name O", top=top)]
    data = mr.Dataset.from_md(md_files[0], features=parts, stride=10, n_states=5, tica="none")
    assert not hasattr(parts[0], "topology_") and parts[0].stride == 1
    features = np.hstack([part.fit_transform(md_files[0])[::10] for part in parts])
    np.testing.assert_equal(
        data.dtrajs[0], mr.KMeansStates(5, random_state=0).fit_transform(features)
    )
    assert data._record.clustering.sample.units == {"ACE1 O - ALA2 O": "nm"}


def test_kinds_of_contacts_and_their_cutoff(binding):
    options = {"other": "resname LIG", "cutoff": 0.6, "n_states": 3}
    found = {
        kind: mr.Dataset.from_md(binding[0], features=kind, **options)
        ._record.feature("ALA2")
        .values
        for kind in ("contacts", "binary-contacts", "smooth-contacts")
    }
    np.testing.assert_array_equal(found["binary-contacts"], found["contacts"] < 0.6)
    smooth = 1 / (1 + (found["contacts"] / 0.6) ** 6)
    np.testing.assert_allclose(found["smooth-contacts"], smooth, atol=1e-5)
    assert MD_FEATURES == NAMES


def test_an_angle_comes_back_in_the_users_unit(md_trajectories, tmp_path):
    run = md_trajectories[0][:300]
    data = reopened(mr.Dataset.from_md(run, n_states=4), tmp_path)
    phi, expected = data._record.feature("PHI"), np.degrees(mdtraj.compute_phi(run)[1][:, 0])
    assert (phi.name, phi.unit, phi.period) == ("phi ALA2", "degrees", 360)
    for label in range(4):
        own = np.sort(expected[data.dtrajs[0] == label])
        np.testing.assert_allclose(np.sort(phi.values[phi.labels == label]), own, atol=1e-3)
    for name, fault in (("ALA2", "could be any of phi ALA2, psi ALA2"), ("chi", "no feature")):
        with pytest.raises(mr.InputError, match=fault):
            data._record.feature(name)
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)
    data = reopened(mr.Dataset.from_features(turns, periodic=True, n_states=3), tmp_path)
    np.testing.assert_allclose(np.sort(data._record.feature("column 1").values), np.sort(turns))
