"""The whole of `msm-revfix fit`, from start to exit."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import systems
from measure import duration, table
from sklearn.cluster import MiniBatchKMeans

import msm_revfix as mr

TRYPSIN = Path(__file__).resolve().parents[2] / "docs" / "trypsin"  # `make notebook` gets it
# An installed package has its bytecode, so a checkout must be allowed to keep its own.
AS_INSTALLED = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}


def protein_like(n_states=500, n_runs=30, n_frames=50_000):
    """k-means states on four wells in five dimensions, as from a protein's TICA components."""
    depth, stiffness = np.array([3.0, 2.2, 0, 0, 0]), np.array([0, 0, 2.0, 3, 4])

    def gradient(x):
        return 2 * depth * x * (x * x - 1) + stiffness * x

    rng, options = np.random.default_rng(0), {"dt": 0.005, "stride": 4}
    runs = [
        mr.simulate_langevin(gradient, x0, 4 * n_frames, random_state=rng, **options)
        for x0 in rng.choice([-1.0, 1.0], (n_runs, 5))
    ]
    kmeans = MiniBatchKMeans(n_states, random_state=0).fit(np.concatenate(runs)[::20])
    return [kmeans.predict(run) for run in runs]


def seconds(arguments, folder):
    command = [sys.executable, "-m", "msm_revfix", "fit", *map(str, arguments), "--force"]
    start = perf_counter()
    command += ["--out", "out"]
    subprocess.run(command, cwd=folder, env=AS_INSTALLED, capture_output=True, check=True)
    return perf_counter() - start


def cases(options, folder):
    def states(name, runs):
        np.savez(Path(folder, name), *runs)
        return [f"{name}.npz"]

    if options.quick:
        return {"25 states": states("tiny", [systems.random_walk((5, 5), 20_000)])}
    data = (options.alanine or Path(__file__).parents[1] / "data").absolute()
    files = sorted([*data.glob("*.dcd"), *data.glob("*.xtc")])
    walk = systems.random_walk((50, 50), 2_000_000)
    molecules = {"alanine, 5 DCD files, 5e4 frames": [*files, "--top", *data.glob("*.pdb")]}
    if runs := sorted(TRYPSIN.glob("*.xtc")):
        given = ["--top", *TRYPSIN.glob("*.pdb"), "--ligand", "resname BEN", "--frame-time", "1ns"]
        molecules["trypsin with its ligand, 50 XTC files, 1e4 frames"] = runs + given
    return molecules | {
        "four wells, 500 states, 1.5e6 frames": states("wells", protein_like()),
        "2-D walk, 2,500 states, 2e6 frames": states("walk", [walk]),
    }


def whole_command(options):
    choices = {"the defaults": [], "`--lag 10 --delay 0`": ["--lag", 10, "--delay", 0]}
    if options.quick:
        choices.popitem()
    repeats = range(1 if options.quick else 3)  # the median leaves out a run that has to compile
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [name]
            + [
                duration(np.median([seconds(files + flags, folder) for _ in repeats]))
                for flags in choices.values()
            ]
            for name, files in cases(options, folder).items()
        ]
    yield "command", table(["data", *choices], rows)
