"""Each engine runs a solvated dimer in an octahedron, and then starts again from our files.

The energy at the new start must be that of the frame, which any wrong name, order, box or broken
molecule would change. GROMACS and AmberTools install from conda-forge.
"""

import csv
import re
import shutil
import subprocess
from pathlib import Path

import mdtraj
import numpy as np
import pytest

import msm_revfix as mr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::ResourceWarning")
EXAMPLES = Path(__file__).parents[2] / "examples"
N_FRAMES = 30


@pytest.fixture(autouse=True)
def dimer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one = mdtraj.load(EXAMPLES / "data" / "alanine.pdb")
    other = one[0]
    other.xyz += [0.0, 0.0, 0.7]
    both = one.stack(other)
    for chain, name in zip(both.topology.chains, "AB", strict=True):
        chain.chain_id = name
    both.save("dimer.pdb")


def run(command, typed=""):
    done = subprocess.run(command.split(), input=typed, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def restart(trajectory, top):
    """The file to start from, and the number of its frame."""
    data = mr.Dataset.from_md(trajectory, top, n_states=2)
    table = mr.next_runs(data, 1, 5).write("next")[0]
    with open(table) as file:
        (row,) = csv.DictReader(file)
    return f"next/{row['start from']}", int(row["frame"])


@pytest.mark.skipif(not shutil.which("gmx"), reason="needs GROMACS")
def test_gromacs_starts_from_our_file():
    def simulate(name, start, *settings):
        shared = "coulombtype=PME rcoulomb=0.8 rvdw=0.8 constraints=h-bonds nstcalcenergy=5"
        Path(f"{name}.mdp").write_text("\n".join([*shared.split(), *settings]))
        run(f"gmx grompp -f {name}.mdp -c {start} -p topol.top -o {name}.tpr")  # warnings stop it
        run(f"gmx mdrun -deffnm {name} -nt 1")
        run(f"gmx energy -f {name}.edr -o {name}.xvg", "Potential\n")
        return np.loadtxt(f"{name}.xvg", comments=("#", "@"), ndmin=2)[:, 1]

    Path("dimer.pdb").write_text(Path("dimer.pdb").read_text().replace(" C   NME", " CH3 NME"))
    run("gmx pdb2gmx -f dimer.pdb -ignh -ff amber99sb-ildn -water tip3p -o dry.gro")
    run("gmx editconf -f dry.gro -bt octahedron -d 0.8 -o box.gro")
    run("gmx solvate -cp box.gro -p topol.top -o wet.gro")
    simulate("em", "wet.gro", "integrator=steep", "nsteps=50")
    saving = "nstxout=5", "nstenergy=5", "dt=0.001"
    energies = simulate("md", "em.gro", f"nsteps={5 * N_FRAMES}", "gen-vel=yes", *saving)
    start, frame = restart("md.trr", "em.gro")
    again = simulate("again", start, "nsteps=10", "continuation=yes", *saving)
    assert start.endswith(".gro") and again[0] == pytest.approx(energies[frame], abs=1)


@pytest.mark.skipif(not shutil.which("sander"), reason="needs AmberTools")
def test_amber_starts_from_our_file():
    def simulate(name, start, settings):
        Path(f"{name}.in").write_text(f"\n&cntrl ntb=1, cut=7, ntc=2, ntf=2, {settings} /\n")
        written = f"-o {name}.out -r {name}.rst -x {name}.nc"
        run(f"sander -O -i {name}.in -p top.prmtop -c {start} {written}")
        return list(map(float, re.findall(r"EPtot += +(\S+)", Path(f"{name}.out").read_text())))

    Path("leap.in").write_text(
        "source leaprc.protein.ff14SB\nsource leaprc.water.tip3p\n"
        "a = sequence {ACE ALA NME}\nb = copy a\ntranslate b {0 0 7}\nboth = combine {a b}\n"
        "solvateOct both TIP3PBOX 9\nsaveAmberParm both top.prmtop start.rst7\nquit\n"
    )
    run("tleap -f leap.in")
    simulate("em", "start.rst7", "imin=1, maxcyc=30")
    saving = "dt=0.001, ntpr=1, ntwx=1, iwrap=1"
    energies = simulate("md", "em.rst", f"nstlim={N_FRAMES + 1}, tempi=300, {saving}")
    start, frame = restart("md.nc", "top.prmtop")
    again = simulate("again", start, f"nstlim=5, {saving}")
    # A frame is written after its step, and its energy is printed with the next one.
    assert start.endswith(".rst7") and again[0] == pytest.approx(energies[frame + 2], abs=0.5)


def test_openmm_starts_from_our_file():
    openmm, app = pytest.importorskip("openmm"), pytest.importorskip("openmm.app")
    field = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")

    def simulation(topology, positions):
        system = field.createSystem(topology, nonbondedMethod=app.PME, nonbondedCutoff=0.8)
        found = app.Simulation(topology, system, openmm.VerletIntegrator(0.0005))
        found.context.setPositions(positions)
        return found

    def energy(found):
        return found.context.getState(getEnergy=True).getPotentialEnergy()._value

    dry = app.PDBFile("dimer.pdb")
    wet = app.Modeller(dry.topology, dry.positions)
    wet.addSolvent(field, padding=1.2, boxShape="octahedron")
    app.PDBFile.writeFile(wet.topology, wet.positions, "wet.pdb")
    first, energies = simulation(wet.topology, wet.positions), []
    first.minimizeEnergy(maxIterations=20)
    first.reporters.append(app.DCDReporter("md.dcd", 1, enforcePeriodicBox=True))
    for _ in range(N_FRAMES):
        first.step(1)
        energies.append(energy(first))
    first.reporters.clear()
    start, frame = restart("md.dcd", "wet.pdb")
    ours = app.PDBFile(start)
    again = simulation(ours.topology, ours.positions)
    assert energy(again) == pytest.approx(energies[frame], rel=0.002)  # PDB has three decimals
    again.step(5)
    assert [chain.id for chain in ours.topology.chains()][:2] == ["A", "B"]
