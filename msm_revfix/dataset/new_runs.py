"""Further runs on the states of a dataset."""

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from msm_revfix.dataset.biased_states import with_merged_states
from msm_revfix.dataset.feature_input import assign_features, feature_sources
from msm_revfix.dataset.input_file import paths_of
from msm_revfix.dataset.input_files import flattened, needs, on_cluster, run_layout, strided_time
from msm_revfix.dataset.match import without_match
from msm_revfix.dataset.md_input import assign_md, md_sources
from msm_revfix.presentation.units import FrameTime
from msm_revfix.runtime.messages import InputError, option
from msm_revfix.runtime.parallel import run_tasks
from msm_revfix.trajectories.md.topology import topology_from
from msm_revfix.trajectories.states.ivac import slow_in_pieces
from msm_revfix.trajectories.streaming import CACHE_MEGABYTES, Assigner

if TYPE_CHECKING:
    from msm_revfix.dataset.dataset import Dataset


def read_new_runs(
    known: "Dataset",
    files: Any,
    top: Any = None,
    *,
    frame_time: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **changes: Any,
) -> "Dataset":
    """A dataset of only the new runs. `changes` replace the `join`, `skip` or `stride`."""
    if (recipe := known._recipe) is None:
        raise InputError(
            "These states cannot be given to new runs: the map from frames to states was not kept, "
            "as it is not in a folder from an older release, or for a featurizer of your own "
            "class. Make the states again, from the original files and the new ones."
        )
    thinning: Any = {"join": recipe.join, "skip": recipe.skip, "stride": known._stride} | changes
    stride, before_stride = thinning["stride"], known.frame_time / known._stride
    time = strided_time(frame_time or FrameTime(before_stride, known.time_unit), stride)
    needs("top", top, recipe.kind == "md", "states that were made from MD files")
    if recipe.kind == "states":
        how = thinning | recipe.details | {"n_jobs": n_jobs, "progress": progress}
        return replace(known.from_states(files, **how), _time=time)

    assert known._clustering is not None and known._clustering.state_map is not None
    files, groups = flattened(files, 3 if recipe.kind == "md" else 2)
    topology = top
    if recipe.kind == "md" and top is None:
        topology = topology_from(recipe.details["topology"])
    given = md_sources(files, topology) if recipe.kind == "md" else feature_sources(files)
    layout = run_layout(len(given), groups, **thinning)
    # A frame time that is given anew says that the files have another spacing on purpose.
    details = recipe.details | ({} if frame_time is None else {"spacing": None})
    details.pop("shared_columns", None)  # these runs get a sample of all their own features
    recipe = replace(recipe, join=bool(thinning["join"]), skip=layout.skip, details=details)
    data = known._to_read(given, time, stride, recipe, top)
    run = partial(run_tasks, n_jobs=n_jobs, progress=progress)
    steps = Assigner(
        known._clustering.state_map, run, 0 if on_cluster() else CACHE_MEGABYTES * 10**6
    )
    if recipe.kind == "md":
        own = getattr(given[0], "topology", topology) if top is None else top
        return assign_md(replace(data, _ligand=known._ligand), given, layout, own, steps)
    data = replace(assign_features(data, given, layout, steps), _equilibrium=known._equilibrium)
    return with_merged_states(data, recipe.details["merged_into"]) if data._equilibrium else data


def joined(old: "Dataset", new: "Dataset") -> "Dataset":
    """The runs of both, with what the first knows of the states."""
    names = _distinct_names(old, new)
    runs = [[replace(stretch, file=names[stretch.file]) for stretch in run] for run in new._origins]
    data = replace(
        old._with_runs(old.dtrajs + new.dtrajs, old._runs + runs),
        warnings=list(dict.fromkeys(old.warnings + new.warnings)),
        _files=old._files + [names.get(name, name) for name in new._files],
        _inputs=old._inputs + new._inputs,
        _tables=old._tables | {names[k]: one for k, one in new._tables.items() if k in names},
    )
    if (found := old._clustering) and new._clustering:
        whole = [(k, 0, len(run)) for k, run in enumerate(new.dtrajs)]
        slow = [*found.slow, *slow_in_pieces(new._clustering.slow, whole, len(old.dtrajs))]
        data = replace(data, _clustering=replace(found, slow=slow))
    again = sorted(set(old._files) & {names.get(name) for name in new._files})
    notes = [f"{name} is given more than once, and counted each time." for name in again]
    if old._md and new._md:
        _require_one_topology(old, new)
        sources = {names[name]: source for name, source in new._md.sources.items() if name in names}
        data = replace(data, _md=replace(old._md, sources=old._md.sources | sources))
    if old._ligand and new._ligand:
        boxes = {names.get(name, name): size for name, size in new._ligand.file_volumes.items()}
        data = replace(
            data, _ligand=replace(old._ligand, file_volumes=old._ligand.file_volumes | boxes)
        )
    if old._equilibrium and new._equilibrium:
        shares = old._equilibrium.merged_share, new._equilibrium.merged_share
        share = (shares[0] * old.n_frames + shares[1] * new.n_frames) / data.n_frames
        equilibrium = replace(old._equilibrium, merged_share=share)
        data = replace(data, _equilibrium=equilibrium)
    return without_match(data._with_remarks(new.notes + notes))


def _distinct_names(old: "Dataset", new: "Dataset") -> dict[str, str]:
    """Arrays are numbered on, and a file from another working folder gets its whole path."""
    taken = old._md.sources if old._md else old._tables
    names, first = {}, len(old.dtrajs)
    used = {stretch.file for run in old._runs for stretch in run} | set(taken)
    for name in dict.fromkeys(stretch.file for run in new._origins for stretch in run):
        names[name] = name
        if name not in new._files:
            while (numbered := f"Trajectory {first}") in used:
                first += 1
            names[name], first = numbered, first + 1
        elif name in taken and os.path.abspath(name) not in paths_of([taken[name]]):
            names[name] = os.path.abspath(name)
    return names


def _require_one_topology(old: "Dataset", new: "Dataset") -> None:
    sizes = [len(part._recipe.details["topology"]["atoms"]) for part in (new, old) if part._recipe]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"The new runs have {sizes[0]:,} atoms, and the dataset has {sizes[1]:,}. Its runs "
            "must share one topology. Strip them alike, or study the new ones apart with "
            f"{option('states_from')}.",
            argument="top",
        )
