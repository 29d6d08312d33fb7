"""The frames that stand for each macrostate, and the files with their structures."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.kinetics.partition import Partition
from msm_revfix.kinetics.sampled_frames import sample_frames
from msm_revfix.kinetics.section import Section
from msm_revfix.kinetics.sections.macrostates import Macrostates
from msm_revfix.kinetics.source_and_target import possible_names
from msm_revfix.md.structure_files import write_models
from msm_revfix.md.structures import aligned
from msm_revfix.report.blocks import Folded, Note, Part
from msm_revfix.tables.matrix_text import csv_bytes

# The columns of structures.csv, which has its header even if it has no rows.
_TYPICAL_COLUMNS = ("metastable_set", "structure", "label", "file", "frame")

# One frame, as a row of a CSV file and an object of the JSON.
Record = dict[str, Any]


class Structures(Section):
    """One typical frame of each macrostate, and as many drawn frames as the user asked for."""

    @cached_property
    def typical(self) -> list[Record]:
        """The frame at the centre of each macrostate's typical state."""
        found = self.data.clustering
        sets = self.context[Macrostates].sets
        if found is None or sets is None:
            return []
        records = []
        for k, label in enumerate(sets.typical_labels.tolist()):
            if label >= 0 and (place := found.central[label]):
                row = k, f"set-{k}.pdb" if self.data.md else None, label, *place
                records.append(dict(zip(_TYPICAL_COLUMNS, row, strict=True)) | _name(sets, k))
        return records

    @cached_property
    def samples(self) -> list[Record]:
        """The frames drawn from each macrostate, counted before any stride."""
        data = self.data
        options = self.context.options
        sets = self.context[Macrostates].sets
        if not options.frames_per_set or sets is None:
            return []
        rng = np.random.default_rng(options.random_state)
        drawn = sample_frames(
            self.model, data.dtrajs, sets, options.frames_per_set, random_state=rng
        )
        records = []
        for k, pairs in enumerate(drawn):
            for run, row in pairs.tolist():
                file, frame = data.place(run, row)
                record = {
                    "metastable_set": k,
                    "structure": f"set-{k}-samples.pdb" if data.md else None,
                    "label": int(data.dtrajs[run][row]),
                    "trajectory": run,
                    "file": file,
                    "frame": frame,
                }
                records.append(record | _name(sets, k))
        return records

    def values(self) -> dict[str, Any]:
        return {"structures": self.typical, "samples": self.samples}

    def parts(self) -> Iterator[Part]:
        names = possible_names(self.context[Macrostates].sets)
        notes = [
            Note(
                f"{names[r['metastable_set']]}: {r['structure'] or 'its centre'} is frame "
                f"{r['frame']} of {r['file']}."
            )
            for r in self.typical
        ]
        if self.samples:
            notes.append(Note("samples.csv lists the frames drawn from each macrostate."))
        if notes:
            yield Part(31, "", [Folded("The frames that stand for each macrostate", notes)])

    def write(self, folder: Path, solvent: bool) -> None:
        """Afterwards each record names the file that holds its structure faithfully."""
        self._write_structures(folder, solvent)
        if self.data.clustering:
            keys = self.typical[0] if self.typical else _TYPICAL_COLUMNS
            columns = {key: [r[key] for r in self.typical] for key in keys}
            (folder / "structures.csv").write_bytes(csv_bytes(columns))
        if self.samples:
            columns = {key: [r[key] for r in self.samples] for key in self.samples[0]}
            (folder / "samples.csv").write_bytes(csv_bytes(columns))

    def _write_structures(self, folder: Path, solvent: bool) -> None:
        """Write each file that the records name, with a model for each record, all superposed."""
        md = self.data.md
        records = self.typical + self.samples
        if md is None or not records:
            return
        if md.centres is not None and not solvent and not self.samples:
            models = md.centres[[r["label"] for r in records]]
        else:
            models = md.structures([(r["file"], r["frame"]) for r in records], solvent)
        models = aligned(models)
        codes = md.insertion_codes()
        for name in {r["structure"] for r in records}:
            own = {k: r for k, r in enumerate(records) if r["structure"] == name}
            remarks = [
                f"SET {r['metastable_set']}, FRAME {r['frame']} (FROM 0) "
                f"OF {Path(r['file']).name!a}"
                for r in own.values()
            ]
            path = (folder / name).with_suffix(".pdb")  # an earlier write may have needed mmCIF
            faithful = write_models(path, models.slice(list(own), copy=False), remarks, codes)
            for record in own.values():
                record["structure"] = faithful.name


def _name(sets: Partition, number: int) -> Record:
    """A last column, for a macrostate that the user has named."""
    return {"name": sets.names[number]} if sets._are_own else {}
