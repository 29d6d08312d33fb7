import mdtraj
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import msm_revfix as mr
from msm_revfix.md.box import nearest_distances, usable_cells
from tests.md.systems import BOX, boxed, jiggled, nearest, saved, solvated_complex, strand

pytestmark = pytest.mark.filterwarnings("error::UserWarning:msm_revfix", "error:.*box.*")
WHOLE = solvated_complex()
SOLUTE = "not water and not resname CA"


def features(source, top=None):
    """All that a box must not change. RMSD's coordinates are compared by their distances."""
    states = mr.RMSDStates(len(WHOLE), selection=SOLUTE, top=top, random_state=0).fit(source)
    return [
        mr.DihedralFeatures(("phi", "psi", "omega"), top=top).fit_transform(source) / 50,
        mr.DistanceFeatures("resid 0 to 11", top=top).fit_transform(source),
        mr.ContactFeatures(other="resname LIG", top=top).fit_transform(source),
        np.array([pdist(states.cluster_centers_[k]) for k in states.transform(source)]),
    ]


@pytest.mark.parametrize(
    ("top", "name"),
    [
        (None, None),
        ("top.pdb", "run.xtc"),
        ("top.gro", "run.trr"),
        ("top.gro", "run.dcd"),
        ("top.pdb", "run.nc"),
        ("top.pdb", "run.gro"),
    ],
)
def test_features_do_not_change_when_moved_turned_and_wrapped(tmp_path, top, name):
    source = boxed(WHOLE)
    if name is not None:
        top, source = saved(source[0], tmp_path, top), saved(source, tmp_path, name)
    for found, expected in zip(features(source, top), features(WHOLE), strict=True):
        np.testing.assert_allclose(found, expected, atol=3e-3 if name else 2e-5)


def test_distances_are_whole_within_a_molecule_and_nearest_between():
    run = boxed(WHOLE, BOX / 2)  # shorter than a chain
    featurizer = mr.DistanceFeatures("name CA or resname LIG")
    found, (first, second) = featurizer.fit_transform(run), featurizer.atom_indices_.T
    chain = np.array([atom.residue.chain.index for atom in run.topology.atoms])
    inside = np.linalg.norm(WHOLE.xyz[3, first] - WHOLE.xyz[3, second], axis=1)
    between = nearest(run.xyz[3, first] - run.xyz[3, second], run.unitcell_vectors[3])
    expected = np.where(chain[first] == chain[second], inside, between)
    np.testing.assert_allclose(found[3], expected, atol=2e-5)
    raw = mr.DistanceFeatures(pairs=[(0, 47)], periodic=False).fit_transform(run)
    np.testing.assert_allclose(raw, mdtraj.compute_distances(run, [(0, 47)], False), atol=1e-6)


def test_the_nearest_image_in_boxes_of_any_shape():
    rng = np.random.default_rng(0)
    for _ in range(20):
        box = np.diag(rng.uniform(2, 6, 3)) + rng.uniform(-1, 1, (3, 3))
        skewed = np.array([[1, 0, 0], [3, 1, 0], [-2, 5, 1]]) @ box  # the same lattice
        xyz, pairs = rng.normal(0, 20, (1, 40, 3)).astype("f4"), np.arange(40).reshape(-1, 2)
        found = nearest_distances(xyz, usable_cells(skewed[None], xyz, 0.1, 0.1)[0], pairs)
        np.testing.assert_allclose(found[0], nearest(xyz[0, ::2] - xyz[0, 1::2], box), atol=1e-4)


@pytest.mark.parametrize(
    ("side", "angles"),
    [(0.1, 90), (1, 90), (np.nan, 90), (5, 0), (5, (130, 130, 130)), ((5, 5, 0.01), 90)],
)
def test_placeholder_and_impossible_boxes_are_ignored_with_one_note(side, angles):
    run = WHOLE[:]
    run._unitcell_lengths = np.full((len(run), 3), side, "f4")
    run._unitcell_angles = np.full((len(run), 3), angles, "f4")
    for featurizer in (
        mr.DihedralFeatures(),
        mr.DistanceFeatures(),
        mr.RMSDStates(2, random_state=0),
    ):
        with pytest.warns(UserWarning, match="Trajectory 0, Trajectory 1: .*placeholder") as told:
            found = featurizer.fit_transform([run, run])
        assert len(told) == 1
        np.testing.assert_array_equal(found, featurizer.fit_transform([WHOLE, WHOLE]))


def test_a_split_molecule_without_its_box_gets_a_warning():
    split = mdtraj.Trajectory(np.concatenate([WHOLE.xyz, boxed(WHOLE).xyz]), WHOLE.topology)
    with pytest.warns(UserWarning, match=r"frame 12\): bonded atoms are far apart"):
        mr.DistanceFeatures().fit_transform(split)


