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
    # Each system's choice is made again for all, as one may lack the features that another needs.
    choose_anew = options.leaves_features_open and all(
        data._recipe and data._recipe.details.get("chosen") for data in systems.values()
    )
    readers = {name: _reader(name, data, choose_anew) for name, data in systems.items()}
    if choose_anew:
        readers = _with_all_contacts(systems, readers)
    columns, notes = _shared_columns(systems, readers)
    first = next(iter(systems))
    names, steps = [readers[first].names[k] for k in columns[first]], options.discretizer()
    if len({data._ligand is None for data in systems.values()}) > 1:
        raise InputError("Either all the systems must be read with a ligand, or none.")
    if ligand := systems[first]._ligand:
        steps.clusterer.set_params(n_states=steps.clusterer.n_states - 1)
        steps = replace(steps, bulk=Bulk(ligand.unbound_distance))

    def sources(is_used: np.ndarray, *wanted: str) -> list[Source]:
        reads = (
            partial(_read, readers[name], k, np.compress(is_used, columns[name]))
            for name in wanted
            for k in range(len(systems[name].dtrajs))
        )
        return [Source(*pair) for pair in enumerate(reads)]

    if steps.open and (widths := readers[first].groups):
        groups = np.repeat(list(widths), list(widths.values()))[columns[first]]
        steps = replace(
            steps,
            open=replace(steps.open, groups=dict(Counter(groups.tolist()))),
            narrow=lambda kept: sources(np.isin(groups, kept), *systems),
        )
    common = steps.label(sources(np.ones(len(names), bool), *systems), names)
    notes += [f"Chose {description}." for description, _, won in common.tried if won]
    assigner, kept = Assigner(common.state_map, steps.run), common.sample.names
    labelled = {name: assigner.label(sources(np.isin(names, kept), name), kept) for name in systems}
    return {
        name: _relabelled(data, labelled[name], systems[first], readers[first].units)
        for name, data in systems.items()
    }, notes


def _reader(name: str, data: Dataset, all_tried: bool) -> FeatureReader:
    try:
        return FeatureReader.of(data, all_tried)
    except InputError as error:
        raise InputError(f"{name}: {error}", **vars(error)) from None


def _read(
    reader: FeatureReader, run: int, columns: np.ndarray, logs: Any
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


def _with_all_contacts(
    systems: dict[str, Dataset], readers: dict[str, FeatureReader]
) -> dict[str, FeatureReader]:
    """Each has the contacts that form and break in any, as a mutation may loosen a firm one."""
    places = {name: _residues(data) for name, data in systems.items()}
    contacts = {
        tuple(places[name].get(end, end) for end in feature.split(" - "))
        for name, reader in readers.items()
        for feature in reader.names
        if " - " in feature
    }
    found = {}
    for name, data in systems.items():
        assert data._recipe is not None
        residues = residue_names(topology_from(data._recipe.details["topology"]))
        index = {places[name].get(residue, residue): k for k, residue in enumerate(residues)}
        pairs = sorted([index[end] for end in ends] for ends in contacts if {*ends} <= index.keys())
        found[name] = FeatureReader.of(data, True, pairs)
    return found


def _shared_columns(
    systems: dict[str, Dataset], readers: dict[str, FeatureReader]
) -> tuple[dict[str, list[int]], list[str]]:
    places = {name: _residues(data) for name, data in systems.items()}
    keys = {}
    for name, reader in readers.items():
        own = [" ".join(places[name].get(w, w) for w in full.split()) for full in reader.names]
        repeats = Counter(own)
        keys[name] = {key: k for k, key in enumerate(own) if repeats[key] == 1}
    (first, known), (mutated, notes) = next(iter(keys.items())), _mutations(places)
    # Beyond the backbone, a mutated residue's features would tell the systems apart, and win.
    n_backbone = next(iter(readers[first].groups.values()), len(readers[first].names))
    shared = [
        key
        for key, column in known.items()
        if all(key in own for own in keys.values())
        and (column < n_backbone or mutated.isdisjoint(key.split()))
    ]
    if len(shared) < 1 + bool(systems[first]._ligand):
        examples = "; ".join(f"{name} has {listed(own.names, 3)}" for name, own in readers.items())
        raise InputError(
            f"The systems share no feature: {examples}. Read them with the same features."
        )
    counts = ", ".join(f"{len(own.names):,} in {name}" for name, own in readers.items())
    note = f"The common states are made from {len(shared):,} shared features, of {counts}."
    return {name: [own[key] for key in shared] for name, own in keys.items()}, [note, *notes]


def _mutations(places: dict[str, dict[str, str]]) -> tuple[set[str], list[str]]:
    """The places at which any system has another residue than the first, and notes on them."""
    first, *others = places
    names = {place: residue for residue, place in places[first].items() if place != "#ligand"}
    mutated, notes = set[str](), []
    for name in others:
        pairs = {p: (names[p], residue) for residue, p in places[name].items() if p in names}
        changes = {
            place: f"{a} to {b}"
            for place, (a, b) in pairs.items()
            if a.rpartition(":")[2] != b.rpartition(":")[2]
        }
        mutated |= changes.keys()
        if changes:
            said = listed(list(changes.values()), 6)
            notes.append(f"Residues are matched by number. {name} changes {said}.")
        if len(changes) > max(_MOST_MUTATED * len(pairs), 2):
            message = f"Most residues of {name} differ from those of {first} with their number."
            warn_caller(InputWarning(f"{message} If the numbers are shifted, renumber them."))
    return mutated, notes


def _relabelled(data: Dataset, found: Labelled, first: Dataset, units: dict[str, str]) -> Dataset:
    """The features have the names that they have in the `first` system."""
    assert first._clustering is not None and first._clustering.sample is not None
    if data._equilibrium is not None:
        raise InputError("Systems with biased runs cannot be given new states.", argument="systems")
    sample = replace(found.sample, units=units, periods=first._clustering.sample.periods)
    plane = feature_plane(
        sample.values, sample.labels, sample.names, found.state_map, "slow coordinate"
    )
    # The States check keeps the system's own features, of which the shared ones may lack some.
    found = replace(found, slow=(data._clustering and data._clustering.slow) or found.slow)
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
