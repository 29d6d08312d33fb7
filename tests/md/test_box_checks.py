"""A box that superposed atoms have left is ignored, and no other box is."""

import struct
from dataclasses import replace
from itertools import product

import mdtraj
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import msm_revfix as mr
from msm_revfix.md.box_checks import has_stale_box
from msm_revfix.md.files import first_frames
from msm_revfix.md.frames import Coordinates
from tests.md.systems import add, nearest, saved, structures

pytestmark = pytest.mark.filterwarnings("error::msm_revfix.InputWarning")
SIDE, N_FRAMES = 4.2, 400
GLOBULE = 0.38 * np.array(
    [(x, y * (-1) ** x, z * (-1) ** (x + y)) for x, y, z in product(range(-3, 4), repeat=3)]
)
PROTEIN, PAIR = np.arange(len(GLOBULE)), [(171, len(GLOBULE))]  # the centre and the ligand


def globule_and_ligand(tumbles=True):
    """The protein is at the centre, and the ligand in the box's corners, clear of it."""
    topology, rng = mdtraj.Topology(), np.random.default_rng(0)
    chain = topology.add_chain("A")
    for k in PROTEIN:
        add(topology, chain, "ALA", k + 1, {"CA": 0})
    add(topology, topology.add_chain("L"), "LIG", 1, {"C1": 0, "C2": 0})
    protein = GLOBULE + rng.normal(0, 0.01, (N_FRAMES, *GLOBULE.shape))
    if tumbles:
        protein = protein @ Rotation.random(N_FRAMES, rng).as_matrix()
    ligand = rng.uniform(1.7, 1.9, (N_FRAMES, 1, 3)) * rng.choice([-1, 1], (N_FRAMES, 1, 3))
    xyz = np.hstack((protein, ligand, ligand + np.array([0.15, 0, 0])))
    sides, angles = np.full((2, N_FRAMES, 3), [[[SIDE]], [[90]]])
    return mdtraj.Trajectory(xyz, topology, None, sides, angles)


def distances(source, top=None):
    return mr.DistanceFeatures(pairs=PAIR, top=top).fit_transform(source)


@pytest.mark.parametrize("fitted_on", [PROTEIN, PROTEIN[:100]], ids=["all", "a domain"])
def test_a_superposed_run_has_the_distances_of_the_original(tmp_path, fitted_on):
    run = globule_and_ligand()
    path = saved(run[:].superpose(run, 0, fitted_on), tmp_path, "fitted.xtc")
    with pytest.warns(mr.InputWarning, match=r"fitted\.xtc: the box does not fit") as told:
        np.testing.assert_allclose(distances(path, run.topology), distances(run), atol=3e-3)
        mr.DistanceFeatures(pairs=[(0, PAIR[0][1])], top=run.topology).fit_transform(path)
    assert len({str(each.message) for each in told}) == 1
    xyz = structures([(path, k) for k in range(390, 400)], run.topology).xyz
    gaps = np.linalg.norm(xyz[:, PAIR[0][0]] - xyz[:, PAIR[0][1]], axis=1)
    np.testing.assert_allclose(gaps, distances(run)[390:, 0], atol=3e-3)
    assert mr.DistanceFeatures(pairs=[(0, 9)], top=run.topology).fit_transform(path).all()


def test_a_fit_before_gathering_is_warned_of():
    run = globule_and_ligand()[:30]
    run.xyz[7, -2:] += np.sign(run.xyz[7, -1]) * SIDE
    with pytest.warns(mr.InputWarning) as told:
        distances(run.superpose(run, 0, PROTEIN))
    assert "superposed before the molecules were gathered" in str(told[-1].message)


@pytest.mark.parametrize("tumbles", [True, False], ids=["centred", "restrained"])
def test_other_runs_keep_their_box(tumbles):
    run = globule_and_ligand(tumbles)
    if tumbles:
        run.xyz -= run.xyz[:, PROTEIN].mean(axis=1, keepdims=True)
    expected = distances(run)
    run.xyz[::2, -2:, 0] += SIDE
    np.testing.assert_allclose(distances(run), expected, atol=1e-5)


def test_a_box_that_turned_with_the_atoms_is_used():
    run = globule_and_ligand()[:30]
    run.superpose(run, 0, PROTEIN)
    frames = Coordinates.of(run)
    assert has_stale_box([frames], run.topology)
    turned = frames.boxes @ Rotation.random(30, 0).as_matrix()
    assert not has_stale_box([replace(frames, boxes=turned)], run.topology)


OCTAHEDRON = np.array(mdtraj.utils.lengths_and_angles_to_box_vectors(3, 3, 3, *[109.4712] * 3))


