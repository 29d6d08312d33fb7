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
from msm_revfix.core.streams import is_path
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.input_file import as_input
from msm_revfix.dataset.input_files import repeated_files, repeated_notes, whole_path
from msm_revfix.dataset.match import MATCH_DROPPED, Match
from msm_revfix.dataset.md_sources import MDSources
from msm_revfix.dataset.recipe import Recipe
from msm_revfix.md.files import source_name
from msm_revfix.md.structures import aligned
from msm_revfix.msm.fit_warnings import raise_warnings
from msm_revfix.states.feature_sample import FeatureSample, FeatureValues
from msm_revfix.states.ivac import Piece
from msm_revfix.states.streaming import Clustering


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
        call: the Python code that made the data set, if that is known. It is never saved.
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
    clustering: Clustering | None = None
    md: MDSources | None = None
    tables: dict[str, Any] = field(default_factory=dict)
    match: Match | None = None
    call: str = ""
    ligand: Any = None
    equilibrium: Any = None

    @property
    def frame_time(self) -> float:
        """The time between the frames of `dtrajs`, in `time_unit`."""
        return self.time.value

    @property
    def time_unit(self) -> str:
        """The unit of the frame time that was given, or else "frames"."""
        return self.time.unit

    @property
    def n_frames(self) -> int:
        """The number of frames in all trajectories."""
        return sum(map(len, self.dtrajs))

    @property
    def details(self) -> dict[str, Any]:
        """The details of the recipe, which are empty if there is none."""
        return self.recipe.details if self.recipe else {}

    @property
    def sample(self) -> FeatureSample | None:
        """The features of some frames, if the states were made from features."""
        return self.clustering.sample if self.clustering else None

    @property
    def stationary_distribution(self) -> np.ndarray | None:
        """The populations that the biased runs gave, with their errors; None without such runs."""
        if self.equilibrium is None:
            return None
        return UncertainVector.of(self.equilibrium.pi, self.equilibrium.errors)

    def central_structures(self, labels: list[int], solvent: bool = False) -> Any:
        """The frame at the centre of each of these states, superposed on the first of them."""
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
        if self.md.centres is None or solvent:
            return aligned(self.md.structures(places, solvent))
        return aligned(self.md.centres[labels])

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
        """Whether any run is made of several parts."""
        return any(len(run) > 1 for run in self.origins)

    def feature(self, name: str) -> FeatureValues:
        """A feature by its name, in a sample of the frames of every state."""
        if self.sample is None:
            raise InputError("These states were not made from features.", value=name)
        return self.sample.feature(name)

    @property
    def title(self) -> str:
        """A short name for reports: that of the first file, and how many more there are."""
        return listed([Path(name).name for name in self.files or self.sources], 1)

    @property
    def runs(self) -> list[list[Stretch]]:
        """The `origins`, or all the frames of each source for data put together by hand."""
        whole = zip(self.sources, self.dtrajs, strict=True)
        return self.origins or [[Stretch(name, range(len(run)))] for name, run in whole]

    @classmethod
    def empty_for(
        cls, given: list[Any], time: FrameTime, stride: int, recipe: Recipe, top: Any = None
    ) -> "DataRecord":
        """A record without runs, for a reader to fill from the `given` files and arrays."""
        files = [os.fspath(name) for name in given if is_path(name)]
        inputs = [whole_path(name) for name in (*files, top) if is_path(name)]
        notes = repeated_notes(repeated_files(files))
        data = cls([], [], notes, [], time, int(stride), files, inputs, recipe=recipe)
        if recipe.kind != "features":
            return data
        return replace(data, tables={source_name(s, k): as_input(s) for k, s in enumerate(given)})

    def with_details(self, details: dict[str, Any] | None) -> "DataRecord":
        """A copy with these details added to its recipe. None removes the recipe."""
        if self.recipe is None or details is None:
            return replace(self, recipe=None)
        return replace(self, recipe=replace(self.recipe, details=self.details | details))

    def with_runs(self, dtrajs: list[np.ndarray], origins: list[list[Stretch]]) -> "DataRecord":
        """A copy with these trajectories, which are made of the frames in `origins`."""
        sources = [run[0].file for run in origins]
        return replace(self, dtrajs=dtrajs, sources=sources, origins=origins)

    def of_pieces(self, pieces: Sequence[Piece]) -> "DataRecord":
        """A copy whose runs are these pieces of the present ones."""
        runs = self.runs
        dtrajs = [self.dtrajs[number][start:stop] for number, start, stop in pieces]
        origins = [_rows(runs[number], start, stop) for number, start, stop in pieces]
        clustering = self.clustering and self.clustering.of_pieces(pieces)
        return replace(self.with_runs(dtrajs, origins), clustering=clustering)

    def with_remarks(self, notes: Sequence[str], warnings: Sequence[Warning] = ()) -> "DataRecord":
        """A copy with further notes and warnings. The new warnings are also raised."""
        raise_warnings(list(warnings))
        texts = [*self.warnings, *map(str, warnings)]
        return replace(self, notes=list(dict.fromkeys([*self.notes, *notes])), warnings=texts)

    def without_match(self) -> "DataRecord":
        """A copy without the match to experiment, which does not hold for other runs or states."""
        if self.match is None:
            return self
        return replace(self, match=None).with_remarks([MATCH_DROPPED])


def _rows(run: list[Stretch], start: int, stop: int) -> list[Stretch]:
    """The files and frames of these rows of a run."""
    kept = []
    for stretch in run:
        frames = stretch.frames[max(start, 0) : max(stop, 0)]
        if len(frames):
            kept.append(replace(stretch, frames=frames))
        start -= len(stretch.frames)
        stop -= len(stretch.frames)
    return kept or run
