"""The way back from a dataset to its MD files, for the structures of its frames."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from msm_revfix.runtime.messages import InputError, option
from msm_revfix.trajectories.md.structures import read_structures
from msm_revfix.trajectories.md.topology import is_path


@dataclass(frozen=True, eq=False)
class MDSources:
    """Where structures come from. A source that was in memory is None once it has been saved."""

    sources: dict[str, Any]  # by the name that the user knows: a whole path, or a trajectory
    top: Any
    solvent_used: list[int]  # the atoms of ions and waters that the features use
    centres: Any = None  # an mdtraj trajectory with a frame for each state

    def structures(self, frames: list[tuple[str, int]], solvent: bool) -> Any:
        """These (file, frame of it) pairs, read from the files."""
        advice = f", or leave out {option('frames_per_set')} and {option('solvent')}"
        self.require([name for name, _ in frames], advice)
        wanted = [(self.sources[name], frame) for name, frame in frames]
        return read_structures(wanted, self.top, solvent=solvent, also=self.solvent_used)

    def require(self, names: Iterable[str], advice: str = "") -> None:
        for source in (self.top, *(self.sources[name] for name in names)):
            if source is None or (is_path(source) and not os.path.exists(source)):
                raise InputError(
                    f"These structures need the MD files, and {source or 'their source'} is gone. "
                    f"Restore it{advice}.",
                    file=source,
                )
