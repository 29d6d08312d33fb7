"""What is written is read back with gemmi, which shares no code with mdtraj or with us."""

import gemmi
import mdtraj
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import msm_revfix as mr
from msm_revfix.md.structure_files import write_models
from msm_revfix.md.structures import aligned
from tests.md.systems import (
    add,
    boxed,
    jiggled,
    nearest,
    saved,
    solvated_complex,
    strand,
    structures,
    write_structures,
)

WHOLE = solvated_complex()


def read(path):
    return gemmi.read_structure(str(path), merge_chain_parts=False)


def positions(path):
    return np.array([[site.atom.pos.tolist() for site in model.all()] for model in read(path)]) / 10


def residues(path):
    return [(chain.name, str(r.seqid), r.name) for chain in read(path)[0] for r in chain]


def written(run, folder, **options):
    frames = [(run, k) for k in range(len(run))]
    write_structures(folder / "out.pdb", frames, run.topology, **options)
    return folder / "out.pdb"


def peptides(*chains):
    """Strands side by side, each given as its chain's name and its residues' numbers."""
    topology, xyz = mdtraj.Topology(), []
    for k, (_, numbers) in enumerate(chains):
        xyz += strand(topology, ["ALA"] * len(numbers), (0, 0.6 * k, 0))
    for chain, (name, numbers) in zip(topology.chains, chains, strict=True):
        chain.chain_id = name
        for residue, number in zip(chain.residues, numbers, strict=True):
            residue.resSeq = number
    return jiggled(xyz, topology, 2)


@pytest.mark.parametrize("name", ["run.xtc", "run.trr", "run.dcd", "run.nc", "run.gro"])
def test_structures_are_whole_together_dry_and_aligned(tmp_path, name):
    run, out = boxed(WHOLE), tmp_path / "out.pdb"
    path, top = saved(run, tmp_path, name), saved(run[0], tmp_path, "top.gro")
    write_structures(out, [(path, k) for k in (8, 2, 11, 8)], top, remarks=["SET 0"])
    assert [(c.name, len(c)) for c in read(out)[0]] == [("A", 12), ("B", 12), ("C", 3), ("D", 1)]
    assert read(out).raw_remarks[0].rstrip() == "REMARK   1 SET 0"
    assert [model.num for model in read(out)] == [1, 2, 3, 4]
    for found, right in zip(xyz := positions(out), WHOLE.xyz[[8, 2, 11, 8], :113], strict=True):
        np.testing.assert_allclose(pdist(found), pdist(right), atol=3e-3)
    assert np.abs(xyz[1] - xyz[0]).max() < 0.05
    with pytest.raises(ValueError, match="has no frame 12"):
        write_structures(out, [(path, 12)], top)


def test_solvent_is_written_if_asked(tmp_path):
    xyz = positions(written(boxed(WHOLE)[0], tmp_path, solvent=True))
    assert xyz.shape == (1, WHOLE.n_atoms, 3)
    np.testing.assert_allclose(pdist(xyz[0, 113:116]), pdist(WHOLE.xyz[0, 113:116]), atol=1e-3)


def test_all_files_of_a_study_overlay_and_hold_the_ion_that_binds(tmp_path):
    run, is_bound = solvated_complex(200), np.arange(200) // 20 % 2 == 0
    run.xyz[:, -1] = np.where(is_bound[:, None], [1.2, -0.25, 0], [1.2, -1.5, 0])
    path = saved(boxed(run), tmp_path, "run.trr")
    top = saved(run[0], tmp_path, "top.pdb")
    data = mr.Dataset.from_md(path, top, features="contacts", other="resname CA", n_states=2)
    mr.run_study(data, 1, n_sets=2, n_samples=0).write(tmp_path / "first")
    again = mr.Dataset.from_results(tmp_path / "first")
    mr.run_study(again, 1, n_sets=2, n_samples=0, frames_per_set=3).write(tmp_path / "second")
    files = sorted(tmp_path.glob("*/set-*.pdb"))
    xyz = np.concatenate([positions(file) for file in files])
    assert (len(files), *xyz.shape) == (6, 10, 114, 3)
    assert np.abs(xyz[:, :108] - xyz[0, :108]).max() < 0.05
    gaps = np.linalg.norm(xyz[:, -1] - xyz[0, -1], axis=1)
    np.testing.assert_allclose(np.sort(gaps), [0] * 5 + [1.25] * 5, atol=0.1)
    assert read(files[0])[0][-1][0][0].element.name == "Ca"


def test_a_peptide_that_moves_does_not_pull_its_receptor_along(tmp_path):
    run = peptides(("A", range(6)), ("B", range(12)))
    run.xyz[:, :, 2] += (run.xyz[:, :, 0] - 2) ** 2 / 8  # a straight strand could roll
    run.xyz[1, :24] += [0, -3, 1]
    right = run.xyz.copy()
    run.xyz[1] = Rotation.random(random_state=0).apply(run.xyz[1])
    xyz = positions(written(run, tmp_path))
    np.testing.assert_allclose(xyz[:, 24:], right[:, 24:], atol=0.02)
    np.testing.assert_allclose(xyz, right, atol=0.2)


def test_a_large_assembly_keeps_its_shape():
    topology = mdtraj.Topology()
    chain, shape = topology.add_chain(), np.random.default_rng(0).normal(0, 60, (500, 3))
    for k in range(len(shape)):
        add(topology, chain, "ALA", k, {"CA": 0})
    run = mdtraj.Trajectory([shape, Rotation.random(random_state=0).apply(shape)], topology)
    models = aligned(structures([(run, 0), (run, 1)], topology))
    np.testing.assert_allclose(models.xyz, [shape, shape], atol=1e-3)


