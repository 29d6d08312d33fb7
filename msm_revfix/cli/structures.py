"""The frames that stand for each set, listed and written as structures."""

from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.analysis.frames import sample_frames
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.cli.inputs import Data
from msm_revfix.cli.options import Options
from msm_revfix.trajectories.md.structures import write_structures

Record = dict[str, Any]


def typical_frames(data: Data, sets: MetastableSets) -> list[Record]:
    """The frame at the centre of each set's typical state."""
    if data.md is None:
        return []
    return [
        {
            "metastable_set": k,
            "structure": None if data.topology is None else f"set-{k}.pdb",
            "label": label,
            "file": data.files[data.md.central_file[label]],
            "frame": int(data.md.central_frame[label]),
        }
        for k, label in enumerate(sets.typical_labels.tolist())
        if label >= 0
    ]


def sampled_frames(data: Data, model: Any, sets: MetastableSets, options: Options) -> list[Record]:
    """The frames that `--samples` asks for, counted before any stride."""
    if not options.get("samples"):
        return []
    rng = np.random.default_rng(options["seed"])
    drawn = sample_frames(model, data.dtrajs, sets, options["samples"], random_state=rng)
    return [
        {
            "metastable_set": k,
            "structure": None if data.topology is None else f"set-{k}-samples.pdb",
            "label": label,
            "trajectory": number,
            "file": None if data.md is None else data.files[number],
            "frame": data.md.file_frame(number, row) if data.md else row * options["stride"],
        }
        for k, (pairs, labels) in enumerate(zip(drawn.frames, drawn.labels, strict=True))
        for (number, row), label in zip(pairs.tolist(), labels.tolist(), strict=True)
    ]


def write_frames(draft: Path, records: list[Record], topology: Any, solvent: bool) -> None:
    """Each structure file that the records name, with a model for each of its records."""
    for name in {record["structure"] for record in records} - {None}:
        own = [record for record in records if record["structure"] == name]
        remarks = [
            f"SET {r['metastable_set']}, FRAME {r['frame']} (FROM 0) OF {Path(r['file']).name!a}"
            for r in own
        ]
        frames = [(record["file"], record["frame"]) for record in own]
        write_structures(
            draft / name, frames, topology, solvent=solvent, align=len(own) > 1, remarks=remarks
        )
