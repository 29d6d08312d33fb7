"""Macrostates that the user names, against counts, exact chains and those of PCCA+."""

import json
from pathlib import Path

import mdtraj
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from mdtraj import compute_rg as rg

import msm_revfix as mr
from tests.command import run_command
from tests.references import metropolis, walk

BASINS = {"helix": "-120 < psi < 50", "sheet": "50 < psi < 240"}
WELLS = {"left": range(6), "right": "6-11"}


@pytest.fixture(scope="module")
def alanine(md_files, top):
    return mr.Dataset.from_md(md_files, top, frame_time="1 ps")


@pytest.fixture(scope="module")
def named(alanine):
    return mr.run_study(alanine, sets=BASINS)


@pytest.fixture(scope="module")
def many_wells():
    """A row of 50 wells of three states each, and its stationary vector."""
    matrix, pi = metropolis(np.tile([1.5, 0, 1.5], 50) + np.repeat(np.cos(np.arange(50)), 3))
    return walk(np.linalg.matrix_power(matrix.toarray(), 200), 200_000), pi


def test_a_limit_off_the_barrier_does_not_make_recrossings_into_passages(alanine, named):
    """The barrier is at a psi of about 80, so the time to touch 50 is several times too short."""
    pcca = mr.run_study(alanine).sets
    order = np.argsort([np.isin(own, named.sets["sheet"]).mean() for own in pcca])
    expected = pcca.passage_times[np.ix_(order, order)]
    np.testing.assert_allclose(named.sets.passage_times, expected, rtol=0.1)
    assert named.paths("helix", "sheet").mfpt == pytest.approx(expected[0, 1], rel=0.1)
    assert named.paths("set:0", "set:1").mfpt < expected[0, 1] / 2


def test_a_macrostate_that_is_not_metastable_is_taken_whole(dtrajs):
    study = mr.run_study(dtrajs, 1, sets={"well": range(4), "slopes": [4, 7]}, n_samples=0)
    assert study.paths("well", "slopes").target.tolist() == [4, 7]


def test_labels_give_the_exact_populations_and_times(dtrajs, truth):
    matrix, pi = truth
    study = mr.run_study(dtrajs, sets={"left": [1, 2], "right": "9,10"}, source="left")
    assert study.sets.names == ["left", "right"]
    sets = study.sets
    exact = [pi[1:3].sum(), pi[9:11].sum()]
    assert (sets.populations_low < exact).all() and (exact < sets.populations_high).all()
    rest = np.setdiff1d(range(12), [9, 10])
    times = np.linalg.solve(np.eye(10) - matrix[np.ix_(rest, rest)], np.ones(10))
    expected = np.average(times[1:3], weights=pi[1:3])
    assert sets.passage_times_low[0, 1] < expected < sets.passage_times_high[0, 1]
    assert study.paths().mfpt == pytest.approx(sets.passage_times[0, 1])
    assert any("in no macrostate" in note for note in sets.notes)


def test_the_names_are_in_every_table_and_figure(named, tmp_path):
    named.write(tmp_path)
    assert "helix" in str(named) and "set 0" not in str(named)
    figures = "populations passage-times network runs sets free-energy features pathways"
    for name in [*figures.split(), "molecule-0", "chapman-kolmogorov"]:
        words = [text.get_text() for text in named.figures[name].findobj(Text)]
        assert any("helix" in word for word in words), name
    for name in ("states.csv", "structures.csv"):
        assert set(pd.read_csv(tmp_path / name)["name"]) == set(BASINS)
    assert "[sheet]" in str(named.average(rg, by_set=True))
    assert "set 0" not in (tmp_path / "report.html").read_text()
    saved = mr.load_results(tmp_path)
    assert saved.paths("sheet", "helix").mfpt == pytest.approx(named.paths("sheet", "helix").mfpt)


def test_a_name_is_a_start_and_stays_through_a_match(named):
    start = named.relaxation(rg, "sheet", [0]).value
    assert start == pytest.approx(named.average(rg, by_set=True).value[1], rel=0.02)
    assert mr.match_experiment(named, rg, 0.29, 0.002).sets.names == list(BASINS)


def test_names_stay_text(dtrajs, tmp_path):
    names = ["<b>$x^$|", "=1+1 _ü"]
    mr.run_study(dtrajs, 1, sets=dict(zip(names, WELLS.values(), strict=True))).write(tmp_path)
    assert "<b>$" not in (tmp_path / "report.html").read_text("utf-8")
    assert r"\<b>\$x^\$\|" in (tmp_path / "methods.md").read_text("utf-8")
    assert mr.load_results(tmp_path).paths(*names).rate > 0
    assert '"=1+1' not in (tmp_path / "states.csv").read_text("utf-8")


