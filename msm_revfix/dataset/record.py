"""State trajectories with all that is known of where they came from, as plain values.

The public `Dataset` holds one of these. The readers fill it, and the analyses read it.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.core.chains.dtrajs import HoldsDtrajs
from msm_revfix.core.chains.uncertain import UncertainVector
from msm_revfix.core.messages import InputError
from msm_revfix.core.parts import Stretch, place_of
from msm_revfix.core.printing import listed
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.input_file import as_input
from msm_revfix.dataset.input_files import repeated_files, whole_path
from msm_revfix.dataset.match import MATCH_DROPPED, Match
from msm_revfix.dataset.md_sources import MDSources
from msm_revfix.dataset.recipe import Recipe
from msm_revfix.md.files import source_name
from msm_revfix.md.structures import aligned
from msm_revfix.md.topology import is_path
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.states.feature_sample import FeatureValues
from msm_revfix.states.streaming import Discretized


@dataclass(frozen=True, eq=False, repr=False)
class DataRecord(HoldsDtrajs):
    """A data set. Every change makes a new record.

    Attributes:
        dtrajs, sources, notes, warnings: as in `Dataset`.
        time: that between the frames of `dtrajs`, so after the `stride`.
        files: as they were given, each once for each time that it was.
        inputs: the whole paths of all input files, which no result may replace.
        origins: for each trajectory, the files and the frames that it is made of.
        recipe: how further runs are read; None if they cannot be.
        clustering: the map from features to states, with a sample of the frames.
        md: the MD files, if the states were made from those.
        tables: each source of features by its name, as an `InputFile` or an array.
        match: the populations that a match to experiment gave.
        ligand: the `LigandStates` of `binding/`. The code below that package only calls them.
        equilibrium: likewise, the `Equilibrium` of `biased/`.
    """

    dtrajs: list[np.ndarray]
    sources: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    time: FrameTime = field(default_factory=FrameTime)
    stride: int = 1
    files: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    origins: list[list[Stretch]] = field(default_factory=list)
    recipe: Recipe | None = None
    clustering: Discretized | None = None
    md: MDSources | None = None
    tables: dict[str, Any] = field(default_factory=dict)
    match: Match | None = None
    ligand: Any = None
    equilibrium: Any = None

    @property
    def frame_time(self) -> float:
        return self.time.value

    @property
    def time_unit(self) -> str:
        return self.time.unit

    @property
    def n_frames(self) -> int:
        return sum(map(len, self.dtrajs))

    @property
    def stationary_distribution(self) -> np.ndarray | None:
        if self.equilibrium is None:
            return None
        return UncertainVector.of(self.equilibrium.pi, self.equilibrium.errors)

    def central_structures(self, labels: list[int], solvent: bool = False) -> Any:
        """Superposed on the first."""
        if self.md is None or self.clustering is None:
            raise InputError(
                "These states were not made from MD files, so they have no structures."
            )
        central = dict(enumerate(self.clustering.central))
        places = [place for label in labels if (place := central.get(label))]
        if not labels or len(places) < len(labels):
            known = [label for label, place in central.items() if place]
            message = f"Give some of the states {listed(known)}; got {listed(labels) or 'none'}."
            raise InputError(message, argument="states")
        is_kept = self.md.centres is not None and not solvent
        return aligned(self.md.centres[labels] if is_kept else self.md.structures(places, solvent))

    def place(self, number: int, row: int) -> tuple[str | None, int]:
        """The file, and the frame of it, that a row of trajectory `number` stands for.

        A state file may hold several trajectories, so it is named only where files were joined.
        """
        if not self.origins:
            return None, row
        file, frame = place_of(self.origins[number], row)
        return file if self.clustering or self.is_joined else None, frame

    @cached_property
    def is_joined(self) -> bool:
        return any(len(run) > 1 for run in self.origins)

    def feature(self, name: str) -> FeatureValues:
        """A feature by its name, in a sample of the frames of every state."""
        if self.clustering is None or self.clustering.sample is None:
            raise InputError("These states were not made from features.", value=name)
        return self.clustering.sample.feature(name)

    @property
    def title(self) -> str:
        names = self.files or self.sources
        return Path(names[0]).name + f" and {len(names) - 1} more" * (len(names) > 1)

    @property
    def runs(self) -> list[list[Stretch]]:
        """The `origins`, also of a dataset that was put together by hand."""
        whole = zip(self.sources, self.dtrajs, strict=True)
        return self.origins or [[Stretch(name, range(len(run)))] for name, run in whole]

    @classmethod
    def to_read(
        cls, given: list[Any], time: FrameTime, stride: int, recipe: Recipe, top: Any = None
    ) -> "DataRecord":
        """A dataset without runs, for a reader to fill."""
        files = [os.fspath(name) for name in given if is_path(name)]
        repeated = repeated_files(files)
        notes = [f"{name} is given more than once, and counted each time." for name in repeated]
        inputs = [whole_path(name) for name in (*files, top) if is_path(name)]
        data = cls([], [], notes, [], time, int(stride), files, inputs, recipe=recipe)
        if recipe.kind != "features":
            return data
        return replace(data, tables={source_name(s, k): as_input(s) for k, s in enumerate(given)})

    def with_details(self, details: dict[str, Any] | None) -> "DataRecord":
        """With more in its recipe; or with none, if further runs cannot be read alike."""
        if self.recipe is None or details is None:
            return replace(self, recipe=None)
        return replace(self, recipe=replace(self.recipe, details=self.recipe.details | details))

    def with_runs(self, dtrajs: list[np.ndarray], origins: list[list[Stretch]]) -> "DataRecord":
        sources = [run[0].file for run in origins]
        return replace(self, dtrajs=dtrajs, sources=sources, origins=origins)

    def with_remarks(self, notes: Sequence[str], warnings: Sequence[Warning] = ()) -> "DataRecord":
        """With further notes and warnings. The warnings are raised."""
        raise_warnings(list(warnings))
        texts = [*self.warnings, *map(str, warnings)]
        return replace(self, notes=list(dict.fromkeys([*self.notes, *notes])), warnings=texts)

    def without_match(self) -> "DataRecord":
        """For when the runs or the states have changed, so that a match no longer holds."""
        if self.match is None:
            return self
        return replace(self, match=None).with_remarks([MATCH_DROPPED])
