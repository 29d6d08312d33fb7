"""From MD files to labels, with the structure at the centre of each state."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from msm_revfix.chains.checks import whole_number
from msm_revfix.runtime.messages import InputWarning, OptionError, as_template, option
from msm_revfix.runtime.parallel import one_thread
from msm_revfix.trajectories.from_md import discretize_md
from msm_revfix.trajectories.ligand_states import (
    UNBOUND_DISTANCE,
    Bulk,
    LigandStates,
    mean_contacts,
)
from msm_revfix.trajectories.md.files import source_list, source_name
from msm_revfix.trajectories.md.ligand import LigandFeatures
from msm_revfix.trajectories.md.log import notes_and_warnings
from msm_revfix.trajectories.md.structures import read_structures, solvent_in_features
from msm_revfix.trajectories.md.topology import is_path, load_topology
from msm_revfix.trajectories.parts import RunLayout, place_of
from msm_revfix.trajectories.reading import MDSources, Reading
from msm_revfix.trajectories.states.rmsd import RMSDStates
from msm_revfix.trajectories.streaming import Discretizer
from msm_revfix.workflow.clustering import ClusteringOptions
from msm_revfix.workflow.input_files import for_workers, needs, typed_names, whole_path

_KEPT_ATOMS = 20_000_000  # over the structures of all states, beyond which none is kept
_FARTHEST = 100  # nm


def md_sources(files: Any, top: Any) -> list[Any]:
    """The files and trajectories, with each array of coordinates made an mdtraj trajectory."""
    if is_path(files) or hasattr(files, "xyz") or not isinstance(files, Iterable):
        return source_list(files)[0]
    files = [files] if isinstance(files, np.ndarray) and files.ndim == 3 else list(files)
    if any(isinstance(source, np.ndarray) for source in files):
        from mdtraj import Trajectory

        needs("files", files, top is not None, f"{option('top')} for arrays of coordinates")
        topology = load_topology(top)
        files = [Trajectory(s, topology) if isinstance(s, np.ndarray) else s for s in files]
    return source_list(files)[0]


def read_md(
    given: list[Any],
    layout: RunLayout,
    featurizer: Any,
    unbound_distance: float | None,
    options: ClusteringOptions,
    frame_time_ps: float | None,
) -> Reading:
    """Fit the featurizer in place, and label the runs. `LigandFeatures` gives an unbound state."""
    steps, top = _steps(featurizer, unbound_distance, options), featurizer.top
    featurizer.set_params(top=for_workers(top))
    with one_thread():
        reading, logs = discretize_md(list(map(for_workers, given)), layout, featurizer, steps)
    notes, warnings = notes_and_warnings(logs, frame_time_ps)
    typed = typed_names(given)
    reading = replace(
        reading,
        origins=[[replace(s, file=typed.get(s.file, s.file)) for s in r] for r in reading.origins],
        notes=[*reading.notes, *map(str, notes)],
        warnings=reading.warnings + warnings,
    )
    md = MDSources(
        {source_name(source, k): whole_path(source) for k, source in enumerate(given)},
        whole_path(top) if is_path(top) else featurizer.topology_,
        solvent_in_features(featurizer),
    )
    reading = replace(reading, md=replace(md, centres=_central_structures(reading, md, featurizer)))
    reading = _with_ligand(reading, featurizer, steps.bulk) if steps.bulk else reading
    return options.with_tica_remarks(reading, steps)


def _steps(featurizer: Any, distance: float | None, options: ClusteringOptions) -> Discretizer:
    is_rmsd, has_ligand = isinstance(featurizer, RMSDStates), isinstance(featurizer, LigandFeatures)
    needs(
        "tica", options.tica, not is_rmsd, f"features, and {option('features', 'rmsd')} makes none"
    )
    needs("unbound_distance", distance, has_ligand, option("ligand"))
    steps = options.discretizer()
    if is_rmsd:
        return replace(steps, clusterer=featurizer.set_params(**steps.clusterer.get_params()))
    if not has_ligand:
        return steps
    distance = UNBOUND_DISTANCE if distance is None else distance
    if isinstance(distance, bool) or not (isinstance(distance, Real) and 0 < distance < _FARTHEST):
        message = f"{option('unbound_distance')} must be in nm, such as 1.2; got {distance!r}."
        raise OptionError(message, argument="unbound_distance", value=distance)
    steps.clusterer.set_params(n_states=whole_number(options.n_states, "n_states", 2) - 1)
    return replace(steps, bulk=Bulk(float(distance)))


def _with_ligand(reading: Reading, featurizer: LigandFeatures, bulk: Bulk) -> Reading:
    assert reading.clustering is not None and reading.clustering.sample is not None
    n_states, sample = len(reading.clustering.central), reading.clustering.sample
    ligand = LigandStates(
        featurizer.ligand,
        n_states - 1,
        bulk.distance,
        featurizer.concentration_,
        featurizer.concentration_source_,
        *mean_contacts(sample, n_states, featurizer.residue_names_),
        featurizer._bulk_volume(bulk.distance),
    )
    share = np.mean(np.concatenate(reading.dtrajs) == ligand.unbound_label)
    beyond = f"over {bulk.distance:g} nm from the receptor"
    notes, faults = [], []
    if share:
        notes.append(
            f"The ligand is {beyond} in {100 * share:.3g}% of the frames. They form the unbound "
            f"state, {ligand.unbound_label}. {option('unbound_distance')} changes the distance."
        )
    else:
        faults.append(
            f"The ligand is never {beyond}, but at most about {sample.values[:, -1].max():.2g} nm, "
            f"so there is no unbound state. Lower {option('unbound_distance')}, which is in nm, or "
            "add runs in which the ligand is free."
        )
    if bulk.distance <= featurizer.cutoff_:
        faults.append(
            f"The unbound state starts at {bulk.distance:g} nm, where the ligand still touches the "
            f"receptor. Raise {option('unbound_distance')} well over {featurizer.cutoff_:g} nm."
        )
    warnings = reading.warnings + [InputWarning(as_template(text), files=()) for text in faults]
    return replace(reading, ligand=ligand, notes=reading.notes + notes, warnings=warnings)


def _central_structures(reading: Reading, md: MDSources, featurizer: Any) -> Any:
    """The frame at the centre of each state, without solvent; None if they are too large."""
    assert reading.clustering is not None
    central = reading.clustering.central
    n_atoms = np.count_nonzero(~featurizer._molecules.solvent) + len(md.solvent_used)
    if len(central) * n_atoms > _KEPT_ATOMS:
        return None
    used = np.flatnonzero(central[:, 0] >= 0)
    order = used[np.lexsort(central[used].T[::-1])]
    places = [place_of(reading.origins[number], row) for number, row in central[order].tolist()]
    frames = [(md.sources[name], frame) for name, frame in places]
    rows = np.zeros(len(central), dtype=int)  # a state without frames is never asked for
    rows[order] = np.arange(len(order))
    return read_structures(frames, featurizer.topology_, also=md.solvent_used)[rows]
