"""One set of states for several systems, from the features that they share."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.dataset import Dataset
from msm_revfix.dataset.frame_values import FeatureReader
from msm_revfix.presentation.tables import listed
from msm_revfix.runtime.messages import InputError, InputWarning, warn_caller
from msm_revfix.trajectories.ligand_states import Bulk, mean_contacts
from msm_revfix.trajectories.md.residues import residue_names
from msm_revfix.trajectories.md.topology import topology_from
from msm_revfix.trajectories.states.plane import feature_plane
from msm_revfix.trajectories.streaming import Assigner, Labelled, Source

_MOST_MUTATED = 0.5  # of the residues, beyond which their numbers are likely shifted


def on_common_states(
    systems: dict[str, Dataset], options: ClusteringOptions
) -> tuple[dict[str, Dataset], list[str]]:
    """The datasets, and notes. Those with one map already, or only labels, stay as they are."""
    found = [data._clustering for data in systems.values()]
    if not any(found):
        return systems, ["The systems have only state labels, which are taken to mean the same."]
    maps = [own and own.state_map for own in found]
    if all(maps) and options.n_states is None and options.tica is None:
        centres = [own.centres for own in maps if own]
        if all(np.array_equal(centres[0], other) for other in centres):
            return systems, ["The systems have the same states already."]
    readers = {name: _reader(name, data) for name, data in systems.items()}
    columns, notes = _shared_columns(systems, readers)
    first = next(iter(systems))
    names, steps = [readers[first].names[k] for k in columns[first]], options.discretizer()
    if len({data._ligand is None for data in systems.values()}) > 1:
        raise InputError("Either all the systems must be read with a ligand, or none.")
    if ligand := systems[first]._ligand:
        steps.clusterer.set_params(n_states=steps.clusterer.n_states - 1)
        steps = replace(steps, bulk=Bulk(ligand.unbound_distance))
    reads = {
        name: [partial(_read, readers[name], k, columns[name]) for k in range(len(data.dtrajs))]
        for name, data in systems.items()
    }

    def sources(*wanted: str) -> list[Source]:
        return [
            Source(*pair) for pair in enumerate(read for name in wanted for read in reads[name])
        ]

    assigner = Assigner(steps.label(sources(*systems), names).state_map, steps.run)
    labelled = {name: assigner.label(sources(name), names) for name in systems}
    return {
        name: _relabelled(data, labelled[name], systems[first]) for name, data in systems.items()
    }, notes


def _reader(name: str, data: Dataset) -> FeatureReader:
    try:
        return FeatureReader.of(data)
    except InputError as error:
        raise InputError(f"{name}: {error}", **vars(error)) from None


def _read(
    reader: FeatureReader, run: int, columns: list[int], logs: Any
) -> list[Iterator[np.ndarray]]:
    return [(chunk[:, columns] for chunk in reader.chunks(run))]


def _residues(data: Dataset) -> dict[str, str]:
    """For the name of each residue, its place: its chain where that is needed, and its number."""
    if data._recipe is None or "topology" not in data._recipe.details:
        return {}
    topology = topology_from(data._recipe.details["topology"])
    pairs = list(zip(residue_names(topology), topology.residues, strict=True))
    polymers = [residue for _, residue in pairs if residue.is_protein or residue.is_nucleic]
    copies, seen = Counter(residue.resSeq for residue in polymers), Counter[int]()
    places = {}
    for name, residue in pairs:
        if residue.is_protein or residue.is_nucleic:
            seen[residue.resSeq] += 1
            copy = f"/{seen[residue.resSeq]}" if copies[residue.resSeq] > 1 else ""
            places[name] = f"#{residue.resSeq}{copy}"
    if data._ligand:  # its number follows the receptor's length, and its name may differ
        ends = (name.rpartition(" - ")[2] for name in data._recipe.details["features"])
        places |= {end: "#ligand" for end in ends if end not in places}
    return places


def _shared_columns(
    systems: dict[str, Dataset], readers: dict[str, FeatureReader]
) -> tuple[dict[str, list[int]], list[str]]:
    places = {name: _residues(data) for name, data in systems.items()}
    keys = {}
    for name, reader in readers.items():
        own = [" ".join(places[name].get(w, w) for w in full.split()) for full in reader.names]
        repeats = Counter(own)
        keys[name] = {key: k for k, key in enumerate(own) if repeats[key] == 1}
    first, *others = keys
    shared = [key for key in keys[first] if all(key in keys[name] for name in others)]
    if len(shared) < 1 + bool(systems[first]._ligand):
        examples = "; ".join(f"{name} has {listed(own.names, 3)}" for name, own in readers.items())
        raise InputError(
            f"The systems share no feature: {examples}. Read them with the same features."
        )
    counts = ", ".join(f"{len(own.names):,} in {name}" for name, own in readers.items())
    notes = [f"The common states are made from {len(shared):,} shared features, of {counts}."]
    names = {place: residue for residue, place in places[first].items() if place != "#ligand"}
    for name in others:
        pairs = [
            (names[place], residue) for residue, place in places[name].items() if place in names
        ]
        changes = [f"{a} to {b}" for a, b in pairs if a.rpartition(":")[2] != b.rpartition(":")[2]]
        if changes:
            notes.append(f"Residues are matched by number. {name} changes {listed(changes, 6)}.")
        if len(changes) > max(_MOST_MUTATED * len(pairs), 2):
            message = f"Most residues of {name} differ from those of {first} with their number."
            warn_caller(InputWarning(f"{message} If the numbers are shifted, renumber them."))
    return {name: [own[key] for key in shared] for name, own in keys.items()}, notes


def _relabelled(data: Dataset, found: Labelled, first: Dataset) -> Dataset:
    """The features have the names that they have in the `first` system."""
    assert first._clustering is not None and first._clustering.sample is not None
    known = first._clustering.sample
    if data._equilibrium is not None:
        raise InputError("Systems with biased runs cannot be given new states.", argument="systems")
    sample = replace(found.sample, units=known.units, periods=known.periods)
    plane = feature_plane(
        sample.values, sample.labels, sample.names, found.state_map, "slow coordinate"
    )
    data = data._with_runs(found.dtrajs, data._runs)
    data = replace(data, _clustering=found.kept(data._runs, plane, sample), _recipe=None)
    data = replace(data, notes=[], _md=data._md and replace(data._md, centres=None))
    if data._ligand and first._ligand:
        n_states = found.state_map.n_states
        touched = [name.rpartition(" - ")[0] for name in sample.names[:-1]]
        residues, contacts = mean_contacts(sample, n_states, touched)
        own = {"unbound_label": n_states - 1, "residues": residues, "contacts": contacts}
        data = replace(data, _ligand=replace(data._ligand, **own))  # type: ignore[arg-type]
    return data
