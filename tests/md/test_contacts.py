import mdtraj
import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import msm_revfix as mr
from tests.md.systems import BOX, boxed, nearest, saved, solvated_complex

RUN = solvated_complex()
LIGAND = 27


def test_contacts_match_mdtraj():
    featurizer = mr.ContactFeatures("all", pairs="all")
    found = featurizer.fit_transform(RUN)
    expected, _ = mdtraj.compute_contacts(RUN, featurizer.residue_pairs_, "closest-heavy")
    np.testing.assert_allclose(found, expected, atol=1e-6)
    pairs = set(map(tuple, featurizer.residue_pairs_.tolist()))
    assert {(0, 3), (11, 12)} <= pairs
    assert not {(0, 1), (0, 2)} & pairs


def test_contacts_between_molecules_are_to_the_nearest_image():
    run = boxed(RUN, BOX / 5)  # so small that several images compete
    featurizer = mr.ContactFeatures("chainid 0", "chainid 1 or resname LIG", pairs="all")
    found = featurizer.fit_transform(run)[5]
    heavy = [[a.index for a in r.atoms if a.name[0] != "H"] for r in run.topology.residues]
    xyz, box = run.xyz[5], run.unitcell_vectors[5]
    expected = [
        nearest(xyz[heavy[i], None] - xyz[heavy[j]], box, 2).min()
        for i, j in featurizer.residue_pairs_
    ]
    assert len(expected) == 12 * 13
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_default_keeps_the_pairs_that_form_and_break(tmp_path):
    every = mr.ContactFeatures(other="resname LIG", pairs="all").fit(RUN)
    distances, _ = mdtraj.compute_contacts(RUN, every.residue_pairs_, "closest-heavy")
    changing = (distances.min(axis=0) < 0.45) & (distances.max(axis=0) > 0.45 * 1.25)
    bound, free = saved(RUN[::2], tmp_path, "a.dcd"), saved(RUN[1::2], tmp_path, "b.dcd")
    featurizer = mr.ContactFeatures(other="resname LIG", top=RUN.topology).fit([bound, free])
    np.testing.assert_array_equal(featurizer.residue_pairs_, every.residue_pairs_[changing])
    np.testing.assert_allclose(featurizer.transform(RUN), distances[:, changing], atol=1e-6)


def test_max_pairs_keeps_those_that_change_most():
    run = RUN[:]
    run.xyz[0, 96:108, 1] += 1  # chain C leaves for one frame only
    every = mr.ContactFeatures("all").fit(run).residue_pairs_
    ligands = every[every[:, 1] == LIGAND]
    assert 0 < len(ligands) < len(every)
    kept = mr.ContactFeatures("all", max_pairs=len(ligands)).fit(run).residue_pairs_
    np.testing.assert_array_equal(kept, ligands)


def test_a_rigid_system_keeps_its_contacts_with_a_warning():
    with pytest.warns(UserWarning, match="No contact both forms") as told:
        found = mr.ContactFeatures(max_pairs=10).fit_transform(RUN[0])
    assert len(told) == 1
    assert found.shape == (1, 10)
    assert found.max() < 0.45


@pytest.mark.parametrize("few", [0, 1000], ids=["neighbour search", "all pairs"])
def test_residues_that_never_come_near_keep_their_distances(few, monkeypatch):
    monkeypatch.setattr("msm_revfix.md.contacts._FEW_CANDIDATES", few)
    with pytest.warns(UserWarning, match="all pairs are kept"):
        found = mr.ContactFeatures(cutoff=0.001).fit_transform(RUN)
    np.testing.assert_allclose(found, mr.ContactFeatures(pairs="all").fit_transform(RUN))
    with pytest.raises(mr.InputError, match="No contact both forms"):
        mr.ContactFeatures(cutoff=0.001, max_pairs=2).fit(RUN)


def test_explicit_pairs_keep_their_order():
    pairs = [(LIGAND, 2), (0, 1), (5, 20)]
    featurizer = mr.ContactFeatures(pairs=pairs)
    expected, _ = mdtraj.compute_contacts(RUN, pairs, "closest-heavy")
    np.testing.assert_allclose(featurizer.fit_transform(RUN), expected, atol=1e-6)
    np.testing.assert_array_equal(featurizer.residue_pairs_, pairs)
    found = mr.DistanceFeatures(pairs=pairs).fit_transform(RUN)
    np.testing.assert_allclose(found, mdtraj.compute_distances(RUN, pairs), atol=1e-6)


