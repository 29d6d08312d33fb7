"""The workflow from Python, against the command and against the transformers on their own."""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from matplotlib.figure import Figure

import msm_revfix as mr
from tests.command import run_command
from tests.observed import places

OLD_FOLDER = Path(__file__).parents[1] / "data" / "results-v2"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def alanine(md_files, top):
    return mr.Dataset.from_md(md_files, top=top, n_states=20, stride=2, frame_time="1 ps")


@pytest.fixture(scope="module")
def study(alanine):
    return mr.run_study(alanine, n_sets=2, n_samples=20, temperature=300)


def fit(*words):
    result = run_command("fit", *words, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def numbers(summary):
    """Without the texts, the file names and the run times."""
    return {
        k: v for k, v in summary.items() if k not in ("checks", "notes", "written", "comparison")
    }


def test_python_gives_what_the_command_prints_and_writes(study, md_files, top):
    options = "--states 20 --stride 2 --frame-time 1ps --sets 2 --bootstrap 20 --temperature 300"
    printed = fit(*md_files, "--top", top, *options.split(), "--out", "command")
    written = study.write("python")
    assert numbers(study.to_dict()) == numbers(printed) and study.to_dict()["written"] == written
    assert [Path(name).name for name in written] == [Path(n).name for n in printed["written"]]
    for name in ("states.csv", "set-1.pdb", "figures/free-energy.svg"):
        assert Path("python", name).read_bytes() == Path("command", name).read_bytes()
    assert "Chose --lag" in " ".join(printed["notes"]) and "Chose lagtime=" in study.lag_choice.text
    assert "--" not in Path("python/report.html").read_text("utf-8").split("</style>")[1]
    with pytest.raises(mr.InputError, match="Pass overwrite=True"):
        study.write("python")


def test_a_study_has_its_parts(study, alanine):
    assert study.verdict["Lag"].level == "pass" and study.verdict.headline in str(study)
    assert study.sets.energy_unit == "kJ/mol"
    assert study.sets.free_energies.max() == pytest.approx(
        2.4943 * np.log(study.sets.populations.max() / study.sets.populations.min()), rel=1e-3
    )
    choice = mr.choose_lag(alanine)
    assert (choice.lagtime, choice.delay) == (study.model.lagtime, study.model.settings["delay"])
    assert all(isinstance(figure, Figure) for figure in study.figures.values())
    assert study.figures["network"]._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(KeyError, match="free-energy"):
        study.figures["landscape"]
    assert pickle.loads(pickle.dumps(study)).to_dict() == study.to_dict()


def test_paths_between_other_ends_have_error_bars(study):
    back = study.paths("set:1", study.sets[0])
    rows = [study.model.indices(study.sets[k]) for k in (1, 0)]
    assert back.mfpt == pytest.approx(2 * study.model.mfpt(*rows))
    low = study.paths("core:1", "core:0").mfpt_low
    assert low == pytest.approx(study.to_dict()["passage_times_low"][1][0])
    assert back.counted.low < back.mfpt < back.counted.high
    assert study.paths().description == study.to_dict()["paths"]["description"]


def test_results_show_as_tables_and_a_study_as_its_first_screen(study, alanine):
    shown = [alanine, study.verdict, study.sets, study.paths(), study.paths().counted]
    shown += [study.timescales, study.timescales.plain, study.comparison.mle, study.lag_choice]
    assert all("<table>" in result._repr_html_() for result in shown)
    screen = study._repr_html_()
    assert study.verdict.headline in screen and screen.count("<img") == 2 + len(study.sets)
    assert "<body" not in screen and "Certificate" not in screen and "\nbody {" not in screen


def test_another_study_reads_no_trajectory(md_files, top, study):
    copies = [shutil.copy(name, ".") for name in (*md_files, top)]
    data = mr.Dataset.from_md(copies[:-1], copies[-1], n_states=20, stride=2, frame_time="1 ps")
    for name in copies:
        Path(name).unlink()
    mr.run_study(data, 3, n_sets=3, n_samples=0).write("first")
    options = ["--sets", 2, "--bootstrap", 20, "--temperature", 300]
    again = fit("first", *options, "--out", "first", "--force")
    study.write("direct")
    assert again["timescales"] == study.to_dict()["timescales"] and again["time_unit"] == "ps"
    assert again["telling_features"] == study.to_dict()["telling_features"]
    for name in ("set-0.pdb", "figures/free-energy.csv", "dtrajs.npz"):
        assert Path("first", name).read_bytes() == Path("direct", name).read_bytes()
    assert not Path("first/set-2.pdb").exists()
    with pytest.raises(mr.InputError, match=r"alanine-1\.xtc .* is gone"):
        mr.run_study(mr.Dataset.from_results("first"), 3, n_samples=0, frames_per_set=2).write("x")
    assert not Path("x").exists()


def test_a_folder_keeps_the_frames_of_its_files(study, md_trajectories):
    study.write("first")
    samples = fit("first", "--lag", 2, "--samples", 3, "--bootstrap", 0, "--out", "o")["samples"]
    frames = [md_trajectories[s["trajectory"]][s["frame"]] for s in samples[:3]]
    psi = [
        mdtraj.compute_psi(t)[1] for t in (mdtraj.join(frames), mdtraj.load("o/set-0-samples.pdb"))
    ]
    np.testing.assert_allclose(*np.exp(1j * np.array(psi)), atol=0.01)


def test_a_folder_of_the_last_release_gives_its_labels():
    data = mr.Dataset.from_results(OLD_FOLDER)
    assert (data.n_frames, data.frame_time, data.time_unit) == (9000, 1, "ps")
    assert "older release" in data.notes[0]


def test_a_new_frame_time_allows_for_the_stride_of_an_old_folder():
    shutil.copytree(OLD_FOLDER, "old")
    model = mr.load("old/model.npz")
    model.metadata |= {"command": model.metadata["command"] + " --stride 5", "frame_time": 5.0}
    mr.save(model, "old/model.npz")
    data = mr.Dataset.from_results("old", frame_time="2 ps")
    starts = mr.Dataset._of(replace(data._record, dtrajs=[run[:40] for run in data.dtrajs]))
    assert (data.frame_time, places(starts)[1, 3][1]) == (10, 15)


def test_the_results_name_the_mmcif_file_where_pdb_would_cut_a_name(md_trajectories):
    run = md_trajectories[0].slice(range(300))
    run.topology.residue(0).name = "ACE1"
    data = mr.Dataset.from_md(run, features="distances", n_states=6)
    study = mr.run_study(data, 1, n_samples=0, n_sets=2, frames_per_set=1)
    for folder in ("first", "again"):
        study.write(folder)
        assert "PDB CANNOT HOLD" in Path(folder, "set-0.pdb").read_text()
        assert "ACE1" in Path(folder, "set-0.cif").read_text()
        assert ",set-0.cif," in Path(folder, "structures.csv").read_text()
        assert ",set-1-samples.cif," in Path(folder, "samples.csv").read_text()
        assert "set-1.cif is frame" in Path(folder, "report.html").read_text()
    assert study.to_dict()["structures"][0]["structure"] == "set-0.cif"


@pytest.mark.parametrize("more", [[], ["--source", "0"]])
def test_a_concentration_without_a_use_is_refused_before_any_reading(more):
    Path("unreadable").write_bytes(b"")
    words = ["fit", "unreadable", "--concentration", "5mM", "--out", "o", *more]
    result = run_command(*words)
    assert result.exit_code == 2 and "read with --ligand" in result.stderr


def test_a_damaged_or_foreign_folder_is_refused(study):
    with pytest.raises(mr.InputError, match="does not hold the trajectories"):
        mr.Dataset.from_results(".")
    study.write("o")
    with pytest.raises(mr.OptionError, match="n_states changes the states"):
        mr.Dataset.from_files("o", n_states=5)
    path = Path("o/msm-revfix-dataset.npz")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(mr.InputError, match="truncated or damaged") as caught:
        mr.Dataset.from_results("o")
    assert caught.value.file == path


def test_trajectories_and_coordinates_in_memory_give_the_states_of_their_files(
    alanine, md_trajectories, top
):
    for given in (md_trajectories, [run.xyz for run in md_trajectories]):
        data = mr.Dataset.from_md(given, top, n_states=20, stride=2)
        np.testing.assert_equal(data.dtrajs, alanine.dtrajs)
        assert data.sources[1] == "Trajectory 1"
    assert "o/set-0-samples.pdb" in mr.run_study(data, 2, n_samples=0, frames_per_set=2).write("o")


def test_arrays_of_features_give_the_states_of_the_transformers():
    rng = np.random.default_rng(0)
    runs = [np.c_[np.arange(n) / 50, rng.normal(size=n).cumsum()] for n in (300, 200)]
    for run in runs:
        run.flags.writeable = False
    data = mr.Dataset.from_features(runs, n_states=6, tica="none")
    np.testing.assert_equal(data.dtrajs, mr.KMeansStates(6, random_state=0).fit_transform(runs))
    one = mr.Dataset.from_features(runs[0][:, 1].tolist(), n_states=4)
    np.testing.assert_equal(
        one.dtrajs, mr.Dataset.from_features(runs[0], columns=2, n_states=4).dtrajs
    )
    with pytest.raises(ValueError, match=r"Trajectory 1.*NaN"):
        mr.Dataset.from_features([runs[0], runs[1] * np.nan])


def test_a_dataset_does_not_follow_later_changes_to_the_callers_array():
    labels = np.array([0, 1, 1, 0], dtype=np.int32)
    data = mr.Dataset.from_states(labels)
    labels[0] = 7
    assert data.dtrajs[0].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: mr.Dataset.from_md("a.xtc", "a.pdb", other="resname BEN"), "other"),
        (lambda: mr.Dataset.from_features(np.eye(3), tica_lag=2), "tica_lag"),
        (lambda: mr.Dataset.from_features([]), "files"),
        (lambda: mr.Dataset.from_features([np.array(["a", "b"])]), "files"),
        (lambda: mr.Dataset.from_states([0, 1], column=2), "column"),
        (lambda: mr.Dataset.from_states([0, 1], stride=0), "stride"),
        (lambda: mr.run_study([0, 1, 0], "soon"), "lagtime"),
        (lambda: mr.run_study([0, 1, 0], n_sets=51), "n_sets"),
        (lambda: mr.run_study([0, 1, 0], source="folded"), "source"),
        (lambda: mr.run_study(mr.Dataset.from_states([0, 1]), frame_time="1 ps"), "frame_time"),
        (lambda: mr.repair_matrix(np.eye(2), weights="counts"), "weights"),
    ],
)
def test_an_error_has_its_argument_and_names_no_flag(call, argument):
    with pytest.raises(mr.InputError) as caught:
        call()
    assert caught.value.argument == argument and "--" not in str(caught.value)


def test_a_warning_about_the_data_reaches_python_and_the_verdict(dtrajs):
    rows = np.c_[np.arange(4000), dtrajs[0] + 0.25, dtrajs[0] / 7]
    np.savetxt("COLVAR", rows, header="#! FIELDS time x metad.bias", comments="")
    with pytest.warns(mr.InputWarning, match="metad.bias") as caught:
        data = mr.Dataset.from_features("COLVAR", n_states=6)
    assert caught[0].filename == __file__
    mr.run_study(data, 2, n_samples=0).write("o")
    with pytest.warns(mr.InputWarning):
        again = mr.Dataset.from_results("o")
    assert mr.run_study(again, 3, n_samples=0).verdict["Input"].level == "caution"


def test_long_times_are_printed_in_a_larger_unit(dtrajs):
    study = mr.run_study(dtrajs, 2, frame_time="50000 ps", n_samples=10)
    text, mfpt = str(study), study.paths().mfpt
    assert f"first-passage time {mfpt / 1e6:.3g} \u00b5s (" in text and "lag of 100 ns" in text
    assert "timescale 1 (\u00b5s)" in text and " ps" not in text
    assert study.to_dict()["time_unit"] == "ps" and mfpt > 1e6
