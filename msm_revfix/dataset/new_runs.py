"""Further runs on the states of a dataset."""

import os
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from msm_revfix.core.messages import InputError, option
from msm_revfix.core.parallel import run_tasks
from msm_revfix.core.units import FrameTime
from msm_revfix.dataset.clustering import cache_bytes
from msm_revfix.dataset.feature_input import assign_features, feature_sources
from msm_revfix.dataset.input_file import paths_of
from msm_revfix.dataset.input_files import (
    flattened,
    needs,
    repeated_notes,
    run_layout,
    strided_time,
)
from msm_revfix.dataset.md_input import assign_md, md_sources
from msm_revfix.dataset.record import DataRecord
from msm_revfix.dataset.state_input import read_states
from msm_revfix.dataset.tied_md import GivenMD
from msm_revfix.md.files import with_universes_read, workers_for
from msm_revfix.md.topology import topology_from
from msm_revfix.states.ivac import slow_in_pieces
from msm_revfix.states.streaming import Assigner


def read_new_runs(
    known: DataRecord,
    files: Any,
    top: Any = None,
    *,
    md: Any = None,
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **changes: Any,
) -> DataRecord:
    """A record of only the new runs. `changes` replace the known `join`, `skip` or `stride`."""
    recipe = known.recipe
    if recipe is None:
        raise InputError(
            "These states cannot be given to new runs: the map from frames to states was not kept, "
            "as it is not in a folder from an older release, or for a featurizer of your own "
            "class. Make the states again, from the original files and the new ones."
        )
    thinning: Any = {"join": recipe.join, "skip": recipe.skip, "stride": known.stride} | changes
    stride = thinning["stride"]
    known_time = FrameTime(known.frame_time / known.stride, known.time_unit)
    time = strided_time(frame_time or known_time, stride)
    is_md = recipe.kind == "md"
    needs("md", md, recipe.kind == "features", "states that were made from tables of features")
    needs("top", top, is_md or md is not None, "MD files")
    details = dict(recipe.details)
    details.pop("shared_columns", None)  # These runs get a sample of all their own features.
    if frame_time is not None:  # That says that the files have another spacing on purpose.
        details["spacing"] = None
    if recipe.kind == "states":
        data = read_states(files, **thinning, **details, n_jobs=n_jobs, progress=progress)
        return replace(data, time=time)

    files, groups = flattened(with_universes_read(files) if is_md else files, 3 if is_md else 2)
    topology = top
    if top is None and "topology" in details:
        topology = topology_from(recipe.details["topology"])
    given = md_sources(files, topology) if is_md else feature_sources(files)
    layout = run_layout(len(given), groups, **thinning)
    recipe = replace(recipe, join=bool(thinning["join"]), skip=layout.skip, details=details)
    data = DataRecord.empty_for(given, time, stride, recipe, top)

    assert known.clustering is not None and known.clustering.state_map is not None
    prefer = workers_for(given) if is_md else None
    run = partial(run_tasks, n_jobs=n_jobs, progress=progress, prefer=prefer)
    steps = Assigner(known.clustering.state_map, run, cache_bytes())
    if is_md:
        if top is None:
            topology = getattr(given[0], "topology", topology)
        own = known.md.own if known.md else ()
        return assign_md(replace(data, ligand=known.ligand), given, layout, topology, steps, own)
    data = assign_features(
        data, given, layout, steps, None if md is None else GivenMD(md, topology)
    )
    data = replace(data, equilibrium=known.equilibrium)
    return data.equilibrium.with_merged_states(data) if data.equilibrium else data


def joined(old: DataRecord, new: DataRecord) -> DataRecord:
    """The runs of both, with what the first knows of the states."""
    if bool(old.md) != bool(new.md) or old.stride != new.stride:
        raise InputError(
            f"Either all the runs have {option('md')} files, saved equally often, or none has. "
            f"Give the new runs {'theirs' if old.md else 'without'}.",
            argument="md",
        )
    names = _distinct_names(old, new)
    runs = [[replace(stretch, file=names[stretch.file]) for stretch in run] for run in new.origins]
    data = replace(
        old.with_runs(old.dtrajs + new.dtrajs, old.runs + runs),
        warnings=list(dict.fromkeys(old.warnings + new.warnings)),
        files=old.files + [names.get(name, name) for name in new.files],
        inputs=old.inputs + new.inputs,
        tables=old.tables | {names[k]: one for k, one in new.tables.items() if k in names},
    )
    if old.clustering and new.clustering:
        whole = [(k, 0, len(run)) for k, run in enumerate(new.dtrajs)]
        slow = [*old.clustering.slow, *slow_in_pieces(new.clustering.slow, whole, len(old.dtrajs))]
        data = replace(data, clustering=replace(old.clustering, slow=slow))
    notes = repeated_notes(sorted(set(old.files) & set(map(names.get, new.files))))
    if old.md and new.md:
        _require_one_topology(old, new)
        sources = {names[name]: source for name, source in new.md.sources.items() if name in names}
        ties = {names[name]: tie for name, tie in new.md.ties.items() if name in names}
        md = replace(old.md, sources=old.md.sources | sources, ties=old.md.ties | ties)
        data = replace(data, md=md)
    if old.ligand and new.ligand:
        data = replace(data, ligand=old.ligand.joined(new.ligand, names))
    if old.equilibrium and new.equilibrium:
        equilibrium = old.equilibrium.joined(new.equilibrium, new.n_frames / data.n_frames)
        data = replace(data, equilibrium=equilibrium)
    return data.with_remarks(new.notes + notes).without_match()


def _distinct_names(old: DataRecord, new: DataRecord) -> dict[str, str]:
    """A name for each source of the new runs that no other source has.

    Arrays are numbered on, and a file from another working folder gets its whole path.
    """
    taken = old.md.sources if old.md else old.tables
    names = {}
    numbered = (f"Trajectory {k}" for k in count(len(old.dtrajs)))
    used = {stretch.file for run in old.runs for stretch in run} | set(taken)
    for name in dict.fromkeys(stretch.file for run in new.origins for stretch in run):
        names[name] = name
        if name not in new.files:
            names[name] = next(free for free in numbered if free not in used)
        elif name in taken and os.path.abspath(name) not in paths_of([taken[name]]):
            names[name] = os.path.abspath(name)
    return names


def _require_one_topology(old: DataRecord, new: DataRecord) -> None:
    n_new, n_old = (len(data.details["topology"]["atoms"]) for data in (new, old))
    if n_new != n_old:
        raise InputError(
            f"The new runs have {n_new:,} atoms, and the dataset has {n_old:,}. Its runs "
            "must share one topology. Strip them alike, or study the new ones apart with "
            f"{option('states_from')}.",
            argument="top",
        )
