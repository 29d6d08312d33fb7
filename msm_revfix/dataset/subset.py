"""Some of the runs of a dataset, with nothing left that points to the others."""

from dataclasses import replace

import numpy as np

from msm_revfix.core.parts import Stretch, place_of
from msm_revfix.dataset.record import DataRecord

Place = tuple[str, int]  # a file, and a frame of it


def subset_of(whole: DataRecord, kept: list[int]) -> DataRecord:
    """The runs with these numbers, in this order."""
    data = whole.of_pieces([(k, 0, len(whole.dtrajs[k])) for k in kept])
    stretches: dict[str, list[Stretch]] = {}
    for run in data.origins:
        for stretch in run:
            stretches.setdefault(stretch.file, []).append(stretch)
    data = replace(data, files=[name for name in whole.files if name in stretches])
    found = data.clustering
    if found is not None:
        central = _own_central_frames(data, stretches, found.central)
        data = replace(data, clustering=replace(found, central=central))
        if data.md is not None and central != found.central:
            data = replace(data, md=replace(data.md, centres=None))  # They are read when needed.
    return data.without_match()


def _own_central_frames(
    data: DataRecord, stretches: dict[str, list[Stretch]], central: list[Place | None]
) -> list[Place | None]:
    """A frame of these runs for each state: the `central` one, if it is in the `stretches`."""
    middles = _middles_of_longest_stays(data)
    own = []
    for label, place in enumerate(central):
        if not place or not any(place[1] in s.frames for s in stretches.get(place[0], ())):
            # A state that only the biased runs visit keeps their frame.
            place = middles.get(label, place if data.equilibrium else None)
        own.append(place)
    return own


def _middles_of_longest_stays(data: DataRecord) -> dict[int, Place]:
    """For each label that the runs have, the frame in the middle of the longest stay in it."""
    longest: dict[int, int] = {}
    middles = {}
    for labels, run in zip(data.dtrajs, data.origins, strict=True):
        starts = np.flatnonzero(np.diff(labels, prepend=-2))
        lengths = np.diff(starts, append=len(labels))
        order = np.argsort(-lengths, kind="stable")
        visited, first = np.unique(labels[starts[order]], return_index=True)
        for label, k in zip(visited.tolist(), order[first], strict=True):
            if lengths[k] > longest.get(label, 0):
                longest[label] = lengths[k]
                middles[label] = place_of(run, starts[k] + lengths[k] // 2)
    return middles
