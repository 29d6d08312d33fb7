import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

import msm_revfix as mr
from msm_revfix.core.parallel import one_thread, run_tasks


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


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def threads():
    """Two threads of our own, with BLAS at three and under the control of neither."""
    before = threadpool_limits(3, "blas")
    with threadpool_limits(None):
        pass
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield (lambda *call, pool=pool: pool.submit(*call).result() for pool in (first, second))
    with before:
        pass


def test_blas_is_restored_when_the_first_holder_leaves_first(threads):
    (first, second), early, late = threads, one_thread(), one_thread()
    first(early.__enter__)
    second(late.__enter__)
    first(early.__exit__, None, None, None)
    assert second(blas_threads) == {1}
    second(late.__exit__, None, None, None)
    assert first(blas_threads) == blas_threads() == {3}


def test_other_threads_can_set_blas_after_a_fit(threads):
    first, second = threads
    assert first(one_thread()(one_thread()(blas_threads))) == {1}
    assert second(threadpool_limits.wrap(2, "blas")(blas_threads)) == {2}
    with threadpool_limits(2, "blas"):
        assert one_thread()(blas_threads)() == {1}
        assert blas_threads() == {2}
    assert blas_threads() == {3}
