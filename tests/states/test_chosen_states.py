"""States that are chosen from the data, and the check of any states against their features."""

from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr
from tests.md.systems import solvated_complex

EXAMPLE = Path(__file__).parents[2] / "examples" / "data"
SLOW = 150  # frames


def flips(times, n_frames, rng):
    """Independent two-state chains with exactly these timescales."""
    chances = -np.expm1(-1 / np.array(times)) / 2
    return np.cumsum(rng.random((n_frames, len(times))) < chances, axis=0) % 2


@pytest.fixture(scope="module")
def features():
    """A narrow slow feature, the fourth, among eleven wide and fast ones."""
    rng = np.random.default_rng(0)
    sides = flips([5] * 3 + [SLOW] + [5] * 8, 60_000, rng)
    widths = np.where(np.arange(12) == 3, 0.2, 1)
    return np.split((sides + rng.normal(0, 0.15, sides.shape)) * widths, 4)


@pytest.fixture(scope="module")
def chosen(features):
    return mr.Dataset.from_features(features)


def check(study, name):
    return next(found for found in study.verdict if found.name == name)


def test_chosen_states_find_what_k_means_loses(chosen):
    study = mr.run_study(chosen)
    summary = study.to_dict()
    assert summary["timescales"][0] == pytest.approx(SLOW, rel=0.2)
    assert check(study, "States").level == "pass"
    *others, raw = summary["state_candidates"]
    (best,) = (row for row in others if row["chosen"])
    assert raw["states"] == "100 states on the features" and best["score"] > 5 * raw["score"]
    assert any(note.startswith(f"Chose {best['states']}") for note in summary["notes"])


def test_the_check_names_the_feature_that_given_states_lose(features):
    study = mr.run_study(mr.Dataset.from_features(features, n_states=30, tica="none"))
    found = check(study, "States")
    assert study.to_dict()["timescales"][0] < SLOW / 5
    assert found.level == "fail" and "column 4" in found.text and "tica" in found.text


def test_labels_alone_are_no_caution(chosen):
    found = check(mr.run_study(chosen.dtrajs), "States")
    assert found.level == "skipped" and "could not be checked" in found.text


def test_the_features_as_they_are_give_plain_k_means(features):
    given = mr.Dataset.from_features(features, n_states=7, tica="none", random_state=1)
    expected = mr.KMeansStates(7, random_state=1).fit_transform(features)
    np.testing.assert_array_equal(given.dtrajs, expected)


def test_the_projection_goes_with_a_given_number_of_states(features):
    data = mr.Dataset.from_features(features, n_states=4)
    model = mr.RiemannianReversibleMSM(1, delay="auto").fit_fetch(data)
    assert model.n_states == 4 and model.timescales(1)[0] == pytest.approx(SLOW, rel=0.2)


def test_workers_and_the_cache_do_not_change_the_choice(features, chosen):
    again = mr.Dataset.from_features(features, n_jobs=2, cache=0)
    np.testing.assert_array_equal(again.dtrajs, chosen.dtrajs)


def test_a_saved_choice_keeps_its_states_and_its_check(features, chosen, tmp_path):
    chosen.write(tmp_path / "data")
    loaded = mr.Dataset.from_results(tmp_path / "data")
    np.testing.assert_array_equal(loaded.assign(features[:1])[0], chosen.dtrajs[0])
    before, after = (mr.run_study(data, 1).to_dict() for data in (chosen, loaded))
    assert after["state_candidates"] == before["state_candidates"]
    assert after["checks"] == before["checks"]


@pytest.mark.parametrize("seed", range(3))
def test_every_seed_finds_a_process_that_was_seen_twice(features, seed):
    rng = np.random.default_rng(1)
    once = 0.1 * (np.abs(np.arange(15_000) - 7000) < 3000) + rng.normal(0, 0.01, 15_000)
    data = mr.Dataset.from_features([np.c_[features[0][:, 4:], once]], random_state=seed)
    summary = mr.run_study(data).to_dict()
    assert (summary["timescales"][0] or np.inf) > 2000 and summary["verdict"] != "pass"


def test_ivac_puts_a_blurred_slow_process_before_clean_fast_ones():
    rng = np.random.default_rng(2)
    sides = 2.0 * flips([20, 20, 400], 100_000, rng)
    features = sides + rng.normal(size=sides.shape) * [0.05, 0.05, 1]
    assert np.abs(mr.TICAFeatures(5, 1).fit(features).components_[0]).argmax() != 2
    ivac = mr.IVACFeatures().fit(features)
    assert np.abs(ivac.components_[0]).argmax() == 2
    assert ivac.times_[0] == pytest.approx(400 / 2, rel=0.35)  # half of its variance is noise


def test_a_slow_process_is_found_behind_fast_ones():
    rng = np.random.default_rng(3)
    sides = flips([20] * 5 + [300], 300_000, rng)
    sides[:, 5] ^= rng.random(len(sides)) < 0.15
    labels = sides @ 2 ** np.arange(6)
    model = mr.RiemannianReversibleMSM(1, delay="auto").fit_fetch(labels)
    assert model.timescales(1)[0] == pytest.approx(300, rel=0.3)
    assert check(mr.run_study(labels, 1, delay=0), "Lag").level != "pass"


