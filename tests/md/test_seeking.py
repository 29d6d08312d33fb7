"""The readers that fetch only some atoms and frames, against mdtraj's and GROMACS's."""

import shutil
import struct
import subprocess

import mdtraj
import numpy as np
import pytest
from mdtraj.formats import DCDTrajectoryFile, XTCTrajectoryFile

import msm_revfix as mr
from msm_revfix.md import xtc
from msm_revfix.md.files import read_chunks
from msm_revfix.md.log import FileLog
from tests.md.systems import boxed, saved, solvated_complex


def beads(n_atoms):
    topology = mdtraj.Topology()
    residue = topology.add_residue("UNK", topology.add_chain())
    for _ in range(n_atoms):
        topology.add_atom("C", mdtraj.element.carbon, residue)
    return topology


def read(path, topology, atoms=None, stride=1):
    chunks = read_chunks(path, topology, FileLog(str(path), stride))
    return np.concatenate([chunk.loaded(atoms).xyz for chunk in chunks])


def clusters(rng, n_atoms, step, spread, n_frames=3):
    """Strings of close atoms at far places, which make runs of every length in an XTC file."""
    string = np.cumsum(rng.random(n_atoms) < 0.25)
    places = rng.uniform(-0.5, 0.5, (n_frames, n_atoms + 1, 3))[:, string] * spread
    steps = rng.normal(0, step, (n_frames, n_atoms, 3)) * rng.choice([0.1, 1], (n_atoms, 1))
    return (places + steps).astype(np.float32)


def write_xtc(path, xyz):
    with XTCTrajectoryFile(str(path), "w") as file:
        file.write(xyz)
    return path


def by_mdtraj(path):
    with XTCTrajectoryFile(str(path)) as file:
        return file.read()[0]


