"""The same states for several systems, made from the features that they share."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, groupby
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
from msm_revfix.states.streaming import Assigner, Discretizer, Source, Trajectories


def on_common_states(
    systems: dict[str, DataRecord], options: ClusteringOptions
) -> tuple[dict[str, DataRecord], list[str]]:
    """The data sets on common states, and notes on how those were made.

    Systems that have the same states already, or only labels, stay as they are.
    """
    if not any(data.clustering for data in systems.values()):
        return systems, ["The systems have only state labels, which are taken to mean the same."]
    if options.n_states is None and options.tica is None and _have_same_states(systems):
        return systems, ["The systems have the same states already."]
    if any(data.equilibrium for data in systems.values()):
        raise InputError("Systems with biased runs cannot be given new states.", argument="systems")
    features, notes = _shared_features(systems, options)
    steps = _steps(features, options)
    common = steps.label(features.sources(systems), features.names)
    notes += [f"Chose {description}." for description, _, won in common.tried if won]
    features = features.only(np.isin(features.names, common.sample.names))
    assigner = Assigner(common.state_map, steps.run)
    lag = steps.tica and steps.tica.lagtime
    found = {name: _relabelled(features, name, assigner, lag) for name in systems}
    return {name: _with_choice(data, common.tried) for name, data in found.items()}, notes


def _with_choice(data: DataRecord, tried: Any) -> DataRecord:
    """The data with the candidates for the common states, in place of those for its own."""
    return replace(data, clustering=data.clustering and replace(data.clustering, tried=tried))


def _have_same_states(systems: dict[str, DataRecord]) -> bool:
    maps: list[Any] = [data.clustering and data.clustering.state_map for data in systems.values()]
    return all(maps) and all(np.array_equal(maps[0].centres, own.centres) for own in maps)


@dataclass(frozen=True, eq=False)
class _SharedFeatures:
    """The features that all systems have: for each system, these `columns` of its reader."""

    systems: dict[str, DataRecord]
    readers: dict[str, FeatureReader]
    columns: dict[str, np.ndarray]

    @property
    def first(self) -> str:
        """The name of the reference system."""
        return next(iter(self.systems))

    @property
    def names(self) -> list[str]:
        """The names that the features have in the reference system."""
        return [self.readers[self.first].names[k] for k in self.columns[self.first]]

    def only(self, is_kept: np.ndarray) -> "_SharedFeatures":
        return replace(self, columns={name: own[is_kept] for name, own in self.columns.items()})

    def sources(self, systems: Iterable[str]) -> list[Source]:
        """One for the runs of each file, of the systems with these names."""
        sources = []
        number = 0
        for name in systems:
            files = [run[0].file for run in self.systems[name].runs]
            for _, group in groupby(range(len(files)), files.__getitem__):
                runs = list(group)
                read = partial(_read, self.readers[name], runs, self.columns[name])
                sources.append(Source(number, read))
                number += len(runs)
        return sources


def _shared_features(
    systems: dict[str, DataRecord], options: ClusteringOptions
) -> tuple[_SharedFeatures, list[str]]:
    """Match the features of the systems, and say in notes how."""
    # Each system's choice is made again for all, as one may lack the features that another needs.
    choose_anew = options.leaves_features_open and all(
        data.details.get("chosen") for data in systems.values()
    )
    readers = {name: _reader(name, data, choose_anew) for name, data in systems.items()}
    alignment = _alignment(systems)
    if choose_anew:
        readers = _with_all_contacts(systems, readers, alignment)
    columns = _shared_columns(systems, readers, alignment)
    features = _SharedFeatures(systems, readers, columns)
    counts = ", ".join(f"{len(own.names):,} in {name}" for name, own in readers.items())
    note = f"The common states are made from {len(features.names):,} shared features, of {counts}."
    return features, [note, *alignment.notes]


def _steps(features: _SharedFeatures, options: ClusteringOptions) -> Discretizer:
    """How the common states are made. Where they are chosen, it is by what is slow in a system."""
    systems = features.systems
    if len({data.ligand is None for data in systems.values()}) > 1:
        raise InputError("Either all the systems must be read with a ligand, or none.")
    ligand = systems[features.first].ligand
    steps = options.discretizer(bulk=ligand and Bulk(ligand.unbound_distance))
    if steps.open is None:
        return steps
    n_runs = [len(data.dtrajs) for data in systems.values()]
    first_runs = tuple(accumulate(n_runs[:-1], initial=0))
    steps = replace(steps, open=replace(steps.open, must_project=True, systems=first_runs))
    widths = features.readers[features.first].groups
    if not widths:
        return steps
    groups = np.repeat(list(widths), list(widths.values()))[features.columns[features.first]]
    return steps.choosing_among(
        Counter(groups.tolist()), lambda kept: features.only(np.isin(groups, kept)).sources(systems)
    )


def _reader(name: str, data: DataRecord, all_tried: bool) -> FeatureReader:
    """A system's features, or with `all_tried` all that they were chosen from."""
    try:
        if all_tried:
            return FeatureReader.of_all_tried(data)
        # An older release's features are made as today's, so that they mean the same in all.
        return FeatureReader.of(data.with_details({"by_names": False}))
    except InputError as error:
        raise InputError(f"{name}: {error}", **vars(error)) from None