def peptide_in_water(box):
    """Two frames of five residues' beads and a lattice of waters, which fill the box."""
    topology = mdtraj.Topology()
    chain = topology.add_chain("A")
    for k in range(8**3):
        add(topology, chain, *(("ALA", k, {"CA": 0}) if k < 5 else ("HOH", k, {"O": 0})))
    cells = np.array(list(product(range(8), repeat=3))) / 8
    xyz = (cells + np.random.default_rng(0).uniform(-0.01, 0.01, (2, 8**3, 3))) @ box
    run = mdtraj.Trajectory(xyz, topology)
    run.unitcell_vectors = np.array([OCTAHEDRON] * 2)
    return run


def test_water_shows_a_turned_frame():
    run = peptide_in_water(OCTAHEDRON)
    assert first_frames([run], run.topology, 2).stale_box is None
    run.xyz[1] = Rotation.from_rotvec([0.5, 0.3, 0]).apply(run.xyz[1])
    assert first_frames([run], run.topology, 2).boxes is None


def as_dcd(run, path, version, title, record):
    data = bytearray(saved(run[0], path.parent, path.name).read_bytes())
    struct.pack_into("<i", data, 84, version)
    data[100:180] = title.ljust(80)
    struct.pack_into("<6d", data, len(data) - 3 * (4 * run.n_atoms + 8) - 52, *record)
    path.write_bytes(data)
    return path


LEFT, SIZES, _ = np.linalg.svd(OCTAHEDRON)
SYMMETRIC = (LEFT * SIZES) @ LEFT.T
MATRIX, CPPTRAJ = 10 * SYMMETRIC[np.tril_indices(3)], b"Cpptraj Generated dcd file."


@pytest.mark.parametrize(
    ("version", "title", "record", "box"),
    [
        (35, CPPTRAJ, [30, -1 / 3, 30, -1 / 3, -1 / 3, 30], OCTAHEDRON),
        (21, CPPTRAJ, [30, -1 / 3, 30, -1 / 3, -1 / 3, 30], OCTAHEDRON),
        (21, CPPTRAJ, [30, 30, 30, 109.4712, 109.4712, 109.4712], OCTAHEDRON),
        (24, b"NAMD", [30, 109.4712, 30, 109.4712, 109.4712, 30], OCTAHEDRON),
        (35, CPPTRAJ, MATRIX, OCTAHEDRON),
        (35, b"a title of the user's", MATRIX, OCTAHEDRON),
        (35, CPPTRAJ, MATRIX, SYMMETRIC),
        (35, b"* CHARMM", MATRIX, SYMMETRIC),
    ],
)
def test_every_kind_of_dcd_box(tmp_path, version, title, record, box):
    run, pairs = peptide_in_water(box), [(5, k) for k in range(40, 512, 31)]
    path = as_dcd(run, tmp_path / "run.dcd", version, title, record)
    found = mr.DistanceFeatures(pairs=pairs, top=run.topology).fit_transform(path)
    expected = nearest(run.xyz[0, 40:512:31] - run.xyz[0, 5], box, 2)
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


def test_a_dry_dcd_of_cpptraj_says_what_is_assumed(tmp_path):
    run = peptide_in_water(OCTAHEDRON).atom_slice([0, 1, 2, 3, 4, 511])
    path = as_dcd(run, tmp_path / "run.dcd", 35, CPPTRAJ, MATRIX)
    with pytest.warns(mr.InputWarning, match="taken to be along x"):
        found = mr.DistanceFeatures(pairs=[(0, 5)], top=run.topology).fit_transform(path)
    np.testing.assert_allclose(found, nearest(run.xyz[0, 5] - run.xyz[0, 0], OCTAHEDRON), atol=1e-4)


def test_water_tells_the_angles_that_amber_text_leaves_out(tmp_path):
    run = peptide_in_water(OCTAHEDRON)
    images = run.xyz[:, :, None] - np.array(list(product((0, 1), repeat=3))) @ OCTAHEDRON
    nearest_image = np.linalg.norm(images, axis=3).argmin(axis=2)[..., None, None]
    run.xyz = np.take_along_axis(images, nearest_image, axis=2)[:, :, 0]  # as Amber wraps
    with mdtraj.formats.MDCRDTrajectoryFile(str(path := tmp_path / "run.mdcrd"), mode="w") as file:
        file.write(10 * run.xyz, 10 * run.unitcell_lengths)
    np.testing.assert_allclose(
        first_frames([path], run.topology, 1).boxes[0], OCTAHEDRON, atol=1e-4
    )
