"""The files of a study that are about its frames: their labels, and the structures of the sets."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.analysis.frames import sample_frames
from msm_revfix.analysis.sets import MetastableSets
from msm_revfix.io.dataset_file import write_arrays
from msm_revfix.io.results_folder import DATASET
from msm_revfix.msm.model import ReversibleMSM
from msm_revfix.trajectories.md.structure_files import insertion_codes, write_models
from msm_revfix.trajectories.md.structures import aligned
from msm_revfix.workflow.dataset import Dataset

_TYPICAL = ("metastable_set", "structure", "label", "file", "frame")

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class FrameFiles:
    """The frames that stand for each set: the typical one, and `frames_per_set` drawn ones."""

    dataset: Dataset
    model: ReversibleMSM
    sets: MetastableSets | None
    frames_per_set: int
    random_state: Any

    def write(self, draft: Path, solvent: bool) -> None:
        """Afterwards each record names the file that holds its structure faithfully."""
        self._write_structures(draft, solvent)
        self._write_tables(draft)
        self._write_labels(draft)

    @cached_property
    def typical(self) -> list[Record]:
        """The frame at the centre of each set's typical state."""
        data, found, sets = self.dataset, self.dataset._clustering, self.sets
        if found is None or sets is None:
            return []
        return [
            {
                "metastable_set": k,
                "structure": f"set-{k}.pdb" if data._md else None,
                "label": label,
            }
            | _named(*data._central_place(label))
            for k, label in enumerate(sets.typical_labels.tolist())
            if label >= 0
        ]

    @cached_property
    def samples(self) -> list[Record]:
        """The frames drawn from each set, counted before any stride."""
        data, sets = self.dataset, self.sets
        if not self.frames_per_set or sets is None:
            return []
        rng = np.random.default_rng(self.random_state)
        drawn = sample_frames(self.model, data.dtrajs, sets, self.frames_per_set, random_state=rng)
        return [
            {
                "metastable_set": k,
                "structure": f"set-{k}-samples.pdb" if data._md else None,
                "label": label,
                "trajectory": number,
            }
            | _named(*data._place(number, row))
            for k, (pairs, labels) in enumerate(zip(drawn.frames, drawn.labels, strict=True))
            for (number, row), label in zip(pairs.tolist(), labels.tolist(), strict=True)
        ]

    def notes(self) -> list[str]:
        notes = [
            f"Set {r['metastable_set']}: {r['structure'] or 'its centre'} is frame {r['frame']} of "
            f"{r['file']}."
            for r in self.typical
        ]
        return notes + ["samples.csv lists the frames drawn from each set."] * bool(self.samples)

    def _write_tables(self, draft: Path) -> None:
        from msm_revfix.report.figures import csv_bytes  # matplotlib's figures load slowly

        if self.dataset._clustering is not None:
            columns = {k: [r[k] for r in self.typical] for k in _TYPICAL}
            (draft / "structures.csv").write_bytes(csv_bytes(columns))
        if samples := self.samples:
            columns = {k: [r[k] for r in samples] for k in samples[0]}
            (draft / "samples.csv").write_bytes(csv_bytes(columns))

    def _write_labels(self, draft: Path) -> None:
        data = self.dataset
        data._write(draft / DATASET)
        if data._clustering is not None:
            stems = (re.sub(r"[^\w.-]", "_", Path(s).name, flags=re.ASCII) for s in data.sources)
            names = [f"{k}_{stem}" for k, stem in enumerate(stems)]
            write_arrays(draft / "dtrajs.npz", dict(zip(names, data.dtrajs, strict=True)))

    def _write_structures(self, draft: Path, solvent: bool) -> None:
        """Each file that the records name, with a model for each record, all superposed on one."""
        data = self.dataset
        records = [record for record in self.typical + self.samples if record["structure"]]
        if data._md is None or not records:
            return
        if data._centres is not None and not solvent and not self.samples:
            models = data._centres[[record["label"] for record in records]]
        else:
            models = data._structures([(r["file"], r["frame"]) for r in records], solvent)
        models, codes = aligned(models), insertion_codes(data._md.top)
        for name in {record["structure"] for record in records}:
            own = {k: r for k, r in enumerate(records) if r["structure"] == name}
            remarks = [
                f"SET {r['metastable_set']}, FRAME {r['frame']} (FROM 0) "
                f"OF {Path(r['file']).name!a}"
                for r in own.values()
            ]
            path = (draft / name).with_suffix(".pdb")  # an earlier write may have needed mmCIF
            faithful = write_models(path, models.slice(list(own), copy=False), remarks, codes)
            for record in own.values():
                record["structure"] = faithful.name


def _named(file: str | None, frame: int) -> Record:
    return {"file": file, "frame": frame}
