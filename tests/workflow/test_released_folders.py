"""Folders that `tests/data/write_results.py` made with a release. Never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import msm_revfix as mr

RELEASED = Path(__file__).parents[1] / "data" / "results-v3"
OPTIONS = {
    "md": {"n_sets": 2},
    "tica": {},
    "ligand": {"n_sets": 3, "temperature": 300},
    "biased": {},
}
ROUNDING = ("seconds", "error_bound", "residual", "pi_shift", "distance")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def recorded(name):
    return json.loads((RELEASED / name / "study.json").read_text("utf-8"))


def assert_holds(found, expected, key=""):
    """Every value of `expected`, to within rounding. `found` may have further keys."""
    if isinstance(expected, dict):
        for name in (name for name in expected if not name.endswith(ROUNDING)):
            assert_holds(found[name], expected[name], f"{key}/{name}")
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, key)
    elif isinstance(expected, float):
        # With a delay, a resample's estimate rests on which modes the pencil keeps.
        is_interval = key.endswith(("_low", "_high"))
        assert found == pytest.approx(expected, rel=0.3 if is_interval else 1e-4, abs=1e-9), key
    else:
        assert found == expected, key


@pytest.mark.parametrize("again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_dataset_gives_the_study_that_the_release_made(name, again, tmp_path):
    data, expected = mr.Dataset.from_results(RELEASED / name), recorded(name)
    if again:
        mr.run_study(data, 1, n_samples=0).write(tmp_path)
        data = mr.Dataset.from_results(tmp_path)
    study = mr.run_study(data, n_samples=20, **OPTIONS[name])
    for check in expected.pop("checks"):
        assert study.verdict[check["name"]].level == check["level"]
    assert set(data.warnings + data.notes) <= set(expected.pop("notes"))
    assert_holds(study.to_dict(), expected)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_model_and_its_pathways_are_those_of_the_release(name):
    results, expected = mr.load_results(RELEASED / name), recorded(name)
    assert_holds(
        {str(k): p for k, p in results.model.populations().items()}, expected["populations"]
    )
    assert results.model.settings["delay"] == expected["delay"]
    assert_holds(results.paths(n_samples=20).to_dict(), expected["paths"])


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
