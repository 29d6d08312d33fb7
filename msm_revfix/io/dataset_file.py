"""What a results folder keeps of its input, so that another study need not read that again.

`docs/results.md` describes the file. It is a compressed NumPy archive of plain arrays.
"""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from msm_revfix.io.streams import open_input, read_npz
from msm_revfix.trajectories.states.plane import Plane
from msm_revfix.trajectories.streaming import Discretized, FeatureSample

FORMAT, VERSION = "msm-revfix-dataset", 1

Arrays = dict[str, np.ndarray]


def write_arrays(path: Path, arrays: Arrays) -> None:
    """As `numpy.savez_compressed` does, but at the quickest level of compression."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array)


def write_dataset(
    path: Path,
    about: dict[str, Any],
    dtrajs: list[np.ndarray],
    clustering: Discretized | None,
    structures: Any,
) -> None:
    """`about` holds only what JSON can, and `structures` is an mdtraj trajectory or None."""
    arrays = {"labels": np.concatenate(dtrajs, dtype=np.int32, casting="unsafe")}
    arrays["lengths"] = np.array(list(map(len, dtrajs)))
    about = dict(about)
    if clustering is not None:
        arrays |= _clustering_arrays(clustering)
        about["plane"] = clustering.plane and clustering.plane.names
        about["features"] = clustering.sample and clustering.sample.names
    if structures is not None:
        arrays["structures"], about["topology"] = structures.xyz, _describe(structures.topology)
    header = {"format": FORMAT, "version": VERSION, "about": json.dumps(about).encode()}
    write_arrays(path, {name: np.array(value) for name, value in header.items()} | arrays)


def read_dataset(path: Path) -> tuple[dict[str, Any], list[np.ndarray], Discretized | None, Any]:
    """What `write_dataset` was given."""
    with open_input(path) as (stream, kind):
        arrays = read_npz(stream) if kind == "npz" else {}
        if str(arrays.get("format")) != FORMAT:
            raise ValueError("this is not a dataset of msm_revfix, or its start is damaged.")
        try:
            if arrays["version"] > VERSION:
                raise ValueError("it is from a newer release. Upgrade msm_revfix.")
            about, cuts = json.loads(arrays["about"].item()), np.cumsum(arrays["lengths"])[:-1]
            dtrajs = np.split(arrays["labels"], cuts)
            clustering = _clustering(arrays, about, dtrajs) if "frame_steps" in arrays else None
            structures = _structures(arrays, about) if "structures" in arrays else None
        except (LookupError, TypeError, json.JSONDecodeError) as error:
            raise EOFError(f"{type(error).__name__}: {error}") from None
    return about, dtrajs, clustering, structures


def _clustering_arrays(found: Discretized) -> Arrays:
    arrays = {"central_file": found.central_file, "central_frame": found.central_frame}
    # Nearly all steps between frames are the same, so they compress to nothing.
    arrays["frame_steps"] = np.diff(np.concatenate(found.frames).astype(np.int64), prepend=0)
    if found.plane is not None:
        arrays |= {"plane_points": found.plane.points, "plane_labels": found.plane.labels}
    if (sample := found.sample) is not None:
        kept = sample.thinned()
        arrays |= {"sample_values": kept.values, "sample_labels": kept.labels}
    return arrays


def _clustering(arrays: Arrays, about: dict[str, Any], dtrajs: list[np.ndarray]) -> Discretized:
    frames = np.split(np.cumsum(arrays["frame_steps"]), np.cumsum(arrays["lengths"])[:-1])
    plane = sample = None
    if names := about["plane"]:
        plane = Plane(arrays["plane_points"], arrays["plane_labels"], (names[0], names[1]))
    if names := about["features"]:
        sample = FeatureSample(arrays["sample_values"], arrays["sample_labels"], names)
    central = arrays["central_file"], arrays["central_frame"]
    return Discretized(dtrajs, *central, plane, sample, frames)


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