def test_modes_that_only_share_in_the_slow_process_do_not_blur_the_checks():
    rng = np.random.default_rng(2)
    sides = flips([SLOW, 8, 8, 8], 90_000, rng)
    sides[:, 0] ^= rng.random(len(sides)) < 0.1 + 0.2 * sides[:, 1]
    study = mr.run_study(np.split(sides @ 2 ** np.arange(4), 6))
    summary = study.to_dict()
    assert (
        0.7 * SLOW
        < summary["timescales_low"][0]
        < SLOW
        < summary["timescales_high"][0]
        < 1.6 * SLOW
    )
    assert check(study, "Prediction").level == check(study, "Sampling").level == "pass"


def test_md_files_with_nothing_set_keep_their_conditions(tmp_path):
    files = sorted(EXAMPLE.glob("*.xtc"))
    data = mr.Dataset.from_md(files, EXAMPLE / "alanine.pdb")
    data.write(tmp_path / "data")
    loaded = mr.Dataset.from_results(tmp_path / "data")
    np.testing.assert_array_equal(loaded.assign(files[:1])[0], data.dtrajs[0])
    assert "psi" in mr.run_study(loaded, source="psi > 90", target="psi < 0").paths().description


def test_the_frame_time_of_the_files_is_offered(tmp_path):
    run = mdtraj.load(EXAMPLE / "alanine-1.xtc", top=EXAMPLE / "alanine.pdb")[:200]
    run.time = 2.5 * np.arange(200)
    run.save(str(tmp_path / "run.xtc"))
    data = mr.Dataset.from_md(tmp_path / "run.xtc", EXAMPLE / "alanine.pdb", n_states=5)
    assert any("frame_time='2.5ps'" in note for note in data.notes)


def test_a_small_molecule_is_named_unless_it_is_the_ligand():
    run = solvated_complex(60)
    assert any("ligand='resname LIG'" in note for note in mr.Dataset.from_md([run]).notes)
    notes = mr.Dataset.from_md([run], ligand="resname LIG", unbound_distance=0.6, n_states=2).notes
    assert not any("small molecule" in note for note in notes)


def test_a_clean_process_that_outlasts_the_delay_does_not_displace_a_slower_one():
    rng = np.random.default_rng(3)
    sides = flips([60, 400], 150_000, rng)
    sides[:, 1] ^= rng.random(len(sides)) < 0.3
    model = mr.RiemannianReversibleMSM(1, delay="auto").fit_fetch(sides @ [1, 2])
    assert model.timescales(2) == pytest.approx([400, 60], rel=0.35)


def test_more_data_keep_a_narrow_slow_feature_among_wide_noise():
    rng = np.random.default_rng(0)
    runs = rng.normal(size=(10, 60_000, 6))
    for run in runs:
        run[:, 0] = 0.05 * run[:, 0] + 0.3 * flips([100], len(run), rng)[:, 0]
    model = mr.RiemannianReversibleMSM(delay="auto").fit_fetch(mr.Dataset.from_features(list(runs)))
    assert model.timescales(1)[0] == pytest.approx(100, rel=0.1)


def faint_flip(n_runs, n_frames):
    """Short runs with a rare, faint flip among twelve fast ones."""
    rng, runs = np.random.default_rng(19), []
    for _ in range(n_runs):
        sides = flips([1500] + [30] * 12, n_frames, rng) ^ (rng.random(13) < 0.3)
        runs.append(sides * np.r_[0.4, np.ones(12)] + 0.12 * rng.normal(size=sides.shape))
    return runs


@pytest.mark.parametrize("room", [100_000, 4000], ids=["all runs", "some left out"])
def test_the_order_of_the_runs_changes_nothing(room, monkeypatch):
    monkeypatch.setattr("msm_revfix.states.thinned._MAX_FRAMES", room)
    runs = faint_flip(300, 50)
    forward, backward = (mr.Dataset.from_features(own) for own in (runs, runs[::-1]))
    np.testing.assert_array_equal(forward.dtrajs, backward.dtrajs[::-1])
    found = [mr.run_study(data, n_samples=20).to_dict() for data in (forward, backward)]
    for key in ("delay", "timescales", "timescales_low", "timescales_high", "passage_times"):
        assert found[0][key] == found[1][key]


def test_the_seed_changes_little():
    runs, estimator = faint_flip(40, 400), mr.RiemannianReversibleMSM(delay="auto")
    datasets = (mr.Dataset.from_features(runs, random_state=seed) for seed in range(4))
    times = [estimator.fit_fetch(data).timescales(1)[0] for data in datasets]
    assert 750 < min(times) < max(times) < min(1.3 * min(times), 3000)


@pytest.mark.parametrize(
    ("names", "features"),
    [([["CA"]] * 10, "contacts"), ([["BB"]] * 10, "contacts"), ([list("ABCDEFGHIJ")], "distances")],
    ids=["alpha carbons", "beads", "one residue"],
)
def test_a_molecule_without_dihedrals_gets_features(names, features):
    top, rng, k = mdtraj.Topology(), np.random.default_rng(0), np.arange(10)
    chain = top.add_chain()
    for own in names:
        residue = top.add_residue("ALA" if len(own) == 1 else "MOL", chain)
        for name in own:
            top.add_atom(name, mdtraj.element.carbon, residue)
    helix = np.c_[0.23 * np.cos(1.745 * k), 0.23 * np.sin(1.745 * k), 0.15 * k]
    shapes = np.array([helix, np.c_[0.18 * (k % 2), 0 * k, 0.33 * k]])
    xyz = shapes[flips([20], 10_000, rng)[:, 0]] + 0.01 * rng.normal(size=(10_000, 10, 3))
    found = mr.run_study(mr.Dataset.from_md(xyz, top), n_samples=0).to_dict()
    assert found["timescales"][0] == pytest.approx(20, rel=0.2)
    assert all(features in row["states"] for row in found["state_candidates"])
