"""A file that is read again is the same file, and what is read from it is the whole molecule."""

import shutil
from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr

DATA = Path(__file__).parents[2] / "examples" / "data"
ALANINE = mdtraj.load(DATA / "alanine-1.xtc", top=DATA / "alanine.pdb")[:1500]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flips(n, rate, seed=0):
    return np.cumsum(np.random.default_rng(seed).random(n) < rate) % 2


def colvar(path, x, step=1):
    Path(path).parent.mkdir(exist_ok=True)
    x = x + 0.1 * np.random.default_rng(1).normal(size=len(x))
    np.savetxt(
        path, np.c_[step * np.arange(len(x)), x], "%.4f", header="! FIELDS time d", comments="#"
    )


def mean_of_d(folder):
    return float(mr.run_study(mr.Dataset.from_results(folder), n_samples=0).average("d").value)


def test_a_project_can_move_and_its_runs_can_grow_but_not_change():
    path = flips(5000, 0.02)
    colvar("project/COLVAR", path)
    mr.Dataset.from_features("project/COLVAR").write("project/results")
    shutil.move("project", "moved")
    colvar("project/COLVAR", path + 5)  # another file now lies where it was
    with open("moved/COLVAR", "a") as file:
        file.write("5000 99.0\n")
    assert mean_of_d("moved/results") == pytest.approx(path.mean(), abs=0.02)
    colvar("moved/COLVAR", 1 - path)
    with pytest.raises(mr.InputError, match="COLVAR has changed"):
        mean_of_d("moved/results")


def test_a_reordered_subset_reads_each_run_of_an_archive():
    runs = [flips(2000, 0.02, k) + np.random.default_rng(k).normal(0, 0.01, 2000) for k in range(3)]
    np.savez("runs.npz", *runs)
    mr.Dataset.from_features("runs.npz").subset([2, 0]).write("saved")
    study = mr.run_study(mr.Dataset.from_results("saved"), n_samples=0)
    np.testing.assert_allclose(
        np.sort(study.average("column 1", by_set=True).value), [0, 1], atol=0.01
    )


def test_a_subset_shows_its_own_structures():
    files = [DATA / f"alanine-{k}.xtc" for k in (1, 2)]
    data = mr.Dataset.from_md(files, DATA / "alanine.pdb", n_states=10).subset([1])
    for row in mr.run_study(data, n_samples=0).to_dict()["structures"]:
        assert Path(row["file"]) == files[1] and data.dtrajs[0][row["frame"]] == row["label"]


def test_a_function_gets_whole_molecules_and_may_not_depend_on_its_chunk():
    wrapped = ALANINE[:]
    wrapped.unitcell_vectors = np.tile(3 * np.eye(3), (len(wrapped), 1, 1))
    wrapped.xyz = (wrapped.xyz - wrapped.xyz.mean(axis=1, keepdims=True)) % 3
    study = mr.run_study(mr.Dataset.from_md(wrapped, n_states=5), n_samples=0)
    for function in (mdtraj.compute_rg, lambda frames: mdtraj.compute_contacts(frames, [[0, 2]])):
        direct = function(ALANINE)
        expected = study.average([direct[0] if isinstance(direct, tuple) else direct]).value
        np.testing.assert_allclose(study.average(function).value, expected, rtol=1e-4)
    with pytest.raises(mr.InputError, match="fixed reference"):
        study.average(lambda frames: mdtraj.rmsd(frames, frames, 0))


def test_replicas_in_one_file_are_cut_where_they_start_again():
    joined = mdtraj.join([ALANINE[:700], ALANINE[0], ALANINE[700:]])
    joined.save("replicas.dcd")
    data = mr.Dataset.from_md("replicas.dcd", DATA / "alanine.pdb", n_states=5)
    assert list(map(len, data.dtrajs)) == [700, 801] and "replicas" in " ".join(data.notes)


def test_files_saved_at_different_intervals_are_thinned_to_the_widest():
    colvar("fine", flips(100_000, 0.01), step=1)
    colvar("coarse", flips(100_000, 0.01, 1)[::5], step=5)
    data = mr.Dataset.from_features(["fine", "coarse"], frame_time="1 ps")
    assert list(map(len, data.dtrajs)) == [20_000, 20_000] and data.frame_time == 5
    assert mr.run_study(data, n_samples=0).to_dict()["timescales"][0] == pytest.approx(50, rel=0.1)
    assert len(data.assign("fine")[0]) == 20_000


def test_md_files_are_thinned_too_and_their_frame_time_is_checked_later():
    for name, step in (("coarse.xtc", 4), ("fine.xtc", 2)):
        run = ALANINE[:]
        run.time = step * np.arange(len(run))
        run.save(name)
    files, top = ["coarse.xtc", "fine.xtc"], DATA / "alanine.pdb"
    data = mr.Dataset.from_md(files, top, n_states=5, frame_time="2 ps")
    np.testing.assert_array_equal(data.dtrajs[1], data.dtrajs[0][::2])
    assert data.frame_time == 4 and not data.warnings
    data.write("saved")
    with pytest.warns(mr.InputWarning, match="time stamps say 4 ps"):
        mr.Dataset.from_results("saved", frame_time="1 ns")


def test_added_runs_are_checked_in_all_their_features():
    def run(seed, shift):
        noise = np.random.default_rng(seed).normal(size=(20_000, 3))
        return noise * [0.02, 1, 1] + np.c_[0.1 * flips(20_000, 0.01, seed), shift, 0 * shift]

    old = mr.Dataset.from_features(run(0, np.zeros(20_000)), tica=1)
    assert not old.extend(run(1, np.zeros(20_000))).warnings
    with pytest.warns(mr.InputWarning, match="far from"):
        new = old.extend([run(k, 9 * flips(20_000, 0.0007, 10 + k)) for k in (2, 3, 4)])
    new.write("saved")
    with pytest.warns(mr.InputWarning):
        check = mr.run_study(mr.Dataset.from_results("saved"), n_samples=0).verdict["States"]
    assert check.level == "fail" and "column 2" in check.text


def test_a_saved_match_is_kept_until_the_runs_change():
    path = flips(30_000, 0.02)
    study = mr.run_study([path[:15_000], path[15_000:]], n_samples=20)
    mr.match_experiment(study, np.split(path, 2), 0.8, 0.01).write("matched")
    data = mr.Dataset.from_results("matched")
    again = mr.run_study(data, 2, n_samples=20)
    assert again.model.stationary_distribution[1] == pytest.approx(0.8, abs=0.01)
    assert again.experiment.measured == [0.8] and "Experiment" in str(again.verdict)
    assert "dropped" in data.subset([0]).notes[-1]
    assert mr.run_study(data.subset([0]), n_samples=0).experiment is None


def test_a_match_of_an_older_release_is_said_to_be_lost():
    data = mr.Dataset.from_results(Path(__file__).parents[1] / "data" / "results-v4" / "matched")
    assert "matched to an experiment" in data.notes[-1]


def test_further_state_files_are_thinned_to_the_spacing_of_the_first():
    for name, step in (("coarse.dat", 10), ("fine.dat", 1)):
        rows = np.c_[step * np.arange(100), flips(100, 0.3)]
        np.savetxt(name, rows, "%d", header="time state")
    mr.Dataset.from_states("coarse.dat", column="state").write("saved")
    extended = mr.Dataset.from_results("saved").extend("fine.dat")
    np.testing.assert_array_equal(extended.dtrajs[1], flips(100, 0.3)[::10])
