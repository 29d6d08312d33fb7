import os
import pickle

import numpy as np
from joblib import Parallel, delayed, parallel_config

import msm_revfix as mr
from msm_revfix.runtime.parallel import run_tasks


def test_workers_read_the_callers_files_after_a_change_of_folder(
    md_trajectories, tmp_path, monkeypatch
):
    for start in (0, 100):
        run = md_trajectories[0][start : start + 5]
        (folder := tmp_path / str(start)).mkdir()
        monkeypatch.chdir(folder)
        run.save("run.trr")
        run[0].save("top.pdb")
        featurizer, files = mr.DihedralFeatures(top="top.pdb"), ["run.trr"] * 2
        expected = featurizer.fit_transform(files)
        # As scikit-learn sends an estimator to its workers.
        sent = Parallel(2)(delayed(featurizer.fit_transform)(name) for name in files)
        np.testing.assert_array_equal(sent, expected)
        np.testing.assert_array_equal(featurizer.set_params(n_jobs=2).transform(files), expected)
        assert b"_callers_folder" not in pickle.dumps(featurizer)
    monkeypatch.chdir(tmp_path)
    assert set(run_tasks(os.path.abspath, ["."] * 4, "", n_jobs=2)) == {os.getcwd()}


def test_the_multiprocessing_backend_gives_the_same(dtrajs, md_files, top):
    def results():
        return [
            *mr.DihedralFeatures(top=top, n_jobs=-1).fit_transform(md_files[:2]),
            list(run_tasks(np.sum, dtrajs, "", n_jobs=-1)),
        ]

    with parallel_config("threading"):
        expected = results()
    with parallel_config("multiprocessing"):
        for found, right in zip(results(), expected, strict=True):
            np.testing.assert_array_equal(found, right)
