"""The whole command against the usual script, on trypsin in water.

The protein's frames are real, from the runs of the notebook. They were saved without water, so
each run is put into a box of made-up water, where it drifts, tumbles and wraps around. Water of the
right geometry and density takes as long to decode as real water does.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import mdtraj
import numpy as np
from command import AS_INSTALLED, TRYPSIN
from measure import beside, duration, table
from scipy.spatial.transform import Rotation

SIDE = 7.75  # of the box, in nm
WATERS = 14_206  # with the protein and the ligand, that makes about 46,000 atoms
SHAPE = np.array([[0, 0, 0], [0.0957, 0, 0], [-0.024, 0.0927, 0]])  # of a water molecule, in nm

# What a user would otherwise write, with mdtraj's quickest way to leave out the water.
SCRIPT = """
import sys
import mdtraj as md
import numpy as np
from deeptime.clustering import KMeans
from deeptime.decomposition import TICA
from deeptime.markov.msm import MaximumLikelihoodMSM

top = md.load_topology(sys.argv[1])
protein = top.select("protein")
features = []
for file in sys.argv[2:]:
    run = md.load(file, top=top, atom_indices=protein)
    angles = np.hstack([md.compute_phi(run)[1], md.compute_psi(run)[1]])
    features.append(np.hstack([np.sin(angles), np.cos(angles)]))
tica = TICA(lagtime=10, dim=5).fit_fetch(features)
slow = [tica.transform(run) for run in features]
states = KMeans(100, max_iter=50, fixed_seed=1).fit_fetch(np.concatenate(slow))
model = MaximumLikelihoodMSM(lagtime=10).fit_fetch([states.transform(run) for run in slow])
print(model.timescales(3))
"""


def with_water(topology, n_waters):
    topology = topology.copy()
    chain = topology.add_chain()
    for number in range(n_waters):
        water = topology.add_residue("HOH", chain, number % 9999 + 1)
        for name in ("O", "H1", "H2"):
            topology.add_atom(name, mdtraj.element.get_by_symbol(name[0]), water)
    return topology


def water_frames(n_waters, n_frames, rng):
    """Molecules at random places, as the order of real ones has nothing to do with their place."""
    places = rng.uniform(0, SIDE, (n_frames, n_waters, 1, 3))
    turns = Rotation.random(n_frames * n_waters, rng).as_matrix().reshape(n_frames, -1, 3, 3)
    return (places + SHAPE @ turns).reshape(n_frames, -1, 3).astype(np.float32)


def in_water(run, topology, water, rng):
    n = len(run)
    turns = Rotation.from_rotvec(np.cumsum(rng.normal(0, 0.2, (n, 3)), axis=0)).as_matrix()
    drift = np.cumsum(rng.normal(0, 0.4, (n, 1, 3)), axis=0)
    solute = ((run.xyz - run.xyz.mean(axis=1, keepdims=True)) @ turns + drift) % SIDE
    xyz = np.hstack([solute.astype(np.float32), water[rng.integers(len(water), size=n)]])
    box = np.full((n, 3), SIDE), np.full((n, 3), 90.0)
    return mdtraj.Trajectory(xyz, topology, 1000.0 * np.arange(n), *box)


def write_runs(data, folder, ending, n_runs, n_waters=WATERS):
    """Write the topology and the runs, and return the frames in a run.

    After the real runs come the same ones backwards.
    """
    rng = np.random.default_rng(0)
    solute = mdtraj.load_topology(next(data.glob("*.pdb")))
    topology = with_water(solute, n_waters)
    water = water_frames(n_waters, 20, rng)
    files = sorted(data.glob("*.xtc"))
    for k in range(n_runs):
        run = mdtraj.load(files[k % len(files)], top=solute)
        run = in_water(run if k < len(files) else run[::-1], topology, water, rng)
        run.save(str(folder / f"run-{k:03}.{ending}"))
    run[0].save(str(folder / "top.pdb"))
    return len(run)


def measured(arguments, folder):
    """The seconds and the peak megabytes of a program."""
    start = perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, cwd=folder, env=AS_INSTALLED, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"This failed: {arguments}")
    return perf_counter() - start, usage.ru_maxrss * 1.024e-3


def ours(files, folder):
    options = ["--top", "top.pdb", "--out", "out", "--force"]
    return measured(["-m", "msm_revfix", "fit", *files, *options], folder)


def script(files, folder):
    return measured(["-c", SCRIPT, "top.pdb", *files], folder)


def compared(files, folder, repeats):
    """The median seconds and megabytes of the script and of the command, which take turns."""
    ours(files[:2], folder)  # compiles the loops
    runs = [[script(files, folder), ours(files, folder)] for _ in range(repeats)]
    return np.median(runs, axis=0)


def ten_times(files):
    """Further names for the same files, which cost as much to decode as new ones would."""
    links = {file.with_stem(f"{k}-{file.stem}"): file for k in range(10) for file in files}
    for link, file in links.items():
        link.hardlink_to(file)
    return list(links)


def against_script(options):
    data = Path(__file__).parents[1] / "data"
    sizes = {"xtc": [2]}
    n_waters = 100
    if not options.quick:
        if not any(TRYPSIN.glob("*.xtc")):
            return
        data = TRYPSIN
        sizes = {"xtc": [8, 80, 800], "dcd": [80], "nc": [80]}
        n_waters = WATERS
    rows = []
    for ending, counts in sizes.items():
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            n_frames = write_runs(data, folder, ending, min(max(counts), 80), n_waters)
            files = sorted(folder.glob(f"*.{ending}"))
            before = None
            for n_runs in counts:
                is_large = n_runs > len(files)
                used = ten_times(files) if is_large else files[:n_runs]
                found = compared(used, folder, 1 if is_large or options.quick else 3)
                (theirs, their_memory), (own, own_memory) = found
                further = ""
                if before:
                    each = (found[:, 0] - before[1]) / ((n_runs - before[0]) * n_frames)
                    further = beside(each[1], each[0])
                before = n_runs, found[:, 0]
                memory = f"{their_memory:.0f} MB", f"{own_memory:.0f} MB"
                frames = f"{n_runs * n_frames:,} of {ending.upper()}"
                rows.append([frames, duration(theirs), beside(own, theirs), further, *memory])
    header = ["frames", "script", "command", "a further frame", "script's memory", "command's"]
    yield "solvated", table(header, rows)
