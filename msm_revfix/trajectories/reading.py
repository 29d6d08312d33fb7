"""Labels as they come from any kind of input, with the way back to the frames of the files."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msm_revfix.runtime.messages import InputError, InputWarning, option
from msm_revfix.trajectories.equilibrium import Equilibrium
from msm_revfix.trajectories.ligand_states import LigandStates
from msm_revfix.trajectories.md.structures import read_structures
from msm_revfix.trajectories.md.topology import is_path
from msm_revfix.trajectories.parts import Stretch
from msm_revfix.trajectories.streaming import Discretized


@dataclass(frozen=True, eq=False)
class MDSources:
    """Where structures come from. A source that was in memory is None once it has been saved."""

    sources: dict[str, Any]  # by the name that the user knows: a whole path, or a trajectory
    top: Any
    solvent_used: list[int]  # the atoms of ions and waters that the features use
    centres: Any = None  # an mdtraj trajectory with a frame for each state

    def structures(self, frames: list[tuple[str, int]], solvent: bool) -> Any:
        """These (file, frame of it) pairs, read from the files."""
        wanted = [(self.sources[name], frame) for name, frame in frames]
        for source in (self.top, *(source for source, _ in wanted)):
            if source is None or (is_path(source) and not os.path.exists(source)):
                raise InputError(
                    f"These structures need the MD files, and {source or 'their source'} is gone. "
                    f"Restore it, or leave out {option('frames_per_set')} and {option('solvent')}.",
                    file=source,
                )
        return read_structures(wanted, self.top, solvent=solvent, also=self.solvent_used)


@dataclass(frozen=True, eq=False)
class Reading:
    """What a `Dataset` is made from."""

    dtrajs: list[np.ndarray]
    origins: list[list[Stretch]]  # of each trajectory, and then of any biased runs
    notes: list[str] = field(default_factory=list)
    warnings: list[InputWarning] = field(default_factory=list)
    clustering: Discretized | None = None
    md: MDSources | None = None
    ligand: LigandStates | None = None
    equilibrium: Equilibrium | None = None
