"""The folder of results that `fit` and `demo` write."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.analysis.energies import FreeEnergies
from msm_revfix.cli.console import plain
from msm_revfix.cli.inputs import Data
from msm_revfix.cli.options import reproduction
from msm_revfix.io.matrix_text import format_rows
from msm_revfix.io.model_file import save
from msm_revfix.trajectories.md.files import read_frame
from msm_revfix.validation.study import Study

_OURS = re.compile(r"model\.npz|states\.csv|report\.html|dtrajs\.npz|structures\.csv|set-\d+\.pdb")


def earlier_results(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if _OURS.fullmatch(p.name)) if folder.is_dir() else []


def check_folder(folder: Path, force: bool, inputs: Iterable[str | None] = ()) -> list[Path]:
    """The earlier results that may go, if the folder can be written at all."""
    require_writable(folder)
    read = {Path(name).resolve() for name in inputs if name}
    earlier = [path for path in earlier_results(folder) if path.resolve() not in read]
    if earlier and not force:
        raise ValueError(
            f"{earlier[0]} exists. Pass --force to replace it, or choose another --out."
        )
    return earlier


def require_writable(folder: Path) -> None:
    existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write into {existing}: it is a file, or read-only. Change --out.")


def check_file(path: str, force: bool) -> None:
    require_writable(Path(path).parent)
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists. Pass --force to replace it, or choose another --out.")


def write_results(
    options: dict[str, Any],
    folder: Path,
    title: str,
    data: Data,
    study: Study,
    energies: FreeEnergies,
) -> list[str]:
    """Write everything into a hidden folder, and only then move it into place."""
    from msm_revfix.report.page import Origin, report_page  # matplotlib's figures load slowly

    command, values = reproduction()
    origin = Origin(title, command, values, data.notes)
    time = study.time
    study.model.metadata = {"command": command, "frame_time": time.value, "time_unit": time.unit}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".part-", dir=folder) as name:
        draft = Path(name)
        save(study.model, draft / "model.npz")
        _write_csv(draft / "states.csv", _state_rows(study, energies))
        if data.md is not None:
            structures = _write_md(draft, data, study)
            origin = replace(origin, plane=data.md.plane, structures=structures)
        page = report_page(study, energies, origin)
        (draft / "report.html").write_bytes(page.encode(errors="replace"))
        earlier = check_folder(folder, options["force"], [*data.files, options.get("top")])
        names = sorted(path.name for path in draft.iterdir())
        for file_name in names:
            if (folder / file_name).exists() and folder / file_name not in earlier:
                raise ValueError(
                    f"{folder / file_name} is one of the inputs. Choose another --out."
                )
        for file_name in names:
            os.replace(draft / file_name, folder / file_name)
        for stale in (path for path in earlier if path.name not in names):
            stale.unlink()
    return [str(folder / file_name) for file_name in names]


def _write_csv(path: Path, rows: Iterable[list[Any]]) -> None:
    path.write_bytes(b"".join(format_rows(rows)))


def _state_rows(study: Study, energies: FreeEnergies) -> Iterator[list[Any]]:
    """Every visited state. Populations exist only within the largest set."""
    unit = energies.unit.replace("/", "_per_")
    yield [
        "label",
        "population",
        f"free_energy_{unit}",
        "connected_set",
        "metastable_set",
        "frames",
    ]
    histogram, sets = study.counts.histogram, study.sets
    connected = {
        label: k
        for k, count_model in enumerate(study.model.count_models)
        for label in count_model.state_symbols.tolist()
    }
    index = {label: k for k, label in enumerate(energies.labels.tolist())}
    for label in np.flatnonzero(histogram).tolist():
        k = index.get(label)
        numbers = [None, None] if k is None else [energies.populations[k], energies.values[k]]
        metastable = None if k is None or sets is None else sets.assignment[k]
        yield plain([label, *numbers, connected.get(label), metastable, histogram[label]])


def _write_md(draft: Path, data: Data, study: Study) -> dict[int, str]:
    """Each frame's state, and a structure of each set. Returns where each structure is from."""
    assert data.md is not None
    stems = (re.sub(r"[^\w.-]", "_", Path(name).name, flags=re.ASCII) for name in data.files)
    keys = [f"{k}_{stem}" for k, stem in enumerate(stems)]
    arrays: dict[str, Any] = dict(zip(keys, data.md.dtrajs, strict=True))
    np.savez_compressed(draft / "dtrajs.npz", **arrays)
    rows: list[list[Any]] = [["metastable_set", "structure", "label", "file", "frame"]]
    typical = [] if study.sets is None else study.sets.typical_labels.tolist()
    for k, state in enumerate(typical):
        if state >= 0:
            label = state
            source, frame = (
                data.files[data.md.central_file[label]],
                int(data.md.central_frame[label]),
            )
            path = draft / f"set-{k}.pdb"
            read_frame(source, data.topology, frame).save_pdb(str(path))
            remark = f"REMARK   1 SET {k}, FRAME {frame} (FROM 0) OF {Path(source).name!a}\n"
            path.write_bytes(remark.encode() + path.read_bytes())
            rows.append([k, path.name, label, source, frame])
    _write_csv(draft / "structures.csv", rows)
    return {k: f"{name} is frame {frame} of {source}." for k, name, _, source, frame in rows[1:]}
