"""A folder is all old or all new, and an error does not cost the work done before it."""

import errno
import os
import signal
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from tests.biased.systems import harmonic_windows
from tests.command import run_command


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(params=["study", "paths", "profile", "dataset"])
def writers(request, dtrajs):
    """One that writes the old files, and one that replaces them."""
    if request.param == "profile":
        runs = mr.BiasedRuns.from_windows(harmonic_windows([-0.5, 0, 0.5]), bias_unit="kT")
        return [mr.free_energy_profile(runs, bins=n).write for n in (9, 12)]
    studies = [mr.run_study(dtrajs[k:], 2, n_sets=3 - k, n_samples=0) for k in (0, 1)]
    if request.param != "paths":
        return [
            studies[0].write,
            (studies[1] if request.param == "study" else studies[1].dataset).write,
        ]
    studies[0].write("fit")
    write = mr.load_results("fit").write_paths
    return [partial(write, study.paths()) for study in studies]


def before_third_move(monkeypatch, action):
    moves, replace = count(1), os.replace

    def disturbed(source, target):
        if "out" in Path(target).parts and next(moves) == 3:
            action()
        replace(source, target)

    monkeypatch.setattr(os, "replace", disturbed)


def test_a_move_that_fails_leaves_all_the_old_files(writers, monkeypatch):
    def full_disk():
        raise OSError(errno.ENOSPC, "No space left on device")

    writers[0]("out")
    old = contents()
    before_third_move(monkeypatch, full_disk)
    with pytest.raises(OSError, match="No space"):
        writers[1]("out", overwrite=True)
    assert contents() == old and not list(Path("out").glob(".*"))


def test_ctrl_c_waits_until_all_files_are_new(writers, monkeypatch):
    writers[0]("out")
    writers[1]("whole")
    before_third_move(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        writers[1]("out", overwrite=True)
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler
    assert sorted(contents().values()) == sorted(contents("whole").values())


def test_only_files_of_the_manifest_within_the_folder_are_removed(dtrajs):
    study = mr.run_study(dtrajs, 2, n_samples=0)
    study.write("out")
    for name in ("outside.txt", "out/set-7.pdb", "out/figures/extra.svg"):
        Path(name).touch()
    with open("out/msm-revfix-files.txt", "a") as manifest:
        print(
            "../outside.txt",
            os.path.abspath("outside.txt"),
            "figures/extra.svg",
            sep="\n",
            file=manifest,
        )
    study.write("out", overwrite=True)
    assert Path("outside.txt").exists() and Path("out/set-7.pdb").exists()
    assert not Path("out/figures/extra.svg").exists()


def test_the_states_outlive_a_late_error_and_earlier_results_stay():
    np.save("run.npy", points := np.random.default_rng(0).normal(size=(300, 2)))
    words = ["--out", "out", "--force", "--bootstrap", "0", "--lag"]
    assert run_command("fit", "run.npy", "--states", "3", *words, "1").exit_code == 0
    old = contents()
    failed = run_command("fit", "run.npy", "--states", "6", *words, "400")
    assert (
        failed.exit_code == 1
        and "kept-states" in failed.stderr
        and old.items() <= contents().items()
    )
    os.remove("run.npy")
    assert run_command("fit", "out/kept-states", *words, "2").exit_code == 0
    expected = mr.Dataset.from_features(points, n_states=6).dtrajs
    np.testing.assert_equal(mr.Dataset.from_results("out").dtrajs, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--states 3 --sets 4", "--sets needs more states"),
        ("--states 3 --target 3-5", "--target needs more states"),
        ("--states 4 --pi pi.txt", "--pi has 3 entries"),
        ("--source unbound", "have an unbound state"),
        ("--features rmsd --source phi>0", "makes no features"),
    ],
)
def test_options_that_cannot_work_are_refused_before_any_reading(options, message):
    Path("unreadable").touch()
    np.savetxt("pi.txt", [0.2, 0.3, 0.5])
    words = ["fit", "unreadable", "--top", "unreadable", "--out", "out", *options.split()]
    result = run_command(*words)
    assert result.exit_code == 2 and message in result.stderr
