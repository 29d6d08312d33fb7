"""Elements and residues that a topology's format loses."""

import mdtraj
import numpy as np
import pytest
from mdtraj import element

import msm_revfix as mr
from tests.md.systems import boxed, saved, solvated_complex, write_structures

SERINE = {"N": "N", "H": "H", "CA": "C", "CB": "C", "OG": "O", "HG": "H", "MN1": "VS", "C": "C"}
SHAPE = np.array([[0, 0, 0], [0, -8, 4], [12, 6, 0], [12, 20, 4], [12, 30, 12], [12, 39, 12]])
SHAPE = np.vstack((SHAPE, [[0, -4, -9], [24, 0, 3]])) / 100


def serines_and_zinc(numbers):
    topology = mdtraj.Topology()
    chain = topology.add_chain("A")
    for number in numbers:
        residue = topology.add_residue("SER", chain, number)
        for name, symbol in SERINE.items():
            topology.add_atom(name, element.get_by_symbol(symbol), residue)
    topology.add_atom("ZN", element.zinc, topology.add_residue("ZN", chain, 90))
    xyz = np.vstack([*(SHAPE + np.array([0.37 * k, 0, 0]) for k in range(5)), [0.8, 0.9, 0.1]])
    run = mdtraj.Trajectory(xyz[None], topology)
    run.unitcell_vectors = 5 * np.eye(3)[None]
    return run


@pytest.mark.parametrize("name", ["top.pdb", "top.gro"])
def test_contacts_use_the_true_heavy_atoms(tmp_path, name):
    run, path = serines_and_zinc(range(1, 6)), tmp_path / name
    run.save(str(path))
    if name == "top.pdb":  # without elements, as CHARMM writes it
        path.write_text("".join(line[:66] + "\n" for line in path.read_text().splitlines()))
    found = mr.ContactFeatures(other="resname ZN", pairs="all").fit_transform(path)
    distances = np.linalg.norm(run.xyz[0, :-1] - run.xyz[0, -1], axis=1).reshape(5, -1)
    heavy = [symbol in "CNO" for symbol in SERINE.values()]
    np.testing.assert_allclose(found[0], distances[:, heavy].min(axis=1), atol=1e-3)
    assert len(mr.ContactFeatures(pairs="all").fit(path).atom_indices_) == 4 * 5
    write_structures(tmp_path / "out.pdb", [(path, 0)], path)
    assert (tmp_path / "out.pdb").read_text().count("  H  \n") == 10


def test_a_repartitioned_carbon_is_heavy():
    run = serines_and_zinc(range(1, 6))
    for atom in run.topology.atoms_by_name("CB"):
        atom.element = element.helium
    assert len(mr.ContactFeatures(pairs="all").fit(run).atom_indices_) == 4 * 5


def test_residues_with_insertion_codes_stay_apart(tmp_path):
    run, path, out = serines_and_zinc([81, 82, 82, 82, 83]), tmp_path / "t.gro", tmp_path / "o.pdb"
    run.save(str(path))
    expected = mr.DihedralFeatures().fit_transform(run)
    assert expected.shape == (1, 16)
    np.testing.assert_allclose(mr.DihedralFeatures().fit_transform(path), expected, atol=1e-4)
    write_structures(out, [(path, 0)], path)
    assert [r.resSeq for r in mdtraj.load(out).topology.residues] == [81, 82, 82, 82, 83]


def test_a_psf_file_with_insertion_codes(tmp_path):
    run, numbers = serines_and_zinc(range(5)), ["81", "82", "82A", "82B", "83", "90"]
    atoms = "".join(
        f"{a.index + 1:8} PROA {numbers[a.residue.index]:4} {a.residue.name} {a.name} X 0.0 "
        f"{a.element.mass} 0\n"
        for a in run.topology.atoms
    )
    text = f"PSF\n\n 1 !NTITLE\n* t\n\n {run.n_atoms} !NATOM\n{atoms}\n 1 !NBOND\n 1 2\n\n"
    (tmp_path / "t.psf").write_text(text)
    featurizer = mr.DihedralFeatures(top=tmp_path / "t.psf")
    found = featurizer.fit_transform(saved(run, tmp_path, "t.dcd"))
    np.testing.assert_allclose(found, mr.DihedralFeatures().fit_transform(run), atol=1e-4)
    assert [r.resSeq for r in featurizer.topology_.residues] == [81, 82, 82, 82, 83, 90]


def test_chainid_in_a_topology_without_chains(tmp_path):
    path = saved(boxed(solvated_complex()), tmp_path, "t.gro")
    ranges = "'resid 0 to 11', 'resid 12 to 23', 'resid 24 to 26'"
    with pytest.warns(UserWarning, match=ranges):
        mr.DihedralFeatures(selection="chainid 0").fit(path)
    with pytest.raises(ValueError, match=ranges):
        mr.ContactFeatures(other="chainid 1").fit(path)
