import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.md.systems import (
    BOX,
    add,
    boxed,
    closest_by_trying_all,
    gro_file,
    jiggled,
    solvated_complex,
    strand,
)

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
RUN = solvated_complex()
PROTEIN, LIGAND, ION = np.arange(108), np.arange(108, 112), [RUN.n_atoms - 1]
AVOGADRO = 6.02214076e23


def wandering(atoms):
    """The complex in its box, with these atoms anywhere."""
    run = RUN[:]
    run.xyz[2:, atoms] += np.random.default_rng(3).uniform(-4, 4, (len(run) - 2, 1, 3))
    return boxed(run)


def test_each_residue_of_each_chain_has_a_contact_that_saturates():
    featurizer = mr.LigandFeatures("resname LIG")
    found = featurizer.fit_transform(RUN)
    distances, _ = mdtraj.compute_contacts(RUN, [(k, 27) for k in range(27)], "closest-heavy")
    np.testing.assert_allclose(found, 1 / (1 + (distances / 0.45) ** 6), rtol=1e-4)
    assert featurizer.feature_names_[12] == "B:ALA1 - LIG1"
    assert featurizer.residue_names_[12] == "B:ALA1"


@pytest.mark.parametrize(
    ("ligand", "moved", "atoms", "receptor"),
    [
        ("resname LIG", np.arange(108, 113), LIGAND, PROTEIN),
        ("resname CA", ION, ION, PROTEIN),
        ("chainid 2", np.arange(96, 108), np.arange(96, 108), np.arange(96)),
    ],
)
@pytest.mark.parametrize("max_pairs", [1000, 4, 1])
def test_the_least_distance_is_to_the_nearest_image(ligand, moved, atoms, receptor, max_pairs):
    run, featurizer = wandering(moved), mr.LigandFeatures(ligand, max_pairs=max_pairs)
    found = featurizer.fit_transform(run)
    expected = closest_by_trying_all(run, atoms, receptor)
    assert expected.max() > 1.5
    np.testing.assert_allclose(featurizer.least_distance(found), expected, atol=3e-4)
    n_pairs = 24 * 3 if ligand == "chainid 2" else 27
    assert found.shape[1] == len(featurizer.feature_names_) == min(max_pairs, n_pairs)


def test_too_many_contacts_keep_those_that_vary_most():
    every = mr.LigandFeatures("resname LIG").fit_transform(RUN)
    kept = np.sort(np.argsort(-every.var(axis=0))[:3])
    featurizer = mr.LigandFeatures("resname LIG", max_pairs=4)
    found = featurizer.fit_transform(RUN)
    np.testing.assert_array_equal(found[:, :3], every[:, kept])
    np.testing.assert_array_equal(found[:, 3], np.delete(every, kept, axis=1).max(axis=1))
    assert featurizer.residue_names_[-1] == "other residues"


def with_peptides(n):
    topology = mdtraj.Topology()
    xyz = strand(topology, ["ALA"] * 8, (0, 0, 0))
    for k in range(n):
        xyz += strand(topology, ["GLY"] * 2, (0, 1 + k, 0))
    return jiggled(xyz, topology, 3)


def test_copies_are_refused_with_a_selection_that_works():
    run = with_peptides(2)
    with pytest.raises(
        mr.InputError, match=r"2 copies .* 'resid 8 to 9' or 'resid 10 to 11'"
    ) as no:
        mr.LigandFeatures("resname GLY").fit(run)
    assert no.value.argument == "ligand"
    with pytest.warns(mr.InputWarning, match="1 more of its kind"):
        featurizer = mr.LigandFeatures("resid 8 to 9").fit(run)
    assert {name[-4:-1] for name in featurizer.residue_names_} == {"ALA"}


def test_one_of_two_like_chains_binds_to_the_other():
    featurizer = mr.LigandFeatures("chainid 0").fit(with_peptides(2).atom_slice(range(32, 48)))
    assert len(featurizer.feature_names_) == 4


def test_copies_that_share_a_residue_number_are_told_apart(tmp_path):
    atoms = [(1, "HST", "C1"), (1, "HST", "C2"), *[(2, "LIG", "C1"), (2, "LIG", "C2")] * 2]
    xyz = [(x + dx, 1, 1) for x in (1, 3, 5) for dx in (0, 0.15)]
    path = gro_file(tmp_path / "top.gro", atoms, xyz)
    with pytest.raises(mr.InputError, match="'index 2 to 3' or 'index 4 to 5'"):
        mr.LigandFeatures("resname LIG").fit(path)


