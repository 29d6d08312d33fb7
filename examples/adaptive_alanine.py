"""A closed loop with OpenMM: the slow flip of phi in alanine dipeptide, by adaptive sampling.

Install OpenMM with `pip install "msm-revfix[openmm]"`. Each round simulates, extends the dataset,
and asks `next_runs` where to start again.
"""

from pathlib import Path

import mdtraj
import numpy as np
import openmm
from joblib import Parallel, delayed
from openmm import app

import msm_revfix as mr

PDB = str(Path(__file__).parent / "data" / "alanine.pdb")
KELVIN, FRICTION, STEP, STEPS_A_FRAME = 500, 10, 0.004, 50  # the last two make 0.2 ps a frame
FLIP = {"source": "-180 < phi < -50", "target": "45 < phi < 100"}


def simulate(starts, n_frames, seed, force=None):
    """A run in vacuum from each of the structures, with new velocities."""
    top = app.PDBFile(PDB).topology
    system = app.ForceField("amber99sb.xml").createSystem(
        top, constraints=app.HBonds, hydrogenMass=3
    )
    if force is not None:
        system.addForce(force)
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, FRICTION, STEP)
    integrator.setRandomNumberSeed(seed + 1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    runs = np.empty((len(starts), n_frames, top.getNumAtoms(), 3), np.float32)
    for k, (start, run) in enumerate(zip(starts, runs, strict=True)):
        context.setPositions(start)
        context.setVelocitiesToTemperature(KELVIN, 1000 * seed + k + 1)
        for frame in run:
            frame[:] = context.getState(getPositions=True).getPositions(asNumpy=True)._value
            integrator.step(STEPS_A_FRAME)
    return list(runs)


def adaptive(n_rounds=40, n_runs=100, n_frames=25, seed=0):
    """The dataset of all runs, on states that are made anew at the end."""
    starts, runs, data = mdtraj.load(PDB).xyz.repeat(n_runs, axis=0), [], None
    reading = {"top": PDB, "frame_time": "0.2 ps"}
    for k in range(n_rounds):
        jobs = enumerate(np.array_split(starts, 2), 2 * (seed * n_rounds + k))
        one, other = Parallel(2)(delayed(simulate)(some, n_frames, j) for j, some in jobs)
        new = one + other
        runs += new
        if data is None or k % 3 == 0:  # the states follow the runs into new regions
            data = mr.Dataset.from_md(runs, n_states=min(20 * (k + 1), 150), **reading)
        else:
            data = data.extend(new)
        plan = mr.next_runs(data, n_runs, n_frames, lagtime=1, random_state=k, **FLIP)
        starts = np.array([runs[run][frame] for run, frame in plan.frames])
    return mr.Dataset.from_md(runs, **reading)


if __name__ == "__main__":
    print(mr.run_study(adaptive(), **FLIP))