def _read(reader: FeatureReader, runs: list[int], columns: np.ndarray, logs: Any) -> Trajectories:
    return ((chunk[:, columns] for chunk in chunks) for chunks in reader.runs(runs))


def _alignment(systems: dict[str, DataRecord]) -> Alignment:
    """The alignment of the systems that were read from MD files."""
    sequences = {
        name: Sequence.of(topology_from(data.details["topology"]))
        for name, data in systems.items()
        if "topology" in data.details
    }
    found = Alignment.of(sequences)
    for name, places in found.places.items():
        data = systems[name]
        # Ligands correspond, though their names differ and their numbers follow the receptors'.
        if data.ligand:
            for feature in data.details["features"]:
                places.setdefault(feature.rpartition(" - ")[2], "#ligand")
    return found


def _with_all_contacts(
    systems: dict[str, DataRecord], readers: dict[str, FeatureReader], alignment: Alignment
) -> dict[str, FeatureReader]:
    """Readers of the contacts that form and break in any system, as a mutation may loosen one."""
    places = alignment.places
    contacts = {
        tuple(places[name].get(end, end) for end in feature.split(" - "))
        for name, reader in readers.items()
        for feature in reader.names
        if " - " in feature
    }
    found = {}
    for name, data in systems.items():
        residues = residue_names(topology_from(data.details["topology"]))
        index = {places[name].get(residue, residue): k for k, residue in enumerate(residues)}
        pairs = sorted([index[end] for end in ends] for ends in contacts if {*ends} <= index.keys())
        found[name] = FeatureReader.of_all_tried(data, pairs)
    return found


def _shared_columns(
    systems: dict[str, DataRecord], readers: dict[str, FeatureReader], alignment: Alignment
) -> dict[str, np.ndarray]:
    """For each system, the columns of the features that all have, in the first system's order."""
    # A feature's key is its name, with each residue replaced by its place in the alignment.
    keys = {}
    for name, reader in readers.items():
        places = alignment.places.get(name, {})
        own = [" ".join(places.get(word, word) for word in full.split()) for full in reader.names]
        repeats = Counter(own)
        keys[name] = {key: k for k, key in enumerate(own) if repeats[key] == 1}
    first = next(iter(systems))
    # Beyond the backbone, a mutated residue's features would tell the systems apart, and win.
    n_backbone = next(iter(readers[first].groups.values()), np.inf)
    shared = [
        key
        for key, column in keys[first].items()
        if all(key in own for own in keys.values())
        and (column < n_backbone or alignment.mutated.isdisjoint(key.split()))
    ]
    if len(shared) < 1 + bool(systems[first].ligand):
        examples = "; ".join(f"{name} has {listed(own.names, 3)}" for name, own in readers.items())
        raise InputError(
            f"The systems share no feature: {examples}. Read them with the same features."
        )
    return {name: np.array([own[key] for key in shared]) for name, own in keys.items()}


def _relabelled(
    features: _SharedFeatures, name: str, assigner: Assigner, tica_lag: int | None
) -> DataRecord:
    """The system with this name on the common states, with a map from all its own features."""
    data = features.systems[name]
    reader = features.readers[name]
    columns = features.columns[name]
    reference = features.readers[features.first]
    found = assigner.label(features.sources([name]), features.names)
    sample = replace(found.sample, units=reference.units, periods=reference.periods)
    plane = feature_plane(sample, found.state_map, "slow coordinate")
    clustering = replace(
        found.kept(data.runs, plane, sample),
        state_map=found.state_map.among(columns, len(reader.names)),
        # The States check keeps the system's own features, of which the shared ones may lack some.
        slow=(data.clustering and data.clustering.slow) or found.slow,
    )
    data = replace(
        data.with_runs(found.dtrajs, data.runs),
        notes=[],
        call="",
        clustering=clustering,
        md=data.md and replace(data.md, centres=None),
        ligand=data.ligand and data.ligand.on_states(sample, found.state_map.n_states),
    )
    return data.with_details(
        reader.details | {"shared_columns": columns.tolist(), "tica_lag": tica_lag}
    ).without_match()
