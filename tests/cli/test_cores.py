import joblib
import numpy as np
import pytest

import msm_revfix as mr
from msm_revfix.cli import workers
from tests.md.systems import boxed, saved, solvated_complex


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 16),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "12"}, 4),
        ({"NSLOTS": "64"}, 16),
        ({"OMP_NUM_THREADS": "1", "NCPUS": "8"}, 1),
        ({"OMP_NUM_THREADS": ""}, 16),
    ],
)
def test_the_default_keeps_to_a_clusters_allocation(monkeypatch, variables, expected):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)
    monkeypatch.setattr("os.environ", variables)
    with workers.workers() as n_jobs:
        assert joblib.effective_n_jobs(n_jobs) == expected


def test_threads_change_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr("msm_revfix.kinetics.bootstrap.measuring._STATES_FOR_THREADS", 0)
    run = solvated_complex(900)
    run.xyz[np.cumsum(np.random.default_rng(0).random(900) < 0.05) % 2 == 1, 96:108, 1] += 0.5
    files = [saved(boxed(run[k : k + 150]), tmp_path, f"{k}.xtc") for k in range(0, 900, 150)]
    found = []
    for n_threads in (1, 5):
        with joblib.parallel_config("threading", n_jobs=n_threads):
            data = mr.Dataset.from_md(files, run.topology, n_states=8)
            study = mr.run_study(data, method="refit", n_samples=20)
        found.append((data.dtrajs, study.model.transition_matrix, study.timescales.to_dict()))
    np.testing.assert_equal(*found)
