"""Real processes: joblib's, a Dask cluster on loopback, and Ctrl-C."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from msm_revfix.cli import workers

FIT = "fit --lag 5 --features distances --tica 2 --states 20 --bootstrap 4"


def results(command, md_files, top, out, *options):
    summary = command.json(FIT, *md_files, "--top", top, "--out", out, *options)
    with np.load(f"{out}/model.npz") as model, np.load(f"{out}/dtrajs.npz") as dtrajs:
        arrays = {name: model[name] for name in model if name != "about"} | dict(dtrajs)
    return arrays | {name: summary[name] for name in ("timescales_low", "timescales_high")}


def test_local_jobs_give_the_serial_model(command, md_files, top):
    np.testing.assert_equal(
        results(command, md_files, top, "parallel", "--jobs", "2"),
        results(command, md_files, top, "serial"),
    )


def test_a_cluster_gives_the_serial_model_even_if_a_worker_dies(command, md_files, top, tmp_path):
    mark = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **details):
            self.started += finish == "executing"
            if self.started == 3 and not mark.exists():
                mark.touch()
                os._exit(1)

    serial = results(command, md_files, top, "serial")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        scheduler = ("--scheduler", cluster.scheduler_address)
        np.testing.assert_equal(results(command, md_files, top, "whole", *scheduler), serial)
        Path("cut.xtc").write_bytes(Path(md_files[0]).read_bytes()[:9999])
        assert "cut.xtc" in command.error(f"{FIT} cut.xtc --out o --top", top, *scheduler)
        with Client(cluster) as client:
            client.register_plugin(DieOnce())
        np.testing.assert_equal(results(command, md_files, top, "hurt", *scheduler), serial)
    assert mark.exists()


def test_a_cluster_without_workers_is_asked_for_one(command, monkeypatch):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=0, processes=False, **options) as cluster:
        line = f"timescales states.npz --lags 1 --scheduler {cluster.scheduler_address}"
        with monkeypatch.context() as patch:
            patch.setattr(workers, "_WORKER_SECONDS", 0.2)
            assert "has no workers" in command.error(line)
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert command.json(line) == command.json("timescales states.npz --lags 1")


def test_a_scheduler_that_does_not_answer(command, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "No Dask scheduler" in command.error(
            "fit states.npz --lag 1 --out o --scheduler", address
        )


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_leaves_no_traceback_and_no_output(command, jobs):
    line = "-m msm_revfix fit states.npz states.npz --lag 1 --bootstrap 1000000 --out o --jobs"
    with subprocess.Popen(
        [sys.executable, *line.split(), jobs],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert "more than once" in process.stderr.readline()  # the files are read
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode in (130, -signal.SIGINT)
    assert not Path("o").exists()
