"""Train a deeptime VAMPnet, and make the states on its output. It needs `pip install torch`.

The network only gives coordinates. The rates, their error bars, the checks and the structures come
from the study, as they do with any features.
"""

from pathlib import Path

import mdtraj
import numpy as np
import torch
from deeptime.decomposition.deep import VAMPNet
from deeptime.util.data import TrajectoriesDataset
from deeptime.util.torch import MLP

import msm_revfix as mr

DATA = Path(__file__).parent / "data"
TOP = DATA / "alanine.pdb"
FILES = sorted(DATA.glob("alanine-*.xtc"))
LAG = 10  # in frames

topology = mdtraj.load_topology(TOP)
heavy = topology.select("mass > 2")
pairs = topology.select_pairs(heavy, heavy)


def distances(frames):
    """The network's input: the distances between heavy atoms, in angstroms."""
    return 10 * mdtraj.compute_distances(frames, pairs)


runs = [distances(mdtraj.load(name, top=TOP)) for name in FILES]
mean = np.concatenate(runs).mean(axis=0)
torch.manual_seed(0)
lobe = MLP([len(pairs), 32, 32, 2], nonlinearity=torch.nn.ELU)
steps = TrajectoriesDataset.from_numpy(LAG, [run - mean for run in runs])
loader = torch.utils.data.DataLoader(steps, batch_size=1000, shuffle=True)
network = VAMPNet(lobe, learning_rate=3e-3).fit(loader, n_epochs=20).fetch_model()


def vampnet(frames):
    return network.transform(distances(frames) - mean)


data = mr.Dataset.from_md(FILES, TOP, features=vampnet, frame_time="1 ps")
study = mr.run_study(data)
print(study.timescales, study.sets, study.verdict, sep="\n")
study.write("vampnet-results", overwrite=True)
