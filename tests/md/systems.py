"""A small solvated complex in a triclinic box, whose whole coordinates are known."""

from itertools import product

import mdtraj
import numpy as np
from scipy.spatial.transform import Rotation

from msm_revfix.md.molecules import Molecules
from msm_revfix.md.structure_files import insertion_codes, write_models
from msm_revfix.md.structures import aligned, read_structures

BOX = np.array([[6.4, 0, 0], [2.1, 6.0, 0], [-3.1, 2.9, 5.3]])
# Each atom's offset from its residue's N, in a strand along x.
BACKBONE = {
    "N": (0, 0, 0),
    "CA": (0.12, 0.08, 0.03),
    "C": (0.24, 0.03, -0.05),
    "O": (0.24, 0, -0.17),
}
RISE = 0.36


def add(topology, chain, name, number, atoms):
    residue = topology.add_residue(name, chain, number)
    for atom in atoms:
        topology.add_atom(atom, mdtraj.element.get_by_symbol(atom[0]), residue)
    return list(atoms.values())


def strand(topology, names, start, numbers=None):
    chain, xyz = topology.add_chain("ABCDEF"[topology.n_chains]), []
    for name, number in zip(names, numbers or range(1, len(names) + 1), strict=True):
        atoms = add(topology, chain, name, number, BACKBONE)
        xyz += list(np.add(atoms, start) + np.array([RISE * (number - 1), 0, 0]))
    return xyz


def jiggled(xyz, topology, n_frames, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.004, (n_frames, len(xyz), 3))
    return mdtraj.Trajectory(np.array(xyz) + noise, topology)


def solvated_complex(n_frames=12):
    """Without a box. Chains A and B lie side by side, and are longer than half of BOX. C stands at
    the end of B. The ligand lies on A in even frames, and 0.5 nm further off in odd ones."""
    topology = mdtraj.Topology()
    xyz = strand(topology, ["ALA", "GLY", "NALA", "XYZ"] * 3, (0, 0, 0))
    xyz += strand(topology, ["ALA"] * 12, (0, 0.45, 0))
    xyz += strand(topology, ["GLY"] * 3, (3.9, 0.9, 0))
    chain = topology.add_chain("L")
    ligand = slice(len(xyz), len(xyz) + 5)
    atoms = {f"C{k + 1}": (0.8 + 0.15 * k, -0.38, 0) for k in range(4)} | {"H1": (0.8, -0.3, 0)}
    xyz += add(topology, chain, "LIG", 1, atoms)
    chain = topology.add_chain("W")
    for k, (x, y) in enumerate(product(range(4), range(2))):
        water = {"O": (x, y, 1.5), "H1": (x + 0.1, y, 1.5), "H2": (x, y + 0.1, 1.5)}
        xyz += add(topology, chain, "HOH", k + 1, water)
    topology.add_atom("CA", mdtraj.element.calcium, topology.add_residue("CA", chain, 9))
    run = jiggled([*xyz, (1, 1, -1.5)], topology, n_frames)
    run.xyz[1::2, ligand, 1] -= 0.5
    return run


def boxed(run, box=BOX, *, wrap=True, seed=1):
    """Each frame turned and moved at random, and each atom wrapped into the box."""
    rng = np.random.default_rng(seed)
    xyz = run.xyz @ Rotation.random(len(run), rng).as_matrix() + rng.normal(0, 9, (len(run), 1, 3))
    boxes = box * rng.uniform(1, 1.02, (len(run), 1, 1))
    result = mdtraj.Trajectory(
        xyz @ np.linalg.inv(boxes) % 1 @ boxes if wrap else xyz, run.topology
    )
    result.unitcell_vectors = boxes
    return result


def nearest(offsets, box, reach=4):
    """The length of the shortest image of each offset, by trying all."""
    offsets = offsets - np.round(offsets @ np.linalg.inv(box)) @ box
    shifts = np.array(list(product(range(-reach, reach + 1), repeat=3))) @ box
    return np.linalg.norm(offsets[..., None, :] + shifts, axis=-1).min(axis=-1)


def saved(run, folder, name):
    run.save(str(folder / name))
    return folder / name


def gro_file(path, atoms, xyz, box=10.0):
    """A GRO file of several frames. Each atom is a residue's number, its name, and its own name."""
    lines = []
    for frame in np.reshape(xyz, (-1, len(atoms), 3)):
        lines += ["test", str(len(atoms))]
        for k, ((number, residue, name), (x, y, z)) in enumerate(zip(atoms, frame, strict=True)):
            lines.append(f"{number:5d}{residue:<5}{name:>5}{k + 1:5d}{x:8.3f}{y:8.3f}{z:8.3f}")
        lines.append(f"{box:10.5f}" * 3)
    path.write_text("\n".join([*lines, ""]))
    return path


def closest_by_trying_all(run, first, second):
    """In each frame, the least distance between two sets of atoms, over the images of its box."""
    return np.array(
        [
            nearest(xyz[first][:, None] - xyz[second], box, 1).min()
            for xyz, box in zip(run.xyz, run.unitcell_vectors, strict=True)
        ]
    )


def structures(frames, top, solvent=()):
    return read_structures(frames, Molecules.of(top, [frames[0][0]]), solvent)


def write_structures(path, frames, top, *, solvent=False, align=True, remarks=None):
    """Write each (file, frame) as a model, by the steps that a study takes."""
    models = structures(frames, top, solvent or ())
    write_models(path, aligned(models) if align else models, remarks, insertion_codes(top))
