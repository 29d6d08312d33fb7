"""Files that were saved at different intervals, thinned so that a lag is one time in all."""

from dataclasses import replace

from msm_revfix.core.parts import Stretch
from msm_revfix.core.printing import listed
from msm_revfix.core.units import same_spacing
from msm_revfix.dataset.recipe import EARLIER
from msm_revfix.dataset.record import DataRecord
from msm_revfix.tables.feature_files import spacing_warnings


def at_one_spacing(
    data: DataRecord, spacings: list[tuple[str, float]], earlier: float | None = None
) -> DataRecord:
    """Every run thinned to the widest spacing, or to that of the `earlier` runs of these states.

    `spacings` has each file with time stamps, once for each spacing that was found in it. If they
    do not divide the widest, or change within a run, there is a warning instead.
    """
    if not spacings:
        return data
    widest = earlier or max(spacing for _, spacing in spacings)
    finer = [(file, spacing) for file, spacing in spacings if not same_spacing(spacing, widest)]
    if not finer:
        return data
    steps = {file: max(round(widest / spacing), 1) for file, spacing in spacings}
    by_run = [{steps.get(stretch.file, 0) for stretch in run} for run in data.origins]
    divides = all(same_spacing(steps[file] * spacing, widest) for file, spacing in spacings)
    if not divides or any(len(own) > 1 or 0 in own for own in by_run):
        known = [(EARLIER, earlier)] if earlier else []
        return data.with_remarks([], spacing_warnings(known + spacings))
    data = _thinned(data, [own.pop() for own in by_run])
    said = listed(list(dict.fromkeys(f"{spacing:.4g} in {file}" for file, spacing in finer)), 3)
    note = f"The time between frames is {said}. All runs are thinned to {widest:.4g}."
    if earlier is None and data.time_unit != "frames":
        # The frame time is that of the file whose stamps agree with it, or else of the first.
        given = (data.time.picoseconds or 0) / data.stride
        file = next(
            (file for file, spacing in spacings if same_spacing(spacing, given)), spacings[0][0]
        )
        data = replace(data, time=replace(data.time, value=data.frame_time * steps[file]))
        note += f" The frame time is taken to be that of {file}, and becomes {data.time.show(1)}."
    if "spacing" in data.details:
        data = data.with_details({"spacing": widest})
    return data.with_remarks([note])


def _thinned(data: DataRecord, steps: list[int]) -> DataRecord:
    """The data with one frame in so many of each run."""
    dtrajs = [run[::step].copy() for run, step in zip(data.dtrajs, steps, strict=True)]
    origins = [_every(step, run) for run, step in zip(data.origins, steps, strict=True)]
    data = data.with_runs(dtrajs, origins)
    if data.clustering is None:
        return data
    # The slow coordinates of a run that was thinned no longer fit its frames, and are dropped.
    pieces = [(k, 0, len(run) if steps[k] == 1 else 0) for k, run in enumerate(dtrajs)]
    return replace(data, clustering=data.clustering.of_pieces(pieces))


def _every(step: int, run: list[Stretch]) -> list[Stretch]:
    """Every `step`-th frame of a run, counted on from one of its files to the next."""
    kept = []
    n_before = 0
    for stretch in run:
        kept.append(replace(stretch, frames=stretch.frames[-n_before % step :: step]))
        n_before += len(stretch.frames)
    return kept