@pytest.mark.parametrize("n_atoms", [1, 9, 10, 11, 300])
@pytest.mark.parametrize("spread", [0.01, 8, 4000, 16_000, 50_000, (50_000, 1, 1)])
def test_xtc_gives_the_numbers_of_mdtraj_wherever_it_stops(tmp_path, n_atoms, spread):
    """A spread of 4,000 nm needs over 64 bits an atom, and from 16,777 nm nothing is packed."""
    xyz = clusters(np.random.default_rng(n_atoms), n_atoms, 0.05, spread)
    path, topology = write_xtc(tmp_path / "run.xtc", xyz), beads(n_atoms)
    expected = by_mdtraj(path)
    np.testing.assert_array_equal(read(path, topology), expected)
    for last in range(min(n_atoms, 40)):
        atoms = np.unique([last // 2, last])
        np.testing.assert_array_equal(read(path, topology, atoms), expected[:, atoms])


def test_xtc_steps_of_every_size(tmp_path, monkeypatch):
    rng, topology = np.random.default_rng(0), beads(200)
    sizes = 0.001 * 2 ** np.arange(1, 22, 0.25)
    xyz = np.array([np.cumsum(rng.uniform(-size, size, (200, 3)), axis=0) for size in sizes])
    path = write_xtc(tmp_path / "run.xtc", xyz.astype(np.float32))
    np.testing.assert_array_equal(read(path, topology), by_mdtraj(path))
    # These frames do use the irregular entries of the table, so a regular table must fail.
    monkeypatch.setattr(xtc, "_decode", xtc._decode.py_func)
    for entry in (37, 57):
        ranges = xtc._STEP_RANGES.copy()
        ranges[entry] = np.floor(2 ** (entry / 3))
        with monkeypatch.context() as patch, pytest.raises((ValueError, AssertionError)):
            patch.setattr(xtc, "_STEP_RANGES", ranges)
            np.testing.assert_array_equal(read(path, topology), by_mdtraj(path))


def test_xtc_with_the_long_header_of_gromacs_2023(tmp_path):
    path = write_xtc(tmp_path / "run.xtc", clusters(np.random.default_rng(0), 50, 0.05, 5, 1))
    expected, data = by_mdtraj(path), path.read_bytes()
    path.write_bytes(2 * (struct.pack(">i", 2023) + data[4:88] + bytes(4) + data[88:]))
    np.testing.assert_array_equal(read(path, beads(50)), np.tile(expected, (2, 1, 1)))


@pytest.mark.skipif(not shutil.which("gmx"), reason="needs GROMACS")
@pytest.mark.parametrize("decimals", [1, 3, 5, 6])
def test_xtc_that_gromacs_wrote_reads_as_gromacs_reads_it(tmp_path, decimals):
    run = boxed(solvated_complex())
    saved(run, tmp_path, "given.trr")
    for words in (f"-f given.trr -o run.xtc -ndec {decimals}", "-f run.xtc -o back.trr"):
        subprocess.run(["gmx", "trjconv", *words.split()], cwd=tmp_path, check=True)
    found = read(tmp_path / "run.xtc", run.topology)
    np.testing.assert_array_equal(found, read(tmp_path / "back.trr", run.topology))
    np.testing.assert_allclose(found, run.xyz, atol=0.5 * 10.0**-decimals + 2e-6)


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "nc"])
def test_scattered_atoms_and_frames_are_those_of_mdtraj(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("msm_revfix.md.files.CHUNK_ATOMS", 1)
    monkeypatch.setattr("msm_revfix.md.opening._STORED_FRAMES", 4)
    topology = beads(3000)
    run = mdtraj.Trajectory(clusters(np.random.default_rng(0), 3000, 0.05, 5, 11), topology)
    path, atoms = saved(run, tmp_path, f"run.{suffix}"), np.array([3, 4, 90, 1500, 2998])
    expected = mdtraj.load(path, top=topology).xyz[::3, atoms]
    np.testing.assert_allclose(read(path, topology, atoms, 3), expected, rtol=2e-7)


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "nc"])
def test_a_solute_behind_the_water_gives_the_same_features(tmp_path, suffix):
    def with_waters(first):
        topology, rng = mdtraj.Topology(), np.random.default_rng(0)
        chain = topology.add_chain()
        for _ in range(200):
            topology.add_atom("O", mdtraj.element.oxygen, topology.add_residue("HOH", chain))
        water = mdtraj.Trajectory(rng.uniform(3, 5, (12, 200, 3)), topology)
        run = water.stack(solvated_complex()) if first else solvated_complex().stack(water)
        path = saved(boxed(run), tmp_path, f"{first}.{suffix}")
        parts = [mr.DihedralFeatures(), mr.ContactFeatures(other="resname LIG")]
        return mr.JoinedFeatures(parts, top=run.topology).fit_transform(path)

    np.testing.assert_allclose(with_waters(True), with_waters(False), atol=1e-6)


def dcd_bytes(xyz, order, mark, moving=None):
    """A DCD file without a box, in which only the atoms `moving` come after the first frame."""

    def record(data):
        size = np.array(len(data), f"{order}i{mark}").tobytes()
        return size + data + size

    def numbers(values, kind):
        return np.array(values, order + kind).tobytes()

    n_fixed = 0 if moving is None else xyz.shape[1] - len(moving)
    control = [len(xyz), *[0] * 7, n_fixed, *[0] * 10, 24]
    records = [b"CORD" + numbers(control, "i4"), numbers([1], "i4") + b" " * 80]
    records.append(numbers([xyz.shape[1]], "i4"))
    if n_fixed:
        records.append(numbers(moving + 1, "i4"))
    for number, frame in enumerate(xyz):
        records += [
            numbers(axis, "f4") for axis in (frame[moving] if n_fixed and number else frame).T
        ]
    return b"".join(map(record, records))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("mark", [4, 8])
