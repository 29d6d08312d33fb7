"""Peak memory, each case in a process of its own."""

import contextlib
import io
import shutil
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import systems
from measure import duration, in_new_process, peak_megabytes, table, timed
from scipy import sparse

import msm_revfix as mr

DATA = Path(__file__).parents[1] / "data"


def _fit_file(path, solver):
    estimator = mr.RiemannianReversibleMSM(solver=solver, check_kinetics=False)
    seconds, _ = timed(partial(estimator.fit_from_counts, sparse.load_npz(path)), budget=15)
    return seconds, peak_megabytes(), estimator.converged_


def scale(options):
    grids = [((100, 100), (400, 250), 17), ((25, 20, 20), (50, 50, 40), 5)]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for *shapes, reach in [((8, 8), (25, 25), 2)] if options.quick else grids:
            for k, shape in enumerate(shapes):
                counts = systems.two_wells(shape, 3, reach)
                counts.data = np.random.default_rng(0).poisson(counts.data * 20 * counts.nnz)
                counts.eliminate_zeros()
                sparse.save_npz(f"{folder}/{k}.npz", counts, compressed=False)
            for solver in ("newton",) if options.quick else ("newton", "riemannian"):
                small, large = (
                    in_new_process(_fit_file, f"{folder}/{k}.npz", solver) for k in (0, 1)
                )
                size = f"{len(shape)}-D, {counts.shape[0]:,} states, {counts.nnz:,} nonzeros"
                times = [duration(large[0]), duration(small[0]), f"{large[0] / small[0]:.1f}"]
                converged = "yes" if large[2] and small[2] else "no"
                rows.append([size, solver, converged, f"{large[1]:.0f} MB", *times])
    header = ["counts", "solver", "converged", "memory", "time", "at a tenth", "ratio"]
    yield "scale", table(header, rows)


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
