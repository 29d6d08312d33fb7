"""Features mean the same for the same molecule, whatever its atoms are called."""

from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr

DATA = Path(__file__).parents[2] / "examples" / "data"


def with_ring(turns):
    """Three residues, of which the middle one is a phenylalanine whose ring is turned so far."""
    topology, xyz = mdtraj.Topology(), []
    chain = topology.add_chain()
    ring = {"CG": 0, "CD1": 60, "CE1": 120, "CZ": 180, "CE2": 240, "CD2": 300}
    for k, name in enumerate(("GLY", "PHE", "GLY")):
        residue = topology.add_residue(name, chain, k + 1)
        side = (-1) ** k
        atoms = {
            "N": (0, 0, 0),
            "CA": (0.121, 0.08 * side, 0),
            "C": (0.247, 0, 0),
            "O": (0.25, -0.12 * side, 0.02),
        }
        places = {atom: np.tile(p, (len(turns), 1)) for atom, p in atoms.items()}
        if name == "PHE":
            places["CB"] = places["CA"] + (0, -0.09, 0.124)
            axis, first, second = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
            across = np.outer(np.cos(turns), first) + np.outer(np.sin(turns), second)
            for atom, angle in zip(ring, np.radians(list(ring.values())), strict=True):
                along = 0.29 - 0.139 * np.cos(angle)
                places[atom] = places["CB"] + along * axis + 0.139 * np.sin(angle) * across
        for atom, place in places.items():
            topology.add_atom(atom, mdtraj.element.get_by_symbol(atom[0]), residue)
            xyz.append(np.add(place, (0.375 * k, 0, 0)))
    topology.create_standard_bonds()
    return mdtraj.Trajectory(np.stack(xyz, axis=1), topology)


@pytest.mark.parametrize(
    "featurizer",
    [mr.DihedralFeatures(angles="chi2"), mr.DistanceFeatures("all")],
    ids=["chi2", "distances"],
)
def test_a_half_turn_of_a_phenyl_ring_changes_no_feature(featurizer):
    start, half_turn, quarter_turn = featurizer.fit_transform(
        with_ring(0.3 + np.pi * np.array([0, 1, 0.5]))
    )
    np.testing.assert_allclose(half_turn, start, atol=1e-4)
    assert np.abs(quarter_turn - start).max() > 0.05


def test_phi_and_psi_are_found_by_their_bonds_in_one_residue():
    """CHARMM's alanine dipeptide is a single residue, with caps that have names of their own."""
    run = mdtraj.load(DATA / "alanine-1.xtc", top=DATA / "alanine.pdb")[:50]
    expected = mr.DihedralFeatures().fit_transform(run)
    topology = mdtraj.Topology()
    residue = topology.add_residue("ALAD", topology.add_chain(), 1)
    for atom in run.topology.atoms:
        topology.add_atom(atom.name + "L R"[atom.residue.index].strip(), atom.element, residue)
    found = mr.DihedralFeatures().fit_transform(mdtraj.Trajectory(run.xyz, topology))
    np.testing.assert_allclose(found, expected, atol=1e-5)
