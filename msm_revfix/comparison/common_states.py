"""One set of states for several systems, from the features that they share."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from msm_revfix.comparison.alignment import Alignment, Sequence
from msm_revfix.core.messages import InputError
from msm_revfix.core.printing import listed
from msm_revfix.dataset.clustering import ClusteringOptions
from msm_revfix.dataset.frame_values import FeatureReader
from msm_revfix.dataset.record import DataRecord
from msm_revfix.md.residues import residue_names
from msm_revfix.md.topology import topology_from
from msm_revfix.states.bulk import Bulk
from msm_revfix.states.plane import feature_plane
from msm_revfix.states.streaming import Assigner, Labelled, Source


def on_common_states(
    systems: dict[str, DataRecord], options: ClusteringOptions
) -> tuple[dict[str, DataRecord], list[str]]:
    """The datasets, and notes. Those with one map already, or only labels, stay as they are."""
    found = [data.clustering for data in systems.values()]
    if not any(found):
        return systems, ["The systems have only state labels, which are taken to mean the same."]
    maps = [own and own.state_map for own in found]
    if all(maps) and options.n_states is None and options.tica is None:
        centres = [own.centres for own in maps if own]
        if all(np.array_equal(centres[0], other) for other in centres):
            return systems, ["The systems have the same states already."]
    # Each system's choice is made again for all, as one may lack the features that another needs.
    choose_anew = options.leaves_features_open and all(
        data.recipe and data.recipe.details.get("chosen") for data in systems.values()
    )
    readers = {name: _reader(name, data, choose_anew) for name, data in systems.items()}
    alignment = _alignment(systems)
    if choose_anew:
        readers = _with_all_contacts(systems, readers, alignment)
    columns, notes = _shared_columns(systems, readers, alignment)
    first = next(iter(systems))
    names = [readers[first].names[k] for k in columns[first]]
    if len({data.ligand is None for data in systems.values()}) > 1:
        raise InputError("Either all the systems must be read with a ligand, or none.")
    ligand = systems[first].ligand
    steps = options.discretizer(bulk=ligand and Bulk(ligand.unbound_distance))

    def sources(is_used: np.ndarray, *wanted: str) -> list[Source]:
        reads = (
            partial(_read, readers[name], k, np.compress(is_used, columns[name]))
            for name in wanted
            for k in range(len(systems[name].dtrajs))
        )
        return [Source(*pair) for pair in enumerate(reads)]

    if steps.open:
        n_runs = [len(data.dtrajs) for data in systems.values()]
        first_runs = tuple(accumulate(n_runs[:-1], initial=0))
        steps = replace(steps, open=replace(steps.open, must_project=True, systems=first_runs))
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
    is_kept, relabelled = np.isin(names, kept), {}
    for name, data in systems.items():
        own = assigner.label(sources(is_kept, name), kept)
        # The features have the names that they have in the first system.
        sample = replace(own.sample, units=readers[first].units, periods=readers[first].periods)
        used = np.compress(is_kept, columns[name])
        relabelled[name] = _relabelled(data, replace(own, sample=sample), readers[name], used)
    return relabelled, notes


def _reader(name: str, data: DataRecord, all_tried: bool) -> FeatureReader:
    try:
        if all_tried:
            return FeatureReader.of_all_tried(data)
        # An older release's features are made as today's, so that they mean the same in all.
        return FeatureReader.of(data.with_details({"by_names": False}))
    except InputError as error:
        raise InputError(f"{name}: {error}", **vars(error)) from None


def _read(
    reader: FeatureReader, run: int, columns: np.ndarray, logs: Any
) -> list[Iterator[np.ndarray]]:
    return [(chunk[:, columns] for chunk in reader.chunks(run))]


def _alignment(systems: dict[str, DataRecord]) -> Alignment:
    """Of the systems that were read from MD files."""
    details = {name: data.recipe.details for name, data in systems.items() if data.recipe}
    details = {name: own for name, own in details.items() if "topology" in own}
    found = Alignment.of({k: Sequence.of(topology_from(v["topology"])) for k, v in details.items()})
    for name, places in found.places.items():
        if systems[
            name
        ].ligand:  # its number follows the receptor's length, and its name may differ
            ends = (feature.rpartition(" - ")[2] for feature in details[name]["features"])
            places |= {end: "#ligand" for end in ends if end not in places}
    return found


def _with_all_contacts(
    systems: dict[str, DataRecord], readers: dict[str, FeatureReader], alignment: Alignment
) -> dict[str, FeatureReader]:
    """Each has the contacts that form and break in any, as a mutation may loosen a firm one."""
    places = alignment.places
    contacts = {
        tuple(places[name].get(end, end) for end in feature.split(" - "))
        for name, reader in readers.items()
        for feature in reader.names
        if " - " in feature
    }
    found = {}
    for name, data in systems.items():
        assert data.recipe is not None
        residues = residue_names(topology_from(data.recipe.details["topology"]))
        index = {places[name].get(residue, residue): k for k, residue in enumerate(residues)}
        pairs = sorted([index[end] for end in ends] for ends in contacts if {*ends} <= index.keys())
        found[name] = FeatureReader.of_all_tried(data, pairs)
    return found


def _shared_columns(
    systems: dict[str, DataRecord], readers: dict[str, FeatureReader], alignment: Alignment
) -> tuple[dict[str, list[int]], list[str]]:
    keys = {}
    for name, reader in readers.items():
        places = alignment.places.get(name, {})
        own = [" ".join(places.get(word, word) for word in full.split()) for full in reader.names]
        repeats = Counter(own)
        keys[name] = {key: k for k, key in enumerate(own) if repeats[key] == 1}
    (first, known), mutated, notes = next(iter(keys.items())), alignment.mutated, alignment.notes
    # Beyond the backbone, a mutated residue's features would tell the systems apart, and win.
    n_backbone = next(iter(readers[first].groups.values()), len(readers[first].names))
    shared = [
        key
        for key, column in known.items()
        if all(key in own for own in keys.values())
        and (column < n_backbone or mutated.isdisjoint(key.split()))
    ]
    if len(shared) < 1 + bool(systems[first].ligand):
        examples = "; ".join(f"{name} has {listed(own.names, 3)}" for name, own in readers.items())
        raise InputError(
            f"The systems share no feature: {examples}. Read them with the same features."
        )
    counts = ", ".join(f"{len(own.names):,} in {name}" for name, own in readers.items())
    note = f"The common states are made from {len(shared):,} shared features, of {counts}."
    return {name: [own[key] for key in shared] for name, own in keys.items()}, [note, *notes]


def _relabelled(
    data: DataRecord, found: Labelled, reader: FeatureReader, columns: np.ndarray
) -> DataRecord:
    """`found` is from these `columns` of the reader's features."""
    if data.equilibrium is not None:
        raise InputError("Systems with biased runs cannot be given new states.", argument="systems")
    sample, state_map = found.sample, found.state_map
    plane = feature_plane(sample.values, sample.labels, sample.names, state_map, "slow coordinate")
    found = replace(
        found,
        state_map=state_map.among(columns, len(reader.names)),
        # The States check keeps the system's own features, of which the shared ones may lack some.
        slow=(data.clustering and data.clustering.slow) or found.slow,
    )
    data = replace(
        data.with_runs(found.dtrajs, data.runs),
        notes=[],
        clustering=found.kept(data.runs, plane, sample),
        md=data.md and replace(data.md, centres=None),
    ).with_details(reader.details | {"shared_columns": columns.tolist()})
    if data.ligand:
        data = replace(data, ligand=data.ligand.on_states(sample, state_map.n_states))
    return data.without_match()
