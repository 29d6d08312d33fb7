"""Coarse-grained systems, in files that give no elements."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import msm_revfix as mr
from tests.md.systems import gro_file

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
NAMES = ["ROH", "R1", "GL1", "D2A", "H1", "O1"]  # to mdtraj, four sites and hydrogens, and oxygen


def peptide(n, first=1, y=3.0):
    atoms = [(first + k, "LEU", name) for k in range(n) for name in ("BB", "SC1")]
    return atoms, [(1 + 0.35 * k, y, z) for k in range(n) for z in (3, 3.33)]


def lipid(number, x, y, name="LIP"):
    return [(number, name, bead) for bead in NAMES], [(x, y + 0.4 * k, 3) for k in range(6)]


def system(path, *parts, box=10.0):
    atoms, xyz = ([item for part in parts for item in part[k]] for k in (0, 1))
    return gro_file(path / "top.gro", atoms, xyz, box), np.array(xyz)


@pytest.mark.parametrize("host", [peptide(3), lipid(1, 1.0, 1.0, "HST")])
def test_every_bead_counts_with_or_without_a_protein(tmp_path, host):
    path, xyz = system(tmp_path, host, lipid(9, 1.35, 3.5))
    featurizer = mr.ContactFeatures(other="resname LIP", pairs="all")
    assert featurizer.fit_transform(path).min() == pytest.approx(cdist(xyz[:6], xyz[6:]).min())
    assert len(featurizer.atom_indices_) == 12
    assert featurizer.cutoff_ == 0.6
    assert len(np.unique(mr.DistanceFeatures().fit(path).atom_indices_)) == 12


def test_the_cutoff_suits_what_is_selected(tmp_path):
    path, _ = system(tmp_path, peptide(6), lipid(9, 1.35, 3.52))
    assert mr.ContactFeatures("name BB", pairs="all").fit(path).cutoff_ == 0.8
    assert mr.ContactFeatures(pairs="all", cutoff=0.7).fit(path).cutoff_ == 0.7
    touching = mr.LigandFeatures("resname LIP").fit_transform(path)[0] > 0.5
    assert touching.tolist() == [False, True, False, False, False, False]


def test_a_bead_of_water_is_four_waters(tmp_path):
    sites = np.argwhere(np.ones((8, 8, 8))) / 2
    water = [(10 + k, "W", "W") for k in range(len(sites))], list(sites)
    path, _ = system(tmp_path, peptide(3), lipid(9, 1.35, 0.5), water, box=4.0)
    assert mr.LigandFeatures("resname LIP").fit(path).concentration_ == 55.4 / (4 * 512)


def test_the_sites_of_a_go_model_are_no_part_of_the_receptor(tmp_path):
    receptor, ligand = peptide(6), peptide(2, 7, y=5.0)
    sites = [(9 + k, "LEU", "CA") for k in range(8)], (receptor[1] + ligand[1])[::2]
    path, _ = system(tmp_path, receptor, ligand, sites)
    featurizer = mr.LigandFeatures("resid 6 to 7")
    assert featurizer.least_distance(featurizer.fit_transform(path)) == pytest.approx([2], 1e-5)


def test_too_many_beads_for_distances_leave_the_backbone(tmp_path):
    path, _ = system(tmp_path, peptide(260), box=99.0)
    atoms = np.unique(mr.DistanceFeatures().fit(path).atom_indices_)
    np.testing.assert_array_equal(atoms, np.arange(0, 520, 2))


def test_dihedrals_of_beads_are_refused_with_advice(tmp_path):
    with pytest.raises(mr.InputError, match=r"coarse-grained.* Use contacts"):
        mr.DihedralFeatures().fit(system(tmp_path, peptide(6))[0])


def test_alpha_carbons_with_amide_hydrogens_are_no_beads(tmp_path):
    atoms, xyz = peptide(6)
    atoms = [(number, name, "CA" if bead == "BB" else "H") for number, name, bead in atoms]
    featurizer = mr.ContactFeatures(pairs="all").fit(system(tmp_path, (atoms, xyz))[0])
    np.testing.assert_array_equal(featurizer.atom_indices_, np.arange(0, 12, 2))


def test_a_strand_of_martini_dna_is_one_molecule(tmp_path):
    atoms = [(k + 1, "DA", f"BB{j + 1}") for k in range(10) for j in range(3)]
    xyz = [(0.22 * k % 4, 1 + 0.05 * k, 1) for k in range(30)]  # longer than the box
    found = mr.DistanceFeatures(pairs=[(0, 29)]).fit_transform(
        system(tmp_path, (atoms, xyz), box=4.0)[0]
    )
    assert found[0, 0] == pytest.approx(np.hypot(0.22, 0.05) * 29, abs=1e-3)


def test_a_boron_named_like_a_bead_leaves_the_system_atomic(tmp_path):
    host = [(1, "HST", f"C{k}") for k in range(4)], [(1 + 0.15 * k, 1, 1) for k in range(4)]
    borane = [(2, "CARB", name) for name in ("BA", "BB")], [(1, 2, 1), (1.17, 2, 1)]
    featurizer = mr.ContactFeatures(other="resname CARB", pairs="all")
    assert featurizer.fit(system(tmp_path, host, borane)[0]).cutoff_ == 0.45


@pytest.mark.parametrize("names", [("DP", "DS", "DB"), ("X1", "X2", "X3"), ("P",)])
def test_reduced_dna_beside_a_protein_is_used_or_warned_of(tmp_path, names):
    backbone = {"N": 0, "CA": 0.12, "C": 0.24}
    atoms = [(k + 1, "GLY", name) for k in range(6) for name in backbone]
    xyz = [(1 + 0.36 * k + x, 1, 1) for k in range(6) for x in backbone.values()]
    atoms += [(k + 7, "DT", name) for k in range(4) for name in names]
    xyz += [(1 + 0.6 * k, 3 + 0.35 * j, 1) for k in range(4) for j in range(len(names))]
    path, _ = system(tmp_path, (atoms, xyz))
    assert len(np.unique(mr.DistanceFeatures().fit(path).atom_indices_)) == 6 + 4
    assert len(mr.ContactFeatures(pairs="all").fit(path).atom_indices_) == len(atoms)
    with pytest.warns(mr.InputWarning, match="nucleic acid .* is left out"):
        mr.DihedralFeatures().fit(path)
