from pathlib import Path

import mdtraj
import numpy as np
import pytest
from deeptime.markov.msm import MaximumLikelihoodMSM
from scipy.spatial.distance import pdist
from sklearn.pipeline import make_pipeline

import msm_revfix as mr
from msm_revfix.md import files as reading

MSMBUILDER = Path(__file__).parents[3] / "shared" / "data" / "alanine_dipeptide"
FORMATS = ["dcd", "xtc", "trr", "nc", "pdb", "xyz"]


@pytest.fixture
def short(md_trajectories):
    return md_trajectories[0][:53]


def saved(trajectory, folder, suffix):
    path = folder / f"run.{suffix}"
    trajectory.save(str(path))
    return path


def test_dihedrals_match_mdtraj(short):
    angles = np.hstack([mdtraj.compute_phi(short)[1], mdtraj.compute_psi(short)[1]])
    (found,) = mr.DihedralFeatures().fit_transform([short])
    np.testing.assert_allclose(found, np.c_[np.sin(angles), np.cos(angles)], atol=1e-6)


def test_distances_match_scipy(short):
    found = mr.DistanceFeatures("element C").fit_transform(short)
    carbons = short.xyz[7, short.topology.select("element C")]
    np.testing.assert_allclose(found[7], pdist(carbons), atol=1e-6)


def test_rmsd_states_are_the_farthest_frames(short):
    before = short.xyz.copy()
    states = mr.RMSDStates(5, selection="all", random_state=0).fit([short])
    np.testing.assert_array_equal(short.xyz, before)
    centres = mdtraj.Trajectory(states.cluster_centers_, short.topology)
    distances = np.array([mdtraj.rmsd(short[:], centres, k) for k in range(5)])
    np.testing.assert_array_equal(states.transform(short), distances.argmin(axis=0))
    for k in range(1, 5):
        assert distances[:k].min(axis=0).argmax() == distances[k].argmin()


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("stride", [1, 4, 11])
def test_chunks_with_a_stride_equal_reading_whole(
    short, top, tmp_path, monkeypatch, capfd, suffix, stride
):
    path = saved(short, tmp_path, suffix)
    monkeypatch.setattr(reading, "CHUNK_ATOMS", 7 * short.n_atoms)
    monkeypatch.setattr("msm_revfix.md.opening._STORED_FRAMES", 7)
    capfd.readouterr()
    found = mr.DihedralFeatures(top=top, stride=stride).fit_transform(path)
    assert capfd.readouterr().out == ""
    expected = mr.DihedralFeatures().fit_transform(mdtraj.load(str(path), top=top))[::stride]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_truncated_file_is_named(short, top, tmp_path, suffix):
    path = saved(short, tmp_path, suffix)
    path.write_bytes(path.read_bytes()[: int(0.71 * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"run\.{suffix}.*truncated"):
        mr.DihedralFeatures(top=top).fit_transform([path])


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_topology_that_does_not_match_is_named(short, top, tmp_path, suffix):
    path = saved(short.atom_slice(range(20)), tmp_path, suffix)
    with pytest.raises(ValueError, match=rf"run\.{suffix} does not match the topology"):
        mr.DihedralFeatures(top=top).fit_transform([path])


@pytest.mark.parametrize(
    ("name", "encoding"), [("a.pdb", "utf-8-sig"), ("a.pdb", "utf-16"), ("A.PDB", "utf-8")]
)
def test_a_topology_however_it_was_saved(md_files, top, tmp_path, name, encoding):
    (tmp_path / name).write_text(Path(top).read_text(), encoding, newline="\r\n")
    features = mr.DihedralFeatures(top=tmp_path / name).fit(md_files)
    assert features.topology_ == mdtraj.load_topology(top)


def test_nan_and_an_empty_selection_are_named(short, top, tmp_path):
    short.xyz[30] = np.nan
    path = saved(short, tmp_path, "dcd")
    with pytest.raises(ValueError, match=r"run\.dcd has NaN .* at frame 30"):
        mr.DihedralFeatures(top=top, stride=3).fit_transform([path])
    with pytest.raises(ValueError, match=r"matches no atom of .*alanine\.pdb"):
        mr.DistanceFeatures("name XX", top=top).fit([path])


def ratio_to_mle(runs, n_states):
    states = mr.KMeansStates(n_states, random_state=0)
    pipeline = make_pipeline(mr.DihedralFeatures(), states, mr.RiemannianReversibleMSM(5))
    model = pipeline.fit(runs)[-1].fetch_model()
    mle = MaximumLikelihoodMSM(lagtime=5).fit_fetch(pipeline[:-1].transform(runs))
    return model.timescales(1)[0] / mle.timescales(1)[0]


@pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")
def test_the_pipeline_agrees_with_the_mle(md_trajectories):
    assert ratio_to_mle(md_trajectories, 50) == pytest.approx(1, abs=0.05)


@pytest.mark.skipif(not MSMBUILDER.is_dir(), reason="MSMBuilder's alanine dipeptide is not there")
@pytest.mark.filterwarnings("error::msm_revfix.KineticsWarning")
def test_the_pipeline_agrees_with_the_mle_on_public_data():
    top = str(MSMBUILDER / "ala2.pdb")
    runs = [mdtraj.load(str(path), top=top) for path in sorted(MSMBUILDER.glob("*.dcd"))]
    assert ratio_to_mle(runs, 200) == pytest.approx(1, abs=0.05)
