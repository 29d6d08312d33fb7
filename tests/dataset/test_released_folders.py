"""Folders that `tests/data/write_results.py` made with a release. Never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr

DATA = Path(__file__).parents[1] / "data"
RELEASED = DATA / "results-v3"
# Each folder whose study came from `run_study`, with the options that it was given.
OPTIONS = {
    "results-v3/md": {"n_sets": 2},
    "results-v3/tica": {},
    "results-v3/ligand": {"n_sets": 3, "temperature": 300},
    "results-v3/biased": {},
    "results-v4/md": {"n_sets": 2},
    "results-v4/chosen": {"n_sets": 2},
    "results-v4/biased": {},
}
COMPARED = {
    "results-v4/compared/0-wild-type": "wild type",
    "results-v4/compared/1-mutant": "mutant",
}
FOLDERS = [*OPTIONS, "results-v4/matched", *COMPARED]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def recorded(name):
    if name in COMPARED:
        return recorded("results-v4/compared")["studies"][COMPARED[name]]
    return json.loads((DATA / name / "study.json").read_text("utf-8"))


@pytest.mark.parametrize("again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", [*OPTIONS, *COMPARED])
def test_the_dataset_gives_the_counts_and_features_that_the_release_saw(name, again, tmp_path):
    """Estimates improve between releases, so only what rests on the data alone is exact."""
    data, expected = mr.Dataset.from_results(DATA / name), recorded(name)
    if again:
        mr.run_study(data, 1, n_samples=0).write(tmp_path)
        data = mr.Dataset.from_results(tmp_path)
    assert set(data.warnings + data.notes) <= set(expected["notes"])
    study = mr.run_study(data, expected["lag"], delay="auto", n_samples=0, **OPTIONS.get(name, {}))
    released = mr.load(DATA / name / "model.npz")
    np.testing.assert_array_equal(
        study.model.count_model.count_matrix, released.count_model.count_matrix
    )
    found = study.to_dict()
    for key in ("n_frames", "n_states", "time_unit", "stationary_distribution_from"):
        assert found[key] == expected[key]
    assert found["state_candidates"] == expected.get("state_candidates", [])
    assert expected["timescales_low"][0] < found["timescales"][0] < expected["timescales_high"][0]
    names = [{row["name"] for row in own["telling_features"]} for own in (found, expected)]
    assert names[0] & names[1]


@pytest.mark.parametrize("name", FOLDERS)
def test_the_model_and_its_pathways_are_those_of_the_release(name):
    results, expected = mr.load_results(DATA / name), recorded(name)
    populations = {str(label): p for label, p in results.model.populations().items()}
    assert populations == pytest.approx(expected["populations"], rel=1e-9)
    assert results.model.settings["delay"] == expected["delay"]
    assert results.to_dict()["set_labels"] == expected["set_labels"]
    paths = results.paths(n_samples=20).to_dict()
    for key in ("source", "target", "mfpt", "rate"):
        assert paths[key] == pytest.approx(expected["paths"][key], rel=1e-6)
    assert paths["mfpt_low"] < paths["mfpt"] < (paths["mfpt_high"] or np.inf)


def test_a_model_file_of_format_4_keeps_its_correction():
    name = "results-v4/compared/1-mutant"
    record = mr.load(DATA / name / "model.npz").delay_correction
    expected = recorded(name)["delay_correction"][0]
    assert record.after[0] == pytest.approx(expected["after"])
    assert record.corrected[0] and 0 < record.amplitudes[0] < 1


def test_the_maps_structures_and_conditions_survive(tmp_path):
    study = mr.run_study(mr.Dataset.from_results(RELEASED / "md"), n_samples=0, n_sets=2)
    study.write(tmp_path)
    for name in ("set-0.pdb", "set-1.pdb", "structures.csv", "dtrajs.npz"):
        assert (tmp_path / name).read_bytes() == (RELEASED / "md" / name).read_bytes()
    assert "phi ALA2" in (tmp_path / "figures" / "free-energy.csv").read_text("utf-8")
    assert np.isfinite(study.paths("-120 < psi < 60", "90 < psi < 210").mfpt)


def test_overwriting_removes_what_only_the_release_wrote(tmp_path, dtrajs):
    folder = shutil.copytree(RELEASED / "ligand", tmp_path / "old")
    study = mr.run_study(dtrajs, 2, n_samples=0)
    with pytest.raises(mr.InputError, match="exists"):
        study.write(folder)
    written = study.write(folder, overwrite=True)
    left = {str(path) for path in folder.rglob("*") if path.is_file()}
    assert left == {*written, str(folder / "study.json")}
