"""methods.md says what was really done, and its call repeats the study."""

import hashlib
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import harmonic_windows
from tests.command import run_command


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def methods_of(study, folder="out"):
    study.write(folder, overwrite=True)
    return Path(folder, "methods.md").read_text("utf-8")


def call_in(text):
    return text.split("```")[1].strip()


def test_the_paragraph_has_the_studys_own_figures(md_files, top):
    data = mr.Dataset.from_md(md_files, top, n_states=20, tica=2, tica_lag=5, frame_time="1 ps")
    study = mr.run_study(data, 10, delay=3, n_sets=3, n_samples=30)
    text = methods_of(study)
    for words in (
        "3 trajectories with 9,000 frames in all, 1 ps apart (9 ns)",
        "4 features: sines and cosines of the backbone's dihedral angles",
        "2 TICA components, at a lag of 5 ps",
        "k-means into 20 states",
        "counted at a lag of 10 ps.",
        "3 macrostates by PCCA+",
        "30 bootstrap resamples",
    ):
        assert words in text
    assert "chosen from the data" not in text and "Lorpaiboon" not in text
    assert "k-means into 20 states" in Path("out/report.html").read_text("utf-8")


def test_each_reference_is_cited_and_only_for_what_was_used(dtrajs):
    options = {"delay": 0, "n_samples": 0, "objective": "likelihood"}
    text = methods_of(mr.run_study(dtrajs, 1, sets={"a": [1], "b": [10]}, **options))
    paragraph, references = text.split("## Versions")[0].split("## References")
    cited = {int(k) for own in re.findall(r"\[([\d, ]+)\]", paragraph) for k in own.split(",")}
    assert cited == set(map(int, re.findall(r"^(\d+)\. ", references, re.M)))
    assert "maximum likelihood" in paragraph and "No error bars" in paragraph
    assert not re.search("Durastante|Röblitz|Künsch|Nüske|McGibbon|Arthur", references)


def test_a_failed_check_is_not_left_out(dtrajs):
    study = mr.run_study([run[:60] for run in dtrajs], 1)
    assert study.verdict.level != "pass"
    assert re.search("raised a caution|failed", methods_of(study))


def test_biased_runs_cite_their_weights_also_from_a_folder():
    windows = mr.BiasedRuns.from_windows(harmonic_windows(np.arange(-2, 2.1, 0.4)), bias_unit="kT")
    runs = list(np.random.default_rng(0).normal(0, 0.7, (4, 500, 1)))
    mr.Dataset.from_features(runs, biased=windows, n_states=8).write("saved")
    text = methods_of(mr.run_study(mr.Dataset.from_results("saved"), 1, n_samples=0))
    assert ("weighted by TRAM" in text) == ("Wehmeyer" in text) != ("Shirts" in text)


def test_the_call_repeats_the_study(md_files, top):
    features = [mr.DihedralFeatures(["psi"]), "distances"]
    data = mr.Dataset.from_md(list(map(Path, md_files[:2])), top, features=features, stride=4)
    data = data.extend(md_files[2]).subset([0, 2])
    study = mr.run_study(data, sets={"a": "psi > 90", "b": "-90 < psi < 30"}, random_state=5)
    text = methods_of(study)
    names = {}
    exec(call_in(text), names)
    np.testing.assert_equal(names["study"].sets.passage_times_low, study.sets.passage_times_low)
    assert methods_of(names["study"], "again") == text


def test_data_from_memory_are_repeated_from_the_folder(dtrajs, monkeypatch):
    study = mr.run_study(dtrajs, frame_time="2 ps", source=[0, 1], random_state=3)
    call = call_in(methods_of(study))
    monkeypatch.chdir("out")
    names = {}
    exec(call, names)
    assert names["study"].paths().to_dict() == study.paths().to_dict()


def test_the_command_repeats_itself_and_names_its_inputs(dtrajs):
    np.savetxt("run.txt", dtrajs[0][:300], "%d")
    run_command("fit", "run.txt", "--lag", 2, "--out", "out")
    text = Path("out/methods.md").read_text("utf-8")
    assert f"| run.txt | {Path('run.txt').stat().st_size} |" in text
    assert hashlib.sha256(dtrajs[0][:300].astype("<i4")).hexdigest()[:16] in text
    Path("out").rename("first")
    run_command(*shlex.split(call_in(text))[1:])
    assert Path("out/methods.md").read_text("utf-8") == text
    Path("run.txt").write_text("".join(Path("run.txt").read_text().splitlines(True)[::-1]))
    run_command("fit", "run.txt", "--lag", 2, "--out", "out", "--force")
    assert re.search(r"\| run.txt .*", text)[0] not in Path("out/methods.md").read_text("utf-8")


def test_a_comparison_says_once_what_holds_for_all_and_repeats_itself(md_files, top):
    systems = {"a": md_files[:2], "_b": md_files[2]}
    found = mr.compare_systems({k: mr.Dataset.from_md(own, top) for k, own in systems.items()})
    text = methods_of(found)
    assert "For a, we analysed 2 trajectories" in text and r"For \_b, we analysed 1 " in text
    assert text.count("k-means") == 1 and "| alanine-3.xtc |" in text
    page = Path("out/comparison.html").read_text("utf-8")
    assert "k-means" in page and "The structures of the macrostates" in page
    assert Path("out/figures/free-energy-1.svg").exists()
    names = {}
    exec(call_in(text), names)
    assert names["comparison"].to_dict()["rate_ratios"] == found.to_dict()["rate_ratios"]


def test_a_users_own_methods_are_never_replaced(dtrajs):
    study = mr.run_study(dtrajs, 1, n_samples=0)
    Path("out").mkdir()
    Path("out/methods.md").write_text("mine")
    assert [methods_of(study), methods_of(study)] == ["mine"] * 2
    assert "We analysed" in Path("out/msm-revfix-methods.md").read_text("utf-8")