def test_numbers_stay_and_chains_differ(tmp_path):
    run = peptides(("A", [-2, -1, 0]), ("A", [7, 7, 8]), (" ", [9998, 9999]), ("B", [1, 2]))
    out = written(run, tmp_path)
    expected = "A-2 A-1 A0 C7 C7A C8 D9998 D9999 B1 B2"
    assert " ".join(chain + number for chain, number, _ in residues(out)) == expected
    assert not out.with_suffix(".cif").exists()


def test_the_insertion_codes_of_a_pdb_file_stay(tmp_path):
    top = saved(peptides(("A", [1, 2, 3, 4]), ("B", [1, 2]))[0], tmp_path, "top.pdb")
    text = top.read_text()
    for old, new in (("A   2 ", "A 184A"), ("A   3 ", "A 184 "), ("A   4 ", "A 185C")):
        text = text.replace(f"ALA {old}", f"ALA {new}")
    top.write_text(text)
    write_structures(tmp_path / "out.pdb", [(top, 0)], top)
    assert residues(tmp_path / "out.pdb") == residues(top)
    assert [number for _, number, _ in residues(top)] == ["1", "184A", "184", "185C", "1", "2"]


def test_a_chain_keeps_its_name_over_a_long_gap_and_for_its_ligand(tmp_path):
    topology = mdtraj.Topology()
    xyz = strand(topology, ["ALA"] * 4, (0, 0, 0), [1, 2, 30, 31])
    for number in (40, 1):  # the second would be taken for ALA1
        atoms = {"C1": (number, 3, 0), "C2": (number, 3.15, 0)}
        xyz += add(topology, topology.add_chain("A"), "LIG", number, atoms)
    topology.add_bond(topology.atom(16), topology.atom(17))
    out = written(jiggled(xyz, topology, 1), tmp_path)
    assert " ".join(c + number for c, number, _ in residues(out)) == "A1 A2 A30 A31 A40 B1"
    assert [r.het_flag for chain in read(out)[0] for r in chain] == list("AAAAHH")
    first, second = (site.atom.serial for site in list(read(out)[0].all())[16:18])
    assert read(out).conect_map == {first: [second], second: [first]}


def test_mmcif_holds_what_pdb_cannot(tmp_path):
    run = peptides(("AA", [9999, 10_000, 123_456]), ("A", [-1000, 5, 5]))
    run.topology.residue(0).name, run.topology.atom(3).name = "NALA", "O5'\"x"
    run.topology.atom(7).name = "O5'"
    run.xyz -= 200
    pdb = written(run, tmp_path, align=False, remarks=["é" * 50])
    cif = pdb.with_suffix(".cif")
    numbers = ["9999", "10000", "123456", "-1000", "5", "5A"]
    assert residues(cif) == list(
        zip(["AA"] * 3 + ["A"] * 3, numbers, ["NALA"] + ["ALA"] * 5, strict=True)
    )
    assert [site.atom.name for site in read(cif)[0].all()] == [a.name for a in run.topology.atoms]
    np.testing.assert_allclose(positions(cif), run.xyz, atol=1e-4)
    np.testing.assert_allclose(positions(pdb), run.xyz, atol=1e-3)
    assert residues(pdb)[:3] == [
        ("B", "9999", "NAL"),
        ("B", "10000", "ALA"),
        ("B", "123456", "ALA"),
    ]
    lines = pdb.read_text("ascii").splitlines()
    assert "REMARK   1 CHAIN B IS AA" in lines
    assert max(map(len, lines)) == 80


def test_atom_numbers_go_past_five_digits(tmp_path):
    topology = mdtraj.Topology()
    add(topology, topology.add_chain("A"), "BIG", 1, {"C1": 0, "C2": 0})
    for _ in range(100_000):
        last = topology.add_atom("C", mdtraj.element.carbon, topology.residue(0))
    topology.add_bond(topology.atom(0), last)
    write_models(tmp_path / "big.pdb", mdtraj.Trajectory(np.zeros((1, 100_002, 3)), topology))
    assert read(tmp_path / "big.pdb").conect_map == {1: [100_002], 100_002: [1]}
    assert read(tmp_path / "big.cif")[0][0][0][-1].serial == 100_002


def test_bulk_water_lies_in_its_image_nearest_to_the_solute():
    topology, rng = mdtraj.Topology(), np.random.default_rng(0)
    chain = topology.add_chain()
    for _ in range(300):
        topology.add_atom("O", mdtraj.element.oxygen, topology.add_residue("HOH", chain))
    solute = solvated_complex(3)
    run = boxed(solute.stack(mdtraj.Trajectory(rng.uniform(3, 9, (3, 300, 3)), topology)))
    xyz = structures([(run, 2)], run.topology, solvent=True).xyz[0]
    offsets = xyz[-300:] - xyz[:108].mean(axis=0)
    shortest = nearest(offsets, run.unitcell_vectors[2])
    np.testing.assert_allclose(np.linalg.norm(offsets, axis=1), shortest, atol=0.02)
    moves = (xyz - run.xyz[2]) @ np.linalg.inv(run.unitcell_vectors[2])
    np.testing.assert_allclose(moves, np.round(moves), atol=1e-4)
