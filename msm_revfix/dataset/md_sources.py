"""The way back from a dataset to its MD files, for the structures of its frames."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msm_revfix.core.messages import InputError, option
from msm_revfix.dataset.input_file import reopened
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.structure_files import Codes, insertion_codes
from msm_revfix.md.structures import read_structures


class Tie(NamedTuple):
    """How an MD file goes with a `run` of a table of features.

    Its frame `first` is that run's first row, and so many `frames` go by in so many `rows`.
    """

    run: int
    first: int
    frames: int
    rows: int

    def rows_of(self, frames: Any) -> np.ndarray:
        return (np.asarray(frames) - self.first) // self.frames * self.rows


@dataclass(frozen=True, eq=False)
class MDSources:
    """Where structures come from. A source that was in memory is None once it has been saved."""

    sources: dict[str, Any]  # by the name that the user knows: an `InputFile`, or a trajectory
    top: Any  # an `InputFile`, or a topology
    solvent_used: list[int]  # the atoms of ions and waters that the features use
    centres: Any = None  # an mdtraj trajectory with a frame for each state
    known: Molecules | None = None  # from the first reading, and never saved
    own: Sequence[Any] = ()  # the `OwnCode` behind the features, which is never saved either
    ties: dict[str, Tie] = field(default_factory=dict)  # by name, if tables gave the features

    def trajectory(self, name: str, advice: str = "") -> Any:
        """The checked path of the file with this name, or the trajectory in memory."""
        return reopened(self.sources[name], name, advice)

    def topology(self, advice: str = "") -> Any:
        """The checked path of the topology's file, or the topology in memory."""
        return reopened(self.top, "The topology", advice)

    def parsed_topology(self) -> Any:
        """As `topology`, but without the need to parse its file again where that can be spared."""
        return self.known.topology if self.known else self.topology()

    def molecules(self, sources: list[Any], advice: str = "") -> Molecules:
        """The molecules of the system. If they are not known, these trajectories show them."""
        return self.known or Molecules.of(self.topology(advice), sources)

    def structures(self, frames: list[tuple[str, int]], solvent: bool) -> Any:
        """Read these frames, each given as the name of a file and a number in it."""
        advice = f", or leave out {option('frames_per_set')} and {option('solvent')}"
        names = dict.fromkeys(name for name, _ in frames)
        sources = {name: self.trajectory(name, advice) for name in names}
        wanted = [(sources[name], frame) for name, frame in frames]
        molecules = self.molecules(list(sources.values()), advice)
        return read_structures(wanted, molecules, solvent or self.solvent_used)

    def insertion_codes(self) -> Codes:
        """The residues' insertion codes in the topology's file, if that is still there."""
        try:
            return insertion_codes(self.topology())
        except InputError:
            return {}
