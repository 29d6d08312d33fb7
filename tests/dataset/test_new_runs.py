"""New runs on the states of a dataset. Its own runs, given again, must get their own labels."""

import json
import os
import pickle
import shutil
import warnings
from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import harmonic_windows, write_colvar
from tests.command import run_command
from tests.md.systems import boxed, solvated_complex

RELEASED = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reopened(data):
    data.write("saved", overwrite=True)
    return mr.Dataset.from_results("saved")


def wobbling(seed, n_frames=60):
    """The solvated complex, whose contacts form and break."""
    run = solvated_complex(n_frames)
    run.xyz += np.random.default_rng(seed).normal(0, 0.012, run.xyz.shape)
    run.xyz[::5, run.topology.select("resname LIG"), 1] -= 1.2
    return boxed(run, seed=seed)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tica": 2, "skip": 7, "stride": 3},
        {"features": "distances", "selection": "element O or element N"},
        {"features": "rmsd", "stride": 5},
        {"features": mr.DihedralFeatures(atoms={"theta": (5, "index 4", np.int64(6), 8)})},
        {"features": [mr.CenterDistanceFeatures({"a": range(3), "b": "resid 2"}), "dihedrals"]},
    ],
)
def test_md_files_get_their_own_labels_again(md_files, top, options):
    data = mr.Dataset.from_md(md_files[:2], shutil.copy(top, "top.pdb"), n_states=9, **options)
    os.remove("top.pdb")
    with warnings.catch_warnings(action="error"):
        for known in (data, reopened(data)):
            np.testing.assert_equal(known.assign(md_files[1::-1]), data.dtrajs[::-1])
        assert len(data.assign(md_files[2])[0]) == len(data.dtrajs[0])


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"features": "contacts"},
        {"features": "binary-contacts,dihedrals", "selection": "protein", "other": "resname LIG"},
        {"ligand": "resname LIG", "tica": 2},
        {"features": mr.LigandFeatures("resname LIG", max_pairs=6)},
    ],
)
def test_the_contacts_are_those_that_the_first_runs_chose(options):
    runs = [wobbling(0), wobbling(1)]
    data = mr.Dataset.from_md(runs, n_states=4, **options)
    for known in (data, reopened(data)):
        # In so few frames other contacts would form and break.
        np.testing.assert_equal(known.assign(runs[1][3:5]), [data.dtrajs[1][3:5]])
        np.testing.assert_equal(known.assign(runs), data.dtrajs)


def test_the_labels_are_those_of_the_public_transformers(md_files, top):
    features = mr.DihedralFeatures(top=top).fit_transform(md_files)
    tica = mr.TICAFeatures(4, 2).fit(features[:2])
    states = mr.KMeansStates(12, random_state=0).fit(tica.transform(features[:2]))
    data = mr.Dataset.from_md(md_files[:2], top, n_states=12, tica=2, tica_lag=4)
    np.testing.assert_equal(
        data.assign(md_files[2])[0], states.transform(tica.transform(features[2]))
    )


def test_other_atoms_are_refused_by_name(md_trajectories):
    data = mr.Dataset.from_md(md_trajectories[0], n_states=5)
    mutant = md_trajectories[1].slice(range(50))
    mutant.topology.residue(1).name = "SER"
    with pytest.raises(mr.InputError, match=r"lacks ALA2 N.*in addition SER2 N"):
        data.assign(mutant)
    md_trajectories[1][:50].atom_slice(range(20)).save("cut.xtc")
    with pytest.raises(ValueError, match=r"20 atoms.* 22"):
        data.assign("cut.xtc")


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
def test_other_solvent_can_be_assigned_but_not_added():
    run = wobbling(0)
    data, dry = mr.Dataset.from_md(run, n_states=3), run.remove_solvent()
    np.testing.assert_equal(data.assign(dry), data.dtrajs)
    with pytest.raises(mr.InputError, match="share one topology"):
        data.extend(dry)


def test_another_spacing_of_the_frames_is_a_warning(md_trajectories):
    slow, fast = (run.slice(range(500)) for run in md_trajectories[:2])
    slow.time, fast.time = 5.0 * np.arange(500), 2.0 * np.arange(500)
    with pytest.warns(mr.InputWarning, match="5 in the files that made the states, but 2"):
        assert mr.Dataset.from_md(slow, n_states=3).extend(fast).warnings


def colvars(seed, **changes):
    x, phi = np.random.default_rng(seed).uniform(-3, 3, (2, 2000))
    return write_colvar(f"cv{seed}", **{"x": x, "phi": phi} | changes)


def test_tables_are_matched_by_name_with_their_periods():
    data = mr.Dataset.from_features(colvars(0), periodic="phi", n_states=8, skip=5, stride=2)
    _, x, phi = np.loadtxt("cv0").T
    write_colvar("swapped", phi=phi % (2 * np.pi), x=x)
    for known in (data, reopened(data)):
        np.testing.assert_equal(known.assign("swapped"), data.dtrajs)
        with pytest.raises(mr.InputError, match="lacks x, and has in addition y"):
            known.assign(write_colvar("other", y=x, phi=phi))
        with pytest.raises(mr.InputError, match=r"phi had the period 6\.28"):
            known.assign(colvars(1, phi=np.degrees(phi)))


def test_far_frames_get_a_warning_with_their_share():
    old, new = np.random.default_rng(0).normal(size=(2, 4000, 5))
    data = mr.Dataset.from_features(old, n_states=30)
    with warnings.catch_warnings(action="error"):
        data.assign(new)
    new[:400, 2] += 12
    with pytest.warns(mr.InputWarning, match=r"10\.0% of the new frames") as caught:
        study = mr.run_study(data.extend(new), 1, n_samples=0)
    assert caught[0].message.share == pytest.approx(0.1, abs=0.001)
    assert study.verdict["Input"].level == "caution"
    with pytest.raises(mr.InputError, match=r"has 4 features, but .* had 5"):
        data.assign(new[:, :4])