@pytest.mark.parametrize(
    ("featurizer", "message"),
    [
        (mr.ContactFeatures("resid 0 1"), "no two residues"),
        (mr.ContactFeatures("resname LIG", "resname LIG"), "no heavy atom of its own"),
        (mr.ContactFeatures(other="resname NO"), "matches no atom"),
        (mr.ContactFeatures(pairs=[(0, 99)]), "indices from 0 to 36"),
        (mr.ContactFeatures(pairs="some"), "pairs of residue indices"),
        (mr.ContactFeatures(cutoff=-1), "cutoff must be"),
        (mr.DistanceFeatures(pairs=[(0, -1)]), "not two different atoms"),
        (mr.DistanceFeatures(pairs=[(0.5, 1)]), "pairs of atom indices"),
        (mr.DistanceFeatures("all", pairs=[(0, 1)]), "not both"),
    ],
)
def test_bad_choices_are_named(featurizer, message):
    with pytest.raises(ValueError, match=message):
        featurizer.fit(RUN)


def test_a_pipeline_separates_bound_from_free():
    steps = mr.ContactFeatures(other="resname LIG"), mr.TICAFeatures(2, 1), mr.KMeansStates(2)
    (labels,) = make_pipeline(*steps).set_output(transform="default").fit_transform([RUN])
    np.testing.assert_array_equal(labels != labels[0], np.arange(len(RUN)) % 2)


@pytest.mark.parametrize("pairs", [None, "all"])
@pytest.mark.parametrize(
    ("kind", "of_distance"),
    [
        ("binary", lambda d: d < 0.5),
        ("smooth", lambda d: (1 - (d / 0.5) ** 6) / (1 - (d / 0.5) ** 12)),
    ],
)
def test_binary_and_smooth_contacts_follow_the_distance(kind, of_distance, pairs):
    featurizer = mr.ContactFeatures(other="resname LIG", pairs=pairs, kind=kind, cutoff=0.5)
    found = featurizer.fit_transform(boxed(RUN, 2 * BOX))
    distances, _ = mdtraj.compute_contacts(RUN, featurizer.residue_pairs_, "closest-heavy")
    np.testing.assert_allclose(found, of_distance(distances.astype(float)), atol=1e-4)
    assert found.max() > 0.8
    assert found.min() < 0.1


@pytest.mark.parametrize("box", [None, BOX / 2])
def test_the_neighbour_search_finds_every_pair_that_changes(box, monkeypatch):
    monkeypatch.setattr("msm_revfix.md.contacts._FEW_CANDIDATES", 0)
    run = solvated_complex(40)
    run.xyz[:, 48:96] += np.random.default_rng(0).normal(0, 0.7, (40, 1, 3))  # chain B wanders
    run = run if box is None else boxed(run, box)
    every = mr.ContactFeatures("all", pairs="all")
    distances = every.fit_transform(run)
    changing = (distances.min(axis=0) < 0.45) & (distances.max(axis=0) > 0.45 * 1.25)
    found = mr.ContactFeatures("all").fit(run).residue_pairs_
    np.testing.assert_array_equal(found, every.residue_pairs_[changing])


def test_the_sample_reaches_the_end_of_a_long_run_and_weighs_runs_by_their_length():
    long, short = RUN[np.zeros(9000, int)], RUN[np.zeros(400, int)]
    long.xyz[8500:, 108:113, 1] -= 1  # the ligand leaves for the last 500 frames
    short.xyz[:300, 96:108, 1] += 1  # and chain C for only 300
    every = mr.ContactFeatures("all").fit([long, short]).residue_pairs_
    ligands = every[every[:, 1] == LIGAND]
    assert 0 < len(ligands) < len(every)
    kept = mr.ContactFeatures("all", max_pairs=len(ligands)).fit([long, short]).residue_pairs_
    np.testing.assert_array_equal(kept, ligands)
