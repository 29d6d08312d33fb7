"""Contact features beside mdtraj's, and the memory that a protein needs on its way through TICA."""

import tempfile
from functools import partial
from pathlib import Path

import mdtraj
import numpy as np
from measure import beside, duration, in_new_process, peak_megabytes, table, timed
from sklearn.pipeline import make_pipeline

import msm_revfix as mr

ATOMS = ("N", "CA", "C", "O", "CB", "CG", "CD", "CE", "H", "HA", "HB2", "HB3", "HG2", "HG3")


def protein(n_residues, n_frames, seed=0):
    """A compact chain that winds through a cubic lattice, each residue drifting about its site."""
    rng = np.random.default_rng(seed)
    topology, side = mdtraj.Topology(), int(np.ceil(n_residues ** (1 / 3)))
    chain = topology.add_chain()
    for k in range(n_residues):
        residue = topology.add_residue("LYS", chain, k + 1)
        for name in ATOMS:
            topology.add_atom(name, mdtraj.element.get_by_symbol(name[0]), residue)
    topology.create_standard_bonds()
    row, x = divmod(np.arange(n_residues), side)
    z, y = divmod(row, side)
    sites = 0.55 * np.c_[np.where(row % 2, side - 1 - x, x), np.where(z % 2, side - 1 - y, y), z]
    shape = np.random.default_rng(0).normal(0, 0.06, (n_residues, len(ATOMS), 3))
    shape[1:, 0] = 0.38 * (sites[:-1] - sites[1:])  # N and C reach for their neighbours
    shape[:-1, 2] = -shape[1:, 0]
    drift = np.zeros((n_frames, n_residues, 1, 3), np.float32)
    for k in range(1, n_frames):
        drift[k] = 0.98 * drift[k - 1] + rng.normal(0, 0.01, drift.shape[1:])
    xyz = (drift + (sites[:, None] + shape).astype(np.float32)).reshape(n_frames, -1, 3)
    box = np.full((n_frames, 3), 2 * 0.55 * side + 2), np.full((n_frames, 3), 90.0)
    return mdtraj.Trajectory(xyz, topology, None, *box)


def through_tica(files, top):
    pipeline = make_pipeline(mr.ContactFeatures(top=top), mr.TICAFeatures(10, 5))
    pipeline.fit_transform(files)
    return len(pipeline[0].residue_pairs_), peak_megabytes()


def contacts(options):
    n_residues, n_frames, n_files = (27, 50, 2) if options.quick else (300, 2000, 10)
    rows = []
    for pairs, length in ((None, n_frames), ("all", n_frames // 20)):
        run = protein(n_residues, length)
        featurizer = mr.ContactFeatures(pairs=pairs).fit(run)
        compute = partial(mdtraj.compute_contacts, run, featurizer.residue_pairs_, "closest-heavy")
        peer, (expected, _) = timed(partial(compute, periodic=False))  # its fastest setting
        seconds, found = timed(partial(featurizer.transform, run))
        with_fit = timed(partial(featurizer.fit_transform, run))[0]
        sizes = f"{found.shape[1]:,} ({pairs or 'default'})", f"{length:,}"
        times = duration(peer), beside(seconds, peer), beside(with_fit, peer)
        rows.append([*sizes, *times, f"{np.abs(found - expected).max():.0e}"])
    header = ["pairs", "frames", "mdtraj", "`transform`", "with `fit`", "largest difference, nm"]
    yield "contacts", table(header, rows)

    with tempfile.TemporaryDirectory() as folder:
        top, files = Path(folder, "top.pdb"), [Path(folder, f"{k}.xtc") for k in range(n_files)]
        run[0].save(top)
        for seed, file in enumerate(files):
            protein(n_residues, n_frames, seed).save(file)
        n_pairs, peak = in_new_process(through_tica, files, top)
    row = [n_residues, f"{n_files * n_frames:,}", f"{n_pairs:,}", f"{peak:,.0f} MB"]
    yield "contacts-memory", table(["residues", "frames", "pairs kept", "peak memory"], [row])
