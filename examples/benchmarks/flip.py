"""The flip of phi in alanine dipeptide, from plain MD, adaptive sampling and umbrella windows."""

import sys
import warnings
from pathlib import Path

import mdtraj
import numpy as np
from measure import table

import msm_revfix as mr

sys.path.append(str(Path(__file__).parents[1]))
FRAME = 2e-4  # ns
CENTRES, STIFFNESS = np.radians(np.arange(-180, 180, 10)), 400  # kJ/mol per square radian


def angles(run):
    """Phi and psi in degrees."""
    from adaptive_alanine import PDB

    frames = mdtraj.Trajectory(run, mdtraj.load_topology(PDB))
    return np.degrees(np.c_[mdtraj.compute_phi(frames)[1], mdtraj.compute_psi(frames)[1]])


def plain(options):
    """Counted, with no model."""
    from adaptive_alanine import PDB, simulate

    start, parts = mdtraj.load(PDB).xyz, []
    for seed in range(1 if options.quick else 60):
        (run,) = simulate(start, 100 if options.quick else 50_000, seed)
        start = run[-1:]
        parts.append(angles(run)[:, 0])
    phi = np.concatenate(parts)
    side = np.select([phi < -50, (phi > 45) & (phi < 100)], [0, 1], 2)
    there, back = (mr.count_passages(side, a, 1 - a, frame_time=(FRAME, "ns")) for a in (0, 1))
    cells = [f"{c.time:.3g} ({c.low:.3g} to {c.high:.3g})" for c in (there, back)]
    row = [f"{len(phi) * FRAME:.0f}", there.n_forward + there.n_backward, *cells]
    yield "flip-plain", table(["simulated (ns)", "flips", "there (ns)", "back (ns)"], [row])


def umbrella(seed, n_frames, n_shots):
    """Windows all round phi, and short runs from those on the two barriers. Also their frames."""
    import openmm
    from adaptive_alanine import KELVIN, PDB, simulate

    first, rng, runs = mdtraj.load(PDB), np.random.default_rng(seed), {}
    start = first.xyz
    for k in np.roll(np.arange(len(CENTRES)), -3):  # from the well at the start, upwards
        force = openmm.CustomTorsionForce(
            f"{STIFFNESS / 2} * acos(0.999999 * cos(theta - ({CENTRES[k]})))^2"
        )
        force.addTorsion(*mdtraj.compute_phi(first)[0][0].tolist())
        (runs[k],) = simulate(start, n_frames, 100 * seed + int(k), force)
        start = runs[k][-1:]
    windows = [(angles(run), np.degrees(CENTRES[k]), STIFFNESS) for k, run in runs.items()]
    biased = mr.BiasedRuns.from_windows(
        windows,
        bias_unit="kJ/mol",
        temperature=KELVIN,
        per_radian=True,
        restrained=1,
        periodic="1,2",
        discard=0.1,
    )
    frames = np.concatenate([run[n_frames // 10 :] for run in runs.values()])
    phi = angles(frames)[:, 0]
    on_top = np.flatnonzero((np.abs(phi) < 25) | (np.abs(phi - 125) < 25))
    shots = simulate(frames[rng.choice(on_top, n_shots)], 25, 100 * seed + 99)
    data = mr.Dataset.from_features(
        list(map(angles, shots)), periodic=True, biased=biased, frame_time="0.2 ps"
    )
    return data, len(CENTRES) * n_frames + data.n_frames


def rates(options):
    from adaptive_alanine import FLIP, adaptive

    rows = []
    for route in ("the loop", "windows and short runs"):
        for seed in range(1 if options.quick else 3):
            with warnings.catch_warnings(action="ignore"):
                if route == "the loop":
                    data = adaptive(*(2, 4) * options.quick, seed=seed)
                    n_frames, ends = data.n_frames, list(FLIP.values())
                else:
                    data, n_frames = umbrella(seed, *((20, 20) if options.quick else (400, 400)))
                    ends = [end.replace("phi", "column 1") for end in FLIP.values()]
                study = mr.run_study(data)
                cells = [passage(study, *pair) for pair in (ends, ends[::-1])]
            rows.append([route, f"{n_frames * FRAME:.1f}", *cells, study.verdict.level])
    header = ["route", "simulated (ns)", "there (ns)", "back (ns)", "verdict"]
    yield "flip-rates", table(header, rows)


def passage(study, source, target):
    try:
        paths = study.paths(source, target)
    except ValueError:
        return "not connected"
    time, low, high = np.array([paths.mfpt, paths.mfpt_low, paths.mfpt_high]) / 1000
    return f"{time:.3g} ({low:.3g} to {high:.3g})"
