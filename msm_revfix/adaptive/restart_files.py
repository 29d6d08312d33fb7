"""The files from which runs are restarted: a table of frames, and their whole structures."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.adaptive.restart_formats import ENDINGS, RestartWriter
from msm_revfix.core.messages import InputWarning, warn_caller
from msm_revfix.core.parts import place_of
from msm_revfix.core.results_folder import check_file, draft_of_files
from msm_revfix.dataset.md_sources import MDSources
from msm_revfix.dataset.record import DataRecord
from msm_revfix.md.files import each_frame, first_frames
from msm_revfix.md.frames import Coordinates
from msm_revfix.md.residues import waters_in
from msm_revfix.md.whole import WholeFrames
from msm_revfix.tables.matrix_text import csv_bytes

# The table that names the frame of each run.
_TABLE = "next-runs.csv"
# The volume of one molecule of liquid water, in cubic nanometres.
_WATER_VOLUME = 0.03
# A system counts as solvated if water fills this share of its box. It is low so as to admit
# membranes and crowded boxes.
_FILLED = 0.2


def write_restarts(
    folder: Path, data: DataRecord, frames: np.ndarray, more: dict[str, Any], overwrite: bool
) -> list[str]:
    """Write the table and any structures, and return their paths with the table first.

    `more` has further columns for the table.
    """
    check_file(folder / _TABLE, overwrite)
    runs = data.runs
    places = [place_of(runs[number], row) for number, row in frames.tolist()]
    files, numbers = zip(*places, strict=True)
    table: dict[str, Any] = {
        "run": np.arange(len(frames)),
        "trajectory": frames[:, 0],
        "file": files,
        "frame": numbers,
    }
    if data.time_unit != "frames":
        ties = data.md.ties if data.md else {}
        rows = [ties[file].rows_of(number) if ties else number for file, number in places]
        since = np.array(rows) * data.frame_time / data.stride
        table[f"time from the first frame ({data.time_unit})"] = since
    with draft_of_files(folder, overwrite, data.inputs, _earlier(folder)) as (draft, written):
        if data.md is not None:
            table |= _write_structures(draft, data.md, places)
        (draft / _TABLE).write_bytes(csv_bytes(table | more))
    return sorted(written, key=lambda name: (not name.endswith(".csv"), not name.endswith(".pdb")))


def _earlier(folder: Path) -> list[Path]:
    """The structures that an earlier table there names, in any format."""
    if not (folder / _TABLE).is_file():
        return []
    stems = set(re.findall(r"\b(run-\d+)\.pdb", (folder / _TABLE).read_text("utf-8", "replace")))
    paths = (folder / f"{stem}{ending}" for stem in sorted(stems) for ending in ENDINGS)
    return [path for path in paths if path.is_file()]


def _write_structures(folder: Path, md: MDSources, places: list[tuple[str, int]]) -> dict[str, Any]:
    """Write a structure for each file and frame in `places`, and return columns for the table.

    They are written one at a time, so that memory does not grow with their number.
    """
    runs_by_file: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for run, (file, number) in enumerate(places):
        runs_by_file[file][number].append(run)
    sources = {file: md.trajectory(file) for file in runs_by_file}
    molecules = md.molecules(list(sources.values()))
    topology = molecules.topology
    _warn_if_stripped(topology, first_frames(list(sources.values()), topology, 1))
    whole = WholeFrames(molecules)
    writer = RestartWriter(md.topology(), topology, molecules, places[0][0])
    n_digits = len(str(len(places) - 1))
    names = [f"run-{run:0{n_digits}}.pdb" for run in range(len(places))]
    stamps = np.full(len(places), np.nan)
    starts = names.copy()
    for file, runs in runs_by_file.items():
        for frame in each_frame(sources[file], topology, file, runs):
            (xyz,), boxes = whole(frame, file)
            number = int(frame.numbers[0])
            title = f"Frame {number} of {Path(file).name}"
            box = None if boxes is None else boxes[0]
            for run in runs[number]:
                starts[run] = writer.write(folder / names[run], xyz, box, title)
                stamps[run] = np.nan if frame.times is None else frame.times[0]
    return {"time stamp (ps)": stamps, "structure": names, "start from": starts}


def _warn_if_stripped(topology: Any, frames: Coordinates) -> None:
    n_waters = sum(waters_in(residue, True) for residue in topology.residues)
    volume = 0 if frames.boxes is None else abs(np.linalg.det(frames.boxes[0]))
    if frames.stale_box is not None or n_waters * _WATER_VOLUME <= _FILLED * volume:
        held = f"only {n_waters:,} waters, or no box that fits" if n_waters else "no water"
        warn_caller(
            InputWarning(
                f"The trajectories hold {held}. If they were stripped of solvent, these structures "
                "cannot continue the runs: take the table's frames from the whole trajectories or "
                "from checkpoints, or solvate and equilibrate them again."
            )
        )