def test_unlike_molecules_are_one_ligand_with_a_warning():
    with pytest.warns(mr.InputWarning, match="is 2 molecules"):
        featurizer = mr.LigandFeatures("resname LIG or resname CA").fit(RUN)
    assert len(featurizer.feature_names_) == 2 * 27


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("resname NO",), "matches no atom"),
        ((27,), "must be a selection"),
        (("resid 3",), "part of a molecule of 12 residues"),
        (("resname LIG or water",), "includes 8 waters or ions .* ligand='resid 27'"),
        (("resname LIG", "resname LIG"), "no heavy atom of its own"),
    ],
)
def test_bad_ligands_are_named(arguments, message):
    with pytest.raises(mr.InputError, match=message):
        mr.LigandFeatures(*arguments).fit(RUN)


def test_least_distance_refuses_other_columns():
    featurizer = mr.LigandFeatures("resname LIG")
    found = featurizer.fit_transform([RUN])
    for wrong in (found, found[0][:, :3]):
        with pytest.raises(mr.InputError, match="Pass the"):
            featurizer.least_distance(wrong)


def in_water(n_waters, box):
    """A guest and a host, with waters on a grid of their true density."""
    topology = mdtraj.Topology()
    chain, xyz = topology.add_chain(), []
    for k, name in enumerate(("HST", "LIG")):
        xyz += add(topology, chain, name, k, {"C1": (k, 0, 0), "C2": (k, 0.15, 0)})
    for k, site in enumerate(np.argwhere(np.ones((6, 6, 6)))[:n_waters]):
        xyz += add(topology, chain, "HOH", k + 2, {"O": 0.31 * site + 0.1})
    run = jiggled(xyz, topology, 2)
    if box:
        run.unitcell_vectors = np.tile(box * np.eye(3), (2, 1, 1))
    return run


@pytest.mark.parametrize(
    ("n_waters", "box", "expected", "source"),
    [
        (216, 1.87, 55.4 / 216, "in 216 waters"),
        (216, None, 55.4 / 216, "in 216 waters"),
        (0, 2, 1 / (AVOGADRO * 8e-24), "in a box of 8 nm"),
        (50, 2, 1 / (AVOGADRO * 8e-24), "50 waters do not fill"),
        (3, None, None, "only 3 waters"),
        (0, None, None, "neither water nor a periodic box"),
    ],
)
def test_the_concentration_is_from_all_the_water_or_else_the_box(n_waters, box, expected, source):
    featurizer = mr.LigandFeatures("resname LIG").fit(in_water(n_waters, box))
    assert featurizer.concentration_ == (expected and pytest.approx(expected, rel=1e-5))
    assert source in featurizer.concentration_source_


def test_the_bulk_is_the_box_less_a_sphere_about_a_site():
    run = in_water(0, 4).atom_slice([0, 2])
    featurizer = mr.LigandFeatures("resname LIG").fit(run)
    assert featurizer._bulk_volume(1.5) == pytest.approx(64 - 4 / 3 * np.pi * 1.5**3, rel=0.015)
    assert mr.LigandFeatures("resname LIG").fit(RUN)._bulk_volume(1.5) is None


def test_a_triclinic_box_has_its_own_volume():
    run = RUN[:]
    run.unitcell_vectors = np.tile(BOX, (len(run), 1, 1))
    found = mr.LigandFeatures("resname LIG").fit(run).concentration_
    assert found == pytest.approx(1e24 / (AVOGADRO * 6.4 * 6.0 * 5.3), rel=1e-5)


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
def test_the_box_of_a_superposed_run_still_gives_the_concentration():
    run = boxed(solvated_complex(30), wrap=False)
    expected = 1e24 / (AVOGADRO * run.unitcell_volumes[0])
    featurizer = mr.LigandFeatures("resname LIG").fit(run.superpose(run, atom_indices=PROTEIN))
    assert featurizer.concentration_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
def test_a_receptor_that_is_only_the_pocket_gets_a_warning():
    run = with_peptides(1)
    with pytest.warns(mr.InputWarning, match="leaves out 6 of its own"):
        mr.LigandFeatures("resname GLY", "resid 0 to 1").fit(run)
    assert len(mr.LigandFeatures("resname GLY", "resname ALA and name CA").fit(run).feature_names_)
