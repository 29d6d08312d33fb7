"""Frames of MD files as structures to look at."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msm_revfix.trajectories.md.files import read_frame


def write_structures(
    path: Any,
    frames: Sequence[tuple[Any, int]],
    topology: Any,
    *,
    solvent: bool = False,
    align: bool = True,
    remarks: Sequence[str] | None = None,
) -> None:
    """Write each (file, frame of the file) as one model of a PDB file, with a remark a line."""
    import mdtraj

    models = mdtraj.join([read_frame(str(file), topology, int(k)) for file, k in frames])
    models = models if solvent else models.remove_solvent()
    (models.superpose(models) if align else models).save_pdb(str(path))
    head = "".join(f"REMARK   1 {remark}\n" for remark in remarks or ())
    Path(path).write_bytes(head.encode("ascii", "backslashreplace") + Path(path).read_bytes())
