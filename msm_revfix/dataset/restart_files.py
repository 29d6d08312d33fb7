"""The files from which runs are restarted: a table of frames, and their whole structures."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.dataset.dataset import Dataset
from msm_revfix.io.matrix_text import csv_bytes
from msm_revfix.runtime.messages import InputWarning, warn_caller
from msm_revfix.trajectories.md.files import read_frames
from msm_revfix.trajectories.md.frames import Coordinates
from msm_revfix.trajectories.md.residues import waters_in
from msm_revfix.trajectories.md.structure_files import write_models
from msm_revfix.trajectories.md.topology import load_topology
from msm_revfix.trajectories.parts import place_of

_WATER_VOLUME, _FILLED = 0.03, 0.2  # nm^3; and the share of a box that its water fills at least


def restart_files(data: Dataset, frames: np.ndarray, more: dict[str, Any]) -> dict[str, bytes]:
    """By their names. `more` has further columns for the table."""
    runs = data._runs
    places = [place_of(runs[number], row) for number, row in frames.tolist()]
    files, numbers = zip(*places, strict=True)
    table = {
        "run": np.arange(len(frames)),
        "trajectory": frames[:, 0],
        "file": files,
        "frame": numbers,
    }
    if data.time_unit != "frames":
        since = np.array(numbers) * data.frame_time / data._stride
        table[f"time from the first frame ({data.time_unit})"] = since
    structures: dict[str, bytes] = {}
    if (md := data._md) is not None:
        md.require(files)
        topology, names, stamps = (
            load_topology(md.top),
            [""] * len(places),
            np.full(len(places), np.nan),
        )
        for file in dict.fromkeys(files):
            own = [k for k, name in enumerate(files) if name == file]
            found = read_frames(md.sources[file], topology, file, (numbers[k] for k in own))
            for k in own:
                frame, names[k] = found[numbers[k]], f"run-{k:0{len(str(len(places) - 1))}}.pdb"
                stamps[k] = np.nan if frame.times is None else frame.times[0]
                structures |= _structure(
                    names[k], frame, topology, f"Frame {numbers[k]} of {Path(file).name}"
                )
        _warn_if_stripped(topology, frame)
        table |= {"time stamp (ps)": stamps, "structure": names}
    return {"next-runs.csv": csv_bytes(table | more)} | dict(sorted(structures.items()))


def _structure(name: str, frame: Coordinates, topology: Any, remark: str) -> dict[str, bytes]:
    """A PDB file, and an mmCIF file too if that format cannot hold it."""
    from mdtraj import Trajectory

    model = Trajectory(frame.xyz, topology)
    if frame.boxes is not None and frame.boxes.any():
        model.unitcell_vectors = frame.boxes
    with tempfile.TemporaryDirectory() as folder:
        write_models(Path(folder, name), model, [remark])
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def _warn_if_stripped(topology: Any, frame: Coordinates) -> None:
    n_waters = sum(waters_in(residue, True) for residue in topology.residues)
    volume = 0 if frame.boxes is None else abs(np.linalg.det(frame.boxes[0]))
    if frame.stale_box is not None or n_waters * _WATER_VOLUME <= _FILLED * volume:
        held = f"only {n_waters:,} waters, or no box that fits" if n_waters else "no water"
        warn_caller(
            InputWarning(
                f"The trajectories hold {held}. If they were stripped of solvent, these structures "
                "cannot continue the runs: take the table's frames from the whole trajectories or "
                "from checkpoints, or solvate and equilibrate them again."
            )
        )
