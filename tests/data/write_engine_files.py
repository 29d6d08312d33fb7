"""Have GROMACS, its Colvars and PLUMED write the files in `engines/`.

It needs `gmx` and `plumed` on the PATH; conda-forge has both. The system is a pair of atoms that do
not interact, so that the free energy of their distance `r` is `-2 kT log r`.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

OUT = Path(__file__).parent / "engines"
CENTRES = (0.3, 0.5, 0.7, 0.9)
TOPOLOGY = """[ defaults ]
1 1
[ atomtypes ]
A 18 10 0 A 0 0
[ moleculetype ]
A 1
[ atoms ]
1 A 1 A A 1 0
[ system ]
pair
[ molecules ]
A 2
"""
DYNAMICS = """integrator = sd
dt = 0.01
nsteps = 15000
ld-seed = {seed}
tc-grps = System
tau-t = 0.2
ref-t = 300
comm-mode = none
verlet-buffer-tolerance = -1
"""
PULL = """pull = yes
pull-ngroups = 2
pull-group1-name = a
pull-group2-name = b
pull-coord1-groups = 1 2
pull-coord1-k = 200
pull-coord1-init = {centre}
pull-nstxout = 100
pull-nstfout = 100
pull-print-ref-value = yes
"""
COLVARS = """colvarsTrajFrequency 100
colvar {{
  name r
  width 0.8
  distance {{
    group1 {{ atomNumbers 1 }}
    group2 {{ atomNumbers 2 }}
  }}
}}
harmonic {{
  colvars r
  centers {centre}
  forceConstant 128
  outputEnergy on
  outputCenters on
}}
harmonicWalls {{
  colvars r
  upperWalls 0.8
  forceConstant 64
  outputEnergy on
}}
"""
PLUMED = {
    "ratchet": "b: ABMD ARG=d TO=1 KAPPA=50",
    "steered": "b: MOVINGRESTRAINT ARG=d STEP0=0 AT0=0.3 KAPPA0=200 STEP1=2000 AT1=0.9",
    "spring": "ex: EXTENDED_LAGRANGIAN ARG=d KAPPA=500 TAU=1 FRICTION=1 TEMP=300\n"
    "b: RESTRAINT ARG=ex.d_fict AT=0.6 KAPPA=20",
    "target": "b: MAXENT ARG=d TYPE=EQUAL AT=0.6 KAPPA=1 TAU=1 TEMP=300",
}


def run(folder, command):
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)


def simulate(folder, centre, settings):
    atoms = [f"{k:5}A        A{k:5}{1 + centre * k:8.3f}   1.000   1.000" for k in (1, 2)]
    (folder / "conf.gro").write_text("\n".join(["pair", "2", *atoms, "4 4 4\n"]))
    (folder / "grompp.mdp").write_text(DYNAMICS.format(seed=round(10 * centre)) + settings)
    run(folder, "gmx -nobackup grompp -n index.ndx -maxwarn 5")
    run(folder, "gmx -nobackup mdrun -nt 1 -nocopyright")


def keep(source, name):
    """Without GROMACS' remarks on where it ran."""
    lines = source.read_text().splitlines(keepends=True)
    is_xvg = source.suffix == ".xvg"
    (OUT / name).write_text("".join(x for x in lines if not (is_xvg and x.startswith("#"))))


def main(folder):
    (folder / "topol.top").write_text(TOPOLOGY)
    (folder / "index.ndx").write_text("[ System ]\n1 2\n[ a ]\n1\n[ b ]\n2\n")
    for centre in CENTRES:
        simulate(folder, centre, PULL.format(centre=centre))
        keep(folder / "pullx.xvg", f"pullx-{centre}.xvg")
        keep(folder / "pullf.xvg", f"pullf-{centre}.xvg")
        (folder / "colvars.dat").write_text(COLVARS.format(centre=centre))
        simulate(folder, centre, "colvars-active = yes\ncolvars-configfile = colvars.dat\n")
        keep(next(folder.glob("*.colvars.traj")), f"colvars-{centre}.traj")
    short = PULL.format(centre=0.5).replace("out = 100", "out = 1000")
    simulate(folder, 0.5, short + "pull-xout-average = yes\n")
    keep(folder / "pullx.xvg", "pullx-average.xvg")
    simulate(folder, 0.5, short + "pull-coord1-rate = 0.002\n")
    keep(folder / "pullx.xvg", "pullx-steered.xvg")
    (folder / "in").write_text(
        "temperature 2.494\ntstep 0.02\nfriction 1\ndimension 1\nnstep 4000\nipos 0.3\n"
        "periodic false\nplumed plumed.dat\n"
    )
    for name, bias in PLUMED.items():
        actions = "c: DISTANCE ATOMS=1,2 COMPONENTS\nd: COMBINE ARG=c.x PERIODIC=NO"
        printed = "PRINT ARG=d,b.*" + ",ex.*" * (name == "spring") + " STRIDE=100 FILE=COLVAR"
        (folder / "plumed.dat").write_text(f"{actions}\n{bias}\n{printed}\n")
        subprocess.run("plumed pesmd < in", cwd=folder, shell=True, check=True, capture_output=True)
        keep(folder / "COLVAR", f"plumed-{name}.dat")


if __name__ == "__main__":
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
