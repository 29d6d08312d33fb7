"""Simulate the alanine dipeptide files in this folder. Needs `pip install openmm`.

Three runs of 3 ns at 300 K, a frame each ps: Amber ff99SB-ILDN in OBC implicit solvent, with a
friction of 10/ps and steps of 2 fs. It takes a few minutes.
"""

from pathlib import Path

import mdtraj
import numpy as np
import openmm
from openmm import app, unit

HERE = Path(__file__).parent
N_RUNS, N_FRAMES, STEPS_A_FRAME = 3, 3000, 500

# Each heavy atom: its residue and name, three earlier atoms, and its bond length (nm), angle and
# dihedral (degrees) to them. CB's dihedral makes it the L form.
HEAVY_ATOMS = [
    ("ACE", "CH3", None, None),
    ("ACE", "C", None, None),
    ("ACE", "O", None, None),
    ("ALA", "N", (1, 0, 2), (0.133, 116, 180)),
    ("ALA", "CA", (3, 1, 0), (0.146, 122, 180)),
    ("ALA", "C", (4, 3, 1), (0.152, 111, -80)),
    ("ALA", "CB", (4, 3, 5), (0.153, 110, -122)),
    ("ALA", "O", (5, 4, 3), (0.123, 121, -30)),
    ("NME", "N", (5, 4, 3), (0.133, 116, 150)),
    ("NME", "C", (8, 5, 4), (0.146, 122, 180)),
]


def place(anchors, length, angle, dihedral):
    bonded, second, third = anchors
    angle, dihedral = np.radians([angle, dihedral])
    axis = (bonded - second) / np.linalg.norm(bonded - second)
    normal = np.cross(second - third, axis)
    normal /= np.linalg.norm(normal)
    sideways = np.cos(dihedral) * np.cross(normal, axis) + np.sin(dihedral) * normal
    return bonded + length * (np.sin(angle) * sideways - np.cos(angle) * axis)


def build(forcefield):
    topology, residues = app.Topology(), {}
    chain = topology.addChain()
    xyz = [np.zeros(3), np.array([0.152, 0, 0]), np.array([0.215, 0.105, 0])]
    for residue, name, anchors, geometry in HEAVY_ATOMS:
        if residue not in residues:
            residues[residue] = topology.addResidue(residue, chain)
        topology.addAtom(name, app.Element.getBySymbol(name[0]), residues[residue])
        if anchors:
            xyz.append(place([xyz[k] for k in anchors], *geometry))
    topology.createStandardBonds()
    modeller = app.Modeller(topology, [openmm.Vec3(*point) for point in xyz] * unit.nanometer)
    modeller.addHydrogens(forcefield)
    return modeller


def run(modeller, system, seed):
    integrator = openmm.LangevinMiddleIntegrator(300, 10, 0.002)
    integrator.setRandomNumberSeed(seed)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(modeller.topology, system, integrator, platform)
    simulation.context.setPositions(modeller.positions)
    simulation.minimizeEnergy()
    simulation.step(100 * STEPS_A_FRAME)
    frames = []
    for _ in range(N_FRAMES):
        simulation.step(STEPS_A_FRAME)
        state = simulation.context.getState(getPositions=True)
        frames.append(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer))
    trajectory = mdtraj.Trajectory(frames, mdtraj.Topology.from_openmm(modeller.topology))
    return trajectory.center_coordinates()


def main():
    forcefield = app.ForceField("amber99sbildn.xml", "amber99_obc.xml")
    modeller = build(forcefield)
    system = forcefield.createSystem(modeller.topology, constraints=app.HBonds)
    for number in range(1, N_RUNS + 1):
        trajectory = run(modeller, system, seed=number)
        trajectory.save_xtc(str(HERE / f"alanine-{number}.xtc"))
    trajectory[0].save_pdb(str(HERE / "alanine.pdb"))


if __name__ == "__main__":
    main()
