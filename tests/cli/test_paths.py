import csv
import json
import re
import shutil
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel

import msm_revfix as mr
from tests.command import run_command

FIT = "fit states.npz --lag 2 --bootstrap 0 --out o"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, dtrajs):
    """The folder and the JSON of a fit with three sets, whose labels start at 100."""
    folder = tmp_path_factory.mktemp("fitted")
    np.savez(folder / "in.npz", *(labels + 100 for labels in dtrajs))
    options = "--lag 2 --stride 2 --frame-time 3ps --sets 3 --bootstrap 0 --samples 30 --json"
    words = ["fit", str(folder / "in.npz"), "--out", str(folder / "o"), *options.split()]
    return folder / "o", json.loads(run_command(*words).stdout)


def test_paths_repeats_what_fit_found(command, fitted):
    folder, found = fitted
    assert command.json(f"paths {folder} --bootstrap 0") == found["paths"] | {"written": []}
    assert {100, 111} <= {*found["paths"]["source"], *found["paths"]["target"]}
    between = command.json(f"paths {folder} --source set:2 --target 'Set 0'")
    assert between["source"] == found["set_labels"][2]
    cores = command.json(f"paths {folder} --source core:2 --target core:0")
    assert between["mfpt"] < cores["mfpt"] == pytest.approx(found["passage_times"][2][0])


def test_labels_give_deeptimes_rate_in_the_users_unit(command, fitted):
    found = command.json(f"paths {fitted[0]} --source 100-101,103 --target state:111 --out p")
    peer = MarkovStateModel(mr.load(fitted[0] / "model.npz").transition_matrix)
    flux = peer.reactive_flux([0, 1, 3], [11])
    assert found["rate"] == pytest.approx(flux.rate / 12) and found["time_unit"] == "ps"
    written = np.loadtxt("p/committor.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(written, np.c_[100:112, flux.forward_committor], atol=1e-9)
    assert "--force" in command.error(f"paths {fitted[0]} --out p")


def test_samples_are_counted_before_the_stride(fitted, dtrajs):
    samples = fitted[1]["samples"]
    assert len(samples) == 90 == len((fitted[0] / "samples.csv").read_text().splitlines()) - 1
    for sample in samples:
        assert dtrajs[sample["trajectory"]][sample["frame"]] + 100 == sample["label"]
        assert sample["label"] in fitted[1]["set_labels"][sample["metastable_set"]]


def test_samples_of_md_files_are_aligned_structures(command, md_files, md_trajectories, top):
    line = "fit --lag 2 --stride 2 --states 20 --sets 2 --bootstrap 0 --samples 6 --out o --top"
    found = command.json(line, top, *md_files)
    written = mdtraj.load("o/set-1-samples.pdb")
    rows = list(csv.DictReader(Path("o/samples.csv").read_text().splitlines()))[6:]
    original = mdtraj.join([md_trajectories[int(r["trajectory"])][int(r["frame"])] for r in rows])
    psi = [np.exp(1j * mdtraj.compute_psi(frames)[1]) for frames in (written, original)]
    np.testing.assert_allclose(*psi, atol=0.01)
    as_written = np.sqrt(np.square(written.xyz - written.xyz[0]).sum(axis=2).mean(axis=1))
    np.testing.assert_allclose(as_written, mdtraj.rmsd(original, original), atol=0.02)
    best = found["telling_features"][0]
    assert best["name"] == "psi ALA2 (degrees)" and best["best_for_sets"] == [0, 1]
    assert sorted(best["set_means"]) == pytest.approx([-5, 153], abs=15)


def test_solvent_is_written_if_asked_for_and_warnings_reach_the_report(command, md_trajectories):
    run, water = md_trajectories[0][:500], mdtraj.Topology()
    water.add_atom("O", mdtraj.element.oxygen, water.add_residue("HOH", water.add_chain()))
    wet = run.stack(mdtraj.Trajectory(run.xyz[:, :1] + 1, water))
    wet.time = 2.0 * np.arange(len(wet))
    wet.save("wet.xtc")
    wet[0].save("wet.pdb")
    line = "fit wet.xtc --top wet.pdb --lag 2 --states 8 --bootstrap 0 --samples 2 --out o"
    found = command.json(line, "--solvent", "--frame-time", "7ps")
    assert mdtraj.load("o/set-0-samples.pdb").xyz.shape == (2, run.n_atoms + 1, 3)
    assert "7 ps" in found["notes"][0]
    assert re.search(
        "caution</span> Input</dt><dd>[^<]*7 ps", Path("o/report.html").read_text("utf-8")
    )
    command.json(line, "--force")
    assert mdtraj.load("o/set-0.pdb").n_atoms == run.n_atoms


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        ("--source folded", "such as set:0"),
        ("--source 5-3", "upwards"),
        ("--source set:3 --sets 3", "from 0 to 2"),
        ("--source 1-4 --target 4", "share state 4"),
        ("--source set:1 --target core:1", "share set 1"),
        ("--solvent", "--top"),
    ],
)
def test_ends_that_cannot_be_right_stop_the_fit_at_once(command, ends, cause):
    assert cause in command.error(f"{FIT} {ends}")
    assert not Path("o").exists()


def test_an_end_that_the_model_lacks_costs_only_the_pathways(command):
    result = command.run(f"{FIT} --source 77")
    assert result.exit_code == 1 and "msm-revfix paths o" in result.stderr
    assert "none of the labels" in Path("o/report.html").read_text("utf-8")
    printed = command.run("paths o --source 0 --target 11").stdout
    assert "From state 0 to state 11" in printed and "write set:0" in printed


def test_a_folder_that_is_not_fits_is_refused(command, fitted):
    assert "no model.npz" in command.error("paths .")
    assert "from 0 to 2" in command.error(f"paths {fitted[0]} --target set:3")
    shutil.copytree(fitted[0], "o")
    table = Path("o/states.csv")
    lines = table.read_text().splitlines()
    table.write_text("\r\n".join(lines).replace(",", ";"), "utf-8-sig")  # as a spreadsheet saves it
    assert command.json("paths o")["rate"] == fitted[1]["paths"]["rate"]
    table.write_text("\n".join(lines[:-1]))
    assert "not those of the model" in command.error("paths o")


def test_force_clears_stale_figures_and_keeps_the_users_own(command, fitted):
    shutil.copytree(fitted[0], "o")
    Path("o/figures/mine.svg").write_text("mine")
    assert Path("o/figures/eigenvector-2.svg").exists()
    written = command.json(f"{FIT} --lag 20 --sets 2 --force")["written"]
    left = {str(path) for path in Path("o").rglob("*") if path.is_file()}
    assert left == {*written, "o/figures/mine.svg"} and "o/figures/eigenvector-2.svg" not in left
    shutil.copy("states.npz", "o/figures/network.csv")
    assert "one of the inputs" in command.error(f"{FIT} o/figures/network.csv --force")
    assert mr.load("o/model.npz").lagtime == 20