@pytest.mark.parametrize("moving", [None, np.array([2, 3, 7, 11])])
def test_dcd_of_either_byte_order_and_with_fixed_atoms(tmp_path, order, mark, moving):
    xyz = clusters(np.random.default_rng(0), 12, 1, 50, 4)
    path = tmp_path / "run.dcd"
    path.write_bytes(dcd_bytes(xyz, "<", 4, moving))
    with DCDTrajectoryFile(str(path)) as file:
        expected = file.read()[0] / 10
    path.write_bytes(dcd_bytes(xyz, order, mark, moving))
    for atoms in (np.arange(12), np.array([0, 1]), np.array([1, 7])):
        np.testing.assert_allclose(read(path, beads(12), atoms), expected[:, atoms], rtol=2e-7)


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd"])
def test_a_hole_or_a_splice_in_a_file_is_refused(tmp_path, suffix):
    run = boxed(solvated_complex())
    path = saved(run, tmp_path, f"run.{suffix}")
    data = path.read_bytes()
    size = len(data) // len(run)
    for start in range(2 * size, 3 * size, 44):
        hole = data[:start] + bytes(size + 100) + data[start + size + 100 :]
        for wrong in (hole, data[:start] + data[start + 100 :] + bytes(100)):
            path.write_bytes(wrong)
            with pytest.raises(
                mr.InputError, match=rf"run\.{suffix} (is damaged|is trunc|does not)"
            ):
                read(path, run.topology, np.arange(10))


@pytest.mark.parametrize("suffix", ["xtc", "trr", "dcd", "nc"])
def test_random_damage_gives_frames_or_a_message_and_never_a_crash(tmp_path, suffix):
    run, rng = boxed(solvated_complex(3)), np.random.default_rng(0)
    path = saved(run, tmp_path, f"run.{suffix}")
    data = np.fromfile(path, np.uint8)
    n_refused = 0
    for _ in range(200):
        wrong = data.copy()
        start = rng.integers(rng.choice([120, len(data)]) - 4)
        wrong[start : start + 4] = rng.choice([0, 1, 127, 128, 255, rng.integers(256)], 4)
        wrong.tofile(path)
        try:
            with np.errstate(all="ignore"):
                assert read(path, run.topology).shape[1:] == (run.n_atoms, 3)
        except mr.InputError as error:
            assert path.name in str(error)
            n_refused += 1
    assert n_refused > 20


def test_the_whole_frames_of_a_file_that_is_being_written_give_structures(tmp_path):
    run = boxed(solvated_complex())
    path = saved(run, tmp_path, "run.xtc")
    data = mr.Dataset.from_md(path, run.topology, n_states=2)
    path.write_bytes(path.read_bytes() + path.read_bytes()[:200])
    data.write_structures(tmp_path / "states.pdb", [0, 1], solvent=True)
    assert mdtraj.load(tmp_path / "states.pdb").xyz.shape == (2, run.n_atoms, 3)


def test_the_runs_of_one_file_are_read_again_in_one_pass(tmp_path, monkeypatch):
    monkeypatch.setattr("msm_revfix.md.files.CHUNK_ATOMS", 1)
    monkeypatch.setattr("msm_revfix.md.opening._STORED_FRAMES", 7)
    run = boxed(solvated_complex(60))
    run.time = np.arange(60) % 10
    path = saved(run, tmp_path, "run.xtc")
    data = mr.Dataset.from_md(path, run.topology, n_states=2, stride=2)
    study = mr.run_study(data, 1, delay=0, n_samples=0)
    times = [own.time for own in (run[k : k + 10 : 2] for k in range(0, 60, 10))]
    reads = []
    monkeypatch.setattr(
        "msm_revfix.dataset.frame_values.read_chunks", lambda *a: reads.append(1) or read_chunks(*a)
    )
    monkeypatch.setattr(
        "msm_revfix.md.functions.FrameFunction.require_frame_by_frame", lambda *a: None
    )
    assert study.average(lambda frames: frames.time).value == study.average(times).value
    assert len(reads) == 1
