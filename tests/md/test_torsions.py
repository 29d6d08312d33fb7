"""Nucleic acids built from chosen torsions, and dihedrals of the user's own atoms."""

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.md.systems import add, boxed, jiggled, solvated_complex, strand

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
RUN = solvated_complex()
# Each backbone atom, and the torsion of the three before it and itself. Those of B-DNA, in degrees.
BUILT = {"P": "epsilon", "O5'": "zeta", "C5'": "alpha", "C4'": "beta", "C3'": "gamma"}
BUILT["O3'"] = "delta"
TORSIONS = {"alpha": -62, "beta": 176, "gamma": 51, "delta": 131, "epsilon": -173, "zeta": -95}
TORSIONS["chi"] = -110
BASES = {"DA": ("N9", "C4"), "DC": ("N1", "C2"), "PSU": ("C5", "C4"), "ATP": ("N9", "C4")}


def next_atom(a, b, c, torsion):
    """The atom 0.15 nm from c, at 110 degrees to b, with this torsion about b-c."""
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    turn, bend = np.radians([torsion, 70])
    across = np.cos(turn) * np.cross(normal, along) + np.sin(turn) * normal
    return c + 0.15 * (np.cos(bend) * along + np.sin(bend) * across)


def nucleic(topology, names, start, prime="'"):
    chain, xyz = topology.add_chain("ABCDEF"[topology.n_chains]), []
    path = list(np.add([(0, 0.1, 0), (0, 0, 0), (0.15, 0, 0)], start))
    for number, name in enumerate(names, 1):
        at = {}
        for atom, kind in BUILT.items():
            path.append(at.setdefault(atom, next_atom(*path[-3:], TORSIONS[kind])))
        at["O4'"] = next_atom(at["O5'"], at["C5'"], at["C4'"], -69)
        at["C1'"] = next_atom(at["C5'"], at["C4'"], at["O4'"], 130)
        first, second = BASES[name]
        at[first] = next_atom(at["C4'"], at["O4'"], at["C1'"], -150)
        at[second] = next_atom(at["O4'"], at["C1'"], at[first], TORSIONS["chi"])
        if first != "N1":  # purines and pseudouridine have these two as well
            at["N1"] = next_atom(at["C1'"], at[first], at[second], 180)
            at["C2"] = next_atom(at[first], at[second], at["N1"], 180)
        xyz += add(topology, chain, name, number, {k.replace("'", prime): v for k, v in at.items()})
    return xyz


def protein_and_dna(n_residues=6):
    topology = mdtraj.Topology()
    xyz = strand(topology, ["ALA"] * n_residues, (0, 0, 0))
    xyz += nucleic(topology, ["DA", "DC", "DA"], (0, 3, 0))
    xyz += nucleic(topology, ["ATP"], (0, -3, 0))
    return jiggled(xyz, topology, 2)


def degrees(features):
    return np.degrees(np.arctan2(*np.hsplit(features, 2)))


@pytest.mark.parametrize("prime", ["'", "*"])
def test_the_torsions_are_those_that_the_strands_were_built_with(prime):
    topology = mdtraj.Topology()
    xyz = nucleic(topology, ["DA", "DC", "PSU"], (0, 0, 0), prime)
    xyz += nucleic(topology, ["DC", "DA"], (0, 2, 0), prime)
    featurizer = mr.DihedralFeatures()
    found = featurizer.fit_transform(boxed(mdtraj.Trajectory([xyz] * 3, topology)))
    kinds = [name.split()[0] for name in featurizer.angle_names_]
    np.testing.assert_allclose(degrees(found), [[TORSIONS[k] for k in kinds]] * 3, atol=0.05)
    assert [kinds.count(kind) for kind in TORSIONS] == [3, 5, 5, 5, 3, 3, 5]  # none spans strands
    assert {"alpha DC2", "zeta DA1", "chi PSU3"} <= set(featurizer.angle_names_)


def test_the_defaults_hold_the_dna_beside_a_protein_but_no_free_nucleotide():
    run = protein_and_dna()
    for featurizer in (
        mr.DihedralFeatures(),
        mr.DistanceFeatures(),
        mr.ContactFeatures(pairs="all"),
        mr.RMSDStates(2),
        mr.LigandFeatures("resname ATP"),
    ):
        atoms = np.unique(featurizer.fit(run).atom_indices_)
        chains = {run.topology.atom(k).residue.chain.index for k in atoms}
        assert chains == ({0, 1, 2} if isinstance(featurizer, mr.LigandFeatures) else {0, 1})


def test_dna_that_is_left_out_gets_a_warning():
    with pytest.warns(mr.InputWarning, match="nucleic acid .* is left out"):
        mr.DihedralFeatures(["phi", "psi"]).fit(protein_and_dna())
    with pytest.warns(mr.InputWarning, match="nucleic acid .* is left out"):
        featurizer = mr.DistanceFeatures().fit(protein_and_dna(499))
    assert len(np.unique(featurizer.atom_indices_)) == 499


def test_nucleic_is_a_word_of_selections():
    run = protein_and_dna()
    assert len(mr.DihedralFeatures(["phi"], selection="not nucleic").fit(run).angle_names_) == 5
    names = mr.DihedralFeatures("chi", selection="nucleic").fit(run).angle_names_
    assert names == ["chi DA1", "chi DC2", "chi DA3"]
    with pytest.raises(mr.InputError, match="matches no atom"):
        mr.DistanceFeatures("nucleic").fit(RUN)


def test_own_dihedrals_match_mdtraj_across_the_box():
    # Within a chain longer than half the box; from a chain to the ligand; there and back.
    atoms = [(0, 2, 43, 47), (7, 9, 108, 111), (7, 108, 47, 111)]
    found = mr.DihedralFeatures(atoms=atoms).fit_transform(boxed(RUN))
    expected = mdtraj.compute_dihedrals(RUN, atoms)
    np.testing.assert_allclose(found, np.hstack((np.sin(expected), np.cos(expected))), atol=2e-3)


def test_own_dihedrals_take_names_and_selections_and_follow_the_others():
    own = {"twist": ("resid 24 and name C", 100, 101, "resid 25 and name C")}
    featurizer = mr.DihedralFeatures("phi", atoms=own, selection="chainid 2")
    found = featurizer.fit_transform(RUN)
    assert featurizer.angle_names_ == ["phi C:GLY2", "phi GLY3", "twist"]
    np.testing.assert_array_equal(found[:, 0], found[:, 2])
    (name,) = mr.DihedralFeatures(atoms=np.array([[111, 110, 109, 108]])).fit(RUN).angle_names_
    assert name == "LIG1 C4 - LIG1 C3 - LIG1 C2 - LIG1 C1"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"atoms": (0, 1, 2, 3)}, "needs four atoms"),
        ({"atoms": []}, "must be a list"),
        ({"atoms": [(0, 1, 2, 2)]}, "an atom twice"),
        ({"atoms": [(0, 1, 2, -1)]}, "from 0 to 137"),
        ({"atoms": [(0, 1, 2, 3.5)]}, "from 0 to 137"),
        ({"atoms": [(0, 1, 2, "name O")]}, "matches 35 atoms"),
        ({"atoms": [(0, 1, 2, 3)], "selection": "all"}, "not both"),
    ],
)
def test_bad_atoms_are_named(arguments, message):
    with pytest.raises(mr.InputError, match=message) as refusal:
        mr.DihedralFeatures(**arguments).fit(RUN)
    assert refusal.value.argument == "atoms"
