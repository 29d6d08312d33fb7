"""Cutting runs where one MD file holds several, so that no false transition is counted."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from msm_revfix.core.parts import Stretch
from msm_revfix.core.printing import listed, several
from msm_revfix.md.log import FileLog
from msm_revfix.states.ivac import Piece, slow_in_pieces
from msm_revfix.states.streaming import Labelled

Origins = list[list[Stretch]]


def cut_at_jumps(
    found: Labelled, origins: Origins, n_skipped: int
) -> tuple[Labelled, Origins, list[str]]:
    """With a run of its own after each jump, less its first `n_skipped` rows; and notes."""
    logs = iter(found.logs)
    pieces: list[Piece] = []
    for number, run in enumerate(origins):
        starts, offset = {0}, 0
        for stretch, log in zip(run, logs, strict=False):
            rows = np.searchsorted(stretch.frames, log.jumps)
            starts.update((offset + rows[(rows > 0) & (rows < len(stretch.frames))]).tolist())
            offset += len(stretch.frames)
        for start, stop in pairwise([*sorted(starts), offset]):
            first = start + n_skipped if start else 0
            if first < stop or not start:
                pieces.append((number, first, stop))
    notes = _notes(found.logs)
    if not notes:
        return found, origins, []
    dtrajs = [found.dtrajs[number][start:stop] for number, start, stop in pieces]
    found = replace(found, dtrajs=dtrajs, slow=slow_in_pieces(found.slow, pieces))
    return found, [_rows(origins[number], start, stop) for number, start, stop in pieces], notes


def _rows(run: list[Stretch], start: int, stop: int) -> list[Stretch]:
    kept = []
    for stretch in run:
        if len(frames := stretch.frames[max(start, 0) : max(stop, 0)]):
            kept.append(replace(stretch, frames=frames))
        start, stop = start - len(stretch.frames), stop - len(stretch.frames)
    return kept or run


def _notes(logs: list[FileLog]) -> list[str]:
    places = [
        f"{log.name} ({several(len(log.jumps), 'place')}, first at frame {log.jumps[0]})"
        for log in logs
        if len(log.jumps)
    ]
    if not places:
        return []
    return [
        f"The molecule jumps back to an earlier frame, or the time jumps, in {listed(places, 3)}. "
        "That is where replicas or restarts were joined, so a new run begins at each such place."
    ]
