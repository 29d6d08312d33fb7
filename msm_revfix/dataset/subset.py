"""Some of the runs of a dataset, with nothing left that points to the others."""

from dataclasses import replace

import numpy as np

from msm_revfix.core.parts import Stretch, place_of
from msm_revfix.dataset.record import DataRecord
from msm_revfix.states.ivac import slow_in_pieces

Place = tuple[str, int]  # a file, and a frame of it


def subset_of(whole: DataRecord, kept: list[int]) -> DataRecord:
    runs = whole.runs
    data = whole.with_runs([whole.dtrajs[k] for k in kept], [runs[k] for k in kept])
    used = {stretch.file for run in data.origins for stretch in run}
    data = replace(data, files=[name for name in whole.files if name in used])
    if (found := whole.clustering) is None:
        return data.without_match()
    slow = slow_in_pieces(found.slow, [(k, 0, len(whole.dtrajs[k])) for k in kept])
    central = _own_central_frames(data, found.central)
    data = replace(data, clustering=replace(found, slow=slow, central=central))
    if data.md is not None and central != found.central:
        data = replace(data, md=replace(data.md, centres=None))  # they are read when needed
    return data.without_match()


def _own_central_frames(data: DataRecord, central: list[Place | None]) -> list[Place | None]:
    """A central frame from another run gives way to the middle of the longest stay in its state."""
    stretches: dict[str, list[Stretch]] = {}
    for stretch in (stretch for run in data.origins for stretch in run):
        stretches.setdefault(stretch.file, []).append(stretch)
    longest, middles = np.zeros(len(central), int), dict[int, Place]()
    for labels, run in zip(data.dtrajs, data.origins, strict=True):
        starts = np.flatnonzero(np.diff(labels, prepend=-2))
        lengths = np.diff(starts, append=len(labels))
        order = np.argsort(-lengths, kind="stable")
        visited, first = np.unique(labels[starts[order]], return_index=True)
        for label, k in zip(visited.tolist(), order[first], strict=True):
            if label >= 0 and lengths[k] > longest[label]:
                longest[label] = lengths[k]
                middles[label] = place_of(run, starts[k] + lengths[k] // 2)

    def is_own(place: Place | None) -> bool:
        return bool(place and any(place[1] in s.frames for s in stretches.get(place[0], ())))

    # A state that only the biased runs visit keeps their frame.
    return [
        place if is_own(place) else middles.get(label, place if data.equilibrium else None)
        for label, place in enumerate(central)
    ]
