"""Writes the small results folders that show that later releases still open them.

Run it with the release installed, in a folder that has a copy of `examples`:

    python write_results.py OUT

Each folder gets `study.json`, which is its study's `to_dict()`. The report and the figures are
removed, as no release reads them.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

import msm_revfix as mr

sys.path.insert(0, "examples/benchmarks")


def from_md():
    files = [f"examples/data/alanine-{k}.xtc" for k in (1, 2)]
    reading = {"n_states": 12, "skip": 10, "stride": 4, "frame_time": "1 ps"}
    return mr.Dataset.from_md(files, "examples/data/alanine.pdb", **reading), {"n_sets": 2}


def with_tica():
    rng = np.random.default_rng(0)
    for k in range(2):
        wells = np.cumsum(rng.random(600) < 0.03) % 2
        columns = np.c_[range(600), rng.normal(size=(600, 3)) * 0.2 + np.outer(wells, [1, 0, 2])]
        np.savetxt(f"cv{k}.dat", columns, "%.4f", header="time x y phi")
    reading = {"periodic": {"phi": "2pi"}, "tica": 2, "tica_lag": 2, "n_states": 6}
    return mr.Dataset.from_features(["cv0.dat", "cv1.dat"], frame_time="2 ps", **reading), {}


def with_ligand():
    import binding

    reading = {"ligand": "resname LIG", "unbound_distance": 2, "cutoff": 0.2, "n_states": 6}
    run = binding.simulate(5, 15, 0)[::2]
    data = mr.Dataset.from_md(run, frame_time="40 ps", **reading)
    return data, {"n_sets": 3, "temperature": 300}


def with_biased_runs():
    rng, grid = np.random.default_rng(1), np.linspace(-2, 2, 2001)
    windows = []
    for centre in np.linspace(-1.3, 1.3, 11):
        weights = np.exp(-3 * (grid**2 - 1) ** 2 - 20 * (grid - centre) ** 2)
        windows.append((rng.choice(grid, 120, p=weights / weights.sum()), centre, 40))
    x = [rng.uniform(-1.2, 1.2, 8)]
    for noise in rng.normal(size=(2000, 8)):
        x.append(x[-1] - 0.005 * 12 * x[-1] * (x[-1] ** 2 - 1) + 0.1 * noise)
    biased = mr.BiasedRuns.from_windows(windows, bias_unit="kT")
    runs = list(np.array(x[::10]).T[:, :, None])
    return mr.Dataset.from_features(runs, biased=biased, n_states=10), {}


def two_wells(seed, share):
    """Two noisy features of a flip that spends this share of its time in the second well."""
    rng, wells = np.random.default_rng(seed), [0]
    for draw in rng.random(1499):
        wells.append(wells[-1] ^ (draw < 0.06 * (1 - share if wells[-1] else share)))
    return np.outer(wells, [1, 0.5]) + 0.25 * rng.normal(size=(1500, 2))


def with_chosen_states():
    return mr.Dataset.from_features([two_wells(2, 0.5)], frame_time="1 ns"), {"n_sets": 2}


def matched():
    frames = two_wells(3, 0.5)
    data = mr.Dataset.from_features([frames], n_states=8, frame_time="1 ns")
    return mr.match_experiment(mr.run_study(data, n_samples=20), [frames[:, 0]], 0.65, 0.02)


def compared():
    systems = {
        name: mr.Dataset.from_features([two_wells(4, share)], n_states=8, frame_time="1 ns")
        for name, share in (("wild type", 0.5), ("mutant", 0.25))
    }
    return mr.compare_systems(systems, n_states=8, n_samples=20)


def write(result, folder):
    values = result.to_dict()
    result.write(folder)
    (folder / "study.json").write_text(json.dumps(values) + "\n")
    for page in list(folder.rglob("*.html")):
        page.unlink()
        shutil.rmtree(page.parent / "figures")


DATASETS = {
    "md": from_md,
    "tica": with_tica,
    "ligand": with_ligand,
    "biased": with_biased_runs,
    "chosen": with_chosen_states,
}

if __name__ == "__main__":
    out = Path(sys.argv[1])
    for name, make in DATASETS.items():
        data, options = make()
        write(mr.run_study(data, n_samples=20, **options), out / name)
    write(matched(), out / "matched")
    write(compared(), out / "compared")
