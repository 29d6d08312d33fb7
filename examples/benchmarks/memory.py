"""Peak memory, each case in a process of its own."""

import contextlib
import io
import shutil
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from measure import duration, in_new_process, peak_megabytes, table

import msm_revfix as mr

DATA = Path(__file__).parents[1] / "data"


def _simulate(n_steps):
    start, turn = perf_counter(), 2 * np.pi
    grid = mr.GridStates(30, bounds=(0, turn), periodic=True).fit([0.0])
    chunks = mr.langevin_chunks(
        mr.butane_gradient, np.pi, n_steps, period=turn, overlap=1, random_state=0
    )
    counts = sum(mr.count_transitions(grid.transform(c), 1, n_states=30) for c in chunks)
    return [
        f"{counts.sum() + 1:,.0f}",
        duration(perf_counter() - start),
        f"{peak_megabytes():.0f} MB",
    ]


def long_simulation(options):
    row = in_new_process(_simulate, 10**6 if options.quick else 5 * 10**8)
    yield "stream", table(["butane steps to counts", "time", "memory"], [row])


def _run_command(arguments):
    from msm_revfix.cli.app import app

    start = perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        app(arguments, standalone_mode=False)
    return duration(perf_counter() - start), f"{peak_megabytes():.0f} MB"


def many_files(options):
    from distributed import Client

    sources, rows = sorted(DATA.glob("*.xtc")), []
    for n_files in (2,) if options.quick else (40, 400):
        with tempfile.TemporaryDirectory() as folder:
            files = [shutil.copy(sources[k % 3], f"{folder}/{k}.xtc") for k in range(n_files)]
            line = "fit --lag 5 --features distances --select all --tica 4 --bootstrap 0 --force"
            arguments = [*line.split(), *files, "--top", f"{DATA}/alanine.pdb", "--out", folder]
            serial = in_new_process(_run_command, arguments)
            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            with Client(n_workers=2, threads_per_worker=1, **local) as client:
                arguments += ["--scheduler", client.scheduler.address]
                cluster = in_new_process(_run_command, arguments)
                worker = max(client.run(peak_megabytes).values())
        features = n_files * 3000 * 231 * 4 / 1e6
        rows.append([n_files, f"{features:.0f} MB", *serial, *cluster, f"{worker:.0f} MB"])
    header = ["files", "all features", "serial", "its memory", "on Dask", "its command", "a worker"]
    yield "files", table(header, rows)
