"""A user's function, transformer or pipeline as the features, against the same computed by hand."""

from pathlib import Path

import mdtraj
import numpy as np
import pandas as pd
import pytest
from deeptime.decomposition import TICA
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import msm_revfix as mr
from tests.md.systems import boxed, solvated_complex

PLAIN = {"n_states": 12, "tica": "none"}
PAIRS = [[1, 18], [5, 15], [5, 17]]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spans(frames):
    return mdtraj.compute_distances(frames, PAIRS)


def named(frames):
    return pd.DataFrame(spans(frames), columns=["ends", "oxygens", "bond"])


class Centred(TransformerMixin, BaseEstimator):
    def fit(self, frames, y=None):
        self.mean_ = spans(frames).mean(axis=0)
        return self

    def transform(self, frames):
        return spans(frames) - self.mean_


def agreement(data, arrays):
    by_hand = mr.Dataset.from_features(arrays, **PLAIN)
    return np.mean(np.concatenate(data.dtrajs) == np.concatenate(by_hand.dtrajs))


@pytest.mark.parametrize("own", [spans, named, FunctionTransformer(spans), Centred()])
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_own_code_gives_the_states_of_its_values(md_files, top, md_trajectories, own, n_jobs):
    data = mr.Dataset.from_md(md_files, top, features=own, stride=2, n_jobs=n_jobs, **PLAIN)
    assert agreement(data, [spans(run[::2]) for run in md_trajectories]) > 0.99
    assert not hasattr(own, "mean_")


def test_a_pipeline_is_fitted_on_a_copy(md_files, top, md_trajectories):
    pipeline = make_pipeline(mr.DihedralFeatures(), StandardScaler(), PCA(2))
    data = mr.Dataset.from_md(md_files, top, features=pipeline, **PLAIN)
    angles = mr.DihedralFeatures().fit_transform(md_trajectories)
    by_hand = make_pipeline(StandardScaler(), PCA(2)).fit(np.concatenate(angles))
    assert agreement(data, list(map(by_hand.transform, angles))) > 0.99
    assert not hasattr(pipeline[-1], "components_")


def test_a_step_with_a_lag_gets_the_runs_apart(md_files, top, md_trajectories):
    pipeline = make_pipeline(FunctionTransformer(spans), TICA(20, dim=2))
    data = mr.Dataset.from_md(md_files, top, features=pipeline, **PLAIN)
    values = list(map(spans, md_trajectories))
    by_hand = TICA(20, dim=2).fit(values)
    assert agreement(data, list(map(by_hand.transform, values))) > 0.99


def test_a_fitted_step_is_not_fitted_again(md_files, top, md_trajectories):
    fitted = PCA(1).fit(spans(md_trajectories[0][:50]))
    pipeline = make_pipeline(FunctionTransformer(spans), fitted)
    data = mr.Dataset.from_md(md_files, top, features=pipeline, **PLAIN)
    assert agreement(data, [fitted.transform(spans(run)) for run in md_trajectories]) > 0.99


def test_own_features_beside_ours_have_names_structures_and_restarts(
    md_files, top, md_trajectories
):
    data = mr.Dataset.from_md(md_files, top, features=["dihedrals", named], **PLAIN)
    study = mr.run_study(data, n_samples=0)
    ends = [spans(run)[:, 0] for run in md_trajectories]
    expected = np.concatenate(study.frame_weights()) @ np.concatenate(ends)
    assert study.average("ends").value == pytest.approx(expected, rel=1e-5)
    assert study.average(spans).value[0] == pytest.approx(expected, rel=1e-5)
    assert study.paths("psi > 90", "psi < 60").rate > 0
    assert "molecule-0" in study.figures
    with pytest.warns(mr.InputWarning, match="no water"):
        study.next_runs(1, 50).write("next")
    row = pd.read_csv("next/next-runs.csv").iloc[0]
    start = md_trajectories[row["trajectory"]][int(row["frame"])]
    np.testing.assert_allclose(spans(mdtraj.load("next/run-0.pdb")), spans(start), atol=3e-4)


