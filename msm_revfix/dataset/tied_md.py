"""Tying the rows of tables of features to the MD frames that they were computed from."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.core.messages import InputError, InputWarning, as_template, option
from msm_revfix.core.parts import Part, RunLayout, Stretch
from msm_revfix.core.printing import several
from msm_revfix.core.streams import is_path
from msm_revfix.core.units import same_spacing
from msm_revfix.dataset.input_file import as_input
from msm_revfix.dataset.input_files import flattened, for_workers, whole_path
from msm_revfix.dataset.md_input import md_sources, with_centres
from msm_revfix.dataset.md_sources import MDSources, Tie
from msm_revfix.dataset.record import DataRecord
from msm_revfix.md.files import read_chunks, source_name, with_universes_read
from msm_revfix.md.log import FileLog
from msm_revfix.md.molecules import Molecules
from msm_revfix.md.topology import topology_as_lists
from msm_revfix.states.ragged import exhaust
from msm_revfix.states.streaming import Runner


@dataclass(frozen=True, eq=False)
class TableRun:
    """A run as a table holds it, before any joining: the `run`-th one of that table of a source."""

    part: Part
    source: Any
    table: int
    run: int


class GivenMD:
    """The trajectories that the tables came from, with one for each run of each table."""

    def __init__(self, md: Any, top: Any) -> None:
        self.sources = md_sources(flattened(with_universes_read(md), 3)[0], top)
        self.names = [source_name(source, k) for k, source in enumerate(self.sources)]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{option('md')} names a file twice. Give each once.", argument="md")
        self.inputs = dict(zip(self.names, map(as_input, self.sources), strict=True))
        self.top = top
        self.molecules = Molecules.of(self.sources[0] if top is None else top, self.sources)


class TiedMD:
    """Which frame each row stands for.

    The first row of a run is the first frame of its file, unless the times show that the engine
    saved no frame at the start, as Amber does not.

    Attributes:
        rows_a_frame, frames_a_row: the stride between the two, so at least one of them is 1.
    """

    def __init__(self, md: GivenMD, runs: Sequence[TableRun], run: Runner) -> None:
        if len(runs) != len(md.sources):
            raise InputError(
                f"The features hold {several(len(runs), 'run')}, and {option('md')} has "
                f"{several(len(md.sources), 'file')}. Give one for each run, in the same order.",
                argument="md",
            )
        self._md = md
        self._runs = dict(zip(md.names, runs, strict=True))
        self._names = {own.part: name for name, own in self._runs.items()}
        named = list(zip(map(for_workers, md.sources), md.names, strict=True))
        logs = list(
            run(partial(_survey, md.molecules.topology), named, "Counting frames", prefer="threads")
        )
        pairs = [(own.part, log) for own, log in zip(runs, logs, strict=True)]
        part, log = max(pairs, key=lambda pair: pair[0].n_frames)
        late = _rows_before_frames(part, log)
        self._is_late = bool(late) and all(_rows_before_frames(*pair) == late for pair in pairs)
        if self._is_late:
            self.rows_a_frame, self.frames_a_row = late, 1
            self._doubts = []
        else:
            self.rows_a_frame = _stride(part.n_frames, log.n_frames)
            self.frames_a_row = _stride(log.n_frames, part.n_frames)
            self._doubts = [text for pair in pairs for text in self._check(*pair)]
        self._ties = {
            log.name: self._tie(log, own.run) for own, log in zip(runs, logs, strict=True)
        }

    def _check(self, part: Part, log: FileLog) -> list[str]:
        """Refuse lengths that the stride does not explain. Returns any doubt about the start."""
        has_stamps = bool(part.span and log.clock and log.clock.spacing)
        has_stride = self.rows_a_frame != self.frames_a_row
        n_rows = math.ceil(part.n_frames / self.rows_a_frame)
        n_frames = math.ceil(log.n_frames / self.frames_a_row)
        span: Any = part.span
        stamps: Any = log.clock
        # With equal spacings, one of the two has been cut short, whatever their lengths suggest.
        is_cut = has_stride and has_stamps and same_spacing(span.step, stamps.spacing)
        if n_rows != n_frames or is_cut:
            why = "their times are equally far apart" if is_cut else "no stride explains all runs"
            raise InputError(
                f"{part.name} has {part.n_frames:,} rows, but {log.name} has {log.n_frames:,} "
                f"frames, and {why}. Give the files in the same order, and let each pair start "
                "and end together.",
                argument="md",
                file=log.file,
            )
        if not (has_stride and has_stamps):
            return []
        spacings = span.step * self.rows_a_frame, stamps.spacing * self.frames_a_row
        offset = abs(span.first - stamps.span.first)
        if not same_spacing(*spacings) or offset < min(span.step, stamps.spacing) / 2:
            return []
        return [
            f"{part.name} starts at the time {span.first:g}, but {log.name} at "
            f"{stamps.span.first:g}. Its first row is taken for the first frame all the same. If "
            "it is not, remove what comes before."
        ]

    def _tie(self, log: FileLog, run: int) -> Tie:
        numbers = np.asarray(log.used_frames())
        steps = np.unique(np.diff(numbers)).tolist() or [1]
        if len(steps) > 1:
            message = f"The frames with positions in {log.name} are unevenly spaced. Thin the file."
            raise InputError(message, argument="md", file=log.file)
        first = int(numbers[0]) - (steps[0] if self._is_late else 0)
        return Tie(run, first, steps[0] * self.frames_a_row, self.rows_a_frame)

    def thinned(self, data: DataRecord, layout: RunLayout) -> tuple[DataRecord, RunLayout]:
        """Both with a skip and a stride that keep only the rows which have a frame."""
        every = self.rows_a_frame
        stride = math.lcm(layout.stride, every)
        skip = max(math.ceil(layout.skip / every), self._is_late) * every
        layout = replace(layout, stride=stride, skip=skip)
        assert data.recipe is not None
        time = replace(data.time, value=data.frame_time * stride / data.stride)
        notes = []
        if self._is_late:
            notes.append("The rows before the time of the first MD frame are left out.")
        if every > 1:
            notes.append(f"One row in {every} has an MD frame, so one in {stride} is used.")
        if self.frames_a_row > 1:
            notes.append(f"One MD frame in {self.frames_a_row} has a row of features.")
        data = replace(
            data, stride=stride, time=time, recipe=replace(data.recipe, skip=layout.skip)
        )
        doubts = [InputWarning(as_template(text)) for text in self._doubts[:1]]
        return data.with_remarks(notes, doubts), layout

    def stretch(self, part: Part, rows: range) -> Stretch:
        """The frames that these rows of a part stand for."""
        name = self._names[part]
        tie = self._ties[name]
        first = tie.first + rows.start // tie.rows * tie.frames
        if rows.start % tie.rows or first < 0:
            raise InputError(
                f"The rows of {part.name} that have frames are out of step with those of the part "
                f"before it. Give the parts as separate runs.",
                argument="md",
            )
        step = rows.step // tie.rows * tie.frames
        return Stretch(name, range(first, first + step * len(rows), step), self._runs[name].table)

    def spacings(self) -> list[tuple[str, float]]:
        """The time between the rows of each run that has stamps, by the name of its MD file."""
        parts = ((name, own.part) for name, own in self._runs.items())
        return [(name, part.span.step) for name, part in parts if part.span and part.has_clock]

    def added_to(self, data: DataRecord) -> DataRecord:
        """The data, whose origins are these frames already, with the way back to the files."""
        md = self._md
        topology = md.molecules.topology
        top = as_input(md.top) if is_path(md.top) else topology
        paths = [source for source in (*md.sources, md.top) if is_path(source)]
        data = replace(
            data.with_details({"topology": topology_as_lists(topology)}),
            files=[os.fspath(source) for source in md.sources if is_path(source)],
            inputs=data.inputs + list(map(whole_path, paths)),
            tables={name: own.source for name, own in self._runs.items()},
        )
        return with_centres(
            data, MDSources(md.inputs, top, [], known=md.molecules, ties=self._ties)
        )


def _survey(topology: Any, named: tuple[Any, str]) -> FileLog:
    """Go through a trajectory for its frames and their stamps, without loading any."""
    source, name = named
    log = FileLog(name)
    exhaust(read_chunks(source, topology, log))  # type: ignore[arg-type]
    return log


def _rows_before_frames(part: Part, log: FileLog) -> int:
    """The rows for each frame, if the frames start and are saved that many rows apart; else 0."""
    if not (part.span and part.span.step and log.clock and log.clock.spacing):
        return 0
    spacing = log.clock.spacing
    every = round(spacing / part.span.step)
    lead = log.clock.span.first - part.span.first
    # The last frame may lack its row. But as many rows as frames were computed from the frames.
    is_whole = part.n_frames - every * log.n_frames in (0, 1) and part.n_frames > log.n_frames
    is_in_step = same_spacing(every * part.span.step, spacing) and same_spacing(lead, spacing)
    return every if is_whole and is_in_step else 0


def _stride(n_many: int, n_few: int) -> int:
    """The stride that leaves `n_few` of `n_many`; or 1 if there is none, or it is in doubt."""
    if n_few < 2 or n_many <= n_few:
        return 1
    if n_many % n_few == 0:
        return n_many // n_few
    stride, rest = divmod(n_many - 1, n_few - 1)
    is_only_one = n_many > (stride - 1) * n_few
    return stride if is_only_one or not rest else 1
