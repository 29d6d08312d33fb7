"""Cutting runs where one MD file holds several, so that no false transition is counted."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from msm_revfix.core.parts import Stretch
from msm_revfix.core.printing import listed, several
from msm_revfix.dataset.record import DataRecord
from msm_revfix.md.log import FileLog
from msm_revfix.states.ivac import Piece


def cut_at_jumps(data: DataRecord, logs: list[FileLog], n_skipped: int) -> DataRecord:
    """The data with a new run after each jump, less its first `n_skipped` rows, and with a note.

    `logs` has one for each file of each run, in their order.
    """
    places = [
        f"{log.name} ({several(len(log.jumps), 'place')}, first at frame {log.jumps[0]})"
        for log in logs
        if len(log.jumps)
    ]
    if not places:
        return data
    data = data.of_pieces(_pieces(data.origins, iter(logs), n_skipped))
    note = (
        f"The molecule jumps back to an earlier frame, or the time jumps, in {listed(places, 3)}. "
        "That is where replicas or restarts were joined, so a new run begins at each such place."
    )
    return data.with_remarks([note])


def _pieces(origins: list[list[Stretch]], logs: Iterator[FileLog], n_skipped: int) -> list[Piece]:
    """The rows between the jumps of each run."""
    pieces = []
    for number, run in enumerate(origins):
        starts = {0}
        offset = 0
        for stretch, log in zip(run, logs, strict=False):
            rows = np.searchsorted(stretch.frames, log.jumps)
            starts.update((offset + rows[(rows > 0) & (rows < len(stretch.frames))]).tolist())
            offset += len(stretch.frames)
        for start, stop in pairwise([*sorted(starts), offset]):
            # The start of the whole run has been skipped in reading it.
            first = start + n_skipped if start else 0
            if first < stop or not start:
                pieces.append((number, first, stop))
    return pieces