def test_a_function_sees_whole_molecules_and_only_the_selection():
    whole = solvated_complex(40)
    seen = []

    def radius(frames):
        seen.append(frames.n_atoms)
        return mdtraj.compute_rg(frames)

    data = mr.Dataset.from_md(boxed(whole), features=radius, selection="chainid 0", n_states=2)
    chain = whole.atom_slice(whole.topology.select("chainid 0"))
    assert set(seen) == {chain.n_atoms}
    found = mr.run_study(data, 1, n_samples=0).average("radius").value
    assert found == pytest.approx(mdtraj.compute_rg(chain).mean(), rel=1e-3)


def test_a_selection_for_features_by_name_does_not_renumber_a_functions_atoms(
    md_files, top, md_trajectories
):
    options = {"features": ["distances", named], "selection": "mass > 2"}
    study = mr.run_study(mr.Dataset.from_md(md_files[0], top, **options, **PLAIN), n_samples=0)
    expected = study.frame_weights()[0] @ spans(md_trajectories[0])[:, 0]
    assert study.average("ends").value == pytest.approx(expected, rel=1e-5)


def test_a_folder_keeps_no_code_and_asks_for_it_only_where_it_is_needed(md_files, top):
    data = mr.Dataset.from_md(md_files[:2], top, features=lambda t: named(t), **PLAIN)
    data.write("saved")
    with np.load(next(Path("saved").glob("*dataset.npz")), allow_pickle=False) as archive:
        assert all(archive[key].dtype != object for key in archive)
    saved = mr.Dataset.from_results("saved")
    study = mr.run_study(saved, source="ends > 0.7", n_samples=0)
    assert study.average(spans).value.shape == (3,)
    for needs_code in (lambda: saved.extend(md_files[2]), lambda: study.average("ends")):
        with pytest.raises(mr.InputError, match=r"from_results\(folder, features="):
            needs_code()
    with pytest.raises(mr.InputError, match="do not give the saved labels"):
        mr.Dataset.from_results("saved", features=lambda frames: named(frames) * 1.2)
    again = mr.Dataset.from_results("saved", features=named)
    np.testing.assert_equal(again.extend(md_files[2]).dtrajs, data.extend(md_files[2]).dtrajs)


def test_a_saved_pipeline_is_fitted_again_to_the_same_labels(md_files, top):
    pipeline = make_pipeline(mr.DihedralFeatures(), PCA(2))
    data = mr.Dataset.from_md(md_files[:2], top, features=pipeline, **PLAIN)
    data.write("saved")
    again = mr.Dataset.from_results("saved", features=pipeline)
    # The new run must not change the components.
    np.testing.assert_equal(again.assign(md_files[2]), data.assign(md_files[2]))


def test_systems_with_own_features_are_compared(md_files, top):
    parts = {"a": md_files[:2], "b": md_files[2]}
    systems = {k: mr.Dataset.from_md(own, top, features=named, **PLAIN) for k, own in parts.items()}
    found = mr.compare_systems(systems, n_sets=2, n_samples=0)
    assert set(found.differing_features["b"]) <= {"ends", "oxygens", "bond"}
    assert np.isfinite(found.free_energy_changes["b"].value).all()


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        (lambda frames: mdtraj.rmsd(frames, frames, 0), "fixed reference"),
        (lambda frames: spans(frames).mean(axis=0), "a row for each"),
        (lambda frames: ["helix"] * len(frames), "must be numbers"),
        (lambda frames: np.where(frames.time == 700, np.nan, 1.0), "alanine-1.xtc"),
        (PCA(2), "Put a featurizer first"),
        (make_pipeline(mr.DihedralFeatures(), mr.KMeansStates(5)), "makes states"),
    ],
)
def test_unusable_code_is_refused_with_its_cause(md_files, top, own, cause):
    with pytest.raises(mr.InputError, match=cause):
        mr.Dataset.from_md(md_files, top, features=own)