def test_fifty_macrostates(many_wells, tmp_path):
    dtraj, pi = many_wells
    sets = {f"W{k}": range(3 * k, 3 * k + 3) for k in range(50)}
    study = mr.run_study(dtraj, 1, sets=sets, n_samples=0)
    np.testing.assert_allclose(study.sets.populations, pi.reshape(50, 3).sum(axis=1), rtol=0.4)
    study.write(tmp_path)
    assert mr.load_results(tmp_path).paths("W0", "W49").rate > 0


def test_pcca_finds_twenty_wells():
    matrix, _ = metropolis(np.tile([3.0, 0, 3], 20))
    dtraj = walk(np.linalg.matrix_power(matrix.toarray(), 30), 300_000)
    found = mr.run_study(dtraj, 1, n_sets=20, n_samples=0).sets
    assert len(set(found.assignment[1::3])) == 20


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        ({"a": [0]}, "2 to 50"),
        ({f"W{k}": [k] for k in range(51)}, "2 to 50"),
        ({1: [0], 2: [1]}, "names such as S1"),
        ({"a": [0, 1], "b": [1, 2]}, "1"),
        ({"a": [0], "b": "folded"}, "b=folded"),
        ({"a": "psi > 0", "b": [1]}, "features"),
        ({"a": [100], "b": [101]}, "none of the labels"),
    ],
)
def test_bad_macrostates_are_refused(dtrajs, sets, cause):
    with pytest.raises(mr.InputError, match=cause) as caught:
        mr.run_study(dtrajs, 1, sets=sets)
    assert caught.value.argument == "sets"


def test_the_command_takes_the_same(alanine, named, tmp_path):
    alanine.write(tmp_path / "data")
    words = [word for name, text in BASINS.items() for word in ("--sets", f"{name}={text}")]
    out = tmp_path / "out"
    found = json.loads(run_command("fit", tmp_path / "data", *words, "--out", out, "--json").stdout)
    assert found["set_names"] == list(BASINS)
    np.testing.assert_allclose(found["set_populations"], named.sets.populations)
    assert "--sets 'helix=-120 < psi < 50'" in Path(out, "methods.md").read_text("utf-8")
    assert "sheet -> helix" in run_command("paths", out, "--source", "sheet").stdout
    assert "once for each" in run_command("fit", out, "--sets", "psi > 0", "--out", out).output


def test_a_comparison_keeps_the_names_and_their_order(dtrajs):
    """The second system has the same runs with the wells exchanged."""
    mirrored = [11 - run for run in dtrajs]
    found = mr.compare_systems({"a": dtrajs, "b": mirrored}, sets=WELLS, lagtime=1)
    left, right = found.studies["a"].sets.populations
    assert found.free_energy_changes["b"].value[1] == pytest.approx(2 * np.log(right / left))
    assert "over left" in str(found) and found.studies["b"].sets.names == list(WELLS)


def test_a_condition_means_the_same_states_in_every_system(md_files, top):
    files = {"first": md_files[:1], "rest": md_files[1:]}
    systems = {name: mr.Dataset.from_md(own, top) for name, own in files.items()}
    studies = mr.compare_systems(systems, sets=BASINS, n_samples=0).studies
    helices = {name: study.sets["helix"] for name, study in studies.items()}
    assert not np.isin(helices["first"], studies["rest"].sets["sheet"]).any()
    for name, own in files.items():
        psi = np.degrees(mdtraj.compute_psi(mdtraj.load(own, top=top))[1][:, 0])
        is_in_set = np.isin(np.concatenate(studies[name].dataset.dtrajs), helices[name])
        assert np.mean(is_in_set == ((psi > -120) & (psi < 50))) > 0.95


def test_a_saved_folder_plans_runs_shorter_than_its_lag_between_named_ends(dtrajs, tmp_path):
    mr.run_study(dtrajs, 20, sets={"left": [1, 2], "right": [9, 10]}, n_samples=0).write(tmp_path)
    found = mr.load_results(tmp_path).next_runs(5, 10, source="left", target="right")
    expected = mr.next_runs(dtrajs, 5, 10, source=[1, 2], target=[9, 10])
    assert found.to_dict() == expected.to_dict()