def test_an_extended_dataset_keeps_its_labels_and_finds_its_frames(md_trajectories):
    data = mr.Dataset.from_md(md_trajectories[0], n_states=10, stride=2, frame_time="1 ps")
    before = [labels.copy() for labels in data.dtrajs]
    more = data.extend(md_trajectories[1]).extend(md_trajectories[2])
    np.testing.assert_equal(data.dtrajs, before)
    np.testing.assert_equal(more.dtrajs, before + data.assign(md_trajectories[1:]))
    assert more.sources == [f"Trajectory {k}" for k in range(3)] and more.frame_time == 2
    study = mr.run_study(more.subset([2, 1]), 1, n_sets=2, n_samples=0, frames_per_set=4)
    study.write("out")
    drawn = study.to_dict()["samples"][:4]
    frames = mdtraj.join([md_trajectories[2 - s["trajectory"]][s["frame"]] for s in drawn])
    psi = [mdtraj.compute_psi(t)[1] for t in (frames, mdtraj.load("out/set-0-samples.pdb"))]
    np.testing.assert_allclose(*np.exp(1j * np.array(psi)), atol=0.01)


def test_files_of_one_name_in_two_working_folders_stay_apart(md_files, top, monkeypatch):
    shutil.copy(md_files[0], "run.xtc")
    data = mr.Dataset.from_md("run.xtc", top, n_states=4)
    os.mkdir("next")
    monkeypatch.chdir("next")
    shutil.copy(md_files[1], "run.xtc")
    assert data.extend("run.xtc").sources == ["run.xtc", os.path.abspath("run.xtc")]


def test_state_files_are_read_alike():
    np.savetxt("a", np.c_[range(9), [0, 1, 2] * 3], "%d")
    np.savetxt("b", np.c_[range(9), [2, 1, 0] * 3], "%d")
    data = reopened(mr.Dataset.from_states("a", column=2, skip=1, stride=2)).extend("b")
    assert [run.tolist() for run in data.dtrajs] == [[1, 0, 2, 1], [1, 2, 0, 1]]


@pytest.mark.filterwarnings("ignore::msm_revfix.InputWarning")
def test_states_that_the_biased_runs_lack_are_merged_for_new_runs_too():
    biased = mr.BiasedRuns.from_windows(harmonic_windows([-0.5, 0, 0.5]), bias_unit="kT")
    run = np.linspace(-1, 4, 600)[:, None]
    data = mr.Dataset.from_features(run, biased=biased, n_states=12)
    more = reopened(data).extend(run)
    np.testing.assert_equal(more.dtrajs[1], data.dtrajs[0])
    assert (
        not data.stationary_distribution.all()
        and more.stationary_distribution[more.dtrajs[1]].all()
    )


@pytest.mark.parametrize("indices", [[], 3, [0.5], "a"])
def test_a_subset_needs_runs_that_exist(indices):
    data = mr.Dataset.from_states([[0, 1], [1, 1, 0], [0, 0]])
    assert data.subset(-2).sources == data.subset([False, True, False]).sources == ["Trajectory 1"]
    with pytest.raises(mr.InputError, match="runs 0 to 2"):
        data.subset(indices)


@pytest.mark.parametrize("folder", ["results-v2", "results-v3/md"])
def test_a_folder_of_an_older_release_opens_but_has_no_map(folder, md_files):
    with pytest.raises(mr.InputError, match="older release"):
        mr.Dataset.from_results(RELEASED / folder).assign(md_files[0])


def test_opening_a_folder_unpickles_nothing(md_files, top, monkeypatch):
    mr.Dataset.from_md(md_files[0], top, n_states=5, tica=2).write("saved")
    with np.load("saved/msm-revfix-dataset.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert arrays["map_centres"].shape == (5, 2) and arrays["version"] == 3
    np.savez("saved/msm-revfix-dataset.npz", **arrays | {"map_centres": np.array([mr.load])})
    monkeypatch.setattr(pickle, "load", pytest.fail)
    with pytest.raises(ValueError, match="msm-revfix-dataset"):
        mr.Dataset.from_results("saved")


def test_the_command_studies_new_files_on_a_folders_states(md_files, top):
    data = mr.Dataset.from_md(md_files[:2], top, n_states=15, stride=2, frame_time="1 ps")
    mr.run_study(data, 1, n_samples=0).write("first")
    words = ["fit", md_files[2], "--states-from", "first", "--lag", "2", "--bootstrap", "0"]
    result = run_command(*words, "--out", "second", "--json")
    found, second = json.loads(result.stdout), mr.Dataset.from_results("second")
    np.testing.assert_equal(second.dtrajs, data.assign(md_files[2]))
    assert second.frame_time == 2 and {s["file"] for s in found["structures"]} == {md_files[2]}
    np.testing.assert_equal(second.assign(md_files[0])[0], data.dtrajs[0])
    refused = run_command(*words, "--states", "9", "--out", "third")
    assert refused.exit_code == 2 and "--states is settled by --states-from" in refused.stderr


def test_the_runs_of_a_dataset_cannot_be_replaced_behind_its_back():
    data = mr.Dataset.from_states([[0, 1, 1, 0], [1, 0]])
    with pytest.raises(AttributeError):
        data.dtrajs = data.dtrajs[:1]
