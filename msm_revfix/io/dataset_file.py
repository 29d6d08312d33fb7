"""What a results folder keeps of its input, so that another study need not read that again.

`docs/results.md` describes the file. It is a compressed NumPy archive of plain arrays.
"""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.chains.uncertain import LogErrors
from msm_revfix.io.streams import open_input, read_npz
from msm_revfix.runtime.messages import InputWarning
from msm_revfix.trajectories.equilibrium import Equilibrium
from msm_revfix.trajectories.ligand_states import LigandStates
from msm_revfix.trajectories.md.topology import is_path
from msm_revfix.trajectories.parts import Stretch
from msm_revfix.trajectories.reading import MDSources, Reading
from msm_revfix.trajectories.states.feature_sample import FeatureSample
from msm_revfix.trajectories.states.plane import Plane
from msm_revfix.trajectories.streaming import Discretized

FORMAT, VERSION = "msm-revfix-dataset", 1

Arrays = dict[str, np.ndarray]


def write_arrays(path: Path, arrays: Arrays) -> None:
    """As `numpy.savez_compressed` does, but at the quickest level of compression."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array)


def write_dataset(path: Path, about: dict[str, Any], reading: Reading) -> None:
    """`about` holds only what JSON can."""
    arrays = {"labels": np.concatenate(reading.dtrajs, dtype=np.int32, casting="unsafe")}
    arrays["lengths"] = np.array(list(map(len, reading.dtrajs)))
    about = about | {"notes": reading.notes, "warnings": list(map(str, reading.warnings))}
    _put_origins(arrays, about, reading.origins)
    if reading.clustering is not None:
        _put_clustering(arrays, about, reading.clustering)
    if reading.md is not None:
        _put_md(arrays, about, reading.md)
    if reading.ligand is not None:
        about["ligand"] = dict(vars(reading.ligand))
        arrays["ligand_contacts"] = about["ligand"].pop("contacts")
    if reading.equilibrium is not None:
        _put_equilibrium(arrays, about, reading.equilibrium)
    header = {"format": FORMAT, "version": VERSION, "about": json.dumps(about).encode()}
    write_arrays(path, {name: np.array(value) for name, value in header.items()} | arrays)


def read_dataset(path: Path) -> tuple[dict[str, Any], Reading]:
    """What `write_dataset` was given."""
    with open_input(path) as (stream, kind):
        arrays = read_npz(stream) if kind == "npz" else {}
        if str(arrays.get("format")) != FORMAT:
            raise ValueError("this is not a dataset of msm_revfix, or its start is damaged.")
        try:
            if arrays["version"] > VERSION:
                raise ValueError("it is from a newer release. Upgrade msm_revfix.")
            about = json.loads(arrays["about"].item())
            ligand = about.get("ligand")
            return about, Reading(
                np.split(arrays["labels"], np.cumsum(arrays["lengths"])[:-1]),
                _origins(arrays, about),
                about["notes"],
                list(map(InputWarning, about["warnings"])),
                _clustering(arrays, about) if "central" in arrays else None,
                _md(arrays, about) if "md" in about else None,
                ligand and LigandStates(**ligand, contacts=arrays["ligand_contacts"]),
                _equilibrium(arrays, about) if "equilibrium" in about else None,
            )
        except (LookupError, TypeError, json.JSONDecodeError) as error:
            raise EOFError(f"{type(error).__name__}: {error}") from None


def _put_origins(arrays: Arrays, about: dict[str, Any], origins: list[list[Stretch]]) -> None:
    """Evenly spaced frames are kept as a range, and the others as slices of one array."""
    uneven, n_uneven, about["origins"] = [np.empty(0, np.int64)], 0, []
    for run in origins:
        about["origins"].append(entries := [])
        for stretch in run:
            if isinstance(frames := stretch.frames, range):
                entries.append([stretch.file, *map(int, (frames.start, frames.stop, frames.step))])
            else:
                entries.append([stretch.file, n_uneven, n_uneven := n_uneven + len(frames), None])
                uneven.append(frames)
    arrays["frame_steps"] = np.diff(np.concatenate(uneven), prepend=0)  # these compress well


def _origins(arrays: Arrays, about: dict[str, Any]) -> list[list[Stretch]]:
    uneven = np.cumsum(arrays["frame_steps"])
    return [
        [Stretch(file, range(a, b, step) if step else uneven[a:b]) for file, a, b, step in run]
        for run in about["origins"]
    ]


def _put_clustering(arrays: Arrays, about: dict[str, Any], found: Discretized) -> None:
    arrays["central"] = found.central
    if (plane := found.plane) is not None:
        arrays |= {"plane_points": plane.points, "plane_labels": plane.labels}
        about["plane"] = plane.names
    if found.sample is not None:
        kept = found.sample.thinned()
        arrays |= {"sample_values": kept.values, "sample_labels": kept.labels}
        about["features"] = {"names": kept.names, "units": kept.units, "periods": kept.periods}


def _clustering(arrays: Arrays, about: dict[str, Any]) -> Discretized:
    plane = sample = None
    if names := about.get("plane"):
        plane = Plane(arrays["plane_points"], arrays["plane_labels"], (names[0], names[1]))
    if features := about.get("features"):
        sample = FeatureSample(arrays["sample_values"], arrays["sample_labels"], **features)
    return Discretized(arrays["central"], plane, sample)


def _put_equilibrium(arrays: Arrays, about: dict[str, Any], found: Equilibrium) -> None:
    arrays |= {"pi": found.pi, "pi_errors": found.errors.factor, "wells": found.wells}
    rest = {name: value for name, value in vars(found).items() if name not in ("pi", "wells")}
    about["equilibrium"] = rest | {"errors": found.errors.dof}


def _equilibrium(arrays: Arrays, about: dict[str, Any]) -> Equilibrium:
    rest = about["equilibrium"]
    errors = LogErrors(arrays["pi_errors"], rest["errors"])
    return Equilibrium(**rest | {"pi": arrays["pi"], "errors": errors, "wells": arrays["wells"]})


def _put_md(arrays: Arrays, about: dict[str, Any], md: MDSources) -> None:
    about["md"] = {
        "sources": {name: path if is_path(path) else None for name, path in md.sources.items()},
        "top": md.top if is_path(md.top) else None,
        "solvent_used": md.solvent_used,
    }
    if md.centres is not None:
        arrays["structures"], about["topology"] = md.centres.xyz, _describe(md.centres.topology)


def _md(arrays: Arrays, about: dict[str, Any]) -> MDSources:
    centres = _structures(arrays, about) if "structures" in arrays else None
    return MDSources(**about["md"], centres=centres)


def _describe(topology: Any) -> dict[str, Any]:
    return {
        "chains": [chain.chain_id for chain in topology.chains],
        "residues": [
            (r.name, r.chain.index, int(r.resSeq), r.segment_id) for r in topology.residues
        ],
        "atoms": [(a.name, a.element.symbol, a.residue.index) for a in topology.atoms],
        "bonds": [(first.index, second.index) for first, second in topology.bonds],
    }


def _structures(arrays: Arrays, about: dict[str, Any]) -> Any:
    from mdtraj import Topology, Trajectory, element

    topology, parts = Topology(), about["topology"]
    chains = [topology.add_chain(name) for name in parts["chains"]]
    residues = [topology.add_residue(name, chains[k], *ids) for name, k, *ids in parts["residues"]]
    atoms = [
        topology.add_atom(name, element.get_by_symbol(symbol), residues[k])
        for name, symbol, k in parts["atoms"]
    ]
    for first, second in parts["bonds"]:
        topology.add_bond(atoms[first], atoms[second])
    return Trajectory(arrays["structures"], topology)
