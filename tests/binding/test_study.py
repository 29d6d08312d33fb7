"""Studies of a ligand, and sources and targets that are given by geometry."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.binding.kinetics import Binding
from tests.command import run_command
from tests.references import walk

BENCHMARKS = Path(__file__).parents[2] / "examples" / "benchmarks"
READING = {"ligand": "resname LIG", "unbound_distance": 2, "cutoff": 0.2, "n_states": 8}
GIVEN = {"source": 0, "target": 2, "concentration": "10mM", "frame_time": "1 ns"}


def visits(*stays):
    """From (state, frames) pairs."""
    return np.repeat(*np.transpose(stays))


@pytest.fixture(scope="module")
def walker():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(BENCHMARKS)
        yield __import__("binding")


@pytest.fixture(scope="module")
def trajectory(walker):
    return walker.simulate(7, 100, 0)


@pytest.fixture(scope="module")
def data(trajectory):
    return mr.Dataset.from_md(trajectory, frame_time="20 ps", **READING)


@pytest.fixture(scope="module")
def study(data):
    return mr.run_study(data, 1, n_sets=3, temperature=300)


def test_the_defaults_find_the_site_and_its_exact_constants(walker, study):
    found = study.binding.to_dict()
    for name, exact in walker.EXACT.items():
        low, high = found[f"{name}_low"], found[f"{name}_high"]
        assert low < found[name] < high and abs(found[name] - exact) < 0.8 * (high - low)
    assert found["k_on_high"] < 1.7 * found["k_on_low"] and 70 < found["n_bindings"] < 130
    assert found["concentration"] == pytest.approx(1.660539 / 7**3)
    assert found["bulk_fraction"] == pytest.approx(1 - 56.55 / 7**3, abs=0.01)
    assert sorted(map(list, found["contacts"].values())) == [[], ["ASP1"], ["TRP2"]]
    assert study.verdict["Binding"].level == "pass"
    paths = study.paths()
    assert paths.pathways[0].sets[0] == "unbound" and set(paths.target) <= set(found["bound"])


def test_compared_systems_keep_their_ligands(walker, trajectory):
    halves = np.array_split(np.arange(len(trajectory)), 2)
    systems = {
        name: mr.Dataset.from_md(trajectory[frames], frame_time="20 ps", **READING)
        for name, frames in zip("ab", halves, strict=True)
    }
    compared = mr.compare_systems(systems, lagtime=1, n_sets=3, temperature=300, n_samples=0)
    for study in compared.studies.values():
        found = study.binding.to_dict()
        assert found["k_on"] == pytest.approx(walker.EXACT["k_on"], rel=0.4)
        assert sorted(map(list, found["contacts"].values())) == [[], ["ASP1"], ["TRP2"]]


def test_the_summary_leads_with_the_constants_and_the_sites(study):
    constants, sites = str(study).split("\n\n")[1:3]
    assert f"{study.binding.n_unbindings} unbindings" in constants and "343 nm^3" in constants
    roles = {line.split()[-1]: line for line in sites.splitlines()}
    assert " bound " in roles["ASP1"] and " intermediate " in roles["TRP2"]


def test_the_way_back_runs_from_the_pocket_to_the_bulk(study):
    back = study.paths(target="unbound")
    assert np.array_equal(back.source, study.paths().target)
    assert 1e12 / back.mfpt == pytest.approx(study.binding.k_off)
    assert np.array_equal(study.paths(source=back.source).target, study.binding.unbound)


def test_the_command_takes_a_target_and_a_concentration(walker, study, tmp_path):
    study.write(tmp_path / "first")
    page = (tmp_path / "first" / "report.html").read_text("utf-8")
    order = [page.index(text) for text in ("k_off", 'class="verdict', "ASP1", "<h2>Pathways")]
    assert order == sorted(order) and order[-1] < page.index("<h2>Free energy")
    saved = mr.load_results(tmp_path / "first").paths(n_samples=0)
    assert saved.pathways == study.paths().pathways

    words = ["fit", str(tmp_path / "first"), "--out", str(tmp_path / "second"), "--lag", "1"]
    words += ["--target", "TRP2 > 0.9", "--concentration", "9.682mM", "--bootstrap", "0", "--json"]
    found = json.loads(run_command(*words).stdout)["binding"]
    assert found["k_d"] == pytest.approx(2 / (walker.PATCH_WEIGHT * walker.PER_MOLAR), rel=0.2)
    assert found["delta_g"] is None and found["k_d_low"] is None
    assert "4.84 mM" in str(found["notes"]) and "--temperature" in str(found["notes"])


def test_one_unbinding_leaves_k_off_unbounded():
    wandering = [(0, 40), (1, 3)] * 5
    runs = [visits(*wandering, (2, 300), (1, 2), (0, 50))]
    runs += [visits(*wandering, (2, 300))] * 9 + [visits((2, 500))] * 5
    study = mr.run_study(runs, 1, temperature=300, n_samples=40, **GIVEN)
    found, check = study.binding, study.verdict["Binding"]
    assert (found.n_bindings, found.n_unbindings) == (10, 1)
    assert found.k_off_low == found.k_d_low == 0 and found.delta_g_low == -np.inf
    assert found.k_off_high > 2.9 * found.k_off and 0.3 * found.k_on < found.k_on_low < found.k_on
    assert check.level == "fail" and "k_off is barely known" in check.text
    assert "k_on is known" in check.text and "below" in str(found)
    assert "k_off is barely" in mr.run_study(runs, 1, n_samples=0, **GIVEN).verdict["Binding"].text
    section = study._context[Binding]
    terms = section.estimate
    section.estimate = replace(terms, low=terms.value, high=1.5 * terms.value)
    for on_barrier in (False, True):  # such runs need no whole passage
        section.context.on_barrier = on_barrier
        text = section.checks()[0].text
        assert ("k_off is known" in text) == on_barrier


def test_two_events_give_at_least_the_interval_of_two_exponential_waits():
    runs = [visits((0, 100), (1, 2), (2, 100), (1, 2), (0, 100))] * 2
    runs += [visits((0, 100), (1, 2), (0, 100))] * 5 + [visits((2, 200))] * 5
    found = mr.run_study(runs, 1, temperature=300, **GIVEN).binding
    for name in ("k_on", "k_off"):
        assert 0.02 < getattr(found, f"{name}_low") / getattr(found, name) < 0.2422 / 2 * 1.01
    assert 0 < found.k_d_low < found.k_d / 9 and 9 * found.k_d < found.k_d_high < np.inf


def test_passages_that_short_runs_make_in_parts_are_enough():
    runs = [[0, 0], [0, 0], [0, 1], [1, 0], [1, 2], [2, 1], [2, 2], [2, 2]] * 200
    study = mr.run_study(runs, 1, **GIVEN)
    assert study.binding.n_bindings == 0 and study.verdict["Binding"].level == "pass"
    assert study.binding.k_off == pytest.approx(1e9 / 8)


def test_projected_intervals_are_those_of_refits(data):
    options = {"temperature": 300, "n_samples": 20, "n_sets": 3, "delay": 0}
    both = [mr.run_study(data, 1, method=m, **options).binding for m in ("projected", "refit")]
    for name in ("k_on_low", "k_on_high", "k_off_low", "k_off_high", "k_d_low", "k_d_high"):
        assert getattr(both[0], name) == pytest.approx(getattr(both[1], name), rel=0.15)


@pytest.mark.filterwarnings("ignore::msm_revfix.DroppedStatesWarning")
def test_runs_that_never_return_to_the_bulk_give_no_rates(trajectory, data, study):
    is_unbound = data.dtrajs[0] == study.binding.unbound[0]
    frames = np.r_[is_unbound.argmax(), np.flatnonzero(~is_unbound)]
    run = trajectory[frames]
    run.time = np.arange(len(run))
    study = mr.run_study(mr.Dataset.from_md(run, **READING), 1, n_samples=0)
    assert study.binding is None and study.to_dict()["binding"] is None
    assert study.verdict["Binding"].level == "fail"
    assert "unbound state is not in the model" in study.verdict["Binding"].text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"concentration": 0.01, "source": 0}, "needs data that were read with ligand"),
        ({"source": "unbound"}, "have an unbound state"),
        ({"source": "x > 0"}, "source='x > 0': .*features"),
    ],
)
def test_plain_labels_have_no_geometry(dtrajs, options, message):
    with pytest.raises(mr.OptionError, match=message):
        mr.run_study(dtrajs, 1, **options)


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    """Three wells of an angle in radians, at -2, 0 and 2."""
    path = walk(np.full((3, 3), 0.01) + 0.97 * np.eye(3), 6000)
    angle = 2.0 * (path - 1) + np.random.default_rng(0).normal(0, 0.15, len(path))
    name = tmp_path_factory.mktemp("wells") / "angle.csv"
    np.savetxt(name, angle, header="chi", comments="")
    return path, mr.Dataset.from_features(name, periodic=True, n_states=3)


def test_conditions_name_the_same_states_before_and_after_saving(wells, tmp_path):
    (path, data), ends = wells, {"source": "chi < -1", "target": "60 deg < chi < 200 deg"}
    study = mr.run_study(data, 1, n_samples=0, **ends)
    study.write(tmp_path)
    for found in (study.paths(), study.paths(**ends), mr.load_results(tmp_path).paths(**ends)):
        assert np.array_equal(np.isin(data.dtrajs[0], found.source), path == 0)
        assert np.array_equal(np.isin(data.dtrajs[0], found.target), path == 2)
        assert found.mfpt == pytest.approx(100, rel=0.3) and "100% of the frames" in found.notes[0]


def test_states_that_cut_across_a_condition_are_warned_of(wells):
    with pytest.warns(mr.InputWarning, match="cut across"):
        study = mr.run_study(wells[1], 1, n_samples=0, source="chi < -1", target="chi > 1.9")
    assert study.verdict["Ends"].level == "caution"
    with pytest.raises(ValueError, match="In no state of the model do most frames meet"):
        study.paths("chi < -1", "chi > 2.2")
