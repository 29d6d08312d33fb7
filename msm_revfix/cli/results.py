"""The results that `fit` and `demo` write."""

import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msm_revfix.analysis.energies import free_energies
from msm_revfix.cli.folder import check_folder, draft_in, publish
from msm_revfix.cli.inputs import Data
from msm_revfix.cli.options import Options, reproduction
from msm_revfix.cli.states_file import state_columns
from msm_revfix.cli.structures import Record, sampled_frames, typical_frames, write_frames
from msm_revfix.io.model_file import save
from msm_revfix.report.figures import csv_bytes
from msm_revfix.report.findings import Findings, Origin
from msm_revfix.workflow.measurements import Study

_TYPICAL = ("metastable_set", "structure", "label", "file", "frame")


@dataclass(frozen=True)
class Written:
    files: list[str]
    structures: list[Record]
    samples: list[Record]


def gather(options: Options, title: str, data: Data, study: Study) -> Findings:
    is_md = data.topology is not None
    origin = Origin(title, *reproduction(), data.warnings, data.notes, data.md, is_md)
    energies = free_energies(study.model, temperature=options.get("temperature"))
    return Findings(study, energies, origin)


def write_results(options: Options, folder: Path, data: Data, findings: Findings) -> Written:
    """Write everything into a hidden folder, and only then move it into place."""
    from msm_revfix.report.page import report_files  # matplotlib's figures load slowly

    study, sets = findings.study, findings.study.sets
    typical = [] if sets is None else typical_frames(data, sets)
    samples = [] if sets is None else sampled_frames(data, study.model, sets, options)
    files = report_files(findings, _frame_notes(typical, samples))
    files["states.csv"] = csv_bytes(state_columns(findings))
    if data.md is not None:
        files["structures.csv"] = csv_bytes({key: [r[key] for r in typical] for key in _TYPICAL})
    if samples:
        files["samples.csv"] = csv_bytes({key: [r[key] for r in samples] for key in samples[0]})
    with draft_in(folder) as draft:
        (draft / "figures").mkdir()
        for name, content in files.items():
            (draft / name).write_bytes(content)
        _write_model(draft / "model.npz", findings)
        if data.md is not None:
            _write_labels(draft / "dtrajs.npz", data.files, data.md.dtrajs)
        elif not any(_is_same(folder / "dtrajs.npz", name) for name in input_files(options)):
            arrays = data.dtrajs.arrays
            _write_labels(draft / "dtrajs.npz", ["run"] * len(arrays), arrays)
        write_frames(draft, typical + samples, data.topology, options.get("solvent", False))
        earlier = check_folder(folder, options["force"], input_files(options))
        return Written(publish(draft, folder, earlier), typical, samples)


def _is_same(path: Path, name: str | None) -> bool:
    return name is not None and path.resolve() == Path(name).resolve()


def input_files(options: Options) -> list[str | None]:
    return [*options.get("files", ()), options.get("top"), options.get("pi")]


def _frame_notes(typical: list[Record], samples: list[Record]) -> list[str]:
    notes = [
        f"Set {r['metastable_set']}: {r['structure'] or 'its centre'} is frame {r['frame']} of "
        f"{r['file']}."
        for r in typical
    ]
    return notes + ["samples.csv lists the frames drawn from each set."] * bool(samples)


def _write_model(path: Path, findings: Findings) -> None:
    study = findings.study
    study.model.metadata = {
        "command": findings.origin.command,
        "frame_time": study.time.value,
        "time_unit": study.time.unit,
        "n_sets": len(study.sets or ()),
        "auto_delay": study.scan.delay == "auto",
    }
    save(study.model, path)


def _write_labels(path: Path, sources: list[str], dtrajs: list[np.ndarray]) -> None:
    """As `numpy.savez_compressed` does, but at the quickest level of compression."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for k, (source, labels) in enumerate(zip(sources, dtrajs, strict=True)):
            stem = re.sub(r"[^\w.-]", "_", Path(source).name, flags=re.ASCII)
            with archive.open(f"{k}_{stem}.npy", "w", force_zip64=True) as file:
                np.save(file, labels)
