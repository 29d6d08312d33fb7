"""An all-atom peptide with side chains, simulated with OpenMM in a vacuum."""

from pathlib import Path

import mdtraj
import numpy as np

TEMPERATURE, FRICTION = 650, 2  # kelvin, and per picosecond
STEP, STEPS_PER_FRAME = 0.004, 50  # picoseconds, with heavy hydrogens


def capped_residues(first, last):
    """Those residues of the villin that comes with OpenMM. Their neighbours become the caps."""
    from openmm import app, unit

    villin = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    residues = list(villin.topology.residues())[first - 1 : last + 2]
    caps = {
        residues[0]: ("ACE", {"CA": "CH3", "C": "C", "O": "O"}),
        residues[-1]: ("NME", {"N": "N", "CA": "C"}),
    }
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for residue in residues:
        heavy = {atom.name: atom.name for atom in residue.atoms() if atom.element.symbol != "H"}
        name, kept = caps.get(residue, (residue.name, heavy))
        new = topology.addResidue(name, chain)
        for atom in residue.atoms():
            if atom.name in kept:
                topology.addAtom(kept[atom.name], atom.element, new)
                positions.append(villin.positions[atom.index])
    topology.createStandardBonds()
    peptide = app.Modeller(topology, unit.Quantity(positions))
    peptide.addHydrogens()
    return peptide


def simulate(n_frames, seed):
    """One run of capped asparagine-leucine, as an mdtraj trajectory."""
    import openmm
    from openmm import app, unit

    peptide = capped_residues(18, 19)
    system = app.ForceField("amber14-all.xml").createSystem(
        peptide.topology, constraints=app.HBonds, hydrogenMass=4 * unit.amu
    )
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION, STEP)
    integrator.setRandomNumberSeed(seed + 1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(peptide.positions)
    openmm.LocalEnergyMinimizer.minimize(context)
    integrator.step(20_000)
    frames = np.empty((n_frames, system.getNumParticles(), 3), np.float32)
    for frame in frames:
        integrator.step(STEPS_PER_FRAME)
        frame[:] = context.getState(getPositions=True).getPositions(asNumpy=True)._value
    return mdtraj.Trajectory(frames, mdtraj.Topology.from_openmm(peptide.topology))