@pytest.mark.parametrize("top", ["top.pdb", "top.gro"])
def test_no_dihedral_spans_two_molecules_or_a_gap(tmp_path, top):
    topology = mdtraj.Topology()
    xyz = strand(topology, ["ALA"] * 10, (0, 0, 0), [1, 2, 3, 4, 5, 8, 9, 10, 11, 12])
    whole = jiggled(xyz + strand(topology, ["GLY"] * 2, (4.5, 0, 0)), topology, 9)
    run, top = saved(boxed(whole), tmp_path, "run.trr"), saved(whole[0], tmp_path, top)
    phi = [f"phi ALA{k}" for k in (2, 3, 4, 5, 9, 10, 11, 12)] + ["phi GLY2"]
    assert mr.DihedralFeatures("phi", top=top).fit(run).angle_names_ == phi
    ends = mr.DistanceFeatures(pairs=[(0, 39)], top=top).fit_transform(run)  # still one molecule
    np.testing.assert_allclose(ends, mdtraj.compute_distances(whole, [(0, 39)]), atol=1e-4)


@pytest.mark.parametrize("bead", ["CA", "C1"])
def test_a_string_of_beads_without_bonds_is_made_whole(bead):
    trace = WHOLE.atom_slice(WHOLE.topology.select("chainid 0 and name CA"))
    for atom in trace.topology.atoms:
        atom.name, atom.residue.name = bead, "BEA"
    found = mr.DistanceFeatures().fit_transform(boxed(trace, BOX / 3))
    np.testing.assert_allclose(found, [pdist(frame) for frame in trace.xyz], atol=2e-5)


def test_the_default_keeps_every_amino_acid_and_no_calcium():
    featurizer = mr.DistanceFeatures().fit(WHOLE)
    np.testing.assert_array_equal(np.unique(featurizer.atom_indices_), 1 + 4 * np.arange(27))
    assert featurizer.feature_names_[:3] == [
        "A:ALA1 CA - A:GLY2 CA",
        "A:ALA1 CA - NALA3 CA",
        "A:ALA1 CA - XYZ4 CA",
    ]
    for selection in ("protein and name CA", "backbone and not name N C O"):
        assert mr.DistanceFeatures(selection).fit(WHOLE).feature_names_ == featurizer.feature_names_


def test_feature_names_are_unique_without_chains(tmp_path):
    top = saved(WHOLE[0], tmp_path, "top.gro")
    for featurizer in (mr.DihedralFeatures, mr.DistanceFeatures, mr.ContactFeatures):
        options = {"pairs": "all"} if featurizer is mr.ContactFeatures else {}
        fitted = featurizer(top=top, **options).fit(WHOLE)
        assert len(set(fitted.feature_names_)) == fitted.transform(WHOLE).shape[1]


def reordered(run, chains, flip):
    topology, order = mdtraj.Topology(), []
    for source in map(run.topology.chain, chains):
        chain = topology.add_chain(source.chain_id)
        for old in source.residues:
            residue = topology.add_residue(old.name, chain, old.resSeq)
            for atom in list(old.atoms)[:: -1 if flip else 1]:
                topology.add_atom(atom.name, atom.element, residue)
                order.append(atom.index)
    return mdtraj.Trajectory(run.xyz[:, order], topology)


@pytest.mark.parametrize("chains", [(0, 1, 2, 3, 4), (3, 1, 0, 2, 4)])
def test_own_topologies_are_matched_atom_by_atom(chains):
    first, second = mr.DistanceFeatures(SOLUTE).fit_transform(
        [WHOLE, reordered(WHOLE, chains, True)]
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("name", ["run.pdb", "run.gro"])
def test_files_with_their_own_topologies_are_matched(tmp_path, name):
    run = WHOLE.atom_slice(range(48, 108))
    path = saved(reordered(run, (0, 1), True), tmp_path, name)
    first, second = mr.DistanceFeatures("all").fit_transform([run, path])
    np.testing.assert_allclose(first, second, atol=2e-3)


def test_another_system_of_the_same_size_is_refused():
    mutant, renamed = WHOLE[:], WHOLE[:]
    mutant.topology.residue(12).name = "SER"
    renamed.topology.atom(1).name, renamed.topology.atom(2).name = "C", "CX"
    for other in (mutant, renamed):
        with pytest.raises(ValueError, match=r"Trajectory 1 does not match .* atoms of ALA1"):
            mr.DihedralFeatures().fit_transform([WHOLE, other])
